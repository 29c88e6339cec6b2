"""Putting a learner, a family and a transform together into a model."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lcpi._arrays import FloatArray
from lcpi._errors import LcpiError, TooFewRowsError, collecting_warnings, warn
from lcpi._progress import advancing, working
from lcpi.densities.base import Density
from lcpi.densities.transformed import Transform
from lcpi.learners.base import Fit, Learner
from lcpi.learners.model import Candidate, CandidateScore, DensityModel
from lcpi.learners.noise.families import FAMILIES, FamilyName
from lcpi.learners.noise.local import fit_local
from lcpi.learners.noise.rounding import unrounded
from lcpi.learners.noise.transforms import TransformName, make_transform
from lcpi.learners.sample import Sample
from lcpi.learners.stacking import stack

FEWEST_ROWS = 10  # for anything but the normal GLM


@dataclass(frozen=True)
class FitResult:
    """A model, and for a learner that memorises, the density of each labeled row without that row."""

    model: DensityModel
    held_out: Density | None


@dataclass(frozen=True)
class ModelSpec:
    """All that is needed to fit the same model again, on other rows."""

    learner: Learner
    family: FamilyName
    transform: TransformName | None
    seed: int

    def check_rows(self, rows: int) -> None:
        if rows < FEWEST_ROWS and (self.learner.memorises or self.family != "normal"):
            raise TooFewRowsError(
                f"this learner and family need at least {FEWEST_ROWS} complete rows, and there are {rows}. "
                'Use learner="glm" with family="normal".'
            )

    def fit(self, sample: Sample) -> FitResult:
        contest = _Contest(self, sample)
        steps = [(name, robust) for name in contest.scales() for robust in contest.robustness()]
        entries: list[_Entry] = []
        reach = 2.0 if contest.combines else np.inf if self.family == "normal" else 10.0
        with working(len(steps) * (self.learner.steps + 1), "fitting"):
            for name, robust in advancing(steps):
                try:
                    entries += contest.entries(make_transform(name, sample, reach, contest.combines), robust)
                except LcpiError:
                    if not entries:  # another scale may fit perfectly, say, and is then just left out
                        raise
        return contest.decide(entries)


@dataclass(frozen=True)
class _Entry:
    candidate: Candidate
    fit: Fit
    learner: str
    noise: str
    score: FloatArray | None  # each labeled row's held-out log density of y
    warnings: list[Warning]


@dataclass
class _Contest:
    """The candidates that a recipe allows, on one set of labeled rows."""

    spec: ModelSpec
    sample: Sample

    @property
    def families(self) -> list[str]:
        return list(FAMILIES) if self.spec.family == "auto" else [self.spec.family]

    @property
    def combines(self) -> bool:
        return self.spec.family == "auto" or self.spec.learner.combines

    @cached_property
    def smooth_y(self) -> FloatArray:
        return unrounded(self.sample.y, self.sample.order, self.spec.seed)

    def scales(self) -> list[TransformName | None]:
        if self.spec.family == "auto" and self.spec.transform is None:
            return [None, "log" if self.sample.y.min() > 0 else "asinh"]
        return [self.spec.transform]

    def robustness(self) -> list[bool]:
        wanted = {robust for name in self.families for robust in FAMILIES[name].robust}
        return sorted(wanted) if self.spec.learner.has_robust_fit else [self.spec.family != "normal"]

    def entries(self, transform: Transform | None, robust: bool) -> list[_Entry]:
        target = self.sample.y if transform is None else transform.forward(self.sample.y)
        with collecting_warnings() as warnings:
            fits = self.spec.learner.fit(self.sample.with_response(target), robust, self.spec.seed)
        return [
            entry
            for name, fit in fits.items()
            for entry in self._shapes(name, fit, transform, robust, warnings)
        ]

    def _shapes(
        self, name: str, fit: Fit, transform: Transform | None, robust: bool, warnings: list[Warning]
    ) -> Iterator[_Entry]:
        def target() -> FloatArray:
            return self.smooth_y if transform is None else transform.forward(self.smooth_y)

        def residuals() -> FloatArray:
            location, scale = fit.held_out()
            return (target() - location) / scale

        separate = self.spec.learner.has_robust_fit
        name = f"robust {name}" if robust and separate else name
        for family in self.families:
            if separate and robust not in FAMILIES[family].robust:
                continue
            noise = FAMILIES[family].fit(residuals, fit.df, transform is not None)
            score = None
            if self.combines or len(self.robustness()) > 1:
                score = noise.score(residuals()) - np.log(fit.held_out()[1])
                score += 0 if transform is None else transform.log_jacobian(self.smooth_y)
            candidate = Candidate(fit.regression, transform, noise.shape, noise.stretch)
            if fit.guide is None:
                yield _Entry(candidate, fit, name, noise.description, score, warnings)
            if family == "empirical" and fit.leaf and score is not None:
                location, seed = (fit.guide or fit).held_out()[0], self.spec.seed + len(name)
                local, gain = fit_local(self.sample, location, residuals(), noise.shape, fit.leaf, seed)
                candidate = replace(candidate, local=local, guide=fit.guide.regression if fit.guide else None)
                yield _Entry(candidate, fit, name, "local shape", score + gain, warnings)

    def decide(self, entries: list[_Entry]) -> FitResult:
        weights: FloatArray = np.ones(1)
        trials = []
        if len(entries) > 1 or self.combines:
            scores = np.array([entry.score for entry in entries])
            weights = stack(scores) if self.combines else np.eye(len(entries))[scores.sum(axis=1).argmax()]
        if self.combines:
            for entry, weight, score in zip(entries, weights, scores.mean(axis=1), strict=True):
                scale = entry.candidate.transform.name if entry.candidate.transform else "as is"
                trials.append(CandidateScore(entry.learner, scale, entry.noise, float(score), float(weight)))
        kept = [entry for entry, weight in zip(entries, weights, strict=True) if weight > 0]
        if not self.combines:
            for warning in kept[0].warnings:
                warn(str(warning))
        model = DensityModel(
            tuple(entry.candidate for entry in kept),
            weights[weights > 0],
            tuple(trials),
            kept[0].fit.description,
            "auto" if self.spec.family == "auto" else self.spec.family if self.combines else kept[0].noise,
            self.spec.family,
            all(entry.fit.converged for entry in kept),
        )
        if not self.spec.learner.memorises:
            return FitResult(model, None)
        fits = {id(entry.fit.regression): entry.fit for entry in kept}
        fits |= {id(fit.guide.regression): fit.guide for fit in fits.values() if fit.guide}
        own = np.arange(len(self.sample.y))
        return FitResult(
            model, model.assemble(self.sample.design, lambda regression: fits[id(regression)].held_out(), own)
        )
