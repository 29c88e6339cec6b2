"""Any family whose law shifts with η, fitted to rows that may be censored.

A censored row's likelihood is P = F(high) - F(low). Since η shifts the law, P changes with η by the density of the
link of y at the two ends, and its second derivative follows from the family's own scores there. The derivatives in α
are numerical.

A row that entered late is in the data only because it outlasted its entry. Its likelihood is divided by that chance,
which is the likelihood of a row censored there.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lcpi._arrays import BoolArray, FloatArray, IntArray
from lcpi.densities.intervals import Intervals
from lcpi.families.likelihood_family import LikelihoodFamily, RowDerivatives
from lcpi.samples.sample import Sample

STEP = 1e-3  # in log α
LEAST_CURVATURE = 1e-12  # as a share of that of a row that was seen


@dataclass(frozen=True, eq=False)
class Censored(LikelihoodFamily):
    """It serves one fit, whose y must be finite in the censored rows too. The model keeps the plain `family`."""

    family: LikelihoodFamily
    intervals: Intervals

    def __post_init__(self) -> None:
        for name in ("words", "link", "support", "fixed_variance"):
            object.__setattr__(self, name, getattr(self.family, name))

    @cached_property
    def _rows(self) -> IntArray:
        return np.flatnonzero(self.intervals.censored)

    @cached_property
    def _limits(self) -> Intervals:
        """Of the censored rows alone. An end at the edge of the support is open."""
        low, high = self.intervals.low[self._rows], self.intervals.high[self._rows]
        return Intervals(np.where((low <= self.support[0]) & np.isfinite(high), -np.inf, low), high)

    def _log_chances(self, mean: FloatArray, alpha: FloatArray) -> FloatArray:
        return self._limits.log_probability(self.family.known_law(mean, alpha))

    def _censored_terms(self, mean: FloatArray, alpha: FloatArray) -> FloatArray:
        """Their log likelihood, and its score and curvature in η."""
        family = self.family
        log_chances = self._log_chances(mean, alpha)
        score, second = np.zeros((2, len(mean)))
        for ends, sign in ((self._limits.low, 1), (self._limits.high, -1)):
            rows = np.flatnonzero((ends > self.support[0]) & (ends < self.support[1]))
            at = ends[rows], mean[rows], alpha[rows]
            log_rate = family.log_density(*at) + np.log(self.link.slope(ends[rows])) - log_chances[rows]
            rate = sign * np.exp(np.minimum(log_rate, 150))
            score[rows] += rate
            second[rows] += rate * family.mean_derivatives(*at)[0]
        return np.array([log_chances, score, score**2 - second])

    def _with(self, values: FloatArray, censored: FloatArray) -> FloatArray:
        values = np.array(values)
        values[..., self._rows] = censored
        return values

    def log_density(self, y: FloatArray, mean: FloatArray, alpha: FloatArray) -> FloatArray:
        return self._with(
            self.family.log_density(y, mean, alpha), self._log_chances(mean[self._rows], alpha[self._rows])
        )

    def _information(self, curvature: FloatArray, mean: FloatArray, alpha: FloatArray) -> FloatArray:
        """Far out in a heavy tail the curvature is negative, and its size still gives a fair step."""
        return np.abs(curvature) + LEAST_CURVATURE / self.family.link_variance(mean, alpha)

    def mean_derivatives(
        self, y: FloatArray, mean: FloatArray, alpha: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        at = mean[self._rows], alpha[self._rows]
        _, score, curvature = self._censored_terms(*at)
        scores, information = self.family.mean_derivatives(y, mean, alpha)
        return self._with(scores, score), self._with(information, self._information(curvature, *at))

    def derivatives(self, y: FloatArray, mean: FloatArray, alpha: FloatArray) -> RowDerivatives:
        centre, spread = mean[self._rows], alpha[self._rows]
        above, here, below = (
            self._censored_terms(centre, spread * np.exp(step)) for step in (STEP, 0, -STEP)
        )
        log_chances, in_eta, in_eta_twice = here
        in_alpha, crossed, _ = (above - below) / (2 * STEP)
        in_alpha_twice = (2 * log_chances - above[0] - below[0]) / STEP**2
        seen = self.family.derivatives(y, mean, alpha)
        return RowDerivatives(
            self._with(seen.information, self._information(in_eta_twice, centre, spread)),
            list(map(self._with, seen.scores, [in_eta, in_alpha])),
            [
                [self._with(seen.curvatures[0][0], in_eta_twice)],
                list(map(self._with, seen.curvatures[1], [-crossed, in_alpha_twice])),
            ],
        )

    @property
    def inverse_df(self) -> float | None:
        return self.family.inverse_df

    def with_inverse_df(self, weight: float) -> "Censored":
        return replace(self, family=self.family.with_inverse_df(weight))

    def at_an_end(self, y: FloatArray) -> BoolArray:
        ends = np.isinf(self._limits.low) | np.isinf(self._limits.high)
        return self._with(np.zeros(len(y)), ends * (self._limits.low != self.support[0])) > 0

    def pseudo_observations(self, y: FloatArray) -> tuple[LikelihoodFamily, FloatArray]:
        """A value seen at the limit."""
        return self.family, y

    def link_variance(self, mean: FloatArray, alpha: FloatArray) -> FloatArray:
        return self.family.link_variance(mean, alpha)

    def first_eta(self, y: FloatArray, offset: FloatArray | float) -> FloatArray:
        return self.family.first_eta(y, offset)

    def guess_dispersion(self, y: FloatArray, mean: FloatArray) -> float:
        return self.family.guess_dispersion(y, mean)

    def finished(self, sample: Sample, mean: FloatArray, alpha: FloatArray) -> LikelihoodFamily:
        return self.family.finished(sample, mean, alpha)

    def unit(self, alpha: float) -> float:
        return self.family.unit(alpha)


class EnteredLate(Censored):
    """Its intervals have an entry."""

    @cached_property
    def _late(self) -> IntArray:
        return np.flatnonzero(self.intervals.entries > self.support[0])

    @cached_property
    def _at_entry(self) -> Censored:
        return Censored(self.family, self.intervals.at_entry.take(self._late))

    def _of_late(self, *columns: FloatArray) -> list[FloatArray]:
        return [column[self._late] for column in columns]

    def _less(self, values: FloatArray, at_entry: FloatArray) -> FloatArray:
        values[self._late] -= at_entry
        return values

    def log_density(self, y: FloatArray, mean: FloatArray, alpha: FloatArray) -> FloatArray:
        return self._less(
            super().log_density(y, mean, alpha), self._at_entry._log_chances(*self._of_late(mean, alpha))
        )

    def mean_derivatives(
        self, y: FloatArray, mean: FloatArray, alpha: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        at_entry = self._at_entry.mean_derivatives(*self._of_late(y, mean, alpha))
        scores, curvatures = map(self._less, super().mean_derivatives(y, mean, alpha), at_entry)
        return scores, self._information(curvatures, mean, alpha)

    def derivatives(self, y: FloatArray, mean: FloatArray, alpha: FloatArray) -> RowDerivatives:
        rows, at_entry = (
            super().derivatives(y, mean, alpha),
            self._at_entry.derivatives(*self._of_late(y, mean, alpha)),
        )
        return RowDerivatives(
            self._information(self._less(rows.information, at_entry.information), mean, alpha),
            list(map(self._less, rows.scores, at_entry.scores)),
            [list(map(self._less, *pair)) for pair in zip(rows.curvatures, at_entry.curvatures, strict=True)],
        )


def as_observed(family: LikelihoodFamily, intervals: Intervals | None) -> LikelihoodFamily:
    """The likelihood of those rows."""
    if intervals is None:
        return family
    return (Censored if intervals.entry is None else EnteredLate)(family, intervals)
