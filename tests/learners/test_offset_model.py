"""Count families and random effects after any learner."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.linear_model import LinearRegression, PoissonRegressor

import lcpi
from tests.helpers import clustered, said

EFFECTS = np.random.default_rng(0).normal(0, 1.5, 60)


def frame(rows, seed, family="normal"):
    r = np.random.default_rng(seed)
    (x, z), g, e = r.uniform(-2, 2, (2, rows)), np.arange(rows) % 60, r.uniform(0.5, 2, rows)
    signal = x * z + EFFECTS[g]
    mean = np.exp(2 + signal / 3) * (r.gamma(8, 1 / 8, rows) if family == "negbin" else 1)
    y = signal + r.normal(size=rows) if family == "normal" else r.poisson(mean)
    return pd.DataFrame({"x": x, "z": z, "g": g, "e": e, "y": y})


@pytest.mark.slow
@pytest.mark.parametrize(("family", "length"), [("normal", 4), ("poisson", 11)])
def test_a_forest_with_random_effects_misses_less_than_either_alone(family, length):
    data, new = frame(600, 1, family), frame(6_000, 2, family)

    def misses(terms, learner):
        res = lcpi.fit(f"y ~ {terms}", data, length=length, learner=learner, family=family, unlabeled=new)
        return 1 - res.covers(new).mean()

    both = misses("x + z + (1 | g)", "forest")
    assert both < 0.7 * min(misses("x + z + (1 | g)", "glm"), misses("x + z", "forest"))


LINE = lcpi.Estimator(LinearRegression())


@pytest.mark.slow
@pytest.mark.parametrize("family", ["normal", "poisson", "negbin"])
@pytest.mark.parametrize("learner", ["knn", "auto", LINE], ids=["knn", "auto", "estimator"])
def test_each_pair_finds_the_effects_covers_and_saves(learner, family, tmp_path):
    data, new = frame(300, 1, family), frame(1_200, 2, family)
    res = lcpi.fit("y ~ x + z + x:z + (1 | g)", data, coverage=0.9, learner=learner, family=family)
    assert res.covers(new).mean() == pytest.approx(0.9, abs=0.05)
    sd = res.tidy().set_index("term").loc["1 | g", "estimate"]
    assert sd == pytest.approx(EFFECTS.std() / (1 if family == "normal" else 3), rel=0.2)
    assert "Random effects" in said(res)
    known, unknown = res.predict(new.head(60)), res.predict(new.head(60).assign(g=-1))
    assert (unknown["sd"] / known["sd"]).median() > 1.15
    res.save(tmp_path / "model")
    pd.testing.assert_frame_equal(lcpi.load(tmp_path / "model", True).predict(new.head(60)), known)


def test_a_line_with_random_effects_is_nearly_the_mixed_model():
    data = clustered(60, 0)
    fed, glm = (
        lcpi.fit("y ~ a + b + x + (1 | k)", data, length=2, variance="~ 1", learner=learner).predict(data)
        for learner in (LINE, "glm")
    )
    assert np.std(fed["fit"] - glm["fit"]) < 0.03
    np.testing.assert_allclose(fed["sd"], glm["sd"], rtol=0.05)


@pytest.mark.parametrize("prefit", [False, True])
def test_under_a_count_family_the_fit_is_the_models_own_mean(prefit):
    data, other = frame(400, 1, "negbin"), frame(400, 2, "negbin")
    own = PoissonRegressor().fit((other if prefit else data)[["x", "z"]], (other if prefit else data)["y"])
    learner = lcpi.Estimator(own if prefit else PoissonRegressor(), prefit)
    law = lcpi.fit("y ~ x + z", data, length=20, learner=learner, family="poisson").distribution(other)
    mean = own.predict(other[["x", "z"]])
    np.testing.assert_allclose(law.pmf(7), stats.poisson(mean).pmf(7))


def test_an_exposure_and_a_formula_for_the_dispersion():
    r, data = np.random.default_rng(0), frame(3_000, 1)
    mean, alpha = data["e"] * (10 + 3 * data["x"]), np.exp(data["z"] - 2)
    data["y"] = r.poisson(mean * r.gamma(1 / alpha, alpha))
    res = lcpi.fit("y ~ x + offset(log(e))", data, length=15, learner=LINE, family="negbin", variance="~ z")
    found = res.predict(data)
    mean = data["e"] * LinearRegression().fit(data[["x"]], data["y"] / data["e"], data["e"]).predict(
        data[["x"]]
    )
    np.testing.assert_allclose(found["fit"], mean)
    np.testing.assert_allclose(found["sd"], np.sqrt(mean + alpha * mean**2), rtol=0.12)


def test_the_units_of_an_exposure_do_not_matter():
    data, formula = frame(400, 1, "poisson"), "y ~ x + z + offset(log(e))"
    learner = lcpi.Estimator(PoissonRegressor())
    small, large = (
        lcpi.fit(formula, rows, length=9, learner=learner, family="poisson").predict(rows)["fit"]
        for rows in (data, data.assign(e=1e7 * data["e"]))
    )
    np.testing.assert_allclose(small, large, rtol=1e-6)


def test_a_learner_that_predicts_less_than_zero_still_covers_counts():
    r = np.random.default_rng(0)
    x = r.uniform(-2, 2, 1_000)
    data = pd.DataFrame({"x": x, "y": r.poisson(np.exp(1.5 * x))})
    res = lcpi.fit("y ~ x", data, length=6, learner=LINE, family="negbin")
    assert LinearRegression().fit(data[["x"]], data["y"]).predict(data[["x"]]).min() < 0
    assert res.predict(data)["fit"].min() > 0.01 and res.covers(data)[x < -1].mean() > 0.9


def test_a_pair_is_refused_since_the_family_would_ignore_its_variance():
    with pytest.raises(lcpi.LcpiError, match="takes no pair"):
        lcpi.fit("y ~ x", frame(100, 1, "poisson"), length=9, learner=("forest", "knn"), family="poisson")
