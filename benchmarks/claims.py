"""The audit of claims: what lcpi prints, against what fresh rows get. docs/study-designs.md has the result.

A setting is a design, a response, a learner and a size. It gives two cells, one for each target. To add a design, write
a function that draws its rows and list it in `DESIGNS`; to add a family, add a line to `RESPONSES`. A form of window is
a line of `FORMS`, and its settings have a third cell, for the guarantee of `calibration=`.
"""

import argparse
import os
import sys
import time
import warnings
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import product

import dask.dataframe as dd
import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from tqdm import tqdm

import lcpi

FEWEST_ROWS, MOST_ROWS, FRESH_ROWS = 60, 5_000, 1_000
TOLERANCE, WORST_CLAIM = 0.03, 0.05  # in coverage, beyond two standard errors
USUAL_EXCESS, WORST_EXCESS = 1.3, 2.0  # of the length, over what the fit needs: on average, and in any repeat
LENGTH_TOLERANCE = 0.03  # relative, beyond two standard errors


@dataclass
class Study:
    """Rows to fit on, and fresh rows of the task. Their column `signal` is in units of the noise."""

    data: pd.DataFrame
    fresh: pd.DataFrame
    terms: str
    options: dict = field(default_factory=dict)
    about: str = ""
    on_dask: bool = False


def _rows(r, count, effect=0.0, **columns):
    x = r.normal(size=count)
    return pd.DataFrame({"x": x, "signal": x + effect, **columns})


def _between(r, low, high):
    """A whole number, uniform on the log scale."""
    return int(np.exp(r.uniform(np.log(low), np.log(high + 1))))


# A design draws its layout from `plan`, which is the same in every repeat, and its rows from `r`.
def independent(n, plan, r):
    def draw(count):
        kind = r.integers(3, size=count)
        return _rows(r, count, kind - 1.0, kind=np.array(list("abc"))[kind])

    return Study(draw(n), draw(FRESH_ROWS), "x + kind")


def many_rows(n, plan, r):
    """Enough for each coefficient that Newton's method stops early."""
    return independent(n + 20_000, plan, r)


def on_dask(extra):
    """Independent rows, in partitions that are sorted by their factor. With `extra` rows, a fit keeps a sample."""

    def design(n, plan, r):
        study = independent(n + extra, plan, r)
        return replace(study, data=study.data.sort_values("kind", ignore_index=True), on_dask=True)

    return design


def many_columns(n, plan, r):
    width = min(int(n * plan.uniform(0.1, 0.5)), 120)

    def draw(count):
        x = pd.DataFrame(r.normal(size=(count, width))).add_prefix("x")
        return x.assign(signal=1.5 * x.sum(axis=1) / np.sqrt(width))

    terms = " + ".join(f"x{j}" for j in range(width))
    return Study(draw(n), draw(FRESH_ROWS), terms, about=f"{width} columns")


def rare_level(n, plan, r):
    """One level has a few rows, and is far below the others. Its counts and its successes are then often all 0."""

    def draw(count):
        is_rare = np.arange(count) % 20 == 0
        return _rows(r, count, -15.0 * is_rare, kind=np.where(is_rare, "rare", "usual"))

    return Study(draw(n), draw(FRESH_ROWS), "x + kind")


def daily_cycle(n, plan, r):
    def draw(count):
        hour = r.integers(24, size=count)
        return _rows(r, count, 2 * np.cos(np.pi * (hour - 17) / 12), hour=hour)

    return Study(draw(n), draw(FRESH_ROWS), 'x + s(hour, bs="cc")')


def survey(n, plan, r):
    """A fifth of the population, with a higher mean, gives half of the sample."""

    def draw(count, share):
        rare = r.random(count) < share
        return _rows(r, count, 1.5 * rare, w=np.where(rare, 0.2 / share, 0.8 / (1 - share)))

    return Study(draw(n, 0.5), draw(FRESH_ROWS, 0.2), "x", {"sampling_weights": "w"})


