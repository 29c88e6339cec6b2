"""The variables that a term multiplies (patsy calls them factors): numeric, categorical and smooth."""

import ast
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from importlib import import_module
from inspect import signature
from typing import TypeAlias

import numpy as np
import pandas as pd

from lcpi._arrays import BoolArray, FloatArray, IntArray
from lcpi._errors import ColumnError, LcpiError, counted, listing, warn
from lcpi._records import UserValue, record
from lcpi.data.columns import Values
from lcpi.data.labels import (
    Label,
    Labels,
    are_bands,
    by_value,
    looks_like_identifier,
    plain,
    refuse_disguised,
    spelt_otherwise,
    warn_of_near_duplicates,
)
from lcpi.formula.compiler import CATEGORICAL, Compiler, refuse_infinite
from lcpi.formula.conversions import Compiled
from lcpi.formula.expressions import Call, Elapsed, Node, Read, as_floats, evaluate
from lcpi.formula.filling import MISSING_LEVEL
from lcpi.formula.parser import MAX_COLUMNS
from lcpi.formula.smooths import UNPENALISED, Smoother
from lcpi.formula.splines import row_products
from lcpi.formula.syntax import called_name, quoted

LOGARITHMS = [prefix + name for prefix in ("", "np.") for name in ("log", "log2", "log10", "log1p")]
SMOOTH_FORMS = 'its forms are s(x), s(x, k=20), s(x, bs="cc"), s(x, period=24), s(x, by=group) and s(x, z)'
# For each bs= of s(), the file in this folder whose `learn` makes it.
SMOOTH_BASES = {
    "cr": "smooths",
    "cc": "cyclic",
}


@record("numeric")
class Numeric:
    """A numeric variable: one column, or several such as a spline basis."""

    label: str
    node: Node
    width: int

    @property
    def is_duration(self) -> bool:
        return isinstance(self.node, Elapsed)

    @property
    def is_logged(self) -> bool:
        return isinstance(self.node, Call) and self.node.function in LOGARITHMS

    def evaluate(self, columns: Mapping[str, Values]) -> FloatArray:
        values = as_floats(evaluate(self.node, columns))
        return values[:, 0] if values.ndim == 2 and self.width == 1 else values


@record("categorical")
class Categorical:
    """A categorical variable and its levels."""

    label: str
    node: Node
    levels: tuple[Label, ...]
    declared: tuple[Label, ...] = ()  # all the categories of a pandas Categorical, in its order

    def evaluate(self, columns: Mapping[str, Values]) -> Labels:
        return _as_labels(evaluate(self.node, columns), self.label)

    @cached_property
    def _index(self) -> pd.Index:
        return pd.Index(self.levels)

    def positions(self, labels: Labels) -> IntArray:
        """Each row's level, or -1. The index is kept, or each block of rows would cost as much as all the levels."""
        if self._index.dtype.kind == "i" and (own := pd.Index(labels.levels)).dtype.kind == "i":
            return np.append(self._index.get_indexer(own), -1)[labels.codes]
        return labels.positions(self.levels)


@record("smooth")
class Smooth:
    """`s()`. Its `inputs` and its `by` are factors too, named by their labels."""

    label: str
    inputs: tuple[str, ...]
    smoother: Smoother
    by: str | None
    by_levels: tuple[Label, ...]  # none if `by` is a number

    @property
    def blocks(self) -> IntArray:
        """Each column's penalty; every level of `by` has its own."""
        own = self.smoother.blocks
        if self.by is not None and not self.by_levels:
            return np.concatenate([[UNPENALISED], own])
        copies = range(max(len(self.by_levels), 1))
        return np.concatenate([np.where(own < 0, own, own + copy * (own.max() + 1)) for copy in copies])

    @property
    def width(self) -> int:
        return len(self.blocks)

    def basis(self, values: Mapping[str, np.ndarray]) -> FloatArray:
        curve = self.smoother(*[values[name] for name in self.inputs])
        if self.by is None:
            return curve
        if self.by_levels:
            return row_products(np.eye(len(self.by_levels))[values[self.by]], curve)
        return np.column_stack([np.ones(len(curve)), curve]) * values[self.by][:, None]


