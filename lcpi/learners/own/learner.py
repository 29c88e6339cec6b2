"""A model of the user's for the mean, to be fitted or fitted already, and a model of log σ² round it.

The regressor may have a loss or a constraint that suits only the mean, so it is not asked for the variance.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from lcpi._arrays import FloatArray, IntArray
from lcpi._errors import LcpiError, counted, warn
from lcpi._parallel import once
from lcpi._progress import advance
from lcpi._records import UserObject, record
from lcpi.densities.location_scale import LocationScale
from lcpi.densities.transformed import Log, Transform
from lcpi.formula.encoder import Design
from lcpi.formula.smooths import UNPENALISED
from lcpi.formula.term_frame import NamedRows
from lcpi.learners.auto.additive import REACH, Curve, learn_curves
from lcpi.learners.base import Fit, Learner, Loss, MethodFit, Predictor, squared_error
from lcpi.learners.glm.learner import fit_bases, held_out_fit
from lcpi.learners.glm.normal import Glm
from lcpi.learners.own.custom import CrossFittedRegressor, FittedRegressor
from lcpi.learners.own.fitted_columns import find_columns
from lcpi.learners.regression import SHRUNK_VARIANCE, Description, Regression
from lcpi.learners.residual.learner import ResidualLearner, fit_constant, fit_mean
from lcpi.linear.bases import Shrinkage, make_basis
from lcpi.linear.basis import Basis, empty_basis, standardise
from lcpi.linear.predictor import LinearPredictor
from lcpi.samples.sample import FeatureSample, Sample, Scaler, part_features

KNOTS = 8
MOST_FEATURES = 50  # of more, only those are kept that clearly go with the size of the residuals
ROWS_PER_CURVE = 50  # with fewer rows for each column, the same goes for its curve
FALSE_ALARM = 0.1  # the chance that any is kept in vain


@record("variance-terms")
class VarianceTerms:
    """The columns of log σ²: some features and the fitted mean, kept near their labeled range, and curves in them."""

    features: IntArray
    scaler: Scaler
    low: FloatArray
    high: FloatArray
    curves: tuple[Curve, ...]

    def matrix(self, columns: FloatArray) -> FloatArray:
        standard = np.clip(self.scaler(columns), self.low, self.high)
        parts = [np.ones((len(columns), 1)), standard, *(curve(standard) for curve in self.curves)]
        return np.asfortranarray(np.hstack(parts))

    def basis(self, columns: FloatArray, kinds: IntArray) -> Basis:
        widths = [curve.spline.values.shape[1] for curve in self.curves]
        blocks = np.concatenate(
            [np.full(1 + len(kinds), UNPENALISED), np.repeat(np.arange(len(widths)), widths)]
        )
        basis = standardise(self.matrix(columns), blocks, np.pad(kinds, (1, sum(widths))), intercept=True)
        return Shrinkage.of(len(columns), len(columns)).applied(basis)


def _columns(design: Design, features: IntArray, mean: FloatArray) -> FloatArray:
    """A `variance=` formula has only its own terms."""
    matrix = design.matrix("variance features")[:, features]
    return matrix if design.encoder.variance is not None else np.column_stack([matrix, mean])


def _z_scores(matrix: FloatArray, residuals: FloatArray) -> FloatArray:
    """Of each column's correlation with the ranks of the residuals' sizes."""
    ranks = np.argsort(np.argsort(np.abs(residuals)))
    scores = np.abs((ranks - ranks.mean()) / ranks.std() @ matrix) / np.sqrt(len(ranks))
    return np.divide(scores, matrix.std(axis=0), out=np.zeros(len(scores)), where=np.ptp(matrix, axis=0) > 0)


def _screened(matrix: FloatArray, residuals: FloatArray) -> IntArray:
    if matrix.shape[1] <= MOST_FEATURES:
        return np.arange(matrix.shape[1])
    scores = _z_scores(matrix, residuals)
    best = np.argsort(-scores, kind="stable")[:MOST_FEATURES]
    return np.sort(best[scores[best] > -scipy.special.ndtri(FALSE_ALARM / 2 / len(scores))])


def _curved(standard: FloatArray, residuals: FloatArray) -> IntArray:
    """The columns that get a curve; the last, which is the fit, always does.

    Each curve has a penalty of its own, so among many on few rows some would follow the noise.
    """
    rows, width = standard.shape
    statistics = _z_scores(standard, residuals) ** 2 + _z_scores(standard**2, residuals) ** 2
    is_clear = scipy.special.chdtrc(2, statistics) < FALSE_ALARM / width
    return np.flatnonzero(is_clear | (np.arange(width) == width - 1) | (rows >= ROWS_PER_CURVE * width))


def _learn_terms(design: Design, mean: FloatArray, residuals: FloatArray) -> tuple[VarianceTerms, Basis]:
    features = _screened(design.matrix("variance features"), residuals)
    columns = _columns(design, features, mean)
    scaler = Scaler.of(columns)
    standard = scaler(columns).astype(float)
    low, high = standard.min(axis=0), standard.max(axis=0)
    is_typed = design.encoder.variance is not None
    curves = learn_curves(
        standard, KNOTS, np.arange(columns.shape[1]) if is_typed else _curved(standard, residuals)
    )
    terms = VarianceTerms(features, scaler, low - REACH * (high - low), high + REACH * (high - low), curves)
    kinds = design.layout("variance features").kinds[features].astype(int)
    return terms, terms.basis(columns, np.pad(kinds, (0, columns.shape[1] - len(features))))


@record("own-mean")
class OwnMeanRegression(Regression):
    """The user's mean. `glm` has no mean of its own, and gives the variance."""

    mean: Predictor
    by_name: bool
    terms: VarianceTerms
    glm: Glm

    def predict(self, design: Design) -> LocationScale:
        mean = self.mean(part_features(design, "mean", self.by_name))
        matrix = self.terms.matrix(_columns(design, self.terms.features, mean))
        return LocationScale(mean, self.glm.scale(matrix @ self.glm.variance.coefficients))

    def describe(self) -> Description:
        return Description(
            variance="curves in the mean's terms and in the fit, shrunk toward a constant",
            own_linear=isinstance(self.mean, FittedRegressor) and self.mean.is_linear,
        )


