"""How a response comes from a design's signal, and how it is fitted. To add a family, add a line to `RESPONSES`."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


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


def _entered_late(rows, r):
    """Weibull durations, of rows that lasted until their entry. `y` is that of a row which need not."""
    scale, entry = np.exp(rows["signal"].to_numpy() / 3), r.uniform(-0.3, 0.9, len(rows)).clip(0)
    lasted = scale * ((entry / scale) ** 3 + r.exponential(size=len(rows))) ** (1 / 3)
    limit = entry + r.exponential(3, len(rows))
    y = _weibull(rows["signal"].to_numpy(), r)
    return {"y": y, "entry": entry, "time": np.minimum(lasted, limit), "status": lasted <= limit}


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
    "entered late": Response(_entered_late, {}, cost=8, left="Surv(entry, time, status)", designs=SOME),
    "entered late, any law": Response(
        _entered_late, {"family": "auto"}, cost=20, left="Surv(entry, time, status)", designs=SOME[:3]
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
