"""`family="negbin"`."""

import numpy as np
import scipy

from lcpi._arrays import FloatArray
from lcpi._records import record
from lcpi.densities.counts import LARGE_SIZE
from lcpi.families.counts import CountFamily


@record("negbin-family")
class NegativeBinomial(CountFamily):
    """Counts whose variance is μ + αμ²."""

    words = "negative binomial"
    least_dispersion_note = (
        "The counts are not overdispersed, so α is held near 0 and its table says nothing. "
        'Try family="poisson".'
    )

    def dispersion_derivatives(
        self, y: FloatArray, mean: FloatArray, alpha: FloatArray
    ) -> tuple[FloatArray, ...]:
        digamma, zeta = scipy.special.digamma, scipy.special.zeta
        size, total = 1 / alpha, 1 / alpha + mean
        first = digamma(y + size) - digamma(size) - np.log1p(mean / size) + (mean - y) / total
        second = zeta(2, y + size) - zeta(2, size) + mean / (size * total) - (mean - y) / total**2
        # Where α is tiny, those differences have no digits left. Either the counts are then large and so nearly
        # normal, or they are all but Poisson, and the same formulas hold.
        share, tiny = alpha * mean / (1 + alpha * mean), size > LARGE_SIZE
        misfit = (y - mean) ** 2 * (1 - share) / mean
        return (
            np.where(tiny, share * (misfit - 1) / 2, -size * first),
            np.where(tiny, share**2 / 2, -size * (first + size * second)),
            share * (y - mean) / (1 + alpha * mean),
        )

    def guess_dispersion(self, y: FloatArray, mean: FloatArray) -> float:
        """By the method of moments."""
        return float(np.clip(np.sum((y - mean) ** 2 - mean) / np.sum(mean**2), 0.1 / max(y.mean(), 1), 5))


FAMILY = NegativeBinomial()
