// Sums over pairs. A thread owns one target, and its block stages a tile of sources at a time in
// shared memory. Each thread adds its terms in a fixed order, and nothing is atomic.
//
// A launch covers the targets from `first` on and the sources in one slab. Partial results wait in
// the outputs for the next slab. Where targets are few, the slab is cut into `parts` that have blocks
// and partial results of their own. tiled_pairs.py explains the layout and the rule for skipping.

constexpr int NODE_FIELDS = 6;
constexpr int STACK_DEPTH = 40;
constexpr double UNDERFLOW_Z = 1500.0;

#define PAIR_PARAMETERS                                                                         \
    i64 first, i64 target_count, i64 source_count, i64 slab_begin, i64 slab_end, i64 parts,    \
        i64 use_tree, const double* sources, const i64* source_order, const double* nodes,     \
        const i64* links, const double* targets, const i64* target_order,                      \
        const PairConstants* constants, const double* columns, const double* log_reach
#define PAIR_JOB                                                                              \
    Job(first, target_count, source_count, slab_begin, slab_end, parts, use_tree, sources,    \
        source_order, nodes, links, targets, target_order, constants, columns, log_reach)

struct Job {
    i64 target_count, source_count, slab_begin, slab_end, part;
    bool use_tree, continued;
    const double *sources, *nodes, *columns;
    const i64 *source_order, *links;
    PairConstants k;
    // Threads past the last target still help to stage tiles.
    bool active;
    i64 row;
    double t, x, y, reach, block_x, block_y;

    __device__ Job(PAIR_PARAMETERS)
        : target_count(target_count), source_count(source_count), part(blockIdx.x % parts),
          use_tree(use_tree), continued(slab_begin > 0), sources(sources), nodes(nodes),
          columns(columns), source_order(source_order), links(links), k(*constants) {
        const i64 tiles = (slab_end - slab_begin) / TILE;
        this->slab_begin = slab_begin + tiles * part / parts * TILE;
        this->slab_end = slab_begin + tiles * (part + 1) / parts * TILE;
        const i64 leader = first + blockIdx.x / parts * TILE, own = leader + threadIdx.x;
        active = own < target_count;
        const i64 i = active ? own : leader;
        row = target_order[i];
        t = targets[i], x = targets[target_count + i], y = targets[2 * target_count + i];
        block_x = targets[target_count + leader], block_y = targets[2 * target_count + leader];
        reach = use_tree ? log_reach[row] : 0.0;
    }

    __device__ double source(int field, i64 j) const { return sources[field * source_count + j]; }
    __device__ double column(int field, i64 j) const { return columns[field * source_count + j]; }
    __device__ i64 cell(int field) const { return field * target_count + row; }
    __device__ bool resumes() const { return active && continued; }

    // A lower bound on z from a point to the node's sources.
    __device__ double distance(i64 node, double from_x, double from_y) const {
        const double* box = nodes + node * NODE_FIELDS;
        const double dx = fmax(fmax(box[0] - from_x, from_x - box[1]), 0.0);
        const double dy = fmax(fmax(box[2] - from_y, from_y - box[3]), 0.0);
        return (k.ax * dx * dx + k.ay * dy * dy) * box[5];
    }
};

// Calls visitor.stage(j) on all threads and visitor.add(j) on those that need the tile at j.
template <class Visitor>
__device__ void visit_tile(const Job& job, i64 start, bool needed, Visitor& visitor) {
    visitor.stage(job, start + threadIdx.x);
    __syncthreads();  // the tile is whole
    if (needed) visitor.add(job, start);
}

// The vote before each tile is also the barrier that keeps the previous tile until all are done.
template <class Visitor>
__device__ void visit_all(const Job& job, Visitor& visitor) {
    for (i64 start = job.slab_begin; start < job.slab_end; start += TILE) {
        const bool needed = job.active && job.source(0, start) < job.t;
        if (__syncthreads_or(needed)) visit_tile(job, start, needed, visitor);
    }
}

