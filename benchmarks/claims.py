"""The audit of claims: what lcpi prints, against what fresh rows get. docs/audit.md has the result.

A setting is a design, a response, a learner and a size; `audit/` has the first two. It gives two cells, one for each
target. A form of window is a line of `FORMS`, and its settings have a third cell, for the guarantee of `calibration=`.
"""

import argparse
import os
import sys
import time
import warnings
import zlib
from dataclasses import dataclass
from itertools import product

import dask.dataframe as dd
import numpy as np
import pandas as pd
import scipy
from audit.designs import DESIGNS, FEWEST_ROWS, MOST_ROWS, between
from audit.responses import FOR_WINDOWS, RESPONSES, SOME
from audit.wrong_models import CROSSES, WRONG_DESIGNS, WRONG_RESPONSES
from joblib import Parallel, delayed
from tqdm import tqdm

import lcpi
from lcpi.display.opening import opening

TOLERANCE, WORST_CLAIM = 0.03, 0.05  # in coverage, beyond two standard errors
USUAL_EXCESS, WORST_EXCESS = 1.3, 2.0  # of the length, over what the fit needs: on average, and in any repeat
WORST_SHORT_EXCESS = 3.0  # for a series of under `FEWEST_ROWS`
LENGTH_TOLERANCE = 0.03  # relative, beyond two standard errors
EXACT_LENGTH = 0.005  # relative; an error in the mean length that needs no standard error
LENGTH_ERRORS = 1.5  # the most by which its true errors may exceed the printed one, beyond chance
HOLD, FLAGGED = 0.98, 0.05  # the least share of the cells, and the greatest share of the sound studies
QUICK = {
    "right": 0.08,
    "window": 0.08,
    "after": 0.2,
    "wrong": 0.5,
}  # the share of each kind of setting in the quick form


WINDOW_RESPONSES = ("lognormal", "gamma", "negbin", "censored 20%", "any shape", *FOR_WINDOWS)
AFTER_RESPONSES = (
    "normal",
    "lognormal",
    "heavy tails",
    "any shape",
    "gamma",
    "negbin",
    "beta",
    "binomial",
    "censored 40%",
)
WINDOW_DESIGNS = (*SOME, "on Dask", "drifting panel, next")


def _form(step=False, widths=(), **options):
    """From a step that suits the response, and whether that is whole numbers, to the options of `calibrate`."""

    def form(size, whole):
        offered = [size * count + whole * (size > 1) for count in widths] or None
        return {"window": lcpi.Window(size if step else None, offered, **options)}

    return form


FORMS = {
    "window": _form(),
    "step": _form(step=True),
    "widths": _form(step=True, widths=(2, 4, 6, 10, 20)),
    "many widths": _form(step=True, widths=(1, 2, 3, 4, 5, 6, 8, 10, 20)),
    "dear above": _form(step=True, miss_costs=(1, 4)),
    "fewest misses": _form(minimize="misses"),
    "fewest misses, widths": _form(step=True, widths=(2, 4, 6, 10, 20), minimize="misses"),
    "widths, no step": _form(widths=(2, 3, 4, 6, 10, 20), minimize="misses"),
    "upper": _form(side="upper"),
    "lower, step": _form(step=True, side="lower"),
    "percent": _form(step=True),
    "percent, free": lambda size, whole: {},
    "importance": lambda size, whole: {"window": lcpi.Window(), "importance": "value"},
}
# Each learner's most rows, and its cost.
LEARNERS = {"glm": (MOST_ROWS, 1), "knn": (2_000, 3), "forest": (1_000, 8), "auto": (1_000, 20)}
LEARNERS |= {"own mean": (1_000, 8), "own law": (1_000, 8)}
FEWEST_REPEATS, ROWS_IN_ALL = 3, 6_000  # the latter over a cheap setting's repeats, each counting 200 more


