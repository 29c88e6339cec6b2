"""A mixture of models, and its weights."""

import numpy as np

from lcpi._arrays import FloatArray
from lcpi._records import record
from lcpi.densities.base import Density
from lcpi.densities.mixture import Mixture
from lcpi.learners.regression import SHRUNK_VARIANCE, CandidateScore, Composite, Description, Laws, Regression

STEPS = 30  # EM stops early, which shrinks the weights of near ties toward each other
LEAST_WEIGHT = 0.02  # a lighter candidate costs time at every prediction and changes little
MIXTURE_NODES = 200  # for each row; the interpolated density is then within about 2e-3
FURTHEST = 1e14  # in scales from 0; further out, a mixture's nodes could not be told apart


@record("mixed")
class Mixed(Composite):
    """Each row's law is that of `parts[j]` with probability `weights[j]`."""

    parts: tuple[Regression, ...]
    weights: FloatArray
    trials: tuple[CandidateScore, ...]  # every candidate that was tried
    node_count: int = MIXTURE_NODES

    def predict_with(self, laws: Laws) -> Density:
        if len(self.parts) == 1:
            return laws.of(self.parts[0])
        parts = tuple(laws.of(part).near_zero(scales=FURTHEST) for part in self.parts)
        return Mixture(parts, self.weights / self.weights.sum(), self.node_count)

    def describe(self) -> Description:
        parts = [part.describe() for part in self.parts]
        # Count laws and networks have variances of their own kinds, which say nothing of the rest.
        variances = (
            part.variance for part in parts if not part.discrete and part.variance != Description.variance
        )
        return Description(
            variance=next(variances, SHRUNK_VARIANCE),
            trials=self.trials,
            predictive=any(part.predictive for part in parts),
            relations=max((part.relations for part in parts), key=len),
            plug_ins=tuple(
                (float(weight * share), glm)
                for weight, part in zip(self.weights, parts, strict=True)
                for share, glm in part.plug_ins
            ),
        )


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
