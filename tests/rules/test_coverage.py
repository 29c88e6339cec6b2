from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lcpi
from lcpi.rules.coverage import smooth_coverage
from tests.helpers import make_frame, noisy_model


@pytest.mark.parametrize(
    ("rows", "coverage", "rank"), [(9, 0.9, 1), (19, 0.9, 2), (100, 0.83, 17), (4, 0.8, 1)]
)
def test_the_threshold_is_the_conformal_order_statistic(d, rows, coverage, rank):
    calibration = make_frame(rows, seed=1)
    res = lcpi.fit("y ~ x", d, coverage=coverage, calibration=calibration)
    law = res.predict(calibration)
    densities = np.sort(stats.norm.pdf(calibration["y"], law["fit"], law["sd"]))
    assert res.threshold == pytest.approx(densities[rank - 1], rel=1e-7)
    assert res.covers(calibration).sum() == rows - rank + 1


def test_too_few_rows_are_refused_with_the_number_needed(d):
    with pytest.raises(lcpi.LcpiError, match="at least 19 calibration rows, and there are 18"):
        lcpi.fit("y ~ x", d, coverage=0.95, calibration=make_frame(18, seed=1))
    calibration = make_frame(200, seed=1).query("g != 'c'")
    with pytest.raises(lcpi.LcpiError, match="9 calibration rows in group 'c'"):
        lcpi.fit("y ~ x", d, coverage=0.9, calibration=calibration, by="g")


@pytest.mark.parametrize(
    "options",
    [{}, {"min_length": 1.2}, {"max_length": 9.0, "bounds": (-1, 60)}, {"grid": lcpi.Grid(60, 5_000)}],
)
def test_exchangeable_rows_are_covered_at_the_nominal_rate_exactly(options):
    """Over the ten ways to leave one of ten rows out, exactly nine are covered, under any model."""
    model = noisy_model(stats.lognorm(0.6))
    res = lcpi.fit("y ~ 1", model.sample(100, rng=1), length=2.0, **options)
    rows = model.sample(10, rng=2)
    covered = [
        res.calibrate(coverage=0.9, calibration=rows.drop(i)).covers(rows.loc[[i]]).item() for i in rows.index
    ]
    assert sum(covered) == 9


@pytest.mark.slow
@pytest.mark.parametrize("rows", [9, 39])
def test_split_conformal_coverage_is_nominal_under_a_wrong_model(rows):
    methods = {"wrong": {"formula": "y ~ x", "variance": "~ 1"}}
    # With nine rows the worst one sets λ, so some repeats get very long sets, and say so.
    with pytest.warns(lcpi.LcpiWarning, match="too few") if rows == 9 else nullcontext():
        runs = lcpi.simulate.study(
            noisy_model(stats.lognorm(0.8)), methods, coverages=0.9, n=60, n_unlabeled=rows, repeats=120
        )
    assert runs["error_rate"].mean() == pytest.approx(0.1, abs=3 * runs["error_rate"].sem())


def test_tied_scores_are_all_covered():
    data = pd.DataFrame({"y": np.tile([0.1, 0.2, 0.3, 0.7], 30)})
    res = lcpi.fit("y ~ 1", data, coverage=0.6, calibration=data.set_axis(data.index + 500))
    assert res.covers(data).mean() == 0.75


def test_a_coverage_that_the_limits_forbid_is_refused(d):
    with pytest.raises(lcpi.LcpiError, match=r"cannot be guaranteed.*max_length"):
        lcpi.fit("y ~ x", d, coverage=0.95, calibration=make_frame(seed=1), max_length=1)
    with (
        pytest.warns(lcpi.LcpiWarning, match="outside bounds"),
        pytest.raises(lcpi.LcpiError, match="guaranteed"),
    ):
        lcpi.fit("y ~ x", d, coverage=0.95, bounds=(12.5, None))


def test_a_minimum_length_that_already_covers_is_kept(d):
    res = lcpi.fit("y ~ x", d, coverage=0.5, min_length=6)
    np.testing.assert_allclose(res.predict()["length"], 6)
    assert res.evaluate()["coverage"].item() > 0.99


def test_cross_fitted_coverage_holds_within_groups():
    data, fresh = make_frame(3_000), make_frame(30_000, seed=1)
    res = lcpi.fit("y ~ x", data, coverage=0.8, by="g")  # g moves the mean, and the model lacks it
    np.testing.assert_allclose(res.evaluate(fresh, by="g")["coverage"], 0.8, atol=0.035)
    assert "approximate" in res.summary().as_text()


def test_a_share_is_kept_from_the_fit(d):
    res = lcpi.fit("y ~ s(x)", d, coverage=0.9, calibration=0.3)
    assert (res.nobs, res.n_unlabeled) == (140, 200)
    held = d.drop(res.fittedvalues.index)
    by_hand = lcpi.fit("y ~ s(x)", d.drop(held.index), coverage=0.9, calibration=held)
    assert res.threshold == pytest.approx(by_hand.threshold)
    assert "guaranteed" in res.calibrate(length=1).calibrate(coverage=0.8).summary().as_text()
    with pytest.raises(lcpi.LcpiError, match="already fitted"):
        res.calibrate(calibration=0.5)


def test_training_rows_as_calibration_rows_give_a_warning(d):
    with pytest.warns(lcpi.LcpiWarning, match="voids the guarantee"):
        res = lcpi.fit("y ~ x", d, coverage=0.9, calibration=d.head(50))
    assert "guaranteed" not in res.summary().as_text()


def test_two_stages_hold_the_first_stage_length(d):
    calibration, unlabeled = make_frame(50, seed=1), make_frame(500, seed=2)
    first = lcpi.fit("y ~ x", d, coverage=0.8, calibration=calibration)
    second = first.calibrate(two_stage=True, unlabeled=unlabeled)
    assert second.predict(unlabeled)["length"].mean() == pytest.approx(
        first.predict(calibration)["length"].mean()
    )
    assert second.calibrate(unlabeled=calibration).threshold == pytest.approx(first.threshold)


@pytest.mark.parametrize("count", [9, 16, 19, 38])
def test_the_smooth_coverage_is_the_inverse_of_weibulls_quantile(count):
    scores = np.random.default_rng(count).normal(size=count)
    level = np.quantile(scores, 0.1, method="weibull")
    assert smooth_coverage(scores, np.ones(count), level) == pytest.approx((0.9, count))
