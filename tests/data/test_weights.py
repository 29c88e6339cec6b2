"""Sampling weights act as repeated rows, in the fit and in every figure."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import lcpi
from lcpi import LcpiError, LcpiWarning
from lcpi.families.table import SHAPE_FAMILIES
from lcpi.learners.registry import LEARNERS
from tests.helpers import assert_same, make_frame, said


def weighted(n, seed=0):
    """Rows whose noise is positive count three times, which moves the mean by 0.4 sd."""
    data = make_frame(n, seed)
    return data.assign(w=np.where(data["y"] > 10.3 + data["x"], 3, 1), row=np.arange(n))


def repeated(data):
    return data.loc[data.index.repeat(data["w"])]


CASES = [{"learner": name} for name in LEARNERS] + [
    {"family": name} for name in [*SHAPE_FAMILIES, "auto"][1:]
]
CASES += [{"learner": make_pipeline(StandardScaler(), Ridge())}, {"formula": "y ~ s(x)"}]
CASES += [
    {"learner": GridSearchCV(Ridge(), {"alpha": [1]}, cv=2)},
    {"learner": "auto", "family": "empirical"},
]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*is tied")
@pytest.mark.parametrize("options", CASES, ids=lambda options: str(options)[:40])
def test_a_weight_moves_the_fit_as_a_repeated_row_does(options):
    data, new, options = (
        weighted(400),
        make_frame(300, seed=1),
        {"formula": "y ~ x + g", "length": 2, **options},
    )
    plain = lcpi.fit(data=data, **options).predict(new)
    found = lcpi.fit(data=data, sampling_weights="w", **options).predict(new)
    expected = lcpi.fit(data=repeated(data), cluster="row", **options).predict(new)
    moved = (expected["fit"] - plain["fit"]).mean()
    assert moved > 0.1 and (found["fit"] - plain["fit"]).mean() == pytest.approx(moved, rel=0.25)
    assert found["sd"].mean() == pytest.approx(expected["sd"].mean(), rel=0.08)


def test_the_figures_are_those_of_the_repeated_rows():
    rows = weighted(300, seed=1)
    res = lcpi.fit("y ~ x", weighted(200), length=1, sampling_weights="w", unlabeled=rows, by="g")
    copies = repeated(rows).drop(columns="w")
    np.testing.assert_allclose(res.threshold, res.calibrate(unlabeled=copies).threshold)
    assert res.glance()["empty_share"].item() == pytest.approx(np.mean(res.predict(copies)["pieces"] == 0))
    columns = ["mean_length", "coverage", "empty_share"]
    found = res.evaluate(rows, by="g")
    np.testing.assert_allclose(found[columns], res.evaluate(copies, by="g")[columns])
    assert found["n"].sum() == 300
    columns = ["coverage", "model_coverage", "constant_width_coverage"]
    np.testing.assert_allclose(res.tradeoff([2], rows)[columns], res.tradeoff([2], copies)[columns])
    lazy = dd.from_pandas(rows, npartitions=3)
    pd.testing.assert_frame_equal(res.evaluate(lazy, by="g"), found)
    np.testing.assert_allclose(res.calibrate(unlabeled=lazy).threshold, res.threshold, rtol=1e-6)


def test_confidence_intervals_use_kishs_effective_number():
    from statsmodels.stats.proportion import proportion_confint

    data = weighted(200)
    res = lcpi.fit("y ~ x", data, length=1.5, sampling_weights="w")
    n = data["w"].sum() ** 2 / (data["w"] ** 2).sum()
    for found in (res.evaluate().iloc[0], res.evaluate(data).iloc[0]):
        expected = proportion_confint(found["coverage"] * n, n, method="wilson")
        np.testing.assert_allclose(found[["coverage_low", "coverage_high"]], expected)
    assert f"{n:.0f} effective rows" in said(res)


def test_the_coverage_rule_holds_in_the_population():
    res, population = lcpi.fit("y ~ g", weighted(200), length=2, sampling_weights="w"), weighted(20_000, 1)
    runs = [res.calibrate(coverage=0.8, calibration=weighted(150, seed)) for seed in range(2, 42)]
    assert np.mean([run.evaluate(population)["coverage"] for run in runs]) == pytest.approx(0.805, abs=0.015)
    assert "approximate" in said(runs[0]) and "guaranteed" not in said(runs[0])


@pytest.mark.parametrize("learner", ["glm", "knn"])
def test_their_scale_does_not_matter_and_equal_ones_change_nothing(d, learner):
    def fit(data, **options):
        return lcpi.fit("y ~ x", data, coverage=0.8, learner=learner, **options).predict(d)

    data = weighted(200)
    assert_same(fit(data.assign(w=1e9 * data["w"]), sampling_weights="w"), fit(data, sampling_weights="w"))
    assert_same(fit(data.assign(w=0.3), sampling_weights="w"), fit(data))


def test_rows_with_no_weight_are_counted():
    data = weighted(200).astype({"w": float})
    data.loc[:2, "w"] = [0, 0, np.nan]
    res = lcpi.fit("y ~ x", data, length=2, sampling_weights="w")
    assert_same(res.predict(), lcpi.fit("y ~ x", data[3:], length=2, sampling_weights="w").predict(data))
    assert "3 with no cluster, time or sampling weight" in said(res)
    with pytest.warns(LcpiWarning, match="'w' is missing in 1 row"):
        res.evaluate(data)
    assert "the unlabeled rows have none" in said(res.calibrate(unlabeled=make_frame()))


@pytest.mark.parametrize(
    ("w", "options", "message"),
    [
        (-1, {}, "'w' must be finite and not negative.*200 rows"),
        (np.inf, {}, "finite"),
        (0, {}, "0 or missing in every row"),
        ("heavy", {}, "column of numbers"),
        (1, {"learner": KNeighborsRegressor()}, "takes no sample_weight"),
        (1, {"grid": lcpi.Grid()}, "no sampling weights"),
        (1, {"unlabeled": {"x": [1.0], "w": [0]}}, "0 in every unlabeled row"),
    ],
)
def test_bad_weights(d, w, options, message):
    with pytest.raises(LcpiError, match=message):
        lcpi.fit("y ~ x", d.assign(w=w), length=2, sampling_weights="w", **options)
