"""The functions that a formula may use and a saved file may name.

Loading a file can call nothing else, so each entry must be free of side effects.
"""

import operator
from collections.abc import Callable, Iterable
from functools import cache, reduce
from typing import TypeAlias

import numpy as np
import pandas as pd
import scipy

from lcpi._arrays import BoolArray, FloatArray
from lcpi._errors import LcpiError
from lcpi.data.columns import Values
from lcpi.data.labels import plain

Function: TypeAlias = Callable[..., Values]


def _log(x: FloatArray, base: float | None = None) -> FloatArray:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _is_in(x: Values, values: Iterable[object]) -> BoolArray:
    return pd.Series(x).isin(list(values)).to_numpy()


def _as_numeric(x: Values) -> FloatArray:
    return np.asarray(x, dtype=float)


def _ordering(compare: Function) -> Function:
    def guarded(left: Values, right: Values) -> Values:
        if any(getattr(side, "dtype", None) == np.dtype(object) for side in (left, right)):
            raise LcpiError("text would be compared in alphabetical order; name the levels with g in [...]")
        return compare(left, right)

    return guarded


def _short_range(*arguments: int) -> range:
    if len(values := range(*arguments)) > 100_000:
        raise LcpiError("its range is too long")
    return values


def _integer_text(x: np.ndarray) -> np.ndarray:
    """`astype(str)` of a column that held integers, which are floats here."""
    return np.array([str(plain(value)) for value in x.tolist()], dtype=object)


def _matrix_column(matrix: FloatArray, index: int) -> FloatArray:
    return matrix[:, index]


COMPARISONS: dict[str, Function] = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": _ordering(operator.lt),
    "<=": _ordering(operator.le),
    ">": _ordering(operator.gt),
    ">=": _ordering(operator.ge),
    "in": _is_in,
    "not in": lambda x, values: ~_is_in(x, values),
}
# As ufuncs, so that 9**9**9 overflows at once and "a" * 10**9 is refused.
ARITHMETIC: dict[str, Function] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "//": np.floor_divide,
    "%": np.mod,
    "**": np.power,
    "negative": np.negative,
    "positive": np.positive,
}
# What pandas itself does with dates and durations.
ON_TIMES: dict[str, Function] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "//": operator.floordiv,
    "%": operator.mod,
    "negative": operator.neg,
    "positive": operator.pos,
    "abs": operator.abs,
    "np.absolute": operator.abs,
}
LOGIC: dict[str, Function] = {"&": np.logical_and, "|": np.logical_or, "~": np.logical_not}
BARE: dict[str, Function] = {
    **{
        name: getattr(np, name)
        for name in ["exp", "sqrt", "log2", "log10", "log1p", "expm1", "sign", "floor"]
    },
    **{name: getattr(np, name) for name in ["sin", "cos", "tan", "tanh", "abs", "round"]},
    "log": _log,
    "asinh": np.arcsinh,
    "ceiling": np.ceil,
    "pmin": lambda *values: reduce(np.minimum, values),
    "pmax": lambda *values: reduce(np.maximum, values),
    "ifelse": np.where,
    "as_numeric": _as_numeric,
}
# These give one value for all rows, which is fixed at the fit; a file never names them.
CONSTANT_MAKERS: dict[str, Function] = {
    **{name: getattr(np, name) for name in ["mean", "median", "quantile", "sum"]},
    "min": lambda *values: np.min(values[0]) if len(values) == 1 else min(values),
    "max": lambda *values: np.max(values[0]) if len(values) == 1 else max(values),
    "sd": lambda x: np.std(x, ddof=1),
    "c": lambda *values: list(values),
    **{function.__name__: function for function in (len, list, sorted)},
    "range": _short_range,
}
NAMES: dict[str, object] = {
    "np": np,
    "numpy": np,
    "pd": pd,
    "pi": np.pi,
    "float": float,
    "int": int,
    "str": str,
}
_NUMPY = ["where", "clip", "round", "around", "digitize", "isin", "interp", "column_stack", "sinc", "select"]
METHODS = frozenset(
    ["abs", "astype", "between", "clip", "isin", "map", "pow", "replace", "round", "to_numpy", "values"]
    + [f"str.{name}" for name in ["lower", "upper", "strip", "len", "startswith", "endswith", "slice", "get"]]
    + [f"dt.{name}" for name in ["year", "quarter", "month", "day", "hour", "minute", "second", "days"]]
    + [f"dt.{name}" for name in ["day_of_week", "day_of_year"]]
    + [f"dt.{name}" for name in ["day_name", "month_name", "total_seconds", "seconds", "qyear"]]
    + [f"dt.{name}" for name in ["to_period", "to_timestamp", "as_unit", "normalize", "floor"]]
    + [f"dt.isocalendar.{name}" for name in ["year", "week", "day"]]
    + [f"dt.components.{name}" for name in ["days", "hours", "minutes", "seconds"]]
)
RENAMED = {"dt.dayofweek": "dt.day_of_week", "dt.weekday": "dt.day_of_week", "dt.dayofyear": "dt.day_of_year"}


@cache
def _table() -> dict[str, Function]:
    ufuncs = {f"np.{value.__name__}": value for value in vars(np).values() if isinstance(value, np.ufunc)}
    others = {f"np.{name}": getattr(np, name) for name in _NUMPY}
    return (
        COMPARISONS
        | ARITHMETIC
        | LOGIC
        | BARE
        | ufuncs
        | others
        | {"pd.cut": pd.cut, "[:,]": _matrix_column, "integer_text": _integer_text}
    )


def known_function(name: str) -> Function:
    found = _table().get(name)
    if found is None and name in ("special.expit", "special.logit", "special.ndtr", "special.ndtri"):
        found = getattr(scipy.special, name.removeprefix("special."))
    if found is None:
        raise LcpiError(f"{name!r} is not a function that lcpi knows.")
    return found


def name_of(function: object) -> str | None:
    """The name under which a function is known, if it is."""
    for prefix in ("np.", "pd.", "special."):
        name = prefix + str(getattr(function, "__name__", ""))
        try:
            if known_function(name) is function:
                return name
        except LcpiError:
            continue
    return None


def is_rowwise(name: str) -> bool:
    """Whether a known function is sure to treat each row alone."""
    function = known_function(name)
    if isinstance(function, np.ufunc):
        return function.signature is None
    return name in COMPARISONS or name in BARE
