"""A smooth density with tails, from each row's quantiles or draws.

With z = Φ⁻¹(level), the density at a quantile Q(z) is φ(z) / Q'(z). The work is on η = log Q', which is constant for a
normal law and linear for a lognormal one.

1. Spread out tied values, and keep at most `SEGMENTS` stretches between quantiles. Each has a slope ΔQ / Δz.
2. Judge the noise in those slopes by how much they zigzag. Exact quantiles have next to none.
3. Smooth η as much as that noise calls for. A sharp bend costs little more than a mild one, so the gap between two
   peaks survives.
4. Tabulate the density between the given quantiles, and carry η on in a straight line for the tails.
"""

import numpy as np
import scipy

from lcpi._arrays import FloatArray, IntArray
from lcpi.densities.shapes import Normal
from lcpi.densities.table import DensityTable, segment_mass, segment_masses

SEGMENTS = 32
INNER_NODES, ALL_NODES = 64, 97  # the same for any levels, so that batches can be joined
TAIL_REACH = 6.0  # in z
STEEPEST_TAIL = 0.75  # the slope of η; that of a lognormal law is its σ
FEWEST_BENDS = 3  # from which noise can be told from shape
STIFFNESS, MILD_BEND = 1.0, 0.3  # the penalty on a bend b in η is STIFFNESS × log(1 + (b / MILD_BEND)²)
FAR_NOISIER = 4.0
MOST_NOISE = 0.04  # that is put down to chance: the noise of 25 draws
GAP = 0.5  # a stretch whose η is this far above both its neighbours' lies between two peaks
DROP = 0.4  # in log density, from the middle of those neighbours to its ends
STEPS = 12
NARROWEST = 1e-4  # tied values are spread over at least this share of the row's range


class QuantileTable(DensityTable):
    """A table that is kept, so it is worked on in small blocks."""

    block_rows = 1_024


def from_draws(draws: FloatArray) -> QuantileTable:
    """From rows × draws."""
    count = draws.shape[1]
    return from_quantiles(draws, (np.arange(count) + 0.5) / count, least_noise=1 / count)


def from_quantiles(values: FloatArray, levels: FloatArray, least_noise: float = 0.0) -> QuantileTable:
    """From rows × levels, at two or more rising levels. The noise of quantiles of n draws is 1 / n."""
    kept = _kept_levels(levels)
    y = _untied(np.sort(values, axis=1))[:, kept]
    levels = levels[kept]
    z = scipy.special.ndtri(levels)
    log_slopes = np.log(np.diff(y) / np.diff(z))
    if len(z) >= 4:
        log_slopes = _smoothed(log_slopes, (z[1:] + z[:-1]) / 2, np.diff(levels), least_noise)
    return _table(y, z, log_slopes)


def _kept_levels(levels: FloatArray) -> IntArray:
    """Evenly spaced in arcsin √level, and so closer in the tails."""
    if len(levels) <= SEGMENTS + 1:
        return np.arange(len(levels))
    angles = np.arcsin(np.sqrt(levels))
    wanted = np.linspace(angles[0], angles[-1], SEGMENTS + 1)
    return np.unique(np.abs(angles - wanted[:, None]).argmin(axis=1))


def _untied(values: FloatArray) -> FloatArray:
    """Each run of equal values is spread evenly over its row's resolution: 1 for whole numbers, or the least gap."""
    gaps, size = np.diff(values), np.abs(values).max(axis=1)
    tied = gaps <= 1e-13 * size[:, None]
    if not tied.any():
        return values
    least_gap = np.min(gaps, axis=1, where=~tied, initial=np.inf)
    width = np.maximum(NARROWEST * np.ptp(values, axis=1), np.where(np.isfinite(least_gap), least_gap, 0))
    width = np.where(np.all(values % 1 == 0, axis=1), 1.0, width)
    width = np.maximum(width, 1e-8 * size)
    place = np.arange(values.shape[1])
    first = np.maximum.accumulate(np.where(np.pad(tied, ((0, 0), (1, 0))), 0, place), axis=1)
    last = np.where(np.pad(tied, ((0, 0), (0, 1))), place[-1], place)
    last = np.minimum.accumulate(last[:, ::-1], axis=1)[:, ::-1]
    spread = np.sort(values + width[:, None] * (place - (first + last) / 2) / (last - first + 1), axis=1)
    return spread + 1e-13 * np.maximum(size, width)[:, None] * place  # runs that now overlap must still rise


