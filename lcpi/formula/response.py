"""The response of the labeled rows: compiling it, and refusing one that cannot be fitted."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from lcpi._arrays import FloatArray, IntArray
from lcpi._errors import LcpiError, listing
from lcpi.data.columns import Values
from lcpi.data.labels import Labels, refuse_disguised
from lcpi.densities.intervals import Intervals
from lcpi.formula.censoring import Censoring, learn_status, refuse_no_event, starting_values
from lcpi.formula.compiler import CATEGORICAL, Compiler
from lcpi.formula.encoder import Encoder
from lcpi.formula.factors import FittedFactor, Numeric, learn_factor, naming_term
from lcpi.formula.left_side import LeftSide
from lcpi.formula.reading import RowProblems
from lcpi.formula.syntax import Expression, called_name


def learn_response(compiler: Compiler) -> FittedFactor:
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
            f"the response {expression.label!r} holds dates. Give since=, the column of the dates from which it is "
            'measured, as in since="ordered".'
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
    return outcome


def learn_censoring(
    left: LeftSide, first: Numeric, compiler: Callable[[Expression], Compiler]
) -> Censoring | None:
    if left.second is None:
        return None

    def beside_first(expression: Expression) -> Numeric:
        other = learn_response(compiler(expression)).factor
        assert isinstance(other, Numeric)
        if other.is_duration != first.is_duration:
            raise LcpiError(
                f"only one of the ends {first.label!r} and {other.label!r} holds durations. Convert the other."
            )
        return other

    if left.censoring == "interval2":
        return Censoring(left.label, left.censoring, beside_first(left.second))
    entry = None if left.entry is None else beside_first(left.entry)
    return replace(learn_status(left, compiler(left.second)), entry=entry)


def checked_response(
    encoder: Encoder, y: FloatArray, values: Mapping[str, np.ndarray], frame: pd.DataFrame, places: IntArray
) -> tuple[FloatArray, Intervals | None]:
    """For the rows at those places, whose variables have those `values`."""
    trials = None if encoder.trials is None else values[encoder.trials]
    y, intervals = encoder.exact(y), None
    encoder.check_values(y, trials, frame.index[places], "data")
    if encoder.censoring is not None:
        intervals = encoder.observed(frame.iloc[places], "data", RowProblems())[1]
        assert intervals is not None
        refuse_no_event(intervals, encoder.censoring.label)
        y = starting_values(intervals)
        ends = np.concatenate([intervals.low, intervals.high])
        if np.ptp(y) == 0 or len(limits := np.unique(ends[np.isfinite(ends) & (ends != 0)])) == 1:
            limit = y[0] if np.ptp(y) == 0 else limits[0]
            raise LcpiError(
                f"every row of {encoder.censoring.label} has the one limit {limit:g}, which cannot show a spread."
            )
    if trials is None and np.ptp(y) <= 4 * np.finfo(float).eps * np.abs(y[0]):
        raise LcpiError(
            f"the response {encoder.response.label!r} is constant on the complete rows: there is nothing to predict."
        )
    return y, intervals
