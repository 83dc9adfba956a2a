from datetime import date

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import retas_gpu as rg

BOX = rg.Region.box(176, -172, -40, -30)


def frame(size=6, **columns):
    defaults = {
        "time": pd.Timestamp("2000-01-01T00:00:07") + pd.to_timedelta(np.arange(size), "D"),
        "longitude": np.resize([177.0, -179.0, 179.5], size),
        "latitude": np.linspace(-39, -31, size),
        "depth": 10.0,
        "magnitude": np.resize([5.0, 5.37, 6.12], size),
    }
    return pd.DataFrame(defaults | columns)


def test_every_filter_is_counted():
    events = frame(12, event_type=["earthquake", "", None, "Quarry_Blast", *["eq"] * 8])
    events.loc[4, "magnitude"], events.loc[5, "magnitude"] = np.nan, 4.0
    events.loc[6, "depth"], events.loc[7, "longitude"] = 90.0, 170.0
    events = pd.concat([events, events[8:9]])
    catalog = rg.Catalog.from_frame(
        events, region=BOX, start="2000-01-02", end="2000-01-12", mc=5, max_depth=40
    )
    assert catalog.removed == {
        "missing a magnitude (blank or NaN)": 1,
        "of type quarry blast": 1,
        "repeated rows": 1,
        "deeper than 40 km": 1,
        "before the window": 1,
        "after the window": 1,
        "below magnitude 5": 1,
        "outside the region": 1,
    }
    assert len(catalog) == 5
    assert "removed 1: of type quarry blast" in str(catalog)
    assert len(rg.Catalog.from_frame(events, event_types=["quarry blast", "earthquake"]).t) == 11
    assert len(rg.Catalog.from_frame(events, event_types="earthquake").t) == 10


def test_defaults_and_the_event_on_the_origin():
    catalog = rg.Catalog.from_frame(frame(), units="degrees")
    assert (len(catalog), catalog.t[0], catalog.mc, catalog.region.bounds) == (
        5,
        0,
        5.0,
        (177, 181, -39, -31),
    )
    assert catalog.end == pytest.approx(5 + 1 / 86400)
    assert str(catalog).count("assumed") == 5


def test_history_buffer_and_window_edges():
    events = frame(longitude=[177, 175.5, 170, 176, -172, 180])
    options = {
        "region": BOX,
        "units": "degrees",
        "history_start": "1999-12-31",
        "end": events["time"][5],
    }
    catalog = rg.Catalog.from_frame(events, start=events["time"][3], buffer=1.0, **options)
    assert_array_equal(catalog.x, [177, 175.5, 176, 188])
    assert_array_equal(catalog.inside, [True, False, True, True])
    assert_array_equal(catalog.scored, [False, False, True, True])
    newer = catalog.reselect(events, start=events["time"][5])
    assert (len(newer), len(newer.t), newer.origin) == (1, 5, catalog.origin)


def test_warnings_point_at_the_callers_line():
    events = pd.DataFrame(
        {
            "time": pd.date_range("2000-01-01", periods=60),
            "magnitude": np.resize([4.0, 4.0, 4.1, 4.3], 60),
        }
    )
    with pytest.warns(rg.RetasWarning, match="rounded") as caught:
        rg.Catalog.from_frame(events, mc=4).reselect(events)
    assert [warning.filename for warning in caught] == [__file__] * 2


def test_ties_spread_inside_the_resolution_whatever_the_row_order():
    events = frame(
        time=pd.to_datetime(
            ["2000-01-02 10:01"] * 3 + ["2000-01-02 10:02"] * 2 + ["2000-01-03 07:13"]
        )
    )
    catalog, shuffled = (
        rg.Catalog.from_frame(e, start="2000-01-02 10:01") for e in (events, events[::-1])
    )
    assert_allclose(catalog.t[:5] * 86400, [0, 20, 40, 60, 90])
    assert_array_equal(catalog.m[:5], [6.12, 5.37, 5.0, 5.37, 5.0])
    assert_array_equal(catalog.x, shuffled.x)
    assert catalog.ties == 5
    arrays = rg.Catalog.from_arrays(
        [0.25, 0.25, 0.31, 0.77, 0.77], None, None, [6, 7, 6, 6, 6.5], end=0.772, mc=6
    )
    assert_allclose(arrays.t, [0.25, 0.255, 0.31, 0.77, 0.771])


def test_rounding_error_drops_nothing():
    polygon = rg.Region.polygon([(176, -40), (-172, -40), (-172, -28)])
    events = frame(
        3,
        magnitude=[np.float32(5.1), 5.3 - 0.2, 5.1],
        longitude=[176.1, -179.7, -172],
        latitude=[-39.9, -35.7, -28],
    )
    for units in ("km", "degrees"):
        assert rg.Catalog.from_frame(events, region=polygon, mc=5.1, units=units).removed == {}


