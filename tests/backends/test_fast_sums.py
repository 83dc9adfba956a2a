"""Grouped sums and sums over time, against the portable back end's every pair."""

import weakref
from dataclasses import replace
from functools import cache
from itertools import combinations_with_replacement

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import retas_gpu as rg
from retas_gpu.backends.choose import use_backend
from retas_gpu.backends.contracts import OutlineKernel, OutlinePoints, PairKernel, Points
from retas_gpu.backends.cpu.lattice import Lattice
from retas_gpu.backends.fused import stretches
from retas_gpu.backends.fused.grouped_pairs import GroupedPairs
from retas_gpu.backends.thresholds import Thresholds
from retas_gpu.backends.two_point import two_point_rules
from retas_gpu.likelihood import sample_check, summation
from retas_gpu.likelihood.likelihood import Likelihood
from retas_gpu.model.profile import Profile
from tests.support import samples
from tests.support.samples import (
    BOX,
    FORECASTING,
    POWER_LAW,
    scaled_gradient,
    simulated,
    value_and_gradient,
    variant,
)

BASE = variant(renewal=rg.Exponential(1.0), spatial=POWER_LAW, background=rg.Uniform())
GEOMETRIES = {
    "clusters": BASE,
    "thin lines": BASE,
    "exact repeats": BASE,
    "an M9 among M2s": BASE.updated({"gamma": 1.2, "delta": 1.8, "D": 1e-5}),
    "p below 1": replace(BASE, triggering=rg.Omori(0.02, 1.0, 1e-4, 0.6)),
    "q near 1": BASE.updated({"q": 1.01, "K": 1.0}),
    "steep": BASE.updated({"q": 8.0, "p": 3.0, "c": 1.0, "K": 0.5}),
    "taper": replace(BASE, triggering=rg.TaperedOmori(0.05, 1.0, 1e-3, 0.7, 40.0)),
    "gaussian": replace(BASE, spatial=rg.Gaussian(0.02, 0.1)),
    "ruptures": replace(FORECASTING, renewal=rg.Exponential(1.0), background=rg.Uniform()),
}


GROUPING = Thresholds(
    large=100, grouped_search=100, grouped_gaussian_search=100, exact_gaussian=100
)


def planning(thresholds, backend="numba"):
    with use_backend(backend) as engine:
        return replace(engine, thresholds=thresholds)


GROUPED = planning(GROUPING)


@pytest.fixture
def grouped(fused):
    return planning(GROUPING, **fused)


@cache
def geometry(name):
    base = simulated(FORECASTING if name == "ruptures" else BASE, 1300)
    t, x, y, m = (np.array(a) for a in (base.t, base.x, base.y, base.m))
    if name == "thin lines":
        y = np.where(np.arange(len(y)) % 3, 0.7 * x, 0.5) + 1e-7 * y
    elif name == "exact repeats":
        x, y, m = x.round(1), y.round(1), m.round(0)
    elif name == "an M9 among M2s":
        m[len(m) // 4] = 13.0
    model, catalog = (
        GEOMETRIES[name],
        rg.Catalog.from_arrays(t, x, y, m, end=1300, mc=6, region=BOX),
    )
    return model, catalog, scaled_gradient(model, catalog, backend="numpy")


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n == "ruptures")) for n in GEOMETRIES]
)
def test_value_and_gradient_are_within_each_tolerance(name, grouped):
    model, catalog, exact = geometry(name)
    errors = {}
    for tolerance in (1e-3, 1e-6, 1e-8, 0):
        found = scaled_gradient(model, catalog, tolerance=tolerance, backend=grouped)
        errors[tolerance] = np.abs(found - exact) / len(catalog)
        assert errors[tolerance][0] <= max(tolerance, 1e-10), tolerance
        assert errors[tolerance][1:].max() <= max(100 * tolerance, 1e-8), tolerance
    assert errors[1e-3][0] > 1e-9, "the sums were not grouped"


