"""The model frame: from the formulas and a data frame to the complete rows, their design and their response."""

import ast
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from lcpi._arrays import BoolArray, FloatArray
from lcpi._errors import LcpiError, counted, warn
from lcpi._records import UserValue
from lcpi.data import columns as cols
from lcpi.data.columns import Column, Values
from lcpi.data.frames import get_column
from lcpi.data.labels import Labels
from lcpi.data.since import Since
from lcpi.data.splits import Splitter, is_nested
from lcpi.data.study import Study
from lcpi.data.timeline import Horizon, Timeline
from lcpi.data.times import Zone, frequency_of, zone_of
from lcpi.densities.intervals import Intervals
from lcpi.formula.censoring import read_ends, warn_of_rows_lost_by_status
from lcpi.formula.compiler import CATEGORICAL, Compiler
from lcpi.formula.encoder import OWN_NOISE, PARTS, ROUNDING, Design, Encoder, Part, ResponseValues
from lcpi.formula.factors import FittedFactor, Numeric, learn_factor, learn_grouping, naming_term
from lcpi.formula.filling import Fill, filled, none_absent, read_kept
from lcpi.formula.formulas import Formulas
from lcpi.formula.left_side import LeftSide
from lcpi.formula.parser import MAX_COLUMNS, Term
from lcpi.formula.reading import Missing, RowProblems, keep_rows, most_missing, read_columns
from lcpi.formula.response import checked_response, learn_censoring, learn_response
from lcpi.formula.syntax import Expression, called_name, quoted
from lcpi.formula.term_frame import describe_own, passed_columns
from lcpi.formula.terms import check_random_effects, grouping_label, make_layouts, random_effects, seen_cells

FEWEST_ROWS = 3
_ROW_NUMBER = re.compile(r"(.*[_. ])?id|rownames?|row[_. ]?(num(ber)?|no)?|index|unnamed: \d+", re.IGNORECASE)


@dataclass(frozen=True)
class ModelFrame:
    """The rows that the model is fitted to, and what became of the others."""

    design: Design
    y: FloatArray
    intervals: Intervals | None  # as in a `Sample`
    splitter: Splitter
    timeline: Timeline | None
    weights: FloatArray | None  # the sampling weights, with a mean of 1
    used: BoolArray  # over all the rows of the frame, like the next three
    held_out: BoolArray
    complete: BoolArray  # every predictor is there
    outside_study: BoolArray  # labeled and complete, but with no cluster, time or sampling weight
    missing: dict[str, int]  # by column


