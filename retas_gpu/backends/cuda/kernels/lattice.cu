// Pair sums through a lattice, a thread per target. Near targets share a block, and so read much
// the same cells. fused/cells.py has the layout, and fused/grouped_pairs.py the rule.

constexpr int PROXIES = 8, LONGEST_RUN = 40, RUN_BITS = 6, BRANCHES = 4;
constexpr int STACK_DEPTH_IN_LATTICE = 112;
constexpr i64 NOTHING = -1;
constexpr double ORDER = 3.0, DROPPED = -9.0, DROPPED_FROM_Z = 9.0;
enum SlotRow { T, X, Y, M, LOG_WEIGHT };
enum LinkField { START, COUNT, EARLY, LATE, IN_SPACE, LINK_FIELDS = IN_SPACE + BRANCHES };
enum CellField {
    EARLIEST, LATEST, WEST, EAST, SOUTH, NORTH,
    LOG_MASS, NARROWEST, TIME_SPREAD, PLACE_SPREAD, WIDTH_SPREAD, CELL_FIELDS
};

#define LATTICE_PARAMETERS                                                                       \
    i64 first, i64 last, i64 count, i64 target_pitch, i64 pitch, i64 root, i64 sources,          \
        i64 first_proxy, const PairConstants* rule, const double* slots, const int* members,     \
        const i64* links, const double* cells, const double* places, const i64* order,           \
        const double* log_allowed, const double* wanted, const PairConstants* constants,         \
        double slope, double log_peak, const double* sharpness
#define TARGET(i)                                                                          \
    Target{wanted[i] > 0 ? root : NOTHING, first_proxy, rule, cells, members, links,       \
           places[i], places[target_pitch + i], places[2 * target_pitch + i], log_allowed[i]}

struct Run {
    i64 start;
    int count;
};

// The rule needs few digits.
__device__ inline float rough_log(double value) { return logf((float)fmin(value, 1e38)); }

struct Target {
    i64 root, first_proxy;
    const PairConstants* rule;
    const double* cells;
    const int* members;
    const i64* links;
    double t, x, y, allowed;

    __device__ i64 link(i64 cell, int field) const { return links[cell * LINK_FIELDS + field]; }

    // The slots that stand for a link.
    __device__ Run run(i64 link) const {
        if (link >= 0) return {first_proxy + PROXIES * link, PROXIES};
        return {(-1 - link) >> RUN_BITS, (int)((-1 - link) & ((1 << RUN_BITS) - 1))};
    }

    // Calls visitor.add(link) for each run, and for each cell whose proxies will do.
    template <class Visitor>
    __device__ void walk(Visitor& visitor) const {
        i64 stack[STACK_DEPTH_IN_LATTICE];
        int height = 1;
        stack[0] = root;
        while (height > 0) {
            i64 next = stack[--height];
            if (next >= 0) {
                const double* cell = cells + next * CELL_FIELDS;
                if (!(t > cell[EARLIEST])) continue;
                const double dx = fmax(fmax(cell[WEST] - x, x - cell[EAST]), 0.0);
                const double dy = fmax(fmax(cell[SOUTH] - y, y - cell[NORTH]), 0.0);
                const double z = rule->ax * dx * dx + rule->ay * dy * dy;
                const double gap = fmax(t - cell[LATEST], 0.0), faded = gap * rule->decay;
                const double log_lag = rough_log(gap + rule->c);
                const double log_z = rough_log(z + cell[NARROWEST]);
                const bool gaussian = rule->kind == GAUSSIAN, whole = t > cell[LATEST];
                const double most =
                    cell[LOG_MASS] - rule->p * log_lag - faded - (gaussian ? z / 2 : rule->q * log_z);
                if (gaussian && most < allowed + DROPPED && z > DROPPED_FROM_Z) continue;
                const double in_time = ORDER * (cell[TIME_SPREAD] - log_lag + faded / 2);
                const double in_space = gaussian ? ORDER / 2 * (cell[PLACE_SPREAD] + log_z)
                                                 : fmax(ORDER / 2 * (cell[PLACE_SPREAD] - log_z),
                                                        cell[WIDTH_SPREAD] - 2 * log_z);
                if (!(whole && most + fmin(fmax(in_time, in_space), 0.0) < allowed)) {
                    if (link(next, COUNT) > LONGEST_RUN) {
                        const int below = height;
                        for (int n = 0; n < BRANCHES && whole && in_space > in_time; ++n)
                            if (link(next, IN_SPACE + n) != NOTHING)
                                stack[height++] = link(next, IN_SPACE + n);
                        if (height == below)
                            stack[height++] = link(next, EARLY), stack[height++] = link(next, LATE);
                        continue;
                    }
                    next = -1 - ((link(next, START) << RUN_BITS) + link(next, COUNT));
                }
            }
            visitor.add(next);
        }
    }
};

