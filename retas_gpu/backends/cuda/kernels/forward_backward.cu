// The forward-backward algorithm. portable/forward_backward.py has the recursion, and fused/stretches.py the seams.
//
// Every stretch advances by one window of events in each round. First many blocks weigh the window:
// they take the gaps' densities among its events, and sum over the states before it. One block then
// solves the recursion inside the window, for which only multiply-adds are left. So a long burst,
// which no seam can cut, still has nearly all of its work spread over the card. One launch holds
// several rounds, in which blocks wait for their `Turn`.

constexpr int LONGEST_WINDOW = 128;
// A block that weighs takes one tile of a window's events, and one slice of what comes before them.
constexpr int SLICES = 16, BLOCKS_PER_WINDOW = LONGEST_WINDOW / TILE * SLICES;
constexpr int GROUP = 8;
constexpr double RIPE = 4.0, LOG_TWO = 0.6931471805599453;
// Blocks of states, as in fused/state_blocks.py.
constexpr int SMALLEST_BLOCK = 16, NODES = 8;
constexpr double LEAST_AGE_IN_DURATIONS = 3.0;
enum BlockField { YOUNGEST, OLDEST, PEAK, WEIGHTS, BLOCK_FIELDS = WEIGHTS + NODES };

struct GapConstants {
    double log_norm, shape, log_scale, power, onset, cut;
};

// mantissa * 2 ** exponent. Weights leave the range of float64 within a few events.
struct Wide {
    double mantissa = 0, exponent = -HUGE_NUMBER;

    __device__ static Wide of_log(double value) {
        const double exponent = rint(value * (1 / LOG_TWO));
        // Rounding leaves no digits for the mantissa of a vast power.
        return {exp(fmin(fmax(fma(exponent, -LOG_TWO, value), -1.0), 1.0)), exponent};
    }
    __device__ double in_units_of(double unit) const {
        return ldexp(mantissa, (int)fmin(fmax(exponent - unit, -2000.0), 2000.0));
    }
    __device__ Wide normalised() const {
        int shift;
        const double fraction = frexp(mantissa, &shift);
        return {fraction, exponent + shift};
    }
    __device__ Wide operator*(const Wide& other) const {
        return {mantissa * other.mantissa, exponent + other.exponent};
    }
    __device__ Wide operator+(const Wide& other) const {
        const Wide large = exponent < other.exponent ? other : *this;
        const Wide small = exponent < other.exponent ? *this : other;
        return {large.mantissa + small.in_units_of(large.exponent), large.exponent};
    }
    __device__ double over(const Wide& other) const {
        return in_units_of(other.exponent) / other.mantissa;
    }
    __device__ double log_over(const Wide& other) const {
        return (exponent - other.exponent) * LOG_TWO + log(mantissa / other.mantissa);
    }
};

// log h but for its norm, and the l and e of GapForm.
struct Gap {
    double log_density, log_gap, decay;
};

struct GapLaw {
    GapConstants k;
    // `tilt` is the rate of the exponential factor, which a block takes into its weights.
    double inverse_scale, tilt;

    __device__ GapLaw(const GapConstants& k)
        : k(k), inverse_scale(exp(-k.log_scale)), tilt(k.power == 1 ? inverse_scale : 0) {}

    // The backward pass relies on the very same bits as the forward one, so the products that the
    // compiler could fuse are fused here.
    __device__ Gap at(double age) const {
        const double scaled = fmax(age * inverse_scale, TINY), log_gap = log(scaled);
        const double e = k.power == 1 ? scaled : exp(fmin(log_gap * k.power, LARGEST_EXPONENT));
        const double held_back = k.onset > 0 ? k.onset / fmax(e, 1e-200) : 0.0;
        return {fma(log_gap, k.shape - 1, -e) - held_back, log_gap, e};
    }

