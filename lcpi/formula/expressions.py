"""A factor's expression as a tree of plain data, which is evaluated without `eval`."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from inspect import ismethod
from typing import Protocol

import numpy as np
import pandas as pd

from lcpi._arrays import FloatArray
from lcpi._errors import LcpiError
from lcpi._records import UserObject, UserValue, record
from lcpi.data import times
from lcpi.data.columns import Values, widened
from lcpi.data.labels import Labels
from lcpi.data.times import days, is_period, is_time
from lcpi.formula import functions

STORED_TOLERANCE = 1e-4  # a relative difference beyond float32's rounding in a few operations


class Node(ABC):
    """One step of an expression."""

    @abstractmethod
    def evaluate(self, columns: Mapping[str, Values]) -> Values: ...


class StatefulTransform(Protocol):
    """A transform that has learnt its state, such as a spline with its knots."""

    @property
    def __call__(self) -> Callable[..., FloatArray]: ...


def as_floats(value: Values) -> FloatArray:
    if isinstance(value, Labels) or getattr(value, "dtype", None) == np.dtype(object):
        value = value.values() if isinstance(value, Labels) else value
        if value.dtype == object:
            raise LcpiError(f"it needs numbers, but got text such as {next(iter(value.flat), '')!r}")
    return np.asarray(value, dtype=float)


def has_time(value: Values) -> bool:
    return is_time(value) or is_period(value) or isinstance(value, times.SCALARS)


def _numbers(arguments: list[Values]) -> list[Values]:
    """Operands for arithmetic: floats, so True + True is 2 as in R, unless some are in their stored type."""
    stored = [_is_stored(argument) for argument in arguments]
    plain = [any(stored) and type(argument) in (int, float) for argument in arguments]
    return [
        a if keep or scalar else as_floats(a)
        for a, keep, scalar in zip(arguments, stored, plain, strict=True)
    ]


def _is_stored(value: Values) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind in "fiu" and value.dtype != float


def evaluate(root: Node, columns: Mapping[str, Values]) -> Values:
    """A term's value in float64, except where the columns' own types give a materially different one.

    float32's 0.2 is above float64's, and integers beyond 2⁵³ merge as floats. So such columns are also
    evaluated as they are stored, and comparisons, remainders and the like then agree with pandas.
    """
    wide = widened(root.evaluate({name: widened(columns[name]) for name in columns_read(root)}))
    narrow = [name for name in columns_read(root) if _is_stored(columns[name])]
    if isinstance(root, Read) or not narrow:
        return wide
    try:
        stored = root.evaluate(columns)
    except (OverflowError, ValueError):  # such as an integer to a negative power
        return wide
    if not (isinstance(wide, np.ndarray) and wide.dtype.kind == "f"):
        return stored
    differs = np.isfinite(stored) & ~np.isclose(stored, wide, rtol=STORED_TOLERANCE, atol=0)
    if any(columns[name].dtype.kind in "iu" for name in narrow):
        differs &= np.abs(wide) < 2**53  # beyond that the integers may have overflowed
    return np.where(differs, stored, wide).astype(float)


def _operand(value: Values) -> Values:
    return value.values() if isinstance(value, Labels) else value


def _as_pandas(value: Values) -> Values:
    """What patsy would hand to a function: a Series. It is a copy, in case the function writes to it."""
    value = _operand(value)
    if isinstance(value, np.ndarray) and value.ndim == 1:
        return pd.Series(value, copy=True)
    return value.copy() if isinstance(value, np.ndarray | pd.Series) else value


def _result(value: UserValue) -> Values:
    """Bring what a function returned back to numbers, booleans, labels or times."""
    if isinstance(value, pd.Categorical) or isinstance(getattr(value, "dtype", None), pd.CategoricalDtype):
        return Labels.of(value, "the term")
    if (
        is_time(value)
        or is_period(value)
        or not isinstance(value, np.ndarray | pd.Series | pd.DataFrame | pd.Index)
    ):
        return value
    array = np.asarray(value)
    if array.dtype.kind in "OUST" and array.ndim == 1:
        inferred = pd.Series(array, dtype=object).infer_objects()
        array = inferred.to_numpy() if inferred.dtype.kind in "fiub" else array.astype(object)
    exact = (
        array.dtype.kind in "iu"
        and array.dtype.itemsize == 8
        and np.any(np.abs(array.astype(float)) >= 2**53)
    )
    return array.astype(float) if array.dtype.kind in "iu" and not exact else array


@record("read")
class Read(Node):
    """A column."""

    name: str

    def evaluate(self, columns: Mapping[str, Values]) -> Values:
        return columns[self.name]


@record("time")
class Time:
    """A date or a duration in a term, in a form that needs no pickle."""

    count: int
    dtype: str  # NumPy's, such as "datetime64[us]"
    zone: str | None

    @property
    def value(self) -> pd.Timestamp | pd.Timedelta:
        stored = pd.Series(np.array([self.count]).astype(self.dtype))
        return (stored.dt.tz_localize("UTC").dt.tz_convert(self.zone) if self.zone else stored).iloc[0]


@record("constant")
class Constant(Node):
    """A value that is the same for every row, fixed at the fit."""

    value: UserValue

    def evaluate(self, columns: Mapping[str, Values]) -> Values:
        return self.value.value if isinstance(self.value, UserObject | Time) else self.value


@record("elapsed")
class Elapsed(Node):
    """A date or a duration, in days from an origin."""

    time: Node
    origin: float

    def evaluate(self, columns: Mapping[str, Values]) -> Values:
        return days(self.time.evaluate(columns)) - self.origin


@record("items")
class Items(Node):
    """A list with columns in it."""

    items: tuple[Node, ...]

    def evaluate(self, columns: Mapping[str, Values]) -> Values:
        return [_operand(item.evaluate(columns)) for item in self.items]


@record("call")
class Call(Node):
    """A known function by its name, or one of the user's."""

    function: str | UserObject
    arguments: tuple[Node, ...]
    options: dict[str, Node]

    def evaluate(self, columns: Mapping[str, Values]) -> Values:
        arguments = [argument.evaluate(columns) for argument in self.arguments]
        return self.apply(
            arguments, {name: option.evaluate(columns) for name, option in self.options.items()}
        )

    def apply(self, arguments: list[Values], options: dict[str, Values]) -> Values:
        if isinstance(self.function, UserObject):
            nodes = [*self.arguments, *self.options.values()]
            given = [
                value if isinstance(node, Constant) else _as_pandas(value)
                for node, value in zip(nodes, [*arguments, *options.values()], strict=True)
            ]
            named = dict(zip(options, given[len(arguments) :], strict=True))
            return _result(self.function.value(*given[: len(arguments)], **named))
        function = functions.known_function(self.function)
        if "out" in options or (
            isinstance(function, np.ufunc) and (options or len(arguments) != function.nin)
        ):
            raise LcpiError(f"{self.function} got arguments that it does not take in a formula")
        if self.function in functions.ON_TIMES and any(map(has_time, arguments)):
            function = functions.ON_TIMES[self.function]
        elif self.function in functions.ARITHMETIC:
            arguments = _numbers(arguments)
        return _result(function(*map(_operand, arguments), **{k: _operand(v) for k, v in options.items()}))


