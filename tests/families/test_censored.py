"""Fitting censored rows."""

import json
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.linear_model import GammaRegressor

import lcpi
from tests.families.brute_force import assert_at_the_maximum
from tests.families.survreg_cases import ANSWERS, CASES, INTERVALS, LEFT, OPTIONS, RIGHT, durations
from tests.helpers import assert_same, quiet_fit, said

DATA = durations()


def interval_log_likelihood(law, data):
    low, high = data["low"].fillna(-np.inf), data["high"].fillna(np.inf)
    with np.errstate(divide="ignore"):
        return np.where(low == high, law.logpdf(data["y"]), np.log(law.sf(low) - law.sf(high)))


@pytest.mark.parametrize(("left", "law"), CASES)
def test_the_fit_is_survregs(left, law):
    theirs = json.loads(ANSWERS.read_text())[f"{left} {law}"]
    res = quiet_fit(f"{left} ~ x", DATA, length=30, variance="~ 1", **OPTIONS[law])
    np.testing.assert_allclose([*res.params, *res.variance_params / 2], theirs["estimates"], rtol=1e-5)
    np.testing.assert_allclose([*res.bse, *res.variance_bse / 2], theirs["errors"], rtol=1e-4)
    assert res.llf == pytest.approx(theirs["llf"][0], abs=1e-5)


def test_a_gamma_fit_is_at_the_maximum_with_observed_errors():
    res = quiet_fit(f"{INTERVALS} ~ x", DATA, length=30, variance="~ x", family="gamma")
    assert_at_the_maximum(
        res,
        DATA["x"],
        lambda eta, a: interval_log_likelihood(stats.gamma(np.exp(-a), scale=np.exp(eta + a)), DATA),
    )


def test_a_t_fit_is_at_the_maximum_in_its_degrees_of_freedom_too():
    y = DATA["x"] + np.random.default_rng(0).standard_t(4, 300)
    data = DATA.assign(
        y=y, low=y.where(y < 0, y // 1).clip(upper=2), high=y.where(y < 0, y // 1 + 1).where(y < 2)
    )
    res = quiet_fit(f"{INTERVALS} ~ x", data, length=3, variance="~ 1", family="t")
    df = res._fitted.description.family.df

    def log_likelihood(eta, log_alpha, df=df):
        return interval_log_likelihood(stats.t(df, eta, np.exp(log_alpha / 2)), data)

    assert_at_the_maximum(res, DATA["x"], log_likelihood)
    at = res.params.iloc[0] + res.params.iloc[1] * DATA["x"], res.variance_params.item()
    assert max(log_likelihood(*at, df * factor).sum() for factor in (0.98, 1.02)) < res.llf
    assert f"t with {df:.3g} degrees" in said(res) and res.aic == pytest.approx(8 - 2 * res.llf)


def test_a_wild_censored_row_still_counts():
    data = durations(3_000, shape=20).assign(time=lambda rows: rows["y"], status=1)
    data.loc[0, ["time", "status"]] = 1e9, 0
    res = quiet_fit(f"{RIGHT} ~ x", data, length=30, variance="~ 1", transform="log")
    z = (np.log(data["time"]) - res.params.iloc[0] - res.params.iloc[1] * data["x"]) / np.exp(
        res.variance_params.item() / 2
    )
    assert z[0] > 40 and np.mean(z**2) == pytest.approx(1, abs=0.002)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["normal", "t", "weibull"])
def test_the_units_do_not_matter_with_random_effects(family):
    data = durations(group_sd=0.5, shape=4)

    def predicted(unit):
        scaled = data.assign(time=unit * data["time"])
        res = quiet_fit(f"{RIGHT} ~ x + (1 | g)", scaled, coverage=0.7, min_length=unit, family=family)
        assert res.converged
        return res.predict(data.head(20))

    plain = predicted(1)
    for unit in (1e-9, 1e9):
        assert_same(predicted(unit), plain, rtol=2e-3, scale=unit)


