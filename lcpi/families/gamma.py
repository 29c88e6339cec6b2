"""`family="gamma"`."""

import numpy as np
import scipy

from lcpi._arrays import FloatArray, once_if_constant
from lcpi._errors import LcpiError
from lcpi._records import record
from lcpi.densities.positive import GeneralisedGamma, log_normaliser
from lcpi.densities.special import trigamma
from lcpi.families.likelihood_family import LikelihoodFamily
from lcpi.samples.sample import Sample

LEAST_SPREAD = 1e-5  # relative; with less, the log likelihood has no digits left


def _first_term(shape: FloatArray) -> FloatArray:
    return shape * (np.log(shape) - scipy.special.digamma(shape))


def _second_term(shape: FloatArray) -> FloatArray:
    return shape * (1 - shape * trigamma(shape))


@record("gamma-family")
class Gamma(LikelihoodFamily):
    """A positive response whose variance is αμ². Its shape is 1 / α."""

    words = "gamma"
    takes_censoring = in_auto = True

    def log_density(self, y: FloatArray, mean: FloatArray, alpha: FloatArray) -> FloatArray:
        return (
            self.mean_log_likelihood(y, mean, alpha) + once_if_constant(log_normaliser, 1 / alpha) - np.log(y)
        )

    def mean_log_likelihood(self, y: FloatArray, mean: FloatArray, alpha: FloatArray) -> FloatArray:
        ratio = y / mean
        return (np.log(ratio) - ratio + 1) / alpha

    def link_variance(self, mean: FloatArray, alpha: FloatArray) -> FloatArray:
        return alpha

    def mean_derivatives(
        self, y: FloatArray, mean: FloatArray, alpha: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        ratio = y / mean
        return (ratio - 1) / alpha, ratio / alpha

    def dispersion_derivatives(
        self, y: FloatArray, mean: FloatArray, alpha: FloatArray
    ) -> tuple[FloatArray, ...]:
        shape = 1 / alpha
        score = -self.mean_log_likelihood(y, mean, alpha) - once_if_constant(_first_term, shape)
        return score, score - once_if_constant(_second_term, shape), (y / mean - 1) * shape

    def guess_dispersion(self, y: FloatArray, mean: FloatArray) -> float:
        """Thom's approximation to the maximum-likelihood value."""
        misfit = -float(np.mean(self.mean_log_likelihood(y, mean, np.ones(1))))
        return float(4 * misfit / (1 + np.sqrt(1 + 4 * misfit / 3)))

    def check(self, sample: Sample) -> None:
        super().check(sample)
        if sample.y.std() < LEAST_SPREAD * sample.y.mean():
            raise LcpiError(
                f"the response {sample.design.encoder.response.label!r} varies so little for its size that a gamma law "
                'would be normal. Give family="normal".'
            )

    def known_law(self, mean: FloatArray, alpha: FloatArray) -> GeneralisedGamma:
        return GeneralisedGamma(mean, 1 / alpha, np.ones(len(mean)))


FAMILY = Gamma()
