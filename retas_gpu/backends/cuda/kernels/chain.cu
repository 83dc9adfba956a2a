// The p_ij pass. A block owns one stretch of the catalog, and its threads share the live states.
// portable/chain.py has the recursion, and stretched_chain.py the seams.
//
// A block stops after `budget` states, keeps its place in `cursors`, and reports that it is not
// finished. The host then launches again with `resume`, which keeps clear of a display watchdog.

constexpr int GROUP = 8;
constexpr double RIPE = 4.0;
constexpr int FORWARD_REPORT = 3;   // seam error, oldest live state, unfinished
constexpr int BACKWARD_REPORT = 6;  // seam error, four moments, unfinished
// Blocks of states, as in fused/state_blocks.py.
constexpr int SMALLEST_BLOCK = 16, NODES = 8;
constexpr double LEAST_AGE_IN_DURATIONS = 3.0;
enum BlockField { YOUNGEST, OLDEST, PEAK, WEIGHTS, BLOCK_FIELDS = WEIGHTS + NODES };

struct ChainConstants {
    double log_norm, shape, log_scale, power, onset, cut;
};

#define CHAIN_PARAMETERS                                                                         \
    i64 count, i64 pitch, i64 block_count, i64 stretches, const i64* plan, const double* t,      \
        const double* odds, const double* decay, double* high, double* low, double* blocks,      \
        double* steps, i64* oldest
#define PLAN Plan{stretches, plan}
#define SIDE(stretch)                                                            \
    States{t, high + ((stretch) & 1) * pitch, low + ((stretch) & 1) * pitch,     \
           blocks + ((stretch) & 1) * block_count * BLOCK_FIELDS}

struct Plan {
    i64 stretches;
    const i64* rows;

    __device__ i64 warm(i64 stretch) const { return rows[stretch]; }
    __device__ i64 begin(i64 stretch) const { return rows[stretches + 1 + stretch]; }
    __device__ i64 stop(i64 stretch) const { return begin(stretch + 1); }
    __device__ i64 top(i64 stretch) const { return rows[2 * (stretches + 1) + stretch + 1]; }
};

// A live state, or a node of a block. It adds factor * exp(term).
struct Gap {
    double term, factor, log_gap, decay;
};

struct GapLaw {
    ChainConstants k;
    // `tilt` is the rate of the exponential factor, which a block takes into its weights.
    double inverse_scale, tilt;

    __device__ GapLaw(const ChainConstants& k)
        : k(k), inverse_scale(exp(-k.log_scale)), tilt(k.power == 1 ? inverse_scale : 0) {}

    // The backward pass relies on the very same bits as the forward one, so the one product that
    // the compiler could fuse is fused here.
    __device__ Gap at(double age, double log_weight, double factor) const {
        const double scaled = fmax(age * inverse_scale, TINY), log_gap = log(scaled);
        const double e = k.power == 1 ? scaled : exp(fmin(log_gap * k.power, LARGEST_EXPONENT));
        const double held_back = k.onset > 0 ? k.onset / fmax(e, 1e-200) : 0.0;
        return {(log_weight - held_back) + fma(log_gap, k.shape - 1, -e), factor, log_gap, e};
    }

    // The ages at which the rest of log h changes by less than about 1 over this many days.
    __device__ void smooth_ages(double duration, double& youngest, double& oldest) const {
        const double bend = 2 * fmax(k.shape - 2, 0.0) + 6 * fmax(k.power - 1, 0.0);
        const double scaled = duration * inverse_scale;
        youngest = fmax(duration * (LEAST_AGE_IN_DURATIONS + bend),
                        2 * sqrt(k.onset * duration / inverse_scale));
        oldest = k.cut < HUGE_NUMBER ? HUGE_NUMBER : 0;
        if (k.power == 1) return;
        const double log_turn = k.log_scale + log(scaled * k.power) / (1 - k.power);
        const double turn = exp(fmin(log_turn, LARGEST_EXPONENT));
        if (k.power < 1) youngest = fmax(youngest, turn);
        else oldest = fmin(oldest, turn - duration);
    }
};

__device__ inline double chebyshev_node(int n) { return cospi((n + 0.5) / NODES); }

// The weight of the node at `node` in the polynomial through all nodes, at x.
__device__ double lagrange(double node, double x) {
    double total = 0.5, older_n = 1, newer_n = node, older_x = 1, newer_x = x;
    for (int degree = 1; degree < NODES; ++degree) {
        total += newer_n * newer_x;
        const double next_n = 2 * node * newer_n - older_n, next_x = 2 * x * newer_x - older_x;
        older_n = newer_n, newer_n = next_n, older_x = newer_x, newer_x = next_x;
    }
    return total * (2.0 / NODES);
}