    // The ages at which the rest of log h changes by less than about 1 over this many days.
    __device__ void smooth_ages(double duration, double& youngest, double& oldest) const {
        const double bend = 2 * fmax(k.shape - 2, 0.0) + 6 * fmax(k.power - 1, 0.0);
        const double scaled = duration * inverse_scale;
        youngest = fmax(duration * (LEAST_AGE_IN_DURATIONS + bend),
                        2 * sqrt(k.onset * duration / inverse_scale));
        oldest = k.cut < HUGE_NUMBER ? HUGE_NUMBER : -1;
        if (k.power == 1) return;
        const double log_turn = k.log_scale + log(scaled * k.power) / (1 - k.power);
        const double turn = exp(fmin(log_turn, LARGEST_EXPONENT));
        if (k.power < 1) youngest = fmax(youngest, turn);
        else oldest = fmin(oldest, turn - duration);
    }
};

// cos((n + 1/2) π / NODES)
__device__ const double CHEBYSHEV_NODES[NODES] = {
    0.9807852804032304,  0.8314696123025452,  0.5555702330196023,  0.19509032201612833,
    -0.19509032201612833, -0.5555702330196023, -0.8314696123025452, -0.9807852804032304};

// Calls visit(k, the Chebyshev polynomial k at x) for each degree below NODES.
template <class Visit>
__device__ void chebyshev(double x, Visit visit) {
    double older = x, newer = 1;
    for (int degree = 0; degree < NODES; ++degree) {
        visit(degree, newer);
        const double next = 2 * x * newer - older;
        older = newer, newer = next;
    }
}

// Takes sums of values times polynomials to the coefficients of the polynomial through the nodes.
__device__ inline double series_factor(int degree) { return (degree ? 2.0 : 1.0) / NODES; }

// A state, or a node of a block that ends with that state, `earlier` days before it.
// Its weight is the state's times factor * exp(log_weight).
struct Candidate {
    i64 state;
    double earlier = 0, log_weight = 0, factor = 1;
};

// One block, or up to NODES states.
struct Group {
    i64 start, stop;
    bool is_block;

    __device__ bool has(int lane) const { return is_block || start + lane < stop; }
};

__device__ inline i64 block_number(i64 stop, i64 size) { return (2 * stop - size) / SMALLEST_BLOCK; }

// The times, and the weights and blocks of the even or the odd stretches.
struct States {
    GapLaw law;
    const double* t;
    double *exponents, *mantissas, *blocks;

    __device__ Wide weight(i64 j) const { return {mantissas[j], exponents[j]}; }
    __device__ double difference(i64 a, i64 b) const { return weight(a).log_over(weight(b)); }
    __device__ double* block(i64 stop, i64 size) const {
        return blocks + block_number(stop, size) * BLOCK_FIELDS;
    }

    __device__ Candidate node(i64 stop, i64 size, int n) const {
        const double* row = block(stop, size);
        const double earlier = (1 - CHEBYSHEV_NODES[n]) / 2 * (t[stop - 1] - t[stop - size]);
        return {stop - 1, earlier, fma(earlier, law.tilt, row[PEAK]), row[WEIGHTS + n]};
    }
    __device__ Candidate candidate(const Group& group, int lane) const {
        if (!group.is_block) return {group.start + lane};
        return node(group.stop, group.stop - group.start, lane);
    }

    // What a candidate adds to the sum of event i, but for its factor.
    __device__ Wide term(const Candidate& from, i64 i, Gap& gap) const {
        gap = law.at((t[i] - t[from.state]) + from.earlier);
        return weight(from.state) * Wide::of_log(from.log_weight + gap.log_density);
    }

    // Calls visit(number, group) for the live states before the events start..stop, in the largest
    // blocks that serve all of those events.
    template <class Visit>
    __device__ void groups(i64 live, i64 start, i64 stop, Visit visit) const {
        int number = 0;
        for (i64 end = start; end > live; ++number) {
            i64 size = end & -end;
            for (; size >= SMALLEST_BLOCK; size /= 2) {
                if (end - size < live) continue;
                const double *row = block(end, size), last = t[end - 1];
                if (row[YOUNGEST] <= t[start] - last && t[stop - 1] - last <= row[OLDEST]) break;
            }
            const bool is_block = size >= SMALLEST_BLOCK;
            const i64 first = is_block ? end - size : end - NODES > live ? end - NODES : live;
            visit(number, Group{first, end, is_block});
            end = first;
        }
    }

