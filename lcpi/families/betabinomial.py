"""`family="betabinomial"`."""

import numpy as np
import scipy

from lcpi._arrays import FloatArray, per_row
from lcpi._errors import LcpiError
from lcpi._records import record
from lcpi.densities.base import Density
from lcpi.densities.counts import log_choose
from lcpi.densities.special import rising_slopes
from lcpi.families.beta import BetaShaped, ShapeSlopes
from lcpi.families.binomial import Binomial
from lcpi.families.likelihood_family import LikelihoodFamily
from lcpi.families.successes import SuccessFamily
from lcpi.samples.sample import SCALE_MARGIN, Sample

LEAST_EXCESS = (
    1e-3  # the lower limit on α leaves the variance this share above the binomial's, at the mean trials
)
MOST_DISPERSION = 1e3


def _log_rising(shape: FloatArray, count: FloatArray) -> FloatArray:
    return scipy.special.gammaln(shape + count) - scipy.special.gammaln(shape)


@record("betabinomial-family")
class BetaBinomial(SuccessFamily, BetaShaped):
    """Each row draws its chance of success from the law of `family="beta"`."""

    words = "beta-binomial"
    least_dispersion_note = (
        "The successes are not overdispersed, so α is held near 0 and its table says nothing: "
        'this is in effect family="binomial".'
    )

    def log_density(self, y: FloatArray, mean: FloatArray, alpha: FloatArray) -> FloatArray:
        trials = per_row(self.trials, y)
        return (
            self.mean_log_likelihood(y, mean, alpha) + log_choose(trials, y) - _log_rising(1 / alpha, trials)
        )

    def mean_log_likelihood(self, y: FloatArray, mean: FloatArray, alpha: FloatArray) -> FloatArray:
        return _log_rising(mean / alpha, y) + _log_rising((1 - mean) / alpha, per_row(self.trials, y) - y)

    def slopes(self, y: FloatArray, a: FloatArray, b: FloatArray) -> tuple[ShapeSlopes, ShapeSlopes]:
        return ShapeSlopes(*rising_slopes(a, y)), ShapeSlopes(*rising_slopes(b, per_row(self.trials, y) - y))

    def total_slopes(self, total: FloatArray) -> ShapeSlopes:
        return ShapeSlopes(*rising_slopes(total, self.trials))

    def first_dispersion(self, y: FloatArray) -> float:
        return 0.1 / float(self.trials.mean())

    def guess_dispersion(self, y: FloatArray, mean: FloatArray) -> float:
        """By the method of moments."""
        variance = self.trials * mean * (1 - mean)
        excess = np.sum((y - self.trials * mean) ** 2 - variance) / (
            variance @ np.maximum(self.trials - 1, 1)
        )
        return float(np.clip(excess, self.first_dispersion(y), 1))

    def dispersion_limits(self, y: FloatArray) -> tuple[float, float]:
        return LEAST_EXCESS / float(self.trials.mean()), MOST_DISPERSION

    def dispersion_range(self, alpha: FloatArray, sample: Sample) -> tuple[float, float]:
        least, most = self.dispersion_limits(sample.y)
        return least, min(SCALE_MARGIN**2 * float(alpha.max()), most)

    def pseudo_observations(self, y: FloatArray) -> tuple[LikelihoodFamily, FloatArray]:
        return Binomial().pseudo_observations(y)

    def known_law(self, mean: FloatArray, alpha: FloatArray) -> Density:
        return self.table(mean, alpha, np.zeros(len(mean)))

    def check(self, sample: Sample) -> None:
        super().check(sample)
        if self.trials.max() < 2:
            raise LcpiError(
                'no row has two trials, so there is no dispersion to fit. Give family="binomial".'
            )


FAMILY = BetaBinomial()
