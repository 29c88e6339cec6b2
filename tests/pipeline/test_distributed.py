import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster, get_worker

import lcpi
from tests.helpers import assert_same, make_frame

DATA = make_frame(300)
ROWS = make_frame(60_000, seed=1).sort_values("g", ignore_index=True)  # so most partitions lack some levels


def lazy(rows=ROWS):
    frame = dd.from_pandas(rows, npartitions=8)
    return frame.map_partitions(
        lambda part: part[(part.index < 7_500) | (part.index >= 15_000)]
    )  # one is empty


KEPT = ROWS[(ROWS.index < 7_500) | (ROWS.index >= 15_000)]


def check_against_pandas(**options):
    ours, theirs = (lcpi.fit("y ~ s(x) + g", DATA, unlabeled=rows, **options) for rows in (lazy(), KEPT))
    for name in ("threshold", "mean_length", "mean_length_se", "n_unlabeled"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-6)
    predictions = ours.predict(lazy())
    assert isinstance(predictions, dd.DataFrame)
    predictions = predictions.compute()
    assert predictions.index.equals(KEPT.index)
    assert_same(predictions, theirs.predict(KEPT), rtol=1e-4)
    pd.testing.assert_frame_equal(theirs.evaluate(lazy(), by="g"), theirs.evaluate(KEPT, by="g"))
    return ours, theirs


@pytest.mark.parametrize(
    "options",
    [{"length": 1.5}, {"length": 1, "by": "g", "min_length": 0.3}, {"coverage": 0.8, "two_stage": True}],
    ids=str,
)
def test_the_default_scheduler(options):
    ours, theirs = check_against_pandas(**options)
    assert theirs.covers(lazy()).compute().equals(theirs.covers(KEPT))
    # The cost of even coverage comes from a sample of the rows.
    first, second = (res.summary().tables[0].drop("Even coverage", errors="ignore") for res in (ours, theirs))
    assert first.equals(second)


def test_predict_is_lazy():
    def unreadable(part):
        raise OSError("read too early")

    predictions = lcpi.fit("y ~ x", DATA, length=2).predict(
        lazy().map_partitions(unreadable, meta=ROWS.head(0))
    )
    with pytest.raises(OSError, match="too early"):
        predictions.compute()


def test_faults_are_gathered_from_all_partitions():
    rows = ROWS.assign(g=ROWS["g"].mask(ROWS.index % 20_000 == 0, "new"))
    with pytest.warns(lcpi.LcpiWarning, match="left out") as caught:
        assert lcpi.fit("y ~ g", DATA, length=2, unlabeled=lazy(rows)).n_unlabeled == len(KEPT) - 3
    assert "'new' (3 rows)" in str(caught[0].message)
    with pytest.raises(lcpi.LcpiError, match="unlabeled has no column 'x'"):
        lcpi.fit("y ~ x", DATA, length=2, unlabeled=lazy()[["g"]])


def test_calibration_rows_must_be_in_memory():
    with pytest.raises(lcpi.LcpiError, match=r"calibration\.compute\(\)"):
        lcpi.fit("y ~ x", DATA, coverage=0.9, calibration=lazy())


@pytest.mark.slow
def test_a_cluster_of_two_workers(tmp_path):
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "local_directory": str(tmp_path),
        "silence_logs": 50,
    }
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster):
        _, theirs = check_against_pandas(length=1.5)

        arguments = lcpi.simulate.paper_model(), {"glm": {"formula": "y ~ ."}}
        with joblib.parallel_config(backend="dask"):
            on_cluster = lcpi.simulate.study(*arguments, lengths=1, repeats=4, n_jobs=-1)
        pd.testing.assert_frame_equal(on_cluster, lcpi.simulate.study(*arguments, lengths=1, repeats=4))

        def stop_midway(part):
            """The first worker that is in its second pass over the rows stops dead, once."""
            import os

            worker = get_worker()
            worker.partitions_read = getattr(worker, "partitions_read", 0) + 1
            if worker.partitions_read == 9 and not (tmp_path / "stopped").exists():
                (tmp_path / "stopped").touch()
                os._exit(1)
            return part

        ours = theirs.calibrate(unlabeled=lazy().map_partitions(stop_midway, meta=ROWS.head(0)))
        assert (tmp_path / "stopped").exists()
        assert ours.threshold == pytest.approx(theirs.threshold, rel=1e-6)
        assert ours.n_unlabeled == len(KEPT)


@pytest.mark.parametrize(
    "change", [lambda part: part.sample(frac=0.5), lambda part: part.sample(frac=1, replace=True)]
)
def test_rows_that_change_between_passes_are_named_as_the_cause(change):
    with pytest.raises(lcpi.LcpiError, match=r"change between passes.*persist\(\)"):
        lcpi.fit("y ~ x", DATA, length=2, unlabeled=lazy().map_partitions(change))
    shuffled = lazy().map_partitions(lambda part: part.sample(frac=1))
    assert lcpi.fit("y ~ x", DATA, length=2, unlabeled=shuffled).mean_length == pytest.approx(2)
