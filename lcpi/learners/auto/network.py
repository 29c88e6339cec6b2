"""The whole law of y from small neural networks, whose outputs are a mixture of t laws, by maximum likelihood.

scikit-learn's network can only minimise squared error. Here, arrays are networks × units × rows.
"""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from lcpi._arrays import FloatArray, IntArray, blocks, robust_spread
from lcpi._progress import pulse
from lcpi._records import record
from lcpi.densities.location_scale import as_location_scale
from lcpi.densities.mixture import DF, StudentMixture, student_density
from lcpi.formula.encoder import Design
from lcpi.learners.auto.additive import Warps, standard_warps, warped
from lcpi.learners.base import Fit, as_feature
from lcpi.learners.regression import Composite, Laws, Regression
from lcpi.samples.sample import Sample, Scaler

COMPONENTS = 3
WIDTH = 24  # of each of the two hidden layers
LEAST_SCALE = 0.01  # of a component, where the target has a spread of 1
BATCH = 128
STEPS, MOST_STEPS = 24, 4_000  # the first is multiplied by the square root of the number of rows
RATE = 0.02  # Adam's; over the second half of the steps it falls to 0
# Two guards against fitting noise, which grow with the features and fade with the rows.
DECAY = 18.0  # the precision of a normal prior on each weight, times rows^0.35 / √features
JITTER = 0.9  # the sd of the noise that is added to the inputs, times √(rows / features)
JITTER_POOL = 2_048  # rows of that noise, of which each step takes a stretch
FOLDS = 5
MOST_RAMPS = 200  # of all features together
RAMP_HEIGHT = 0.6
FURTHEST = 30.0  # in robust standard deviations; the networks see no response further from the median
BLOCK_ROWS = 128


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
    layer = np.empty((len(values), WIDTH + 1, values.shape[2]), values.dtype)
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


def _descend(weights: FloatArray, gradients: Iterable[FloatArray], steps: int) -> None:
    """Adam, which changes the weights in place."""
    mean, square = np.zeros_like(weights), np.zeros_like(weights)
    for step, gradient in enumerate(gradients, 1):
        pulse()
        rate = RATE * min(1, 2 * (steps + 1 - step) / steps) * (1 - 0.99**step) ** 0.5 / (1 - 0.9**step)
        mean += 0.1 * (gradient - mean)
        square += 0.01 * (gradient * gradient - square)
        weights -= rate * mean / (np.sqrt(square) + 1e-6)


def _joined(arrays: Iterable[FloatArray]) -> FloatArray:
    """In single precision, which halves the time of a step."""
    return np.concatenate([array.ravel() for array in arrays], dtype=np.float32)


def _networks(joined: FloatArray, like: Sequence[FloatArray]) -> Networks:
    """Their arrays are views of that one."""
    parts = np.split(joined, np.cumsum([array.size for array in like[:-1]]))
    return Networks(*(part.reshape(array.shape) for part, array in zip(parts, like, strict=True)))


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
    rng = np.random.default_rng(seed)
    count, width = inputs.shape
    steps = min(int(STEPS * np.sqrt(count)), MOST_STEPS)
    size = min(BATCH, count)
    batches = np.stack([_batches(rows, steps, size, rng) for rows in subsets], axis=1)
    jitter = JITTER * np.sqrt(features / count) * rng.standard_normal((JITTER_POOL + size, width))
    jitter[:, -1] = 0
    start = _start(len(subsets), features, width, rng)
    joined = _joined(start)
    networks = _networks(joined, start)
    precision = DECAY * np.sqrt(features) / count**0.35
    is_slope = (
        np.broadcast_to(np.arange(array.shape[2]) < array.shape[2] - 1, array.shape) for array in start
    )
    decay = _joined(is_slope) * float(precision / count)
    inputs, target, weights, jitter = (
        own.astype(np.float32) for own in (inputs, target, weights / size, jitter)
    )

    def gradient(rows: IntArray, first: int) -> FloatArray:
        batch = inputs.take(rows, axis=0)
        batch += jitter[first : first + size]
        gradients = networks.gradient(batch.swapaxes(1, 2), target[rows][:, None], weights[rows][:, None])
        return _joined(gradients) + decay * joined

    _descend(joined, map(gradient, batches, rng.integers(JITTER_POOL, size=steps)), steps)
    return _networks(joined.astype(float), start)


