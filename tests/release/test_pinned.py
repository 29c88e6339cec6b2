"""One model of each kind gives the numbers that it gave when it was pinned, to a hundredth of a standard error.

A solver may stop anywhere that near its optimum. Saved files, which need no solver, are held to 1e-9.

Move a pin only to correct or improve that model, in a commit that says so:
`python -m tests.release.test_pinned NAME...` writes its numbers again.
"""

import json
import sys
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pytest
from sklearn.linear_model import Ridge

import lcpi
from tests.helpers import NUMBERS, make_frame, quiet_fit

PINS = Path(__file__).with_name("pinned.json")


def frame(rows, seed):
    """With groups k, a time t, weights w, an exposure e, overdispersed counts n, and an amount that is often 0.

    Also a share, successes out of 20 trials, and a time that is censored at 14 or seen at inspections.
    """
    data, r = make_frame(rows, seed), np.random.default_rng([seed, 1])
    k, e = np.arange(rows) % 20, r.uniform(1, 3, rows)
    signal = data["y"] - 13 + np.sin(k)
    return data.assign(
        k=k,
        t=np.arange(rows) + (0 if rows > 100 else 160),
        w=r.uniform(0.5, 2, rows),
        e=e,
        grouped=signal,
        n=r.poisson(e * np.exp(1 + signal / 4) * r.gamma(4, 1 / 4, rows)),
        amount=np.maximum(signal, 0),
        share=1 / (1 + np.exp(-signal / 2)),
        trials=20,
        successes=r.binomial(20, 1 / (1 + np.exp(-signal / 2))),
        time=np.minimum(data["y"], 14),
        seen=data["y"] <= 14,
        inspected=np.floor(data["y"]),
    )


DATA, NEW = frame(160, seed=7), frame(40, seed=8)
COUNTS = {"formula": "n ~ x + g + offset(log(e))", "length": 8}
SUCCESSES = {"formula": "successes ~ x + g", "trials": "trials", "length": 8}
MODELS = {
    "glm": {},
    "typed variance": {"variance": "~ log(x)"},
    "smooth": {"formula": "y ~ s(x) + g"},
    "t": {"family": "t"},
    "empirical": {"family": "empirical"},
    "log": {"transform": "log"},
    "t, asinh": {"family": "t", "transform": "asinh"},
    "auto family": {"family": "auto"},
    "knn": {"learner": "knn"},
    "forest": {"learner": "forest"},
    "regressor": {"learner": Ridge()},
    "auto learner": {"learner": "auto", "family": "auto"},
    "limits and groups": {"min_length": 1.6, "max_length": 2.2, "bounds": (8, 19), "by": "g"},
    "grid": {"grid": lcpi.Grid(points=500)},
    "cross-fitted": {"length": None, "coverage": 0.8},
    "share": {"length": None, "coverage": 0.8, "calibration": 0.3},
    "two stages": {"length": None, "coverage": 0.8, "calibration": NEW, "two_stage": True},
    "poisson": COUNTS | {"family": "poisson"},
    "negbin": COUNTS | {"family": "negbin"},
    "negbin, smooth and random": COUNTS | {"family": "negbin", "formula": "n ~ s(x) + (1 | k)"},
    "negbin, clusters": COUNTS | {"family": "negbin", "variance": "~ x", "cluster": "k"},
    "negbin, HC3": COUNTS | {"family": "negbin", "cov_type": "HC3", "predictive": True},
    "poisson, weights and levels": COUNTS
    | {"family": "poisson", "formula": "n ~ x + C(k)", "sampling_weights": "w"},
    "whole numbers": {"formula": "n ~ x", "length": 8, "discrete": True, "transform": "asinh"},
    "whole numbers, auto": {"formula": "n ~ x", "length": 8, "discrete": True, "family": "auto"},
    "random effects": {"formula": "grouped ~ x + (x || k)"},
    "random effects, clusters": {"formula": "grouped ~ x + (1 | k)", "cluster": "k"},
    "smooth, clusters": {"formula": "grouped ~ s(x)", "cluster": "k", "family": "t"},
    "time": {"formula": "y ~ x + t", "time": "t", "length": None, "coverage": 0.8},
    "sampling weights": {"sampling_weights": "w", "family": "empirical"},
    "offsets": {"formula": "y ~ g + offset(x)", "var_weights": "w"},
    "piles": {"formula": "amount ~ x + g", "family": "empirical"},
    "piles, auto": {"formula": "amount ~ x + g", "family": "auto"},
    "predictive": {"predictive": True},
    "predictive t, log": {"predictive": True, "family": "t", "transform": "log"},
    "gamma": {"family": "gamma"},
    "weibull": {"family": "weibull"},
    "beta": {"formula": "share ~ x + g", "family": "beta", "length": 0.3},
    "binomial": SUCCESSES | {"formula": "successes ~ x + (1 | k)"},
    "betabinomial": SUCCESSES | {"family": "betabinomial"},
    "censored": {"formula": "Surv(time, seen) ~ x + g"},
    "censored t, smooth": {"formula": "Surv(time, seen) ~ s(x)", "family": "t"},
    "inspected": {"formula": 'Surv(inspected, inspected + 1, type="interval2") ~ x', "transform": "log"},
    "drift": {"formula": "grouped ~ x + ar(t | k)"},
    "drifting counts": COUNTS | {"formula": "n ~ x + ar(t)", "family": "poisson"},
    "dask": {"data": dd.from_pandas(DATA, npartitions=2)},
    "dask, negbin": COUNTS | {"data": dd.from_pandas(DATA, npartitions=2), "family": "negbin"},
    "fitted model": {
        "formula": "y ~ x",
        "learner": lcpi.Estimator(Ridge().fit(NEW[["x"]], NEW["y"]), prefit=True),
    },
}


def numbers(name):
    res = quiet_fit(**{"formula": "y ~ x + g", "data": DATA, "length": 2.0, **MODELS[name]})
    pinned = res.predict(NEW.head(4))[NUMBERS].to_dict("list")
    pinned["cross-validated"] = res.evaluate()[["mean_length", "coverage"]].iloc[0].tolist()
    return pinned | {"standard errors": res.bse.head(3).tolist() + res.variance_bse.head(1).tolist()}


@pytest.mark.parametrize("name", MODELS)
def test_the_fit_has_not_moved(name):
    found, pinned = numbers(name), json.loads(PINS.read_text())[name]
    # No figure is known better than a mean of all the rows is: in units of the noise, or as a share of itself.
    error = 0.01 / np.sqrt(len(DATA))
    for column in NUMBERS:
        np.testing.assert_allclose(
            found[column], pinned[column], 0, error * min(pinned["sd"]), err_msg=column
        )
    for figures in ("cross-validated", "standard errors"):
        np.testing.assert_allclose(found[figures], pinned[figures], error, err_msg=figures)


if __name__ == "__main__":
    pins = json.loads(PINS.read_text()) | {name: numbers(name) for name in sys.argv[1:]}
    PINS.write_text(
        "{\n" + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in pins.items()) + "\n}\n"
    )
