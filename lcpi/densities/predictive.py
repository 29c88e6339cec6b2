"""The t law of a new response when the estimates are uncertain too. Each row has its own degrees of freedom."""

from dataclasses import dataclass, field

import numpy as np
import scipy

from lcpi._arrays import FloatArray, per_row
from lcpi.densities.location_scale import LocationScale
from lcpi.densities.shapes import Shape, SymmetricShape, t_quantile

MOST_DF = 1e7  # beyond it, the t law is normal to rounding


@dataclass(frozen=True, eq=False)
class RowStudent(SymmetricShape):
    """Student's t law for each row. Its peaks, moments and nodes are one for each row too."""

    df: FloatArray
    reach: FloatArray | float  # of the nodes

    def log_peak(self) -> FloatArray:  # type: ignore[override]
        return -scipy.special.betaln(self.df / 2, 0.5) - 0.5 * np.log(self.df)

    def logpdf(self, z: FloatArray) -> FloatArray:
        df = per_row(self.df, z)
        return per_row(self.log_peak(), z) - (df + 1) / 2 * np.log1p(np.clip(z, -1e150, 1e150) ** 2 / df)

    def cdf(self, z: FloatArray) -> FloatArray:
        return scipy.special.stdtr(per_row(self.df, z), z)

    def ppf(self, q: FloatArray) -> FloatArray:
        return t_quantile(per_row(self.df, q), q)

    def moments(self) -> tuple[float, FloatArray]:  # type: ignore[override]
        variance = np.divide(
            self.df, self.df - 2, out=np.full(len(self.df), np.inf), where=self.df > 2 + 1e-9
        )
        return 0.0, np.sqrt(variance)

    def level_length(self, level: FloatArray) -> FloatArray:
        return 2 * np.sqrt(self.df * np.expm1(np.clip(2 * (self.log_peak() - level) / (self.df + 1), 0, 500)))

    def table(self, count: int) -> tuple[FloatArray, FloatArray]:
        return (z := self.nodes(count)), self.logpdf(z)

    def nodes(self, count: int) -> FloatArray:
        reach = np.arcsinh(np.minimum(-scipy.special.stdtrit(self.df, 1e-9), self.reach))
        return np.sinh(reach[:, None] * np.sinh(np.linspace(-1.5, 1.5, count)) / np.sinh(1.5))


@dataclass(frozen=True, eq=False)
class Predictive(LocationScale):
    """location + scale × t, with `df` degrees of freedom in each row."""

    df: FloatArray = field(kw_only=True)
    logarithmic: bool = False
    shape: Shape = field(init=False)
    row_fields = ("location", "scale", "df")

    def __post_init__(self) -> None:
        df = np.minimum(self.df, MOST_DF)
        # The exponential of a t variable has no mean, and its density has a pole at 0. Its table therefore stops
        # halfway to where that density turns upward.
        reach = np.maximum((df + 1) / (2 * self.scale), 3.0) if self.logarithmic else np.inf
        object.__setattr__(self, "shape", RowStudent(df, reach))
