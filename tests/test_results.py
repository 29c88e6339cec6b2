import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lcpi
from lcpi.learners.glm.learner import GlmLearner
from tests.helpers import make_frame


@pytest.fixture
def res(d):
    return lcpi.fit("y ~ x + g", d, length=1.5)


def test_evaluate_counts_what_predict_gives(res):
    new = make_frame(500, seed=1)
    found, table = res.predict(new), res.evaluate(new, by="g")
    inside = new["y"].between(found["lower"], found["upper"])
    assert res.covers(new).dtype == "boolean" and res.covers(new).tolist() == inside.tolist()
    for group, rows in new.groupby("g").groups.items():
        interval = stats.binomtest(int(inside[rows].sum()), len(rows)).proportion_ci(method="wilson")
        coverage = inside[rows].mean()
        expected = [
            len(rows),
            found["length"][rows].mean(),
            coverage,
            *interval,
            1 - coverage,
            (found["pieces"][rows] == 0).mean(),
        ]
        np.testing.assert_allclose(table.loc[group], expected)


def test_evaluate_without_data_is_never_in_sample():
    """With 25 useless columns in 50 rows, the in-sample coverage is about 0.3 too high."""

    def noise(rows, seed):
        return pd.DataFrame(np.random.default_rng(seed).standard_normal((rows, 26))).add_prefix("x")

    fresh, found = noise(1_000, 99), []
    for seed in range(20):
        res = lcpi.fit("x0 ~ .", data := noise(50, seed), length=2)
        found.append([res.evaluate(rows)["coverage"].item() for rows in (data, None, fresh)])
    in_sample, claimed, true = np.mean(found, axis=0)
    assert in_sample > true + 0.2 and claimed == pytest.approx(true, abs=0.06)
    assert res.evaluate()["mean_length"].item() == pytest.approx(2)


def test_cross_validation_runs_on_first_need_and_once(d, monkeypatch):
    fits, original = [], GlmLearner.fit
    monkeypatch.setattr(GlmLearner, "fit", lambda *args: fits.append(1) or original(*args))
    res = lcpi.fit("y ~ x", d, length=2)
    res.predict(), repr(res), res._repr_html_(), res.tidy()
    assert len(fits) == 1
    res.summary(), res.evaluate(by="g"), res.tradeoff(), res.calibrate(length=1).glance()
    assert len(fits) == 11


def test_tradeoff_agrees_with_calibrate(res):
    new = make_frame(500, seed=1)
    for data in (None, new):
        table = res.tradeoff([0.5, 2], data)
        for row in table.itertuples():
            other = res.calibrate(length=row.length)
            assert row.threshold == pytest.approx(other.threshold)
            assert row.coverage == pytest.approx(other.evaluate(data)["coverage"].item())
    law = other.predict(new)
    assert row.model_coverage == pytest.approx(np.mean(2 * stats.norm.cdf(law["length"] / 2 / law["sd"]) - 1))
    assert row.constant_width_coverage == np.mean((new["y"] - law["fit"]).abs() <= law["length"].mean() / 2)
    default = res.tradeoff()
    assert 1.5 in default["length"].tolist() and default["coverage"].is_monotonic_increasing


def test_calibrate_carries_options_over_and_leaves_the_original(d):
    unlabeled = make_frame(50, seed=1)
    res = lcpi.fit("y ~ x", d, length=1.5, unlabeled=unlabeled, min_length=0.5, by="g")
    again = res.calibrate(length=0.8)
    expected = lcpi.fit("y ~ x", d, length=0.8, unlabeled=unlabeled, min_length=0.5, by="g")
    pd.testing.assert_series_equal(again.threshold, expected.threshold)
    np.testing.assert_allclose(res.mean_length, 1.5)
    cleared = again.calibrate(unlabeled=None, min_length=0, by=None)
    assert cleared.threshold == lcpi.fit("y ~ x", d, length=0.8).threshold


def test_empty_sets_give_one_warning_at_the_callers_line(res):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = res.calibrate(length=0.3).predict()
    empty = found[found["pieces"] == 0]
    assert [(w.category, w.filename) for w in caught] == [(lcpi.EmptyIntervalWarning, __file__)]
    assert f"{len(empty) / 200:.1%}" in str(caught[0].message) and "min_length" in str(caught[0].message)
    assert empty[["lower", "upper"]].isna().all().all() and (empty["length"] == 0).all()
    assert empty["sd"].min() >= found["sd"][found["pieces"] == 1].max()


def test_tidy_and_glance(res):
    tidy, glance = res.tidy(), res.glance()
    assert tidy["component"].tolist() == ["mean"] * 4 + ["variance"] * 4
    np.testing.assert_array_equal(tidy["estimate"], [*res.params, *res.variance_params])
    assert glance.loc[0, ["nobs", "threshold", "coverage"]].tolist() == [
        200,
        res.threshold,
        res.evaluate()["coverage"].item(),
    ]


def test_the_summary_leads_with_the_target_and_says_when_the_population_differs(d):
    res = lcpi.fit("y ~ s(x) + g", d, length=1.0, unlabeled=d[d["x"] > 4])
    text = res.summary(alpha=0.1).as_text()
    topics = [
        "Target mean length",
        "Lengths",
        "90% CI",
        "Constant-width",
        "Rows used",
        "Threshold λ",
        "Mean\n",
        "Log-variance",
        "edf",
        "labeled rows differ",
    ]
    places = [text.index(topic) for topic in topics]
    assert places == sorted(places)
    assert f"{res.evaluate()['coverage'].item():.1%}" in text


def test_a_summary_survives_too_few_rows_to_cross_validate(d):
    res = lcpi.fit("y ~ x", d.head(3), length=2)
    assert "not possible" in res.summary().as_text()
    with pytest.raises(lcpi.LcpiError, match="not possible"):
        res.evaluate()


@pytest.mark.slow
def test_no_global_state_changes(d, tmp_path):
    import matplotlib as mpl

    def use():
        res = lcpi.fit("y ~ x", d, coverage=0.8, learner="forest", calibration=0.3)
        res.report(tmp_path / "report.html")

    def state():
        return np.random.get_state()[1].tolist(), list(warnings.filters), dict(mpl.rcParams), np.geterr()  # noqa: NPY002

    use()  # libraries may add filters of their own when they are first imported
    before = state()
    use()
    assert state() == before
