"""The design of the study: which columns give each row's cluster, time and weights."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from lcpi._arrays import BoolArray, FloatArray, IntArray, Rows
from lcpi._errors import ColumnError, LcpiError, counted, warn
from lcpi._records import record
from lcpi.data import columns
from lcpi.data.frames import get_column, unknown_column
from lcpi.data.labels import Labels, by_value, refuse_disguised
from lcpi.data.scope import Later, LaterInNewClusters, LikeThese, NewClusters
from lcpi.data.spacing import check_spacing
from lcpi.data.splits import ClusterSplitter, Splitter, TimeSplitter
from lcpi.data.timeline import SLACK, Horizon, Timeline
from lcpi.data.times import days, is_period, zone_of

LEAST_BEFORE_HORIZON = 0.4  # of the rows; with fewer, no origin's fit is like the final one
FEWEST_UNITS = 3  # clusters or distinct times, so that a fold's model can still hold one out

NAMES_OF_UNITS = ("year", "quarter", "month", "week", "day", "hour", "minute", "period", "wave", "visit")


@dataclass(frozen=True)
class RowDesign:
    """Each row's sampling weight, and the unit within which rows may be correlated. None means all equal, or none."""

    weights: FloatArray | None = None
    units: IntArray | None = None  # comparable between frames, and so between partitions

    def weights_or_ones(self, rows: int) -> FloatArray:
        return np.ones(rows) if self.weights is None else self.weights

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


def _read_times(
    frame: pd.DataFrame, name: str, argument: str, in_days: bool = False
) -> tuple[FloatArray, bool]:
    """Times as numbers, NaN where missing, and whether they are in days. An ordered factor counts its levels."""
    series = get_column(frame, name, argument)
    if isinstance(series.dtype, pd.CategoricalDtype) and series.dtype.ordered and not in_days:
        return np.where(series.isna(), np.nan, series.cat.codes), False
    series = columns.unwrapped(series)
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


def _check_horizon(line: Timeline, name: str, unit: str) -> None:
    opening = f"the horizon is {line.horizon:g}{unit}, but the times in {name!r}"
    if line.horizon > line.longest_horizon + SLACK * line.step:
        raise LcpiError(
            f"{opening} span only {np.ptp(line.times):g}{unit}, so it cannot be tried on these rows. Give a shorter "
            "horizon=, at best under half of that."
        )
    if line.horizon > line.step and line.share_before_horizon < LEAST_BEFORE_HORIZON:
        warn(
            f"{opening} span only {np.ptp(line.times):g}{unit}. It can be tried only from the first "
            f"{line.share_before_horizon:.0%} of the rows, so the figures are rough. Give a shorter horizon=."
        )
    if line.horizon < line.step / 2:
        warn(
            f"{opening} are typically {line.step:g}{unit} apart, so the figures are for one step ahead. For dates, a "
            'number counts days; for months, write "3 months".'
        )


