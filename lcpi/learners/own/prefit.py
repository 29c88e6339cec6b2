"""A model of the user's that is already fitted, and the noise round it."""

from dataclasses import dataclass, replace

import numpy as np

from lcpi._arrays import FloatArray
from lcpi._errors import LcpiError, counted, warn
from lcpi._parallel import once
from lcpi._records import UserObject, record
from lcpi.densities.location_scale import LocationScale
from lcpi.densities.transformed import Log, Transform
from lcpi.formula.encoder import Design
from lcpi.formula.term_frame import NamedRows
from lcpi.learners.base import Fit, Learner
from lcpi.learners.description import SHRUNK_VARIANCE, Description
from lcpi.learners.glm.learner import fit_bases, held_out_fit
from lcpi.learners.methods import Loss, MethodFit, Predictor, squared_error
from lcpi.learners.own.custom import FittedRegressor
from lcpi.learners.own.fitted_columns import find_columns
from lcpi.learners.regression import Regression
from lcpi.linear.bases import Shrinkage, make_basis
from lcpi.linear.basis import empty_basis
from lcpi.linear.predictor import LinearPredictor
from lcpi.samples.sample import FeatureSample, Sample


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
