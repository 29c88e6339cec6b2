"""`"auto"` on simulated rows: its misses beside the GLM's, and its claims beside fresh rows'. See docs/accuracy.md."""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from timing import show

import lcpi

AUTO = {"learner": "auto", "family": "auto"}


def draw(rows, seed, curved):
    """Six predictors, and unit normal noise; if `curved`, a bend, an interaction, and skewed noise that grows."""
    r = np.random.default_rng(seed)
    x = r.normal(size=(rows, 6))
    y, noise = x @ r.normal(size=6), r.normal(size=rows)
    if curved:
        y, noise = (
            y + np.sin(2 * x[:, 0]) + x[:, 1] * x[:, 2] / 2,
            np.exp(x[:, 3] / 3) * (r.gamma(4, size=rows) - 4) / 2,
        )
    return pd.DataFrame(x).add_prefix("x").assign(y=y + noise)


def misses(rows, seed):
    warnings.simplefilter("ignore", lcpi.LcpiWarning)
    data, length = draw(rows + 2_000, seed, False), 2.88 * (1 + 4 / rows)  # which covers about 85%
    fits = {
        name: lcpi.fit("y ~ .", data[:rows], length=length, unlabeled=data[rows:], **options)
        for name, options in (("GLM", {}), ("auto", AUTO))
    }
    return {"rows": rows} | {name: 1 - res.covers(data[rows:]).mean() for name, res in fits.items()}


def claim(rows, seed):
    warnings.simplefilter("ignore", lcpi.LcpiWarning)
    data = draw(rows + 4_000, seed, True)
    res = lcpi.fit("y ~ .", data[:rows], length=3.2, unlabeled=data[rows:], **AUTO)
    return {
        "rows": rows,
        "claimed": res.evaluate()["coverage"].item(),
        "fresh rows": res.covers(data[rows:]).mean(),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["misses", "claims"], help="of misses, claims")
    parts, run = parser.parse_args().parts, Parallel(-1)
    if "misses" in parts:
        table = (
            pd.DataFrame(run(delayed(misses)(rows, seed) for rows in (60, 150) for seed in range(60)))
            .groupby("rows")
            .mean()
        )
        show("Error rates on linear normal data", table.assign(ratio=table["auto"] / table["GLM"]))
    if "claims" in parts:
        repeats = {100: 12, 340: 8, 360: 24, 5_000: 4}  # above 350 rows, the summary does not refit
        found = run(delayed(claim)(rows, seed) for rows, count in repeats.items() for seed in range(count))
        show("Coverage on curved, skewed data", pd.DataFrame(found).groupby("rows").mean())
