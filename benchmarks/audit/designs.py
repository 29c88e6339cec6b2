"""How the rows of a study are laid out. A design is a function that draws them, and a line of `DESIGNS`."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

FEWEST_ROWS, MOST_ROWS, FRESH_ROWS = 60, 5_000, 1_000


@dataclass
class Study:
    """Rows to fit on, and fresh rows of the task. Their column `signal` is in units of the noise."""

    data: pd.DataFrame
    fresh: pd.DataFrame
    terms: str
    options: dict = field(default_factory=dict)
    about: str = ""
    on_dask: bool = False


def draw_rows(r, count, effect=0.0, **columns):
    x = r.normal(size=count)
    return pd.DataFrame({"x": x, "signal": x + effect, **columns})


def between(r, low, high):
    """A whole number, uniform on the log scale."""
    return int(np.exp(r.uniform(np.log(low), np.log(high + 1))))


# A design draws its layout from `plan`, which is the same in every repeat, and its rows from `r`.
def independent(n, plan, r):
    def draw(count):
        kind = r.integers(3, size=count)
        return draw_rows(r, count, kind - 1.0, kind=np.array(list("abc"))[kind])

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
        return draw_rows(r, count, -15.0 * is_rare, kind=np.where(is_rare, "rare", "usual"))

    return Study(draw(n), draw(FRESH_ROWS), "x + kind")


def daily_cycle(n, plan, r):
    def draw(count):
        hour = r.integers(24, size=count)
        return draw_rows(r, count, 2 * np.cos(np.pi * (hour - 17) / 12), hour=hour)

    return Study(draw(n), draw(FRESH_ROWS), 'x + s(hour, bs="cc")')


def survey(n, plan, r):
    """A fifth of the population, with a higher mean, gives half of the sample."""

    def draw(count, share):
        rare = r.random(count) < share
        return draw_rows(r, count, 1.5 * rare, w=np.where(rare, 0.2 / share, 0.8 / (1 - share)))

    return Study(draw(n, 0.5), draw(FRESH_ROWS, 0.2), "x", {"sampling_weights": "w"})


def same_groups(terms, slopes=0.0, crossed=0.0, even=True, correlation=0.0):
    """New rows of the groups fitted. Unless they are `even`, each row's group is drawn at random."""

    def design(n, plan, r):
        size = between(plan, 3 if slopes else 2, 20)
        groups, items = max(n // size, 6), max(int(np.sqrt(n)), 6)
        level, slope, item = r.normal(0, 2, groups), r.normal(0, slopes, groups), r.normal(0, crossed, items)
        slope = np.sqrt(1 - correlation**2) * slope + correlation * slopes * level / 2

        def draw(g):
            h = r.integers(items, size=len(g))
            rows = draw_rows(r, len(g), level[g] + item[h], g=g, h=h)
            return rows.assign(signal=rows["signal"] + slope[g] * rows["x"])

        g = np.repeat(np.arange(groups), size) if even else r.integers(groups, size=groups * size)
        return Study(draw(g), draw(r.choice(np.unique(g), FRESH_ROWS)), terms, about=f"groups of {size}")

    return design


def interaction(n, plan, r):
    """New rows of the groups fitted. No linear model finds x × z, and `a` is constant within a group."""
    size = between(plan, 2, 20)
    groups = max(n // size, 6)
    a, level = r.normal(size=groups), r.normal(0, 1.5, groups)

    def draw(g):
        z = r.uniform(-2, 2, len(g))
        rows = draw_rows(r, len(g), a[g] + level[g], g=g, a=a[g], z=z)
        return rows.assign(signal=rows["signal"] + rows["x"] * z)

    data, fresh = draw(np.repeat(np.arange(groups), size)), draw(r.integers(groups, size=FRESH_ROWS))
    return Study(data, fresh, "x + z + a + (1 | g)", about=f"groups of {size}")


def within_groups(terms, new=False):
    """Each group has an effect for each of three kinds of row. The fresh rows are of those groups, or of `new` ones."""

    def design(n, plan, r):
        size = min(between(plan, 6, 30), n // 20 if new else n // 8)
        groups = n // size
        effects = r.normal(0, 1.5, (groups + FRESH_ROWS, 1)) + r.normal(size=(groups + FRESH_ROWS, 3))

        def draw(g):
            kind = r.integers(3, size=len(g))
            return draw_rows(r, len(g), effects[g, kind], g=g, kind=np.array(list("abc"))[kind])

        data = draw(np.repeat(np.arange(groups), size))
        fresh = draw(groups + np.arange(FRESH_ROWS) if new else r.integers(groups, size=FRESH_ROWS))
        return Study(data, fresh, terms, {"cluster": "g"} if new else {}, f"groups of {size}")

    return design


def new_groups(terms, slopes=0.0):
    """Any slopes have a correlation of 0.6 with the levels."""

    def design(n, plan, r):
        size = min(between(plan, 3 if slopes else 2, 20), n // 20)

        def draw(groups, size, first):
            g = np.repeat(np.arange(groups), size)
            a, level = r.normal(size=(2, groups))[:, g]
            rows = draw_rows(r, len(g), a + 1.5 * level, a=a, g=first + g)
            slope = slopes * (0.6 * level + 0.8 * r.normal(size=groups)[g]) if slopes else 0.0
            return rows.assign(signal=rows["signal"] + slope * rows["x"])

        return Study(
            draw(n // size, size, 0), draw(FRESH_ROWS, 1, n), terms, {"cluster": "g"}, f"groups of {size}"
        )

    return design


def _horizon(plan, periods):
    """The options for a horizon, which is the default in half of the settings; and its steps."""
    default, chosen = max((periods - 1) // 6, 1), between(plan, 1, max(periods // 5, 1))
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
        return draw_rows(r, len(t), effect, t=t, season=season)

    about = f"{cycles:.1f} cycles of {seasons}, {steps} ahead"
    return Study(
        draw(np.arange(n)), draw(n + np.arange(FRESH_ROWS) % steps), "x + t + C(season)", options, about
    )


def panel(terms, slopes=0.0, new=False):
    """3 to 20 waves. The fresh rows are later waves of the same units, or of `new` ones."""

    def design(n, plan, r):
        waves = min(between(plan, 3, 20), n // 20 if new else n // 10)
        units, (options, steps) = n // waves, _horizon(plan, waves)
        level, slope = r.normal(0, 2, units + FRESH_ROWS), r.normal(0, slopes / waves, units + FRESH_ROWS)

        def draw(g, t):
            return draw_rows(r, len(g), level[g] + (1 / waves + slope[g]) * t, g=g, t=t)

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
        periods = n if waves is None else min(between(plan, *waves), n // 20 if new else n // 6)
        units, steps = n // periods, max(periods // 5, 2) if far and periods > 4 else 1
        kept = np.exp(-1 / between(plan, 1, 10 * periods))
        sd = min(2 / np.sqrt(1 - kept ** (2 * periods)), 3)
        states = r.normal(0, sd, (periods, units + FRESH_ROWS))
        for t in range(1, periods):
            states[t] = kept * states[t - 1] + np.sqrt(1 - kept**2) * states[t]
        t, g = np.divmod(np.arange(periods * units), units)
        data = draw_rows(r, len(t), states[t, g], t=t, g=g)[r.random(len(t)) < (0.8 if waves else 1)]
        g = units + np.arange(FRESH_ROWS) if new else r.choice(data["g"].unique(), FRESH_ROWS)
        ahead = 1 + np.arange(FRESH_ROWS) % steps
        effect = kept**ahead * states[-1, g] + sd * np.sqrt(1 - kept ** (2 * ahead)) * r.normal(
            size=FRESH_ROWS
        )
        fresh, options = draw_rows(r, FRESH_ROWS, effect, t=periods - 1 + ahead, g=g), {"horizon": steps}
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