    // A block has SMALLEST_BLOCK parts: its states, or the nodes of its two halves. This gives one
    // with its log weight as the block counts it, and its position there, from -1 to 1.
    __device__ Candidate part(i64 stop, i64 size, int number, double& position) const {
        const i64 half_stop = number < NODES ? stop - size / 2 : stop;
        Candidate found = size == SMALLEST_BLOCK ? Candidate{stop - size + number}
                                                 : node(half_stop, size / 2, number % NODES);
        const double earlier = (t[stop - 1] - t[found.state]) + found.earlier;
        found.log_weight += difference(found.state, stop - 1) - earlier * law.tilt;
        position = 1 - 2 * earlier / (t[stop - 1] - t[stop - size]);
        return found;
    }

    // The halves' nodes stand for their states exactly here, as only polynomials are summed.
    __device__ void complete_block(i64 stop, i64 size) const {
        double* row = block(stop, size);
        double peak = -HUGE_NUMBER, sums[NODES] = {}, position;
        for (int number = 0; number < SMALLEST_BLOCK; ++number) {
            const Candidate own = part(stop, size, number, position);
            const double smaller = exp(-fabs(own.log_weight - peak));
            const double kept = own.log_weight > peak ? smaller : 1.0;
            const double added = own.log_weight > peak ? own.factor : own.factor * smaller;
            chebyshev(position, [&](int k, double value) { sums[k] = sums[k] * kept + added * value; });
            peak = fmax(peak, own.log_weight);
        }
        for (int n = 0; n < NODES; ++n) {
            double total = 0;
            chebyshev(CHEBYSHEV_NODES[n],
                      [&](int k, double value) { total += sums[k] * series_factor(k) * value; });
            row[WEIGHTS + n] = total;
        }
        row[PEAK] = peak;
        law.smooth_ages(t[stop - 1] - t[stop - size], row[YOUNGEST], row[OLDEST]);
    }

    // Passes what a block's nodes have collected to its parts from state `begin` on.
    __device__ void share_out(i64 stop, i64 size, i64 begin, double* collected, double* shares) const {
        const double* nodes = collected + block_number(stop, size) * NODES;
        double sums[NODES] = {}, position;
        bool used = false;
        for (int n = 0; n < NODES; ++n) used = used || nodes[n] != 0;
        if (!used) return;
        for (int n = 0; n < NODES; ++n)
            chebyshev(CHEBYSHEV_NODES[n], [&](int k, double value) { sums[k] += nodes[n] * value; });
        for (int number = 0; number < SMALLEST_BLOCK; ++number) {
            const Candidate own = part(stop, size, number, position);
            if (own.state < begin) continue;
            double passed = 0;
            chebyshev(position, [&](int k, double value) { passed += sums[k] * series_factor(k) * value; });
            passed *= exp(own.log_weight - block(stop, size)[PEAK]);
            if (size == SMALLEST_BLOCK) shares[own.state] += passed;
            else collected[block_number(own.state + 1, size / 2) * NODES + number % NODES] += passed;
        }
    }
};

// The events start..stop of one stretch, in one round.
struct Window {
    i64 stretch, start, stop;

    __device__ int length() const { return (int)(stop - start); }
};

// `totals` keeps each event's sum over its candidates, and `oldest` the oldest of those.
#define SWEEP_PARAMETERS                                                                           \
    i64 count, i64 pitch, i64 block_count, i64 stretches, i64 window,                              \
        const GapConstants* constants, double* totals, const i64* schedule, const double* t,         \
        const double* odds, const double* decay, double* high, double* low, double* blocks,        \
        double* steps, i64* oldest
#define SWEEP \
    Sweep{count, pitch, block_count, stretches, window, *constants, schedule, t, odds, decay, \
          high, low, blocks, steps, oldest, (Wide*)totals}

struct Sweep {
    i64 count, pitch, block_count, stretches, window;
    GapLaw law;
    const i64* schedule;
    const double *t, *odds, *decay;
    double *high, *low, *blocks, *steps;
    i64* oldest;
    Wide* totals;

    __device__ i64 warm(i64 stretch) const { return schedule[stretch]; }
    __device__ i64 begin(i64 stretch) const { return schedule[stretches + 1 + stretch]; }
    __device__ i64 stop(i64 stretch) const { return begin(stretch + 1); }
    __device__ i64 top(i64 stretch) const { return schedule[2 * (stretches + 1) + stretch + 1]; }
    // The stretches in order of their length, forwards and backwards, longest first.
    __device__ i64 ranked(i64 place, bool backwards) const {
        return schedule[(3 + backwards) * (stretches + 1) + place];
    }

