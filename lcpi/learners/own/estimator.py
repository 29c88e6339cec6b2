"""`lcpi.Estimator`; and recognising, copying and seeding the user's estimator, by scikit-learn's rules."""

import copy
import inspect
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from types import FunctionType, ModuleType

import pandas as pd

from lcpi._checks import flag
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


def weight_keywords(estimator: UserValue) -> list[str]:
    """The same; or under metadata routing, each name by which a part has asked for them."""
    parts = (
        part for part in _parts(estimator) if part is not estimator and "_metadata_request" in vars(part)
    )
    names = {part._metadata_request.fit.requests.get("sample_weight") for part in parts}
    aliases = sorted(name for name in names if isinstance(name, str) and name.isidentifier())
    if aliases:
        from sklearn import get_config

        if get_config()["enable_metadata_routing"]:
            return aliases + ["sample_weight"] * (True in names)
    return [weight_keyword(estimator)]


@dataclass(frozen=True)
class Estimator:
    """Your own model, used as you would use it: on a DataFrame, fitted or not, and perhaps with its own law.

    The model gets the formula's columns just as they are in the data. Only if it refuses those does it get numbers
    as floats, dates as days and text as categories. Under ``missing="keep"``, missing values reach it too.

    Parameters
    ----------
    model : regressor
        Anything with ``fit`` and ``predict``, such as a pipeline that picks its columns by name. lcpi works on
        copies. Sampling weights reach it through ``sample_weight``.
    prefit : bool, default False
        The model is already fitted, **to other rows**, and predicts the response in its own units. It gets its
        columns in the order that it was fitted on. lcpi fits only the noise round it: by the GLM's variance
        model, unless a pair names another.
    law : callable, optional
        ``law(model, X)`` gives the law of the response for each row of the DataFrame X: a frozen SciPy
        distribution with parameters for each row, a DataFrame of quantiles whose columns are the levels, or an
        array of draws, rows × draws. lcpi then fits no variance, and the model needs no ``predict``.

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
    law: Callable[[UserValue, pd.DataFrame], object] | None = None

    def __post_init__(self) -> None:
        if self.law is not None and not callable(self.law):
            raise LcpiError(f"law must be a function, as in law=lambda model, X: ..., not {self.law!r}.")
        needed = [] if flag(self.prefit, "prefit") else ["fit"]
        needed += ["predict"] if self.law is None else []
        if isinstance(self.model, type) or not has_methods(self.model, needed):
            raise LcpiError(
                f"Estimator needs an instance of a regressor, with {' and '.join(needed) or 'its fit'}, not "
                f"{self.model!r}. If it is already fitted, give prefit=True."
            )
        if self.law is None:
            refuse_other_kinds(self.model)
