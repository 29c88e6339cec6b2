"""`Surv()`: from its two arguments to the interval in which each row's true value lies."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import scipy

from lcpi._arrays import BoolArray, FloatArray
from lcpi._errors import LcpiError, counted, listing, warn
from lcpi._records import record
from lcpi.data import columns as cols
from lcpi.data.columns import Values
from lcpi.data.labels import Labels
from lcpi.data.times import Zone
from lcpi.densities.intervals import Intervals
from lcpi.formula.compiler import Compiler
from lcpi.formula.expressions import columns_read
from lcpi.formula.factors import Numeric, naming_term
from lcpi.formula.left_side import CensoringType, LeftSide
from lcpi.formula.reading import RowProblems, most_missing, numeric_values, read_columns, refuse_rows

Kinds = Mapping[str, tuple[str, Zone]]
FEW_CODES = 8  # with more, the second argument is hardly a status
BY_CHANCE = 1e-3


@record("censoring")
class Censoring:
    """The time in `Surv()`, or the lower end, is the encoder's response."""

    label: str
    kind: CensoringType
    second: Numeric  # the status, or the upper end
    seen: float = 1.0  # the status of a row whose value was seen; the other is 1 less
    entry: Numeric | None = None

    @property
    def entry_columns(self) -> list[str]:
        return [] if self.entry is None else list(columns_read(self.entry.node))

    def _entries(
        self, stop: FloatArray, frame: pd.DataFrame, kinds: Kinds, argument: str, problems: RowProblems
    ) -> FloatArray | None:
        """The rows of a frame that has no such column were followed from the start."""
        if self.entry is None or not set(self.entry_columns) <= set(frame.columns):
            return None
        entry = numeric_values(
            self.entry, frame, {name: kinds[name] for name in self.entry_columns}, argument, problems
        )
        if np.any(late := entry >= stop):
            raise LcpiError(
                f"in {self.label}, the entry must come before the stop, but does not in {counted(int(late.sum()))} of "
                f"{argument}: {listing(frame.index[late])}. Correct or remove those rows."
            )
        return entry

    def intervals(
        self, first: Numeric, frame: pd.DataFrame, kinds: Kinds, argument: str, problems: RowProblems
    ) -> Intervals:
        own = RowProblems() if self.kind == "interval2" else problems  # an end may be missing or infinite
        value, second = (
            numeric_values(
                factor, frame, {name: kinds[name] for name in columns_read(factor.node)}, argument, own
            )
            for factor in (first, self.second)
        )
        if self.kind == "interval2":
            low = np.where(np.isnan(value), -np.inf, value)
            high = np.where(np.isnan(second), np.inf, second)
            unknown = np.isinf(low) & np.isinf(high)
            problems.note_missing(first.label, unknown)
            wanted = f"at most the upper end, {self.second.label!r}"
            refuse_rows(
                f"the lower end {first.label!r}",
                low,
                frame.index,
                argument,
                low > high,
                wanted,
                "Correct those rows",
            )
        else:
            unknown = np.isnan(value + second)
            codes = (self.seen - 1, self.seen)
            wanted = f"{codes[0]:g} (censored) or {codes[1]:g} (seen), as in the fit"
            bad = ~unknown & ~np.isin(second, codes)
            refuse_rows(
                f"the status {self.second.label!r}", second, frame.index, argument, bad, wanted, "Recode it"
            )
            beyond = np.where(second == self.seen, value, np.inf if self.kind == "right" else -np.inf)
            low, high = np.minimum(value, beyond), np.maximum(value, beyond)
        entry = self._entries(value, frame, kinds, argument, problems)
        if entry is not None:
            unknown |= np.isnan(entry)
        return Intervals(np.where(unknown, np.nan, low), np.where(unknown, np.nan, high), entry)