@record("grouping")
class Grouping:
    """The groups of a random effect: each combination of some variables' levels that a labeled row had.

    With no variables, as in ar(t), all rows are of one group.
    """

    label: str
    variables: tuple[Categorical, ...]
    cells: IntArray  # those combinations, as numbers

    def levels(self) -> list[Label]:
        """Each group's label. That of crossed variables joins theirs with colons."""
        places = np.unravel_index(self.cells, [len(variable.levels) for variable in self.variables])
        labels = [
            [variable.levels[place] for place in own]
            for variable, own in zip(self.variables, places, strict=True)
        ]
        return (
            labels[0] if len(labels) == 1 else [":".join(map(str, own)) for own in zip(*labels, strict=True)]
        )

    def codes(self, labels: list[Labels]) -> IntArray:
        """Each row's group, or -1 for a new one."""
        places = np.array(
            [variable.positions(own) for own, variable in zip(labels, self.variables, strict=True)]
        )
        for own, variable, place in zip(labels, self.variables, places, strict=True):
            if (place < 0).any() and (alike := spelt_otherwise(own[place < 0].used(), variable.levels)):
                warn(
                    f"{variable.label!r} holds {listing(alike, 3)} as text where the fit had numbers, or the "
                    "reverse, so those count as new levels. Convert the column if they are not."
                )
        if len(places) == 1:  # each level is then a group
            return places[0]
        cells = np.ravel_multi_index(tuple(np.maximum(places, 0)), [len(v.levels) for v in self.variables])
        found = pd.Index(self.cells).get_indexer(pd.Index(cells))
        return np.where((places >= 0).all(axis=0), found, -1)

    def with_groups(self, labels: list[Labels]) -> "Grouping":
        """Those that are new come last, so that the others keep their codes."""
        variables = tuple(
            replace(variable, levels=variable.levels + own[own.positions(variable.levels) < 0].used())
            for own, variable in zip(labels, self.variables, strict=True)
        )
        sizes = [len(variable.levels) for variable in variables]
        known = np.unravel_index(self.cells, [len(variable.levels) for variable in self.variables])
        given = tuple(own.positions(variable.levels) for own, variable in zip(labels, variables, strict=True))
        cells = np.concatenate([np.ravel_multi_index(places, sizes) for places in (known, given)])
        return Grouping(self.label, variables, pd.unique(cells))


Factor: TypeAlias = Numeric | Categorical | Smooth | Grouping


@dataclass(frozen=True)
class FittedFactor:
    """A factor, with what it gave on the labeled rows: floats, level codes, or nothing for a smooth."""

    factor: Factor
    values: Values = None
    contrast: UserValue = None


@contextmanager
def naming_term(label: str, hint: str = "") -> Iterator[None]:
    """Whatever goes wrong inside becomes an LcpiError that names the term."""
    try:
        with np.errstate(all="ignore"):
            yield
    except Exception as error:
        cause = str(error) if isinstance(error, LcpiError) else f"{type(error).__name__}: {error}"
        if isinstance(error, ColumnError) and error.column == label:
            raise LcpiError(cause) from None
        cause = cause.replace("_regression_spline.<locals>.learn()", "it").replace("<lambda>()", "it")
        raise LcpiError(
            f"term {label!r}: {cause}{'' if cause.endswith(('.', '?')) else '.'} {hint}".rstrip()
        ) from None


def _as_labels(value: Values, name: str) -> Labels:
    return value if isinstance(value, Labels) else Labels.of(value, name)


def _is_categorical(value: Values) -> bool:
    return isinstance(value, Labels) or value.dtype.kind in "bO"


