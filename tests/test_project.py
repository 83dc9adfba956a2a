"""The package's layers, its manual, and installing it."""

import ast
import os
import re
import shlex
import shutil
import subprocess
import sys

import pytest

from retas_gpu.backends.cuda import card
from tests.conftest import require_tool
from tests.support.samples import ROOT

LAYERS = ["catalog", "model", "backends", "likelihood", "tasks", "interface"]
MANUAL = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_from_those_below(layer):
    above = LAYERS[LAYERS.index(layer) + 1 :]
    for path in (ROOT / "retas_gpu" / layer).rglob("*.py"):
        tree = ast.parse(path.read_text(encoding="utf-8"))
        # Results have methods such as save and plot, which call the interface when used.
        nodes = tree.body if layer == "tasks" else ast.walk(tree)
        modules = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
        assert not [
            m for m in modules if m.startswith(tuple(f"retas_gpu.{name}" for name in above))
        ], path
        if layer in ("model", "backends", "likelihood"):
            assert "import pandas" not in path.read_text(encoding="utf-8"), path
        if layer == "likelihood":
            assert not [m for m in modules if re.search(r"backends\.(cpu|cuda|choose)", m)], path


def test_a_back_end_imports_only_from_those_below():
    order = ["portable", "fused", "cpu", "cuda"]
    for k, name in enumerate(order[:-1]):
        for path in (ROOT / "retas_gpu/backends" / name).glob("*.py"):
            text = path.read_text(encoding="utf-8")
            assert not re.search(rf"from retas_gpu.backends.({'|'.join(order[k + 1 :])})", text), (
                path
            )


@pytest.mark.parametrize("page", MANUAL, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target


def run_examples(text, retas):
    """Each `retas` line of the sh blocks and every Python block, in order."""
    names, count = {}, 0
    for language, block in re.findall(r"```(sh|python)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(block, names)
            count += 1
        for line in block.replace("\\\n", " ").splitlines():
            # Tests reach no service: other tests run these commands against a loopback server.
            if line.startswith("retas ") and not re.match(r"retas (fetch|aftershocks usgs) ", line):
                code, _, err = retas(*shlex.split(line, comments=True)[1:])
                assert code == 0, (line, err)
                count += 1
    return count


@pytest.mark.parametrize("data", ["synthetic", "real"])
@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        pytest.param("docs/example.md", marks=pytest.mark.slow),
        "docs/moving.md",
        "docs/updating.md",
    ],
)
@pytest.mark.slow
def test_the_examples_run(page, data, retas, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    if data == "real":
        source = request.getfixturevalue("shared") / "catalogs/nz_geonet_M5_shallow_1960_2026.csv"
        shutil.copy(source, "quakes.csv")
    else:
        retas("demo", "--out", "quakes.csv")
    assert run_examples((ROOT / page).read_text(encoding="utf-8"), retas) >= 3


@pytest.mark.slow
def test_the_examples_of_rolling_forecasts_run(retas, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    retas("demo", "--out", "quakes.csv")
    assert run_examples((ROOT / "docs/rolling.md").read_text(encoding="utf-8"), retas) == 3


def install(source, target):
    """The package alone; its dependencies are those of this environment."""
    subprocess.run(
        [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target", target, source],
        check=True,
    )
    kernels = {path.stem for path in target.glob("retas_gpu/backends/cuda/kernels/*.cu")}
    assert kernels == {"common", *card.FILES}
    assert (target / "retas_gpu/interface/page/page.html").is_file()


def fit_twice(target, home, retas, prefix=()):
    """The first run compiles, and the second does not."""
    home.mkdir()
    retas("demo", "--out", home / "quakes.csv")
    arguments = ["fit", "quakes.csv", "--spatial", "none", "--renewal", "exponential"]
    environment = {
        k: v for k, v in os.environ.items() if k not in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")
    }
    environment |= {"PYTHONPATH": str(target), "HOME": str(home)}
    command = [*prefix, sys.executable, target / "bin/retas", *arguments, "--backend", "numba"]
    result = subprocess.run(
        command, cwd=home, env=environment, capture_output=True, text=True, check=True
    )
    assert "Compiling CPU kernels" in result.stderr
    again = subprocess.run(
        command, cwd=home, env=environment, capture_output=True, text=True, check=True
    )
    assert "loglik" in result.stdout.lower().replace("-", "")
    assert "Compiling" not in again.stderr


@pytest.mark.slow
def test_a_wheel_runs_from_a_read_only_folder(tmp_path, retas):
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, ROOT],
        check=True,
        capture_output=True,
    )
    target = tmp_path / "site"
    install(next(tmp_path.glob("*.whl")), target)
    # Root ignores permissions unless it gives up that capability.
    prefix = ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []
    require_tool(not prefix or shutil.which("setpriv"), "as root, this test needs setpriv")
    subprocess.run(["chmod", "-R", "a-w", target], check=True)
    try:
        fit_twice(target, tmp_path / "home", retas, prefix)
    finally:
        subprocess.run(["chmod", "-R", "u+w", target], check=True)
    assert not list(target.rglob("*.nbi"))
    assert list((tmp_path / "home").rglob("*.nbi"))


@pytest.mark.slow
def test_a_git_url_installs_and_runs(tmp_path, retas):
    if not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    install(f"git+{ROOT.as_uri()}", tmp_path / "site")
    fit_twice(tmp_path / "site", tmp_path / "home", retas)
    assert list((tmp_path / "site").rglob("*.nbi"))