@dataclass
class OwnLearner(Learner):
    """A lone regressor, or `lcpi.Estimator(model)`."""

    mean: CrossFittedRegressor
    by_position: bool = False  # it treats the columns differently according to their places

    needs_features = True
    steps = 2

    def __post_init__(self) -> None:
        self.own_parts = ("mean",) if self.mean.by_name else ()

    def for_mean_alone(self) -> Learner:
        return ResidualLearner("own model", self.mean, fit_constant, False, self.by_position)

    def fit(self, sample: Sample, robust: bool, seed: int) -> dict[str, Fit]:
        back, sample = np.argsort(sample.order), sample.take(sample.order)
        mean = fit_mean(self.mean, sample, seed, self.by_position)
        left = sample.with_response(sample.y - mean.held_out)
        terms, basis = _learn_terms(sample.design, mean.held_out, left.y)
        glm, solution = fit_bases(empty_basis(len(left)), basis, left, robust, always_tunes=True, seed=seed)
        advance()
        held_out = replace(held_out_fit(solution, left, seed), location=mean.held_out).take(back)
        regression = OwnMeanRegression(mean.predictor, self.mean.by_name, terms, glm)
        description = f"{mean.tuning}; additive log-variance"
        fit = Fit(
            regression, lambda: held_out, description, solution.converged, prefit=mean.prefit, rescale=True
        )
        return {"own model": fit}


