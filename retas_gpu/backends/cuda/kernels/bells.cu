// Narrow Gaussians between places and the nodes of a grid. See fused/bells.py.

constexpr double STEP_SQUARED = 0.4 * 0.4;
constexpr i64 REACH = 17;

#define CELL_PARAMETERS \
    i64 columns, i64 rows, const double* u, const double* v, const i64* order, const i64* starts

__device__ inline i64 within(i64 value, i64 low, i64 high) {
    return value < low ? low : value > high ? high : value;
}

// A thread per node gathers the places from `begin` to `end`, and adds to what earlier ones gave.
KERNEL spread_bells(i64 first, i64 last, CELL_PARAMETERS, i64 begin, i64 end,
                    const double* weights, double* grid) {
    const i64 node = item_index(first);
    if (node >= last) return;
    const i64 i = node / rows, j = node % rows;
    const i64 south = within(j - REACH, 0, rows), north = within(j + REACH, 0, rows);
    double total = begin > 0 ? grid[node] : 0.0;
    for (i64 c = within(i - REACH, 0, columns); c < within(i + REACH, 0, columns); ++c) {
        const i64 stop = within(starts[c * rows + north], begin, end);
        for (i64 n = within(starts[c * rows + south], begin, end); n < stop; ++n) {
            const double du = u[n] - i, dv = v[n] - j;
            total += weights[order[n]] * exp(-STEP_SQUARED * (du * du + dv * dv));
        }
    }
    grid[node] = total;
}

// A thread per place. Along a column each weight follows from the last by a ratio.
KERNEL read_bells(i64 first, i64 last, CELL_PARAMETERS, const double* grid, double* out) {
    const i64 n = item_index(first);
    if (n >= last) return;
    const i64 i = (i64)u[n] + 1, j = (i64)v[n] + 1;
    const i64 south = within(j - REACH, 0, rows), north = within(j + REACH, 0, rows);
    const double dv = south - v[n], curve = exp(-2 * STEP_SQUARED);
    const double first_ratio = exp(-STEP_SQUARED * (2 * dv + 1));
    double total = 0;
    for (i64 c = within(i - REACH, 0, columns); c < within(i + REACH, 0, columns); ++c) {
        const double du = c - u[n];
        double weight = exp(-STEP_SQUARED * (du * du + dv * dv)), ratio = first_ratio;
        for (i64 r = south; r < north; ++r, weight *= ratio, ratio *= curve)
            total += weight * grid[c * rows + r];
    }
    out[order[n]] = total;
}
