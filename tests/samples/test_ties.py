"""Tied responses, and rows beyond the data under a transform: the law stays on the scale of the data."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lcpi
from lcpi._errors import collecting_warnings
from lcpi.families.table import SHAPE_FAMILIES
from lcpi.learners.registry import LEARNERS
from lcpi.samples.ties import tie_widths
from tests.helpers import quiet_fit


def scores(n, seed):
    r = np.random.default_rng(seed)
    x = r.uniform(-3, 3, n)
    return pd.DataFrame({"x": x, "y": (80 + 12 * x + 5 * r.normal(size=n)).clip(0, 100)})


@pytest.mark.parametrize("family", ["t", "empirical", "auto"])
def test_scores_at_a_ceiling(family):
    # The other families give the ceiling a point mass, and have nothing to warn of.
    with pytest.warns(lcpi.LcpiWarning, match="'y' is tied.*bounds=") if family == "t" else nullcontext():
        res = lcpi.fit("y ~ s(x)", scores(500, 0), length=12, family=family)
    assert res.predict({"x": [0.0]}).loc[0, ["fit", "sd"]].tolist() == pytest.approx([80, 5], abs=0.7)
    fresh, normal = scores(5_000, 1), quiet_fit("y ~ s(x)", scores(500, 0), length=12)
    assert res.covers(fresh).mean() >= normal.covers(fresh).mean() - 0.002


@pytest.mark.parametrize("family", ["t", "empirical", "auto"])
def test_rain_that_is_often_zero(family):
    def rain(m, r):
        return np.round(
            np.maximum(0.55 * np.sqrt(m) + (1.1 + 0.12 * np.sqrt(m)) * r.normal(size=len(m)), 0) ** 2, 1
        )

    r = np.random.default_rng(0)
    m = r.gamma(2.5, 5.5, 1_500)
    law = quiet_fit("rain ~ s(m)", {"m": m, "rain": rain(m, r)}, length=12, family=family).predict(
        {"m": [20.0]}
    )
    truth = rain(np.full(100_000, 20.0), r)
    assert law["fit"].item() == pytest.approx(truth.mean(), rel=0.25)
    assert law["sd"].item() == pytest.approx(truth.std(), rel=0.4)


@pytest.mark.parametrize("family", ["normal", "t", "auto"])
def test_a_house_larger_than_any_seen_under_a_log(family):
    """The few largest houses sell erratically, so the smooth of log σ² climbs steeply at its end."""
    r = np.random.default_rng(0)
    area, age = r.lognormal(7.3, 0.3, 1_500), r.uniform(0, 100, 1_500)
    sd = 0.15 + 0.5 * (area >= np.sort(area)[-6])
    data = pd.DataFrame(
        {"area": area, "age": age, "price": 110 * area * np.exp(-age / 300 + sd * r.normal(size=1_500))}
    )
    res = lcpi.fit("price ~ s(area) + s(age)", data, length=6e4, transform="log", family=family)
    law = res.predict({"area": area.max() * np.array([1.1, 1.5]), "age": [20.0, 20.0]})
    assert (law[["fit", "sd"]] < 3 * data["price"].max()).all().all()


def least_squares_on_the_log(data):
    x = pd.get_dummies(data[["x", "g"]], dtype=float).to_numpy()
    return np.exp(x @ np.linalg.lstsq(x, np.log(data["y"]), rcond=None)[0])


@pytest.mark.slow
@pytest.mark.parametrize("transform", [None, "log", "asinh"])
@pytest.mark.parametrize("family", [*SHAPE_FAMILIES, "auto"])
@pytest.mark.parametrize("learner", LEARNERS)
def test_a_floor_or_a_ceiling_leaves_the_law_on_the_scale_of_the_data(learner, family, transform):
    @settings(max_examples={"glm": 8, "knn": 3}.get(learner, 1))
    @given(
        share=st.floats(0.05, 0.8).map(
            lambda share: 0.85 - share
        ),  # so that the first example is the hardest
        at_floor=st.sampled_from([0.5, 0, 1]),
        noise=st.sampled_from([5, 2, 15]),
        step=st.sampled_from([1e-6, 1, 5]),
        terms=st.sampled_from(["s(x) + g", "x + g", "s(x)"]),
        seed=st.integers(0, 99),
    )
    def check(share, at_floor, noise, step, terms, seed):
        r = np.random.default_rng([seed, *f"{learner}{family}{transform}".encode()])
        x, g = r.uniform(-3, 3, 150), r.choice(list("abc"), 150)
        line = 12 * x + 10 * (g == "a")
        y = line + noise * r.normal(size=150)
        y = step * np.round(y.clip(*np.quantile(y, [share * at_floor, 1 - share * (1 - at_floor)])) / step)
        y, line = np.array([y, line]) - y.min() + (r.choice([1, 50]) if transform == "log" else 0)
        data, options = pd.DataFrame({"x": x, "g": g, "y": y}), {"family": family, "transform": transform}
        law = quiet_fit(f"y ~ {terms}", data, length=np.ptp(y) / 4, learner=learner, **options).predict()
        reach = [y.min() - 0.6 * np.ptp(y), y.max() + 0.6 * np.ptp(y)]
        if learner == "glm" and terms == "x + g":  # a line cannot level off at a limit
            reach += list(least_squares_on_the_log(data) if transform == "log" else line)
        assert law["fit"].between(min(reach), max(reach)).all()
        assert law["sd"].max() < 1.1 * np.ptp(y) and law["sd"].median() < 2 * y.std()

    check()


def test_rounding_is_told_from_a_pile():
    r = np.random.default_rng(0)
    assert tie_widths(r.normal(size=500)) is None
    y = np.minimum(2 * np.round(r.normal(40, 4, 2_000)), 90)
    widths = tie_widths(y)
    assert set(widths[y == 80]) == {2} and set(widths[y == 90]) == {np.inf} and not widths[y < 60].any()


def test_ties_that_collapse_nothing_leave_the_fit_as_least_squares():
    import statsmodels.formula.api as smf

    with collecting_warnings() as warnings:
        res = lcpi.fit("y ~ x", scores(500, 0), length=12, variance="~ 1")
    np.testing.assert_allclose(res.bse, smf.ols("y ~ x", scores(500, 0)).fit().bse, rtol=1e-7)
    assert not warnings