def model_frame(
    formula: str,
    variance: str | None,
    frame: pd.DataFrame,
    namespace: Mapping[str, UserValue],
    *,
    study: Study | None = None,
    horizon: Horizon | None = None,
    missing: Missing = "drop",
    linear: Collection[Part] = PARTS,
    features: bool = False,
    own_parts: Collection[Part] = (),
    share: float | None = None,
    seed: int = 0,
    values: ResponseValues = "reals",
    formulas: Formulas | None = None,
) -> ModelFrame:
    """Parse both formulas unless that is done, find the complete rows, and let every transform learn from those alone.

    `linear` and `features` say which layouts the learner needs, and `own_parts` which parts a model of the user's
    fits from the columns as they were given. `share` of the complete rows are kept from the fit, for calibration.
    """
    study = study or Study()
    if formulas is None:
        left = LeftSide.parse(formula, dict.fromkeys(frame.columns))
        formulas = Formulas.parse(
            left, formula, variance, frame, study, MAX_COLUMNS, callable(namespace.get("ar"))
        )
    left = formulas.left
    study = study.with_time(formulas.time(study.time))
    outcome_names, predictor_names = formulas.column_names()
    lacking, outside_study = study.usable(frame)
    namespace = {**namespace, "_log": np.log} if study.var_weights else namespace
    only_categories = _only_categories(
        [*filter(None, [left.value, left.second, left.entry]), *formulas.variables], formulas.groupings
    )
    passed = passed_columns(frame, formulas.plain_columns()) if "mean" in own_parts else {}
    given = {name: get_column(frame, name) for name in outcome_names + predictor_names}
    # These can only be times or numbers, however they are stored.
    times = {formulas.time(None), *([left.since, *left.measured] if left.since else [])}
    given |= {name: cols.unwrapped(given[name]) for name in given if name in times}
    kinds = {
        name: ("passed", None) if name in passed else _kind(given[name], name in only_categories)
        for name in given
    }
    since = None if left.since is None else Since.of(left.since, left.measured, frame, kinds)

    problems = RowProblems()
    keeps = formulas.fillable_columns() - set(outcome_names) if missing == "keep" else set()
    kept, absent = read_kept(frame, {name: kinds[name] for name in predictor_names if name in keeps}, "data")
    required = {name: kinds[name] for name in predictor_names if name not in keeps}
    columns, complete = read_columns(frame, required, "data", problems)
    if left.censoring == "interval2":
        outcomes, labeled = read_ends(left, frame, kinds, problems)
    else:
        outcomes, labeled = read_columns(
            frame, {n: kinds[n] for n in outcome_names if n not in columns}, "data", problems
        )
    columns = outcomes | columns
    for name, lacks in lacking.items():
        problems.note_missing(name, lacks & labeled & (name not in required))
        outside_study = outside_study | lacks
    outside_study = outside_study & labeled & complete
    problems.report("data", missing, "")
    used = labeled & complete & ~outside_study
    warn_of_rows_lost_by_status(left, frame, labeled & complete, problems)
    check_losses(int(used.sum()), int(labeled.sum()), len(frame), problems, outcome_names)
    held_out = _calibration_share(frame, study, used, columns[outcome_names[0]], share, seed)
    used &= ~held_out
    places = np.flatnonzero(used)
    splitter = study.splitter(frame, places)
    timeline = study.timeline(frame, places, splitter, horizon)
    study, weights = study.observed(frame, places, splitter, timeline)

    kept, absent = keep_rows(kept, used), keep_rows(absent, used)
    grouped = {
        name for groups in formulas.groupings for variable in groups for name in variable.columns.values()
    }
    fills = {name: Fill.learn(name, *kinds[name], kept[name], absent[name], name in grouped) for name in kept}
    columns = keep_rows(columns, used) | filled(kept, absent, fills)
    own_names, formulas = formulas.term_columns(own_parts), formulas.without(passed)
    formulas = formulas.with_indicators([name for name, fill in fills.items() if fill.has_indicator])
    compiler = partial(
        Compiler, columns=columns, rows=len(places), dtypes=_dtypes(frame, kinds), namespace=namespace
    )
    outcome = learn_response(compiler(left.value))
    learned, reads = _learn_variables(formulas, compiler, absent, len(places), values)
    _warn_of_row_numbers(learned, formula)
    layouts, parts = make_layouts(formulas.sides, learned, linear, features)
    described = {name: Column.describe(name, *kinds[name], columns[name]) for name in kinds}
    described = {
        name: replace(column, period=frequency_of(given[name])) for name, column in described.items()
    }
    for name in left.trials.columns.values() if left.trials else ():
        described[name] = replace(described[name], whole=True)
    own_columns = None
    if own_parts:
        read = [described[name] for name in predictor_names if name in own_names]
        own_columns, changed = describe_own(frame.take(places), read, passed)
        described |= changed
    factors = {label: entry.factor for label, entry in learned.items()}
    evaluated = {label: entry.values for label, entry in learned.items() if entry.values is not None}
    assert isinstance(outcome.factor, Numeric)
    encoder = Encoder(
        formula=formula,
        variance=variance,
        response=outcome.factor,
        response_columns=tuple(described[name] for name in outcome_names),
        predictors=tuple(described[name] for name in predictor_names),
        factors=factors,
        reads=reads,
        layouts=layouts,
        parts=parts,
        cells=seen_cells(layouts, factors, evaluated),
        study=study,
        offsets={
            part: tuple(offset.label for offset in own) for part, own in formulas.offsets.items() if own
        },
        random={part: random_effects(side, learned) for part, side in formulas.sides.items() if side.random},
        values=values,
        fills=fills,
        own=own_columns,
        censoring=learn_censoring(left, outcome.factor, compiler),
        trials=None if left.trials is None else left.trials.label,
        since=since,
        zero=_zero(outcome.values),
        new_groupings=tuple(
            label
            for label in map(grouping_label, formulas.groupings)
            if reads[label] and is_nested(evaluated[label], splitter.units_or_rows())
        ),
    )
    y, intervals = checked_response(encoder, outcome.values, evaluated, frame, places)
    absent = {name: own for name, own in absent.items() if own.any()}
    design = Design(encoder, evaluated, len(places), absent, encoder.given_rows(frame, used))
    check_random_effects(design)
    if encoder.drifts and not design.repeats_a_time().any():
        design = replace(design, encoder=replace(encoder, has_one_row_a_time=True))
    counts = dict(problems.missing)
    return ModelFrame(
        design, y, intervals, splitter, timeline, weights, used, held_out, complete, outside_study, counts
    )


