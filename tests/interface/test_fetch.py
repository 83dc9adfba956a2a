"""Downloads from loopback servers, and the commands that follow one."""

import datetime
import json
import time

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import retas_gpu as rg
from retas_gpu.interface.cli import COMMANDS
from retas_gpu.interface.download import client
from retas_gpu.interface.download.services import HOSTS, Service
from tests.catalog.test_reading import essentials, frame_of
from tests.support.fdsn_server import Habits, serving
from tests.support.samples import BOX, MODEL

START = datetime.datetime(2020, 1, 1)
# One falls on the start, one on the end, and some on the edges of the halves.
EVENTS = [
    (
        START + datetime.timedelta(hours=3 * k),
        (175 + k % 11 + 180) % 360 - 180.0,
        -40.5,
        9.0,
        3 + k % 7 / 8,
    )
    for k in range(257)
]
QUERY = {"start": "2020-01-01", "end": "2020-02-02", "progress": False}


@pytest.fixture(autouse=True)
def waits(monkeypatch):
    """Nothing sleeps, and nothing goes through a proxy."""
    monkeypatch.setenv("no_proxy", "*")
    slept = []
    clock = type(
        "RenewalClock", (), {"sleep": slept.append, "monotonic": time.monotonic, "time": time.time}
    )
    monkeypatch.setattr(client, "time", clock)
    return slept


SERVICES = {
    "usgs": lambda: Habits(limit=40, text="csv"),
    "geonet": lambda: Habits(limit=40, refusal=413),
    "ingv": lambda: Habits(mishaps={1: 429, 2: 429}),
    "cuts answers short in silence": lambda: Habits(limit=50, refusal=None),
    "scedc": lambda: Habits(limit=60, text="scedc"),
    "packs its answers": lambda: Habits(limit=60, gzip=True, mishaps={2: "cut"}),
    "has a slow gateway": lambda: Habits(limit=40, refusal=504),
    "counts longitudes to 360": lambda: Habits(strict=True),
    "unreliable": lambda: Habits(
        limit=60, text="csv", mishaps={3: 503, 4: "cut", 5: "page", 6: "cut"}
    ),
}


@pytest.mark.parametrize("name", SERVICES)
def test_every_event_arrives_once(name, tmp_path):
    with serving(EVENTS, SERVICES[name]()) as url:
        found = rg.fetch_catalog(
            url, region=rg.Region.box(170, 190, -50, -30), out=tmp_path / "out.csv", **QUERY
        )
    assert_frame_equal(essentials(found), frame_of(EVENTS[:-1]))
    assert_frame_equal(rg.read_catalog(tmp_path / "out.csv"), found)
    assert [path.name for path in tmp_path.iterdir()] == ["out.csv"]


def test_the_selection_is_passed_on_and_an_empty_one_is_explained(tmp_path):
    with serving(EVENTS, Habits()) as url:
        found = rg.fetch_catalog(
            f"{url}/fdsnws/event/1/query?format=csv", min_magnitude=3.7, **QUERY
        )
        assert set(found["magnitude"]) == {3.75}
        with pytest.raises(rg.InputError, match="no events for this query"):
            rg.fetch_catalog(url, min_magnitude=9, out=tmp_path / "out.csv", **QUERY)
        with pytest.raises(rg.DownloadError, match=r"404 \(Not here\).*FDSN"):
            rg.fetch_catalog(f"{url}/elsewhere", out=tmp_path / "out.csv", **QUERY)
    assert not list(tmp_path.iterdir())


def test_retries_and_waits_are_bounded(waits):
    always = dict.fromkeys(range(99), 429)
    with serving(EVENTS, habits := Habits(mishaps=always, retry_after="7")) as url:
        with pytest.raises(rg.DownloadError, match=r"429.*last of 5 attempts"):
            rg.fetch_catalog(url, **QUERY)
        assert (waits, len(habits.queries)) == ([7] * 4, 5)
        for habits.retry_after in ("86400", "Fri, 01 Jan 2100 00:00:00 GMT"):
            with pytest.raises(rg.DownloadError, match="asks for a wait"):
                rg.fetch_catalog(url, **QUERY)
    assert len(waits) == 4
    with (
        serving(EVENTS[:1] * 3, Habits(limit=2)) as url,
        pytest.raises(rg.DownloadError, match="one second"),
    ):
        rg.fetch_catalog(url, **QUERY)


