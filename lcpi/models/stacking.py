"""Weights for a mixture, by held-out likelihood."""

import numpy as np

from lcpi._arrays import FloatArray

STEPS = 30  # EM stops early, which shrinks the weights of near ties toward each other
LEAST_WEIGHT = 0.02  # a lighter candidate costs time at every prediction and changes little


def stack(log_densities: FloatArray, row_weights: FloatArray | float = 1.0) -> FloatArray:
    """The weights, from each candidate's held-out log density of each row (candidates × rows), by EM.

    `row_weights` have a mean of 1.
    """
    relative = np.exp(np.maximum(log_densities - log_densities.max(axis=0), -50))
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
