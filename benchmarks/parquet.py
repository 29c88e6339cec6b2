"""Fit, and score, a Parquet data set on two workers of 1 GB each. docs/speed.md has the results."""

import argparse
import resource
import tempfile
import warnings
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster
from timing import seconds, show, show_machine

import lcpi

PARTITION_ROWS = 500_000
FORMULA = "y ~ " + " + ".join(f"x{i}" for i in range(9)) + " + g"
CLUSTER = {
    "n_workers": 2,
    "threads_per_worker": 1,
    "memory_limit": "1GB",
    "host": "127.0.0.1",
    "dashboard_address": None,
}


def write(folder, part):
    rng = np.random.default_rng(part)
    frame = pd.DataFrame({f"x{i}": rng.random(PARTITION_ROWS, dtype=np.float32) for i in range(9)})
    frame["g"] = rng.choice(list("abcde"), PARTITION_ROWS)
    noise = np.exp(frame["x2"] - 1) * rng.standard_normal(PARTITION_ROWS)
    frame.assign(y=2 * frame["x0"] + frame["x1"] + (frame["g"] == "b") + noise).to_parquet(
        f"{folder}/{part:04}.parquet"
    )


def read(part, folder):
    """Each reading of the first partition is a pass, and leaves a mark."""
    if part == 0:
        with open(f"{folder}/passes", "a") as marks:
            marks.write(".")
    return pd.read_parquet(f"{folder}/{part:04}.parquet")


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024


def measured(folder, parts, also_score):
    """On new workers, so that their peak memory is this fit's."""
    rows, found = dd.from_map(read, range(parts), args=[folder], meta=read(0, folder)[:0]), []
    (marks := Path(folder, "passes")).write_text("")
    with LocalCluster(**CLUSTER) as cluster, Client(cluster) as client, tempfile.TemporaryDirectory() as out:
        workers = set(client.nthreads())
        figures = {"fit (s)": seconds(lambda: found.append(lcpi.fit(FORMULA, rows, length=2)))}
        figures |= {"passes": len(marks.read_text()), "worker (MB)": max(client.run(peak_megabytes).values())}
        figures |= {"client (MB)": peak_megabytes(), "rows": found[0].nobs}
        if also_score:
            figures["summary (s)"] = seconds(found[0].summary)
            figures["predict and write (s)"] = seconds(lambda: found[0].predict().to_parquet(out))
            figures["mean length written"] = dd.read_parquet(out)["length"].mean().compute()
        return figures | {"workers restarted": len(workers - set(client.nthreads()))}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=float, default=5e7)
    parser.add_argument("--fit-only", action="store_true")
    given = parser.parse_args()
    parts = int(given.rows) // PARTITION_ROWS
    warnings.simplefilter("ignore", lcpi.EmptyIntervalWarning)
    show_machine()
    with tempfile.TemporaryDirectory() as folder:
        with LocalCluster(**CLUSTER) as cluster, Client(cluster):
            dask.compute(*[dask.delayed(write)(folder, part) for part in range(parts)])
        runs = [measured(folder, max(parts // 10, 1), False), measured(folder, parts, not given.fit_only)]
    show("A tenth of the rows, and all", pd.DataFrame(runs).set_index("rows").T, 9)


if __name__ == "__main__":
    main()
