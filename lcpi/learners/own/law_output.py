"""Reading what the user's `law(model, X)` returns."""

import numpy as np
import pandas as pd
import scipy

from lcpi._arrays import FloatArray
from lcpi._errors import LcpiError, counted, listing
from lcpi._records import UserValue
from lcpi.densities.base import Density
from lcpi.densities.from_quantiles import from_draws, from_quantiles
from lcpi.densities.from_scipy import from_scipy, named_parameters

FEWEST_DRAWS = 10
FORMS = (
    "a frozen SciPy distribution with parameters for each row, a DataFrame of quantiles whose columns are the "
    "levels, or an array of draws, rows × draws"
)


def as_density(output: UserValue, index: pd.Index) -> Density:
    """`index` is that of X, by which errors name a row."""
    if isinstance(output, pd.DataFrame):
        return _of_quantiles(output, index)
    for frozen in (output, getattr(output, "dist", None)):  # NGBoost's own laws hold one
        if isinstance(getattr(frozen, "dist", None), scipy.stats.rv_continuous | scipy.stats.rv_discrete):
            return _of_scipy(frozen, index)
    if isinstance(output, tuple) or not (isinstance(output, list) or hasattr(output, "__array__")):
        raise LcpiError(f"law= must return {FORMS}, not {type(output).__name__}.")
    return _of_draws(_numbers(output, "draws"), index)


def _numbers(values: UserValue, what: str) -> FloatArray:
    try:
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise LcpiError(
            f"law= gave {what} that are not an array of numbers ({error}). Return {FORMS}."
        ) from None


def _refuse_rows(bad: np.ndarray, index: pd.Index, problem: str) -> None:
    if bad.any():
        raise LcpiError(
            f"law= gave {problem} for {counted(int(bad.sum()))} of the {len(index):,} in one call, such as the row "
            f"labeled {index[int(np.argmax(bad))]}. Check what the model gives there."
        )


def _check_values(values: FloatArray, index: pd.Index, what: str) -> None:
    _refuse_rows(~np.all(np.isfinite(values), axis=1), index, f"{what} that are NaN or infinite")
    # Counts may well all be 0. A continuous law without any spread has no density.
    no_spread = (np.ptp(values, axis=1) == 0) & (values[:, 0] % 1 != 0)
    if no_spread.all() and len(values) >= FEWEST_DRAWS:
        _refuse_rows(no_spread, index, f"{what} that are all equal")


def _of_draws(draws: FloatArray, index: pd.Index) -> Density:
    if draws.ndim != 2 or len(draws) != len(index):
        turned = " Transpose it." if draws.ndim == 2 and draws.shape[1] == len(index) else ""
        raise LcpiError(
            f"law= gave an array of shape {draws.shape} for {counted(len(index))}.{turned} It must return {FORMS}."
        )
    if draws.shape[1] < FEWEST_DRAWS:
        raise LcpiError(
            f"law= gave {counted(draws.shape[1], 'draw')} for each row, and at least {FEWEST_DRAWS} are needed. If "
            "they are quantiles, return pd.DataFrame(values, columns=levels)."
        )
    _check_values(draws, index, "draws")
    return from_draws(draws)


def _of_quantiles(frame: pd.DataFrame, index: pd.Index) -> Density:
    levels = pd.to_numeric(pd.Series([str(name) for name in frame.columns]), errors="coerce").to_numpy(float)
    if (bad := ~((levels > 0) & (levels < 1))).any():
        raise LcpiError(
            "law= gave a DataFrame, so its columns must be the quantiles' levels, strictly between 0 and 1, not "
            f"{listing(frame.columns[bad].tolist())}. If these are draws, return an array."
        )
    if len(set(levels)) < max(len(levels), 2):
        raise LcpiError(
            f"law= must give quantiles at two or more levels, each once, not {listing(levels.tolist())}."
        )
    if len(frame) != len(index):
        raise LcpiError(f"law= gave {counted(len(frame))} of quantiles for {counted(len(index))} of X.")
    # An index of 0, 1, 2, ... is the default, and says nothing of the order.
    is_labeled = not frame.index.equals(pd.RangeIndex(len(frame))) and index.is_unique
    if is_labeled and index.isin(frame.index).all():
        frame = frame.loc[index]
    values = _numbers(frame.to_numpy(na_value=np.nan), "quantiles")
    _check_values(values, index, "quantiles")
    return from_quantiles(values, np.sort(levels))


def _of_scipy(frozen: UserValue, index: pd.Index) -> Density:
    family, parameters = frozen.dist, {}
    for name, value in ({"loc": 0.0} | named_parameters(frozen)).items():
        values = _numbers(value, f"values of {name}")
        if values.shape not in ((), (1,), (len(index),), (len(index), 1)):
            raise LcpiError(
                f"law= gave a SciPy distribution whose {name} has shape {values.shape}, for {counted(len(index))}. "
                "Each parameter must be one number, or one for each row."
            )
        parameters[name] = np.broadcast_to(values.reshape(-1), len(index)).copy()
        _refuse_rows(np.isnan(parameters[name]), index, f"a {name} that is NaN")
    scale = parameters.get("scale", 1.0)
    invalid = np.isinf(parameters["loc"]) | np.isinf(scale) | (scale <= 0)
    if family.shapes:
        with np.errstate(all="ignore"):
            invalid |= np.isnan(family.support(**parameters)[0])
    _refuse_rows(invalid, index, f"parameters that SciPy's {family.name} does not allow")
    return from_scipy(family, parameters)
