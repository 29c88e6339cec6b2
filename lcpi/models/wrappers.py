"""The plain wrappers of a regression: offsets, a shape of noise, a mixture, and labels."""

from dataclasses import replace

import numpy as np

from lcpi._arrays import FloatArray
from lcpi._errors import LcpiError
from lcpi._records import record
from lcpi.densities.base import Density
from lcpi.densities.location_scale import LocationScale, Predictive, as_location_scale
from lcpi.densities.mixture import Mixture
from lcpi.densities.shapes import Normal, Shape, Student
from lcpi.densities.tabulated import Tabulated, merged_shape
from lcpi.densities.transformed import Shifted
from lcpi.families.shape_family import ShapeFamily
from lcpi.families.t import LEAST_DF
from lcpi.formula.encoder import Design
from lcpi.learners.base import Fit
from lcpi.learners.regression import (
    SHRUNK_VARIANCE,
    CandidateScore,
    Composite,
    Description,
    Laws,
    Regression,
    Wrapper,
    with_offsets,
)

STEPS = 30  # EM stops early, which shrinks the weights of near ties toward each other
LEAST_WEIGHT = 0.02  # a lighter candidate costs time at every prediction and changes little
MIXTURE_NODES = 200  # for each row; the interpolated density is then within about 2e-3
FURTHEST = 1e14  # in scales from 0; further out, a mixture's nodes could not be told apart


@record("offset")
class Offset(Wrapper):
    """Moves each law by the mean's offset. If the law has a scale, that is stretched by the variance's offset."""

    def predict_with(self, laws: Laws) -> Density:
        law, shift = laws.of(self.inner), laws.design.offset("mean")
        if isinstance(law, LocationScale):
            return with_offsets(law, laws.design)
        return law if shift is None else Shifted(law, shift)


def own_law_with_offset(fit: Fit, design: Design) -> Offset:
    """For a fit with a law of its own. That is refused if it cannot take these offsets."""
    if design.offset("variance") is not None:
        raise LcpiError(
            f"this learner gives a law of its own ({fit.own_law}), with no variance to weight. Leave out var_weights=, "
            "and any offset() in variance=, and make that column a predictor."
        )
    if design.offset("mean") is not None and fit.held_out().discrete:
        raise LcpiError(
            f"this learner gives a law of its own on whole numbers ({fit.own_law}), which an offset() would move off "
            "them. Make that column a predictor."
        )
    return Offset(fit.regression)


@record("shaped")
class Shaped(Wrapper):
    """All rows share the shape."""

    family: ShapeFamily | None  # None in a mixture, where the shapes of several families may have been merged
    shape: Shape
    stretch: float = 1.0  # multiplies the regression's scale
    most_scale: float = np.inf  # after the stretch

    def predict_with(self, laws: Laws) -> LocationScale:
        law = as_location_scale(laws.of(self.inner))
        scale = law.scale if self.stretch == 1 else law.scale * self.stretch
        if isinstance(law, Predictive) and isinstance(self.shape, Normal | Student):
            # The noise's own tails, and those from not knowing its scale, add up in 1 / df.
            df = 1 / (1 / law.df + 1 / self.shape.df) if isinstance(self.shape, Student) else law.df
            return Predictive(law.location, scale, df=np.maximum(df, np.minimum(law.df, LEAST_DF)))
        scale = scale if self.most_scale == np.inf else np.minimum(scale, self.most_scale)
        return LocationScale(law.location, scale, self.shape)

    def describe(self) -> Description:
        described = replace(self.inner.describe(), family=self.family, shape=self.shape)
        if self.family is not None:
            described = replace(described, notes=self.family.notes(self.shape))
        # A stretch other than 1, or a shape with no formula, was fitted to held-out residuals.
        includes_fit_error = self.stretch != 1 or not isinstance(self.shape, Normal | Student)
        return replace(described, plug_ins=()) if includes_fit_error else described


def merged(members: list[Shaped], weights: FloatArray) -> Shaped:
    """The shapes round one regression, as one part of a mixture. Even a lone table is remade, with fewer nodes."""
    if len(members) == 1 and not isinstance(members[0].shape, Tabulated):
        return replace(members[0], family=None)
    stretches = np.array([member.stretch for member in members])
    limits = np.array([member.most_scale for member in members])
    shape = merged_shape([member.shape for member in members], stretches, weights)
    return Shaped(members[0].inner, None, shape, 1.0, float(np.average(limits / stretches, weights=weights)))


@record("mixed")
class Mixed(Composite):
    """Each row's law is that of `parts[j]` with probability `weights[j]`."""

    parts: tuple[Regression, ...]
    weights: FloatArray
    trials: tuple[CandidateScore, ...]  # every candidate that was tried
    node_count: int = MIXTURE_NODES

    def predict_with(self, laws: Laws) -> Density:
        if len(self.parts) == 1:
            return laws.of(self.parts[0])
        parts = tuple(laws.of(part).near_zero(scales=FURTHEST) for part in self.parts)
        return Mixture(parts, self.weights / self.weights.sum(), self.node_count)

    def describe(self) -> Description:
        parts = [part.describe() for part in self.parts]
        # Count laws and networks have variances of their own kinds, which say nothing of the rest.
        variances = (
            part.variance for part in parts if not part.discrete and part.variance != Description.variance
        )
        return Description(
            variance=next(variances, SHRUNK_VARIANCE),
            trials=self.trials,
            predictive=any(part.predictive for part in parts),
            relations=max((part.relations for part in parts), key=len),
            plug_ins=tuple(
                (float(weight * share), glm)
                for weight, part in zip(self.weights, parts, strict=True)
                for share, glm in part.plug_ins
            ),
        )


def stack(log_densities: FloatArray, row_weights: FloatArray | float = 1.0) -> FloatArray:
    """The weights, from each candidate's held-out log density of each row (candidates × rows), by EM.

    `row_weights` have a mean of 1.
    """
    relative = np.exp(np.maximum(log_densities - log_densities.max(axis=0), -50))
    weights = np.full(len(relative), 1 / len(relative))
    for steps in [STEPS] + [4] * len(relative):
        for _ in range(steps):
            weights = weights * (relative @ (row_weights / (weights @ relative))) / relative.shape[1]
        light = np.where(weights > 0, weights, np.inf)
        if light.min() >= LEAST_WEIGHT:
            break
        weights[(light == light.min()) | (light < LEAST_WEIGHT / 10)] = 0
        weights /= weights.sum()
    return weights


@record("labelled")
class Labelled(Wrapper):
    """The laws are those of `inner`. The other fields are as in a `Description`."""

    learner: str
    noise: str
    converged: bool
    prefit: bool

    def predict_with(self, laws: Laws) -> Density:
        return laws.of(self.inner)

    def describe(self) -> Description:
        return replace(
            self.inner.describe(),
            learner=self.learner,
            noise=self.noise,
            converged=self.converged,
            prefit=self.prefit,
        )
