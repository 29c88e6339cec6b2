import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import optimize, stats

import lcpi
from lcpi.data.splits import Splitter
from lcpi.formula.model_frame import model_frame
from lcpi.learners.registry import make_learner
from lcpi.linear import engine
from lcpi.samples.sample import Sample
from tests.helpers import intervals, make_frame, noisy_model

MGCV_FIT, MGCV_EDF = [0.60675, -0.32129, 0.0588, 3.98053], 7.022


def test_engel_matches_r(engel):
    """R's statmod::remlscore, then the length rule."""
    res = lcpi.fit("foodexp ~ income", engel, length=250, variance="~ np.log(income)")
    np.testing.assert_allclose(res.params, [59.173186, 0.58373276], rtol=1e-6)
    np.testing.assert_allclose(res.bse, [10.836478, 0.015317121], rtol=1e-6)
    np.testing.assert_allclose(res.variance_params, [-7.3938998, 2.3693427], rtol=1e-6)
    np.testing.assert_allclose(res.variance_bse, [1.4433468, 0.21222091], rtol=5e-3)
    assert res.threshold == pytest.approx(0.0013009311, rel=1e-6)
    found = res.predict()
    np.testing.assert_allclose(found["lower"][:3], [236.74497, 290.08141, 455.61105], rtol=1e-6)
    np.testing.assert_allclose(found["upper"][:3], [372.12097, 460.34447, 714.80558], rtol=1e-6)
    assert (found["pieces"] == 0).sum() == 1


@pytest.mark.filterwarnings("ignore:.*worse than a constant")  # true of a line through the origin
@pytest.mark.parametrize("formula", ["y ~ x * g", "y ~ 0 + g + np.log(x)", "y ~ 0 + x"])
def test_a_constant_variance_is_least_squares(d, formula):
    res, ols = lcpi.fit(formula, d, length=2, variance="~ 1"), smf.ols(formula, d).fit()
    for name in ("params", "bse", "pvalues", "fittedvalues", "resid", "resid_pearson"):
        theirs = getattr(ols, name)
        np.testing.assert_allclose(getattr(res, name), theirs, rtol=1e-6, atol=1e-9)
    pd.testing.assert_frame_equal(res.conf_int(0.1), ols.conf_int(0.1), check_index_type=False)
    np.testing.assert_allclose(res.cov_params(), ols.cov_params(), atol=1e-10)
    assert np.exp(res.variance_params.item()) == pytest.approx(ols.scale)


@pytest.mark.parametrize("variance", ["~ x + g", "~ 0 + x"])
def test_a_general_optimiser_finds_the_same_reml_estimate(d, variance):
    import patsy

    x, z, y = patsy.dmatrix("x + g", d), patsy.dmatrix(variance, d), d["y"].to_numpy()

    def deviance(gamma):
        weights = np.exp(-z @ gamma)
        products = x.T @ (weights[:, None] * x)
        residuals = y - x @ np.linalg.solve(products, x.T @ (weights * y))
        return np.sum(z @ gamma) + weights @ residuals**2 + np.linalg.slogdet(products)[1]

    best = optimize.minimize(deviance, np.zeros(z.shape[1]), tol=1e-10).x
    np.testing.assert_allclose(
        lcpi.fit("y ~ x + g", d, length=2, variance=variance).variance_params, best, atol=1e-5
    )


@pytest.mark.parametrize("rows", [200, 60_000])  # the larger fit reuses its factorisations
def test_statsmodels_agrees_with_both_tables(rows):
    res = lcpi.fit("y ~ x + g", make_frame(rows), length=2, variance="~ x")
    for glm, params, bse in (
        (res.mean_glm, res.params, res.bse),
        (res.variance_glm, res.variance_params, res.variance_bse),
    ):
        np.testing.assert_allclose(
            glm.model.fit(tol=1e-12).params, params, rtol=1e-5, atol=1e-7
        )  # from its own start
        np.testing.assert_allclose(glm.bse, bse, rtol=1e-3)
    np.testing.assert_allclose(res.mean_glm.pvalues, res.pvalues, rtol=0.02, atol=1e-12)
    assert res.mean_glm.t_test("x = 1").tvalue.item() == pytest.approx(
        (res.params["x"] - 1) / res.bse["x"], rel=1e-3
    )


def test_the_likelihood_and_its_criteria(d):
    res = lcpi.fit("y ~ x", d, length=2, variance="~ x")
    law = res.predict()
    assert res.llf == pytest.approx(stats.norm.logpdf(d["y"], law["fit"], law["sd"]).sum())
    assert (res.aic, res.bic) == pytest.approx((8 - 2 * res.llf, 4 * np.log(200) - 2 * res.llf))


def test_a_penalised_part_has_no_statsmodels_twin(d):
    res = lcpi.fit("y ~ x", d, length=2)
    assert hasattr(res, "mean_glm")
    with pytest.raises(lcpi.LcpiError, match="variance="):
        _ = res.variance_glm


