"""Families that the GLM fits by maximum likelihood, with a mean μ and perhaps a dispersion α.

Below, η is the linear predictor of the mean. A score is a first derivative of a row's log likelihood, and a curvature
is a second derivative with its sign changed.
"""

from abc import abstractmethod
from dataclasses import replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from lcpi._arrays import BoolArray, FloatArray
from lcpi._errors import LcpiError, counted
from lcpi.densities.base import Density
from lcpi.families.base import LOG, Family, Link
from lcpi.families.integrated import FamilyLaw
from lcpi.formula.encoder import Design, Part
from lcpi.samples.sample import Sample, scale_limits


class RowDerivatives(NamedTuple):
    """In η, and then in log α."""

    information: FloatArray  # the curvature of `mean_derivatives`
    scores: list[FloatArray]
    curvatures: list[
        list[FloatArray]
    ]  # the observed ones: each parameter's with those before it, and with itself


class LikelihoodFamily(Family):
    """A new one needs `words`, `log_density`, `link_variance`, `mean_derivatives` and `dispersion_derivatives`.

    The rest suits a positive, continuous response.
    """

    words: ClassVar[str]
    link: ClassVar[Link] = LOG
    support: ClassVar[tuple[float, float]] = (0.0, np.inf)  # without its ends
    fixed_variance: ClassVar[str] = ""  # for a family with no α: what its variance is, in words
    least_dispersion_note: ClassVar[str] = ""  # for the summary, if α is at its lower limit in every row
    wider: ClassVar[str] = ""  # the family to suggest if the response is more variable than this one allows
    takes_censoring: ClassVar[bool] = False  # a change in η must then just shift the law, on the scale of η
    in_auto: ClassVar[bool] = False  # whether `family="auto"` tries it
    predicts_mean: ClassVar[bool] = True  # False if μ is some other centre of the law

    @abstractmethod
    def log_density(self, y: FloatArray, mean: FloatArray, alpha: FloatArray) -> FloatArray: ...

    @abstractmethod
    def link_variance(self, mean: FloatArray, alpha: FloatArray) -> FloatArray:
        """The variance of the noise on the scale of η, which is one over a row's expected curvature.

        The fit takes it to be linear in α, so it may be the approximation for a small α.
        """

    @abstractmethod
    def mean_derivatives(
        self, y: FloatArray, mean: FloatArray, alpha: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """The score and the curvature in η. The curvature must be positive, so it may be its expected value."""

    def dispersion_derivatives(
        self, y: FloatArray, mean: FloatArray, alpha: FloatArray
    ) -> tuple[FloatArray, ...]:
        """The score and the curvature in log α, and the curvature in η and log α together. Not needed without α."""
        raise NotImplementedError

    def derivatives(self, y: FloatArray, mean: FloatArray, alpha: FloatArray) -> RowDerivatives:
        """All of those. Override it if the observed curvature in η is not the one of `mean_derivatives`."""
        score, information = self.mean_derivatives(y, mean, alpha)
        if not self.has_dispersion:
            return RowDerivatives(information, [score], [[information]])
        in_alpha, curvature, crossed = self.dispersion_derivatives(y, mean, alpha)
        return RowDerivatives(information, [score, in_alpha], [[information], [crossed, curvature]])

    def given(self, design: Design) -> Self:
        """The family for those rows, if it needs more of them than their responses."""
        return self

    @property
    def described(self) -> str:
        return self.words

    @property
    def has_dispersion(self) -> bool:
        return not self.fixed_variance

    def titles(self) -> dict[Part, str]:
        titles: dict[Part, str] = {"mean": f"{self.link.name.capitalize()} mean"}
        return titles | {"variance": "Log dispersion α"} if self.has_dispersion else titles

    def refusals(self) -> dict[str, str]:
        reasons = {"transform": f"It has a {self.link.name} link of its own. Leave transform= out."}
        if not self.has_dispersion:
            instead = f', or give family="{self.wider}"' if self.wider else ""
            for option in ("variance", "var_weights"):
                reasons[option] = f"Its variance is {self.fixed_variance}. Leave {option}= out{instead}."
        return reasons

    def mean_log_likelihood(self, y: FloatArray, mean: FloatArray, alpha: FloatArray) -> FloatArray:
        """`log_density`, from which the terms without μ may be left out."""
        return self.log_density(y, mean, alpha)

    def nearby_mean(self, y: FloatArray) -> FloatArray:
        """A value of μ near each response, at which the link is finite."""
        return y

    def first_eta(self, y: FloatArray, offset: FloatArray | float) -> FloatArray:
        """Each response is pulled toward its average, so that a 0 has a logarithm."""
        exposure = np.exp(offset - np.max(offset))
        return self.link.forward(0.7 * y + 0.3 * exposure * y.mean() / np.mean(exposure))

    def guess_dispersion(self, y: FloatArray, mean: FloatArray) -> float:
        misses = self.link.forward(y) - self.link.forward(mean)
        return float(np.mean(misses**2) / np.mean(self.link_variance(mean, np.ones(len(y)))))

    def first_dispersion(self, y: FloatArray) -> float:
        """The α under which the mean is first fitted."""
        return self.guess_dispersion(y, np.full(len(y), y.mean())) if self.has_dispersion else 0.0

    def unit(self, alpha: float) -> float:
        """The size of a large change in η, under that dispersion."""
        return 1.0

    @property
    def inverse_df(self) -> float | None:
        """One over its degrees of freedom, if it has any to fit."""
        return None

    def with_inverse_df(self, weight: float) -> "LikelihoodFamily":
        raise NotImplementedError

    def finished(self, sample: Sample, mean: FloatArray, alpha: FloatArray) -> "LikelihoodFamily":
        """As the model keeps it, once it has been fitted."""
        return self

    def rates(self, y: FloatArray, offset: FloatArray) -> tuple[FloatArray, FloatArray]:
        """For another learner: each response with that offset taken out, and the logarithm of its precision."""
        return y * np.exp(-offset), np.zeros(len(y))

    def rough_log_likelihood(self, y: FloatArray, mean: FloatArray) -> FloatArray:
        """Under a generous α, for judging a mean before α is fitted."""
        return self.mean_log_likelihood(y, mean, np.full(len(y), self.first_dispersion(y)))

    def dispersion_limits(self, y: FloatArray) -> tuple[float, float]:
        """Of α, in the fit. They keep it finite where responses are tied."""
        first = self.first_dispersion(y)
        return 1e-10 * first, 1e4 * first

    def dispersion_range(self, alpha: FloatArray, sample: Sample) -> tuple[float, float]:
        """Of α on new rows, from its fitted values."""
        least, most = scale_limits(
            np.sqrt(alpha), replace(sample, ties=None), logarithmic=self.link.name == "log"
        )
        return least**2, most**2

    def known_law(self, mean: FloatArray, alpha: FloatArray) -> Density:
        """Each row's law, given its η."""
        return FamilyLaw(self, mean, alpha, np.zeros(len(mean)))

    def law(self, mean: FloatArray, alpha: FloatArray, uncertainty: FloatArray | None = None) -> Density:
        """Each row's law. With an `uncertainty`, η is itself normal with that variance."""
        return (
            self.known_law(mean, alpha) if uncertainty is None else FamilyLaw(self, mean, alpha, uncertainty)
        )

    def outside(self, sample: Sample) -> BoolArray:
        """The rows that lie outside its support."""
        low, high = self.support
        return (sample.y <= low) | (sample.least_values < low) | (sample.y >= high)

    def check(self, sample: Sample) -> None:
        """Refuse rows that it cannot fit."""
        if np.any(outside := self.outside(sample)):
            low, high = self.support
            where = "be positive" if self.support == (0, np.inf) else f"be inside ({low:g}, {high:g})"
            least = sample.least_values[outside].min()
            value = "0" if least == 0 else f"as low as {least:g}"
            raise LcpiError(
                f"the response {sample.design.encoder.response.label!r} must {where} for the {self.words} law, but "
                f"is not in {counted(int(outside.sum()))}, where it is {value}. "
                f"{self._remedy(sample, least)}."
            )

    def _remedy(self, sample: Sample, least: float) -> str:
        if least == 0 and sample.intervals is not None:
            if np.isinf(sample.intervals.low[sample.y == 0]).all():
                return 'For values that may lie below 0, give family="normal"'
            return (
                'A time in whole days is really an interval: write Surv(low, high, type="interval2"), with an event '
                "on day 0 from 0 to 1. A made-up small time would distort the law"
            )
        if least == 0:
            return 'For true zeros, give family="auto", which gives 0 a probability of its own'
        return 'Correct those, or give family="normal"'

    def at_an_end(self, y: FloatArray) -> BoolArray:
        """The rows whose likelihood rises toward 1 as η goes to an infinity. `linear/separation.py` looks at those."""
        return np.zeros(len(y), dtype=bool)

    def pseudo_observations(self, y: FloatArray) -> tuple["LikelihoodFamily", FloatArray]:
        """A family and responses that would hold such rows' η finite."""
        raise NotImplementedError
