"""A model of the user's that is already fitted, and the noise round it."""

import re
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from lcpi._arrays import FloatArray
from lcpi._errors import LcpiError, counted, listing, warn
from lcpi._parallel import once
from lcpi._records import UserObject, UserValue, record
from lcpi.densities.location_scale import LocationScale
from lcpi.densities.transformed import Log, Transform
from lcpi.formula.encoder import Design
from lcpi.formula.smooths import UNPENALISED
from lcpi.formula.term_frame import term_frame
from lcpi.learners.base import Fit, Learner
from lcpi.learners.description import SHRUNK_VARIANCE, Description
from lcpi.learners.glm.learner import fit_bases, held_out_fit
from lcpi.learners.methods import Loss, MethodFit, Predictor, squared_error
from lcpi.learners.own.custom import FittedRegressor
from lcpi.learners.regression import Regression
from lcpi.linear.basis import standardise
from lcpi.linear.levels import Shrinkage, make_basis
from lcpi.linear.predictor import LinearPredictor
from lcpi.samples.sample import FeatureSample, Sample

# Where scikit-learn and XGBoost, LightGBM, and CatBoost keep the names that they were fitted on.
NAME_ATTRIBUTES = ("feature_names_in_", "feature_name_", "feature_names_")


def _column_of(term: str) -> str:
    return re.sub(r"^(?:C|factor)\(`?(.*?)`?\)$", r"\1", term)


def _dropped_columns(model: UserValue, known: list[str]) -> set[str]:
    """Those that a pipeline's first step, a `ColumnTransformer`, was given but does not use."""
    model = getattr(model, "best_estimator_", model)
    steps = getattr(model.steps[0][1] if hasattr(model, "steps") else model, "transformers_", ())
    dropped = (
        own for name, step, columns in steps if name == "remainder" and step == "drop" for own in columns
    )
    return {own if isinstance(own, str) else known[own] for own in dropped}


def _own_columns(model: UserValue, name: str, terms: list[str]) -> tuple[str, ...] | None:
    """The terms that the model was fitted on, in its order; None if it knows no names."""
    stored = (getattr(model, key, None) for key in NAME_ATTRIBUTES)
    known = next((list(names) for names in stored if names is not None), [])
    numbered = all(own in (f"Column_{place}", str(place)) for place, own in enumerate(known))
    if numbered and not set(known) & set(terms):
        return None
    known = [own for own in known if own in terms or own not in _dropped_columns(model, known)]
    # LightGBM writes _ for a space, and C(g) is still the column g.
    spelt = {_column_of(term).replace(" ", "_"): term for term in terms}
    matched = [own if own in terms else spelt.get(str(own).replace(" ", "_")) for own in known]
    if lacking := [own for own, term in zip(known, matched, strict=True) if term is None]:
        raise LcpiError(
            f"the fitted {name} needs the columns {listing(lacking, 12)}. Make each a term of the formula."
        )
    return tuple(map(str, matched))


@record("prefit")
class PrefitPredictor:
    """The user's fitted model, with its predictions put on the scale of the fit."""

    regressor: FittedRegressor
    terms: tuple[str, ...]
    names: tuple[str, ...] | None  # the model's own for those; None if it was fitted on an array
    transform: Transform | None
    least: float  # a prediction, so that a logarithm can be taken
    by_name = True

    def __call__(self, features: pd.DataFrame) -> FloatArray:
        frame = features[list(self.terms)]
        predicted = self.regressor(
            frame.to_numpy() if self.names is None else frame.set_axis(self.names, axis=1)
        )
        return (
            predicted if self.transform is None else self.transform.forward(np.maximum(predicted, self.least))
        )


@dataclass(frozen=True)
class PrefitMethod:
    """Fits nothing. Every row is held out, if the model has not seen it."""

    model: UserObject
    by_name = True
    takes_weights = False

    def __call__(self, sample: FeatureSample, loss: Loss, seed: int) -> MethodFit:
        if loss is not squared_error and sample.transform is not None:
            raise LcpiError(
                "a variance that is already fitted is in the response's units. Leave transform= out."
            )
        terms, model, transform = list(sample.features.columns), self.model.value, sample.transform
        own = _own_columns(model, self.model.name, terms)
        names: tuple[str, ...] | None = None if hasattr(model, "n_features_in_") else tuple(terms)
        if own is not None:
            names = tuple(_column_of(term) for term in own)
        least = float(transform.inverse(sample.target).min()) / 2 if isinstance(transform, Log) else -np.inf
        predictor = PrefitPredictor(FittedRegressor(self.model), own or tuple(terms), names, transform, least)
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
        how = "already fitted" + ("" if names else ", with columns in the formula's order")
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
            self.mean(term_frame(design, "mean")), np.clip(scale, self.least_scale, self.most_scale)
        )

    def describe(self) -> Description:
        return Description(variance=SHRUNK_VARIANCE)


@dataclass
class PrefitLearner(Learner):
    """`lcpi.Estimator(model, prefit=True)`, alone."""

    given_mean: PrefitMethod = field()
    linear_parts = ("variance",)
    needs_features = True
    memorises = False

    def fit(self, sample: Sample, robust: bool, seed: int) -> dict[str, Fit]:
        design, rows = sample.design, len(sample)
        mean = self.given_mean(sample.features("mean", by_name=True), squared_error, seed)
        nothing = standardise(np.zeros((rows, 1)), np.array([UNPENALISED]), np.zeros(1, dtype=int), False)
        basis = make_basis(
            design, "variance", None if design.encoder.variance else Shrinkage.of(rows, rows), indexed=False
        )
        left = sample.with_response(sample.y - mean.held_out)
        glm, solution = fit_bases(nothing, basis, left, robust)
        regression = PrefitRegression(mean.predictor, glm.variance, glm.least_scale, glm.most_scale)
        held_out = once(lambda: replace(held_out_fit(solution, left, seed), location=mean.held_out))
        description = f"{mean.tuning}; log-linear variance"
        return {"fitted model": Fit(regression, held_out, description, solution.converged, prefit=True)}
