"""The left side of a formula: a plain response, `cbind()` or `Surv()`."""

import ast
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from inspect import isfunction
from typing import Literal, TypeAlias, cast, get_args

from lcpi._errors import ColumnError, LcpiError, listing
from lcpi._records import UserValue
from lcpi.data.frames import unknown_column
from lcpi.formula.parser import split
from lcpi.formula.syntax import Expression, called_name, parse_expression

CensoringType: TypeAlias = Literal["right", "left", "interval2"]
SURV_FORMS = (
    'Surv(time, status), Surv(entry, stop, status), Surv(value, status, type="left") or '
    'Surv(low, high, type="interval2")'
)


@dataclass(frozen=True)
class LeftSide:
    """Under `Surv()`, `value` and `second` are its last two arguments."""

    label: str
    value: Expression
    trials: Expression | None = None
    censoring: CensoringType | None = None
    second: Expression | None = None
    since: str | None = None  # `value` is then a difference, as are an interval's second end and an entry
    entry: Expression | None = None

    @staticmethod
    def parse(
        formula: str,
        columns: Collection[str],
        trials: str | None = None,
        namespace: Mapping[str, UserValue] | None = None,
    ) -> "LeftSide":
        """`trials` is that option of `fit`. A function of the user's that is named Surv wins over ours."""
        text = split(formula, "formula")[0].strip()
        whole = Expression.of_column(text) if text in columns else parse_expression(text, columns)
        name, tree = called_name(whole.tree), whole.tree
        special = name == "cbind" or (name == "Surv" and not isfunction((namespace or {}).get(name)))
        if special and trials is not None:
            reason = "already gives the trials" if name == "cbind" else "is no count of successes"
            raise LcpiError(f"the response {whole.label!r} {reason}. Leave trials= out.")
        if special:
            return (_cbind if name == "cbind" else _surv)(whole, cast(ast.Call, tree))
        summed = isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.Add) and len(whole.columns) > 1
        if summed or isinstance(tree, ast.Tuple | ast.List):
            raise LcpiError(
                f"the response {whole.label!r} has two or more columns. Fit one response at a time, or write "
                "I(a + b) for a sum."
            )
        if not whole.columns:
            unknown = [node.id for node in ast.walk(tree) if isinstance(node, ast.Name)]
            raise unknown_column(unknown[-1] if isinstance(tree, ast.Call) and unknown else text, columns)
        if trials is None:
            return LeftSide(whole.label, whole)
        if trials not in columns:
            raise ColumnError(f"trials= needs a column: {unknown_column(trials, columns)}", trials)
        return LeftSide(whole.label, whole, _as_trials(Expression.of_column(trials)))

    def measured_from(self, since: str, columns: Collection[str]) -> "LeftSide":
        """Under that option of `fit`."""
        if since not in columns:
            raise ColumnError(f"since= needs a column: {unknown_column(since, columns)}", since)
        if self.trials is not None:
            raise LcpiError("successes out of trials are not measured from a start. Leave since= out.")
        second = _less(self.second, since) if self.second and self.censoring == "interval2" else self.second
        entry = self.entry and _less(self.entry, since)
        return replace(self, value=_less(self.value, since), second=second, since=since, entry=entry)

    @property
    def measured(self) -> list[str]:
        """The columns from which `since` is subtracted."""
        ends = [self.value, *([self.second] if self.second and self.censoring == "interval2" else [])]
        ends += [self.entry] if self.entry else []
        return [name for end in ends for name in end.columns.values() if name != self.since]

    @property
    def columns(self) -> list[str]:
        """Those that only labeled rows need."""
        parts = filter(None, [self.value, self.second, self.entry])
        return list(dict.fromkeys(name for part in parts for name in part.columns.values()))


def _part(whole: Expression, tree: ast.expr) -> Expression:
    names = [node.id for node in ast.walk(tree) if isinstance(node, ast.Name)]
    read = {name: whole.columns[name] for name in names if name in whole.columns}
    if not read and names:
        raise ColumnError(
            f"the response {whole.label!r} reads {names[-1]!r}, which is no column of data.", names[-1]
        )
    if not read:
        raise LcpiError(
            f"in the response {whole.label!r}, each argument must read a column, and {whole.text(tree)} does not."
        )
    if isinstance(tree, ast.Name):
        return Expression.of_column(read[tree.id])
    return Expression(whole.text(tree), False, tree, read)


def _less(end: Expression, since: str) -> Expression:
    if not end.is_column:
        raise LcpiError(
            f"under since=, the response must be a plain column, not {end.label!r}. For the logarithm of the "
            'difference, give transform="log".'
        )
    if end.label == since:
        raise LcpiError(f"since={since!r} is the response itself. Give the column from which it is measured.")
    tree = ast.BinOp(ast.Name("_column0_"), ast.Sub(), ast.Name("_column1_"))
    return Expression(f"{end.label} - {since}", False, tree, {"_column0_": end.label, "_column1_": since})


def _as_trials(count: Expression) -> Expression:
    """They are learnt as an offset is, as one column of numbers with no coefficient."""
    return Expression(
        f"trials({count.label})", False, ast.Call(ast.Name("offset"), [count.tree], []), count.columns
    )


def _cbind(whole: Expression, call: ast.Call) -> LeftSide:
    if len(call.args) != 2:
        raise LcpiError(
            f"the response {whole.label!r} must be cbind(successes, failures). Fit one response at a time."
        )
    successes, failures = call.args
    total: ast.expr = ast.BinOp(successes, ast.Add(), failures)
    if (
        isinstance(failures, ast.BinOp)
        and isinstance(failures.op, ast.Sub)
        and ast.dump(failures.right) == ast.dump(successes)
    ):
        total = failures.left
    value, _ = _part(whole, successes), _part(whole, failures)
    if isinstance(total, ast.Constant):
        return LeftSide(whole.label, value, _as_trials(Expression(whole.text(total), False, total, {})))
    return LeftSide(whole.label, value, _as_trials(_part(whole, total)))


def _surv(whole: Expression, call: ast.Call) -> LeftSide:
    named = {str(keyword.arg): keyword.value for keyword in call.keywords}
    kind = named.pop("type", ast.Constant("right"))
    arguments = [*(named.pop(name) for name in ["time"] if name in named), *call.args]
    arguments += [named.pop(name) for name in ("time2", "event") if name in named]
    if len(arguments) == 1:  # every value was seen
        arguments.append(ast.Compare(arguments[0], [ast.Eq()], [arguments[0]]))
    if len(arguments) == 3 and not named:
        if getattr(kind, "value", None) not in ("right", "counting"):
            raise LcpiError(
                f"the response {whole.label!r} has three arguments, which are for late entry, and take no other type. "
                f"Write {SURV_FORMS}."
            )
        entry, stop, status = (_part(whole, argument) for argument in arguments)
        return LeftSide(whole.label, stop, None, "right", status, entry=entry)
    if len(arguments) != 2 or named:
        raise LcpiError(f"cannot read the response {whole.label!r}. Write {SURV_FORMS}.")
    if not isinstance(kind, ast.Constant) or kind.value not in get_args(CensoringType):
        raise LcpiError(
            f"in the response {whole.label!r}, type must be one of {listing(get_args(CensoringType))}."
        )
    value, second = (_part(whole, argument) for argument in arguments)
    return LeftSide(whole.label, value, None, cast(CensoringType, kind.value), second)
