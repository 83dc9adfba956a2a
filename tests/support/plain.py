"""RETAS straight from its definition, with dense matrices and SciPy's distributions.

It shares no numerical code with the package.
"""

import functools
import itertools

import numpy as np
from scipy import integrate, special, stats

import retas_gpu as rg


def gap_law(model):
    law = model.renewal
    if isinstance(law, rg.Exponential):
        return stats.expon(scale=law.scale)
    if isinstance(law, rg.BrownianPassageTime):
        return stats.invgauss(law.aperiodicity**2, scale=law.scale / law.aperiodicity**2)
    family = stats.weibull_min if isinstance(law, rg.Weibull) else stats.gamma
    return family(law.shape, scale=law.scale)


def decay(omori, lag):
    return (lag + omori.c) ** -omori.p * np.exp(-lag / getattr(omori, "tau", np.inf))


def offset_density(kernel, dx, dy, m):
    if kernel is None:
        return 1.0
    if isinstance(kernel, rg.Gaussian):
        return stats.norm.pdf(dx, scale=kernel.sigma_x) * stats.norm.pdf(dy, scale=kernel.sigma_y)
    s = kernel.D * np.exp(kernel.gamma * m)
    return (kernel.q - 1) / (np.pi * s) * (1 + (dx**2 + dy**2) / s) ** -kernel.q


def mass_in_region(kernel, x, y, m, region):
    """Green's theorem: along each edge, the x-density times the chance of lying further south."""
    if kernel is None or region is None:
        return np.ones(np.shape(m))

    def mass_south_of(dx, dy):
        if isinstance(kernel, rg.Gaussian):
            z = dx / kernel.sigma_x
            return (
                np.exp(-z * z / 2)
                / (np.sqrt(2 * np.pi) * kernel.sigma_x)
                * special.ndtr(dy / kernel.sigma_y)
            )
        s, q = kernel.D * np.exp(kernel.gamma * m), kernel.q
        marginal = special.poch(q - 1, 0.5) / np.sqrt(np.pi * s) * (1 + dx**2 / s) ** (0.5 - q)
        return marginal * special.stdtr(2 * q - 1, dy * np.sqrt((2 * q - 1) / (s + dx**2)))

    total = 0.0
    for (x0, y0), (x1, y1) in itertools.pairwise(region.ring):
        if x0 != x1:
            slope = (y1 - y0) / (x1 - x0)
            total -= integrate.quad_vec(
                lambda u, x0=x0, y0=y0, slope=slope: mass_south_of(
                    u - x, y0 + slope * (u - x0) - y
                ),
                x0,
                x1,
                epsabs=1e-12,
                epsrel=1e-12,
                norm="max",
                points=np.linspace(x0, x1, 12)[1:-1],
            )[0]
    return total


def background_density(model, x, y, region):
    kernels = model.background
    if model.spatial is None:
        return np.ones(len(x))
    if isinstance(kernels, rg.Uniform):
        return np.full(len(x), 1 / region.area)
    total = mass = 0.0
    for stretch in np.unique(kernels.stretch):
        own = kernels.stretch == stretch
        shape = rg.Gaussian(*(stretch * width for width in kernels.bandwidth))
        cx, cy, weights = kernels.x[own], kernels.y[own], kernels.weights[own]
        total = total + offset_density(shape, x[:, None] - cx, y[:, None] - cy, 0) @ weights
        mass += weights @ mass_in_region(shape, cx, cy, cx * 0, region)
    return total / mass


def covariate_factors(model, catalog):
    own, logs = model.covariates, np.zeros(len(catalog.t))
    for name, slope, mean in zip(own.columns, own.slopes, own.means, strict=True) if own else ():
        logs += slope * (catalog.rows[name].fillna(mean).to_numpy() - mean)
    return np.exp(logs)


