"""Candidates for the law of y: each regression with each shape of noise, scored, and then picked or mixed."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lcpi._arrays import FloatArray, blocks
from lcpi._errors import LcpiError, warn
from lcpi.densities.base import Density
from lcpi.densities.location_scale import LocationScale, as_location_scale
from lcpi.densities.merged import merged_shape
from lcpi.densities.tabulated import Tabulated
from lcpi.densities.transformed import Transform, TransformedShape, on_response_scale
from lcpi.densities.whole_numbers import part_probabilities
from lcpi.families.shape_family import Noise, Residuals
from lcpi.families.table import SHAPE_FAMILIES, FamilyOption
from lcpi.learners.base import Fit, as_feature, with_offsets
from lcpi.models.local import fit_local
from lcpi.models.model import Candidate, CandidateScore, DensityModel, WholeValues
from lcpi.models.stacking import stack
from lcpi.samples.rounding import unrounded
from lcpi.samples.sample import Sample

MIXTURE_NODES = 200  # for each row; the interpolated density is then within about 2e-3


@dataclass(frozen=True)
class FitResult:
    """A model, and the way to get the density of each labeled row without that row."""

    model: DensityModel
    held_out: Callable[[], Density]


@dataclass(frozen=True)
class FittedCandidate:
    """A candidate, with what is needed to judge it."""

    candidate: Candidate
    fit: Fit
    learner: str  # in words, like the next
    noise: str
    score: FloatArray | None  # each labeled row's held-out log density of y
    warnings: list[Warning]


@dataclass
class NoiseSetting:
    """The rows and the scale on which shapes of noise are fitted."""

    sample: Sample
    transform: Transform | None
    seed: int
    scored: bool  # whether there will be candidates to compare
    warnings: list[Warning]  # of the learner's fit
    whole: WholeValues | None = None

    @cached_property
    def y(self) -> FloatArray:
        """The response with its rounding undone."""
        return unrounded(self.sample.y, self.sample.order, self.seed, 0.0 if self.whole is None else 1.0)

    def held_out(self, fit: Fit) -> LocationScale:
        return with_offsets(as_location_scale(fit.held_out()), self.sample.design)

    def most_scale(self, noise: Noise) -> float:
        """With tied responses, the scale at which the law would be wider than the range of y allows."""
        if self.sample.ties is None:
            return np.inf
        # A variable's sd is at most half its range. On a log scale, that much would still inflate the mean of y.
        y = self.sample.y
        widest = np.ptp(y) / 2 if self.transform is None else np.ptp(self.transform.forward(y)) / 3
        return float(widest / np.hypot(*noise.shape.moments()))

    def residuals(self, fit: Fit) -> Residuals:
        def standardised() -> FloatArray:
            law = self.held_out(fit)
            y = self.y if self.transform is None else self.transform.forward(self.y)
            if self.sample.ties is None:
                return law.standardised(y)
            # Next to a tied stretch a residual can be huge in its own small σ̂, and must not be lent to other rows.
            limit = max(float(np.ptp(y) / law.scale.max()), 4.0)
            return np.clip(law.standardised(y), -limit, limit)

        rescale = fit.rescale and self.sample.splitter.units() is not None
        return Residuals(
            standardised,
            fit.df,
            self.transform is not None,
            self.sample.piles_up,
            self.sample.weights,
            rescale,
        )


def add_noise(setting: NoiseSetting, name: str, fit: Fit, families: list[str]) -> Iterator[FittedCandidate]:
    """The candidates that one regression gives."""
    sample, transform, score = setting.sample, setting.transform, None
    if fit.own_law:
        if "normal" not in families:
            raise LcpiError(f"this learner gives a {fit.own_law} law of its own. Leave family= out.")
        score = on_response_scale(fit.held_out(), transform).logpdf(setting.y) if setting.scored else None
        candidate = Candidate(fit.regression, transform, None, 1.0)
        yield FittedCandidate(candidate, fit, name, fit.own_law, score, setting.warnings)
        return
    residuals = setting.residuals(fit)
    for family in families:
        noise = SHAPE_FAMILIES[family].fit(residuals)
        if setting.scored:
            score = noise.score(residuals.z) - setting.held_out(fit).log_scale
            score += 0 if transform is None else transform.log_jacobian(setting.y)
        candidate = Candidate(
            fit.regression, transform, noise.shape, noise.stretch, most_scale=setting.most_scale(noise)
        )
        if fit.guide is None:
            yield FittedCandidate(candidate, fit, name, noise.description, score, setting.warnings)
        if SHAPE_FAMILIES[family].is_free and fit.leaf and score is not None:
            seed = setting.seed + len(name)
            location = as_feature(as_location_scale((fit.guide or fit).held_out()), sample.order, seed)
            local, gain = fit_local(sample, location, residuals.z, noise.shape, fit.leaf, seed)
            candidate = replace(candidate, local=local, guide=fit.guide.regression if fit.guide else None)
            yield FittedCandidate(candidate, fit, name, "local shape", score + gain, setting.warnings)


def pick_best(
    candidates: list[FittedCandidate], family: FamilyOption, row_weights: FloatArray
) -> tuple[DensityModel, list[Fit]]:
    """The model of the candidate with the highest held-out likelihood, and its fit."""
    best = candidates[0]
    if len(candidates) > 1:
        best = candidates[int(np.argmax(np.array([entry.score for entry in candidates]) @ row_weights))]
    for warning in best.warnings:
        warn(str(warning))
    fit = best.fit
    return DensityModel(
        (best.candidate,), np.ones(1), (), fit.description, best.noise, family, fit.converged, fit.prefit
    ), [fit]


def with_whole_score(entry: FittedCandidate, setting: NoiseSetting) -> FittedCandidate:
    """Scored by the held-out probability of each whole number, in place of a density."""
    sample, whole, fit = setting.sample, setting.whole, entry.fit
    if whole is None or entry.score is None:
        return entry
    laws = {id(own.regression): own for own in (fit, fit.guide) if own is not None}
    law = entry.candidate.density(
        sample.design, lambda regression: laws[id(regression)].held_out(), np.arange(len(sample))
    )
    score = np.empty(len(sample))
    for rows in blocks(len(sample), law.block_rows):
        part = law.take(rows)
        ready = part if isinstance(part, TransformedShape) else part.tabulate()
        score[rows] = np.log(
            part_probabilities(ready, sample.y[rows], whole.low, whole.high, whole.lumped) + 1e-300
        )
        if not law.discrete:  # less the optimism of a shape that was fitted to this very row
            score[rows] += np.clip(entry.score[rows] - part.logpdf(setting.y[rows]), -5, 0)
    return replace(entry, score=score)


def _merged(candidates: list[Candidate], weights: FloatArray) -> tuple[tuple[Candidate, ...], FloatArray]:
    """The same mixture, in which the shapes round one regression have become one shape."""
    groups: dict[object, list[int]] = {}
    for index, candidate in enumerate(candidates):
        groups.setdefault(
            index if candidate.local or candidate.shape is None else candidate.regression, []
        ).append(index)
    merged = []
    for members in groups.values():
        first, shapes = (
            candidates[members[0]],
            [shape for index in members if (shape := candidates[index].shape)],
        )
        stretches, limits = np.transpose(
            [(candidates[index].stretch, candidates[index].most_scale) for index in members]
        )
        if shapes and (len(members) > 1 or isinstance(first.shape, Tabulated)):
            most = float(np.average(limits / stretches, weights=weights[members]))
            first = replace(
                first, shape=merged_shape(shapes, stretches, weights[members]), stretch=1.0, most_scale=most
            )
        merged.append(first)
    return tuple(merged), np.array([weights[members].sum() for members in groups.values()])


def _weights(candidates: list[FittedCandidate], scores: FloatArray, row_weights: FloatArray) -> FloatArray:
    optimism = np.array([entry.fit.optimism for entry in candidates])
    scores = scores - optimism[:, None] / len(row_weights)
    # A local shape enters on its better scale alone: it is slow to predict, and the two are much alike.
    names, totals = (
        np.array([entry.learner if entry.candidate.local else "" for entry in candidates]),
        scores @ row_weights,
    )
    entered = (names == "") | (totals == [totals[names == name].max() for name in names])
    weights = np.zeros(len(candidates))
    weights[entered] = stack(scores[entered], row_weights)
    return weights


def combine(
    candidates: list[FittedCandidate], family: FamilyOption, row_weights: FloatArray
) -> tuple[DensityModel, list[Fit]]:
    """The mixture with the highest held-out likelihood, and the fits in it."""
    scores = np.array([entry.score for entry in candidates])
    weights, trials = _weights(candidates, scores, row_weights), []
    for entry, weight, score in zip(
        candidates, weights, scores @ row_weights / len(row_weights), strict=True
    ):
        scale = entry.candidate.transform.name if entry.candidate.transform else "as is"
        trials.append(CandidateScore(entry.learner, scale, entry.noise, float(score), float(weight)))
    kept = [entry for entry, weight in zip(candidates, weights, strict=True) if weight > 0]
    for warning in max((entry.warnings for entry in kept), key=len):  # the others say the same
        warn(str(warning))
    merged, shares = _merged([entry.candidate for entry in kept], weights[weights > 0])
    model = DensityModel(
        candidates=merged,
        weights=shares,
        node_count=MIXTURE_NODES,
        trials=tuple(trials),
        learner=kept[0].fit.description,
        noise=family,
        family=family,
        converged=all(entry.fit.converged for entry in kept),
        prefit=kept[0].fit.prefit,
    )
    return model, [entry.fit for entry in kept]


def held_out_density(model: DensityModel, fits: list[Fit], sample: Sample) -> Density:
    """The model's law for each labeled row, from regressions that did not see it."""
    by_regression = {id(fit.regression): fit for own in fits for fit in (own, own.guide) if fit is not None}
    return model.assemble(
        sample.design, lambda regression: by_regression[id(regression)].held_out(), np.arange(len(sample))
    )
