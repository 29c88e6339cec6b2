"""The gamma and Weibull families."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import lcpi
from tests.families.brute_force import assert_at_the_maximum, mixed_density
from tests.helpers import assert_same

LAWS = {
    "gamma": lambda eta, log_alpha: stats.gamma(np.exp(-log_alpha), scale=np.exp(eta + log_alpha)),
    "weibull": lambda eta, log_alpha: stats.weibull_min(np.exp(-log_alpha / 2), scale=np.exp(eta)),
}
each_family = pytest.mark.parametrize("family", LAWS)


def costs(family, n=400, seed=0, log_alpha=-1.0, group_sd=0.0):
    r = np.random.default_rng(seed)
    x, g = r.normal(size=n), r.integers(25, size=n)
    eta = 1 + x / 2 + group_sd * r.normal(size=25)[g]
    return pd.DataFrame({"x": x, "g": g, "y": LAWS[family](eta, log_alpha + x / 3).rvs(random_state=r)})


@each_family
@pytest.mark.parametrize("log_alpha", [-6, -1, 2.5])
def test_the_fit_is_at_the_maximum_with_observed_errors(family, log_alpha):
    data = costs(family, log_alpha=log_alpha)
    res = lcpi.fit("y ~ x", data, coverage=0.8, family=family, variance="~ x", calibration="model")
    assert_at_the_maximum(res, data["x"], lambda *etas: LAWS[family](*etas).logpdf(data["y"]))


def test_the_gamma_mean_is_statsmodels():
    data = costs("gamma")
    theirs = sm.GLM.from_formula("y ~ x", data, family=sm.families.Gamma(sm.families.links.Log())).fit(
        tol=1e-13
    )
    res = lcpi.fit("y ~ x", data, length=4, family="gamma", variance="~ 1")
    np.testing.assert_allclose(res.fittedvalues, theirs.fittedvalues, rtol=1e-6)


@each_family
@pytest.mark.parametrize("log_alpha", [-5, -1, 0.5])
def test_a_new_group_gets_the_law_averaged_over_its_effect(family, log_alpha):
    data = costs(family, log_alpha=log_alpha, group_sd=0.8)
    res = lcpi.fit("y ~ x + (1 | g)", data, length=6, family=family, variance="~ 1")
    rows = pd.DataFrame({"x": np.zeros(5), "g": -1})
    y = res.distribution(rows).ppf([0.02, 0.2, 0.5, 0.8, 0.98]).to_numpy()
    cdf = mixed_density(res, lambda eta, log_alpha: LAWS[family](eta, log_alpha).cdf(y))
    np.testing.assert_allclose(cdf, [0.02, 0.2, 0.5, 0.8, 0.98], atol=0.002)


@each_family
@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_the_units_do_not_matter(family, unit):
    data = costs(family, group_sd=0.5)
    fits = [
        lcpi.fit(
            "y ~ x + (1 | g)",
            data.assign(y=size * data["y"]),
            length=8 * size,
            min_length=size,
            family=family,
        )
        for size in (unit, 1)
    ]
    assert_same(*(res.predict(data.head(20)) for res in fits), rtol=1e-4, scale=unit)


@each_family
def test_another_learner_feeds_the_family(family):
    data, fresh = (costs(family, 800, seed, -2) for seed in (1, 2))
    res = lcpi.fit("y ~ x", data, coverage=0.8, min_length=0.5, family=family, learner="knn")
    assert res.evaluate(fresh)["coverage"].item() == pytest.approx(0.8, abs=0.05)
    assert res.predict(fresh)["fit"].mean() == pytest.approx(fresh["y"].mean(), rel=0.06)


@each_family
@pytest.mark.parametrize(
    ("value", "message"), [(0, 'where it is 0. For true zeros, give family="auto"'), (-2, "as low as -2")]
)
def test_a_response_that_is_not_positive_is_refused(family, value, message):
    data = costs(family)
    data.loc[3, "y"] = value
    with pytest.raises(lcpi.LcpiError, match=f"'y' must be positive .* in 1 row.*{message}"):
        lcpi.fit("y ~ x", data, length=3, family=family)


def test_a_new_row_may_have_any_variance_weight():
    data = costs("gamma").assign(w=40.0)
    res = lcpi.fit("y ~ x", data, length=5, family="gamma", variance="~ 1", var_weights="w", min_length=1)
    sd = res.predict(pd.DataFrame({"x": 0.0, "w": [40, 10, 4e5]}))["sd"]
    np.testing.assert_allclose(sd / sd[0], [1, 2, 0.01])


@each_family
def test_a_perfect_fit_is_refused(family):
    x = np.linspace(0, 2, 300)
    with pytest.raises(lcpi.LcpiError, match="the fit is perfect"):
        lcpi.fit("y ~ x", {"x": x, "y": np.exp(x)}, length=2, family=family)
