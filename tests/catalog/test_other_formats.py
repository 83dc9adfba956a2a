"""Formats beyond the plain table, options for odd files, and the limits on hostile ones."""

import datetime
import gzip
import io
import json
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import retas_gpu as rg
from tests.catalog.test_reading import COLUMNS, EXPECTED, HEADER, ROW, essentials, frame_of
from tests.support import writers
from tests.support.samples import DATA

EVENTS = st.lists(
    st.tuples(
        st.integers(40 * 10**9, 170 * 10**9).map(
            lambda k: datetime.datetime(1970, 1, 1) + datetime.timedelta(milliseconds=10 * k)
        ),
        # In hundredths of a minute of arc.
        *(
            st.integers(-limit * 6000, limit * 6000 - 1).map(lambda k: k / 6000)
            for limit in (180, 90)
        ),
        st.integers(0, 7000).map(lambda k: k / 10),
        st.integers(1, 90).map(lambda k: k / 10),
    ),
    min_size=1,
    max_size=6,
    unique_by=lambda event: event[0],
)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("formats") / "catalog"

    def from_content(content, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return rg.read_catalog(path, **options)

    return from_content


@pytest.mark.parametrize("name", writers.WRITERS)
@settings(max_examples=40)
@given(events=EVENTS, packed=st.sampled_from([bytes, gzip.compress, writers.zipped]))
@pytest.mark.slow
def test_what_is_written_reads_back_the_same(read, name, events, packed):
    write, options = writers.WRITERS[name]
    found = read(packed(write(events)), **options)
    assert_frame_equal(essentials(found), frame_of(sorted(events)), rtol=0, atol=1e-6)


SAMPLE = [
    (datetime.datetime(2016, 2, 13, 13, 6, 1, 500_000), -117.25, 34.5, 8.0, 4.1),
    (datetime.datetime(2016, 3, 1, 4, 7, 21), -116.5, 33.75, 12.5, 3.2),
]
SOUND = (
    {name: (write(SAMPLE), options) for name, (write, options) in writers.WRITERS.items()}
    | {path.name: (path.read_bytes(), {}) for path in sorted((DATA / "forms").iterdir())}
    | {"zip": (writers.zipped(writers.geojson(SAMPLE)), {})}
)


@pytest.mark.parametrize("name", SOUND)
@settings(max_examples=25)
@given(
    place=st.floats(0, 1),
    length=st.sampled_from([0, 1, 3, 40, 10**6]),
    junk=st.binary(max_size=3) | st.text('0123456789-.,:; \n"e{[#', max_size=6).map(str.encode),
    skip=st.booleans(),
)
def test_damage_gives_an_input_error_or_events_on_the_globe(read, name, place, length, junk, skip):
    content, options = SOUND[name]
    at = int(place * len(content))
    try:
        events = read(content[:at] + junk + content[at + length :], **options, skip_bad_rows=skip)
    except rg.InputError:
        return
    assert str(events["time"].dtype) == "datetime64[us, UTC]"
    assert "latitude" not in events or not (events["latitude"].abs() > 90).any()


def test_the_shared_cases(shared):
    folder = shared / "cases/files"
    for name, case in json.loads((folder / "expected.json").read_text()).items():
        if "refuse" in case:
            with pytest.raises(rg.InputError):
                rg.Catalog.from_frame(rg.read_catalog(folder / name), **case.get("selection", {}))
            continue
        events = rg.read_catalog(folder / name, **case.get("options", {}))
        assert len(events) == case["rows"], name
        for row, (time, *values) in ((0, case["first"]), (-1, case["last"])):
            assert events["time"].iloc[row] == pd.Timestamp(time), name
            assert_allclose(events[COLUMNS[1:]].iloc[row], values, atol=6e-3, err_msg=name)


DATED = "2016-02-13,13:06:00,1,2,4\n"


def test_a_clock_under_an_unknown_name_is_not_lost(read):
    for header in ("date,klukka,lon,lat,mag\n", "time,klukka,lon,lat,mag\n"):
        with pytest.warns(rg.RetasWarning, match="klukka was read as the clock"):
            assert read(header + DATED)["time"][0].hour == 13
        frame = pd.read_csv(io.StringIO(header + DATED + DATED.replace("1,2", "2,3")))
        assert rg.Catalog.from_frame(frame).origin.hour == 13
    with pytest.raises(rg.InputError, match=r"clock times \(a, b\)"):
        read("date,a,b,lon,lat,mag\n2016-02-13,13:06,14:06,1,2,4\n")
    with pytest.warns(rg.RetasWarning, match=r"at midnight.*\(stund\)"):
        read("date,stund,lon,lat,mag\n2016-02-13,13,1,2,4\n")


def test_other_columns_do_not_get_in_the_way_of_a_time(read):
    text = "year,month,day,hour,minute,datum,T,lon,lat,mag\n2016,2,13,13,6,WGS84,71.5,1,2,4\n"
    assert read(text)["time"][0] == EXPECTED["time"][1]
    frame = EXPECTED.assign(time=EXPECTED["time"].astype(str), year=16, month="Feb", day="Monday")
    assert rg.Catalog.from_frame(frame).origin == EXPECTED["time"][0]


def test_several_time_columns_must_agree_unless_one_is_utc(read):
    row = "2016-02-13,13:06:00,2016-02-13 14:06:00,1,2,4\n"
    with pytest.raises(rg.InputError, match="several time columns"):
        read("date,time,datetime,lon,lat,mag\n" + row)
    assert read("date,time,datetime (UTC),lon,lat,mag\n" + row)["time"][0].hour == 14


@pytest.mark.parametrize(
    ("unit", "depths", "sign"),
    [
        ("m", (8000, 45000), "metres"),
        ("-km", (-8, -45), "negative"),
        ("-m", (-8000, -45000), "metres.*negative"),
    ],
)
def test_depths_in_other_units_never_select_the_wrong_events(read, unit, depths, sign):
    text = HEADER + "".join(
        f"2016-02-0{k + 1}T10:00:00,{k},{k},{d},4\n" for k, d in enumerate(depths)
    )
    with pytest.warns(rg.RetasWarning, match=f"{sign}.*--depth-unit={unit} "):
        events = read(text)
    for frame in (events, pd.read_csv(io.StringIO(text))):
        with pytest.raises(rg.InputError, match=sign):
            rg.Catalog.from_frame(frame, max_depth=30)
    assert list(read(text, depth_unit=unit)["depth"]) == [8, 45]


def test_depths_above_sea_level_and_placeholders_are_no_cause_for_doubt(read):
    for depths in ((-1, -1, -1, 10), (-0.5, 3, 7, 999)):
        events = read(
            HEADER + "".join(f"2016-02-0{k + 1},{k},{k},{d},4\n" for k, d in enumerate(depths))
        )
        assert rg.Catalog.from_frame(events, max_depth=30).warnings == ()


def test_numbers_as_times_need_a_unit_unless_only_one_is_plausible(read):
    for values in ((0, 1.5), (42401.2, 42405.0), (100, 4e8), (2457000.5, 2457001.5)):
        with pytest.raises(rg.InputError, match="--time-unit days --time-origin"):
            read("time,mag\n" + "".join(f"{value},4\n" for value in values))
    with pytest.warns(rg.RetasWarning, match="decimal years"):
        assert read("time,mag\n2015.5,4\n")["time"][0].month == 7
    with pytest.warns(rg.RetasWarning, match="milliseconds since 1970"):
        assert list(read("time,mag\n-1e12,4\n1.4e12,4\n")["time"].dt.year) == [1938, 2014]
    assert read("days,mag\n1.5,4\n", time_origin="2000-01-01")["time"][0].hour == 12
    with pytest.raises(rg.InputError, match="time_unit must be one of"):
        read("time,mag\n1,4\n", time_unit="moons")


def test_bad_rows_are_skipped_only_on_request_and_are_listed(read):
    bad = [
        "2016-02-01T25:61:00,1,2,3,4",
        "2016-02-02,1,2,3,big",
        "2016-02-03,1,95,3,4",
        "2016-02-04,1",
    ]
    text = HEADER + ROW * 4 + "\n".join(bad)
    with pytest.raises(rg.InputError, match="--skip-bad-rows"):
        read(text)
    with pytest.warns(rg.RetasWarning, match=r"(?s)4 bad row.*line 6.*line 7.*line 8.*line 9"):
        events = read(text, skip_bad_rows=True)
    assert len(events) == len(events.attrs["skipped_rows"]) == 4
    with pytest.raises(rg.InputError, match="too many to skip"):
        read(HEADER + ROW + "\n".join(bad), skip_bad_rows=True)


def test_a_file_without_a_header_says_how_to_name_its_columns(read):
    content = writers.WRITERS["by position"][0](SAMPLE)
    with pytest.raises(rg.InputError, match=r"no header.*by position"):
        read(content)
    with pytest.raises(rg.InputError, match="count from 1"):
        read(content, columns={"time": 0, "magnitude": 1})
    assert read("time,lon,lat,mag,mag\n" + ROW, columns={"magnitude": 5})["magnitude"][0] == 4


def test_magnitude_types_are_not_event_types(read):
    text = "time,lon,lat,Type,mag\n2016-02-01,1,2,ML,4\n2016-02-02,2,3,Mw,4\n"
    assert list(read(text)["magnitude_type"]) == ["ML", "Mw"]
    for frame in (read(text), pd.read_csv(io.StringIO(text))):
        assert len(rg.Catalog.from_frame(frame, event_types="earthquake").t) == 2


def test_catalog_objects_and_a_bulletin(read):
    from csep.core.catalogs import CSEPCatalog
    from obspy.core import event as obspy

    catalog, rows = obspy.Catalog(), []
    for k, (time, longitude, latitude, depth, m) in enumerate(EXPECTED.itertuples(index=False)):
        origin = obspy.Origin(
            time=time.timestamp(), longitude=longitude, latitude=latitude, depth=1000 * depth
        )
        catalog.append(
            obspy.Event(origins=[origin], magnitudes=[obspy.Magnitude(mag=m, magnitude_type="ML")])
        )
        rows.append((str(k), round(time.timestamp() * 1000), latitude, longitude, depth, m))
    for given_object in (catalog, CSEPCatalog(data=rows)):
        assert_frame_equal(essentials(rg.read_catalog(given_object)), EXPECTED)
        assert_allclose(rg.Catalog.from_frame(given_object).m, EXPECTED["magnitude"])
    nordic = " 2016  213 1306  0.0 L -21.500 179.250 33.0  AAA  8 0.2 6.0LAAA".ljust(79) + "1\n\n"
    assert_frame_equal(essentials(read(nordic)), EXPECTED[1:2].reset_index(drop=True))
    with pytest.raises(rg.InputError, match="ObsPy cannot read"):
        read("a\nb\nCENTROID: c\nd\ne\n")


@pytest.mark.parametrize(
    ("module", "content", "extra"),
    [("pyarrow", b"PAR1", "parquet"), ("obspy", b"DATA_TYPE BULLETIN IMS1.0\n", "bulletins")],
)
def test_a_missing_extra_is_named(read, monkeypatch, module, content, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(rg.InputError, match=rf"pip install .*\[{extra}\]"):
        read(content)


def test_an_archive_must_hold_one_catalog(read):
    with pytest.raises(rg.InputError, match=r"2 files.*a.csv, b.csv"):
        read(writers.zipped(b"", ["a.csv", "b.csv"]))
    workbook = (DATA / "forms/workbook.xlsx").read_bytes()
    assert_frame_equal(essentials(read(writers.zipped(workbook))), EXPECTED)


def workbook_with(row, column):
    book, saved, edited = openpyxl.Workbook(), io.BytesIO(), io.BytesIO()
    for line in (HEADER, ROW):
        book.active.append(line.strip().split(","))
    book.active.cell(777, column, 1)
    book.save(saved)
    with zipfile.ZipFile(saved) as old, zipfile.ZipFile(edited, "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b'777"', b'%d"' % row))
    return edited.getvalue()


HOSTILE = {
    "a cell far down": (lambda: workbook_with(2 * 10**9, 1), "row number past"),
    "a cell far right": (lambda: workbook_with(3, 16_000), "1,000 columns"),
    "a wide row": (lambda: HEADER + ROW + "a," * 400_000, "1,000 columns"),
    "wide rows of blanks": (lambda: ("a " * 400_000 + "\n") * 3, "1,000 columns"),
    "blank lines": (
        lambda: gzip.compress((HEADER + ROW + "\n" * 30_000_000).encode(), 1),
        "empty rows",
    ),
    "comments": (lambda: HEADER + ROW + "# no event\n" * 60_000, "not events"),
    "deep JSON": (lambda: '{"a":' * 200_000, "not valid JSON"),
}


@pytest.mark.parametrize("name", HOSTILE)
def test_hostile_shapes_meet_a_limit(read, name):
    content, message = HOSTILE[name]
    with pytest.raises(rg.InputError, match=message):
        read(content())


def test_a_spreadsheets_empty_rows_and_columns_are_fine(read):
    text = "".join(line.strip() + "," * 3000 + "\n" for line in (HEADER, ROW)) + ",,,,\n" * 70_000
    assert np.array_equal(read(text.replace("," * 3000, "", 1))["magnitude"], [4])
