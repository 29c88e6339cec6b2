"""`lcpi.Estimator`, and wide data."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.ensemble import GradientBoostingRegressor, HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.linear_model import Lasso, LinearRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, SplineTransformer

import lcpi
from tests.helpers import make_frame, quiet_fit, said


def frame(n, seed):
    data, r = make_frame(n, seed), np.random.default_rng(seed + 100)
    return data.assign(g=pd.Categorical(data["g"], list("cbza")), z=r.normal(size=n), w=r.uniform(1, 3, n))


DATA, NEW, EARLIER = frame(500, 0), frame(4_000, 1), frame(600, 2)


def by_name(last):
    return make_pipeline(
        make_column_transformer((OneHotEncoder(), ["g"]), (SplineTransformer(), ["x"])), last
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        by_name(Ridge()),
        GridSearchCV(
            by_name(RandomForestRegressor(5, random_state=1)),
            {"randomforestregressor__max_depth": [3, 6]},
            cv=2,
        ),
        HistGradientBoostingRegressor(categorical_features="from_dtype", max_iter=20),
    ],
    ids=["pipeline", "search", "boosting"],
)
def test_the_fit_is_that_of_the_model_used_directly(model, tmp_path):
    data, new = DATA.copy(), NEW.head(200).copy()
    if isinstance(model, HistGradientBoostingRegressor):
        data.loc[::7, "x"] = data.loc[::9, "g"] = new.loc[::3, "x"] = new.loc[::4, "g"] = new.loc[
            ::5, "z"
        ] = np.nan
    before = pickle.dumps(model)
    lcpi.fit("y ~ x + g + z", data, length=2, learner=(lcpi.Estimator(model), "knn"), missing="keep").save(
        tmp_path / "m"
    )
    assert pickle.dumps(model) == before
    direct = model.fit(data[["x", "g", "z"]], data["y"]).predict(new[["x", "g", "z"]])
    np.testing.assert_allclose(lcpi.load(tmp_path / "m", trusted=True).predict(new)["fit"], direct)


def test_sampling_weights_reach_a_pipelines_last_step_or_are_refused():
    options = {"length": 2, "sampling_weights": "w"}
    res = lcpi.fit("y ~ x + g", DATA, learner=lcpi.Estimator(by_name(Ridge())), **options)
    direct = by_name(Ridge()).fit(DATA, DATA["y"], ridge__sample_weight=DATA["w"])
    np.testing.assert_allclose(res.predict(NEW)["fit"], direct.predict(NEW))
    with pytest.raises(lcpi.LcpiError, match="takes no sample_weight"):
        lcpi.fit("y ~ x + g", DATA, learner=lcpi.Estimator(by_name(KNeighborsRegressor())), **options)


FOREST = RandomForestRegressor(30, random_state=0).fit(EARLIER[["z", "x", "w"]], EARLIER["y"])


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{}, {"transform": "log"}, {"family": "auto"}, {"learner": (lcpi.Estimator(FOREST, True), "knn")}],
    ids=str,
)
def test_a_fitted_forest_covers_fresh_rows_whatever_the_order_of_terms(options):
    before = pickle.dumps(FOREST)
    res = lcpi.fit(
        "y ~ g + x + w + z", DATA, coverage=0.9, **{"learner": lcpi.Estimator(FOREST, prefit=True), **options}
    )
    assert res.covers(NEW).mean() == pytest.approx(0.9, abs=0.03) and pickle.dumps(FOREST) == before
    assert "assumes that it has not seen these rows" in said(res)
    if "family" not in options:
        np.testing.assert_allclose(res.distribution(NEW).ppf(0.5), FOREST.predict(NEW[["z", "x", "w"]]))


@pytest.mark.parametrize("model", [RandomForestRegressor(30), HistGradientBoostingRegressor()], ids=str)
def test_it_warns_of_rows_that_the_model_has_seen(model):
    learner = lcpi.Estimator(model.fit(DATA[["x", "z", "w"]], DATA["y"]), prefit=True)
    with pytest.warns(lcpi.LcpiWarning, match="seems to have seen"):
        lcpi.fit("y ~ x + z + w", DATA, length=2, learner=learner)


@pytest.mark.parametrize(
    "model", [GradientBoostingRegressor(n_estimators=8), Ridge(1e3), KNeighborsRegressor(2)], ids=str
)
def test_it_does_not_warn_of_a_model_that_is_merely_poor_or_very_good(model):
    learner = lcpi.Estimator(model.fit(NEW[["x", "z", "w"]], NEW["y"]), prefit=True)
    assert (
        lcpi.fit("y ~ x + z + w", DATA, length=2, learner=learner).nobs == 500
    )  # a warning is an error here


@pytest.mark.parametrize(
    ("formula", "make", "message"),
    [
        ("y ~ x + z", lambda: lcpi.Estimator(FOREST, prefit=True), "needs the columns 'w'"),
        ("y ~ x + z + w + offset(z)", lambda: lcpi.Estimator(FOREST, prefit=True), "no offset"),
        ("y ~ x", lambda: lcpi.Estimator(Ridge(), prefit=True), "not fitted"),
        ("y ~ x", lambda: lcpi.Estimator(Ridge), "instance"),
        ("y ~ x", lambda: lcpi.Estimator(by_name(Ridge())), "given a DataFrame of the formula's terms: 'x'"),
        ("y ~ x + g", lambda: by_name(LinearRegression()), "lcpi.Estimator"),
    ],
)
def test_refusals(formula, make, message):
    with pytest.raises((lcpi.LcpiError, lcpi.LcpiWarning), match=message):
        lcpi.fit(formula, DATA, length=2, learner=make())


def test_a_lasso_may_have_more_columns_than_the_glm():
    r = np.random.default_rng(0)
    x = pd.DataFrame(r.normal(size=(600, 2_500))).add_prefix("x")
    data = pd.concat([x, (3 * x["x1"] - 2 * x["x2400"] + r.normal(size=600)).rename("y")], axis=1)
    res = lcpi.fit("y ~ .", data[:100], coverage=0.8, learner=Lasso(0.3))
    np.testing.assert_allclose(
        res.predict(data)["fit"], Lasso(0.3).fit(x[:100], data["y"][:100]).predict(x), atol=1e-3
    )
    assert res.covers(data[100:]).mean() == pytest.approx(0.8, abs=0.1)
    with pytest.raises(lcpi.LcpiError, match="such as a lasso"):
        lcpi.fit("y ~ .", data[:100], length=3)


def test_predictions_that_have_no_logarithm_are_counted():
    model = LinearRegression().fit(EARLIER[["x"]], 6 * EARLIER["x"] - 9)
    with pytest.warns(lcpi.LcpiWarning) as caught:
        lcpi.fit("y ~ x", DATA, length=2, transform="log", learner=lcpi.Estimator(model, prefit=True))
    assert "needs positive predictions" in str(caught[0].message)


def test_a_fitted_pipeline_does_not_need_the_columns_that_it_drops():
    model = by_name(Ridge()).fit(EARLIER.drop(columns="y"), EARLIER["y"])
    res = lcpi.fit("y ~ g + x", DATA, length=2, learner=lcpi.Estimator(model, prefit=True))
    np.testing.assert_allclose(res.predict(NEW[["x", "g"]])["fit"], model.predict(NEW.drop(columns="y")))


@pytest.mark.parametrize("option", [{"monotonic_cst": [1]}, {"loss": "absolute_error"}], ids=str)
@pytest.mark.parametrize("wrap", [lcpi.Estimator, lambda model: model], ids=["frame", "array"])
def test_the_variance_does_not_inherit_the_means_loss_or_constraints(option, wrap):
    r = np.random.default_rng(0)
    x = r.uniform(-2, 2, 6_000)
    data = pd.DataFrame({"x": x, "y": 3 * x + np.exp(-x) * r.normal(size=6_000)})
    model = HistGradientBoostingRegressor(max_iter=40, max_depth=3, learning_rate=0.2, **option)
    res = lcpi.fit("y ~ x", data[:2_000], length=4, learner=wrap(model))
    np.testing.assert_allclose(res.predict({"x": [-1.5, 1.5]})["sd"], np.exp([1.5, -1.5]), rtol=0.2)
    low, high = res.predict_quantiles(data[2_000:], [0.05, 0.95]).to_numpy().T
    assert data["y"][2_000:].between(low, high).mean() == pytest.approx(0.9, abs=0.02)


def test_the_variance_finds_its_column_among_many():
    r = np.random.default_rng(0)
    x = pd.DataFrame(r.normal(size=(600, 200))).add_prefix("x")
    sd = np.exp(0.6 * x["x150"])
    res = lcpi.fit("y ~ .", x.assign(y=x["x0"] + sd * r.normal(size=600)), length=4, learner=Lasso(0.2))
    assert np.std(np.log(res.predict(x)["sd"] / sd)) < 0.15


def test_many_columns_on_few_rows_do_not_make_up_a_variance():
    """The true one is constant. A curve in every column would cut fresh rows' mean length by about 7%."""
    r, found = np.random.default_rng(0), []
    for _ in range(5):
        x = pd.DataFrame(r.normal(size=(1_100, 40))).add_prefix("x")
        rows = x.assign(y=x["x0"] + r.normal(size=len(x)))
        fresh = lcpi.fit("y ~ .", rows[:100], length=2.5, learner=Ridge(5.0)).predict(rows[100:])
        found.append([np.log(fresh["sd"]).std(), fresh["length"].mean()])
    spread, length = np.mean(found, axis=0)
    assert spread < 0.15 and length == pytest.approx(2.5, rel=0.02)


