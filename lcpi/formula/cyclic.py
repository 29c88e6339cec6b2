"""`s(x, bs="cc")`: a curve whose two ends meet."""

import numpy as np

from lcpi._arrays import FloatArray
from lcpi._checks import is_number
from lcpi._errors import LcpiError
from lcpi.formula.smooths import Smoother, curved_splines, knot_count

CYCLES = (1, 2 * np.pi, 24, 360)  # values from about 0 to about one of these have that period


def usual_period(x: FloatArray) -> float:
    """The range; and one step more if the values are on a grid, since month 12 is not month 1."""
    distinct = np.unique(x)
    if len(distinct) < 3:
        raise LcpiError("its column has too few values to show a cycle; give period=")
    gaps, span = np.diff(distinct), float(np.ptp(distinct))
    for cycle in CYCLES:
        if distinct[0] >= 0 and distinct[-1] <= cycle and span > 0.9 * cycle:
            return cycle
    steps = gaps / gaps.min()
    is_grid = np.allclose(steps, np.round(steps), rtol=0, atol=1e-6)
    has_both_ends = distinct[0] == 0 and span == 12
    return span + float(gaps.min()) if is_grid and not has_both_ends else span


def learn(values: list[FloatArray], k: int | None = None, period: float | None = None) -> Smoother:
    x = values[0]
    period = usual_period(x) if period is None else period
    if len(values) > 1 or not (is_number(period) and 0 < period < np.inf):
        raise LcpiError("a cyclic smooth takes one column, and its period must be a positive number")
    phases = np.unique(np.round((x - x.min()) / period, 9) % 1)
    if len(phases) < 2:
        raise LcpiError(f"with a period of {period:g}, all its values are at one point of the cycle")
    count = max(min(knot_count(k), len(phases)), 3)
    spline = curved_splines(x.min() + np.linspace(0, period, count + 1), x, cyclic=True)
    return Smoother((spline,), blocks=np.zeros(count - 1, dtype=int))
