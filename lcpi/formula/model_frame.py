"""The model frame: from the formulas and a data frame to the complete rows, their design and their response."""

import ast
import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from lcpi._arrays import BoolArray, FloatArray
from lcpi._errors import LcpiError, counted, listing, warn
from lcpi._records import UserValue
from lcpi.data import columns as cols
from lcpi.data.columns import Column, Values
from lcpi.data.frames import get_column, unknown_column
from lcpi.data.labels import Labels
from lcpi.data.splits import Splitter
from lcpi.data.text import refuse_disguised
from lcpi.data.times import Zone, zone_of
from lcpi.formula.compiler import CATEGORICAL, Compiler
from lcpi.formula.encoder import (
    Design,
    Encoder,
    Missing,
    RowProblems,
    cell_codes,
    keep_rows,
    most_missing,
    read_columns,
)
from lcpi.formula.factors import (
    Categorical,
    FittedFactor,
    Numeric,
    Smooth,
    called_name,
    learn_factor,
    naming_term,
)
from lcpi.formula.layout import Layout, feature_layout, model_layout
from lcpi.formula.parser import Side, parse_response, parse_side, split
from lcpi.formula.syntax import Expression, quoted

FEWEST_ROWS = 3
LAGS = ("shift", "lag", "diff", "rolling", "ewm", "expanding", "pct_change", "roll", "L")
_ROW_NUMBER = re.compile(r"(.*[_. ])?id|rownames?|row[_. ]?(num(ber)?|no)?|index|unnamed: \d+", re.IGNORECASE)


@dataclass(frozen=True)
class ModelFrame:
    """The rows that the model is fitted to, and what became of the others."""

    design: Design
    y: FloatArray
    splitter: Splitter
    used: BoolArray  # over all the rows of the frame, like the next two
    held_out: BoolArray
    complete: BoolArray  # every predictor is there
    missing: dict[str, int]  # by column


