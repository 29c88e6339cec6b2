"""Recognising, copying and seeding the user's estimator, by scikit-learn's rules."""

import copy
import inspect
from collections.abc import Iterator
from contextlib import suppress
from types import FunctionType, ModuleType

from lcpi._errors import LcpiError
from lcpi._records import UserValue

MOST_PARTS = 10_000  # of an estimator that are looked at; the rest are data
POSITIONAL_OPTIONS = (
    "categorical_features",
    "categorical_feature",
    "cat_features",
    "feature_types",
    "monotonic_cst",
    "monotone_constraints",
    "interaction_cst",
    "interaction_constraints",
)
NOT_REGRESSORS = {"classifier", "clusterer", "outlier_detector", "density_estimator", "DensityEstimator"}


def has_methods(candidate: object, names: list[str]) -> bool:
    """The class is asked too, since a stack or a search may show `predict` only once it is fitted."""
    return all(hasattr(candidate, name) or hasattr(type(candidate), name) for name in names)


def has_fit_and_predict(candidate: object) -> bool:
    return not isinstance(candidate, type) and has_methods(candidate, ["fit", "predict"])


def refuse_other_kinds(estimator: UserValue) -> None:
    try:
        kind = estimator.__sklearn_tags__().estimator_type
    except Exception:  # an older scikit-learn, or no part of it
        kind = getattr(estimator, "_estimator_type", None)
    kind = kind or ("classifier" if hasattr(estimator, "predict_proba") else "")
    if kind in NOT_REGRESSORS:
        raise LcpiError(
            f"the learner {type(estimator).__name__} is a {kind.replace('_', ' ')}. Give a regressor."
        )


def unfitted_copy(estimator: UserValue) -> UserValue:
    try:
        if hasattr(estimator, "get_params"):
            from sklearn.base import clone

            with suppress(RuntimeError):  # CatBoost copies its lists of columns, which `clone` forbids
                return clone(estimator)
        return copy.deepcopy(estimator)
    except Exception as error:
        raise LcpiError(f"the learner {type(estimator).__name__} cannot be copied: {error}") from error


def _is_frozen(part: object) -> bool:
    """Whether cloning gives back the object itself, as for scikit-learn's `FrozenEstimator`."""
    clone = getattr(type(part), "__sklearn_clone__", None)
    with suppress(RuntimeError):  # as in `unfitted_copy`
        return clone is not None and clone(part) is part
    return False


def _parts(estimator: object) -> Iterator[UserValue]:
    """The estimator and every object inside it, each once: steps, splitters, and the candidates of a search."""
    waiting = [estimator]
    seen: set[int] = set()
    while waiting and len(seen) < MOST_PARTS:
        if id(part := waiting.pop(0)) in seen or isinstance(part, type | ModuleType | FunctionType):
            continue
        seen.add(id(part))
        if isinstance(part, list | tuple | dict):
            waiting += part.values() if isinstance(part, dict) else part
        elif hasattr(part, "__dict__"):
            yield part
            waiting += [] if _is_frozen(part) else vars(part).values()


def set_seeds(estimator: UserValue, seed: int) -> None:
    """Give each unset `random_state` in a copy of the estimator a seed of its own."""
    unset = [part for part in _parts(estimator) if vars(part).get("random_state", 0) is None]
    for index, part in enumerate(unset):
        vars(part)["random_state"] = (seed + 7919 * index) % 2**31
    if hasattr(estimator, "get_params") and hasattr(estimator, "set_params") and not _is_frozen(estimator):
        # Some keep their parameters elsewhere than in attributes.
        rest = [
            key for key, value in estimator.get_params().items() if key == "random_state" and value is None
        ]
        estimator.set_params(**dict.fromkeys(rest, seed % 2**31))


def holds_a_frozen_model(estimator: object) -> bool:
    return any(_is_frozen(part) and hasattr(part, "predict") for part in _parts(estimator))


def picks_columns_by_position(estimator: object) -> bool:
    def by_position(part: object) -> bool:
        # LightGBM and XGBoost keep some options in a dict, and take a list as text too.
        extra = vars(part).get("kwargs") or vars(part).get("_other_params")
        settings = vars(part) | (extra if isinstance(extra, dict) else {})
        options = (settings.get(name) for name in POSITIONAL_OPTIONS)
        listed = any(
            option is not None and not (isinstance(option, str) and option.isidentifier())
            for option in options
        )
        return listed or any(cls.__name__ == "ColumnTransformer" for cls in type(part).__mro__)

    return any(map(by_position, _parts(estimator)))


def weight_keyword(estimator: UserValue) -> str:
    """The argument of `fit` by which sampling weights reach the estimator, or the last step of a pipeline."""
    if isinstance(steps := getattr(estimator, "steps", None), list):
        from sklearn import get_config

        last = weight_keyword(steps[-1][1])
        return "sample_weight" if get_config()["enable_metadata_routing"] else f"{steps[-1][0]}__{last}"
    if isinstance(members := getattr(estimator, "estimators", None), list):  # an ensemble hands them to each
        for member in members:
            if isinstance(member, tuple) and has_fit_and_predict(member[1]):
                weight_keyword(member[1])
    parameters = inspect.signature(estimator.fit).parameters
    if "sample_weight" in parameters:
        return "sample_weight"
    passes_on = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    inner = getattr(estimator, "estimator", None)
    inner = getattr(estimator, "regressor", None) if inner is None else inner
    if passes_on and (inner is not None or type(estimator).__module__.startswith("sklearn")):
        return "sample_weight" if inner is None else weight_keyword(inner)
    raise LcpiError(
        f"the learner {type(estimator).__name__} takes no sample_weight, so it cannot obey sampling_weights=. "
        "Use one that does."
    )
