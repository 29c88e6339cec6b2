"""The formula's terms, with a penalised curve added to every numeric predictor."""

from dataclasses import replace
from typing import TypeAlias

import numpy as np
import scipy

from lcpi._arrays import FloatArray, IntArray
from lcpi._records import record
from lcpi.formula.encoder import Design
from lcpi.formula.smooths import margin
from lcpi.formula.splines import CubicSpline
from lcpi.linear.basis import Basis, standardise

FEWEST_VALUES = 4  # distinct, for a curve
ROWS_PER_CURVE = 5  # with more, screening the curves loses more than it gains, in simulations
FALSE_ALARM = 0.2  # the chance that any feature is given a curve in vain
MOST_COLUMNS = 240  # of all the curves together
REACH = 0.05  # how far beyond its labeled range a predictor is followed, as a share of that range
Warps: TypeAlias = tuple[tuple[FloatArray, FloatArray], ...]  # for each feature, nodes and their images


@record("curve")
class Curve:
    """A spline in one column, on a scale halfway between its values and its ranks.

    That scale lets the curve bend most where the rows are, and a skewed column needs no logarithm. Its
    straight part is penalised too, since the formula has the column's own line.
    """

    column: int
    values: FloatArray
    warped: FloatArray
    spline: CubicSpline

    def __call__(self, features: FloatArray) -> FloatArray:
        return self.spline(np.interp(features[:, self.column], self.values, self.warped))


def blend_with_ranks(x: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Nodes of a rising map from x to about [0, 1]."""
    values, repeats = np.unique(np.quantile(x, np.linspace(0, 1, 21)), return_counts=True)
    # A common value may be a code, far from the others. Its neighbours are nodes too, or they would be merged.
    distinct = np.unique(x)
    places = np.searchsorted(distinct, values[repeats > 1])
    values = np.union1d(values, distinct.take(np.append(places - 1, places + 1), mode="clip"))
    ordered = np.sort(x)
    below, up_to = (np.searchsorted(ordered, values, side) for side in ("left", "right"))
    ranks = (below + up_to) / (2 * len(x))
    return values, (ranks + (values - values[0]) / max(values[-1] - values[0], 1e-300)) / 2


def learn_curves(features: FloatArray, knots: int, wanted: IntArray) -> tuple[Curve, ...]:
    columns = [int(j) for j in wanted if len(np.unique(features[:, j])) >= FEWEST_VALUES]
    knots = min(knots, MOST_COLUMNS // max(len(columns), 1) + 1)
    curves = []
    for column in columns if knots >= 3 else []:
        values, warped = blend_with_ranks(features[:, column].astype(float))
        spline, _ = margin(np.interp(features[:, column], values, warped), knots)
        curves.append(Curve(column, values, warped, spline))
    return tuple(curves)


def curved_features(features: FloatArray, residuals: FloatArray) -> IntArray:
    """All, unless the rows are so few that their curves could pass through every one. Then, those that clearly bend."""
    enough = features[: ROWS_PER_CURVE * features.shape[1]]
    graded = np.flatnonzero([len(np.unique(column)) >= FEWEST_VALUES for column in enough.T])
    if len(features) >= ROWS_PER_CURVE * len(graded):
        return np.arange(features.shape[1])
    ranks = scipy.stats.rankdata(features[:, graded], axis=0) / (len(features) + 1)
    bends = scipy.special.eval_legendre(np.array([2, 3])[:, None, None], 2 * ranks - 1)
    scores = scipy.stats.zscore(residuals) @ scipy.stats.zscore(bends, axis=1) / np.sqrt(len(features))
    return graded[scipy.special.chdtrc(2, np.sum(scores**2, axis=0)) < FALSE_ALARM / len(graded)]


@record("expansion")
class AdditiveTerms:
    """One part's matrix: the formula's columns, kept near their labeled range, and then the curves."""

    part: str
    low: FloatArray
    high: FloatArray
    curves: tuple[Curve, ...]

    @staticmethod
    def learn(
        design: Design, part: str, features: FloatArray, knots: int, among: IntArray | None = None
    ) -> "AdditiveTerms":
        """With `among`, only those features may get curves."""
        matrix = design.matrix(part)
        layout = design.layout(f"{part} features")
        low, high = matrix.min(axis=0), matrix.max(axis=0)
        typed = {name for factor in design.encoder.factors.values() for name in getattr(factor, "inputs", ())}
        single = [layout.terms.count(term) == 1 and term not in typed for term in layout.terms]
        wanted = np.concatenate([np.flatnonzero(single), np.arange(len(single), features.shape[1])])
        wanted = wanted if among is None else np.intersect1d(wanted, among)
        curves = learn_curves(features, knots, wanted) if knots else ()
        return AdditiveTerms(part, low - REACH * (high - low), high + REACH * (high - low), curves)

    def matrix(self, design: Design, features: FloatArray) -> FloatArray:
        linear = np.clip(design.matrix(self.part), self.low, self.high)
        return np.asfortranarray(np.hstack([linear, *(curve(features) for curve in self.curves)]))

    def times(self, design: Design, features: FloatArray, coefficients: FloatArray) -> FloatArray:
        """The matrix times the coefficients. Each curve is summed into one spline first."""
        total = np.clip(design.matrix(self.part), self.low, self.high) @ coefficients[: len(self.low)]
        start = len(self.low)
        for curve in self.curves:
            own = coefficients[start : (start := start + curve.spline.values.shape[1])]
            total += replace(curve, spline=curve.spline.combined(own[:, None]))(features)[:, 0]
        return total

    def basis(self, design: Design, features: FloatArray) -> Basis:
        layout = design.layout(self.part)
        first = int(layout.blocks.max()) + 1
        curves = (np.full(curve.spline.values.shape[1], first + i) for i, curve in enumerate(self.curves))
        blocks = np.concatenate([layout.blocks, *curves])
        kinds = np.pad(layout.kinds, (0, len(blocks) - len(layout.blocks)))
        return standardise(self.matrix(design, features), blocks, kinds, layout.intercept)


def _standard_warp(column: FloatArray) -> tuple[FloatArray, FloatArray]:
    if len(values := np.unique(column)) <= 2:
        return values, np.arange(len(values), dtype=float)
    values, warped = blend_with_ranks(column)
    images = np.interp(column, values, warped)
    return values, (warped - images.mean()) / images.std()


def standard_warps(features: FloatArray) -> Warps:
    """An indicator goes to 0 and 1, so that a rare level is no outlier; anything else gets unit variance."""
    return tuple(_standard_warp(column) for column in features.T.astype(float))


def warped(features: FloatArray, warps: Warps) -> FloatArray:
    return np.column_stack(
        [np.interp(column, *nodes) for column, nodes in zip(features.T, warps, strict=True)]
    )
