"""Any regressor with `fit` and `predict`."""

from dataclasses import dataclass

import numpy as np

from lcpi._arrays import FloatArray
from lcpi._errors import LcpiError
from lcpi._records import UserObject, record
from lcpi.learners.residual.estimators import holds_a_frozen_model, set_seeds, unfitted_copy, weight_keyword
from lcpi.learners.residual.learner import Loss, MethodFit
from lcpi.learners.sample import FeatureSample

FOLDS = 5


@record("estimator")
class FittedRegressor:
    """A fitted copy of the user's regressor."""

    estimator: UserObject

    def __call__(self, features: FloatArray) -> FloatArray:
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

    @property
    def takes_weights(self) -> bool:
        try:
            return bool(weight_keyword(self.template.value))
        except LcpiError:
            return False

    def _fitted(self, sample: FeatureSample, seed: int) -> FittedRegressor:
        estimator = unfitted_copy(self.template.value)
        set_seeds(estimator, seed)
        weights = {} if sample.weights is None else {weight_keyword(estimator): sample.weights.copy()}
        try:
            estimator.fit(
                sample.features.copy(), sample.target.copy(), **weights
            )  # it may overwrite what it is given
        except Exception as error:
            raise LcpiError(
                f"the learner {self.template.name} failed to fit: {str(error).rstrip('.')}. It is given a NumPy array "
                "of the formula's terms, with an indicator column for each level."
            ) from error
        return FittedRegressor(UserObject(self.template.name, estimator))

    def __call__(self, sample: FeatureSample, loss: Loss, seed: int) -> MethodFit:
        # Rows come sorted by the response, which would mislead a regressor that splits them in order.
        order = np.random.default_rng(seed).permutation(len(sample))
        sample, held_out = sample.take(order), np.empty(len(sample))
        for fold in sample.splitter.folds(FOLDS, seed + 1):
            held_out[order[fold.test]] = self._fitted(sample.take(fold.train), seed)(
                sample.features[fold.test]
            )
        whole, some = self._fitted(sample, seed), slice(200)
        predicted = whole(sample.features[some])
        ignores_rows = np.ptp(predicted) > 0 and np.allclose(
            predicted, held_out[order[some]], rtol=1e-13, atol=0
        )
        perfect = np.allclose(held_out[order], sample.target)
        prefit = bool(ignores_rows and not perfect) or holds_a_frozen_model(self.template.value)
        return MethodFit(whole, held_out, self.template.name, prefit)