def model_frame(
    formula: str,
    variance: str | None,
    frame: pd.DataFrame,
    namespace: Mapping[str, UserValue],
    *,
    missing: Missing = "drop",
    linear: bool = True,
    features: bool = False,
    share: float | None = None,
    seed: int = 0,
) -> ModelFrame:
    """Parse both formulas, find the complete rows, and let every transform learn from those alone.

    `linear` and `features` say which layouts the learner needs. `share` of the complete rows are kept from
    the fit, for calibration.
    """
    names = dict.fromkeys(frame.columns.tolist())
    left, right = split(formula, "formula")
    response = parse_response(left, names)
    outcome_names = list(response.columns.values())
    if not outcome_names:
        unknown = [node.id for node in ast.walk(response.tree) if isinstance(node, ast.Name)]
        raise unknown_column(
            unknown[-1] if isinstance(response.tree, ast.Call) and unknown else left.strip(), names
        )
    sides = {"mean": parse_side(right, names, outcome_names)}
    if variance is not None:
        sides["variance"] = parse_side(split(variance, "variance")[1], names, outcome_names)
    expressions = list(dict.fromkeys(expression for side in sides.values() for expression in side.factors()))
    predictor_names = list(
        dict.fromkeys(name for expression in expressions for name in expression.columns.values())
    )
    if set(outcome_names) <= set(predictor_names):
        lagged = any(
            isinstance(node, ast.Attribute | ast.Name)
            and getattr(node, "attr", getattr(node, "id", "")) in LAGS
            for expression in expressions
            for node in ast.walk(expression.tree)
        )
        name = outcome_names[0]
        remedy = f"Make a lag column first, as in data['lag'] = data[{name!r}].shift(1), and give time="
        remedy = remedy if lagged else "Remove it from the right"
        raise LcpiError(f"the response {response.label!r} is also among the predictors. {remedy}.")

    only_categories = _only_categories([response, *expressions])
    kinds = {
        name: _kind(get_column(frame, name), name in only_categories)
        for name in outcome_names + predictor_names
    }
    problems = RowProblems()
    columns, complete = read_columns(frame, {name: kinds[name] for name in predictor_names}, "data", problems)
    outcomes, used = read_columns(
        frame, {n: kinds[n] for n in outcome_names if n not in columns}, "data", problems
    )
    problems.report("data", missing, "")
    _check_losses(used & complete, used, problems, outcome_names)
    used, held_out = used & complete, np.zeros(len(frame), dtype=bool)
    splitter = Splitter(len(frame))
    if share is not None:
        # In the order of the response, so that the choice does not depend on the order of the rows.
        first = (columns | outcomes)[outcome_names[0]]
        order = np.argsort(
            np.asarray(first.codes if isinstance(first, Labels) else first)[used], kind="stable"
        )
        ordered = np.flatnonzero(used)[order]
        held_out[ordered] = splitter.take(ordered).hold_out(share, seed)
        used &= ~held_out
        if used.sum() < FEWEST_ROWS:
            raise LcpiError(
                f"calibration={share:g} leaves {counted(int(used.sum()))} to fit on. Hold out a smaller share."
            )
    columns, rows = keep_rows(columns | outcomes, used), int(used.sum())

    dtypes = dict(zip(frame.columns, frame.dtypes, strict=True))
    dtypes |= {
        name: frame[name].head(1_000).infer_objects().dtype
        for name in kinds
        if dtypes[name] == np.dtype(object)
    }

    def compiler(expression: Expression) -> Compiler:
        return Compiler(expression, columns, rows, dtypes, namespace)

    outcome = _learn_response(compiler(response))
    learned: dict[str, FittedFactor] = {}
    reads: dict[str, tuple[str, ...]] = {}
    for expression in expressions:
        with naming_term(expression.label):
            for entry in learn_factor(compiler(expression), expression.tree):
                learned.setdefault(entry.factor.label, entry)
                reads.setdefault(entry.factor.label, tuple(expression.columns.values()))
    _warn_of_row_numbers(learned, formula)
    layouts, parts = _layouts(sides, learned, linear, features)
    described = {name: Column.describe(name, *kinds[name], columns[name]) for name in kinds}
    assert isinstance(outcome.factor, Numeric)
    factors = {label: entry.factor for label, entry in learned.items()}
    values = {label: entry.values for label, entry in learned.items() if entry.values is not None}
    crossed = (
        tuple(label for label in part.factors if isinstance(factors[label], Categorical))
        for layout in layouts
        for part in layout.products
    )
    encoder = Encoder(
        formula,
        variance,
        outcome.factor,
        tuple(described[name] for name in outcome_names),
        tuple(described[name] for name in predictor_names),
        factors,
        reads,
        layouts,
        parts,
        {labels: np.unique(cell_codes(factors, values, labels)) for labels in crossed if len(labels) > 1},
    )
    return ModelFrame(
        Design(encoder, values, rows),
        outcome.values,
        splitter.take(used),
        used,
        held_out,
        complete,
        dict(problems.missing),
    )


def _only_categories(expressions: list[Expression]) -> set[str]:
    """The columns that appear only as `C(column)`. They are read as labels, so long integers stay exact."""
    declared: set[str] = set()
    other: set[str] = set()
    for expression in expressions:
        match expression.tree:
            case ast.Call(func=ast.Name(id=name), args=[ast.Name(), *_]) if name in CATEGORICAL:
                declared.update(expression.columns.values())
            case _:
                other.update(expression.columns.values())
    return declared - other


def _kind(series: pd.Series, categorical: bool) -> tuple[str, Zone]:
    kind = "label" if categorical else cols.kind_of(series)
    return kind, zone_of(series, kind)


def _check_losses(
    used: BoolArray, labeled: BoolArray, problems: RowProblems, outcome_names: list[str]
) -> None:
    count = int(used.sum())
    if count < FEWEST_ROWS:
        cause = (
            f": {most_missing(problems.missing)}. Fill in those columns or leave them out"
            if problems.missing
            else ""
        )
        raise LcpiError(
            f"data has {counted(count, 'complete row')} out of {len(used):,}, too few to fit{cause}."
        )
    if count < 0.75 * labeled.sum():
        culprits = {name: rows for name, rows in problems.missing.most_common() if name not in outcome_names}
        warn(
            f"only {count:,} of the {labeled.sum():,} rows with a response are complete: {most_missing(culprits)}. "
            f"To keep more, fill in the values or leave the column out, as in y ~ . - {quoted(next(iter(culprits)))}."
        )


