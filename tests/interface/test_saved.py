import json
import zipfile

import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import retas_gpu as rg
from retas_gpu.interface import demo, files
from tests.support.own_parts import Bent, OwnGamma, OwnOmori, OwnPowerLaw, Remote, Shallow, Tide
from tests.support.samples import DATA, simulated, variant

VERSION_1 = DATA / "version_1.retas"


def dated_fit():
    events = demo.synthetic_events(2, "numba").assign(place="=Wellington", felt=None, stations=7)
    region = rg.Region.polygon([(165, -48), (174, -45), (-178, -36), (175, -35), (166, -43)])
    options = {
        "history_start": "1997-01-01",
        "start": "1999-01-01",
        "buffer": np.inf,
        "delta_m": 0.1,
    }
    catalog = rg.Catalog.from_frame(events, region=region, mc=5.0, **options)
    return rg.fit(catalog, "weibull", "power-law", "declustered", fixed={"q": 2.0})


@pytest.mark.parametrize(
    "make",
    [
        dated_fit,
        lambda: rg.fit(simulated(), "exponential", background="uniform"),
        lambda: rg.fit(simulated(variant(spatial=None), 150), spatial=None),
    ],
)
def test_a_fit_comes_back_whole(make, tmp_path):
    fit = make()
    fit.save(tmp_path / "fit.retas")
    loaded = rg.load(tmp_path / "fit.retas")
    assert loaded.model == fit.model
    assert str(loaded) == str(fit)
    assert loaded.catalog.filters == fit.catalog.filters
    assert_frame_equal(loaded.cov, fit.cov)
    assert_frame_equal(
        rg.decluster(loaded.model, loaded.catalog), rg.decluster(fit.model, fit.catalog)
    )
    assert rg.loglik(loaded.model, loaded.catalog) == rg.loglik(fit.model, fit.catalog)


def test_version_1_still_opens():
    """Never regenerate this file: it stands for the fits that users have saved."""
    fit = rg.load(VERSION_1)
    assert rg.loglik(fit.model, fit.catalog) == pytest.approx(fit.loglik, abs=1e-7)
    assert (round(fit.loglik, 3), fit.n_events, round(fit.stderr["shape"], 4)) == (
        -5427.926,
        364,
        0.0493,
    )
    assert (fit.background, fit.fixed, fit.catalog.projection.units) == (
        "declustered",
        {"q": 2.0},
        "km",
    )
    assert fit.catalog.rows["place"][0] == "=Wellington"
    assert (
        rg.forecast(fit.model, fit.catalog, 100.0, 50, seed=1).events["time"].dt.year.eq(2015).all()
    )


def test_version_2_still_opens():
    """Never regenerate this file either."""
    fit = rg.load(DATA / "version_2.retas")
    assert rg.loglik(fit.model, fit.catalog) == pytest.approx(fit.loglik, abs=1e-7)
    assert (round(fit.loglik, 3), fit.n_events, fit.n_below_completeness) == (-5599.276, 365, 37)
    assert (fit.preset, fit.tolerance, fit.catalog.mc_history.levels) == (
        "forecast",
        1e-6,
        (5.2, 5.0),
    )
    assert (fit.model.incompleteness.G, fit.model.ruptures.k, fit.params["tau"]) == (2.5, 0.6, 900)
    assert "a" in fit.generic
    assert rg.forecast(fit, fit.catalog, 100.0, 50, seed=1).parameters["K"].std() > 0


def test_version_3_still_opens():
    """Nor this one."""
    fit = rg.load(DATA / "version_3.retas", parts=[Remote])
    assert rg.loglik(fit.model, fit.catalog) == pytest.approx(fit.loglik, abs=1e-5)
    assert (round(fit.loglik, 3), fit.n_events, fit.model.triggering[1].least) == (0.659, 176, 0.3)
    assert (fit.priors["p"].args, fit.model.ruptures.m_r) == ((1.2, 0.05), 6.7)
    assert fit.max_loglik > fit.loglik


