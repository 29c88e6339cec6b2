"""Small neural networks whose outputs are a mixture of t laws, trained side by side by maximum likelihood.

scikit-learn's network can only minimise squared error. Here, arrays are networks × units × rows.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from lcpi._arrays import FloatArray, IntArray
from lcpi._records import record
from lcpi.densities.mixture import DF, student_density

COMPONENTS = 3
WIDTH = 24  # of each of the two hidden layers
LEAST_SCALE = 0.01  # of a component, where the target has a spread of 1
BATCH = 128
STEPS, MOST_STEPS = 16, 4_000  # the first is multiplied by the square root of the number of rows
RATE = 0.02  # Adam's; over the second half of the steps it falls to 0
# Two guards against fitting noise, which grow with the features and fade with the rows.
DECAY = 18.0  # the precision of a normal prior on each weight, times rows^0.35 / √features
JITTER = 0.9  # the sd of the noise that is added to the inputs, times √(rows / features)
JITTER_POOL = 2_048  # rows of that noise, of which each step takes a stretch


class Components(NamedTuple):
    """Each row's mixture, networks × components × rows."""

    locations: FloatArray
    scales: FloatArray
    shares: FloatArray

    @staticmethod
    def of(outputs: FloatArray) -> "Components":
        locations, log_scales, logits = (outputs[:, j * COMPONENTS : (j + 1) * COMPONENTS] for j in range(3))
        shares = np.exp(np.clip(logits, -15, 15))
        scales = LEAST_SCALE + np.exp(np.clip(log_scales, -15, 3))
        return Components(locations, scales, shares / shares.sum(axis=1, keepdims=True))

    def heights(self, target: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Each component's part of the density at the target, and the target's z in it."""
        z = (target - self.locations) / self.scales
        return self.shares / self.scales * student_density(z), z

    def averaged(self) -> "Components":
        """One mixture from all the networks', component by component.

        Each is first moved to their common mean, since averaging would otherwise confuse location with shape.
        """
        means = np.sum(self.shares * self.locations, axis=1, keepdims=True)
        votes = self.shares / self.shares.sum(axis=0)
        locations = np.sum(votes * (self.locations - means + means.mean(axis=0)), axis=0, keepdims=True)
        scales = np.exp(np.sum(votes * np.log(self.scales), axis=0, keepdims=True))
        return Components(locations, scales, self.shares.mean(axis=0, keepdims=True))


def _activated(values: FloatArray, slopes: list[FloatArray] | None) -> FloatArray:
    """Each v as v (1 + v / √(1 + v²)) / 2, with a constant unit added. Its slope is appended to `slopes`."""
    square = values * values
    square += 1
    gate = np.sqrt(square)
    np.divide(values, gate, out=gate)
    gate *= 0.5
    if slopes is not None:
        slopes.append(np.divide(gate, square, out=square))
    gate += 0.5
    if slopes is not None:
        square += gate
    layer = np.empty((len(values), WIDTH + 1, values.shape[2]))
    layer[:, -1] = 1
    np.multiply(values, gate, out=layer[:, :-1])
    return layer


@record("networks")
class Networks:
    """The weights, networks × outputs × inputs. The last input of every layer is the constant 1."""

    first: FloatArray
    second: FloatArray
    last: FloatArray
    direct: FloatArray  # from the inputs straight to all the locations, so that a line needs no hidden unit

    def _forward(
        self, inputs: FloatArray, slopes: list[FloatArray] | None
    ) -> tuple[list[FloatArray], Components]:
        """The input of each layer, and the result."""
        layers = [inputs]
        for weights in (self.first, self.second):
            layers.append(_activated(weights @ layers[-1], slopes))
        outputs = self.last @ layers[-1]
        outputs[:, :COMPONENTS] += self.direct @ inputs
        return layers, Components.of(outputs)

    def __call__(self, inputs: FloatArray) -> Components:
        return self._forward(inputs, None)[1]

    def gradient(self, inputs: FloatArray, target: FloatArray, weights: FloatArray) -> list[FloatArray]:
        """That of the weighted sum of minus the log densities, for each field in turn."""
        slopes: list[FloatArray] = []
        layers, law = self._forward(inputs, slopes)
        blame, z = law.heights(target)
        blame /= blame.sum(axis=1, keepdims=True)
        pull = (DF + 1) * z / (DF + z * z)
        by_location = -blame * pull / law.scales
        by_scale = blame * (1 - pull * z) * (1 - LEAST_SCALE / law.scales)
        error = np.concatenate([by_location, by_scale, law.shares - blame], axis=1) * weights
        gradients = [error[:, :COMPONENTS].sum(axis=1, keepdims=True) @ inputs.swapaxes(1, 2)]
        for matrix, layer, slope in zip((self.last, self.second), layers[:0:-1], slopes[::-1], strict=True):
            gradients.append(error @ layer.swapaxes(1, 2))
            error = matrix[:, :, :-1].swapaxes(1, 2) @ error
            error *= slope
        return [error @ inputs.swapaxes(1, 2), *gradients[::-1]]


def _start(count: int, features: int, width: int, rng: np.random.Generator) -> list[FloatArray]:
    """Random weights, smaller on derived columns, with the components in the same order in every network."""
    spreads = np.repeat([1.0, 0.3, 0.0], [features, width - features - 1, 1])
    first = rng.standard_normal((count, WIDTH, width)) * spreads / np.sqrt(np.sum(spreads**2))
    second = rng.standard_normal((count, WIDTH, WIDTH + 1)) / np.sqrt(WIDTH)
    last = rng.standard_normal((count, 3 * COMPONENTS, WIDTH + 1)) * 0.1 / np.sqrt(WIDTH)
    second[:, :, -1] = 0
    last[:, :, -1] = np.concatenate([np.linspace(-0.5, 0.5, COMPONENTS), np.repeat([-0.3, 0.0], COMPONENTS)])
    return [first, second, last, np.zeros((count, 1, width))]


def _batches(rows: IntArray, steps: int, size: int, rng: np.random.Generator) -> IntArray:
    passes = [rng.permutation(rows) for _ in range(steps * size // len(rows) + 1)]
    return np.concatenate(passes)[: steps * size].reshape(steps, size)


def _descend(arrays: list[FloatArray], gradients: Iterable[list[FloatArray]], steps: int) -> None:
    """Adam, which changes the arrays in place."""
    means, squares = ([np.zeros_like(array) for array in arrays] for _ in range(2))
    for step, by_array in enumerate(gradients, 1):
        rate = RATE * min(1, 2 * (steps + 1 - step) / steps) * np.sqrt(1 - 0.99**step) / (1 - 0.9**step)
        for array, gradient, mean, square in zip(arrays, by_array, means, squares, strict=True):
            mean += 0.1 * (gradient - mean)
            square += 0.01 * (gradient * gradient - square)
            array -= rate * mean / (np.sqrt(square) + 1e-6)


def train(
    inputs: FloatArray,
    target: FloatArray,
    weights: FloatArray,
    subsets: Sequence[IntArray],
    features: int,
    seed: int,
) -> Networks:
    """A network for each subset of the rows.

    `inputs` has a row for each target: first the `features`, then columns derived from them, and last a 1.
    """
    rng, (count, width) = np.random.default_rng(seed), inputs.shape
    steps, size = min(int(STEPS * np.sqrt(count)), MOST_STEPS), min(BATCH, count)
    batches = np.stack([_batches(rows, steps, size, rng) for rows in subsets], axis=1)
    jitter = JITTER * np.sqrt(features / count) * rng.standard_normal((JITTER_POOL + size, width))
    jitter[:, -1] = 0
    networks = Networks(*(arrays := _start(len(subsets), features, width, rng)))
    precision = DECAY * np.sqrt(features) / count**0.35
    decays = [np.append(np.full(array.shape[2] - 1, precision / count), 0) for array in arrays]

    def gradient(rows: IntArray, start: int) -> list[FloatArray]:
        batch = inputs.take(rows, axis=0)
        batch += jitter[start : start + size]
        gradients = networks.gradient(
            batch.swapaxes(1, 2), target[rows][:, None], weights[rows][:, None] / size
        )
        return [own + decay * array for own, decay, array in zip(gradients, decays, arrays, strict=True)]

    _descend(arrays, map(gradient, batches, rng.integers(JITTER_POOL, size=steps)), steps)
    return networks
