"""Windows on a step beside rounded sets, on real rows; and their time. See docs/accuracy.md and speed.md."""

import argparse
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
from real_data import DEVELOPMENT, TEN, DataSet, folds
from speed import linear_data
from timing import peak_bytes, show, show_machine, side_by_side

import lcpi
from lcpi import Window

DELIVERIES = DataSet("modeldata", "deliveries", "time_to_delivery", "hour distance", "day")
POSITIVE = (
    "Boston",
    "Auto",
    "Hitters",
    "College",
    "GAGurine",
    "HousePrices",
    "SLID",
    "Sacramento",
    "ames",
    "Computers",
)
STEPS = (2, 3, 4)  # in a mean length


def _rounded(res, rows, step, outward):
    """The free sets' ends, rounded. An empty set becomes the fit."""
    found = res.predict(rows)
    lower, upper = (found[end].fillna(found["fit"]) / step for end in ("lower", "upper"))
    return (
        (np.floor(lower) * step, np.ceil(upper) * step)
        if outward
        else (lower.round() * step, upper.round() * step)
    )


def _rounded_to_length(res, rows, step, length, outward):
    """The free sets are as long as they can be without passing that mean length once they are rounded."""
    low, high = 0.0, 2 * length
    for _ in range(14):
        middle = (low + high) / 2
        lower, upper = _rounded(res.calibrate(length=middle), rows, step, outward)
        low, high = (middle, high) if (upper - lower).mean() <= length else (low, middle)
    return _rounded(res.calibrate(length=low or high), rows, step, outward)


def _losses(y, lower, upper):
    distance = np.maximum(lower - y, 0) + np.maximum(y - upper, 0)
    return {"misses": np.mean(distance > 0), "distance": distance.mean(), "length": (upper - lower).mean()}


def beside_rounding(data):
    """At the length at which a constant band holds 80%, to one digit, with each of three steps."""
    frame = data.load()
    rough = data.budgets(frame)[1]
    for train, test in folds(frame):
        y = test[data.response]
        res = lcpi.fit(data.formula(frame), train, length=rough, transform="log", unlabeled=test)
        for steps in STEPS:
            step = float(f"{rough / steps:.1g}")
            ends = {
                "rounded": _rounded_to_length(res, test, step, steps * step, outward=False),
                "rounded outward": _rounded_to_length(res, test, step, steps * step, outward=True),
            }
            for minimize in ("distance", "misses"):
                found = res.calibrate(length=steps * step, window=Window(step, minimize=minimize)).predict(
                    test
                )
                ends[f"window, {minimize}"] = found["lower"], found["upper"]
            for method, (lower, upper) in ends.items():
                yield {"data": data.name, "steps": steps, "method": method, **_losses(y, lower, upper)}


def real_rows():
    chosen = [DELIVERIES, *(data for data in DEVELOPMENT if data.name in POSITIVE)]
    runs = pd.DataFrame([row for data in chosen for row in beside_rounding(data)])
    means = runs.groupby(["data", "steps", "method"], sort=False).mean()
    show("deliveries", means.loc["deliveries"], 4)
    for measure in ("misses", "distance"):
        table = means[measure].unstack()
        ratios = np.log(table.div(table["rounded"], axis=0)).groupby("data", sort=False).mean()
        ratios.loc["median"] = ratios.median()
        show(f"{measure}, over those of the rounded sets", np.exp(ratios))


def _beside_free_sets(model, res, rows, length, repeats):
    """Finding λ on the rows, and predicting them."""
    step = length / 6
    forms = {
        "Window()": Window(),
        "step": Window(step),
        "three widths": Window(widths=[length / 2, length, 2 * length]),
        "step and three widths": Window(step, [length / 2, length, 2 * length]),
        "step, misses": Window(step, minimize="misses"),
        "a step 1,000 times finer": Window(step / 1_000),
    }
    if model == "default":
        forms["60 widths"] = Window(widths=length / 20 * np.arange(1, 61))

    def job(window):
        return res.calibrate(length=length, unlabeled=rows, window=window).predict(rows)

    free_bytes = peak_bytes(partial(job, None)) if model == "default" else np.nan
    for name, window in forms.items():
        ours, free = side_by_side(
            partial(job, window), partial(job, None), repeats=repeats, clock=time.process_time
        )
        memory = peak_bytes(partial(job, window)) / free_bytes if model == "default" else np.nan
        yield {
            "model": model,
            "form": name,
            "seconds": ours,
            "free sets": free,
            "ratio": ours / free,
            "memory": memory,
        }


def speed(auto_rows):
    rows, formula = linear_data(10**6, 5)
    yield from _beside_free_sets("default", lcpi.fit(formula, rows[:10_000], length=3), rows, 3.0, 3)
    houses = next(data for data in TEN if data.name == "SaratogaHouses")
    frame = houses.load()
    res = lcpi.fit(houses.formula(), frame, length=120e3, learner="auto", family="auto")
    rows = frame.sample(auto_rows, replace=True, random_state=0)
    rows["livingArea"] *= np.random.default_rng(0).lognormal(
        0, 0.05, auto_rows
    )  # so that no two rows are alike
    yield from _beside_free_sets("auto", res, rows, 120e3, 1)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["real", "speed"], help="of real, speed")
    parser.add_argument("--auto-rows", type=int, default=20_000)
    given = parser.parse_args()
    warnings.simplefilter("ignore", lcpi.LcpiWarning)
    show_machine()
    if "real" in given.parts:
        real_rows()
    if "speed" in given.parts:
        show("Beside the free sets", pd.DataFrame(speed(given.auto_rows)).set_index(["model", "form"]), 2)


if __name__ == "__main__":
    main()