// All threads walk the tree together, nearest first, and enter a node if any of them needs it.
template <class Visitor>
__device__ void visit_near(const Job& job, Visitor& visitor) {
    if (!job.use_tree) return visit_all(job, visitor);
    int stack[STACK_DEPTH], height = 1;
    stack[0] = 0;
    double limit = fmin(2 * (job.reach - log(visitor.total() + TINY)), UNDERFLOW_Z);
    while (height > 0) {
        const int node = stack[--height];
        const bool needed = job.active && job.nodes[(i64)node * NODE_FIELDS + 4] < job.t &&
                            job.distance(node, job.x, job.y) <= limit;
        if (!__syncthreads_or(needed)) continue;
        const int link = (int)job.links[node];
        const i64 start = (i64)(-1 - link) * TILE;
        if (link >= 0) {
            const bool left_first = job.distance(node + 1, job.block_x, job.block_y) <=
                                    job.distance(link, job.block_x, job.block_y);
            stack[height++] = left_first ? link : node + 1;
            stack[height++] = left_first ? node + 1 : link;
        } else if (start >= job.slab_begin && start < job.slab_end) {
            visit_tile(job, start, needed, visitor);
            limit = fmin(2 * (job.reach - log(visitor.total() + TINY)), UNDERFLOW_Z);
        }
    }
}

// The terms from the tile in shared memory.
template <class Real>
struct Terms : TargetTerms<Real> {
    Source<Real>* tile;

    __device__ Terms(const Job& job, Source<Real>* tile)
        : TargetTerms<Real>(job.t, job.x, job.y, job.k), tile(tile) {}

    __device__ void stage(const Job& job, i64 j) {
        tile[threadIdx.x] = {Coordinate<Real>::of(job.source(0, j)),
                             Coordinate<Real>::of(job.source(1, j)),
                             Coordinate<Real>::of(job.source(2, j)),
                             (Real)job.source(3, j),
                             (Real)job.column(0, j),
                             (Real)job.column(1, j)};
    }

    // False once the tile, which is in time order, has no more earlier sources.
    __device__ bool at(int slot, Term<Real>& term) const {
        return slot < TILE && this->from(tile[slot], term);
    }
};

template <class Real>
struct MomentSums : Terms<Real> {
    double sums[MOMENTS];
    bool with_moments;

    using Terms<Real>::Terms;
    __device__ double total() const { return sums[0]; }

    // One tile's terms add up in their own precision; the tiles add up in float64.
    __device__ void add(const Job&, i64) {
        Real part[MOMENTS] = {};
        Term<Real> term;
        for (int slot = 0; this->at(slot, term); ++slot) {
            if (with_moments) add_moments(term, this->tile[slot].m, part);
            else part[0] += term.value;
        }
        for (int n = 0; n < MOMENTS; ++n) sums[n] += part[n];
    }
};

template <class Real>
__device__ void sum_terms(const Job& job, i64 row_count, double* carried, const double* coefficients,
                          double* out) {
    __shared__ Source<Real> tile[TILE];
    MomentSums<Real> visitor(job, tile);
    visitor.with_moments = row_count > 0;
    carried += job.part * MOMENTS * job.target_count;
    for (int n = 0; n < MOMENTS; ++n) visitor.sums[n] = job.resumes() ? carried[job.cell(n)] : 0.0;
    visit_near(job, visitor);
    if (!job.active) return;
    for (int n = 0; n < MOMENTS; ++n) carried[job.cell(n)] = visitor.sums[n];
    // Of several parts, `join_parts` writes the rows again.
    if (job.part > 0) return;
    write_rows(visitor.sums, row_count, coefficients, out + job.row, job.target_count);
}

KERNEL sums(PAIR_PARAMETERS, i64 row_count, double* carried,
            const double* coefficients, double* out) {
    sum_terms<double>(PAIR_JOB, row_count, carried, coefficients, out);
}

KERNEL sums_mixed(PAIR_PARAMETERS, i64 row_count, double* carried,
                  const double* coefficients, double* out) {
    sum_terms<float>(PAIR_JOB, row_count, carried, coefficients, out);
}

// A thread per target.
KERNEL join_parts(i64 first, i64 last, i64 count, i64 parts, i64 row_count, const double* carried,
                  const double* coefficients, double* out) {
    const i64 i = item_index(first);
    if (i >= last) return;
    double sums[MOMENTS] = {};
    for (i64 part = 0; part < parts; ++part)
        for (int n = 0; n < MOMENTS; ++n) sums[n] += carried[(part * MOMENTS + n) * count + i];
    write_rows(sums, row_count, coefficients, out + i, count);
}

