// Sums over time alone. fused/time_sums.py has the mixture of exponentials.
//
// Sources come in chunks. A state is what all sources up to a chunk's last have left of one
// exponential at that time, the same times m and times the lag, and what has decayed. A target
// reads the states of the last whole chunk before it, and adds the few sources since then directly.

constexpr int CHUNK = 32;
enum TimeRow { RATE, TIMES_M, INVERSE_LAG, LOG_LAG, GAP, INTEGRAL, TIME_ROWS };

#define STATE_PARAMETERS \
    i64 first, i64 last, i64 count, i64 chunks, i64 rates, const double* t, const double* mixture, \
        double* states

struct State {
    double left, marked, aged, spent;

    __device__ static State at(const double* states, i64 pitch, i64 n) {
        return {states[n], states[pitch + n], states[2 * pitch + n], states[3 * pitch + n]};
    }
    __device__ void put(double* states, i64 pitch, i64 n) const {
        states[n] = left, states[pitch + n] = marked;
        states[2 * pitch + n] = aged, states[3 * pitch + n] = spent;
    }
    __device__ void decay(double rate, double days) {
        const double factor = exp(-rate * days);
        spent -= left * expm1(-rate * days);
        aged = (aged + left * days) * factor, left *= factor, marked *= factor;
    }
    __device__ void add(const State& other) {
        left += other.left, marked += other.marked, aged += other.aged, spent += other.spent;
    }
};

__device__ inline i64 chunk_end(i64 chunk, i64 count) { return min((chunk + 1) * CHUNK, count) - 1; }

// A thread per chunk and rate: the chunk's own sources.
KERNEL own_states(STATE_PARAMETERS, const double* weights, const double* m) {
    const i64 n = item_index(first);
    if (n >= last) return;
    const i64 chunk = n / rates, end = chunk_end(chunk, count);
    State state = {};
    for (i64 j = chunk * CHUNK; j <= end; ++j) {
        State own = {weights[j], weights[j] * m[j], 0, 0};
        own.decay(mixture[n % rates], t[end] - t[j]);
        state.add(own);
    }
    state.put(states, chunks * rates, n);
}

// Adds what an earlier chunk's state has left to a later one's.
__device__ void carry(double* states, const double* t, i64 count, i64 chunks, i64 rates, i64 k,
                      double rate, i64 from, i64 to) {
    State state = State::at(states, chunks * rates, from * rates + k);
    state.decay(rate, t[chunk_end(to, count)] - t[chunk_end(from, count)]);
    state.add(State::at(states, chunks * rates, to * rates + k));
    state.put(states, chunks * rates, to * rates + k);
}

// The running sums over chunks are a scan in levels. A level takes the last of every `stride`
// chunks, in spans of `span` chunks. Going up, a thread per span and rate carries within its span.
KERNEL carry_states(STATE_PARAMETERS, i64 stride, i64 span) {
    const i64 n = item_index(first), k = n % rates, begin = n / rates * span;
    if (n >= last) return;
    for (i64 to = begin + 2 * stride - 1; to < min(begin + span, chunks); to += stride)
        carry(states, t, count, chunks, rates, k, mixture[k], to - stride, to);
}

// Going down, the last chunk of each span is complete. A thread per chunk of the level and rate
// adds that of the span before.
KERNEL spread_states(STATE_PARAMETERS, i64 stride, i64 span) {
    const i64 n = item_index(first), k = n % rates, to = (n / rates + 1) * stride - 1;
    if (n < last && to >= span && (to + 1) % span)
        carry(states, t, count, chunks, rates, k, mixture[k], to - to % span - 1, to);
}

// A thread per target; `seen` counts the sources before it.
KERNEL read_states(STATE_PARAMETERS, const double* weights, const double* m,
                   i64 target_count, const double* target_t, const i64* seen,
                   double c, double p, double decay, double* out) {
    const i64 i = item_index(first);
    if (i >= last) return;
    const i64 whole = seen[i] / CHUNK;
    double sums[TIME_ROWS] = {};
    for (i64 k = 0; k < rates && whole > 0; ++k) {
        State state = State::at(states, chunks * rates, (whole - 1) * rates + k);
        state.decay(mixture[k], target_t[i] - t[whole * CHUNK - 1]);
        sums[RATE] += state.left * mixture[rates + k];
        sums[TIMES_M] += state.marked * mixture[rates + k];
        sums[INVERSE_LAG] += state.left * mixture[2 * rates + k];
        sums[LOG_LAG] += state.left * mixture[3 * rates + k];
        sums[GAP] += state.aged * mixture[rates + k];
        sums[INTEGRAL] += state.spent * mixture[4 * rates + k];
    }
    const double log_c = log(c), rise = p == 1 ? 1e-100 : 1 - p, scale = exp(rise * log_c) / rise;
    for (i64 j = whole * CHUNK; j < seen[i]; ++j) {
        const double gap = target_t[i] - t[j], span = log1p(gap / c);
        const double term = weights[j] * exp(-p * (span + log_c) - decay * gap);
        sums[RATE] += term, sums[TIMES_M] += term * m[j], sums[GAP] += term * gap;
        sums[INVERSE_LAG] += term / (gap + c), sums[LOG_LAG] += term * (span + log_c);
        if (decay == 0) sums[INTEGRAL] += weights[j] * scale * expm1(rise * span);
        for (i64 k = 0; k < rates && decay > 0; ++k)
            sums[INTEGRAL] -= weights[j] * mixture[4 * rates + k] * expm1(-mixture[k] * gap);
    }
    for (int row = 0; row < TIME_ROWS; ++row) out[row * target_count + i] = sums[row];
}
