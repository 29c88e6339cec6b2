"""Weights for a mixture, by held-out likelihood."""

import numpy as np
import scipy

from lcpi._arrays import BoolArray, FloatArray

STEPS = 30  # EM stops early, which shrinks the weights of near ties toward each other
LEAST_WEIGHT = 0.02  # a lighter candidate costs time at every prediction and changes little
EVEN_GAIN = 1.0  # the same, at which half the weight goes back to the plain ones


def _relative(log_densities: FloatArray) -> FloatArray:
    return np.exp(np.maximum(log_densities - log_densities.max(axis=0), -50))


def stack(log_densities: FloatArray, row_weights: FloatArray | float = 1.0) -> FloatArray:
    """The weights, from each candidate's held-out log density of each row (candidates × rows), by EM.

    `row_weights` have a mean of 1.
    """
    relative = _relative(log_densities)
    weights = np.full(len(relative), 1 / len(relative))
    for steps in [STEPS] + [4] * len(relative):
        for _ in range(steps):
            weights = weights * (relative @ (row_weights / (weights @ relative))) / relative.shape[1]
        light = np.where(weights > 0, weights, np.inf)
        if light.min() >= LEAST_WEIGHT:
            break
        weights[(light == light.min()) | (light < LEAST_WEIGHT / 10)] = 0
        weights /= weights.sum()
    return weights


def _gain(
    log_densities: FloatArray, row_weights: FloatArray, weights: FloatArray, some: BoolArray
) -> tuple[float, FloatArray]:
    """What the weights gain in total log likelihood over the stack of some candidates alone; and that stack."""
    alone, relative = np.zeros(len(weights)), _relative(log_densities)
    alone[some] = stack(log_densities[some], row_weights)
    return float(np.log((weights @ relative) / (alone @ relative)) @ row_weights), alone


def cautious_stack(log_densities: FloatArray, row_weights: FloatArray, plain: BoolArray) -> FloatArray:
    """`stack`, which leaves a useless candidate a little weight, with two guards against that.

    Those `on_trial` get none unless they gain something. The less the rest gain over the `plain` ones, the more
    weight goes back to these.
    """
    weights = stack(log_densities, row_weights)
    if plain.any():
        gain, alone = _gain(log_densities, row_weights, weights, plain)
        if (share := scipy.special.expit((EVEN_GAIN - gain) / 2)) > LEAST_WEIGHT:
            weights = share * alone + (1 - share) * weights
            weights = np.where(weights < LEAST_WEIGHT, 0, weights) / weights[weights >= LEAST_WEIGHT].sum()
    return weights
