"""Turning the `rng` argument into a generator or a seed."""

from numbers import Integral
from typing import TypeAlias

import numpy as np

from lcpi._errors import LcpiError

Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None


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
