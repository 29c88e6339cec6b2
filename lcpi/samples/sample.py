"""The labeled rows, as the one object that a learner is given; their scaling, and the limits on σ̂."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from lcpi._arrays import FloatArray, IntArray, Rows, robust_spread
from lcpi._errors import LcpiError
from lcpi._records import UserValue, record
from lcpi.data.splits import Splitter
from lcpi.densities.intervals import Intervals
from lcpi.densities.transformed import Transform
from lcpi.formula.encoder import Design, Part
from lcpi.formula.factors import Categorical
from lcpi.formula.term_frame import NamedRows

SORTING_FACTORS = 12  # rows that tie on the response and on this many factors are left in their order


Features: TypeAlias = UserValue  # a matrix; or for an `lcpi.Estimator`, `NamedRows`
EXAMINED_ROWS = 5_000
# A standard deviation this many times the spread of the bulk is due to a few wild values, such as a code of
# 999999999. Standardising by it would merge all the others in float32, so the bulk's spread is used.
WILD = 30.0
SCALE_MARGIN = 10.0  # σ̂ on new rows stays within this factor of its range on the labeled rows
# On a log scale the mean of y grows as exp(σ²/2), so σ̂ may hardly pass its labeled range, unless it is small.
TRANSFORMED_MARGIN, HARMLESS_LOG_SCALE = 1.05, 0.5


def part_features(design: Design, part: Part, by_name: bool) -> Features:
    return NamedRows(design, part) if by_name else design.matrix(f"{part} features")


def _some(weights: FloatArray | None, rows: Rows) -> FloatArray | None:
    return None if weights is None else weights[rows] / weights[rows].mean()


@dataclass(frozen=True)
class Sample:
    """The design, the response and the weights, with the splitter that every held-out prediction must obey."""

    design: Design
    y: FloatArray
    splitter: Splitter
    weights: FloatArray | None = None  # sampling weights, with a mean of 1
    ties: FloatArray | None = None  # the `tie_widths` of the response
    transform: Transform | None = None  # that y has been given
    # Under censoring; y then only serves to start a fit and to order the rows.
    intervals: Intervals | None = None
    is_fold: bool = False  # the fit is only for validation, and needs neither its tests nor its last digits

    def __len__(self) -> int:
        return len(self.y)

    @property
    def least_values(self) -> FloatArray:
        """The response, or the lower end of its interval if that is finite."""
        return (
            self.y
            if self.intervals is None
            else np.where(np.isinf(self.intervals.low), self.y, self.intervals.low)
        )

    @property
    def has_spike(self) -> bool:
        """Whether many responses share a value for another reason than rounding. It may become a pile."""
        return self.ties is not None and bool(np.isinf(self.ties).any())

    @property
    def is_range_limited(self) -> bool:
        """Whether the range of y must limit σ̂: with ties, unless an offset puts σ̂ on another scale."""
        return self.ties is not None and "variance" not in self.design.encoder.offsets

    def less_offset(self) -> "Sample":
        """With the mean's offset taken from the response, as a learner gets it."""
        offset = self.design.offset("mean")
        return self if offset is None else replace(self, y=self.y - offset)

    def transformed(self, transform: Transform) -> "Sample":
        ties = None if self.ties is None else self.ties * np.exp(transform.log_jacobian(self.y))
        intervals = None if self.intervals is None else self.intervals.transformed(transform.forward)
        return replace(self, y=transform.forward(self.y), ties=ties, transform=transform, intervals=intervals)

    def take(self, rows: Rows) -> "Sample":
        ties = None if self.ties is None else self.ties[rows]
        return replace(
            self,
            design=self.design.take(rows),
            y=self.y[rows],
            splitter=self.splitter.take(rows),
            weights=_some(self.weights, rows),
            ties=ties,
            intervals=None if self.intervals is None else self.intervals.take(rows),
        )

    def weights_or_ones(self) -> FloatArray:
        return np.ones(len(self)) if self.weights is None else self.weights

    def with_response(self, y: FloatArray) -> "Sample":
        return replace(self, y=y)

    def features(self, part: Part, by_name: bool = False) -> "FeatureSample":
        features = part_features(self.design, part, by_name)
        unit = self.design.encoder.study.mean_weight
        return FeatureSample(features, self.y, self.splitter, self.weights, self.transform, unit)

    @cached_property
    def order(self) -> IntArray:
        """An order that depends on the rows' values alone, so that random steps ignore how a frame is sorted."""
        order = np.argsort(self.y, kind="stable")
        if np.all(np.diff(self.y[order]) > 0):
            return order
        keys = []
        for label, values in self.design.values.items():
            if isinstance(factor := self.design.encoder.factors[label], Categorical):
                values = np.argsort(np.argsort([str(level) for level in factor.levels]))[values]
            keys.append(values if values.ndim == 1 else values[:, 0])
        ends = None if self.intervals is None else self.intervals.high - self.intervals.low
        design = (values for values in (ends, self.weights, self.splitter.units()) if values is not None)
        return np.lexsort([*design, *keys[:SORTING_FACTORS][::-1], self.y])


