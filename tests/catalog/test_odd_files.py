"""Layouts that real files have, and what is said of rows and formats that are not read."""

import bz2
import csv
import gzip
import io
import json
import lzma
import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

import retas_gpu as rg
from retas_gpu.catalog import limits
from retas_gpu.catalog.readers import table
from retas_gpu.interface.tables import write_csv
from tests.catalog.test_other_formats import SAMPLE, read  # noqa: F401
from tests.catalog.test_reading import COLUMNS
from tests.support import writers
from tests.support.dated import events, heard, known

# ruff: noqa: F811


def values(frame, row=0):
    return [frame["time"].iloc[row].isoformat()[:22], *frame[COLUMNS[1:]].iloc[row].round(4)]


def test_the_second_set_of_shared_cases(shared):
    folder = shared / "cases/more_files"
    said_of = {"unmarked_local_time.csv": "--timezone", "quakeml_depth_km.xml": "under 0.8 km"}
    refused = {"frame_bad_clock.csv": "line 4", "events.kml": "KML.*CSV"}
    refused["shapefile.zip"] = "shapefile.*CSV or GeoJSON"
    for name, case in json.loads((folder / "expected.json").read_text()).items():
        if name in refused:
            with pytest.raises(rg.InputError, match=refused[name]):
                rg.read_catalog(folder / name)
            continue
        found = rg.read_catalog(folder / name, **case.get("options", {}))
        if "refuse" in case:
            catalog = rg.Catalog.from_frame(found, **case.get("selection", {}))
            assert said_of[name] in " ".join(catalog.notes + catalog.warnings)
            continue
        assert len(found) == case["rows"], name
        for row, (time, *numbers) in ((0, case["first"]), (-1, case["last"])):
            assert found["time"].iloc[row] == pd.Timestamp(time), name
            assert_allclose(found[COLUMNS[1:]].iloc[row], numbers, atol=1e-6, err_msg=name)


def jma(depth="  800", magnitude="41", kind="1", latitude=" 373000"):
    return f"J2015031400072150 015{latitude} 029 1411500 076{depth}106{magnitude}V   51{kind}\n"


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        (jma(" 10  ", "-3"), {}, ["2015-03-13T15:07:21.50", 141.25, 37.5, 10, -0.3]),
        (jma("35012", "A2", latitude=" -530  "), {}, ["2015-03-13T15:07:21.50", 141.25, -5.5,
        350.12, -1.2]), (
            "1992 06 28  11 57 34.13  34 12.01-116 26.20 A 7.3    101.251234     0.19  3031111\n",
            {},
            ["1992-06-28T11:57:34.13", -116.4367, 34.2002, 101.25, 7.3],
        ),
        (
            "20150314       150  42.5  13.25  8.0  4.1  0.1  0.6  0.1  1\n",
            {},
            ["2015-03-14T00:00:01.50", 13.25, 42.5, 8, 4.1],
        ),
        (
            "20150314 17420520 42.5 13.25 8.0 4.1\n",
            {"columns": dict(zip(["date", "time", "latitude", "longitude", "depth", "magnitude"],
            range(1, 7), strict=True))}, ["2015-03-14T17:42:05.20", 13.25, 42.5, 8, 4.1],
        ),
        ("date,hhmm,lat,lon,dep,mag\n2015-03-14,705,42.5,13,8,4\n", {}, ["2015-03-14T07:05:00+00",
        13, 42.5, 8, 4]), ("dagur,time,lat,lon,dep,mag\n2015-03-14,07:05,42.5,13,8,4\n", {},
        ["2015-03-14T07:05:00+00", 13, 42.5, 8, 4]), (
            "date time lat lon dep mag place\n2015-03-14 07:05 42.5 13 8 4 near the old mill\n",
            {},
            ["2015-03-14T07:05:00+00", 13, 42.5, 8, 4],
        ),
        (
            "The day The clock N E Size Where\n2015-03-14 07:05 42.5 13 8 4 an old mill (N)\n",
            {"columns": dict(zip(["date", "time", "latitude", "longitude", "depth", "magnitude"],
            range(1, 7), strict=True))}, ["2015-03-14T07:05:00+00", 13, 42.5, 8, 4],
        ),
    ],
)  # fmt: skip
def test_layouts(read, content, options, expected):
    assert values(read(content, **options)) == expected


