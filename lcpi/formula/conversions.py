"""Undoing or refusing what would make a term differ from pandas' value on the user's own column.

Columns are read by value into a few kinds (`data/columns.py`). These rules restore what that loses: a
period's calendar, a date's resolution, a categorical's order, and that a number was an integer.
"""

import copy
import datetime
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from lcpi._errors import LcpiError
from lcpi._records import UserObject, UserValue
from lcpi.data import times
from lcpi.data.columns import Values
from lcpi.data.labels import Labels, by_value
from lcpi.data.times import days, is_period, is_time
from lcpi.formula.expressions import Call, Constant, Elapsed, Method, Node, Read, Time, columns_read, has_time


@dataclass(frozen=True)
class Compiled:
    """A node, with its value on the labeled rows."""

    node: Node
    value: Values

    @property
    def is_constant(self) -> bool:
        return isinstance(self.node, Constant)

    def then(self, path: str, *arguments: str) -> "Compiled":
        """With a method of pandas applied."""
        constants = tuple(Constant(argument) for argument in arguments)
        value = Method(path, Constant(self.value), constants, {}).evaluate({})
        return Compiled(Method(path, self.node, constants, {}), value)


def _is_plain(value: UserValue) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    if isinstance(value, dict):
        return _is_plain(list(value.items()))
    if isinstance(value, np.ndarray):
        return value.dtype.kind in "fiub"
    return value is None or isinstance(value, str | int | float)


def _time(value: UserValue) -> Time | None:
    value = times.since_midnight(value) if isinstance(value, datetime.time) else value
    kind = "duration" if isinstance(value, times.DURATIONS) else "date"
    series = pd.Series([pd.Timedelta(value) if kind == "duration" else pd.Timestamp(value)])
    if isinstance(zone := times.zone_of(series, kind), UserObject):
        return None
    stored = (series.dt.tz_convert(None) if zone else series).to_numpy()
    return Time(int(stored.astype(np.int64)[0]), str(stored.dtype), zone)


def fixed(value: UserValue, label: str) -> Compiled:
    """A constant that the caller's later edits cannot reach."""
    if isinstance(value, np.generic) and value.dtype.kind in "fiubU":
        value = value.item()
    elif isinstance(value, set | frozenset | range) and len(value) < 100_000:
        value = list(value)
    elif isinstance(value, type) and value in (float, int, str, bool):  # as in x.astype(float)
        value = value.__name__
    elif isinstance(value, times.SCALARS) and not isinstance(value, pd.Period) and (time := _time(value)):
        return Compiled(Constant(time), time.value)
    if _is_plain(value):
        value = copy.deepcopy(value)
        return Compiled(Constant(value), value)
    frozen = UserObject(label, value).frozen()
    return Compiled(Constant(frozen), frozen.value)


def as_dates(compiled: Compiled) -> Compiled:
    """Periods become the dates on which they start."""
    if isinstance(compiled.value, pd.Period):
        return fixed(compiled.value.to_timestamp(), "a period")
    return compiled.then("dt.to_timestamp") if is_period(compiled.value) else compiled


def as_days(compiled: Compiled) -> Compiled:
    """Durations become days, and a column of dates the days since its first."""
    compiled = as_dates(compiled)
    if isinstance(compiled.value, pd.Timedelta):
        return fixed(compiled.value / pd.Timedelta(days=1), "a duration")
    if isinstance(compiled.value, pd.Timestamp):
        raise LcpiError("a date cannot be used as a number; subtract it from a column of dates first")
    if is_time(compiled.value):
        origin = float(days(compiled.value).min()) if compiled.value.dtype.kind == "M" else 0.0
        return Compiled(Elapsed(compiled.node, origin), days(compiled.value) - origin)
    return compiled


def as_stored(compiled: Compiled, dtypes: Mapping[str, object], resolution: bool = False) -> Compiled:
    """A column of periods as periods again; with `resolution`, a column of times in its own unit too."""
    if not (isinstance(compiled.node, Read) and is_time(compiled.value)):
        return compiled
    dtype: UserValue = dtypes[compiled.node.name]
    if isinstance(dtype, pd.PeriodDtype):
        return compiled.then("dt.to_period", dtype.name.removeprefix("period[").removesuffix("]"))
    stored: UserValue = getattr(dtype, "numpy_dtype", getattr(dtype, "base", dtype))
    if resolution and stored.kind in "Mm":
        return compiled.then("dt.as_unit", np.datetime_data(stored)[0])
    return compiled


def as_compared(compiled: Compiled, dtypes: Mapping[str, object]) -> Compiled:
    """One side of a comparison. Arrow, unlike NumPy, widens a float32 to compare it with a constant."""
    read = (dtypes[name] for name in columns_read(compiled.node))
    arrow = any(str(dtype) == "float[pyarrow]" for dtype in read)
    if arrow and getattr(compiled.value, "dtype", None) == np.dtype(float):
        return compiled.then("astype", "float64")
    return as_stored(compiled, dtypes)


def holds_integers(node: Node, dtypes: Mapping[str, object]) -> bool:
    """Whether pandas would have integers here."""
    match node:
        case Read(name=name):
            return getattr(dtypes[name], "kind", "") in ("i", "u")
        case Constant(value=value):
            return isinstance(value, int)
        case Call(function="+" | "-" | "*" | "//" | "%" | "**" | "abs" | "negative", arguments=arguments):
            return all(holds_integers(argument, dtypes) for argument in arguments)
        case Method(path="astype", arguments=(Constant(value=str(name)),)):
            return "int" in name.lower()
        case Method(path="abs" | "clip" | "round", target=target):
            return holds_integers(target, dtypes)
        case Method(path=path, arguments=None):
            return path.startswith("dt.")
    return isinstance(node, Method) and node.path == "str.len"


def _kinds(value: Values) -> set[str]:
    """Which of text, numbers and times a column, a constant or a list of constants holds."""
    if has_time(value):
        return {"times"}
    if isinstance(value, Labels | list | tuple) or getattr(value, "dtype", None) == np.dtype(object):
        items = value.used() if isinstance(value, Labels) else value[:1_000]
        return {kind for item in items for kind in _kinds(item)}
    return {"text"} if isinstance(value, str) else set() if value is None else {"numbers"}


def check_comparison(name: str, left: Compiled, right: Compiled) -> None:
    """Refuse a comparison whose answer would be the same in every row, or would depend on other rows."""
    listed = name in ("in", "not in")
    if listed and not right.is_constant:
        raise LcpiError(
            "the right side of `in` must be a list of constants; to compare two columns, write a == b"
        )
    first, second = _kinds(left.value), _kinds(right.value)
    parsed = first | second == {"times", "text"} and not listed and (left.is_constant or right.is_constant)
    if first and second and not first & second and not parsed:
        raise LcpiError(
            f"it compares {' and '.join(sorted(first))} with {' and '.join(sorted(second))}, which never match; "
            "write both sides in the same form"
        )
    for side in (left.value, right.value) if name in ("<", "<=", ">", ">=") else ():
        if (
            isinstance(side, Labels)
            and not side.has_text
            and list(side.levels) != sorted(side.levels, key=by_value)
        ):
            raise LcpiError("its categories are not in numerical order; name the levels with g in [...]")
