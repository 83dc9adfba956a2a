"""From an event's id to the USGS's file and the page, and the geography of maps."""

import base64
import json
import re
import shutil
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from matplotlib.offsetbox import AnchoredOffsetbox

import retas_gpu as rg
from retas_gpu.interface import usgs
from retas_gpu.interface.page import words
from retas_gpu.interface.plots import canvas
from tests.conftest import require_tool
from tests.support import dated
from tests.support.fdsn_server import Habits, serving
from tests.support.samples import MODEL, simulated
from tests.support.sequences import MAIN_ID, after, km_between, sequence, with_event

HOSTILE = '<script>document.title="x"</script><img src=x onerror=alert(1)> {{ 7*7 }} & Ελλάδα'


@cache
def week(days=7.0):
    events = sequence().assign(place=HOSTILE + "y" * 80)
    return rg.aftershocks(events, MAIN_ID, after(1), days=days, n=1000, seed=1)


@cache
def document():
    return json.loads(json.dumps(usgs.document(week())))


def listed(events):
    rows = events[["time", "longitude", "latitude", "depth", "magnitude"]].round(
        {"longitude": 4, "latitude": 4}
    )
    return [(t.tz_localize(None).to_pydatetime(), *rest) for t, *rest in rows.itertuples(False)]


@pytest.fixture(autouse=True)
def _no_proxy(monkeypatch):
    monkeypatch.setenv("no_proxy", "*")


def test_an_id_at_a_service_becomes_the_file_and_the_page(retas, tmp_path):
    events, habits = sequence((179.9, -30.0)), Habits(limit=100)
    outputs = "--usgs", tmp_path / "forecast.json", "--html", tmp_path / "page.html"
    with serving(listed(events), habits) as url:
        code, out, err = retas("aftershocks", url, "e120", "--now", after(1), "--n", 200, *outputs)
    assert code == 0, err
    assert "event: M 6.5 of 2020-03-01 12:00 at 179.90, -30.00" in out
    assert "from 120 events in the" in out
    assert habits.queries[0]["eventid"] == "e120"
    assert max(query.get("endtime", "") for query in habits.queries) == "2020-03-02T12:00:00"
    written, so_far = (
        json.loads(outputs[1].read_text()),
        events["time"].between(after(0), after(1)).sum() - 1,
    )
    assert written["observations"][0] == {"magnitude": 3.0, "count": so_far}
    assert [window["label"] for window in written["forecast"]] == list(usgs.WINDOWS.values())
    assert f"Since then, {so_far} of magnitude 3 or more" in outputs[3].read_text("utf-8")


def test_a_service_is_asked_again_when_a_larger_event_followed():
    events = with_event(sequence(earlier=0), -0.1, 3.5)
    events = with_event(events, 0.3, 4.0, latitude=39.4)
    with serving(listed(events), Habits()) as url:
        found = rg.aftershocks(url, "e0", after(1), n=10)
    assert (found.mainshock["magnitude"], found.catalog.rows["latitude"].max()) == (6.5, 39.4)


@pytest.mark.parametrize("status", [204, 400, 404, 409])
def test_an_unknown_id_is_explained(retas, status):
    with serving(listed(sequence()), Habits(unknown=status)) as url:
        code, out, err = retas("aftershocks", url, "--event", "us7000none")
        assert "needs an event's id" in retas("aftershocks", url)[2]
    assert (code, out) == (2, "")
    assert err.startswith("error: The service does not know an event with the id 'us7000none'")


def test_the_command_reads_a_file_and_never_replaces_it(retas, tmp_path):
    sequence().to_csv(path := tmp_path / "quakes.csv", index=False)
    code, out, _ = retas("aftershocks", path, "--n", 50, "--json", "--radius", 40)
    assert (code, json.loads(out)["choices"]["circle"][:5]) == (0, "40 km")
    assert "has 'xx9' as its id" in retas("aftershocks", path, "--event", "xx9")[2]
    assert "it is an input file" in retas("aftershocks", path, "--html", path)[2]
    (parts := tmp_path / "parts.py").write_text("")
    assert "it is an input file" in retas("aftershocks", path, "--parts", parts, "--html", parts)[2]


def shape_of(value):
    if isinstance(value, dict):
        return {name: shape_of(item) for name, item in value.items() if name != "parameters"}
    return [shape_of(item) for item in value] if isinstance(value, list) else type(value)


