"""The paper's sets, where a row's density is at least λ: exactly, or as its estimator takes them on a grid."""

from dataclasses import fields, replace
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np
import scipy

from lcpi._arrays import FloatArray, LogDensity
from lcpi._errors import LcpiError
from lcpi._records import record
from lcpi.densities.base import Density
from lcpi.densities.location_scale import LocationScale
from lcpi.densities.sets import Sets
from lcpi.sets.base import NO_INPUTS, Choices, Curve, RowInputs, SetFamily, highest_level
from lcpi.sets.roots import CLEARANCE, LOWEST, relative_excess, solve_decreasing

Limits: TypeAlias = tuple[FloatArray, FloatArray | float]  # the least and the greatest length of each row


@record("nest")
class LevelSets(SetFamily):
    """Level sets, cut to the bounds and then grown or shrunk to a row's limits.

    Clipping a row's length is still optimal, because its coverage is concave in its length.
    """

    def choices(self, density: Density, inputs: RowInputs = NO_INPUTS) -> Choices:
        return LevelChoices(self, density, inputs)


def free_sets(family: SetFamily) -> LevelSets:
    """The paper's sets, within the bounds of another family and at the same cost, but with none of its limits."""
    shared = {item.name: getattr(family, item.name) for item in fields(SetFamily)}
    relative = ("length",) if family.is_relative else ()
    return replace(
        LevelSets(**shared), min_length=0.0, max_length=np.inf, min_probability=0.0, relative=relative
    )


class LevelChoices(Choices):
    """A row's level is the log density at the ends of its set."""

    def _limits(self) -> Limits | None:
        """A row with few trials may have fewer values than `min_length`."""
        family = self.family
        law = self.law
        shortest, longest = self.limits
        if family.min_length == 0 and family.max_length == np.inf:
            return None
        room = np.minimum(law.upper_ends(), family.high) - np.maximum(
            max(family.low, law.support()[0]), law.lower_limits()
        )
        if family.discrete:
            return np.minimum(np.ceil(shortest), np.maximum(room, 1)), np.maximum(np.floor(longest), 1)
        return np.minimum(shortest, np.maximum(room, 0)), longest

    def _lengths(self, level: LogDensity) -> FloatArray:
        return _limited(partial(self._bounded_lengths, self.law), self._limits(), level)

    def _length_curve(self, lowest: FloatArray, highest: FloatArray) -> Curve | None:
        curve = self.law.length_curve(lowest, highest, self.family.low, self.family.high)
        return None if curve is None else partial(_limited, curve, self._limits())

    def _sets(self, level: LogDensity) -> Sets:
        sets = self._bounded_sets(self.law, level)
        if (limits := self._limits()) is not None:
            wanted = np.clip(sets.length, *limits)
            if len(rows := np.flatnonzero(wanted != sets.length)):
                sets = sets.replacing(rows, self._best_sets(self.law.take(rows), wanted[rows]))
        return sets.with_points(*self.family.points(self.law))

    def _level_with(self, probability: float) -> FloatArray:
        family, law = self.family, self.law
        if law.centre_of_symmetry() is not None and (family.low, family.high) == (-np.inf, np.inf):
            return law.logpdf(law.ppf(np.broadcast_to((1 + probability) / 2, (len(law), 1))))[:, 0]

        def excess(level: LogDensity) -> FloatArray:
            sets = self._bounded_sets(law, level).with_points(*family.points(law))
            return family.probability(law, sets) - probability

        start = law.log_peak() - scipy.special.ndtri((1 + probability) / 2) ** 2 / 2  # exact for a normal law
        return highest_level(excess, start, CLEARANCE)

    def _scores(self, y: FloatArray) -> FloatArray:
        family, scores = self.family, self.law.log_height(y)
        never = (y < family.low) | (y > family.high) | np.isneginf(scores)
        if (limits := self._limits()) is not None:
            needed = self._bounded_lengths(self.law, np.where(never, 0, scores) - CLEARANCE * family.discrete)
            never |= needed > limits[1]
            scores = np.where((needed <= limits[0]) & (family.min_length > 0), np.inf, scores)
        values, included = family.points(self.law)
        is_a_point = (included & (y[:, None] == values)).any(axis=1)
        return np.where(is_a_point, np.inf, np.where(never, -np.inf, scores))

    def _bounded_sets(self, law: Density, level: LogDensity) -> Sets:
        return law.level_set(level).within(self.family.low, self.family.high)

    def _bounded_lengths(self, law: Density, level: LogDensity) -> FloatArray:
        if self.family.low == -np.inf and self.family.high == np.inf:
            return law.level_length(level)
        return self._bounded_sets(law, level).length

    def _best_sets(self, law: Density, length: FloatArray) -> Sets:
        """Each row's most probable set of the given length, within the bounds."""
        if self.family.discrete:
            return _likeliest_values(law, length)
        low = self.family.low
        high = self.family.high
        centre = law.centre_of_symmetry()
        if centre is not None:
            sets = Sets.around(np.clip(centre, low + length / 2, high - length / 2), length / 2)
            return Sets(np.maximum(sets.lower, low), np.minimum(sets.upper, high), length)
        level = solve_decreasing(
            lambda level: relative_excess(self._bounded_lengths(law, level), length),
            law.log_peak() - 0.5,
            -2.0,
            1e-10,
        )
        sets = self._bounded_sets(law, level)
        # Next to a flat top or a sharp peak the level cannot be set finely enough; trim the rest.
        surplus = np.maximum(1 - length / np.maximum(sets.length, 1e-300), 0)
        trim = (sets.upper - sets.lower) * surplus[:, None] / 2
        trim[np.abs(sets.length / length - 1) < 1e-9] = 0
        return Sets(sets.lower + trim, sets.upper - trim, np.minimum(sets.length, length))


