"""Building the design of any frame, with the levels, knots and centres that the labeled rows fixed."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Literal, TypeAlias, cast

import numpy as np
import pandas as pd

from lcpi._arrays import BoolArray, FloatArray, IntArray, Rows
from lcpi._errors import ColumnError, LcpiError, counted
from lcpi._records import record
from lcpi.data.columns import Column, Values
from lcpi.data.frames import GivenRows, OwnColumns, get_column, unknown_column
from lcpi.data.lengths import Unit
from lcpi.data.since import Since
from lcpi.data.study import Study, read_weights
from lcpi.densities.intervals import Intervals
from lcpi.formula.censoring import Censoring
from lcpi.formula.expressions import check_names
from lcpi.formula.factors import Categorical, Factor, Grouping, Numeric, Smooth, naming_term
from lcpi.formula.filling import Fill, filled, none_absent, read_kept
from lcpi.formula.layout import Layout, Product, product_columns
from lcpi.formula.reading import (
    RowProblems,
    factor_values,
    keep_rows,
    kinds_of,
    numeric_values,
    read_columns,
    refuse_rows,
)

ResponseValues: TypeAlias = Literal["reals", "integers", "counts", "successes"]
OWN_NOISE = ("counts", "successes")  # their noise is known, so a random effect may have a level for each row
ROUNDING = 1e-14  # relative; a few dozen operations can leave such an error
Part: TypeAlias = Literal["mean", "variance"]
PARTS: tuple[Part, Part] = ("mean", "variance")


@dataclass(frozen=True)
class Design:
    """The checked values of every factor on some complete rows. Matrices are built on demand."""

    encoder: "Encoder"
    values: Mapping[str, np.ndarray]
    rows: int
    # Where a column's value was filled in, if anywhere.
    absent: Mapping[str, BoolArray] = field(default_factory=dict)
    given: GivenRows | None = None  # if the learner is the user's own model

    def __len__(self) -> int:
        return self.rows

    def take(self, rows: Rows) -> "Design":
        count = len(np.empty(self.rows, dtype=bool)[rows])
        return Design(
            self.encoder,
            {label: value[rows] for label, value in self.values.items()},
            count,
            {name: own[rows] for name, own in self.absent.items()},
            None if self.given is None else self.given.take(rows),
        )

    def layout(self, part: str) -> Layout:
        return self.encoder.layout(part)

    def same(self, part: str, other: str) -> bool:
        return self.encoder.parts[part] == self.encoder.parts[other]

    def offset(self, part: Part) -> FloatArray | None:
        """What is added to the part's linear predictor with a coefficient of 1, `var_weights` included."""
        labels = self.encoder.offsets.get(part, ())
        return np.sum([self.values[label] for label in labels], axis=0) if labels else None

    def offset_or_zero(self, part: Part) -> FloatArray | float:
        offset = self.offset(part)
        return 0.0 if offset is None else offset

    @property
    def trials(self) -> FloatArray:
        """Of each row. Made-up rows, as for a plot, may not have had whole numbers."""
        assert self.encoder.trials is not None
        return np.round(self.values[self.encoder.trials])

    @property
    def smooth_labels(self) -> list[str]:
        """A smooth has no values of its own: it is built from those of its variables."""
        return [label for label in self.encoder.factors if label not in self.values]

    def dense_matrix(self, part: str) -> FloatArray:
        """The part's matrix without the columns of a factor of many levels."""
        return self.layout(part).without_indexed().build(self.encoder.factors, self.values, len(self))

    def level_codes(self) -> list[IntArray]:
        """Each row's level, for every fixed factor."""
        return [
            codes
            for label, codes in self.values.items()
            if isinstance(self.encoder.factors[label], Categorical)
        ]

    def repeats_a_time(self) -> BoolArray:
        """Under ar(), the rows that have the time of an earlier one, and all its groups."""
        groupings = (effects.grouping for effects in self.encoder.random["mean"])
        labels = [str(self.encoder.drifts[0].time), *groupings]
        return pd.DataFrame({label: self.values[label] for label in labels}).duplicated().to_numpy()

    def with_new_levels(self, groupings: Iterable[str]) -> "Design":
        """The same rows, as if those groupings' levels had not been seen."""
        return replace(self, values={**self.values, **{label: np.full(self.rows, -1) for label in groupings}})

    def matrix(self, part: str) -> FloatArray:
        """`part` is "mean", "variance", "mean features" or "variance features"."""
        return self.layout(part).build(self.encoder.factors, self.values, self.rows)

    def times(self, part: str, *coefficients: FloatArray) -> FloatArray:
        """The part's matrix times each vector, vectors × rows."""
        return self.layout(part).times(self.encoder.factors, self.values, self.rows, np.array(coefficients))


