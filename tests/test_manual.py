"""The manual and the public docstrings: they are complete, and what they show is what happens."""

import doctest
import math
import re
import shlex
import subprocess
import sys
from dataclasses import dataclass, replace

import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient
from numpydoc.validate import validate

import retas_gpu as rg
from retas_gpu.interface import demo
from tests.support.samples import ROOT, simulated

DOCS = ROOT / "docs"
ENTRIES = re.findall(
    r"::: retas_gpu\.api\.(\w+)\n(?:.*members: \[(.*)\])?", (DOCS / "api.md").read_text("utf-8")
)
PUBLIC = [
    path
    for name, members in ENTRIES
    for path in (name, *(f"{name}.{m}" for m in re.findall(r"\w+", members)))
]
# No docstring, unknown or disordered sections, and parameters that are missing, unknown, or lack a
# type or a description.
FAULTS = {"GL06", "GL07", "GL08", "SS01", "PR01", "PR02", "PR04", "PR07", "PR10"}


def docstring_of(path):
    owner, _, member = path.partition(".")
    return (getattr(getattr(rg, owner), member) if member else getattr(rg, owner)).__doc__ or ""


def test_the_reference_lists_every_public_name():
    assert sorted(name for name, _ in ENTRIES) == sorted(set(rg.__all__) - {"__version__"})


@pytest.mark.parametrize("path", PUBLIC)
def test_a_public_docstring_describes_every_parameter(path):
    text, faults = docstring_of(path), dict(validate(f"retas_gpu.{path}")["errors"])
    if "Attributes\n" in text:  # a result, whose fields are described as that
        described = {
            name
            for line in re.findall(r"^ *([\w, ]+) : ", text, re.MULTILINE)
            for name in line.split(", ")
        }
        assert described == set(getattr(rg, path).__dataclass_fields__)
        del faults["PR01"]
    assert text
    assert {code: faults[code] for code in FAULTS & faults.keys()} == {}


@pytest.fixture(scope="module")
def names():
    region, magnitudes = rg.Region.box(0, 100, 0, 100), rg.GutenbergRichter(1.0, 3.0, m_max=7.0)
    model = rg.Model(
        rg.Exponential(2.0),
        rg.Omori(0.02, 1.0, 0.01, 1.3),
        rg.Gaussian(2, 2),
        magnitudes=magnitudes,
    )
    catalog = simulated(model, 300.0, region)
    fit, quakes = (
        rg.fit(catalog, "exponential", background="uniform"),
        demo.synthetic_events(1, "numba"),
    )
    imports = {
        "rg": rg,
        "math": math,
        "np": np,
        "dataclass": dataclass,
        "replace": replace,
        "__name__": __name__,
    }
    return imports | {
        "model": model,
        "region": region,
        "catalog": catalog,
        "fit": fit,
        "quakes": quakes,
    }


@pytest.mark.parametrize("path", [path for path in PUBLIC if ">>>" in docstring_of(path)])
def test_a_docstrings_example_gives_what_it_shows(path, names, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(docstring_of(path), names, path, None, 0)
    result = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE).run(
        example
    )
    assert (result.failed, result.attempted > 0) == (0, True)


def test_the_annotated_report_is_what_the_command_prints(retas, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    commands, shown = re.findall(
        r"```\w*\n(.*?)```", (DOCS / "report.md").read_text("utf-8"), re.DOTALL
    )
    printed = [retas(*shlex.split(line)[1:])[1] for line in commands.splitlines()][-1]

    def words_and_numbers(text):
        text, number = re.sub(r"back end.*| +\[\d+\]$", "", text, flags=re.MULTILINE), r"\d+\.\d+"
        return re.sub(number, "", text).split(), [float(n) for n in re.findall(number, text)]

    (words, numbers), (right_words, right_numbers) = map(words_and_numbers, (shown, printed))
    assert (words, numbers) == (right_words, pytest.approx(right_numbers, rel=0.02))


@pytest.mark.slow
def test_the_tutorial_runs(tmp_path):
    notebook = nbformat.read(DOCS / "tutorial.ipynb", as_version=4)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) >= 3


@pytest.mark.slow
def test_the_reference_is_generated(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stderr
    page = (tmp_path / "api/index.html").read_text("utf-8")
    assert [path for path in PUBLIC if not re.search(rf'id="retas_gpu[\w.]*\.{path}"', page)] == []
    assert "The narrowest kernel of the declustered background" in page
