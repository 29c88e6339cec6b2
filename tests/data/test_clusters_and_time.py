"""Under `cluster=` and `time=`, the figures are true of new clusters and of later rows."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import lcpi
from lcpi import LcpiError, LcpiWarning
from tests.helpers import assert_same, clustered, quiet_fit, said, series

FRESH = clustered(1_000, 999)
ORACLE_LENGTH = 2 * 1.645 * np.sqrt(1.25)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "samples"), [({}, 20), ({"calibration": 0.4}, 20), ({"learner": "knn"}, 4)], ids=str
)
def test_fresh_clusters_get_the_coverage(options, samples):
    """benchmarks/claims.py does this for every learner."""
    runs = [
        lcpi.fit("y ~ a + b + x", clustered(60, s), coverage=0.9, cluster="k", **options)
        for s in range(samples)
    ]
    found = pd.concat([res.evaluate(FRESH) for res in runs]).mean()
    assert 0.87 < found["coverage"] < 0.93 and found["mean_length"] < 1.2 * ORACLE_LENGTH
    assert "approximate" in said(runs[0]) and "guaranteed" not in said(runs[0])
    assert "new clusters" in said(runs[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"learner": "auto"}, {"learner": "forest"}, {"formula": "y ~ s(a) + s(b) + x"}]
)
def test_a_flexible_model_does_not_take_clusters_for_signal(options):
    res = lcpi.fit(**{"formula": "y ~ a + b + x", **options}, data=clustered(60, 1), length=4, cluster="k")
    law = res.predict(FRESH)
    error = np.sqrt(np.mean((FRESH["y"] - law["fit"]) ** 2))
    assert error < 1.3 and law["sd"].median() == pytest.approx(error, rel=0.25)  # the best error is 1.12


def test_a_forest_knows_its_error_on_new_clusters_only_if_told_of_them():
    for cluster, (low, high) in (("k", (0.8, 1.2)), (None, (0, 0.6))):
        res = lcpi.fit("y ~ a + b + x", clustered(60, 1), length=4, cluster=cluster, learner="forest")
        law = res.predict(FRESH)
        error = np.sqrt(np.mean((FRESH["y"] - law["fit"]) ** 2))
        assert low < law["sd"].median() / error < high


@pytest.mark.slow
def test_confidence_intervals_and_standard_errors_allow_for_clusters():
    res = lcpi.fit("y ~ a + b + x", clustered(60, 0), length=2.5, cluster="k", variance="~ a")
    truth, samples = (
        res.evaluate(clustered(20_000, 1)).iloc[0],
        [clustered(40, seed) for seed in range(2, 202)],
    )
    found = pd.concat([res.evaluate(rows) for rows in samples])
    inside = (found["coverage_low"] < truth["coverage"]) & (truth["coverage"] < found["coverage_high"])
    assert 0.91 < inside.mean() < 0.99  # treating the rows as independent gives about 0.6
    runs = [res.calibrate(unlabeled=rows) for rows in samples[:80]]
    errors = [(run.predict(FRESH)["length"].mean() - 2.5) / run.mean_length_se for run in runs]
    assert np.std(errors) == pytest.approx(1, abs=0.3)


@pytest.mark.slow
def test_every_table_agrees_in_memory_on_dask_and_when_loaded(tmp_path):
    data, rows = (
        clustered(60, 0),
        FRESH.head(1_200).sample(frac=1, random_state=0).assign(g=lambda d: d["x"] > 0),
    )
    res = lcpi.fit("y ~ .", data, length=3, cluster="k", unlabeled=rows)
    assert list(res.params.index) == ["Intercept", "a", "b", "x"]
    lazy = dd.from_pandas(rows.reset_index(drop=True), npartitions=5)
    pd.testing.assert_frame_equal(res.evaluate(lazy, by="g"), res.evaluate(rows, by="g"))
    assert res.calibrate(unlabeled=lazy).mean_length_se == pytest.approx(res.mean_length_se, rel=1e-5)
    for frame in (None, rows):
        columns = ["coverage", "coverage_low", "coverage_high"]
        np.testing.assert_allclose(res.tradeoff([3], frame)[columns], res.evaluate(frame)[columns])
    res.save(tmp_path / "model"), res.report(tmp_path / "report.html")
    pd.testing.assert_frame_equal(lcpi.load(tmp_path / "model").evaluate(), res.evaluate())
    assert_same(res.predict(rows.drop(columns="k")), res.predict(rows))
    with pytest.warns(LcpiWarning, match="no column 'k'.*independent"):
        res.evaluate(rows.drop(columns="k"))


@pytest.mark.parametrize("option", ["cluster", "time"])
def test_the_order_of_the_rows_does_not_matter(option):
    data = clustered(30, 0)
    first, second = (
        lcpi.fit("y ~ a + x", rows, coverage=0.8, calibration=0.3, learner="knn", **{option: "k"})
        for rows in (data, data.sample(frac=1, random_state=0))
    )
    assert_same(first.predict(FRESH[:50]), second.predict(FRESH[:50]))
    pd.testing.assert_frame_equal(first.evaluate(), second.evaluate())


@pytest.mark.slow
def test_a_drifting_series_gets_about_what_is_claimed():
    claimed, naive, found = [], [], []
    for seed in range(30):
        data = series(420, seed, drift=0.15)
        res = lcpi.fit("y ~ x + t", data[:360], length=4, time="t", variance="~ 1")
        claimed.append(res.evaluate()["coverage"].item())
        found.append(res.covers(data[360:]).mean())
    naive = lcpi.fit("y ~ x + s(t, k=8)", data[:360], length=4).evaluate()["coverage"].item()
    assert np.mean(claimed) == pytest.approx(np.mean(found), abs=0.08) and naive > np.mean(found) + 0.1
    assert "up to 59 days ahead" in said(res)
    assert 150 <= res.evaluate()["n"].item() <= 180  # most of the later half


def test_a_stationary_series_agrees_with_ordinary_cross_validation():
    gaps = [
        np.diff(
            [
                lcpi.fit("y ~ x", series(600, seed, 0), length=3, time=t).glance()["coverage"][0]
                for t in ("t", None)
            ]
        )
        for seed in range(10)
    ]
    assert abs(np.mean(gaps)) < 0.01


def test_a_calibration_share_is_the_latest_rows_or_whole_clusters():
    res = lcpi.fit(
        "y ~ x", series(200, 0, 0).sample(frac=1, random_state=0), coverage=0.8, calibration=0.25, time="t"
    )
    assert sorted(res.resid.index) == list(range(150))
    data = clustered(20, 0)
    res = lcpi.fit("y ~ x", data, coverage=0.8, calibration=0.25, cluster="k")
    assert data.loc[res.resid.index, "k"].value_counts().tolist() == [12] * 15


@pytest.mark.parametrize(("option", "message"), [("cluster", "clusters of 'k'"), ("time", "no later in 'k'")])
def test_calibration_rows_from_the_training_clusters_or_times(option, message):
    data = clustered(30, 0)
    with pytest.warns(LcpiWarning, match=message):
        res = lcpi.fit("y ~ x", data[::2], coverage=0.9, calibration=data[1::2], **{option: "k"})
    assert "NOT HELD" in said(res)


@pytest.mark.parametrize("option", ["cluster", "time"])
def test_a_missing_cluster_or_time_is_counted(option):
    data = clustered(20, 0).assign(k=lambda d: d["k"].mask(d.index < 3))
    res = lcpi.fit("y ~ x", data, length=3, **{option: "k"})
    assert res.nobs == 237 and "3 with no cluster, time" in said(res) and "k (3)" in said(res)
    with pytest.raises(LcpiError, match="'k' is missing in 3 rows"):
        lcpi.fit("y ~ x", data, length=3, missing="raise", **{option: "k"})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cluster": "two"}, "2 clusters to fit on, too few"),
        ({"time": "two"}, "2 distinct times to fit on, too few"),
        ({"cluster": "k", "time": "k"}, "not both"),
        ({"cluster": "school"}, "no column 'school'"),
        ({"cluster": ["k"]}, "name of one column"),
        ({"time": "text"}, "has no order"),
        ({"time": "date"}, "dates or times stored as text"),
    ],
)
def test_bad_designs(options, message):
    data = clustered(20, 0).assign(two=lambda d: d["k"] % 2, text="early", date="2020-01-01")
    with pytest.raises(LcpiError, match=message):
        lcpi.fit("y ~ x", data, length=3, **options)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["normal", "poisson", "negbin", "gamma"])
def test_a_smooth_of_a_clusters_own_column_does_not_follow_the_clusters_noise(family):
    """The truth is flat. REML, which takes the rows for independent, fits the 25 clusters' levels with the curve."""

    def wiggle(seed, **options):
        rng = np.random.default_rng(seed)
        cluster = np.repeat(np.arange(25), 30)
        mean = np.exp(2.5 + rng.normal(0, 0.4, 25)[cluster])
        data = pd.DataFrame({"g": cluster, "a": rng.random(25)[cluster], "y": 1 + rng.poisson(mean)})
        res = quiet_fit("y ~ s(a)", data, length=10, family=family, **options)
        return np.log(res.predict()["fit"]).std()

    assert np.mean([wiggle(seed, cluster="g") / wiggle(seed) for seed in range(5)]) < 0.6
