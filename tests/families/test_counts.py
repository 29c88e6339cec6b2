"""Count laws, and `discrete=True`."""

from itertools import combinations

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import lcpi
from lcpi.learners.auto.counts import CountsAround
from tests.helpers import quiet_fit, said


def counts(n, seed, alpha=0.5):
    r = np.random.default_rng(seed)
    data = pd.DataFrame({"x": r.uniform(0, 2, n), "g": r.choice(list("abc"), n), "e": r.uniform(0.5, 2, n)})
    mean = data["e"] * np.exp(0.3 + 0.8 * data["x"] + 0.4 * (data["g"] == "b"))
    return data.assign(
        y=r.poisson(mean * (r.gamma(1 / alpha, alpha, n) if alpha else 1)), mean=mean, k=np.arange(n) // 10
    )


FORMULA, DATA, NEW = "y ~ x + g + offset(log(e))", counts(600, 0), counts(1_500, 1)
MODELS = [
    {"family": "poisson"},
    {"family": "negbin"},
    {"discrete": True},
    {"discrete": True, "family": "t", "transform": "asinh", "learner": "knn"},
    {"discrete": True, "family": "auto"},
]


@pytest.mark.parametrize("cluster", [None, "k"])
@pytest.mark.parametrize("family", ["poisson", "negbin"])
def test_coefficients_and_errors_match_statsmodels(family, cluster):
    variance, model = ("~ 1", smf.negativebinomial) if family == "negbin" else (None, smf.poisson)
    res = lcpi.fit(FORMULA, DATA, length=5, family=family, variance=variance, cluster=cluster)
    robust = {"cov_type": "cluster", "cov_kwds": {"groups": DATA["k"]}} if cluster else {}
    theirs = model("y ~ x + g", DATA, exposure=DATA["e"]).fit(method="newton", maxiter=200, disp=0, **robust)
    np.testing.assert_allclose(
        [res.params, res.bse], [theirs.params[:4], theirs.bse[:4]], rtol=1e-5, atol=1e-7
    )
    assert (res.llf, res.aic) == pytest.approx((theirs.llf, theirs.aic))
    assert len(res.tidy()) == len(theirs.params) and len(res.wald_test_terms()) == len(theirs.params) - 1
    if family == "negbin":
        alpha = np.exp(res.variance_params.item())
        assert (alpha, alpha * res.variance_bse.item()) == pytest.approx(
            (theirs.params["alpha"], theirs.bse["alpha"]), rel=1e-5
        )