def learn_factor(compiler: Compiler, tree: ast.expr) -> list[FittedFactor]:
    """The factor that `tree` describes, last, after any that it is built on."""
    label = compiler.expression.label if tree is compiler.expression.tree else compiler.expression.text(tree)
    if isinstance(tree, ast.Name):
        label = compiler.expression.columns.get(tree.id, label)
    if isinstance(tree, ast.Call) and called_name(tree) == "offset":
        single = len(tree.args) == 1 and not tree.keywords
        if not compiler.expression.columns and label.startswith("trials("):  # the same in every row
            trials = compiler.compile(tree.args[0])
            return [FittedFactor(Numeric(label, trials.node, 1), np.full(compiler.rows, float(trials.value)))]
        value = _varying(compiler, tree.args[0]).value if single else None
        if (
            isinstance(value, np.ndarray)
            and value.dtype.kind == "f"
            and (count := int(np.isneginf(value).sum()))
        ):
            raise LcpiError(
                f"it is infinite in {counted(count)}. A row with an exposure of 0 says nothing, so remove it"
            )
        inner = learn_factor(compiler, tree.args[0])[-1] if single else None
        if inner is None or not isinstance(inner.factor, Numeric) or inner.factor.width > 1:
            raise LcpiError("it takes one column of numbers")
        return [FittedFactor(Numeric(label, inner.factor.node, 1), inner.values)]
    if isinstance(tree, ast.Call) and called_name(tree) == "s":
        return _learn_smooth(compiler, tree, label)
    if isinstance(tree, ast.Call) and called_name(tree) in CATEGORICAL:
        return [_learn_declared(compiler, tree, label)]
    compiled = _varying(compiler, tree)
    if _is_categorical(compiled.value):
        labels = _as_labels(compiled.value, label)
        refuse_false_categories(label, labels)
        return [_categorical(label, compiled.node, labels, labels.used())]
    compiled = compiler.numeric(compiled)
    if compiled.value.dtype.kind != "f" or compiled.value.ndim > 2 or not compiled.value.size:
        raise LcpiError("it must give a real number in each row")
    refuse_infinite([compiled.value])
    width = compiled.value.shape[1] if compiled.value.ndim == 2 else 1
    values = compiled.value.reshape(-1) if width == 1 else compiled.value
    return [FittedFactor(Numeric(label, compiled.node, width), values)]


def learn_grouping(
    label: str, compilers: list[Compiler], known: BoolArray, for_each_row: bool
) -> FittedFactor:
    """The groups of a random effect, from the compiler of each variable that it crosses.

    A row whose group is not `known` is of a new one. Counts may have an effect `for_each_row`, since their own
    noise is known.
    """
    if not compilers:
        return FittedFactor(
            Grouping(label, (), np.zeros(1, dtype=np.intp)), np.zeros(len(known), dtype=np.intp)
        )
    variables, labels = [], []
    for compiler in compilers:
        name, tree = compiler.expression.label, compiler.expression.tree
        if isinstance(tree, ast.Call) and called_name(tree) in CATEGORICAL and tree.args:
            tree = tree.args[0]
        compiled = _varying(compiler, tree)
        labels.append(_as_labels(compiled.value, name)[known])
        variables.append(Categorical(name, compiled.node, tuple(sorted(labels[-1].used(), key=by_value))))
        warn_of_near_duplicates(name, variables[-1].levels)
    places = [own.positions(variable.levels) for own, variable in zip(labels, variables, strict=True)]
    cells = np.unique(np.ravel_multi_index(places, [len(variable.levels) for variable in variables]))
    if len(cells) < 2 or (len(cells) == len(labels[0]) and not for_each_row):
        raise LcpiError(
            f"it has {counted(len(cells), 'level')} in {counted(len(labels[0]))}, but a random effect needs "
            "at least two levels, and unless the family is for counts, fewer than there are rows"
        )
    grouping = Grouping(label, tuple(variables), cells)
    codes = np.full(len(known), -1)
    codes[known] = grouping.codes(labels)
    return FittedFactor(grouping, codes)


def _varying(compiler: Compiler, tree: ast.expr) -> Compiled:
    if isinstance(tree, ast.Name) and not compiler.reads_columns(tree):
        raise compiler.unknown(tree.id)
    compiled = compiler.term(tree)
    if compiled.is_constant or not compiler.has_rows(compiled.value) or isinstance(compiled.value, list):
        raise LcpiError("it does not give one value for each row of the data")
    return compiled


def refuse_false_categories(label: str, labels: Labels) -> None:
    count = len(labels.used())
    identifier = looks_like_identifier(count, len(labels))
    labels = labels[labels.positions([MISSING_LEVEL]) < 0] if MISSING_LEVEL in labels.levels else labels
    if labels.has_text and (identifier or not labels.declared) and not are_bands(labels.used()):
        refuse_disguised(label, labels, f", or write C({quoted(label)}) in its place if these are categories")
    if identifier:
        raise ColumnError(
            f"column {label!r} has {count:,} levels in {len(labels):,} rows, so it looks like an identifier. "
            f"Leave it out, as in y ~ . - {quoted(label)}.",
            label,
        )