def _learner(name):
    """The user's own mean is boosting, and the user's own law a quantile forest."""
    if not name.startswith("own"):
        return name
    from lightgbm import LGBMRegressor
    from quantile_forest import RandomForestQuantileRegressor
    from sklearn.compose import make_column_selector, make_column_transformer
    from sklearn.linear_model import LinearRegression
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import OneHotEncoder

    if name == "own least squares":
        return lcpi.Estimator(LinearRegression())
    if name == "own mean":
        # LightGBM takes every core unless told, and then waits on the other settings' processes.
        booster = LGBMRegressor(n_estimators=40, num_leaves=8, min_child_samples=5, n_jobs=1, verbose=-1)
        return lcpi.Estimator(booster)
    coded = (
        OneHotEncoder(handle_unknown="ignore", sparse_output=False),
        make_column_selector(dtype_exclude="number"),
    )
    forest = RandomForestQuantileRegressor(30, min_samples_leaf=5, max_samples_leaf=None)
    levels = list(np.arange(1, 20) / 20)
    return lcpi.Estimator(
        make_pipeline(make_column_transformer(coded, remainder="passthrough"), forest),
        law=lambda model, x: pd.DataFrame(model.predict(x, quantiles=levels), columns=levels),
    )


def _options(design, response, learner):
    """Those of the response under this learner; None if that is not tried."""
    if learner == "glm":
        return None if "Dask" in design and response.glm.get("family") == "auto" else response.glm
    terms = _design(design)(FEWEST_ROWS, *np.random.default_rng(0).spawn(2)).terms
    has_effects = "|" in terms or "ar(" in terms
    if learner == "own law" and (has_effects or "family" in (response.others or {})):
        return None
    if design == "interaction in groups" and response.glm == {"family": "poisson"}:
        return response.glm
    return response.others if response.with_effects or not has_effects else None


@dataclass(frozen=True)
class Setting:
    """What is the same in every repeat."""

    design: str
    response: str
    learner: str
    rows: int
    seed: int
    repeats: int
    form: str = ""  # of `FORMS`

    @property
    def model(self):
        is_right = self.design in DESIGNS and self.response in RESPONSES
        return (
            "after" if self.form == "after" else "window" if self.form else "right" if is_right else "wrong"
        )


def settings(seed, effort=1.0):
    """The range of sizes is cut into as many parts as there are draws, so that both ends are met."""
    for design, name, learner in product(DESIGNS, RESPONSES, LEARNERS):
        response, (most, cost) = RESPONSES[name], LEARNERS[learner]
        most = most if learner == "glm" else min(most, DESIGNS[design][1])
        if (
            not most
            or design not in (response.designs or DESIGNS)
            or _options(design, response, learner) is None
        ):
            continue
        r = np.random.default_rng([seed, zlib.crc32(f"{design} {name} {learner}".encode())])
        draws = response.sizes if learner == "glm" else 1
        for part in range(draws):
            rows = int(FEWEST_ROWS * (most / FEWEST_ROWS) ** ((part + r.random()) / draws))
            repeats = effort * max(ROWS_IN_ALL / (rows + 200) / cost / response.cost, FEWEST_REPEATS)
            repeats = effort * FEWEST_REPEATS if "Dask" in design or design == "many rows" else repeats
            yield Setting(design, name, learner, rows, int(r.integers(2**31)), round(repeats))


def window_settings(seed, effort=1.0):
    """Each form meets each response in two designs, and a flexible learner in one more."""
    for form, name in product(FORMS, WINDOW_RESPONSES):
        r, response = np.random.default_rng([seed, zlib.crc32(f"{form} {name}".encode())]), _response(name)
        designs = [design for design in WINDOW_DESIGNS if design in (response.designs or DESIGNS)]
        designs = [design for design in designs if _options(design, response, "glm") is not None]
        tried = [(str(design), "glm") for design in r.choice(designs, 2, replace=False)]
        tried += (
            [("independent", str(r.choice(["knn", "forest", "auto", "own law"])))]
            if name == "lognormal"
            else []
        )
        for design, learner in tried:
            most, cost = LEARNERS[learner]
            rows = between(r, 2 * FEWEST_ROWS, min(most, 2_000))
            repeats = effort * max(ROWS_IN_ALL / (rows + 200) / cost / response.cost / 2, FEWEST_REPEATS)
            yield Setting(design, name, learner, rows, int(r.integers(2**31)), round(repeats), form)