@pytest.mark.parametrize(("q", "gamma"), [(10.0, 1.1), (30.0, 2.5), (50.0, 10.0)])
def test_cells_whose_mass_is_all_in_one_source_are_summed_well(q, gamma):
    """A wild trial step makes such kernels, and a search may make its groups there."""
    catalog = geometry("clusters")[1]
    model = BASE.updated({"q": q, "gamma": gamma})
    with use_backend(GROUPED) as engine:
        likelihood = Likelihood(engine, catalog)
        exact, floor = likelihood.triggering.sums(model).phi, likelihood.density(model)
        for accuracy, error in (summation.Accuracy(None, True), 0.5), (summation.Accuracy(), 1e-4):
            sums = summation.summation(likelihood, model, accuracy)(model)
            assert np.isfinite(sums.log_gradient).all()
            assert_allclose(sums.phi + floor, exact + floor, rtol=error)


@pytest.mark.parametrize("mixed", [False, True])
@pytest.mark.parametrize("name", ["clusters", "taper", "gaussian", "ruptures"])
@pytest.mark.slow
def test_an_expansion_follows_the_sums_to_second_order(name, mixed, grouped):
    anchor, catalog, _ = geometry(name)
    errors = []
    with use_backend(grouped) as engine:
        likelihood = Likelihood(engine, catalog, magnitudes=rg.GutenbergRichter(1.0, catalog.mc))
        sums = summation.summation(likelihood, anchor, summation.Accuracy(1e-9, mixed))
        for step in (0.005, 0.04):
            model = anchor.updated(
                {
                    p.name: p.from_search(p.to_search(anchor.params[p.name]) + step * (-1) ** k)
                    for k, p in enumerate(anchor.trigger_parameters)
                }
            )
            found = likelihood.evaluate(model, sums(model))
            exact = value_and_gradient(likelihood, model)
            slopes = [
                (found.gradient[p.name] - exact.gradient[p.name]) * p.slope(model.params[p.name])
                for p in model.trigger_parameters
            ]
            errors.append(np.abs([found.loglik - exact.loglik, *slopes]) / len(catalog))
    assert errors[0][0] < 3e-7
    assert errors[0][1:].max() < 2e-4
    assert errors[1][0] > 30 * errors[0][0], "the error is that of a series"


@pytest.mark.parametrize("name", ["clusters", "taper", "gaussian"])
def test_second_derivatives_are_the_differences_of_the_first(name, anywhere):
    model, catalog, _ = geometry(name)
    catalog, step = catalog.until(150.0), 1e-6
    with use_backend("numpy") as engine:
        ((plain, term),) = Likelihood(engine, catalog).triggering.terms(model)

        def slopes(name, factor):
            sums = plain.sums(model.updated({name: model.params[name] * factor}).terms[0], True)
            return {key: row * sums.phi for key, row in sums.log_gradient.items()}

        phi, names = plain.sums(term, False).phi, term.gradient_coefficients[0]
        ahead, behind = ({n: slopes(n, 1 + sign * step) for n in names} for sign in (1, -1))
    with use_backend(**anywhere) as engine:
        evaluator = Likelihood(engine, catalog).triggering.evaluator(0, term)
        grouped = evaluator.grouped(term, engine.space.upload(1e-12 * phi))
        found = engine.space.download(grouped.sums_with_hessian(term, False)[1])
    for row, (a, b) in zip(found, combinations_with_replacement(names, 2), strict=True):
        expected = (ahead[a][b] - behind[a][b]) * model.params[b] / (2 * step)
        scaled = row * phi * model.params[a] * model.params[b]
        assert_allclose(
            scaled[1:] / phi[1:], expected[1:] / phi[1:], rtol=1e-5, atol=1e-6, err_msg=a + b
        )


def test_short_steps_of_a_rough_search_need_no_further_sum(monkeypatch):
    model, catalog, _ = geometry("clusters")
    with use_backend(GROUPED) as engine:
        likelihood = Likelihood(engine, catalog)
        rough, calls, sums = (
            summation.summation(likelihood, model, summation.Accuracy(None)),
            [],
            GroupedPairs.sums,
        )
        monkeypatch.setattr(GroupedPairs, "sums", lambda *a: calls.append(a) or sums(*a))
        for factor, made in ((1.1, 0), (1.5, 1), (1.6, 1)):
            moved = model.updated({"D": factor * model.params["D"]})
            floor = likelihood.density(moved)
            assert_allclose(
                rough(moved).phi + floor, likelihood.triggering.sums(moved).phi + floor, rtol=0.05
            )
            assert len(calls) == made


