"""Studies whose model is wrong in an ordinary way, and real data. A figure must still hold, or be flagged."""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from real_data import DEVELOPMENT

from audit.designs import FRESH_ROWS, Study, between, draw_rows
from audit.responses import RESPONSES, SURV, Response

NEVER = 1e4  # the true duration of a job that never ends


def missed_curve(n, plan, r):
    def draw(count):
        rows = draw_rows(r, count)
        return rows.assign(signal=rows["x"] + 1.5 * (rows["x"] ** 2 - 1))

    return Study(draw(n), draw(FRESH_ROWS), "x")


def square(n, plan, r):
    """From half as many columns as rows to half as many again."""
    width = int(n * plan.uniform(0.5, 1.5))

    def draw(count):
        x = pd.DataFrame(r.normal(size=(count, width))).add_prefix("x")
        return x.assign(signal=x["x0"] + x["x1"])

    return Study(
        draw(n), draw(FRESH_ROWS), " + ".join(f"x{j}" for j in range(width)), about=f"{width} columns"
    )


def sized_groups(terms, new):
    """Larger groups have higher levels. Fresh rows are of those groups or of `new` ones, in proportion to size."""

    def design(n, plan, r):
        def groups(count, first):
            level = r.normal(size=count)
            g = np.repeat(np.arange(count), 1 + r.poisson(4 * np.exp(0.7 * level)))
            return first + g, 1.5 * level[g]

        g, effect = groups(max(n // 6, 20), 0)
        data = draw_rows(r, len(g), effect, g=g)
        g, effect = groups(FRESH_ROWS, n) if new else (g, effect)
        some = r.integers(len(g), size=FRESH_ROWS)
        return Study(
            data, draw_rows(r, FRESH_ROWS, effect[some], g=g[some]), terms, {"cluster": "g"} if new else {}
        )

    return design


def effect_of_each_row(n, plan, r):
    """It stands for overdispersion, and is skewed. Every fresh row is of a new level."""

    def draw(count, first):
        return draw_rows(r, count, r.gamma(2, 1, count) - 2, row=first + np.arange(count))

    return Study(draw(n, 0), draw(FRESH_ROWS, n), "x + (1 | row)")


def few_repeats(n, plan, r):
    """Most groups have one row, and from 5 to 100 have two. Fresh rows are of those groups."""
    pairs = min(between(plan, 5, 100), n // 3)
    level, g = r.normal(0, 2, n - pairs), np.arange(n) % (n - pairs)
    fresh = r.choice(g, FRESH_ROWS)
    data, fresh = (draw_rows(r, len(own), level[own], g=own) for own in (g, fresh))
    return Study(data, fresh, "x + (1 | g)", about=f"{pairs} pairs")


def _series(r, n, steps, past, future, terms):
    """`future` has a row for each fresh row, and a column for each step."""
    ahead = np.arange(FRESH_ROWS) % steps
    data = pd.DataFrame({"t": np.arange(n), "signal": past})
    fresh = pd.DataFrame({"t": n + ahead, "signal": future[np.arange(FRESH_ROWS), ahead]})
    data, fresh = (rows.assign(x=r.normal(size=len(rows))) for rows in (data, fresh))
    return Study(data, fresh, terms, {"time": "t", "horizon": steps}, f"{steps} ahead")


def with_a_break(terms, is_late):
    """The level jumps for good: in the last few rows, or anywhere in the second half."""

    def design(n, plan, r):
        steps, jump = between(plan, 6, 20), plan.uniform(4, 8)
        start = n - (between(plan, 1, 6) if is_late else int(n * plan.uniform(0.1, 0.5)))
        study = _series(
            r, n, steps, jump * (np.arange(n) >= start), np.full((FRESH_ROWS, steps), jump), terms
        )
        return replace(study, about=f"{study.about}, {n - start} rows after a jump of {jump:.1f}")

    return design


def levelling(n, plan, r):
    """A trend that stops, anywhere from the middle of the rows to their last tenth."""
    steps, end = between(plan, 3, n // 6), n * plan.uniform(0.5, 0.9)
    past = 6 * (np.minimum(np.arange(n) / end, 1) - 1)
    return _series(r, n, steps, past, np.zeros((FRESH_ROWS, steps)), "t")


def quietening(n, plan, r):
    """A series that falls in a straight line, with noise in proportion to its level."""
    steps, end = between(plan, 3, n // 6), plan.uniform(0.1, 0.4)

    def draw(t):
        return pd.DataFrame({"t": t, "signal": (1 - (1 - end) * t / (n + steps)) * r.normal(100, 15, len(t))})

    data, fresh = draw(np.arange(n)), draw(n + np.arange(FRESH_ROWS) % steps)
    return Study(data, fresh, "t", {"time": "t", "horizon": steps}, f"{steps} ahead, falling to {end:.0%}")


def short_series(terms, kept, shock):
    """A trend, and a drift that keeps so much of itself at each step. Its shocks have t tails."""

    def design(n, plan, r):
        steps = between(plan, 1, n // 3)
        drift = np.zeros((FRESH_ROWS, n + steps))
        shocks = shock * r.standard_t(5, drift.shape)
        shocks[:, :n] = shocks[0, :n]
        for t in range(1, n + steps):
            drift[:, t] = kept * drift[:, t - 1] + shocks[:, t]
        drift += 0.3 * (np.arange(n + steps) - n / 2)
        return _series(r, n, steps, drift[0, :n], drift[:, n:], terms)

    return design


def jobs_until_today(n, plan, r):
    """They start on any of 30 days, lengthen slowly, and are watched until the last of those days."""

    def draw(t):
        return draw_rows(r, len(t), 0.06 * t, t=t, watched=30 - t)

    data, fresh = draw(r.uniform(0, 30, n)), draw(r.uniform(30, 35, FRESH_ROWS))
    return Study(data, fresh, "x", {"time": "t", "horizon": 5})


@cache
def _loaded(name):
    return next(data_set for data_set in DEVELOPMENT if data_set.name == name).load()


def real(data_set):
    """The fresh rows are held out at random. Under the GLM the terms are plain, so that curves are missed."""

    def design(n, plan, r):
        rows = _loaded(data_set.name).sample(frac=1, random_state=r)
        rows, n = rows.assign(signal=rows[data_set.response].astype(float)), min(n, 2 * len(rows) // 3)
        terms = " + ".join(f"`{name}`" for name in (data_set.numeric + " " + data_set.factors).split())
        return Study(rows[:n], rows[n : n + FRESH_ROWS], terms)

    return design


REAL = {data_set.name: real(data_set) for data_set in DEVELOPMENT}
SHORT = {
    "short random walk": short_series("t + ar(t)", 1.0, 1.5),
    "short drifting series": short_series("t + ar(t)", 0.6, 1.5),
    "short trend": short_series("t + ar(t)", 0.0, 0.0),
    "short trend, no ar()": short_series("t", 0.0, 0.0),
    "short drift, no ar()": short_series("t", 0.6, 1.0),
}
BREAKS = {
    "late break": with_a_break("ar(t)", is_late=True),
    "late break, no ar()": with_a_break("x", is_late=True),
    "break": with_a_break("ar(t)", is_late=False),
    "break, no ar()": with_a_break("x", is_late=False),
}
SIZED = {
    "sized groups": sized_groups("x + (1 | g)", new=False),
    "new sized groups": sized_groups("x", new=True),
    "new sized random groups": sized_groups("x + (1 | g)", new=True),
}
WRONG_DESIGNS = {
    "few repeats": few_repeats,
    "missed curve": missed_curve,
    "levelling": levelling,
    "quietening": quietening,
    "square": square,
    "until today": jobs_until_today,
    "each row": effect_of_each_row,
}
WRONG_DESIGNS |= SIZED | BREAKS | SHORT | REAL


def _outliers(signal, r):
    return signal + r.normal(size=len(signal)) * np.where(r.random(len(signal)) < 0.04, 12, 1)


def _heaped(signal, r):
    y = 40 + 4 * (signal + r.normal(size=len(signal)))
    return np.where(r.random(len(y)) < 0.6, 5 * np.round(y / 5), np.round(y)).astype(int)


def _sparse(signal, r):
    return r.poisson(np.exp(signal / 3 - 2) * r.gamma(1, 1, len(signal)))


def _watched(watch, never=0.0):
    """Lognormal durations, of which a share `never` ends. From the rows, `watch` gives how long each is followed."""

    def draw(rows, r):
        y = np.exp(1 + rows["signal"].to_numpy() / 3 + r.normal(0, 0.7, len(rows)))
        y, limit = np.where(r.random(len(y)) < never, NEVER, y), watch(rows, r)
        return {"y": y, "time": np.minimum(y, limit), "status": y <= limit}

    return Response(draw, {}, cost=6, left=SURV)


def _fails_early(rows, r):
    """A quarter of the durations are very short, and few rows enter soon enough to show it."""
    scale, shape = np.exp(rows["signal"].to_numpy() / 3), (len(rows), 50)
    times = scale[:, None] * np.where(r.random(shape) < 0.25, r.exponential(0.08, shape), r.weibull(3, shape))
    entries = r.uniform(0, 1, shape)
    seen = np.arange(len(rows)), 1 + np.argmax((times > entries)[:, 1:], axis=1)
    return {"y": times[:, 0], "entry": entries[seen], "time": times[seen], "status": True}


WRONG_RESPONSES = {
    "as recorded": Response(lambda signal, r: signal, {}, {}),
    "long tail, as normal": Response(lambda signal, r: signal + r.lognormal(0, 1, len(signal)), {}, {}),
    "outliers, as normal": Response(_outliers, {}, {}),
    "heaped, as smooth": Response(_heaped, {}),
    "sparse, as Poisson": Response(_sparse, {"family": "poisson"}, cost=3),
    "entered late, as lognormal": replace(RESPONSES["entered late"], glm={"transform": "log"}),
    "entered late, fails early": replace(RESPONSES["entered late"], draw=_fails_early),
    "inspected, as normal": replace(RESPONSES["inspected"], glm={"family": "normal"}),
    "watched until today": _watched(lambda rows, r: rows["watched"].to_numpy()),
    "watched briefly": _watched(lambda rows, r: r.uniform(0, 4, len(rows))),
    "watched for a week": _watched(lambda rows, r: np.full(len(rows), 7.0)),
    "watched by x²": _watched(lambda rows, r: r.exponential(12 / (1 + 2 * rows["x"].to_numpy() ** 2))),
    "some never end": _watched(lambda rows, r: r.uniform(2, 15, len(rows)), never=0.08),
}


class Cross(NamedTuple):
    """Each of those designs meets each response and learner, at so many sizes."""

    designs: tuple
    responses: tuple
    learners: tuple = ("glm",)
    rows: tuple = (60, 2_000)
    sizes: int = 1
    cost: float = 1  # a slower design gets fewer repeats


SHAPES = ("long tail, as normal", "outliers, as normal", "heaped, as smooth", "sparse, as Poisson")
STUDIES = ("independent", "survey", "random groups", "new groups", "series")
CROSSES = [
    Cross(("missed curve",), ("normal", "lognormal", "poisson", "gamma", "censored 40%"), sizes=2),
    Cross(STUDIES, SHAPES),
    Cross(("drifting series, far", "drifting panel, next"), SHAPES, rows=(60, 400), cost=4),
    Cross(("independent",), SHAPES[:2], ("knn", "forest", "auto", "own mean", "own law"), (60, 1_000)),
    Cross(("square",), ("normal",), ("own least squares", "own mean"), (60, 150), sizes=4),
    Cross(tuple(SIZED), ("normal", "poisson"), sizes=2),
    Cross(("each row",), ("poisson", "binomial"), sizes=2),
    Cross(("few repeats",), ("normal", "poisson"), rows=(150, 1_000), sizes=3),
    Cross(tuple(BREAKS), ("normal", "heavy tails", "poisson"), rows=(60, 250), cost=4),
    Cross(("levelling",), ("normal", "negbin"), ("glm", "knn", "forest"), (60, 400)),
    Cross(("quietening",), ("as recorded",), rows=(60, 600), sizes=3),
    Cross(tuple(SHORT), ("normal", "lognormal"), rows=(12, 40), sizes=2, cost=2),
    Cross(("until today",), ("watched until today",), rows=(200, 2_000), sizes=4),
    Cross(
        ("independent", "missed curve", "new groups"),
        ("watched briefly", "watched by x²", "some never end", "entered late, as lognormal"),
        rows=(100, 2_000),
        sizes=2,
    ),
    Cross(("independent",), ("entered late, fails early",), rows=(100, 3_000), sizes=4),
    Cross(("independent", "new groups"), ("watched for a week",), rows=(100, 2_000), sizes=3),
    Cross(("independent", "missed curve"), ("inspected, as normal",), rows=(100, 2_000), sizes=2),
    Cross(tuple(REAL), ("as recorded",), ("glm",)),
    Cross(tuple(REAL)[1::3], ("as recorded",), ("forest", "auto"), (100, 1_000)),
]
