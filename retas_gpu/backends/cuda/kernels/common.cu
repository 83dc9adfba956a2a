// Put in front of every other file. NVRTC has no standard headers, so none is included.
// Structs of doubles mirror the NamedTuples of the same name in Python, field for field.

typedef long long i64;
typedef unsigned long long u64;

// Every kernel runs in blocks of this many threads, and tiles hold this many sources.
constexpr int TILE = 64;

constexpr int FLAT = 0, GAUSSIAN = 1, POWER_LAW = 2;
constexpr double TINY = 1e-300;
constexpr double HUGE_NUMBER = 1e300;
constexpr double LARGEST_EXPONENT = 600.0;
constexpr double INVERSE_ROOT_TWO_PI = 0.3989422804014327;

struct PairConstants {
    double kind, ax, ay, q, c, p, rise;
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
