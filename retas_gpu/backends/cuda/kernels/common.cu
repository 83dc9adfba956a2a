// Put in front of every other file. NVRTC has no standard headers, so none is included.
// Structs of doubles mirror the NamedTuples of the same name in Python, field for field.

typedef long long i64;
typedef unsigned long long u64;

// Every kernel runs in blocks of this many threads, and tiles hold this many sources.
constexpr int TILE = 64;
// Asking for just one resident block keeps the compiler from spilling registers to fit more.
#define KERNEL extern "C" __global__ void __launch_bounds__(TILE, 1)

constexpr int FLAT = 0, GAUSSIAN = 1, POWER_LAW = 2;
constexpr double TINY = 1e-300;
constexpr double HUGE_NUMBER = 1e300;
constexpr double LARGEST_EXPONENT = 600.0;
constexpr double INVERSE_ROOT_TWO_PI = 0.3989422804014327;

struct PairConstants {
    double kind, ax, ay, q, c, p, decay;
};

__device__ inline i64 item_index(i64 first) {
    return first + (i64)blockIdx.x * blockDim.x + threadIdx.x;
}

__device__ inline double normal_cumulative(double z) {
    return 0.5 * erfc(-0.7071067811865476 * z);
}

__device__ inline double normal_density(double z) {
    return INVERSE_ROOT_TWO_PI * exp(-0.5 * z * z);
}

constexpr int MOMENTS = 8, SECOND_MOMENTS = 36;

// The compiler would otherwise keep the double and narrow it again in every turn of a loop, and
// most cards convert at a small fraction of their float32 rate.
template <class Real>
__device__ inline Real narrowed(double value) {
    if (sizeof(Real) == sizeof(double)) return value;
    volatile Real kept = (Real)value;
    return kept;
}

// A time or coordinate. In float32 it is split in two, so that differences keep 48 bits.
template <class Real>
struct Coordinate {
    Real high, low;

    __device__ static Coordinate of(double value) {
        const Real high = narrowed<Real>(value);
        return {high, narrowed<Real>(value - high)};
    }
    __device__ Real minus(const Coordinate& other) const {
        return sizeof(Real) == 8 ? high - other.high : (high - other.high) + (low - other.low);
    }
};

template <class Real>
struct Source {
    Coordinate<Real> t, x, y;
    Real m, log_amplitude, sharpness;
};

template <class Real>
struct Shape {
    Real ax, ay, q, c, p, decay;
    int kind;

    __device__ Shape(const PairConstants& k)
        : ax(narrowed<Real>(k.ax)), ay(narrowed<Real>(k.ay)), q(narrowed<Real>(k.q)),
          c(narrowed<Real>(k.c)), p(narrowed<Real>(k.p)), decay(narrowed<Real>(k.decay)),
          kind((int)k.kind) {}
};

template <class Real>
struct Term {
    Real value, gap, lag, log_lag, s0, s1;
};

// As Profile.terms: returns log(density / peak).
template <class Real>
__device__ Real profile_terms(int kind, Real q, Real zx, Real zy, Term<Real>& term) {
    const Real z = zx + zy;
    if (kind == POWER_LAW) {
        term.s0 = z / (1 + z), term.s1 = log1p(z);
        return -q * term.s1;
    }
    term.s0 = zx, term.s1 = zy;
    return Real(-0.5) * z;
}

// One target's terms; with p = 0, those of a background density.
template <class Real>
struct TargetTerms {
    Coordinate<Real> t, x, y;
    Shape<Real> k;

    __device__ TargetTerms(double t, double x, double y, const PairConstants& k)
        : t(Coordinate<Real>::of(t)), x(Coordinate<Real>::of(x)), y(Coordinate<Real>::of(y)), k(k) {}

    // False unless the source is earlier.
    __device__ bool from(const Source<Real>& source, Term<Real>& term) const {
        const Real gap = t.minus(source.t), dx = x.minus(source.x), dy = y.minus(source.y);
        if (!(gap > 0)) return false;
        const Real zx = dx * dx * (k.ax * source.sharpness), zy = dy * dy * (k.ay * source.sharpness);
        const Real log_shape = profile_terms(k.kind, k.q, zx, zy, term);
        term.gap = gap, term.lag = gap + k.c;
        term.log_lag = k.p > 0 ? log(term.lag) : Real(0);
        term.value = exp(source.log_amplitude + log_shape - k.p * term.log_lag - k.decay * gap);
        return true;
    }
};

// Adds a term, from a source of magnitude m, to the sums of moments.MOMENTS.
template <class Real>
__device__ void add_moments(const Term<Real>& term, Real m, Real* sums) {
    const Real times_m = term.value * m;
    sums[0] += term.value;
    sums[1] += times_m;
    sums[2] += term.value / term.lag;
    sums[3] += term.value * term.log_lag;
    sums[4] += term.value * term.s0;
    sums[5] += term.value * term.s1;
    sums[6] += times_m * term.s0;
    sums[7] += term.value * term.gap;
}

// Adds it to the sums of moments.PRODUCTS, which pairs each factor with itself and the next three.
template <class Real>
__device__ void add_products(const Term<Real>& term, Real m, Real* sums) {
    const Real factors[] = {m, 1 / term.lag, term.log_lag, term.s0, term.s1, term.s0 * m, term.gap};
    for (int n = 0; n < SECOND_MOMENTS - MOMENTS; ++n)
        sums[n] += term.value * factors[n / 4] * factors[(n / 4 + n % 4) % (MOMENTS - 1)];
}

// Writes one target's column of Pairs.sums, whose rows are `pitch` apart.
template <int SUMS = MOMENTS>
__device__ inline void write_rows(const double* sums, i64 row_count, const double* coefficients,
                                    double* column, i64 pitch) {
    column[0] = sums[0];
    for (int derivative = 0; derivative < row_count; ++derivative) {
        double value = 0;
        for (int n = 0; n < SUMS; ++n) value += coefficients[derivative * SUMS + n] * sums[n];
        column[(derivative + 1) * pitch] = value / (sums[0] + TINY);
    }
}