def test_with_every_value_seen_the_normal_mixed_model_is_the_usual_one():
    data = durations(600, group_sd=0.6).assign(z=lambda rows: np.log(rows["y"]), seen=True)
    ours, usual = (
        quiet_fit(f"{left} ~ x + (1 | g)", data, length=2, family="normal", variance="~ 1")
        for left in ("Surv(z, seen)", "z")
    )
    np.testing.assert_allclose(ours.params, usual.params, atol=0.002)
    np.testing.assert_allclose(ours.ranef()["estimate"], usual.ranef()["estimate"], atol=0.01)


@cache
def usual_spelling():
    return quiet_fit(f"{RIGHT} ~ x", DATA, coverage=0.7, min_length=1)


@pytest.mark.parametrize(
    "left",
    [
        "Surv(time, status == 1)",
        "Surv(time, status + 1)",
        "Surv(time, event=flag)",
        'Surv(time=time, event=kind == "died", type="right")',
        "Surv(span, status)",
        'Surv(time, upper, type="interval2")',
        'Surv(time, endless, type="interval2")',
    ],
)
def test_every_spelling_gives_one_fit(left):
    seen = DATA["status"] == 1
    data = DATA.assign(
        flag=seen.astype("boolean"), kind=np.where(seen, "died", "alive"), upper=DATA["time"].where(seen)
    )
    data = data.assign(span=pd.to_timedelta(data["time"], "D"), endless=data["upper"].fillna(np.inf))
    res, plain = quiet_fit(f"{left} ~ x", data, coverage=0.7, min_length=1), usual_spelling()
    assert_same(res.predict(data), plain.predict(data), rtol=1e-4)
    pd.testing.assert_series_equal(res.covers(data), plain.covers(data))


def test_the_dot_leaves_out_both_columns_and_rows_without_a_response_are_counted():
    data = DATA[["x", "time", "status"]].astype(float)
    data.loc[:3, "time"], data.loc[4:6, "status"] = np.nan, np.nan
    data.loc[7, ["time", "status"]] = 0, 0
    res = quiet_fit(f"{RIGHT} ~ .", data, length=30)
    assert (
        list(res.params.index) == ["Intercept", "x"]
        and res.nobs == 293
        and "Without a response 7" in said(res)
    )
    assert res.resid.isna().sum() == (data["status"][7:] == 0).sum()


@pytest.mark.parametrize("truth", ["weibull", "lognormal"])
def test_auto_finds_the_law(truth):
    def draw(n, seed):
        data, r = durations(n, seed, shape=0.9), np.random.default_rng(seed + 100)
        y = data["y"] if truth == "weibull" else np.exp(3 + data["x"] / 2 + r.normal(size=n))
        end = r.exponential(60, n)
        return data.assign(y=y, time=np.minimum(y, end), status=y <= end)

    data, fresh = draw(1_500, 1), draw(3_000, 2).assign(time=lambda rows: rows["y"], status=True)
    fits = {"auto": {"family": "auto"}, "weibull": {}, "lognormal": {"transform": "log"}}
    table = lcpi.compare(
        {name: quiet_fit(f"{RIGHT} ~ x", data, length=40, **own) for name, own in fits.items()}, fresh
    )
    scores = table["log_score"]
    assert scores["auto"] > scores[truth] - 0.015 and scores["auto"] > scores.min() + 0.02


def test_a_level_with_no_event_is_named_and_gets_a_finite_law():
    data = DATA.assign(ward=np.where(DATA.index < 8, "new", "old"))
    data.loc[:7, "status"] = 0
    with pytest.warns(
        lcpi.LcpiWarning, match="term 'ward' .at 'ward = new'. can single out 8 rows that are all censored"
    ):
        res = lcpi.fit(f"{RIGHT} ~ x + ward", data, length=40, min_length=20)
    rows = data.head(8)
    assert res.converged and (res.predict(rows)["fit"] < 100 * rows["time"].max()).all()
    assert 0.3 < res.distribution(rows).sf(rows["time"]).prod() < 0.8


