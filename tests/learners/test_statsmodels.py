"""Offsets, variance weights, sandwich standard errors and factors of many levels, against statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import lcpi
from lcpi import LcpiError, LcpiWarning
from lcpi.formula import layout
from lcpi.learners.registry import LEARNERS
from tests.helpers import assert_same, clustered, intervals, make_frame, said


def with_design(n=240, seed=0):
    r, data = np.random.default_rng(seed), make_frame(n, seed)
    w, z = r.lognormal(5, 1, n), r.normal(size=n)
    return data.assign(w=w, z=z, k=np.arange(n) % 20, y=data["x"] + z + 12 * r.normal(size=n) / np.sqrt(w))


D = with_design()


@pytest.mark.parametrize("terms", ["x + g", "0 + x"])
def test_var_weights_and_an_offset_are_weighted_least_squares(terms):
    res = lcpi.fit(f"y ~ {terms} + offset(z)", D, length=3, variance="~ 1", var_weights="w")
    wls = smf.wls(f"I(y - z) ~ {terms}", D, weights=D["w"]).fit()
    for name in ("params", "bse", "pvalues", "resid"):
        np.testing.assert_allclose(getattr(res, name), getattr(wls, name), rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(res.predict()["sd"] ** 2, wls.scale / D["w"], rtol=1e-6)
    np.testing.assert_allclose(res.mean_glm.bse, wls.bse, rtol=1e-6)
    np.testing.assert_allclose(np.exp(res.variance_glm.params), wls.scale, rtol=1e-6)


@pytest.mark.parametrize("variance", ["~ x", "~ 0 + x"])
def test_an_offset_of_the_variance_is_a_coefficient_of_one(variance):
    weighted = intervals("y ~ x", D, variance=variance, var_weights="w")
    assert_same(intervals("y ~ x", D, variance=f"{variance} + offset(-log(w))"), weighted)
    plain = lcpi.fit("y ~ x", D, length=2, variance=variance).variance_params
    shifted = lcpi.fit("y ~ x", D, length=2, variance=f"{variance} + offset(x / 4)").variance_params
    np.testing.assert_allclose(shifted["x"], plain["x"] - 0.25, atol=1e-6)


@pytest.mark.parametrize("options", [*({"learner": name} for name in LEARNERS), {"family": "auto"}], ids=str)
def test_every_learner_obeys_both(options):
    new = with_design(seed=1)
    found = intervals("y ~ x + offset(z)", D, new, var_weights="w", **options)
    assert np.sqrt(np.mean((found["fit"] - new["x"] - new["z"]) ** 2)) < 0.4
    assert np.sqrt(np.mean(np.log(found["sd"] * np.sqrt(new["w"]) / 12) ** 2)) < 0.2


def test_an_offset_is_on_the_scale_of_the_transform():
    data = D.assign(size=np.exp(D["z"]), y=np.exp(D["y"] / 5 + D["z"]))
    found = lcpi.fit("y ~ x + offset(log(size))", data, length=2, transform="log")
    np.testing.assert_allclose(
        found.tidy()["estimate"], lcpi.fit("log(y / size) ~ x", data, length=1).tidy()["estimate"]
    )


@pytest.mark.parametrize(
    ("options", "theirs"),
    [
        ({"cluster": "k"}, {"cov_type": "cluster", "cov_kwds": {"groups": D["k"]}}),
        ({"sampling_weights": "w"}, {"cov_type": "HC1"}),
        ({"sampling_weights": "w", "cluster": "k"}, {"cov_type": "cluster", "cov_kwds": {"groups": D["k"]}}),
        ({"var_weights": "w", "cluster": "k"}, {"cov_type": "cluster", "cov_kwds": {"groups": D["k"]}}),
    ],
    ids=["cluster", "weights", "both", "var_weights"],
)
def test_sandwich_standard_errors(options, theirs):
    res = lcpi.fit("y ~ x + g", D, length=3, variance="~ 1", **options)
    wls = smf.wls("y ~ x + g", D, weights=D["w"] if "w" in options.values() else 1).fit(use_t=True, **theirs)
    for name in ("params", "bse", "pvalues"):
        np.testing.assert_allclose(getattr(res, name), getattr(wls, name), rtol=1e-6)
    np.testing.assert_allclose(res.cov_params(), wls.cov_params(), atol=1e-9)
    both = lcpi.fit("y ~ x + g", D, length=3, variance="~ x", **options)
    np.testing.assert_allclose(both.mean_glm.bse, both.bse, rtol=1e-5)
    np.testing.assert_allclose(both.variance_glm.bse, both.variance_bse, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"family": "t"}, {"formula": "y ~ a + x + (1 | k)"}], ids=str)
def test_other_sandwiches_match_the_spread_over_samples(options):
    options = {"formula": "y ~ a + x", "length": 3, "cluster": "k", "variance": "~ 1", **options}
    runs = [lcpi.fit(data=clustered(50, seed, size=6), **options) for seed in range(60)]
    spread, claimed = np.std([res.params for res in runs], axis=0), np.mean([res.bse for res in runs], axis=0)
    np.testing.assert_allclose(claimed, spread, rtol=0.25)


def test_bad_variance_weights_and_offsets():
    res = lcpi.fit("y ~ .", D, length=3, var_weights="w")
    assert "w" not in res.params
    with pytest.raises(LcpiError, match=r"var_weights= needs.*no column 'w'"):
        res.predict(D.drop(columns="w"))
    with pytest.raises(LcpiError, match="'w' must be finite and positive"):
        res.predict(D.assign(w=0))
    assert "w (1)" in said(
        lcpi.fit("y ~ x", D.assign(w=D["w"].mask(D.index == 0)), length=3, var_weights="w")
    )
    for terms, message in (("offset(g)", "one column of numbers"), ("x:offset(z)", "cannot be crossed")):
        with pytest.raises(LcpiError, match=message):
            intervals(f"y ~ {terms}", D)


def test_a_fixed_effect_for_each_cluster_is_pointed_out():
    with pytest.warns(LcpiWarning, match=r"within one cluster.*\(1 \| k\)"):
        lcpi.fit("y ~ x + C(k)", D, length=3, cluster="k")


class TestManyLevels:
    DATA = clustered(70, 0, size=8).assign(g=lambda d: np.where(d["x"] > 0.3, "u", "v"))[3:]

    @pytest.mark.parametrize(
        "terms", ["x + C(k) + g", "0 + C(k) + x", "C(k)", "g + C(k, Treatment(7)) + x", "0 + g + C(k)"]
    )
    def test_they_are_least_squares(self, terms):
        res, ols = (
            lcpi.fit(f"y ~ {terms}", self.DATA, length=2, variance="~ 1"),
            smf.ols(f"y ~ {terms}", self.DATA).fit(),
        )
        assert list(res.params.index) == list(ols.params.index)
        for name in ("params", "bse", "pvalues", "fittedvalues"):
            np.testing.assert_allclose(getattr(res, name), getattr(ols, name), rtol=1e-6, atol=1e-9)
        np.testing.assert_allclose(res.cov_params(), ols.cov_params(), atol=1e-10)
        np.testing.assert_allclose(res.mean_glm.bse, ols.bse, rtol=1e-6)

    @pytest.mark.parametrize(
        ("terms", "options"),
        [
            ("s(x) + C(k) + a", {"variance": "~ x"}),
            ("x + C(k)", {"variance": "~ x + C(k)"}),
            ("x + C(k)", {"variance": "~ x", "family": "empirical"}),
            ("x + C(k) + (0 + x | k)", {"variance": "~ 1"}),
        ],
    )
    def test_codes_give_what_indicator_columns_give(self, terms, options, monkeypatch):
        def figures():
            res = lcpi.fit(f"y ~ {terms}", self.DATA, length=2, **options)
            return (
                res.predict(self.DATA.assign(a=self.DATA["a"].mask(self.DATA.index == 5, 0.0))),
                res.tidy(),
                res.aic,
            )

        found = figures()
        monkeypatch.setattr(layout, "MANY_LEVELS", 1_000)
        expected = figures()
        for ours, theirs in zip(found[:2], expected, strict=False):
            pd.testing.assert_frame_equal(ours, theirs, rtol=2e-3, atol=1e-4)
        assert found[2] == pytest.approx(expected[2], rel=1e-4, nan_ok=True)

    def test_the_default_variance_finds_each_levels_spread_whatever_the_reference(self):
        r, k = np.random.default_rng(0), np.repeat(np.arange(100), 60)
        sd = np.exp(0.4 * r.normal(size=100))[k]
        data = pd.DataFrame({"k": k, "y": np.sin(k) + sd * r.normal(size=6_000)})
        found = intervals("y ~ C(k)", data)
        assert np.std(np.log(found["sd"] / sd)) < 0.11  # 60 rows give each log sd to 0.09
        assert_same(intervals("y ~ C(k, Treatment(50))", data), found)

    def test_thousands_of_them(self, tmp_path):
        data = clustered(3_000, 0, size=4)
        res = lcpi.fit("y ~ x + C(k)", data, length=2)
        assert len(res.params) == 3_001 and res.params["x"] == pytest.approx(0.5, abs=0.02)
        assert "more in tidy()" in said(res)
        res.save(tmp_path / "model")
        assert (tmp_path / "model").stat().st_size < 1e6
        assert_same(lcpi.load(tmp_path / "model").predict(data), res.predict())
        with pytest.raises(LcpiError, match=r"2,000 coefficients.*\(1 \| group\)"):
            lcpi.fit("y ~ x + C(k)", data.assign(w=2), length=2, sampling_weights="w")