    __device__ States side(i64 stretch) const {
        const i64 row = stretch & 1;
        return {law, t, high + row * pitch, low + row * pitch, blocks + row * block_count * BLOCK_FIELDS};
    }
    // A backward warm-up reads the weights of the stretch that it reaches into.
    __device__ States side(const Window& own) const {
        return side(own.stretch + (own.start >= stop(own.stretch)));
    }
    __device__ Window window_at(i64 stretch, i64 i) const {
        const i64 start = i - i % window;
        return {stretch, start, min(start + window, count)};
    }
    __device__ Window forwards(i64 stretch, i64 round) const {
        return window_at(stretch, warm(stretch) + round * window);
    }
    __device__ Window backwards(i64 stretch, i64 round) const {
        return window_at(stretch, top(stretch) - 1 - round * window);
    }
    __device__ i64 stretch_of(i64 i) const {
        i64 first = 0;
        for (i64 last = stretches - 1; first < last;) {
            const i64 middle = (first + last + 1) / 2;
            if (begin(middle) <= i) first = middle;
            else last = middle - 1;
        }
        return first;
    }
    __device__ i64 pairs_in_window() const { return window * (window - 1) / 2; }
};

// A round has two steps: weighing and solving. Blocks draw tickets, which list the work step by step,
// and wait until their stretch has finished its earlier steps. Those belong to lower tickets, whose
// blocks have already started, so the wait ends in whatever order the card starts blocks.
struct Turn {
    i64 place, round;
    int block;
    bool solves;
    u64* finished_threads;

    // The first `active` places take part. `counters` has the threads that each has finished, and
    // at `tickets` those that this launch has handed out.
    __device__ Turn(i64 first_step, i64 active, u64* counters, i64 tickets) {
        __shared__ i64 drawn;
        const i64 weighing = active * BLOCKS_PER_WINDOW;
        const auto read = [&](i64 ticket) {
            const i64 within = ticket % (weighing + active);
            round = first_step / 2 + ticket / (weighing + active), solves = within >= weighing;
            place = solves ? within - weighing : within / BLOCKS_PER_WINDOW;
            block = within % BLOCKS_PER_WINDOW, finished_threads = counters + place;
        };
        if (threadIdx.x == 0) {
            read(drawn = atomicAdd(counters + tickets, 1ull) + first_step % 2 * weighing);
            const u64 earlier = round * (BLOCKS_PER_WINDOW + 1) + solves * BLOCKS_PER_WINDOW;
            while (*(volatile u64*)finished_threads < earlier * TILE) {}
            __threadfence();
        }
        __syncthreads();  // the ticket is drawn, and its turn has come
        read(drawn);
    }
    __device__ void finish() const {
        __threadfence();
        atomicAdd(finished_threads, 1ull);
    }
};
#define TURN_PARAMETERS i64 first_step, i64 active, u64* counters, i64 tickets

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

// Where a window's table has the pair of an event and an earlier one. The threads that solve read
// side by side: forwards those of later events, backwards those of earlier ones.
__device__ inline int forward_entry(int window, int later, int earlier) {
    return earlier * window - earlier * (earlier + 1) / 2 + later - earlier - 1;
}
__device__ inline int backward_entry(int later, int earlier) { return later * (later - 1) / 2 + earlier; }

// Each stretch has its place in `table` and in `older`, the sums over the states before the window,
// by slice.
__device__ void weigh_forward(const Sweep& sweep, const Turn& turn, const Window& own, i64 live,
                              double* table, double* older) {
    const i64 place = turn.place, window = sweep.window;
    const int slice = turn.block % SLICES, row = turn.block / SLICES * TILE + threadIdx.x;
    if (row >= own.length()) return;
    const States states = sweep.side(own.stretch);
    const i64 i = own.start + row;
    Wide* densities = (Wide*)table + place * sweep.pairs_in_window();
    for (int column = slice; column < row; column += SLICES)
        densities[forward_entry(window, row, column)] =
            Wide::of_log(sweep.law.at(sweep.t[i] - sweep.t[own.start + column]).log_density);
    Wide sum;
    states.groups(live, own.start, own.stop, [&](int number, const Group& group) {
        for (int lane = 0; lane < NODES && number % SLICES == slice && group.has(lane); ++lane) {
            const Candidate from = states.candidate(group, lane);
            Gap gap;
            sum = sum + states.term(from, i, gap) * Wide{from.factor, 0};
        }
    });
    ((Wide*)older)[(place * SLICES + slice) * window + row] = sum;
}

