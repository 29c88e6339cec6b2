"""`window=` as a user meets it. `test_best_windows.py` checks that the windows are the best."""

import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.linear_model import LinearRegression

import lcpi
from lcpi import Window
from lcpi._errors import collecting_warnings
from tests.helpers import LeastSquares, make_frame, quiet_fit, said

DATA, FRESH = make_frame(1_000), make_frame(20_000, seed=1)
ENDS = ["lower", "upper"]


@pytest.fixture(scope="module")
def res():
    return lcpi.fit("y ~ s(x) + g", DATA, length=2)


def test_a_plain_window_has_lambda_in_each_tail(res):
    window = res.calibrate(window=Window(miss_costs=(1, 4)))
    tails = window.predict_quantiles(q=[window.threshold, 1 - window.threshold / 4])
    np.testing.assert_allclose(window.predict()[ENDS], tails)
    assert window.predict()["length"].mean() == pytest.approx(2, rel=1e-9)
    for table in (window.evaluate(FRESH), window.evaluate()):
        assert table[["below", "above"]].iloc[0].tolist() == pytest.approx(
            [window.threshold, window.threshold / 4], abs=0.02
        )
    found = window.predict(FRESH)
    assert window.evaluate(FRESH)["below"].item() == pytest.approx((FRESH["y"] < found["lower"]).mean())
    assert "below" not in window.calibrate(window=None).evaluate()


def test_under_one_mode_the_fewest_misses_are_the_papers_sets(res):
    free, window = (res.calibrate(length=0.5, window=form) for form in (None, Window(minimize="misses")))
    with pytest.warns(lcpi.EmptyIntervalWarning, match=r"window=lcpi\.Window\(\)"):
        pd.testing.assert_frame_equal(window.predict(), free.predict(), atol=1e-5)
    assert window.glance()["empty_share"].item() == free.glance()["empty_share"].item() > 0


@pytest.mark.parametrize("length", [40, 1e4])
@pytest.mark.parametrize("window", [Window(), Window(step=2), Window(side="upper")], ids=repr)
def test_a_length_far_beyond_the_noise_is_still_held(res, window, length):
    found = quiet_fit("y ~ x", DATA, length=length, window=window).predict()
    assert found["length"].mean() == pytest.approx(length, rel=1e-3)


@pytest.mark.parametrize("window", [Window(step=0.25), Window(widths=[1, 2, 4]), Window(step=1e-9)], ids=repr)
@pytest.mark.parametrize("rows", [1_000, 40_000])  # all of them, and more than a sample
def test_the_mean_length_is_the_largest_that_does_not_pass_the_target(res, window, rows):
    unlabeled = make_frame(rows, seed=2)
    found = res.calibrate(length=2.2222, window=window, unlabeled=unlabeled)
    mean, jump = found.predict(unlabeled)["length"].mean(), (window.step or 2) / rows
    assert 2.2222 * (1 - 1e-6) - jump < mean <= 2.2222 and found.mean_length == pytest.approx(mean, rel=1e-9)


def test_the_summary_gives_the_sides_the_widths_and_the_free_sets(res):
    window = res.calibrate(window=Window(widths=[1, 2, 4]))
    shares, table = window.predict()["length"].value_counts(normalize=True), window.evaluate()
    text = said(window)
    assert f"Mix of widths 1 ({shares[1]:.1%}), 2 ({shares[2]:.1%}), 4 ({shares[4]:.1%})" in text
    assert f"{table['below'].item():.1%} below, {table['above'].item():.1%} above" in text
    assert (
        f"Free sets' coverage {res.calibrate(length=window.mean_length).evaluate()['coverage'].item():.1%}"
        in text
    )


def test_the_summary_says_what_equal_rows_leave_unspent():
    res = lcpi.fit("y ~ 1", DATA, length=2.5, window=Window(step=1))
    assert res.mean_length == 2 and "leaves 20% unspent. The next length that can be reached is 3." in said(
        res
    )


