"""Compiling the expression in a term, so that its value in a row depends on that row alone.

Whatever is the same for all rows (the caller's constants, a statistic such as `x.mean()`) is computed
here, once. Anything else that looks at other rows is refused.
"""

import ast
import operator
from collections.abc import Callable, Mapping
from functools import partial, reduce
from types import ModuleType

import numpy as np
import pandas as pd

from lcpi._errors import LcpiError, counted
from lcpi._records import UserObject, UserValue
from lcpi.data.columns import Values, take, widened
from lcpi.data.frames import unknown_column
from lcpi.data.labels import Labels, refuse_disguised
from lcpi.data.times import days, is_time
from lcpi.formula import conversions, functions
from lcpi.formula.conversions import Compiled, fixed
from lcpi.formula.expressions import (
    Call,
    Constant,
    Items,
    Method,
    Node,
    Read,
    Stateful,
    StatefulTransform,
    as_floats,
    evaluate,
    has_time,
)
from lcpi.formula.splines import STATEFUL
from lcpi.formula.syntax import Expression

_OPERATORS: dict[type, str] = {
    **{
        ast.Add: "+",
        ast.Sub: "-",
        ast.Mult: "*",
        ast.Div: "/",
        ast.FloorDiv: "//",
        ast.Mod: "%",
        ast.Pow: "**",
    },
    **{ast.Eq: "==", ast.NotEq: "!=", ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">="},
    **{ast.In: "in", ast.NotIn: "not in", ast.USub: "negative", ast.UAdd: "positive"},
    **{ast.BitAnd: "&", ast.And: "&", ast.BitOr: "|", ast.Or: "|", ast.Invert: "~", ast.Not: "~"},
}
CATEGORICAL = ("C", "factor", "relevel")
_ADVICE = {
    "offset": "offset() must stand alone as a term, as in y ~ x + offset(log(z))",
    "ti": "write s(x, z) for a surface",
    "cut": "write pd.cut(x, [...]) with the breaks listed",
    "interaction": "write a:b",
    "strata": 'for a scale in each stratum, give variance="~ g"',
    "cluster": "give its column as the option cluster=",
    "frailty": "write a random effect, as in (1 | id)",
    **dict.fromkeys(
        ("Surv", "cbind"), "Surv() and cbind() must be the whole left side. For a log scale, give transform="
    ),
    "is_na": "missing values are dropped or filled in before any term is computed; make this a column first",
    "Q": "Q() takes a column's name in quotes",
    **dict.fromkeys((*CATEGORICAL, "s"), "C(), factor() and s() must stand outermost in a term"),
}
_CONTRASTS = ("Treatment", "Sum", "Poly", "Helmert", "Diff", "ContrastMatrix")


def _whole_arithmetic(op: ast.operator, left: object, right: object) -> int | None:
    """The exact value for two integers, as in 2**60 + 1, if it is an integer of at most 64 bits."""
    if not (type(left) is int and type(right) is int) or (isinstance(op, ast.Pow) and not 0 <= right <= 64):
        return None
    found = {**functions.ON_TIMES, "**": operator.pow}[_OPERATORS[type(op)]](left, right)
    return found if abs(found) < 2**64 else None


def _overrides(name: str, theirs: object) -> bool:
    """Whether the caller's own `log` or `scale` wins over lcpi's. The same name from NumPy, math or patsy does not."""
    library = str(getattr(theirs, "__module__", "numpy")).partition(".")[0] in (
        "numpy",
        "math",
        "patsy",
        "builtins",
    )
    same = library and (getattr(theirs, "__name__", "").lower() == name or theirs is functions.BARE.get(name))
    return callable(theirs) and not isinstance(theirs, type) and not same and not _is_patsys(theirs)


def _is_patsys(function: object) -> bool:
    return str(getattr(function, "__module__", "")).startswith("patsy")


