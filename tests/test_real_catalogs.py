"""Results on public catalogs. These need RETAS_DATA."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import retas_gpu as rg
from retas_gpu.tasks.fitting import ratio_test, stages, starts

KANDILLI = {
    "date": "Olus tarihi",
    "time": "Olus zamani",
    "latitude": "Enlem",
    "longitude": "Boylam",
    "depth": "Derinlik",
    "magnitude": "xM",
}
FORMATS = {
    "usgs_comcat.csv": (849, 6.9),
    "usgs_comcat_bom.csv": (500, 7.4),
    "ncedc_ehp.csv": (1531, 5.7),
    "geonet_2015_spaces_in_header.csv": (1000, 5.45),
    "fdsn_text_ingv.txt": (918, 6.2),
    "fdsn_text_sed.txt": (21, 4.4),
    "quakeml_sed.xml": (50, 2.45),
    "quakeml_usgs.xml": (2, 1.6),
    "zmap_9col.dat": (2000, 4.9),
    "zmap_decimal_year_obspy.txt": (2, 5.1),
    "csep_ascii_ridgecrest.csv": (829, 5.5),
    "scedc_1975.catalog": (2819, 5.28),
    "isc_gem.csv": (999, 8.5),
    "hmtk_aegean.csv": (2000, 7.7),
    "emsc_2019.csv": (82, 8.0),
    "kandilli_comma.csv": (1000, 6.4),
}


@pytest.fixture(params=[0, 1], ids=["Chile", "New Zealand"])
def reference(shared, request):
    entry = json.loads((shared / "reference/fits.json").read_text())[request.param]
    options = {name: entry[name] for name in ("start", "end", "mc", "units")}
    events = rg.read_catalog(shared / "catalogs" / entry["file"])
    return rg.Catalog.from_frame(events, region=rg.Region.box(*entry["region"]), **options), entry[
        "fits"
    ]


@pytest.mark.parametrize("law", ["exponential", "weibull", "gamma"])
def test_reference_fits(reference, law):
    catalog, expected = reference[0], reference[1][law]
    fit = rg.fit(catalog, law)
    assert (fit.converged, fit.n_events) == (True, expected["n_events"])
    assert fit.loglik == pytest.approx(expected["loglik"], abs=1e-3)
    assert fit.aic == pytest.approx(expected["aic"], abs=2e-3)
    assert fit.model.params == pytest.approx(expected["params"], rel=0.01)
    assert {name: fit.stderr[name] for name in expected["stderr"]} == pytest.approx(
        expected["stderr"], rel=0.03
    )


@pytest.mark.parametrize("law", ["exponential", "weibull", "gamma"])
@pytest.mark.slow
def test_twenty_scattered_starts_reach_the_same_maximum(reference, law, monkeypatch):
    catalog, expected = reference[0], reference[1][law]
    guesses, seen = starts.guesses, []
    monkeypatch.setattr(starts, "guesses", lambda *a: seen.append(guesses(*a)) or seen[-1])
    rg.fit(catalog, law)
    default = ({} if law == "exponential" else {"shape": 1.0}) | seen[0][0].params
    # Without this, the default start would run as well and hide a failure.
    monkeypatch.setattr(stages, "classical_maxima", lambda *_: [])
    monkeypatch.setattr(ratio_test, "maxima", lambda *_: {})
    rng = np.random.default_rng(0)
    for _ in range(20):
        initial = {name: value * 10 ** rng.uniform(-1, 1) for name, value in default.items()}
        assert rg.fit(catalog, law, initial=initial).loglik == pytest.approx(
            expected["loglik"], abs=1e-3
        ), initial


def test_the_published_jma_fit(shared):
    events = rg.read_catalog(shared / "catalogs/japan_jma_1926_2007.csv")
    squeeze = np.cos(np.radians(37.583405))
    longitudes = np.array([134.0, 137.9, 143.1, 144.9, 147.8, 137.8, 137.4, 135.1, 130.6])
    latitudes = [31.9, 33.0, 33.2, 35.2, 41.3, 44.2, 40.2, 38.0, 35.4]

    def days(time):
        return (pd.to_datetime(time, utc=True) - events["time"][0]) / pd.Timedelta(days=1)

    catalog = rg.Catalog.from_arrays(
        days(events["time"]),
        events["longitude"] * squeeze,
        events["latitude"],
        events["magnitude"],
        start=days("1953-05-26"),
        end=days("1990-01-08"),
        mc=4.5,
        buffer=np.inf,
        region=rg.Region.polygon(np.c_[longitudes * squeeze, latitudes]),
    )
    fit = rg.fit(catalog, "exponential", "power-law", "declustered")
    assert (len(catalog), len(catalog.t), fit.converged, round(fit.loglik, 2)) == (
        4656,
        10_072,
        True,
        -15310.96,
    )
    printed = {
        "A": 0.1658,
        "delta": 1.6579,
        "c": 0.0296,
        "p": 1.1534,
        "D": 0.0018,
        "q": 1.9507,
        "gamma": 1.0670,
    }
    assert {name: round(fit.params[name], 4) for name in printed} == printed


def test_the_chile_command_ranks_gamma_first(shared, retas):
    options = "--region -76 -64 -40 -18 --start 1997-01-01 --end 2015-07-01"
    options += " --mc 5.5 --units degrees --renewal all --json"
    code, out, _ = retas(
        "fit", shared / "catalogs/usgs_significant_1965_2016.csv", *options.split()
    )
    assert code == 0
    assert [fit["renewal"] for fit in json.loads(out)] == ["gamma", "weibull", "exponential"]


@pytest.mark.parametrize("name", FORMATS)
def test_agency_formats(shared, name):
    events = rg.read_catalog(
        shared / "formats" / name, columns=KANDILLI if "kandilli" in name else None
    )
    assert (len(events), round(events["magnitude"].max(), 2)) == FORMATS[name]
    assert events[["time", "longitude", "latitude"]].notna().all().all()
    assert 0 < events["depth"].max() < 700


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("usgs_significant_1965_2016.csv", ""),
        ("usgs_california_M4_1769_2025.csv", ""),
        ("nz_geonet_M5_shallow_1960_2026.csv", ""),
        ("nz_geonet_M3_2001_2004.csv", ""),
        ("san_jacinto_2008_2017.csv", ""),
        ("japan_jma_1926_2007.csv", "--timezone +09:00"),
        ("socal_1981_2018.csv.gz", "--mc 3"),
    ],
)
@pytest.mark.slow
def test_every_dated_catalog_can_be_fitted(shared, retas, name, options):
    code, out, _ = retas("fit", shared / "catalogs" / name, "--json", *options.split())
    (fit,) = json.loads(out)
    assert (code, fit["converged"], fit["covariance_ok"]) == (0, True, True)


@pytest.mark.slow
@pytest.mark.parametrize("part", range(4))
def test_the_shared_scripts_pass(shared, part):
    scripts = sorted((shared / "cases/behaviour").glob("*.py"))[part::4]
    assert scripts
    for script in scripts:
        done = subprocess.run([sys.executable, script], capture_output=True, text=True, check=False)
        assert done.returncode == 0, (script.name, done.stdout, done.stderr)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "box", "mc", "days"),
    [
        (
            "usgs_california_M4_1769_2025.csv",
            (-122, -114, 32, 37),
            4.0,
            ("1981", "2019-05", "2019-09"),
        ),
        ("socal_1981_2018.csv.gz", (-118, -115, 33, 36), 3.0, ("1985", "1992-04-15", "1992-07-15")),
        ("nz_geonet_M3_2001_2004.csv", (172, 180, -43, -37), 3.5, ("2001", "2003-06", "2003-10")),
    ],
)
def test_routine_updates_give_the_whole_catalog_and_no_new_warning(shared, name, box, mc, days):
    events = rg.read_catalog(shared / "catalogs" / name).query("magnitude >= @mc - 0.5")
    options = {"region": rg.Region.box(*box), "mc": mc, "start": days[0]}
    ends = pd.date_range(*days[1:], freq="4D", tz="UTC")
    catalog = rg.Catalog.from_frame(events, end=ends[0], **options)
    for k, end in enumerate(ends[1:]):
        download = events[events["time"].between(ends[k] - pd.Timedelta(days=k % 3), end, "left")]
        whole = rg.Catalog.from_frame(events, end=end, **options)
        catalog = catalog.reselect(download, end=end) if len(download) else catalog
        assert np.array_equal([catalog.t, catalog.m], [whole.t, whole.m])
        assert set(catalog.warnings) <= set(whole.warnings) or not len(download), end
