"""Smooth maps: against quadrature, and against the mean of very many continuations."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import retas_gpu as rg
from retas_gpu.tasks.maps import rates
from retas_gpu.tasks.maps.clouds import Cloud, Descent, integrated
from retas_gpu.tasks.maps.grid import Grid
from tests.support import sequences
from tests.support.own_parts import Needle
from tests.support.samples import (
    BOX,
    CONCAVE,
    COVARIATES,
    FORECASTING,
    POWER_LAW,
    simulated,
    variant,
)
from tests.tasks.test_forecast_preset import ORIGIN, REGION, TRUTH, dated

EDGES = np.linspace(-1, 1, 11), np.array([-1, -0.9, -0.6, -0.3, 0, 0.3, 0.6, 0.9, 1.3])
BARREN = Descent(0.0, np.ones(1), np.ones(1))
GAUSSIAN = variant(magnitudes=rg.GutenbergRichter(1.6, 6.0, m_max=8.0))


def gaussian_masses(x, y, weights, variances, aspect=1.0):
    across, along = (
        np.diff(stats.norm.cdf(edges, at[:, None], np.sqrt(variances * stretch)[:, None]))
        for edges, at, stretch in zip(EDGES, (x, y), (aspect, 1 / aspect), strict=True)
    )
    return np.einsum("k,ki,kj->ij", weights, across, along)


def power_law_masses(cloud):
    """By Gauss-Legendre's rule on every cell."""
    nodes, weights = np.polynomial.legendre.leggauss(60)
    (x, dx), (y, dy) = (
        (a[:-1, None] + np.outer(np.diff(a), nodes + 1) / 2, np.outer(np.diff(a), weights) / 2)
        for a in EDGES
    )
    total = 0.0
    for x0, y0, weight, s in zip(*cloud[:4], strict=True):
        squares = (x[:, :, None, None] - x0) ** 2 + (y - y0) ** 2
        density = (cloud.q - 1) / (math.pi * s) * (1 + squares / s) ** -cloud.q
        total += weight * np.einsum("ia,iajb,jb->ij", dx, density, dy)
    return total


def scatter(size, low, high, q=math.inf, aspect=1.0):
    rng = np.random.default_rng(1)
    x, y = rng.uniform(-1.2, 0.1, (2, size))
    return Cloud(x, y, rng.exponential(size=size), np.geomspace(low, high, size) ** 2, q, aspect)


@pytest.mark.parametrize("q", [1.15, 1.5, 2.0, 4.0])
@pytest.mark.parametrize("width", [0.01, 0.1, 0.5])
def test_power_laws_are_integrated_over_cells(q, width):
    cloud = scatter(6, width, 2 * width, q)
    ours, exact = integrated([cloud], BARREN, EDGES), power_law_masses(cloud)
    assert np.abs(ours - exact).sum() < 0.005 * exact.sum()
    # The steepest kernel falls by thirteen powers of ten, and is least exact far out.
    assert_allclose(ours, exact, rtol=0.03 if q <= 2 else 0.15)


@pytest.mark.parametrize("aspect", [1.0, 3.0])
@pytest.mark.parametrize(
    ("size", "low", "high"), [(5, 0.03, 0.03), (9, 0.02, 1), (9000, 0.01, 0.3)]
)
def test_gaussians_are_integrated_over_cells(size, low, high, aspect):
    cloud = scatter(size, low, high, aspect=aspect)
    exact = gaussian_masses(*cloud[:4], aspect)
    assert np.abs(integrated([cloud], BARREN, EDGES) - exact).sum() < 0.01 * exact.sum()


def test_descendants_widen_a_kernel():
    cloud, ratio, step = scatter(5, 0.05, 0.1), 0.6, 0.1**2
    exact = sum(
        (1 - ratio) * ratio**k * gaussian_masses(*cloud[:3], cloud.scales + k * step)
        for k in range(40)
    )
    ours = integrated([cloud], Descent(ratio, np.array([step]), np.ones(1)), EDGES)
    assert np.abs(ours - exact).sum() < 0.015 * exact.sum()
    assert np.abs(gaussian_masses(*cloud[:4]) - exact).sum() > 0.3 * exact.sum()


def just_after_the_largest(model, region):
    catalog = simulated(model, 200.0, region, seed=2)
    return catalog.until(catalog.t[np.where(catalog.t > 50, catalog.m, 0).argmax()] + 0.02)


def counted(forecast, cell):
    grid = Grid.square(forecast.catalog, cell)
    return sum(grid.counts(batch.x, batch.y) for batch in forecast.batches()) / forecast.n


def misplaced(ours, truth):
    return np.abs(ours / ours.sum() - truth / truth.sum()).sum() / 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "region"),
    [
        pytest.param(GAUSSIAN, BOX, id="gaussian"),
        pytest.param(replace(GAUSSIAN, spatial=POWER_LAW), CONCAVE, id="power law, polygon"),
        pytest.param(FORECASTING, BOX, id="ruptures"),
        pytest.param(
            replace(GAUSSIAN, background=rg.Uniform(), covariates=COVARIATES), BOX, id="covariates"
        ),
        pytest.param(replace(GAUSSIAN, spatial=Needle(0.02, 4.0, 0.6)), BOX, id="own kernel"),
    ],
)
def test_a_map_is_the_mean_of_very_many_continuations(model, region, monkeypatch):
    catalog = just_after_the_largest(model, region)
    many, few = (rg.forecast(model, catalog, 1.0, n, seed) for n, seed in ((60_000, 1), (500, 2)))
    truth, ours = counted(many, 0.1), few.rate_map(0.1)["rate"].to_numpy()
    assert ours.sum() == pytest.approx(few.counts.mean())
    assert misplaced(ours, truth) < min(0.05, misplaced(counted(few, 0.1), truth) / 2)
    assert (ours[truth > 0] > 0).all()
    assert misplaced(many.rate_map(0.1)["rate"].to_numpy(), truth) < 0.015
    # The kernels alone, with no help from simulated places.
    monkeypatch.setattr(rates, "_EVEN_ODDS_AT", math.inf)
    kernels, sure = many.rate_map(0.1)["rate"].to_numpy(), truth * many.n > 300
    assert misplaced(kernels, truth) < 0.04
    assert np.abs(np.log(kernels[sure] / truth[sure])).mean() < 0.1