@dataclass(frozen=True)
class FeatureSample:
    """A sample as a regressor sees it: a matrix of features, and a target. Without `weights`, all are 1."""

    features: Features
    target: FloatArray
    splitter: Splitter
    weights: FloatArray | None = None
    transform: Transform | None = None  # that the response has been given
    weight_unit: float = 1.0  # times `weights`, it gives the user's own

    def __len__(self) -> int:
        return len(self.target)

    def take(self, rows: Rows) -> "FeatureSample":
        weights = None if self.weights is None else self.weights[rows]
        splitter = self.splitter.take(rows)
        return replace(
            self, features=self.features[rows], target=self.target[rows], splitter=splitter, weights=weights
        )

    def weights_or_ones(self) -> FloatArray:
        return np.ones(len(self)) if self.weights is None else self.weights

    def average(self, values: FloatArray) -> float:
        return float(np.average(values, weights=self.weights))


@record("scaler")
class Scaler:
    """Standardises features. The result is rounded to float32, so that it does not depend on their units."""

    centre: FloatArray
    spread: FloatArray

    @staticmethod
    def of(features: FloatArray) -> "Scaler":
        spread = np.where(np.ptp(features, axis=0) > 0, features.std(axis=0), np.inf)
        centre = features.mean(axis=0)
        for index, column in enumerate(features[:: len(features) // EXAMINED_ROWS + 1].T):
            distinct = np.unique(column)
            if 0 < WILD * (bulk := robust_spread(distinct)) < spread[index] and len(distinct) > 2:
                centre[index], spread[index] = np.median(distinct), bulk
        return Scaler(centre, spread)

    def __call__(self, features: FloatArray) -> FloatArray:
        standard = np.clip((features - self.centre) / self.spread, -1e15, 1e15)
        return np.round(standard, 9).astype(np.float32)


def scale_limits(scale: FloatArray, sample: Sample, logarithmic: bool = False) -> tuple[float, float]:
    """The range of σ̂ on new rows, from its values on the labeled ones. A log link makes it `logarithmic`."""
    encoder = sample.design.encoder
    # Every forecast extrapolates, and a trend in σ̂ that the user did not ask for must not be carried on.
    margin = 1.0 if encoder.study.scope.extrapolates and encoder.variance is None else SCALE_MARGIN
    most = float(scale.max()) * margin
    if logarithmic or sample.transform is not None:
        most = min(most, max(float(scale.max()) * TRANSFORMED_MARGIN, HARMLESS_LOG_SCALE))
    if sample.is_range_limited:  # a slope fitted to the tied rows may take σ̂ past what the range of y allows
        most = min(most, max(float(np.ptp(sample.y)) / 2, float(np.median(scale))))
    return float(scale.min()) / margin, most


def scale_floor(y: FloatArray, residual_sd: float) -> float:
    """The least σ̂, in the units of y. Tied responses would otherwise drive it to 0."""
    return 1e-5 * min(residual_sd, robust_spread(y[:: len(y) // 20_000 + 1]) or residual_sd)


def refuse_perfect_fit(y: FloatArray, residual_sd: float) -> None:
    if residual_sd <= max(1e-11 * y.std(), 4 * np.finfo(float).eps * np.abs(y).max()):
        raise LcpiError(
            "the fit is perfect: the response is an exact function of the predictors, so there is no noise to "
            "build intervals from. Check for a predictor that is computed from the response."
        )