@dataclass(frozen=True)
class EncodedFrame:
    """A frame's usable rows."""

    design: Design
    usable: BoolArray  # over all the frame's rows
    columns: Mapping[str, Values]  # of the usable rows
    problems: RowProblems

    def extrapolated(self) -> BoolArray:
        outside = np.zeros(len(self.design), dtype=bool)
        modelled = self.design.encoder.modelled_columns()
        for column in self.design.encoder.predictors:
            if column.name in modelled:
                outside |= column.outside(self.columns[column.name])
        for name, absent in self.design.absent.items():
            outside |= absent & (self.design.encoder.fills[name].rows == 0)
        for label in self.design.encoder.known_groupings:
            is_unseen = self.design.values[label] < 0
            for name in set(self.design.encoder.reads[label]) & set(self.design.absent):
                is_unseen &= ~self.design.absent[name]
            outside |= is_unseen
        for labels, seen in self.design.encoder.cells.items():
            outside |= ~np.isin(cell_codes(self.design.encoder.factors, self.design.values, labels), seen)
        return outside


def cell_codes(
    factors: Mapping[str, Factor], values: Mapping[str, np.ndarray], labels: tuple[str, ...]
) -> IntArray:
    """Each row's combination of the levels of some categorical variables, as one number."""
    sizes = [len(cast(Categorical, factors[label]).levels) for label in labels]
    return np.ravel_multi_index([values[label] for label in labels], sizes)


@record("random-effects")
class RandomEffects:
    """The random effects that share one `Grouping`."""

    grouping: str
    slopes: tuple[str | None, ...]  # the name of each one's column; None for the intercept
    products: tuple[Product, ...]  # that give those columns
    sizes: tuple[int, ...]  # of each run of effects that are correlated
    time: str | None = None  # the variable in which the one effect drifts, for ar()

    @property
    def correlated(self) -> list[slice]:
        ends = np.cumsum(self.sizes).tolist()
        return [slice(end - size, end) for end, size in zip(ends, self.sizes, strict=True)]

    @property
    def names(self) -> list[str]:
        if self.time is not None:
            return [f"ar({self.time}{' | ' + self.grouping[1:-1] if self.grouping[1:-1] else ''})"]
        return [f"{slope or 1} | {self.grouping[1:-1]}" for slope in self.slopes]

    def multipliers(self, design: Design) -> FloatArray:
        """What each effect is multiplied by, rows × effects."""
        columns = (product_columns(part, design.encoder.factors, design.values) for part in self.products)
        return np.hstack([np.broadcast_to(own, (len(design), own.shape[1])) for own in columns])


