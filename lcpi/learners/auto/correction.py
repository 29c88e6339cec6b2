"""Corrections to the additive mean from three other methods, weighted by their held-out predictions."""

from dataclasses import replace

import numpy as np
import scipy

from lcpi._arrays import FloatArray, robust_spread
from lcpi._progress import advance
from lcpi._records import record
from lcpi.learners.auto.additive import Warps, standard_warps, warped
from lcpi.learners.auto.gaussian_process import GaussianProcess, fit_process
from lcpi.samples.sample import FeatureSample
from lcpi.trees.arrays import TreeSum
from lcpi.trees.boosting import fit_boosting
from lcpi.trees.growing import bagged

TREES = 72
CLIP = 4.0  # in robust standard deviations; no method sees a larger residual
RIDGE = 4.0  # a prior standard deviation of 1/2 on each method's weight


@record("centre")
class MeanCorrection:
    """Extra trees fitted to the additive model's residuals; boosting and a Gaussian process, to the response."""

    trees: TreeSum
    boosting: TreeSum
    process: GaussianProcess
    warps: Warps  # for the process
    weights: FloatArray

    def __call__(self, features: FloatArray, base: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The corrected mean, and how much the methods disagree."""
        process = self.process(warped(features, self.warps))
        corrections = np.array([self.trees(features), self.boosting(features) - base, process - base])
        return _combined(base, corrections, self.weights)


def _combined(
    base: FloatArray, corrections: FloatArray, weights: FloatArray
) -> tuple[FloatArray, FloatArray]:
    return base + weights @ corrections, np.std([np.zeros(len(base)), *corrections], axis=0)


def _rounded(values: FloatArray) -> FloatArray:
    """Rounded, so that the methods' discrete choices do not turn on the last digits, and so on the units."""
    return np.round(values, 5)


def fit_correction(
    sample: FeatureSample, base: FloatArray, scale: FloatArray, robust: bool, seed: int
) -> tuple[MeanCorrection, FloatArray, FloatArray]:
    """The correction, and what it gives for each labeled row without that row.

    The target is standardised, and `base` and `scale` are the additive model's, held out.
    """
    features, y = sample.features, sample.target
    reach = CLIP * robust_spread((y - base) / scale) * scale
    residuals = np.clip(y - base, -reach, reach)
    weights = (scale**2 + np.median(scale) ** 2 / 4) ** -0.5  # tempered, since the scale is itself noisy
    weights = weights * sample.weights_or_ones()
    weights = np.maximum(_rounded(weights / weights.mean()), 1e-5)
    unit = float(np.std(residuals))  # the trees' target is of order 1, however small the noise

    options: dict[str, float | str] = {
        "splitter": "random",
        "min_samples_leaf": max(2, len(y) // 5_000),
        "max_features": 0.7,
    }
    trees, averaged = bagged(
        replace(sample, target=_rounded(residuals / unit), weights=weights), TREES, seed, **options
    )
    advance()
    clipped = replace(sample, target=_rounded(base + residuals), weights=weights)
    boosting, boosted = fit_boosting(clipped, seed)
    advance()
    warps = standard_warps(features)
    process, smoothed = fit_process(replace(clipped, features=warped(features, warps)), seed)
    advance()

    corrections = np.array([unit * averaged, boosted - base, smoothed - base])
    shares = _stack(corrections * np.sqrt(weights), (y - base) * np.sqrt(weights), robust)
    correction = MeanCorrection(TreeSum(trees, unit), boosting, process, warps, shares)
    return correction, *_combined(base, corrections, shares)


def _stack(corrections: FloatArray, residuals: FloatArray, robust: bool) -> FloatArray:
    """Non-negative least squares with a ridge; if robust, reweighted as for t noise."""
    shares = np.zeros(len(corrections))
    for _ in range(8 if robust else 1):
        left = residuals - shares @ corrections
        spread = robust_spread(left) if robust else float(left.std())
        roots = np.sqrt(5 / (4 + (left / spread) ** 2)) if robust else np.ones(len(left))
        matrix = np.vstack([(corrections * roots / spread).T, np.sqrt(RIDGE) * np.eye(len(shares))])
        target = np.concatenate([residuals * roots / spread, np.zeros(len(shares))])
        shares = scipy.optimize.nnls(matrix, target)[0]
    return shares
