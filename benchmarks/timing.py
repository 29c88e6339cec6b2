"""Measuring and printing, for all the benchmarks."""

import os
import platform
import time
import tracemalloc

import numpy as np
import pandas as pd


def seconds(job, clock=time.perf_counter) -> float:
    start = clock()
    job()
    return clock() - start


def side_by_side(*jobs, repeats: int, clock=time.perf_counter) -> list[float]:
    """Each job's median time, taking turns, after one run to warm up."""
    runs = [[seconds(job, clock) for job in jobs] for _ in range(repeats + 1)]
    return np.median(runs[1:], axis=0).tolist()


def peak_bytes(job) -> int:
    """The most memory that the job holds at once through Python and NumPy, its result included."""
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def show(title: str, table: pd.DataFrame, digits: int = 3) -> None:
    print(f"\n{title}\n{table.round(digits).to_string()}", flush=True)


def show_machine() -> None:
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}, ", end="")
    print(f"NumPy {np.__version__}, pandas {pd.__version__}")
