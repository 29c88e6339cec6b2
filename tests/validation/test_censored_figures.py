"""Figures under censoring are about the true values."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter, KaplanMeierFitter
from scipy import stats

import lcpi
from lcpi.densities.intervals import Intervals
from lcpi.pipeline.follow_up import LEAST_CHANCE, CensoringModel
from tests.families.survreg_cases import INTERVALS, LEFT, RIGHT, durations
from tests.helpers import quiet_fit, said

pytestmark = pytest.mark.filterwarnings("ignore::lcpi.EmptyIntervalWarning")


def seen(data):
    y = data["y"]
    return data.assign(time=y, status=1, level=y, detected=1, low=y, high=y)


def right_censored(data):
    return Intervals(data["time"].to_numpy(), np.where(data["status"], data["time"], np.inf))


def fit_follow_up(intervals, matrix, weights):
    return CensoringModel.fit(intervals, matrix, weights).follow_up(intervals, matrix)


def test_without_predictors_the_weights_are_kaplan_and_meiers():
    data = durations(400)
    data["time"] = np.ceil(data["time"] / 3)
    found = fit_follow_up(right_censored(data), np.ones((400, 1)), np.ones(400))
    curve = KaplanMeierFitter().fit(data["time"] - 0.1 * data["status"], 1 - data["status"])
    chance = curve.predict(data["time"] - 0.05).to_numpy()
    np.testing.assert_allclose(found.weight, 1 / np.maximum(chance, LEAST_CHANCE))


def test_with_predictors_they_are_coxs():
    data = durations(2_000).assign(ended=lambda rows: 1 - rows["status"])
    found = fit_follow_up(right_censored(data), data[["x"]].to_numpy(), np.ones(2_000))
    data["square"] = data["x"] ** 2
    cox = CoxPHFitter().fit(data[["x", "square", "time", "ended"]], "time", "ended")
    curves = cox.predict_survival_function(data.head(50), data["time"].head(50) - 1e-9)
    np.testing.assert_allclose(
        found.weight[:50], 1 / np.maximum(np.diag(curves), LEAST_CHANCE), rtol=0.02
    )  # Ours has a light ridge.


@pytest.mark.parametrize("left", [RIGHT, LEFT, INTERVALS])
def test_covers_is_true_to_the_hidden_value_wherever_it_answers(left):
    data = durations(1_000)
    res = quiet_fit(f"{left} ~ x", data, length=15)
    found, truth = res.covers(data), res.covers(seen(data))
    assert truth.notna().all() and 0.02 < found.isna().mean() < 0.5 and (found == truth).all()
    if left == RIGHT:
        sets = res.predict(data)
        np.testing.assert_array_equal(found.isna(), (data["status"] == 0) & (data["time"] < sets["upper"]))


@pytest.mark.slow
@pytest.mark.parametrize("left", [RIGHT, LEFT, INTERVALS])
def test_every_figure_is_that_of_the_true_values(left):
    res, fresh = quiet_fit(f"{left} ~ x", durations(10_000), length=22), durations(12_000, 1)
    columns = ["coverage", "constant_width_coverage"]
    truth = res.tradeoff([10, 22, 45], seen(fresh))[columns]
    np.testing.assert_allclose(res.tradeoff([10, 22, 45], fresh)[columns], truth, atol=0.012)
    np.testing.assert_allclose(res.tradeoff([10, 22, 45])[columns], truth, atol=0.03)
    assert stats.kstest(res.z_scores(fresh.head(1_500)), "norm").pvalue > 0.01


def test_the_weights_mend_a_wrong_law():
    """The true law has two peaks, so filling in from a Weibull would be off by several points."""

    def draw(n, seed):
        r = np.random.default_rng(seed)
        x = r.normal(size=n)
        y = np.exp(x / 4) * np.where(r.random(n) < 0.5, 3, 20) * r.weibull(6, n)
        end = r.exponential(22 * np.exp(x / 2))
        return pd.DataFrame({"x": x, "y": y, "time": np.minimum(y, end), "status": 1 * (y <= end)})

    res, fresh = quiet_fit(f"{RIGHT} ~ x", draw(4_000, 0), length=13), draw(20_000, 1)
    truth = res.evaluate(seen(fresh))["coverage"].item()
    assert res.evaluate(fresh)["coverage"].item() == pytest.approx(truth, abs=0.008)
    assert res.tradeoff([13])["model_coverage"].item() > truth + 0.04
    assert res.calibrate(coverage=0.7).evaluate(seen(fresh))["coverage"].item() == pytest.approx(
        0.7, abs=0.025
    )


def test_the_confidence_interval_holds_the_true_coverage():
    res = quiet_fit(f"{RIGHT} ~ x", durations(2_000), length=25)
    truth = res.evaluate(seen(durations(100_000, 1)))["coverage"].item()
    found = pd.concat([res.evaluate(durations(250, seed)) for seed in range(2, 202)])
    assert 0.9 < ((found["coverage_low"] < truth) & (truth < found["coverage_high"])).mean() < 0.99


def test_beyond_all_follow_up_the_law_fills_in_and_that_is_said():
    data = durations(2_000).assign(
        time=lambda rows: rows["y"].clip(upper=12), status=lambda rows: 1 * (rows["y"] < 12)
    )
    res = quiet_fit(f"{RIGHT} ~ x", data, length=30)
    share, text = res.covers(data).isna().mean(), said(res)
    assert "given the predictors, censoring says nothing" in text and "Best fixed" not in text
    assert float(text.split("For about ")[1].split("%")[0]) == pytest.approx(100 * share, abs=1)
    with pytest.warns(lcpi.LcpiWarning, match=f"for about {share:.0%} of the rows"):
        found, plain = res.evaluate(data).iloc[0], res.evaluate(seen(data)).iloc[0]
    sets, law = res.predict(data), res.distribution(data)
    beyond = (law.sf(sets["lower"].clip(lower=12)) - law.sf(sets["upper"].clip(lower=12))) / law.sf(12)
    assert found["coverage"] == pytest.approx(
        beyond.where(data["status"] == 0, res.covers(seen(data))).mean()
    )
    assert found["coverage_high"] - found["coverage_low"] > 2 * (
        plain["coverage_high"] - plain["coverage_low"]
    )
    with pytest.warns(lcpi.LcpiWarning, match="of the rows that set λ, censoring hides"):
        res.calibrate(coverage=0.9)
    assert "stand in for the others" in said(quiet_fit(f"{RIGHT} ~ x", data, length=3, bounds=(0, 11)))


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"calibration": 0.5}, {"by": "half"}, {"two_stage": True}, {"sampling_weights": "w"}], ids=str
)
def test_a_coverage_is_held_on_the_true_values(options):
    data, fresh = (
        durations(n, n).assign(half=lambda rows: rows["x"] > 0, w=lambda rows: 1 + rows["g"] % 3)
        for n in (4_000, 20_000)
    )
    res = quiet_fit(f"{RIGHT} ~ x", data, coverage=0.7, **options)
    np.testing.assert_allclose(res.evaluate(seen(fresh), by=options.get("by"))["coverage"], 0.7, atol=0.035)
    assert "guaranteed" not in said(res)


def test_a_coverage_out_of_reach_is_refused():
    with pytest.raises(lcpi.LcpiError, match="cannot be held: too many"):
        lcpi.fit(f"{RIGHT} ~ x", durations(), coverage=0.9, max_length=5)
    with pytest.raises(lcpi.LcpiError, match="needs at least 99 calibration rows"):
        lcpi.fit(f"{RIGHT} ~ x", durations(60), coverage=0.99)


def test_the_order_of_the_rows_does_not_matter_and_dask_agrees():
    data, fresh = durations(), durations(6_000, 1)
    res, shuffled = (
        quiet_fit(f"{RIGHT} ~ x", rows, coverage=0.7) for rows in (data, data.sample(frac=1, random_state=0))
    )
    pd.testing.assert_frame_equal(res.glance(), shuffled.glance(), rtol=1e-3)
    lazy = dd.from_pandas(fresh := fresh.sort_values(["status", "time"], ignore_index=True), npartitions=4)
    assert res.evaluate(lazy)["coverage"].item() == pytest.approx(
        res.evaluate(fresh)["coverage"].item(), abs=0.003
    )
    pd.testing.assert_series_equal(res.covers(lazy).compute(), res.covers(fresh))


def test_update_follows_censored_batches_that_the_law_no_longer_fits():
    res, covered = quiet_fit(f"{RIGHT} ~ x", durations(), coverage=0.7), []
    for seed in range(1, 21):
        batch = durations(150, seed)
        y, end = 1.6 * batch["y"], np.random.default_rng(-seed % 999).exponential(120, 150)
        batch = batch.assign(y=y, time=np.minimum(y, end), status=1 * (y <= end))
        covered.append(res.covers(seen(batch)).mean())
        res = res.update(batch)
    assert np.mean(covered) == pytest.approx(0.7, abs=0.03)


def test_a_fit_that_drops_the_status_is_not_compared():
    data = durations()
    fits = {left: quiet_fit(f"{left} ~ x", data, length=30) for left in (RIGHT, "time")}
    with pytest.raises(lcpi.LcpiError, match="Models of one response"):
        lcpi.compare(fits)


def test_a_plot_marks_each_censored_row():
    data = durations()
    res = quiet_fit(f"{RIGHT} ~ x", data, length=15)
    drawn = {each.get_label(): len(each.get_offsets()) for each in res.plot().collections}
    verdicts, censored = res.covers(data), data["status"] == 0
    assert drawn["censored, outcome unknown"] == verdicts.isna().sum()
    assert drawn["censored, missed"] == (~verdicts[censored]).sum() and drawn["covered"] == verdicts.sum()
