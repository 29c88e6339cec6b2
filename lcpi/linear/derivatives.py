"""Each row's derivatives under a `LikelihoodFamily`, as the fits in memory and on Dask need them."""

import numpy as np

from lcpi._arrays import FloatArray
from lcpi.families.likelihood_family import LikelihoodFamily, RowDerivatives

AT_LIMIT = 1 + 1e-9  # α is taken to be at a limit within this factor
INVERSE_DF_STEP = 1e-3  # in 1 / df, for central differences
LONGEST_INVERSE_DF_MOVE = 0.1  # in one step


def dispersion_at(log_alpha: FloatArray, limits: tuple[float, float]) -> FloatArray:
    return np.exp(np.clip(log_alpha, *np.log(limits)))


def is_within(alpha: FloatArray, limits: tuple[float, float]) -> np.ndarray:
    """At a limit, a row's likelihood does not change with its linear predictor."""
    return (alpha > limits[0] * AT_LIMIT) & (alpha < limits[1] / AT_LIMIT)


def row_derivatives(
    family: LikelihoodFamily, y: FloatArray, mean: FloatArray, alpha: FloatArray, is_free: np.ndarray
) -> RowDerivatives:
    """In η, in log α, and in any 1 / df. Only the rows that are `is_free` have any in log α."""
    rows = family.derivatives(y, mean, alpha)
    if family.inverse_df is not None:
        above, below = (
            family.with_inverse_df(family.inverse_df + step) for step in (INVERSE_DF_STEP, -INVERSE_DF_STEP)
        )
        high, here, low = (own.log_density(y, mean, alpha) for own in (above, family, below))
        high_scores, low_scores = (np.array(own.derivatives(y, mean, alpha).scores) for own in (above, below))
        with_mean, with_alpha = (low_scores - high_scores) / (2 * INVERSE_DF_STEP)
        rows.scores.append((high - low) / (2 * INVERSE_DF_STEP))
        rows.curvatures.append(
            [with_mean, with_alpha * is_free, (2 * here - high - low) / INVERSE_DF_STEP**2]
        )
    if family.has_dispersion and not is_free.all():
        rows.scores[1] = rows.scores[1] * is_free
        rows.curvatures[1] = [curvature * is_free for curvature in rows.curvatures[1]]
    return rows


def dispersion_share(family: LikelihoodFamily, mean: FloatArray, alpha: FloatArray) -> FloatArray:
    """The share of a row's variance that comes from α, which is minus the derivative of log W in log α.

    REML adds half of this, times the row's leverage, to its score in log α.
    """
    return 1 - family.link_variance(mean, np.zeros(len(mean))) / family.link_variance(mean, alpha)


def information_per_square(curvature: float, squares: float) -> float:
    """A row's own curvature in log α may be negative, so their total is shared out by the rows' squared scores.

    The two totals agree under a right model. Far from the maximum the first may be negative, so it has a floor.
    """
    return max(curvature / squares, 0.5)


def padded_squares(scores: FloatArray) -> FloatArray:
    """So that no row has an information of 0."""
    return scores**2 + square_padding(float(np.mean(scores**2)))


def square_padding(mean_square: float) -> float:
    return 1e-3 * mean_square + 1e-30
