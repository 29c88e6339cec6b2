"""`family="empirical"`: a kernel estimate of the density of the standardised residuals.

The kernel works on asinh of the residuals, so that it widens in heavy tails, and it may also widen where
the points are sparse (Abramson's rule). Leave-one-out likelihood chooses both.
"""

from itertools import pairwise

import numpy as np

from lcpi._arrays import BoolArray, FloatArray, binned_counts, linear_bins, robust_spread
from lcpi._records import record
from lcpi.densities.shapes import LOG_SQRT_2PI, Normal
from lcpi.densities.tabulated import Tabulated
from lcpi.families.shape_family import Noise, Residuals, ShapeFamily, tapered

NODES = 500  # of the grid on which the estimate is computed
BANDWIDTHS = np.geomspace(2.0, 0.04, 14)  # times the normal reference rule
MOST_MODES = 5  # more than this is taken for rounding, not for real structure
SLACK = 2.0  # log likelihood given up for a smoother estimate


def _is_spiky(density: FloatArray) -> bool:
    """Whether a density has many modes, or several that are mere ripples. Heaped responses give those."""
    turns = np.diff(np.sign(np.diff(density)))
    peaks = np.flatnonzero((turns < 0) & (density[1:-1] > 0.01 * density.max())) + 1
    ripples = sum(density[a:b].min() > 0.4 * min(density[a], density[b]) for a, b in pairwise(peaks))
    return len(peaks) > MOST_MODES or ripples > 1


def _tied_nodes(counts: FloatArray) -> BoolArray:
    """The nodes of one value that a tenth of the rows share, such as the zeros of a spend."""
    tied = np.zeros(len(counts), dtype=bool)
    first = int(np.argmax(counts[1:] + counts[:-1]))
    size = counts[first : first + 2].sum()
    around = counts[max(first - 10, 0) : first + 12].sum()
    tied[first : first + 2] = size > 0.1 * counts.sum() and size > around / 2
    return tied


def fit_kernel(z: FloatArray, weights: FloatArray | None = None) -> tuple[Tabulated, FloatArray]:
    """The shape, and each residual's log density under an estimate that leaves it out."""
    weights = np.ones(len(z)) if weights is None else weights
    count = len(z)
    centre = float(np.median(z))
    unit = 2 * (robust_spread(z) or 1.0)
    warped = np.arcsinh((z - centre) / unit)
    reference = 1.06 * (robust_spread(warped) or 0.5) * count**-0.2
    # The grid is warped once more, so that one wild residual cannot make it coarse in the middle.
    ends = np.arcsinh(np.array([warped.min() - 0.3 - 5 * reference, warped.max() + 0.3 + 5 * reference]))
    grid = np.sinh(np.linspace(ends[0], ends[1], NODES))
    spacing = np.gradient(grid)
    position = (np.arcsinh(warped) - ends[0]) / (ends[1] - ends[0]) * (NODES - 1)
    counts = binned_counts(position, NODES, weights)
    atom, occupied = _tied_nodes(counts), np.flatnonzero(counts > 0)
    below, share = linear_bins(position, NODES)
    squared_distance = (grid[:, None] - grid[occupied]) ** 2
    kernels = np.empty_like(squared_distance)  # reused, since most of the time would go to making it afresh
    # One more point, spread widely, keeps the density positive between outliers.
    spread = max(float(np.sqrt(np.mean(warped**2))), 0.3) * 1.5
    background = np.exp(np.maximum(Normal().logpdf(grid / spread), -30)) / spread

    def estimate(widths: FloatArray) -> tuple[FloatArray, FloatArray]:
        widths = np.maximum(np.where(atom, 0, widths), 1.2 * spacing)
        peak = np.exp(-LOG_SQRT_2PI) / widths
        np.multiply(squared_distance, -0.5 / widths[occupied] ** 2, out=kernels)
        np.exp(np.maximum(kernels, -100, out=kernels), out=kernels)
        total = kernels @ (counts * peak)[occupied]
        near = np.exp(-0.5 * (np.diff(grid) / widths[:-1]) ** 2)
        far = np.exp(-0.5 * (np.diff(grid) / widths[1:]) ** 2)
        own = (1 - share) * peak[below] * (1 - share + share * near[below])
        own += share * peak[below + 1] * (share + (1 - share) * far[below])
        others = np.maximum((1 - share) * total[below] + share * total[below + 1] - weights * own, 0)
        held_out = np.log((others + background[below]) / (count + 1 - weights))
        return (total + background) / (count + 1), held_out

    pilot = estimate(np.full(NODES, reference))[0]
    sparseness = np.clip(np.sqrt(np.exp(counts @ np.log(pilot) / count) / pilot), 0, 5)
    slope = unit * np.cosh(grid)
    apart = np.convolve(atom, np.ones(13), "same") == 0
    trials, scores = [], []  # from the smoothest
    for bandwidth in BANDWIDTHS:
        for widening in (sparseness, np.ones(NODES)):
            density, held_out = estimate(reference * bandwidth * widening)
            trials.append((density, held_out))
            scores.append(-np.inf if _is_spiky((density / slope)[apart]) else float(weights @ held_out))
        if max(scores[-4:]) < max(scores) - SLACK:  # it is well past the best
            break
    density, held_out = trials[int(np.argmax(np.array(scores) >= max(scores) - SLACK))]
    shape = Tabulated.normalised(centre + unit * np.sinh(grid), np.log(density / slope))
    return shape, held_out - np.log(unit * np.cosh(warped))


@record("empirical-family")
class EmpiricalFamily(ShapeFamily):
    """The residuals' own shape."""

    after_robust_fit = is_free = True
    parameters = np.nan
    heavy_tail_note = "The standard errors assume normal or t noise, and not the shape fitted."

    def fit(self, residuals: Residuals) -> Noise:
        shape, held_out = fit_kernel(residuals.z, residuals.weights)
        # A spike among the residuals makes all the others look like a heavy tail, which the kernel carries on.
        if residuals.transformed or residuals.has_spike or shape.moments()[1] > 2 * residuals.z.std():
            shape = tapered(shape, residuals.z)
        return Noise(shape, "empirical", held_out=held_out)


FAMILY = EmpiricalFamily()
