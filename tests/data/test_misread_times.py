"""Times that are not what they seem."""

import re

import numpy as np
import pandas as pd
import pytest

import lcpi
from lcpi.data.times import duration_in_days


def series(times):
    return pd.DataFrame({"t": times, "y": 100 + np.random.default_rng(0).normal(size=len(times)).cumsum()})


def fit(data, **options):
    return lcpi.fit("y ~ ar(t)", data, length=4, **options)


DAYS, MONTHS = pd.date_range("2023", periods=100), pd.date_range("2015", periods=60, freq="MS")


@pytest.mark.parametrize(
    ("times", "stray", "named"),
    [
        (DAYS, pd.Timestamp("2032-03-01"), "2032-03-01"),
        (DAYS, pd.Timestamp("1970-01-01"), "1970-01-01"),
        (DAYS.tz_localize("Asia/Tokyo"), pd.Timestamp("2022-03-01", tz="Asia/Tokyo"), "2022-03-01"),
        (MONTHS.to_period("M"), pd.Period("2105-03"), "2105-03"),
        (np.arange(1950, 2020), 19_980, "19980"),
    ],
)
def test_a_stray_time_is_named_with_its_row(times, stray, named):
    data = series(times)
    data.loc[9, "t"] = stray
    with pytest.warns(lcpi.LcpiWarning, match=rf"'t' is '{named}.* in 1 row \(9\)"):
        fit(data)


QUARTERS, WEEKS = (
    pd.period_range("2005", periods=40, freq="Q"),
    pd.date_range("2021-01-04", periods=70, freq="7D"),
)


@pytest.mark.parametrize(
    ("coded", "meant"),
    [
        (100 * MONTHS.year + MONTHS.month, MONTHS),
        (MONTHS.year + MONTHS.month / 100, MONTHS),
        (DAYS.strftime("%Y%m%d").astype(int), DAYS),
        (WEEKS.strftime("%G%V").astype(int), WEEKS),
        (WEEKS.strftime("%Y%j").astype(int), WEEKS),
        (10 * QUARTERS.year + QUARTERS.quarter, QUARTERS),
    ],
)
def test_coded_dates_are_named_with_a_remedy_that_works(coded, meant):
    data = series(coded)
    with pytest.warns(lcpi.LcpiWarning, match="Make dates") as caught:
        fit(data)
    remedy = re.search(r"column x with (.*)\.$", str(caught[0].message))[1]
    assert list(eval(remedy, {"pd": pd, "x": data["t"]})) == list(meant)


@pytest.mark.parametrize(
    "times",
    [
        np.arange(1900, 1990),
        2000 + np.arange(60) / 12,
        2000 + np.arange(60) / 4,
        np.arange(201_990, 202_050),
        pd.bdate_range("2023", periods=90),
        np.random.default_rng(0).exponential(size=80).cumsum(),
    ],
)
def test_ordinary_times_get_no_warning(times):
    assert fit(series(times)).converged


def test_a_period_gives_the_same_law_as_its_first_day_or_is_refused():
    starts, ends, periods = (
        series(times) for times in (MONTHS, MONTHS + pd.offsets.MonthEnd(), MONTHS.to_period("M"))
    )
    by_start, by_end, by_period = (fit(data[:58], horizon="2 months") for data in (starts, ends, periods))
    expected = by_start.predict(starts[58:])
    for res, data in ((by_start, periods), (by_period, starts), (by_period, periods.astype({"t": object}))):
        pd.testing.assert_frame_equal(res.predict(data[58:]), expected)
    quarters = periods.assign(t=periods["t"].dt.asfreq("Q"))
    for res, data in ((by_end, periods), (by_period, ends), (by_period, quarters)):
        with pytest.raises(lcpi.LcpiError, match=r"column 't' holds .*periods"):
            res.predict(data[58:])


@pytest.mark.parametrize(
    ("text", "days"), [("P3M", 91.3125), ("P1Y", 365.25), ("P1M2D", 32.4375), ("PT3M", 3 / 1440), ("P2W", 14)]
)
def test_iso_durations(text, days):
    assert duration_in_days(text) == pytest.approx(days)


@pytest.mark.parametrize("ordered", [False, True])
def test_dates_in_a_category_are_dates(ordered):
    data = series(DAYS)
    stored = data.assign(t=pd.Categorical(data["t"], ordered=ordered))
    res = fit(data[:95], horizon="5D")
    pd.testing.assert_frame_equal(res.predict(stored[95:]), res.predict(data[95:]))
    if not ordered:
        pd.testing.assert_frame_equal(
            fit(stored[:95], horizon="5D").predict(data[95:]), res.predict(data[95:])
        )
        trips = data.assign(end=data["t"] + pd.to_timedelta(data["y"], "h"))
        one, other = (
            lcpi.fit("end ~ 1", rows, since="t", length="9h")
            for rows in (trips, trips.astype({"t": "category"}))
        )
        pd.testing.assert_frame_equal(one.predict(trips), other.predict(trips))
