"""`family="weibull"`, as in R's `survreg`: log y is η plus σ times the logarithm of an exponential variable."""

import numpy as np

from lcpi._arrays import FloatArray
from lcpi._records import record
from lcpi.densities.positive import GeneralisedGamma
from lcpi.families.likelihood_family import LikelihoodFamily
from lcpi.formula.encoder import Part

LARGEST_Z = 100.0


def _standardised(y: FloatArray, scale: FloatArray, alpha: FloatArray) -> FloatArray:
    return np.minimum(np.log(y / scale) / np.sqrt(alpha), LARGEST_Z)


@record("weibull-family")
class Weibull(LikelihoodFamily):
    """Here `mean` is exp(η), below which 63% of the law lies, and α is σ²."""

    words = "Weibull"
    takes_censoring = True
    predicts_mean = False

    def titles(self) -> dict[Part, str]:
        return {"mean": "Location of the logarithm", "variance": "Log squared scale"}

    def log_density(self, y: FloatArray, mean: FloatArray, alpha: FloatArray) -> FloatArray:
        z = _standardised(y, mean, alpha)
        return z - np.exp(z) - np.log(y * np.sqrt(alpha))

    def link_variance(self, mean: FloatArray, alpha: FloatArray) -> FloatArray:
        return alpha

    def mean_derivatives(
        self, y: FloatArray, mean: FloatArray, alpha: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        hazard = np.exp(_standardised(y, mean, alpha))
        return (hazard - 1) / np.sqrt(alpha), hazard / alpha

    def dispersion_derivatives(
        self, y: FloatArray, mean: FloatArray, alpha: FloatArray
    ) -> tuple[FloatArray, ...]:
        z = _standardised(y, mean, alpha)
        hazard = np.exp(z)
        bend = hazard * (1 + z) - 1
        return (z * (hazard - 1) - 1) / 2, z * bend / 4, bend / (2 * np.sqrt(alpha))

    def guess_dispersion(self, y: FloatArray, mean: FloatArray) -> float:
        """The logarithm of an exponential variable has a variance of π² / 6."""
        return float(np.var(np.log(y / mean)) * 6 / np.pi**2)

    def known_law(self, mean: FloatArray, alpha: FloatArray) -> GeneralisedGamma:
        return GeneralisedGamma(mean, np.ones(len(mean)), alpha**-0.5)


FAMILY = Weibull()
