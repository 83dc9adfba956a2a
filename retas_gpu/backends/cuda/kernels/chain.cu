// The p_ij pass. A block owns one stretch of the catalog, and its threads share the live states.
// portable/chain.py has the recursion, and stretched_chain.py the seams.
//
// A block stops after `budget` states, keeps its place in `cursors`, and reports that it is not
// finished. The host then launches again with `resume`, which keeps clear of a display watchdog.

constexpr int GROUP = 8;
constexpr int FORWARD_REPORT = 3;   // seam error, oldest live state, unfinished
constexpr int BACKWARD_REPORT = 6;  // seam error, four moments, unfinished

struct ChainConstants {
    double log_norm, shape, log_scale, power, cut;
};

#define CHAIN_PARAMETERS                                                                       \
    i64 count, i64 pitch, i64 stretches, const i64* plan, const double* t, const double* odds, \
        const double* decay, double* high, double* low, double* steps, i64* oldest
#define CHAIN Chain{count, pitch, stretches, plan, t, high, low}

struct Gap {
    double term, log_gap, decay;
};

struct Chain {
    i64 count, pitch, stretches;
    const i64* plan;
    const double *t, *high, *low;

    __device__ i64 warm(i64 stretch) const { return plan[stretch]; }
    __device__ i64 begin(i64 stretch) const { return plan[stretches + 1 + stretch]; }
    __device__ i64 stop(i64 stretch) const { return begin(stretch + 1); }
    __device__ i64 top(i64 stretch) const { return plan[2 * (stretches + 1) + stretch + 1]; }
    __device__ i64 side(i64 stretch) const { return (stretch & 1) * pitch; }

    // A_a - A_b.
    __device__ double difference(i64 row, i64 a, i64 b) const {
        return (high[row + a] - high[row + b]) + (low[row + a] - low[row + b]);
    }

