"""What the families for counts share."""

from dataclasses import dataclass

import numpy as np
import scipy

from lcpi._arrays import BoolArray, FloatArray
from lcpi._errors import LcpiError, warn
from lcpi.densities.base import Density
from lcpi.densities.counts import CountLaw, UncertainCounts, count_logpmf
from lcpi.families.base import LOG
from lcpi.families.likelihood_family import LikelihoodFamily
from lcpi.samples.sample import SCALE_MARGIN, Sample

# A level that is all zeros would take its mean to 0, and floats skip integers above this range.
LOG_MEANS = (-40.0, 35.0)
COUNT_LINK = LOG._replace(inverse=lambda eta: np.exp(np.clip(eta, *LOG_MEANS)))
# The lower limit on α leaves the variance this share above the Poisson's, at the mean count.
LEAST_EXCESS = 1e-4
MOST_DISPERSION = 1e3
PLAUSIBLE_OFFSETS = 3.0  # a narrower range of them is not examined


@dataclass(frozen=True, eq=False)
class CountFamily(LikelihoodFamily):
    """A variance of μ + αμ². The Poisson law has α = 0."""

    start: float = 0.0  # added to predicted counts; the caller subtracts it from y before the fit
    values = "counts"
    link = COUNT_LINK

    def refusals(self) -> dict[str, str]:
        return super().refusals() | {
            "var_weights": "For an exposure, add offset(log(exposure)) to the formula."
        }

    def link_variance(self, mean: FloatArray, alpha: FloatArray) -> FloatArray:
        return 1 / mean + alpha

    def log_density(self, y: FloatArray, mean: FloatArray, alpha: FloatArray) -> FloatArray:
        return count_logpmf(y, mean, alpha if alpha.any() else None)

    def mean_log_likelihood(self, y: FloatArray, mean: FloatArray, alpha: FloatArray) -> FloatArray:
        """In forms that keep their digits for huge counts."""
        if not alpha.any():
            return scipy.special.xlogy(y, mean / np.maximum(y, 1)) + y - mean
        return -y * np.log1p(1 / (alpha * mean)) - np.log1p(alpha * mean) / alpha

    def mean_derivatives(
        self, y: FloatArray, mean: FloatArray, alpha: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        ratio = 1 + alpha * mean
        return (y - mean) / ratio, mean * (1 + alpha * y) / ratio**2

    def first_dispersion(self, y: FloatArray) -> float:
        return 0.0

    def rates(self, y: FloatArray, offset: FloatArray) -> tuple[FloatArray, FloatArray]:
        """A rate is the more precise, the larger its exposure."""
        return y * np.exp(-offset), offset

    def rough_log_likelihood(self, y: FloatArray, mean: FloatArray) -> FloatArray:
        return count_logpmf(y, mean, np.ones(len(y)))

    def dispersion_limits(self, y: FloatArray) -> tuple[float, float]:
        """α may vanish, since the counts have a noise of their own."""
        return LEAST_EXCESS / max(y.mean(), 1), MOST_DISPERSION

    def dispersion_range(self, alpha: FloatArray, sample: Sample) -> tuple[float, float]:
        least, most = self.dispersion_limits(sample.y)
        return least, min(SCALE_MARGIN**2 * max(float(alpha.max()), least), most)

    def law(self, mean: FloatArray, alpha: FloatArray, uncertainty: FloatArray | None = None) -> Density:
        law = CountLaw(mean, alpha, self.start)
        return law if uncertainty is None else UncertainCounts(law, uncertainty)

    def check(self, sample: Sample) -> None:
        if not sample.y.any():
            raise LcpiError("every count is 0, so there is nothing to fit.")
        _check_offset(sample)

    def at_an_end(self, y: FloatArray) -> BoolArray:
        return y == 0

    def pseudo_observations(self, y: FloatArray) -> tuple[LikelihoodFamily, FloatArray]:
        return self, np.ones(len(y))


def _check_offset(sample: Sample) -> None:
    """Refuse an exposure that was given without its logarithm."""
    design, y = sample.design, sample.y
    offset = design.offset("mean")
    if offset is None or np.ptp(offset) < PLAUSIBLE_OFFSETS:
        return

    def deviance(shift: FloatArray) -> float:
        log_mean = shift - scipy.special.logsumexp(shift) + np.log(y.sum())
        return float(np.sum(scipy.special.xlogy(y, y) - y * log_mean))

    labels = design.encoder.offsets["mean"]
    label = max(labels, key=lambda name: np.ptp(design.values[name]))
    own = design.values[label]
    remedy = f"For an exposure, write offset(log{label.removeprefix('offset')})"
    if np.ptp(offset) > np.ptp(LOG_MEANS):
        raise LcpiError(
            f"term {label!r} is added to the log of the mean, and runs from {own.min():g} to {own.max():g}, which no "
            f"counts could follow. {remedy}."
        )
    if own.min() > 0 and deviance(offset) > 10 * deviance(offset - own + np.log(own)):
        warn(
            f"term {label!r} is added to the log of the mean, but its logarithm fits the counts far better. {remedy}."
        )
