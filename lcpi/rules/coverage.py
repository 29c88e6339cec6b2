"""The coverage rules: λ from the ranks of labeled rows, as in split conformal prediction; or from the fitted law."""

from fractions import Fraction
from functools import partial
from math import ceil

import numpy as np
import scipy

from lcpi._arrays import FloatArray
from lcpi._errors import LcpiError, counted
from lcpi.data.labels import Label
from lcpi.rules.pool import Batch, Pool
from lcpi.sets.base import SetFamily
from lcpi.sets.roots import CLEARANCE, LOWEST, solve_decreasing


def miss_rate(coverage: float) -> Fraction:
    """1 - coverage as the user typed it: in floating point, (1 - 0.9) × 10 falls short of 1."""
    return 1 - Fraction(coverage).limit_denominator(10**9)


def fewest_scores(coverage: float) -> int:
    return ceil(1 / max(miss_rate(coverage), Fraction(1, 10**9))) - 1


def refuse_too_few(rows: int, coverage: float, where: str) -> None:
    if miss_rate(coverage) * (rows + 1) < 1:
        needed = fewest_scores(coverage)
        raise LcpiError(
            f"coverage={coverage:g} needs at least {counted(needed, 'calibration row')}{where}, and there "
            f"{'is' if rows == 1 else 'are'} {rows:,}. Give more rows, or ask for less coverage."
        )


def group_places(groups: tuple[Label, ...], by: str | None) -> list[str]:
    """For messages."""
    return [f" in group {group!r} of {by!r}" for group in groups] or [""]


def hold_coverage(
    scores: FloatArray,
    coverage: float,
    where: str = "",
    weights: FloatArray | None = None,
) -> float:
    """The ⌊(1 - c)(K + 1)⌋-th smallest of K scores. A new score is at least that with probability c or more.

    With weights, it is the same quantile of the weighted scores, with the new row given a typical weight.
    """
    if weights is not None:
        scores, weights = scores[weights > 0], weights[weights > 0]
    refuse_too_few(len(scores), coverage, where)
    rank = int(miss_rate(coverage) * (len(scores) + 1))
    if weights is not None:
        below = np.cumsum(weights[np.argsort(scores)])
        new_row = weights @ weights / weights.sum()
        allowed = (1 - coverage) * (below[-1] + new_row) - new_row
        if allowed < -1e-9 * new_row:
            raise LcpiError(
                f"coverage={coverage:g} needs more calibration rows{where}: under their sampling weights, the "
                f"{len(scores):,} count as only {below[-1] / new_row:.1f}. Give more rows, or ask for less coverage."
            )
        rank = int(np.searchsorted(below, allowed + 1e-9 * new_row, side="right")) + 1
    level = float(np.partition(scores, rank - 1)[rank - 1])
    if level == -np.inf:
        raise LcpiError(
            f"coverage={coverage:g} cannot be guaranteed{where}: {np.isneginf(scores).sum():,} of the "
            f"{len(scores):,} calibration responses lie outside every set that their rows can get. Ask for a "
            f"coverage under {np.floor(100 * np.mean(scores > -np.inf)) / 100:g}, or loosen whichever of these "
            "you gave: max_length, widths, bounds, the transform or an importance of 0."
        )
    # Responses that tie with this one lie on the very edge of their sets, where rounding could put them out.
    return level if level == np.inf else level - 1e-9 * max(abs(level), 1)


def smooth_coverage(scores: FloatArray, weights: FloatArray, level: float) -> tuple[float, float]:
    """The chance that a new score is at least `level`, interpolated between the ranks; and the effective rows."""
    if not weights.any():
        return 0.0, 0.0
    order, new_row = np.argsort(scores), weights @ weights / weights.sum()
    below = (np.cumsum(weights[order]) - weights[order] + new_row) / (weights.sum() + new_row)
    ordered = np.clip(scores[order], LOWEST, -LOWEST)
    # Below the least score, the misses thin out as they do in a normal law's tails.
    missed = np.interp(level, ordered, below) * np.exp(min(level - ordered[0], 0))
    return 1 - float(missed), weights.sum() / new_row


def _total_probability(set_family: SetFamily, log_threshold: FloatArray, batch: Batch) -> FloatArray:
    batch = batch.tabulate(set_family)
    chances = set_family.probability(batch.density, batch.sets(set_family, log_threshold))
    return batch.by_group(chances, len(log_threshold))


def mean_probability(pool: Pool, set_family: SetFamily, log_threshold: FloatArray) -> FloatArray:
    """Of each group's sets; 0 for a group with no rows."""
    total = pool.total(partial(_total_probability, set_family, log_threshold))
    return np.divide(total, pool.totals, out=np.zeros(len(total)), where=pool.totals > 0)


def _solve(pool: Pool, set_family: SetFamily, coverage: float, start: FloatArray, strict: bool) -> FloatArray:
    def excess(level: FloatArray) -> FloatArray:
        return np.where(pool.totals > 0, mean_probability(pool, set_family, level) - coverage, 0)

    always = excess(np.full(len(start), -LOWEST)) > 0
    most = excess(np.full(len(start), LOWEST))
    if strict and most.min() < 0:
        raise LcpiError(
            f"coverage={coverage:g} is out of reach: under the fitted law, the longest sets that max_length and the "
            f"bounds allow cover {coverage + most.min():.4g}. Loosen those, or ask for less coverage."
        )
    level = solve_decreasing(
        lambda level: np.where(always | (most < 0), 0, excess(level)), start, coverage - 1, 1e-10, CLEARANCE
    )
    return np.where(always & strict, np.inf, level - CLEARANCE)


def hold_probability(pool: Pool, set_family: SetFamily, coverage: float, strict: bool = True) -> FloatArray:
    """Each group's largest log λ at which the sets' mean probability is at least `coverage`.

    If the limits put that out of reach, it is an error only if `strict`.
    """
    sample = pool.sample.tabulate(set_family)
    peak = np.median(sample.log_peaks(set_family))
    start = np.full(len(pool.counts), peak - scipy.special.ndtri((1 + coverage) / 2) ** 2 / 2)
    whole = sample.counts.sum() == pool.counts.sum()
    level = _solve(sample, set_family, coverage, start, strict=whole and strict)
    return level if whole else _solve(pool.for_many_passes(set_family), set_family, coverage, level, strict)
