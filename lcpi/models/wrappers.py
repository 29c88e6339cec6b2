"""The plain wrappers of a regression: offsets, a shape of noise, a mixture, labels, and rounding to whole numbers.

A rounded model may have heaps: numbers that people give more often than their neighbours, such as 10, 20 and 40.
"""

from dataclasses import field, replace
from itertools import compress

import numpy as np
import scipy

from lcpi._arrays import FloatArray, blocks
from lcpi._errors import LcpiError
from lcpi._records import record
from lcpi.densities.base import Density
from lcpi.densities.location_scale import LocationScale, Predictive, as_location_scale
from lcpi.densities.mixture import Mixture
from lcpi.densities.shapes import Normal, Shape, Student
from lcpi.densities.tabulated import Tabulated, merged_shape
from lcpi.densities.transformed import Shifted
from lcpi.densities.whole_numbers import WholeNumbers
from lcpi.families.shape_family import ShapeFamily
from lcpi.families.t import LEAST_DF
from lcpi.formula.encoder import Design
from lcpi.learners.base import Fit
from lcpi.learners.regression import (
    SHRUNK_VARIANCE,
    CandidateScore,
    Composite,
    Description,
    LaterRows,
    Laws,
    Regression,
    Wrapper,
    with_offsets,
)
from lcpi.samples.sample import Sample

STEPS = 30  # EM stops early, which shrinks the weights of near ties toward each other
LEAST_WEIGHT = 0.02  # a lighter candidate costs time at every prediction and changes little
MIXTURE_NODES = 200  # for each row; the interpolated density is then within about 2e-3
FURTHEST = 1e14  # in scales from 0; further out, a mixture's nodes could not be told apart
MOST_VALUES = 100  # the most frequent, which are examined
EXAMINED_ROWS = 3_000
FALSE_ALARM = 0.001  # for each value
ROUND_FALSE_ALARM = 0.2  # for a multiple of five, once two others have proved to be heaps


@record("offset")
class Offset(Wrapper):
    """Moves each law by the mean's offset. If the law has a scale, that is stretched by the variance's offset."""

    def predict_with(self, laws: Laws) -> Density:
        law, shift = laws.of(self.inner), laws.design.offset("mean")
        if isinstance(law, LocationScale):
            return with_offsets(law, laws.design)
        return law if shift is None else Shifted(law, shift)

    def for_inner(self, sample: Sample) -> Sample:
        return sample.less_offset()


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

    def after(self, later: LaterRows) -> Regression:
        return super().after(replace(later, robust=not isinstance(self.shape, Normal)))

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

    def after(self, later: LaterRows) -> Regression:
        return replace(self, parts=tuple(map(later.move, self.parts)))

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
            drifts=max((part.drifts for part in parts), key=len),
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


@record("whole-values")
class WholeValues:
    """The range of a discrete response, apart from any pile; and its heaps, as `WholeNumbers` takes them."""

    low: float
    high: float
    heaps: FloatArray = field(default_factory=lambda: np.zeros(0))
    factors: FloatArray = field(default_factory=lambda: np.zeros(0))
    lumped: bool = True  # any tail below `low` is put on that value; if no row has it, the tail is cut off


@record("rounded")
class Rounded(Wrapper):
    """Each whole number gets the probability that `inner` gives to the values nearest to it."""

    values: WholeValues

    def predict_with(self, laws: Laws) -> WholeNumbers:
        law, own = laws.of(self.inner), self.values
        parts, weights = _counts_and_rest(law) if isinstance(law, Mixture) else ((law,), np.ones(1))
        return WholeNumbers(parts, weights, own.low, own.high, own.heaps, own.factors, lumped=own.lumped)

    def describe(self) -> Description:
        heaps = tuple(self.values.heaps.astype(int).tolist())
        return replace(self.inner.describe(), discrete=True, heaps=heaps)


def _counts_and_rest(law: Mixture) -> tuple[tuple[Density, ...], FloatArray]:
    """The parts that are already on whole numbers, and then all the others as one, so that they share a table."""
    whole = np.array([part.discrete for part in law.parts])
    if whole.all():
        return law.parts, law.weights
    others = tuple(compress(law.parts, ~whole))
    shares = law.weights[~whole]
    rest = others[0] if len(others) == 1 else Mixture(others, shares / shares.sum(), law.node_count)
    return (*compress(law.parts, whole), rest), np.append(law.weights[whole], shares.sum())


def fit_heaps(held_out: Density, y: FloatArray, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The values that are seen far more often than the held-out laws expect, and the factor by which they are."""
    values, which, counts = np.unique(y, return_inverse=True, return_counts=True)
    examined = np.sort(np.argsort(-counts, kind="stable")[:MOST_VALUES])
    values = values[examined]
    seen = np.bincount(which, weights)[examined]
    rows = np.argsort(y, kind="stable")[:: len(y) // EXAMINED_ROWS + 1]
    laws = (held_out.take(rows[part]) for part in blocks(len(rows), held_out.block_rows))
    chances = np.vstack([law.jump(np.tile(values, (len(law), 1))) for law in laws])
    shares = weights[rows] * weights.sum() / weights[rows].sum()
    factors = np.ones(len(values))
    for _ in range(30):  # each heap takes probability from the other values, which may show up more heaps
        expected = shares / (1 + chances @ (factors - 1)) @ chances
        surprise = np.where(counts[examined] > 2, scipy.special.gammainc(seen, expected), 1)
        heaps, is_round = surprise < FALSE_ALARM, values % 5 == 0
        if np.sum(heaps & is_round) >= 2:
            heaps |= is_round & (surprise < ROUND_FALSE_ALARM)
        factors = np.where(heaps, seen / (expected + 0.5), 1).clip(1)
    return values[factors > 1], factors[factors > 1]