// The oldest state that stays live after event i, by the rules of fused/forward_backward.py.
__device__ i64 still_live(const States& states, const double* odds, const double* decay, i64 live,
                          i64 window_start, i64 i) {
    const GapLaw& law = states.law;
    const bool by_term = law.k.shape >= 1;
    const auto key = [&](i64 j) {
        const double rest = by_term ? law.at(states.t[i] - states.t[j]).log_density : decay[i] - decay[j];
        return states.difference(j, i) + rest;
    };
    // Either the sum of today's terms, or the best key of a ripe state.
    double lead = by_term ? -odds[i] - law.k.log_norm : -HUGE_NUMBER;
    const double ripe_age = law.k.onset / (law.inverse_scale * RIPE);
    for (i64 j = (law.k.onset > 0 ? live : window_start) + threadIdx.x; j <= i && !by_term; j += TILE)
        if (states.t[i] - states.t[j] >= ripe_age) lead = fmax(lead, key(j));
    const double least = across_block<true>(lead) - law.k.cut - RIPE * (law.k.onset > 0);
    i64 j = live + threadIdx.x;
    while (j < i && key(j) < least) j += TILE;
    return (i64)-across_block<true>(-(double)min(j, i));
}

__device__ void solve_forward(const Sweep& sweep, i64 place, const Window& own, i64 live, i64* lives,
                              const double* table, const double* older) {
    __shared__ double mantissas[LONGEST_WINDOW], exponents[LONGEST_WINDOW];
    const States states = sweep.side(own.stretch);
    const i64 warm = sweep.warm(own.stretch), window = sweep.window;
    const Wide* densities = (const Wide*)table + place * sweep.pairs_in_window();
    const auto solved = [&](int row) { return Wide{mantissas[row], exponents[row]}; };
    for (int tile = 0; tile < own.length(); tile += TILE) {
        const int row = tile + threadIdx.x;
        const bool present = row < own.length();
        const i64 i = own.start + row;
        Wide sum;
        for (int slice = 0; slice < SLICES && present; ++slice)
            sum = sum + ((const Wide*)older)[(place * SLICES + slice) * window + row];
        const Wide boost = Wide::of_log(present ? sweep.odds[i] + sweep.law.k.log_norm : 0.0);
        for (int column = 0; column < min(tile + TILE, own.length()); ++column) {
            const bool feeds = present && column < row;
            const Wide density = feeds ? densities[forward_entry(window, row, column)] : Wide{};
            if (column == row) {
                const Wide weight = i == warm ? Wide{1, 0} : (sum * boost).normalised();
                mantissas[row] = weight.mantissa, exponents[row] = weight.exponent;
            }
            if (column >= tile) __syncthreads();  // this column's weight is in
            if (feeds) sum = sum + solved(column) * density;
        }
        if (!present) continue;
        states.mantissas[i] = mantissas[row], states.exponents[i] = exponents[row];
        if (i < sweep.begin(own.stretch)) continue;
        sweep.totals[i] = sum, sweep.oldest[i] = live;
        sweep.steps[i] = i ? sum.log_over(row ? solved(row - 1) : states.weight(i - 1)) + sweep.law.k.log_norm : 0.0;
    }
    __syncthreads();  // the window's weights are in
    const i64 next_live = still_live(states, sweep.odds, sweep.decay, live, own.start, own.stop - 1);
    if (threadIdx.x == 0) lives[own.stretch] = next_live;
    // Dead states too, since a neighbour that kept them may pass probability to their block.
    for (i64 size = SMALLEST_BLOCK; own.stop / size > own.start / size; size *= 2) {
        const i64 end = (own.start / size + 1 + threadIdx.x) * size;
        if (end <= own.stop && end - size >= warm) states.complete_block(end, size);
        __syncthreads();  // the halves of the next size are in
    }
}

