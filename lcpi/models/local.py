"""How the shape of the noise changes with the predictors.

Extremely randomised trees group the rows whose residuals have a similar law. A new row's neighbours in
those trees then say by what ratio its density departs from the shape that all rows share.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy

from lcpi._arrays import FloatArray, IntArray, blocks, linear_bins
from lcpi._records import record
from lcpi.densities.location_scale import as_location_scale
from lcpi.densities.reweighted import SCORES, Reweighted, ratio_at, score_position
from lcpi.formula.encoder import Design
from lcpi.learners.base import LocalForm, as_feature
from lcpi.learners.regression import Description, Laws, Regression, Wrapper
from lcpi.models.wrappers import Shaped
from lcpi.samples.sample import FeatureSample, Sample, Scaler
from lcpi.trees.arrays import Trees
from lcpi.trees.growing import grow

TREES = 64
# In normal scores. A narrower one could resolve the round numbers of a response.
BANDWIDTHS = (0.2, 0.28, 0.4, 0.6, 0.9)
POWERS = (0.5, 0.75, 1.0, 1.25, 1.5)  # of the ratio: below 1 it shrinks toward the shared shape
FLOOR = 0.02  # the share of the common shape that every row keeps
_EDGES = np.concatenate([[-np.inf], (SCORES[1:] + SCORES[:-1]) / 2, [np.inf]])


def _ratios(histograms: FloatArray, overall: FloatArray, bandwidth: float, power: float) -> FloatArray:
    kernel = np.exp(-0.5 * ((SCORES[:, None] - SCORES) / bandwidth) ** 2)
    # The small constant brings the ratio to 1 where no residual is near.
    ratios = (FLOOR + (1 - FLOOR) * (histograms @ kernel + 1e-3) / (overall @ kernel + 1e-3)) ** power
    return ratios / (ratios @ np.diff(scipy.special.ndtr(_EDGES)))[:, None]


@record("local-shape")
class LocalShape:
    """The trees, and the normal scores of the labeled residuals in each of their leaves."""

    scaler: Scaler
    trees: Trees
    bags: IntArray  # trees × labeled rows: 1 if the tree saw the row
    leaves: IntArray  # the leaf of each 1 in `bags`
    positions: FloatArray  # of each labeled row's residual among the scores
    bandwidth: float
    power: float
    weights: FloatArray | None = None  # the labeled rows' sampling weights

    def features(self, design: Design, location: FloatArray) -> FloatArray:
        return self.scaler(np.column_stack([design.matrix("variance features"), location]))

    @cached_property
    def _counts(self) -> tuple[FloatArray, FloatArray]:
        """Each node's histogram of scores, and that of all rows."""
        below, share = linear_bins(self.positions, len(SCORES))
        each = np.tile(np.arange(len(below)), 2)
        entries = np.concatenate([1 - share, share]), (each, np.concatenate([below, below + 1]))
        rows = scipy.sparse.csr_array(entries, shape=(len(below), len(SCORES)))
        weights = np.ones(len(below)) if self.weights is None else self.weights
        member = np.nonzero(self.bags)[1]
        shares = weights[member] / np.bincount(self.leaves, weights[member])[self.leaves]
        members = shares, (self.leaves, member)
        by_node = scipy.sparse.csr_array(members, shape=(len(self.trees.value), len(below))) @ rows
        return by_node.astype(np.float32).toarray(), weights @ rows / weights.sum()

    def histograms(self, features: FloatArray, labeled_index: IntArray) -> FloatArray:
        """The scores of each row's neighbours. A new row's index is -1. A labeled one asks the trees without it."""
        leaves, count = self.trees.leaves(features).T, len(self.bags)
        asked = np.where(labeled_index[:, None] < 0, 1.0, 1.0 - self.bags[:, np.maximum(labeled_index, 0)].T)
        asked /= asked.sum(axis=1, keepdims=True)
        starts = np.arange(len(features) + 1) * count
        shape = len(features), len(self.trees.value)
        entries = asked.astype(np.float32).ravel(), leaves.ravel(), starts
        return (scipy.sparse.csr_array(entries, shape=shape) @ self._counts[0]).astype(float)

    def ratios(self, features: FloatArray, labeled_index: IntArray) -> FloatArray:
        return _ratios(self.histograms(features, labeled_index), self._counts[1], self.bandwidth, self.power)


@record("locally-shaped")
class LocallyShaped(Wrapper):
    """`inner` gives the shape that all rows share. The location that `guide` gives is a feature of the trees."""

    inner: Shaped
    local: LocalShape
    guide: Regression

    def predict_with(self, laws: Laws) -> Reweighted:
        features = self.local.features(laws.design, as_location_scale(laws.of(self.guide)).location)
        labeled_index = np.arange(len(features)) if laws.of_labeled_rows else np.full(len(features), -1)
        return Reweighted(as_location_scale(laws.of(self.inner)), features, labeled_index, self.local.ratios)

    def describe(self) -> Description:
        return replace(self.inner.describe(), relations=self.guide.describe().relations)


def fit_local(
    shared: Shaped, form: LocalForm, sample: Sample, z: FloatArray, seed: int
) -> tuple[LocallyShaped, FloatArray]:
    """From the standardised residuals `z`. Also gives each one's log ratio, from the trees that did not see it."""
    order = sample.order
    location = as_feature(as_location_scale(form.guide.held_out()), order, seed + 2)
    raw = np.column_stack([sample.design.matrix("variance features"), location])
    scaler, count = Scaler.of(raw), len(z)
    features = scaler(raw)
    positions = score_position(shared.shape, z)
    # Splits on cosines of the rank find changes in location, spread, skew and modes alike.
    uniform = scipy.special.ndtr(np.interp(positions, np.arange(len(SCORES)), SCORES))
    waves = np.arange(1, 7)
    target = np.cos(np.pi * uniform[:, None] * waves) / np.sqrt(waves)
    ordered = FeatureSample(features, target, sample.splitter, sample.weights).take(order)
    bags = ordered.splitter.halves(TREES, seed + 3)
    trees = grow(ordered, bags, seed + 3, splitter="random", min_samples_leaf=form.leaf, max_features=0.7)
    bags = bags[:, np.argsort(order)]
    local = LocalShape(
        scaler, trees, bags, trees.leaves(features)[bags == 1], positions, 1.0, 1.0, sample.weights
    )
    labeled_index = np.arange(count)
    histograms = np.vstack(
        [local.histograms(features[rows], labeled_index[rows]) for rows in blocks(count, 4_096)]
    )

    def log_ratios(setting: tuple[float, float]) -> FloatArray:
        return np.log(ratio_at(_ratios(histograms, local._counts[1], *setting), positions))

    bandwidth = max(BANDWIDTHS, key=lambda trial: sample.weights_or_ones() @ log_ratios((trial, 1.0)))
    power = max(POWERS, key=lambda trial: sample.weights_or_ones() @ log_ratios((bandwidth, trial)))
    tuned = replace(local, bandwidth=bandwidth, power=power)
    return LocallyShaped(shared, tuned, form.guide.regression), log_ratios((bandwidth, power))
