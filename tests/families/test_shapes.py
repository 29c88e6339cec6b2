import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import lcpi
from lcpi.models.wrappers import stack
from lcpi.samples.ties import unrounded
from tests.helpers import TWO_MODES, intervals, noisy_model


@pytest.mark.slow
@pytest.mark.parametrize(
    ("noise", "family"), [(stats.t(3), "t"), (stats.lognorm(0.6, -1), "empirical"), (TWO_MODES, "empirical")]
)
def test_the_excess_risk_falls_toward_zero_under_the_right_family(noise, family):
    methods = {name: {"formula": "y ~ x", "family": name} for name in (family, "normal")}
    runs = lcpi.simulate.study(
        noisy_model(noise), methods, lengths=1.5, n=[200, 8_000], n_unlabeled=3_000, repeats=4
    )
    risks = runs.groupby(["method", "n"])["excess_risk"].mean()
    assert risks[family, 8_000] < min(risks[family, 200] / 4, risks["normal", 8_000] / 2, 0.003)


def test_the_t_fit_is_near_maximum_likelihood_and_ignores_an_outlier():
    data = noisy_model(stats.t(4)).sample(4_000, rng=1)
    x, y = data["x"], data["y"]
    best = optimize.minimize(
        lambda p: -stats.t.logpdf(y, p[4], p[0] + p[1] * x, np.exp((p[2] + p[3] * x) / 2)).sum(),
        [1, 2, -2, 3, 4],
    )
    res = lcpi.fit("y ~ x", data, length=2, family="t", variance="~ x")
    np.testing.assert_allclose([*res.params, *res.variance_params], best.x[:4], atol=0.005)
    assert float(repr(res).split("t with ")[1].split()[0]) == pytest.approx(best.x[4], abs=0.05)
    data.loc[0, "y"] = 1e9
    np.testing.assert_allclose(lcpi.fit("y ~ x", data, length=2, family="t").params, res.params, atol=0.02)


def test_a_log_transform_thresholds_the_density_of_y_itself(d):
    d["y"] = np.exp(d["y"] - 12)
    res, on_log = (
        lcpi.fit("y ~ x", d, length=6, transform="log"),
        lcpi.fit("log(y) ~ x", d, length=1).predict(),
    )
    law, found = stats.lognorm(on_log["sd"], scale=np.exp(on_log["fit"])), res.predict()
    kept = found["pieces"].to_numpy() == 1
    for end in ("lower", "upper"):
        np.testing.assert_allclose(law.pdf(found[end])[kept], res.threshold, rtol=1e-6)
    np.testing.assert_allclose(found[["fit", "sd"]].T, [law.mean(), law.std()], rtol=1e-6)
    with pytest.raises(lcpi.LcpiError, match=r"'y' is 0 or less in 1 row.*asinh"):
        lcpi.fit("y ~ x", d.assign(y=d["y"] - d["y"].min()), length=6, transform="log")


def test_two_modes_give_two_pieces():
    data = noisy_model(TWO_MODES).sample(1_000, rng=1)
    res = lcpi.fit("y ~ x", data, length=2.5, family="empirical")
    found, pieces = res.predict(), res.predict_sets()
    assert (found["pieces"] == 2).mean() > 0.9
    by_row = pieces.assign(length=pieces["upper"] - pieces["lower"]).groupby("row")
    np.testing.assert_allclose(by_row["length"].sum(), found["length"][found["pieces"] > 0])
    inside = data["y"].to_numpy()[pieces["row"]]
    assert res.covers(data).sum() == ((pieces["lower"] <= inside) & (inside <= pieces["upper"])).sum()
    assert not res.covers(data.assign(y=found["fit"])).any()


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"family": "empirical"}, {"family": "auto", "learner": "auto"}], ids=str)
@pytest.mark.parametrize("share", [1.0, 0.4])
def test_rounded_and_heaped_responses_give_no_comb(options, share):
    rng = np.random.default_rng(0)
    y = rng.normal(50, 8, 1_500)
    data = pd.DataFrame(
        {"x": rng.random(1_500), "y": np.where(rng.random(1_500) < share, 5 * np.round(y / 5), y)}
    )
    assert intervals("y ~ x", data, length=18, **options)["pieces"].mean() < 1.1


def test_unrounding_spreads_a_lattice_and_keeps_a_lone_heap():
    lattice = np.repeat(np.arange(10.0), 50)
    np.testing.assert_allclose(np.diff(np.sort(unrounded(lattice, np.argsort(lattice), 0))), 1 / 50)
    zeros = np.r_[np.zeros(300), np.linspace(0.01, 5, 500)]
    assert np.abs(unrounded(zeros, np.argsort(zeros), 0) - zeros).max() < 0.01


