"""Laws of the standardised noise that have a closed form."""

from abc import ABC, abstractmethod
from functools import cached_property
from math import lgamma, log, pi, sqrt

import numpy as np
import scipy

from lcpi._arrays import FloatArray
from lcpi._records import record

LOG_SQRT_2PI = 0.5 * log(2 * pi)


class Shape(ABC):
    """One law of z = (y - location) / scale, which all rows share."""

    @abstractmethod
    def logpdf(self, z: FloatArray) -> FloatArray: ...

    @abstractmethod
    def cdf(self, z: FloatArray) -> FloatArray: ...

    @abstractmethod
    def moments(self) -> tuple[float, float]:
        """The mean and the standard deviation."""

    @abstractmethod
    def log_peak(self) -> float: ...

    @abstractmethod
    def level_length(self, level: FloatArray) -> FloatArray:
        """The length of the set where the log density is at least each level. It may overwrite `level`."""

    @abstractmethod
    def nodes(self, count: int) -> FloatArray:
        """Rising values of z between which the log density is nearly linear."""

    @abstractmethod
    def ppf(self, q: FloatArray) -> FloatArray: ...

    def sf(self, z: FloatArray) -> FloatArray:
        return 1 - self.cdf(z)

    @cached_property
    def _tables(self) -> dict[int, tuple[FloatArray, FloatArray]]:
        return {}

    def table(self, count: int) -> tuple[FloatArray, FloatArray]:
        """The nodes and the log density at them, kept for the next block of rows."""
        if count not in self._tables:
            self._tables[count] = (z := self.nodes(count)), self.logpdf(z)
        return self._tables[count]

    @cached_property
    def normal_scores(self) -> tuple[FloatArray, FloatArray]:
        """Nodes, and Φ⁻¹ of the cdf at them."""
        nodes = self.nodes(600)
        return nodes, scipy.special.ndtri(np.clip(self.cdf(nodes), 1e-9, 1 - 1e-9))

    def logpdf_and_score(self, z: FloatArray) -> tuple[FloatArray, FloatArray]:
        return self.logpdf(z), np.interp(z, *self.normal_scores)

    def level_ends(self, level: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The ends of that set's pieces, levels × pieces."""
        half_width = self.level_length(level.copy())[:, None] / 2
        return -half_width, half_width


class SymmetricShape(Shape):
    """A shape that falls away from 0 alike on both sides."""

    def log_peak(self) -> float:
        return float(self.logpdf(np.zeros(1))[0])

    def sf(self, z: FloatArray) -> FloatArray:
        return self.cdf(-z)


@record("normal")
class Normal(SymmetricShape):
    """The standard normal law."""

    def logpdf(self, z: FloatArray) -> FloatArray:
        return -0.5 * np.square(np.clip(z, -1e150, 1e150)) - LOG_SQRT_2PI

    def cdf(self, z: FloatArray) -> FloatArray:
        return scipy.special.ndtr(z)

    def ppf(self, q: FloatArray) -> FloatArray:
        return scipy.special.ndtri(q)

    def moments(self) -> tuple[float, float]:
        return 0.0, 1.0

    def level_length(self, level: FloatArray) -> FloatArray:
        # 2 √(2 (log peak - level)₊), in place, since the search for λ spends its time here
        length = np.subtract(-LOG_SQRT_2PI, level, out=level)
        np.clip(length, 0, np.inf, out=length)
        np.sqrt(length, out=length)
        length *= sqrt(8)
        return length

    def nodes(self, count: int) -> FloatArray:
        return 9 * np.sinh(np.linspace(-2, 2, count)) / np.sinh(2)


def t_quantile(df: float | FloatArray, q: FloatArray) -> FloatArray:
    """With infinite ends, which older versions of SciPy do not give."""
    return np.where(q <= 0, -np.inf, np.where(q >= 1, np.inf, scipy.special.stdtrit(df, q)))


@record("student")
class Student(SymmetricShape):
    """Student's t law."""

    df: float

    def log_peak(self) -> float:
        return lgamma((self.df + 1) / 2) - lgamma(self.df / 2) - 0.5 * log(self.df * pi)

    def logpdf(self, z: FloatArray) -> FloatArray:
        return self.log_peak() - (self.df + 1) / 2 * np.log1p(np.square(np.clip(z, -1e150, 1e150)) / self.df)

    def cdf(self, z: FloatArray) -> FloatArray:
        return scipy.special.stdtr(self.df, z)

    def ppf(self, q: FloatArray) -> FloatArray:
        return t_quantile(self.df, q)

    def moments(self) -> tuple[float, float]:
        return 0.0 if self.df > 1 else np.nan, sqrt(self.df / (self.df - 2)) if self.df > 2 else np.inf

    def level_length(self, level: FloatArray) -> FloatArray:
        drop = np.clip(2 * (self.log_peak() - level) / (self.df + 1), 0, 500)
        return 2 * np.sqrt(self.df * np.expm1(drop))

    def nodes(self, count: int) -> FloatArray:
        reach = np.arcsinh(-scipy.special.stdtrit(self.df, 1e-9))
        return np.sinh(reach * np.sinh(np.linspace(-1.5, 1.5, count)) / np.sinh(1.5))
