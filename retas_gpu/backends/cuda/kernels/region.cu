// Integrals of a spatial kernel over the region, a thread per event. See portable/region.py.

constexpr int NODES = 8;
constexpr double PANEL_LENGTH = 0.75, LONG_PANEL = 1.25, GENTLE_Q = 5.0;
constexpr double SMALLEST_RADIUS_SQUARED = 1e-12;

// The integrals of the normal density, and of z² times it.
__device__ void between(double low, double high, double& mass, double& spread) {
    mass = normal_cumulative(high) - normal_cumulative(low);
    spread = mass - high * normal_density(high) + low * normal_density(low);
}

KERNEL box_moments(i64 first, i64 last, i64 count, const PairConstants* k,
                   const double* x, const double* y, const double* sharpness,
                   const double* box, double* out) {
    const i64 i = item_index(first);
    if (i >= last) return;
    const double scale_x = sqrt(k->ax * sharpness[i]), scale_y = sqrt(k->ay * sharpness[i]);
    double mass_x, spread_x, mass_y, spread_y;
    between((box[0] - x[i]) * scale_x, (box[1] - x[i]) * scale_x, mass_x, spread_x);
    between((box[2] - y[i]) * scale_y, (box[3] - y[i]) * scale_y, mass_y, spread_y);
    out[i] = mass_x * mass_y, out[count + i] = spread_x * mass_y;
    out[2 * count + i] = mass_x * spread_y;
}

__device__ void add_edge_terms(const PairConstants& k, double h, double s, double ex, double ey,
                               double measure, double* sums) {
    const double z = h * h + s * s + SMALLEST_RADIUS_SQUARED, angle = h / z;
    const double log_base = k.kind == POWER_LAW ? log1p(z) : 0.0;
    const double beyond = exp(k.kind == POWER_LAW ? (1 - k.q) * log_base : -0.5 * z);
    const double mass = angle * (1 - beyond);
    sums[0] += measure * mass;
    if (k.kind == POWER_LAW) {
        sums[1] += measure * (mass - (k.q - 1) * beyond * h / (1 + z)) / k.q;
        sums[2] += measure * (mass / (k.q - 1) - beyond * log_base * angle);
    } else {
        sums[1] += measure * (mass - beyond * (h * ey + s * ex) * ey);
        sums[2] += measure * (mass + beyond * (s * ey - h * ex) * ex);
    }
}

KERNEL polygon_moments(i64 first, i64 last, i64 count,
                       const PairConstants* constants, const double* x,
                       const double* y, const double* sharpness, i64 edge_count,
                       const double* ring, const double* quadrature,
                       double* out) {
    const i64 i = item_index(first);
    if (i >= last) return;
    const PairConstants k = *constants;
    const double scale_x = sqrt(k.ax * sharpness[i]), scale_y = sqrt(k.ay * sharpness[i]);
    const double longest = k.kind == POWER_LAW && k.q <= GENTLE_Q ? LONG_PANEL : PANEL_LENGTH;
    double sums[3] = {};
    for (const double* edge = ring; edge < ring + 2 * edge_count; edge += 2) {
        const double dx = (edge[0] - x[i]) * scale_x, dy = (edge[1] - y[i]) * scale_y;
        const double run = (edge[2] - edge[0]) * scale_x, rise = (edge[3] - edge[1]) * scale_y;
        const double length = hypot(run, rise), ex = run / length, ey = rise / length;
        const double h = dx * ey - dy * ex, start = dx * ex + dy * ey;
        const double width = sqrt(h * h + 1 / k.q), low = asinh(start / width);
        const double span = asinh((start + length) / width) - low;
        const int panels = (int)(span / longest) + 1;
        for (int n = 0; n < panels * NODES; ++n) {
            const double rising = exp(low + (n / NODES + quadrature[n % NODES]) * (span / panels));
            const double weight = quadrature[NODES + n % NODES] * (span / panels);
            add_edge_terms(k, h, 0.5 * width * (rising - 1 / rising), ex, ey,
                           0.5 * width * (rising + 1 / rising) * weight, sums);
        }
    }
    for (int n = 0; n < 3; ++n) out[n * count + i] = sums[n];
}