@pytest.mark.parametrize(("side", "sign"), [("upper", 1), ("lower", -1)])
def test_a_bound_has_a_margin_from_the_fit(res, side, sign):
    bound = res.calibrate(length=1, window=Window(side=side), bounds=(0, None))
    found = bound.predict(probability=True)
    np.testing.assert_allclose(found[side], found["fit"] + sign * found["length"])
    np.testing.assert_allclose(found["probability"], stats.norm.cdf(1 / found["sd"].mean()))
    assert set(found["lower" if side == "upper" else "upper"]) == {0 if side == "upper" else np.inf}
    assert bound.evaluate(FRESH)["below" if side == "upper" else "above"].item() == pytest.approx(
        0, abs=1e-12
    )
    assert f"The {side} bounds for y lie 1 " in said(bound) and np.ptp(bound.plot("x").get_ylim()) < 20


def test_limits_and_groups_restrict_the_choice(res):
    res = res.calibrate(window=Window(step=0.5), min_length=1.5, max_length=2.5, by="g")
    with pytest.warns(lcpi.LcpiWarning, match="outside bounds|out of every window's reach"):
        found = res.calibrate(bounds=(11.2, 16.1)).predict()
    assert set(found["length"]) == {1.5, 2, 2.5} and (found["lower"].min(), found["upper"].max()) == (
        11.5,
        16,
    )
    assert found["length"].groupby(DATA["g"]).mean().between(1.99, 2).all()
    misses = res.calibrate(window=Window(step=0.5, minimize="misses"), min_length=0, max_length=None)
    least = [
        own.predict(probability=True)["probability"].min()
        for own in (misses, misses.calibrate(min_probability=0.8))
    ]
    assert least[0] < 0.8 <= least[1]


def test_whole_numbers_on_a_step_count_their_values():
    counts = DATA.assign(y=np.random.default_rng(0).poisson(10 * DATA["x"]))
    found = lcpi.fit("y ~ x", counts, length=15, family="poisson", window=Window(step=5)).predict()
    assert (found[ENDS] % 5 == 0).all(axis=None) and (
        found["length"] == found["upper"] - found["lower"] + 1
    ).all()
    with pytest.raises(lcpi.LcpiError, match=r"a number of values.*The nearest holds 11"):
        lcpi.fit("y ~ x", counts, length=15, family="poisson", window=Window(step=5, widths=[10, 20]))


def rows_of_every_kind(count, seed):
    rng, rows = np.random.default_rng(seed), make_frame(count, seed)
    y, limit = rows["y"] - 5, rng.uniform(7, 16, count)
    return rows.assign(
        y=y,
        k=rng.negative_binomial(20, 20 / (20 + 4 * rows["x"])),
        n=30,
        s=rng.binomial(30, rows["x"] / 6),
        share=rng.beta(4 * rows["x"], 10),
        piled=np.maximum(y, 7),
        time=np.minimum(y, limit),
        done=y <= limit,
        w=rng.uniform(1, 3, count),
        t=seed * 1_500 + np.arange(count) % 1_500,
        unit=rng.integers(30, size=count),
    )


def two_piece_law(model, x):
    return stats.laplace(model.predict(x), 0.2 + 0.1 * x["x"])


MODELS = {
    "t on the log": ("y ~ x", {"family": "t", "transform": "log"}),
    "gamma": ("y ~ x", {"family": "gamma"}),
    "beta": ("share ~ x", {"family": "beta"}),
    "negbin": ("k ~ x", {"family": "negbin"}),
    "trials": ("s ~ x", {"family": "betabinomial", "trials": "n"}),
    "piles": ("piled ~ x", {"family": "empirical"}),
    "censored": ("Surv(time, done) ~ x", {}),
    "knn": ("y ~ x", {"learner": "knn"}),
    "own law": ("y ~ x", {"learner": lcpi.Estimator(LinearRegression(), law=two_piece_law)}),
    "weights": ("y ~ x", {"sampling_weights": "w", "predictive": True}),
    "clusters": ("y ~ x + (1 | unit)", {"cluster": "unit"}),
    "drift": ("y ~ x + ar(t)", {"horizon": 100}),
}


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
def test_every_kind_of_model_gives_windows_that_hold_their_claim(model):
    (formula, options), fresh = MODELS[model], rows_of_every_kind(2_000, 1)
    fresh = fresh.assign(time=fresh["y"], done=True, unit=100 + np.arange(2_000))
    free = quiet_fit(formula, rows_of_every_kind(1_500, 0), coverage=0.8, **options)
    step = {"beta": 0.05, "negbin": 2, "trials": 2}.get(model, 0.5)
    for window in (Window(step), Window(step, minimize="misses"), Window(side="upper")):
        res = free.calibrate(window=window)
        found, table = res.predict(fresh), res.evaluate(fresh)
        assert (found["pieces"] == 1).all() and np.allclose(
            found["upper"] / step, (found["upper"] / step).round()
        ) == bool(window.step)
        # The standard error is 0.014, from the rows that set λ and the fresh ones; for forecasts, 0.018.
        assert table["coverage"].item() == pytest.approx(0.8, abs=0.058 if model == "drift" else 0.045), (
            window
        )
        assert table["mean_length"].item() == pytest.approx(res.mean_length, rel=0.05), window


