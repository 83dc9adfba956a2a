// The branching simulator, a thread per event. portable/philox.py lays out the random streams.

enum Purpose { MAIN, GAP, ACCEPT, PLACE, PICK, SIZE, COUNT, CHILD };

constexpr double INVERSION_BELOW = 10.0;
constexpr int INVERSION_STEPS = 100;
constexpr double LARGEST_MEAN = 1e10;

struct BranchingLaw {
    double end, gap_shape, gap_log_scale, gap_power, K, delta, c, rise, kind, ax, ay, q, gamma,
        magnitude_rate, magnitude_mass, magnitude_step, magnitude_knee, magnitude_stretch, decay;
};

// `laws` has one row for all catalogs, or one for each.
#define BRANCHING_PARAMETERS \
    i64 first, i64 last, u64 seed, i64 law_count, const double* laws, i64 first_catalog
#define LAW_OF(catalog) ((const BranchingLaw*)laws + (law_count > 1 ? (catalog) - first_catalog : 0))

struct Words {
    u64 first, second;
};

struct Uniforms {
    double first, second;
};

// Philox4x32-10.
__device__ Words random_words(u64 seed, u64 stream, u64 draw, u64 purpose) {
    unsigned c0 = stream, c1 = stream >> 32, c2 = draw, c3 = purpose, k0 = seed, k1 = seed >> 32;
    for (int step = 0; step < 10; ++step) {
        const u64 p0 = 0xD2511F53ull * c0, p1 = 0xCD9E8D57ull * c2;
        c0 = (unsigned)(p1 >> 32) ^ c1 ^ k0, c2 = (unsigned)(p0 >> 32) ^ c3 ^ k1;
        c1 = (unsigned)p1, c3 = (unsigned)p0;
        k0 += 0x9E3779B9u, k1 += 0xBB67AE85u;
    }
    return {c0 | (u64)c1 << 32, c2 | (u64)c3 << 32};
}

__device__ double to_uniform(u64 word) {
    return ((double)(word >> 12) + 0.5) * (1.0 / 4503599627370496.0);
}

__device__ Uniforms uniforms(u64 seed, u64 stream, u64 draw, Purpose purpose) {
    const Words words = random_words(seed, stream, draw, purpose);
    return {to_uniform(words.first), to_uniform(words.second)};
}

// Marsaglia and Tsang (2000).
__device__ double log_gamma_variate(u64 seed, u64 stream, double shape) {
    if (shape == 1) return log(-log(uniforms(seed, stream, 0, GAP).first));
    const double d = shape + (shape < 1) - 1.0 / 3;
    for (u64 attempt = 0;; ++attempt) {
        const Uniforms polar = uniforms(seed, stream, attempt, GAP);
        const Uniforms test = uniforms(seed, stream, attempt, ACCEPT);
        const double z = sqrt(-2 * log(polar.first)) * cospi(2 * polar.second);
        const double root = 1 + z / sqrt(9 * d);
        if (root > 0 && log(test.first) < z * z / 2 + d * (1 - root * root * root + 3 * log(root)))
            return log(d) + 3 * log(root) + (shape < 1 ? log(test.second) / shape : 0.0);
    }
}

// Michael, Schucany and Haas (1976).
__device__ double log_passage_time(u64 seed, u64 stream, double aperiodicity) {
    const Uniforms polar = uniforms(seed, stream, 0, GAP);
    const double spread = aperiodicity * cospi(2 * polar.second);
    const double w = -log(polar.first) * spread * spread, longer = 1 + w + sqrt(w * (2 + w));
    return uniforms(seed, stream, 0, ACCEPT).first * (1 + longer) < 1 ? log(longer) : -log(longer);
}

