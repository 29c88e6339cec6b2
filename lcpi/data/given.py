"""Columns just as the user gave them, for a model of the user's own."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from lcpi._arrays import IntArray, Rows
from lcpi._records import UserObject, record
from lcpi.data import columns as cols
from lcpi.data.columns import Column
from lcpi.data.labels import Labels, plain


@dataclass(frozen=True)
class GivenRows:
    """Some rows of a frame. Taking fewer copies nothing, and they all share the `memo`."""

    whole: pd.DataFrame
    places: IntArray
    memo: dict[object, Any] = field(default_factory=dict)  # what a slow model has said of the whole frame

    def take(self, rows: Rows) -> "GivenRows":
        return replace(self, places=self.places[rows])

    def frame(self, names: list[str]) -> pd.DataFrame:
        """A copy, which the model may overwrite."""
        columns = self.whole if names == self.whole.columns.tolist() else self.whole[names]
        return columns.take(self.places)


@record("own-columns")
class OwnColumns:
    """The columns that the user's model may read, and how they were stored at the fit."""

    names: tuple[str, ...]
    # A dict with a Series for each column that was not plain floats: its distinct values if they are categories,
    # and otherwise no rows.
    examples: UserObject
    # The columns that only the model can read, such as free text. Each has the reason why it is no factor either,
    # or "" if it could be one.
    passed: dict[str, str]

    @staticmethod
    def learn(frame: pd.DataFrame, columns: Collection[Column], passed: dict[str, str]) -> "OwnColumns":
        examples = {}
        for column in columns:
            series = frame[column.name]
            if series.dtype != float or column.levels:
                has_levels = bool(column.levels) and not passed.get(column.name)
                distinct = series.dropna().drop_duplicates() if has_levels else series.iloc[:0].copy()
                examples[column.name] = distinct.reset_index(drop=True)
        names = tuple(column.name for column in columns)
        return OwnColumns(names, UserObject("the columns' types", examples), passed)

    def example(self, name: str) -> pd.Series:
        return self.examples.value.get(name, pd.Series(dtype=float))

    def rows(self, frame: pd.DataFrame, places: IntArray, columns: Mapping[str, Column]) -> GivenRows:
        """Those rows. A column that is stored otherwise than at the fit is converted, since a model may not notice."""
        given = frame[list(self.names)].take(places)
        for name, dtype in zip(self.names, given.dtypes, strict=True):
            example = self.examples.value.get(name)
            if name not in self.passed and not _same_type(dtype, float if example is None else example.dtype):
                restored = _as_at_the_fit(given[name], self.example(name), columns[name])
                given[name] = restored.set_axis(given.index)
        return GivenRows(given, np.arange(len(given)))


def _same_type(dtype: object, other: object) -> bool:
    """Pandas takes unordered categories for equal in any order, but some models know a category by its place."""
    if isinstance(dtype, pd.CategoricalDtype) and isinstance(other, pd.CategoricalDtype):
        return dtype.ordered == other.ordered and dtype.categories.equals(other.categories)
    return bool(dtype == other)


def _as_at_the_fit(series: pd.Series, example: pd.Series, column: Column) -> pd.Series:
    if column.levels:
        places = Labels.of(series, column.name).positions([plain(value) for value in example.tolist()])
        return example.reindex(places)
    values, missing = cols.read(series, column.kind, column.zone)
    if column.kind != "number":
        return values if example.dtype == object else values.astype(example.dtype)
    if example.dtype.kind in "iu" and not missing.any() and np.all(values % 1 == 0):
        whole = pd.Series(values).astype("int64")
        return whole.astype(example.dtype) if whole.between(column.low, column.high).all() else whole
    return pd.Series(values)