// Times, the log weights A as high + low, and the blocks, of the even or the odd stretches.
struct States {
    const double* t;
    double *high, *low, *blocks;

    __device__ double difference(i64 a, i64 b) const {
        return (high[a] - high[b]) + (low[a] - low[b]);
    }
    __device__ double* block(i64 stop, i64 size) const {
        return blocks + (2 * stop - size) / SMALLEST_BLOCK * BLOCK_FIELDS;
    }
    __device__ double tilted(const GapLaw& law, i64 j, i64 stop) const {
        return difference(j, stop - 1) - (t[stop - 1] - t[j]) * law.tilt;
    }
    __device__ double position(i64 j, i64 stop, i64 size) const {
        return 2 * (t[j] - t[stop - size]) / (t[stop - 1] - t[stop - size]) - 1;
    }

    // The size of the largest block that ends at `stop` and serves now; 0 if there is none.
    __device__ i64 largest_block(double now, i64 stop, i64 live) const {
        i64 size = SMALLEST_BLOCK;
        for (; (stop & (size - 1)) == 0 && stop - size >= live; size *= 2) {
            const double *row = block(stop, size), age = now - t[stop - 1];
            if (!(row[YOUNGEST] <= age && age <= row[OLDEST])) break;
        }
        return size > SMALLEST_BLOCK ? size / 2 : 0;
    }

    // Deals the live states before event i to the threads, NODES at a time, and calls
    // visit(gap, end, size) with a block's end and size, or with a state and 0. Returns their number.
    template <class Visit>
    __device__ i64 deal(const GapLaw& law, double node, i64 i, i64 live, Visit visit) const {
        const int lane = threadIdx.x % NODES;
        i64 dealt = 0;
        for (i64 end = i; end > live; dealt += NODES) {
            const bool own = dealt % TILE == threadIdx.x - lane;
            const i64 size = largest_block(t[i], end, live);
            const i64 aligned = (end - 1) & -(i64)NODES;
            const i64 begin = size ? end - size : aligned > live ? aligned : live;
            if (own && (size || begin + lane < end)) {
                const i64 j = size ? end - 1 : begin + lane;
                const double* row = block(end, size);
                const double back = size ? (1 - node) / 2 : 0.0, duration = t[j] - t[begin];
                const double age = fma(back, duration, t[i] - t[j]);
                const double log_weight =
                    fma(back * law.tilt, duration, difference(j, i - 1) + (size ? row[PEAK] : 0.0));
                visit(law.at(age, log_weight, size ? row[WEIGHTS + lane] : 1.0), size ? end : j, size);
            }
            end = begin;
        }
        return dealt;
    }
};

// The sum or maximum over the block, in a fixed order, returned to every thread.
template <bool MAXIMUM>
__device__ double across_block(double value) {
    __shared__ double by_thread[TILE], by_group[GROUP];
    by_thread[threadIdx.x] = value;
    __syncthreads();  // every thread has its value in
    if (threadIdx.x < GROUP) {
        for (int n = threadIdx.x + GROUP; n < TILE; n += GROUP)
            value = MAXIMUM ? fmax(value, by_thread[n]) : value + by_thread[n];
        by_group[threadIdx.x] = value;
    }
    __syncthreads();  // every group has its value in
    value = by_group[0];
    for (int n = 1; n < GROUP; ++n) value = MAXIMUM ? fmax(value, by_group[n]) : value + by_group[n];
    return value;
}

__device__ double peak_of(const States& states, const GapLaw& law, i64 stop, i64 size) {
    double peak = 0;
    for (i64 j = stop - size + threadIdx.x; j < stop; j += TILE)
        peak = fmax(peak, states.tilted(law, j, stop));
    return across_block<true>(peak);
}

