"""Roots of many decreasing functions at once.

SciPy's bracketing solvers take one function at a time, or need a bracket first. Here each evaluation is a
pass over all rows, so every group advances in the same pass, and a good start needs only a few.
"""

from collections.abc import Callable

import numpy as np

from lcpi._arrays import FloatArray

EPSILON = np.finfo(float).eps
LOWEST = -1e100  # log λ at which every set is as long as it may be
# A log λ is kept this far from a step in the sets, so that rounding cannot put equal rows on different sides.
CLEARANCE = 1e-9


def solve_decreasing(
    function: Callable[[FloatArray], FloatArray],
    start: FloatArray,
    slope: FloatArray | float,
    tolerance: float,
    resolution: float = 0.0,
    bracket: tuple[FloatArray, FloatArray] | None = None,
) -> FloatArray:
    """Where each entry of `function` is within `tolerance` of 0, or else the last point before it is negative.

    Secant steps from `start`, the first with the guessed `slope`, fall back on bisection. A function that jumps
    over 0 is bracketed to within `resolution`.
    """
    x = np.array(start, dtype=float)
    low, high = bracket or (np.full(len(x), -np.inf), np.full(len(x), np.inf))
    stride = np.ones(len(x))
    previous = np.full(len(x), np.inf)
    earlier = np.full(len(x), np.inf)
    last: tuple[FloatArray, FloatArray] | None = None
    for _ in range(400):
        value = function(x)
        low, high = np.where(value > 0, x, low), np.where(value > 0, high, x)
        close = np.abs(value) <= tolerance
        done = close | (high - low <= resolution + 2 * EPSILON * np.maximum(np.abs(x), 1))
        if done.all():
            break
        with np.errstate(all="ignore"):
            if last is not None:
                slope = (value - last[1]) / (x - last[0])
            step = np.where(np.less(slope, 0), -value / slope, np.sign(value) * np.inf)
            # Until the root is bracketed a step may grow, but not leap.
            least = 2 * EPSILON * np.maximum(np.abs(x), 1)
            size = np.minimum(np.fmax(np.abs(step), least), 16 * stride)
            following, middle = x + np.sign(value) * size, (low + high) / 2
            stalled = (np.abs(value) > earlier / 2) | ~((low < following) & (following < high))
            following = np.where(np.isfinite(middle) & stalled, middle, following)
        last, earlier, previous = (x, value), previous, np.abs(value)
        stride = np.maximum(np.abs(following - x), 0.1)
        x = np.where(done, x, following)
    return np.where(close | np.isinf(low), x, low)


def solve_within(
    function: Callable[[FloatArray], FloatArray],
    low: FloatArray,
    high: FloatArray,
    tolerance: float,
    resolution: float,
) -> FloatArray:
    """The same, for roots that are expected from `low` to `high`. Where they are, nothing beyond is tried."""
    above, below = function(low), function(high)
    least = np.where(above > 0, low, -np.inf)
    most = np.where(below < 0, high, np.inf)
    slope = np.where(below < above, (below - above) / (high - low), -2.0)
    return solve_decreasing(function, (low + high) / 2, slope, tolerance, resolution, (least, most))


def relative_excess(found: FloatArray, target: FloatArray | float) -> FloatArray:
    """The function to solve for a length. Squared, since a normal set's squared length is linear in log λ."""
    ratio = found / target
    return np.where(ratio < 4, np.minimum(ratio, 4) ** 2 - 1, 15 + 32 * np.log(np.maximum(ratio, 4) / 4))