def read_ends(
    left: LeftSide, frame: pd.DataFrame, kinds: Kinds, problems: RowProblems
) -> tuple[dict[str, Values], BoolArray]:
    """The columns of an interval's ends, and the rows that have either end.

    These values are only for compiling the ends, so an open end borrows another row's.
    """
    columns: dict[str, Values] = {}
    labeled = np.zeros(len(frame), dtype=bool)
    for end in filter(None, [left.value, left.second]):
        own, present = read_columns(
            frame, {name: kinds[name] for name in end.columns.values()}, "data", RowProblems()
        )
        for values in own.values():
            if isinstance(values, np.ndarray):
                present &= np.isfinite(values)
        if not present.any():
            raise LcpiError(
                f"{end.label!r} is missing in every row, so {left.label} has no event to fit a law to."
            )
        rows = np.where(present, np.arange(len(frame)), np.argmax(present))
        columns |= {name: cols.take(values, rows) for name, values in own.items()}
        labeled |= present
    problems.note_missing(left.value.label, ~labeled)
    return columns, labeled


def learn_status(left: LeftSide, compiler: Compiler) -> Censoring:
    """As in R, a status is 0 and 1, False and True, or 1 and 2. The higher means that the value was seen."""
    assert left.censoring is not None
    label = compiler.expression.label
    with naming_term(label):
        compiled = compiler.term(compiler.expression.tree)
    values = compiled.value.values() if isinstance(compiled.value, Labels) else np.asarray(compiled.value)
    codes = pd.unique(values).tolist()
    if values.dtype.kind not in "biuf" or not (set(codes) <= {0, 1} or set(codes) <= {1, 2}):
        codes = sorted(int(code) if isinstance(code, float) and code.is_integer() else code for code in codes)
        remedy = f"Say which rows had the event, as in Surv({left.value.label}, {label} == {codes[-1]!r})"
        if len(codes) > FEW_CODES:
            remedy = 'The time comes first. For the two ends of an interval, add type="interval2"'
        raise LcpiError(
            f"the status {label!r} must be 0 and 1, False and True, or 1 and 2, with the higher for an event, but it "
            f"holds {listing(codes)}. {remedy}."
        )
    return Censoring(left.label, left.censoring, Numeric(label, compiled.node, 1), float(max(*codes, 1)))


def refuse_no_event(intervals: Intervals, label: str) -> None:
    if np.isinf(intervals.high).all() or np.isinf(intervals.low).all():
        raise LcpiError(
            f"every row of {label} is censored, so there is no event to fit a law to. Check the status: 1 or True "
            "means that the value was seen."
        )


def starting_values(intervals: Intervals) -> FloatArray:
    """The recorded values. A row that is censored at time 0 says nothing, so it need not rule out a logarithm."""
    y = intervals.recorded
    idle = (y == 0) & np.isinf(intervals.high)
    return np.where(idle, y[~idle].min(), y) if y[~idle].min() > 0 else y


def warn_of_rows_lost_by_status(
    left: LeftSide, frame: pd.DataFrame, used: BoolArray, problems: RowProblems
) -> None:
    """A table of jobs often has no end, or no cost, for the open ones. The finished ones alone are too short."""
    if left.second is None or left.censoring == "interval2" or used.all():
        return
    statuses = frame[list(left.second.columns.values())]
    has_status = statuses.notna().all(axis=1).to_numpy()
    ends = left.measured or list(left.value.columns.values())
    if np.any(lacking := has_status & frame[ends[:1]].isna().any(axis=1).to_numpy()):
        warn(
            f"{left.label} has a status, but {ends[0]!r} is missing, in {counted(int(lacking.sum()))} such as row "
            f"{frame.index[lacking][0]}, which the fit leaves out. If those are censored, as open jobs are, the law "
            "will be biased. Give each its limit: the last time at which it was seen to be open."
        )
        return
    table = pd.crosstab(statuses.iloc[has_status, 0].astype(str).to_numpy(), used[has_status])
    if (
        min(table.shape) > 1
        and len(table) <= FEW_CODES
        and scipy.stats.chi2_contingency(table).pvalue < BY_CHANCE
    ):
        lost = table[False] / table.sum(axis=1)
        warn(
            f"the fit leaves out {lost.max():.0%} of the rows whose {statuses.columns[0]!r} is {lost.idxmax()}, but "
            f"{lost.min():.0%} of those where it is {lost.idxmin()}: {most_missing(problems.missing)}. That biases "
            "the law of a censored response. Fill those values in, or leave the column out."
        )
