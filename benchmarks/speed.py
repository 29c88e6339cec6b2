"""Time and memory beside other tools, and their growth with the rows. docs/speed.md has the results."""

import argparse
import shutil
import subprocess
import sys
import tempfile
import warnings
from functools import partial

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from timing import peak_bytes, seconds, show, show_machine, side_by_side

import lcpi

MGCV = """
suppressMessages(library(mgcv)); d <- read.csv(commandArgs(TRUE))
terms <- paste(sprintf("s(x%d, bs='cr', k=10)", 0:3), collapse="+")
formulas <- list(as.formula(paste("y ~", terms)), as.formula(paste("~", terms)))
times <- replicate(3, system.time(predict(gam(formulas, family=gaulss(), data=d, optimizer="efs"), d))[["elapsed"]])
cat(median(times))
"""


def linear_data(rows, width):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({f"x{i}": rng.standard_normal(rows) for i in range(width)})
    noise = np.exp(0.3 * frame["x0"] - 0.2 * frame["x1"]) * rng.standard_normal(rows)
    return frame.assign(y=frame.to_numpy() @ rng.standard_normal(width) + noise), "y ~ " + " + ".join(
        frame.columns
    )


def row(job, beside, ours, theirs, target=np.nan):
    return {
        "job": job,
        "beside": beside,
        "lcpi": ours,
        "theirs": theirs,
        "ratio": ours / theirs,
        "target": target,
    }


def linear_jobs(data, formula):
    return (
        lambda: lcpi.fit(formula, data, length=3).predict(data),
        lambda: smf.ols(formula, data).fit().get_prediction(data).summary_frame(),
    )


def against_statsmodels():
    for rows, width, repeats, target in ((10**6, 20, 3, 0.5), (10**5, 10, 9, 1.0), (10**3, 5, 41, 1.5)):
        jobs, name = linear_jobs(*linear_data(rows, width)), f"linear, n={rows:,}, p={width}"
        yield row(f"{name} (s)", "statsmodels", *side_by_side(*jobs, repeats=repeats), target)
        if rows == 10**6:
            yield row(f"{name} (MB)", "statsmodels", *(peak_bytes(job) / 1e6 for job in jobs), target)
    data, formula = linear_data(10**5, 2)
    data["g"] = np.char.add("level ", np.random.default_rng(1).integers(200, size=10**5).astype(str))
    text, categorical = (
        linear_jobs(frame, formula + " + g") for frame in (data, data.astype({"g": "category"}))
    )
    ours, theirs, declared = side_by_side(*text, categorical[0], repeats=1)
    yield row("text factor of 200 levels, n=100,000 (s)", "statsmodels", ours, theirs)
    yield row("the same (s)", "lcpi on a Categorical", ours, declared)


def against_conformal():
    from crepes import WrapRegressor
    from mapie.regression import SplitConformalRegressor
    from sklearn.linear_model import LinearRegression

    warnings.simplefilter("ignore", lcpi.EmptyIntervalWarning)  # importing these resets the filters
    data, formula = linear_data(10**5, 10)
    x, y, cut = data.drop(columns="y").to_numpy(), data["y"].to_numpy(), 75_000

    def with_mapie():
        model = SplitConformalRegressor(LinearRegression(), prefit=False).fit(x[:cut], y[:cut])
        model.conformalize(x[cut:], y[cut:]).predict_interval(x)

    def with_crepes():
        model = WrapRegressor(LinearRegression())
        model.fit(x[:cut], y[:cut])
        model.calibrate(x[cut:], y[cut:])
        model.predict_int(x, confidence=0.9)

    ours, *theirs = side_by_side(linear_jobs(data, formula)[0], with_mapie, with_crepes, repeats=5)
    for name, time in zip(("MAPIE", "crepes"), theirs, strict=True):
        yield row("linear, n=100,000, p=10 (s)", f"{name}, constant width", ours, time)