@pytest.mark.parametrize("family", ["poisson", "negbin"])
def test_smooths_random_effects_and_weights(family):
    r, data = np.random.default_rng(0), counts(3_000, 2).assign(k=np.arange(3_000) // 30)
    mean = np.exp(1.5 + np.sin(3 * data["x"]) + 0.5 * r.normal(size=100)[data["k"]])
    data["y"] = r.poisson(mean * (r.gamma(4, 0.25, 3_000) if family == "negbin" else 1))
    res = lcpi.fit("y ~ s(x) + (1 | k)", data, length=6, family=family)
    assert res.converged and np.std(np.log(res.fittedvalues / mean)) < 0.16
    assert res.tidy()["estimate"].iloc[-1] == pytest.approx(0.5, abs=0.08)
    assert family == "poisson" or np.exp(res.variance_params.iloc[0]) == pytest.approx(0.25, abs=0.04)
    known, new = res.predict(data), res.predict(data.assign(k=-1))
    assert (
        new["fit"].mean() == pytest.approx(data["y"].mean(), rel=0.05)
        and new["sd"].mean() > 1.2 * known["sd"].mean()
    )
    options = {"length": 5, "family": family, "variance": "~ x" if family == "negbin" else None}
    weighted = lcpi.fit(FORMULA, DATA.assign(w=1 + DATA.index % 2), sampling_weights="w", **options)
    repeated = lcpi.fit(FORMULA, pd.concat([DATA, DATA[1::2]]), **options)
    np.testing.assert_allclose(weighted.tidy()["estimate"], repeated.tidy()["estimate"], atol=1e-5)


def test_no_sets_of_the_same_total_size_are_better():
    rows = NEW.head(2)
    res = lcpi.fit(FORMULA, DATA, length=2.5, family="negbin", unlabeled=rows)
    pmf = np.ravel([res.distribution(rows).pmf(k) for k in range(12)])
    found = res.predict(rows, probability=True)
    assert found["length"].sum() == 5
    assert found["probability"].sum() == pytest.approx(max(map(sum, combinations(pmf, 5))))


@pytest.mark.slow
@pytest.mark.parametrize("options", MODELS, ids=str)
def test_sets_are_integers_and_the_rules_hold(options, tmp_path):
    res = lcpi.fit(
        FORMULA.replace("offset", "I") if options.get("discrete") else FORMULA,
        DATA,
        length=5.3,
        unlabeled=NEW,
        **options,
    )
    found, pieces, law = res.predict(NEW, probability=True), res.predict_sets(NEW), res.distribution(NEW)
    assert 5.3 - 3 / len(NEW) < found["length"].mean() <= 5.3 and found["length"].mean() == pytest.approx(
        res.mean_length
    )
    assert not (pieces[["lower", "upper"]] % 1).any(axis=None) and pieces["lower"].min() == 0
    assert (pieces["upper"] - pieces["lower"] + 1).sum() == found["length"].sum()
    assert res.covers(NEW).tolist() == (law.pmf(NEW["y"]) >= res.threshold).tolist()
    if options.get("family") in ("negbin", "auto"):
        assert found["probability"].mean() == pytest.approx(res.covers(NEW).mean(), abs=0.04)
        assert stats.kstest(res.z_scores(NEW), "norm").statistic < 0.06
    limited = res.calibrate(
        min_length=2, max_length=7, bounds=(None, 90), by="g", unlabeled=NEW[:300]
    ).predict(NEW[:300])
    assert limited["length"].between(2, 7).all() and 5.2 < limited["length"].mean() <= 5.3
    assert (
        res.calibrate(min_probability=0.2, unlabeled=NEW[:300]).predict(NEW[:300], True)["probability"].min()
        >= 0.2
    )
    assert res.calibrate(coverage=0.9, calibration=NEW[:99]).covers(NEW[:99]).sum() == 90
    res.save(tmp_path / "model")
    lazy = lcpi.load(tmp_path / "model").calibrate(
        length=5.3, unlabeled=dd.from_pandas(NEW[:400], npartitions=2)
    )
    pd.testing.assert_frame_equal(
        lazy.predict(dd.from_pandas(NEW, npartitions=2)).compute(),
        res.calibrate(unlabeled=NEW[:400]).predict(NEW),
    )


def test_a_rounded_normal_law_has_its_cells_masses():
    plain = lcpi.fit("y ~ x", DATA, length=5).predict(NEW)
    law, normal = (
        lcpi.fit("y ~ x", DATA, length=5, discrete=True).distribution(NEW),
        stats.norm(plain["fit"], plain["sd"]),
    )
    np.testing.assert_allclose([law.pmf(0), law.pmf(3)], [normal.cdf(0.5), normal.cdf(3.5) - normal.cdf(2.5)])
    with pytest.raises(lcpi.LcpiError, match="Use pmf"):
        law.pdf(1)


def test_equal_laws_get_equal_sets_and_the_summary_gives_the_next_step():
    res = lcpi.fit("y ~ 1", DATA, length=3.7, family="negbin")
    assert res.predict()["length"].tolist() == [3] * 600 and "can be reached is 4." in said(res)
    assert res.calibrate(length=4).mean_length == 4 and res.calibrate(length=0.5).mean_length == 0
    tied = lcpi.fit("y ~ g", DATA, coverage=0.8, calibration=NEW, family="negbin")
    assert (
        0.8 <= tied.covers(NEW).mean() < 0.83
        and tied.predict(NEW).groupby(NEW["g"])["length"].nunique().max() == 1
    )


@pytest.mark.slow
def test_auto_follows_excess_zeros_and_heaps():
    def awkward(data, seed):
        r = np.random.default_rng(seed)
        y = r.poisson(15 + 10 * data["x"])
        y = np.where(r.random(len(y)) < 0.4, 10 * np.round(y / 10), y)
        return data.assign(y=y * (r.random(len(y)) > data["x"] / 4))

    res = lcpi.fit("y ~ x", awkward(NEW, 0), length=8, family="auto", discrete=True)
    law, fresh = res.distribution({"x": [0.4, 1.6]}), awkward(counts(4_000, 3), 1)
    np.testing.assert_allclose(law.pmf(0), [0.1, 0.4], atol=0.04)
    np.testing.assert_allclose(law.pmf(20) / law.pmf(21), [7.3, 5.5], rtol=0.45)
    assert res.predict(fresh)["pieces"].mean() > 2 and "heaps at 10, 20, 30" in said(res)
    assert res.predict(fresh, True)["probability"].mean() == pytest.approx(res.covers(fresh).mean(), abs=0.03)


def test_the_summary_says_what_to_try():
    def text(data, **options):
        return said(lcpi.fit(FORMULA, data, length=5, **options))

    plain = counts(600, 0, alpha=0)
    assert "overdispersed" in text(DATA, family="poisson") and "discrete=True" in text(DATA)
    assert "Try" not in text(plain, family="poisson") + text(DATA, family="negbin")
    assert "excess zeros" in text(plain.assign(y=plain["y"] * (plain.index % 4 > 0)), family="negbin")
    assert "not overdispersed" in text(plain.assign(y=plain["mean"].round()), family="negbin")


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (2.5, {"discrete": True}, "such as 2.5 in row 7"),
        (-1, {"family": "poisson"}, "such as -1.0 in row 7"),
        (2.5, {"family": "poisson", "transform": "log"}, "log link"),  # before the data are judged
        (1, {"family": "poisson", "variance": "~ x"}, "negbin"),
        (1, {"family": "negbin", "transform": "log"}, "log link"),
        (1, {"family": "negbin", "var_weights": "e"}, "exposure"),
        (1, {"discrete": True, "min_length": 1.5}, "must be whole"),
        (1, {"discrete": True, "grid": lcpi.Grid()}, "continuous"),
    ],
)
def test_refusals(change, options, message):
    with pytest.raises(lcpi.LcpiError, match=message):
        lcpi.fit("y ~ x", DATA.assign(y=(1.0 * DATA["y"]).mask(DATA.index == 7, change)), length=5, **options)


