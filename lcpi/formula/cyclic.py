"""`s(x, bs="cc")`: a curve whose two ends meet."""

import numpy as np

from lcpi._arrays import FloatArray
from lcpi._checks import is_number
from lcpi._errors import LcpiError
from lcpi.formula.smooths import Smoother, curved_splines, knot_count

FULL_TURNS = (1, 12, 24, 360)  # values from 0 to one of these already have both ends


def usual_period(x: FloatArray) -> float:
    """The range; and one step more if the values are on a grid, since hour 23 is not hour 0."""
    distinct = np.unique(x)
    if len(distinct) < 3:
        raise LcpiError("its column has too few values to show a cycle; give period=")
    gaps, span = np.diff(distinct), float(np.ptp(distinct))
    steps = gaps / gaps.min()
    is_grid = np.allclose(steps, np.round(steps), rtol=0, atol=1e-6)
    has_both_ends = distinct[0] == 0 and span in FULL_TURNS
    return span + float(gaps.min()) if is_grid and not has_both_ends else span


def learn(values: list[FloatArray], k: int | None = None, period: float | None = None) -> Smoother:
    x = values[0]
    period = usual_period(x) if period is None else period
    if len(values) > 1 or not (is_number(period) and 0 < period < np.inf):
        raise LcpiError("a cyclic smooth takes one column, and its period must be a positive number")
    phases = np.unique(np.round((x - x.min()) / period, 9) % 1)
    count = max(min(knot_count(k), len(phases)), 3)
    spline = curved_splines(x.min() + np.linspace(0, period, count + 1), x, cyclic=True)
    return Smoother((spline,), blocks=np.zeros(count - 1, dtype=int))