def same_groups(terms, slopes=0.0, crossed=0.0, even=True, correlation=0.0):
    """New rows of the groups fitted. Unless they are `even`, each row's group is drawn at random."""

    def design(n, plan, r):
        size = _between(plan, 3 if slopes else 2, 20)
        groups, items = max(n // size, 6), max(int(np.sqrt(n)), 6)
        level, slope, item = r.normal(0, 2, groups), r.normal(0, slopes, groups), r.normal(0, crossed, items)
        slope = np.sqrt(1 - correlation**2) * slope + correlation * slopes * level / 2

        def draw(g):
            h = r.integers(items, size=len(g))
            rows = _rows(r, len(g), level[g] + item[h], g=g, h=h)
            return rows.assign(signal=rows["signal"] + slope[g] * rows["x"])

        g = np.repeat(np.arange(groups), size) if even else r.integers(groups, size=groups * size)
        return Study(draw(g), draw(r.choice(np.unique(g), FRESH_ROWS)), terms, about=f"groups of {size}")

    return design


def interaction(n, plan, r):
    """New rows of the groups fitted. No linear model finds x × z, and `a` is constant within a group."""
    size = _between(plan, 2, 20)
    groups = max(n // size, 6)
    a, level = r.normal(size=groups), r.normal(0, 1.5, groups)

    def draw(g):
        z = r.uniform(-2, 2, len(g))
        rows = _rows(r, len(g), a[g] + level[g], g=g, a=a[g], z=z)
        return rows.assign(signal=rows["signal"] + rows["x"] * z)

    data, fresh = draw(np.repeat(np.arange(groups), size)), draw(r.integers(groups, size=FRESH_ROWS))
    return Study(data, fresh, "x + z + a + (1 | g)", about=f"groups of {size}")


def within_groups(terms, new=False):
    """Each group has an effect for each of three kinds of row. The fresh rows are of those groups, or of `new` ones."""

    def design(n, plan, r):
        size = min(_between(plan, 6, 30), n // 20 if new else n // 8)
        groups = n // size
        effects = r.normal(0, 1.5, (groups + FRESH_ROWS, 1)) + r.normal(size=(groups + FRESH_ROWS, 3))

        def draw(g):
            kind = r.integers(3, size=len(g))
            return _rows(r, len(g), effects[g, kind], g=g, kind=np.array(list("abc"))[kind])

        data = draw(np.repeat(np.arange(groups), size))
        fresh = draw(groups + np.arange(FRESH_ROWS) if new else r.integers(groups, size=FRESH_ROWS))
        return Study(data, fresh, terms, {"cluster": "g"} if new else {}, f"groups of {size}")

    return design


def new_groups(terms, slopes=0.0):
    """Any slopes have a correlation of 0.6 with the levels."""

    def design(n, plan, r):
        size = min(_between(plan, 3 if slopes else 2, 20), n // 20)

        def draw(groups, size, first):
            g = np.repeat(np.arange(groups), size)
            a, level = r.normal(size=(2, groups))[:, g]
            rows = _rows(r, len(g), a + 1.5 * level, a=a, g=first + g)
            slope = slopes * (0.6 * level + 0.8 * r.normal(size=groups)[g]) if slopes else 0.0
            return rows.assign(signal=rows["signal"] + slope * rows["x"])

        return Study(
            draw(n // size, size, 0), draw(FRESH_ROWS, 1, n), terms, {"cluster": "g"}, f"groups of {size}"
        )

    return design


def _horizon(plan, periods):
    """The options for a horizon, which is the default in half of the settings; and its steps."""
    default, chosen = max((periods - 1) // 6, 1), _between(plan, 1, max(periods // 5, 1))
    return ({"time": "t"}, default) if plan.random() < 0.5 else ({"time": "t", "horizon": chosen}, chosen)


def series(n, plan, r):
    """A trend, and 2 to 8 cycles of 12 or 26 seasons."""
    cycles = plan.uniform(2, 8)
    seasons = 26 if plan.random() < 0.3 and n / cycles >= 26 else 12
    cycles, phase = min(cycles, n / seasons), r.uniform(0, 2 * np.pi)
    options, steps = _horizon(plan, n)

    def draw(t):
        season = (t * seasons * cycles / n).astype(int) % seasons
        effect = 3 * (t / n - 0.5) + 2 * np.sin(2 * np.pi * season / seasons + phase)
        return _rows(r, len(t), effect, t=t, season=season)

    about = f"{cycles:.1f} cycles of {seasons}, {steps} ahead"
    return Study(
        draw(np.arange(n)), draw(n + np.arange(FRESH_ROWS) % steps), "x + t + C(season)", options, about
    )


def panel(terms, slopes=0.0, new=False):
    """3 to 20 waves. The fresh rows are later waves of the same units, or of `new` ones."""

    def design(n, plan, r):
        waves = min(_between(plan, 3, 20), n // 20 if new else n // 10)
        units, (options, steps) = n // waves, _horizon(plan, waves)
        level, slope = r.normal(0, 2, units + FRESH_ROWS), r.normal(0, slopes / waves, units + FRESH_ROWS)

        def draw(g, t):
            return _rows(r, len(g), level[g] + (1 / waves + slope[g]) * t, g=g, t=t)

        data = draw(np.repeat(np.arange(units), waves), np.tile(np.arange(waves), units))
        g = units + np.arange(FRESH_ROWS) if new else r.integers(units, size=FRESH_ROWS)
        options |= {"cluster": "g"} if new else {}
        fresh = draw(g, waves + np.arange(FRESH_ROWS) % steps)
        return Study(data, fresh, terms, options, f"{waves} waves, {steps} ahead")

    return design


def drifting(terms, far, waves=None, new=False):
    """An effect whose memory is from a step to ten spans: of one series, or of each unit of a panel with some `waves`.

    A panel misses a fifth of its visits. Each fresh row has a future of its own, from its unit's last state.
    """

    def design(n, plan, r):
        periods = n if waves is None else min(_between(plan, *waves), n // 20 if new else n // 6)
        units, steps = n // periods, max(periods // 5, 2) if far and periods > 4 else 1
        kept = np.exp(-1 / _between(plan, 1, 10 * periods))
        sd = min(2 / np.sqrt(1 - kept ** (2 * periods)), 3)
        states = r.normal(0, sd, (periods, units + FRESH_ROWS))
        for t in range(1, periods):
            states[t] = kept * states[t - 1] + np.sqrt(1 - kept**2) * states[t]
        t, g = np.divmod(np.arange(periods * units), units)
        data = _rows(r, len(t), states[t, g], t=t, g=g)[r.random(len(t)) < (0.8 if waves else 1)]
        g = units + np.arange(FRESH_ROWS) if new else r.choice(data["g"].unique(), FRESH_ROWS)
        ahead = 1 + np.arange(FRESH_ROWS) % steps
        effect = kept**ahead * states[-1, g] + sd * np.sqrt(1 - kept ** (2 * ahead)) * r.normal(
            size=FRESH_ROWS
        )
        fresh, options = _rows(r, FRESH_ROWS, effect, t=periods - 1 + ahead, g=g), {"horizon": steps}
        about = f"{periods} periods, correlation {kept:.3f}, {steps} ahead"
        return Study(data, fresh, terms, options | ({"cluster": "g"} if new else {}), about)

    return design


# Each design, and its most rows under other learners than the GLM, which are slow on many columns and with
# random effects; 0 if it is for the GLM alone.
DESIGNS = {
    "independent": (independent, MOST_ROWS),
    "many rows": (many_rows, 0),
    "on Dask": (on_dask(0), 0),
    "on Dask, beyond the sample": (on_dask(60_000), 0),
    "many columns": (many_columns, 150),
    "rare level": (rare_level, 0),
    "daily cycle": (daily_cycle, 0),
    "survey": (survey, MOST_ROWS),
    "fixed groups": (same_groups("x + C(g)"), 300),
    "uneven fixed groups": (same_groups("x + C(g)", even=False), 0),
    "random groups": (same_groups("x + (1 | g)"), 500),
    "uneven random groups": (same_groups("x + (1 | g)", even=False), 500),
    "random slopes": (same_groups("x + (x || g)", slopes=1.0), 500),
    "correlated slopes": (same_groups("x + (x | g)", slopes=1.0, correlation=0.6), 500),
    "singular slopes": (same_groups("x + (x | g)", slopes=0.5, correlation=1.0, even=False), 0),
    "slopes on a factor": (within_groups("x + kind + (kind | g)"), 0),
    "nested groups": (within_groups("x + (1 | g/kind)"), 0),
    "crossed groups": (same_groups("x + (1 | g) + (1 | h)", crossed=1.0), 500),
    "interaction in groups": (interaction, 1_000),
    "new groups": (new_groups("x + a"), MOST_ROWS),
    "new groups, smooth": (new_groups("x + s(a)"), 0),
    "new random groups": (new_groups("x + a + (1 | g)"), 500),
    "new correlated slopes": (new_groups("x + a + (x | g)", slopes=1.0), 500),
    "new slopes on a factor": (within_groups("x + kind + (kind | g)", new=True), 0),
    "new nested groups": (within_groups("x + (1 | g/kind)", new=True), 0),
    "series": (series, MOST_ROWS),
    "fixed panel": (panel("x + t + C(g)"), 300),
    "random panel": (panel("x + t + (t || g)", slopes=2.0), 300),
    "correlated panel": (panel("x + t + (t | g)", slopes=2.0), 0),
    "new units, later": (panel("x + t + (1 | g)", new=True), 300),
    "pooled units, later": (panel("x + t", new=True), MOST_ROWS),
    "drifting series, next": (drifting("x + ar(t)", far=False), 500),
    "drifting series, far": (drifting("x + t + ar(t)", far=True), 500),
    "drifting panel, next": (drifting("x + ar(t | g)", far=False, waves=(5, 30)), 500),
    "drifting panel, far": (drifting("x + ar(t | g) + ar(t)", far=True, waves=(10, 40)), 0),
    "new drifting units": (drifting("x + ar(t | g)", far=True, waves=(3, 20), new=True), 0),
}


@dataclass
class Response:
    """How y comes from the signal, and the options that fit it: for the GLM, and for other learners if any."""

    draw: Callable
    glm: dict
    others: dict | None = None
    cost: float = 1  # a slower fit gets fewer repeats
    sizes: int = 1  # drawn for each design, under the GLM
    with_effects: bool = False  # other learners are tried with random effects too
    left: str = "y"  # of the formula; a censored response is drawn from the whole rows
    designs: tuple = ()  # if any are named, it is tried only with those


def _noise(signal, r):
    return signal + r.normal(size=len(signal))


def _skewed(signal, r):
    return 20 + signal + r.gamma(3, 3**-0.5, len(signal))


def _poisson(signal, r):
    return r.poisson(np.exp(2 + signal / 3))


def _overdispersed(signal, r):
    return _poisson(signal + 3 * np.log(r.gamma(8, 1 / 8, len(signal))), r)


def _gamma(signal, r):
    return np.exp(signal / 3) * r.gamma(8, 1 / 8, len(signal))


def _weibull(signal, r):
    return np.exp(signal / 3) * r.weibull(3, len(signal))


def _share(signal, r, precision=30):
    mean = 1 / (1 + np.exp(0.5 - signal / 3))
    return r.beta(precision * mean, precision * (1 - mean))


def _successes(precision, trials_from=10):
    def draw(signal, r):
        trials = r.integers(trials_from, 5 * trials_from, len(signal))
        return {"y": r.binomial(trials, _share(signal, r, precision)), "n": trials}

    return draw


def _censored(draw, share, slope=0.0, end=1.0):
    """That share of the rows is censored, at times that follow x with a `slope`. Then all stop at a quantile `end`."""

    def censored(rows, r):
        y = draw(rows["signal"].to_numpy(), r)
        # The first predictor of "many columns" is x0.
        limit = np.exp(slope * rows.get("x", rows.get("x0")).to_numpy()) * r.exponential(size=len(y)) ** 0.6
        limit *= np.quantile(y / limit, 1 - share)
        limit = limit if end == 1 else np.minimum(limit, np.quantile(y, end))
        return {"y": y, "time": np.minimum(y, limit), "status": y <= limit}

    return censored


def _inspected(rows, r):
    """Each row is inspected at its own even steps, and the last inspection is its eighth."""
    y, step = _gamma(rows["signal"].to_numpy(), r), r.uniform(0.2, 0.6, len(rows))
    low = np.minimum(y // step, 8) * step
    return {"y": y, "low": low, "high": np.where(y < 8 * step, low + step, np.nan)}


def _lognormal(signal, r):
    return np.exp(_noise(signal, r) / 4)


def _two_modes(signal, r):
    return (
        20
        + signal
        + np.where(r.random(len(signal)) < 0.6, r.normal(-1, 0.5, len(signal)), r.normal(2, 0.3, len(signal)))
    )


SOME = (
    "independent",
    "many columns",
    "survey",
    "fixed groups",
    "random groups",
    "new random groups",
    "series",
    "fixed panel",
)
WIDE = ("many columns", "fixed groups", "fixed panel")  # on both sides of two events for each coefficient
SURV, INTERVALS = "Surv(time, status)", 'Surv(low, high, type="interval2")'
BINOMIAL, BETA_BINOMIAL = ({"family": name, "trials": "n"} for name in ("binomial", "betabinomial"))
RESPONSES = {
    "normal": Response(_noise, {}, {}, sizes=3, with_effects=True),
    "lognormal": Response(_lognormal, {"transform": "log"}, {"transform": "log"}, sizes=2),
    "poisson": Response(_poisson, {"family": "poisson"}, {"discrete": True}, cost=3, sizes=2),
    "negbin": Response(_overdispersed, {"family": "negbin"}, {"family": "negbin"}, cost=4, with_effects=True),
    "predictive": Response(_noise, {"predictive": True}, cost=2),
    "heavy tails": Response(lambda s, r: s + r.standard_t(5, len(s)), {"family": "t"}, cost=3),
    "skewed": Response(_skewed, {"family": "empirical"}, cost=4),
    "any shape": Response(_skewed, {"family": "auto"}, cost=6),
    "gamma": Response(_gamma, {"family": "gamma"}, {"family": "gamma"}, cost=4),
    "weibull": Response(_weibull, {"family": "weibull"}, cost=4),
    "beta": Response(_share, {"family": "beta"}, cost=6),
    "binomial": Response(_successes(1e12), BINOMIAL, BINOMIAL, cost=4),
    "betabinomial": Response(_successes(30), BETA_BINOMIAL, cost=8),
    "many trials": Response(_successes(30, 100), BETA_BINOMIAL, cost=8, designs=SOME),
    "censored 20%": Response(
        _censored(_lognormal, 0.2, 0.4), {"transform": "log"}, cost=4, left=SURV, designs=SOME
    ),
    "censored 40%": Response(_censored(_weibull, 0.3, -0.3, end=0.8), {}, cost=6, left=SURV),
    "censored 60%": Response(_censored(_weibull, 0.6), {}, cost=6, left=SURV, designs=SOME),
    "censored, one spread": Response(
        _censored(_weibull, 0.6), {"variance": "~ 1"}, cost=6, sizes=4, left=SURV, designs=WIDE
    ),
    "censored, any law": Response(
        _censored(_gamma, 0.4, 0.3), {"family": "auto"}, cost=20, left=SURV, designs=SOME[:3]
    ),
    "inspected": Response(_inspected, {"family": "gamma"}, cost=8, left=INTERVALS, designs=SOME),
}
# These are tried only under windows. Those named "as" have a wrong model.
FOR_WINDOWS = {
    "skewed, as normal": Response(_skewed, {}),
    "two modes": Response(_two_modes, {"family": "empirical"}, cost=4),
    "two modes, as normal": Response(_two_modes, {}),
    "negbin, as Poisson": Response(_overdispersed, {"family": "poisson"}, cost=3),
}
WINDOW_RESPONSES = ("lognormal", "gamma", "negbin", "censored 20%", "any shape", *FOR_WINDOWS)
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
    "dear above": _form(step=True, miss_costs=(1, 4)),
    "fewest misses": _form(minimize="misses"),
    "fewest misses, widths": _form(step=True, widths=(2, 4, 6, 10, 20), minimize="misses"),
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
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import OneHotEncoder

    if name == "own mean":
        return lcpi.Estimator(LGBMRegressor(n_estimators=40, num_leaves=8, min_child_samples=5, verbose=-1))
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
    terms = DESIGNS[design][0](FEWEST_ROWS, *np.random.default_rng(0).spawn(2)).terms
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
            rows = _between(r, 2 * FEWEST_ROWS, min(most, 2_000))
            repeats = effort * max(ROWS_IN_ALL / (rows + 200) / cost / response.cost / 2, FEWEST_REPEATS)
            yield Setting(design, name, learner, rows, int(r.integers(2**31)), round(repeats), form)


def _response(name):
    return (RESPONSES | FOR_WINDOWS)[name]


def _in_form(res, form, fresh):
    """The same fit, with sets of that form. Its step is about a quarter of their length."""
    whole, rough = fresh["y"].dtype.kind == "i", res.mean_length / 4
    size = max(round(rough), 1) if whole else float(f"{rough:.1g}")
    return res.calibrate(**FORMS[form](size, whole))


def _shorter_length(res, share, form, fresh):
    """That share of the mean length. A window's form may not allow it, so it stays a tenth above the least possible."""
    if not form:
        return share * res.mean_length
    least = res.calibrate(coverage=0.05).predict(fresh)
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


def _figures(res, fresh):
    found = res.evaluate(fresh).iloc[0]
    claimed = res.evaluate()["coverage"].item()
    figures = {"claimed": claimed, "fresh": found["coverage"], "length": found["mean_length"]}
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
    study, response = DESIGNS[setting.design][0](setting.rows, plan, r), _response(setting.response)
    data, fresh = (_with_response(rows, response, r) for rows in (study.data, study.fresh))
    if response.left != "y":  # the fresh rows show their true values
        fresh = fresh.assign(time=fresh["y"], status=True, low=fresh["y"], high=fresh["y"])
    if setting.form == "importance":
        data, fresh = (rows.assign(value=r.lognormal(0, 0.7, len(rows))) for rows in (data, fresh))
    data = dd.from_pandas(data, npartitions=3) if study.on_dask else data
    asked, shorter = plan.choice([0.8, 0.9, 0.9]), plan.uniform(0.5, 0.9)
    options = study.options | _options(setting.design, response, setting.learner)
    options |= {"importance": "value"} if setting.form == "importance" else {}
    res = lcpi.fit(
        f"{response.left} ~ {study.terms}", data, coverage=asked, learner=_learner(setting.learner), **options
    )
    res = _in_form(res, setting.form, fresh) if setting.form else res
    needed = res.calibrate(calibration=fresh, unlabeled=fresh).mean_length
    by_coverage = _figures(res, fresh)
    by_coverage |= {"target": "coverage", "asked": asked, "excess": by_coverage["length"] / needed}
    length = _shorter_length(res, shorter, setting.form, fresh)
    shortened = res.calibrate(length=length)
    by_length = _figures(shortened, fresh) | {"target": "length"}
    if (
        setting.form and "time" not in options
    ):  # otherwise the length is held on past rows, as the summary says
        by_length["length off"] = by_length["length"] / shortened.mean_length - 1
    guarantees = _guarantee(res, asked, fresh, r) if setting.form else ()
    return [figures | {"about": study.about} for figures in (by_coverage, by_length, *guarantees)]


def _beyond_error(differences):
    """The mean, moved toward 0 by two standard errors."""
    mean, error = differences.mean(), 2 * differences.std() / np.sqrt(len(differences))
    return np.sign(mean) * max(abs(mean) - error, 0.0)


def verdict(runs):
    cell = runs[["asked", "claimed", "fresh", "excess"]].mean().to_dict()
    cell |= {"repeats": len(runs), "about": runs["about"].iloc[0], "worst excess": runs["excess"].max()}
    cell["claim off"] = _beyond_error(runs["claimed"] - runs["fresh"])
    faults = {
        "claim": abs(cell["claim off"]) > TOLERANCE,
        "target": abs(_beyond_error(runs["asked"] - runs["fresh"])) > TOLERANCE,
        "long": cell["excess"] > USUAL_EXCESS,
        "twice": cell["worst excess"] >= WORST_EXCESS,
    }
    for name, tolerance in (("below", TOLERANCE), ("length", LENGTH_TOLERANCE)):
        if f"{name} off" in runs:
            cell[f"{name} off"] = _beyond_error(runs[f"{name} off"])
            faults[name] = abs(cell[f"{name} off"]) > tolerance
    if "target" in runs and set(runs["target"]) == {
        "guarantee"
    }:  # which is of a least coverage, with no tolerance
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
    if gaps.max(axis=None) <= TOLERANCE and means["excess"].max() <= USUAL_EXCESS:
        return runs
    return pd.concat([runs, repeated(range(setting.repeats, 2 * setting.repeats))])


def cells(setting):
    """The setting's cells. A cell holds if its `fault` is empty."""
    start = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lcpi.LcpiWarning)
        try:
            verdicts = {target: verdict(own) for target, own in _runs(setting).groupby("target")}
        except Exception as error:
            verdicts = {target: {"fault": f"{error!r:.150}"} for target in ("coverage", "length")}
    names = {name: getattr(setting, name) for name in ("design", "response", "learner", "rows", "form")}
    seconds = time.process_time() - start
    return [
        names | {"target": target, "seconds": seconds / len(verdicts)} | cell
        for target, cell in verdicts.items()
    ]


def main():
    from timing import show

    parser, filters = argparse.ArgumentParser(description=__doc__), ("design", "response", "learner", "form")
    for name in filters:
        parser.add_argument(f"--{name}", nargs="*", help="only these")
    parser.add_argument("--windows", action="store_true", help="only the cells of `FORMS`")
    parser.add_argument("--seed", type=int, default=0, help="draws other sizes and other rows")
    parser.add_argument("--effort", type=float, default=1, help="multiplies the repeats")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--csv", help="a file for every cell")
    given = parser.parse_args()
    os.environ["TQDM_DISABLE"] = "1"
    chosen = [] if given.windows else list(settings(given.seed, given.effort))
    chosen += window_settings(given.seed, given.effort)
    for name in filters:
        if only := getattr(given, name):
            chosen = [setting for setting in chosen if getattr(setting, name) in only]
    pairs = Parallel(given.jobs, batch_size=1, return_as="generator_unordered")(map(delayed(cells), chosen))
    table = pd.DataFrame([cell for pair in tqdm(pairs, total=len(chosen), disable=False) for cell in pair])
    table = table.sort_values(["design", "response", "learner", "rows", "target"], ignore_index=True)
    if given.csv:
        table.to_csv(given.csv, index=False)
    holds = table["fault"] == ""
    shares = holds.groupby([table["design"], table["learner"]], sort=False).mean()
    show("The share of cells that hold", shares.unstack(), 2)
    show("By form", holds.groupby([table["form"], table["target"]]).mean().unstack(), 2)
    show("The cells that do not", table[~holds].drop(columns="seconds"))
    highest = table["claim off"].max()
    print(f"\n{holds.sum()} of {len(table)} cells hold ({holds.mean():.1%}).", end=" ")
    print(f"Beyond sampling error, no claim is too high by over {highest:.3f}.")
    return holds.mean() < 0.98 or highest > WORST_CLAIM


if __name__ == "__main__":
    sys.exit(int(main()))
