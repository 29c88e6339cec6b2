"""`family="beta"`. Its law has the shapes a = μ / α and b = (1 - μ) / α."""

from typing import NamedTuple

import numpy as np
import scipy

from lcpi._arrays import FloatArray, once_if_constant
from lcpi._errors import LcpiError, counted
from lcpi._records import record
from lcpi.densities.shares import BetaLaw
from lcpi.densities.special import trigamma
from lcpi.families.base import LOGIT
from lcpi.families.likelihood_family import LikelihoodFamily, RowDerivatives
from lcpi.samples.sample import Sample


class ShapeSlopes(NamedTuple):
    """A log likelihood's score and curvature in one shape, or in the sum of both, with the others held."""

    score: FloatArray
    curvature: FloatArray


class BetaShaped(LikelihoodFamily):
    """A log likelihood that is a term in a, plus a term in b, less a term in a + b. The chain rule gives the rest."""

    link = LOGIT
    support = (0.0, 1.0)

    def slopes(self, y: FloatArray, a: FloatArray, b: FloatArray) -> tuple[ShapeSlopes, ShapeSlopes]:
        """Of the terms in a and in b."""
        raise NotImplementedError

    def total_slopes(self, total: FloatArray) -> ShapeSlopes:
        raise NotImplementedError

    def _in_eta(
        self, mean: FloatArray, alpha: FloatArray, a: ShapeSlopes, b: ShapeSlopes
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The score, the information and the observed curvature."""
        rate = mean * (1 - mean) / alpha  # at which a rises with η, and b falls
        score, positive = rate * (a.score - b.score), rate**2 * (a.curvature + b.curvature)
        curvature = positive - score * (1 - 2 * mean)
        return score, np.maximum(curvature, positive / 4), curvature

    def mean_derivatives(
        self, y: FloatArray, mean: FloatArray, alpha: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        return self._in_eta(mean, alpha, *self.slopes(y, mean / alpha, (1 - mean) / alpha))[:2]

    def derivatives(self, y: FloatArray, mean: FloatArray, alpha: FloatArray) -> RowDerivatives:
        total, rest = 1 / alpha, 1 - mean
        a, b = self.slopes(y, mean * total, rest * total)
        both = self.total_slopes(total)
        in_eta, information, in_eta_twice = self._in_eta(mean, alpha, a, b)
        score = total * (both.score - mean * a.score - rest * b.score)
        curvature = score + total**2 * (mean**2 * a.curvature + rest**2 * b.curvature - both.curvature)
        crossed = in_eta - total**2 * mean * rest * (mean * a.curvature - rest * b.curvature)
        return RowDerivatives(information, [in_eta, score], [[in_eta_twice], [crossed, curvature]])


def shares_without_offset(
    successes: FloatArray, failures: FloatArray, offset: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Shares and their log weights. As in Mantel and Haenszel's estimate, their weighted mean has the right odds."""
    successes = successes * np.exp(-offset / 2)
    failures = failures * np.exp(offset / 2)
    weights = np.maximum(successes + failures, 1e-6)
    return successes / weights, np.log(weights)


@record("beta-family")
class Beta(BetaShaped):
    """Shares, whose variance is μ(1 - μ) α / (1 + α)."""

    words = "beta"
    point_masses = (0.0, 1.0)
    in_auto = True

    def refusals(self) -> dict[str, str]:
        return super().refusals() | {
            "discrete": 'For successes out of trials, give family="betabinomial" and trials=.'
        }

    def log_density(self, y: FloatArray, mean: FloatArray, alpha: FloatArray) -> FloatArray:
        a, b, gammaln = mean / alpha, (1 - mean) / alpha, scipy.special.gammaln
        return (
            (a - 1) * np.log(y)
            + (b - 1) * np.log1p(-y)
            - gammaln(a)
            - gammaln(b)
            + once_if_constant(gammaln, 1 / alpha)
        )

    def slopes(self, y: FloatArray, a: FloatArray, b: FloatArray) -> tuple[ShapeSlopes, ShapeSlopes]:
        digamma = scipy.special.digamma
        return ShapeSlopes(np.log(y) - digamma(a), trigamma(a)), ShapeSlopes(
            np.log1p(-y) - digamma(b), trigamma(b)
        )

    def total_slopes(self, total: FloatArray) -> ShapeSlopes:
        return ShapeSlopes(-once_if_constant(scipy.special.digamma, total), once_if_constant(trigamma, total))

    def link_variance(self, mean: FloatArray, alpha: FloatArray) -> FloatArray:
        return alpha / (mean * (1 - mean))

    def first_eta(self, y: FloatArray, offset: FloatArray | float) -> FloatArray:
        return LOGIT.forward(0.7 * y + 0.3 * y.mean())

    def guess_dispersion(self, y: FloatArray, mean: FloatArray) -> float:
        """By the method of moments."""
        share = min(np.sum((y - mean) ** 2) / np.sum(mean * (1 - mean)), 0.9)
        return float(share / (1 - share))

    def rates(self, y: FloatArray, offset: FloatArray) -> tuple[FloatArray, FloatArray]:
        return shares_without_offset(y, 1 - y, offset) if offset.any() else (y, offset)

    def known_law(self, mean: FloatArray, alpha: FloatArray) -> BetaLaw:
        return BetaLaw(mean / alpha, (1 - mean) / alpha)

    def check(self, sample: Sample) -> None:
        """Any 0s and 1s are still in the sample only if the other rows could not be fitted alone."""
        y, label = sample.y, sample.design.encoder.response.label
        if np.any(outside := (y < 0) | (y > 1)):
            remedy = (
                f"For percentages, write I({label} / 100)"
                if y.min() >= 0 and 2 < y.max() <= 100
                else "Correct those"
            )
            raise LcpiError(
                f"the response {label!r} must be a share from 0 to 1 for the beta law, but is not in "
                f"{counted(int(outside.sum()))}, such as {float(y[outside][0])!r}. {remedy}."
            )
        if (inside := int(np.sum((y > 0) & (y < 1)))) < len(y):
            raise LcpiError(
                f"the response {label!r} lies strictly between 0 and 1 in {counted(inside)}, and the beta law cannot "
                'be fitted to those. Use fewer terms; or for successes out of trials, give family="binomial".'
            )


FAMILY = Beta()