    // The backward pass relies on the very same bits as the forward one, so the one product that
    // the compiler could fuse is fused here.
    __device__ Gap gap(const ChainConstants& k, double inverse_scale, i64 row, i64 j, i64 i) const {
        const double scaled = fmax((t[i] - t[j]) * inverse_scale, TINY), log_gap = log(scaled);
        const double e = k.power == 1 ? scaled : exp(fmin(log_gap * k.power, LARGEST_EXPONENT));
        return {difference(row, j, i - 1) + fma(log_gap, k.shape - 1, -e), log_gap, e};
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

// `norms` keeps each step's top term and sum for the backward pass; `terms` is scratch.
extern "C" __global__ void forward(CHAIN_PARAMETERS, const ChainConstants* constants, i64 budget,
                                   i64 resume, i64* cursors, double* terms, double* norms,
                                   double* report) {
    const Chain chain = CHAIN;
    const ChainConstants k = *constants;
    const i64 stretch = blockIdx.x, row = chain.side(stretch);
    const i64 begin = chain.begin(stretch), stop = chain.stop(stretch);
    const bool writer = threadIdx.x == 0, empty = begin == stop;
    const double inverse_scale = exp(-k.log_scale);
    i64* cursor = cursors + 3 * stretch;
    i64 live = resume ? cursor[1] : chain.warm(stretch), leader = resume ? cursor[2] : live;
    i64 i = resume ? cursor[0] : empty ? stop : live + 1;
    if (writer && !resume && !empty) {
        high[row + live] = low[row + live] = 0;
        if (begin == 0) steps[0] = 0, oldest[0] = 0;
    }
    __syncthreads();  // the first state is in, and all have read the cursor
    for (; i < stop && budget > 0; ++i) {
        budget -= i - live + TILE;
        double top = -HUGE_NUMBER, total = 0;
        for (i64 j = live + threadIdx.x; j < i; j += TILE) {
            terms[row + j] = chain.gap(k, inverse_scale, row, j, i).term;
            top = fmax(top, terms[row + j]);
        }
        top = across_block<true>(top);
        for (i64 j = live + threadIdx.x; j < i; j += TILE) total += exp(terms[row + j] - top);
        total = across_block<false>(total);
        if (writer) {
            const double step = top + log(total) + k.log_norm;
            if (i >= begin) steps[i] = step, oldest[i] = live, norms[i] = top, norms[count + i] = total;
            // Knuth's two-sum: the rounding error of the addition goes into `low`.
            const double before = high[row + i - 1], increment = step + odds[i];
            const double after = before + increment, added = after - before;
            high[row + i] = after;
            low[row + i] = low[row + i - 1] + ((before - (after - added)) + (increment - added));
        }
        if (k.shape >= 1)
            while (terms[row + live] < top - k.cut) ++live;
        __syncthreads();  // state i is in, and the terms may be overwritten
        if (k.shape < 1) {
            if (chain.difference(row, i, leader) >= decay[i] - decay[leader]) leader = i;
            while (chain.difference(row, leader, live) - (decay[leader] - decay[live]) > k.cut) ++live;
        }
    }
    if (writer) {
        cursor[0] = i, cursor[1] = live, cursor[2] = leader;
        report[FORWARD_REPORT * stretch + 1] = empty ? -1 : live;
        report[FORWARD_REPORT * stretch + 2] = i < stop;
    }
}

// A thread per stretch.
extern "C" __global__ void forward_seams(i64 first, i64 last, CHAIN_PARAMETERS, double* report) {
    const Chain chain = CHAIN;
    const i64 stretch = item_index(first);
    if (stretch >= last) return;
    double* own = report + FORWARD_REPORT * stretch;
    const i64 begin = chain.begin(stretch);
    own[0] = 0;
    if (stretch == 0 || begin == chain.stop(stretch)) return;
    const double* previous = own - FORWARD_REPORT;
    if (own[2] || previous[2]) return;
    const i64 live = min(oldest[begin], (i64)previous[1]), warm = chain.warm(stretch);
    double error = live <= warm && warm > 0 ? HUGE_NUMBER : 0;
    for (i64 j = live; j < begin && error < HUGE_NUMBER; ++j)
        error = fmax(error, fabs(chain.difference(chain.side(stretch), j, begin - 1) -
                                 chain.difference(chain.side(stretch - 1), j, begin - 1)));
    own[0] = error;
}

extern "C" __global__ void backward(CHAIN_PARAMETERS, const ChainConstants* constants, i64 budget,
                                    i64 resume, i64* cursors, const double* norms,
                                    i64 latest_count, const double* latest, double* shares,
                                    double* p_main, double* report) {
    const Chain chain = CHAIN;
    const ChainConstants k = *constants;
    const i64 stretch = blockIdx.x, begin = chain.begin(stretch), stop = chain.stop(stretch);
    const i64 top = begin == stop ? begin : chain.top(stretch);
    const double inverse_scale = exp(-k.log_scale);
    double* own = shares + chain.side(stretch);
    i64 i = resume ? cursors[stretch] : top - 1;
    for (i64 j = begin + threadIdx.x; j < top && !resume; j += TILE) {
        const i64 from_end = j - (count - latest_count);
        own[j] = top < count ? j == top - 1 : from_end >= 0 ? latest[from_end] : 0.0;
    }
    double moments[4] = {};
    for (; i >= begin && budget > 0; --i) {
        __syncthreads();  // event i has received all of its probability
        const double probability = own[i];
        const bool counted = i < stop;
        budget -= i - oldest[i] + TILE;
        if (counted && threadIdx.x == 0) p_main[i] = probability;
        if (i == 0 || probability == 0) continue;
        const i64 row = chain.side(counted ? stretch : stretch + 1);
        const double factor = probability / norms[count + i];
        for (i64 j = oldest[i] + threadIdx.x; j < i; j += TILE) {
            const Gap gap = chain.gap(k, inverse_scale, row, j, i);
            const double share = factor * exp(gap.term - norms[i]);
            if (j >= begin) own[j] += share;
            if (!counted) continue;
            moments[0] += share, moments[1] += share * gap.log_gap;
            moments[2] += share * gap.decay, moments[3] += share * gap.decay * gap.log_gap;
        }
    }
    double* entry = report + BACKWARD_REPORT * stretch;
    for (int n = 0; n < 4; ++n) {
        const double sum = across_block<false>(moments[n]);
        if (threadIdx.x == 0) entry[1 + n] = (resume ? entry[1 + n] : 0.0) + sum;
    }
    if (threadIdx.x == 0) cursors[stretch] = i, entry[5] = i >= begin;
}

extern "C" __global__ void backward_seams(i64 first, i64 last, CHAIN_PARAMETERS,
                                          const double* shares, const double* p_main,
                                          double* report) {
    const Chain chain = CHAIN;
    const i64 stretch = item_index(first);
    if (stretch >= last) return;
    const i64 stop = chain.stop(stretch), top = chain.top(stretch);
    double error = top < count && oldest[top - 1] < stop ? HUGE_NUMBER : 0;
    for (i64 i = stop; i < top; ++i)
        if (oldest[i] < stop) error += fabs(shares[chain.side(stretch) + i] - p_main[i]);
    report[BACKWARD_REPORT * stretch] = error;
}
