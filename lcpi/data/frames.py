"""The tables that users bring: as pandas frames, and with their columns just as given for a model of the user's own."""

import difflib
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, TypeAlias

import numpy as np
import pandas as pd

from lcpi._arrays import FloatArray, IntArray, Rows
from lcpi._errors import ColumnError, LcpiError, listing
from lcpi._records import UserObject, UserValue, record
from lcpi.data import columns as cols
from lcpi.data.columns import Column
from lcpi.data.labels import Labels, plain

# The user's own table: a pandas, polars or Dask frame, an Arrow table, or a dict of arrays.
FrameLike: TypeAlias = Any


class LazyFrame(Protocol):
    """What marks a Dask frame, so that a type checker can tell one without Dask installed."""

    def map_partitions(self, func: Callable[..., object], /) -> object: ...


def is_dask(data: object) -> bool:
    return type(data).__module__.startswith("dask") and hasattr(data, "map_partitions")


def as_frame(data: FrameLike, argument: str = "data") -> pd.DataFrame:
    """A pandas frame with text column names. It may share memory with `data`."""
    if is_dask(data):
        raise LcpiError(
            f"{argument} is a Dask frame, but these rows must be in memory. Pass {argument}.compute(), or a "
            f"sample such as {argument}.sample(frac=0.01).compute(). Dask frames work in fit, as unlabeled=, "
            "and in predict and evaluate."
        )
    if not isinstance(data, pd.DataFrame):
        try:
            data = _convert(data, argument)
        except LcpiError:
            raise
        except (ValueError, TypeError) as error:
            raise LcpiError(
                f"{argument} cannot be read as a table ({error}). Give columns of one dimension and one length."
            ) from None
    if isinstance(data.columns, pd.MultiIndex):
        raise LcpiError(
            f"{argument} has several levels of column names. Flatten them first: "
            f"{argument}.columns = ['_'.join(map(str, names)) for names in {argument}.columns]."
        )
    if not all(isinstance(name, str) for name in data.columns.tolist()):
        data = data.rename(columns=str)
    return data


def _foreign_column(column: UserValue) -> pd.Series:
    """A polars or Arrow column. One that pandas has no type for is kept as objects, so it matters only if used."""
    try:
        series = column.to_pandas()
    except Exception:  # polars also needs pyarrow for this, which it does not install
        return pd.Series(list(column) if hasattr(column, "chunks") else column.to_list())
    name = str(column.type if hasattr(column, "chunks") else column.dtype).lower()
    # polars keeps these in the order of the rows; an Enum has the user's order.
    if name.startswith("categorical"):
        return series.cat.reorder_categories(sorted(series.cat.categories))
    if name in ("int64", "uint64") and series.dtype.kind == "f" and (series.abs() >= 2**53).any():
        values = column.to_pylist() if hasattr(column, "chunks") else column.to_list()
        # A null had made them floats.
        return pd.Series(values, dtype="Int64" if name == "int64" else "UInt64")
    return series


def _convert(data: FrameLike, argument: str) -> pd.DataFrame:
    if type(data).__module__.startswith("polars") and hasattr(data, "get_columns"):
        columns = {column.name: _foreign_column(column) for column in data.get_columns()}
        return pd.DataFrame(columns, pd.RangeIndex(len(data)), copy=False)
    if hasattr(data, "to_pandas") and hasattr(data, "column_names"):
        frame = data.to_pandas()  # this restores an index that pandas stored
        for name, column in zip(data.column_names, data.columns, strict=True):
            if (
                column.null_count
                and str(column.type).endswith("int64")
                and list(frame.columns).count(name) == 1
            ):
                frame[name] = _foreign_column(column).array
        return frame
    if isinstance(data, Mapping):
        indexes = [column.index for column in data.values() if isinstance(column, pd.Series)]
        if not all(index.equals(indexes[0]) for index in indexes):
            raise LcpiError(
                f"the Series in {argument} have different indexes, so it is unclear which values form a row. "
                "Join them into one DataFrame first."
            )
        one_row = len(data) > 0 and all(np.ndim(column) == 0 for column in data.values())
        return pd.DataFrame([dict(data)] if one_row else dict(data))
    if isinstance(data, np.ndarray) and data.dtype.names:
        return pd.DataFrame(data, copy=True)
    hint = " Call .collect() on it first." if hasattr(data, "collect") else ""
    hint = " For one row, use frame.iloc[[i]]." if isinstance(data, pd.Series) else hint
    raise LcpiError(
        f"{argument} must be a table with named columns (a pandas or polars frame, an Arrow table or a dict of "
        f"arrays), not {type(data).__name__}.{hint}"
    )


