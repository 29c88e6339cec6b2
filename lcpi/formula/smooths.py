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


def margin(x: FloatArray, count: int, period: float | None = None) -> tuple[CubicSpline, IntArray]:
    """One column's centred basis, and each basis column's block: unpenalised, or 0."""
    if period is None:
        knots = _spread_knots(x, count)
    else:
        distinct = len(np.unique(np.round((x - x.min()) / period, 9) % 1))
        knots = x.min() + np.linspace(0, period, max(min(count, distinct), 3) + 1)
    cardinal = CubicSpline.cardinal(knots, cyclic=period is not None)
    rank = len(knots) - 2
    _, singular, directions = np.linalg.svd(_roughness(cardinal), full_matrices=False)
    weights = directions[:rank].T / singular[:rank]
    if period is None:
        weights = np.column_stack([(knots - knots[0]) / (knots[-1] - knots[0]), weights])
    columns = cardinal(x) @ weights
    weights, columns = weights - columns.mean(axis=0), columns - columns.mean(axis=0)
    blocks = np.zeros(weights.shape[1], dtype=int)
    if period is None:
        # The curved part is made free of the line, which leaves its roughness as it is.
        weights[:, 1:] -= np.outer(
            weights[:, 0], columns[:, 0] @ columns[:, 1:] / (columns[:, 0] @ columns[:, 0])
        )
        blocks[0] = UNPENALISED
    return cardinal.combined(weights), blocks


@record("smoother")
class Smoother:
    """A curve in one column, or a tensor-product surface in two."""

    margins: tuple[CubicSpline, ...]
    blocks: IntArray

    @staticmethod
    def learn(values: list[FloatArray], k: int | None, period: float | None) -> "Smoother":
        if period is not None and (len(values) > 1 or isinstance(period, str) or not 0 < period < np.inf):
            raise LcpiError("period must be a positive number, in a smooth of one column")
        if len(values) == 1:
            spline, blocks = margin(
                values[0], DEFAULT_KNOTS if k is None else whole_number(k, "k", 3), period
            )
            return Smoother((spline,), blocks)
        count = DEFAULT_SURFACE_KNOTS if k is None else whole_number(k, "k, the knots on each axis,", 3, 44)
        (first, rows), (second, columns) = (margin(x, count) for x in values)
        # Constant, linear and curved parts are 0, 1 and 2. Each product with a curved part has a penalty
        # of its own, so the fit does not depend on the units of either column.
        row, column = (np.concatenate([[0], blocks + 2]) for blocks in (rows, columns))
        pairs = np.where(np.maximum.outer(row, column) == 2, np.add.outer(3 * row, column), UNPENALISED)
        return Smoother((first, second), pairs.ravel()[1:])

    def __call__(self, *values: FloatArray) -> FloatArray:
        bases = [spline(x) for spline, x in zip(self.margins, values, strict=True)]
        if len(bases) == 1:
            return bases[0]
        first, second = (np.column_stack([np.ones(len(basis)), basis]) for basis in bases)
        return row_products(first, second)[:, 1:]
