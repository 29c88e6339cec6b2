"""The simpler intervals with which the sets are compared, each in its best form."""

from collections.abc import Callable

import numpy as np

from lcpi._arrays import FloatArray
from lcpi.densities.base import Density
from lcpi.densities.sets import Sets
from lcpi.sets.base import Choices


def constant_width_coverage(
    choices: Choices,
    credit: Callable[[Sets], FloatArray],
    width: FloatArray,
    piled: tuple[bool, bool],
) -> FloatArray:
    """Each row's `credit` at a constant width, or a constant percentage. That rival gets the point masses free too.

    Under a discrete law it takes a run of the whole number of values below the width or above it, at random.
    """
    law, set_family = choices.law, choices.family
    bounds = set_family.low, set_family.high
    if set_family.is_relative:
        width = width * np.maximum(choices.fit, 0)
    if set_family.side != "both":
        return _constant_margin_coverage(choices, credit, width)
    if not law.discrete:
        return credit(_best_intervals(law, width, bounds, piled).with_points(*set_family.points(law)))
    fewer, more = (
        credit(_best_intervals(law, np.floor(width) + extra, bounds, (False, False))) for extra in (0, 1)
    )
    return (1 - width % 1) * fewer + width % 1 * more


def _constant_margin_coverage(
    choices: Choices, credit: Callable[[Sets], FloatArray], margin: FloatArray
) -> FloatArray:
    """For a bound. A whole number is the one below the fit plus the margin or the one above, at random."""
    upper, endless = choices.family.side == "upper", np.full((len(margin), 1), np.inf)
    bound = choices.fit + (margin if upper else -margin)

    def held(bound: FloatArray) -> FloatArray:
        end = bound[:, None]
        return credit(Sets(-endless, end, margin) if upper else Sets(end, endless, margin))

    if not choices.law.discrete:
        return held(bound)
    return (1 - bound % 1) * held(np.floor(bound)) + bound % 1 * held(np.floor(bound) + 1)


def _best_intervals(
    law: Density, width: FloatArray, bounds: tuple[float, float], piled: tuple[bool, bool]
) -> Sets:
    """Each row's most probable single interval of its width, within the bounds.

    Where responses are `piled` on a bound, an interval that touches it gains the law's mass beyond it.
    """
    low, high = bounds
    lower = law.best_interval(width, low, high)
    upper = lower + width
    if any(piled):
        mass = law.cdf(upper) - law.cdf(lower)
        if piled[0]:
            touching = law.cdf(low + width)
            better, mass = touching >= mass, np.maximum(touching, mass)
            lower, upper = np.where(better, low, lower), np.where(better, low + width, upper)
        if piled[1]:
            better = 1 - law.cdf(high - width) >= mass
            lower, upper = np.where(better, high - width, lower), np.where(better, high, upper)
    return Sets(lower[:, None], upper[:, None], width)


def best_fixed_interval(
    y: FloatArray, weights: FloatArray | None, width: float, bounds: tuple[float, float]
) -> tuple[float, float, float]:
    """The one interval of that width, within the bounds, that holds the most responses: its ends and that share."""
    low, high = bounds
    order = np.argsort(y)
    ordered, below = y[order], np.append(0, np.cumsum(np.ones(len(y)) if weights is None else weights[order]))
    lower = np.clip(ordered, low, max(high - width, low))
    upper = np.where(lower >= high - width, high, lower + width)
    held = below[np.searchsorted(ordered, upper, "right")] - below[np.searchsorted(ordered, lower, "left")]
    best = int(np.argmax(held))
    return float(lower[best]), float(upper[best]), float(held[best] / below[-1])