// Fills in the blocks of live states that end with state stop - 1.
__device__ void complete_blocks(const States& states, const GapLaw& law, double node, i64 stop,
                                i64 live) {
    __shared__ double parts[TILE];
    for (i64 size = SMALLEST_BLOCK; (stop & (size - 1)) == 0 && stop - size >= live; size *= 2) {
        const double peak = peak_of(states, law, stop, size);
        double weight = 0;
        for (i64 j = stop - size + threadIdx.x / NODES; j < stop; j += TILE / NODES)
            weight += exp(states.tilted(law, j, stop) - peak) *
                      lagrange(node, states.position(j, stop, size));
        parts[threadIdx.x] = weight;
        __syncthreads();  // every part of each node's weight is in
        double* row = states.block(stop, size);
        if (threadIdx.x < NODES) {
            for (int n = threadIdx.x + NODES; n < TILE; n += NODES) weight += parts[n];
            row[WEIGHTS + threadIdx.x] = weight;
        }
        if (threadIdx.x == 0) {
            row[PEAK] = peak;
            law.smooth_ages(states.t[stop - 1] - states.t[stop - size], row[YOUNGEST], row[OLDEST]);
        }
        __syncthreads();  // the block is in
    }
}

// `norms` keeps each step's top term and sum for the backward pass.
KERNEL forward(CHAIN_PARAMETERS, const ChainConstants* constants, i64 budget,
               i64 resume, i64* cursors, double* norms, double* report) {
    const GapLaw law(*constants);
    const ChainConstants& k = law.k;
    const i64 stretch = blockIdx.x, begin = PLAN.begin(stretch), stop = PLAN.stop(stretch);
    const States states = SIDE(stretch);
    const bool writer = threadIdx.x == 0, empty = begin == stop;
    const double node = chebyshev_node(threadIdx.x % NODES);
    i64* cursor = cursors + 3 * stretch;
    i64 live = resume ? cursor[1] : PLAN.warm(stretch), leader = resume ? cursor[2] : live;
    i64 i = resume ? cursor[0] : empty ? stop : live + 1;
    i64 ripe = leader;
    const double ripe_age = k.onset / (law.inverse_scale * RIPE), cut = k.cut + RIPE * (k.onset > 0);
    if (writer && !resume && !empty) {
        states.high[live] = states.low[live] = 0;
        if (begin == 0) steps[0] = 0, oldest[0] = 0;
    }
    __syncthreads();  // the first state is in, and all have read the cursor
    for (; i < stop && budget > 0; ++i) {
        double own_top = -HUGE_NUMBER, total = 0;
        budget -= TILE + states.deal(law, node, i, live, [&](const Gap& gap, i64, i64) {
            const double smaller = exp(-fabs(gap.term - own_top));
            total = gap.term > own_top ? total * smaller + gap.factor : total + gap.factor * smaller;
            own_top = fmax(own_top, gap.term);
        });
        const double top = across_block<true>(own_top);
        total = across_block<false>(total * exp(own_top - top));
        if (writer) {
            const double step = top + log(total) + k.log_norm;
            if (i >= begin) steps[i] = step, oldest[i] = live, norms[i] = top, norms[count + i] = total;
            // Knuth's two-sum: the rounding error of the addition goes into `low`.
            const double before = states.high[i - 1], increment = step + odds[i];
            const double after = before + increment, added = after - before;
            states.high[i] = after;
            states.low[i] = states.low[i - 1] + ((before - (after - added)) + (increment - added));
        }
        __syncthreads();  // state i is in
        if (k.shape >= 1) {
            while (live < i - 1 &&
                   law.at(t[i] - t[live], states.difference(live, i - 1), 1).term < top - k.cut)
                ++live;
        } else {
            while (ripe < i && t[i] - t[ripe + 1] >= ripe_age) {
                ++ripe;
                if (states.difference(ripe, leader) >= decay[ripe] - decay[leader]) leader = ripe;
            }
            while (states.difference(leader, live) - (decay[leader] - decay[live]) > cut) ++live;
        }
        complete_blocks(states, law, node, i + 1, live);
    }
    if (writer) {
        cursor[0] = i, cursor[1] = live, cursor[2] = leader;
        report[FORWARD_REPORT * stretch + 1] = empty ? -1 : live;
        report[FORWARD_REPORT * stretch + 2] = i < stop;
    }
}

// A thread per stretch.
KERNEL forward_seams(i64 first, i64 last, CHAIN_PARAMETERS, double* report) {
    const i64 stretch = item_index(first);
    if (stretch >= last) return;
    double* own = report + FORWARD_REPORT * stretch;
    const i64 begin = PLAN.begin(stretch);
    own[0] = 0;
    if (stretch == 0 || begin == PLAN.stop(stretch)) return;
    const double* previous = own - FORWARD_REPORT;
    if (own[2] || previous[2]) return;
    const i64 live = min(oldest[begin], (i64)previous[1]), warm = PLAN.warm(stretch);
    double error = live <= warm && warm > 0 ? HUGE_NUMBER : 0;
    for (i64 j = live; j < begin && error < HUGE_NUMBER; ++j)
        error = fmax(error, fabs(SIDE(stretch).difference(j, begin - 1) -
                                 SIDE(stretch - 1).difference(j, begin - 1)));
    own[0] = error;
}