class PlainRuptures:
    """The rupture term, straight from its formula."""

    def __init__(self, model, catalog, x, y):
        self.model, self.catalog, self.x, self.y = model, catalog, x, y
        law, t, m = model.ruptures, catalog.t, catalog.m
        self.parents = np.flatnonzero(m >= law.m_r) if law else []
        self.boost, self.outline, self.disc, self.disc_mass = {}, {}, {}, {}
        for j in self.parents:
            length = law.km * 10 ** (-2.44 + 0.59 * m[j])
            near = np.hypot(x - x[j], y - y[j]) <= 1.5 * length + law.margin
            self.boost[j] = law.K_r * np.exp(law.beta * (m[j] - catalog.mc))
            self.boost[j] *= covariate_factors(model, catalog)[j]
            self.outline[j] = np.flatnonzero(near & (t > t[j]) & (t <= t[j] + 7))[:256]
            self.disc[j] = self.kernel(law.s * length)
            self.disc_mass[j] = mass_in_region(
                self.disc[j], x[[j]], y[[j]], np.zeros(1), catalog.plane_region
            )[0]
        if law:
            self.masses = mass_in_region(self.kernel(law.h), x, y, 0 * m, catalog.plane_region)

    def kernel(self, width):
        return self.model.spatial and rg.PowerLaw(width**2, 2.0, 0.0)

    def mixture(self, j, now, disc, of_events):
        omori, a, t = self.model.triggering, self.model.ruptures.a, self.catalog.t
        joined = self.outline[j][t[self.outline[j]] < now]
        rate = self.boost[j] * decay(omori, now - t[j]) if now > t[j] else 0.0
        return rate * (a * disc + np.sum(of_events[joined])) / (a + len(joined))

    def terms(self):
        t, x, y = self.catalog.t, self.x, self.y
        terms = np.zeros((len(t), len(t)))
        for i, j in itertools.product(range(len(t)), self.parents):
            disc = offset_density(self.disc[j], x[i] - x[j], y[i] - y[j], 0)
            near = offset_density(self.kernel(self.model.ruptures.h), x[i] - x, y[i] - y, 0)
            terms[i, j] = self.mixture(j, t[i], disc, near + 0 * t)
        return terms

    def in_region(self, now):
        """Each event's weight on its decay in time."""
        omori, t, weights = self.model.triggering, self.catalog.t, np.zeros(len(self.x))
        for j in (j for j in self.parents if t[j] < now):
            weights[j] = self.mixture(j, now, self.disc_mass[j], self.masses) / decay(
                omori, now - t[j]
            )
        return weights


def rate_steps(rate):
    """Where each cell of a varying rate starts, and its factor."""
    if rate is None:
        return np.zeros(1), np.ones(1)
    each = 16 if rate.response else 1
    width = rate.width / each
    starts, factors = (
        rate.start + width * np.arange(len(rate.g) * each),
        np.exp(rate.g).repeat(each),
    )
    if not (response := rate.response):
        return starts, factors
    # The driver as it was before the window, then by its mean in each cell.
    days, values = np.array(response.driver.days), np.array(response.driver.values)
    ends = np.append(days[1:], np.inf)
    overlaps = np.minimum(ends, starts[:, None] + width) - np.maximum(days, starts[:, None])
    levels = np.append(values, overlaps.clip(0) @ values / width)
    since = np.append(np.minimum(days, rate.start), starts)
    until = np.append(np.minimum(ends, rate.start), starts + width)

    def smoothed(now):
        ages = np.maximum(now - np.array([until, since]), 0) / response.lag
        return levels @ (np.exp(-ages[0]) - np.exp(-ages[1]))

    means = np.array(
        [integrate.fixed_quad(np.vectorize(smoothed), s, s + width, n=8)[0] for s in starts]
    )
    return starts, factors * (response.floor + means / width / response.unit)


