"""ar() terms, against nlme's figures and against the rows' whole covariance matrix."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize

import lcpi
from lcpi import LcpiError
from tests.linear.dense_drift import estimates, kriging, restricted_deviance, simulated, total

T = np.arange(160.0)
LEVEL, BY_G = (None, None), ("g", None)
CASES = {
    "ar(t)": simulated({"t": T}, [(LEVEL, 2, 0.9)], 1, 0),
    "ar(t) ": simulated(
        {"t": np.random.default_rng(0).uniform(0, 99, 160).round()}, [(LEVEL, 2, 0.8)], 0.5, 1
    ),
    "ar(t) + ar(t | g)": simulated({"t": T, "g": T % 4}, [(LEVEL, 2, 0.8), (BY_G, 3, 0.99)], 0.7, 2),
    "ar(t | g) + ar(t)": simulated({"t": T % 20, "g": T // 20}, [(LEVEL, 1, 0.7), (BY_G, 2, 0.9)], 0.7, 3),
    "(t || g) + ar(t | g)": simulated(
        {"t": T % 16, "g": T // 16}, [(BY_G, 1.5, 0.6), (BY_G, 3, None), (("g", "t"), 0.3, None)], 0.5, 4
    ),
}
SERIES, PANEL = CASES["ar(t)"], CASES["ar(t | g) + ar(t)"]


def fitted(terms, rows=None, **options):
    options = {"length": 4, "variance": "~ 1"} | options
    return lcpi.fit(f"y ~ x + t + {terms}", CASES[terms] if rows is None else rows, **options)


def columns(rows):
    return np.c_[np.ones(len(rows)), rows["x"], rows["t"]]


def later(rows):
    return rows.tail(8).assign(t=rows["t"].max() + np.array([0.5, 1, 2, 3, 5, 8, 20, 400]))


def test_the_nile_is_nlmes():
    """gls(volume ~ year, nile, corExp(form = ~ year, nugget = TRUE))."""
    res = lcpi.fit(
        "volume ~ year + ar(year)", sm.datasets.nile.load_pandas().data, length=400, variance="~ 1"
    )
    np.testing.assert_allclose(res.params, [6422.13, -2.86501], rtol=1e-3)
    np.testing.assert_allclose(res.bse, [2046.35, 1.06540], rtol=3e-3)
    ((_, sd, phi),) = estimates(res)
    np.testing.assert_allclose(
        [sd, phi, np.exp(res.variance_params.item() / 2)], [114.673, 0.76400, 104.548], rtol=2e-3
    )


@pytest.mark.parametrize("terms", CASES)
def test_the_fit_maximises_the_restricted_likelihood_and_forecasts_as_kriging_does(terms):
    rows, res = CASES[terms], fitted(terms)
    found, noise, x = estimates(res), np.exp(res.variance_params.item()), columns(rows)

    def deviance(logs):
        factors = iter(np.exp(logs))
        moved = [(term, sd * next(factors), phi and phi ** next(factors)) for term, sd, phi in found]
        return restricted_deviance(moved, noise * next(factors), rows, x)

    start = np.zeros(2 * len(found) + 1)
    assert deviance(start) < optimize.minimize(deviance, start, options={"maxiter": 4}).fun + 0.01
    new = later(rows)
    new = pd.concat([new, new.assign(g=-1)]) if "g" in rows else new
    mean, sd = kriging(found, noise, rows, x, new, columns(new))
    np.testing.assert_allclose(res.predict_quantiles(new, 0.5)[0.5], mean, atol=1e-4)
    np.testing.assert_allclose(res.distribution(new).ppf(0.8413447461) - mean, sd, rtol=1e-4)

    v = total(found, rows, rows) + noise * np.eye(len(rows))
    inverse, residuals = np.linalg.inv(v), (rows["y"] - x @ res.params).to_numpy()
    np.testing.assert_allclose(
        res.cov_params(), unknown := np.linalg.inv(x.T @ inverse @ x), rtol=1e-4, atol=1e-8
    )
    assert -2 * res.llf == pytest.approx(
        residuals @ inverse @ residuals + np.linalg.slogdet(2 * np.pi * v)[1], abs=1e-3
    )
    left = inverse - inverse @ x @ unknown @ x.T @ inverse  # a row's residual is from all the other rows
    np.testing.assert_allclose(res.resid, left @ rows["y"] / left.diagonal(), atol=1e-4)
    np.testing.assert_allclose(res.resid_pearson, left @ rows["y"] / np.sqrt(left.diagonal()), atol=1e-3)


def test_a_long_random_walk_with_no_noise_widens_as_the_root_of_the_gap():
    steps = np.random.default_rng(0).normal(size=20_000)
    res = lcpi.fit(
        "y ~ ar(t)", {"t": np.arange(len(steps)), "y": 1e4 + steps.cumsum()}, length=20, horizon=50
    )
    gaps = np.array([1, 4, 25])
    found = res.predict({"t": len(steps) - 1 + gaps})
    np.testing.assert_allclose(found["sd"], np.sqrt(gaps), rtol=0.02)
    np.testing.assert_allclose(found["fit"], 1e4 + steps.sum(), atol=0.3)
    assert res.converged


def test_a_drift_that_is_not_there_leaves_least_squares():
    rows = simulated({"t": T}, [], 1, 3)
    rows["y"] -= 0.5 * (rows["y"] - 1 - rows["x"] - 0.02 * T).shift(1, fill_value=0)  # negatively correlated
    res, plain = fitted("ar(t)", rows), lcpi.fit("y ~ x + t", rows, length=4, variance="~ 1")
    np.testing.assert_allclose(res.params, plain.params, atol=1e-4)
    np.testing.assert_allclose(res.bse, plain.bse, rtol=0.01)
    assert "ar(t) has a variance of 0" in res.summary().as_text()


def test_neither_the_order_of_the_rows_nor_the_units_of_time_matter():
    def dated(rows):
        return rows.assign(t=pd.Timestamp("2020") + pd.to_timedelta(7 * rows["t"], "D"))

    res, other = fitted("ar(t | g)", PANEL), fitted("ar(t | g)", dated(PANEL).sample(frac=1, random_state=0))
    new = later(PANEL)[:5]
    pd.testing.assert_frame_equal(res.predict(new), other.predict(dated(new)), rtol=1e-3)
    assert estimates(other)[0][2] ** 7 == pytest.approx(estimates(res)[0][2], rel=1e-3)


def test_counts_maximise_laplaces_likelihood():
    rows = simulated({"t": T % 40, "g": T // 40}, [(BY_G, 0.7, 0.8)], 0, 0)
    rows["y"] = np.random.default_rng(0).poisson(np.exp(rows["y"] - rows["x"] / 2))
    res, x, y = (
        fitted("ar(t | g)", rows, family="poisson", variance=None),
        columns(rows),
        rows["y"].to_numpy(),
    )

    def llf(values):
        prior, eta = total([(BY_G, *values[3:])], rows, rows), x @ values[:3]
        precision, b = np.linalg.inv(prior), np.log(y + 0.5) - eta
        for _ in range(12):
            information = np.diag(np.exp(eta + b)) + precision
            b += np.linalg.solve(information, y - np.exp(eta + b) - precision @ b)
        own = sm.families.Poisson().loglike(y, np.exp(eta + b))
        return own - (b @ precision @ b + np.linalg.slogdet(prior @ information)[1]) / 2

    at = np.array([*res.params, *estimates(res)[0][1:]])
    assert res.llf == pytest.approx(llf(at), abs=1e-3)
    for step in np.diag([*res.bse, 0.1, 0.05]) / 10:
        assert max(llf(at + step), llf(at - step)) < res.llf + 1e-3


def test_the_length_is_held_on_rows_to_come():
    res = fitted("ar(t)", length=7, horizon=10)
    assert res.predict({"x": [0] * 10, "t": 160 + T[:10]})["length"].mean() == pytest.approx(7, rel=0.01)


@pytest.mark.parametrize("learner", ["glm", "knn"])
def test_validation_lets_no_row_see_a_later_one(learner):
    """Were the last responses seen, they would change the law of some earlier row."""
    changed = SERIES.assign(y=SERIES["y"] + 30.0 * (T >= 157))
    laws = []
    for rows in (SERIES, changed):
        training = fitted("ar(t)", rows, learner=learner, variance=None, horizon=5)._data.training
        split = training.splits[-1]
        assert T[split.train].max() < min(T[split.test].min(), 157)
        laws.append(
            training._refitter.model(split.train).predict(training.sample.design.take([158])).moments()
        )
    np.testing.assert_allclose(*laws)


@pytest.mark.slow
def test_a_saved_model_holds_the_last_states_and_not_the_rows(tmp_path):
    sizes = []
    for rows in (150, 900):
        r, t = np.random.default_rng(0), np.arange(rows)
        data = pd.DataFrame(
            {"t": t // 3, "g": t % 3, "y": r.normal(size=rows).cumsum() + r.normal(size=rows)}
        )
        res = lcpi.fit("y ~ ar(t) + ar(t | g)", data, length=9, horizon=20)
        res.save(tmp_path / "model")
        new = {"t": [rows // 3 + 1] * 2, "g": [0, 2]}
        pd.testing.assert_frame_equal(lcpi.load(tmp_path / "model").predict(new), res.predict(new))
        sizes.append((tmp_path / "model").stat().st_size)
    assert sizes[1] < 1.05 * sizes[0]


def test_the_tables_name_each_term():
    res = fitted("(1 | g) + ar(t | g) + ar(t)", PANEL)
    table = res.tidy().groupby("component")["term"].agg(set)
    assert table["random"] == {"1 | g", "ar(t | g)", "ar(t)"} and table["correlation"] == {
        "ar(t | g)",
        "ar(t)",
    }
    assert set(res.ranef()["term"]) == {"Intercept"}
    assert res.aic == pytest.approx(2 * 9 - 2 * res.llf)


def test_the_users_own_ar_wins():
    def ar(values):
        return values**2

    assert lcpi.fit("y ~ ar(x)", SERIES, length=4).params.index[1] == "ar(x)"
    with pytest.raises(LcpiError, match="Your own function ar hides lcpi's"):
        lcpi.fit("y ~ ar(t | g)", PANEL, length=4)


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("ar(word)", {}, "'word' has no order"),
        ("ar(ranked)", {}, "needs the gaps between times"),
        ("ar(same)", {}, "1 distinct time"),
        ("ar(tt)", {}, "takes a column of times, and 'tt' is none"),
        ("ar(t + 1)", {}, r"Write ar\(t\) or ar\(t \| group\)"),
        ("ar(t, 2)", {}, "always of order 1"),
        ("ar(t |)", {}, r"Write ar\(t\)"),
        ("ar()", {}, r"Write ar\(t\)"),
        ("x:ar(t)", {}, "cannot be crossed"),
        ("ar(t) + ar(x)", {}, "the model's time is 't'"),
        ("ar(t)", {"time": "x"}, "the model's time is 'x'"),
        ("ar(t)", {"cluster": "t"}, "are both 't'"),
        ("x", {"variance": "~ ar(t)"}, r"ar\(\) is for the mean"),
    ],
)
def test_what_cannot_drift_is_refused(terms, options, message):
    rows = PANEL.assign(word=PANEL["t"].map("week {:g}".format), same=1.0)
    with pytest.raises(LcpiError, match=message):
        lcpi.fit(
            f"y ~ {terms}",
            rows.assign(ranked=pd.Categorical(rows["word"], ordered=True)),
            length=4,
            **options,
        )


@pytest.mark.parametrize("missing", ["drop", "keep"])
def test_a_new_row_needs_its_time(missing):
    res = lcpi.fit("y ~ x + ar(t)", SERIES, length=4, missing=missing)
    with pytest.raises(LcpiError, match=r"'t' is missing in 1 row of data, and ar\(t\) needs"):
        res.predict({"x": [0, 0], "t": [170, np.nan]})
    with pytest.raises(LcpiError, match="'t'"):
        res.predict({"x": [0]})


def test_the_advice_on_serial_correlation_names_it():
    rows = SERIES.assign(day=pd.date_range("2020", periods=len(SERIES)))
    assert "add ar(day) to" in " ".join(lcpi.fit("y ~ x + day", rows, length=4).summary().as_text().split())


def test_the_plot_has_one_units_history_and_then_its_own_sets():
    past, future = PANEL.query("t < 17"), PANEL.query("t >= 17")
    res = fitted("ar(t | g)", past, length=7)
    ax = res.plot(data=future, at={"g": 2.0})
    np.testing.assert_allclose(ax.lines[0].get_ydata(), past.query("g == 2")["y"])
    sets = res.predict(future.query("g == 2"))
    np.testing.assert_allclose(ax.lines[1].get_ydata(), sets["fit"])
    band = ax.collections[0].get_paths()[0].vertices
    np.testing.assert_allclose(
        [band[:, 1].min(), band[:, 1].max()], [sets["lower"].min(), sets["upper"].max()]
    )
    assert res.plot(at={"g": 2.0}).lines[1].get_xdata().max() == pytest.approx(16 + 2)


def test_a_right_model_gets_no_advice_on_its_residuals():
    walk = simulated({"t": np.arange(300.0)}, [(LEVEL, 100, 0.9999)], 3, 0)
    assert "The residuals" not in fitted("ar(t)", walk, length=20).summary().as_text()


@pytest.mark.parametrize(
    ("terms", "horizon"), [("ar(t)", 1), ("ar(t)", 3), ("ar(t | g)", 1), ("ar(t | g)", 18)]
)
def test_the_length_is_held_on_the_months_to_come(terms, horizon):
    rows = simulated({"t": T, "g": T % 12}, [(LEVEL if terms == "ar(t)" else BY_G, 9, 0.99)], 0.2, 0)
    rows["t"] = pd.period_range("2010", periods=len(rows), freq="M")
    res = lcpi.fit(f"y ~ x + {terms}", rows[:140], length=14, horizon=horizon)
    assert res.predict(rows[140 : 140 + horizon])["length"].mean() == pytest.approx(14, rel=0.03)


@pytest.mark.parametrize(
    "times", [np.r_[T, T + 1e-4], np.r_[T, T + 1e6]], ids=["in close pairs", "in two campaigns"]
)
def test_very_uneven_times_are_fitted(times):
    truth = [(LEVEL, 3, 0.9)]
    rows = simulated({"t": times}, truth, 1, 0)
    res = fitted("ar(t)", rows, length=8, unlabeled=rows.tail(1))
    found = restricted_deviance(estimates(res), np.exp(res.variance_params.item()), rows, columns(rows))
    assert found < restricted_deviance(truth, 1, rows, columns(rows))


def test_an_origin_with_a_constant_past_is_skipped():
    launched = SERIES.assign(y=SERIES["y"] * (T > 95))
    assert 0 < lcpi.fit("y ~ ar(t)", launched, length=6).evaluate()["n"].item() < 65


def test_copied_rows_are_named_and_fitted_as_if_without_noise():
    rows = simulated({"t": T}, [(LEVEL, 2, 0.9)], 0, 1)
    with pytest.warns(lcpi.LcpiWarning, match="rows of the same time agree exactly"):
        twice = fitted("ar(t)", pd.concat([rows, rows]))
    once = sm.tsa.ARIMA(rows["y"], columns(rows), order=(1, 0, 0), trend="n").fit()
    assert estimates(twice)[0][2] == pytest.approx(once.params["ar.L1"], abs=0.04)


def test_past_rows_get_a_warning():
    with pytest.warns(lcpi.LcpiWarning, match="in 159 rows of data, the time is before the last"):
        fitted("ar(t)", length=12).predict()