def test_a_clear_curve_in_the_variance_is_found_among_many_columns():
    r = np.random.default_rng(0)
    x = pd.DataFrame(r.normal(size=(600, 30))).add_prefix("x")
    sd = 0.4 + np.abs(x["x7"])
    res = lcpi.fit("y ~ .", x.assign(y=x["x0"] + sd * r.normal(size=600)), length=4, learner=Ridge())
    assert np.std(np.log(res.predict(x)["sd"] / sd)) < 0.2


@pytest.mark.parametrize(
    ("model", "is_doubted"),
    [(LinearRegression(), True), (Lasso(0.3), False), (GradientBoostingRegressor(n_estimators=40), False)],
    ids=str,
)
def test_as_many_columns_as_rows_put_least_squares_in_doubt(model, is_doubted):
    r = np.random.default_rng(0)
    x = pd.DataFrame(r.normal(size=(1_080, 80))).add_prefix("x")
    rows = x.assign(y=2 * x["x0"] + r.normal(size=len(x)))
    res = quiet_fit("y ~ .", rows[:80], coverage=0.8, learner=model)
    is_false = res.evaluate()["coverage"].item() - res.covers(rows[80:]).mean() > 0.15
    assert ("too good, since the model has nearly as many" in said(res)) == is_false == is_doubted
