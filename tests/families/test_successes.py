"""Successes out of trials: the binomial and beta-binomial families, `cbind()` and `trials=`."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special, stats

import lcpi
from lcpi._errors import collecting_warnings
from tests.families.brute_force import assert_at_the_maximum, mixed_density
from tests.helpers import assert_same, quiet_fit, said

each_family = pytest.mark.parametrize("family", ["binomial", "betabinomial"])


def law(n, eta, log_alpha):
    if np.all(np.isnan(log_alpha)):
        return stats.binom(n, special.expit(eta))
    return stats.betabinom(
        n, special.expit(eta) * np.exp(-log_alpha), special.expit(-eta) * np.exp(-log_alpha)
    )


def successes(family="binomial", rows=400, seed=0, most=30, group_sd=0.0):
    r = np.random.default_rng(seed)
    x, g, n = r.normal(size=rows), r.integers(25, size=rows), r.integers(1, most, rows)
    eta = x - 0.5 + group_sd * r.normal(size=25)[g]
    k = law(n, eta, np.nan if family == "binomial" else x / 4 - 1.5).rvs(random_state=r)
    return pd.DataFrame({"x": x, "g": g, "n": n, "k": k, "f": n - k})


def test_the_binomial_fit_is_statsmodels_in_all_three_spellings():
    data = successes()
    theirs = sm.GLM.from_formula("k + f ~ x", data, family=sm.families.Binomial()).fit(tol=1e-13)
    for left, options in (("k", {"trials": "n"}), ("cbind(k, n - k)", {}), ("cbind(k, f)", {})):
        res = lcpi.fit(f"{left} ~ x", data, length=6, **options)
        np.testing.assert_allclose([res.params, res.bse], [theirs.params, theirs.bse], rtol=1e-6)
        np.testing.assert_allclose(res.predict(data)["fit"], data["n"] * theirs.fittedvalues, rtol=1e-6)
        assert res.aic == pytest.approx(theirs.aic)


def test_the_beta_binomial_fit_is_at_the_maximum_with_observed_errors():
    data = successes("betabinomial")
    res = lcpi.fit("k ~ x", data, length=6, min_length=1, family="betabinomial", trials="n", variance="~ x")
    assert_at_the_maximum(res, data["x"], lambda *etas: law(data["n"], *etas).logpmf(data["k"]))


@each_family
@pytest.mark.parametrize("most", [12, 150])
def test_the_sets_are_the_likeliest_pairs_of_row_and_value(family, most):
    data, variance = successes(family, most=most), {} if family == "binomial" else {"variance": "~ 1"}
    res = quiet_fit("k ~ x", data, length=most / 4, family=family, trials="n", **variance)
    eta, log_alpha = (
        res.params.iloc[0] + res.params.iloc[1] * data["x"],
        np.append(res.variance_params, np.nan)[0],
    )
    inside = law(data["n"], eta, log_alpha).pmf(np.arange(most)[:, None]) > res.threshold
    assert inside.mean(axis=1).sum() == pytest.approx(res.mean_length) and res.mean_length > most / 4 - 0.01
    with collecting_warnings():
        np.testing.assert_array_equal(res.predict(data)["length"], inside.sum(axis=0))


@each_family
@pytest.mark.parametrize("n", [1, 20, 5_000])
def test_a_new_group_gets_the_law_averaged_over_its_effect(family, n):
    variance = {} if family == "binomial" else {"variance": "~ 1"}
    res = quiet_fit(
        "k ~ x + (1 | g)", successes(family, group_sd=1.2), length=6, family=family, trials="n", **variance
    )
    k = np.floor(np.array([0, 0.1, 0.4, 0.9]) * n)
    expected = mixed_density(res, lambda *etas: law(n, *etas).pmf(k))
    found = res.distribution(pd.DataFrame({"x": np.zeros(4), "g": -1, "n": n})).pmf(k)
    np.testing.assert_allclose(found, expected, rtol=0.01, atol=1e-12)


@each_family
@pytest.mark.parametrize("terms", ["x", "x + (1 | g)"])
@pytest.mark.parametrize(
    "target",
    [{"length": 6, "min_length": 5}, {"length": 500}, {"coverage": 0.99}, {"length": 12, "bounds": (0, 25)}],
    ids=str,
)
def test_no_set_or_quantile_passes_the_trials(family, terms, target):
    data, new = (
        successes(family),
        pd.DataFrame({"x": [3.0, 0, -9, 40], "g": [1, 2, -1, -1], "n": [0, 1, 3, 200]}),
    )
    res = quiet_fit(f"k ~ {terms}", data, family=family, trials="n", **target)
    with collecting_warnings():
        for rows in (data, new):
            assert not (res.predict(rows)["upper"] > rows["n"]).any()
        assert res.predict(data)["length"].mean() == pytest.approx(res.mean_length)
    assert (res.distribution(new).ppf(1) <= new["n"]).all() and (
        res.distribution(new).sf(new["n"]) == 0
    ).all()


def test_a_length_beyond_the_trials_gives_every_value():
    data = successes()
    with pytest.warns(lcpi.LcpiWarning, match="more than the fitted law spans"):
        assert lcpi.fit("k ~ x", data, length=40, trials="n").mean_length == pytest.approx(
            data["n"].mean() + 1
        )


def test_the_dot_leaves_out_the_trials_and_more_of_them_is_no_extrapolation():
    data = successes()[["x", "n", "k"]]
    res = lcpi.fit("k ~ .", data, length=6, min_length=1, trials="n")
    assert (
        list(res.params.index) == ["Intercept", "x"]
        and not res.predict({"x": [0], "n": [900]})["extrapolated"].item()
    )
    assert_same(
        res.predict(data), lcpi.fit("cbind(k, n - k) ~ .", data, length=6, min_length=1).predict(data)
    )


def test_another_learner_gets_the_odds_less_an_offset():
    def draw(seed):
        data = successes(rows=1_500, seed=seed).assign(o=lambda rows: rows["x"] + rows["g"] % 3)
        return data.assign(
            k=law(data["n"], np.sin(2 * data["x"]) - 1 + data["o"], np.nan).rvs(random_state=seed)
        )

    res, fresh = (
        quiet_fit("k ~ x + offset(o)", draw(1), length=6, min_length=1, trials="n", learner="knn"),
        draw(2),
    )
    chance = special.expit(np.sin(2 * fresh["x"]) - 1 + fresh["o"])
    assert np.abs(res.predict(fresh)["fit"] / fresh["n"] - chance).mean() < 0.015


@each_family
@pytest.mark.parametrize("predictive", [False, True])
def test_a_level_with_no_success_is_named_and_keeps_a_sound_law(family, predictive):
    data = successes(family).assign(site=lambda rows: np.where(rows.index < 6, "dry", "wet"))
    data.loc[:5, "k"] = 0
    with pytest.warns(lcpi.LcpiWarning, match="term 'site' .at 'site = dry'. can single out 6 rows"):
        res = lcpi.fit("k ~ x + site", data, length=8, family=family, trials="n", predictive=predictive)
    found = res.predict(data.head(6))
    assert (
        res.converged
        and (found["lower"] == 0).all()
        and 0.002 < found["fit"].sum() / data["n"][:6].sum() < 0.1
    )
    assert res.params["x"] == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("rows", [80, 600])
def test_separation_by_a_number_is_named(rows):
    data = successes(rows=rows).assign(k=lambda rows: rows["n"] * (rows["x"] > 0.2))
    with pytest.warns(lcpi.LcpiWarning, match="'x'.* can single out"):
        res = lcpi.fit("k ~ x", data, length=2, min_length=1, trials="n")
    assert res.converged and res.covers(data).mean() > 0.95


def test_the_summary_gives_the_dispersion_and_names_the_wider_family():
    for family in ("binomial", "betabinomial"):
        data = successes(family)
        theirs = sm.GLM.from_formula("k + f ~ x", data, family=sm.families.Binomial()).fit()
        text = said(quiet_fit("k ~ x", data, length=6, trials="n"))
        assert f"Dispersion {theirs.pearson_chi2 / theirs.df_resid:.2f}" in text
        assert ('family="betabinomial"' in text) == (family == "betabinomial")


@pytest.mark.parametrize(
    ("left", "options", "message"),
    [
        ("I(k + 1)", {"trials": "n"}, "must be at most its trials, 'n', but is not in .* rows of data"),
        ("cbind(k, f - 1)", {}, "at most its trials"),
        ("I(k / n)", {"trials": "n"}, 'whole number of successes.*family="beta"'),
        ("k", {"trials": "half"}, "number of trials, 'half', must be a whole number"),
        ("k", {"trials": "N"}, "trials= needs a column"),
        ("k", {"trials": 30}, "trials must be the name of one column"),
        ("cbind(k, f)", {"trials": "n"}, "already gives the trials"),
        ("cbind(k, f, n)", {}, r"must be cbind\(successes, failures\)"),
        ("cbind(k, lost)", {}, "'lost', which is no column"),
        ("k", {"family": "binomial"}, "needs each row's trials"),
        ("k", {"trials": "n", "family": "poisson"}, "takes no trials"),
        ("k", {"trials": "n", "variance": "~ x"}, 'give family="betabinomial"'),
        ("I(0 * k)", {"trials": "n"}, "every trial is a failure"),
    ],
)
def test_bad_input_is_refused(left, options, message):
    with pytest.raises(lcpi.LcpiError, match=message):
        lcpi.fit(f"{left} ~ x", successes().eval("half = n + 0.5"), length=5, **options)


def test_new_rows_need_their_trials():
    data = successes()
    res, both = (quiet_fit(f"cbind(k, {failures}) ~ x", data, length=6) for failures in ("n - k", "f"))
    with pytest.raises(lcpi.LcpiError, match="no column 'n', and each row needs its trials"):
        res.predict(data[["x"]])
    with pytest.raises(lcpi.LcpiError, match=r'no column .k.*cbind\(k, n - k\), or trials="n"'):
        both.predict(data[["x", "n"]])
    with pytest.raises(lcpi.LcpiError, match="must be a whole number of at least 0"):
        res.predict(data.assign(n=-1))
    with pytest.raises(lcpi.LcpiError, match="at most its trials"):
        res.evaluate(data.assign(n=1))


@pytest.mark.parametrize("left", ["cbind(k, n - k)", "cbind(k, f)"])
def test_plots_make_up_whole_numbers_of_trials(left):
    data = successes(rows=101)
    res = quiet_fit(f"{left} ~ x", data, length=6)
    mean, sd = res.plot_terms().axes
    x, drawn = mean.lines[0].get_data()
    trials = drawn / special.expit(res.params.iloc[0] + res.params.iloc[1] * x)
    np.testing.assert_allclose(trials, round(trials[0]))
    assert abs(trials[0] - data["n"].mean()) < 1 and sd.get_xlabel() == res.plot("x").get_xlabel() == "x"


def test_a_plot_draws_successes_as_shares():
    data = successes(rows=120)
    res = quiet_fit("k ~ x", data, length=6, trials="n")
    ax = res.plot(quantiles=[0.5])
    points = {each.get_label(): each.get_offsets() for each in ax.collections}["covered by its own set"]
    np.testing.assert_allclose(points, data.eval("share = k / n")[res.covers(data)][["x", "share"]])
    x, fit = next(line for line in ax.lines if line.get_label() == "fit").get_data()
    np.testing.assert_allclose(fit, special.expit(res.params.iloc[0] + res.params.iloc[1] * x))
    assert ax.get_ylabel() == "k, as a share of n" and ax.get_ylim()[1] < 1.1
