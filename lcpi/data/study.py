"""The design of the study: which columns give each row's cluster, time and weights."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from lcpi._arrays import BoolArray, FloatArray, IntArray, Rows
from lcpi._errors import ColumnError, LcpiError, counted
from lcpi._records import record
from lcpi.data import columns
from lcpi.data.frames import get_column, unknown_column
from lcpi.data.labels import Labels, by_value
from lcpi.data.splits import TIME_BLOCKS, ClusterSplitter, Splitter, TimeSplitter
from lcpi.data.text import refuse_disguised
from lcpi.data.times import days, zone_of

FEWEST_CLUSTERS = 3  # so that a fold's model can still hold one out


@dataclass(frozen=True)
class RowDesign:
    """Each row's sampling weight, and the unit within which rows may be correlated. None means all equal, or none."""

    weights: FloatArray | None = None
    units: IntArray | None = None  # comparable between frames, and so between partitions

    def take(self, rows: Rows) -> "RowDesign":
        return RowDesign(
            None if self.weights is None else self.weights[rows],
            None if self.units is None else self.units[rows],
        )


def read_weights(frame: pd.DataFrame, name: str, option: str, argument: str) -> FloatArray:
    """A column of weights, NaN where missing. A sampling weight may be 0, but a variance cannot be divided by it."""
    if name not in frame.columns:
        raise ColumnError(f"{option}= needs a column: {unknown_column(name, frame.columns, argument)}", name)
    series = get_column(frame, name, argument)
    if columns.kind_of(series) not in ("number", "boolean") and series.notna().any():
        refuse_disguised(name, Labels.of(series, name), "")
        raise LcpiError(f"{option}={name!r} must be a column of numbers, and in {argument} it is not.")
    weights = columns.widened(columns.read(series, "number")[0])
    weights = np.where(series.isna(), np.nan, weights)
    positive = option == "var_weights"
    if np.any(bad := (weights < 0) | np.isinf(weights) | ((weights == 0) & positive)):
        first = int(np.argmax(bad))
        raise LcpiError(
            f"{option}={name!r} must be finite and {'positive' if positive else 'not negative'}, but is not in "
            f"{counted(int(bad.sum()))} of {argument}, such as {weights[first]:g} in row {frame.index[first]}. "
            "Correct or remove those rows."
        )
    return weights


def _read_times(frame: pd.DataFrame, name: str, argument: str) -> tuple[FloatArray, bool]:
    """Times as numbers, NaN where missing, and whether they are in days."""
    series = get_column(frame, name, argument)
    if isinstance(series.dtype, pd.CategoricalDtype) and series.dtype.ordered:
        return np.where(series.isna(), np.nan, series.cat.codes), False
    if (kind := columns.kind_of(series)) in ("date", "duration"):
        return days(columns.read(series, kind, zone_of(series, kind))[0]), True
    if kind == "label":
        refuse_disguised(name, Labels.of(series, name), "")
        raise LcpiError(f"time={name!r} has no order. Give numbers, dates or an ordered Categorical.")
    times = np.where(series.isna(), np.nan, columns.widened(columns.read(series, "number")[0]))
    if np.isinf(times).any():
        raise LcpiError(
            f"time={name!r} is infinite in {counted(int(np.isinf(times).sum()))}. Correct or remove those."
        )
    return times, False