def test_a_failed_download_leaves_the_old_file_and_resumes(tmp_path):
    out = tmp_path / "out.csv"
    out.write_text("older")
    with serving(
        EVENTS, habits := Habits(limit=40, mishaps=dict.fromkeys(range(9, 14), 500))
    ) as url:
        with pytest.raises(rg.DownloadError, match="the same command resumes"):
            rg.fetch_catalog(url, out=out, **QUERY)
        assert out.read_text() == "older"
        assert len(rg.fetch_catalog(url, out=out, **QUERY)) == 256
    assert not any(query in habits.queries[:8] for query in habits.queries[13:])


@pytest.mark.parametrize("packed", [False, True])
def test_an_answer_that_is_too_large_or_slow_halves_the_window(packed, monkeypatch):
    monkeypatch.setattr(client, "LARGEST_ANSWER_BYTES", 20_000)
    monkeypatch.setattr(client, "SILENCE_SECONDS", 0.3)
    with serving(EVENTS, habits := Habits(gzip=packed, mishaps={1: "silence"})) as url:
        assert len(rg.fetch_catalog(url, **QUERY)) == 256
    assert len(habits.queries) == len({str(query) for query in habits.queries}) > 4


def test_a_deadline_halves_the_window_and_a_dead_service_is_given_up(monkeypatch):
    with serving(EVENTS, habits := Habits(mishaps=dict.fromkeys(range(99), 504))) as url:
        with pytest.raises(rg.DownloadError, match=r"504.*last of 5 attempts"):
            rg.fetch_catalog(url, **QUERY)
        assert len(habits.queries) == 12 + 5
    clock = iter([0, 10**4, *[10**4] * 99])
    monkeypatch.setattr(client.time, "monotonic", lambda: next(clock))
    with serving(EVENTS, habits := Habits()) as url:
        assert (len(rg.fetch_catalog(url, **QUERY)), len(habits.queries)) == (256, 3)


@pytest.mark.parametrize(
    "box", [(-180, 180), (-175, 175), (-10, 10), (-20, 0), (0, 360), (170, 370)]
)
def test_boxes_and_magnitudes_at_a_strict_service(box):
    longitudes = [-179.5, -170, -5, 0, 5, 172, 179.5]
    listed = [
        (t, longitudes[k % 7], y, z, (3, 2.9995, 3.5)[k % 3])
        for k, (t, _, y, z, _) in enumerate(EVENTS[:43])
    ]
    expected = [e for e in listed if (e[1] - box[0]) % 360 <= box[1] - box[0] and e[4] >= 3]
    with serving(listed, Habits(strict=True)) as url:
        found = rg.fetch_catalog(url, region=rg.Region.box(*box, -50, 0), min_magnitude=3, **QUERY)
    assert_frame_equal(essentials(found), frame_of(expected))


@pytest.mark.parametrize(("asked", "typed"), [("xml", "text"), ("text", "xml")])
def test_types_come_from_the_format_that_has_them(asked, typed):
    types = {3: "duplicate", 4: "outside of network interest", 9: "quarry blast"}
    with serving(EVENTS, Habits(types=types, typed=(typed,))) as url:
        found = rg.fetch_catalog(f"{url}/fdsnws/event/1/query?format={asked}", **QUERY)
    assert found["event_type"][list(types)].tolist() == list(types.values())
    catalog = rg.Catalog.from_frame(found, region=rg.Region.box(170, 190, -50, -30))
    assert catalog.removed == {"of type duplicate, quarry blast": 2}


def test_a_download_without_types_says_so():
    with serving(EVENTS, Habits(text="text")) as url, pytest.warns(match="no event types"):
        rg.fetch_catalog(f"{url}/fdsnws/event/1/query?format=text", **QUERY)


def test_names_and_addresses():
    assert all(Service.named(name).url.startswith("https://") for name in HOSTS)
    assert Service.named("GeoNet").parameters == {"format": "xml"}
    for service, message in (
        ("iris", "retired"),
        ("file:///x", "Unknown service"),
        ("http://h/query?limit=5", "Leave limit"),
    ):
        with pytest.raises(rg.InputError, match=message):
            Service.named(service)


@pytest.fixture
def as_json(retas):
    def run(*arguments):
        code, out, error = retas(*arguments, "--json")
        assert code == 0, error
        return json.loads(out)

    return run