def test_new_levels_get_the_probability_claimed_however_much_levels_differ():
    r, k = np.random.default_rng(0), np.repeat(np.arange(200), 5)
    data = pd.DataFrame({"k": k, "y": r.poisson(np.exp(4 + r.normal(0, 2, 200)[k]))})
    res = lcpi.fit("y ~ (1 | k)", data, coverage=0.8, calibration="model", family="poisson", cluster="k")
    fresh = pd.DataFrame({"k": -1, "y": r.poisson(np.exp(4 + r.normal(0, 2, 2_000)))})
    assert res.covers(fresh).mean() == pytest.approx(0.8, abs=0.06) and "Try" not in said(res)


def test_a_cross_fitted_coverage_keeps_the_value_on_the_edge():
    data = pd.DataFrame({"y": np.random.default_rng(0).poisson(1.3, 2_000)})
    assert lcpi.fit("y ~ 1", data, coverage=0.9, family="poisson").predict()["upper"].min() == 3


@pytest.mark.parametrize("family", ["poisson", "negbin"])
def test_a_level_of_zeros_is_named_and_shares_half_a_count(family):
    data = counts(600, 0, alpha=0).assign(y=lambda d: d["y"] * (d["g"] != "a"))
    with pytest.warns(lcpi.LcpiWarning, match="'g = a'.*all 0.*infinite"):
        res = lcpi.fit(FORMULA, data, length=4, min_length=1, family=family)
    assert res.predict()["fit"][data["g"] == "a"].sum() == pytest.approx(0.5, rel=0.02)
    assert family == "negbin" or "Try" not in said(res)


def test_an_exposure_of_zero_is_to_be_removed():
    with pytest.raises(lcpi.LcpiError, match="exposure of 0 says nothing"):
        lcpi.fit(FORMULA, DATA.assign(e=DATA["e"] * (DATA.index > 2)), length=5, family="poisson")


def regressions_in(model):
    yield model
    for inner in getattr(model, "parts", [model.inner] if hasattr(model, "inner") else []):
        yield from regressions_in(inner)


def test_a_regression_that_others_build_on_predicts_once(monkeypatch):
    res = lcpi.fit("y ~ x + g", DATA, length=6, learner="forest", family="auto", discrete=True)
    parts = list(regressions_in(res._fitted.model))
    (inner,) = [own.inner for own in parts if isinstance(own, CountsAround)]
    assert parts.count(inner) > 1
    calls, predict = [], type(inner).predict
    monkeypatch.setattr(type(inner), "predict", lambda own, design: calls.append(own) or predict(own, design))
    res.predict(NEW.head(5))
    assert calls.count(inner) == 1


def test_a_level_of_one_row_does_not_collapse_its_dispersion():
    truth, chances = stats.nbinom(2, 0.04), []
    for seed in range(15):
        data = pd.DataFrame({"y": truth.rvs(300, random_state=seed), "f": ["rare"] + ["common"] * 299})
        res = quiet_fit("y ~ f", data, length=90, family="negbin", predictive=True)
        low, high = res.predict_quantiles({"f": ["rare"]}, [0.05, 0.95]).iloc[0]
        chances.append(truth.cdf(high) - truth.cdf(low - 1))
    assert np.mean(chances) > 0.78  # it is 0.9 in theory, with a standard error of 0.04