def after_settings(seed, effort=1.0):
    """A `probability` is the law's own claim, so the models are right, and have enough rows."""
    tried = [*product(("independent", "random groups"), AFTER_RESPONSES, ["glm"])]
    tried += product(["independent"], ["lognormal", "negbin"], ["knn", "forest", "auto", "own mean"])
    for design, name, learner in tried:
        r = np.random.default_rng([seed, zlib.crc32(f"after {design} {name} {learner}".encode())])
        rows, repeats = between(r, 400, 1_000), round(effort * FEWEST_REPEATS)
        yield Setting(design, name, learner, rows, int(r.integers(2**31)), repeats, "after")


def wrong_settings(seed, effort=1.0):
    for cross in CROSSES:
        for design, name, learner in product(cross.designs, cross.responses, cross.learners):
            r = np.random.default_rng([seed, zlib.crc32(f"{design} {name} {learner}".encode())])
            for part in range(cross.sizes):
                fewest, most = cross.rows
                rows = int(fewest * (most / fewest) ** ((part + r.random()) / cross.sizes))
                cost = LEARNERS.get(learner, LEARNERS["own mean"])[1] * _response(name).cost * cross.cost
                repeats = effort * max(ROWS_IN_ALL / (rows + 200) / cost / 2, FEWEST_REPEATS)
                yield Setting(design, name, learner, rows, int(r.integers(2**31)), round(repeats))


def _design(name):
    return WRONG_DESIGNS[name] if name in WRONG_DESIGNS else DESIGNS[name][0]


def _response(name):
    return (RESPONSES | FOR_WINDOWS | WRONG_RESPONSES)[name]


def _in_form(res, form, fresh):
    """The same fit, with sets of that form. Its step is about a quarter of their length."""
    whole, rough = fresh["y"].dtype.kind == "i", res.mean_length / 4
    size = max(round(rough), 1) if whole else float(f"{rough:.1g}")
    return res.calibrate(**FORMS[form](size, whole))


def _shorter_length(res, share, form, rows):
    """That share of the mean length. A window's form may not allow it, so it stays a tenth above the least possible."""
    if not form:
        return share * res.mean_length
    least = res.calibrate(coverage=0.05).predict(rows)
    if "percent" not in form:
        return max(share * res.mean_length, 1.1 * least["length"].mean())
    relative = max(
        share * res.mean_length / least["fit"].mean(), 1.1 * (least["length"] / least["fit"]).mean()
    )
    return f"{100 * relative:.3f}%"


def _guarantee(res, asked, fresh, r):
    """The fresh rows are exchangeable, so some can calibrate for the others."""
    for _ in range(4):
        rows = fresh.sample(frac=1, random_state=r)
        covers = res.calibrate(calibration=rows[:99]).covers(rows[99:])
        yield {"target": "guarantee", "asked": asked, "fresh": covers.mean()}


def _after(res, fresh, r):
    """Each fresh row is looked at again at a random quantile of its law, if it lasts so long."""
    after = res.distribution(fresh).ppf(r.uniform(0, 0.9, len(fresh))).to_numpy()
    lasting = fresh.assign(after=after)[fresh["y"] > after]
    for target, model in (("after", res), ("after, window", res.calibrate(window=lcpi.Window()))):
        claimed = model.predict(lasting, probability=True, after="after")["probability"].mean()
        yield {
            "target": target,
            "claimed": claimed,
            "fresh": model.evaluate(lasting, after="after")["coverage"].item(),
        }


def is_flagged(res):
    """Whether the summary's opening says that the figures may not hold."""
    return "may be too" in opening(res._fitted, res._rule, res._lazy.summary()[0])


def _length_error(res, fresh):
    """That of the printed mean length on fresh rows, in standard errors."""
    lengths = res.predict(fresh)["length"].dropna()
    errors = np.nan_to_num(res.mean_length_se), lengths.sem(), EXACT_LENGTH * res.mean_length
    return (lengths.mean() - res.mean_length) / np.linalg.norm(errors)


def _figures(res, fresh):
    found = res.evaluate(fresh).iloc[0]
    claimed = res.evaluate()["coverage"].item()
    figures = {"claimed": claimed, "fresh": found["coverage"], "length": found["mean_length"]}
    figures["flagged"] = is_flagged(res)
    if "below" in found:
        figures["below off"] = res.evaluate()["below"].item() - found["below"]
    return figures


def _with_response(rows, response, r):
    """A response is drawn as y, or as a dict of y and the columns that go with it."""
    drawn = response.draw(rows["signal"].to_numpy() if response.left == "y" else rows, r)
    return rows.assign(**drawn) if isinstance(drawn, dict) else rows.assign(y=drawn)