def test_version_4_still_opens(tmp_path):
    """Nor this one."""
    fit = rg.load(DATA / "version_4.retas")
    assert rg.loglik(fit.model, fit.catalog) == pytest.approx(fit.loglik, abs=1e-5)
    (tmp_path / "new.csv").write_text(
        "time,longitude,latitude,depth,xM\n2000-10-27 10:00,11,41,5000,5\n"
    )
    event = fit.catalog.reselect(tmp_path / "new.csv").rows.iloc[-1]
    assert (event["time"].hour, event["depth"], event["magnitude"]) == (1, 5, 5)


def test_version_6_still_opens():
    """Nor this one, which has every kind of part."""
    parts = [Bent, OwnGamma, OwnOmori, OwnPowerLaw, Remote, Shallow, Tide]
    fit = rg.load(DATA / "version_6.retas", parts=parts)
    model = fit.model
    assert rg.loglik(model, fit.catalog) == pytest.approx(fit.loglik, abs=1e-4)
    own = model.magnitudes, model.renewal, model.decay.untapered, model.spatial, model.triggering[1]
    assert {*map(type, (*own, *model.factors))} == set(parts)
    assert all((model.ruptures, model.activity, model.incompleteness, model.rate.response))
    assert (model.covariates.columns, model.blind_time.share) == (("stress",), 0.5)
    assert fit.stderr["slope"] > 0
    drawn = rg.simulate(model, 30.0, seed=1, m_max=6.0)
    assert drawn["depth"].between(2, 20).all()
    with pytest.raises(rg.InputError, match="defines OwnOmori with --parts"):
        rg.load(DATA / "version_6.retas", parts=set(parts) - {OwnOmori})


def rewritten(path, **changes):
    with zipfile.ZipFile(VERSION_1) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            content = old.read(name)
            new.writestr(
                name, json.dumps(json.loads(content) | changes) if name == "fit.json" else content
            )
    return path


def test_newer_and_damaged_files_are_explained(tmp_path):
    path, content = tmp_path / "fit.retas", VERSION_1.read_bytes()
    with pytest.raises(rg.InputError, match=r"version 7.*upgrade"):
        rg.load(rewritten(path, version=7))
    for changes in ({"model": {}}, {"format": "other"}, {"rows": []}, {"free": ["p"]}):
        with pytest.raises(rg.InputError, match="damaged"):
            rg.load(rewritten(path, **changes))
    for damaged in (b"", b"time,mag\n", content[:-40], content[: len(content) // 2]):
        path.write_bytes(damaged)
        with pytest.raises(rg.InputError, match="damaged"):
            rg.load(path)


@pytest.mark.slow
def test_a_flipped_byte_is_refused_or_harmless(tmp_path):
    path, content, expected, refused = (
        tmp_path / "fit.retas",
        VERSION_1.read_bytes(),
        rg.load(VERSION_1),
        0,
    )
    for position in [*range(0, len(content), 397), *range(len(content) - 1200, len(content), 7)]:
        path.write_bytes(
            content[:position] + bytes([content[position] ^ 0x55]) + content[position + 1 :]
        )
        try:
            fit = rg.load(path)
        except rg.InputError:
            refused += 1
        else:
            assert (fit.model, str(fit)) == (expected.model, str(expected))
    assert refused > 100


def test_a_failed_write_keeps_the_old_file(tmp_path):
    path = tmp_path / "out"
    path.write_text("old")

    def write_half():
        with files.atomic_write(path) as stream:
            stream.write(b"half")
            raise OSError(28, "No space left on device")

    with pytest.raises(rg.InputError, match="No space left"):
        write_half()
    assert [p.read_text() for p in tmp_path.iterdir()] == ["old"]


def test_a_fit_is_never_saved_over_its_catalog(tmp_path):
    path = tmp_path / "events.csv"
    demo.synthetic_events(1, "numba").to_csv(path)
    fit = rg.fit(rg.Catalog.from_frame(rg.read_catalog(path)))
    with pytest.raises(rg.InputError, match="it is an input file"):
        fit.save(path)
