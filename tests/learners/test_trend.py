"""Under time=, lcpi's flexible learners carry on a straight trend. The truth of each simulation is the reference."""

import numpy as np
import pandas as pd
import pytest
from scipy import special
from sklearn.tree import DecisionTreeRegressor

from tests.helpers import assert_same, quiet_fit, said

T, FUTURE = np.arange(240), pd.DataFrame({"t": [260, 300], "e": 1.0, "n": 40})


def forecast(y, formula="y ~ t", learner="knn", **options):
    data = pd.DataFrame({"t": T, "y": y, "e": 1.0 + T % 3, "n": 40})
    return quiet_fit(formula, data, length=30, time="t", learner=learner, **options)


def noise(sd=1.0):
    return np.random.default_rng(0).normal(0, sd, len(T))


def rise(res):
    return np.diff(res.predict(FUTURE)["fit"]).item()


@pytest.mark.parametrize("learner", ["knn", "forest", "auto", ("knn", "forest")])
def test_a_line_is_carried_on(learner):
    res = forecast(5 - T / 10 + noise(), learner=learner)
    np.testing.assert_allclose(res.predict(FUTURE)["fit"], 5 - FUTURE["t"] / 10, atol=1)


@pytest.mark.parametrize("term", ["scale(t)", "I(t / 7)", "s(t)", "e * t"])
def test_the_time_may_be_in_other_units_or_other_terms(term):
    assert rise(forecast(T / 10 + noise(), f"y ~ {term}")) == pytest.approx(4, abs=0.5)


def test_the_summary_names_the_trend():
    assert "round a straight trend in t" in said(forecast(T / 10 + noise()))


def test_it_is_on_the_scale_of_a_transform():
    res = forecast(np.exp(T / 80 + noise(0.1)), transform="log")
    np.testing.assert_allclose(res.predict(FUTURE)["fit"], np.exp(FUTURE["t"] / 80), rtol=0.15)


def test_it_is_on_the_scale_of_the_link_and_allows_for_an_exposure():
    counts = np.random.default_rng(0).poisson((1 + T % 3) * np.exp(3 + T / 200))
    res = forecast(counts, "y ~ t + offset(log(e))", family="poisson")
    np.testing.assert_allclose(res.predict(FUTURE)["fit"], np.exp(3 + FUTURE["t"] / 200), rtol=0.1)


def test_for_a_share_it_is_in_the_log_odds():
    res = forecast(
        np.random.default_rng(0).binomial(40, special.expit(T / 80)), family="binomial", trials="n"
    )
    log_odds = special.logit(res.predict(FUTURE)["fit"] / 40)
    assert np.diff(log_odds).item() == pytest.approx(40 / 80, rel=0.15)


@pytest.mark.parametrize("level", [np.minimum(T, 100) / 10, 10.0 * (T > 80)], ids=["plateau", "step"])
def test_a_rise_that_has_ended_is_not_carried_on(level):
    assert abs(rise(forecast(level + noise()))) < 0.3


def test_one_wild_value_does_not_set_the_slope():
    assert abs(rise(forecast(noise() + 1e6 * (T == 230)))) < 0.3


def test_a_predictor_that_explains_the_rise_leaves_no_trend():
    price = T / 10 + np.random.default_rng(1).normal(0, 3, len(T))
    data = {"t": T, "price": price, "y": price + noise()}
    res = quiet_fit("y ~ t + price", data, length=30, time="t", learner="forest")
    assert abs(np.diff(res.predict(FUTURE.assign(price=20.0))["fit"]).item()) < 0.5


def test_dates_give_the_same_as_numbers():
    def dated(t):
        return {"the day": pd.Timestamp("2020") + pd.to_timedelta(t, "D")}

    y = T / 10 + noise()
    res = quiet_fit("y ~ `the day`", dated(T) | {"y": y}, length=30, time="the day", learner="knn")
    assert_same(res.predict(pd.DataFrame(dated(FUTURE["t"]))), forecast(y).predict(FUTURE))


def test_an_update_moves_a_drift_from_the_trend():
    res = forecast(T / 2 + noise(0.3).cumsum() + noise()[::-1], "y ~ t + ar(t)")
    later = pd.DataFrame({"t": np.arange(240, 260)})
    on_course = res.update(later.assign(y=res.predict(later)["fit"]))
    np.testing.assert_allclose(on_course.predict(FUTURE)["fit"], res.predict(FUTURE)["fit"], atol=0.3)


def test_there_is_none_for_an_own_model_nor_without_the_term_or_the_time():
    y = T / 10 + noise()
    assert rise(forecast(y, learner=DecisionTreeRegressor(min_samples_leaf=10))) == 0
    assert rise(forecast(y, "y ~ e")) == 0
    assert abs(rise(quiet_fit("y ~ t", {"t": T, "y": y}, length=30, learner="knn"))) < 1e-9
