"""A fit on a local `distributed` cluster that this test starts."""

import os

import dask.dataframe as dd
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import lcpi
from tests.large.test_fit import customers


def partition(number, folder):
    """The worker that reads partition 2 for the third time, which is in the first Newton step, dies."""
    if folder is not None and number == 2:
        with open(folder / "reads", "a") as reads:
            reads.write(f"{os.getpid()}\n")
        if len((folder / "reads").read_text().split()) == 3:
            os._exit(1)
    return customers(2_000, number)


@pytest.mark.slow
def test_a_worker_that_dies_changes_nothing(tmp_path):
    def fit(folder):
        frame = dd.from_map(partition, range(6), args=[folder], meta=customers(10)[:0])
        return lcpi.fit("y ~ x + g", frame, length=3, min_length=1)

    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster):
        disturbed = fit(tmp_path)
    readers, calm = (tmp_path / "reads").read_text().split(), fit(None)
    assert len(readers) > 4 and readers[2] not in readers[3:]
    pd.testing.assert_frame_equal(disturbed.tidy(), calm.tidy(), rtol=1e-9)
    assert disturbed.threshold == pytest.approx(calm.threshold, rel=1e-9)