def against_mgcv():
    if (
        not shutil.which("Rscript")
        or subprocess.run(["Rscript", "-e", "library(mgcv)"], capture_output=True).returncode
    ):
        print("Skipping the smooths: R or its mgcv is not installed.")
        return
    rng = np.random.default_rng(0)
    d = pd.DataFrame({f"x{i}": rng.random(10_000) for i in range(4)})
    sd = np.exp(0.5 * np.sin(5 * d.x0) + 0.6 * d.x1 - (d.x2 - 0.5) ** 2 - 0.5)
    d["y"] = 2 * np.sin(np.pi * d.x0) + np.exp(2 * d.x1) + np.cos(9 * d.x2) + sd * rng.standard_normal(10_000)
    terms = " + ".join(f"s(x{i}, k=10)" for i in range(4))
    (ours,) = side_by_side(
        lambda: lcpi.fit(f"y ~ {terms}", d, length=2, variance=f"~ {terms}").predict(d), repeats=5
    )
    with tempfile.TemporaryDirectory() as folder:
        d.to_csv(f"{folder}/d.csv", index=False)
        theirs = float(
            subprocess.check_output(["Rscript", "-e", MGCV.strip().replace("\n", ";"), f"{folder}/d.csv"])
        )
    yield row("four smooths in both parts, n=10,000 (s)", "mgcv", ours, theirs, 0.15)


def against_numpy():
    data, formula = linear_data(10**6, 2)
    res = lcpi.fit(formula, data.head(5_000), length=3, unlabeled=data)
    sd = res.predict(data)["sd"].to_numpy()
    log_sd, tau = np.log(sd), -res.log_threshold - np.log(2 * np.pi) / 2
    jobs = lambda: res.calibrate(length=2), lambda: np.mean(2 * sd * np.sqrt(2 * np.maximum(tau - log_sd, 0)))
    yield row(
        "calibrate(length=), N=1,000,000 (s)", "one NumPy mean length", *side_by_side(*jobs, repeats=21), 6
    )


def imports():
    def time(module):
        script = (
            f"import time; start = time.perf_counter(); import {module}; print(time.perf_counter() - start)"
        )
        return float(subprocess.check_output([sys.executable, "-c", script]))

    yield row(
        "import (s)",
        "statsmodels.api",
        *np.median([[time("lcpi"), time("statsmodels.api")] for _ in range(5)], axis=0),
        0.5,
    )


def growth():
    """Nanoseconds for each row, and peak memory; predict's output takes 50 bytes for each row."""
    data, formula = linear_data(10**7, 5)
    labeled = data.head(3_000).assign(y=lambda frame: np.exp(frame["y"] / 10))
    settings = {name: {"family": name} for name in ("normal", "t", "empirical")}
    settings |= {
        "normal, log": {"transform": "log"},
        "t, log": {"family": "t", "transform": "log"},
        "auto": {"family": "auto"},
    }
    for name, options in settings.items():
        res = lcpi.fit(formula, labeled, length=0.3, **options)
        res.summary()
        tabulated = name in ("t, log", "auto")
        for rows in (2 * 10**4, 6 * 10**4) if tabulated else (10**5, 10**6, 10**7):
            frame, held = data.head(rows), []
            calibrate, predict = partial(res.calibrate, unlabeled=frame), partial(res.predict, frame)
            jobs = {"calibrate": partial(keep, held, calibrate), "predict": predict}
            found = {f"{job} ns": seconds(call) / rows * 1e9 for job, call in jobs.items()}
            found["summary ns"] = seconds(held.pop().summary) / rows * 1e9
            found |= {f"{job} MB": peak_bytes(call) / 1e6 for job, call in jobs.items()}
            yield {"model": name, "rows": rows} | found


def keep(results, job):
    results.append(job())


def summary_time(rows):
    data, formula = linear_data(rows, 10)
    fit = partial(lcpi.fit, formula, data, length=3)
    return {"rows": rows, "fit (s)": seconds(fit), "first summary (s)": seconds(fit().summary)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["ratios", "growth"], help="of ratios, growth")
    parts = parser.parse_args().parts
    warnings.simplefilter("ignore", lcpi.EmptyIntervalWarning)
    show_machine()
    if "ratios" in parts:
        groups = against_statsmodels, against_mgcv, against_numpy, imports, against_conformal
        show("Side by side", pd.DataFrame([found for group in groups for found in group()]).set_index("job"))
    if "growth" in parts:
        show("Unlabeled and new rows", pd.DataFrame(growth()).set_index(["model", "rows"]), 1)
        show(
            "Labeled rows, p=10", pd.DataFrame(map(summary_time, 10 ** np.arange(3, 7))).set_index("rows"), 2
        )


if __name__ == "__main__":
    main()
