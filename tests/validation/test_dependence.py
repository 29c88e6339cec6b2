"""With neither `cluster=` nor `time=`, the summary notices rows that depend on each other, and no others."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal
from sklearn.tree import DecisionTreeRegressor

import lcpi
from tests.helpers import clustered, make_frame, said, series


def suggestion(formula, data, **options):
    return said(lcpi.fit(formula, data, length=3, **options))


@pytest.mark.parametrize(
    ("formula", "options"),
    [("y ~ x + t", {}), ("y ~ x + s(t)", {}), ("y ~ x + t", {"learner": "knn"})],
    ids=str,
)
def test_serial_correlation_along_a_date(formula, options):
    data = series(400, 0, drift=0.1)
    data["y"] += signal.lfilter([1], [1, -0.8], np.random.default_rng(1).normal(size=400))
    assert 'time="t"' in suggestion(formula, data.sample(frac=1, random_state=0), **options)


def test_serial_correlation_in_row_order():
    data = series(400, 0, drift=0.3)
    assert "order of the rows" in suggestion("y ~ x", data)
    assert "serially correlated in" not in suggestion("y ~ x", data, time="t")
    assert "time=" not in suggestion("y ~ x", data.sample(frac=1, random_state=0))


@pytest.mark.parametrize("store", [lambda k: k, lambda k: "school " + k.astype(str)])
def test_clustering_by_a_column_of_the_frame(store):
    data = clustered(40, 0).assign(k=lambda d: store(d["k"])).sample(frac=1, random_state=0)
    assert 'cluster="k"' in suggestion("y ~ x", data)
    assert "alike" not in suggestion("y ~ x + (1 | k)", data)


@pytest.mark.parametrize("learner", ["glm", "knn", "auto"])
def test_predictors_that_repeat_in_blocks(learner):
    """A learner that memorises the blocks leaves no trace of them in its own residuals."""
    data = clustered(40, 0, size=8).sample(frac=1, random_state=0)
    assert "repeat in 40 blocks" in suggestion("y ~ a + b + x", data.drop(columns="k"), learner=learner)
    assert learner == "auto" or 'cluster="k"' in suggestion("y ~ a + b + x", data, learner=learner)


@pytest.mark.slow
def test_independent_rows_get_no_suggestion_however_they_are_sorted():
    """benchmarks/false_alarms.py does this for 800 fits."""
    alarms = 0
    for seed in range(72):
        data = make_frame(250, seed).assign(site=np.arange(250) % 20, t=pd.date_range("2020", periods=250))
        data["x"] = (
            data["x"].round(1) if seed % 2 else data["x"]
        )  # replicates, and a curve that the formula lacks
        text = suggestion(
            "y ~ x + g + t",
            data.sort_values([[], ["x"], ["y"], ["g", "x"], ["site"], ["g", "y"]][seed // 12]),
        )
        alarms += "time=" in text or "cluster=" in text
    assert alarms <= 1


def test_a_rating_is_not_taken_for_a_cluster():
    rng = np.random.default_rng(0)
    data = make_frame(600).assign(rating=rng.integers(1, 11, 600))
    data["y"] += 3 * rng.normal(size=11)[data["rating"]]
    for rows in (data, data.assign(rating=data["rating"].map("grade {}".format))):
        text = suggestion("y ~ x", rows)
        assert "differ between the levels of 'rating'" in text and "cluster=" not in text
    assert 'cluster="site"' in suggestion("y ~ x", data.rename(columns={"rating": "site"}))


@pytest.mark.parametrize("groups", ["C(g)", "(1 | g)"])
def test_the_formulas_own_groups_cast_no_doubt_even_if_the_learner_misses_them(groups):
    """The figures are for new rows of those groups, which it misses as much."""
    r, g = np.random.default_rng(0), np.arange(300) // 10
    a, x = r.normal(size=30)[g], r.normal(size=300)
    data = pd.DataFrame({"g": g, "a": a, "x": x, "y": x + a + r.normal(0, 2, 30)[g] + r.normal(size=300)})
    stumps = lcpi.Estimator(DecisionTreeRegressor(max_depth=2, random_state=0))
    assert "may be too" not in suggestion(f"y ~ x + a + {groups}", data, learner=stumps)
    assert "may be too good" in suggestion("y ~ x + a", data, learner=stumps)