def test_stacking_finds_the_true_weights():
    rng = np.random.default_rng(0)
    y = rng.normal(np.where(rng.random(20_000) < 0.3, -2, 1))
    np.testing.assert_allclose(stack(stats.norm.logpdf(y, [[-2], [1], [9]])), [0.3, 0.7, 0], atol=0.01)


@pytest.mark.slow
def test_auto_costs_little_on_normal_noise():
    methods = {"glm": {"formula": "y ~ x"}, "auto": {"formula": "y ~ x", "family": "auto", "learner": "auto"}}
    runs = lcpi.simulate.study(noisy_model(), methods, lengths=2.5, n=2_000, n_unlabeled=2_000, repeats=2)
    risks = runs.groupby("method")["risk"].mean()
    assert risks["auto"] - risks["glm"] < 0.005


def test_auto_finds_curvature_and_interactions():
    model = lcpi.simulate.Model(
        lambda n, rng: {name: rng.uniform(-1, 1, n) for name in "abc"},
        lambda d: np.sin(3 * d["a"]) + 2 * d["a"] * d["b"] + (d["c"] > 0.3),
        lambda d: 0.2,
    )
    res = lcpi.fit("y ~ a + b + c", model.sample(800, rng=1), length=0.8, learner="auto")
    assert res.evaluate(model.sample(3_000, rng=2))["coverage"].item() > 0.88  # 0.954 is the best possible
    weights = res.summary().tables[-1]["weight"]
    assert weights.sum() == pytest.approx(1)


@pytest.mark.parametrize(
    ("noise", "word"), [(stats.lognorm(0.7), "skewed"), (TWO_MODES, "bimodal"), (None, None)]
)
def test_the_summary_says_when_the_residuals_call_for_more(noise, word):
    text = " ".join(
        lcpi.fit("y ~ x", noisy_model(noise).sample(800, rng=1), length=2).summary().as_text().split()
    )
    assert ('family="auto"' in text) == (word is not None)
    assert (word or "Rows used") in text


def test_the_summary_points_out_curvature(d):
    assert (
        "residuals curve" in lcpi.fit("y ~ x", d.assign(y=d["y"] + d["x"] ** 2), length=2).summary().as_text()
    )


@pytest.mark.parametrize("learner", ["glm", "auto"])
@pytest.mark.parametrize("kind", ["exponential", "wealth"])
def test_a_mixture_of_scales_has_unit_mass_and_a_sane_mean(learner, kind):
    """Heavy tails on a transformed scale must not blow up near 0, or far beyond the data."""
    rng = np.random.default_rng(0)
    x = rng.random(300)
    y = (
        300 * rng.exponential(1 + x)
        if kind == "exponential"
        else np.sinh(rng.standard_t(2, 300).clip(-5, 5) * x)
    )
    res = lcpi.fit("y ~ x", {"x": x, "y": y}, length=y.std(), family="auto", learner=learner)
    table = res._data.training.in_sample.blocks[0].batch.density.tabulate()
    np.testing.assert_allclose(table._cumulative[:, -1], 1, atol=0.02)
    assert abs(res.resid.mean()) < 0.15 * y.std()
    assert res.predict()["pieces"].mean() < 1.2


def test_a_spike_at_zero_is_kept():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": np.where(rng.random(1_000) < 0.4, 0, rng.normal(20, 5, 1_000))})
    assert lcpi.fit("y ~ 1", data, length=1, family="empirical").covers({"y": [0.0]}).item()


def test_a_mixture_far_beyond_the_data_gives_no_absurd_length(d):
    res = lcpi.fit("y ~ x", d, length=2, family="auto")
    found = res.predict({"x": [-1e30, 1e15, 1e30]})
    assert found["extrapolated"].all()
    assert (found["length"] <= 1 / res.threshold).all()  # true of any density's level set


def test_the_sd_of_a_mixture_does_not_grow_with_a_shift_of_the_response():
    r = np.random.default_rng(0)
    x = r.normal(size=300)
    y = x + r.gamma(3, size=300)
    for shift in (1e4, 1e9):
        res = lcpi.fit("y ~ x", {"x": x, "y": y + shift}, length=3, family="auto")
        assert res.predict()["sd"].mean() == pytest.approx(np.std(y - x), rel=0.05)
