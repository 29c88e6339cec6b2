"""Reading a frame's columns, and counting the rows that cannot be used."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from lcpi._arrays import BoolArray, FloatArray
from lcpi._errors import LcpiError, counted, listing, warn
from lcpi.data import columns as cols
from lcpi.data.columns import Column, Values
from lcpi.data.frames import get_column
from lcpi.data.labels import Label, Labels
from lcpi.data.times import Zone
from lcpi.formula.compiler import infinite_message, infinite_rows
from lcpi.formula.expressions import Constant, Read
from lcpi.formula.factors import Categorical, Numeric, naming_term

Missing: TypeAlias = Literal["drop", "raise", "keep"]


def most_missing(counts: Mapping[str, int]) -> str:
    """Name the columns with the most missing values."""
    return ", ".join(
        f"{name!r} is missing in {counted(count)}" for name, count in Counter(counts).most_common(3)
    )


@dataclass
class RowProblems:
    """Counts of the rows that could not be used, by cause, added up over the blocks of a frame."""

    missing: Counter[str] = field(default_factory=Counter)
    infinite: Counter[str] = field(default_factory=Counter)
    unseen: Counter[tuple[str, Label]] = field(default_factory=Counter)
    new_groups: Counter[tuple[str, str]] = field(default_factory=Counter)  # of random effects; they are used
    ungrouped: "RowProblems | None" = None  # those of the `by` column, which may be a predictor too
    past: int = 0  # rows before the last time that a model with ar() was fitted to; they are used
    not_positive: int = 0  # rows whose fit can have no percentage
    impossible: int = 0  # responses outside the law's support; they are used
    ended: int = 0  # rows that are not known to exceed `after`

    def update(self, other: "RowProblems") -> None:
        if other.ungrouped is not None:
            self.ungrouped = self.ungrouped or RowProblems()
            self.ungrouped.update(other.ungrouped)
        self.past += other.past
        self.ended += other.ended
        self.impossible += other.impossible
        self.not_positive += other.not_positive
        self.missing.update(other.missing)
        self.infinite.update(other.infinite)
        self.unseen.update(other.unseen)
        self.new_groups.update(other.new_groups)

    def note_missing(self, name: str, missing: BoolArray) -> None:
        if count := int(np.count_nonzero(missing)):
            self.missing[name] += count

    def note_unseen(self, name: str, labels: Labels) -> None:
        for code, count in zip(*np.unique(labels.codes[labels.codes >= 0], return_counts=True), strict=True):
            self.unseen[name, labels.levels[code]] += int(count)

    def note_new_groups(self, name: str, variables: list[Labels]) -> None:
        levels = zip(*([labels.levels[code] for code in labels.codes] for labels in variables), strict=True)
        self.new_groups.update((name, ":".join(map(str, level))) for level in levels)

    def report(self, argument: str, missing: Missing, outcome: str) -> None:
        """Raise or warn. `outcome` says what becomes of a row with an unseen level."""
        if self.ungrouped is not None:
            if missing == "keep" and self.ungrouped.missing:
                warn(f"in {argument}, {most_missing(self.ungrouped.missing)}, so by= finds no λ. {outcome}.")
            self.missing |= self.ungrouped.missing
            self.unseen |= self.ungrouped.unseen
        for label, count in self.infinite.items():
            raise LcpiError(f"term {label!r} in {argument}: {infinite_message(count)}.")
        if missing == "raise" and self.missing:
            raise LcpiError(
                f'in {argument}, {most_missing(self.missing)}. Fill those in, or use missing="drop".'
            )
        if self.past:
            warn(
                f"in {counted(self.past)} of {argument}, the time is before the last that was fitted. With ar(), the "
                "model keeps only the last states, so the target does not hold there. For the past, read fittedvalues."
            )
        if self.ended:
            warn(
                f"{counted(self.ended)} of {argument} had ended by after=, or were last seen before it. {outcome}."
            )
        if self.impossible:
            warn(
                f"in {counted(self.impossible)} of {argument}, the response is a value that the fitted law rules out, "
                "such as a negative one under a logarithm. Those count as misses. Correct them, or fit another law."
            )
        if self.not_positive:
            warn(
                f"in {counted(self.not_positive)} of {argument}, the fit is not positive, so no length is a percentage "
                f'of it. {outcome}. Under transform="log", every fit is positive.'
            )
        for name in dict.fromkeys(name for name, _ in self.new_groups):
            groups = {level: count for (other, level), count in self.new_groups.items() if other == name}
            warn(
                f"{name!r} has groups in {argument} that the model has not seen: {listing(groups)} "
                f"({counted(sum(groups.values()))}). They get the law of a new group, but the target is for "
                "known ones, so their sets cover less. Correct any that are mistyped; or to predict for new groups, "
                "fit with cluster=."
            )
        for name in dict.fromkeys(name for name, _ in self.unseen):
            levels = {level: count for (other, level), count in self.unseen.items() if other == name}
            problem = (
                f"{name!r} has levels in {argument} that the model has not seen: {listing(levels)} "
                f"({counted(sum(levels.values()))})."
            )
            if missing == "raise":
                raise LcpiError(f'{problem} Recode them, or use missing="drop".')
            warn(f"{problem} {outcome}; recode them, or fit again with such rows.")


def read_columns(
    frame: pd.DataFrame, kinds: Mapping[str, tuple[str, Zone]], argument: str, problems: RowProblems
) -> tuple[dict[str, Values], BoolArray]:
    """The named columns, by their kind and time zone, and which rows have them all."""
    values, complete = {}, np.ones(len(frame), dtype=bool)
    for name, (kind, zone) in kinds.items():
        values[name], missing = cols.read(get_column(frame, name, argument), kind, zone)
        if missing.any():
            problems.note_missing(name, missing)
            complete &= ~missing
    return values, complete


def keep_rows(values: Mapping[str, Values], rows: BoolArray) -> dict[str, Values]:
    return dict(values) if rows.all() else {name: cols.take(value, rows) for name, value in values.items()}


def kinds_of(columns: tuple[Column, ...]) -> dict[str, tuple[str, Zone]]:
    return {column.name: (column.kind, column.zone) for column in columns}


def factor_values(
    factor: Numeric | Categorical, columns: Mapping[str, Values], rows: int, problems: RowProblems
) -> tuple[np.ndarray, BoolArray]:
    """A factor's floats or level codes, and the rows in which it has none."""
    if rows == 0:  # the user's function may not take an empty column
        if isinstance(factor, Categorical):
            return np.zeros(0, dtype=np.intp), np.zeros(0, dtype=bool)
        return np.zeros((0, factor.width) if factor.width > 1 else 0), np.zeros(0, dtype=bool)
    if isinstance(factor.node, Constant):
        return np.full(rows, float(factor.node.value)), np.zeros(rows, dtype=bool)
    with naming_term(factor.label):
        value = factor.evaluate(columns)
        if len(value) != rows:
            raise LcpiError("it does not give one value for each row of the data")
    if isinstance(value, Labels) and isinstance(factor, Categorical):
        codes = value.positions(factor.levels)
        undefined = value.codes < 0
        unsound = codes < 0
        problems.note_unseen(
            factor.node.name if isinstance(factor.node, Read) else factor.label, value[unsound]
        )
    else:
        codes = np.asarray(value)
        unsound = undefined = infinite_rows([codes])
    if count := int(np.count_nonzero(undefined)):
        problems.infinite[factor.label] += count
    return codes, unsound


def numeric_values(
    factor: Numeric,
    frame: pd.DataFrame,
    kinds: Mapping[str, tuple[str, Zone]],
    argument: str,
    problems: RowProblems,
) -> FloatArray:
    """A variable of one column, in every row of a frame; NaN where a column that it reads is missing."""
    columns, complete = read_columns(frame, kinds, argument, problems)
    values = np.full(len(frame), np.nan)
    values[complete] = factor_values(factor, keep_rows(columns, complete), int(complete.sum()), problems)[0]
    return values


def refuse_rows(
    name: str, values: FloatArray, index: pd.Index, argument: str, bad: BoolArray, wanted: str, remedy: str
) -> None:
    if bad.any():
        first = int(np.argmax(bad))
        raise LcpiError(
            f"{name} must be {wanted}, but is not in {counted(int(bad.sum()))} of {argument}, such as "
            f"{float(values[first])!r} in row {index[first]}. {remedy}."
        )
