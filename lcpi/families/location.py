"""The normal and t laws by maximum likelihood, for censored rows. `mean` is the location, and α the squared scale."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from lcpi._arrays import FloatArray
from lcpi._records import record
from lcpi.densities.location_scale import LocationScale
from lcpi.densities.shapes import Normal, Shape, Student, t_quantile
from lcpi.families.base import IDENTITY
from lcpi.families.likelihood_family import LikelihoodFamily, RowDerivatives
from lcpi.families.normal import NormalFamily
from lcpi.families.shape_family import tapered
from lcpi.families.t import StudentFamily
from lcpi.formula.encoder import Part
from lcpi.samples.sample import Sample


class LocationFamily(LikelihoodFamily):
    """It takes a `transform`, as it has no link of its own."""

    link = IDENTITY
    support = (-np.inf, np.inf)
    takes_censoring = True

    @property
    def shape(self) -> Shape:
        raise NotImplementedError

    def refusals(self) -> dict[str, str]:
        return {}

    def log_density(self, y: FloatArray, mean: FloatArray, alpha: FloatArray) -> FloatArray:
        return self.shape.logpdf((y - mean) / np.sqrt(alpha)) - np.log(alpha) / 2

    def first_eta(self, y: FloatArray, offset: FloatArray | float) -> FloatArray:
        return y

    def guess_dispersion(self, y: FloatArray, mean: FloatArray) -> float:
        return float(np.mean((y - mean) ** 2))

    def unit(self, alpha: float) -> float:
        return alpha**0.5

    def rates(self, y: FloatArray, offset: FloatArray) -> tuple[FloatArray, FloatArray]:
        return y - offset, np.zeros(len(y))

    def known_law(self, mean: FloatArray, alpha: FloatArray) -> LocationScale:
        return LocationScale(mean, np.sqrt(alpha), self.shape)

    def law(
        self, mean: FloatArray, alpha: FloatArray, uncertainty: FloatArray | None = None
    ) -> LocationScale:
        """The shape stays, and its scale grows."""
        noise = self.link_variance(mean, alpha)
        return self.known_law(mean, alpha if uncertainty is None else alpha * (1 + uncertainty / noise))


@record("normal-likelihood")
class NormalLikelihood(LocationFamily):
    """With a constant variance, it is Tobin's model."""

    words = "normal"

    @property
    def shape(self) -> Shape:
        return Normal()

    def titles(self) -> dict[Part, str]:
        return NormalFamily().titles()

    def link_variance(self, mean: FloatArray, alpha: FloatArray) -> FloatArray:
        return alpha

    def mean_derivatives(
        self, y: FloatArray, mean: FloatArray, alpha: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        return (y - mean) / alpha, 1 / alpha

    def dispersion_derivatives(
        self, y: FloatArray, mean: FloatArray, alpha: FloatArray
    ) -> tuple[FloatArray, ...]:
        squares = (y - mean) ** 2 / alpha
        return (squares - 1) / 2, squares / 2, (y - mean) / alpha


@record("t-likelihood")
class StudentLikelihood(LocationFamily):
    """Its degrees of freedom are fitted with the coefficients."""

    df: float = 8.0
    reach: float = np.inf  # under a transform, the standardised value beyond which the tails are tapered
    words = "t"
    parameters = 1

    @property
    def described(self) -> str:
        return f"t with {self.df:.3g} degrees of freedom"

    @cached_property
    def shape(self) -> Shape:
        plain = Student(self.df)
        return plain if self.reach == np.inf else tapered(plain, np.array([-self.reach, self.reach]))

    def titles(self) -> dict[Part, str]:
        return StudentFamily().titles()

    def link_variance(self, mean: FloatArray, alpha: FloatArray) -> FloatArray:
        return alpha * (self.df + 3) / (self.df + 1)

    def _weights(self, y: FloatArray, mean: FloatArray, alpha: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Each row's weight, and the share of it that does not fall as its residual grows."""
        total = self.df + (y - mean) ** 2 / alpha
        return (self.df + 1) / total, self.df / total

    def mean_derivatives(
        self, y: FloatArray, mean: FloatArray, alpha: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        return self._weights(y, mean, alpha)[0] * (y - mean) / alpha, 1 / self.link_variance(mean, alpha)

    def derivatives(self, y: FloatArray, mean: FloatArray, alpha: FloatArray) -> RowDerivatives:
        rows = super().derivatives(y, mean, alpha)
        weights, share = self._weights(y, mean, alpha)
        rows.curvatures[0] = [weights * (2 * share - 1) / alpha]
        return rows

    def dispersion_derivatives(
        self, y: FloatArray, mean: FloatArray, alpha: FloatArray
    ) -> tuple[FloatArray, ...]:
        weights, share = self._weights(y, mean, alpha)
        squares = weights * (y - mean) ** 2 / alpha
        return (squares - 1) / 2, squares * share / 2, weights * share * (y - mean) / alpha

    @property
    def inverse_df(self) -> float:
        return 1 / self.df

    def with_inverse_df(self, weight: float) -> "StudentLikelihood":
        return replace(self, df=1 / weight)

    def finished(self, sample: Sample, mean: FloatArray, alpha: FloatArray) -> LikelihoodFamily:
        """Censoring hides the largest residuals, so the taper starts no nearer than so many rows would reach."""
        if sample.transform is None:
            return self
        seen = slice(None) if sample.intervals is None else ~sample.intervals.censored
        largest = np.abs((sample.y - mean) / np.sqrt(alpha))[seen].max(initial=0)
        return replace(self, reach=float(max(largest, -t_quantile(self.df, np.array(1 / (len(sample) + 1))))))