class Plain:
    """`t`, `phi` and `nu` are of the events that could be main-shocks."""

    def __init__(self, model, catalog):
        self.model, self.catalog, self.law = model, catalog, gap_law(model)
        t, m, omori = catalog.t, catalog.m - catalog.mc, model.triggering
        x, y = (t * 0, t * 0) if catalog.x is None else (catalog.x, catalog.y)
        history = catalog.mc_history
        self.steps = (
            [(0.0, catalog.mc)] if not history else list(zip(*vars(history).values(), strict=True))
        )
        self.complete = not (model.incompleteness or history or model.rate)
        self.cells, self.factors = rate_steps(model.rate)
        lag = t[:, None] - t
        self.boost = omori.K * np.exp(omori.delta * m) * covariate_factors(model, catalog)
        self.ruptures = PlainRuptures(model, catalog, x, y)
        self.rates = np.where(lag > 0, self.boost * decay(omori, np.abs(lag)), 0)
        self.terms = self.rates * offset_density(model.spatial, x[:, None] - x, y[:, None] - y, m)
        self.terms += self.ruptures.terms()
        self.masses = mass_in_region(model.spatial, x, y, m, catalog.plane_region)
        seen = catalog.m + (catalog.delta_m or 0) / 2 >= [self.completeness(now)(0.0) for now in t]
        self.on_clock = clock = catalog.inside & (t > 0) & seen
        self.t, self.phi = t[clock], self.terms.sum(axis=1)[clock]
        self.nu = background_density(model, x, y, catalog.plane_region)[clock]
        self.nu *= [self.boost_at(now) for now in self.t]
        self._integrals = {}

    def completeness(self, now, since=None):
        """As a function of the lag after `now`; `since` lets an event at `now` itself count."""
        catalog, earlier = self.catalog, self.catalog.t < (since or now)
        level = [mc for day, mc in self.steps if day <= now][-1]
        if not self.model.incompleteness:
            return lambda lag: level
        ages, peaks = now - catalog.t[earlier], catalog.m[earlier] - self.model.incompleteness.G
        return lambda lag: (peaks - 0.75 * np.log10(ages + lag)).max(initial=level)

    def boost_at(self, now):
        orphans, level = self.model.orphans, [mc for day, mc in self.steps if day <= now][-1]
        boost = (
            dict(zip(orphans.levels, orphans.factors, strict=True)).get(level, 1.0)
            if orphans
            else 1.0
        )
        return boost * self.factors[max(np.searchsorted(self.cells, now, "right") - 1, 0)]

    def share(self, now):
        return self._share_above(self.completeness(now)(0.0))

    def _share_above(self, level):
        rise = level - self.catalog.mc
        return 10 ** (-self.model.magnitudes.b * rise) if rise else 1.0

    def aftershock_rate(self, now):
        """In the region, recorded or not."""
        omori, lags = self.model.triggering, now - self.catalog.t
        weights = self.boost * self.masses + self.ruptures.in_region(now)
        return np.sum((weights * decay(omori, np.abs(lags)))[lags > 0])

    def _between(self, low, high):
        """The clock's advance and the recorded aftershocks, with no event in between."""
        omori, catalog = self.model.triggering, self.catalog
        earlier = catalog.t <= low
        weights = (self.boost * self.masses + self.ruptures.in_region(high))[earlier]
        ages = low - catalog.t[earlier]
        if self.complete and "tau" not in omori.params:
            ends = ages + omori.c + np.array([[0], [high - low]])
            primitive = np.log(ends) if omori.p == 1 else ends ** (1 - omori.p) / (1 - omori.p)
            return np.array([high - low, weights @ (primitive[1] - primitive[0])])

        completeness, boost = self.completeness(low, high), self.boost_at(low)

        def integrand(log_lag):
            lag = np.exp(log_lag)
            rate = weights @ decay(omori, ages + lag)
            return self._share_above(completeness(lag)) * lag * np.array([boost, rate])

        # Without these points, the rule can step over a corner of the share.
        top = np.log(high - low)
        return integrate.quad_vec(
            integrand, -40, top, epsabs=1e-12, epsrel=1e-12, points=top - np.arange(1, 9)
        )[0]

    def _integrated(self, until):
        edges = np.unique([0.0, *self.catalog.t, *(day for day, _ in self.steps), *self.cells])
        edges = np.append(edges[edges < until], until)
        for piece in itertools.pairwise(edges):
            if piece not in self._integrals:
                self._integrals[piece] = self._between(*piece)
        return sum((self._integrals[piece] for piece in itertools.pairwise(edges)), np.zeros(2))

    def compensator(self, until):
        return self._integrated(until)[1]

    def clock(self, until):
        return until if self.complete else self._integrated(until)[0]

    def recursion(self, until):
        """The log-likelihood up to `until`, and p_ij a row at a time."""
        states, p, total = np.zeros(1), np.ones(1), 0.0
        rows = [p]
        for t, phi, nu in zip(self.t[self.t < until], self.phi, self.nu, strict=False):
            total, t = total + np.log(self.share(t)), self.clock(t)
            before = self.law.logsf(states[-1] - states)
            stay = p * np.exp(self.law.logsf(t - states) - before) * phi
            renew = np.sum(p * np.exp(self.law.logpdf(t - states) - before)) * nu
            total += np.log(stay.sum() + renew)
            states, p = np.append(states, t), np.append(stay, renew) / (stay.sum() + renew)
            rows.append(p)
        survival = np.exp(
            self.law.logsf(self.clock(until) - states) - self.law.logsf(states[-1] - states)
        )
        return total + np.log(p @ survival) - self.compensator(until), rows

    def loglik(self):
        return self.recursion(self.catalog.end)[0] - self.recursion(self.catalog.start)[0]

    def labelings(self):
        """Every choice of main-shocks, and its weight."""
        labels = np.array(list(itertools.product([False, True], repeat=len(self.t))))
        weights = []
        for main in labels:
            times = np.r_[0, self.t[main]]
            gaps = self.law.pdf(np.diff(times)).prod() * self.law.sf(self.catalog.end - times[-1])
            weights.append(gaps * np.where(main, self.nu, self.phi).prod())
        return labels, np.array(weights)


