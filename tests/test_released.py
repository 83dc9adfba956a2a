"""Programs keep working: every name, argument and flag of every release is still there."""

import inspect
import json
import os
from pathlib import Path

import pytest
import typer

import retas_gpu as rg
from retas_gpu.interface import cli
from retas_gpu.model.gap_laws import GapMoments
from tests.support.samples import DATA, FORECASTING, MODEL

# The shared folder may know of a release that has not been copied here yet.
FOLDERS = [DATA, Path(os.environ.get("RETAS_DATA") or DATA)]
RELEASES = {path.stem: path for folder in FOLDERS for path in (folder / "released").glob("*.json")}
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def flags_of(command):
    group = typer.main.get_command(cli.app)
    context = typer.Context(group)
    found = group.resolve_command(context, [command])[1]
    flags = {flag for p in found.get_params(context) for flag in (*p.opts, *p.secondary_opts)}
    # The lists were read off the help, in which that of a saved fit names retas fit --out.
    return flags | ({"--out"} if command in ("check", "show") else set())


def fault(name, released):
    """Why a call that the release took would now fail, if it would."""
    if name.startswith("retas "):
        return {flag for flag, _ in released} - flags_of(name.split()[1])
    owner, _, member = name.partition(".")
    found = getattr(rg, owner, None)
    if member in getattr(found, "__dataclass_fields__", ()):
        return None
    if found is None or (member and not hasattr(found, member)):
        return "it is gone"
    if not released:
        return None
    signature = inspect.signature(getattr(found, member) if member else found)
    ordered = [each for each, kind in released if kind in POSITIONAL]
    named = {each: 0 for each, kind in released if kind == "KEYWORD_ONLY"}
    try:
        placed = signature.bind(*ordered, **named).arguments
        signature.bind(**dict.fromkeys(ordered) | named)
    except TypeError as error:
        return str(error)
    # An argument that has a new name may still be given by the old one.
    moved = [each for each in ordered if placed.get(each, each) != each]
    return moved and f"{moved} changed places"


@pytest.mark.parametrize("release", sorted(RELEASES))
def test_the_package_has_all_that_a_release_had(release):
    names = json.loads(RELEASES[release].read_text())
    assert {name: why for name in names if (why := fault(name, names[name]))} == {}


def test_a_lost_name_argument_or_flag_would_show():
    both = "POSITIONAL_OR_KEYWORD"
    assert fault("Model.never_there", [])
    assert fault("loglik", [["catalog", both], ["model", both]])
    assert fault("loglik", [["model", both], ["catalog", both], ["speed", "KEYWORD_ONLY"]])
    assert fault("retas fit", [["--never-there", "FLAG"]])


def test_deprecated_members_give_what_they_gave_and_say_so():
    moments, law = GapMoments(3.0, -1.0, 2.0, 0.5), rg.Weibull(2.0, 4.0)
    names = ["delta", "c", "p", "sigma_x", "sigma_y"]
    for old, right in (
        (lambda: law.log_density_gradient(moments), {"shape": 0.0, "scale": -0.5}),
        (lambda: law.log_density_gradient(moments=moments), {"shape": 0.0, "scale": -0.5}),
        (lambda: [p.lower for p in rg.Gaussian.bounded((0.1, 0.2), 5.0)], [0.1, 0.2]),
        (lambda: rg.PowerLaw.bounded(resolution=(1, 4), extent=5)[0].upper, 2500),
        (lambda: MODEL.trigger_scores()[0], names),
        (lambda: MODEL.trigger_bends().shape, (15, 36)),
        (lambda: [p.name for p in FORECASTING.rupture_parameters], ["K_r", "h", "a", "s"]),
        (lambda: MODEL.triggering.score_coefficients()["c"], {"inverse_lag": -1.4}),
        (lambda: list(MODEL.spatial.bend_coefficients()), [("sigma_x",) * 2, ("sigma_y",) * 2]),
    ):
        with pytest.warns(DeprecationWarning, match="is deprecated: use"):
            assert old() == right
    assert rg.Gaussian.bounded(MODEL.spatial, (1, 2), 5) == MODEL.spatial.bounded((1, 2), 5)