def test_a_rough_series_outlives_a_change_of_the_outlines(monkeypatch):
    model, catalog, _ = geometry("ruptures")
    wider = replace(model, ruptures=replace(model.ruptures, margin=0.3))
    with use_backend(GROUPED) as engine:
        likelihood, accuracy = (
            Likelihood(engine, catalog, magnitudes=rg.GutenbergRichter(1.0, catalog.mc)),
            summation.Accuracy(None),
        )
        first = summation.summation(likelihood, model, accuracy)
        assert not first.serves(wider, summation.Use.GUIDE)
        assert first.series_near(model.updated({"c": 0.02})) is None
        monkeypatch.setattr(Lattice, "groups", None)
        second = summation.summation(
            likelihood, wider, accuracy, first(model).phi, first.series_near(wider)
        )
        floor = likelihood.density(model)
        exact = likelihood.triggering.sums(wider).phi + floor
        assert_allclose(second(wider).phi + floor, exact, rtol=0.1)
        assert not np.allclose(first(model).phi + floor, exact, rtol=0.1)


@pytest.mark.parametrize("p", [0.7, 1.2, 3.0])
def test_ruptures_are_left_out_only_where_they_are_faint(p, fused):
    rng, kernel = np.random.default_rng(0), OutlineKernel(0.01, p, np.inf, 1.0, 2.0, 0.5)
    outline = OutlinePoints(
        np.array([0, 4]), np.arange(4) / 100, *rng.normal(size=(2, 4)), np.ones(1)
    )
    t, x = 10 ** np.linspace(-2, 3, 4000), np.repeat(10 ** rng.uniform(0, 4, 4000 // 200), 200)
    with use_backend(**fused) as engine:
        space, outlines = engine.space, engine.outlines(outline, Points(t, x, 0 * x))

        def sums(own):
            return space.download(own.sums(kernel, np.ones(1), range(1)))[0]

        exact, left_out = sums(outlines), 0
        for allowed in 10.0 ** np.arange(-12, 1):
            found = sums(outlines.grouped(kernel, np.ones(1), space.zeros(len(t)) + allowed))
            assert np.abs(found - exact).max() < allowed / 100
            left_out += ((found == 0) & (exact > 0)).sum()
    assert left_out > len(t)


def test_two_points_sum_cubics_as_their_set_does():
    rng, begins = np.random.default_rng(0), np.array([0, 1, 3, 6, 40])
    values, weights = rng.lognormal(size=(2, 100))
    values[3:6] = 2.0
    nodes, shares = two_point_rules(values, weights, begins)
    for power in range(4):
        expected = np.add.reduceat(weights * values**power, begins)
        assert_allclose((shares * nodes**power).sum(axis=0), expected, rtol=1e-12)
    assert (shares >= 0).all()


def test_a_series_does_not_lift_a_term_out_of_a_gaussians_far_tail():
    """Two equal sources lie 11 widths east and north of the last event, and the widths part."""
    x, y = np.r_[np.full(200, -0.5), 0.11, 0.0, 0.0], np.r_[np.full(200, -0.5), 0.0, 0.11, 0.0]
    t = np.r_[np.arange(1.0, 201), 300.0, 300.001, 310.0]
    catalog = rg.Catalog.from_arrays(t, x, y, np.full(203, 6.0), end=311, mc=6, region=BOX)
    model = replace(BASE, spatial=rg.Gaussian(0.01, 0.01))
    with use_backend(GROUPED) as engine:
        rough = summation.summation(Likelihood(engine, catalog), model, summation.Accuracy(None))
        assert rough(model).phi[-1] > 0
        assert rough(model.updated({"sigma_x": 0.0112, "sigma_y": 0.009})).phi[-1] < 1e-12


def test_unwanted_targets_are_left_out_and_change_no_other(fused):
    model, catalog, _ = geometry("clusters")
    with use_backend(**fused) as engine:
        triggering, space = Likelihood(engine, catalog).triggering, engine.space
        allowed = 1e-2 * space.download(triggering.sums(model).phi) + 1e-9
        wanted = np.arange(len(allowed)) % 23 == 5
        whole, some = (
            space.download(triggering.grouped(model, space.upload(allowed), marks).sums(model).phi)
            for marks in (None, space.upload(wanted, "bool"))
        )
    assert_array_equal(some, whole * wanted)


@pytest.mark.parametrize(
    ("case", "in_float32"),
    [
        ("ordinary", True),
        ("a short gap", True),
        ("tight", False),
        ("a gap of one ulp", False),
        ("faint", False),
    ],
)
def test_results_use_float32_only_where_it_is_enough(case, in_float32, monkeypatch):
    model, catalog, _ = geometry("clusters")
    t, x, y = (np.array(a) for a in (catalog.t, catalog.x, catalog.y))
    if case == "a gap of one ulp":
        t[901], x[901], y[901] = np.nextafter(t[900], np.inf), x[900], y[900]
    elif case == "a short gap":
        t[901], x[901], y[901] = t[900] * (1 + 2.0**-44), x[900], y[900]
    elif case == "faint":
        model = model.updated({"q": 25.0, "gamma": 0.0, "scale": 1e9})
        model = replace(model, background=rg.KernelDensity([0.0], [0.0], 0.01))
    catalog = rg.Catalog.from_arrays(t, x, y, catalog.m, end=1300, mc=6, region=BOX)
    tolerance, precisions, sums = 1e-7 if case == "tight" else 1e-6, [], GroupedPairs.sums
    monkeypatch.setattr(GroupedPairs, "sums", lambda *a: precisions.append(a[3]) or sums(*a))
    found = rg.loglik(model, catalog, tolerance=tolerance, backend=GROUPED)
    assert precisions[-1] == in_float32
    assert abs(found - rg.loglik(model, catalog, tolerance=0)) <= tolerance * len(catalog)


def test_a_fit_in_float64_takes_no_derivative_from_float32(monkeypatch):
    scored, sums = [], GroupedPairs.sums
    monkeypatch.setattr(
        GroupedPairs, "sums", lambda *a: (len(a[2]) and scored.append(a[3])) or sums(*a)
    )
    rg.fit(
        geometry("clusters")[1],
        spatial="power-law",
        background="uniform",
        precision="float64",
        backend=GROUPED,
    )
    assert scored
    assert not any(scored)


def test_parents_are_found_where_every_term_underflows_in_float32():
    catalog = geometry("clusters")[1]
    points = Points(catalog.t, catalog.x, catalog.y, catalog.m - 6)
    kernel = PairKernel(POWER_LAW.profile, -300.0, 0.01, 1.1, 1.0)
    uniforms = np.full((len(points), 1), 0.5)
    with use_backend("numba") as engine:
        pairs = engine.pairs(points, points)
        exact = pairs.parents(kernel, uniforms)
        found = pairs.grouped(kernel, 1e-3 * exact.total).parents(kernel, uniforms)
    assert_array_equal(found.best, exact.best)
    assert_allclose(found.best_term, exact.best_term, rtol=1e-12)
    assert_allclose(found.total, exact.total, rtol=2e-3)
    assert (found.drawn[1:] >= 0).all()


def test_groups_that_overflow_give_way_to_every_pair(monkeypatch):
    model, catalog, exact = geometry("clusters")
    sums = GroupedPairs.sums
    monkeypatch.setattr(GroupedPairs, "sums", lambda *a, **k: sums(*a, **k) * np.nan)
    assert rg.loglik(model, catalog, backend=GROUPED) == pytest.approx(exact[0], rel=1e-12)


def test_sums_that_fail_their_check_are_tightened(monkeypatch):
    model, catalog, exact = geometry("clusters")
    monkeypatch.setattr(sample_check, "_SHARE_PER_TOLERANCE", 1e7)
    monkeypatch.setattr(sample_check, "_TRIALS", 0)
    with use_backend(GROUPED) as engine:
        likelihood = Likelihood(engine, catalog)
        sums, reported = summation.sums_within(likelihood, model, 1e-6)
        error = abs(likelihood.evaluate(model, sums).loglik - exact[0]) / len(catalog)
    assert 0 < error <= reported <= 1e-6
    monkeypatch.setattr(summation, "sampled_error", lambda *_: 0.0)
    assert abs(rg.loglik(model, catalog, backend=GROUPED) - exact[0]) > 1e-6 * len(catalog)


def test_the_share_is_found_on_the_sample_before_all_targets_are_summed(monkeypatch):
    model, catalog, exact = geometry("p below 1")
    checks, check = [], summation.sampled_error
    monkeypatch.setattr(sample_check, "_SHARE_PER_TOLERANCE", 100.0)
    monkeypatch.setattr(
        summation, "sampled_error", lambda *a: checks.append(check(*a)) or checks[-1]
    )
    assert abs(rg.loglik(model, catalog, backend=GROUPED) - exact[0]) <= 1e-6 * len(catalog)
    assert len(checks) == 1
    assert 1e-7 < checks[0] <= 1e-6


def test_a_sum_that_is_nothing_beside_the_background_does_not_fail_the_check():
    """Its chance of being an aftershock is then all rounding."""
    model = variant(spatial=rg.Gaussian(0.002, 0.002), background=rg.Uniform())
    with use_backend("numba") as engine:
        likelihood = Likelihood(engine, geometry("clusters")[1])
        phi = likelihood.triggering.sums(model).phi
        assert (phi < 1e-30).sum() > 50
        assert summation.sampled_error(likelihood, model, phi * (phi > 1e-30)) < 1e-12


@pytest.mark.parametrize("name", ["clusters", "p below 1", "taper", "ruptures"])
def test_rough_sums_are_corrected_for_their_bias(name, monkeypatch):
    model, catalog, _ = geometry(name)
    monkeypatch.setattr(sample_check, "SAMPLE", len(catalog.t))
    with use_backend(GROUPED) as engine:
        likelihood = Likelihood(engine, catalog, magnitudes=rg.GutenbergRichter(1.0, catalog.mc))
        rough = summation.summation(likelihood, model, summation.Accuracy(None))
        exact, corrected, loose = (
            likelihood.evaluate(model, sums(model))
            for sums in (likelihood.triggering.sums, rough, rough._triggering.sums)
        )

    def bias(found):
        return max(abs(found.gradient[k] - exact.gradient[k]) * v for k, v in model.params.items())

    assert bias(corrected) < bias(loose) / 4


@pytest.mark.parametrize("name", ["clusters", "p below 1"])
def test_accurate_sums_are_corrected_for_their_bias_too(name, monkeypatch):
    model, catalog, exact = geometry(name)
    corrected = np.abs(scaled_gradient(model, catalog, tolerance=1e-4, backend=GROUPED) - exact)
    monkeypatch.setattr(sample_check.Bias, "removed", lambda self, model, sums: sums)
    monkeypatch.setattr(summation, "sampled_error", lambda *_: 0.0)
    plain = np.abs(scaled_gradient(model, catalog, tolerance=1e-4, backend=GROUPED) - exact)
    assert corrected.sum() < plain.sum() / 2


def test_a_search_holds_one_set_of_groups_at_a_time(monkeypatch):
    made, summarised = [], Lattice._summarised

    def checked(lattice, kernel):
        assert not any(slots() is not None for slots in made)
        groups = summarised(lattice, kernel)
        made.append(weakref.ref(groups.slots))
        return groups

    monkeypatch.setattr(Lattice, "_summarised", checked)
    rg.fit(geometry("clusters")[1], spatial="power-law", background="uniform", backend=GROUPED)
    assert len(made) > 1


@pytest.mark.slow
def test_a_large_fit_starts_from_a_fit_of_a_sample():
    catalog = simulated(BASE, 4000)
    options = {"renewal": "exponential", "spatial": "power-law", "background": "uniform"}
    plain = rg.fit(catalog, **options)
    piloted = rg.fit(catalog, **options, backend=planning(Thresholds(pilot=100)))
    assert (plain.plan.pilot_stride, piloted.plan.pilot_stride) == (0, 8)
    assert piloted.loglik == pytest.approx(plain.loglik, abs=1e-3)
    assert piloted.evaluations < plain.evaluations


@pytest.mark.slow
@pytest.mark.parametrize("fixed", [{}, {"K": 0.024, "K_r": 0.004, "scale": 1.0}], ids=str)
def test_ruptures_are_calibrated_from_a_pilot_too(fixed):
    catalog = geometry("ruptures")[1]
    options = {"preset": "forecast", "fixed": fixed | {"margin": 0.06}}
    plain = rg.fit(catalog, **options)
    piloted = rg.fit(catalog, **options, backend=planning(replace(GROUPING, pilot=50)))
    assert piloted.plan.pilot_stride
    assert piloted.converged
    assert piloted.fixed == plain.fixed
    assert piloted.loglik == pytest.approx(plain.loglik, abs=0.01)


def test_small_catalogs_and_the_portable_back_end_are_exact():
    model, catalog, exact = geometry("clusters")
    assert rg.loglik(model, catalog, tolerance=1e-2, backend="numba") == pytest.approx(
        exact[0], abs=1e-8
    )
    assert rg.loglik(
        model, catalog, tolerance=1e-2, backend=planning(GROUPING, "numpy")
    ) == pytest.approx(exact[0], abs=1e-8)


@pytest.mark.parametrize(
    "options",
    [
        {"spatial": "power-law", "precision": "mixed"},
        {"spatial": "power-law", "background": "declustered"},
        {"preset": "forecast"},
        {},
    ],
    ids=str,
)
@pytest.mark.slow
def test_a_fit_through_groups_is_the_exact_fit(options, tmp_path):
    catalog = geometry("ruptures" if "preset" in options else "clusters")[1]
    options = options | {"shape_check": False}
    exact = rg.fit(catalog, **options, backend=planning(Thresholds(grouped_search=10**9)))
    if "preset" in options:
        options = options | {"fixed": {"margin": exact.model.ruptures.margin}}
    for tolerance in (1e-6, 0):
        fast = rg.fit(catalog, **options, tolerance=tolerance, backend=GROUPED)
        assert fast.converged
        for name in exact.cov.index:
            assert abs(fast.params[name] - exact.params[name]) < 0.02 * exact.stderr[name], name
            assert fast.stderr[name] == pytest.approx(exact.stderr[name], rel=0.02), name
        error = abs(fast.loglik - rg.loglik(fast.model, catalog, tolerance=0)) / len(catalog)
        assert error <= max(tolerance, 1e-11)
        assert fast.sum_error <= tolerance == fast.tolerance
        assert ("a check against exact ones found" in str(fast)) == (tolerance > 0)
        fast.save(tmp_path / "fit.retas")
        assert rg.load(tmp_path / "fit.retas").sum_error == fast.sum_error


@pytest.mark.parametrize("name", ["clusters", "exact repeats", "an M9 among M2s", "ruptures"])
def test_what_follows_a_fit_is_as_with_every_pair(name):
    model, catalog, _ = geometry(name)
    model = replace(model, renewal=rg.Gamma(0.6, 1.6))
    fast, exact = (rg.decluster(model, catalog, tolerance=t, backend=GROUPED) for t in (1e-6, 0))
    assert_allclose(fast[["p_main", "p_parent"]], exact[["p_main", "p_parent"]], atol=1e-4)
    assert (fast["parent"] == exact["parent"]).all()
    fast, exact = (rg.score(model, catalog, tolerance=t, backend=GROUPED) for t in (1e-6, 0))
    assert (fast.temporal, fast.spatial) == pytest.approx((exact.temporal, exact.spatial), abs=2e-6)


@pytest.mark.slow
def test_residuals_through_groups_are_uniform():
    model = replace(
        FORECASTING, renewal=rg.Exponential(1.0), ruptures=replace(samples.RUPTURES, k=None)
    )
    assert rg.residuals(model, simulated(model, 4000), backend=GROUPED).tests.min().min() > 1e-3


@pytest.mark.parametrize(
    "profile",
    [POWER_LAW.profile, POWER_LAW.profile.marginal, Profile()],
    ids=["plane", "meridian", "time"],
)
def test_parents_are_drawn_in_proportion_to_their_terms(profile, fused):
    catalog, draws = geometry("clusters")[1], 30_000
    sources = Points(catalog.t, catalog.x, catalog.y, catalog.m - 6)
    target = Points(np.array([1400.0]), np.array([0.1]), np.array([0.2]))
    kernel = PairKernel(profile, 0.0, 0.01, 1.1, 1.0)
    z = ((0.1 - sources.x) ** 2 * profile.ax + (0.2 - sources.y) ** 2 * profile.ay) * np.exp(
        -profile.gamma * sources.m
    )
    terms = (
        np.exp((1 - profile.gamma * profile.dimensions / 2) * sources.m)
        * (1400.01 - sources.t) ** -1.1
        * (1 + z) ** -profile.q
    )
    uniforms = np.sort(np.random.default_rng(0).random((1, draws)))
    with use_backend(**fused) as engine:
        allowed = engine.space.upload([1e-3 * terms.sum() * np.exp(profile.log_peak)])
        found = (
            engine.pairs(sources, target)
            .grouped(kernel, allowed)
            .parents(kernel, engine.space.upload(uniforms))
        )
        drawn, best = engine.space.download(found.drawn)[0], engine.space.download(found.best)
    assert best == terms.argmax()
    order = np.argsort(terms)
    edges = np.arange(0, len(terms), 50)
    counts, expected = (
        np.add.reduceat(a[order], edges) for a in (np.bincount(drawn, minlength=len(terms)), terms)
    )
    assert stats.chisquare(counts, expected * draws / expected.sum()).pvalue > 1e-3


@pytest.mark.parametrize("p", [0.05, 0.6, 1.0, 1.3, 4.0, 10.0])
@pytest.mark.parametrize(("c", "tau"), [(1e-8, None), (0.01, None), (300.0, None), (0.01, 50.0)])
def test_sums_over_time_have_ten_digits(c, tau, p, fused):
    rng = np.random.default_rng(0)
    t = np.cumsum(10 ** rng.uniform(-7, 3, 200))
    sources = replace(Points.in_time(t), m=rng.exponential(0.5, 200))
    targets = Points.in_time(np.sort(np.r_[-1.0, t, t + 10 ** rng.uniform(-7, 3, 200)]))
    omori = rg.TaperedOmori(1, 1, c, p, tau) if tau else rg.Omori(1, 1, c, p)
    kernel = PairKernel.decaying(omori, Profile(), 0.0, 1.5)

    def results(**where):
        with use_backend(**where) as engine:
            pairs = engine.pairs(sources, targets)
            rows = pairs.sums(kernel, np.eye(8)[1:4]), pairs.elapsed(pairs.m, omori)
            return np.vstack([engine.space.download(a) for a in rows])[:, 2:]

    found, expected = results(**fused), results(backend="numpy")
    assert_allclose(found[[0, 1, 2, 4, 5]], expected[[0, 1, 2, 4, 5]], rtol=2e-10)
    assert_allclose(found[3], expected[3], atol=2e-9)


@pytest.mark.parametrize(
    "law",
    [
        rg.Gamma(0.3, 900.0),
        rg.Gamma(6.0, 50.0),
        rg.Weibull(0.4, 100.0),
        rg.Weibull(3.0, 400.0),
        rg.BrownianPassageTime(0.7, 300.0),
    ],
    ids=str,
)
@pytest.mark.slow
def test_blocks_of_old_states_change_nothing(law, fused, monkeypatch):
    """With a main-shock in hundreds of events, all of those stay candidates."""
    monkeypatch.setattr(stretches, "_STATES_WORTH_BLOCKS", 0)
    model = variant(renewal=law, spatial=None, triggering=rg.Omori(0.2, 1.0, 0.1, 1.0))
    catalog = simulated(days=500)
    assert np.diff(rg.latest_main_shock(model, catalog).indptr).max() > 500
    for task in (
        lambda **on: scaled_gradient(model, catalog, **on) / len(catalog),
        lambda **on: rg.decluster(model, catalog, **on)["p_main"],
        lambda **on: rg.score(model, catalog, **on).events["temporal"],
    ):
        assert_allclose(task(**fused), task(backend="numpy"), atol=2e-9)