def test_the_file_has_the_structure_of_the_usgs_example(shared):
    example = json.loads((shared / "usgs/forecast_example_mendocino.json").read_text())
    assert shape_of(document()) == shape_of(example)
    for name in ("fractileProbabilities", "barLabels"):
        assert document()[name] == example[name]
    ours, theirs = (own["model"]["parameters"] for own in (document(), example))
    assert theirs.keys() - ours.keys() == {"a", "aSigma", "pSigma"}


def test_the_file_says_what_the_forecast_does():
    windows, table = document()["forecast"], week().table().set_index(["days", "magnitude"])
    assert windows[0]["timeStart"] == after(1).timestamp() * 1000
    assert [(w["timeEnd"] - w["timeStart"]) / 864e5 for w in windows] == [1, 7, 30, 365]
    assert document()["expireTime"] == windows[-1]["timeEnd"]
    for days, window in zip((1, 7), windows, strict=False):
        for own in window["bins"]:
            row = table.loc[days, own["magnitude"]]
            found = [own[k] for k in ("probability", "median", "p95minimum", "p95maximum")]
            assert found == row[["probability", "median", "low", "high"]].tolist()
        assert window["aboveMainshockMag"]["probability"] == row["p_larger"]
    counts, own = week().counts, windows[1]["bins"][0]
    for share, count in zip(
        document()["fractileProbabilities"], own["fractileValues"], strict=True
    ):
        assert np.mean(counts < count) < share <= np.mean(counts <= count) + 1e-12
    assert own["barPercentages"][5] == pytest.approx(
        100 * np.mean((counts >= 20) & (counts < 50)), abs=0.5
    )
    fractiles = np.array([[own["fractileValues"] for own in window["bins"]] for window in windows])
    assert (np.diff(fractiles, axis=0) >= 0).all()
    assert (np.diff(fractiles, axis=1) <= 0).all()
    year = np.median(week(365.0).counts)
    assert windows[-1]["bins"][0]["median"] == pytest.approx(year, rel=0.1)


@pytest.mark.parametrize(("some", "bar"), [(9, 100), (10, 99), (15, 98), (990, 1), (991, 0)])
def test_the_first_bar_is_rounded_as_specified(some, bar):
    counts = (np.arange(1000) >= 1000 - some).astype(int)
    assert usgs._distribution(counts)["barPercentages"][0] == bar


def test_any_forecast_can_be_handed_on(tmp_path):
    on_globe = rg.forecast(dated.ETAS, dated.known(), 0.5, 100, 1)
    written = usgs.document(on_globe)
    assert written["model"]["parameters"]["regionMaxLon"] == 13
    assert len(written["forecast"]) == 4
    times = replace(MODEL, spatial=None)
    undated = rg.forecast(times, simulated(times), 3.0, 100, 1)
    with pytest.warns(rg.RetasWarning, match="no dates"):
        undated.to_usgs(tmp_path / "forecast.json")
    for forecast, pictures in ((on_globe, 2), (undated, 1)):
        forecast.to_html(tmp_path / "page.html")
        page = (tmp_path / "page.html").read_text("utf-8")
        assert ("<h1>Earthquake forecast" in page, page.count("<img")) == (True, pictures)
        assert not re.search(r"\bnan\b", re.sub('src="[^"]*"', "", page))


def test_a_forecast_that_cannot_go_on_for_a_year_says_so(monkeypatch):
    def refuse(*_, **__):
        raise rg.InputError("The driver ends.")

    monkeypatch.setattr(usgs, "affordable", refuse)
    with pytest.warns(rg.RetasWarning, match="no window longer than .* 7 days. The driver ends"):
        written = usgs.document(week())
    assert written["expireTime"] == after(8).timestamp() * 1000


@pytest.mark.parametrize(
    ("chance", "n", "said"),
    [
        (0.0, 10_000, ("under 0.1%", "less than 1 in 1,000")),
        (0.004, 1000, ("under 0.5%", "less than 1 in 200")),
        (0.0042, 10_000, ("0.4%", "about 1 in 200")),
        (0.26, 1000, ("26%", "about 1 in 4")),
        (0.62, 1000, ("62%", "about 6 in 10")),
        (0.97, 1000, ("97%", "very likely")),
        (1.0, 1000, ("over 99%", "almost certain")),
    ],
)
def test_chances_are_put_in_words_that_the_sample_bears(chance, n, said):
    assert (words.percent(chance, n), words.odds(chance, n)) == said


@pytest.fixture
def browser():
    programs = (
        shutil.which("chromium") or shutil.which("google-chrome"),
        shutil.which("chromedriver"),
    )
    require_tool(all(programs), "the page's test needs chromium and chromedriver")
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = programs[0]
    for flag in (
        "headless",
        "no-sandbox",
        "disable-dev-shm-usage",
        "disable-background-networking",
    ):
        options.add_argument(f"--{flag}")
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE localhost")
    with webdriver.Chrome(options, webdriver.ChromeService(programs[1])) as driver:
        yield driver


