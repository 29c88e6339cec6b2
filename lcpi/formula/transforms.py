"""The transforms that learn a state from the labeled rows, by their names in a formula."""

from collections.abc import Callable

import numpy as np

from lcpi._arrays import FloatArray
from lcpi._errors import LcpiError
from lcpi._records import record
from lcpi.formula import splines
from lcpi.formula.expressions import StatefulTransform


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
        columns, carried = [np.full(len(x), self.first)], np.zeros(len(x))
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
    degree = splines.whole_number(degree, "degree", 1, 25)
    if degree >= len(np.unique(splines.one_column(x))):
        raise LcpiError("its degree must be less than the number of distinct values")
    first = len(x) ** -0.5
    current, carried, shifts, norms = np.full(len(x), first), np.zeros(len(x)), [], []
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
    "bs": splines.bs,
    "ns": splines.ns,
    "cr": splines.cr,
    "cc": splines.cc,
    "te": splines.te,
}
