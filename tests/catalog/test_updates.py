"""Newer and revised events, joined to a catalog."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import retas_gpu as rg
from tests.support.dated import BOX, START, day, events, heard, known
from tests.support.samples import DATA

SECOND = pd.Timedelta(seconds=1)


def later(first=300):
    rows = events()
    return rows[rows["time"] >= day(first)]


def with_main_shock(at=295.0, **values):
    event = {"time": day(at), "longitude": 11.5, "latitude": 41.5, "depth": 9.0, "magnitude": 6.8}
    event |= {"event_id": "xx9999999", "event_type": "earthquake"} | values
    rows = pd.concat([events(), pd.DataFrame([event])], ignore_index=True)
    return rows.sort_values("time", ignore_index=True)


def assert_same_events(found, expected):
    for name in "txym":
        assert_allclose(getattr(found, name), getattr(expected, name), rtol=0, atol=1e-9)


@pytest.mark.slow
@settings(max_examples=30)
@given(
    seed=st.integers(0, 10**6),
    overlap=st.sampled_from([0, 3, 60, 300]),
    revised=st.sampled_from([0, 1, 12]),
    ids=st.sampled_from(["kept", "none", "row numbers", "another agency's"]),
    delta_m=st.sampled_from([None, 0.1]),
)
def test_an_update_gives_the_catalog_of_the_latest_rows(seed, overlap, revised, ids, delta_m):
    rng, old = np.random.default_rng(seed), events()
    truth, changed = old.copy(), rng.choice(np.flatnonzero(old["time"] < day(300)), revised, False)
    truth.loc[changed, "time"] += pd.to_timedelta(rng.integers(-60, 60, revised) * 10, "ms")
    truth.loc[changed, "magnitude"] += rng.integers(-3, 4, revised) / 10
    truth.loc[changed, "longitude"] += rng.uniform(-0.03, 0.03, revised)
    update = truth[(truth["time"] >= day(300 - overlap)) | truth.index.isin(changed)]
    if ids == "none":
        old, update = (rows.drop(columns="event_id") for rows in (old, update))
    elif ids == "row numbers":
        old, update = (rows.assign(event_id=range(len(rows))) for rows in (old, update))
    elif ids != "kept":
        update = update.assign(event_id="yy" + update["event_id"])
    before = known(old, delta_m=delta_m)
    with heard() as said:
        found = before.reselect(update.sample(frac=1, random_state=seed), end=day(400))
    assert_same_events(found, known(truth, 400, delta_m=delta_m))
    assert said == list(known(truth, 400, delta_m=delta_m).warnings)
    assert_same_events(found.reselect(update, end=day(400)), found)


def test_it_says_what_changed():
    rows = with_main_shock()
    catalog, main = known(rows), rows["magnitude"] > 6.5
    update = rows[rows["time"] >= day(200)].copy()
    update.loc[main, "magnitude"] = 7.1
    small = update.index[update["magnitude"] < 3.5]
    update.loc[small[3], "event_type"] = "quarry blast"
    update.loc[small[-1], ["longitude", "magnitude"]] = 30.0, 5.9
    with heard() as said:
        found = catalog.reselect(update.drop(small[10]))
    text = str(found)
    assert not said
    assert f"{len(later()) - 1} added" in text
    assert "1 revised; the largest is the M 7.1 of 2000-10-22" in text
    assert "which was the M 6.8" in text
    assert "1 revised out of the selection" in text
    assert "1 withdrawn" in text
    assert "1 new and above mc, but left out; the largest is the M 5.9" in text
    assert len(found.t) == len(rows) - 3
    assert list(found.rows) == list(rows)
    assert "rounded to 0.1" in str(catalog.reselect(later().round({"magnitude": 1})))


def test_only_a_full_list_withdraws_an_event():
    rows = with_main_shock(at=250.0)
    catalog, others = known(rows), rows[rows["magnitude"] < 6.5]
    with pytest.warns(rg.RetasWarning, match=r"not the known M 6.8 .* withdrawn"):
        assert catalog.reselect(others).m.max() < 6.5
    for partial in (
        others.iloc[::4],
        others[others["magnitude"] >= 3.5],
        others[others["longitude"] > 11.7],
    ):
        found = catalog.reselect(pd.concat([partial, later()]))
        assert (len(found.t), found.m.max()) == (len(rows), 6.8)


def test_another_catalog_of_the_same_years_replaces_the_known_one():
    other = events(seed=2).drop(columns="event_id")
    with pytest.warns(rg.RetasWarning, match="withdrawn"):
        found = known().reselect(other, end=day(400))
    assert abs(len(found.t) - len(other)) <= 0.05 * len(other)
    part = other[other["time"].between(day(200), day(300))]
    with pytest.warns(rg.RetasWarning, match="Both were kept"):
        assert len(known().reselect(part).t) == len(known().t) + len(part)


def test_the_end_moves_back_only_for_a_full_list_and_with_a_word():
    catalog, rows = known(), events()
    assert catalog.reselect(rows.iloc[[20]]).end == catalog.reselect(rows[20:60]).end == 300
    with pytest.warns(rg.RetasWarning, match="later ones that it had"):
        assert catalog.reselect(rows[rows["time"] < day(100)]).end < 100
    assert_same_events(catalog.reselect(rows[rows["time"] < day(100)], end=day(300)), catalog)


@pytest.mark.parametrize("seconds", [-2.0, 3.0])
def test_a_revised_main_shock_stays_on_the_origin(seconds):
    rows = with_main_shock(at=100.0)
    rows = rows[rows["time"] >= day(100)]
    catalog = known(rows, start=None)
    moved = rows.iloc[:1].assign(time=day(100) + seconds * SECOND, magnitude=7.0)
    found = catalog.reselect(pd.concat([moved, later()]))
    assert (found.t[0], found.m[0], len(found.t)) == (0, 7.0, len(rows))
    assert f"revised by {seconds:+g} s" in str(found)


def test_an_aftershock_is_not_taken_for_a_revision():
    rows = with_main_shock(at=299.9999).drop(columns="event_id")
    aftershock = rows[rows["magnitude"] > 6.5].assign(magnitude=5.5)
    aftershock["time"] += 12 * SECOND
    assert sorted(known(rows).reselect(aftershock).m)[-1] == 6.8


def test_a_revision_too_far_for_nearness_is_pointed_out():
    rows = with_main_shock().drop(columns="event_id")
    moved = rows[rows["magnitude"] > 6.5].assign(time=day(295) + 60 * SECOND)
    with pytest.warns(rg.RetasWarning, match="may be a revision of the known M 6"):
        known(rows).reselect(moved)


def test_a_row_without_a_magnitude_replaces_nothing():
    rows = with_main_shock()
    blank = rows[rows["magnitude"] > 6.5].assign(magnitude=np.nan)
    assert known(rows).reselect(pd.concat([blank, later()])).m.max() == 6.8
    gone = blank.assign(event_type="not existing")
    assert known(rows).reselect(pd.concat([gone, later()])).m.max() < 6.5


def test_the_newest_version_in_any_files_holds(tmp_path):
    rows = with_main_shock().assign(updated="2001-01-01T00:00Z", status="reviewed")
    newer = rows[rows["time"] >= day(290)].assign(updated="2001-06-01T00:00Z")
    main = newer["magnitude"] > 6.5
    newer.loc[main, ["magnitude", "time"]] = 6.6, day(295) - 2 * SECOND
    newer.loc[newer.index[0], "status"] = "deleted"
    old, new = tmp_path / "old.csv", tmp_path / "new.csv"
    rows.to_csv(old, index=False)
    newer.to_csv(new, index=False)
    for files in ([old, new], [new, old]):
        catalog = known(rg.read_catalog(files), 400)
        assert (catalog.m.max(), len(catalog.t)) == (6.6, len(rows) - 1)
        assert catalog.removed["older versions of revised events"] == 2
    plain = [rows[rows["time"] < day(298)], newer.drop(newer.index[0])]
    plain = [frame.drop(columns=["event_id", "updated"]) for frame in plain]
    for found in (known(end=200).reselect(plain[::-1]), known(rg.read_catalog(plain[::-1]))):
        assert (found.m.max(), (found.m > 6.5).sum()) == (6.6, 1)
    with pytest.warns(rg.RetasWarning, match="listed twice"):
        known(pd.concat(plain))


@pytest.mark.parametrize("ids", [0, [1, 2, 3], ["cluster A", "cluster B"]])
def test_ids_that_name_no_event_merge_nothing(ids):
    rows = events()
    rows["event_id"] = np.resize(ids, len(rows))
    assert known(rows, 400).removed == {}


def test_a_large_event_beside_the_region():
    rows = events()
    beside = with_main_shock(at=390.0, longitude=13.2)
    update = beside[beside["time"] >= day(300)]
    assumed = known(rows[rows["time"] < day(300)], region=None)
    with pytest.warns(rg.RetasWarning, match="M 6.8 .* only assumed"):
        found = assumed.reselect(update)
    assert (found.m.max(), found.region) == (6.8, assumed.region)
    assert found.reselect(update).m.max() == 6.8
    with pytest.warns(rg.RetasWarning, match="M 6.8 .* left out.*--buffer"):
        assert known().reselect(update).m.max() < 6.5
    with pytest.warns(rg.RetasWarning, match="lie around the region, which was only assumed"):
        assumed.reselect(later().assign(longitude=lambda e: e["longitude"] + 2))
    with heard() as said:
        assert known(buffer=50.0).reselect(update).m.max() == 6.8
        known().reselect(update.assign(longitude=update["longitude"].replace(13.2, 25.0)))
        assumed.reselect(later())
    assert not said


DOUBTS = {
    "taken as quiet": lambda rows: rows[rows["time"] > day(360)],
    "start at M 3.5": lambda rows: rows[rows["magnitude"] >= 3.5],
    "None of the .* is in the region": lambda rows: rows.assign(longitude=rows["longitude"] + 9),
    "have no types": lambda rows: rows.drop(columns="event_type"),
}
REFUSALS = {
    "no longitude": lambda rows: rows.drop(columns=["longitude", "latitude"]),
    "swapped": lambda rows: rows.rename(columns={"longitude": "latitude", "latitude": "longitude"}),
    "needs depths": lambda rows: rows.drop(columns="depth"),
    "like metres": lambda rows: rows.assign(depth=rows["depth"] * 1000),
}


@pytest.mark.parametrize("with_an_old_row", [False, True])
@pytest.mark.parametrize("message", [*DOUBTS, *REFUSALS])
def test_newer_events_must_be_like_the_known_ones(message, with_an_old_row):
    rows = events()
    rows.loc[::25, "event_type"] = "explosion"
    catalog = known(rows, max_depth=30)
    update = (DOUBTS | REFUSALS)[message](later())
    if with_an_old_row:
        old = (DOUBTS | REFUSALS)[message](rows.iloc[[30]])
        update = pd.concat([old if len(old) else rows.iloc[[30]], update])
    expected = pytest.warns if message in DOUBTS else pytest.raises
    with expected(rg.RetasWarning if message in DOUBTS else rg.InputError, match=message):
        catalog.reselect(update)


@pytest.mark.parametrize("columns", [[], ["event_id"]])
def test_known_events_at_other_hours_or_sizes(columns):
    update = later(250).drop(columns=columns)
    with pytest.raises(rg.InputError, match=r"9 hours later.*--timezone"):
        known().reselect(update.assign(time=update["time"] + 9 * 3600 * SECOND))
    with pytest.warns(rg.RetasWarning, match=r"differ by \+0.30"):
        known().reselect(update.assign(magnitude=update["magnitude"] + 0.3))


@pytest.mark.parametrize("depth", [np.nan, -1.2, 0.3])
def test_one_new_event_draws_no_doubt(depth):
    with heard() as said:
        found = known(max_depth=30).reselect(later()[:1].assign(depth=depth))
    assert (len(found), said) == (len(known()) + 1, [])


@pytest.mark.parametrize("version", [1, 2])
def test_fits_of_earlier_formats_are_updated_too(version):
    catalog = rg.load(DATA / f"version_{version}.retas").catalog
    revised = catalog.rows.iloc[[50]].assign(magnitude=catalog.m[50] + 0.5)
    assert_array_equal(np.flatnonzero(catalog.reselect(revised).m != catalog.m), [50])


def test_dates_alone_and_times_alone():
    rows = events().drop(columns="event_id")
    dated = rows.assign(time=rows["time"].dt.floor("D"))
    found = known(dated).reselect(dated[dated["time"] >= day(299)], end=day(400))
    assert_same_events(found, known(dated, 400))
    bare = rg.Catalog.from_frame(rows[["time", "magnitude"]], start=START, end=day(300), mc=3)
    assert_array_equal(bare.reselect(later(280)).t, known(rows, 400, region=BOX).t)
