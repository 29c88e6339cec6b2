"""A frozen SciPy distribution with parameters for each row."""

from dataclasses import dataclass, field

import numpy as np
import scipy

from lcpi._arrays import FloatArray, per_row
from lcpi._records import UserValue
from lcpi.densities.base import Density
from lcpi.densities.integers import IntegerLaw, IntegerTable
from lcpi.densities.location_scale import LocationScale
from lcpi.densities.table import DensityTable, TabulatedOnDemand
from lcpi.densities.whole_numbers import integer_nodes

ANCHORS = np.sinh(np.linspace(-1.5, 1.5, 33)) / np.sinh(1.5) * 6  # as normal scores
LARGEST_LOG = 200.0  # of a density, which may be infinite at the end of its range


def named_parameters(frozen: UserValue) -> dict[str, UserValue]:
    """However they were given."""
    names = [name.strip() for name in (frozen.dist.shapes or "").split(",") if name]
    return dict(zip([*names, "loc", "scale"], frozen.args, strict=False)) | frozen.kwds


def from_scipy(family: UserValue, parameters: dict[str, FloatArray]) -> Density:
    """`parameters` have one value for each row, and include `loc`."""
    if type(family) is type(scipy.stats.norm):
        return LocationScale(parameters["loc"], parameters.get("scale", np.ones(len(parameters["loc"]))))
    # Quantiles are dear, so they are found once for each distinct shape, and then moved and stretched.
    names = [name for name in parameters if name not in ("loc", "scale")]
    shapes = np.column_stack([np.zeros(len(parameters["loc"])), *(parameters[name] for name in names)])
    distinct, which = np.unique(shapes, axis=0, return_inverse=True)
    with np.errstate(all="ignore"):
        standard = family.ppf(
            scipy.special.ndtr(ANCHORS), **dict(zip(names, distinct.T[1:, :, None], strict=True))
        )
    standard = np.broadcast_to(standard, (len(distinct), len(ANCHORS)))
    middle = standard[:, [len(ANCHORS) // 2]]
    standard = np.sort(np.where(np.isfinite(standard), standard, middle), axis=1)[which.reshape(-1)]
    anchors = parameters["loc"][:, None] + np.reshape(parameters.get("scale", 1.0), (-1, 1)) * standard
    kind = WholeSciPyLaw if isinstance(family, scipy.stats.rv_discrete) else SciPyLaw
    return kind(family, tuple(parameters), tuple(parameters.values()), anchors)


@dataclass(frozen=True, eq=False)
class SciPyLaw(TabulatedOnDemand):
    """Sets come from a table. Probabilities, quantiles and moments are SciPy's own."""

    family: UserValue
    names: tuple[str, ...]
    parameters: tuple[FloatArray, ...]
    anchors: FloatArray  # each row's quantiles at `ANCHORS`
    row_fields = ("parameters", "anchors")

    def _call(self, method: str, values: FloatArray) -> FloatArray:
        parameters = {
            name: per_row(own, values) for name, own in zip(self.names, self.parameters, strict=True)
        }
        with np.errstate(all="ignore"):
            return getattr(self.family, method)(values, **parameters)

    def logpdf(self, y: FloatArray) -> FloatArray:
        return np.minimum(np.nan_to_num(self._call("logpdf", y), nan=-np.inf, neginf=-np.inf), LARGEST_LOG)

    def cdf(self, y: FloatArray) -> FloatArray:
        return self._call("cdf", y)

    def sf(self, y: FloatArray) -> FloatArray:
        return self._call("sf", y)

    def ppf(self, q: FloatArray) -> FloatArray:
        return self._call("ppf", q)

    def moments(self) -> tuple[FloatArray, FloatArray]:
        with np.errstate(all="ignore"):
            mean, variance = self.family.stats(
                **dict(zip(self.names, self.parameters, strict=True)), moments="mv"
            )
        return mean, np.sqrt(variance)

    def nodes(self, count: int) -> FloatArray:
        parts = max(count // len(ANCHORS), 1)
        between = self.anchors[:, :-1, None] + np.diff(self.anchors)[:, :, None] * (np.arange(parts) / parts)
        return np.hstack([between.reshape(len(self), (len(ANCHORS) - 1) * parts), self.anchors[:, -1:]])

    def _ends(self) -> tuple[FloatArray, FloatArray]:
        return self.family.support(**dict(zip(self.names, self.parameters, strict=True)))

    def support(self) -> tuple[float, float]:
        low, high = self._ends()
        return (float(np.min(low)), float(np.max(high))) if len(self) else super().support()

    def tabulate(self) -> DensityTable:
        """Each row may have a range of its own, so a node just beyond any end of it has no density."""
        y = self.nodes(self.node_count)
        low, high = self._ends()
        margin = (1e-12 * np.ptp(self.anchors[:, 8:-8], axis=1) + 1e-14 * np.abs(y[:, y.shape[1] // 2]))[
            :, None
        ]
        low, high = np.reshape(low, (-1, 1)), np.reshape(high, (-1, 1))
        y = np.clip(y, low + margin, high - margin)
        first = np.where(np.isfinite(low), low - margin, y[:, :1])
        last = np.where(np.isfinite(high), high + margin, y[:, -1:])
        y = np.hstack([first, y, last])
        # A slight tilt leaves no flat stretch, on which a level set's length would jump.
        tilt = 1e-7 * np.abs(np.linspace(-1, 1.1, y.shape[1]))
        return SciPyTable(y, np.maximum(self.logpdf(y) - tilt, -1e100), -np.inf, law=self)


@dataclass(frozen=True, eq=False)
class SciPyTable(DensityTable):
    """The table gives the sets, and the law the rest."""

    law: SciPyLaw = field(kw_only=True)
    row_fields = ("y", "log_density", "law")

    def cdf(self, y: FloatArray) -> FloatArray:
        return self.law.cdf(y)

    def sf(self, y: FloatArray) -> FloatArray:
        return self.law.sf(y)

    def ppf(self, q: FloatArray) -> FloatArray:
        return self.law.ppf(q)

    def moments(self) -> tuple[FloatArray, FloatArray]:
        return self.law.moments()

    def support(self) -> tuple[float, float]:
        return self.law.support()


@dataclass(frozen=True, eq=False)
class WholeSciPyLaw(SciPyLaw, IntegerLaw):
    """The same, for a law on the whole numbers."""

    def logpdf(self, y: FloatArray) -> FloatArray:
        return self._call("logpmf", y)

    def support(self) -> tuple[float, float]:
        low, high = super().support()
        return low - 0.5, high + 0.5

    def tabulate(self) -> IntegerTable:  # type: ignore[override]
        nodes = self.nodes(self.node_count)
        y = integer_nodes(np.hstack([nodes[:, :1] - 1, nodes, nodes[:, -1:] + 1]), -np.inf, np.inf)
        return IntegerTable.normalised(y, self.logpdf(y), -np.inf, np.inf)
