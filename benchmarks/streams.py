"""How closely `update` holds a target on streams that drift. docs/accuracy.md has the results."""

import warnings
from itertools import product

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from timing import show

import lcpi

FITTED_ROWS, STREAM_ROWS, SEEDS = 500, 3_000, 5


def draw(seed):
    """After the fitted rows, the mean bends away, x moves toward its noisy end, and halfway the noise doubles."""
    r = np.random.default_rng(seed)
    late = np.maximum(np.arange(-FITTED_ROWS, STREAM_ROWS), 0) / STREAM_ROWS
    x = r.uniform(0, 1, len(late)) + late / 2
    rows = pd.DataFrame(
        {"x": x, "y": x + 10 * late**2 + np.exp(x) * (1 + (late > 0.5)) * r.normal(size=len(x))}
    )
    return rows[:FITTED_ROWS], rows[FITTED_ROWS:]


def follow(size, seed):
    """The coverage less its target, and the mean length over its target less 1. A size of 0 never updates."""
    warnings.simplefilter("ignore", lcpi.LcpiWarning)
    (data, stream), errors = draw(seed), {"rows in a batch": size}
    for column, target in (("coverage", {"coverage": 0.9}), ("mean_length", {"length": 4.0})):
        res, figures = lcpi.fit("y ~ x", data, **target), []
        for start in range(0, STREAM_ROWS, size or STREAM_ROWS):
            batch = stream[start : start + (size or STREAM_ROWS)]
            figures.append(res.evaluate(batch)[column].item())
            res = res.update(batch)
        errors[column] = np.mean(figures) - 0.9 if column == "coverage" else np.mean(figures) / 4 - 1
    return errors


def main():
    runs = Parallel(-1)(delayed(follow)(*pair) for pair in product((0, 1, 10, 100, 250, 500), range(SEEDS)))
    worst = pd.DataFrame(runs).groupby("rows in a batch").agg(lambda errors: max(errors, key=abs))
    show(
        f"The worst of {SEEDS} streams: the error in the coverage, and the relative error in the mean length",
        worst,
    )


if __name__ == "__main__":
    main()
