"""`retas rolling` and `retas floatcsep`, without pyCSEP."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import retas_gpu as rg
from retas_gpu.interface.csep.archive import Archive
from tests.support.samples import ROOT
from tests.tasks.test_forecast_preset import ORIGIN, REGION, TRUTH, dated

COMMAND = ["rolling", "fit.retas", "--catalog", "quakes.csv", "--days", 20, "--n", 30]
RUN = [*COMMAND, "--end", "1984-03-15", "--out", "run"]


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder, events = tmp_path_factory.mktemp("inputs"), dated(TRUTH, 1600, 4)
    events.to_csv(folder / "quakes.csv", index=False)
    catalog = rg.Catalog.from_frame(
        rg.read_catalog(folder / "quakes.csv"), region=REGION, start=ORIGIN, end="1984-01-01", mc=3
    )
    rg.fit(catalog, "exponential").save(folder / "fit.retas")
    return folder


@pytest.fixture(autouse=True)
def _in_a_copy(inputs, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(inputs, tmp_path / "work"))


def files(folder):
    return {path.name: path.read_bytes() for path in Path(folder).rglob("*.*")}


def test_it_writes_what_the_function_gives(retas):
    code, out, _ = retas(*RUN, "--seed", 1, "--json")
    fit, table = rg.load("fit.retas"), pd.read_csv("run/windows.csv")
    windows = list(
        rg.rolling_forecasts(
            fit, "quakes.csv", "1984-01-01", "1984-03-15", 20, 30, 1, uncertainty=False
        )
    )
    assert table["mean"].tolist() == pytest.approx([w.counts.mean() for w in windows])
    windows[1].to_csep("second.csv")
    assert files("run")["retas_1984-01-21_1984-02-10.csv"] == Path("second.csv").read_bytes()
    times = rg.read_catalog("quakes.csv")["time"]
    assert table["observed"].sum() == times.between("1984-01-01", "1984-03-21").sum()
    assert (code, json.loads(out)["windows"]) == (0, 4)


def test_an_interrupted_run_is_resumed(retas, monkeypatch):
    def add(archive, row, add=Archive.add):
        add(archive, row)
        if len(archive.windows()) == 2:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Archive, "add", add)
        assert retas(*RUN)[0] == 130
    with open("run/windows.csv", "a") as table:
        table.write("1984-02-10 00:0")
    code, out, err = retas(*RUN)
    assert code == 0
    assert "Resuming after 2 window(s)" in out + err
    seed = json.loads(Path("run/settings.json").read_text())["seed"]
    retas(*RUN[:-1], "whole", "--seed", seed)
    assert files("run") == files("whole")


def test_a_run_goes_on_when_more_events_come(retas):
    retas(*RUN, "--seed", 1)
    for out in ("run", "whole"):
        assert retas(*COMMAND, "--out", out, "--seed", 1)[0] == 0
    assert len(pd.read_csv("run/windows.csv")) > 4
    assert files("run") == files("whole")


def test_other_settings_do_not_mix_with_a_run(retas):
    retas(*RUN, "--seed", 1)
    before = files("run")
    for option in (("--seed", 2), ("--m-max", 7), ("--start", "1984-01-02")):
        code, _, err = retas(*RUN, *option)
        assert code == 2
        assert f"another {option[0][2:]}" in err
    assert files("run") == before


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--start 1983-06-01", "has seen events after start"),
        ("--start 1985-01-01", "0 windows"),
        ("--cells cells.txt", "would serve nothing"),
        ("--against rates.dat", "--against-days"),
        ("--gridded --min-magnitude 2", "no event below 3"),
        ("--plot plot.txt", "png"),
        ("--out quakes.csv", "quakes.csv"),
    ],
)
def test_bad_options_leave_nothing_behind(retas, options, message):
    before = files(".")
    code, _, err = retas(*RUN, *options.split())
    assert code == 2
    assert message in " ".join(err.split())
    assert files(".") == before


@pytest.mark.parametrize(
    ("line", "message"),
    [("", "lacks end_date"), ("end_date = soon", "end_date"), ("n_sim = 5", "n_sims")],
)
def test_floatcseps_arguments_are_checked(retas, line, message):
    example = ROOT / "examples/floatcsep"
    shutil.copytree(example / "retas/input", "model/input")
    shutil.copy(example / "catalog.csv", "model/input")
    with open("model/input/args.txt", "a") as arguments:
        arguments.write(f"start_date = 2020-01-01\n{line}\n")
    code, _, err = retas("floatcsep", "model")
    assert code == 2
    assert message in err