@record("encoder")
class Encoder:
    """Both formulas, with the levels, knots and centres that were fixed on the labeled rows."""

    formula: str
    variance: str | None
    response: Numeric
    response_columns: tuple[Column, ...]
    predictors: tuple[Column, ...]
    factors: dict[str, Factor]
    reads: dict[str, tuple[str, ...]]  # the columns behind each factor
    layouts: tuple[Layout, ...]
    parts: dict[str, int]  # each part's layout; parts may share one
    # For each set of categorical variables that a term crosses, the combinations of levels that some row had.
    cells: dict[tuple[str, ...], IntArray] = field(default_factory=dict)
    study: Study = field(default_factory=Study)
    # For each part, the labels of its variables.
    offsets: dict[str, tuple[str, ...]] = field(default_factory=dict)
    random: dict[str, tuple[RandomEffects, ...]] = field(default_factory=dict)  # for each part
    values: ResponseValues = "reals"
    fills: dict[str, Fill] = field(default_factory=dict)  # of the columns whose missing values are kept
    own: OwnColumns | None = None  # if the learner is the user's own model
    trials: str | None = None  # the label of that variable
    censoring: Censoring | None = None
    since: Since | None = None
    # The groupings whose levels are new in the rows that the figures are for. Files before version 10 do not say.
    new_groupings: tuple[str, ...] | None = None
    zero: float = 0.0  # a smaller response is 0 but for rounding
    has_one_row_a_time: bool = False  # see `Design.repeats_a_time`

    @property
    def known_groupings(self) -> list[str]:
        """Those whose levels the figures take to be known."""
        labels = [label for label, factor in self.factors.items() if isinstance(factor, Grouping)]
        new = (labels if self.study.cluster else ()) if self.new_groupings is None else self.new_groupings
        return [label for label in labels if label not in new]

    @property
    def label(self) -> str:
        """What the sets are of. Under `since` they are its times, although the model is for a difference."""
        ends = [self.response] + (
            [self.censoring.second] if self.censoring and self.censoring.kind == "interval2" else []
        )
        names = [end.label.removesuffix(f" - {self.since.name}" if self.since else "") for end in ends]
        return names[0] if len(names) == 1 else f"the value between {names[0]} and {names[1]}"

    def axis_label(self, unit: Unit) -> str:
        """For the model's own numbers, in that unit."""
        remark = " ".join(filter(None, [unit.name, f"after {self.since.name}" if self.since else ""]))
        return f"{self.label} ({remark})" if remark else self.label

    @property
    def trials_name(self) -> str:
        return (self.trials or "").removeprefix("trials(").removesuffix(")")

    def layout(self, part: str) -> Layout:
        return self.layouts[self.parts[part]]

    @property
    def drifts(self) -> list[RandomEffects]:
        """The ar() terms."""
        return [effects for effects in self.random.get("mean", ()) if effects.time is not None]

    def modelled_columns(self) -> set[str]:
        """The columns whose effect was estimated: not those that only an offset or the trials read."""
        fixed = {self.trials, *(label for labels in self.offsets.values() for label in labels)}
        return {name for label, names in self.reads.items() if label not in fixed for name in names}

    def given_columns(self) -> set[str]:
        """Those that are only the trials or the start, and so have no effect to draw."""
        start = [] if self.since is None else [self.since.name]
        return {*self.reads.get(self.trials or "", ()), *start} - self.modelled_columns()

    def needed(self, labeled: bool = False) -> list[str]:
        """The columns that a frame must have."""
        return [column.name for column in self.predictors + (self.response_columns if labeled else ())]

    def read_predictors(
        self, frame: pd.DataFrame, argument: str, problems: RowProblems
    ) -> tuple[dict[str, Values], BoolArray, dict[str, BoolArray]]:
        """The columns of the complete rows; which rows those are; and where a value was filled in."""
        if (name := self.study.var_weights) is not None:
            read_weights(frame, name, "var_weights", argument)  # to refuse bad ones by that name
        kinds = kinds_of(self.predictors)
        for name in (
            name for part in self.random.values() for effects in part for name in self.reads[effects.grouping]
        ):
            if name not in frame.columns:
                raise ColumnError(
                    f"{unknown_column(name, frame.columns, argument)} For a new level, give it any unused label.",
                    name,
                )
        if self.since is not None and (start := self.since.name) not in frame.columns:
            raise ColumnError(
                f"since= needs a column: {unknown_column(start, frame.columns, argument)}", start
            )
        self._need_trials(frame, argument)
        for column in (column for column in self.predictors if column.kind == "date"):
            column.check_periods(get_column(frame, column.name, argument), argument)
        kept, absent = read_kept(frame, {name: kinds.pop(name) for name in self.fills}, argument)
        columns, usable = read_columns(frame, kinds, argument, problems)
        if self.drifts and (timeless := problems.missing[str(self.study.time)]):
            raise ColumnError(
                f"column {self.study.time!r} is missing in {counted(timeless)} of {argument}, and "
                f"{self.drifts[0].names[0]} needs each row's time. Fill it in, or remove those rows.",
                str(self.study.time),
            )
        columns |= filled(kept, absent, self.fills)
        return keep_rows(columns, usable), usable, absent

    def encode(self, frame: pd.DataFrame, argument: str = "data") -> EncodedFrame:
        problems = RowProblems()
        columns, usable, absent = self.read_predictors(frame, argument, problems)
        rows = int(np.count_nonzero(usable))
        values: dict[str, np.ndarray] = {}
        sound = np.ones(rows, dtype=bool)
        for label, factor in self.factors.items():
            if isinstance(factor, Grouping):
                with naming_term(label[1:-1]):
                    labels = [variable.evaluate(columns) for variable in factor.variables if rows]
                    values[label] = factor.codes(labels) if labels else np.zeros(rows, dtype=np.intp)
                is_named = none_absent(absent, self.reads[label], len(frame))[usable]
                if label in self.known_groupings and np.any(is_new := is_named & (values[label] < 0)):
                    problems.note_new_groups(label[1:-1], [own[is_new] for own in labels])
                values[label][~is_named] = -1
            elif not isinstance(factor, Smooth):
                values[label], unsound = factor_values(factor, columns, rows, problems)
                sound &= ~unsound
        if self.drifts:
            time = next(column for column in self.predictors if column.name == self.study.time)
            problems.past = int(np.count_nonzero(self.study.times(frame, argument) < time.high))
        if self.trials is not None:
            self._check_trials(values[self.trials], frame.index[usable], argument)
        usable[usable] = sound
        design = Design(
            self,
            keep_rows(values, sound),
            int(np.count_nonzero(sound)),
            {name: own[usable] for name, own in absent.items() if own.any()},
            self.given_rows(frame, usable),
        )
        return EncodedFrame(design, usable, keep_rows(columns, sound), problems)

    def given_rows(self, frame: pd.DataFrame, usable: BoolArray) -> GivenRows | None:
        if self.own is None:
            return None
        columns = {column.name: column for column in self.predictors}
        return self.own.rows(frame, np.flatnonzero(usable), columns)

    def check_names(self) -> None:
        """Refuse an encoding, read from a file, that names an unknown function."""
        status = [] if self.censoring is None else [self.censoring.second, self.censoring.entry]
        for factor in filter(None, (self.response, *status, *self.factors.values())):
            for variable in factor.variables if isinstance(factor, Grouping) else [factor]:
                if not isinstance(variable, Smooth):
                    check_names(variable.node)

    def observed(
        self, frame: pd.DataFrame, argument: str, problems: RowProblems
    ) -> tuple[FloatArray, Intervals | None]:
        """The recorded response of every row, NaN where it is missing; and under `Surv()`, its interval."""
        kinds, own = kinds_of(self.response_columns), RowProblems()
        if self.censoring is None:
            y = self.exact(numeric_values(self.response, frame, kinds, argument, own))
            intervals = None
            self.check_values(y, self.trials_of(frame, argument), frame.index, argument)
        else:
            intervals = self.censoring.intervals(self.response, frame, kinds, argument, own)
            y = intervals.recorded
            self._refuse_before_start(
                np.where(np.isfinite(intervals.low), intervals.low, y), frame.index, argument
            )
        if self.since is not None:  # it is counted with the predictors
            del own.missing[self.since.name]
        problems.update(own)
        return y, intervals

    def exact(self, y: FloatArray) -> FloatArray:
        """A law's limits are whole numbers. A response that misses one by a rounding error is put on it."""
        whole = np.round(y) if self.values != "reals" else np.clip(np.round(y), 0, 1)
        with np.errstate(invalid="ignore"):
            is_near = np.abs(y - whole) <= np.maximum(ROUNDING * np.abs(whole), self.zero * (whole == 0))
        return np.where(is_near, whole + 0.0, y)

    def _refuse_before_start(self, y: FloatArray, index: pd.Index, argument: str) -> None:
        if self.since is not None and np.any(early := y < 0):
            first = int(np.argmax(early))
            gap = Unit.of(y[first], self.response.is_duration).text(-y[first], ".4g")
            raise LcpiError(
                f"the response {self.label!r} is before its since={self.since.name!r} in {counted(int(early.sum()))} "
                f"of {argument}, such as row {index[first]}, by {gap}. Correct or remove those rows."
            )

    def _need_trials(self, frame: pd.DataFrame, argument: str) -> None:
        for name in (name for name in self.reads.get(self.trials or "", ()) if name not in frame.columns):
            remedy = ""
            if {column.name for column in self.response_columns} & set(self.reads[str(self.trials)]):
                remedy = (
                    " New rows cannot know their successes, so put the total in a column n, and fit "
                    f'cbind({self.response.label}, n - {self.response.label}), or trials="n".'
                )
            raise ColumnError(
                f"{argument} has no column {name!r}, and each row needs its trials, {self.trials_name}.{remedy}",
                name,
            )

    def trials_of(self, frame: pd.DataFrame, argument: str) -> FloatArray | None:
        if self.trials is None:
            return None
        self._need_trials(frame, argument)
        kinds = kinds_of(
            tuple(column for column in self.predictors if column.name in self.reads[self.trials])
        )
        return numeric_values(cast(Numeric, self.factors[self.trials]), frame, kinds, argument, RowProblems())

    def check_values(self, y: FloatArray, trials: FloatArray | None, index: pd.Index, argument: str) -> None:
        """Refuse a response that the law cannot take."""
        if self.censoring is None:
            self._refuse_before_start(y, index, argument)
        if self.values == "reals":
            return
        refuse = partial(refuse_rows, f"the response {self.response.label!r}", y, index, argument)
        known = np.where(np.isfinite(y), y, 0)
        if trials is None:
            refuse(
                known % 1 != 0,
                "a whole number",
                "Round it, or treat it as continuous; for a rate, model the count with an offset()",
            )
            refuse(
                (known < 0) & (self.values == "counts"),
                "a count of at least 0",
                'Correct it, or give family="auto", discrete=True',
            )
            return
        refuse(
            known % 1 != 0,
            "a whole number of successes",
            'Give their count; a share without its trials takes family="beta"',
        )
        refuse(known < 0, "at least 0", "Correct those rows")
        self._check_trials(trials, index, argument)
        refuse(known > trials, f"at most its trials, {self.trials_name!r}", "Correct those rows")

    def _check_trials(self, trials: FloatArray, index: pd.Index, argument: str) -> None:
        known = np.where(np.isfinite(trials), trials, 0)
        bad, name = (known % 1 != 0) | (known < 0), f"the number of trials, {self.trials_name!r},"
        refuse_rows(name, trials, index, argument, bad, "a whole number of at least 0", "Correct those rows")
