"""RETAS straight from its definition, with dense matrices and SciPy's distributions.

It shares no numerical code with the package.
"""

import itertools

import numpy as np
from scipy import integrate, special, stats

import retas_gpu as rg


def gap_law(model):
    law = model.renewal
    if isinstance(law, rg.Exponential):
        return stats.expon(scale=law.scale)
    family = stats.weibull_min if isinstance(law, rg.Weibull) else stats.gamma
    return family(law.shape, scale=law.scale)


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


class Plain:
    def __init__(self, model, catalog):
        self.model, self.catalog, self.law = model, catalog, gap_law(model)
        t, m, omori = catalog.t, catalog.m - catalog.mc, model.triggering
        x, y = (t * 0, t * 0) if catalog.x is None else (catalog.x, catalog.y)
        lag = t[:, None] - t
        self.boost = omori.K * np.exp(omori.delta * m)
        self.rates = np.where(lag > 0, self.boost * (np.abs(lag) + omori.c) ** -omori.p, 0)
        self.terms = self.rates * offset_density(model.spatial, x[:, None] - x, y[:, None] - y, m)
        self.masses = mass_in_region(model.spatial, x, y, m, catalog.plane_region)
        clock = catalog.inside & (t > 0)
        self.t, self.phi = t[clock], self.terms.sum(axis=1)[clock]
        self.nu = background_density(model, x, y, catalog.plane_region)[clock]

    def compensator(self, until):
        c, p = self.model.triggering.c, self.model.triggering.p
        top = np.maximum(until - self.catalog.t, 0) + c
        integral = np.log(top / c) if p == 1 else (top ** (1 - p) - c ** (1 - p)) / (1 - p)
        return np.sum(self.boost * integral * self.masses)

    def recursion(self, until):
        """The log-likelihood up to `until`, and p_ij a row at a time."""
        states, p, total = np.zeros(1), np.ones(1), 0.0
        rows = [p]
        for t, phi, nu in zip(self.t[self.t < until], self.phi, self.nu, strict=False):
            before = self.law.logsf(states[-1] - states)
            stay = p * np.exp(self.law.logsf(t - states) - before) * phi
            renew = np.sum(p * np.exp(self.law.logpdf(t - states) - before)) * nu
            total += np.log(stay.sum() + renew)
            states, p = np.append(states, t), np.append(stay, renew) / (stay.sum() + renew)
            rows.append(p)
        survival = np.exp(self.law.logsf(until - states) - self.law.logsf(states[-1] - states))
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
