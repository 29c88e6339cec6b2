"""Families that the GLM fits by maximum likelihood, with a mean μ and perhaps a dispersion α.

Below, η is the linear predictor of the mean. A score is a first derivative of a row's log likelihood, and a curvature
is a second derivative with its sign changed.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from lcpi._arrays import FloatArray, per_row
from lcpi._errors import LcpiError, counted
from lcpi.densities.base import Density
from lcpi.densities.table import TabulatedOnDemand
from lcpi.families.base import Family
from lcpi.formula.encoder import Part
from lcpi.samples.sample import Sample

PEAK_STEPS = 12
NODES = 7  # one, which is Laplace's approximation, can move a law's mean by 6%


class Link(NamedTuple):
    """From μ to η, and back."""

    name: str
    forward: Callable[[FloatArray], FloatArray]
    inverse: Callable[[FloatArray], FloatArray]


LOG = Link("log", np.log, lambda eta: np.exp(np.clip(eta, -200, 200)))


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

    @abstractmethod
    def log_density(self, y: FloatArray, mean: FloatArray, alpha: FloatArray) -> FloatArray: ...

    @abstractmethod
    def link_variance(self, mean: FloatArray, alpha: FloatArray) -> FloatArray:
        """The variance of the noise on the scale of η, which is one over a row's expected curvature.

        The fit takes it to be linear in α.
        """

    @abstractmethod
    def mean_derivatives(
        self, y: FloatArray, mean: FloatArray, alpha: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """The score and the curvature in η. If the curvature can be negative, give its expected value."""

    def dispersion_derivatives(
        self, y: FloatArray, mean: FloatArray, alpha: FloatArray
    ) -> tuple[FloatArray, ...]:
        """The score and the curvature in log α, and the curvature in η and log α together. Not needed without α."""
        raise NotImplementedError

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

    def guess_dispersion(self, y: FloatArray, mean: FloatArray) -> float:
        misses = self.link.forward(y) - self.link.forward(mean)
        return float(np.mean(misses**2) / np.mean(self.link_variance(mean, np.ones(len(y)))))

    def first_dispersion(self, y: FloatArray) -> float:
        """The α under which the mean is first fitted."""
        return self.guess_dispersion(y, np.full(len(y), y.mean())) if self.has_dispersion else 0.0

    def dispersion_limits(self, y: FloatArray) -> tuple[float, float]:
        return 1e-30, 1e30

    def law(self, mean: FloatArray, alpha: FloatArray, uncertainty: FloatArray | None = None) -> Density:
        """Each row's law. With an `uncertainty`, η is itself normal with that variance."""
        return FamilyLaw(self, mean, alpha, np.zeros(len(mean)) if uncertainty is None else uncertainty)

    def check(self, sample: Sample) -> None:
        """Refuse rows that it cannot fit."""
        low, high = self.support
        if outside := int(np.sum((sample.y <= low) | (sample.y >= high))):
            raise LcpiError(
                f"the response {sample.design.encoder.response.label!r} must lie inside ({low:g}, {high:g}) for the "
                f"{self.words} law, but does not in {counted(outside)}. Correct those, or use another family."
            )

    def warn_of_infinite_estimates(self, sample: Sample, mean: FloatArray, variances: FloatArray) -> None:
        """Given each row's fitted mean, and the variances of the coefficients."""


@dataclass(frozen=True, eq=False)
class FamilyLaw(TabulatedOnDemand):
    """The law of a continuous family, as a table of its `log_density`."""

    family: LikelihoodFamily
    mean: FloatArray
    alpha: FloatArray
    uncertainty: FloatArray  # the variance of η
    row_fields = ("mean", "alpha", "uncertainty")

    def logpdf(self, y: FloatArray) -> FloatArray:
        low, high = self.support()
        inside, mean, alpha = (y > low) & (y < high), per_row(self.mean, y), per_row(self.alpha, y)
        y = np.where(inside, y, mean)
        log_density = self._integrated if self.uncertainty.any() else self.family.log_density
        heights = log_density(y, mean, alpha)
        return np.where(inside, heights, -np.inf)

    def _integrated(self, y: FloatArray, mean: FloatArray, alpha: FloatArray) -> FloatArray:
        """The log density averaged over η, by Gauss–Hermite quadrature round the peak of the integrand."""
        family, variance = self.family, per_row(np.maximum(self.uncertainty, 1e-12), y)
        centre, noise = family.link.forward(mean), family.link_variance(y, alpha)
        peak = (noise * centre + variance * family.link.forward(y)) / (noise + variance)
        for _ in range(PEAK_STEPS):
            score, curvature = family.mean_derivatives(y, family.link.inverse(peak), alpha)
            peak += np.clip((variance * score - (peak - centre)) / (1 + variance * curvature), -1, 1)
        narrowing, total = 1 + variance * curvature, -np.inf
        for node, weight in zip(*np.polynomial.hermite_e.hermegauss(NODES), strict=True):
            eta = peak + node * np.sqrt(variance / narrowing)
            height = (
                family.log_density(y, family.link.inverse(eta), alpha) - (eta - centre) ** 2 / variance / 2
            )
            total = np.logaddexp(total, height + node**2 / 2 + np.log(weight))
        return total - np.log(2 * np.pi * narrowing) / 2

    def nodes(self, count: int) -> FloatArray:
        """Spaced on the scale of η, and far enough out for a tail that is only exponential there."""
        sd = np.sqrt(self.family.link_variance(self.mean, self.alpha) + self.uncertainty)
        steps = np.sinh(np.linspace(-3.4, 3.4, count))
        return self.family.link.inverse(self.family.link.forward(self.mean)[:, None] + sd[:, None] * steps)

    def support(self) -> tuple[float, float]:
        return self.family.support