// Passes what the nodes of the blocks that end at `stop` have collected to their states.
__device__ void share_out(const States& states, const GapLaw& law, i64 stop, i64 begin,
                          const double* collected, double* shares) {
    for (i64 size = SMALLEST_BLOCK; (stop & (size - 1)) == 0; size *= 2) {
        const double* nodes = collected + (2 * stop - size) / SMALLEST_BLOCK * NODES;
        bool used = false;
        for (int n = 0; n < NODES; ++n) used = used || nodes[n] > 0;
        if (!used) continue;
        const double peak = peak_of(states, law, stop, size);
        for (i64 j = stop - size + threadIdx.x; j < stop; j += TILE) {
            double value = 0;
            for (int n = 0; n < NODES && j >= begin; ++n)
                value += nodes[n] * lagrange(chebyshev_node(n), states.position(j, stop, size));
            if (j >= begin) shares[j] += value * exp(states.tilted(law, j, stop) - peak);
        }
        __syncthreads();  // the block's states have their shares
    }
}

// `collected` starts as zeros.
KERNEL backward(CHAIN_PARAMETERS, const ChainConstants* constants, i64 budget,
                i64 resume, i64* cursors, const double* norms,
                i64 latest_count, const double* latest, double* collected,
                double* shares, double* p_main, double* report) {
    const GapLaw law(*constants);
    const i64 stretch = blockIdx.x, begin = PLAN.begin(stretch), stop = PLAN.stop(stretch);
    const i64 top = begin == stop ? begin : PLAN.top(stretch);
    const double node = chebyshev_node(threadIdx.x % NODES);
    double *own = shares + (stretch & 1) * pitch, *nodes = collected + (stretch & 1) * block_count * NODES;
    i64 i = resume ? cursors[stretch] : top - 1;
    for (i64 j = begin + threadIdx.x; j < top && !resume; j += TILE) {
        const i64 from_end = j - (count - latest_count);
        own[j] = top < count ? j == top - 1 : from_end >= 0 ? latest[from_end] : 0.0;
    }
    double gaps = 0, log_gaps = 0, decays = 0, products = 0;
    for (; i >= begin && budget > 0; --i) {
        __syncthreads();  // the later events have passed on all of their probability
        const bool counted = i < stop;
        const States states = SIDE(stretch + !counted);
        share_out(states, law, i + 1, begin, nodes, own);
        const double probability = fmax(own[i], 0.0);
        budget -= TILE;
        if (counted && threadIdx.x == 0) p_main[i] = probability;
        if (i == 0 || probability == 0) continue;
        const double factor = probability / norms[count + i];
        budget -= states.deal(law, node, i, oldest[i], [&](const Gap& gap, i64 at, i64 size) {
            const double passed = factor * exp(gap.term - norms[i]), share = passed * gap.factor;
            if (size && at > begin)
                nodes[(2 * at - size) / SMALLEST_BLOCK * NODES + threadIdx.x % NODES] += passed;
            if (!size && at >= begin) own[at] += passed;
            if (!counted) return;
            gaps += share, log_gaps += share * gap.log_gap;
            decays += share * gap.decay;
            products += law.k.onset > 0 ? share / gap.decay : share * gap.decay * gap.log_gap;
        });
    }
    double* entry = report + BACKWARD_REPORT * stretch;
    const double moments[4] = {gaps, log_gaps, decays, products};
    for (int n = 0; n < 4; ++n) {
        const double sum = across_block<false>(moments[n]);
        if (threadIdx.x == 0) entry[1 + n] = (resume ? entry[1 + n] : 0.0) + sum;
    }
    if (threadIdx.x == 0) cursors[stretch] = i, entry[5] = i >= begin;
}

KERNEL backward_seams(i64 first, i64 last, CHAIN_PARAMETERS,
                      const double* shares, const double* p_main,
                      double* report) {
    const i64 stretch = item_index(first);
    if (stretch >= last) return;
    const i64 stop = PLAN.stop(stretch), top = PLAN.top(stretch);
    double error = top < count && oldest[top - 1] < stop ? HUGE_NUMBER : 0;
    for (i64 i = stop; i < top; ++i)
        if (oldest[i] < stop) error += fabs(shares[(stretch & 1) * pitch + i] - p_main[i]);
    report[BACKWARD_REPORT * stretch] = error;
}
