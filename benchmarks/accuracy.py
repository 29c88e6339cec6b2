"""Error rates at the same mean length, on public data sets. docs/accuracy.md gives the protocol."""

import argparse
import logging
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from counts import show_counts, show_rain
from joblib import Parallel, delayed
from peers import PEERS
from real_data import DEVELOPMENT, TEN, folds
from sklearn.ensemble import RandomForestRegressor
from timing import seconds, show, show_machine, side_by_side

import lcpi

# Mean error rates of 17 other methods under the same protocol, recorded without lcpi. Every score is against these.
RECORDED = pd.read_csv(Path(__file__).with_name("peer_error_rates.csv"), index_col="data")
METHODS = {
    "lcpi linear": lambda data_set, frame: {"formula": data_set.formula()},
    "lcpi s()": lambda data_set, frame: {"formula": data_set.formula(frame)},
    "lcpi auto": lambda data_set, frame: {"formula": data_set.formula(), "learner": "auto", "family": "auto"},
}


def error_rates(data_set, methods, peers, seeds):
    warnings.simplefilter("ignore", lcpi.LcpiWarning)
    logging.disable(logging.INFO)  # MAPIE logs every crossing of its quantiles
    frame = data_set.load()
    lengths, x, y = data_set.budgets(frame), data_set.matrix(frame), frame[data_set.response].to_numpy(float)
    errors = {}
    for train, test in folds(frame):
        for name, seed in product(methods, range(seeds)):
            options = METHODS[name](data_set, frame)
            res = lcpi.fit(data=train, length=lengths[0], unlabeled=test, rng=seed, **options)
            errors.setdefault(name, []).append(1 - res.tradeoff(lengths, test)["coverage"].mean())
        for peer in peers:
            found = peer(x[train.index], y[train.index], x[test.index], y[test.index], lengths)
            errors.setdefault(peer.__name__, []).append(np.mean(found))
    return {name: np.mean(found) for name, found in errors.items()}


def with_overall(table):
    return pd.concat([table, np.exp(np.log(table).mean()).to_frame("overall").T])


def fit_times(data_set):
    frame = data_set.load()
    x, y = data_set.matrix(frame), frame[data_set.response]
    options = {"length": data_set.lengths[1], "learner": "auto", "family": "auto"}
    (theirs,) = side_by_side(lambda: RandomForestRegressor().fit(x, y), repeats=3)
    ours = seconds(lambda: lcpi.fit(data_set.formula(), frame, **options))
    return {"lcpi auto (s)": ours, "default forest (s)": theirs, "ratio": ours / theirs}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts",
        nargs="*",
        default=["glm", "auto", "peers", "counts", "time"],
        help="of glm, auto, peers, counts, time",
    )
    parser.add_argument("--development", action="store_true", help="use the development data sets")
    parser.add_argument("--seeds", type=int, default=3, help="over which lcpi's error rates are averaged")
    arguments = parser.parse_args()
    sets = DEVELOPMENT if arguments.development else TEN
    methods = [name for name in METHODS if ("auto" if "auto" in name else "glm") in arguments.parts]
    peers = PEERS if "peers" in arguments.parts else []
    show_machine()
    if methods or peers:
        found = Parallel(-1)(
            delayed(error_rates)(data_set, methods, peers, arguments.seeds) for data_set in sets
        )
        errors = pd.DataFrame(found, [data_set.name for data_set in sets])
        show("Error rates", errors, 4)
        if not arguments.development:
            best = RECORDED.min(axis=1)
            show("This run, over the best recorded peer", with_overall(errors.div(best, axis=0)).T)
            show("The recorded peers, over the best of them", with_overall(RECORDED.div(best, axis=0)).T, 2)
        elif peers:
            best = errors.drop(columns=methods).min(axis=1)
            show("Over the best peer of this run", with_overall(errors[methods].div(best, axis=0)))
    if "counts" in arguments.parts:
        show_counts()
        show_rain()
    if "time" in arguments.parts:
        largest = [data_set for data_set in TEN if len(data_set.load()) == 6_000]
        show("Time to fit", pd.DataFrame(map(fit_times, largest), [data_set.name for data_set in largest]), 1)


if __name__ == "__main__":
    main()