@pytest.mark.parametrize("seed", [1, 3])
def test_such_a_level_gets_a_finite_law_in_a_fold_too(seed):
    """A fold's fit stops sooner. One absurd law there would make every set half as long again."""
    r, (t, g) = np.random.default_rng(seed), np.divmod(np.arange(40 * 18), 40)
    y = np.exp(r.normal(0, 0.7, 40)[g]) * r.weibull(3, len(g))
    limit = np.minimum(r.exponential(4, len(g)), 2)
    data = {"g": g, "t": t, "time": np.minimum(y, limit), "status": y <= limit}
    res = quiet_fit("Surv(time, status) ~ C(g)", data, coverage=0.8, time="t", horizon=2)
    assert res.mean_length == pytest.approx(res.evaluate()["mean_length"].item(), rel=0.15)


@pytest.mark.parametrize(("term", "warned"), [("C(pair)", True), ("(1 | pair)", False)])
def test_fewer_than_two_events_for_each_coefficient_is_warned_of(term, warned):
    data = DATA.head(120).assign(pair=np.arange(120) // 2)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        lcpi.fit(f"{RIGHT} ~ x + {term}", data, length=40, variance="~ 1")
    message = f"61 coefficients, but only {data['status'].sum():.0f} rows with an event"
    assert any(message in str(warning.message) for warning in caught) == warned


@pytest.mark.parametrize(("events", "warned"), [(3, True), (4, False)])
def test_the_warning_of_few_events_stops_at_two_for_each_coefficient(events, warned):
    data = DATA.head(60).assign(time=lambda rows: rows["y"], status=np.arange(60) < events)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        lcpi.fit(f"{RIGHT} ~ x", data, length=40, variance="~ 1")
    assert any("with an event" in str(warning.message) for warning in caught) == warned


@pytest.mark.filterwarnings("ignore::lcpi.LcpiWarning")
@pytest.mark.parametrize("variance", [None, "~ 1"])
def test_a_fixed_effect_for_every_two_rows_leaves_the_scale_near_the_truth(variance):
    rng = np.random.default_rng(0)
    pair = np.arange(400) // 2
    y, end = np.exp(rng.normal(0, 0.5, 200))[pair] * rng.weibull(2, 400), rng.exponential(0.9, 400)
    data = pd.DataFrame({"pair": pair, "time": np.minimum(y, end), "status": y <= end})
    res = lcpi.fit(f"{RIGHT} ~ C(pair)", data, length=1, variance=variance)
    # The true scale is 0.5. Plain maximum likelihood gives about half of that.
    assert res.converged and np.exp(res.variance_params["Intercept"] / 2) == pytest.approx(0.5, rel=0.3)


@pytest.mark.parametrize(("events", "widened"), [(19, True), (20, False)])
def test_under_ten_events_for_each_coefficient_the_law_includes_their_error(events, widened):
    data = DATA.head(60).assign(time=lambda rows: rows["y"], status=np.arange(60) < events)
    plain, predictive = (
        lcpi.fit(f"{RIGHT} ~ x", data, length=40, predictive=own).predict_quantiles() for own in (False, True)
    )
    assert plain.equals(predictive) == widened


@pytest.mark.parametrize(("term", "options"), [("", {"predictive": True}), (" + (1 | same)", {})], ids=str)
def test_the_log_likelihood_is_the_plain_one_in_the_responses_own_units(term, options):
    """Each level has the same rows, so the random effect vanishes."""
    data = pd.concat([DATA.head(60).assign(same=level) for level in range(4)], ignore_index=True)
    res = lcpi.fit(f"{RIGHT} ~ x{term}", data, length=40, variance="~ 1", transform="log", **options)
    median = np.exp(res.params["Intercept"] + res.params["x"] * data["x"])
    law = stats.lognorm(np.exp(res.variance_params.item() / 2), scale=median)
    exact = np.where(data["status"], law.logpdf(data["time"]), law.logsf(data["time"])).sum()
    assert res.llf == pytest.approx(exact, abs=0.01)


def test_a_fitted_model_or_law_needs_no_unknown_value():
    earlier, fresh = durations(2_000, 5), durations(3_000, 6).assign(time=lambda rows: rows["y"], status=1)
    model = GammaRegressor(alpha=0).fit(earlier[["x"]], earlier["y"])
    for law in (None, lambda model, x: stats.gamma(2, scale=model.predict(x) / 2)):
        res = quiet_fit(
            f"{RIGHT} ~ x",
            durations(1_000),
            coverage=0.7,
            learner=lcpi.Estimator(model, prefit=True, law=law),
        )
        assert res.evaluate(fresh)["coverage"].item() == pytest.approx(0.7, abs=0.04)


@pytest.mark.parametrize(
    ("left", "options", "message"),
    [
        ("Surv(time - 5, status)", {}, "must be positive for the Weibull law, .* as low as -4.9"),
        ("Surv(time * (x < 1), status)", {}, "where it is 0. A time in whole days is really an interval"),
        ("Surv(time, g % 3)", {}, r"status 'g % 3' must be 0 and 1.*holds 0, 1, 2.*g % 3 == 2"),
        ("Surv(time, kind)", {}, "as in Surv.time, kind == 'died'"),
        ("Surv(time, 0 * status)", {}, "every row of .* is censored"),
        ("Surv(time, stat)", {}, "'stat', which is no column"),
        ("Surv(x, time, status, g)", {}, "cannot read the response"),
        ("Surv(x, time, status)", {}, "the entry must come before the stop"),
        ("Surv(status, time)", {}, "The time comes first"),
        ('Surv(level - 5, detected, type="left")', {}, "may lie below 0"),
        (RIGHT, {"family": "lognormal"}, 'transform="log"'),
        ('Surv(time, status, type="counting")', {}, "type must be one of"),
        ('Surv(high, low, type="interval2")', {}, "lower end 'high' must be at most the upper end"),
        ("log(Surv(time, status))", {}, "must be the whole left side"),
        (RIGHT, {"learner": "forest"}, "needs every row's response"),
        (RIGHT, {"learner": "auto", "family": "auto"}, "needs every row's response"),
        (
            RIGHT,
            {"family": "empirical"},
            "not built for a censored response. Give one of 'normal', 't', 'gamma'",
        ),
        (RIGHT, {"family": "weibull", "transform": "log"}, "log link of its own"),
        (LEFT, {"discrete": True}, "leave discrete= out"),
        (RIGHT, {"trials": "g"}, "Leave trials= out"),
    ],
)
def test_bad_input_is_refused(left, options, message):
    with pytest.raises(lcpi.LcpiError, match=message):
        lcpi.fit(
            f"{left} ~ x", DATA.assign(kind=np.where(DATA["status"], "died", "alive")), length=30, **options
        )


def test_a_later_frame_keeps_the_status_coding_of_the_fit():
    res = quiet_fit(f"{RIGHT} ~ x", DATA.assign(status=DATA["status"] + 1), length=30)
    with pytest.raises(lcpi.LcpiError, match=r"must be 1 \(censored\) or 2 \(seen\), as in the fit"):
        res.evaluate(DATA)
    assert res.covers(DATA.assign(status=1)).isna().any()


def test_a_level_that_outlasts_the_study_gets_no_narrow_set():
    """Its rows are made certain by a small scale too, and the default variance has a term for it."""
    data = durations(400).assign(slow=lambda rows: rows.index % 3 == 0)
    y = data["y"] * np.where(data["slow"], 1e4, 1)
    data = data.assign(time=y.clip(upper=40), status=y < 40)
    res = quiet_fit(f"{RIGHT} ~ x + slow", data, length=20)
    truth = res.covers(data.assign(time=y, status=True)).mean()
    assert res.evaluate()["coverage"].item() == pytest.approx(truth, abs=0.04)
