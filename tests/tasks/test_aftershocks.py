"""From one earthquake to a forecast."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

import retas_gpu as rg
from retas_gpu.backends.choose import use_backend
from retas_gpu.tasks.aftershocks.generic import GENERIC
from retas_gpu.tasks.aftershocks.sequence import select_sequence
from retas_gpu.tasks.aftershocks.sequence_model import LARGEST_RATIO, OWN, SequenceModel
from retas_gpu.tasks.aftershocks.updating import TimesLikelihood, draw_numbers, is_possible
from tests.support.dated import heard
from tests.support.sequences import MAIN_ID, MOMENT, after, km_between, sequence, with_event


def ahead(events, now=1.0, event=MAIN_ID, **options):
    return rg.aftershocks(events, event, after(now), **{"n": 1000, "seed": 1} | options)


@cache
def usual():
    return ahead(sequence())


def model_of(events, now=1.0, **options):
    with use_backend("numba") as backend:
        chosen = select_sequence(events, MAIN_ID, after(now), **options)
        return SequenceModel.of(chosen, GENERIC, None, backend)


def test_it_forecasts_what_follows_and_says_what_it_chose():
    week, events = usual(), sequence()
    low, high = np.quantile(week.counts, [0.025, 0.975])
    assert low < events["time"].between(after(1), after(8)).sum() < high < 5 * low
    assert (week.catalog.mc, week.catalog.delta_m, week.catalog.region.radius) == (3.0, 0.1, 88)
    assert week.mainshock["event_id"] == MAIN_ID
    assert week.parameters.attrs["converged"]
    for topic in ("circle: 88 km", "mc: 3,", "missed events: G = 4.5", "usual rate: ", "sampler: "):
        assert topic in str(week)
    assert week.table()["p_larger"].iloc[-1] == np.mean(week.largest > 6.5) > 0
    # They fall along the line, and not in a disc around the epicentre.
    assert week.events["x"].quantile(0.9) > 3 * week.events["y"].quantile(0.9)


def test_nothing_from_now_on_reaches_the_forecast():
    events = with_event(sequence(), 1.0, 7.2)
    events.loc[events["time"] > after(1), "magnitude"] -= 0.77
    np.testing.assert_array_equal(ahead(events).counts, usual().counts)


@pytest.mark.parametrize(
    "event",
    [None, "XX0MAIN", MOMENT, "2020-03-01", "2020-03-01T11:59:30", "2020-03-01T21:00+09:00"],
)
def test_an_event_is_found_by_id_or_time_or_size(event):
    assert select_sequence(with_event(sequence(), -31, 7.0), event).event["event_id"] == MAIN_ID


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"event": "us7000none"}, "has 'us7000none' as its id.*largest is the M 6.5"),
        ({"event": "2020-02-29T01:00"}, "No earthquake in the catalog is at .* The nearest is"),
        ({"event": None, "now": 400}, "no event in the 30 days before"),
        ({"now": -1}, "is before the event"),
        ({"mc": 7}, "is below mc = 7"),
        ({"radius": -5}, "radius must be greater than 0"),
        ({"radius": 90_000}, "radius is in km"),
        ({"days": 0}, "days must be greater than 0"),
        ({"prior": "italy"}, "prior must be the result of fit"),
        ({"m_max": 2}, "m_max must be greater than 3"),
    ],
)
def test_bad_input_is_explained(options, message):
    with pytest.raises(rg.InputError, match=message):
        ahead(sequence(), **options)


def test_a_catalog_without_places_is_refused():
    with pytest.raises(rg.InputError, match="needs longitude and latitude"):
        ahead(sequence().drop(columns=["longitude", "latitude"]))


@pytest.mark.slow
def test_one_row_is_enough_and_the_prior_holds_at_any_mc():
    alone = sequence(aftershocks=0, earlier=0)
    assert rg.aftershocks(alone, n=100).catalog.mc == 4.5
    low, high = (ahead(alone, 0.0, mc=mc, n=4000) for mc in (3.0, 5.0))
    assert "none, as the catalog" in low.choices["usual rate"]
    assert low.probability(5.0) == pytest.approx(high.probability(5.0), abs=0.1)
    assert np.median(low.counts) > 50


@pytest.mark.slow
def test_the_forecast_passes_smoothly_from_the_prior_to_the_sequence():
    quiet, busy = (sequence(aftershocks=count, earlier=0) for count in (15, 1500))
    gaps, widths = [], []
    for now in (0.0, 0.003, 0.03, 3.0):
        low, high = (
            draw_numbers(model_of(own, now, mc=3), 500, 1).draws[:, 0] for own in (quiet, busy)
        )
        gaps.append(high.mean() - low.mean())
        widths.append(high.std())
    assert gaps[0] == 0
    assert np.all(np.diff(gaps) > 0.1)
    assert gaps[-1] > 3
    assert widths[-1] < widths[0] / 5


@pytest.mark.parametrize("radius", [None, 15.0])
def test_the_mixture_gives_the_engines_rates_and_integral(radius):
    model = model_of(with_event(with_event(sequence(), 0.4, 5.9), -3, 5.5), 6.0, radius=radius)
    numbers = np.random.default_rng(1).normal([-4, -2, -4, 1.1], [1, 1, 1, 0.2], (6, 4))
    catalog, plain = model.sequence.catalog, []
    for row in numbers:
        own = model.at(row)
        rates = rg.intensity(own, catalog, catalog.t[catalog.scored])["total"]
        plain.append(np.log(rates).sum() - model.likelihood.triggering.integral(own).value)
    assert catalog.n_below_completeness > 0
    np.testing.assert_allclose(TimesLikelihood(model)(numbers), plain, atol=1e-5, rtol=1e-7)


def test_the_draws_are_those_of_weighing_the_prior():
    model = model_of(sequence(aftershocks=25))
    prior = np.random.default_rng(1).normal(*GENERIC.prior(model.sequence), (60_000, 4))
    prior = prior[is_possible(model, prior)]
    heights = TimesLikelihood(model)(prior)
    weights = np.exp(heights - heights.max())
    mean = np.average(prior, 0, weights)
    spread = np.sqrt(np.average((prior - mean) ** 2, 0, weights))
    draws = draw_numbers(model, 4000, 1).draws
    np.testing.assert_allclose((draws.mean(axis=0) - mean) / spread, 0, atol=0.12)
    np.testing.assert_allclose(draws.std(axis=0), spread, rtol=0.1)


def test_the_numbers_mean_what_they_say():
    model = model_of(sequence())
    own, excess = model.at(np.array([-4.0, -2.0, -3.0, 1.2])), np.array([0.0, 3.5])
    ordinary, rupture = (
        term.integral(np, np.zeros(2), np.full(2, 7.0), excess) for term in own.terms
    )
    assert ordinary[0] == pytest.approx(np.exp(-2))
    of_main = (ordinary[1] + rupture[1]) * np.exp(own.params[OWN])
    assert of_main == pytest.approx(np.exp(-4) * 10 ** (GENERIC.b * 3.55))
    for _, row in usual().parameters.nlargest(20, "K").iterrows():
        drawn = usual().model.updated(row.to_dict())
        drawn = replace(drawn, magnitudes=replace(drawn.magnitudes, b=row["b"]))
        assert drawn.branching_ratio(365) < LARGEST_RATIO + 0.002


@pytest.mark.parametrize("place", [(179.97, -30.0), (-180.0, 52.0), (40.0, 89.8), (0.0, -90.0)])
def test_the_place_on_the_globe_does_not_matter(place, tmp_path):
    week = ahead(sequence(place))
    assert len(week.catalog) == len(usual().catalog)
    assert np.median(week.counts) == pytest.approx(np.median(usual().counts), rel=0.06)
    km = km_between(place, week.events[["longitude", "latitude"]].to_numpy().T)
    assert 80 < km.max() <= 88
    assert week.events["longitude"].between(-180, 180).all()
    assert week.rate_map()["rate"].sum() == pytest.approx(week.counts.mean())


def test_a_smaller_circle_counts_fewer():
    near = ahead(sequence(), radius=8.0)
    assert np.hypot(near.events["x"], near.events["y"]).max() <= 8
    within = (np.hypot(usual().events["x"], usual().events["y"]) <= 8).sum() / usual().n
    assert np.median(near.counts) == pytest.approx(within, rel=0.35)


@pytest.mark.slow
def test_the_usual_rate_comes_from_earlier_events():
    for earlier in (30, 1000):
        rate = 365.25 / model_of(sequence(earlier=earlier)).template.renewal.mean
        assert 0.6 * earlier / 10 < rate < 1.1 * earlier / 10
    with_years, without = (sequence(aftershocks=5, earlier=n) for n in (3000, 0))
    late = [np.median(ahead(own, 20.0, mc=3).counts) for own in (with_years, without)]
    assert late[0] > late[1] + 2


@pytest.mark.slow
def test_a_deep_event_has_fewer_aftershocks():
    alone = sequence(aftershocks=0, earlier=0)
    shallow, deep = (ahead(alone.assign(depth=z), 0.0, mc=3).counts for z in (np.nan, 400.0))
    assert np.median(deep) < np.median(shallow) / 5


def test_foreshocks_trigger_and_the_largest_event_is_the_mainshock():
    events = with_event(sequence(), -0.5, 5.0)
    by_main, by_foreshock = (
        select_sequence(events, name, after(1)) for name in (MAIN_ID, "xx-0.5")
    )
    assert "xx-0.5" in by_main.catalog.rows["event_id"][~by_main.catalog.scored].tolist()
    assert by_foreshock.mainshock["event_id"] == MAIN_ID
    assert by_foreshock.choices["mainshock"].startswith("M 6.5")
    assert by_foreshock.catalog.region.radius == 88
    later = select_sequence(with_event(events, 0.5, 5.0), "xx0.5", after(1))
    assert later.catalog.start == pytest.approx(by_main.catalog.start)


def test_mc_is_chosen_above_an_incomplete_tail_and_far_enough_up_to_be_quick():
    events = sequence(earlier=4000)
    kept = np.random.default_rng(1).random(len(events)) < (events["magnitude"] - 2.95) / 0.7
    thinned = events[kept]
    assert 3.4 <= select_sequence(thinned, MAIN_ID).catalog.mc <= 3.9
    with heard() as said:
        select_sequence(
            sequence(aftershocks=6000)[lambda e: (e["magnitude"] > 3.25) | (e.index % 9 == 0)],
            MAIN_ID,
            mc=3,
        )
    assert any("below the completeness" in message for message in said)
    tiny = events.assign(
        magnitude=events["magnitude"].where(events["magnitude"] > 6, lambda m: m - 2)
    )
    assert select_sequence(tiny, MAIN_ID).catalog.mc == 2.5


def test_a_file_that_mixes_networks_is_judged_by_the_place():
    dense = sequence((-117.0, 34.0), 0, 2000).query("magnitude < 6").assign(event_id="")
    sparse = sequence(aftershocks=900, earlier=0).query("magnitude >= 4.5")
    assert 4.5 <= select_sequence(pd.concat([dense, sparse]), MAIN_ID).catalog.mc <= 5.0
    with heard() as said:
        alone = select_sequence(pd.concat([dense, sparse[:1]]), MAIN_ID, after(1))
    assert (alone.catalog.mc, "is a guess" in said[-1]) == (4.5, True)


def test_blasts_and_tied_times_do_no_harm():
    events = with_event(with_event(sequence(), 0.0, 4.0), 0.2, 6.9, event_type="explosion")
    chosen = select_sequence(events, None, after(1))
    assert chosen.mainshock["event_id"] == MAIN_ID
    assert not chosen.catalog.scored[chosen.main]
    assert chosen.catalog.removed == {"of type explosion": 1}


@pytest.mark.slow
def test_a_regional_fit_stands_in_for_the_generic_values():
    alone, medians = sequence(aftershocks=0, earlier=0), []
    catalog = rg.Catalog.from_frame(sequence(), mc=3.0, delta_m=0.1)
    for K in (0.002, 0.016):
        fixed = {"K": K, "delta": 2.0, "c": 0.05, "p": 1.3}
        fit = rg.fit(catalog, "exponential", spatial=None, fixed=fixed)
        week = ahead(alone, 0.0, mc=3, prior=fit)
        medians.append(np.median(week.counts))
        direct = fit.model.terms[0].integral(np, 0.0, 7.0, 3.5)
        assert 0.7 * direct < medians[-1] < 2 * direct
        assert week.parameters["p"].median() == pytest.approx(1.3, abs=0.03)
    assert "regional" in week.choices["prior"]


@pytest.mark.slow
def test_a_fit_of_its_circle_can_be_saved_and_brought_up_to_date(tmp_path):
    events = sequence((179.97, -30.0))
    catalog = select_sequence(events, MAIN_ID, after(5)).catalog
    fit = rg.fit(catalog, "exponential", fixed={"delta": 2.0, "c": 0.02, "p": 1.0})
    fit.save(tmp_path / "fit.retas")
    loaded = rg.load(tmp_path / "fit.retas")
    assert (loaded.catalog.region, loaded.catalog.projection) == (
        catalog.region,
        catalog.projection,
    )
    week = rg.forecast(loaded.model, loaded.catalog.reselect(events), 7.0, 200, 1)
    assert week.rate_map()["rate"].sum() == pytest.approx(week.counts.mean())


@pytest.mark.slow
def test_other_back_ends_agree(anywhere):
    week = ahead(sequence(), n=200, **anywhere)
    pd.testing.assert_frame_equal(week.parameters, usual().parameters[:200], rtol=1e-5)
    assert np.median(week.counts) == pytest.approx(np.median(usual().counts), rel=0.1)


@pytest.mark.slow
def test_californias_large_sequences_fall_in_range(shared):
    events = rg.read_catalog(shared / "catalogs/socal_1981_2018.csv.gz")
    events = events[events["magnitude"] >= 2.5]
    for day, mc in (("1992-06-28", 3.0), ("1999-10-16", 4.0), ("2010-04-04", 3.0)):
        now = select_sequence(events, day).event["time"] + pd.Timedelta(days=1)
        week = rg.aftershocks(events, day, now, mc, n=500, seed=1)
        later = events[events["time"].between(now, now + pd.Timedelta(days=7))]
        centre = week.mainshock["longitude"], week.mainshock["latitude"]
        near = (
            km_between(centre, (later["longitude"], later["latitude"]))
            <= week.catalog.region.radius
        )
        low, high = np.quantile(week.counts, [0.025, 0.975])
        assert low <= (near & (later["magnitude"] >= mc)).sum() <= high