def test_jmas_artificial_events_and_cut_lines(read):
    found = read(jma() + jma(kind="3", magnitude="20") + jma(magnitude="  "))
    assert found["event_type"].tolist() == ["", "anthropogenic event", ""]
    assert len(read((jma() * 2).replace("\n", "\r").replace(" ", "\xa0"))) == 2
    for damaged in (jma().replace("373000", "37x000"), "?" + jma()):
        with pytest.raises(rg.InputError, match="line 2"):
            read(jma() + damaged)


@pytest.mark.parametrize("options", [{}, {"time_unit": "minutes", "time_origin": "2015-01-01"}])
def test_no_hint_leads_to_wrong_times(read, options):
    rows = "".join(f"2015-03-1{k},{clock},1,2,4\n" for k, clock in enumerate([705, 2310, 15]))
    with pytest.raises(rg.InputError, match="hh:mm:ss") as refusal:
        read("date,time,lon,lat,mag\n" + rows, **options)
    assert "--time-origin" not in str(refusal.value)


def zipped(*names):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name in names:
            archive.writestr(name, b"\0")
    return buffer.getvalue()


def matlab(**variables):
    scipy.io.savemat(buffer := io.BytesIO(), variables)
    return buffer.getvalue()


FOREIGN = {
    "shapefile": zipped("a.shp", "a.dbf"),
    "KML": zipped("doc.kml"),
    "OpenDocument": zipped("mimetype", "content.xml"),
    "xls": b"\xd0\xcf\x11\xe0" + bytes(99),
    "PDF": b"%PDF-1.7\n",
    "HDF5": b"\x89HDF\r\n\x1a\n",
    "R data": gzip.compress(b"RDX3\nX\n\0"),
    "pickle": pickle.dumps([1]),
    "bzip2": bz2.compress(b"time,mag\n"),
    "xz": lzma.compress(b"time,mag\n"),
    "SeisComP": b"<?xml version='1.0'?><seiscomp></seiscomp>",
    "error page": b"<html>Down</html>",
    "MATLAB": matlab(b=np.eye(3)),
    "phase file": b"# 2015 3 14 0 7 21.5 42.5 13.2 8.0 4.1 0.1 0.2 0.1 1\nAQU 2.5 1.0 P\n",
    "fixed width": b"date       time   lat   lon   ML     depth  mag\n"
    + b"2015-03-14 07:05  42.5  13.0         8.0    4.1\n" * 2,
}


@pytest.mark.parametrize("name", FOREIGN)
def test_a_format_that_is_not_read_is_named(read, name):
    with pytest.raises(rg.InputError, match=name):
        read(FOREIGN[name])


def test_zmaps_matrix_under_any_name(read):
    row = [13.25, 42.5, 2015.2, 3, 14, 4.1, 8, 0, 7, 21.5]
    found = read(matlab(italy=np.array([row]), coast=np.eye(2)))
    assert values(found) == ["2015-03-14T00:07:21.50", 13.25, 42.5, 8, 4.1]


@pytest.mark.parametrize(
    ("header", "depth"),
    [("Depth_In_Km", 8), ("hypoDepth", 8), ("evdp", 8), ("depth_in_metres", 8000), ("Z (km)", 8)],
)
def test_depths_under_unusual_names(read, header, depth):
    text = f"time,lon,lat,depth_error,{header},mag\n2016-02-01T10:00Z,1,2,3,{depth},4\n"
    assert read(text)["depth"].tolist() == [8]
    frame = pd.read_csv(io.StringIO(text))
    box = rg.Region.box(0, 5, 0, 5)
    assert rg.Catalog.from_frame(frame, region=box, start="2016").rows["depth"].tolist() == [8]


