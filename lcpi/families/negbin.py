"""`family="negbin"`."""

import numpy as np

from lcpi._arrays import FloatArray
from lcpi._records import record
from lcpi.densities.counts import LARGE_SIZE
from lcpi.densities.special import rising_slopes
from lcpi.families.counts import CountFamily


@record("negbin-family")
class NegativeBinomial(CountFamily):
    """Counts whose variance is μ + αμ²."""

    words = "negative binomial"
    least_dispersion_note = (
        "The counts are not overdispersed, so α is held near 0 and its table says nothing: "
        'this is in effect family="poisson".'
    )

    def dispersion_derivatives(
        self, y: FloatArray, mean: FloatArray, alpha: FloatArray
    ) -> tuple[FloatArray, ...]:
        size, total = 1 / alpha, 1 / alpha + mean
        slope, bend = rising_slopes(size, y)
        excess = alpha * mean
        shortfall = (mean - y) / total
        score = size * (np.log1p(excess) - slope - shortfall)
        curvature = score + size**2 * (bend - (excess - shortfall) / total)
        share = mean / total
        crossed = -share * size * shortfall
        if not np.any(tiny := size > LARGE_SIZE):
            return score, curvature, crossed
        # Where α is tiny, those differences have no digits left. Either the counts are then large and so nearly
        # normal, or they are all but Poisson, and the same formulas hold.
        misfit = (y - mean) ** 2 * (1 - share) / mean
        return (
            np.where(tiny, share * (misfit - 1) / 2, score),
            np.where(tiny, share**2 / 2, curvature),
            crossed,
        )

    def guess_dispersion(self, y: FloatArray, mean: FloatArray) -> float:
        """By the method of moments."""
        return float(np.clip(np.sum((y - mean) ** 2 - mean) / np.sum(mean**2), 0.1 / max(y.mean(), 1), 5))


FAMILY = NegativeBinomial()
