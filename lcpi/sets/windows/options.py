"""`lcpi.Window`: the form that the user asks for."""

import re
from dataclasses import fields, replace
from typing import Literal, cast, get_args

import numpy as np

from lcpi._checks import as_list, is_number
from lcpi._errors import LcpiError, listing
from lcpi._records import record
from lcpi.data.lengths import Length, Lengths, is_duration, length_in_days

Side = Literal["both", "upper", "lower"]
Minimize = Literal["distance", "misses"]
CALENDAR_UNITS = re.compile(r"[\d.\s]*([MQY][SE]?|months?|quarters?|years?)\s*")


@record("window")
class Window:
    """The form of an interval that could be printed for a customer. Give it as `window` to `fit` or `calibrate`.

    Each row gets one interval: of those that this form allows, the one with the least expected loss plus λ times its
    length. No other choice with the same mean length has less loss.

    Parameters
    ----------
    step : float, Timedelta or str, optional
        Both ends are multiples of it, and a window is at least one step long. Under `since`, they are times on the
        response's clock. The ends are chosen so, and not rounded afterwards.
    widths : sequence of float, Timedelta or str, optional
        The lengths on offer, such as ``[30, 60, 120]``. For whole numbers, each is a number of values.
    side : {"both", "upper", "lower"}, default "both"
        ``"upper"`` or ``"lower"`` gives a bound, whose other end is the response's own limit. Its length is the margin
        from the fit to the bound, which is never negative.
    minimize : {"distance", "misses"}, default "distance"
        The loss: how far outside the outcome falls, or whether it does. ``"distance"`` alone gives every row the same
        chance, λ, in each tail. ``"misses"`` holds more outcomes, and gives up on the noisiest rows.
    miss_costs : (float, float), default (1, 1)
        What a unit of distance costs below the window, and above it. Under ``(1, 4)``, outcomes above it are a
        quarter as common as those below.

    Examples
    --------
    >>> import lcpi
    >>> import statsmodels.api as sm
    >>> engel = sm.datasets.engel.load_pandas().data
    >>> res = lcpi.fit("foodexp ~ log(income)", engel, length=250, transform="log", window=lcpi.Window(step=50))
    >>> res.predict({"income": [500, 2000]})[["lower", "upper"]]
       lower   upper
    0  300.0   400.0
    1  950.0  1500.0
    """

    step: Length | None = None
    widths: Lengths | None = None
    side: Side = "both"
    minimize: Minimize = "distance"
    miss_costs: tuple[float, float] = (1, 1)

    def __post_init__(self) -> None:
        for name, allowed in (("side", get_args(Side)), ("minimize", get_args(Minimize))):
            if not isinstance(value := getattr(self, name), str) or value not in allowed:
                raise LcpiError(f"Window's {name} must be one of {listing(allowed)}, not {value!r}.")
        costs = tuple(as_list(self.miss_costs))
        if len(costs) != 2 or not all(is_number(cost) and 0 < cost < np.inf for cost in costs):
            raise LcpiError(
                "Window's miss_costs must be two positive numbers, for below the window and above it, not "
                f"{self.miss_costs!r}. If only one side matters, give side=."
            )
        object.__setattr__(self, "miss_costs", costs)
        if self.widths is not None:
            object.__setattr__(self, "widths", tuple(as_list(self.widths)))
        self._check_sizes()
        self._refuse_conflicts()

    def __repr__(self) -> str:
        given = (item for item in fields(self) if getattr(self, item.name) != item.default)
        return f"Window({', '.join(f'{item.name}={getattr(self, item.name)!r}' for item in given)})"

    def _check_sizes(self) -> None:
        if self.widths == ():
            raise LcpiError("Window's widths is empty. Give the lengths on offer, or leave it out.")
        for name, sizes in (("step", as_list(self.step)), ("widths", as_list(self.widths))):
            for size in [self.step] if name == "step" and self.step is not None else sizes:
                number = length_in_days(size, name, True)
                if isinstance(size, str) and size.rstrip().endswith("%"):
                    raise LcpiError(
                        f"Window's {name} cannot be a percentage. Give {name} in the response's units; length, "
                        "min_length and max_length may be percentages."
                    )
                if not (is_number(number) and 0 < number < np.inf):
                    raise LcpiError(
                        f"Window's {name} must be positive, in the response's units or as a duration such as "
                        f'"5min", not {size!r}.'
                    )
        if isinstance(self.step, str) and CALENDAR_UNITS.fullmatch(self.step):
            raise LcpiError(
                f"Window's step must be a fixed duration, and {self.step!r} is of the calendar. Give days, or "
                'for minutes write "min".'
            )
        sizes = [*as_list(self.step), *as_list(self.widths)]
        if len({is_duration(size) for size in sizes}) > 1:
            raise LcpiError("Window's step and widths mix durations with plain numbers. Give a unit to each.")
        if self.step is not None and self.widths is not None:
            step, *widths = cast(list[float], length_in_days(sizes, "widths", True))
            for given, width in zip(sizes[1:], widths, strict=True):
                # For whole numbers, a window from one multiple to another has one value more.
                if not (is_multiple(width, step) or (step % 1 == 0 and is_multiple(width - 1, step))):
                    raise LcpiError(
                        f"Window's widths must be multiples of its step, {self.step!r}, and {given!r} is not."
                    )

    def _refuse_conflicts(self) -> None:
        if self.miss_costs != (1, 1) and self.minimize == "misses":
            raise LcpiError(
                'miss_costs is for minimize="distance". Under "misses", a row that is hard to predict would get a '
                "window far off to the dearer side. Leave one of them out."
            )
        if self.miss_costs != (1, 1) and self.side != "both":
            raise LcpiError(
                f"miss_costs weighs two sides, and side={self.side!r} has only one. Leave it out."
            )
        if self.side != "both" and self.step is not None and self.widths is not None:
            raise LcpiError(
                "a bound's widths are margins from the fit, which is not on the step. Give step or widths, not both."
            )


def is_multiple(length: float, step: float) -> bool:
    return abs(length / step - round(length / step)) < 1e-9 * max(length / step, 1)


def window_has_durations(window: Window) -> bool:
    return is_duration([window.step, window.widths])


def window_in_numbers(window: Window, durations: bool) -> Window:
    """With any durations in days, and its widths in order. `durations` says whether the response is one."""
    step = length_in_days(window.step, "Window's step", durations)
    widths = length_in_days(window.widths, "each of Window's widths", durations)
    return replace(
        window,
        step=None if step is None else float(cast(float, step)),
        widths=None if widths is None else tuple(sorted(set(map(float, cast(tuple[float], widths))))),
        miss_costs=(float(window.miss_costs[0]), float(window.miss_costs[1])),
    )
