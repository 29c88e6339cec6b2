"""Calibrate on, and score, a Parquet data set on two workers of 1 GB each."""

import argparse
import tempfile
import warnings

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster
from timing import seconds, show_machine

import lcpi

PARTITION_ROWS = 500_000


def customers(rows, seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({f"x{i}": rng.random(rows) for i in range(4)}).assign(
        g=rng.choice(list("abcde"), rows)
    )
    return frame.assign(y=np.sin(4 * frame.x0) + frame.x1 + (0.2 + frame.x2) * rng.standard_normal(rows))


def write(folder, part):
    customers(PARTITION_ROWS, part + 1).to_parquet(f"{folder}/part{part:04}.parquet")


def peak_megabytes():
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=float, default=5e7)
    parts = int(parser.parse_args().rows) // PARTITION_ROWS
    warnings.simplefilter("ignore", lcpi.EmptyIntervalWarning)
    show_machine()
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "memory_limit": "1GB",
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        tempfile.TemporaryDirectory() as folder,
        tempfile.TemporaryDirectory() as out,
        LocalCluster(**options) as cluster,
        Client(cluster) as client,
    ):
        dask.compute(*[dask.delayed(write)(folder, part) for part in range(parts)])
        rows, workers, found = dd.read_parquet(folder), set(client.nthreads()), []
        res = lcpi.fit("y ~ s(x0) + x1 + x2 + x3 + g", customers(20_000, 0), length=2)
        time = seconds(lambda: found.append(res.calibrate(unlabeled=rows)))
        print(f"calibrate: {time:.0f} s for {found[0].n_unlabeled:,} rows")
        print(f"predict and write: {seconds(lambda: found[0].predict(rows).to_parquet(out)):.0f} s")
        print(f"mean length of what was written: {dd.read_parquet(out)['length'].mean().compute():.9f}")
        print(f"evaluate: {seconds(lambda: print(found[0].evaluate(rows).to_string())):.0f} s")
        print(f"each worker's peak memory: {list(client.run(peak_megabytes).values())} MB")
        print(f"workers restarted: {len(workers - set(client.nthreads()))}")


if __name__ == "__main__":
    main()