def _learn_response(compiler: Compiler) -> FittedFactor:
    expression = compiler.expression
    with naming_term(expression.label):
        value: Values = (
            compiler.compile(expression.tree).value
            if called_name(expression.tree) not in CATEGORICAL
            else None
        )
    if isinstance(value, Labels) and expression.is_column and not value.declared:
        refuse_disguised(expression.label, value, "")
    if isinstance(value, pd.Series) and value.dtype.kind == "M":
        raise LcpiError(
            f"the response {expression.label!r} holds dates. Subtract a start date to get durations."
        )
    if value is None or isinstance(value, Labels) or np.asarray(value).dtype.kind in "bO":
        kind = "boolean" if getattr(value, "dtype", None) == np.dtype(bool) else "text or categorical"
        shown = f" (such as {listing(value.used(), 3)})" if isinstance(value, Labels) else ""
        raise LcpiError(
            f"the response {expression.label!r} is {kind}{shown}. Intervals need a numeric response."
        )
    with naming_term(expression.label):
        outcome = learn_factor(compiler, expression.tree)[-1]
    if not isinstance(outcome.factor, Numeric) or outcome.factor.width > 1:
        raise LcpiError(
            f"the response {expression.label!r} has two or more columns. Fit one response at a time."
        )
    if np.ptp(outcome.values) <= 4 * np.finfo(float).eps * np.abs(outcome.values[0]):
        raise LcpiError(
            f"the response {expression.label!r} is constant on the complete rows: there is nothing to predict."
        )
    return outcome


def _warn_of_row_numbers(learned: Mapping[str, FittedFactor], formula: str) -> None:
    for label, entry in learned.items():
        if not _ROW_NUMBER.fullmatch(label) or re.search(rf"(?<!\w){re.escape(label)}(?!\w)", formula):
            continue
        distinct = isinstance(entry.factor, Numeric) and len(np.unique(entry.values)) == len(entry.values)
        if distinct and np.all(entry.values % 1 == 0):
            warn(
                f"the dot takes in column {label!r}, which looks like an identifier, as a numeric predictor. "
                f"To leave it out, write y ~ . - {quoted(label)}."
            )


def _terms(side: Side, learned: Mapping[str, FittedFactor]) -> list[list[str]]:
    terms = [[expression.label for expression in term] for term in side.terms]
    for term in list(terms):
        for factor in (learned[label].factor for label in term):
            if isinstance(factor, Smooth) and len(term) > 1:
                raise LcpiError(
                    f"term {':'.join(term)!r}: a smooth cannot be crossed. Write s(x, by=group) or s(x, z)."
                )
            # The curves of s(x, by=g) are centred, so each group needs a level of its own.
            if isinstance(factor, Smooth) and factor.by and factor.by_levels and [factor.by] not in terms:
                terms.append([factor.by])
    return terms


def _layouts(
    sides: Mapping[str, Side], learned: Mapping[str, FittedFactor], linear: bool, features: bool
) -> tuple[tuple[Layout, ...], dict[str, int]]:
    mean = sides["mean"]
    both = {"mean": mean, "variance": sides.get("variance", Side(mean.terms, True))}
    layouts: dict[object, Layout] = {}
    parts = {}
    for part, side in both.items():
        terms = _terms(side, learned)
        if not terms and not side.intercept:
            raise LcpiError(f"the {part}'s formula has no terms and no intercept. Write ~ 1 for a constant.")
        for name, wanted, key in ((part, linear, side), (f"{part} features", features, side.terms)):
            if wanted:
                if key not in layouts:
                    is_linear = name == part
                    layouts[key] = (
                        model_layout(terms, bool(side.intercept), learned)
                        if is_linear
                        else feature_layout(terms, learned)
                    )
                parts[name] = list(layouts).index(key)
    return tuple(layouts.values()), parts
