"""Measuring and printing, for all the benchmarks."""

import os
import platform
import time
import tracemalloc

import numpy as np
import pandas as pd


def seconds(job) -> float:
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def side_by_side(*jobs, repeats: int) -> list[float]:
    """Each job's median time, taking turns, after one run to warm up."""
    runs = [[seconds(job) for job in jobs] for _ in range(repeats + 1)]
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