LOOK = """
const all = selector => [...document.querySelectorAll(selector)];
return {
    overflow: document.documentElement.scrollWidth - innerWidth,
    width: innerWidth,
    smallest: Math.min(...all("p, small, dd").map(e => parseFloat(getComputedStyle(e).fontSize))),
    pictures: all("img").map(e => [e.naturalWidth, e.getBoundingClientRect().top]),
    fetched: performance.getEntriesByType("resource").length + all("script").length,
    place: document.getElementById("place").textContent,
    text: document.body.innerText,
};
"""


@pytest.mark.slow
def test_the_page_reads_on_a_phone_and_a_desk_and_prints(browser, tmp_path):
    week(365.0).to_html(path := tmp_path / "page.html")
    chance = week(365.0).table().set_index(["days", "magnitude"])["probability"][7, 5]
    for width in (360, 1200):
        screen = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": width < 500}
        browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
        browser.get(path.as_uri())
        seen = browser.execute_script(LOOK)
        assert (seen["width"], seen["fetched"]) == (width, 0)
        assert seen["overflow"] <= 0
        assert seen["smallest"] >= 12
        (map_size, map_top), (decay_size, decay_top) = seen["pictures"]
        assert (map_size, decay_size, map_top == decay_top) == (880, 880, width > 500)
        assert seen["place"].startswith(HOSTILE)
        assert browser.title.startswith("Aftershock forecast: magnitude 6.5, <script>")
        assert f"{chance:.0%}\nis the chance of one of magnitude 5 or more" in seen["text"]
        for part in ("not an official warning", "Next year", "What was assumed", "88 km"):
            assert part in seen["text"]
    printed = base64.b64decode(browser.print_page())
    assert len(re.findall(rb"/Type\s*/Page\b", printed)) == 1


def drawn(axes, label):
    lines = next(own for own in axes.collections if own.get_label() == label).get_segments()
    return np.concatenate([np.empty((0, 2)), *lines])


def framed(region, longitude, latitude):
    events = pd.DataFrame({"time": [after(0), after(1)], "magnitude": 3.0})
    catalog = rg.Catalog.from_frame(
        events.assign(longitude=longitude, latitude=latitude), region=region
    )
    axes = canvas.new_figure(5, 5).add_subplot()
    canvas.frame_map(axes, catalog, land=True)
    return axes


@pytest.mark.parametrize(
    ("box", "label", "landmark"),
    [
        ((-10, 0, 35, 43), "_coastlines", (-8.99, 37.02)),  # Cape St Vincent
        ((-10, 0, 35, 43), "_borders", (-7.41, 37.2)),  # the mouth of the Guadiana
        ((170, 190, -45, -15), "_coastlines", (183.45, -43.75)),  # Chatham Island
        ((-190, -170, -45, -15), "_coastlines", (-181.45, -37.69)),  # East Cape
        ((-180, 180, -90, 90), "_coastlines", (20.0, -34.83)),  # Cape Agulhas
    ],
)
def test_a_map_shows_where_it_is(box, label, landmark):
    axes = framed(rg.Region.box(*box), *landmark)
    assert km_between(landmark, drawn(axes, label).T).min() < 25
    (bar,) = (own for own in axes.artists if isinstance(own, AnchoredOffsetbox))
    degrees, middle = bar.size_bar.get_children()[0].get_width(), (box[2] + box[3]) / 2
    said = float(bar.txt_label.get_text().split()[0].replace(",", ""))
    assert said == pytest.approx(degrees * 111.19 * np.cos(np.radians(middle)), rel=1e-3)


def test_no_coast_runs_along_the_seam_of_the_data():
    points = drawn(framed(rg.Region.box(175, 185, 64, 70), 180.0, 67.0), "_coastlines")
    assert len(points) > 100
    assert not ((np.abs(points[:, 0] - 180) < 0.01) & (np.abs(points[:, 1] - 67) < 1.5)).any()


def test_a_circle_around_a_pole_has_its_coast_too():
    forecast = rg.aftershocks(sequence((-33.0, 88.0)), MAIN_ID, after(1), radius=700, n=20)
    points = drawn(forecast.plot().axes[0], "_coastlines")
    # Greenland's northern tip is about 485 km due south.
    nearest = points[np.hypot(*points.T).argmin()]
    assert nearest == pytest.approx([0, -485], abs=25)
