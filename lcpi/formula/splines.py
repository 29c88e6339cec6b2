"""The transforms that learn a state from the labeled rows. Splines go on as straight lines beyond their knots.

`bs`, `cr`, `cc` and `te` give the same columns as patsy's, whose state can be neither saved nor copied
and whose `bs` refuses to extrapolate.
"""

from collections.abc import Callable
from functools import cached_property, reduce

import numpy as np
import scipy
from numpy.typing import ArrayLike

from lcpi._arrays import FloatArray
from lcpi._checks import is_number
from lcpi._errors import LcpiError
from lcpi._records import record
from lcpi.formula.expressions import StatefulTransform
from lcpi.formula.parser import MAX_COLUMNS


def whole_number(value: object, name: str, least: int, most: int = MAX_COLUMNS) -> int:
    if not is_number(value) or not least <= value <= most or value != int(value):
        raise LcpiError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}")
    return int(value)


def one_column(x: FloatArray) -> FloatArray:
    if x.ndim != 1:
        raise LcpiError("it takes one column")
    return x


def row_products(left: FloatArray, right: FloatArray) -> FloatArray:
    """Every column of `left` times every column of `right`, with `right` varying fastest."""
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), left.shape[1] * right.shape[1])


def _extended(
    spline: Callable[..., FloatArray], x: FloatArray, low: float, high: float, slopes: bool = True
) -> FloatArray:
    inside = np.clip(x, low, high)
    values = spline(inside)
    beyond = np.flatnonzero(x != inside)
    if slopes and len(beyond):
        values[beyond] += spline(inside[beyond], 1) * (x - inside)[beyond, None]
    return values


@record("b-spline")
class BSpline:
    """B-splines on all the `knots`, the repeated boundary knots among them."""

    knots: FloatArray
    degree: int
    include_intercept: bool

    def __call__(self, x: FloatArray) -> FloatArray:
        count = len(self.knots) - self.degree - 1
        spline = scipy.interpolate.BSpline(self.knots, np.eye(count), self.degree)
        values = _extended(spline, x, self.knots[0], self.knots[-1], self.degree > 0)
        return values if self.include_intercept else values[:, 1:]


@record("cubic-spline")
class CubicSpline:
    """Natural or cyclic cubic splines; each column of `values` gives one by its values at the knots."""

    knots: FloatArray
    values: FloatArray
    cyclic: bool

    @staticmethod
    def cardinal(knots: FloatArray, cyclic: bool) -> "CubicSpline":
        """One spline for each knot, which is 1 there and 0 at the others."""
        values = np.eye(len(knots) - cyclic)
        return CubicSpline(knots, np.vstack([values, values[:1]]) if cyclic else values, cyclic)

    @cached_property
    def unit_spline(self) -> "scipy.interpolate.CubicSpline":
        """The splines, with the knots moved to the range 0 to 1."""
        ends = "periodic" if self.cyclic else "natural"
        knots, values = self._unit(self.knots), self.values
        # Older SciPy gets this case wrong; two periods give the same spline.
        if self.cyclic and len(knots) == 3:
            knots = np.concatenate([knots, knots[1:] + 1])
            values = np.vstack([values, values[1:]])
        return scipy.interpolate.CubicSpline(knots, values, bc_type=ends)

    def _unit(self, x: FloatArray) -> FloatArray:
        return (x - self.knots[0]) / (self.knots[-1] - self.knots[0])

    def __call__(self, x: FloatArray) -> FloatArray:
        if self.cyclic:
            return self.unit_spline(self._unit(x) % 1)
        return _extended(self.unit_spline, self._unit(x), 0, 1)

    def combined(self, weights: FloatArray) -> "CubicSpline":
        values = self.values @ weights
        if self.cyclic:
            values[-1] = values[0]
        return CubicSpline(self.knots, values, self.cyclic)


@record("tensor")
class Tensor:
    """Products of the columns of several bases, under optional constraints."""

    free: FloatArray | None

    def __call__(self, *bases: FloatArray) -> FloatArray:
        products = reduce(row_products, [basis[:, None] if basis.ndim == 1 else basis for basis in bases])
        return products if self.free is None else products @ self.free


def _free_directions(constraints: ArrayLike, columns: FloatArray) -> FloatArray:
    """A basis of the coefficients that meet the constraints."""
    centred = isinstance(constraints, str) and constraints == "center"
    rows = np.atleast_2d(columns.mean(axis=0) if centred else np.asarray(constraints, dtype=float))
    return np.linalg.qr(rows.T, mode="complete")[0][:, len(rows) :]


def _knots(
    x: FloatArray,
    spread: FloatArray,
    count: int | None,
    knots: ArrayLike | None,
    low: float | None,
    high: float | None,
) -> FloatArray:
    """The boundary knots round the inner ones, which are given or lie at quantiles of `spread`."""
    low, high = x.min() if low is None else low, x.max() if high is None else high
    if not low < high:
        raise LcpiError("its column is constant, or its bounds are in the wrong order")
    if knots is None:
        if count is None:
            raise LcpiError("it needs df= or knots=")
        knots = np.quantile(spread[(low <= spread) & (spread <= high)], np.linspace(0, 1, count + 2)[1:-1])
    inner = np.sort(np.atleast_1d(np.asarray(knots, dtype=float)))
    if count not in (None, whole_number(len(inner), "the number of knots", 0)):
        raise LcpiError(f"its df implies {count} knots, but {len(inner)} were given")
    if not np.all((low <= inner) & (inner <= high)):
        raise LcpiError(f"its knots must lie from {low:g} to {high:g}")
    return np.concatenate([[low], inner, [high]])


