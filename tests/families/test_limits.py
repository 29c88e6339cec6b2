"""Responses at or just beside a limit."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import lcpi

R = np.random.default_rng(0)
X = R.random(400)
MEAN, FIRST = special.expit(2 * X - 0.5), np.arange(400)
SHARES, AMOUNTS = R.beta(20 * MEAN, 20 * (1 - MEAN)), np.exp(1 + X) * R.gamma(3, 1 / 3, 400)


@pytest.mark.parametrize(
    ("y", "limit", "near", "options"),
    [
        (SHARES, 1, 1 - 2e-16, {"family": "beta"}),
        (SHARES, 1, 1 + 2e-16, {"family": "beta"}),
        (SHARES, 0, 0.1 + 0.2 - 0.3, {"family": "beta"}),
        (SHARES, 0, 0.3 - 0.1 - 0.2, {"family": "beta"}),
        (AMOUNTS, 0, 1e-16, {"family": "empirical"}),
        (np.round(AMOUNTS), 3, 0.1 * 3 * 10, {"family": "poisson"}),
    ],
)
def test_a_rounding_error_at_a_limit_is_the_limit(y, limit, near, options):
    exact = pd.DataFrame({"x": X, "y": np.where(FIRST < 40, limit, y)})
    rough = exact.assign(y=np.where(FIRST < 7, near, exact["y"]))
    one, other = (lcpi.fit("y ~ x", data, length=float(np.std(y) * 2), **options) for data in (exact, rough))
    pd.testing.assert_frame_equal(other.predict(), one.predict())
    pd.testing.assert_frame_equal(one.evaluate(rough), one.evaluate(exact))


def test_a_law_with_values_of_every_size_keeps_its_small_ones():
    y = np.random.default_rng(1).gamma(0.1, size=2_000)
    assert y.min() < 1e-20
    res = lcpi.fit("y ~ 1", {"y": y}, family="gamma", length=0.5)
    assert np.exp(-res.variance_params.item()) == pytest.approx(0.1, rel=0.08)


@pytest.mark.parametrize(
    ("y", "near", "options"),
    [
        (AMOUNTS, 1e-6, {"family": "gamma"}),
        (AMOUNTS, 1e-3, {"transform": "log"}),
        (AMOUNTS, 1e-6, {"family": "weibull"}),
        (SHARES, 0.999999, {"family": "beta"}),
        (SHARES, 1e-7, {"family": "beta"}),
    ],
)
def test_values_beside_a_limit_are_named(y, near, options):
    with pytest.warns(lcpi.LcpiWarning, match=rf"as {near!r} in 3 rows \(0, 1, 2\)"):
        lcpi.fit("y ~ x", {"x": X, "y": np.where(FIRST < 3, near, y)}, length=float(np.std(y)), **options)


def test_whole_days_are_advised_to_be_intervals_which_find_the_law():
    days = np.floor(3 * np.random.default_rng(2).weibull(1.2, 600))
    with pytest.raises(lcpi.LcpiError, match="interval2"):
        lcpi.fit("Surv(days) ~ 1", {"days": days}, length=7)
    with pytest.warns(lcpi.LcpiWarning) as caught:
        lcpi.fit("Surv(days) ~ 1", {"days": days.clip(1e-6)}, length=7)
    assert "interval2" in str(caught[0].message)
    res = lcpi.fit('Surv(days, days + 1, type="interval2") ~ 1', {"days": days}, length=7)
    assert res.predict_quantiles(q=0.95).iloc[0, 0] == pytest.approx(3 * np.log(20) ** (1 / 1.2), rel=0.08)


def test_a_code_for_missing_is_named():
    with pytest.warns(lcpi.LcpiWarning) as caught:
        lcpi.fit("y ~ x", {"x": X, "y": np.where(FIRST < 80, 9999, AMOUNTS)}, length=4, family="t")
    assert any("is 9999 in 80 rows" in str(warning.message) for warning in caught)


def test_the_same_successes_in_every_row():
    res = lcpi.fit("k ~ 1", {"k": [1] * 10, "n": [10] * 10}, trials="n", length=3)
    assert res.predict()["fit"].tolist() == pytest.approx([1] * 10)


def test_one_inspection_time_is_refused():
    failed = AMOUNTS < 4
    with pytest.raises(lcpi.LcpiError, match="the one limit 4"):
        lcpi.fit(
            'Surv(a, b, type="interval2") ~ x',
            {"x": X, "a": 4 * ~failed, "b": np.where(failed, 4, np.inf)},
            length=3,
        )
