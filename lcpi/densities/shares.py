"""The beta law."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from lcpi._arrays import FloatArray, LogDensity, per_row
from lcpi.densities.base import Density
from lcpi.densities.sets import Sets
from lcpi.densities.special import trigamma

NEARLY_FLAT = 1e-9  # the least slope of the log density in logit y, at either end
LOGITS = (-700.0, 36.0)  # beyond these, a share cannot be told from 0 or 1
NEWTON_STEPS = 60


def _away_from_zero(slope: FloatArray) -> FloatArray:
    return np.where(np.abs(slope) < NEARLY_FLAT, NEARLY_FLAT, slope)


@dataclass(frozen=True, eq=False)
class BetaLaw(Density):
    """Its density is in proportion to y^(a - 1) (1 - y)^(b - 1). It may rise toward either end, or both."""

    a: FloatArray
    b: FloatArray
    row_fields = ("a", "b")
    has_poles = True

    @cached_property
    def _log_beta(self) -> FloatArray:
        return scipy.special.betaln(self.a, self.b)

    def _shapes(self, like: FloatArray) -> tuple[FloatArray, FloatArray]:
        return per_row(self.a, like), per_row(self.b, like)

    def logpdf(self, y: FloatArray) -> FloatArray:
        a, b = self._shapes(y)
        inside = np.clip(y, 1e-300, 1 - 2**-53)
        height = (a - 1) * np.log(inside) + (b - 1) * np.log1p(-inside) - per_row(self._log_beta, y)
        return np.where((y < 0) | (y > 1), -np.inf, height)

    def cdf(self, y: FloatArray) -> FloatArray:
        return scipy.special.betainc(*self._shapes(y), np.clip(y, 0, 1))

    def sf(self, y: FloatArray) -> FloatArray:
        return scipy.special.betainc(*self._shapes(y)[::-1], np.clip(1 - y, 0, 1))

    def ppf(self, q: FloatArray) -> FloatArray:
        return scipy.special.betaincinv(*self._shapes(q), q)

    def moments(self) -> tuple[FloatArray, FloatArray]:
        total = self.a + self.b
        return self.a / total, np.sqrt(self.a * self.b / (total + 1)) / total

    def _mode(self) -> FloatArray:
        """If both ends rise, the one with more mass."""
        inside = (self.a > 1) & (self.b > 1)
        return np.where(inside, (self.a - 1) / np.where(inside, self.a + self.b - 2, 1), self.a > self.b)

    def log_peak(self) -> FloatArray:
        """A density with no top has its height a little way in, which serves as a first guess."""
        mean = self.moments()[0]
        return self.logpdf(np.clip(self._mode(), mean / 20, 1 - (1 - mean) / 20))

    def level_set(self, level: LogDensity) -> Sets:
        """In t = logit y, the log density has a straight asymptote at each end, and at most one turn between."""
        left, right = _away_from_zero(self.a - 1), _away_from_zero(self.b - 1)
        wanted = np.clip(level, -1e50, 1e50) + self._log_beta
        turns = left * right > 0

        def excess(t: FloatArray) -> FloatArray:
            return (
                left * np.minimum(t, 0)
                - right * np.maximum(t, 0)
                - (left + right) * np.log1p(np.exp(-np.abs(t)))
                - wanted
            )

        # Newton's method cannot overshoot if it starts where an asymptote meets the level.
        t = np.clip([wanted / left, -wanted / right], *LOGITS)
        crosses = ~turns | (excess(np.log(np.abs(left / right))) * left > 0)
        for _ in range(NEWTON_STEPS):
            slope = left - (left + right) * scipy.special.expit(t)
            before = t
            t = np.clip(t - crosses * excess(t) / np.where(slope == 0, np.inf, slope), *LOGITS)
            if np.abs(t - before).max(initial=0) < 1e-9:
                break
        first, second = np.where(t <= LOGITS[0], 0, np.where(t >= LOGITS[1], 1, scipy.special.expit(t)))
        second = np.where(crosses, second, first)
        peak, trough = turns & (left > 0), turns & (left < 0)
        lower = np.where(left > 0, first, 0)
        upper = np.select([peak, left > 0, trough & ~crosses], [second, 1, 1], first)
        if not trough.any():
            return Sets.between(lower[:, None], upper[:, None])
        last_piece = np.where(trough & crosses, second, 1)
        return Sets.between(
            np.column_stack([lower, last_piece]), np.column_stack([upper, np.ones(len(self))])
        )

    def best_interval(self, width: FloatArray, low: float, high: float) -> FloatArray:
        return self.interval_round(self._mode(), width, low, high)

    def nodes(self, count: int) -> FloatArray:
        centre = scipy.special.digamma(self.a) - scipy.special.digamma(self.b)
        sd = np.sqrt(trigamma(self.a) + trigamma(self.b))
        logits = centre[:, None] + sd[:, None] * np.sinh(np.linspace(-3.2, 3.2, count))
        return scipy.special.expit(np.clip(logits, -300, LOGITS[1]))

    def support(self) -> tuple[float, float]:
        return 0.0, 1.0
