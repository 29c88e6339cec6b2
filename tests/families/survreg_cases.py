"""Simulated censored rows. Run as a module, it has R's survival fit them and writes survreg.json."""

import json
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

ANSWERS = Path(__file__).with_name("survreg.json")
RIGHT, LEFT = "Surv(time, status)", 'Surv(level, detected, type="left")'
INTERVALS = 'Surv(low, high, type="interval2")'
OPTIONS = {
    "weibull": {},
    "lognormal": {"transform": "log"},
    "gaussian": {"family": "normal"},
}
CASES = [(left, law) for left in (RIGHT, LEFT, INTERVALS) for law in OPTIONS]


def durations(n=300, seed=0, group_sd=0.0, shape=1.6):
    """A Weibull `y`, and three ways of not seeing it. Right censoring hides about 40%, and depends on x."""
    r = np.random.default_rng(seed)
    x, g = r.normal(size=n), r.integers(20, size=n)
    y = np.exp(3 + x / 2 + group_sd * r.normal(size=20)[g]) * r.weibull(shape, n)
    end, floor, step = 36 * np.exp(-x / 3) * r.exponential(size=n), r.choice([5, 9], n), r.uniform(4, 12, n)
    low, kind = y // step * step, r.random(n)
    columns = {"x": x, "g": g, "y": y, "time": np.minimum(y, end), "status": 1 * (y <= end)}
    columns |= {"level": np.maximum(y, floor), "detected": 1 * (y >= floor)}
    columns["low"] = np.where(
        kind < 0.2, y, np.where(low > 0, np.minimum(low, np.ceil(40 / step) * step), np.nan)
    )
    columns["high"] = np.where(kind < 0.2, y, np.where(low < 40, low + step, np.nan))
    return pd.DataFrame(columns)


def in_r(left, law, path):
    script = (
        f"library(survival); m <- survreg({left} ~ x, read.csv('{path}'), dist = '{law}'); "
        "cat(jsonlite::toJSON(list(estimates = c(coef(m), log(m$scale)), errors = sqrt(diag(vcov(m))), "
        "llf = m$loglik[2]), digits = 8))"
    )
    return json.loads(subprocess.check_output(["Rscript", "-e", script]))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        durations().to_csv(f"{folder}/d.csv", index=False)
        lines = [
            f"{json.dumps(f'{left} {law}')}: {json.dumps(in_r(left, law, f'{folder}/d.csv'))}"
            for left, law in CASES
        ]
    ANSWERS.write_text("{\n" + ",\n".join(lines) + "\n}\n")