def _calibration_share(
    frame: pd.DataFrame, study: Study, used: BoolArray, response: Values, share: float | None, seed: int
) -> BoolArray:
    """Which of the used rows to keep from the fit."""
    held_out = np.zeros(len(frame), dtype=bool)
    if share is None:
        return held_out
    # In the order of the response, so that the choice does not depend on the order of the rows.
    key = np.asarray(response.codes if isinstance(response, Labels) else response)[used]
    ordered = np.flatnonzero(used)[np.argsort(key, kind="stable")]
    held_out[ordered] = study.hold_out(frame, ordered, share, seed)
    if (left := int(used.sum() - held_out.sum())) < FEWEST_ROWS:
        raise LcpiError(f"calibration={share:g} leaves {counted(left)} to fit on. Hold out a smaller share.")
    try:
        study.splitter(frame, np.flatnonzero(used & ~held_out))
    except LcpiError:
        raise LcpiError(
            f"calibration={share:g} leaves too few distinct values of {study.dependence!r} to fit on. Leave "
            "calibration= out, and all the rows set λ."
        ) from None
    return held_out


def _zero(y: FloatArray) -> float:
    """The size below which a response is 0 but for rounding. Some laws do have values of every size."""
    sizes = np.abs(y[np.isfinite(y) & (y != 0)])
    typical = float(np.quantile(sizes, 0.9)) if len(sizes) else 0.0
    if np.all(y[np.isfinite(y)] > ROUNDING * typical) and np.any(y % 1 > 0):  # the law may well be positive
        return 0.0
    return 0.0 if np.any((sizes > ROUNDING * typical) & (sizes < 1e-8 * typical)) else ROUNDING * typical


def _dtypes(frame: pd.DataFrame, used: Collection[str]) -> dict[str, object]:
    """Every column's type; for a used column of objects, that of its values."""
    dtypes: dict[str, object] = dict(zip(frame.columns, frame.dtypes, strict=True))
    objects = [name for name in used if dtypes[name] == np.dtype(object)]
    return dtypes | {name: frame[name].head(1_000).infer_objects().dtype for name in objects}


def _learn_variables(
    formulas: Formulas,
    compiler: Callable[[Expression], Compiler],
    absent: Mapping[str, BoolArray],
    rows: int,
    values: ResponseValues,
) -> tuple[dict[str, FittedFactor], dict[str, tuple[str, ...]]]:
    """Each variable by its label, and the columns that it reads."""
    learned: dict[str, FittedFactor] = {}
    reads: dict[str, tuple[str, ...]] = {}
    for groups in formulas.groupings:
        label = grouping_label(groups)
        reads[label] = tuple(name for variable in groups for name in variable.columns.values())
        with naming_term(formulas.typed(groups)):
            known = none_absent(absent, reads[label], rows)
            learned[label] = learn_grouping(
                label, [compiler(variable) for variable in groups], known, values in OWN_NOISE
            )
    for expression in formulas.variables:
        own_ar = (
            "Your own function ar hides lcpi's; rename it to use that."
            if called_name(expression.tree) == "ar"
            else ""
        )
        with naming_term(expression.label, own_ar):
            for entry in learn_factor(compiler(expression), expression.tree):
                learned.setdefault(entry.factor.label, entry)
                reads.setdefault(entry.factor.label, tuple(expression.columns.values()))
    return learned, reads


def _only_categories(expressions: list[Expression], groupings: list[Term]) -> set[str]:
    """The columns that appear only as `C(column)` or as groups. As labels, long integers stay exact."""
    declared = {variable.label for groups in groupings for variable in groups if variable.is_column}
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


def check_losses(
    count: int, labeled: int, rows: int, problems: RowProblems, outcome_names: list[str]
) -> None:
    """`count` of the rows are used, and `labeled` have a response."""
    if count < FEWEST_ROWS:
        cause = (
            f": {most_missing(problems.missing)}. Fill in those columns or leave them out"
            if problems.missing
            else ""
        )
        raise LcpiError(f"data has {counted(count, 'complete row')} out of {rows:,}, too few to fit{cause}.")
    if count < 0.75 * labeled and set(problems.missing) - set(outcome_names):
        culprits = {name: rows for name, rows in problems.missing.most_common() if name not in outcome_names}
        warn(
            f"only {count:,} of the {labeled:,} rows with a response are complete: {most_missing(culprits)}. "
            f"To keep more, give missing='keep', or leave the column out, as in y ~ . - {quoted(next(iter(culprits)))}."
        )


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