// `lives` keeps each stretch's oldest live state.
KERNEL sweep_forward(SWEEP_PARAMETERS, TURN_PARAMETERS, i64* lives, double* table, double* older) {
    const Sweep sweep = SWEEP;
    const Turn turn(first_step, active, counters, tickets);
    const i64 stretch = sweep.ranked(turn.place, false);
    if (sweep.warm(stretch) + turn.round * window < sweep.stop(stretch)) {
        const Window own = sweep.forwards(stretch, turn.round);
        const i64 live = turn.round ? lives[stretch] : sweep.warm(stretch);
        if (turn.solves) solve_forward(sweep, turn.place, own, live, lives, table, older);
        else weigh_forward(sweep, turn, own, live, table, older);
    }
    turn.finish();
}

// A block per stretch. Its row of `report` gets the seam's error and the stretch's last live state.
KERNEL forward_seams(SWEEP_PARAMETERS, const i64* lives, double* report) {
    const Sweep sweep = SWEEP;
    const i64 stretch = blockIdx.x, begin = sweep.begin(stretch), warm = sweep.warm(stretch);
    const i64 live = stretch ? min(oldest[begin], lives[stretch - 1]) : 0;
    const States own = sweep.side(stretch), other = sweep.side(stretch + 1);
    double error = live <= warm && warm > 0 ? HUGE_NUMBER : 0;
    for (i64 j = live + threadIdx.x; j < begin && error < HUGE_NUMBER; j += TILE)
        error = fmax(error, fabs(own.difference(j, begin - 1) - other.difference(j, begin - 1)));
    error = across_block<true>(error);
    if (threadIdx.x == 0) report[2 * stretch] = error, report[2 * stretch + 1] = lives[stretch];
}

// Hands the probability of the last round's events to the candidates before their window, and puts
// in `chances` those that one event of this round's window follows another.
// `shares` holds the probabilities that states have so far, and `collected` those of nodes.
__device__ void weigh_backward(const Sweep& sweep, const Turn& turn, i64 stretch, double* chances,
                               double* shares, double* collected) {
    __shared__ double parts[2][TILE];
    const i64 round = turn.round;
    const int block = turn.block, lane = threadIdx.x % NODES;
    Gap gap;
    if (round > 0) {
        const Window last = sweep.backwards(stretch, round - 1);
        const States states = sweep.side(last);
        states.groups(sweep.oldest[last.start], last.start, last.stop, [&](int number, const Group& group) {
            if (number % BLOCKS_PER_WINDOW != block || group.stop <= sweep.begin(stretch)) return;
            double passed = 0, *gathered = parts[number / BLOCKS_PER_WINDOW % 2];
            for (i64 i = last.start + threadIdx.x / NODES; i < last.stop && group.has(lane); i += TILE / NODES)
                passed += shares[i] * states.term(states.candidate(group, lane), i, gap).over(sweep.totals[i]);
            gathered[threadIdx.x] = passed;
            __syncthreads();  // every part of each candidate's probability is in
            if (threadIdx.x >= NODES || !group.has(lane)) return;
            for (int n = lane + NODES; n < TILE; n += NODES) passed += gathered[n];
            if (!group.is_block) shares[group.start + lane] += passed;
            else collected[block_number(group.stop, group.stop - group.start) * NODES + lane] += passed;
        });
    }
    const Window own = sweep.backwards(stretch, round);
    const States states = sweep.side(own);
    const int column = block / SLICES * TILE + threadIdx.x;
    for (int row = column + 1 + block % SLICES; row < own.length(); row += SLICES)
        chances[backward_entry(row, column)] =
            states.term({own.start + column}, own.start + row, gap).over(sweep.totals[own.start + row]);
}

