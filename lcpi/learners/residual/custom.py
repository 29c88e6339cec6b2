"""Any regressor with `fit` and `predict`."""

import copy
from dataclasses import dataclass

import numpy as np

from lcpi._arrays import FloatArray
from lcpi._errors import LcpiError
from lcpi._records import UserObject, UserValue, record
from lcpi.learners.residual.learner import Loss, MethodFit
from lcpi.learners.sample import FeatureSample

FOLDS = 5


def is_regressor(candidate: object) -> bool:
    has_methods = all(callable(getattr(candidate, name, None)) for name in ("fit", "predict"))
    return has_methods and not isinstance(candidate, type)


@record("estimator")
class FittedRegressor:
    """A fitted copy of the user's regressor."""

    estimator: UserObject

    def __call__(self, features: FloatArray) -> FloatArray:
        if not len(features):
            return np.zeros(0)
        try:
            predicted = np.asarray(self.estimator.value.predict(features), dtype=float).reshape(-1)
        except Exception as error:
            raise LcpiError(f"the learner {self.estimator.name} failed to predict: {error}") from error
        if len(predicted) != len(features) or not np.isfinite(predicted).all():
            raise LcpiError(f"the learner {self.estimator.name} must predict one finite number for each row.")
        return predicted


def unfitted_copy(estimator: UserValue) -> UserValue:
    try:
        if hasattr(estimator, "get_params"):
            from sklearn.base import clone

            return clone(estimator)
        return copy.deepcopy(estimator)
    except Exception as error:
        raise LcpiError(f"the learner {type(estimator).__name__} cannot be copied: {error}") from error


@dataclass(frozen=True)
class CrossFittedRegressor:
    """Cross-fits copies of a regressor. The user's own object is never touched."""

    template: UserObject

    def _fitted(self, sample: FeatureSample, seed: int) -> FittedRegressor:
        estimator = unfitted_copy(self.template.value)
        if hasattr(estimator, "get_params") and hasattr(estimator, "set_params"):
            unseeded = [
                k for k, v in estimator.get_params().items() if k.endswith("random_state") and v is None
            ]
            estimator.set_params(**dict.fromkeys(unseeded, seed % 2**31))
        try:
            estimator.fit(sample.features, sample.target)
        except Exception as error:
            raise LcpiError(f"the learner {self.template.name} failed to fit: {error}") from error
        return FittedRegressor(UserObject(self.template.name, estimator))

    def __call__(self, sample: FeatureSample, loss: Loss, seed: int) -> MethodFit:
        # Rows come sorted by the response, which would mislead a regressor that splits them in order.
        order = np.random.default_rng(seed).permutation(len(sample))
        sample, held_out = sample.take(order), np.empty(len(sample))
        for fold in sample.splitter.folds(FOLDS, seed + 1):
            held_out[order[fold.test]] = self._fitted(sample.take(fold.train), seed)(
                sample.features[fold.test]
            )
        return MethodFit(self._fitted(sample, seed), held_out, self.template.name)