def test_the_default_variance_is_flat_on_noise_and_finds_a_real_trend():
    rng = np.random.default_rng(0)
    noise = pd.DataFrame(rng.standard_normal((120, 41))).add_prefix("x").rename(columns={"x40": "y"})
    sd = intervals("y ~ .", noise)["sd"]
    assert sd.max() / sd.min() < 1.6
    res = lcpi.fit("y ~ x", noisy_model().sample(5_000, rng=1), length=2)
    np.testing.assert_allclose(res.variance_params, [-2, 3], atol=0.2)


def test_a_rare_level_with_tied_responses_cannot_collapse_the_default_variance(d):
    d.loc[:1, ["y", "x", "g"]] = [12.0, 2.0, "rare"]
    sd = intervals("y ~ x + g", d)["sd"]
    assert sd[0] > 0.2 * sd.median()


def test_a_smooth_agrees_with_mgcv():
    """gam(y ~ s(x, bs = "cr", k = 10), method = "REML") on the same rows, in mgcv 1.8."""
    x = np.linspace(0, 1, 150) ** 1.5
    data = pd.DataFrame({"x": x, "y": np.sin(7 * x) + 0.4 * np.sin(np.arange(150) ** 2)})
    res = lcpi.fit("y ~ s(x, k=10)", data, length=1, variance="~ 1")
    np.testing.assert_allclose(res.predict({"x": [0.1, 0.5, 0.9, 1.3]})["fit"], MGCV_FIT, atol=1e-4)
    assert res.summary().tables[-1].loc["s(x, k=10)", "mean"] == pytest.approx(MGCV_EDF, abs=1e-2)


def test_smooths_recover_known_functions():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({name: rng.random(4_000) for name in "xzw"} | {"hour": rng.uniform(0, 24, 4_000)})
    data["g"] = rng.choice(["a", "b"], 4_000)
    truths = {
        "s(x, by=g)": np.where(data["g"] == "a", np.sin(6 * data["x"]), 3 + data["x"]),
        "s(x, by=z)": (1 + np.sin(6 * data["x"])) * data["z"],
        "s(x, z)": np.sin(5 * data["x"] * data["z"]),
        "s(hour, period=24)": np.cos(np.pi * (data["hour"] - 3) / 12),
    }
    sd = 0.3 * np.exp(np.sin(5 * data["w"]) / 2)
    for term, truth in truths.items():
        res = lcpi.fit(
            f"y ~ {term}", data.assign(y=truth + sd * rng.standard_normal(4_000)), length=1, variance="~ s(w)"
        )
        found = res.predict()
        assert np.sqrt(np.mean((found["fit"] - truth) ** 2)) < 0.03, term
        assert np.sqrt(np.mean(np.log(found["sd"] / sd) ** 2)) < 0.05, term
    around = res.predict({"hour": [0.0, 24.0, 240.0], "w": [0.5] * 3})["fit"]
    assert np.ptp(around) < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("noise", [None, stats.t(3)])
def test_flexible_variances_converge_on_small_samples(noise):
    samples = [noisy_model(noise).sample(100, rng=seed) for seed in range(40)]
    for variance in ("~ cr(x, df=5)", "~ s(x)"):
        assert all(lcpi.fit("y ~ s(x)", data, length=2, variance=variance).converged for data in samples)


def test_non_convergence_warns_at_the_callers_line(d, monkeypatch):
    monkeypatch.setattr(engine, "MOST_ITERATIONS", 1)
    with pytest.warns(lcpi.ConvergenceWarning) as caught:
        res = lcpi.fit("y ~ x", d, length=2)
    assert caught[0].filename == __file__
    assert not res.converged
    assert "DID NOT CONVERGE" in repr(res)


def test_the_t_fits_standard_errors_are_those_of_its_expected_information():
    data = noisy_model(stats.t(4)).sample(3_000, rng=1)
    res = lcpi.fit("y ~ x", data, length=2, family="t", variance="~ x")
    df, x = res._fitted.description.shape.df, np.column_stack([np.ones(3_000), data["x"]])
    for bse, weights in (
        (res.bse, (df + 1) / (df + 3) / np.exp(x @ res.variance_params)),
        (res.variance_bse, np.full(3_000, df / (df + 3) / 2)),
    ):
        np.testing.assert_allclose(bse, np.sqrt(np.diag(np.linalg.inv(x.T * weights @ x))), rtol=0.03)


def test_heavy_tails_do_not_pass_for_a_changing_variance():
    spreads = []
    for seed in range(8):
        r = np.random.default_rng(seed)
        data = pd.DataFrame(r.normal(size=(300, 10))).add_prefix("x").assign(y=r.standard_t(3, 300))
        spreads.append(np.log(intervals("y ~ .", data)["sd"]).std())
    assert np.mean(spreads) < 0.12


