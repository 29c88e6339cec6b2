"""`fit` is what the user's model gives when its owner calls it, or else the model is refused."""

import datetime

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from lightgbm import Dataset, LGBMRegressor, train
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor, make_column_selector, make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor, VotingRegressor
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder
from xgboost import XGBRegressor

import lcpi
from tests.helpers import said

WORDS = "good bad fast slow cheap dear big small".split()  # noqa: SIM905


def frame(n, seed):
    r = np.random.default_rng(seed)
    a, b, k = r.normal(size=n), r.normal(size=n), r.integers(1, 5, n)
    g, day = r.choice(list("pqr"), n), pd.Timestamp("2024") + pd.to_timedelta(r.integers(300, size=n), "D")
    columns = {
        "a": a,
        "b": b,
        "g": g,
        "object": pd.Series(g, dtype=object),
        "string": pd.Series(g, dtype="string"),
        "category": pd.Categorical(g, list("rzqp")),
        "ordered": pd.Categorical(g, list("qrp"), ordered=True),
        "cut": pd.cut(a, [-9, -0.5, 0.5, 9]),
        "k": k,
        "int8": k.astype("int8"),
        "Int64": pd.Series(k, dtype="Int64"),
        "float32": a.astype("float32"),
        "Float64": pd.Series(a, dtype="Float64"),
        "bool": a > 0,
        "boolean": pd.Series(a > 0, dtype="boolean"),
        "arrow": pd.Series(k, dtype="int32[pyarrow]"),
        "day": day,
        "zoned": day.tz_localize("Asia/Tokyo"),
        "date": day.date,
        "period": day.to_period("M"),
        "wait": pd.to_timedelta(k, "h"),
        "code": [f"0{code}" for code in k],
        "text": [" ".join(r.choice(WORDS, r.integers(5))) for _ in range(n)],
        "y": 3 * a - b + 4 * (g == "q") + 3 * (day.day_of_week > 4) + r.normal(size=n),
    }
    return pd.DataFrame(columns).set_axis(r.integers(50, size=n))


EARLIER, DATA, NEW = frame(300, 0), frame(200, 1), frame(100, 2)


def fitted(terms, model, prefit, data=DATA, **options):
    return lcpi.fit(f"y ~ {terms}", data, length=6, learner=lcpi.Estimator(model, prefit), **options)


def assert_fit(res, expected, new=NEW):
    np.testing.assert_allclose(res.predict(new)["fit"], expected, rtol=1e-9, atol=1e-9)


def weekday(rows):
    return rows["day"].dt.day_of_week.to_frame()


def columns(*steps):
    return make_pipeline(make_column_transformer(*steps, ("passthrough", ["a"])), Ridge())


TEXT = make_column_selector(dtype_include=["object", "string"])
MODELS = {
    "selector": (columns((OneHotEncoder(), TEXT)), "a g"),
    "cut": (columns((OneHotEncoder(categories=[list(DATA["cut"].cat.categories)]), ["cut"])), "cut a"),
    "weekday": (columns((make_pipeline(FunctionTransformer(weekday), OneHotEncoder()), ["day"])), "a day"),
    "text": (columns((CountVectorizer(), "text")), "b text a"),
    "codes": (columns((OneHotEncoder(), ["code", "k"])), "code a k"),
    "target": (
        TransformedTargetRegressor(
            columns((OneHotEncoder(), ["g"])), func=np.cbrt, inverse_func=lambda y: y**3
        ),
        "g a",
    ),
    "lightgbm": (
        LGBMRegressor(n_estimators=8, n_jobs=1, verbose=-1, min_data_per_group=5),
        "ordered b category k bool Int64",
    ),
    "xgboost": (XGBRegressor(n_estimators=8, enable_categorical=True), "category float32 int8 bool b"),
}


