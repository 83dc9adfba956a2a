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

// A thread per rate adds each chunk's states to the next.
KERNEL carry_states(STATE_PARAMETERS, i64 begin, i64 end) {
    const i64 k = item_index(first), pitch = chunks * rates;
    if (k >= last) return;
    for (i64 chunk = begin > 0 ? begin : 1; chunk < end; ++chunk) {
        State state = State::at(states, pitch, (chunk - 1) * rates + k);
        const State own = State::at(states, pitch, chunk * rates + k);
        state.decay(mixture[k], t[chunk_end(chunk, count)] - t[chunk_end(chunk - 1, count)]);
        state.add(own);
        state.put(states, pitch, chunk * rates + k);
    }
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