def one_repeat(setting, repeat):
    """The figures of one study, under each target."""
    plan, r = np.random.default_rng(setting.seed), np.random.default_rng([setting.seed, repeat])
    study, response = _design(setting.design)(setting.rows, plan, r), _response(setting.response)
    data, fresh = (_with_response(rows, response, r) for rows in (study.data, study.fresh))
    if response.left != "y":  # the fresh rows show their true values
        fresh = fresh.assign(time=fresh["y"], status=True, low=fresh["y"], high=fresh["y"], entry=0.0)
    if setting.form == "importance":
        data, fresh = (rows.assign(value=r.lognormal(0, 0.7, len(rows))) for rows in (data, fresh))
    data = dd.from_pandas(data, npartitions=3) if study.on_dask else data
    asked, shorter = plan.choice([0.8, 0.9, 0.9]), plan.uniform(0.5, 0.9)
    options = study.options | _options(setting.design, response, setting.learner)
    options |= {"importance": "value"} if setting.form == "importance" else {}
    res = lcpi.fit(
        f"{response.left} ~ {study.terms}", data, coverage=asked, learner=_learner(setting.learner), **options
    )
    if setting.form == "after":
        unused = {"about": study.about, "asked": np.nan, "excess": np.nan, "flagged": False}
        return [figures | unused for figures in _after(res, fresh, r)]
    res = _in_form(res, setting.form, fresh) if setting.form else res
    needed = res.calibrate(calibration=fresh, unlabeled=fresh).mean_length
    by_coverage = _figures(res, fresh)
    by_coverage |= {"target": "coverage", "asked": asked, "excess": by_coverage["length"] / needed}
    # Under time, the length is held on past rows, as the summary says.
    length = _shorter_length(res, shorter, setting.form, data if "time" in options else fresh)
    shortened = res.calibrate(length=length)
    by_length = _figures(shortened, fresh) | {"target": "length"}
    if setting.form and "time" not in options:
        by_length["length off"] = by_length["length"] / shortened.mean_length - 1
    elif not setting.form and "time" not in options and "horizon" not in options:
        by_length["length error"] = _length_error(shortened, fresh)
    guarantees = _guarantee(res, asked, fresh, r) if setting.form else ()
    return [figures | {"about": study.about} for figures in (by_coverage, by_length, *guarantees)]


def _beyond_error(differences):
    """The mean, moved toward 0 by two standard errors."""
    mean, error = differences.mean(), 2 * differences.std() / np.sqrt(len(differences))
    return np.sign(mean) * max(abs(mean) - error, 0.0)


def _is_too_variable(errors):
    """Whether errors that should be standard normal are clearly larger."""
    return scipy.stats.chi2.sf(np.sum((errors / LENGTH_ERRORS) ** 2), len(errors)) < 0.01


def verdict(runs, worst_excess=WORST_EXCESS):
    """A repeat that is flagged makes no claim of its coverage."""
    flagged = runs["flagged"].eq(True)
    cell = {"flagged": flagged.mean(), "repeats": len(runs), "about": runs["about"].iloc[0]}
    length_errors = runs.get("length error", pd.Series()).dropna()
    cell["length error"] = np.sqrt(np.mean(length_errors**2))
    runs = runs[~flagged]
    cell |= runs[["asked", "claimed", "fresh", "excess"]].mean().to_dict()
    cell["worst excess"] = runs["excess"].max()
    cell["claim off"] = _beyond_error(runs["claimed"] - runs["fresh"])
    faults = {
        "claim": abs(cell["claim off"]) > TOLERANCE,
        "target": abs(_beyond_error(runs["asked"] - runs["fresh"])) > TOLERANCE,
        "long": cell["excess"] > USUAL_EXCESS,
        "twice": cell["worst excess"] >= worst_excess,
        "mean length": _is_too_variable(length_errors),
    }
    for name, tolerance in (("below", TOLERANCE), ("length", LENGTH_TOLERANCE)):
        if f"{name} off" in runs:
            cell[f"{name} off"] = _beyond_error(runs[f"{name} off"])
            faults[name] = abs(cell[f"{name} off"]) > tolerance
    if "target" in runs and set(runs["target"]) == {"guarantee"}:  # a least coverage, with no tolerance
        faults = {"guarantee": _beyond_error(runs["asked"] - runs["fresh"]) > 0}
    return cell | {"fault": ", ".join(name for name, failed in faults.items() if failed)}