def _limited(curve: Curve, limits: Limits | None, level: LogDensity) -> FloatArray:
    lengths = curve(level)
    return lengths if limits is None else np.clip(lengths, *limits, out=lengths)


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


@record("grid-sets")
class GridSets(LevelSets):
    """See `lcpi.Grid`."""

    reach: float = np.inf  # the grid's own ends are no bounds of the response
    variance_clip: float | None = None
    jitter: float = 0.0
    seed: int = 0

    def choices(self, density: Density, inputs: RowInputs = NO_INPUTS) -> Choices:
        return JitteredChoices(self, density, inputs) if self.jitter else LevelChoices(self, density, inputs)

    def law(self, density: Density) -> Density:
        if self.variance_clip is None:
            return density
        if not isinstance(density, LocationScale):
            raise LcpiError(
                'Grid(clip_variance=True) needs one variance of y itself: no transform, and no "auto".'
            )
        sd = density.shape.moments()[1]
        limit = np.sqrt(self.variance_clip)
        return replace(density, scale=np.clip(density.scale, 1 / limit / sd, limit / sd))

    @property
    def response_bounds(self) -> tuple[float, float]:
        return (
            self.low if self.low > -self.reach else -np.inf,
            self.high if self.high < self.reach else np.inf,
        )

    def for_folds(self) -> "GridSets":
        return replace(self, jitter=0.0)


class JitteredChoices(LevelChoices):
    """A set is where the density plus the row's jitter is at least λ."""

    family: GridSets

    @cached_property
    def _jitters(self) -> FloatArray:
        """Uniform draws, hashed from each row's own law, so that they do not depend on the batch."""
        mean, sd = (
            np.asarray(moment, dtype=np.float32).view(np.uint32).astype(np.uint64)
            for moment in self.law.moments()
        )
        state = (mean << np.uint64(32) | sd) + np.uint64(self.family.seed % 2**63)
        for multiplier in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
            state = (state ^ state >> np.uint64(31)) * np.uint64(multiplier)
        return self.family.jitter * ((state >> np.uint64(11)).astype(float) + 0.5) / 2**53

    def _less_jitter(self, level: LogDensity) -> FloatArray:
        rest = np.exp(np.minimum(level, 700)) - self._jitters
        return np.where(rest > 0, np.log(np.maximum(rest, 1e-320)), LOWEST)

    def _sets(self, level: LogDensity) -> Sets:
        return super()._sets(self._less_jitter(level))

    def _lengths(self, level: LogDensity) -> FloatArray:
        return super()._lengths(self._less_jitter(level))

    def _length_curve(self, lowest: FloatArray, highest: FloatArray) -> Curve | None:
        return None

    def _scores(self, y: FloatArray) -> FloatArray:
        scores = super()._scores(y)
        return np.where(np.isneginf(scores), scores, np.logaddexp(scores, np.log(self._jitters)))
