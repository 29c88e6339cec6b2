"""A straight trend in time, for lcpi's flexible learners. They cannot carry one on, so they fit what it leaves.

A user's own model gets none, since its loss or its constraints may suit only the response as it is.
"""

from dataclasses import dataclass, replace

import numpy as np

from lcpi._arrays import BoolArray, FloatArray
from lcpi._records import record
from lcpi.densities.base import Density
from lcpi.densities.location_scale import LocationScale
from lcpi.densities.transformed import Shifted
from lcpi.formula.encoder import Design
from lcpi.learners.base import Fit, Learner
from lcpi.learners.offset_model import FamilyOffsetLearner, with_offset
from lcpi.learners.regression import Laws, Wrapper
from lcpi.samples.sample import Sample

TREND = "[trend]"  # the label of a made-up variable
SAME_AS_TIME = 0.99  # a correlation
TRIMMED = 0.01  # of the responses, at each end


@record("trend")
class Trend:
    """A line in the variable with that label."""

    label: str
    centre: float
    slope: float

    def __call__(self, design: Design) -> FloatArray:
        return self.slope * (design.values[self.label] - self.centre)

    def as_offset(self, design: Design) -> Design:
        encoder = with_offset(design.encoder, "mean", TREND)
        return replace(design, encoder=encoder, values={**design.values, TREND: self(design)})


def _last_slope(lines: list[np.ndarray], others: FloatArray, y: FloatArray, weights: FloatArray) -> float:
    """That of the last of `lines`, by least squares. The `others` may be too many, so they have a light ridge."""
    matrix = np.column_stack([others, np.ones(len(y)), *lines])
    ridge = np.diag(np.arange(matrix.shape[1]) < others.shape[1])
    return float(
        np.linalg.lstsq(matrix.T * weights @ matrix + ridge, (weights * y) @ matrix, rcond=None)[0][-1]
    )


def _later_half(times: FloatArray) -> BoolArray:
    return times >= np.quantile(np.unique(times), 0.5, method="lower")


def fit_trend(design: Design, label: str, y: FloatArray, weights: FloatArray) -> Trend:
    """The gentler of the slopes of all rows and of the later half, so that a rise that has ended is not carried on."""
    features = design.matrix("mean features")
    spread = np.where(np.ptp(features, axis=0) > 0, features.std(axis=0), np.inf)
    standard = (features - features.mean(axis=0)) / spread
    column = design.layout("mean features").names.index(label)
    times, others = standard[:, column], np.delete(standard, column, axis=1)
    y, weights = np.clip(y, *np.quantile(y, [TRIMMED, 1 - TRIMMED])), weights / weights.mean()
    is_late = _later_half(design.values[label])
    whole = _last_slope([times], others, y, weights)
    late = _last_slope([is_late, times * ~is_late, times * is_late], others, y, weights)
    return Trend(
        label, float(features[:, column].mean()), float(np.median([0, whole, late]) / spread[column])
    )


def _moved(law: Density, shift: FloatArray) -> Density:
    return (
        replace(law, location=law.location + shift) if isinstance(law, LocationScale) else Shifted(law, shift)
    )


@record("added-trend")
class AddedTrend(Wrapper):
    """Moves each law by the trend."""

    trend: Trend

    def predict_with(self, laws: Laws) -> Density:
        return _moved(laws.of(self.inner), self.trend(laws.design))

    def for_inner(self, sample: Sample) -> Sample:
        return sample.with_response(sample.y - self.trend(sample.design))


@record("linked-trend")
class LinkedTrend(Wrapper):
    """The trend is one more offset of a family with a link."""

    trend: Trend

    def predict_with(self, laws: Laws) -> Density:
        return self.inner.predict(self.trend.as_offset(laws.design))

    def for_inner(self, sample: Sample) -> Sample:
        return replace(sample, design=self.trend.as_offset(sample.design))


@dataclass
class TrendLearner(Learner):
    """Another learner, round a trend in the variable with that label."""

    learner: Learner
    label: str

    def __post_init__(self) -> None:
        own = self.learner
        self.linear_parts, self.needs_features, self.steps = own.linear_parts, own.needs_features, own.steps
        self.takes_offset, self.combines = own.takes_offset, own.combines

    def fit(self, sample: Sample, robust: bool, seed: int) -> dict[str, Fit]:
        if isinstance(self.learner, FamilyOffsetLearner):
            halves = _later_half(sample.design.values[self.label]).astype(int)
            trend = fit_trend(sample.design, self.label, *self.learner.working_response(sample, halves))
            fits = self.learner.fit(replace(sample, design=trend.as_offset(sample.design)), robust, seed)
            fits = {
                name: replace(fit, regression=LinkedTrend(fit.regression, trend))
                for name, fit in fits.items()
            }
        else:
            trend = fit_trend(sample.design, self.label, sample.y, sample.weights_or_ones())
            shift = trend(sample.design)
            fits = self.learner.fit(sample.with_response(sample.y - shift), robust, seed)
            fits = {name: _with_added(fit, trend, shift) for name, fit in fits.items()}
        words = f", round a straight trend in {self.label}" if trend.slope else ""
        return {name: replace(fit, description=fit.description + words) for name, fit in fits.items()}


def _with_added(fit: Fit, trend: Trend, shift: FloatArray) -> Fit:
    return replace(
        fit, regression=AddedTrend(fit.regression, trend), held_out=lambda: _moved(fit.held_out(), shift)
    )


def with_trend(learner: Learner, design: Design, times: FloatArray) -> Learner:
    """A learner that needs one gets a trend, if a term of the mean is those times, in any units."""
    if not learner.needs_trend:
        return learner
    names = design.layout("mean features").names
    correlations = {
        label: np.corrcoef(values, times)[0, 1]
        for label, values in design.values.items()
        if label in names and values.dtype.kind == "f" and values.ndim == 1 and np.ptp(values) > 0
    }
    label = max(correlations, key=correlations.__getitem__, default=None)
    return TrendLearner(learner, label) if label and correlations[label] > SAME_AS_TIME else learner
