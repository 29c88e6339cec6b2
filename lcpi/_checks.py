"""Checks of single values that users give: numbers, flags and `rng`. Each returns the value in its plain form."""

from collections.abc import Iterable
from numbers import Integral, Real
from typing import TypeAlias, TypeGuard

import numpy as np

from lcpi._errors import LcpiError

Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None


def is_number(value: object) -> TypeGuard[float]:
    return (
        isinstance(value, Real)
        and not isinstance(value, bool | np.bool_ | np.timedelta64)
        and not np.isnan(float(value))
    )


def flag(value: object, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise LcpiError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def count_of(value: object, name: str, least: int = 1) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise LcpiError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def positive(value: object, name: str) -> float:
    if not (is_number(value) and 0 < value < np.inf):
        text = ' As text, it is a duration such as "30min" or a percentage such as "20%".' * isinstance(
            value, str
        )
        raise LcpiError(
            f"{name} must be a positive, finite number in the units of the response, not {value!r}.{text}"
        )
    return float(value)


def probability(value: object, name: str) -> float:
    if not (is_number(value) and 0 < value < 1):
        hint = f" For {value:g}%, write {value / 100:g}." if is_number(value) and 1 < value < 100 else ""
        raise LcpiError(f"{name} must be a number strictly between 0 and 1, not {value!r}.{hint}")
    return float(value)


def one_target(length: object, coverage: object) -> tuple[float | None, float | None]:
    if (length is None) == (coverage is None):
        raise LcpiError(
            "give exactly one of length= (the mean length to hold) and coverage= (a share, such as 0.9)."
        )
    return (None, probability(coverage, "coverage")) if length is None else (positive(length, "length"), None)


def as_list(values: object) -> list[object]:
    """Several values, one or none, as a list."""
    several = isinstance(values, Iterable) and not isinstance(values, str) and getattr(values, "ndim", 1) > 0
    return [] if values is None else list(values) if several and isinstance(values, Iterable) else [values]


def generator(rng: Seed, name: str = "rng") -> np.random.Generator:
    seed = isinstance(rng, Integral) and not isinstance(rng, bool) and rng >= 0
    if not (seed or rng is None or isinstance(rng, np.random.Generator | np.random.SeedSequence)):
        raise LcpiError(
            f"{name} must be a whole number of at least 0 or a numpy.random.Generator, not {rng!r}."
        )
    return np.random.default_rng(rng)


def draw_seed(rng: Seed) -> int:
    """One number from which every random step can be repeated, whenever it runs."""
    return int(generator(rng).integers(2**48))