def snapshot(data: FrameLike, argument: str = "data") -> pd.DataFrame:
    """A frame that later edits to `data` cannot reach. pandas 3 copies only when one is made."""
    return as_frame(data, argument).copy(deep=int(pd.__version__.split(".")[0]) < 3)


def get_column(frame: pd.DataFrame, name: str, argument: str = "data") -> pd.Series:
    if name not in frame.columns:
        raise unknown_column(name, frame.columns, argument)
    column = frame[name]
    if isinstance(column, pd.DataFrame):
        raise LcpiError(
            f"{argument} has {column.shape[1]} columns named {name!r}. Rename or drop the extra ones."
        )
    return column


def unknown_column(name: str, columns: Iterable[str], argument: str = "data") -> LcpiError:
    """The error for a column that is not there, with the likeliest cause."""
    names = list(columns)
    return ColumnError(f"{argument} has no column {name!r}. {_likely_cause(name, names)}", name)


def _likely_cause(name: str, names: list[str]) -> str:
    if not names:
        return "It has no columns at all."
    for separator in ";\t|,":
        if len(names) <= 2 and separator in names[0]:
            return f"Its header {names[0]!r} was not split: read the file with sep={separator!r}."
    folded = {other.strip().casefold(): other for other in names}
    for match in difflib.get_close_matches(name.casefold()[:200], folded, n=1, cutoff=0.6):
        nearest = folded[match]
        if nearest != nearest.strip():
            return f"Did you mean {nearest!r}? Remove the stray spaces with data.columns.str.strip()."
        quoting = "" if nearest.replace(".", "_").isidentifier() else " In a formula, put it in backticks."
        return f"Did you mean {nearest!r}?{quoting}"
    titled = len(names) == 1 and not names[0].isidentifier()
    if titled or 2 * sum(other.startswith("Unnamed: ") for other in names) >= len(names):
        return (
            f"Its columns are {listing(names)}. If the file has a title above its header, read it with "
            "skiprows=; if it has another separator or encoding, with sep= or encoding=."
        )
    return f"Its columns are {listing(names, 12)}."


@dataclass(frozen=True)
class GivenRows:
    """Some rows of a frame. Taking fewer copies nothing, and they all share the `memo`."""

    whole: pd.DataFrame
    places: IntArray
    memo: dict[object, Any] = field(default_factory=dict)  # what a slow model has said of the whole frame

    def take(self, rows: Rows) -> "GivenRows":
        return replace(self, places=self.places[rows])

    def moved(self, changes: Mapping[str, FloatArray]) -> "GivenRows":
        """With those amounts added to any of its columns that they name. For times they are days."""
        if not (names := set(changes) & set(self.whole.columns)):
            return self
        frame = self.whole.take(self.places)
        for name in names:
            column, change = frame[name], changes[name]
            if column.dtype.kind in "Mm":
                frame[name] = (column + pd.to_timedelta(change, "D").round("s")).astype(column.dtype)
            elif column.dtype.kind in "fiu":
                frame[name] = column + (
                    change if column.dtype.kind == "f" else np.round(change).astype(np.int64)
                )
        return GivenRows(frame, np.arange(len(frame)))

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