def test_the_km_map_keeps_areas_and_inverts():
    catalog = rg.Catalog.from_frame(frame(), region=BOX)
    band = np.sin(np.radians(-30)) - np.sin(np.radians(-40))
    assert catalog.plane_region.is_box
    assert catalog.plane_region.area == pytest.approx(6371**2 * np.radians(12) * band)
    longitude, latitude = catalog.projection.to_globe(catalog.x, catalog.y)
    assert_allclose([longitude, latitude], [frame()["longitude"] % 360, frame()["latitude"]])
    triangle = rg.Catalog.from_frame(
        frame(), region=rg.Region.polygon([(176, -40), (188, -40), (176, -30)])
    )
    latitudes = np.linspace(-40, -30, 10_001)
    area = (
        np.trapezoid(1.2 * (-30 - latitudes) * np.cos(np.radians(latitudes)), latitudes)
        * np.radians(6371) ** 2
    )
    assert triangle.plane_region.area == pytest.approx(area, rel=5e-4)


def test_frames_from_other_tools():
    expected = rg.Catalog.from_frame(frame())
    tokyo = frame()["time"].dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")
    for events in (
        frame(time=tokyo, magnitude_type="ML", magnitude_MLhc=1.0, own_note="kept"),
        frame().astype(str).rename(columns={"magnitude": "mag", "latitude": "Lat"}),
        frame().set_index("time"),
    ):
        found = rg.Catalog.from_frame(events)
        assert_array_equal(
            [found.t, found.x, found.y, found.m], [expected.t, expected.x, expected.y, expected.m]
        )
    assert "own_note" in rg.Catalog.from_frame(frame(own_note="kept")).rows
    old = frame(2, time=["1556-01-23", "2000-01-01"])
    assert rg.Catalog.from_frame(old).t[1] == (date(2000, 1, 1) - date(1556, 1, 23)).days


def test_delta_m_rounds_before_the_cut():
    catalog = rg.Catalog.from_frame(
        frame(3, magnitude=[4.94, 4.96, 5.25]), region=BOX, mc=5.0, delta_m=0.1
    )
    assert_array_equal(catalog.m, [5.0, 5.3])
    assert "3 magnitudes rounded" in str(catalog)


def test_warnings():
    rng = np.random.default_rng(0)
    m = 5 + rng.exponential(0.43, 500)
    assert rg.Catalog.from_frame(frame(500, magnitude=m), mc=5).warnings == ()
    assert (
        rg.Catalog.from_frame(frame(500, magnitude=(m - 0.05).round(1)), mc=5, delta_m=0.1).warnings
        == ()
    )
    twin = frame(
        1, time=[pd.Timestamp("2000-01-01T00:00:15")], longitude=177.2, magnitude=5.2, agency="B"
    )
    for events, options, message in (
        (frame(500, magnitude=m.round(1)), {}, "rounded to 0.1"),
        (frame(500, magnitude=m), {"mc": 4.5}, "below the completeness"),
        (pd.concat([frame(agency="A"), twin]), {}, "listed twice"),
        (frame(), {"region": rg.Region.box(170, 190, -70, -10)}, "region is tall"),
        (frame(event_type="volcanic tremor"), {}, "kept as earthquakes"),
    ):
        with pytest.warns(rg.RetasWarning, match=message):
            rg.Catalog.from_frame(events, **options)


@pytest.mark.parametrize(
    ("events", "options", "message"),
    [
        (frame(), {"start": "2001-01-01", "end": "2000-01-01"}, "must be before end"),
        (frame(), {"start": "01/02/2000"}, "start must be a date like"),
        (frame(), {"start": "2020-01-01"}, "No events are left.*run from 2000-01-01"),
        (frame(), {"history_start": "1999-01-01"}, "needs a start"),
        (frame(), {"mc": 9}, "No events are left.*largest is 6.12"),
        (frame(), {"mc": 5.05, "delta_m": 0.1}, "not a multiple"),
        (frame(), {"units": "miles"}, "units must be one of"),
        (frame(), {"buffer": -1}, "buffer must be 0 or more"),
        (frame(), {"region": rg.Region.box(-40, -30, 176, 188)}, "look swapped"),
        (frame(longitude=-70.0), {"region": rg.Region.box(-40, -30, -76, -64)}, "look swapped"),
        (frame(latitude=177.0, longitude=-35.0), {}, "look swapped"),
        (frame(magnitude=np.nan), {}, "NaN"),
        (frame(depth=np.nan), {"max_depth": 10}, "needs depths"),
        (frame().drop(columns="magnitude"), {}, "no magnitude column"),
        (frame(catalog_id=[0, 0, 0, 1, 1, 1]), {}, "2 catalogs"),
        ("file.csv", {}, "read_catalog first"),
    ],
)
def test_bad_selections_are_explained(events, options, message):
    with pytest.raises(rg.InputError, match=message):
        rg.Catalog.from_frame(events, **options)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"x": [0, np.nan]}, r"x\[1\] is NaN"),
        ({"m": [6]}, "same length"),
        ({"y": None}, "both x and y"),
        ({"start": 5}, "before end"),
        ({"t": pd.to_datetime(["2000-01-01", "2000-01-02"]).to_numpy()}, "from_frame for dates"),
    ],
)
def test_bad_arrays_are_explained(changes, message):
    with pytest.raises(rg.InputError, match=message):
        rg.Catalog.from_arrays(
            **{"t": [1, 2], "x": [0, 1], "y": [0, 1], "m": [6, 7], "end": 3, "mc": 6} | changes
        )
