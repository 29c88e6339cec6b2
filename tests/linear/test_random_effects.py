"""Random effects, against statsmodels' MixedLM and against the marginal likelihood."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import optimize

import lcpi
from lcpi import LcpiError
from tests.helpers import assert_same, clustered, intervals, quiet_fit, said


def panel(groups=24, size=9, seed=0):
    r, k = np.random.default_rng(seed), np.repeat(np.arange(groups), size)
    x, item = r.normal(size=len(k)), r.integers(7, size=len(k))
    y = (
        1
        + x
        + 1.2 * r.normal(size=groups)[k]
        + 0.5 * r.normal(size=groups)[k] * x
        + 0.6 * r.normal(size=len(k))
    )
    y += 0.8 * r.normal(size=7)[item] + r.normal(size=groups)[k // 4]
    return pd.DataFrame(
        {"k": k, "school": k // 4, "room": k % 4, "item": item, "x": x, "y": y, "w": 1 + k % 3}
    )[2:]


D = panel()


def random_sds(res):
    return res.tidy().query("component == 'random'").set_index("term")["estimate"]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("term", "slopes"), [("(1 | k)", None), ("(x || k)", {"x": "0 + x"})])
def test_they_are_statsmodels_reml_estimates(term, slopes):
    res = lcpi.fit(f"y ~ x + {term}", D, length=3, variance="~ 1")
    theirs = smf.mixedlm("y ~ x", D, groups="k", re_formula="1", vc_formula=slopes).fit(
        method="bfgs", gtol=1e-9
    )
    np.testing.assert_allclose(random_sds(res) ** 2, [theirs.cov_re.iloc[0, 0], *theirs.vcomp], rtol=1e-4)
    assert np.exp(res.variance_params.item()) == pytest.approx(theirs.scale, rel=1e-5)
    np.testing.assert_allclose(res.params, theirs.fe_params, rtol=1e-5)
    np.testing.assert_allclose(res.bse, theirs.bse_fe, rtol=0.01)
    np.testing.assert_allclose(res.fittedvalues, theirs.fittedvalues, atol=1e-4)
    z = np.array([1.0, 2.0])[: 1 + bool(slopes)]
    law = res.predict({"k": [5, 999], "x": [2.0, 2.0]})
    known, new = z @ theirs.random_effects_cov[5] @ z, z**2 @ random_sds(res) ** 2
    np.testing.assert_allclose(law["sd"] ** 2, theirs.scale + np.array([known, new]), rtol=1e-4)
    assert law["fit"][1] == pytest.approx(res.params @ [1, 2])


def test_crossed_and_nested_effects_with_a_changing_variance_maximise_the_restricted_likelihood():
    x, y = np.column_stack([np.ones(len(D)), D["x"]]), D["y"].to_numpy()
    same = [np.equal.outer(D[name].to_numpy(), D[name].to_numpy()) for name in ("school", "k", "item")]

    def deviance(p):
        v = sum(np.exp(2 * sd) * s for sd, s in zip(p, same, strict=False)) + np.diag(
            np.exp(x @ p[3:]) / D["w"]
        )
        inverse = np.linalg.inv(v)
        residuals = y - x @ np.linalg.solve(x.T @ inverse @ x, x.T @ inverse @ y)
        return (
            np.linalg.slogdet(v)[1]
            + np.linalg.slogdet(x.T @ inverse @ x)[1]
            + residuals @ inverse @ residuals
        )

    best = optimize.minimize(deviance, np.zeros(5)).x
    res = lcpi.fit("y ~ x + (1 | school/room) + (1 | item)", D, length=3, variance="~ x", var_weights="w")
    np.testing.assert_allclose(
        random_sds(res)[["1 | school", "1 | school:room", "1 | item"]], np.exp(best[:3]), rtol=1e-3
    )
    np.testing.assert_allclose(res.variance_params, best[3:], atol=1e-3)


def test_an_effect_that_is_not_there_shrinks_to_nothing():
    data = D.assign(y=np.tile([1.0, -1.0, 0.0], 72)[2:] + D["x"])
    res = lcpi.fit("y ~ x + (1 | k)", data, length=2)
    assert res.converged and random_sds(res).item() < 0.01


def test_a_random_effect_on_the_log_variance():
    r, k = np.random.default_rng(0), np.repeat(np.arange(80), 40)
    data = pd.DataFrame({"k": k, "y": np.exp(0.8 * r.normal(size=80) / 2)[k] * r.normal(size=3_200)})
    res = lcpi.fit("y ~ 1", data, length=3, variance="~ (1 | k)")
    assert random_sds(res)["log-variance: 1 | k"] == pytest.approx(0.8, abs=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["normal", "auto"])
def test_the_figures_are_for_known_levels_or_under_cluster_for_new_ones(family):
    data = clustered(80, 0, size=16)
    options = {"formula": "y ~ a + b + x + (1 | k)", "data": data[::2], "length": 2, "family": family}
    for cluster, fresh, words in ((None, data[1::2], "known levels"), ("k", clustered(500, 1), "new levels")):
        res = lcpi.fit(**options, cluster=cluster)
        found = res.evaluate(fresh).iloc[0]
        assert found["mean_length"] == pytest.approx(2, rel=0.03)
        assert res.evaluate()["coverage"].item() == pytest.approx(found["coverage"], abs=0.06)
        assert f"figures are for {'new rows of ' * (cluster is None)}{words}" in said(res)


@pytest.mark.slow
def test_they_save_score_on_dask_and_plot(tmp_path):
    res = lcpi.fit("y ~ s(x) + (x || k) + (1 | item)", D, length=3)
    rows = panel(30, seed=1)
    res.save(tmp_path / "model"), res.report(tmp_path / "report.html")
    loaded = lcpi.load(tmp_path / "model")
    assert_same(loaded.predict(dd.from_pandas(rows, npartitions=3)).compute(), res.predict(rows))
    assert said(loaded) == said(res) and len(res.predict(rows.head(0))) == 0
    assert not any("k" in term for term in res.variance_params.index)


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("(1 | k) + (x | k)", {}, r"two random effects for 'Intercept'.*\(0 \+ x \| g\)"),
        ("(s(x) | k)", {}, "cannot be a random slope"),
        ("(0 | k)", {}, "no intercept and no slope"),
        ("x:(1 | k)", {}, "cannot be crossed"),
        ("(C(k) | item)", {}, "24 correlated effects"),
        ("(1 | x)", {}, "fewer than there are rows"),
        ("(1 | I(x > 99))", {}, "at least two"),
        ("(1 | klass)", {}, "no column 'klass'"),
    ],
)
def test_what_is_not_fitted_is_refused(terms, options, message):
    with pytest.raises(LcpiError, match=message):
        intervals(f"y ~ {terms}", D, **options)


@pytest.mark.parametrize("slopes", ["one", "x + I(2 * x)", "I(x + 2e7)"])
def test_a_slope_that_repeats_the_others_is_refused(slopes):
    with pytest.raises(LcpiError, match="all but constant, or is determined by the other slopes"):
        lcpi.fit(f"y ~ x + ({slopes} | k)", D.assign(one=1.0), length=3)


def test_variances_that_cannot_be_separated_are_named():
    pairs = panel(groups=60, size=2).assign(visit=lambda d: np.arange(len(d)) % 2, arm=lambda d: d["k"] % 2)
    for term in ("(visit | k)", "(arm | k)"):
        with pytest.warns(
            lcpi.LcpiWarning, match="cannot separate the variances of the random effects of 'k'"
        ):
            lcpi.fit(f"y ~ x + {term}", pairs, length=3, variance="~ 1")
    # Two rows are enough if the slope's values differ between levels, or if the noise is known.
    lcpi.fit("y ~ x + (x | k)", pairs, length=3, variance="~ 1")
    lcpi.fit("I(round(abs(y))) ~ x + (visit | k)", pairs, coverage=0.9, family="poisson")


def test_under_t_noise_the_effects_and_a_new_level_keep_their_size():
    r, k = np.random.default_rng(0), np.repeat(np.arange(200), 10)
    effects = r.normal(0, 2, 200)
    d = pd.DataFrame({"k": k, "y": effects[k] + r.standard_t(3, len(k))})
    res = lcpi.fit("y ~ 1 + (1 | k)", d, coverage=0.9, family="t")
    assert random_sds(res).item() == pytest.approx(effects.std(), rel=0.04)
    low, high = res.predict_quantiles({"k": [-1]}, [0.05, 0.95]).iloc[0]
    assert d["y"].between(low, high).mean() == pytest.approx(0.9, abs=0.035)


def test_a_term_is_drawn_for_a_new_level():
    res = lcpi.fit("y ~ x + (x | k)", D, length=3, variance="~ 1")
    figure = res.plot_terms("x")
    x, mean = figure.axes[0].lines[0].get_data()
    np.testing.assert_allclose(mean, res.params["Intercept"] + res.params["x"] * x)
    assert "a new level of k" in figure.get_suptitle()


@pytest.mark.parametrize("seed", range(8))
def test_a_robust_fit_survives_levels_of_one_or_two_rows(seed):
    r = np.random.default_rng(seed)
    data = pd.DataFrame({"x": r.uniform(0, 2, 50), "k": r.integers(30, size=50)})
    data["y"] = data["x"] + r.normal(0, 0.3, 30)[data["k"]] + r.normal(size=50)
    res = quiet_fit("y ~ x + (x || k)", data, length=3.5, family="t")
    assert 0.5 < res.predict()["sd"].median() < 3 and res.evaluate()["coverage"].item() > 0.7


def test_it_says_how_to_ask_for_a_new_level_and_when_one_is_asked_for_by_mistake():
    res = lcpi.fit("y ~ x + (1 | k)", clustered(20, 0), length=2)
    with pytest.raises(lcpi.LcpiError, match="any unused label"):
        res.predict({"x": [0.0]})
    with pytest.warns(lcpi.LcpiWarning, match="count as new levels"):
        res.predict({"x": [0.0], "k": ["3"]})


@pytest.mark.parametrize("terms", ["(1 | k)", "(x || k)", "C(many) + (1 | k)", "C(many) + (1 | row)"])
def test_a_predictive_law_allows_for_the_covariance_of_effects_and_coefficients(terms):
    """Against the inverse of Henderson's mixed-model equations."""
    r, rows = np.random.default_rng(0), np.arange(480)
    data = pd.DataFrame(
        {"k": rows // 60, "row": rows // 4, "many": r.permutation(rows % 60), "x": r.normal(size=480)}
    )
    group = data["row" if "row" in terms else "k"]
    data["y"] = (10 + ("||" in terms) * data["x"]) * r.normal(size=120)[group] + r.normal(size=480)
    res = lcpi.fit(f"y ~ x + {terms}", data, length=3, variance="~ 1", predictive=True)
    noise, sds, levels = np.exp(res.variance_params.item()), random_sds(res), np.eye(group.max() + 1)[group]
    fixed = np.column_stack([np.eye(60)[data["many"]] if "many" in terms else np.ones(480), data["x"]])
    x = np.hstack([fixed, *[levels, levels * data[["x"]].to_numpy()][: len(sds)]])
    penalty = np.concatenate([np.zeros(fixed.shape[1]), np.repeat(sds**-2, levels.shape[1])])
    unknown = np.sum(x @ np.linalg.inv(x.T @ x / noise + np.diag(penalty)) * x, axis=1)
    # Beside a fixed factor of more levels, the effect's own uncertainty (1/60 of the variance) counts twice.
    rtol = 0.012 if terms == "C(many) + (1 | k)" else 0.005
    np.testing.assert_allclose(res.predict()["sd"], np.sqrt(noise + unknown), rtol=rtol)


def test_a_sandwich_keeps_a_known_level_as_certain_as_its_rows_make_it():
    r, k = np.random.default_rng(0), np.repeat(np.arange(8), 50)
    data = pd.DataFrame({"k": k, "y": r.normal(0, 10, 8)[k] + r.normal(size=400)})
    res = lcpi.fit("y ~ (1 | k)", data, length=3, predictive=True, cluster="k")
    noise = np.exp(res.variance_params.item() / 2)
    np.testing.assert_allclose(res.predict()["sd"], noise * np.sqrt(1 + 1 / 50), rtol=0.005)


@pytest.mark.parametrize("terms", ["x + (1 | k)", "x + k + (x || k)"])
def test_a_row_of_an_unknown_group_is_of_a_new_one_in_the_fit_too(terms):
    data = clustered(40, 0, size=10)
    unknown = np.random.default_rng(0).random(400) < 0.2
    kept = data.assign(k=data["k"].mask(unknown))
    res = lcpi.fit(f"y ~ {terms}", kept, length=3, missing="keep", variance="~ 1")
    if "||" not in terms:
        alone = data.assign(k=data["k"].mask(unknown, 1_000 + np.arange(400)))
        expected = lcpi.fit(f"y ~ {terms}", alone, length=3, variance="~ 1")
        np.testing.assert_allclose(res.tidy()["estimate"], expected.tidy()["estimate"], rtol=1e-5)
    fresh = clustered(2_000, 1, size=1).assign(k=np.nan)
    ends = res.predict_quantiles(fresh, [0.05, 0.95])
    assert fresh["y"].between(ends[0.05], ends[0.95]).mean() == pytest.approx(0.9, abs=0.06)
