"""A response that is measured from another column."""

import re

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import lcpi
from tests.helpers import said

MINUTE, ZONE = pd.Timedelta(minutes=1), "Europe/Paris"
ENDS = ["lower", "upper"]


def make_trips(rows=600, seed=0, first="2025-03-29 12:00", zone=ZONE, scale=1):
    """Over a day and a half in which the clocks change. The times are recorded to the minute."""
    rng = np.random.default_rng(seed)
    distance = rng.uniform(1, 10, rows)
    minutes = np.round(scale * (15 + 6 * distance) * rng.lognormal(0, 0.25, rows))
    left = pd.Timestamp(first, tz=zone) + pd.Series(rng.integers(0, 36 * 60, rows)) * MINUTE
    return pd.DataFrame(
        {"left": left, "arrived": left + minutes * MINUTE, "distance": distance, "minutes": minutes}
    )


TRIPS = make_trips()


def fit(trips=TRIPS, formula="arrived ~ log(distance)", **options):
    return lcpi.fit(formula, trips, since="left", **{"length": "30min", "transform": "log"} | options)


@pytest.fixture(scope="module")
def res():
    return fit(window=lcpi.Window(step="5min"))


def test_it_is_the_model_of_the_difference_in_the_responses_own_type():
    timed, plain = fit(), lcpi.fit("minutes ~ log(distance)", TRIPS, length=30, transform="log")
    found, expected = timed.predict(), plain.predict()

    def minutes(times):
        assert times.dtype == TRIPS["arrived"].dtype
        return (times - TRIPS["left"]) / MINUTE

    for name in ("fit", *ENDS):
        np.testing.assert_allclose(minutes(found[name]), expected[name], rtol=1e-6)
        np.testing.assert_allclose(timed.predict(timedelta=True)[name] / MINUTE, expected[name], rtol=1e-6)
    np.testing.assert_allclose(found[["sd", "length"]] / MINUTE, expected[["sd", "length"]], rtol=1e-6)
    np.testing.assert_allclose(
        minutes(timed.predict_quantiles()[0.95]), plain.predict_quantiles()[0.95], rtol=1e-6
    )
    np.testing.assert_allclose(
        minutes(timed.distribution().ppf(0.95)), plain.predict_quantiles()[0.95], rtol=1e-6
    )
    np.testing.assert_allclose(minutes(timed.predict_sets()["upper"]), expected["upper"], rtol=1e-6)
    np.testing.assert_allclose(minutes(timed.fittedvalues + timed.resid), TRIPS["minutes"], rtol=1e-6)
    for y, same in ((TRIPS["arrived"], TRIPS["minutes"]), ("45min", 45)):
        np.testing.assert_allclose(timed.distribution().cdf(y), plain.distribution().cdf(same), atol=1e-6)
    assert timed.mean_length == timed.glance()["mean_length"].item() == 30 * MINUTE
    assert timed.tradeoff(["20min"])["length"].item() == 20 * MINUTE
    assert timed.calibrate(length="50%").mean_length == pytest.approx(0.5)


def test_windows_are_on_the_clock_and_hold_an_arrival_on_their_edge(res):
    found = res.predict(TRIPS[["left", "distance"]])
    assert all((found[end].dt.minute % 5 == 0).all() and (found[end].dt.second == 0).all() for end in ENDS)
    assert (found["upper"] - found["lower"] == found["length"]).all()
    assert 29.9 * MINUTE < found["length"].mean() <= 30 * MINUTE
    assert (TRIPS["arrived"] == found["upper"]).any() and (TRIPS["arrived"] == found["lower"]).any()
    assert res.covers(TRIPS).tolist() == TRIPS["arrived"].between(found["lower"], found["upper"]).tolist()
    assert "30 minutes long" in said(res)


