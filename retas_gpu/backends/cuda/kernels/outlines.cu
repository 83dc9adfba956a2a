// Rupture sums, a thread per target. See portable/outlines.py and fused/outlines.py.

constexpr int OUTLINE_PROXIES = 4;
enum Summary { CENTRE_X, CENTRE_Y, NEAR, ERROR, CLEAR, FAINT, FIRST_PROXY };
constexpr int SUMMARY_FIELDS = FIRST_PROXY + 3 * OUTLINE_PROXIES;
constexpr double INVERSE_PI = 0.3183098861837907;

struct OutlineKernel {
    double c, p, tau, h, a, s;
};

__device__ inline double nearness(double squared_width, double dx, double dy) {
    return squared_width / (dx * dx + dy * dy + squared_width);
}

KERNEL outline_sums(i64 first, i64 last, i64 count, i64 pitch,
                    const OutlineKernel* kernel, i64 begin, i64 end,
                    const i64* starts, const double* point_t,
                    const double* point_x, const double* point_y,
                    const double* length, const double* weights,
                    const double* summaries, const double* places,
                    const i64* order, const double* allowed, double* out) {
    const i64 i = item_index(first);
    if (i >= last) return;
    const OutlineKernel k = *kernel;
    const double t = places[i], x = places[pitch + i], y = places[2 * pitch + i], h2 = k.h * k.h;
    const double decay = 1 / k.tau;
    double total = 0, by_c = 0, by_p = 0, by_tau = 0, by_h = 0, by_a = 0, by_s = 0;
    const bool wanted = !isinf(allowed[i]);
    for (i64 j = begin; wanted && j < end && point_t[starts[j]] < t; ++j) {
        const i64 own = starts[j], stop = starts[j + 1];
        const double* summary = summaries + j * SUMMARY_FIELDS;
        const double gap = t - point_t[own], dx = x - summary[CENTRE_X], dy = y - summary[CENTRE_Y];
        const double r2 = dx * dx + dy * dy, room = allowed[i] * gap * r2 * r2;
        const bool whole = t > point_t[stop - 1];
        if (whole && r2 > summary[CLEAR] && room > summary[FAINT]) continue;
        double squares = 0, cubes = 0, joined = 0;
        if (whole && r2 > summary[NEAR] && room * r2 * sqrt(r2) > summary[ERROR]) {
            joined = stop - own - 1;
            for (const double* at = summary + FIRST_PROXY; at < summary + SUMMARY_FIELDS; at += 3) {
                const double near = nearness(h2, x - at[0], y - at[1]);
                squares += at[2] * near * near, cubes += at[2] * near * near * near;
            }
        } else {
            for (i64 n = own + 1; n < stop && point_t[n] < t; ++n, ++joined) {
                const double near = nearness(h2, x - point_x[n], y - point_y[n]);
                squares += near * near, cubes += near * near * near;
            }
        }
        const double area = k.s * length[j] * k.s * length[j];
        const double near = nearness(area, x - point_x[own], y - point_y[own]);
        const double disc = near * near * INVERSE_PI / area, share = 1 / (joined + k.a);
        const double shape = (k.a * disc + squares * INVERSE_PI / h2) * share;
        const double log_lag = log(gap + k.c), rate = weights[j] * exp(-k.p * log_lag - gap * decay);
        total += rate * shape, by_c += rate * shape / (gap + k.c), by_p -= rate * shape * log_lag;
        by_tau += rate * shape * gap;
        by_h += rate * share * (squares - 2 * cubes);
        by_a += rate * share * (disc - shape);
        by_s += rate * share * disc * (1 - 2 * near);
    }
    double* column = out + order[i];
    column[0] = total, column[count] = -k.p * by_c, column[2 * count] = by_p;
    column[3 * count] = by_tau * decay * decay;
    column[4 * count] = by_h * 2 * INVERSE_PI / (h2 * k.h);
    column[5 * count] = by_a, column[6 * count] = by_s * 2 * k.a / k.s;
}
