"""The Python expression inside one factor of a formula, with R's spellings accepted."""

import ast
import re
import sys
from collections import ChainMap
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

from lcpi._errors import LcpiError
from lcpi._records import UserValue
from lcpi.data.frames import unknown_column

# An escaped quote opens no text. If it could, each one would start a search to the formula's end.
STRING = r"""(?<!\\)(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""
NUMBER = r"(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
NAME = r"(?:\.?[^\W\d][\w.]*)"
_TOKEN = re.compile(
    rf"Q\(\s*(?P<quoted>{STRING})\s*\)|{STRING}|`(?P<ticked>[^`]*)`|{NUMBER}|(?P<name>{NAME})|\S|\s+"
)
_PLACEHOLDER = re.compile(r"_column(\d+)_")
_FROM_R = {
    "^": "**",
    "TRUE": "True",
    "FALSE": "False",
    "as.factor": "factor",
    "is.na": "is_na",
    "as.numeric": "as_numeric",
    "Boundary.knots": "boundary_knots",
}
MAX_DEPTH = 60
MAX_TERM_CHARACTERS = 100_000
_carried: ContextVar[Mapping[str, UserValue] | None] = ContextVar("carried", default=None)


@dataclass(frozen=True)
class Expression:
    """A parsed expression, in which placeholders stand for the columns. Equal ones have equal labels."""

    label: str
    is_column: bool
    tree: ast.expr = field(compare=False)
    columns: dict[str, str] = field(compare=False)  # by placeholder

    @staticmethod
    def of_column(name: str) -> "Expression":
        return Expression(name, True, ast.Name("_column0_"), {"_column0_": name})

    def text(self, tree: ast.AST) -> str:
        """Part of the expression, as the user would write it."""
        return _PLACEHOLDER.sub(lambda found: quoted(self.columns.get(found[0], found[0])), ast.unparse(tree))


def quoted(name: str) -> str:
    """A column's name as a formula must spell it."""
    return name if re.fullmatch(NAME, name) else f"`{name}`"


def parse_expression(code: str, columns: Collection[str]) -> Expression:
    if code in columns and code.isidentifier():
        return Expression.of_column(code)
    if len(code) > MAX_TERM_CHARACTERS:
        raise LcpiError(
            f"the term {code[:40]!r}... is over {MAX_TERM_CHARACTERS:,} characters long. Compute it as a column first, "
            "or put a long list in a variable."
        )
    found: dict[str, str] = {}

    def placeholder(name: str) -> str:
        if name not in columns:
            raise unknown_column(name, columns)
        return found.setdefault(name, f"_column{len(found)}_")

    def rewrite(token: re.Match[str]) -> str:
        if token["quoted"]:
            return placeholder(re.sub(r"\\(['\"\\])", r"\1", token["quoted"][1:-1]))
        if token["ticked"] is not None:
            return placeholder(token["ticked"])
        after_value = token[0][0] == "." and code[: token.start()].rstrip()[-1:] in tuple(")]`")
        if token["name"] and not after_value:
            # A name that is called, or is an option's, is no column: C(C) and bs(x, df=df) work.
            parts = token["name"].split(".")
            is_value = not re.match(r"\s*(\(|=(?!=))", code[token.end() : token.end() + 40])
            for count in range(len(parts) - (not is_value), 0, -1):
                if ".".join(parts[:count]) in columns:
                    return ".".join([placeholder(".".join(parts[:count])), *parts[count:]])
        if token[0] == "!" and code[token.end() : token.end() + 1] != "=":
            # As in R, it takes in a whole comparison, which Python's `not` cannot do after & or |.
            return "~" if code[: token.start()].rstrip()[-1:] in ("&", "|") else " not "
        return " " if token[0].isspace() else _FROM_R.get(token[0], token[0])

    try:
        tree = ast.parse(_TOKEN.sub(rewrite, code).strip(), mode="eval").body
    except LcpiError:
        raise
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise LcpiError(
            f"cannot read {code.strip()!r} in the formula. A term is a column or a Python call such as "
            "I(a + b); put unusual column names in backticks."
        ) from None
    _refuse_deep(tree, code)
    names = {holder: name for name, holder in found.items()}
    if isinstance(tree, ast.Name) and tree.id in names:
        return Expression.of_column(names[tree.id])
    return Expression(Expression("", False, tree, names).text(tree), False, tree, names)


def _refuse_deep(tree: ast.AST, code: str) -> None:
    level = [tree]
    for _ in range(MAX_DEPTH):
        level = [child for node in level for child in ast.iter_child_nodes(node)]
        if not level:
            return
    raise LcpiError(f"the term {code[:40]!r}... is nested too deeply. Compute it as a column first.")


def called_name(tree: ast.expr) -> str:
    return tree.func.id if isinstance(tree, ast.Call) and isinstance(tree.func, ast.Name) else ""


def caller_names() -> Mapping[str, UserValue]:
    """The variables at the line that called lcpi."""
    carried, frame = _carried.get(), sys._getframe(1)
    while frame.f_back is not None and str(frame.f_globals.get("__name__")).startswith("lcpi."):
        frame = frame.f_back
    return ChainMap(frame.f_locals, frame.f_globals) if carried is None else carried


@contextmanager
def carrying(names: Mapping[str, UserValue]) -> Iterator[None]:
    """Stand in for a caller who is in another process."""
    token = _carried.set(names)
    try:
        yield
    finally:
        _carried.reset(token)