__device__ void solve_backward(const Sweep& sweep, i64 stretch, i64 round, const double* chances,
                               double* shares, double* collected, double* p_main, i64 latest_count,
                               const double* latest) {
    __shared__ double solved[LONGEST_WINDOW];
    const i64 top = sweep.top(stretch), count = sweep.count;
    const Window own = sweep.backwards(stretch, round);
    const States states = sweep.side(own);
    i64 size = SMALLEST_BLOCK / 2;
    while (own.stop / (2 * size) > own.start / (2 * size)) size *= 2;
    for (; size >= SMALLEST_BLOCK; size /= 2) {
        const i64 end = (own.start / size + 1 + threadIdx.x) * size;
        if (end <= own.stop) states.share_out(end, size, sweep.begin(stretch), collected, shares);
        __syncthreads();  // the parts of this size's blocks have their shares
    }
    for (int tile = (own.length() - 1) / TILE * TILE; tile >= 0; tile -= TILE) {
        const int column = tile + threadIdx.x;
        const bool present = column < own.length();
        const i64 j = own.start + column, from_end = j - (count - latest_count);
        double probability = !present ? 0.0 : shares[j];
        if (present) probability += top < count ? j == top - 1 : from_end >= 0 ? latest[from_end] : 0.0;
        for (int row = own.length() - 1; row >= tile; --row) {
            const double chance = column < row ? chances[backward_entry(row, column)] : 0.0;
            if (column == row) solved[row] = probability = fmax(probability, 0.0);
            if (row < tile + TILE) __syncthreads();  // this row's probability is in
            probability += solved[row] * chance;
        }
        if (!present) continue;
        shares[j] = probability;
        if (j < sweep.stop(stretch)) p_main[j] = probability;
    }
}

// `shares` and `collected` start as zeros.
KERNEL sweep_backward(SWEEP_PARAMETERS, TURN_PARAMETERS, double* table, double* shares,
                      double* collected, double* p_main, i64 latest_count, const double* latest) {
    const Sweep sweep = SWEEP;
    const Turn turn(first_step, active, counters, tickets);
    const i64 stretch = sweep.ranked(turn.place, true);
    double* chances = table + turn.place * sweep.pairs_in_window();
    shares += (stretch & 1) * pitch, collected += (stretch & 1) * block_count * NODES;
    if (sweep.top(stretch) - turn.round * window > sweep.begin(stretch)) {
        if (turn.solves)
            solve_backward(sweep, stretch, turn.round, chances, shares, collected, p_main, latest_count, latest);
        else weigh_backward(sweep, turn, stretch, chances, shares, collected);
    }
    turn.finish();
}

// A block per stretch.
KERNEL backward_seams(SWEEP_PARAMETERS, const double* shares, const double* p_main, double* errors) {
    const Sweep sweep = SWEEP;
    const i64 stretch = blockIdx.x, stop = sweep.stop(stretch), top = sweep.top(stretch);
    double error = top < count && oldest[top - 1] < stop ? HUGE_NUMBER : 0;
    for (i64 i = stop + threadIdx.x; i < top; i += TILE)
        if (oldest[i] < stop) error += fabs(shares[(stretch & 1) * pitch + i] - p_main[i]);
    error = across_block<false>(error);
    if (threadIdx.x == 0) errors[stretch] = error;
}

// A thread per event writes its part of the four rows of GapMoments.
KERNEL gap_moments(i64 first, i64 last, SWEEP_PARAMETERS, const double* p_main, double* moments) {
    const i64 i = item_index(first);
    if (i >= last) return;
    const Sweep sweep = SWEEP;
    const Window own = sweep.window_at(sweep.stretch_of(i), i);
    const States states = sweep.side(own.stretch);
    double sums[4] = {};
    const auto add = [&](const Candidate& from) {
        Gap gap;
        const double share = states.term(from, i, gap).over(sweep.totals[i]) * from.factor;
        sums[0] += share, sums[1] += share * gap.log_gap, sums[2] += share * gap.decay;
        sums[3] += sweep.law.k.onset > 0 ? share / gap.decay : share * gap.decay * gap.log_gap;
    };
    for (i64 j = own.start; j < i; ++j) add({j});
    states.groups(oldest[i], own.start, own.stop, [&](int, const Group& group) {
        for (int lane = 0; lane < NODES && group.has(lane); ++lane) add(states.candidate(group, lane));
    });
    for (int n = 0; n < 4; ++n) moments[n * count + i] = sums[n] * p_main[i];
}
