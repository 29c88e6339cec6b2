"""The coverage rule: λ from the ranks of labeled rows' densities, as in split conformal prediction."""

from fractions import Fraction
from math import ceil

import numpy as np

from lcpi._arrays import FloatArray
from lcpi._errors import LcpiError, counted
from lcpi.data.labels import Label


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
    between: bool = False,
) -> float:
    """The ⌊(1 - c)(K + 1)⌋-th smallest of K scores. A new score is at least that with probability c or more.

    With weights, it is the same quantile of the weighted scores, with the new row given a typical weight.
    Where no guarantee is at stake, it may lie `between` that score and the next, so that rounding the rank down
    does not lengthen the sets. That matters for a few dozen scores.
    """
    if weights is not None:
        scores, weights = scores[weights > 0], weights[weights > 0]
    refuse_too_few(len(scores), coverage, where)
    rank, beyond = divmod(miss_rate(coverage) * (len(scores) + 1), 1)
    onward = float(beyond)  # the share of the way to the next score
    if weights is not None:
        below, new_row = np.cumsum(weights[np.argsort(scores)]), weights @ weights / weights.sum()
        allowed = (1 - coverage) * (below[-1] + new_row) - new_row
        if allowed < -1e-9 * new_row:
            raise LcpiError(
                f"coverage={coverage:g} needs more calibration rows{where}: under their sampling weights, the "
                f"{len(scores):,} count as only {below[-1] / new_row:.1f}. Give more rows, or ask for less coverage."
            )
        rank = int(np.searchsorted(below, allowed + 1e-9 * new_row, side="right")) + 1
        onward = float(np.interp(allowed, np.append(0, below), np.arange(len(below) + 1))) - (rank - 1)
    level = float(np.partition(scores, rank - 1)[rank - 1])
    if level == -np.inf:
        raise LcpiError(
            f"coverage={coverage:g} cannot be guaranteed{where}: {np.isneginf(scores).sum():,} of the "
            f"{len(scores):,} calibration responses lie outside every set that their rows can get. Ask for a "
            f"coverage under {np.floor(100 * np.mean(scores > -np.inf)) / 100:g}, or loosen whichever of these "
            "you gave: max_length, widths, bounds, the transform or an importance of 0."
        )
    if between and rank < len(scores) and (following := np.partition(scores, rank)[rank]) < np.inf:
        level += onward * float(following - level)
    # Responses that tie with this one lie on the very edge of their sets, where rounding could put them out.
    return level if level == np.inf else level - 1e-9 * max(abs(level), 1)
