"""Parts of a user's own, against the fused path, the plain formulas and the reference."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import retas_gpu as rg
from retas_gpu.backends.choose import use_backend
from retas_gpu.backends.portable.cubature import Cubature
from retas_gpu.backends.portable.forward_backward import ForwardBackward
from retas_gpu.model.parent import EventSample, Parent
from tests.likelihood.test_forecasting_terms import MOSTLY_SLOW, case
from tests.support import plain, samples
from tests.support.kernel_tour import PLAIN
from tests.support.own_parts import OWN, Needle, OmoriTerm, OwnGamma, OwnOmori, Remote, as_own
from tests.support.samples import BOX, CASES, CONCAVE, MODEL, scaled_gradient, simulated, variant


def masses_of(kernel, x, y, m, region, options):
    term, rows = replace(MODEL, spatial=kernel).terms[0], np.arange(len(m))
    with use_backend(options["backend"], options.get("device")) as engine:
        return Cubature(engine, term, Parent({"m": m}), False).masses(
            region.ring, x, y, rows, 1 + 0 * m
        )


@pytest.mark.parametrize("reference", CASES, ids=lambda reference: reference["name"])
def test_reference_cases(reference):
    model, catalog = samples.from_case(reference)
    assert rg.loglik(as_own(model), catalog) == pytest.approx(
        reference["expected"]["loglik"], abs=1e-8 * len(catalog)
    )


@pytest.mark.parametrize("name", MOSTLY_SLOW)
def test_the_likelihood_and_its_gradient_are_the_fused_ones(name, anywhere):
    model, catalog, _ = case(name)
    own = as_own(model)
    assert not own.fused
    assert_allclose(
        scaled_gradient(own, catalog, **anywhere), scaled_gradient(model, catalog), atol=2e-6
    )


@pytest.mark.parametrize("slots", [["renewal"], ["triggering"], ["spatial"]], ids=str)
@pytest.mark.parametrize("name", ["both", "history of mc and all else", "taper, time only"])
@pytest.mark.slow
def test_one_own_part_among_built_in_ones_goes_through_every_task(name, slots, fused):
    model, catalog, _ = case(name)
    for task in (
        lambda m, **on: scaled_gradient(m, catalog, **on),
        lambda m, **on: rg.score(m, catalog, **on).events,
        lambda m, **on: rg.residuals(m, catalog, **on).U,
        lambda m, **on: rg.intensity(m, catalog, [3.3, 17.0, 30.0], **on),
        lambda m, **on: rg.decluster(m, catalog, **on)[["p_main", "parent", "p_parent"]],
    ):
        assert_allclose(task(as_own(model, slots), **fused), task(model), atol=2e-6)


@pytest.mark.parametrize("name", ["incompleteness, binned", "history of mc", "time only"])
def test_a_whole_term_can_take_the_place_of_the_omori_law(name, anywhere):
    model, catalog, _ = case(name)
    model = replace(model, ruptures=None)
    own = replace(model, triggering=OmoriTerm(**model.triggering.params))
    assert_allclose(
        scaled_gradient(own, catalog, **anywhere), scaled_gradient(model, catalog), atol=2e-6
    )
    assert_allclose(
        rg.score(own, catalog, **anywhere).events, rg.score(model, catalog).events, atol=1e-7
    )
    for days in (10.0, np.inf):
        assert own.branching_ratio(days) == pytest.approx(model.branching_ratio(days), rel=1e-3)


def test_a_third_term_is_in_the_likelihood_and_among_the_parents(anywhere):
    model, catalog, dense = case("ruptures")
    model = replace(model, renewal=rg.Exponential(1.0))
    three = replace(model, triggering=[Remote(0.4, 2.0, 0.2), model.triggering])
    t, x, y, m = catalog.t, catalog.x, catalog.y, catalog.m - 6
    lag, blob = t[:, None] - t, rg.Gaussian(0.05, 0.05)
    remote = np.where((lag > 0) & (m > 0.2), 0.2 * np.exp(-np.abs(lag) / 2), 0)
    terms = dense.terms + remote * plain.offset_density(
        blob, x[:, None] - x - 0.2, y[:, None] - y, m
    )
    masses = plain.mass_in_region(blob, x + 0.2, y, m, catalog.region)
    expected = dense.compensator(30.0) + np.sum(0.4 * (m > 0.2) * masses * -np.expm1((t - 30) / 2))
    intensity = dense.nu + terms.sum(axis=1)
    assert rg.loglik(three, catalog, **anywhere) == pytest.approx(
        np.log(intensity).sum() - 30 - expected, abs=1e-8 * len(t)
    )
    table = rg.decluster(three, catalog, seed=1, n=1500, **anywhere)
    chances = terms / intensity[:, None]
    assert_allclose(table["p_parent"], chances.max(axis=1), atol=1e-9)
    assert (table["parent"] == terms.argmax(axis=1))[terms.any(axis=1)].all()
    trees = table.filter(like="tree_").to_numpy()
    shares = np.array([np.bincount(row + 1, minlength=len(t) + 1) for row in trees]) / 1500
    assert_allclose(shares[:, 1:], chances, atol=0.06)


class Fading(rg.Omori):
    def log_rate(self, xp, lag):
        return -lag / self.c


class FadingWithIntegral(Fading):
    def integral(self, xp, since, length):
        return -self.c * xp.exp(-since / self.c) * xp.expm1(-length / self.c)


@pytest.mark.parametrize("kind", [Fading, FadingWithIntegral])
def test_a_subclass_of_omori_has_its_own_likelihood(kind, anywhere):
    catalog = samples.scattered(150)
    model = rg.Model(rg.Exponential(1.0), kind(K=0.3, delta=1.0, c=0.5, p=1.2))
    t, boost = catalog.t, 0.3 * np.exp(catalog.m - 6)
    rates = 1 + np.tril(np.exp(-np.abs(t[:, None] - t) / 0.5), -1) @ boost
    right = np.log(rates).sum() - catalog.end + boost @ np.expm1((t - catalog.end) / 0.5) / 2
    assert rg.loglik(model, catalog, **anywhere) == pytest.approx(right, abs=1e-7)
    assert pytest.approx(0.15) == model.triggering.A


def test_subclasses_of_kernels_and_laws_have_theirs(fused):
    class Wider(rg.Gaussian):
        def log_density(self, xp, dx, dy, m):
            return super().log_density(xp, dx / 2, dy / 2, m) - np.log(4).item()

    class Slower(rg.Exponential):
        def log_density(self, gap):
            return rg.Gamma(2.0, self.scale).log_density(gap)

        def log_survival(self, gap):
            return rg.Gamma(2.0, self.scale).log_survival(gap)

    catalog, own = simulated(), variant(renewal=Slower(0.6), spatial=Wider(0.02, 0.03))
    found = scaled_gradient(own, catalog, **fused)
    assert_allclose(
        found, np.delete(scaled_gradient(variant(renewal=rg.Gamma(2, 0.6)), catalog), 1), atol=1e-6
    )
    assert own.renewal.mean == pytest.approx(1.2)


def test_only_a_subclass_that_changes_no_formula_stays_fused():
    class Bounded(rg.Omori):
        PARAMETERS = (*rg.Omori.PARAMETERS[:3], rg.Parameter("p", 1.0, 2.0))

        def half_life(self):
            return self.c * (2 ** (1 / self.p) - 1)

    class Mixin:
        def log_rate(self, xp, lag):
            return -lag

    class Mixed(Mixin, Bounded):
        pass

    class Tapering(rg.Omori):
        decay = property(lambda self: 0.1)

    assert (Bounded.FUSED, Mixed.FUSED, Tapering.FUSED) == (True, False, False)
    tapered = rg.TaperedOmori(0.03, 1.0, 0.01, 1.2, 10.0)
    catalog, own = simulated(), variant(triggering=Tapering(0.03, 1.0, 0.01, 1.2))
    assert rg.loglik(own, catalog) == pytest.approx(rg.loglik(variant(triggering=tapered), catalog))


def test_changed_formulas_of_other_parts_are_refused():
    class Longer(rg.Ruptures):
        def length(self, m):
            return 2 * super().length(m)

    model = replace(samples.FORECASTING, ruptures=Longer(**samples.RUPTURES.fields))
    with pytest.raises(rg.InputError, match="Longer changes length of Ruptures"):
        rg.simulate(model, 10.0, seed=1)


@pytest.mark.parametrize("region", [BOX, CONCAVE], ids=["box", "concave"])
@pytest.mark.parametrize(
    "kernel",
    [
        rg.Gaussian(0.004, 0.06),
        rg.Gaussian(3, 2),
        rg.PowerLaw(1e-5, 1.1, 2),
        rg.PowerLaw(0.02, 9, 0),
    ],
    ids=str,
)
def test_masses_in_a_region_also_on_its_edges_and_corners(kernel, region, anywhere):
    rng, ring = np.random.default_rng(0), region.ring
    near = (ring[1:] + ring[:-1]) / 2 + 10.0 ** rng.uniform(-7, -1, (6, len(ring) - 1, 1))
    x, y = np.vstack(
        [ring, (ring[1:] + 2 * ring[:-1]) / 3, *near, rng.uniform(-1.2, 1.2, (40, 2))]
    ).T
    m, own = rng.exponential(0.7, len(x)), OWN[type(kernel)](**kernel.params)
    found = masses_of(own, x, y, m, region, anywhere)
    sharpness = np.exp(-kernel.profile.gamma * m)
    assert_allclose(
        found[0], PLAIN.region_moments(kernel.profile, x, y, sharpness, region)[0], atol=1e-8
    )


def test_a_rotated_kernel_has_the_mass_of_the_rotated_region(anywhere):
    needle, m = Needle(0.02, 12.0, 0.6), np.zeros(60)
    x, y = np.random.default_rng(0).uniform(-1, 1, (2, 60))
    found = masses_of(needle, x, y, m, CONCAVE, anywhere)
    turned = rg.Region.polygon(np.transpose(needle.standardised(np, *CONCAVE.ring.T, 0.0)))
    right = plain.mass_in_region(rg.Gaussian(1, 1), *needle.standardised(np, x, y, m), m, turned)
    assert_allclose(found[0], right, atol=1e-8)


@pytest.mark.parametrize(
    "part", [OwnOmori(1, 1, 1e-7, 0.3), OwnOmori(1, 1, 0.01, 1.02), OwnOmori(1, 1, 20, 6)], ids=str
)
def test_numerical_integrals_of_a_decay(part):
    omori, (since, length) = (
        rg.Omori(**part.params),
        10 ** np.random.default_rng(0).uniform(-9, 5, (2, 500)),
    )
    so_far = omori.integral(np, 0.0, since + length)
    assert_allclose(
        (part.integral(np, since, length) - omori.integral(np, since, length)) / so_far,
        0,
        atol=1e-9,
    )
    assert pytest.approx(omori.A, rel=1e-7) == part.A


@pytest.mark.parametrize("p", [0.3, 1.0, 1.4, 6.0])
def test_numerical_waits_invert_the_integral(p):
    rng, omori = np.random.default_rng(0), rg.Omori(1, 1, 1e-3, p)
    u, since, length = (
        rng.random(3000),
        rng.choice([0, 1e-3, 0.01], 3000),
        10 ** rng.uniform(-6, 4, 3000),
    )
    waits = OwnOmori(**omori.params).draw_waits(u, since, length)
    assert_allclose(
        omori.integral(np, since, waits) / omori.integral(np, since, length), u, atol=1e-6
    )


@dataclass(frozen=True)
class FromSciPy(rg.Renewal):
    law: object

    def log_density(self, gap):
        return self.law.logpdf(gap)

    def log_survival(self, gap):
        return self.law.logsf(gap)


AWKWARD_LAWS = {
    "lognormal": stats.lognorm(1.5),
    "nearly periodic": stats.lognorm(0.05, scale=3.0),
    "dead time": stats.expon(0.4, 1.0),
    "heavy tail": stats.lomax(1.5),
    "no mean": stats.fisk(0.8),
    "two modes": stats.dweibull(3.0, 6.0, 2.0),
}


@pytest.mark.parametrize("law", AWKWARD_LAWS.values(), ids=AWKWARD_LAWS)
def test_dropping_old_states_changes_nothing_under_any_law(law):
    rng = np.random.default_rng(0)
    t = np.append(0.0, 1 + np.cumsum(10 ** rng.uniform(-4, 0.5, 900)))
    odds = np.where(np.abs(np.arange(len(t)) - 500) < 150, -12.0, rng.normal(3, 4, len(t)))
    pruned, whole = (
        ForwardBackward(PLAIN.space, t, t[-1] + 1, skipping).run(odds, FromSciPy(law), True)
        for skipping in (True, False)
    )
    assert pruned.first[-1] > 200
    assert_allclose(pruned.steps, whole.steps, rtol=1e-12, atol=1e-10)
    assert_allclose(pruned.p_main, whole.p_main, atol=1e-10)


@pytest.mark.parametrize("name", list(AWKWARD_LAWS)[:-1])
def test_numerical_moments_and_gaps_of_a_law(name):
    law, own = AWKWARD_LAWS[name], FromSciPy(AWKWARD_LAWS[name])
    right = np.nan_to_num([law.mean(), law.std()], nan=np.inf, posinf=np.inf)
    assert_allclose([own.mean, own.std], right, rtol=1e-4)
    u = np.geomspace(1e-9, 0.999, 50)
    assert_allclose(law.sf(own.draw_gaps(u)), u, rtol=1e-6)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: variant(triggering=[]), "triggering must be"),
        (lambda: variant(triggering=samples.RUPTURES), "triggering must be"),
        (lambda: variant(spatial=Remote(1, 1, 0)), "spatial must be"),
        (lambda: variant(triggering=[MODEL.triggering, OmoriTerm(1, 1, 1, 1)]), "called K: rename"),
        (lambda: variant(triggering=Remote(1, 1, 0)), "leave out spatial"),
        (
            lambda: variant(triggering=[MODEL.triggering, Remote(1, 1, 0)], spatial=None),
            "give spatial",
        ),
        (lambda: variant(triggering=OmoriTerm(1, 1, 1, 1), ruptures=samples.RUPTURES), "decay law"),
        (
            lambda: type("Bare", (OwnGamma,), {"PARAMETERS": (rg.Parameter("w", 1, 2),)})(1, 1),
            "dataclass",
        ),
        (lambda: type("Clash", (rg.Decay,), {"__annotations__": {"A": float}}), "field A"),
        (lambda: rg.Parameter("w", 2, 1), "lower one, then"),
    ],
)
def test_models_that_do_not_hang_together_are_explained(make, message):
    with pytest.raises(rg.InputError, match=message):
        make()


def test_a_blank_in_the_sample_takes_a_fill_of_zero():
    ones, columns = np.ones(3), {"depth": [4.0, np.nan, 8.0]}
    catalog = rg.Catalog.from_arrays(
        t=[1.0, 2.0, 3.0], x=ones, y=ones, m=5 * ones, mc=4, start=0, end=4, columns=columns
    )
    for fill, blank in ({"depth": 0.0}, 0), ({}, 6):
        sample = EventSample.of(catalog, ["depth"], False, fill)
        assert sample.values["depth"].tolist() == [4, blank, 8]