@pytest.mark.parametrize("prefit", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_the_fit_is_the_models_own_prediction(name, prefit, tmp_path):
    model, names = MODELS[name][0], MODELS[name][1].split()
    own = clone(model).fit((EARLIER if prefit else DATA)[names], (EARLIER if prefit else DATA)["y"])
    res = fitted(" + ".join(names[::-1] if prefit else names), own if prefit else model, prefit)
    assert_fit(res, own.predict(NEW[names]))
    if prefit:
        res.save(tmp_path / "model")
        assert_fit(lcpi.load(tmp_path / "model", trusted=True), own.predict(NEW[names]))


class Witness:
    """It predicts from a, and raises unless it is given exactly the rows of a known frame."""

    def __init__(self, names):
        self.names, self.level = names, 0

    def fit(self, x, y):
        self.level = np.mean(y - self.predict(x))

    def predict(self, x):
        known = pd.concat([DATA, NEW])[self.names]
        pd.testing.assert_frame_equal(x, known.iloc[pd.Index(known["a"]).get_indexer(x["a"])])
        return 3 * x["a"] + self.level


@pytest.mark.parametrize("prefit", [False, True])
def test_every_dtype_reaches_the_model_unchanged(prefit):
    names = list(DATA.columns[-2::-1])
    res = fitted(" + ".join(names), Witness(names), prefit, variance="~ 1")
    assert_fit(res, 3 * NEW["a"] + (0 if prefit else np.mean(DATA["y"] - 3 * DATA["a"])))


def test_new_rows_that_are_stored_otherwise_are_converted():
    names = ["category", "k", "day", "cut", "bool", "a"]
    other = NEW.astype({"k": float, "day": "datetime64[s]", "bool": object})
    other["category"] = other["category"].cat.reorder_categories(list("pqrz"))
    other["cut"] = other["cut"].astype(str)
    assert_fit(fitted(" + ".join(names), Witness(names), True), 3 * NEW["a"], other)


@pytest.mark.parametrize("name", ["codes", "weekday", "text", "cut"])
def test_the_rows_made_up_for_plots_suit_the_model(name):
    model, names = MODELS[name]
    res = fitted(names.replace(" ", " + "), model, False)
    curves = [line.get_ydata() for ax in res.plot_terms().axes for line in ax.lines]
    assert curves and all(np.isfinite(curve).all() for curve in curves)
    assert res.plot("a").lines


def test_a_model_that_refuses_the_columns_gets_them_converted():
    def converted(rows):
        days = (rows["day"] - pd.Timestamp(0)) / datetime.timedelta(1)
        return pd.DataFrame({"a": rows["a"], "day": days, "g": pd.Categorical(rows["g"], list("pqr"))})

    model = LGBMRegressor(n_estimators=8, n_jobs=1, verbose=-1)
    own = clone(model).fit(converted(DATA), DATA["y"])
    assert_fit(fitted("a + day + g", model, False), own.predict(converted(NEW)))
    with pytest.raises(lcpi.LcpiError, match=r"(?s)failed to fit.*'text'.*looks like an identifier"):
        fitted("a + text", model, False, DATA.assign(text=[f"no{i}x" for i in range(200)]))


@pytest.mark.parametrize(
    "model", [LGBMRegressor(n_estimators=8, n_jobs=1, verbose=-1), XGBRegressor(n_estimators=8)], ids=type
)
def test_computed_terms_get_names_that_the_model_takes(model):
    def terms(rows):
        return np.column_stack([rows["b"], rows["a"] * rows["b"]])

    assert_fit(fitted("b + a:b", model, False), clone(model).fit(terms(DATA), DATA["y"]).predict(terms(NEW)))
    assert np.corrcoef(fitted("cr(a, df=5)", model, False).predict(NEW)["fit"], NEW["a"])[0, 1] > 0.8


@pytest.mark.parametrize("levels", [["rare", *DATA["g"][1:]], [9, *DATA["k"][1:]]], ids=["text", "integers"])
def test_a_level_that_a_fold_lacks_does_not_stop_the_fit(levels):
    data = DATA.assign(g=levels)
    model = columns((OneHotEncoder(), ["g"]))
    res = fitted("g + a", model, False, data)
    assert_fit(res, clone(model).fit(data, data["y"]).predict(data), data)
    assert "Cross-validated coverage" in said(res)


def with_constant(rows):
    return sm.add_constant(rows[["b", "a"]])


FITTED = {
    "names": (
        lambda: sm.OLS(EARLIER["y"], EARLIER[["b", "a"]]).fit(),
        "a + b",
        lambda rows: rows[["b", "a"]],
    ),
    "constant": (lambda: sm.OLS(EARLIER["y"], with_constant(EARLIER)).fit(), "a + b + k", with_constant),
    "array": (
        lambda: sm.OLS(EARLIER["y"], with_constant(EARLIER).to_numpy()).fit(),
        "b + a",
        lambda rows: with_constant(rows).to_numpy(),
    ),
    "formula": (lambda: smf.ols("y ~ a + C(g)", EARLIER.reset_index()).fit(), "a + C(g)", lambda rows: rows),
    "terms": (
        lambda: smf.ols("y ~ a * b + np.log(k)", EARLIER.reset_index()).fit(),
        "a * b + np.log(k)",
        lambda rows: rows,
    ),
    "booster": (
        lambda: train({"verbose": -1}, Dataset(EARLIER[["b", "a"]], EARLIER["y"]), 8),
        "a + b",
        lambda rows: rows[["b", "a"]],
    ),
    "dropped": (
        lambda: clone(MODELS["target"][0]).fit(EARLIER.drop(columns="y"), EARLIER["y"]),
        "a + g",
        lambda rows: rows.drop(columns="y"),
    ),
}


@pytest.mark.parametrize("name", FITTED)
def test_a_fitted_models_columns_are_found(name, tmp_path):
    make, terms, own_columns = FITTED[name]
    res = fitted(terms, model := make(), True)
    res.save(tmp_path / "model")
    for each in (res, lcpi.load(tmp_path / "model", trusted=True)):
        assert_fit(each, model.predict(own_columns(NEW)))


class MakesDo:
    feature_names_in_ = ("a", "b")

    def predict(self, x):
        return x.reindex(columns=["a", "b"], fill_value=0) @ [3, -1]


def with_exposure():
    return sm.GLM(EARLIER["int8"] % 2, EARLIER[["a"]], sm.families.Poisson(), exposure=EARLIER["k"]).fit()


@pytest.mark.parametrize(
    ("make", "terms", "message"),
    [
        (FITTED["array"][0], "a + b", "better in the order 'b', 'a'"),
        (FITTED["array"][0], "a + b + k", "a constant and 2 more"),
        (
            lambda: LinearRegression().fit(EARLIER[["k", "a", "b"]].to_numpy(), EARLIER["y"]),
            "a + b + k",
            "order 'k', 'a', 'b'",
        ),
        (FITTED["names"][0], "a + k", "needs the columns 'b'"),
        (FITTED["formula"][0], "a", "name 'g' is not defined"),
        (MakesDo, "a", "needs the columns 'b'"),
        (with_exposure, "a", "exposure="),
    ],
)
def test_what_cannot_be_made_right_is_refused(make, terms, message):
    with pytest.raises(lcpi.LcpiError, match=message):
        fitted(terms, make(), True)


@pytest.mark.parametrize(
    "model",
    [
        XGBRegressor(n_estimators=2, monotone_constraints=(0, 1)),
        XGBRegressor(n_estimators=2, monotone_constraints="(0,1)"),
        LGBMRegressor(n_estimators=2, n_jobs=1, monotone_constraints=[0, 1, 0, 0], verbose=-1),
        HistGradientBoostingRegressor(max_iter=2, monotonic_cst=[0, 1, 0, 0]),
    ],
    ids=type,
)
def test_a_constraint_that_would_land_on_an_indicator_gets_a_warning(model):
    with pytest.warns(lcpi.LcpiWarning, match="by position"):
        lcpi.fit("y ~ g + a", DATA, length=6, learner=model)


def test_an_ensemble_takes_weights_only_if_all_its_members_do():
    model = VotingRegressor([("ridge", Ridge()), ("knn", KNeighborsRegressor())])
    res = fitted("a + b", model, False, var_weights="k")
    assert_fit(res, clone(model).fit(DATA[["a", "b"]], DATA["y"]).predict(NEW[["a", "b"]]))
    with pytest.raises(lcpi.LcpiError, match="KNeighborsRegressor takes no sample_weight"):
        fitted("a + b", model, False, sampling_weights="k")
