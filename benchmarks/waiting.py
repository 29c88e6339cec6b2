"""The waits at a notebook, in processor time on one thread. docs/speed.md has the results."""

import argparse
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy import signal, special, stats
from sklearn.ensemble import RandomForestRegressor
from speed import row
from threadpoolctl import threadpool_limits
from timing import show, show_machine, side_by_side

import lcpi

timed = partial(side_by_side, repeats=3, clock=time.process_time)


def curved(rows):
    """Six predictors, with curves, an interaction and skewed noise of changing size."""
    rng = np.random.default_rng(0)
    x = rng.random((6, rows))
    mean = 5 + 2 * np.sin(np.pi * x[0] * x[1]) + 4 * (x[2] - 0.5) ** 2 + x[3]
    return pd.DataFrame({f"x{i}": x[i] for i in range(6)}).assign(
        y=mean + (0.1 + 0.3 * x[4]) * (rng.gamma(4, size=rows) - 4) / 2
    )


def successes(rows):
    rng = np.random.default_rng(0)
    x, trials = rng.standard_normal((2, rows)), rng.integers(5, 60, rows)
    chance = special.expit(0.5 * x[0] - 0.3 * x[1])
    k = rng.binomial(trials, rng.beta(10 * chance, 10 * (1 - chance)))
    return pd.DataFrame({"x0": x[0], "x1": x[1], "n": trials, "k": k})


def panel(units, periods):
    rng = np.random.default_rng(0)
    drift = signal.lfilter([0.4], [1, -0.9], rng.standard_normal((units, periods)))
    t = np.tile(np.arange(periods), units)
    y = 10 + np.sin(t % 7) + drift.ravel() + 0.5 * rng.standard_normal(len(t))
    return pd.DataFrame({"unit": np.repeat(np.arange(units), periods), "t": t, "y": y})


def auto():
    data = curved(2_000)
    forest = partial(RandomForestRegressor(random_state=0).fit, data.drop(columns="y"), data["y"])

    def job(rows):
        return lcpi.fit("y ~ .", data[:rows], length=1, learner="auto", family="auto").summary()

    sizes = (100, 400, 700, 2_000)
    unit, *times = timed(forest, *(partial(job, rows) for rows in sizes))
    for rows, ours in zip(sizes, times, strict=True):
        yield row(f"auto, fit and summary, n={rows:,}", "a forest's fit, n=2,000", ours, unit, 8)


def summary_over_fit(name, fit, target):
    both, alone = timed(lambda: fit().summary(), fit)
    return row(f"{name}: summary", "its fit", both - alone, alone, target)


def summaries():
    fit = partial(lcpi.fit, "k ~ x0 + x1", successes(4_000), length=12, trials="n", family="betabinomial")
    yield summary_over_fit("beta-binomial, n=4,000", fit, 5)
    fit = partial(lcpi.fit, "y ~ C(t % 7) + ar(t | unit)", panel(20, 150), length=3, horizon=14)
    yield summary_over_fit("20 series of 150 periods", fit, 4)


def laws():
    data = curved(2_000)
    res = lcpi.fit("y ~ .", data, length=1, family="auto")

    def many_cdfs():
        law = res.distribution(data)
        return [law.cdf(y) for y in np.linspace(4, 9, 50)]

    yield row("50 calls of cdf, n=2,000", "one predict", *timed(many_cdfs, partial(res.predict, data)), 5)

    def fit_with(family):
        def law(model, x):
            return family(1 + 4 * x["x4"].to_numpy(), loc=5 + x["x3"].to_numpy(), scale=0.5)

        return lcpi.fit("y ~ .", data[:300], length=1, learner=lcpi.Estimator(None, prefit=True, law=law))

    jobs = partial(fit_with, stats.exponnorm), partial(fit_with, stats.gamma)
    yield row("a SciPy law with no closed quantiles, n=300", "one that has them", *timed(*jobs))


def main():
    groups = {group.__name__: group for group in (auto, summaries, laws)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(groups), help="of " + ", ".join(groups))
    parts = parser.parse_args().parts
    warnings.simplefilter("ignore", lcpi.LcpiWarning)
    show_machine()
    with threadpool_limits(1):
        show("Seconds", pd.DataFrame([found for part in parts for found in groups[part]()]).set_index("job"))


if __name__ == "__main__":
    main()
