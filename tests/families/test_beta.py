"""The beta family."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import lcpi
from tests.families.brute_force import assert_at_the_maximum, mixed_density
from tests.helpers import quiet_fit, said


def law(eta, log_alpha):
    return stats.beta(special.expit(eta) * np.exp(-log_alpha), special.expit(-eta) * np.exp(-log_alpha))


def shares(n=400, seed=0, log_alpha=-2.5, group_sd=0.0):
    r = np.random.default_rng(seed)
    x, g = r.normal(size=n), r.integers(25, size=n)
    eta = x / 2 - 0.5 + group_sd * r.normal(size=25)[g]
    return pd.DataFrame({"x": x, "g": g, "y": law(eta, log_alpha + x / 4).rvs(random_state=r)})


@pytest.mark.parametrize("log_alpha", [-8, -2.5, -0.3])
def test_the_fit_is_at_the_maximum_with_observed_errors(log_alpha):
    data = shares(log_alpha=log_alpha)
    res = lcpi.fit("y ~ x", data, coverage=0.8, family="beta", variance="~ x")
    assert_at_the_maximum(res, data["x"], lambda *etas: law(*etas).logpdf(data["y"]))


@pytest.mark.parametrize("log_alpha", [-6, -1.5])
def test_a_new_group_gets_the_law_averaged_over_its_effect(log_alpha):
    res = lcpi.fit(
        "y ~ x + (1 | g)",
        shares(log_alpha=log_alpha, group_sd=0.7),
        length=0.3,
        family="beta",
        variance="~ 1",
    )
    levels = [0.02, 0.2, 0.5, 0.8, 0.98]
    y = res.distribution(pd.DataFrame({"x": np.zeros(5), "g": -1})).ppf(levels).to_numpy()
    np.testing.assert_allclose(mixed_density(res, lambda *etas: law(*etas).cdf(y)), levels, atol=0.002)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"learner": "knn"}, {"predictive": True}])
@pytest.mark.parametrize("ends", [(0,), (1,), (0, 1)])
def test_exact_zeros_and_ones_get_point_masses(ends, options):
    def draw(n, seed):
        data, u = shares(n, seed), np.random.default_rng(seed + 9).random(n)
        return data.assign(y=data["y"].mask(u < 0.15, ends[0]).mask(u > 0.95, ends[-1]))

    res, fresh = lcpi.fit("y ~ x", draw(600, 1), coverage=0.8, family="beta", **options), draw(1_500, 2)
    chances = [res.distribution(fresh).pdf(end).mean() for end in ends]
    assert sum(chances) == pytest.approx(0.2, abs=0.04) and "Point masses" in said(res)
    assert res.evaluate(fresh)["coverage"].item() == pytest.approx(0.8, abs=0.05)
    assert res.predict(fresh)[["lower", "upper"]].stack().between(0, 1).all()


def test_a_single_zero_leaves_the_other_rows_fit_alone():
    data = shares()
    with_zero = quiet_fit(
        "y ~ x", data.assign(y=data["y"].mask(data.index == 0, 0)), length=0.3, family="beta"
    )
    np.testing.assert_allclose(
        with_zero.params, quiet_fit("y ~ x", data[1:], length=0.3, family="beta").params
    )
    assert 0.5 < with_zero.evaluate()["coverage"].item() < 0.9


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda y: 100 * y, r"share from 0 to 1 .* I\(y / 100\)"),
        (lambda y: y.mask(y.index == 2, -0.1), "not in 1 row, such as -0.1"),
        (lambda y: y.round(), "strictly between 0 and 1 in 0 rows"),
    ],
)
def test_what_is_no_share_is_refused(change, message):
    data = shares()
    with pytest.raises(lcpi.LcpiError, match=message):
        lcpi.fit("y ~ x", data.assign(y=change(data["y"])), length=0.3, family="beta")


@pytest.mark.slow
@pytest.mark.parametrize("zeros", [0, 0.1])
def test_auto_tries_the_beta_law(zeros):
    data = shares(1_000, log_alpha=-1.5)
    data.loc[data.index < 1_000 * zeros, "y"] = 0
    weights = quiet_fit("y ~ x", data, length=0.3, family="auto").summary().tables[-1]["weight"]
    assert weights.idxmax() == "GLM, beta" and ("GLM, gamma" in weights) == (not zeros)