@record("study")
class Study:
    """The names of those columns, and what the labeled rows showed of them."""

    cluster: str | None = None
    time: str | None = None
    sampling_weights: str | None = None
    var_weights: str | None = None
    clusters: int = 0
    horizon: float = 0.0  # the furthest that cross-validation predicts ahead, on average over its folds
    time_in_days: bool = False
    effective_rows: float = 0.0  # Kish's, under sampling weights

    @property
    def dependence(self) -> str | None:
        """The column that makes rows dependent."""
        return self.cluster or self.time

    def optional_columns(self, frame: object) -> list[str]:
        """Those that another frame is read for, if it has them."""
        present = {str(name) for name in getattr(frame, "columns", ())}
        return [
            name for name in (self.dependence, self.sampling_weights) if name is not None and name in present
        ]

    def keys(self, frame: pd.DataFrame, argument: str) -> FloatArray | None:
        """Each row's time, or the rank of its cluster's label; NaN where it is missing."""
        if self.time is not None:
            return _read_times(frame, self.time, argument)[0]
        if self.cluster is None:
            return None
        labels = Labels.of(get_column(frame, self.cluster, argument), self.cluster)
        return np.where(labels.codes < 0, np.nan, labels.positions(sorted(labels.levels, key=by_value)))

    def rows(self, frame: pd.DataFrame, argument: str) -> RowDesign:
        """The weights and units of any frame that has the columns. Rows without a cluster or time share a unit."""
        present, weights, units = self.optional_columns(frame), None, None
        if self.sampling_weights in present:
            weights = read_weights(frame, self.sampling_weights, "sampling_weights", argument)
        if self.cluster in present:
            labels = Labels.of(get_column(frame, self.cluster, argument), self.cluster)
            names = np.array([*map(repr, labels.levels), ""], dtype=object)
            units = pd.util.hash_array(names).view(np.int64)[labels.codes]
        elif self.time in present:  # stretches as long as a fold's block
            times = np.nan_to_num(_read_times(frame, self.time, argument)[0])
            units = np.floor(times / self.horizon).astype(np.int64)
        return RowDesign(weights, units)

    def usable(self, frame: pd.DataFrame) -> tuple[dict[str, BoolArray], BoolArray]:
        """Where each column of `data` is missing, and where the sampling weight is 0."""
        missing, zero = {}, np.zeros(len(frame), dtype=bool)
        if (keys := self.keys(frame, "data")) is not None:
            missing[str(self.dependence)] = np.isnan(keys)
        if self.var_weights is not None:
            read_weights(frame, self.var_weights, "var_weights", "data")
        if self.sampling_weights is not None:
            weights = read_weights(frame, self.sampling_weights, "sampling_weights", "data")
            if not np.any(weights > 0):
                raise LcpiError(
                    f"sampling_weights={self.sampling_weights!r} is 0 or missing in every row of data."
                )
            missing[self.sampling_weights], zero = np.isnan(weights), weights == 0
        return missing, zero

    def splitter(self, frame: pd.DataFrame, rows: IntArray) -> Splitter:
        """The splitter of some rows of `data`, in that order."""
        if (keys := self.keys(frame, "data")) is None:
            return Splitter(len(rows))
        count, fewest = len(np.unique(keys[rows])), FEWEST_CLUSTERS if self.cluster else TIME_BLOCKS
        if count < fewest:
            option, noun = ("cluster", "cluster") if self.cluster else ("time", "distinct time")
            raise LcpiError(
                f"{option}={self.dependence!r} leaves {counted(count, noun)} to fit on, too few to split; at least "
                f"{fewest} are needed. With so few, make it a term of the formula instead."
            )
        return (ClusterSplitter if self.cluster else TimeSplitter).of(keys[rows])

    def observed(
        self, frame: pd.DataFrame, rows: IntArray, splitter: Splitter
    ) -> tuple["Study", FloatArray | None]:
        """With the figures of the rows fitted; and their sampling weights, with a mean of 1."""
        study, weights = self, None
        if self.time is not None and isinstance(splitter, TimeSplitter):
            times, in_days = _read_times(frame, self.time, "data")
            gaps = [
                times[rows][test].max() - times[rows][train].max()
                for train, test in splitter.validation_folds(0, 0)
            ]
            study = replace(study, horizon=float(np.mean(gaps)), time_in_days=in_days)
        elif (codes := splitter.units()) is not None:
            study = replace(study, clusters=int(codes.max()) + 1)
        if self.sampling_weights is not None:
            weights = read_weights(frame, self.sampling_weights, "sampling_weights", "data")[rows]
            weights = (scaled := weights / weights.max()) / scaled.mean()
            study = replace(study, effective_rows=float(len(weights) / np.mean(weights**2)))
        return study, weights