@pytest.mark.parametrize("by_folds", [False, True])
def test_the_held_out_fit_is_near_the_refit(by_folds):
    class OneByOne(Splitter):
        def leave_out(self, seed):
            return self.folds(self.rows, seed)

    frame = model_frame("y ~ x + g", "~ x", make_frame(60), {})
    sample = Sample(frame.design, frame.y, (OneByOne if by_folds else Splitter)(60))

    def fit(rows):
        return make_learner("glm").fit(rows, False, 0)["GLM"]

    refits = [
        fit(sample.take(np.arange(60) != i)).regression.predict(frame.design.take([i])) for i in range(60)
    ]
    whole, found = fit(sample).regression.predict(frame.design), fit(sample).held_out()
    for part in ("location", "log_scale"):
        exact = np.concatenate([getattr(law, part) for law in refits])
        assert np.std(getattr(found, part) - exact) < 0.6 * np.std(getattr(whole, part) - exact)


def test_breaking_one_of_several_collinearities_is_extrapolation(d):
    res = lcpi.fit("y ~ x + a + b", d.assign(a=2 * d["x"], b=3 * d["x"]), length=2)
    assert res.predict({"x": [2.0, 2.0], "a": [4.0, 5.0], "b": [6.0, 6.0]})["extrapolated"].tolist() == [
        False,
        True,
    ]


def test_the_default_variance_of_a_wide_mean_does_not_chase_outliers():
    r = np.random.default_rng(0)
    data = pd.DataFrame({"subject": np.repeat(np.arange(18), 10), "day": np.tile(np.arange(10.0), 18)})
    sd = np.exp(0.5 * r.normal(size=18))[data["subject"]]
    found = intervals("y ~ day * C(subject)", data.assign(y=sd * r.standard_t(4, 180)), length=4)["sd"]
    within = np.log(found).groupby(data["subject"]).std()
    assert within.max() < 0.15  # the truth is 0
    assert np.corrcoef(np.log(found), np.log(sd))[0, 1] > 0.7


def test_statsmodels_fit_has_the_rows_index_or_is_refused(d):
    d = d.assign(year=1990 + 6 * d["x"]).set_axis(d.index + 1_000)
    assert lcpi.fit("y ~ poly(year, 3)", d, length=2).mean_glm.resid_response.index.equals(d.index)
    with pytest.raises(lcpi.LcpiError, match=r"cannot reproduce.*poly"):
        _ = lcpi.fit("y ~ year + I(year**2) + I(year**3)", d, length=2).mean_glm


@pytest.mark.parametrize("quote", ["'", '"'])
def test_a_hypothesis_may_be_typed_as_the_formula_was(d, quote):
    res = lcpi.fit('y ~ C(g, Treatment("b")) + I(x**2)', d, length=2)
    hypothesis, expected = f"C(g,Treatment({quote}b{quote}))[T.a] = 0", (res.params / res.bse).iloc[1]
    assert res.mean_glm.t_test(hypothesis).tvalue.item() == pytest.approx(expected, rel=1e-4)
    assert res.mean_glm.f_test([hypothesis]).fvalue == pytest.approx(expected**2, rel=1e-4)
    assert res.mean_glm.t_test("I(x**2) = 0").effect.item() == pytest.approx(res.params.iloc[-1])


def test_a_curve_that_other_terms_already_span_adds_nothing(d):
    d["level"], new = np.arange(200) % 9, {"level": [0, 4], "z": [2.5, 7.5]}
    found = intervals("y ~ C(level) + s(z)", d.assign(z=d["level"] ** 1.5), new)
    np.testing.assert_allclose(found["fit"], intervals("y ~ C(level)", d, new)["fit"], atol=0.05)
    assert found["extrapolated"].all()


def test_few_events_among_many_rows_reach_the_maximum():
    """The mean and the dispersion are then almost collinear, and steps in turn would crawl."""
    r = np.random.default_rng(0)
    x = r.normal(size=20_000)
    time = np.exp(3 + 0.3 * x) * r.weibull(1.5, len(x))
    end = np.quantile(time, 38 / len(x))
    time, seen = np.minimum(time, end), time <= end
    res = lcpi.fit("Surv(time, seen) ~ x", {"x": x, "time": time, "seen": seen}, length=1, variance="~ 1")

    def deviance(at):
        z = (np.log(time) - at[0] - at[1] * x) / np.exp(at[2] / 2)
        return -2 * (seen @ (z - at[2] / 2) - np.exp(z).sum())

    found = np.append(res.params, res.variance_params)
    best = optimize.minimize(deviance, found, method="Nelder-Mead", options={"xatol": 1e-6, "fatol": 1e-9})
    assert res.converged and np.sqrt(deviance(found) - best.fun) < 0.01  # in standard errors