// The slots as they are, in float64.
struct Slots {
    const double *rows, *sharpness;
    i64 pitch;
    double slope, log_peak;

    __device__ Source<double> operator[](i64 j) const {
        const double m = rows[M * pitch + j];
        return {{rows[T * pitch + j]}, {rows[X * pitch + j]}, {rows[Y * pitch + j]},
                m, rows[LOG_WEIGHT * pitch + j] + slope * m + log_peak, sharpness[j]};
    }
};
#define SLOTS Slots{slots, sharpness, pitch, slope, log_peak}

// A thread per slot makes the copy from which mixed sums need no float64 for a term.
KERNEL narrow_slots(LATTICE_PARAMETERS, float* copy) {
    const i64 j = item_index(first);
    if (j >= last) return;
    const Source<double> slot = SLOTS[j];
    using Split = Coordinate<float>;
    ((Source<float>*)copy)[j] = {Split::of(slot.t.high), Split::of(slot.x.high), Split::of(slot.y.high),
                                 (float)slot.m, (float)slot.log_amplitude, (float)slot.sharpness};
}

template <class Real, class Sources, int SUMS>
struct GroupedSums : TargetTerms<Real> {
    const Target& target;
    Sources sources;
    double sums[SUMS] = {};

    __device__ GroupedSums(const Target& target, const PairConstants& k, Sources sources)
        : TargetTerms<Real>(target.t, target.x, target.y, k), target(target), sources(sources) {}

    // A run's terms add up in their own precision; the runs add up in float64.
    __device__ void add(i64 link) {
        const Run run = target.run(link);
        Real part[SUMS] = {};
        Term<Real> term;
        for (i64 j = run.start; j < run.start + run.count; ++j) {
            const Source<Real> source = sources[j];
            if (!this->from(source, term)) continue;
            add_moments(term, source.m, part);
            if (SUMS > MOMENTS) add_products(term, source.m, part + MOMENTS);
        }
        for (int n = 0; n < SUMS; ++n) sums[n] += part[n];
    }
};

#define GROUPED_SUMS(Real, sources, SUMS)                                    \
    const i64 i = item_index(first);                                         \
    if (i >= last) return;                                                   \
    const Target target = TARGET(i);                                         \
    const auto own = sources;                                                \
    GroupedSums<Real, decltype(own), SUMS> visitor(target, *constants, own); \
    target.walk(visitor);                                                    \
    write_rows<SUMS>(visitor.sums, row_count, coefficients, out + order[i], count)

KERNEL grouped_sums(LATTICE_PARAMETERS, i64 row_count, const double* coefficients, double* out) {
    GROUPED_SUMS(double, SLOTS, MOMENTS);
}

KERNEL grouped_sums_mixed(LATTICE_PARAMETERS, i64 row_count, const double* coefficients, double* out,
                          const float* copy) {
    GROUPED_SUMS(float, (const Source<float>*)copy, MOMENTS);
}