// Inversion for small means, and Hörmann's transformed rejection (PTRS) for the rest.
__device__ i64 poisson(u64 seed, u64 stream, double mean) {
    if (!(mean >= INVERSION_BELOW)) {
        double mass = exp(-mean), left = uniforms(seed, stream, 0, COUNT).first - mass;
        int count = 0;
        while (left > 0 && count < INVERSION_STEPS) mass = mass * mean / ++count, left -= mass;
        return count;
    }
    mean = fmin(mean, LARGEST_MEAN);
    const double b = 0.931 + 2.53 * sqrt(mean), a = -0.059 + 0.02483 * b;
    for (u64 attempt = 0;; ++attempt) {
        const Uniforms pair = uniforms(seed, stream, attempt, COUNT);
        const double u = pair.first - 0.5, v = pair.second, edge = 0.5 - fabs(u);
        const double k = floor((2 * a / edge + b) * u + mean + 0.43);
        if (edge >= 0.07 && v <= 0.9277 - 3.6224 / (b - 2)) return (i64)k;
        if (k < 0 || (edge < 0.013 && v > edge)) continue;
        const double height = log(v * (1.1239 + 1.1328 / (b - 3.4)) / (a / (edge * edge) + b));
        if (height <= k * log(mean) - mean - lgamma(k + 1)) return (i64)k;
    }
}

__device__ double magnitude(u64 seed, const BranchingLaw& law, u64 stream) {
    const double u = uniforms(seed, stream, 0, SIZE).first;
    double m = -log(1 - u * law.magnitude_mass) / law.magnitude_rate;
    m += fmax(m - law.magnitude_knee, 0.0) * (law.magnitude_stretch - 1);
    return law.magnitude_step > 0 ? floor(m / law.magnitude_step) * law.magnitude_step : m;
}

// Counts crossings of the outline on the way east. No outline is the whole plane.
__device__ bool is_inside(i64 corners, const double* ring, double x, double y) {
    bool inside = corners == 0;
    for (i64 n = 0; n + 1 < corners; ++n) {
        const double x0 = ring[2 * n], y0 = ring[2 * n + 1];
        const double x1 = ring[2 * n + 2], y1 = ring[2 * n + 3];
        if ((y < y0) != (y < y1) && x < x0 + (y - y0) * ((x1 - x0) / (y1 - y0))) inside = !inside;
    }
    return inside;
}

// How many of the ascending values are at most `level`.
template <class T>
__device__ i64 count_up_to(const T* values, i64 size, T level) {
    i64 low = 0;
    while (low < size) {
        const i64 middle = (low + size) / 2;
        if (values[middle] <= level) low = middle + 1;
        else size = middle;
    }
    return low;
}

// The relative growth of the rate's integral over the window, from the first lag inside it.
__device__ double window_growth(const BranchingLaw& law, double t, double since) {
    return expm1(law.rise * log1p((law.end - (t + since)) / (since + law.c)));
}

// As Profile.radius_squared, over the parent's sharpness.
__device__ double radius_squared(const BranchingLaw& law, double tail, double m) {
    if (law.kind == POWER_LAW)
        return expm1(fmin(log(tail) / (1 - law.q), LARGEST_EXPONENT)) * exp(law.gamma * m);
    return -2 * log(tail);
}

KERNEL draw_gaps(BRANCHING_PARAMETERS,
                 const i64* catalog, i64 rank, i64 width, double* gaps,
                 u64* stream) {
    const i64 i = item_index(first);
    if (i >= last) return;
    const BranchingLaw* law = LAW_OF(catalog[i / width]);
    stream[i] = random_words(seed, catalog[i / width], rank + i % width, MAIN).first;
    const double shape = law->gap_shape, power = law->gap_power;
    const double log_gap = power > 0 ? log_gamma_variate(seed, stream[i], shape / power) / power
                                     : log_passage_time(seed, stream[i], shape);
    gaps[i] = exp(fmin(law->gap_log_scale + log_gap, LARGEST_EXPONENT));
}

