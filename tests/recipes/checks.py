"""What the recipes of docs/architecture.md must give. `test_recipes.py` runs this where they have been followed."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats

import lcpi

ALPHA, FAMILY = 0.05, {"family": "inverse_gaussian"}
LEVELS = np.random.default_rng(0).normal(0, 0.4, 1_000)


def durations(rows, seed, bend=0.0, levels=0):
    """The rows, and their true law. They fall in the first `levels` groups, if any."""
    r = np.random.default_rng(seed)
    x, e, w = r.uniform([0, 1, 1], [1, 3, 2], (rows, 3)).T
    k = r.integers(max(levels, 1), size=rows)
    mean = e * np.exp(x + bend * np.sin(6 * x) + (LEVELS[k] if levels else 0))
    law = stats.invgauss(ALPHA * mean, scale=1 / ALPHA)
    return pd.DataFrame({"y": law.rvs(random_state=r), "x": x, "e": e, "w": w, "k": k}), law


def chance(res, rows, law):
    sets = res.predict(rows).dropna()
    covered = law.cdf(sets["upper"].reindex(rows.index)) - law.cdf(sets["lower"].reindex(rows.index))
    return np.nan_to_num(covered).mean()


@pytest.mark.parametrize("weights", [None, "w"])
def test_the_family_agrees_with_statsmodels(weights):
    data, _ = durations(1_000, 1)
    res = lcpi.fit(
        "y ~ x + offset(log(e))", data, length=4, variance="~ 1", sampling_weights=weights, **FAMILY
    )
    theirs = smf.glm(
        "y ~ x",
        data,
        family=sm.families.InverseGaussian(sm.families.links.Log()),
        offset=np.log(data["e"]),
        var_weights=data[weights] if weights else None,
    ).fit(cov_type="HC1" if weights else "nonrobust", tol=1e-12)
    np.testing.assert_allclose(res.params, theirs.params, atol=1e-5)
    np.testing.assert_allclose(res.bse, theirs.bse, rtol=0.05)
    law = stats.invgauss((alpha := np.exp(res.variance_params.item())) * theirs.mu, scale=1 / alpha)
    assert alpha == pytest.approx(ALPHA, rel=0.15)
    np.testing.assert_allclose(res.distribution(data).cdf(data["y"]), law.cdf(data["y"]), atol=1e-3)


def test_the_family_takes_a_smooth_an_offset_a_random_effect_and_weights_at_once(tmp_path):
    (data, _), (new, law) = (
        durations(rows, seed, bend=0.4, levels=60) for rows, seed in ((900, 2), (1_000, 3))
    )
    res = lcpi.fit("y ~ s(x) + offset(log(e)) + (1 | k)", data, coverage=0.9, sampling_weights="w", **FAMILY)
    assert chance(res, new, law) == pytest.approx(0.9, abs=0.03)
    assert np.std(np.log(res.predict(new)["fit"] / law.mean())) < 0.17
    assert res.tidy().query("component == 'random'")["estimate"].item() == pytest.approx(
        LEVELS[:60].std(), rel=0.2
    )
    strangers, law = durations(2_000, 4, bend=0.4, levels=1_000)
    z = res.z_scores(strangers.assign(k=-1))
    assert z.mean() == pytest.approx(0, abs=0.2) and z.std() == pytest.approx(1, abs=0.15)

    text = res.summary().as_text()
    assert all(words in text for words in ("inverse Gaussian", "Log dispersion α", "Random effects", "s(x)"))
    res.save(tmp_path / "model"), res.report(tmp_path / "report.html")
    loaded = lcpi.load(tmp_path / "model")
    pd.testing.assert_frame_equal(loaded.predict(new), res.predict(new))
    assert loaded.summary().as_text() == text


@pytest.mark.parametrize("unit", [1e-20, 1e20])
def test_the_units_of_the_family_do_not_matter(unit):
    data, _ = durations(200, 1)
    plain = lcpi.fit("y ~ x", data, length=4, **FAMILY)
    scaled = lcpi.fit("y ~ x", data.assign(y=unit * data["y"]), length=4 * unit, **FAMILY)
    np.testing.assert_allclose(scaled.predict()["upper"] / unit, plain.predict()["upper"], rtol=1e-4)


def test_the_family_refuses_what_it_cannot_fit():
    data, _ = durations(100, 1)
    with pytest.raises(lcpi.LcpiError, match=r"'y' must be positive.*1 row"):
        lcpi.fit("y ~ x", data.assign(y=data["y"].mask(data.index == 3, 0)), length=4, **FAMILY)


def test_the_family_follows_another_learner():
    (data, _), (new, _) = durations(600, 1), durations(2_000, 2)
    res = lcpi.fit("y ~ x", data, coverage=0.9, learner="knn", **FAMILY)
    assert res.covers(new).mean() == pytest.approx(0.9, abs=0.04)


@pytest.mark.parametrize("offset", [0, 50])
def test_the_learner_finds_its_law(offset, tmp_path):
    r = np.random.default_rng(0)
    x, e = r.random(3_000), offset * r.random(3_000)
    law = stats.expon(e, np.exp(x))
    data = pd.DataFrame({"x": x, "e": e, "y": law.rvs(random_state=r)})
    res = lcpi.fit("y ~ x + offset(e)" if offset else "y ~ x", data, length=3, learner="exponential")
    assert res.llf / len(data) == pytest.approx(law.logpdf(data["y"]).mean(), abs=0.005)
    res.save(tmp_path / "model"), res.report(tmp_path / "report.html")
    loaded = lcpi.load(tmp_path / "model")
    assert loaded.predict(data)["length"].mean() == pytest.approx(3, abs=0.02)
    assert chance(loaded, data, law) == pytest.approx(res.evaluate()["coverage"].item(), abs=0.025)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_the_learner_is_refused_where_its_law_makes_no_sense():
    r = np.random.default_rng(0)
    data = pd.DataFrame({"x": r.random(200), "y": r.exponential(size=200)})
    options = {"length": 2, "learner": "exponential"}
    with pytest.raises(lcpi.LcpiError, match="undefined"):  # the logarithms are not all positive
        lcpi.fit("y ~ x", data, transform="log", **options)
    with pytest.raises(lcpi.LcpiError, match="Leave variance= out"):
        lcpi.fit("y ~ x", data, variance="~ x", **options)
    alone, mixed = (lcpi.fit("y ~ x", data, family=family, **options) for family in ("normal", "auto"))
    pd.testing.assert_frame_equal(mixed.predict(), alone.predict())
    counts = data.assign(y=1 + np.floor(3 * data["y"]))
    assert lcpi.fit("y ~ x", counts, family="auto", discrete=True, **options).mean_length <= 2


def test_the_term_joins_its_ends_in_both_parts_and_is_saved(tmp_path):
    r = np.random.default_rng(0)
    hour = r.integers(24, size=2_000)
    mean, sd = np.cos(np.pi * hour / 12), np.exp(np.sin(np.pi * hour / 12) / 2 - 1)
    data = pd.DataFrame({"hour": hour, "y": r.normal(mean, sd)})
    lcpi.fit('y ~ s(hour, bs="cc")', data, length=1, variance='~ s(hour, bs="cc")').save(tmp_path / "model")
    found = lcpi.load(tmp_path / "model").predict(data.assign(hour=hour + 24))
    assert np.std(found["fit"] - mean) < 0.04 and np.std(np.log(found["sd"] / sd)) < 0.06