def _refuse_handling_missing(name: str) -> None:
    if name in ("fillna", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num", "combine_first"):
        raise LcpiError(_ADVICE["is_na"])


def _member(
    path: str, called: bool, target: UserValue, *arguments: UserValue, **options: UserValue
) -> UserValue:
    found = reduce(getattr, path.split("."), target)
    return found(*arguments, **options) if called else found


def _same(left: Values, right: Values) -> bool:
    left, right = (side.values() if isinstance(side, Labels) else np.asarray(side) for side in (left, right))
    if left.shape != right.shape:
        return False
    if left.dtype.kind == right.dtype.kind == "f":
        size = np.abs(right[np.isfinite(right)]).max(initial=0)
        return np.allclose(left, right, rtol=1e-12, atol=1e-14 * size, equal_nan=True)
    return bool(np.all((left == right) | (pd.isna(left) & pd.isna(right))))


class Compiler:
    """Compiles one expression against the labeled rows and the caller's names."""

    def __init__(
        self,
        expression: Expression,
        columns: Mapping[str, Values],
        rows: int,
        dtypes: Mapping[str, object],
        namespace: Mapping[str, UserValue],
    ) -> None:
        self.expression, self.rows, self.dtypes, self.namespace = expression, rows, dtypes, namespace
        self.stored = {name: columns[name] for name in expression.columns.values()}
        self.columns = {name: widened(values) for name, values in self.stored.items()}

    def term(self, tree: ast.expr) -> Compiled:
        """A whole variable, with the value that new rows will get."""
        compiled = conversions.as_dates(self.compile(tree))
        if all(self.stored[name] is values for name, values in self.columns.items()):
            return Compiled(compiled.node, widened(compiled.value))
        return Compiled(compiled.node, evaluate(compiled.node, self.stored))

    def compile(self, tree: ast.expr) -> Compiled:
        if not self.reads_columns(tree):
            value = self.constant(tree)
            if self.has_rows(value) and self.rows > 10:
                raise self.unknown(self.expression.text(tree))
            return fixed(value, self.expression.text(tree))
        match tree:
            case ast.Name(id=placeholder):
                name = self.expression.columns[placeholder]
                return Compiled(Read(name), self.columns[name])
            case ast.List(elts=items) | ast.Tuple(elts=items):
                compiled = [self.compile(item) for item in items]
                node = Items(tuple(item.node for item in compiled))
                value = node.evaluate(self.columns)
                return (
                    fixed(value, "a list") if all(i.is_constant for i in compiled) else Compiled(node, value)
                )
            case ast.Call():
                return self.call(tree)
            case ast.Attribute():
                return self.method(tree, None)
            case ast.Subscript():
                return self.subscript(tree)
        return self.operation(tree, self.compile)

    def unknown(self, name: str) -> LcpiError:
        return unknown_column(name, self.dtypes)

    def no_named_columns(self, owner: ast.expr, name: str) -> LcpiError:
        return LcpiError(
            f"inside a formula, {self.expression.text(owner)} has no column named {name!r}. Pick it by its place, as "
            "in [:, 0], or make it a column of the data first"
        )

    def numeric(self, compiled: Compiled) -> Compiled:
        """Times become elapsed days, and numbers stored as text are refused."""
        if isinstance(compiled.node, Read) and isinstance(compiled.value, Labels) and compiled.value.has_text:
            refuse_disguised(compiled.node.name, compiled.value, "")
        return conversions.as_days(compiled)

    def reads_columns(self, tree: ast.AST) -> bool:
        return any(
            isinstance(node, ast.Name) and node.id in self.expression.columns for node in ast.walk(tree)
        )

    def has_rows(self, value: UserValue) -> bool:
        sized = isinstance(value, Labels | list | tuple) or getattr(value, "ndim", 0) > 0
        return sized and len(value) == self.rows

    def lookup(self, name: str, called: bool) -> UserValue:
        """What a name that is no column stands for."""
        own = functions.NAMES | (functions.BARE | functions.CONSTANT_MAKERS if called else {})
        if name in self.namespace and (callable(self.namespace[name]) or not called):
            return self.namespace[name]
        if name in own:
            return own[name]
        if name in _CONTRASTS:
            import patsy

            return getattr(patsy, name)
        if called:
            raise LcpiError(
                _ADVICE.get(name, f"there is no function {name!r}; define or import it before the fit")
            )
        raise self.unknown(name)

    def constant(self, tree: ast.expr, called: bool = False) -> UserValue:
        """The value of an expression that reads no column."""
        match tree:
            case ast.Constant(value=value):
                return value
            case ast.Name(id=name):
                return self.lookup(name, called)
            case ast.List(elts=items) | ast.Tuple(elts=items):
                values = [self.constant(item) for item in items]
                return values if isinstance(tree, ast.List) else tuple(values)
            case ast.Dict(keys=keys, values=items) if None not in keys:
                return {self.constant(k): self.constant(v) for k, v in zip(keys, items, strict=True) if k}
            case ast.Attribute(value=owner, attr=name) if not name.startswith("_"):
                try:
                    return getattr(self.constant(owner), name)
                except LcpiError:  # more likely a misspelt Solar.R than a missing module
                    if called:
                        raise
                    raise self.unknown(ast.unparse(tree)) from None
            case ast.Subscript(value=owner, slice=index):
                return self.constant(owner)[self.constant(index)]
            case ast.Slice(lower=lower, upper=upper, step=step):
                return slice(*(part and self.constant(part) for part in (lower, upper, step)))
            case ast.Call(func=function, args=arguments, keywords=keywords):
                options = {self.keyword(item): self.constant(item.value) for item in keywords}
                return self.constant(function, called=True)(*map(self.constant, arguments), **options)
            case ast.BinOp(left=left, op=ast.Add() | ast.Sub() | ast.Mult() | ast.Pow() as op, right=right):
                if (exact := _whole_arithmetic(op, self.constant(left), self.constant(right))) is not None:
                    return exact
        value = self.operation(tree, lambda part: Compiled(Constant(None), self.constant(part))).value
        return int(value) if isinstance(value, float) and value.is_integer() and abs(value) < 2**53 else value

    def keyword(self, item: ast.keyword) -> str:
        if item.arg is None:
            raise LcpiError("** cannot unpack options in a formula; write them out")
        return item.arg

    def operation(self, tree: ast.expr, compile_part: Callable[[ast.expr], Compiled]) -> Compiled:
        match tree:
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                return self.known(_OPERATORS[type(op)], [compile_part(left), compile_part(right)], {})
            case ast.UnaryOp(op=ast.Not(), operand=operand):  # as in R, a number is true unless it is 0
                part, zero = compile_part(operand), Compiled(Constant(0), 0)
                is_number = isinstance(part.value, np.ndarray) and part.value.dtype != bool
                return self.known("==", [part, zero], {}) if is_number else self.known("~", [part], {})
            case ast.UnaryOp(op=op, operand=operand):
                return self.known(_OPERATORS[type(op)], [compile_part(operand)], {})
            case ast.BoolOp(op=op, values=parts):
                return reduce(
                    lambda a, b: self.known(_OPERATORS[type(op)], [a, b], {}), map(compile_part, parts)
                )
            case ast.Compare(left=left, ops=ops, comparators=rest) if all(
                type(op) in _OPERATORS for op in ops
            ):
                sides = [compile_part(part) for part in [left, *rest]]
                tests = [self.known(_OPERATORS[type(op)], sides[i : i + 2], {}) for i, op in enumerate(ops)]
                return reduce(lambda a, b: self.known("&", [a, b], {}), tests)
            case ast.IfExp(test=test, body=body, orelse=otherwise):
                return self.known("np.where", [compile_part(part) for part in (test, body, otherwise)], {})
        raise LcpiError(
            f"a formula cannot hold {self.expression.text(tree)!r}; put it in a function and call that"
        )

    def known(self, name: str, arguments: list[Compiled], options: dict[str, Compiled]) -> Compiled:
        if name in functions.LOGIC and any(np.asarray(part.value).dtype != bool for part in arguments):
            raise LcpiError(
                f"{name} needs conditions on its sides, each in brackets, as in (x > 0) & (z < 1)"
            )
        if name in functions.COMPARISONS or name == "np.isin":
            arguments = self.comparable("in" if name == "np.isin" else name, *arguments)
        elif name in functions.ON_TIMES and any(has_time(part.value) for part in arguments):
            try:
                return self.apply(
                    name, [conversions.as_dates(part) for part in arguments], options, checked=True
                )
            except (TypeError, OverflowError, ValueError):  # pandas has no meaning for it, as in t * x
                arguments = [self.numeric(argument) for argument in arguments]
        elif name != "as_numeric" or has_time(arguments[0].value):
            arguments = [self.numeric(argument) for argument in arguments]
        return self.apply(name, arguments, options, checked=functions.is_rowwise(name))

    def comparable(self, name: str, left: Compiled, right: Compiled) -> list[Compiled]:
        sides = [conversions.as_compared(side, self.dtypes) for side in (left, right)]
        for index, (side, other) in enumerate([sides, sides[::-1]]):
            if isinstance(other.value, int | float):
                as_number = self.numeric(side)  # this names numbers that are stored as text
                scaled = isinstance(side.node, Call) and side.node.function != "-"  # as in u / 7 > 2, in days
                sides[index] = as_number if scaled else side
            elif is_time(other.value) or isinstance(other.value, pd.Timestamp):
                sides[index] = conversions.as_dates(side)
        conversions.check_comparison(name, *sides)
        return sides

    def apply(
        self,
        function: str | UserObject,
        arguments: list[Compiled],
        options: dict[str, Compiled],
        checked: bool,
    ) -> Compiled:
        node = Call(function, tuple(a.node for a in arguments), {k: v.node for k, v in options.items()})
        value = node.apply([a.value for a in arguments], {k: v.value for k, v in options.items()})
        if all(part.is_constant for part in [*arguments, *options.values()]):
            return fixed(value, self.expression.label)
        return Compiled(node, value) if checked else self.check_rowwise(node, value)

    def check_rowwise(self, node: Node, value: Values) -> Compiled:
        """Fix a statistic at its value, and check that anything else treats each row alone."""
        if not self.has_rows(value):
            if any(
                getattr(column, "dtype", None) in (np.int64, np.uint64) for column in self.stored.values()
            ):
                value = node.evaluate(self.stored)  # these integers are too long for floats
            return fixed(value.to_numpy() if isinstance(value, pd.Series) else value, self.expression.label)
        if isinstance(value, list | tuple):
            raise LcpiError("its function returns a list; return an array or a Series")
        shuffled = np.random.default_rng(0).permutation(self.rows)
        trials = [shuffled[: min(self.rows // 2, 500) + 1], shuffled[:1], shuffled[1:3]]
        for column in self.columns.values():
            key = (
                column.codes
                if isinstance(column, Labels)
                else np.asarray(days(column) if is_time(column) else column)
            )
            order = np.argsort(key, kind="stable")
            trials += [order[:1], order[-1:], order[: min(self.rows // 3, 500) + 1], order[-5:]]
        for rows in trials:
            try:
                alone = node.evaluate({name: take(column, rows) for name, column in self.columns.items()})
                same = _same(alone, take(value, rows))
            except Exception:  # as pd.qcut does on one row
                same = False
            if not same:
                raise LcpiError(
                    "its value in one row depends on the other rows, so new rows would be coded differently. "
                    "Use center(x) or standardize(x), which remember the fit, "
                    "or compute it (a lag, say) as a column first"
                )
        return Compiled(node, value)

    def arguments(self, tree: ast.Call) -> tuple[list[Compiled], dict[str, Compiled]]:
        options = {self.keyword(item): self.compile(item.value) for item in tree.keywords}
        return [self.compile(argument) for argument in tree.args], options

    def call(self, tree: ast.Call) -> Compiled:
        if isinstance(tree.func, ast.Attribute) and self.reads_columns(tree.func):
            return self.method(tree.func, tree)
        name = tree.func.id if isinstance(tree.func, ast.Name) else ""
        if name in (*CATEGORICAL, "s", "Q"):
            raise LcpiError(_ADVICE[name])
        if name == "I" and len(tree.args) == 1 and not tree.keywords:
            return self.compile(tree.args[0])
        overridden = _overrides(name, self.namespace.get(name))
        if name in functions.BARE and not overridden:
            return self.known(name, *self.arguments(tree))
        if name in STATEFUL and not overridden:
            return self.stateful(STATEFUL[name], *self.arguments(tree))
        function = self.constant(tree.func, called=True)
        arguments, options = self.arguments(tree)
        _refuse_handling_missing(getattr(function, "__name__", ""))
        if known := functions.name_of(function):
            return self.known(known, arguments, options)
        if stateful := getattr(function, "__patsy_stateful_transform__", None):
            if stateful.__module__.startswith("patsy"):
                return self.stateful(STATEFUL[stateful.__name__.lower()], arguments, options)
            state = stateful()
            self.apply(UserObject(name, state.memorize_chunk), arguments, options, checked=True)
            state.memorize_finish()
            function = state.transform
        if isinstance(function, ModuleType) or not callable(function):
            raise LcpiError(f"{self.expression.text(tree.func)!r} is not a function")
        arguments = [conversions.as_stored(argument, self.dtypes) for argument in arguments]
        return self.apply(
            UserObject(self.expression.text(tree.func), function).frozen(), arguments, options, False
        )

    def stateful(
        self, learn: Callable[..., StatefulTransform], arguments: list[Compiled], options: dict[str, Compiled]
    ) -> Compiled:
        varying = [self.numeric(argument) for argument in arguments if not argument.is_constant]
        if (
            any(not option.is_constant for option in options.values())
            or not varying
            or arguments[0].is_constant
        ):
            raise LcpiError("it takes its column first, and then constant options")
        if len(varying) > 1 and learn is not STATEFUL["te"]:
            raise LcpiError("it takes one column; cross several with * or :")
        values = [as_floats(argument.value) for argument in varying]
        refuse_infinite(values)
        constants = [argument.value for argument in arguments if argument.is_constant]
        basis = learn(*values, *constants, **{name: option.value for name, option in options.items()})
        return Compiled(Stateful(basis, tuple(argument.node for argument in varying)), basis(*values))

    def method(self, tree: ast.Attribute, call: ast.Call | None) -> Compiled:
        owner, path = tree.value, tree.attr
        match owner:  # these two give frames, whose columns are known methods
            case ast.Call(func=ast.Attribute(attr="isocalendar") as inner) | (
                ast.Attribute(attr="components") as inner
            ):
                path, owner = f"{inner.attr}.{path}", inner.value
        if isinstance(owner, ast.Attribute) and owner.attr in ("dt", "str", "cat"):
            path, owner = f"{owner.attr}.{path}", owner.value
        if tree.attr.startswith("_"):
            raise LcpiError("a formula cannot use private attributes")
        target = self.compile(owner)
        path = functions.RENAMED.get(path, path)
        _refuse_handling_missing(path)
        if (
            isinstance(target.value, np.ndarray)
            and target.value.ndim == 2
            and not hasattr(target.value, path)
        ):
            raise self.no_named_columns(owner, path)
        arguments, options = self.arguments(call) if call else ([], {})
        target = conversions.as_stored(
            target, self.dtypes, resolution=path in ("astype", "values", "to_numpy", "view")
        )
        if path in ("between", "lt", "le", "gt", "ge", "eq", "ne") and arguments:
            target = self.comparable("==" if path in ("eq", "ne") else "<", target, arguments[0])[0]
        if path == "isin" and arguments:
            conversions.check_comparison("in", target, arguments[0])
        if path in ("min", "max") and isinstance(target.value, Labels) and target.value.declared:
            return fixed(target.value.used()[-1 if path == "max" else 0], path)
        as_text = path == "astype" and arguments and arguments[0].value in ("str", "string")
        if (
            as_text
            and isinstance(target.value, np.ndarray)
            and conversions.holds_integers(target.node, self.dtypes)
        ):
            return self.apply("integer_text", [target], {}, checked=True)
        if path not in functions.METHODS or target.is_constant:
            function = UserObject(f".{path}", partial(_member, path, call is not None))
            return self.apply(function, [target, *arguments], options, checked=False)
        given = tuple(argument.node for argument in arguments) if call else None
        node = Method(path, target.node, given, {name: option.node for name, option in options.items()})
        return self.check_rowwise(node, node.evaluate(self.columns))

    def subscript(self, tree: ast.Subscript) -> Compiled:
        match tree:
            case ast.Subscript(
                value=ast.Call(func=ast.Attribute(attr="isocalendar")) | ast.Attribute(attr="components"),
                slice=ast.Constant(value=str(name)),
            ):
                return self.method(ast.Attribute(tree.value, name), None)
        parts = [self.compile(tree.value), self.compile(tree.slice)]
        index = parts[1].value
        if isinstance(index, str) and isinstance(parts[0].value, np.ndarray):
            raise self.no_named_columns(tree.value, index)
        if (
            isinstance(index, tuple)
            and len(index) == 2
            and index[0] == slice(None)
            and isinstance(index[1], int)
        ):
            return self.apply("[:,]", [parts[0], fixed(index[1], "an index")], {}, checked=True)
        return self.apply(UserObject("[]", operator.getitem), parts, {}, checked=False)


def infinite_rows(values: list[np.ndarray]) -> np.ndarray:
    """The rows in which some value is inf or NaN."""
    finite = [np.isfinite(v) if v.ndim == 1 else np.isfinite(v).all(axis=1) for v in values]
    return ~reduce(operator.and_, finite)


def infinite_message(count: int) -> str:
    return (
        f"it is infinite or undefined in {counted(count)}. Remove those rows, set their values to NaN, "
        "or change the term (log1p in place of log, say)"
    )


def refuse_infinite(values: list[np.ndarray]) -> None:
    if count := int(np.count_nonzero(infinite_rows(values))):
        raise LcpiError(infinite_message(count))
