"""Known laws, and every window that they allow, priced from the cdf on a fine lattice."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from lcpi.densities.counts import BinomialLaw, CountLaw
from lcpi.densities.from_scipy import from_scipy
from lcpi.densities.location_scale import LocationScale
from lcpi.densities.mixture import Mixture
from lcpi.densities.point_masses import WithPointMasses
from lcpi.densities.positive import GeneralisedGamma
from lcpi.densities.shapes import Student
from lcpi.densities.transformed import Log, on_response_scale
from lcpi.densities.whole_numbers import WholeNumbers

ROWS, FINE = 8, 0.125


def known_law(name, rng):
    """lcpi's law for some rows, most of whose mass lies from 0 to 100; and their cdf from SciPy, rows × values."""
    centre, spread, other = rng.uniform(20, 40, ROWS), rng.uniform(2, 8, ROWS), rng.uniform(55, 75, ROWS)
    a, b, c, none = centre[:, None], spread[:, None], other[:, None], np.zeros(0)
    share = rng.uniform(0.3, 0.7)
    match name:
        case "normal":
            return LocationScale(centre, spread), stats.norm(a, b).cdf
        case "t":
            return LocationScale(centre, spread / 2, Student(6.0)), stats.t(6, a, b / 2).cdf
        case "lognormal":
            law = on_response_scale(LocationScale(np.log(centre / 2), spread / 16), Log())
            return law, stats.lognorm(b / 16, scale=a / 2).cdf
        case "gamma":
            law = GeneralisedGamma(centre / 3, spread / 2, np.ones(ROWS))
            return law, stats.gamma(b / 2, scale=a / 3 / (b / 2)).cdf
        case "bounded":
            parameters = {
                "a": spread / 2,
                "b": centre / 15,
                "loc": np.zeros(ROWS),
                "scale": np.full(ROWS, 80.0),
            }
            return from_scipy(stats.beta, parameters), stats.beta(b / 2, a / 15, scale=80).cdf
        case "two modes":
            parts = LocationScale(centre, spread), LocationScale(other, spread[::-1] / 2)
            first, second = stats.norm(a, b).cdf, stats.norm(c, b[::-1] / 2).cdf
            return Mixture(
                parts, np.array([share, 1 - share])
            ), lambda y: share * first(y) + (1 - share) * second(y)
        case "pile":
            law = WithPointMasses(LocationScale(centre, spread), np.array([20.0]), b / 20)
            return law, lambda y: (1 - b / 20) * stats.norm(a, b).cdf(y) + b / 20 * (y >= 20)
        case "counts":
            return CountLaw(centre / 3, spread / 20), stats.nbinom(20 / b, 1 / (1 + a * b / 60)).cdf
        case "trials":
            return BinomialLaw(centre / 60, np.round(other) + 10), stats.binom(np.round(c) + 10, a / 60).cdf
    parts = CountLaw(centre / 4, np.zeros(ROWS)), CountLaw(other / 2, np.zeros(ROWS))
    law = WholeNumbers(parts, np.array([share, 1 - share]), 0.0, np.inf, none, none)
    return law, lambda y: share * stats.poisson.cdf(y, a / 4) + (1 - share) * stats.poisson.cdf(y, c / 2)


LAWS = "normal,t,lognormal,gamma,bounded,two modes,pile,counts,trials,counts with two modes".split(",")  # noqa: SIM905


@dataclass
class Pricing:
    """The losses of a `Window` under that cdf. The mass beyond a bound sits on it."""

    cdf: object
    window: object
    discrete: bool
    bounds: tuple

    def __post_init__(self):
        self.y = np.arange(-60, 260, 1.0 if self.discrete else FINE)
        self.gap = self.y[1] - self.y[0]
        heights = self.bounded(self.y[None, :-1] + self.gap / 2)
        self.under = np.pad(np.cumsum(heights, axis=1), ((0, 0), (1, 0))) * self.gap
        self.over = np.pad(np.cumsum(1 - heights[:, ::-1], axis=1)[:, ::-1], ((0, 0), (0, 1))) * self.gap

    def bounded(self, y):
        return np.where(y < self.bounds[0], 0, np.where(y >= self.bounds[1], 1, self.cdf(y)))

    def loss(self, row, y, upper):
        if self.window.side == ("lower" if upper else "upper"):
            return np.zeros(np.shape(y))
        if self.window.minimize == "distance":
            return self.window.miss_costs[upper] * np.interp(
                y, self.y, (self.over if upper else self.under)[row]
            )
        return 1 - self.bounded(y[None])[row] if upper else self.bounded(y[None] - 1e-9)[row]

    def least(self, row, price, fit, shortest, longest):
        """Of loss + price × length, over every allowed window whose ends are on the lattice."""
        window, y = self.window, self.y[(self.bounds[0] <= self.y) & (self.y <= self.bounds[1])]
        y = y[y % window.step == 0] if window.step else y
        if window.side != "both":
            upper = window.side == "upper"
            y = fit + np.array(window.widths) * (1 if upper else -1) if window.widths else y
            y = np.clip(y, *self.bounds)
            length, loss = (y - fit if upper else fit - y), self.loss(row, y, upper)
            return np.min(
                loss + price * length, where=(shortest <= length) & (length <= longest), initial=np.inf
            )
        below, above, least = self.loss(row, y, False), self.loss(row, y, True), np.inf
        for steps in range(min(len(y), 900)):
            length = y[steps] - y[0] + self.discrete
            if max(shortest, window.step or 0) <= length <= longest and length in (window.widths or [length]):
                least = min(least, np.min(below[: len(y) - steps] + above[steps:]) + price * length)
        may_be_empty = window.minimize == "misses" and not (window.step or window.widths or shortest)
        return min(least, 1.0) if may_be_empty else least
