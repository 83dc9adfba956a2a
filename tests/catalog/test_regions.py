"""Regions, and integrals over them."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import retas_gpu as rg
from retas_gpu.backends.choose import use_backend
from retas_gpu.likelihood.density import WHOLE_PLANE, Mixture
from retas_gpu.likelihood.gauss_grid import GaussGrid
from retas_gpu.model.background import adaptive_kernels
from tests.support import plain
from tests.support.samples import BOX, CONCAVE, POWER_LAW, simulated, variant

ACROSS = [(176, -40), (-172, -41), (-173, -30), (179, -35), (177, -31)]


def awkward_points(region):
    corners = region.ring
    edges = corners[:-1] + 0.3 * np.diff(corners, axis=0)
    return np.concatenate(
        [
            corners[:-1],
            edges,
            edges + 1e-9,
            edges - 1e-4,
            edges + 0.03,
            [(0, 0), (0.1, 0.6), (3, -2)],
        ]
    ).T


@pytest.mark.parametrize(
    "region",
    [CONCAVE, rg.Region.polygon(CONCAVE.vertices[::-1]), BOX],
    ids=["concave", "clockwise", "box"],
)
@pytest.mark.parametrize(
    "kernel",
    [
        rg.Gaussian(0.01, 0.07),
        rg.Gaussian(2, 0.5),
        POWER_LAW,
        rg.PowerLaw(1e-5, 1.05, 2),
        rg.PowerLaw(0.5, 30, 0),
    ],
    ids=str,
)
@pytest.mark.slow
def test_masses_on_edges_and_corners(kernel, region, anywhere):
    x, y = awkward_points(region)
    m = np.linspace(0, 2, len(x))
    with use_backend(**anywhere) as engine:
        arrays = map(engine.space.upload, (x, y, np.exp(-kernel.profile.gamma * m)))
        found = engine.space.download(engine.region_moments(kernel.profile, *arrays, region))[0]
    assert_allclose(found, plain.mass_in_region(kernel, x, y, m, region), rtol=0, atol=1e-9)


def test_masses_in_a_polygon_of_many_edges(fused):
    """More edges than a vector holds, and more nodes than are taken at once."""
    angles = np.linspace(0, 2 * np.pi, 44)[:-1]
    star = rg.Region.polygon(
        np.column_stack([np.cos(angles), np.sin(angles)]) * (1.5 + np.sin(5 * angles))[:, None]
    )
    x, y = awkward_points(star)[:, ::9]
    for kernel in (POWER_LAW, rg.Gaussian(0.3, 0.1)):
        found = []
        for where in (fused, {"backend": "numpy"}):
            with use_backend(**where) as engine:
                arrays = map(engine.space.upload, (x, y, np.ones(len(x))))
                found.append(
                    engine.space.download(engine.region_moments(kernel.profile, *arrays, star))
                )
        assert_allclose(*found, rtol=0, atol=1e-9)


def choose_method(monkeypatch, method):
    build = GaussGrid.__init__

    def forced(grid, *arguments):
        build(grid, *arguments)
        grid.pays, grid._near = method != "direct", method == "near" and grid._backend.FUSED

    monkeypatch.setattr(GaussGrid, "__init__", forced)
    # Some wider kernels go through the grid, and the widest do not.
    monkeypatch.setattr(
        GaussGrid, "pays_for_wider", lambda grid, stretch: grid.pays & (stretch < stretch.max())
    )


@pytest.mark.parametrize("method", ["direct", "grid", "near"])
@pytest.mark.parametrize("adaptive", [False, True])
def test_background_density_keeps_its_relative_accuracy(adaptive, method, anywhere, monkeypatch):
    choose_method(monkeypatch, method)
    catalog = simulated(days=150)
    kernels = rg.KernelDensity.from_catalog(catalog)
    if adaptive:
        stretch = np.ceil(adaptive_kernels(catalog).stretch)
        kernels = rg.KernelDensity(
            catalog.x, catalog.y, 0.1, stretch=stretch, weights=catalog.m - 6
        )
    x, y = np.r_[catalog.x, 2.5], np.r_[catalog.y, 0.0]
    with use_backend(**anywhere) as engine:
        mixture = Mixture(engine, kernels, BOX, x, y)
        assert mixture._wider.any() == (adaptive and method != "direct")
        mixture.density(kernels.weights[::-1])
        density, ranks = (
            engine.space.download(f(kernels.weights)) for f in (mixture.density, mixture.box_ranks)
        )
    assert_allclose(
        density, plain.background_density(variant(background=kernels), x, y, BOX), rtol=1e-9
    )
    choose_method(monkeypatch, "direct")
    with use_backend("numpy") as engine:
        assert_allclose(
            ranks, Mixture(engine, kernels, BOX, x, y).box_ranks(kernels.weights), atol=1e-10
        )


def test_a_wider_kernel_far_outside_the_grid_keeps_its_relative_accuracy(monkeypatch):
    choose_method(monkeypatch, "grid")
    kernels = rg.KernelDensity([-0.5, 0.5, -0.5], [0.0] * 3, 0.02, stretch=[1.0, 1.1, 1.2])
    x, y = np.array([0.1]), np.array([0.0])
    with use_backend("numpy") as engine:
        density = Mixture(engine, kernels, BOX, x, y).density(kernels.weights)
    expected = plain.background_density(variant(background=kernels), x, y, BOX)
    assert_allclose(density, expected, rtol=1e-9)


def test_gridded_ranks_on_the_whole_plane_add_up_to_one():
    catalog = simulated(days=2000, region=None)
    kernels = rg.KernelDensity.from_catalog(catalog)
    with use_backend("numpy") as engine:
        mixture = Mixture(engine, kernels, None, catalog.x, catalog.y)
        assert mixture._narrow.all()
        assert_allclose(
            mixture._grid.box_ranks(kernels.weights / len(kernels.x), WHOLE_PLANE)[1], 1
        )


def test_boxes_across_180():
    assert rg.Region.box(176, 188, -40, -30) == rg.Region.box(176, -172, -40, -30)


def test_polygon_sources_agree(tmp_path):
    expected = rg.Region.polygon([(x % 360, y) for x, y in ACROSS]).on_globe()
    geometry = {"type": "Polygon", "coordinates": [[*ACROSS, ACROSS[0]]]}
    collection = {
        "type": "FeatureCollection",
        "features": [{"type": "Feature", "geometry": geometry}],
    }
    (tmp_path / "a.json").write_text(json.dumps(collection))
    (tmp_path / "b.txt").write_text("lat,lon\n" + "".join(f"{y},{x}\n" for x, y in ACROSS))
    for source in (ACROSS, geometry, tmp_path / "a.json", str(tmp_path / "b.txt")):
        assert rg.Region.polygon(source).on_globe() == expected


def test_geojson_cut_at_180_is_joined():
    halves = [
        [[(170, 0), (180, 0), (180, 5), (170, 5)]],
        [[(-180, 0), (-175, 0), (-175, 5), (-180, 5)]],
    ]
    region = rg.Region.polygon({"type": "MultiPolygon", "coordinates": halves}).on_globe()
    assert (region.bounds, region.area) == ((170, 185, 0, 5), 75)


def test_plane_polygons_never_wrap():
    region = rg.Region.polygon([(-150, -50), (150, -50), (0, 80)])
    catalog = rg.Catalog.from_arrays([1.0], [0.0], [0.0], [6.0], end=2, mc=6, region=region)
    assert catalog.plane_region.area == 300 * 130 / 2


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: rg.Region.polygon([(0, 0), (1, 1), (1, 0), (0, 1)]), "crosses itself"),
        (lambda: rg.Region.polygon([(0, 0), (1, 1), (0, 0)]), "3 distinct"),
        (lambda: rg.Region.polygon([(0, 0), (1, np.nan), (1, 0)]), "finite"),
        (
            lambda: rg.Region.polygon(np.c_[np.arange(10_001), np.arange(10_001) ** 2]),
            "limit is 10,000",
        ),
        (
            lambda: rg.Region.polygon({"type": "Point", "coordinates": [0, 0]}),
            "no readable Polygon",
        ),
        (
            lambda: rg.Region.polygon(
                {
                    "type": "Polygon",
                    "coordinates": [[(0, 0), (9, 0), (0, 9)], [(1, 1), (2, 1), (1, 2)]],
                }
            ),
            "holes",
        ),
        (lambda: rg.Region.box(-64, -76, -40, -18), "not west of"),
        (lambda: rg.Region.box(0, 1, 5, 4), "not south of"),
    ],
)
def test_bad_regions_are_explained(build, message):
    with pytest.raises(rg.InputError, match=message):
        build()