@pytest.mark.parametrize("first", ["2025-03-29 12:00", "2025-10-25 12:00"])
@pytest.mark.parametrize(
    ("hours", "scale", "widths"), [(2, 10, None), (2, 10, ["2h", "8h"]), (24, 100, None)]
)
def test_a_long_step_follows_the_clock_when_it_changes(first, hours, scale, widths):
    trips = make_trips(first=first, scale=scale)
    trips["left"] -= pd.Timedelta(hours=scale // 2)
    res = fit(trips, length=f"{2.5 * hours}h", window=lcpi.Window(step=f"{hours}h", widths=widths))
    found = res.predict()
    assert all((found[end].dt.hour % hours == 0).all() and (found[end].dt.minute == 0).all() for end in ENDS)
    assert (found["upper"] - found["lower"] == found["length"]).all()
    assert (found["length"] % pd.Timedelta(hours=hours) > pd.Timedelta(0)).any()  # some span the change
    assert abs(found["length"].mean() - res.mean_length) < pd.Timedelta(seconds=1)
    assert res.covers(trips).tolist() == trips["arrived"].between(found["lower"], found["upper"]).tolist()


def test_the_step_is_on_the_responses_clock_whatever_the_zone_of_the_start():
    trips = make_trips(zone="Asia/Kathmandu").assign(left=lambda rows: rows["left"].dt.tz_convert("UTC"))
    upper = fit(trips, length="1h", window=lcpi.Window(step="30min")).predict()["upper"]
    assert str(upper.dt.tz) == "Asia/Kathmandu" and set(upper.dt.minute) == {0, 30}


def test_a_saved_model_and_dask_give_the_same_times(res, tmp_path):
    res.save(tmp_path / "model")
    pd.testing.assert_frame_equal(lcpi.load(tmp_path / "model").predict(TRIPS), res.predict())
    lazy = fit(dd.from_pandas(TRIPS, npartitions=2), window=lcpi.Window(step="5min")).predict().compute()
    assert (lazy["upper"] == res.predict()["upper"]).mean() > 0.99


def test_plain_numbers_end_on_the_decimal_step():
    rows = pd.DataFrame({"start": np.round(TRIPS["distance"], 2), "x": TRIPS["distance"]})
    rows["end"] = np.round(rows["start"] + TRIPS["minutes"] / 50, 1)
    res = lcpi.fit("end ~ x", rows, since="start", length=0.5, window=lcpi.Window(step=0.1))
    found = res.predict()
    assert found[ENDS].equals(found[ENDS].round(1))
    assert res.covers(rows).tolist() == rows["end"].between(found["lower"], found["upper"]).tolist()


def test_it_works_inside_surv():
    seen = TRIPS["minutes"] <= 70
    rows = TRIPS.assign(done=seen, minutes=TRIPS["minutes"].clip(upper=70))
    rows = rows.assign(arrived=rows["left"] + rows["minutes"] * MINUTE)
    rows = rows.assign(later=rows["arrived"].where(seen))
    expected = lcpi.fit("Surv(minutes, done) ~ log(distance)", rows, length=30, transform="log").predict()[
        "upper"
    ]
    for left in ("Surv(arrived, done)", 'Surv(arrived, later, type="interval2")'):
        found = fit(rows, f"{left} ~ log(distance)").predict()["upper"]
        np.testing.assert_allclose((found - rows["left"]) / MINUTE, expected, rtol=1e-4)


def test_a_bound_begins_at_the_start_and_a_row_without_one_gets_none():
    res = fit(length="15min", transform=None, window=lcpi.Window(side="upper"))
    rows = TRIPS.assign(left=TRIPS["left"].where(TRIPS.index > 0))
    assert res.predict(rows)["lower"].equals(rows["left"])
    with pytest.warns(lcpi.LcpiWarning, match="'left' is missing in 1 row"):
        res.evaluate(rows)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"arrived": TRIPS["arrived"].where(TRIPS.index != 7, TRIPS["left"] - 5 * MINUTE)},
            "row 7, by 5 minutes",
        ),
        (
            {"left": TRIPS["left"].dt.tz_localize(None)},
            "only one of 'arrived' and since='left' has a time zone",
        ),
        ({"left": TRIPS["distance"]}, "holds dates, but since='left' holds numbers"),
        ({"left": TRIPS["left"].dt.strftime("%Y-%m-%d %H:%M")}, "'left'.*to_datetime"),
    ],
)
def test_a_start_that_cannot_be_one_is_refused(change, message):
    with pytest.raises(lcpi.LcpiError, match=message):
        fit(TRIPS.assign(**change))


def test_what_is_lacking_is_named(res):
    with pytest.raises(lcpi.LcpiError, match=r"holds dates\. Give since="):
        lcpi.fit("arrived ~ distance", TRIPS, length="30min")
    with pytest.raises(lcpi.LcpiError, match="no column 'left'"):
        res.predict({"distance": [3]})
    with pytest.raises(lcpi.LcpiError, match="is before its since"):
        res.evaluate(TRIPS.assign(arrived=TRIPS["left"] - MINUTE))


def test_open_jobs_with_no_time_are_not_dropped_in_silence():
    done = TRIPS["minutes"] < 70
    trips = TRIPS.assign(done=done, arrived=TRIPS["arrived"].where(done))
    with pytest.warns(
        lcpi.LcpiWarning, match=f"'arrived' is missing, in {(~done).sum()} rows.*seen to be open"
    ):
        fit(trips, "Surv(arrived, done) ~ distance")


@pytest.mark.parametrize("first", ["2025-03-29 12:00", "2025-10-25 12:00"])
@pytest.mark.parametrize("hours", [2, 4])
def test_fixed_slots_may_be_stretched_by_a_change_of_the_clock(first, hours):
    slots = fit(make_trips(first=first), length=f"{hours}h", window=lcpi.Window(f"{hours}h", [f"{hours}h"]))
    found = slots.predict()
    assert all((found[end].dt.hour % hours == 0).all() for end in ENDS)
    assert set(found["length"] / MINUTE / 60) <= {hours - 1, hours, hours + 1}
    assert abs(slots.mean_length - found["length"].mean()) < MINUTE / 60
    with pytest.raises(lcpi.LcpiError, match="or a finer step or a shorter width"):
        slots.calibrate(window=lcpi.Window(f"{hours}h")).tradeoff(["1h"])


def test_a_bound_that_is_off_the_step_is_said_to_cost_outcomes():
    trips = make_trips(first="2025-06-01")
    with pytest.warns(lcpi.LcpiWarning, match=r"bounds=\(0 seconds, None\) and end on the step") as caught:
        fit(trips, length="1h", window=lcpi.Window("1h", ["1h"]), bounds=(0, None))
    said_share = int(re.search(r"about (\d+)%", str(caught[0].message))[1]) / 100
    assert said_share == pytest.approx((trips["arrived"] < trips["left"].dt.ceil("h")).mean(), abs=0.03)
    fit(trips, window=lcpi.Window("5min"), bounds=(0, None))


@pytest.mark.parametrize("window", [lcpi.Window(5), lcpi.Window(widths=[15, 30])])
def test_a_plain_number_among_times_is_said_to_count_days(window):
    with pytest.raises(lcpi.LcpiError, match="A plain number counts days"):
        fit(window=window)