@record("method")
class Method(Node):
    """A known method or attribute of a Series, such as `dt.month`. An attribute has no arguments."""

    path: str
    target: Node
    arguments: tuple[Node, ...] | None
    options: dict[str, Node]

    def evaluate(self, columns: Mapping[str, Values]) -> Values:
        found = _as_pandas(self.target.evaluate(columns))
        for name in self.path.split("."):  # a method on the way is called, as in dt.isocalendar().week
            found = getattr(found() if ismethod(found) else found, name)
        if self.arguments is None:
            return _result(found)
        arguments = [_operand(argument.evaluate(columns)) for argument in self.arguments]
        options = {name: _operand(option.evaluate(columns)) for name, option in self.options.items()}
        return _result(found(*arguments, **options))


@record("learnt")
class Stateful(Node):
    """A transform with a stored state."""

    basis: StatefulTransform
    arguments: tuple[Node, ...]

    def evaluate(self, columns: Mapping[str, Values]) -> Values:
        return self.basis(*[as_floats(argument.evaluate(columns)) for argument in self.arguments])


def _nodes(root: Node) -> Iterator[Node]:
    """Every node of a tree. One from a damaged file may be too large to be a formula's."""
    waiting: list[object] = [root]
    for _ in range(100_000):
        if not waiting:
            return
        if isinstance(node := waiting.pop(), Node):
            yield node
        if isinstance(node, tuple | dict | Node) and not isinstance(node, Constant):
            waiting += (
                node if isinstance(node, tuple) else (node if isinstance(node, dict) else vars(node)).values()
            )
    raise LcpiError("a term is too large.")


def columns_read(root: Node) -> set[str]:
    return {node.name for node in _nodes(root) if isinstance(node, Read)}


def check_names(root: Node) -> None:
    """Refuse a tree that names an unknown function or method."""
    for node in _nodes(root):
        if isinstance(node, Call) and not isinstance(node.function, UserObject):
            functions.known_function(node.function)
        if isinstance(node, Method) and node.path not in functions.METHODS:
            raise LcpiError(f"{node.path!r} is not a method that lcpi knows.")