KERNEL grouped_products(LATTICE_PARAMETERS, i64 row_count, const double* coefficients, double* out) {
    GROUPED_SUMS(double, SLOTS, SECOND_MOMENTS);
}

KERNEL grouped_products_mixed(LATTICE_PARAMETERS, i64 row_count, const double* coefficients,
                              double* out, const float* copy) {
    GROUPED_SUMS(float, (const Source<float>*)copy, SECOND_MOMENTS);
}

// Walks twice. The first walk finds the sum, and the largest term among the runs. The second
// repeats the same additions, looks into the cells that could hold a larger one, and draws.
struct GroupedDraws : TargetTerms<double> {
    const Target& target;
    Slots sources;
    double running = 0, whole = 0, top = 0, slack = 0;
    i64 best = -1, next = 0, draw_count = 0;
    bool second = false;
    const double* uniforms;
    i64* drawn;

    __device__ GroupedDraws(const Target& target, const PairConstants& k, Slots sources)
        : TargetTerms<double>(target.t, target.x, target.y, k), target(target), sources(sources) {}

    __device__ double term(i64 j) const {
        Term<double> found;
        return from(sources[j], found) ? found.value : 0.0;
    }

    __device__ double mass(i64 link) {
        const Run run = target.run(link);
        double total = 0;
        for (i64 j = run.start; j < run.start + run.count; ++j) {
            const double value = term(j);
            total += value;
            if (link < 0 && value > top) top = value, best = target.members[j];
        }
        return total;
    }

    __device__ void search(i64 cell) {
        i64 stack[40];
        int height = 1;
        stack[0] = cell;
        while (height > 0) {
            const i64 link = stack[--height];
            if (mass(link) * slack > top && link >= 0)
                stack[height++] = target.link(link, EARLY), stack[height++] = target.link(link, LATE);
        }
    }

    // The source at which the share `level` of a link's sum is reached.
    __device__ i64 descend(i64 link, double level) {
        while (link >= 0) {
            const double early = mass(target.link(link, EARLY)), late = mass(target.link(link, LATE));
            level *= early + late;
            const bool first_half = level < early || late == 0;
            level = first_half ? level / (early + TINY) : (level - early) / late;
            link = target.link(link, first_half ? EARLY : LATE);
        }
        const Run run = target.run(link);
        level *= mass(link);
        i64 chosen = run.start;
        for (i64 j = run.start; j < run.start + run.count && level >= 0; ++j) {
            const double value = term(j);
            if (value > 0) chosen = j;
            level -= value;
        }
        return target.members[chosen];
    }

    __device__ void add(i64 link) {
        const double own = mass(link), before = running;
        running += own;
        if (!second || !(own > 0)) return;
        if (link >= 0 && own * slack > top) search(link);
        for (; next < draw_count && (uniforms[next] * whole < running || running >= whole); ++next)
            drawn[next] = descend(link, (uniforms[next] * whole - before) / own);
    }
};

KERNEL grouped_parents(LATTICE_PARAMETERS, i64 draw_count,
                       const double* uniforms, double slack, double* totals,
                       double* best_term, i64* best, i64* drawn) {
    const i64 i = item_index(first);
    if (i >= last) return;
    const i64 row = order[i];
    const Target target = TARGET(i);
    GroupedDraws visitor(target, *constants, SLOTS);
    visitor.draw_count = draw_count, visitor.slack = slack;
    visitor.uniforms = uniforms + row * draw_count, visitor.drawn = drawn + row * draw_count;
    for (i64 n = 0; n < draw_count; ++n) visitor.drawn[n] = -1;
    for (int pass = 0; pass < 2; ++pass) {
        visitor.second = pass, visitor.whole = visitor.running, visitor.running = 0;
        target.walk(visitor);
    }
    totals[row] = visitor.whole, best_term[row] = visitor.top, best[row] = visitor.best;
}