@pytest.mark.slow
def test_dask_updates_comparisons_and_saving(res, tmp_path):
    window = res.calibrate(window=Window(step=0.5, widths=[1, 2, 3]))
    lazy = dd.from_pandas(DATA, npartitions=3)
    pd.testing.assert_frame_equal(window.calibrate(unlabeled=lazy).predict(lazy).compute(), window.predict())
    pd.testing.assert_frame_equal(window.evaluate(lazy), window.evaluate(DATA))
    window.save(tmp_path / "model")
    loaded = lcpi.load(tmp_path / "model")
    assert said(loaded) == said(window) and loaded.predict(DATA).equals(window.predict())
    table = lcpi.compare({"window": window, "other": lcpi.fit("y ~ 1", DATA, length=1)})
    assert (
        table["mean_length"].tolist() == pytest.approx([2, 2], rel=0.01)
        and table["coverage_diff"].iloc[1] < -0.2
    )
    assert window.tradeoff()["length"].between(1, 3).all()
    window.report(tmp_path / "report.html")
    assert "Not shown" not in (tmp_path / "report.html").read_text()
    plt.close("all")


def test_updates_follow_a_change_in_the_noise(res):
    res, covered = res.calibrate(coverage=0.8, window=Window(step=0.5)), []
    noisier = FRESH.assign(y=FRESH["y"] + np.random.default_rng(0).normal(0, 1, len(FRESH)))
    for start in range(0, 3_000, 200):
        covered.append(res.covers(batch := noisier[start : start + 200]).mean())
        res = res.update(batch)
    assert covered[0] < 0.65 and np.mean(covered) == pytest.approx(0.8, abs=0.015)


def narrow_and_broad(model, x):
    """A tall, narrow mode at 0, and a lower one at 10 with more mass. A growing window jumps from one to the other."""
    levels = (np.arange(400) + 0.5) / 400
    draws = np.append(
        stats.norm.ppf(levels[2::4], 0, 0.1), stats.norm.ppf((np.arange(300) + 0.5) / 300, 10, 0.6)
    )
    return np.tile(draws, (len(x), 1))


@pytest.mark.slow
@pytest.mark.parametrize(
    "window", [Window(minimize="misses"), Window(widths=[0.3, 3, 13], minimize="misses")], ids=repr
)
def test_calibration_guarantees_a_coverage_under_a_wrong_law_whose_windows_are_not_nested(window):
    def draw(count, rng):
        """Most outcomes are in the narrow mode, so ranking them by their density would leave them out."""
        y = np.where(rng.random(count) < 0.8, rng.normal(0, 0.1, count), rng.normal(10, 0.6, count))
        return pd.DataFrame({"x": rng.random(count), "y": y})

    rng = np.random.default_rng(0)
    learner = lcpi.Estimator(LeastSquares(), law=narrow_and_broad)
    res = quiet_fit("y ~ x", draw(60, rng), length=3, learner=learner, window=window)
    short, longer = (
        res.calibrate(length=length).predict()["upper"].max() for length in (0.3 if window.widths else 0.1, 3)
    )
    assert short < 1 and longer > 10 and res.predict()["lower"].min() > 5
    fresh = draw(300, rng)
    with collecting_warnings():  # that the sets are far longer than the law expects
        covered = [
            res.calibrate(coverage=0.3, calibration=draw(19, rng)).covers(fresh).mean() for _ in range(10)
        ]
    assert np.mean(covered) >= 0.3


