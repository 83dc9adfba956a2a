import csv
import json
import os
import pty
import re
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import retas_gpu as rg
from retas_gpu.backends.cpu.backend import CpuPairs
from retas_gpu.interface import demo, doctor
from retas_gpu.interface.commands import fitting
from retas_gpu.tasks.fitting import climb
from tests.support.samples import simulated, variant

SELECTION = ["--region", "164", "-178", "-48", "-35", "--start", "1997-01-01", "--mc", "5"]
RISKY = ["=1+1", "+1", "-1", "@SUM(A1)", "[bold]$x$ \x1b[31m"]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Holds events.csv, and fit.retas up to 2014."""
    monkeypatch.chdir(tmp_path)
    events = demo.synthetic_events(1, "numba")
    events.assign(id=np.resize(RISKY, len(events))).to_csv("events.csv", index=False)
    catalog = rg.Catalog.from_frame(
        rg.read_catalog("events.csv"),
        region=demo.REGION,
        start="1997-01-01",
        end="2014-01-01",
        mc=5,
    )
    rg.fit(catalog).save("fit.retas")
    return tmp_path


def test_demo(retas):
    code, out, err = retas("demo")
    assert code == 0
    assert "listed twice" not in out + err
    assert "synthetic" in out
    assert re.search(r"Ranked by AIC:\n.*\n +gamma", out)


def test_fit_reports_what_it_assumed_and_found(folder, retas):
    code, out, _ = retas("fit", "events.csv")
    assert code == 0
    for text in (
        "assumed mc",
        "converged: yes; on a bound: none; covariance: usable",
        "back end: ",
        "95% interval",
        "branching ratio",
        "test of shape = 1",
    ):
        assert text in out


def test_json_is_alone_on_standard_output(folder, retas):
    options = ["--renewal", "all", "--fixed", "p=1.1,shape=0.8", "--json", "--out", "best.retas"]
    code, out, err = retas("fit", "events.csv", *SELECTION, *options)
    fits = json.loads(out)
    assert (code, len(fits)) == (0, 3)
    assert {
        "renewal",
        "n_events",
        "params",
        "stderr",
        "loglik",
        "aic",
        "converged",
        "warnings",
    } <= fits[0].keys()
    assert all(fit["params"]["p"] == 1.1 for fit in fits)
    assert rg.load("best.retas").aic == min(fit["aic"] for fit in fits)
    assert "scored events" in err


def test_a_fit_that_failed_exits_with_1(folder, retas, monkeypatch):
    monkeypatch.setattr(climb, "_ROUNDS", 0)
    code, out, err = retas("fit", "events.csv", "--out", "bad.retas")
    assert code == 1
    assert "NOT CONVERGED" in out
    assert "did not converge" in err
    assert "did not converge" in retas("check", "bad.retas")[2]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit absent.csv", "File not found"),
        ("fit .", "is a folder"),
        ("fit events.csv --columns magnitude=Mw", "no column 'Mw'"),
        ("fit events.csv --mc 9", "No events are left"),
        ("fit events.csv --mc 6.9", "Too few events"),
        ("fit events.csv --mc nan", "mc must be a finite"),
        ("fit events.csv --start 2010-01-01 --end 2000-01-01", "must be before end"),
        ("fit events.csv --region -48 -35 164 182", "swapped"),
        ("fit events.csv --fixed c=-1", "c must be greater than 0"),
        ("fit events.csv --fixed c", "NAME=VALUE"),
        ("fit events.csv --renewal poisson", "renewal must be one of"),
        ("fit events.csv --polygon events.csv", "not valid GeoJSON"),
        ("fit events.csv --out events.csv", "is an input file"),
        ("fit events.csv --out link.csv", "is an input file"),
        ("fit events.csv --out absent/fit.retas", "Cannot write"),
        ("fit events.csv --out .", "is a folder"),
        ("fit events.csv --plot fit.gif", "Cannot draw"),
        ("check events.csv", "not a saved fit"),
        ("decluster fit.retas --out fit.retas", "is an input file"),
        ("simulate fit.retas --days -1 --out a.csv", "days must be greater"),
        ("simulate fit.retas --days 9999 --max-events 5 --out a.csv", "limit of 5 events"),
        ("forecast fit.retas --days 1 --out a.csv --rate-map a.csv", "Two outputs"),
        ("forecast fit.retas --days 1 --end 2015-01-01", "--end needs --catalog"),
    ],
)
def test_bad_input_gets_one_line_and_exit_2(folder, retas, monkeypatch, arguments, message):
    monkeypatch.setattr(fitting, "fit_each", None)  # all of these are found before a fit starts
    (folder / "link.csv").symlink_to("events.csv")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    code, _, err = retas(*arguments.split())
    (line,) = [line for line in err.splitlines() if not line.startswith(("warning", "Compiling"))]
    assert code == 2
    assert line.startswith("error: ")
    assert message in line
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_text_from_a_catalog_is_inert(folder, retas):
    assert retas("decluster", "fit.retas", "--out", "out.csv", "--seed", 1)[0] == 0
    with open("out.csv", newline="") as stream:
        rows = list(csv.DictReader(stream))
    assert [row["event_id"] for row in rows[:5]] == [f"'{text}" for text in RISKY[:4]] + RISKY[4:]
    assert not any(row["parent_id"].startswith(tuple("=+-@")) for row in rows)
    assert (float(rows[0]["latitude"]) < 0, rows[0]["tree_0"]) == (True, "-1")
    (folder / "odd.csv").write_text(f"time,lon,lat,mag\n2000-01-01,1,2,{RISKY[4]}\n")
    assert "[bold]$x$ \\x1b[31m" in retas("fit", "odd.csv")[2]


@pytest.mark.slow
def test_simulated_catalogs_are_read_back(folder, retas):
    assert (
        retas(
            "simulate",
            "fit.retas",
            "--days",
            30_000,
            "--n",
            2,
            "--seed",
            1,
            "--m-max",
            8,
            "--out",
            "sim.csv",
        )[0]
        == 0
    )
    model = rg.load("fit.retas").model
    drawn = rg.simulate(model, 30_000, 2, seed=1, m_max=8).query("catalog_id == 1")
    events = rg.read_catalog("sim.csv").query("catalog_id == '1'")
    catalog = rg.Catalog.from_frame(events, region=demo.REGION, start="1997-01-01", mc=5)
    assert_allclose(
        np.c_[catalog.t, catalog.x, catalog.y, catalog.m], drawn[["t", "x", "y", "m"]], atol=1e-8
    )
    assert events["longitude"].min() < -178
    assert "--catalog-id" in retas("fit", "sim.csv")[2]
    (refit,) = json.loads(retas("fit", "sim.csv", "--catalog-id", 1, *SELECTION, "--json")[1])
    assert abs(refit["params"]["p"] - model.triggering.p) < 4 * refit["stderr"]["p"]
    assert re.search(
        r"[1-9]\d of them empty",
        retas("simulate", "fit.retas", "--days", 1, "--n", 50, "--seed", 1, "--out", "few.csv")[1],
    )
    assert set(pd.read_csv("few.csv")["catalog_id"]) == set(range(50))


def test_forecast_from_a_newer_catalog(folder, retas):
    common = ["forecast", "fit.retas", "--days", 30, "--n", 200, "--seed", 1, "--end", "2015-03-01"]
    code, out, _ = retas(
        *common, "--catalog", "events.csv", "--out", "whole.csv", "--rate-map", "map.csv"
    )
    assert code == 0
    assert re.search(r"30 days from 2015-03-01: 200 continuations, m_max = \d", out)
    assert list(pd.read_csv("map.csv")) == ["longitude", "latitude", "rate"]
    pd.read_csv("events.csv", dtype=str).query("time > '2013'").to_csv("recent.csv", index=False)
    assert (
        "known events are as they were"
        in retas(*common, "--catalog", "recent.csv", "--out", "joined.csv")[1]
    )
    assert (folder / "joined.csv").read_text() == (folder / "whole.csv").read_text()


@pytest.mark.parametrize("kind", ["dated", "plane", "time only"])
@pytest.mark.slow
def test_every_command_and_plot_works_from_the_saved_fit_alone(folder, retas, kind):
    os.remove("events.csv")
    if kind != "dated":
        model = variant() if kind == "plane" else variant(spatial=None)
        rg.fit(simulated(model, 150, None), spatial=model.spatial and "gaussian").save("fit.retas")
    for command in (
        "check",
        "decluster --out a.csv",
        "forecast --days 5 --n 300 --seed 1 --out b.csv",
    ):
        name, *options = command.split()
        code, out, _ = retas(name, "fit.retas", *options, "--plot", f"{name}.png")
        assert (code, "back end" in out) == (0, True)
        assert (folder / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    assert retas("simulate", "fit.retas", "--days", 50, "--seed", 1, "--out", "c.csv")[0] == 0


def test_maps_run_across_180_with_a_true_aspect(folder):
    fit = rg.load("fit.retas")
    for figure in (fit.plot(), rg.forecast(fit.model, fit.catalog, 30.0, 300, seed=1).plot()):
        axes = figure.axes[0]
        assert axes.get_xlim() == (164, 182)
        assert axes.get_aspect() == pytest.approx(1 / np.cos(np.radians(41.5)))
        assert [axes.xaxis.get_major_formatter()(x, 0) for x in (175, 180, 182)] == [
            "175°E",
            "180°",
            "178°W",
        ]


def test_doctor_passes_and_can_fail(retas, monkeypatch):
    monkeypatch.setattr(doctor, "DAYS", 5000.0)
    code, out, _ = retas("doctor")
    assert (code, len(re.findall(r"numba .* ok", out))) == (0, 6)
    sums = CpuPairs.sums
    monkeypatch.setattr(CpuPairs, "sums", lambda *arguments: sums(*arguments) * 1.001)
    code, out, _ = retas("doctor")
    assert (code, "FAILED" in out) == (1, True)


@pytest.mark.slow
def test_a_terminal_shows_progress_and_ctrl_c_prints_initial(tmp_path):
    events = rg.simulate(demo.MODEL, 500_000.0, seed=1)
    when = pd.Timestamp("2000-01-01") + pd.to_timedelta(events["t"] / 100, "D")
    events.assign(time=when, lon=events["x"], lat=events["y"]).to_csv(tmp_path / "long.csv")
    screen, terminal = pty.openpty()
    # With no quiet start, Ctrl-C falls in the first law's fit however quick the machine is.
    at_once = (
        "import runpy, retas_gpu.tasks.progress as progress; progress._QUIET_SECONDS = 0; "
        "runpy.run_module('retas_gpu', run_name='__main__')"
    )
    command = [
        sys.executable,
        "-c",
        at_once,
        "fit",
        tmp_path / "long.csv",
        "--spatial",
        "power-law",
        "--renewal",
        "all",
    ]
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "200"}
    with subprocess.Popen(
        command,
        stderr=terminal,
        stdout=subprocess.DEVNULL,
        env=environment,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        os.close(terminal)
        shown = b""
        while b"loglik" not in shown:
            shown += os.read(screen, 4096)
        process.send_signal(signal.SIGINT)
        while not re.search(rb"--initial scale=.*gamma=\S+\r\n", shown):
            shown += os.read(screen, 4096)
    os.close(screen)
    assert process.returncode == 130
    assert b"Traceback" not in shown