@record("ramps")
class Inputs:
    """Each feature on a common scale; a ramp between each two of its quantiles; and a constant.

    The ramps let a network bend sharply in one feature, which it would otherwise take many steps to learn.
    """

    scaler: Scaler
    warps: Warps
    columns: IntArray  # of each ramp, like the next two
    middles: FloatArray
    widths: FloatArray

    @staticmethod
    def of(raw: FloatArray) -> "Inputs":
        scaler = Scaler.of(raw)
        warps = standard_warps(scaler(raw))
        features = warped(scaler(raw), warps)
        numeric = [j for j, column in enumerate(features.T) if len(np.unique(column)) > 2]
        each = min(round(len(raw) ** (1 / 3)), MOST_RAMPS // max(len(numeric), 1))
        ramps = [
            (j, (low + high) / 2, high - low)
            for j in numeric
            for low, high in pairwise(np.quantile(features[:, j], np.linspace(0, 1, each + 1)))
            if high - low > 1e-6
        ]
        columns, middles, widths = np.reshape(ramps, (-1, 3)).T
        return Inputs(scaler, warps, columns.astype(np.intp), middles, widths)

    def features(self, raw: FloatArray) -> FloatArray:
        return warped(self.scaler(raw), self.warps)

    def __call__(self, features: FloatArray) -> FloatArray:
        ramps = RAMP_HEIGHT * np.clip((features[:, self.columns] - self.middles) / self.widths, -0.5, 0.5)
        return np.column_stack([features, ramps, np.ones(len(features))])


def _components(networks: Networks, inputs: Inputs, features: FloatArray) -> Components:
    parts = [networks(inputs(features[rows]).T) for rows in blocks(len(features), BLOCK_ROWS)]
    return Components(*(np.concatenate(arrays, axis=2) for arrays in zip(*parts, strict=True)))


def _raw_features(design: Design, centre: FloatArray | None) -> FloatArray:
    matrix = design.matrix("mean features")
    return matrix if centre is None else np.column_stack([matrix, centre])


@record("network-law")
class NetworkRegression(Composite):
    """The average of some networks' mixtures, for (y - origin) / unit.

    If there is a `centre`, its location is one more feature, and is taken from y first.
    """

    inputs: Inputs
    networks: Networks
    origin: float
    unit: float
    centre: Regression | None

    def law(self, components: Components, centre: FloatArray | None) -> StudentMixture:
        locations, scales, shares = (values[0].T for values in components)
        shift = self.origin if centre is None else self.origin + centre[:, None]
        return StudentMixture(shift + self.unit * locations, self.unit * scales, shares)

    def predict_with(self, laws: Laws) -> StudentMixture:
        centre = None if self.centre is None else as_location_scale(laws.of(self.centre)).location
        features = self.inputs.features(_raw_features(laws.design, centre))
        return self.law(_components(self.networks, self.inputs, features).averaged(), centre)


def fit_networks(sample: Sample, centre: Fit | None, seed: int) -> tuple[NetworkRegression, StudentMixture]:
    """One network for all rows and one for each fold, averaged; and each row's law from the fold that left it out."""
    order, y, location, blurred = sample.order, sample.y, None, None
    if centre is not None:
        law = as_location_scale(centre.held_out())
        y = y - law.location
        location = law.location
        blurred = as_feature(law, order, seed)
    raw = _raw_features(sample.design, blurred)[order]
    origin = float(np.median(y))
    unit = robust_spread(y)
    inputs = Inputs.of(raw)
    folds = sample.splitter.take(order).folds(FOLDS, seed)
    features = inputs.features(raw)
    target = np.clip((y[order] - origin) / unit, -FURTHEST, FURTHEST)
    # Rounded, so that the path of the training does not turn on the last digits, and so on the units.
    matrix, target, weights = (
        np.round(own, 5) for own in (inputs(features), target, sample.weights_or_ones()[order])
    )
    subsets = [np.arange(len(sample)), *(np.flatnonzero(fold.train) for fold in folds)]
    networks = train(matrix, target, weights, subsets, features.shape[1], seed)

    components = _components(networks, inputs, features)
    unaware = 1 + np.argmax([fold.test for fold in folds], axis=0)
    held_out = Components(*(np.take_along_axis(values, unaware[None, None], axis=0) for values in components))
    regression = NetworkRegression(
        inputs, networks, origin, unit, None if centre is None else centre.regression
    )
    in_place = Components(*(values[:, :, np.argsort(order)] for values in held_out))
    return regression, regression.law(in_place, location)