def _categorical(
    label: str, node: Node, labels: Labels, levels: tuple[Label, ...], contrast: UserValue = None
) -> FittedFactor:
    if len(levels) > MAX_COLUMNS and looks_like_identifier(len(levels), len(labels)):
        raise LcpiError(
            f"it has {len(levels):,} levels in {len(labels):,} rows; past {MAX_COLUMNS:,}, most need several"
        )
    codes = labels.positions(levels)
    if np.any(labels.codes < 0):
        refuse_infinite([np.where(labels.codes < 0, np.nan, 0)])
    if np.any(codes < 0):
        raise LcpiError(f"its levels= leaves out {listing(labels[codes < 0].used())}")
    warn_of_near_duplicates(node.name if isinstance(node, Read) else label, levels)
    return FittedFactor(
        Categorical(label, node, levels, labels.levels if labels.declared else ()), codes, contrast
    )


def _learn_declared(compiler: Compiler, tree: ast.Call, label: str) -> FittedFactor:
    """`C(g, contrast, levels)`, `factor(g, levels)` or `relevel(g, ref)`."""
    known = {"C": ["contrast", "levels"], "factor": ["levels"], "relevel": ["ref"]}[called_name(tree)]
    given = dict(zip(known, tree.args[1:], strict=False)) | {k.arg or "": k.value for k in tree.keywords}
    if not 1 <= len(tree.args) <= len(known) + 1 or not set(given) <= set(known):
        raise LcpiError(f"it takes a column, and then only {' and '.join(known)}")
    inner = tree.args[0]
    if isinstance(inner, ast.Call) and called_name(inner) in CATEGORICAL and len(inner.args) == 1:
        inner = inner if inner.keywords else inner.args[0]
    compiled = _varying(compiler, inner)
    labels = _as_labels(compiled.value, label)
    options = {k: compiler.constant(v) for k, v in given.items()}
    levels = labels.used()
    if options.get("levels") is not None:
        levels = tuple(level for level in dict.fromkeys(map(plain, options["levels"])) if level in levels)
    if "ref" in options:
        if options["ref"] not in levels:
            raise LcpiError(f"{options['ref']!r} is not among its levels, {listing(levels)}")
        levels = tuple(sorted(levels, key=lambda level: level != options["ref"]))
    return _categorical(label, compiled.node, labels, levels, options.get("contrast"))


def _smoother(values: list[FloatArray], options: dict[str, UserValue]) -> Smoother:
    name = options.pop("bs", "cr")
    if name == "cr" and options.get("period") is not None:
        name = "cc"
    if not isinstance(name, str) or name not in SMOOTH_BASES:
        raise LcpiError(f"its basis, bs=, must be one of {listing(SMOOTH_BASES)}, not {name!r}")
    learn = import_module(f"lcpi.formula.{SMOOTH_BASES[name]}").learn
    options = {option: value for option, value in options.items() if value is not None}
    if not set(options) <= set(list(signature(learn).parameters)[1:]):
        raise LcpiError(SMOOTH_FORMS)
    return learn(values, **options)


def _learn_smooth(compiler: Compiler, tree: ast.Call, label: str) -> list[FittedFactor]:
    given = {str(item.arg): item.value for item in tree.keywords}
    if not 1 <= len(tree.args) <= 2:
        raise LcpiError(SMOOTH_FORMS)
    inputs = [learn_factor(compiler, argument)[-1] for argument in tree.args]
    if any(not isinstance(part.factor, Numeric) or part.factor.width > 1 for part in inputs):
        raise LcpiError("it smooths columns of numbers; for one curve in each group, write s(x, by=group)")
    options = {name: compiler.compile(value).value for name, value in given.items() if name != "by"}
    smoother = _smoother([part.values for part in inputs], options)
    by = [learn_factor(compiler, given["by"])[-1]] if "by" in given else []
    if by and (isinstance(by[0].factor, Smooth) or by[0].values.ndim > 1):
        raise LcpiError("by= takes one column")
    levels = getattr(by[0].factor, "levels", ()) if by else ()
    names = tuple(part.factor.label for part in inputs)
    return [
        *inputs,
        *by,
        FittedFactor(Smooth(label, names, smoother, by[0].factor.label if by else None, levels)),
    ]
