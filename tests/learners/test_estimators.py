"""The user's estimator is treated as scikit-learn treats it."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.cluster import KMeans
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomForestRegressor, StackingRegressor, VotingRegressor
from sklearn.linear_model import LassoCV, LinearRegression, Ridge
from sklearn.model_selection import GridSearchCV, KFold, ShuffleSplit
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.svm import LinearSVC
from sklearn.tree import ExtraTreeRegressor

import lcpi
from lcpi.learners.own.estimator import set_seeds
from tests.helpers import assert_same, intervals, make_frame, said

NEW = make_frame(300, seed=1)


@pytest.mark.parametrize(
    "make",
    [
        lambda copy: make_pipeline(StandardScaler(copy=copy), Ridge()),
        lambda copy: LinearRegression(copy_X=copy),
    ],
)
def test_an_estimator_may_overwrite_its_input(d, make):
    assert_same(*(intervals("y ~ x + g", d, NEW, learner=make(copy)) for copy in (False, True)), rtol=1e-9)


def test_an_estimator_that_can_predict_only_once_fitted(d):
    found = intervals("y ~ x", d, NEW, learner=StackingRegressor([("ridge", Ridge())]))
    np.testing.assert_allclose(found["fit"], intervals("y ~ x", d, NEW, variance="~ 1")["fit"], atol=0.1)


@pytest.mark.parametrize(("learner", "kind"), [(LinearSVC(), "classifier"), (KMeans(), "clusterer")])
def test_other_kinds_of_estimator_are_refused(d, learner, kind):
    if kind == "clusterer" and not hasattr(learner, "__sklearn_tags__"):
        pytest.skip("scikit-learn has no tags yet")
    with pytest.raises(lcpi.LcpiError, match=kind):
        intervals("y ~ x", d, learner=make_pipeline(StandardScaler(), learner))


class Wrapper:
    def __init__(self):
        self.inner = ExtraTreeRegressor(min_samples_leaf=10)

    def fit(self, x, y):
        self.inner.fit(x, y)

    def predict(self, x):
        return self.inner.predict(x)


@pytest.mark.parametrize(
    "learner",
    [
        Wrapper(),
        LassoCV(cv=ShuffleSplit(2)),
        GridSearchCV(Pipeline([("m", Ridge())]), {"m": [ExtraTreeRegressor(min_samples_leaf=10)]}, cv=2),
        StackingRegressor([("ridge", Ridge(30))], cv=KFold(2, shuffle=True)),
    ],
    ids=["wrapper", "splitter", "grid", "stack"],
)
def test_nested_randomness_follows_rng(d, learner):
    before, state = pickle.dumps(learner), np.random.get_state()[1].copy()  # noqa: NPY002
    first, second = (intervals("y ~ x + g", d, NEW, learner=learner) for _ in range(2))
    pd.testing.assert_frame_equal(first, second, check_exact=True)
    assert pickle.dumps(learner) == before and np.all(np.random.get_state()[1] == state)  # noqa: NPY002


def test_nested_seeds_differ_and_a_given_one_is_kept():
    trees = [ExtraTreeRegressor(), ExtraTreeRegressor(), ExtraTreeRegressor(random_state=5)]
    set_seeds(VotingRegressor(list(zip("abc", trees, strict=True))), 0)
    assert len({tree.random_state for tree in trees}) == 3 and trees[2].random_state == 5


class CopiesItsOptions(Ridge):
    """As CatBoost does, which scikit-learn's `clone` forbids."""

    def __init__(self, columns=()):
        super().__init__()
        self.columns = list(columns)


def test_a_model_that_cannot_be_cloned_is_copied(d):
    own, plain = (lcpi.fit("y ~ x", d, length=2, learner=m) for m in (CopiesItsOptions(["x"]), Ridge()))
    pd.testing.assert_frame_equal(own.predict(d), plain.predict(d))


class InProduction:
    def __init__(self, model):
        self.model = model

    def fit(self, x, y):
        return self

    def predict(self, x):
        return self.model.predict(x)


@pytest.mark.parametrize("how", ["frozen", "inside", "by hand"])
def test_a_fitted_model_is_noticed(d, how):
    forest = RandomForestRegressor(10, random_state=0).fit(d[["x"]].to_numpy(), d["y"])
    learner = (
        InProduction(forest)
        if how == "by hand"
        else pytest.importorskip("sklearn.frozen").FrozenEstimator(forest)
    )
    learner = VotingRegressor([("old", learner), ("new", Ridge())]) if how == "inside" else learner
    with pytest.warns(lcpi.LcpiWarning, match=r"already fitted.*Estimator\(model, prefit=True\)"):
        res = lcpi.fit("y ~ x", d, coverage=0.9, calibration=0.3, learner=learner)
    assert "assumes that it has not seen these rows" in said(res) and "guaranteed" not in said(res)


def test_columns_picked_by_position_beside_indicators(d):
    coded = make_column_transformer((OneHotEncoder(), [0]), remainder="passthrough", sparse_threshold=0)
    with pytest.warns(lcpi.LcpiWarning, match=r"by position.*'g\[a\]'.*lcpi.Estimator"):
        intervals("y ~ g + x", d, learner=make_pipeline(coded, Ridge()))
    numbered = d.assign(g=d["g"].map({"a": 0, "b": 1, "c": 2}))
    found = intervals("y ~ g + x", numbered, learner=make_pipeline(coded, Ridge()))
    np.testing.assert_allclose(found["fit"], intervals("y ~ g + x", d, learner=Ridge())["fit"])


@pytest.mark.parametrize("wild", [1, 300])
@pytest.mark.parametrize("learner", ["forest", "knn", "auto"])
def test_a_wild_predictor_value_does_not_merge_the_others(learner, wild):
    r = np.random.default_rng(0)
    x = r.uniform(0, 10, 500)
    data = pd.DataFrame(
        {"x": np.where(np.arange(500) < wild, 999999999, x), "y": x + 0.1 * r.normal(size=500)}
    )
    grid = np.linspace(0.2, 9.8, 100)
    assert (
        np.sqrt(np.mean((intervals("y ~ x", data, {"x": grid}, learner=learner)["fit"] - grid) ** 2)) < 0.15
    )