// Run twice. The first pass finds the sum and its largest term. The second repeats the same
// additions, and names a source each time the running sum passes one of the drawn levels.
struct ParentDraws : Terms<double> {
    double running, whole, top;
    i64 best, next, draw_count;
    const double* uniforms;
    i64* drawn;

    using Terms<double>::Terms;
    __device__ double total() const { return running; }

    __device__ void add(const Job& job, i64 start) {
        Term<double> term;
        for (int slot = 0; at(slot, term); ++slot) {
            if (!(term.value > 0)) continue;
            running += term.value;
            if (term.value > top) top = term.value, best = job.source_order[start + slot];
            while (next < draw_count && running >= uniforms[next] * whole)
                drawn[next++] = job.source_order[start + slot];
        }
    }
};

// draw_count is 0 in the first pass.
KERNEL parents(PAIR_PARAMETERS, i64 draw_count, double* running,
               i64* next_draw, const double* uniforms, double* totals,
               double* best_term, i64* best, i64* drawn) {
    __shared__ Source<double> tile[TILE];
    const Job job = PAIR_JOB;
    ParentDraws visitor(job, tile);
    const i64 row = job.row;
    visitor.running = job.resumes() ? running[row] : 0.0;
    visitor.top = job.resumes() ? best_term[row] : 0.0;
    visitor.best = job.resumes() ? best[row] : -1;
    visitor.next = job.resumes() ? next_draw[row] : 0;
    visitor.whole = draw_count > 0 ? totals[row] : 0.0;
    visitor.draw_count = draw_count;
    visitor.uniforms = uniforms + row * draw_count, visitor.drawn = drawn + row * draw_count;
    if (job.active && !job.resumes())
        for (i64 n = 0; n < draw_count; ++n) visitor.drawn[n] = -1;
    visit_near(job, visitor);
    if (!job.active) return;
    running[row] = visitor.running, next_draw[row] = visitor.next;
    best_term[row] = visitor.top, best[row] = visitor.best;
    if (draw_count == 0) totals[row] = visitor.running;
}

// The masses behind V and W. The tile holds t, x and y, then the columns of Pairs.box_terms.
struct BoxRanks {
    enum { T, X, Y, LOG_WEIGHT, SCALE_X, SCALE_Y, WEST, ACROSS, SOUTH, ALONG, ROWS };
    double (*tile)[TILE];
    double sums[4];

    __device__ void stage(const Job& job, i64 j) {
        for (int n = 0; n < ROWS; ++n)
            tile[n][threadIdx.x] = n < LOG_WEIGHT ? job.source(n, j) : job.column(n - LOG_WEIGHT, j);
    }

    __device__ void add(const Job& job, i64) {
        for (int slot = 0; slot < TILE && tile[T][slot] < job.t; ++slot) {
            const double gap = job.t - tile[T][slot], log_lag = log(gap + job.k.c);
            const double rate = exp(tile[LOG_WEIGHT][slot] - job.k.p * log_lag - job.k.decay * gap);
            const double zx = (job.x - tile[X][slot]) * tile[SCALE_X][slot];
            double share = zx > 0;
            if (zx * zx < UNDERFLOW_Z) {
                const double zy = (job.y - tile[Y][slot]) * tile[SCALE_Y][slot];
                const double on_line = rate * normal_density(zx) * tile[SCALE_X][slot];
                share = normal_cumulative(zx);
                sums[2] += on_line * (normal_cumulative(zy) - tile[SOUTH][slot]);
                sums[3] += on_line * tile[ALONG][slot];
            }
            sums[0] += rate * tile[ALONG][slot] * (share - tile[WEST][slot]);
            sums[1] += rate * tile[ALONG][slot] * tile[ACROSS][slot];
        }
    }
};

KERNEL box_ranks(PAIR_PARAMETERS, double* out) {
    __shared__ double tile[BoxRanks::ROWS][TILE];
    const Job job = PAIR_JOB;
    BoxRanks visitor;
    visitor.tile = tile;
    for (int n = 0; n < 4; ++n) visitor.sums[n] = job.resumes() ? out[job.cell(n)] : 0.0;
    visit_all(job, visitor);
    if (job.active)
        for (int n = 0; n < 4; ++n) out[job.cell(n)] = visitor.sums[n];
}
