"""Any regressor with `fit` and `predict`."""

from dataclasses import dataclass

import numpy as np

from lcpi._arrays import FloatArray
from lcpi._checks import flag
from lcpi._errors import LcpiError, listing
from lcpi._records import UserObject, UserValue, record
from lcpi.learners.methods import Loss, MethodFit
from lcpi.learners.own.estimators import (
    has_fit_and_predict,
    holds_a_frozen_model,
    refuse_other_kinds,
    set_seeds,
    unfitted_copy,
    weight_keyword,
)
from lcpi.samples.sample import Features, FeatureSample

FOLDS = 5
AS_ARRAY = (
    "a NumPy array of the formula's terms, with an indicator column for each level; for a DataFrame, wrap it in "
    "lcpi.Estimator"
)


@dataclass(frozen=True)
class Estimator:
    """Your own model, to be given a DataFrame, or to be used as it is.

    The frame has the formula's terms under their own names, with factors as pandas categoricals. Under
    ``missing="keep"``, missing values reach the model as they are.

    Parameters
    ----------
    model : regressor
        Anything with ``fit`` and ``predict``, such as a pipeline that picks its columns by name. lcpi works on
        copies. Sampling weights reach it through ``sample_weight``.
    prefit : bool, default False
        The model is already fitted, **to other rows**, and predicts the response in its own units. It gets its
        columns in the order that it was fitted on. lcpi fits only the noise round it: by the GLM's variance
        model, unless a pair names another.

    Examples
    --------
    >>> import lcpi
    >>> from sklearn.linear_model import Ridge
    >>> data = lcpi.simulate.paper_model(d=2).sample(600, rng=1)
    >>> model = Ridge().fit(data[["x2", "x1"]][:300], data["y"][:300])
    >>> res = lcpi.fit("y ~ x1 + x2", data[300:], coverage=0.9, learner=lcpi.Estimator(model, prefit=True))
    >>> res.nobs
    300
    """

    model: UserValue
    prefit: bool = False

    def __post_init__(self) -> None:
        predicts = hasattr(self.model, "predict") and not isinstance(self.model, type)
        if not (predicts if flag(self.prefit, "prefit") else has_fit_and_predict(self.model)):
            raise LcpiError(
                f"Estimator needs an instance of a regressor, with fit and predict, not {self.model!r}."
            )
        refuse_other_kinds(self.model)


@record("estimator")
class FittedRegressor:
    """A fitted copy of the user's regressor."""

    estimator: UserObject
    by_name: bool = False  # it takes a DataFrame

    def __call__(self, features: Features) -> FloatArray:
        if not len(features):
            return np.zeros(0)
        try:
            predicted = np.asarray(self.estimator.value.predict(features.copy()), dtype=float).reshape(-1)
        except Exception as error:
            raise LcpiError(f"the learner {self.estimator.name} failed to predict: {error}") from error
        if len(predicted) != len(features) or not np.isfinite(predicted).all():
            raise LcpiError(f"the learner {self.estimator.name} must predict one finite number for each row.")
        return predicted


@dataclass(frozen=True)
class CrossFittedRegressor:
    """Cross-fits copies of a regressor. The user's own object is never touched."""

    template: UserObject
    by_name: bool = False

    @property
    def takes_weights(self) -> bool:
        try:
            return bool(weight_keyword(self.template.value))
        except LcpiError:
            return False

    def _fitted(self, sample: FeatureSample, seed: int) -> FittedRegressor:
        estimator, given = unfitted_copy(self.template.value), AS_ARRAY
        if self.by_name:  # in the frame's own order, so that it fits just as it does when used directly
            sample = sample.take(np.argsort(sample.features.index))
            given = f"a DataFrame of the formula's terms: {listing(sample.features.columns, 12)}"
        set_seeds(estimator, seed)
        weights = {} if sample.weights is None else {weight_keyword(estimator): sample.weights.copy()}
        try:
            # It may overwrite what it is given.
            estimator.fit(sample.features.copy(), sample.target.copy(), **weights)
        except Exception as error:
            raise LcpiError(
                f"the learner {self.template.name} failed to fit: {str(error).rstrip('.')}. It is given {given}."
            ) from error
        return FittedRegressor(UserObject(self.template.name, estimator), self.by_name)

    def __call__(self, sample: FeatureSample, loss: Loss, seed: int) -> MethodFit:
        # Rows come sorted by the response, which would mislead a regressor that splits them in order.
        order = np.random.default_rng(seed).permutation(len(sample))
        sample, held_out = sample.take(order), np.empty(len(sample))
        for fold in sample.splitter.folds(FOLDS, seed + 1):
            fitted = self._fitted(sample.take(fold.train), seed)
            held_out[order[fold.test]] = fitted(sample.take(fold.test).features)
        whole, some = self._fitted(sample, seed), slice(200)
        predicted = whole(sample.take(some).features)
        ignores_rows = np.ptp(predicted) > 0 and np.allclose(
            predicted, held_out[order[some]], rtol=1e-13, atol=0
        )
        perfect = np.allclose(held_out[order], sample.target)
        prefit = bool(ignores_rows and not perfect) or holds_a_frozen_model(self.template.value)
        return MethodFit(whole, held_out, self.template.name, prefit)