@pytest.mark.slow
def test_from_a_download_to_a_score(retas, as_json, tmp_path):
    drawn = rg.simulate(MODEL, 400.0, region=BOX, seed=1)
    events = [
        (START + datetime.timedelta(days=t), x, y, 5.0, m)
        for t, x, y, m in drawn[list("txym")].to_numpy()
    ]
    csv, fit, table = tmp_path / "events.csv", tmp_path / "fit", tmp_path / "table.csv"
    box = "--region", -0.6, 0.7, -0.9, 1.0
    with serving(events, Habits(limit=300)) as url:
        assert as_json("fetch", url, *box, "--start", "2020", "--out", csv)["n_events"] == len(
            events
        )
    assert as_json("mc", csv, *box, "--plot", tmp_path / "mc.png")["b"]["b"] == pytest.approx(
        1.6, abs=0.3
    )
    (fitted,) = as_json(
        "fit", csv, *box, "--start", "2020", "--end", "2021", "--mc", 6, "--out", fit
    )
    assert as_json("show", fit) == fitted
    assert retas("show", fit)[1].strip() == str(rg.load(fit))
    assert as_json("check", fit)["tests"]["U"]["ks"] > 0.01
    assert as_json("decluster", fit, "--out", table)["n_events"] == fitted["n_events"]
    assert as_json("simulate", fit, "--days", 30, "--out", table)["n_events"] == len(
        pd.read_csv(table)
    )
    assert as_json("forecast", fit, "--days", 7, "--n", 200, "--catalog", csv)["table"]
    scores = as_json("score", fit, "--catalog", csv, "--out", table)
    loaded = rg.load(fit)
    expected = rg.score(loaded.model, loaded.catalog.reselect(rg.read_catalog(csv), start="2021"))
    assert (scores["held_out"], scores["n_events"]) == (True, len(events) - fitted["n_events"])
    assert (
        scores["temporal"]
        == expected.temporal
        == pytest.approx(pd.read_csv(table)["temporal"].mean())
    )
    assert "flatters" in retas("score", fit)[2]


@pytest.fixture
def days_file(tmp_path):
    drawn = rg.simulate(MODEL, 150.0, region=BOX, seed=2)
    drawn[["t", "m"]].to_csv(tmp_path / "days.csv", index=False)
    return (
        tmp_path / "days.csv",
        "--spatial",
        "none",
        "--time-unit",
        "days",
        "--time-origin",
        "2000-01-01",
    )


@pytest.mark.slow
def test_a_bootstrap_on_a_dask_cluster(retas, as_json, days_file, tmp_path):
    distributed = pytest.importorskip("distributed")
    fit, table = tmp_path / "fit", tmp_path / "table.csv"
    as_json("fit", *days_file, "--mc", 6, "--out", fit)
    options = {
        "processes": False,
        "dashboard_address": None,
        "host": "127.0.0.1",
        "protocol": "tcp://",
    }
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        found = as_json(
            "bootstrap",
            fit,
            "--n",
            4,
            "--seed",
            1,
            "--scheduler",
            cluster.scheduler_address,
            "--out",
            table,
        )
    assert found == as_json("bootstrap", fit, "--n", 4, "--seed", 1)
    assert found["params"]["c"]["stderr"] == pytest.approx(np.std(pd.read_csv(table)["c"], ddof=1))
    assert as_json("bootstrap", fit, "--n", 3, "--seed", 1, "--shape-test")["p_value"] in (
        0.25,
        0.5,
        0.75,
        1,
    )
    assert "not both" in retas("bootstrap", fit, "--workers", 2, "--scheduler", "x")[2]


@pytest.mark.slow
def test_mc_from_a_file_or_estimated(retas, as_json, days_file, tmp_path):
    (tmp_path / "mc.csv").write_text("date,mc\n2000-01-01,6.1\n2000-03-01,6.0\n")
    assert (
        "6.1 from 2000-01-01, 6 from 2000-03-01"
        in retas("fit", *days_file, "--mc", tmp_path / "mc.csv", "--taper")[1]
    )
    assert "estimated mc = 6." in retas("fit", *days_file, "--mc", "auto")[1]
    (tmp_path / "mc.csv").write_text("2000-01-01,6.1\nlater,6.0\n")
    assert "line 2" in retas("fit", *days_file, "--mc", tmp_path / "mc.csv")[2]
    assert "--mc must be" in retas("fit", *days_file, "--mc", "high")[2]


def test_every_command_takes_h_and_json(retas):
    for command in COMMANDS:
        code, out, _ = retas(command, "-h")
        assert code == 0
        assert "--json" in out
