"""Functions of the gamma function that the fits spend their time in, in quicker forms than SciPy's general ones."""

from collections.abc import Callable
from functools import cache

import numpy as np
import scipy

from lcpi._arrays import FloatArray, blocks, is_constant

TABLED = 2**14  # counts whose values are looked up
SHIFT = 7  # beyond it, the asymptotic series of the trigamma function has 13 digits
BERNOULLI = np.array([1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6])
CACHED_VALUES = 8_192  # that the processor's cache holds


def _series(coefficients: FloatArray, square: FloatArray) -> FloatArray:
    """Σ cᵢ squareⁱ, from i = 1."""
    total = np.zeros(len(square))
    for coefficient in coefficients[::-1]:
        total += coefficient
        total *= square
    return total


def _trigamma(x: FloatArray) -> FloatArray:
    inverse = 1 / (x + SHIFT)
    square = inverse * inverse
    total = inverse * (_series(BERNOULLI, square) + 1) + square / 2
    for step in range(SHIFT):
        total += 1 / np.square(x + step)
    return total


def trigamma(x: FloatArray) -> FloatArray:
    """For positive x. It takes a tenth of the time of SciPy's Hurwitz zeta function."""
    flat, values = np.ravel(x), np.empty(np.size(x))
    for rows in blocks(len(flat), CACHED_VALUES):
        values[rows] = _trigamma(flat[rows])
    return values.reshape(np.shape(x))


@cache
def _log_factorials() -> FloatArray:
    return scipy.special.gammaln(np.arange(TABLED) + 1.0)


def log_factorial(k: FloatArray) -> FloatArray:
    """For whole numbers of at least 0."""
    return _log_factorials()[k.astype(np.intp)] if k.max(initial=0) < TABLED else scipy.special.gammaln(k + 1)


def by_count(
    function: Callable[[FloatArray, FloatArray], FloatArray], shape: FloatArray, k: FloatArray
) -> FloatArray:
    """`function(shape, k)` for counts k. If all rows share a shape, it is computed once for each count."""
    if is_constant(shape) and (most := k.max()) < k.size / 4:
        return function(shape.flat[:1], np.arange(most + 1))[..., k.astype(np.intp)]
    return function(shape, k)


def _rising_slopes(shape: FloatArray, k: FloatArray) -> FloatArray:
    digamma = scipy.special.digamma
    return np.array([digamma(shape + k) - digamma(shape), trigamma(shape) - trigamma(shape + k)])


def rising_slopes(shape: FloatArray, k: FloatArray) -> FloatArray:
    """The derivative of log Γ(shape + k) - log Γ(shape) in the shape, and its negated second derivative."""
    return by_count(_rising_slopes, shape, k)
