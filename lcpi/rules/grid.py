"""The paper's own estimator: its settings, and its length rule, which is a Riemann sum over a grid of y.

The M points run from -s to s, ends included, and each counts for a width of 2s / M, so sets come out about 1 / M too
long. λ is the generalised inverse of that sum. Sets have their exact ends, not the nearest points. A row's jitter is
hashed from its fitted law and the seed, so that it does not depend on the batch. Under a coverage there is no sum, and
only the cut, the jitter and the clip apply.

The grid points in a set are counted from its ends, so memory does not grow with the number of points.
"""

from functools import partial
from numbers import Integral

import numpy as np

from lcpi._arrays import FloatArray
from lcpi._checks import flag, is_number
from lcpi._errors import LcpiError, warn
from lcpi._records import record
from lcpi.rules.length import check_reachable, hold_length
from lcpi.rules.measure import LengthSummary, measure_lengths
from lcpi.rules.pool import Batch, Pool
from lcpi.sets.base import SetFamily
from lcpi.sets.level_sets import GridSets
from lcpi.sets.roots import solve_decreasing

TOLERATED_ERROR = 0.1  # of the true mean length, relative to the target


@record("grid")
class Grid:
    """The estimator of Denis, Hebiri and Zaoui to the letter, in place of the exact rule.

    The density is cut off outside [-s, s], a uniform jitter is added to it, and the mean length is a
    Riemann sum over M points. Use it to reproduce the paper; the default rule needs none of this.

    Parameters
    ----------
    bound : float, optional
        The paper's s. By default, the largest absolute labeled response.
    points : int, default 100
        The paper's M: how many evenly spaced points cover [-s, s], ends included.
    jitter : float, default 1e-5
        The paper's u: each row's density gains a value drawn uniformly from [0, u].
    clip_variance : bool, default False
        Hold the fitted variance within [1/s, s]. This depends on the units of the response.

    Examples
    --------
    >>> import lcpi
    >>> data = lcpi.simulate.paper_model(d=1).sample(500, rng=1)
    >>> res = lcpi.fit("y ~ x1", data, length=1.0, grid=lcpi.Grid(points=1000))
    >>> round(res.mean_length, 2)
    1.0
    """

    bound: float | None = None
    points: int = 100
    jitter: float = 1e-5
    clip_variance: bool = False

    def __post_init__(self) -> None:
        if self.bound is not None and not (is_number(self.bound) and 0 < self.bound < np.inf):
            raise LcpiError(f"Grid's bound must be a positive number or None, not {self.bound!r}.")
        if not isinstance(self.points, Integral) or self.points < 2:
            raise LcpiError(f"Grid's points must be a whole number of at least 2, not {self.points!r}.")
        if not (is_number(self.jitter) and 0 <= self.jitter < np.inf):
            raise LcpiError(f"Grid's jitter must be a number of at least 0, not {self.jitter!r}.")
        flag(self.clip_variance, "Grid's clip_variance")


def _points_inside(
    set_family: SetFamily, bound: float, points: int, level: FloatArray, batch: Batch
) -> FloatArray:
    sets = batch.sets(set_family, level)
    first = np.ceil((sets.lower + bound) / (2 * bound) * (points - 1) - 1e-9)
    last = np.floor((sets.upper + bound) / (2 * bound) * (points - 1) + 1e-9)
    return batch.by_group(np.nansum(last - first + 1, axis=1), len(level))


def hold_length_on_grid(
    pool: Pool, set_family: SetFamily, grid: Grid, length: FloatArray
) -> tuple[FloatArray, LengthSummary]:
    """The least λ at which the Riemann sum is at most the target, in each group."""
    assert grid.bound is not None
    bound, cell = grid.bound, 2 * grid.bound / grid.points
    if np.any(length >= 2 * bound):
        raise LcpiError(
            f"the grid spans [{-bound:g}, {bound:g}], so it cannot hold a length of {length.max():g}. "
            "Raise Grid's bound, or leave grid= out."
        )
    allowed = np.floor(length / cell * pool.counts + 1e-9)
    if np.any(allowed < 1):
        raise LcpiError(
            f"a length of {length.min():g} is less than one grid cell ({cell:g}) over all the unlabeled rows. "
            "Raise Grid's points, or leave grid= out."
        )
    check_reachable(pool, set_family, length)
    pool = pool.for_many_passes(set_family)

    def count(level: FloatArray) -> FloatArray:
        return pool.total(partial(_points_inside, set_family, bound, grid.points, level))

    if np.any(count(np.full(len(length), np.inf)) > allowed) or np.any(
        count(np.full(len(length), -1e100)) <= allowed
    ):
        raise LcpiError("the grid is too coarse to hold this length within the limits. Raise Grid's points.")
    assert isinstance(set_family, GridSets)
    start = hold_length(pool.sample, GridSets(variance_clip=set_family.variance_clip), length)[0]
    level = solve_decreasing(lambda level: (count(level) - allowed - 0.5) / allowed, start, -1.0, 0.0)
    lengths = measure_lengths(pool, set_family, level, length)
    _warn_if_coarse(pool, set_family, grid, level, np.abs(lengths.mean / length - 1).max())
    return level, lengths


def _warn_if_coarse(pool: Pool, set_family: SetFamily, grid: Grid, level: FloatArray, error: float) -> None:
    assert grid.bound is not None
    spacing = 2 * grid.bound / (grid.points - 1)
    sd = float(
        np.median(np.concatenate(pool.sample.map(lambda batch: set_family.law(batch.density).moments()[1])))
    )
    if spacing > sd or error > TOLERATED_ERROR:
        warn(
            f"the grid is too coarse for these data: its points are {spacing:.3g} apart, the typical standard "
            f"deviation is {sd:.3g}, and the true mean length is {error:.0%} off the target. Raise Grid's points, "
            "or leave grid= out."
        )
    if grid.jitter and level.min() < np.log(2 * grid.jitter):
        warn(
            f"λ is no larger than Grid's jitter ({grid.jitter:g}), so chance decides which rows get the whole "
            "grid. Lower the jitter, or leave grid= out."
        )