def test_depths_under_an_unknown_name_are_pointed_to(read):
    text = events().rename(columns={"depth": "hondura"}).to_csv(index=False)
    for rows in (read(text), pd.read_csv(io.StringIO(text))):
        assert "(hondura), name it with --columns depth=" in str(known(rows))
        with pytest.raises(rg.InputError, match=r"hondura.*--columns depth="):
            known(rows, max_depth=10)


def test_quakeml_with_depths_in_km(read):
    wrong = writers.quakeml([(*event[:3], event[3] / 1000, event[4]) for event in SAMPLE * 2])
    with pytest.warns(rg.RetasWarning, match="under 0.8 km.*--depth-unit=km"):
        read(wrong)
    assert_allclose(read(wrong, depth_unit="km")["depth"], [8, 8, 12.5, 12.5])
    assert_allclose(read(writers.quakeml(SAMPLE), depth_unit="km")["depth"], [8, 12.5])


@pytest.mark.parametrize("fault", ["clock", "width"])
def test_skipping_says_when_it_takes_a_large_event(read, fault):
    rows = events().drop(columns=["event_id", "event_type"])
    lines = rows.to_csv(index=False).splitlines()
    for row, expected in ((rows["magnitude"].idxmax(), 1), (rows["magnitude"].idxmin(), 0)):
        line = lines[row + 1]
        line = line[:14] + "67" + line[16:] if fault == "clock" else line.replace(",", ",7,", 1)
        with heard() as said:
            found = read(
                "\n".join([*lines[: row + 1], line, *lines[row + 2 :]]), skip_bad_rows=True
            )
            catalog = known(found, 400)
        large = f"M {rows['magnitude'][row]:g} on line {row + 2}"
        assert sum(large in text for text in said) == len(catalog.warnings) == expected
        assert catalog.removed == {"unreadable, and skipped": 1}


def test_a_frame_skips_bad_rows_too():
    rows = events().astype({"time": str}).assign(stations=7)
    rows.loc[5, "time"], rows.loc[9, "latitude"] = "2000-01-20 15:67:33", 400.0
    with pytest.raises(rg.InputError, match=r"row 5.*skip_bad_rows=True") as refusal:
        known(rows)
    assert "--" not in str(refusal.value)
    with pytest.warns(rg.RetasWarning, match=r"2 bad row\(s\)"):
        catalog = known(rows, 400, skip_bad_rows=True)
    assert_array_equal(catalog.t, known(events().drop([5, 9]), 400).t)
    assert "stations" in catalog.rows
    assert_array_equal(known(rg.read_catalog(rows, skip_bad_rows=True), 400).t, catalog.t)


def test_large_events_that_a_filter_takes_are_named():
    rows = events()
    largest = rows["magnitude"].idxmax()
    twin = rows.loc[[largest]].assign(event_type="other event", event_id="xx1", depth=5.0)
    assert known(pd.concat([rows, twin]), 400).warnings == ()
    for column, value, message in (
        ("longitude", np.nan, "has no longitude"),
        ("event_type", "other event", "other event"),
    ):
        changed = rows.copy()
        changed.loc[largest, column] = value
        with pytest.warns(rg.RetasWarning, match=f"among the largest.*{message}"):
            assert len(known(changed, 400).t) == len(rows) - 1


def test_a_spreadsheets_error_value_is_no_comment(read):
    text = "id,time,lon,lat,mag\n#N/A,2016-02-01T10:00Z,1,2,7\n#REF!,2016-02-02T10:00Z,1,2,4\n"
    assert read(text + "# a comment\n")["magnitude"].tolist() == [7, 4]


def test_distant_events_that_stretch_the_assumed_region(shared):
    rows = rg.read_catalog(shared / "formats/fdsn_text_ingv.txt")
    with pytest.warns(rg.RetasWarning, match="12 distant .* M 6.2 of") as caught:
        rg.Catalog.from_frame(rows)
    text = next(str(w.message) for w in caught if "distant" in str(w.message))
    box = rg.Region.box(*text.partition("--region ")[2].partition(":")[0].split())
    assert rg.Catalog.from_frame(rows, region=box).removed["outside the region"] == 12