def bs(
    x: FloatArray,
    df: int | None = None,
    knots: ArrayLike | None = None,
    degree: int = 3,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
) -> BSpline:
    degree = whole_number(degree, "degree", 0, 10)
    fixed = degree + bool(include_intercept)
    count = None if df is None else whole_number(df, "df", max(fixed, 1)) - fixed
    count = 0 if df is None and knots is None else count  # as in R
    places = _knots(one_column(x), x, count, knots, lower_bound, upper_bound)
    # A tied quantile on the boundary would leave the last piece no width, and the basis 0 there.
    inner = places[(places > places[0]) & (places < places[-1])]
    ends = np.ones(degree + 1)
    return BSpline(
        np.concatenate([places[0] * ends, inner, places[-1] * ends]), degree, bool(include_intercept)
    )


def _regression_spline(cyclic: bool) -> Callable[..., CubicSpline]:
    def learn(
        x: FloatArray,
        df: int | None = None,
        knots: ArrayLike | None = None,
        lower_bound: float | None = None,
        upper_bound: float | None = None,
        constraints: ArrayLike | None = None,
    ) -> CubicSpline:
        lost = 0 if constraints is None else len(np.atleast_2d(constraints))
        count = None if df is None else whole_number(df, "df", max(2 - lost, 1)) - 2 + lost + cyclic
        places = np.unique(_knots(one_column(x), np.unique(x), count, knots, lower_bound, upper_bound))
        spline = CubicSpline.cardinal(places, cyclic)
        return spline if constraints is None else spline.combined(_free_directions(constraints, spline(x)))

    return learn


cr, cc = _regression_spline(cyclic=False), _regression_spline(cyclic=True)


def ns(
    x: FloatArray,
    df: int | None = None,
    knots: ArrayLike | None = None,
    boundary_knots: tuple[float | None, float | None] = (None, None),
) -> CubicSpline:
    """The span of R's `ns`."""
    count = None if knots is not None else whole_number(1 if df is None else df, "df", 1) - 1
    places = np.unique(_knots(one_column(x), x, count, knots, *boundary_knots))
    return CubicSpline.cardinal(places, cyclic=False).combined(np.eye(len(places))[:, 1:])


def te(*bases: FloatArray, constraints: ArrayLike | None = None) -> Tensor:
    if all(basis.ndim == 1 for basis in bases):
        raise LcpiError(
            "te() takes bases, as in te(cr(x, df=4), cr(z, df=4)); for mgcv's te(x, z), write s(x, z)"
        )
    width = np.prod([basis.size / len(basis) for basis in bases])
    if width > MAX_COLUMNS:
        raise LcpiError(f"it has {width:,.0f} columns, and the limit is {MAX_COLUMNS:,}")
    return Tensor(None if constraints is None else _free_directions(constraints, Tensor(None)(*bases)))


@record("affine")
class Affine:
    """(x - centre) / spread."""

    centre: FloatArray
    spread: FloatArray

    def __call__(self, x: FloatArray) -> FloatArray:
        return (x - self.centre) / self.spread


@record("polynomial")
class Polynomial:
    """Polynomials from p[k+1] = ((x - shifts[k]) p[k] - norms[k-1] p[k-1]) / norms[k], with p[0] = first."""

    first: float
    shifts: FloatArray
    norms: FloatArray
    raw: bool

    def __call__(self, x: FloatArray) -> FloatArray:
        if self.raw:
            return x[:, None] ** np.arange(1, len(self.shifts) + 1)
        columns = [np.full(len(x), self.first)]
        carried = np.zeros(len(x))
        for shift, norm in zip(self.shifts, self.norms, strict=True):
            columns.append(((x - shift) * columns[-1] - carried) / norm)
            carried = norm * columns[-2]
        return np.column_stack(columns[1:])


def standardize(x: FloatArray, center: bool = True, rescale: bool = True, ddof: int = 0) -> Affine:
    if not (isinstance(center, bool) and isinstance(rescale, bool)):
        raise LcpiError("its options are True or False; for a centre of your own, write I(x - 3)")
    spread = x.std(axis=0, ddof=ddof) if rescale else 1.0
    return Affine(np.asarray(x.mean(axis=0) if center else 0.0), np.where(spread > 0, spread, 1.0))


def poly(x: FloatArray, degree: int = 1, raw: bool = False) -> Polynomial:
    """The orthonormal polynomials of R's `poly`."""
    degree = whole_number(degree, "degree", 1, 25)
    if degree >= len(np.unique(one_column(x))):
        raise LcpiError("its degree must be less than the number of distinct values")
    first = len(x) ** -0.5
    current = np.full(len(x), first)
    carried = np.zeros(len(x))
    shifts = []
    norms = []
    for _ in range(degree):
        shifts.append(x @ current**2)
        following = (x - shifts[-1]) * current - carried
        norms.append(np.linalg.norm(following))
        current, carried = following / norms[-1], norms[-1] * current
    return Polynomial(first, np.array(shifts), np.array(norms), bool(raw))


STATEFUL: dict[str, Callable[..., StatefulTransform]] = {
    "center": lambda x: standardize(x, rescale=False),
    "standardize": standardize,
    "scale": lambda x, center=True, scale=True, **rest: standardize(x, center, **{"rescale": scale, **rest}),
    "poly": poly,
    "bs": bs,
    "ns": ns,
    "cr": cr,
    "cc": cc,
    "te": te,
}
