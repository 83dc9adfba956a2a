"""Local times, and how a file was read as a part of its catalog and its fit."""

import datetime
import json

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import retas_gpu as rg
from tests.catalog.test_other_formats import SAMPLE
from tests.support import writers
from tests.support.dated import BOX, day, events, heard, known

HOUR = pd.Timedelta(hours=1)


def local(rows, hours=9):
    return rows.assign(time=(rows["time"] + hours * HOUR).dt.tz_localize(None))


@pytest.fixture
def write(tmp_path):
    def to_file(content, name="events.csv"):
        text = content if isinstance(content, str) else content.to_csv(index=False)
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return to_file


@pytest.mark.parametrize(
    ("header", "times", "zone", "hours"),
    [
        ("time", ["2016-02-01 12:00 JST"], None, [3]),
        ("time", ["2016-02-01 12:00:00 (WIB)"], "Europe/Rome", [5]),
        ("time", ["2016-11-06 01:00 PDT", "2016-11-06 01:00 PST"], None, [8, 9]),
        ("time", ["2016-11-06 01:00 PST"], "America/Los_Angeles", [9]),
        ("time", ["2016-07-01 12:00 PST"], "Asia/Manila", [4]),
        ("time", ["2016-07-01 12:00 IST"], "Europe/Dublin", [11]),
        ("time", ["2016-07-01 12:00 FJT"], "+12:00", [0]),
        ("Time (JST)", ["2016-02-01 12:00"], None, [3]),
        ("origin_time_NZDT", ["2016-02-01 14:00"], None, [1]),
        ("time", ["2016-02-01 12:00"], "KST", [3]),
    ],
)
def test_abbreviations(write, header, times, zone, hours):
    file = write(f"{header},lon,lat,mag\n" + "".join(f"{time},1,2,4\n" for time in times))
    assert rg.read_catalog(file, timezone=zone)["time"].dt.hour.tolist() == hours


@pytest.mark.parametrize("name", ["IST", "CST", "PST", "FJT"])
def test_an_abbreviation_of_several_zones_is_not_guessed(write, name):
    file = write(f"time,lon,lat,mag\n2016-02-01 12:00 {name},1,2,4\n")
    with pytest.raises(rg.InputError, match=f"line 2: {name} .*--timezone"):
        rg.read_catalog(file, skip_bad_rows=True)


def test_times_without_a_zone_are_said_to_be_assumed(write):
    assumed = "assumed UTC, as the times of"
    assert assumed in str(known(rg.read_catalog(write(local(events())))))
    assert assumed in str(known(local(events())))
    assert assumed not in str(known(rg.read_catalog(write(events()))))
    assert assumed not in str(known(rg.read_catalog(write(local(events())), timezone="UTC")))


def test_an_origin_with_an_offset_is_not_moved_again(write):
    options = {"time_unit": "days", "timezone": "+09:00"}
    file = write("t,lon,lat,mag\n0.5,1,2,4\n")
    for origin, hour in (("2000-01-01T00:00Z", 12), ("2000-01-01", 3)):
        assert rg.read_catalog(file, time_origin=origin, **options)["time"][0].hour == hour


def test_each_file_has_its_own_zone_and_a_wrong_one_is_noticed(write, retas):
    rows = events().drop(columns="event_id")
    files = [write(local(rows[:150], 0), "world.csv"), write(local(rows[130:]), "japan.csv")]
    with pytest.warns(rg.RetasWarning, match="world.csv are in japan.csv too, but 9 hours later"):
        wrong = rg.read_catalog(files)
    with pytest.warns(rg.RetasWarning, match="listed again just 9 hours later"):
        known(wrong, 400)
    with heard() as said:
        right = known(rg.read_catalog(files, timezone={"japan.csv": "Asia/Tokyo"}), 401)
    assert (len(right.t), said) == (len(rows), [])
    code, out, error = retas("mc", *files, "--timezone", "UTC", "--timezone", "japan.csv=+09:00")
    assert (code, error) == (0, "")
    assert "removed 20: repeated rows" in out
    with pytest.raises(rg.InputError, match="not among the files"):
        rg.read_catalog(files, timezone={"tokyo.csv": "+09:00"})