@record("prefit")
class PrefitPredictor:
    """The user's fitted model, with its predictions put on the scale of the fit."""

    regressor: FittedRegressor
    transform: Transform | None
    least: float  # a prediction, so that a logarithm can be taken
    by_name = True

    def __call__(self, features: NamedRows) -> FloatArray:
        predicted = self.regressor(features)
        return (
            predicted if self.transform is None else self.transform.forward(np.maximum(predicted, self.least))
        )


@dataclass
class PrefitMethod:
    """Fits nothing. Every row is held out, if the model has not seen it."""

    model: UserObject
    columns: tuple[FittedRegressor, bool] | None = None  # from `find_columns`, and kept for every refit
    by_name = True
    takes_weights = False

    def predictions(self, sample: Sample) -> FloatArray:
        return self(sample.features("mean", by_name=True), squared_error, 0).held_out

    def __call__(self, sample: FeatureSample, loss: Loss, seed: int) -> MethodFit:
        if loss is not squared_error and sample.transform is not None:
            raise LcpiError(
                "a variance that is already fitted is in the response's units. Leave transform= out."
            )
        transform = sample.transform
        y = sample.target if transform is None else transform.inverse(sample.target)
        self.columns = self.columns or find_columns(self.model, sample.features, y)
        regressor, by_position = self.columns
        least = float(y.min()) / 2 if isinstance(transform, Log) else -np.inf
        predictor = PrefitPredictor(regressor, transform, least)
        predicted = predictor(sample.features)
        if isinstance(transform, Log) and (
            raised := int(np.sum(predicted <= transform.forward(np.array([least]))))
        ):
            warn(
                f'transform="log" needs positive predictions, so in {counted(raised)} those of {self.model.name} are '
                f'raised to {least:.3g}, half the least response. Try transform="asinh".'
            )
        if np.allclose(predicted, sample.target, rtol=1e-9, atol=0):
            raise LcpiError(
                f"the fitted {self.model.name} predicts every row exactly, so it has seen them. Give new rows."
            )
        how = "already fitted" + (", with columns in the formula's order" if by_position else "")
        return MethodFit(predictor, predicted, f"{self.model.name}, {how}", prefit=True)


@record("prefit-regression")
class PrefitRegression(Regression):
    """The user's mean, and the GLM's log-variance."""

    mean: Predictor
    variance: LinearPredictor
    least_scale: float
    most_scale: float

    def predict(self, design: Design) -> LocationScale:
        scale = np.exp(np.clip(design.times("variance", self.variance.coefficients)[0] / 2, -300, 300))
        return LocationScale(
            self.mean(NamedRows(design, "mean")), np.clip(scale, self.least_scale, self.most_scale)
        )

    def describe(self) -> Description:
        return Description(variance=SHRUNK_VARIANCE)


@dataclass
class PrefitLearner(Learner):
    """`lcpi.Estimator(model, prefit=True)`, alone."""

    mean: PrefitMethod
    linear_parts = ("variance",)
    needs_features = True
    own_parts = ("mean",)
    memorises = False

    def __post_init__(self) -> None:
        self.given_mean = self.mean.predictions

    def fit(self, sample: Sample, robust: bool, seed: int) -> dict[str, Fit]:
        design, rows = sample.design, len(sample)
        mean = self.mean(sample.features("mean", by_name=True), squared_error, seed)
        basis = make_basis(
            design, "variance", None if design.encoder.variance else Shrinkage.of(rows, rows), indexed=False
        )
        left = sample.with_response(sample.y - mean.held_out)
        glm, solution = fit_bases(empty_basis(rows), basis, left, robust)
        regression = PrefitRegression(mean.predictor, glm.variance, glm.least_scale, glm.most_scale)
        held_out = once(lambda: replace(held_out_fit(solution, left, seed), location=mean.held_out))
        description = f"{mean.tuning}; log-linear variance"
        return {"fitted model": Fit(regression, held_out, description, solution.converged, prefit=True)}