@pytest.mark.slow
def test_a_map_around_one_earthquake(monkeypatch):
    events = sequences.sequence((179.9, -62.0))
    forecast = rg.aftershocks(events, sequences.MAIN_ID, sequences.after(1), n=20_000, seed=1)
    monkeypatch.setattr(rates, "_EVEN_ODDS_AT", math.inf)
    assert misplaced(forecast.rate_map(0.1)["rate"].to_numpy(), counted(forecast, 0.1)) < 0.04


def test_a_quiet_cell_does_not_turn_on_the_seed():
    model = replace(GAUSSIAN, spatial=POWER_LAW)
    first, second = (rg.forecast(model, simulated(model), 1.0, 500, seed) for seed in (1, 2))
    assert (counted(first, 0.05) == 0).mean() > 0.3
    assert_allclose(*(own.rate_map(0.05)["rate"] for own in (first, second)), rtol=0.25)


def test_a_window_without_simulated_events_has_a_map():
    forecast = rg.forecast(GAUSSIAN, simulated(GAUSSIAN), 1e-7, 10, 1)
    assert not forecast.counts.any()
    assert (forecast.rate_map(0.1)["rate"] > 0).all()


def test_old_events_are_interpolated_closely():
    model = replace(FORECASTING, triggering=replace(FORECASTING.triggering, p=1.01))
    catalog = simulated(model, 200.0, seed=2)
    for window in list(rg.rolling_forecasts(model, catalog, 180, 181, 0.25, 100, 1))[::3]:
        single = rg.forecast(model, window.catalog, 0.25, 100, window.seed)
        assert_allclose(window.rate_map(0.1), single.rate_map(0.1), rtol=0.01)
        assert (window.rate_map(0.1) != single.rate_map(0.1)).any(axis=None)


@pytest.fixture(scope="module")
def forecast():
    catalog = rg.Catalog.from_frame(dated(TRUTH, 1500, 4), region=REGION, start=ORIGIN, mc=3)
    return rg.forecast(TRUTH, catalog, 20.0, 3000, 1)


def corners(west, east, south, north, side):
    x, y = np.mgrid[west : east - 1e-9 : side, south : north - 1e-9 : side]
    return np.c_[x.ravel(), y.ravel()]


def test_cells_come_in_the_order_given(forecast, tmp_path):
    table = forecast.rate_map(0.5).sample(20, random_state=1)
    cells = table[["longitude", "latitude"]] - 0.25
    cells.to_csv(tmp_path / "cells.csv", index=False)
    for region in (cells, cells.to_numpy() - [360, 0], tmp_path / "cells.csv"):
        assert_allclose(forecast.cell_rates(region).sum(axis=1), table["rate"], rtol=1e-6)
    assert forecast.cell_rates().shape == (40 * 30, 60)
    assert forecast.cell_rates().sum() == pytest.approx(forecast.counts.mean())


@pytest.mark.parametrize(
    "law", [{}, {"delta_m": 0.1}, {"b_large": 0.6, "m_large": 4.0}, {"m_max": 4.7}], ids=str
)
def test_magnitude_bins_have_the_simulated_shares(forecast, law):
    model = replace(TRUTH, magnitudes=replace(TRUTH.magnitudes, **law), ruptures=None)
    catalog = replace(forecast.catalog, delta_m=model.magnitudes.delta_m)
    own, edges = rg.forecast(model, catalog, 20.0, 10_000, 1), [3.25, 3.55, 4.05, 4.55]
    expected = own.n * own.cell_rates(magnitudes=edges).sum(axis=0)
    found = np.histogram(own.events["m"], [*edges, np.inf])[0]
    assert (np.abs(found - expected) < 4 * np.sqrt(expected)).all()


def test_cells_outside_the_region_are_named(forecast):
    with pytest.warns(rg.RetasWarning, match="3 of 6 cells reach outside"):
        rates = forecast.cell_rates(corners(13, 15, 40, 43, 1.0)).sum(axis=1)
    assert (rates > 0).tolist() == [True] * 3 + [False] * 3


@pytest.mark.parametrize(
    ("region", "magnitudes", "message"),
    [
        (corners(40, 43, 10, 14, 1.0), None, "longitudes first"),
        ([(10, 40), (11, 40), (10, 40)], None, "Cells 1 and 3 overlap"),
        ([(10, 40)], None, "two cells or more"),
        ([1, 2, 3], None, "lists no cells"),
        (pd.DataFrame({"a": ["x"], "b": ["y"]}), None, "lists no cells"),
        ("california", None, "california_relm"),
        (None, [2.5, 3.5], "no event below 3"),
        (None, [5, 4], "rising order"),
    ],
)
def test_bad_bins_are_refused(forecast, region, magnitudes, message):
    with pytest.raises(rg.InputError, match=message):
        forecast.cell_rates(region, magnitudes)


def test_bins_need_places_in_degrees():
    with pytest.raises(rg.InputError, match="in degrees"):
        rg.forecast(GAUSSIAN, simulated(GAUSSIAN), 1.0, 10, 1).cell_rates()