@pytest.mark.slow
def test_split_calibration_is_exact_under_a_wrong_model():
    """With 19 rows, the coverage has a beta law with a mean of 0.8 and a standard deviation of 0.087."""
    rng = np.random.default_rng(0)
    skewed = FRESH.assign(y=FRESH["y"] + rng.exponential(2, len(FRESH)))
    res, test = lcpi.fit("y ~ x", DATA[:50], length=2, window=Window(step=0.1)), skewed[-2_000:]
    with collecting_warnings():
        covered = [
            res.calibrate(coverage=0.8, calibration=skewed[19 * each : 19 * each + 19]).covers(test).mean()
            for each in range(150)
        ]
    assert np.mean(covered) == pytest.approx(0.8, abs=0.022)


@pytest.mark.parametrize(
    ("window", "options", "message"),
    [
        ({"step": 0}, {}, "step must be positive"),
        ({"step": "soon"}, {}, "step must be positive"),
        ({"step": "1 month"}, {}, "of the calendar"),
        ({"step": "5min"}, {}, "step is a duration, but the response is a number"),
        ({"step": 1e-15}, {}, "too fine"),
        ({"step": 5}, {}, "at least one step long, so step=5 cannot hold a mean length of 2"),
        ({"step": 1}, {"min_length": 1.2, "max_length": 1.8, "length": 1.5}, "leaves no length"),
        ({"step": 10}, {"bounds": (5, 19), "length": 10}, "leaves no window within the bounds"),
        ({"step": 1}, {"length": "1%"}, r"needs a length of at least 7\.\d+%"),
        ({"widths": ["10%"]}, {}, "cannot be a percentage"),
        ({"step": 50}, {"length": 0.2}, 'write length="20%"'),
        ({"widths": []}, {}, "widths is empty"),
        ({"widths": ["1h", 2]}, {}, "mix durations"),
        ({"step": 0.5, "widths": [1, 2.2]}, {}, "multiples of its step, 0.5, and 2.2 is not"),
        ({"step": 2, "widths": [2, 3]}, {}, "multiples of its step, 2, and 3 is not"),
        ({"widths": [3, 4]}, {}, "a mean length of 2 lies outside Window's widths, which run from 3 to 4"),
        ({"widths": [1, 4]}, {"min_length": 2, "max_length": 3}, "none of Window's widths"),
        ({"widths": [1, 2]}, {"min_probability": 0.9}, "min_probability"),
        (
            {"widths": [0.1]},
            {"length": None, "coverage": 0.9},
            r"cannot be guaranteed.*under 0\.0\d,.*widths",
        ),
        ({"side": "late"}, {}, "side must be one of"),
        ({"miss_costs": (0, 1)}, {}, "two positive numbers"),
        ({"miss_costs": (1, 4), "minimize": "misses"}, {}, 'is for minimize="distance"'),
        ({"miss_costs": (1, 4), "side": "upper"}, {}, "has only one"),
        ({"step": 1, "widths": [2], "side": "upper"}, {}, "not both"),
        ({}, {"grid": lcpi.Grid()}, "has no window"),
    ],
)
def test_a_form_that_cannot_be_met_is_refused(window, options, message):
    with pytest.raises(lcpi.LcpiError, match=message):
        lcpi.fit("y ~ x", DATA[:200], window=Window(**window), **{"length": 2} | options)


def test_compare_keeps_each_models_own_form(res):
    forms = {"free": res, "slots": res.calibrate(window=Window(step=2, widths=[2]))}
    own = [model.evaluate(FRESH)["coverage"].item() for model in forms.values()]
    assert own[0] > own[1] + 0.05
    assert lcpi.compare(forms, FRESH)["coverage"].tolist() == pytest.approx(own)
    with pytest.raises(lcpi.LcpiError, match="lengths mean different things"):
        lcpi.compare(forms | {"bound": res.calibrate(window=Window(side="upper"))})


def test_the_opening_says_why_a_coarse_bound_holds_more_than_was_asked(res):
    coarse = res.calibrate(coverage=0.5, window=Window(step=1_000, side="upper"))
    assert "they held 100.0%, since none may be shorter" in said(coarse)
    assert "Even coverage" not in said(coarse)
    assert coarse.calibrate(window=Window(side="lower")).evaluate()["above"].item() == 0
