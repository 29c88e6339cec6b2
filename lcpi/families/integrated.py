"""A family's law when its linear predictor η is itself normal: for a random effect, or for an estimate's error."""

from dataclasses import dataclass
from functools import cache
from typing import Protocol

import numpy as np
import scipy

from lcpi._arrays import FloatArray, per_row
from lcpi.densities.counts import MOST_VARIANCE
from lcpi.densities.table import DensityTable, TabulatedOnDemand, segment_masses
from lcpi.families.base import Link

PEAK_STEPS = 6
QUADRATURE_NODES = 7  # one, which is Laplace's approximation, can move a law's mean by 6%
KNOTS = 41  # at which a table's density is integrated; a spline gives it at the nodes between
REACH = (
    15.0  # of a table, in standard deviations: enough for a tail that is only exponential on the scale of η
)


class Likelihood(Protocol):
    """What this file needs of a `LikelihoodFamily`."""

    @property
    def link(self) -> Link: ...

    @property
    def support(self) -> tuple[float, float]: ...

    def log_density(self, y: FloatArray, mean: FloatArray, alpha: FloatArray) -> FloatArray: ...

    def link_variance(self, mean: FloatArray, alpha: FloatArray) -> FloatArray: ...

    def mean_derivatives(
        self, y: FloatArray, mean: FloatArray, alpha: FloatArray
    ) -> tuple[FloatArray, FloatArray]: ...

    def nearby_mean(self, y: FloatArray) -> FloatArray: ...


def integrated(
    family: Likelihood, y: FloatArray, mean: FloatArray, alpha: FloatArray, variance: FloatArray
) -> FloatArray:
    """The log density averaged over η, by Gauss–Hermite quadrature round the peak of the integrand."""
    mean, alpha, variance = (per_row(values, y) for values in (mean, alpha, variance))
    if not variance.any():
        return family.log_density(y, mean, alpha)
    link = family.link
    nearby = family.nearby_mean(y)
    variance = np.clip(variance, 1e-12, MOST_VARIANCE)
    centre, sd = link.forward(mean), np.sqrt(variance)
    pull = variance / (family.link_variance(nearby, alpha) + variance)
    peak = centre + np.clip(pull * (link.forward(nearby) - centre), -8 * sd, 8 * sd)
    for step in range(PEAK_STEPS):
        score, curvature = family.mean_derivatives(y, link.inverse(peak), alpha)
        longest = 4 * sd * 0.6**step  # it shrinks, since under a logit link the steps could cycle
        peak += np.clip((variance * score - (peak - centre)) / (1 + variance * curvature), -longest, longest)
    narrowing, heights = 1 + variance * curvature, []
    for node, weight in zip(*np.polynomial.hermite_e.hermegauss(QUADRATURE_NODES), strict=True):
        eta = peak + node * sd / np.sqrt(narrowing)
        prior = (node**2 - (eta - centre) ** 2 / variance) / 2 + np.log(weight)
        heights.append(family.log_density(y, link.inverse(eta), alpha) + prior)
    top = np.max(heights, axis=0)
    total = np.exp(np.maximum(heights - top, -60)).sum(axis=0)
    return top + np.log(total / np.sqrt(2 * np.pi * narrowing))


def spread_out(link: Link, mean: FloatArray, variance: FloatArray, count: int) -> FloatArray:
    """Rising values of μ, rows × `count`. On the scale of η they are closest at the mean, and span that variance."""
    centre, sd = link.forward(mean), np.sqrt(variance)
    first, last = (
        np.arcsinh(np.clip((end - centre) / sd, -REACH, REACH)) for end in (-link.largest, link.largest)
    )
    return link.inverse(centre[:, None] + sd[:, None] * np.sinh(np.linspace(first, last, count, axis=1)))


@cache
def _spline(count: int) -> FloatArray:
    """The matrix that takes values at the knots to those at `count` even steps over the same range."""
    return scipy.interpolate.CubicSpline(np.linspace(0, 1, KNOTS), np.eye(KNOTS))(np.linspace(0, 1, count)).T


@dataclass(frozen=True, eq=False)
class FamilyLaw(TabulatedOnDemand):
    """The law of a continuous family, as a table."""

    family: Likelihood
    mean: FloatArray
    alpha: FloatArray
    uncertainty: FloatArray  # the variance of η
    row_fields = ("mean", "alpha", "uncertainty")
    has_poles = True

    def logpdf(self, y: FloatArray) -> FloatArray:
        low, high = self.support()
        inside = (y > low) & (y < high)
        y = np.where(inside, y, per_row(self.mean, y))
        return np.where(inside, integrated(self.family, y, self.mean, self.alpha, self.uncertainty), -np.inf)

    def tabulate(self) -> DensityTable:
        if not self.uncertainty.any():
            return super().tabulate()
        # Where a tail is doubly exponential, the logarithm of its depth is still smooth.
        knots = self.nodes(KNOTS)
        y = self.nodes(self.node_count)
        slope = self.family.link.slope
        heights = np.maximum(self.logpdf(knots), -1e100) + np.log(slope(knots))
        depth = np.log(10 + heights.max(axis=1, keepdims=True) - heights) @ _spline(self.node_count)
        heights = 10 - np.exp(depth) - np.log(slope(y))
        total = segment_masses(y, heights, *self.support()).sum(axis=1, keepdims=True)
        return DensityTable(y, heights - np.log(total), *self.support())

    def nodes(self, count: int) -> FloatArray:
        # Very noisy laws spread further than their curvature says, as the logarithm of a gamma variable does.
        noise = self.family.link_variance(self.mean, self.alpha)
        variance = noise * (1 + noise / 4) + np.minimum(self.uncertainty, MOST_VARIANCE)
        return spread_out(self.family.link, self.mean, variance, count)

    def support(self) -> tuple[float, float]:
        return self.family.support
