"""How often a censored Weibull fit misses, beside the best sets of the true law. docs/durations.md has the result."""

import warnings

import numpy as np
import pandas as pd
from scipy import optimize, stats
from timing import show

import lcpi

ROWS, FRESH_ROWS, REPEATS, CENSORED = 1_000, 1_000, 30, 0.4


def draw(rows, shape, rng):
    """Three predictors, and each row's true law."""
    x = pd.DataFrame(
        {"a": rng.normal(size=rows), "b": rng.uniform(-1, 1, rows), "c": rng.integers(2, size=rows)}
    )
    return x, stats.weibull_min(shape, scale=np.exp(3 + x.to_numpy() @ [0.4, -0.3, 0.3]))


def oracle_miss_rate(law, length):
    """By brute force: the cells of a fine grid with the highest density, until the length is spent."""
    edges = law.ppf(np.linspace(0, 1, 1_001)[:-1, None])
    widths = np.sort(np.diff(edges, axis=0).ravel())  # each cell holds a probability of 1 / 1,000
    return 1 - np.searchsorted(np.cumsum(widths), length * FRESH_ROWS) / (1_000 * FRESH_ROWS)


def ratios(shape, slope):
    """Censoring follows a predictor with that slope. At these lengths, the oracle covers 50, 80 and 90%."""
    rng = np.random.default_rng(0)
    fresh, truth = draw(FRESH_ROWS, shape, rng)
    best = np.array([0.5, 0.2, 0.1])
    lengths = [
        optimize.brentq(lambda size, miss: oracle_miss_rate(truth, size) - miss, 1, 500, miss, xtol=0.01)
        for miss in best
    ]
    misses = []
    for _ in range(REPEATS):
        data, law = draw(ROWS, shape, rng)
        y, end = law.rvs(random_state=rng), np.exp(slope * data["a"]) * rng.exponential(size=ROWS)
        end *= np.quantile(y / end, 1 - CENSORED)
        data = data.assign(time=np.minimum(y, end), status=y <= end)
        res = lcpi.fit("Surv(time, status) ~ a + b + c", data, length=lengths[0], unlabeled=fresh)
        sets = [res.calibrate(length=length).predict(fresh).fillna(0) for length in lengths]
        misses.append([1 - np.mean(truth.cdf(own["upper"]) - truth.cdf(own["lower"])) for own in sets])
    return {"shape": shape, "slope": slope} | dict(
        zip(["50%", "80%", "90%"], np.mean(misses, axis=0) / best, strict=True)
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", lcpi.EmptyIntervalWarning)
    table = pd.DataFrame([ratios(shape, slope) for shape in (0.8, 1.5, 4) for slope in (0, -0.5)])
    show("Misses, over the oracle's at the same length", table)
