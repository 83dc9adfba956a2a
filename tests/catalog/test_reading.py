import datetime
import gzip
import shutil
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

import retas_gpu as rg
from retas_gpu.catalog import limits
from tests.support.samples import DATA

HEADER = "time,longitude,latitude,depth,magnitude\n"
COLUMNS = HEADER.strip().split(",")


def frame_of(rows):
    frame = pd.DataFrame(rows, columns=COLUMNS).astype(dict.fromkeys(COLUMNS[1:], float))
    # Through NumPy, because pandas 2 parses only the years 1678 to 2262.
    times = np.array([row[0] for row in rows], dtype="datetime64[us]")
    return frame.assign(time=pd.Series(times).dt.tz_localize("UTC"))


EXPECTED = frame_of(
    [
        ("2016-02-01T00:00:00", -170.5, -20.25, 10.5, 5.1),
        ("2016-02-13T13:06:00", 179.25, -21.5, 33, 6),
        ("2016-12-31T23:59:30.5", -179.75, -19.125, 0.25, 4.75),
    ]
)


def essentials(events):
    return events[COLUMNS].assign(longitude=(events["longitude"] + 180) % 360 - 180)


@pytest.fixture
def read(tmp_path):
    def from_text(content, **options):
        path = tmp_path / "catalog"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return rg.read_catalog(path, **options)

    return from_text


@pytest.mark.parametrize("path", sorted((DATA / "forms").iterdir()), ids=lambda path: path.name)
def test_every_form_gives_the_same_events(path, tmp_path):
    misnamed = shutil.copy(path, tmp_path / "download.bin")
    assert_frame_equal(essentials(rg.read_catalog(misnamed)), EXPECTED)


TIME_FORMS = {
    "iso": (["Time"], lambda t: [t.isoformat()]),
    "offset": (
        ["origin time"],
        lambda t: [(t + datetime.timedelta(hours=5.5)).isoformat() + "+05:30"],
    ),
    "two columns": (["DATE", "Time (UTC)"], lambda t: [t.date().isoformat(), t.time().isoformat()]),
    "day first": (["date", "time"], lambda t: [f"{t:%d/%m/%Y}", t.time().isoformat()]),
    "month first": (["time"], lambda t: [f"{t:%m/%d/%Y %I:%M:%S.%f %p}"]),
    "six columns": (
        ["Year", "Month", "Day", "Hour", "Minute", "Second"],
        lambda t: [*t.timetuple()[:5], t.second + t.microsecond / 1e6],
    ),
}
EVENTS = st.lists(
    st.tuples(
        st.datetimes(datetime.datetime(1000, 1, 1), datetime.datetime(2500, 1, 1)),
        *(
            st.integers(low * 1000, high * 1000 - 1).map(lambda k: k / 1000)
            for low, high in ((-180, 180), (-90, 90), (-2, 700), (-2, 9))
        ),
    ),
    min_size=1,
    max_size=8,
    unique_by=lambda event: event[0],
)