def _smoothed(
    log_slopes: FloatArray, middles: FloatArray, chances: FloatArray, least_noise: float
) -> FloatArray:
    """Penalised likelihood. A stretch between n × chance draws has a gamma length, whose shape is that number."""
    steps = np.diff(middles)
    # A bend is the change in the slope of η at a middle: these multiples of η there and on either side.
    stencil = np.array([1 / steps[:-1], -1 / steps[:-1] - 1 / steps[1:], 1 / steps[1:]])
    count = stencil.shape[1]

    def bends(eta: FloatArray) -> FloatArray:
        return np.diff(np.diff(eta) / steps)

    noise = np.full(len(log_slopes), max(least_noise, 1e-9))
    if count >= FEWEST_BENDS:
        variances = sum(stencil[k] ** 2 / chances[k : k + count] for k in range(3))
        # 0.455 is the median of a squared standard normal.
        seen = np.median(bends(log_slopes) ** 2 / variances, axis=1) / 0.455
        # Peaks and gaps zigzag too, so draws are taken for independent unless they are far noisier than that.
        noise = np.where(
            seen > FAR_NOISIER * noise, np.clip(seen, noise, np.maximum(noise, MOST_NOISE)), noise
        )
    shapes = chances / noise[:, None]
    # It starts with every gap, but no spike: two quantiles that are close by chance must not make one.
    padded = np.pad(log_slopes, ((0, 0), (2, 2)), mode="reflect")
    around = np.sort(np.lib.stride_tricks.sliding_window_view(padded, 5, axis=1), axis=2)[:, :, 3]
    eta = np.maximum(log_slopes, around)
    for _ in range(STEPS):
        penalties = 2 * STIFFNESS / (MILD_BEND**2 + bends(eta) ** 2)
        # The gamma likelihood's own Newton step would overshoot for a short stretch, so the curvature is a secant's.
        excess = np.clip(log_slopes - eta, -30, 30)
        weights = shapes * np.maximum(scipy.special.exprel(excess), 1.0)
        targets = eta + shapes * np.expm1(excess) / weights
        eta = _penalised_fit(targets, weights, stencil, penalties)
    return eta


def _penalised_fit(
    targets: FloatArray, weights: FloatArray, stencil: FloatArray, penalties: FloatArray
) -> FloatArray:
    """Each row's least of Σ weight × (target - η)² + Σ penalty × bend². All rows form one banded system."""
    bands, count = np.zeros((3, *targets.shape)), stencil.shape[1]
    bands[0] = weights
    for first in range(3):
        for second in range(first, 3):
            bands[second - first, :, first : first + count] += penalties * (stencil[first] * stencil[second])
    solution = scipy.linalg.solveh_banded(
        bands.reshape(3, -1), (weights * targets).ravel(), lower=True, check_finite=False
    )
    return solution.reshape(targets.shape)


def _nodes(z: FloatArray, parts: int) -> tuple[FloatArray, slice]:
    """Values of z: the tails, and between them each stretch cut into parts. Also the place of the latter."""
    inner = np.interp(np.arange((len(z) - 1) * parts + 1) / parts, np.arange(len(z)), z)
    below = (ALL_NODES - len(inner)) // 2
    lowest = min(-TAIL_REACH, z[0] - 1)
    highest = max(TAIL_REACH, z[-1] + 1)
    lower = z[0] + (lowest - z[0]) * np.linspace(1, 0, below + 1)[:-1] ** 1.3
    upper = z[-1] + (highest - z[-1]) * np.linspace(0, 1, ALL_NODES - len(inner) - below + 1)[1:] ** 1.3
    return np.concatenate([lower, inner, upper]), slice(below, below + len(inner))


def _table(y: FloatArray, z: FloatArray, eta: FloatArray) -> QuantileTable:
    """`y` are the quantiles at `z`, and `eta` belongs to the stretches between them."""
    count, middles = len(z) - 1, (z[1:] + z[:-1]) / 2
    parts = INNER_NODES // count
    nodes, given = _nodes(z, parts)
    below = given.start
    at_nodes = eta @ np.array([np.interp(nodes, middles, unit) for unit in np.eye(count)])
    for end, beside, outward in ((0, 1, -1), (-1, -2, 1)) if count > 1 else ():
        slope = (eta[:, end] - eta[:, beside]) / abs(middles[end] - middles[beside])
        # Below the lower limit, the density would rise toward the tail.
        slope = np.clip(slope, -max(outward * middles[end], 0), STEEPEST_TAIL)
        at_nodes += slope[:, None] * np.maximum(outward * (nodes - middles[end]), 0)

    widths = segment_mass(np.diff(nodes), at_nodes[:, :-1], at_nodes[:, 1:])
    between = widths[:, below : below + count * parts].reshape(len(y), count, parts)
    between = between * (np.diff(y) / between.sum(axis=2))[:, :, None]  # the given quantiles stay in place
    widths[:, below : below + count * parts] = between.reshape(len(y), -1)
    places = np.cumsum(np.pad(widths, ((0, 0), (1, 0))), axis=1)
    places += (y[:, 0] - places[:, below])[:, None]
    log_density = Normal().logpdf(nodes) - at_nodes
    log_density[:, given] = _with_valleys(places[:, given], log_density[:, given], eta, parts)
    total = segment_masses(places, log_density).sum(axis=1, keepdims=True)
    return QuantileTable(places, log_density - np.log(total), -np.inf)


def _with_valleys(y: FloatArray, log_density: FloatArray, eta: FloatArray, parts: int) -> FloatArray:
    """The stretch across a gap holds the inner tails of two peaks, so its mass is moved from its middle to its ends."""
    is_gap = (np.diff(eta[:, :-1]) > GAP) & (np.diff(eta[:, 1:]) < -GAP)
    row, before = np.nonzero(is_gap)
    row = row[:, None]
    nodes = (before[:, None] + 1) * parts + np.arange(parts + 1)
    places, heights = y[row, nodes], log_density[row, nodes]
    mass = segment_mass(np.diff(places), heights[:, :-1], heights[:, 1:]).sum(axis=1, keepdims=True)
    ends = log_density[row, nodes[:, [0, -1]] + np.array([-1, 1]) * (parts // 2)] - DROP
    rate = np.exp(ends).sum(axis=1, keepdims=True) / mass
    tails = np.logaddexp(
        ends[:, :1] - rate * (places - places[:, :1]), ends[:, 1:] - rate * (places[:, -1:] - places)
    )
    log_density = log_density.copy()
    log_density[row, nodes] = tails
    return log_density
