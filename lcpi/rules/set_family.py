"""Each row's set at any threshold λ, within the user's bounds and limits on length."""

from dataclasses import replace

import numpy as np
import scipy

from lcpi._arrays import BoolArray, FloatArray, LogDensity
from lcpi._errors import LcpiError
from lcpi._records import record
from lcpi.densities.base import Density
from lcpi.densities.location_scale import LocationScale
from lcpi.densities.sets import Sets
from lcpi.densities.whole_numbers import within_bounds
from lcpi.rules.roots import CLEARANCE, LOWEST, relative_excess, solve_decreasing

NEGLIGIBLE = 0.001  # a point mass costs no length, so a set includes it unless its chance is below this


@record("nest")
class SetFamily:
    """Level sets, cut to the bounds and then grown or shrunk to a row's limits. Tabulate densities first.

    Clipping a row's length is still optimal, because its coverage is concave in its length. The fields
    from `variance_clip` to `reach` belong to the paper's grid.
    """

    low: float = -np.inf
    high: float = np.inf
    min_length: float = 0.0
    max_length: float = np.inf
    variance_clip: float | None = None
    jitter: float = 0.0
    seed: int = 0
    reach: float = np.inf  # the grid's own ends are no bounds of the response
    min_probability: float = 0.0
    discrete: bool = False  # the bounds are then the outer edges of cells

    def law(self, density: Density) -> Density:
        """The density whose level sets are taken."""
        if self.discrete:
            return within_bounds(density, self.low + 0.5, self.high - 0.5)
        if self.variance_clip is None:
            return density
        if not isinstance(density, LocationScale):
            raise LcpiError(
                'Grid(clip_variance=True) needs one variance of y itself: no transform, and no "auto".'
            )
        sd, limit = density.shape.moments()[1], np.sqrt(self.variance_clip)
        return replace(density, scale=np.clip(density.scale, 1 / limit / sd, limit / sd))

    def longest(self, density: Density) -> float:
        """The length of a row's set as λ falls to 0."""
        least, most = density.support()
        return min(self.max_length, min(self.high, most) - max(self.low, least))

    def points(self, density: Density) -> tuple[FloatArray, BoolArray]:
        """The law's point masses, and which of them each row's set includes at every λ."""
        values, chances = density.point_masses()
        return values, (chances >= NEGLIGIBLE) & (self.low <= values) & (values <= self.high)

    def holds_as_a_point(self, density: Density, y: FloatArray) -> BoolArray:
        values, included = self.points(density)
        return np.asarray((included & (y[:, None] == values)).any(axis=1))

    def lengths(self, density: Density, log_threshold: LogDensity) -> FloatArray:
        density = self.law(density)
        return self.limited(density, self._bounded_lengths(density, self._level(density, log_threshold)))

    def limited(self, density: Density, lengths: FloatArray) -> FloatArray:
        """It overwrites `lengths`. A row with few trials may have fewer values than `min_length`."""
        if self.min_length > 0 or self.max_length < np.inf:
            room = np.maximum(
                density.upper_ends() - max(self.low, density.support()[0]), 1.0 if self.discrete else 0.0
            )
            np.clip(lengths, np.minimum(self.min_length, room), self.max_length, out=lengths)
        return lengths

    def sets(self, density: Density, log_threshold: LogDensity) -> Sets:
        density = self.law(density)
        sets = self._level_sets(density, self._level(density, log_threshold))
        if self.min_length > 0 or self.max_length < np.inf:
            wanted = self.limited(density, sets.length.copy())
            if len(rows := np.flatnonzero(wanted != sets.length)):
                sets = sets.replacing(rows, self._best_sets(density.take(rows), wanted[rows]))
        return sets.with_points(*self.points(density))

    def probability(self, law: Density, sets: Sets) -> FloatArray:
        """The chance that each set holds its outcome, with the mass beyond any bound that it touches."""
        return law.mass(sets, *self.response_bounds)

    @property
    def response_bounds(self) -> tuple[float, float]:
        return (
            self.low if self.low > -self.reach else -np.inf,
            self.high if self.high < self.reach else np.inf,
        )

    def ceilings(self, density: Density) -> FloatArray | None:
        """Under `min_probability`, the highest level at which each row's set still has that probability."""
        if not self.min_probability:
            return None
        law, wanted = self.law(density), self.min_probability + 2 * CLEARANCE
        if law.centre_of_symmetry() is not None and (self.low, self.high) == (-np.inf, np.inf):
            return law.logpdf(law.ppf(np.broadcast_to((1 + wanted) / 2, (len(law), 1))))[:, 0]

        def excess(level: LogDensity) -> FloatArray:
            return self.probability(law, self._level_sets(law, level).with_points(*self.points(law))) - wanted

        always, never = excess(-LOWEST) >= 0, excess(LOWEST) < 0
        start = law.log_peak() - scipy.special.ndtri((1 + wanted) / 2) ** 2 / 2  # exact for a normal law
        level = solve_decreasing(
            lambda level: np.where(always | never, 0, excess(level)), start, -0.5, CLEARANCE, CLEARANCE
        )
        return np.where(always, np.inf, np.where(never, LOWEST, level - CLEARANCE))

    def scores(self, density: Density, y: FloatArray) -> FloatArray:
        """The largest log λ at which each row's set holds its y: ∞ if always, -∞ if never."""
        density = self.law(density)
        scores = density.log_height(y)
        never = (y < self.low) | (y > self.high) | np.isneginf(scores)
        if self.min_length > 0 or self.max_length < np.inf:
            needed = self._bounded_lengths(density, np.where(never, 0, scores) - CLEARANCE * self.discrete)
            never |= needed > self.max_length
            scores = np.where((needed <= self.min_length) & (self.min_length > 0), np.inf, scores)
        if self.jitter:
            scores = np.logaddexp(scores, np.log(self._jitters(density)))
        return np.where(self.holds_as_a_point(density, y), np.inf, np.where(never, -np.inf, scores))

    def _jitters(self, density: Density) -> FloatArray:
        """Uniform draws, hashed from each row's own law, so that they do not depend on the batch."""
        mean, sd = (
            np.asarray(moment, dtype=np.float32).view(np.uint32).astype(np.uint64)
            for moment in density.moments()
        )
        state = (mean << np.uint64(32) | sd) + np.uint64(self.seed % 2**63)
        for multiplier in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
            state = (state ^ state >> np.uint64(31)) * np.uint64(multiplier)
        return self.jitter * ((state >> np.uint64(11)).astype(float) + 0.5) / 2**53

    def _level(self, density: Density, log_threshold: LogDensity) -> LogDensity:
        """The level of the density itself, at which density + jitter = λ."""
        if not self.jitter:
            return log_threshold
        rest = np.exp(np.minimum(log_threshold, 700)) - self._jitters(density)
        return np.where(rest > 0, np.log(np.maximum(rest, 1e-320)), -1e100)

    def _level_sets(self, density: Density, level: LogDensity) -> Sets:
        return density.level_set(level).within(self.low, self.high)

    def _bounded_lengths(self, density: Density, level: LogDensity) -> FloatArray:
        if self.low == -np.inf and self.high == np.inf:
            return density.level_length(level)
        return density.level_set(level).within(self.low, self.high).length

    def _best_sets(self, density: Density, length: FloatArray) -> Sets:
        """Each row's most probable set of the given length, within the bounds."""
        if self.discrete:
            return _likeliest_values(density, length)
        centre = density.centre_of_symmetry()
        if centre is not None:
            sets = Sets.around(np.clip(centre, self.low + length / 2, self.high - length / 2), length / 2)
            return Sets(np.maximum(sets.lower, self.low), np.minimum(sets.upper, self.high), length)
        level = solve_decreasing(
            lambda level: relative_excess(self._bounded_lengths(density, level), length),
            density.log_peak() - 0.5,
            -2.0,
            1e-10,
        )
        sets = density.level_set(level).within(self.low, self.high)
        # Next to a flat top or a sharp peak the level cannot be set finely enough; trim the rest.
        trim = (
            (sets.upper - sets.lower)
            * np.maximum(1 - length / np.maximum(sets.length, 1e-300), 0)[:, None]
            / 2
        )
        trim[np.abs(sets.length / length - 1) < 1e-9] = 0
        return Sets(sets.lower + trim, sets.upper - trim, np.minimum(sets.length, length))


def _likeliest_values(law: Density, count: FloatArray) -> Sets:
    """That many values for each row. Of those that tie for the last place, the lower ones are left out."""
    level = solve_decreasing(
        lambda level: (law.level_length(level) - count + 0.5) / count,
        law.log_peak() - 0.5,
        -1.0,
        0.0,
        1e-3 * CLEARANCE,
    )
    sets, rows = law.level_set(level), np.arange(len(law))
    while np.any(excess := np.maximum(sets.length - count, 0)):
        ends = np.hstack([sets.lower + 0.5, sets.upper - 0.5])
        worst = np.argmin(np.where(np.isnan(ends), np.inf, law.logpdf(np.nan_to_num(ends))), axis=1)
        is_upper, piece = np.divmod(worst, sets.lower.shape[1])
        sets.lower[rows, piece] += excess * (1 - is_upper)
        sets.upper[rows, piece] -= excess * is_upper
        sets = Sets.between(sets.lower, sets.upper)
    return sets