class PlainActivity(Plain):
    def __init__(self, model, catalog):
        super().__init__(model, catalog)
        law, N, E, previous = model.activity, 0.0, 0.0, 0.0
        self.tallies = [(N, E, previous)]
        for now in self.t:
            rate, main_rate = super().aftershock_rate(now), self.boost_at(now) / self.law.mean()
            expected = self._expected(previous, now)
            kept = np.exp(-1 / law.memory_events - (now - previous) / law.memory_days)
            N, E, previous = kept * (N + rate / (rate + main_rate)), kept * (E + expected), now
            self.tallies.append((N, E, previous))
        self._in_gap = functools.cache(self._in_gap)
        self.phi = self.phi * [self.factor(now) for now in self.t]

    def _expected(self, previous, now):
        law = self.model.activity
        recovery = min(previous + law.blind_days, now) if previous else previous
        before, blind, after = map(super().compensator, (previous, recovery, now))
        return law.blind_share * (blind - before) + after - blind

    def _in_gap(self, now):
        """G as a function of the aftershocks expected in this gap, and their number by now."""
        N, E, previous = self.tallies[np.searchsorted(self.t, now)]
        s = self.model.activity.sensitivity
        return lambda x: (1 - s + s * N) / (1 - s + s * (E + x)), self._expected(previous, now)

    def factor(self, now):
        G, expected = self._in_gap(now)
        law, earlier = self.model.activity, self.t[self.t < now]
        blind = len(earlier) and now - earlier[-1] < law.blind_days
        return G(expected) * (law.blind_share if blind else 1.0)

    def aftershock_rate(self, now):
        return self.factor(now) * super().aftershock_rate(now)

    def compensator(self, until):
        gaps = map(self._in_gap, [*self.t[self.t < until], until])
        return sum(integrate.quad(G, 0, x, epsabs=1e-13)[0] for G, x in gaps)


def plain_of(model, catalog):
    return (PlainActivity if model.activity else Plain)(model, catalog)