// A thread per catalog adds in order, so times do not depend on the size of the batch.
KERNEL add_up_gaps(i64 first, i64 last, const double* clock, i64 width,
                   double* t) {
    const i64 row = item_index(first);
    if (row >= last) return;
    double now = clock[row];
    for (i64 i = row * width; i < (row + 1) * width; ++i) t[i] = now += t[i];
}

KERNEL main_marks(BRANCHING_PARAMETERS,
                  i64 corners, i64 kernel_count, const double* ring,
                  const double* bounds, const double* kernels,
                  const double* cumulative_weight, const u64* stream,
                  const i64* catalog, double* x, double* y, double* m) {
    const i64 i = item_index(first);
    if (i >= last) return;
    u64 attempt = 0;
    do {
        const Uniforms u = uniforms(seed, stream[i], attempt, PLACE);
        if (kernel_count == 0) {
            x[i] = bounds[0] + u.first * (bounds[1] - bounds[0]);
            y[i] = bounds[2] + u.second * (bounds[3] - bounds[2]);
        } else {
            const double pick = uniforms(seed, stream[i], attempt, PICK).first;
            const double* kernel = kernels + count_up_to(cumulative_weight, kernel_count - 1, pick);
            const double radius = sqrt(-2 * log(u.first));
            x[i] = kernel[0] + kernel[2 * kernel_count] * radius * cospi(2 * u.second);
            y[i] = kernel[kernel_count] + kernel[3 * kernel_count] * radius * sinpi(2 * u.second);
        }
        ++attempt;
    } while (!is_inside(corners, ring, x[i], y[i]));
    m[i] = magnitude(seed, *LAW_OF(catalog[i]), stream[i]);
}

KERNEL count_children(BRANCHING_PARAMETERS,
                      const double* t, const double* m, const u64* stream,
                      const i64* catalog, i64* counts) {
    const i64 i = item_index(first);
    if (i >= last) return;
    const BranchingLaw* law = LAW_OF(catalog[i]);
    const double since = fmax(-t[i], 0.0), log_boost = fmin(law->delta * m[i], LARGEST_EXPONENT);
    const double scale = exp(log_boost + law->rise * log(since + law->c) - law->decay * since);
    counts[i] = poisson(seed, stream[i], law->K / law->rise * window_growth(*law, t[i], since) * scale);
}

KERNEL children(BRANCHING_PARAMETERS,
                i64 corners, const double* ring, i64 parent_count,
                const i64* offsets, const double* t, const double* x,
                const double* y, const double* m, const u64* stream,
                const i64* catalog, double* born_t, double* born_x,
                double* born_y, double* born_m, u64* born_stream,
                i64* born_catalog, i64* born_parent, bool* kept) {
    const i64 i = item_index(first);
    if (i >= last) return;
    const i64 parent = count_up_to(offsets, parent_count, i) - 1;
    const BranchingLaw* law = LAW_OF(catalog[parent]);
    const Words words = random_words(seed, stream[parent], i - offsets[parent], CHILD);
    const double since = fmax(-t[parent], 0.0);
    const double growth = to_uniform(words.second) * window_growth(*law, t[parent], since);
    const double wait = (since + law->c) * expm1(log1p(growth) / law->rise);
    born_t[i] = t[parent] + since + wait;
    born_x[i] = x[parent], born_y[i] = y[parent];
    if (law->kind != FLAT) {
        const Uniforms u = uniforms(seed, words.first, 0, PLACE);
        const double z = radius_squared(*law, u.first, m[parent]);
        born_x[i] += sqrt(z / law->ax) * cospi(2 * u.second);
        born_y[i] += sqrt(z / law->ay) * sinpi(2 * u.second);
    }
    born_m[i] = magnitude(seed, *law, words.first);
    born_stream[i] = words.first, born_catalog[i] = catalog[parent], born_parent[i] = parent;
    kept[i] = born_t[i] < law->end && is_inside(corners, ring, born_x[i], born_y[i]) &&
              (law->decay == 0 || uniforms(seed, words.first, 0, SIZE).second < exp(-law->decay * wait));
}
