"""The learners, by name."""

from collections.abc import Callable
from typing import Literal, TypeAlias

from lcpi._errors import LcpiError, listing
from lcpi._records import UserObject
from lcpi.learners.auto.learner import AutoLearner
from lcpi.learners.base import FitMethod, Learner, Regressor
from lcpi.learners.glm.learner import GlmLearner
from lcpi.learners.own.custom import CrossFittedRegressor
from lcpi.learners.own.estimator import (
    Estimator,
    has_fit_and_predict,
    picks_columns_by_position,
    refuse_other_kinds,
    unfitted_copy,
)
from lcpi.learners.own.law import LawLearner, PrefitLawLearner
from lcpi.learners.own.learner import OwnLearner, PrefitLearner, PrefitMethod
from lcpi.learners.residual.learner import ResidualLearner
from lcpi.learners.residual.methods import fit_forest, fit_knn

LearnerName: TypeAlias = Literal["glm", "knn", "forest", "auto"]
MethodOption: TypeAlias = Literal["knn", "forest"] | Regressor | Estimator
LearnerOption: TypeAlias = (
    LearnerName | Regressor | Estimator | tuple[MethodOption, MethodOption] | list[MethodOption]
)

METHODS: dict[str, FitMethod] = {"knn": fit_knn, "forest": fit_forest}
LEARNERS: dict[str, Callable[[], Learner]] = {
    "glm": GlmLearner,
    "knn": lambda: ResidualLearner("nearest neighbours", fit_knn, fit_knn),
    "forest": lambda: ResidualLearner("random forest", fit_forest, fit_forest),
    "auto": AutoLearner,
}


def make_learner(learner: LearnerOption) -> Learner:
    if isinstance(learner, str) and learner in LEARNERS:
        return LEARNERS[learner]()
    if isinstance(learner, Estimator) and learner.law is not None:
        law = UserObject("law", learner.law).frozen()
        return PrefitLawLearner(_copy(learner), law) if learner.prefit else LawLearner(_copy(learner), law)
    if isinstance(learner, Estimator) and learner.prefit:
        return PrefitLearner(PrefitMethod(_copy(learner)))
    if not (isinstance(learner, tuple | list) and len(learner) == 2):
        return OwnLearner(_cross_fitted(learner), _picks_by_position(learner))
    mean, variance = _method(learner[0]), _method(learner[1])
    by_position = any(map(_picks_by_position, learner))
    given_mean = mean.predictions if isinstance(mean, PrefitMethod) else None
    return ResidualLearner(
        "residual method", mean, variance, isinstance(learner[0], str), by_position, given_mean
    )


def _copy(given: Estimator) -> UserObject:
    """So that the results stay as they are if the user fits the model again."""
    name = type(given.model).__name__
    return (
        UserObject(name, given.model).frozen()
        if given.prefit
        else UserObject(name, unfitted_copy(given.model))
    )


def _picks_by_position(given: object) -> bool:
    return not isinstance(given, Estimator) and picks_columns_by_position(given)


def _method(given: object) -> FitMethod:
    if isinstance(given, Estimator) and given.law is not None:
        raise LcpiError(
            "an Estimator with law= gives the variance too, so it cannot be in a pair. Give it alone."
        )
    if isinstance(given, Estimator) and given.prefit:
        return PrefitMethod(_copy(given))
    return METHODS[given] if isinstance(given, str) and given in METHODS else _cross_fitted(given)


def _cross_fitted(given: object) -> CrossFittedRegressor:
    if isinstance(given, Estimator):
        return CrossFittedRegressor(_copy(given), by_name=True)
    if has_fit_and_predict(given):
        refuse_other_kinds(given)
        return CrossFittedRegressor(UserObject(type(given).__name__, unfitted_copy(given)))
    hint = f" Give an instance: {given.__name__}()." if isinstance(given, type) else ""
    raise LcpiError(
        f"learner must be one of {listing(LEARNERS)}, a regressor with fit and predict, or a (mean, variance) "
        f"pair of regressors, not {given!r}.{hint}"
    )
