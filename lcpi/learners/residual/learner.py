"""The residual method: fit the mean, then fit the variance to its held-out squared residuals."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from lcpi._arrays import FloatArray
from lcpi._errors import listing, warn
from lcpi._progress import advance
from lcpi._records import record
from lcpi.densities.location_scale import LocationScale
from lcpi.formula.encoder import PARTS, Design
from lcpi.formula.layout import Layout
from lcpi.learners.base import Fit, FitMethod, Learner, Loss, MethodFit, Predictor, squared_error
from lcpi.learners.regression import Description, Regression
from lcpi.learners.residual.methods import fit_forest, fit_knn
from lcpi.samples.sample import (
    FeatureSample,
    Sample,
    part_features,
    refuse_perfect_fit,
    scale_floor,
    scale_limits,
)

# The shares of constant variance that may be mixed into the fitted one.
SHRINKAGES = np.array([0.001, 0.003, 0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1])
MEAN_SEED, VARIANCE_SEED = 4, 8  # added to the fit's seed; any two would do, but others would move the pins
SMALL_LEVEL = 10  # rows; from fewer, the fifth that a refit lacks is much of what is known of the level


@record("constant-predictor")
class ConstantPredictor:
    """The same value for every row."""

    value: float

    def __call__(self, features: FloatArray) -> FloatArray:
        return np.full(len(features), self.value)


def _by_name(method: FitMethod | Predictor) -> bool:
    """Whether it takes a DataFrame."""
    return getattr(method, "by_name", False)


def _shrinkage(squares: FeatureSample, predicted: FloatArray) -> tuple[float, float]:
    """The share of constant variance to mix in that gives the best held-out likelihood, and that loss."""
    positive = np.maximum(predicted, 0)
    level = squares.average(squares.target)
    variances = ((1 - share) * positive + share * level for share in SHRINKAGES)
    losses = [squares.average(np.log(variance) + squares.target / variance) for variance in variances]
    return float(SHRINKAGES[np.argmin(losses)]), min(losses)


def variance_loss(sample: FeatureSample, predicted: FloatArray) -> float:
    return _shrinkage(sample, predicted)[1]


@record("residual")
class ResidualRegression(Regression):
    """A mean, and a variance that is shrunk toward its average, so that it is never 0 or negative."""

    mean: Predictor
    variance: Predictor
    shrinkage: float
    average: float
    least_scale: float
    most_scale: float

    def scale(self, predicted: FloatArray) -> FloatArray:
        variance = (1 - self.shrinkage) * np.maximum(predicted, 0) + self.shrinkage * self.average
        return np.clip(np.sqrt(variance), self.least_scale, self.most_scale)

    def predict(self, design: Design) -> LocationScale:
        mean = part_features(design, "mean", _by_name(self.mean))
        matrices = not (_by_name(self.mean) or _by_name(self.variance))
        same = matrices and design.same("mean features", "variance features")
        variance = self.variance(mean if same else part_features(design, "variance", _by_name(self.variance)))
        return LocationScale(self.mean(mean), self.scale(variance))

    def describe(self) -> Description:
        return Description(variance="the mean's terms, fitted to the squared held-out residuals")


def fit_constant(sample: FeatureSample, loss: Loss, seed: int) -> MethodFit:
    target, weights = sample.target, sample.weights_or_ones()
    held_out = (weights @ target - weights * target) / (weights.sum() - weights)
    for fold in sample.splitter.leave_out(seed) or ():
        held_out[fold.test] = np.average(target[fold.train], weights=weights[fold.train])
    return MethodFit(ConstantPredictor(sample.average(target)), held_out, "constant")


def _run(method: FitMethod, rows: FeatureSample, loss: Loss, seed: int) -> MethodFit:
    fit = (method if rows.features.shape[1] else fit_constant)(rows, loss, seed)
    advance()
    return fit


def _by_precision(rows: FeatureSample, sample: Sample, method: FitMethod) -> FeatureSample:
    """The mean's rows, weighted by what the variance's offset says of their precision, if the method can."""
    offset = sample.design.offset("variance")
    if offset is None or not getattr(method, "takes_weights", True):
        return rows
    weights = rows.weights_or_ones() * np.exp(offset.min() - offset)
    unit = rows.weight_unit * (
        weights.mean() * np.exp(-offset.min()) if sample.design.encoder.study.var_weights else 1
    )
    return replace(rows, weights=weights / weights.mean(), weight_unit=float(unit))


def _warn_if_expanded(layout: Layout) -> None:
    if len(layout.names) > len(set(layout.terms)):
        warn(
            "the learner picks columns by position, but is given one for each level or basis function: "
            f"{listing(layout.names, 12)}. Make the positions refer to these, or wrap it in lcpi.Estimator, which "
            "gives it a DataFrame."
        )


def fit_mean(
    method: FitMethod, sample: Sample, seed: int, by_position: bool, is_given: bool = False
) -> MethodFit:
    """`is_given` says that the user knows the method to be already fitted."""
    if by_position:
        _warn_if_expanded(sample.design.layout("mean features"))
    rows = _by_precision(sample.features("mean", _by_name(method)), sample, method)
    mean = _run(method, rows, squared_error, seed + MEAN_SEED)
    if mean.prefit and not is_given:
        warn(
            f"the learner {mean.tuning} is already fitted, so its residuals cannot be held out. Every figure "
            "assumes that it has not seen these rows; if it has, the coverage is far lower than shown. Give it "
            "unfitted, or give new rows and lcpi.Estimator(model, prefit=True)."
        )
    refuse_perfect_fit(sample.y, float(np.sqrt(np.mean((sample.y - mean.held_out) ** 2))))
    return mean


@dataclass
class ResidualLearner(Learner):
    """A learner made of one method for the mean and one for the variance."""

    name: str
    mean: FitMethod
    variance: FitMethod
    leaves_out_singly: bool = True  # the mean's method holds out one row at a time, and not whole folds
    by_position: bool = False  # it treats the columns differently according to their places
    given_mean: Callable[[Sample], FloatArray] | None = None

    needs_features = True
    steps = 2

    def __post_init__(self) -> None:
        methods = zip(PARTS, (self.mean, self.variance), strict=True)
        self.own_parts = tuple(part for part, method in methods if _by_name(method))
        self.needs_trend = self.mean in (fit_forest, fit_knn)

    def fit(self, sample: Sample, robust: bool, seed: int) -> dict[str, Fit]:
        back, sample = np.argsort(sample.order), sample.take(sample.order)
        y, offset = sample.y, sample.design.offset("variance")
        mean = fit_mean(self.mean, sample, seed, self.by_position, is_given=self.given_mean is not None)
        squares = (y - mean.held_out) ** 2
        squares = squares if offset is None else squares * np.exp(-offset)
        rows = sample.with_response(squares).features("variance", _by_name(self.variance))
        variance = _run(self.variance, rows, variance_loss, seed + VARIANCE_SEED)
        shrinkage = _shrinkage(rows, variance.held_out)[0]
        sd = float(np.sqrt(rows.average(squares)))
        floor = scale_floor(y, sd) if offset is None else 1e-5 * sd
        unlimited = ResidualRegression(mean.predictor, variance.predictor, shrinkage, sd**2, floor, np.inf)
        scale = unlimited.scale(variance.held_out)
        least, most = scale_limits(scale, sample)

        held_out = LocationScale(mean.held_out[back], scale[back])
        description = f"{self.name} (mean: {mean.tuning}; variance: {variance.tuning})"
        prefit = mean.prefit or (variance.prefit and _by_name(self.variance))
        regression = replace(unlimited, least_scale=least, most_scale=most)
        return {self.name: Fit(regression, lambda: held_out, description, prefit=prefit)}

    def for_mean_alone(self) -> Learner:
        return replace(self, variance=fit_constant)

    def prefers_own_held_out(self, fit: Fit, sample: Sample) -> bool:
        sizes = (np.bincount(codes)[codes] for codes in sample.design.level_codes())
        has_small_levels = any(np.median(own) < SMALL_LEVEL for own in sizes)
        return self.leaves_out_singly and has_small_levels
