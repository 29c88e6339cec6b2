"""The summary says who pays for short sets, and what even coverage would cost."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lcpi
from lcpi.rules.pool import SAMPLE_ROWS
from lcpi.validation import evenness
from tests.helpers import said

pytestmark = pytest.mark.filterwarnings("ignore::lcpi.EmptyIntervalWarning")


def rows(count, seed=0, slope=2.0):
    rng = np.random.default_rng(seed)
    x = rng.random(count)
    return pd.DataFrame({"x": x, "y": x + np.exp(slope * x) * rng.normal(size=count)})


def true_coverage(res, x):
    sets, law = res.predict({"x": x}), stats.norm(x, np.exp(2 * x))
    return np.nan_to_num(law.cdf(sets["upper"]) - law.cdf(sets["lower"])).mean()


@pytest.mark.parametrize("target", [{"length": 9}, {"coverage": 0.85}], ids=str)
def test_the_fifths_get_the_coverage_that_is_printed(target):
    res, x = lcpi.fit("y ~ x", rows(5_000), **target), np.linspace(0, 0.2, 200)
    quiet, noisy = res._view.statistics.evenness.coverage
    assert quiet == pytest.approx(true_coverage(res, x), abs=0.02)
    assert noisy == pytest.approx(true_coverage(res, 0.8 + x), abs=0.04)
    assert f"Quietest fifth of rows {quiet:.1%}" in said(
        res
    ) and f"Noisiest fifth of rows {noisy:.1%}" in said(res)


def test_the_fifths_are_those_of_the_weighted_population():
    data = rows(6_000).assign(w=lambda frame: np.where(frame["x"] > 0.5, 1, 9))
    res = lcpi.fit("y ~ x", data, coverage=0.85, sampling_weights="w")
    # The noisiest fifth is all the rows above 0.5, and as much weight again from just below.
    x = np.r_[np.linspace(0.5, 1, 200), np.linspace(0.5 - 1 / 18, 0.5, 200)]
    assert res._view.statistics.evenness.coverage[1] == pytest.approx(true_coverage(res, x), abs=0.03)


@pytest.mark.parametrize("options", [{}, {"calibration": 0.3}, {"calibration": "model"}], ids=str)
def test_even_coverage_costs_what_the_offered_call_gives(options):
    res = lcpi.fit("y ~ x", rows(1_000), coverage=0.9, **options)
    assert "calibrate(coverage=0.9, window=lcpi.Window())" in said(res)
    even = res.calibrate(coverage=0.9, window=lcpi.Window())
    assert res._view.statistics.evenness.length == pytest.approx(even.mean_length)
    assert even.mean_length == pytest.approx(2 * stats.norm.ppf(0.95) * np.expm1(2) / 2, rel=0.1)
    assert "Even coverage" not in said(even)


def test_a_sample_of_many_rows_gives_nearly_that_cost():
    res = lcpi.fit("y ~ x", rows(2 * SAMPLE_ROWS), coverage=0.9)
    even = res.calibrate(window=lcpi.Window())
    assert res._view.statistics.evenness.length == pytest.approx(even.mean_length, rel=0.02)


def test_nothing_is_said_of_rows_that_are_few_or_all_alike():
    assert "fifth" not in said(lcpi.fit("y ~ x", rows(500, slope=0), coverage=0.9))
    assert "fifth" not in said(lcpi.fit("y ~ x", rows(evenness.FEWEST_ROWS - 1), coverage=0.8))
    assert "fifth" in said(lcpi.fit("y ~ x", rows(evenness.FEWEST_ROWS), coverage=0.8))


def test_no_floor_is_offered_that_max_length_would_refuse():
    text = said(lcpi.fit("y ~ x", rows(500), coverage=0.8, max_length=12))
    assert "Noisiest" in text and "Even coverage" not in text
