"""The whole law of y from neural networks: location, spread, skew and modes, learned together."""

from itertools import pairwise

import numpy as np

from lcpi._arrays import FloatArray, IntArray, blocks, robust_spread
from lcpi._records import record
from lcpi.densities.location_scale import as_location_scale
from lcpi.densities.mixture import StudentMixture
from lcpi.formula.encoder import Design
from lcpi.learners.auto.network import Components, Networks, train
from lcpi.learners.auto.warps import Warps, standard_warps, warped
from lcpi.learners.base import Fit, as_feature
from lcpi.learners.regression import Composite, Laws, Regression
from lcpi.samples.sample import Sample
from lcpi.samples.scaler import Scaler

FOLDS = 5
MOST_RAMPS = 200  # of all features together
RAMP_HEIGHT = 0.6
FURTHEST = 30.0  # in robust standard deviations; the networks see no response further from the median
BLOCK_ROWS = 128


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
        y, location, blurred = y - law.location, law.location, as_feature(law, order, seed)
    raw, origin, unit = _raw_features(sample.design, blurred)[order], float(np.median(y)), robust_spread(y)
    inputs, folds = Inputs.of(raw), sample.splitter.take(order).folds(FOLDS, seed)
    features, target = inputs.features(raw), np.clip((y[order] - origin) / unit, -FURTHEST, FURTHEST)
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