@pytest.mark.parametrize(
    "zone", ["Asia/Tokyo", "+09:00", datetime.timezone(datetime.timedelta(hours=9))]
)
def test_dates_in_options_are_in_the_files_zone(write, zone):
    rows = rg.read_catalog(write(local(events())), timezone=zone)
    mc = {"2000-01-01": 3.2, "2000-03-01": 3.0}
    catalog = rg.Catalog.from_frame(rows, mc=mc, end="2000-10-01T00:00Z")
    assert catalog.origin == pd.Timestamp("1999-12-31T15:00Z")
    assert catalog.mc_history.days == (0, 60)
    assert catalog.end == 274 + 9 / 24
    assert catalog.reselect(events(), end="2000-12-01T09:00").end == 335 + 9 / 24
    model = rg.Model(
        rg.Exponential(1.0), rg.Omori(0.01, 1, 0.01, 1.2), None, None, rg.GutenbergRichter(1, 3)
    )
    for dates in (["2000-01-11"], pd.DatetimeIndex(["2000-01-11"])):
        assert rg.intensity(model, catalog, dates)["t"].tolist() == [10]


def test_the_zone_holds_for_dates_beside_a_format_in_utc(write):
    rows = rg.read_catalog(write(writers.quakeml(SAMPLE).decode()), timezone="+09:00")
    assert rows["time"][0].hour == SAMPLE[0][0].hour
    assert rg.Catalog.from_frame(rows, start="2016-01-01").origin.hour == 15


def odd(rows):
    """Local times with the day first, depths in metres, and two magnitudes."""
    columns = {
        "time": local(rows)["time"].dt.strftime("%d/%m/%Y %H:%M:%S.%f"),
        **rows[["longitude", "latitude"]],
        "depth": rows["depth"] * -1000,
        "ML": rows["magnitude"] - 0.4,
        "xM": rows["magnitude"],
    }
    return pd.DataFrame(columns)


ODD = {"timezone": "+09:00", "depth_unit": "-m", "columns": {"magnitude": "xM"}, "dayfirst": True}


def test_newer_files_and_frames_are_read_as_the_first_was(write):
    rows = events()
    catalog = known(rg.read_catalog(write(odd(rows[rows["time"] < day(300)])), **ODD), max_depth=15)
    expected, new = known(rows, 400, max_depth=15), rows[rows["time"] >= day(290)]
    file = write(odd(new), "new.csv")
    for update in (file, write(new, "fetched.csv"), new):
        with heard() as said:
            found = catalog.reselect(update, end=day(400))
        assert_allclose([found.t, found.m], [expected.t, expected.m])
        assert not said
    found = catalog.reselect(rg.read_catalog(file, columns=ODD["columns"]), end=day(400))
    assert_allclose(found.rows["depth"], expected.rows["depth"])
    assert_allclose(found.t, expected.t)
    after = rows[rows["time"] >= day(300)]
    with pytest.warns(rg.RetasWarning, match="from column ML, but the earlier one from xM"):
        catalog.reselect(rg.read_catalog(write(odd(after)), depth_unit="-m"))
    with pytest.warns(rg.RetasWarning, match=r"taken as UTC, but earlier ones were in UTC\+09"):
        catalog.reselect(write(local(after).rename(columns={"time": "datetime"})))


@pytest.mark.slow
def test_a_saved_fit_keeps_how_its_file_was_read(write, retas, tmp_path):
    file, fit = write(odd(events())), tmp_path / "fit.retas"
    reading = "--timezone=+09:00", "--depth-unit=-m", "--columns=magnitude=xM", "--dayfirst"
    selection = "--region", *BOX.bounds, "--mc", 3, "--max-depth", 15, "--end", "2000-08-01"
    assert (
        retas("fit", file, *reading, *selection, "--renewal", "exponential", "--out", fit)[0] == 0
    )
    for command in (
        ("forecast", "--n", 50, "--seed", 1, "--end", "2000-12-01T09:00"),
        ("score",),
        ("backtest", "--n", 20, "--seed", 1, "--min-magnitude", 4.5, "--start", "2000-08-01"),
    ):
        asked = *command, fit, "--catalog", file, "--json"
        code, out, error = retas(*asked)
        assert (code, "warning" in error) == (0, False)
        assert out == retas(*asked, *reading)[1]
        assert command[0] != "forecast" or json.loads(out)["start"] == "2000-12-01"
    retas(
        "simulate", fit, "--days", 90, "--start", "2001-01-01", "--seed", 1, "--out", tmp_path / "s"
    )
    first = pd.read_csv(tmp_path / "s").iloc[0]
    origin = pd.Timestamp(first["time"]) - pd.Timedelta(days=first["t"])
    assert origin.round("s") == pd.Timestamp("2000-12-31T15:00Z")
    assert str(tmp_path) not in repr(rg.load(fit).catalog.readings)
