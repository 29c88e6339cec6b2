"""What the user asks of the sets, and the thresholds that meet it."""

from dataclasses import replace
from typing import Any

import numpy as np

from lcpi._arrays import FloatArray, IntArray
from lcpi._errors import LcpiError
from lcpi._records import record
from lcpi.rules.grid import Grid, is_number
from lcpi.rules.length import Lengths, hold_length
from lcpi.rules.pool import Pool
from lcpi.rules.riemann import hold_length_on_grid
from lcpi.rules.set_family import SetFamily


def positive(value: Any, name: str) -> float:
    if not (is_number(value) and 0 < value < np.inf):
        raise LcpiError(
            f"{name} must be a positive, finite number in the units of the response, not {value!r}."
        )
    return float(value)


def probability(value: Any, name: str) -> float:
    if not (is_number(value) and 0 < value < 1):
        hint = f" For {value:g}%, write {value / 100:g}." if is_number(value) and 1 < value < 100 else ""
        raise LcpiError(f"{name} must be a number strictly between 0 and 1, not {value!r}.{hint}")
    return float(value)


def one_target(length: Any, coverage: Any) -> tuple[float | None, float | None]:
    if (length is None) == (coverage is None):
        raise LcpiError(
            "give exactly one of length= (the mean length to hold) and coverage= (a share, such as 0.9)."
        )
    return (None, probability(coverage, "coverage")) if length is None else (positive(length, "length"), None)


def _bounds(bounds: Any) -> tuple[float | None, float | None] | None:
    if bounds is None:
        return None
    if (
        isinstance(bounds, tuple | list | np.ndarray)
        and len(bounds) == 2
        and all(b is None or is_number(b) for b in bounds)
    ):
        low, high = (None if bound is None else float(bound) for bound in bounds)
        if (-np.inf if low is None else low) < (np.inf if high is None else high):
            return low, high
    raise LcpiError(
        f"bounds must be (low, high) with low < high, either of which may be None, not {bounds!r}."
    )


@record("request")
class Target:
    """The options that concern only λ, apart from the frames."""

    length: float | None
    coverage: float | None
    bounds: tuple[float | None, float | None] | None
    min_length: float
    max_length: float | None
    by: str | None
    two_stage: bool
    grid: Grid | None

    @staticmethod
    def checked(
        *,
        length: Any,
        coverage: Any,
        bounds: Any,
        min_length: Any,
        max_length: Any,
        by: Any,
        two_stage: Any,
        grid: Any,
    ) -> "Target":
        length, coverage = one_target(length, coverage)
        if min_length is not None and not (is_number(min_length) and 0 <= min_length < np.inf):
            raise LcpiError(f"min_length must be a finite number of at least 0, not {min_length!r}.")
        shortest = float(min_length or 0)
        unlimited = max_length is None or (is_number(max_length) and max_length == np.inf)
        longest = np.inf if unlimited else positive(max_length, "max_length")
        if shortest > longest:
            raise LcpiError(f"min_length ({shortest:g}) must not exceed max_length ({longest:g}).")
        if length is not None and not shortest <= length <= longest:
            raise LcpiError(
                f"length ({length:g}) must lie from min_length ({shortest:g}) to max_length ({longest:g})."
            )
        if by is not None and not isinstance(by, str):
            raise LcpiError(
                f"by must be the name of one column, not {type(by).__name__}. Combine columns into one first."
            )
        if not isinstance(two_stage, bool | np.bool_):
            raise LcpiError(f"two_stage must be True or False, not {two_stage!r}.")
        if two_stage and coverage is None:
            raise LcpiError(
                "two_stage=True turns a coverage into a length, so it needs coverage= and not length=."
            )
        if grid is not None and not isinstance(grid, Grid):
            raise LcpiError(f"grid must be an lcpi.Grid, such as lcpi.Grid(points=100), not {grid!r}.")
        return Target(
            length,
            coverage,
            _bounds(bounds),
            shortest,
            None if unlimited else longest,
            by,
            bool(two_stage),
            grid,
        )

    def resolved_grid(self, largest_response: float) -> Grid | None:
        if self.grid is None or self.grid.bound is not None:
            return self.grid
        return replace(self.grid, bound=largest_response)

    def set_family(self, largest_response: float, seed: int) -> SetFamily:
        low, high = self.bounds or (None, None)
        low, high = -np.inf if low is None else low, np.inf if high is None else high
        set_family = SetFamily(low, high, self.min_length, self.max_length or np.inf)
        if grid := self.resolved_grid(largest_response):
            assert grid.bound is not None
            if grid.clip_variance and grid.bound < 1:
                raise LcpiError(
                    f"Grid(clip_variance=True) holds the variance in [1/s, s], which is empty at s = {grid.bound:g}."
                )
            clip = float(grid.bound) if grid.clip_variance else None
            low, high = max(low, -grid.bound), min(high, grid.bound)
            set_family = replace(
                set_family, low=low, high=high, variance_clip=clip, jitter=float(grid.jitter), seed=seed
            )
        if not max(self.min_length, self.length or 0) <= high - low or not low < high:
            limit = "the grid and the bounds leave" if grid else "the bounds leave"
            raise LcpiError(
                f"{limit} only {max(high - low, 0):g} for a set, so they cannot hold a length of "
                f"{max(self.min_length, self.length or 0):g}. Widen them, or shorten it."
            )
        return set_family


def thresholds_for_length(
    pool: Pool, set_family: SetFamily, grid: Grid | None, length: FloatArray
) -> tuple[FloatArray, Lengths]:
    return (
        hold_length(pool, set_family, length)
        if grid is None
        else hold_length_on_grid(pool, set_family, grid, length)
    )


@record("rule")
class Rule:
    """A request, met. Each array has an entry for each group, or one entry."""

    target: Target
    set_family: SetFamily
    groups: tuple[Any, ...]  # the levels of `by`
    log_threshold: FloatArray
    mean_length: FloatArray  # on the unlabeled rows, like the next three
    mean_length_se: FloatArray
    empty_share: FloatArray
    unlabeled_rows: IntArray
    unlabeled_dropped: int
    unlabeled_given: bool
    calibration: str  # "frame", "share", "overlapping", "cross-fitted", or "" under the length rule
    calibration_rows: int
    calibration_dropped: int
