"""Candidates for the law of y: each of a learner's regressions with each shape of noise, scored on held-out rows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from lcpi._arrays import FloatArray, blocks
from lcpi.densities.base import Density
from lcpi.densities.location_scale import LocationScale, as_location_scale
from lcpi.densities.transformed import Transform, TransformedShape
from lcpi.densities.whole_numbers import part_probabilities
from lcpi.families.shape_family import Noise, Residuals, ShapeFamily
from lcpi.formula.encoder import Design
from lcpi.learners.base import Fit
from lcpi.learners.regression import Laws, Regression, with_offsets
from lcpi.models.local import fit_local
from lcpi.models.transformed import OnScale
from lcpi.models.wrappers import Offset, Shaped, WholeValues
from lcpi.samples.sample import Sample
from lcpi.samples.ties import unrounded


@dataclass(frozen=True)
class Candidate:
    """A model on one scale, with what is needed to judge it."""

    name: str  # of the learner's fit
    noise: str  # in words
    fit: Fit
    inner: Regression  # the model of the transformed response
    transform: Transform | None
    warnings: list[Warning]  # of the learner's fit
    score: FloatArray | None = None  # each labeled row's held-out log density of y

    @property
    def model(self) -> Regression:
        return self.inner if self.transform is None else OnScale(self.inner, self.transform)


def held_out_laws(fits: list[Fit], design: Design) -> Laws:
    """For the labeled rows, under any model that is built on these fits."""
    guides = [fit.local.guide for fit in fits if fit.local is not None]
    return Laws(design, {fit.regression: fit.held_out for fit in fits + guides})


@dataclass
class Candidates:
    """Makes the candidates of one scale. `sample` has the response as it is, and its offsets."""

    sample: Sample
    transform: Transform | None
    seed: int
    scored: bool  # whether there will be others to compare them with
    whole: WholeValues | None  # the range of a discrete response
    warnings: list[Warning] = field(default_factory=list)

    @cached_property
    def y(self) -> FloatArray:
        """The response with its rounding undone."""
        return unrounded(self.sample.y, self.sample.order, self.seed, 0.0 if self.whole is None else 1.0)

    def as_it_is(self, name: str, fit: Fit, inner: Regression) -> Candidate:
        """For a fit with a law of its own. `inner` is its regression, with any offsets that it still needs."""
        candidate = Candidate(name, fit.own_law, fit, inner, self.transform, self.warnings)
        if not self.scored:
            return candidate
        law = self._held_out(candidate)
        intervals = self.sample.intervals
        return self._with_score(
            candidate, law.logpdf(self.y) if intervals is None else intervals.log_likelihood(law)
        )

    def shaped(self, name: str, fit: Fit, families: Sequence[ShapeFamily]) -> Iterator[Candidate]:
        """The fit's location and scale under each family."""
        residuals = self._residuals(fit)
        for family in families:
            if fit.local is not None and not family.is_free:
                continue
            noise = family.fit(residuals)
            inner = Shaped(
                Offset(fit.regression), family, noise.shape, noise.stretch, self._most_scale(noise)
            )
            candidate = Candidate(name, noise.description, fit, inner, self.transform, self.warnings)
            if not self.scored:
                yield candidate
                continue
            score = noise.score(residuals.z) - self._location_scale(fit).log_scale
            score += 0 if self.transform is None else self.transform.log_jacobian(self.y)
            if fit.local is not None:
                local, gain = fit_local(inner, fit.local, self.sample, residuals.z, self.seed)
                candidate = replace(candidate, noise="local shape", inner=local)
                score = score + gain
            yield self._with_score(candidate, score)

    def _held_out(self, candidate: Candidate) -> Density:
        return held_out_laws([candidate.fit], self.sample.design).of(candidate.model)

    def _location_scale(self, fit: Fit) -> LocationScale:
        return with_offsets(as_location_scale(fit.held_out()), self.sample.design)

    def _residuals(self, fit: Fit) -> Residuals:
        sample = self.sample

        def standardised() -> FloatArray:
            law = self._location_scale(fit)
            y = self.y if self.transform is None else self.transform.forward(self.y)
            if sample.ties is None:
                return law.standardised(y)
            # Next to a tied stretch a residual can be huge in its own small σ̂, and must not be lent to other rows.
            limit = max(float(np.ptp(y) / law.scale.max()), 4.0)
            return np.clip(law.standardised(y), -limit, limit)

        rescale = fit.rescale and bool(sample.splitter.design_effects)
        return Residuals(
            standardised, fit.df, self.transform is not None, sample.has_spike, sample.weights, rescale
        )

    def _most_scale(self, noise: Noise) -> float:
        """With tied responses, the scale at which the law would be wider than the range of y allows."""
        if self.sample.ties is None:
            return np.inf
        # A variable's sd is at most half its range. On a log scale, that much would still inflate the mean of y.
        y = self.sample.y
        widest = np.ptp(y) / 2 if self.transform is None else np.ptp(self.transform.forward(y)) / 3
        return float(widest / np.hypot(*noise.shape.moments()))

    def _with_score(self, candidate: Candidate, log_density: FloatArray) -> Candidate:
        """A discrete response is scored by the held-out probability of each whole number, in place of the density."""
        if (whole := self.whole) is None:
            return replace(candidate, score=log_density)
        law = self._held_out(candidate)
        y = self.sample.y
        score = np.empty(len(self.sample))
        for rows in blocks(len(y), law.block_rows):
            part = law.take(rows)
            ready = part if isinstance(part, TransformedShape) else part.tabulate()
            score[rows] = np.log(
                part_probabilities(ready, y[rows], whole.low, whole.high, whole.lumped) + 1e-300
            )
            if not law.discrete:  # less the optimism of a shape that was fitted to this very row
                score[rows] += np.clip(log_density[rows] - part.logpdf(self.y[rows]), -5, 0)
        return replace(candidate, score=score)
