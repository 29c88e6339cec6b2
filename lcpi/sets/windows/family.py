"""The family of sets that a `Window` asks for, and the refusal of one that no row could meet."""

from dataclasses import field, replace
from typing import cast

import numpy as np
import scipy

from lcpi._arrays import FloatArray
from lcpi._errors import LcpiError
from lcpi._records import record
from lcpi.data.lengths import PLAIN_DAYS, Unit
from lcpi.densities.base import Density
from lcpi.sets.base import NO_INPUTS, Choices, RowInputs, SetFamily, TypicalRows
from lcpi.sets.windows.marks import Marks, Steps, steps_since
from lcpi.sets.windows.one_sided import OneSided
from lcpi.sets.windows.options import Window, is_multiple
from lcpi.sets.windows.two_sided import TwoSided
from lcpi.sets.windows.widths import of_widths

FINEST = 1e-12  # of the largest response; floats cannot tell the multiples of a finer step apart


@record("windows")
class Windows(SetFamily):
    """Its `window` has plain numbers."""

    window: Window = field(default_factory=Window)

    @property
    def step(self) -> float:
        return cast(float, self.window.step) or super().step

    @property
    def widths(self) -> tuple[float, ...]:
        return cast(tuple[float, ...], self.window.widths or ())

    def choices(self, density: Density, inputs: RowInputs = NO_INPUTS) -> Choices:
        form = TwoSided if self.window.side == "both" else OneSided
        choices = form(self, density, inputs, self.window, self._marks(inputs))
        return of_widths(choices) if self.widths else choices

    def _marks(self, inputs: RowInputs) -> Marks:
        if self.since is None or inputs.starts is None:
            return Steps(self.step) if self.step else Marks(0.0)
        marks = steps_since(self.step, self.since, inputs.starts)
        if self.discrete and np.any(marks.value(marks.up(np.zeros((1, 1))) + np.arange(2), True) % 1):
            raise LcpiError(
                f"the time from since={self.since.name!r} is a whole number, so a window can end on a step only if "
                "that column holds whole numbers too, or dates with no time of day. Leave the step out."
            )
        return marks

    @property
    def least_step(self) -> float:
        return float(np.diff([0, *self.widths]).min()) if self.widths else self.step

    @property
    def may_jump(self) -> bool:
        return True

    @property
    def limits_vary(self) -> bool:
        return True

    @property
    def side(self) -> str:
        return self.window.side

    @property
    def counts_misses(self) -> bool:
        return self.window.minimize == "misses"

    def suits_the_clock(self, length: float) -> bool:
        if self.since is None or self.side != "both" or self.relative or self.min_probability:
            return False
        offered = [width for width in self.widths if width >= self.min_length]
        steps = max(float(Steps(self.step).steps_over(self.min_length)), 1)
        return min(offered, default=steps * self.step) + self.discrete <= length * (1 + 1e-9)

    def uncapped(self) -> "Windows":
        return replace(self, max_length=np.inf, window=replace(self.window, widths=None))

    def typical_peak(self, rows: TypicalRows) -> float:
        if self.counts_misses:
            return super().typical_peak(rows)
        return float(np.log((self.typical_importance or 1.0) / np.sum(np.reciprocal(self.window.miss_costs))))

    def deepened(self, depth: FloatArray, ratio: float) -> FloatArray:
        """Under distance, the depth is minus the log of the chance of a miss."""
        if self.counts_misses:
            return super().deepened(depth, ratio)
        z = scipy.special.ndtri_exp(-np.maximum(depth, 0) - np.log(2)) * np.sqrt(ratio)
        return np.where(depth > 0, -scipy.special.log_ndtr(z) - np.log(2), depth)

    def checked(self, length: float | None, largest_response: float) -> "Windows":
        """With the greatest width as its `max_length`. `length` is the target, unless that is a percentage."""
        low, high = (
            default if name in self.relative else getattr(self, name)
            for name, default in (("min_length", 0.0), ("max_length", np.inf))
        )
        if self.window.step:
            self._check_step(length, low, high, largest_response)
        if not self.widths:
            return self
        self._check_widths(length, low, high)
        return self if "max_length" in self.relative else replace(self, max_length=min(high, self.widths[-1]))

    def _text(self, length: float) -> str:
        return Unit.of(length, self.durations).text(length)

    def _slip(self, size: float, length: float) -> str:
        """The likely cause, if a step or a width is out of all proportion to the length."""
        if self.durations:
            return f" {PLAIN_DAYS}" if size >= 1 > length else ""
        return (
            f' For a percentage, write length="{100 * length:.4g}%".' if 100 * length < min(size, 100) else ""
        )

    def _check_step(self, length: float | None, low: float, high: float, largest_response: float) -> None:
        step = self.step
        marks = Steps(self.step)
        cell = 1.0 * self.discrete
        name = f"Window's step, {self._text(step)},"
        if step < FINEST * largest_response or (self.durations and step * 86_400e6 < 0.999):
            raise LcpiError(
                f"{name} is too fine to tell its multiples apart. Give a larger one, or leave it out."
            )
        if self.discrete and step % 1:
            raise LcpiError(f"{name} must be a whole number, since the response is.")
        least = 0 if self.side != "both" or step == cell else 1
        room: FloatArray = marks.down(np.array(self.high - cell / 2)) - marks.up(
            np.array(self.low + cell / 2)
        )
        if self.since is not None:  # the marks then differ by row
            room = marks.steps_within(self.high - self.low - cell) - 1
        if room < least:
            raise LcpiError(f"{name} leaves no window within the bounds. Give a finer step.")
        if self.side != "both":
            if high - low < step * (1 - 1e-9):
                raise LcpiError(f"{name} may leave no bound from min_length to max_length. Widen those.")
            return
        if np.maximum(marks.steps_over(low - cell), least) > marks.steps_within(high - cell):
            raise LcpiError(f"{name} leaves no length from min_length to max_length. Widen those.")
        if length is not None and length < (least * step + cell) * (1 - 1e-9):
            values = f", which holds {step + 1:g} values" if self.discrete and least else ""
            raise LcpiError(
                f"a window is at least one step long{values}, so step={self._text(step)} cannot hold a mean length "
                f"of {self._text(length)}. Give a finer step, or a greater length.{self._slip(step, length)}"
            )

    def _check_widths(self, length: float | None, low: float, high: float) -> None:
        if self.discrete and self.side != "both":
            raise LcpiError(
                "a bound's widths are margins from the fit, which is not a whole number. Leave widths out, and give "
                "min_length or max_length."
            )
        for width in self.widths if self.step else ():
            if not is_multiple(width - self.discrete, self.step) or width < self.step:
                raise LcpiError(self._off_the_step(width))
        allowed = [width for width in self.widths if low * (1 - 1e-9) <= width <= high * (1 + 1e-9)]
        if not allowed:
            raise LcpiError(
                "none of Window's widths lies from min_length to max_length. Leave those limits out."
            )
        if length is not None and not allowed[0] * (1 - 1e-9) <= length <= allowed[-1] * (1 + 1e-9):
            raise LcpiError(
                f"a mean length of {self._text(length)} lies outside Window's widths, which run from "
                f"{self._text(allowed[0])} to {self._text(allowed[-1])}. Give a length between those, or another width."
                f"{self._slip(allowed[0], length)}"
            )

    def _off_the_step(self, width: float) -> str:
        if not self.discrete:
            step = self._text(self.step)
            return f"Window's widths must be multiples of its step, {step}, and {self._text(width)} is not."
        nearest = max(round(width / self.step), 1) * self.step + (self.step > 1)
        return (
            f"for whole numbers, each of Window's widths is a number of values, and no window with ends on a step of "
            f"{self.step:g} holds {width:g}. The nearest holds {nearest:g}."
        )