def test_distant_events_across_the_date_line():
    rows = events().assign(longitude=lambda e: (e["longitude"] + 168.5 + 180) % 360 - 180)
    assert known(rows, region=None).warnings == ()
    rows.loc[7, ["longitude", "latitude"]] = -70.0, -30.0
    with pytest.warns(rg.RetasWarning, match=r"1 distant.*--region 178.5 181.4 40.1 43"):
        known(rows, region=None)


def test_magnitudes_of_several_types_are_noted():
    rows = events()
    for types, noted in ((["ML", "Mww", "ml", "md"], True), (["mww", "Mwc", "", "MW"], False)):
        catalog = known(rows.assign(magType=np.resize(types, len(rows))))
        assert ("several types" in str(catalog), catalog.warnings) == (noted, ())


def test_the_usgss_text_has_no_types(read):
    header = "#EventID|Time|Latitude|Longitude|Depth/km|Author|MagType|Magnitude|MagAuthor\n"
    with pytest.warns(rg.RetasWarning, match="no event types"):
        found = read(header + "ci1|2016-02-01T10:00:00|34|-117|0|ci|ml|2|ci\n")
    catalog = rg.Catalog.from_frame(found, region=rg.Region.box(-118, -116, 33, 35), start="2016")
    assert "blasts" in catalog.warnings[0]
    assert "assumed UTC" not in str(catalog)


@pytest.mark.parametrize("packed", [bytes, gzip.compress, writers.zipped])
def test_too_many_events_are_refused_before_any_is_parsed(read, packed, monkeypatch):
    text = events().to_csv(index=False).encode()
    monkeypatch.setattr(limits, "MAX_EVENTS", len(events()))
    assert len(read(packed(b"# 1 comment\nSince 2000\n\n" + text))) == len(events())
    monkeypatch.setattr(limits, "MAX_EVENTS", len(events()) - 1)
    monkeypatch.delattr(table, "_converted")
    with pytest.raises(rg.InputError, match="limit of"):
        read(packed(text))


@pytest.mark.parametrize("separator", ",;\t")
def test_no_separator_uncovers_a_formula(tmp_path, separator):
    places = ["a;=1+1", "b\t@SUM(1)", 'c; "+1', "d\n=1", "e;f", "=g"]
    write_csv(pd.DataFrame({"n": 1, "place": places}), tmp_path / "out.csv")
    text = (tmp_path / "out.csv").read_text()
    cells = [cell for row in csv.reader(io.StringIO(text), delimiter=separator) for cell in row]
    assert not [cell for cell in cells if cell.strip(' "')[:1] in tuple("=+@")]
    assert [p.replace("'", "") for p in pd.read_csv(tmp_path / "out.csv")["place"]] == places


@pytest.mark.parametrize("widened", [False, True])
def test_float32_selects_what_float64_does(widened):
    rows, numbers = events(), ["longitude", "latitude", "depth", "magnitude"]
    narrow = rows.astype(dict.fromkeys(numbers, "float32"))
    narrow = narrow.astype(dict.fromkeys(numbers, float)) if widened else narrow
    west = rows["longitude"].sort_values().iloc[9]
    for options in (
        {"delta_m": 0.1, "max_depth": 10.3},
        {"mc": {"2000-01-01": 3.3, "2000-05-01": 3.1}, "region": rg.Region.box(west, 13, 40, 43)},
    ):
        found, expected = known(narrow, **options), known(rows, **options)
        assert_array_equal(
            [found.m, found.x, found.scored], [expected.m, expected.x, expected.scored]
        )
        assert found.resolution == expected.resolution
    arrays = [1, 2], None, None, np.float32([4.35, 4.1])
    catalog = rg.Catalog.from_arrays(*arrays, end=3, mc=np.float32(4.1), delta_m=np.float32(0.1))
    assert (catalog.m.tolist(), catalog.mc) == ([4.4, 4.1], 4.1)
