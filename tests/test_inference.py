"""The predictive law, robust standard errors and tests of whole terms."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import lcpi
from tests.helpers import make_frame, said


def wide(rows, width, seed):
    r = np.random.default_rng(seed)
    data = pd.DataFrame(r.normal(size=(rows, width))).add_prefix("x")
    return data.assign(y=data.sum(axis=1) + r.normal(size=rows))


@pytest.mark.parametrize("rows", [6, 7, 12, 300])
@pytest.mark.parametrize("transform", [None, "log"])
def test_predictive_quantiles_are_the_textbook_interval(rows, transform, tmp_path):
    data = make_frame(rows, 3).assign(w=np.arange(rows) % 3 + 1.0)
    new = pd.DataFrame({"x": [2.0, 9.0, -8.0 if transform else -1e4], "g": data["g"][0], "w": [1, 2, 0.5]})
    options = {"variance": "~ 1", "var_weights": "w", "transform": transform}
    res = lcpi.fit("y ~ x + g", data, coverage=0.9, calibration="model", predictive=True, **options)
    ols = smf.wls(("np.log(y)" if transform else "y") + " ~ x + g", data, weights=data["w"]).fit()
    expected = ols.get_prediction(new, weights=new["w"]).conf_int(obs=True)
    res.save(tmp_path / "model")
    found = lcpi.load(tmp_path / "model").predict_quantiles(new, [0.025, 0.975])
    np.testing.assert_allclose(np.log(found) if transform else found, expected, rtol=1e-6)
    assert res.calibrate(unlabeled=data).predict(probability=True)["probability"].mean() == pytest.approx(0.9)
    assert (res.predict()["pieces"] == 1).all()


@pytest.mark.parametrize("length", [2, 6])
def test_with_many_terms_the_predictive_law_holds_its_length_on_new_rows(length):
    """Held on the fitted rows' own laws, it would be 6% too short, and 8% too long."""
    fits = [lcpi.fit("y ~ .", wide(150, 60, seed), length=length, predictive=True) for seed in range(4)]
    found = [res.predict(wide(1_000, 60, 9))["length"].mean() for res in fits]
    assert np.mean(found) == pytest.approx(length, rel=0.025)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"variance": "~ 1"}, {}, {"family": "t"}], ids=str)
def test_with_many_terms_the_predictive_law_claims_what_it_covers(options):
    """The standard error of the mean gap is 0.007."""
    gaps = []
    for seed in range(60):
        fresh = wide(400, 20, seed + 100)
        res = lcpi.fit("y ~ .", wide(60, 20, seed), length=4.2, predictive=True, unlabeled=fresh, **options)
        gaps.append(res.predict(fresh, True)["probability"].mean() - res.covers(fresh).mean())
    assert abs(np.mean(gaps)) < 0.02


def test_the_summary_suggests_it_where_leverage_matters(d):
    assert "predictive=True" in said(lcpi.fit("y ~ .", wide(60, 20, 0), length=4))
    assert "predictive=True" not in said(lcpi.fit("y ~ x", d, length=2))
    for family in ("normal", "empirical", "auto"):
        assert "widened for" in said(
            lcpi.fit("y ~ .", wide(60, 5, 0), length=4, predictive=True, family=family)
        )


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC3"])
def test_errors_and_term_tests_match_statsmodels(d, cov_type):
    res = lcpi.fit("y ~ x * g", d, length=2, variance="~ 1", cov_type=cov_type)
    ols = smf.ols("y ~ x * g", d).fit(cov_type=cov_type, use_t=True)
    np.testing.assert_allclose([res.bse, res.mean_glm.bse], [ols.bse, ols.bse], rtol=1e-6)
    ours, theirs = res.wald_test_terms().query("component == 'mean'"), ols.wald_test_terms(scalar=True).table
    assert ours["term"].tolist() == theirs.index.tolist()
    np.testing.assert_allclose(
        ours[["statistic", "p_value", "df"]], theirs.iloc[:, :3].astype(float), rtol=1e-5
    )


def test_a_factor_of_many_levels_is_tested_whole():
    data = make_frame(600).assign(k=np.arange(600) % 70)
    found = lcpi.fit("y ~ x + C(k)", data, length=2, variance="~ 1").wald_test_terms().set_index("term")
    expected = smf.ols("y ~ x + C(k)", data).fit().compare_f_test(smf.ols("y ~ x", data).fit())
    np.testing.assert_allclose(found.loc["C(k)", ["statistic", "p_value", "df"]].astype(float), expected)


@pytest.mark.slow
def test_under_heavy_tails_true_nulls_are_rarely_rejected():
    """benchmarks/inference.py does this for 1,000 fits. Here the standard error of a rate is 0.02."""
    rates = []
    for seed in range(120):
        r = np.random.default_rng(seed)
        data = pd.DataFrame({"x": r.uniform(-2, 2, 300), "z": r.normal(size=300)})
        data["y"] = np.sin(2 * data["x"]) + r.standard_t(5, 300)
        tests = lcpi.fit("y ~ s(x) + s(z)", data, length=3, variance="~ x", cov_type="HC3").wald_test_terms()
        rates.append(tests.set_index("term")["p_value"][["s(x)", "s(z)", "x"]] < 0.05)
    power, *sizes = np.mean(rates, axis=0)
    assert power == 1 and 0 < min(sizes) <= max(sizes) < 0.11


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"predictive": True, "learner": "knn"}, "held-out residuals"),
        ({"cov_type": "HC1"}, "one of"),
        ({"cov_type": "HC3", "family": "auto"}, "is for coefficients"),
        ({"cov_type": "HC3", "cluster": "g"}, "independent"),
        ({"cov_type": "nonrobust", "sampling_weights": "x"}, "only sandwich"),
        ({"learner": "knn"}, "lcpi.compare"),
    ],
)
def test_refusals(d, options, message):
    with pytest.raises(lcpi.LcpiError, match=message):
        lcpi.fit("y ~ x", d, length=2, **options).wald_test_terms()
