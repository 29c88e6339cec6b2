"""Mixed models against the values of lme4 and lmerTest, which `lme4_cases.py` stored."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lcpi
from tests.helpers import assert_same, quiet_fit, said
from tests.linear.lme4_cases import CASES, family_of

IN_R = json.loads(Path(__file__).with_name("lme4.json").read_text())


@cache
def fitted(name):
    terms, data = CASES[name]
    options = {"variance": "~ 1"} if family_of(data) == "normal" else {"family": "poisson"}
    return quiet_fit(f"y ~ {terms}", data, length=3, **options)


def in_order(name, values):
    """As in the formula, and so as in R."""
    terms = ["Intercept", *CASES[name][0].split(" + ")]
    return values.sort_index(key=lambda names: names.str.split("[").str[0].map(terms.index), kind="stable")


def estimates(res, component):
    return np.sort(res.tidy().query("component == @component")["estimate"])


@pytest.mark.parametrize("name", CASES)
def test_the_estimates_are_lme4s(name):
    res, theirs = fitted(name), IN_R[name]
    assert res.converged
    assert_allclose((in_order(name, res.params) - theirs["params"]) / theirs["bse"], 0, atol=0.005)
    assert_allclose(in_order(name, res.bse), theirs["bse"], rtol=0.005)
    assert_allclose(estimates(res, "random"), theirs["sd"], rtol=0.005, atol=1e-3)
    assert_allclose(estimates(res, "correlation"), theirs["correlation"], atol=0.005)
    assert ("The fit is singular" in said(res)) == theirs["singular"][0]


@pytest.mark.parametrize("name", CASES)
def test_the_effects_and_their_errors_are_lme4s(name):
    effects, theirs, quartiles = fitted(name).ranef(), IN_R[name], np.linspace(0, 1, 5)
    assert_allclose(effects["estimate"].quantile(quartiles), theirs["effects"], rtol=0.005, atol=0.002)
    assert_allclose(effects["std_error"].quantile(quartiles), theirs["errors"], rtol=0.005, atol=0.002)


@pytest.mark.parametrize("name", CASES)
def test_the_likelihood_is_the_marginal_one(name):
    """For a normal response R's value is at the best σ, and ours at REML's. That costs about p² / 4n."""
    res, theirs = fitted(name), IN_R[name]
    assert res.llf == pytest.approx(theirs["llf"][0], abs=0.1 if "df" in theirs else 0.002)
    assert res.aic == pytest.approx(2 * theirs["count"][0] - 2 * res.llf)


@pytest.mark.parametrize("name", [name for name in CASES if "df" in IN_R[name]])
def test_the_tests_are_lmertests(name):
    res, theirs = fitted(name), IN_R[name]
    assert np.exp(res.variance_params.item() / 2) == pytest.approx(theirs["sigma"][0], rel=1e-3)
    assert_allclose(np.log(in_order(name, res.pvalues)), np.log(theirs["p"]), rtol=0.02, atol=0.002)
    last_term = in_order(
        name, res.wald_test_terms().query("component == 'mean'").set_index("term")["p_value"]
    ).iloc[-1]
    assert np.log(last_term) == pytest.approx(np.log(theirs["last_term_p"][0]), rel=0.02, abs=0.002)


def test_ranef_has_a_row_for_each_level_and_term_and_gives_the_fitted_values():
    res, data = fitted("crossed"), CASES["crossed"][1]
    table = res.ranef()
    assert list(table) == ["group", "level", "term", "estimate", "std_error"]
    effect = table.set_index(["group", "term", "level"])["estimate"].sort_index()
    random = (
        effect["g", "Intercept"][data["g"]].to_numpy() + effect["g", "x"][data["g"]].to_numpy() * data["x"]
    )
    random += effect["item", "Intercept"][data["item"]].to_numpy()
    assert_allclose(res.fittedvalues, res.params @ [np.ones(len(data)), data["x"], data["a"]] + random)
    assert "3:2" in set(fitted("nested").ranef().query("group == 'g:room'")["level"])
    assert quiet_fit("y ~ x", data, length=3).ranef().shape == (0, 5)


def test_a_new_group_gets_the_variance_of_its_correlated_effects():
    res, x = fitted("slopes"), np.array([-2.0, 0.0, 3.0])
    (slope, level), (correlation,), (sigma,) = (IN_R["slopes"][key] for key in ("sd", "correlation", "sigma"))
    variance = sigma**2 + level**2 + 2 * correlation * level * slope * x + (slope * x) ** 2
    assert_allclose(res.predict({"x": x, "a": 0 * x, "g": [99] * 3})["sd"] ** 2, variance, rtol=1e-3)


def test_a_singular_fit_names_its_term_and_predicts_as_if_without_it():
    assert "(1 | item) has a variance of 0" in said(fitted("no variance"))
    assert "(1 + x | g) has a correlation of ±1" in said(fitted("correlation of 1"))
    without = lcpi.fit("y ~ x + (1 | g)", CASES["no variance"][1], length=3, variance="~ 1")
    assert_same(fitted("no variance").predict(), without.predict(), rtol=1e-3)


@pytest.mark.parametrize("name", ["factor", "nested and crossed", "correlation of 1", "count slopes"])
def test_they_save_and_load(name, tmp_path):
    res, rows = fitted(name), CASES[name][1].head(40).eval("g = 2 * g")
    res.save(tmp_path / "model")
    loaded = lcpi.load(tmp_path / "model")
    assert_same(loaded.predict(rows), res.predict(rows), rtol=1e-12)
    assert said(loaded) == said(res) and loaded.ranef().equals(res.ranef()) and loaded.llf == res.llf


def test_an_effect_of_each_row_is_always_of_a_new_level():
    res = fitted("each row")
    assert res.evaluate(CASES["each row"][1].eval("row = row + 300"))["mean_length"].item() == pytest.approx(
        3, 0.02
    )
    assert "known levels" not in said(res) and "known levels" in said(fitted("counts"))


def test_an_effect_of_each_row_does_not_help_to_predict_that_row():
    """If it did, the claim would be 0.1 too high. Its standard error is 0.015."""
    r = np.random.default_rng(0)
    x = r.normal(size=4_000)
    y = r.poisson(np.exp(1.5 + 0.3 * x + r.normal(0, 0.5, len(x))))
    rows = pd.DataFrame({"x": x, "row": np.arange(len(x)), "y": y})
    res = quiet_fit("y ~ x + (1 | row)", rows[:1_000], family="poisson", length=8)
    fresh = res.evaluate(rows[1_000:])["coverage"].item()
    assert res.evaluate()["coverage"].item() == pytest.approx(fresh, abs=0.04)