@settings(max_examples=400)
@given(
    events=EVENTS,
    times=st.sampled_from(list(TIME_FORMS)),
    separator=st.sampled_from([",", ";", "\t", "|"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n"]),
    quirks=st.sets(st.sampled_from(["title", "blank", "joined", "360", "gzip", "commas", "upper"])),
)
@pytest.mark.slow
def test_random_catalogs_round_trip(
    tmp_path_factory, events, times, separator, encoding, newline, quirks
):
    names, write_time = TIME_FORMS[times]
    header = separator.join([*names, "Longitude (°)", " lat", "depth_km", "Mag"])
    lines = ["Séismes 1000-2500", ""] * ("title" in quirks) + [
        header.upper() if "upper" in quirks else header
    ]
    for time, longitude, *rest in events:
        cells = [*write_time(time), longitude % 360 if "360" in quirks else longitude, *rest]
        line = separator.join(map(str, cells))
        lines.append(line.replace(".", ",") if "commas" in quirks and separator != "," else line)
        lines += [""] * ("blank" in quirks) + [header] * ("joined" in quirks)
    content = newline.join(lines).encode(encoding)
    path = tmp_path_factory.getbasetemp() / "random"
    path.write_bytes(gzip.compress(content) if "gzip" in quirks else content)
    found = rg.read_catalog(path, dayfirst=times == "day first")
    assert_frame_equal(essentials(found), frame_of(sorted(events)), rtol=0, atol=1e-9)


def test_several_files_are_merged():
    forms = DATA / "forms"
    events = rg.read_catalog([forms / "clean.csv", forms / "quakeml.xml"])
    assert events.equals(rg.read_catalog(forms / "clean.csv", forms / "quakeml.xml"))
    assert rg.Catalog.from_frame(events).removed == {"repeated rows": 3}


def test_options_settle_what_a_file_does_not_say(read):
    def first_time(text, header=HEADER, **options):
        return read(f"{header}{text},1,2,3,4\n", **options)["time"][0].isoformat()[:16]

    assert first_time("01/02/2016 10:00", dayfirst=True) == "2016-02-01T10:00"
    assert first_time("01/02/2016 10:00", dayfirst=False) == "2016-01-02T10:00"
    assert first_time("2016-07-01 10:00", timezone="Europe/Rome") == "2016-07-01T08:00"
    assert first_time("1556-01-23 10:00", timezone="+08:00") == "1556-01-23T02:00"
    assert first_time("2016-07-01T10:00:00Z", timezone="Europe/Rome") == "2016-07-01T10:00"
    assert (
        first_time("2016-07-01 10:00", HEADER.replace("time", "time (UTC+9)")) == "2016-07-01T01:00"
    )
    assert first_time("2015.5", HEADER.replace("time", "decimal_year")) == "2015-07-02T12:00"
    text = "Zaman,Boylam,Enlem,ML,Büyüklük\n2016-02-01,1,2,3,4\n".encode("cp1254")
    columns = {"time": "Zaman", "longitude": "boylam", "latitude": "Enlem", "magnitude": "Büyüklük"}
    assert read(text, columns=columns, encoding="cp1254")["magnitude"][0] == 4


ROW = "2016-02-01T10:00:00,1,2,3,4\n"


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (HEADER + "01/02/2016,1,2,3,4\n03/04/2016,1,2,3,4\n", {}, "line 2.*--dayfirst"),
        (
            HEADER + "13/02/2016,1,2,3,4\n02/13/2016,1,2,3,4\n",
            {},
            "line 2 has the day first but line 3",
        ),
        (
            HEADER + "13/02/2016,1,2,3,4\n",
            {"dayfirst": False},
            "line 2 cannot have the month first",
        ),
        (HEADER + "01/02/16,1,2,3,4\n", {}, "four-digit year"),
        (
            HEADER + ROW + "\n2016-02-01T15:67:33,1,2,3,4\n",
            {},
            "line 4: '2016-02-01T15:67:33' in column time.*clock",
        ),
        (HEADER + "2016-02-30T10:00:00,1,2,3,4\n", {}, "not a date in the calendar"),
        (HEADER + "soon,1,2,3,4\n", {}, "not a date and time"),
        (HEADER + "42401.5,1,2,3,4\n", {}, "numbers, not dates.*--time-unit.*--time-origin"),
        (
            HEADER + "2016-10-30 02:30,1,2,3,4\n",
            {"timezone": "Europe/Rome"},
            "line 2.*clock change",
        ),
        (HEADER + ROW, {"timezone": "Mars/Olympus"}, "Unknown timezone"),
        (HEADER.replace("time", "Time (IST)") + ROW, {}, "local times.*--timezone"),
        (
            "time,lon,lat,ML,Mw\n" + ROW,
            {},
            r"several magnitude columns \(ML, Mw\).*--columns magnitude=ML",
        ),
        ("time,lon,lat,depth,size\n" + ROW, {}, "no magnitude column.*--columns"),
        ("time,lon,y,depth,mag\n" + ROW, {}, "no latitude column"),
        (HEADER + ROW, {"columns": {"magnitude": "Mw"}}, "no column 'Mw'"),
        (HEADER + ROW, {"columns": {"size": "Mw"}}, "no role 'size'"),
        (HEADER + "2016-02-01,1,2,3,big\n", {}, "line 2: 'big' in column magnitude"),
        (HEADER + "2016-02-01,1,2,3,inf\n", {}, "'inf' in column magnitude"),
        (HEADER + "2016-02-01,-41,174,3,4\n", {}, "look swapped"),
        (HEADER + ROW + "2016-02-01,1,5,2,5,3,4\n", {}, "line 3 has 7 fields"),
        (HEADER + ROW + "2016-02-01,1,2", {}, "line 3 has 3 fields"),
        (
            HEADER + ROW + "time,latitude,longitude,depth,magnitude\n" + ROW,
            {},
            "line 3 is a header that differs",
        ),
        (
            HEADER.strip() + ",place\n" + ROW.strip() + ',"open\n' + ROW + ROW,
            {},
            "line 2 opens a quotation",
        ),
        (HEADER, {}, "no events"),
        ("", {}, "empty"),
        (b"\x89PNG\0\0\1\2", {}, "binary file"),
        ('{"type": "FeatureCollection"}', {}, "JSON"),
        ("<html><body>503</body></html>", {}, "error page"),
        ("<quakeml><eventParameters><event>", {}, "not well-formed"),
        ('<!DOCTYPE q [<!ENTITY a "b">]><quakeml>&a;</quakeml>', {}, "entities"),
        (gzip.compress((HEADER + ROW * 50).encode())[:-12], {}, "incomplete gzip"),
        (b"PK\x03\x04 and no more", {}, "not a readable xlsx"),
        (HEADER + "x" * 2**20, {}, "line over the limit"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_ambiguous_or_broken_files_are_explained(read, content, options, message):
    with pytest.raises(rg.InputError, match=message):
        read(content, **options)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (HEADER + ROW + "2016-02-02,1,2,3,-9.99\n", "taken as missing"),
        (HEADER + "2016-02-02,1,2,9000,4\n", "deeper than 800 km"),
        (HEADER + ROW + "#" + ROW, "skipped as comments"),
        (HEADER + ROW + "End of the list\n", "one piece of text"),
        (ROW + HEADER + ROW, "line 1 is full of numbers but above the header"),
        ("date,time,lon,lat,mag\n2016-02-02,,1,2,4\n", "put at midnight"),
        ("time,mag\n2016-02-02,4\n", "no longitude and latitude"),
        ((HEADER.strip() + ",place\n" + ROW.strip() + ",Île\n").encode("cp1252"), "Windows-1252"),
    ],
)
def test_nothing_is_assumed_in_silence(read, content, message):
    with pytest.warns(rg.RetasWarning, match=message):
        read(content)


def test_quakeml_in_a_multi_byte_encoding(read):
    text = (DATA / "forms/quakeml.xml").read_text().replace('"1.0"', '"1.0" encoding="Shift_JIS"')
    assert list(read(text.replace('"e0"', '"地震"').encode("shift_jis"))["event_id"]) == [
        "地震",
        "e1",
        "e2",
    ]


@pytest.mark.slow
def test_limits(read, monkeypatch, tmp_path):
    content = (HEADER + ROW * 5000).encode()
    with monkeypatch.context() as patch:
        patch.setattr(limits, "MAX_EVENTS", 4999)
        with pytest.raises(rg.InputError, match="limit of 4,999 events"):
            read(content)
    with monkeypatch.context() as patch:
        patch.setattr(limits, "MAX_FILE_BYTES", 100_000)
        for packed in (content, gzip.compress(content)):
            with pytest.raises(rg.InputError, match="more than the limit"):
                read(packed)
    bomb = (" " * 1023 + "\n").encode() * 40_000
    with pytest.raises(rg.InputError, match="200 times its size"):
        read(gzip.compress(content + bomb))
    with zipfile.ZipFile(tmp_path / "bomb.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", bomb)
    with pytest.raises(rg.InputError, match="200 times its size"):
        rg.read_catalog(tmp_path / "bomb.xlsx")