def _runs(setting):
    """Where the first repeats leave a target in doubt, there are twice as many."""

    def repeated(repeats):
        return pd.DataFrame([row for repeat in repeats for row in one_repeat(setting, repeat)])

    runs = repeated(range(setting.repeats))
    means = (
        runs[runs["target"] != "guarantee"].groupby("target")[["asked", "claimed", "fresh", "excess"]].mean()
    )
    gaps = means[["asked", "claimed"]].sub(means["fresh"], axis=0).abs()
    if not (gaps.max(axis=None) > TOLERANCE or means["excess"].max() > USUAL_EXCESS):
        return runs
    return pd.concat([runs, repeated(range(setting.repeats, 2 * setting.repeats))])


def cells(setting):
    """The setting's cells. A cell holds if its `fault` is empty."""
    start, worst = time.process_time(), WORST_EXCESS if setting.rows >= FEWEST_ROWS else WORST_SHORT_EXCESS
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lcpi.LcpiWarning)
        try:
            verdicts = {target: verdict(own, worst) for target, own in _runs(setting).groupby("target")}
        except Exception as error:
            verdicts = {target: {"fault": f"{error!r:.150}"} for target in ("coverage", "length")}
    names = {
        name: getattr(setting, name) for name in ("design", "response", "learner", "rows", "form", "model")
    }
    seconds = time.process_time() - start
    return [
        names | {"target": target, "seconds": seconds / len(verdicts)} | cell
        for target, cell in verdicts.items()
    ]


def main():
    from timing import show

    parser = argparse.ArgumentParser(description=__doc__)
    filters = "model", "design", "response", "learner", "form"
    for name in filters:
        parser.add_argument(f"--{name}", nargs="*", help="only these")
    parser.add_argument("--quick", action="store_true", help="a sample of the settings, drawn by the seed")
    parser.add_argument("--seed", type=int, default=0, help="draws other sizes and other rows")
    parser.add_argument("--effort", type=float, default=1, help="multiplies the repeats")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--csv", help="a file for every cell")
    given = parser.parse_args()
    os.environ["TQDM_DISABLE"] = "1"
    kinds = settings, window_settings, after_settings, wrong_settings
    chosen = [setting for kind in kinds for setting in kind(given.seed, given.effort)]
    if given.quick:
        chosen = [setting for setting in chosen if setting.seed / 2**31 < QUICK[setting.model]]
    for name in filters:
        if only := getattr(given, name):
            chosen = [setting for setting in chosen if getattr(setting, name) in only]
    pairs = Parallel(given.jobs, batch_size=1, return_as="generator_unordered")(map(delayed(cells), chosen))
    found = []
    for pair in tqdm(pairs, total=len(chosen), disable=False):
        found += pair
        table = pd.DataFrame(found).sort_values(
            ["design", "response", "learner", "rows", "target"], ignore_index=True
        )
        if given.csv:  # so that a run can be read before it ends
            table.to_csv(given.csv, index=False)
    holds = table["fault"] == ""
    shares = holds.groupby([table["design"], table["learner"]], sort=False).mean()
    show("The share of cells that hold", shares.unstack(), 2)
    show("By form", holds.groupby([table["form"], table["target"]]).mean().unstack(), 2)
    show("The cells that do not", table[~holds].drop(columns="seconds"))
    show(
        "By model", pd.DataFrame({"hold": holds, "flagged": table["flagged"]}).groupby(table["model"]).mean()
    )
    squares = table["length error"] ** 2
    show(
        "The mean length's error, in standard errors",
        squares.groupby(table["learner"]).mean().to_frame() ** 0.5,
        2,
    )
    flagged = table.loc[table["model"] == "right", "flagged"].mean()
    highest = table["claim off"].max()
    print(f"\n{holds.sum()} of {len(table)} cells hold ({holds.mean():.1%}).", end=" ")
    print(f"Beyond sampling error, no claim is too high by over {highest:.3f}.")
    return holds.mean() < HOLD or flagged > FLAGGED or highest > WORST_CLAIM


if __name__ == "__main__":
    sys.exit(int(main()))
