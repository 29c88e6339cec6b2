"""Level sets as the paper's estimator takes them: within its grid, of a clipped variance, and with a jitter."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from lcpi._arrays import FloatArray, LogDensity
from lcpi._errors import LcpiError
from lcpi._records import record
from lcpi.densities.base import Density
from lcpi.densities.location_scale import LocationScale
from lcpi.densities.sets import Sets
from lcpi.sets.base import NO_INPUTS, Choices, Curve, RowInputs
from lcpi.sets.level_sets import LevelChoices, LevelSets
from lcpi.sets.roots import LOWEST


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
        sd, limit = density.shape.moments()[1], np.sqrt(self.variance_clip)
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