@record("study")
class Study:
    """The names of those columns, and what the labeled rows showed of them."""

    cluster: str | None = None
    time: str | None = None
    sampling_weights: str | None = None
    var_weights: str | None = None
    clusters: int = 0
    horizon: float = 0.0  # how far ahead the figures are for
    time_in_days: bool = False
    effective_rows: float = 0.0  # Kish's, under sampling weights
    mean_weight: float = 1.0  # of the sampling weights, as they were given
    stretch: float = 0.0  # of time, whose rows a confidence interval takes as one unit; if 0, the horizon

    @property
    def dependence(self) -> str | None:
        """The column that makes rows dependent; of the two, the cluster."""
        return self.cluster or self.time

    @property
    def scope(self) -> LikeThese:
        """Which rows the figures are for."""
        if self.time is None:
            kind = LikeThese if self.cluster is None else NewClusters
        else:
            kind = Later if self.cluster is None else LaterInNewClusters
        horizon = self.describe(self.horizon)
        return kind(
            self.cluster or "", self.clusters, self.time or "", horizon, self.sampling_weights is not None
        )

    def shared_with(self, fitted: pd.DataFrame, frame: pd.DataFrame, argument: str) -> dict[str, int]:
        """How many rows of a frame are not new in each way that they should be, beside the rows that were `fitted`."""
        present, counts = self.optional_columns(frame), {}
        if self.cluster in present:
            ours, theirs = (
                np.asarray(self.rows(*own).units) for own in ((fitted, "data"), (frame, argument))
            )
            counts[f"are in clusters of {self.cluster!r} that the fit has seen"] = int(
                np.isin(theirs, ours).sum()
            )
        if self.time in present:
            early = self.times(frame, argument) <= self.times(fitted).max()
            counts[f"are no later in {self.time!r} than the last training row"] = int(early.sum())
        return counts

    def with_time(self, time: str | None) -> "Study":
        if time is not None and time == self.cluster:
            raise LcpiError(
                f"cluster= and time= are both {time!r}. Give it as one of them, not both: later times are new ones."
            )
        return replace(self, time=time)

    def describe(self, lead: float, digits: int = 4) -> str:
        """A stretch of time, in words."""
        unit = "day"
        for smaller, factor in (("hour", 24), ("minute", 60), ("second", 60)):
            if self.time_in_days and lead < 0.999:
                unit, lead = smaller, lead * factor
        lead = round(lead) if self.time_in_days and lead > 60 else lead
        amount = f"{float(f'{lead:.{digits}g}'):,.10g}"
        plural = "" if amount == "1" else "s"
        name = str(self.time).lower().removesuffix("s")
        if self.time_in_days or name in NAMES_OF_UNITS:
            return f"{amount} {unit if self.time_in_days else name}{plural}"
        return f"{amount} unit{plural} of {self.time}"

    def optional_columns(self, frame: object) -> list[str]:
        """Those that another frame is read for, if it has them."""
        present = {str(name) for name in getattr(frame, "columns", ())}
        return [
            name
            for name in (self.cluster, self.time, self.sampling_weights)
            if name is not None and name in present
        ]

    def times(self, frame: pd.DataFrame, argument: str = "data") -> FloatArray:
        """Each row's time; NaN where it is missing."""
        return _read_times(frame, str(self.time), argument, self.time_in_days)[0]

    def _keys(self, frame: pd.DataFrame) -> dict[str, FloatArray]:
        """By option: each row's time, and the rank of its cluster's label; NaN where it is missing."""
        keys = {} if self.time is None else {"time": self.times(frame)}
        if self.cluster is not None:
            labels = Labels.of(get_column(frame, self.cluster), self.cluster)
            keys["cluster"] = np.where(
                labels.codes < 0, np.nan, labels.positions(sorted(labels.levels, key=by_value))
            )
        return keys

    def rows(self, frame: pd.DataFrame, argument: str) -> RowDesign:
        """The weights and units of any frame that has the columns. Rows without a cluster or time share a unit."""
        present = self.optional_columns(frame)
        weights = None
        units = None
        if self.sampling_weights in present:
            weights = read_weights(frame, self.sampling_weights, "sampling_weights", argument)
        if self.cluster in present:
            labels = Labels.of(get_column(frame, self.cluster, argument), self.cluster)
            names = np.array([*map(repr, labels.levels), ""], dtype=object)
            units = pd.util.hash_array(names).view(np.int64)[labels.codes]
        elif self.time in present:
            units = np.floor(
                np.nan_to_num(self.times(frame, argument)) / (self.stretch or self.horizon)
            ).astype(np.int64)
        return RowDesign(weights, units)

    def usable(self, frame: pd.DataFrame) -> tuple[dict[str, BoolArray], BoolArray]:
        """Where each column of `data` is missing, and where the sampling weight is 0."""
        missing = {getattr(self, option): np.isnan(keys) for option, keys in self._keys(frame).items()}
        zero = np.zeros(len(frame), dtype=bool)
        if self.var_weights is not None:
            read_weights(frame, self.var_weights, "var_weights", "data")
        if self.sampling_weights is not None:
            weights = read_weights(frame, self.sampling_weights, "sampling_weights", "data")
            if not np.any(weights > 0):
                raise LcpiError(
                    f"sampling_weights={self.sampling_weights!r} is 0 or missing in every row of data."
                )
            missing[self.sampling_weights] = np.isnan(weights)
            zero = weights == 0
        return missing, zero

    def splitter(self, frame: pd.DataFrame, rows: IntArray) -> Splitter:
        """How a learner splits some rows of `data`, in that order. Clusters come before times."""
        splitter = Splitter(len(rows))
        for option, keys in self._keys(frame).items():
            if (count := len(np.unique(keys[rows]))) < FEWEST_UNITS:
                noun = "cluster" if option == "cluster" else "distinct time"
                raise LcpiError(
                    f"{option}={getattr(self, option)!r} leaves {counted(count, noun)} to fit on, too few to split; at "
                    f"least {FEWEST_UNITS} are needed. With so few, make it a term of the formula instead."
                )
            splitter = (ClusterSplitter if option == "cluster" else TimeSplitter).of(keys[rows])
        return splitter

    def hold_out(self, frame: pd.DataFrame, rows: IntArray, share: float, seed: int) -> BoolArray:
        """Which of those rows make a calibration share."""
        splitter = self.splitter(frame, rows)
        if self.time is None or self.cluster is None:
            return splitter.hold_out(share, seed)
        clusters = np.asarray(splitter.units())
        latest = TimeSplitter.of(self.times(frame)[rows]).hold_out(share, seed)
        whole = np.isin(clusters, clusters[latest])
        if whole.sum() > 2 * latest.sum():
            raise LcpiError(
                f"calibration={share:g} needs rows that are both later and of other clusters, but the clusters of "
                f"{self.cluster!r} last through time. Leave calibration= out, or give it a frame of such rows."
            )
        return whole

    def timeline(
        self, frame: pd.DataFrame, rows: IntArray, splitter: Splitter, given: Horizon | None
    ) -> Timeline | None:
        """That of the rows fitted, with the horizon in the units of their times."""
        if self.time is None and given is not None:
            raise LcpiError(
                "horizon= says how far ahead you will predict, so it needs time=, the column of times."
            )
        if self.time is None:
            return None
        times, in_days = _read_times(frame, self.time, "data")
        check_spacing(frame[self.time].iloc[rows], times[rows], in_days)
        clusters = splitter.clusters()
        if given is None:
            return Timeline.of(times[rows], None, clusters)
        if given.is_duration and not in_days:
            raise LcpiError(
                f"horizon is a duration, but time={self.time!r} holds no dates. Give a number, in its units."
            )
        horizon = given.amount
        if is_period(column := columns.unwrapped(frame[self.time])) and not given.is_duration:
            first = column.dropna().iloc[0]  # 48 periods even out the lengths of months and years
            horizon *= ((first + 48).start_time - first.start_time) / pd.Timedelta(days=48)
        line = Timeline.of(times[rows], horizon, clusters)
        _check_horizon(line, self.time, " days" if in_days else "")
        return line

    def observed(
        self, frame: pd.DataFrame, rows: IntArray, splitter: Splitter, timeline: Timeline | None
    ) -> tuple["Study", FloatArray | None]:
        """With the figures of the rows fitted; and their sampling weights, with a mean of 1."""
        study, weights = self, None
        if timeline is not None:
            in_days = _read_times(frame, str(self.time), "data")[1]
            study = replace(study, horizon=timeline.horizon, time_in_days=in_days, stretch=timeline.stretch)
        if self.cluster is not None:
            study = replace(study, clusters=len(np.unique(np.asarray(splitter.units()))))
        if self.sampling_weights is not None:
            weights = read_weights(frame, self.sampling_weights, "sampling_weights", "data")[rows]
            study = replace(study, mean_weight=float(weights.max() * np.mean(weights / weights.max())))
            weights = (scaled := weights / weights.max()) / scaled.mean()
            study = replace(study, effective_rows=float(len(weights) / np.mean(weights**2)))
        return study, weights
