"""The bases of `s()`, in mixed-model form.

A smooth's columns are its unpenalised (linear) part, then blocks whose roughness is the sum of their
squared coefficients. So a learner needs no penalty matrix, only each column's block.
"""

import numpy as np

from lcpi._arrays import FloatArray, IntArray
from lcpi._errors import LcpiError
from lcpi._records import record
from lcpi.formula.splines import CubicSpline, row_products, whole_number

DEFAULT_KNOTS = 15
DEFAULT_SURFACE_KNOTS = 7  # along each axis
UNPENALISED = -1


def _roughness(spline: CubicSpline) -> FloatArray:
    """A matrix R for which |R b|² is the integral of the squared second derivative."""
    knots = spline.unit_spline.x
    middle, width = (knots[1:] + knots[:-1]) / 2, np.diff(knots)
    # The integrand is quadratic between knots, so two Gauss points are exact.
    points = [middle + side * width / np.sqrt(12) for side in (-1, 1)]
    return np.vstack([spline.unit_spline(point, 2) * np.sqrt(width / 2)[:, None] for point in points])


def _spread_knots(x: FloatArray, count: int) -> FloatArray:
    distinct = np.unique(x)
    if len(distinct) < 2:
        raise LcpiError("its column is constant")
    knots = np.quantile(distinct, np.linspace(0, 1, min(count, len(distinct))))
    # Knots that all but coincide would make the penalty singular to rounding.
    apart = np.diff(knots) > 1e-7 * (knots[-1] - knots[0])
    return np.concatenate([knots[:1], knots[1:][apart][:-1], knots[-1:]])


def curved_splines(knots: FloatArray, x: FloatArray, cyclic: bool = False) -> CubicSpline:
    """Cubic splines on those knots, centred on x, whose roughness is the sum of their squared coefficients."""
    cardinal = CubicSpline.cardinal(knots, cyclic)
    rank = len(knots) - 2
    _, singular, directions = np.linalg.svd(_roughness(cardinal), full_matrices=False)
    weights = directions[:rank].T / singular[:rank]
    return cardinal.combined(weights - (cardinal(x) @ weights).mean(axis=0))


def margin(x: FloatArray, count: int) -> tuple[CubicSpline, IntArray]:
    """One column's centred basis, which is its line and then its curves; and each basis column's block."""
    knots = _spread_knots(x, count)
    curves = curved_splines(knots, x)
    line, at_knots = ((values - x.mean()) / np.ptp(knots) for values in (x, knots))
    # The curves are made free of the line, which leaves their roughness as it is.
    slopes = line @ curves(x) / (line @ line)
    values = np.column_stack([at_knots, curves.values - np.outer(at_knots, slopes)])
    return CubicSpline(knots, values, cyclic=False), np.append(UNPENALISED, np.zeros(len(slopes), dtype=int))


def knot_count(k: int | None) -> int:
    return DEFAULT_KNOTS if k is None else whole_number(k, "k", 3)


@record("smoother")
class Smoother:
    """A curve in one column, or a tensor-product surface in two."""

    margins: tuple[CubicSpline, ...]
    blocks: IntArray

    def __call__(self, *values: FloatArray) -> FloatArray:
        bases = [spline(x) for spline, x in zip(self.margins, values, strict=True)]
        if len(bases) == 1:
            return bases[0]
        first, second = (np.column_stack([np.ones(len(basis)), basis]) for basis in bases)
        return row_products(first, second)[:, 1:]


def learn(values: list[FloatArray], k: int | None = None) -> Smoother:
    """`bs="cr"`, from the labeled rows of each column."""
    if len(values) == 1:
        spline, blocks = margin(values[0], knot_count(k))
        return Smoother((spline,), blocks)
    count = DEFAULT_SURFACE_KNOTS if k is None else whole_number(k, "k, the knots on each axis,", 3, 44)
    (first, rows), (second, columns) = (margin(x, count) for x in values)
    # Constant, linear and curved parts are 0, 1 and 2. Each product with a curved part has a penalty
    # of its own, so the fit does not depend on the units of either column.
    row, column = (np.concatenate([[0], blocks + 2]) for blocks in (rows, columns))
    pairs = np.where(np.maximum.outer(row, column) == 2, np.add.outer(3 * row, column), UNPENALISED)
    return Smoother((first, second), pairs.ravel()[1:])
