"""What an outside model gives is read for what it is: its type of frame, order of rows, support and weights."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import sklearn
import statsmodels.api as sm
from scipy import stats
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import lcpi

R = np.random.default_rng(0)
DATA = pd.DataFrame({"x": R.normal(size=300), "z": R.uniform(1, 3, 300), "f": R.choice(list("abc"), 300)})
DATA = DATA.assign(y=DATA["x"] + DATA["z"] + R.normal(size=300), w=500 * np.exp(DATA["x"]))
DATA["k"] = R.negative_binomial(3, 3 / (3 + np.exp(1 + 0.4 * DATA["x"])))
SHUFFLED, LEVELS = (
    DATA.sample(frac=1, random_state=0),
    [0.01, 0.05, 0.1, 0.25, 0.4, 0.5, 0.6, 0.75, 0.9, 0.95, 0.99],
)


def with_law(data, law, length=3):
    return lcpi.fit(
        "y ~ x + z",
        data,
        length=length,
        learner=lcpi.Estimator(object(), prefit=True, law=lambda _, x: law(x)),
    )


def quantiles(x):
    return pd.DataFrame({str(q): x["x"] + x["z"] + stats.norm.ppf(q) for q in LEVELS})


@pytest.mark.parametrize(
    "form",
    [
        pl.from_pandas,
        lambda table: pa.table(table.to_dict("list")),
        lambda table: table.to_dict("list"),
        lambda table: table.sort_index(),
        lambda table: table.reset_index(drop=True),
        lambda table: table.sort_values("0.5"),
    ],
    ids=["polars", "arrow", "dict", "sorted by label", "default index", "sorted by value"],
)
def test_any_table_of_quantiles_is_read_alike(form):
    expected = with_law(SHUFFLED, quantiles).predict()
    pd.testing.assert_frame_equal(with_law(SHUFFLED, lambda x: form(quantiles(x))).predict(), expected)
    np.testing.assert_allclose(expected["fit"], SHUFFLED["x"] + SHUFFLED["z"], atol=0.02)


def test_labeled_predictions_and_parameters_are_matched_by_label():
    class Sorting:
        def predict(self, x):
            return (x["x"] + x["z"]).sort_index()

    by_mean = lcpi.fit("y ~ x + z", SHUFFLED, length=3, learner=lcpi.Estimator(Sorting(), prefit=True))
    by_law = with_law(SHUFFLED, lambda x: stats.norm((x["x"] + x["z"]).sort_values()))
    for res in (by_mean, by_law):
        np.testing.assert_allclose(res.predict(SHUFFLED)["fit"], SHUFFLED["x"] + SHUFFLED["z"])


@pytest.mark.parametrize(
    ("law", "length"),
    [
        (stats.pearson3(2.5), 1.5),
        (stats.pearson3(-2.5), 1.5),
        (stats.gamma(0.1), 0.3),
        (stats.beta(0.1, 2), 0.2),
        (stats.gamma(0.05, 5), 0.1),
    ],
)
def test_a_set_reaches_the_pole_at_the_end_of_a_law(law, length):
    res = with_law(DATA.assign(y=law.rvs(300, random_state=1)), lambda x: law, length)
    low, high = law.ppf([1e-12, 1 - 1e-12])
    best = max(law.cdf(low + length), law.sf(high - length))
    assert res.predict(DATA[:1], probability=True)["probability"].item() == pytest.approx(best, abs=2e-3)
    assert res.covers(DATA.assign(y=law.rvs(300, random_state=1))).mean() == pytest.approx(best, abs=0.06)


@pytest.mark.parametrize("option", ["sampling_weights", "var_weights"])
def test_a_model_gets_the_weights_as_they_were_given(option):
    found = lcpi.fit(
        "y ~ x + z", DATA, length=3, learner=lcpi.Estimator(Ridge(1e5)), **{option: "w"}
    ).predict()["fit"]
    np.testing.assert_allclose(
        found, Ridge(1e5).fit(DATA[["x", "z"]], DATA["y"], DATA["w"]).predict(DATA[["x", "z"]])
    )


def test_weights_reach_a_step_that_asks_for_them_by_another_name():
    with sklearn.config_context(enable_metadata_routing=True):
        steps = (
            StandardScaler().set_fit_request(sample_weight=False),
            Ridge(1e5).set_fit_request(sample_weight="mine"),
        )
        model = make_pipeline(*steps)
        found = lcpi.fit(
            "y ~ x + z", DATA, length=3, learner=lcpi.Estimator(model), sampling_weights="w"
        ).predict()
        np.testing.assert_allclose(
            found["fit"], model.fit(DATA[["x", "z"]], DATA["y"], mine=DATA["w"]).predict(DATA[["x", "z"]])
        )


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("is_bare", [False, True])
@pytest.mark.parametrize("as_array", [False, True])
@pytest.mark.parametrize("kind", [sm.NegativeBinomial, sm.GeneralizedPoisson, sm.OLS, sm.GLM])
def test_any_result_of_statsmodels_whose_predict_works(kind, as_array, is_bare):
    x = sm.add_constant(DATA[["x", "z"]])
    x = x.to_numpy() if as_array else x
    model = kind(DATA["k"][:150], x[:150]).fit(**({} if kind in (sm.OLS, sm.GLM) else {"disp": 0}))
    if is_bare:
        model.remove_data()
    res = lcpi.fit("k ~ x + z", DATA[150:], length=5, learner=lcpi.Estimator(model, prefit=True))
    np.testing.assert_allclose(res.predict()["fit"], model.predict(x[150:]))


def test_a_dask_frame_after_categorize():
    lazy = dd.from_pandas(DATA, npartitions=2).categorize(["f"])
    res = lcpi.fit("y ~ f + x", lazy, length=3, variance="~ 1")
    np.testing.assert_allclose(
        res.params, lcpi.fit("y ~ f + x", DATA, length=3, variance="~ 1").params, atol=1e-6
    )
    assert len(res.predict(lazy).compute()) == res.evaluate(lazy)["n"].item() == 300


def test_a_dict_of_series_is_matched_by_label():
    def law(model, x):
        x = x.sort_values("x")["x"]
        return {0.1: 2 * x - 1.3, 0.5: 2 * x, 0.9: 2 * x + 1.3}

    r = np.random.default_rng(0)
    data = pd.DataFrame({"x": r.uniform(0, 10, 100)}).assign(
        y=lambda rows: 2 * rows["x"] + r.normal(size=100)
    )
    res = lcpi.fit("y ~ x", data, length=3, learner=lcpi.Estimator(None, prefit=True, law=law))
    np.testing.assert_allclose(res.predict(data)["fit"], 2 * data["x"], atol=0.05)
