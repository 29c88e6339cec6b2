"""`family="binomial"`."""

import numpy as np

from lcpi._arrays import FloatArray, per_row
from lcpi._records import record
from lcpi.densities.counts import BinomialLaw, log_choose
from lcpi.families.likelihood_family import LikelihoodFamily
from lcpi.families.successes import SuccessFamily


@record("binomial-family")
class Binomial(SuccessFamily):
    """Independent trials, with one chance of success in each row."""

    words = "binomial"
    fixed_variance = "set by the mean and the trials"
    wider = "betabinomial"

    def log_density(self, y: FloatArray, mean: FloatArray, alpha: FloatArray) -> FloatArray:
        return self.mean_log_likelihood(y, mean, alpha) + log_choose(per_row(self.trials, y), y)

    def mean_log_likelihood(self, y: FloatArray, mean: FloatArray, alpha: FloatArray) -> FloatArray:
        return y * np.log(mean) + (per_row(self.trials, y) - y) * np.log1p(-mean)

    def mean_derivatives(
        self, y: FloatArray, mean: FloatArray, alpha: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        expected = per_row(self.trials, y) * mean
        return y - expected, expected * (1 - mean)

    def pseudo_observations(self, y: FloatArray) -> tuple[LikelihoodFamily, FloatArray]:
        """Half a success and half a failure."""
        return Binomial(np.ones(len(y))), np.full(len(y), 0.5)

    def known_law(self, mean: FloatArray, alpha: FloatArray) -> BinomialLaw:
        return BinomialLaw(mean, self.trials)


FAMILY = Binomial()
