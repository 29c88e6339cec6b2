"""How much better a new row of a known level is predicted than a row that was held out.

A new row has all of its level's rows behind it, and a held-out row has one fewer. If each row has a leverage h on its
level's effect, their squared errors are 1 + h and 1 / (1 - h) times the noise's. The ratio is 1 - h²: three quarters
for a fixed level of two rows.
"""

from typing import NamedTuple

import numpy as np

from lcpi._arrays import FloatArray, IntArray
from lcpi.formula.encoder import Design, cell_codes
from lcpi.formula.factors import Categorical
from lcpi.linear.information import inverse_root
from lcpi.linear.predictor import LinearPredictor
from lcpi.samples.sample import Sample

MANY_ROWS = 30  # in a level; one more changes the squared error by under 0.1%
LEAST_LEFT = 1e-3  # of the information on a row's mean, once that row is held out


class ErrorShares(NamedTuple):
    """A new row's squared error over a held-out row's, on account of the fixed levels and of the random ones."""

    fixed: FloatArray
    random: FloatArray

    @property
    def total(self) -> FloatArray:
        return self.fixed * self.random


def _evenness(sizes: IntArray) -> float:
    """1 if the levels are of one size, as by design; 0 if their sizes vary as those of a random sample do.

    In a random sample, new rows often fall in levels that happened to get few rows. A held-out row is then already
    as badly off as a new one. This compares the mean of 1 / (the rows behind a row) for three kinds of row.
    """
    several = sizes[sizes > 1]
    if not len(several):
        return 0.0
    held_out = np.sum(several / (several - 1)) / several.sum()
    of_any_level = np.mean(1 / sizes)
    like_the_data = len(sizes) / sizes.sum()
    if held_out <= of_any_level:
        return 0.0
    return float((held_out - of_any_level) / (held_out - like_the_data))


def _share(codes: IntArray, edf: FloatArray) -> FloatArray:
    """For one effect in each level. `edf` is its degrees of freedom in each row's level, and -1 codes no level."""
    levels, which, sizes = np.unique(codes, return_inverse=True, return_counts=True)
    if sizes[levels >= 0].max(initial=1) == 1:  # an effect of each row: a new row is of a new level too
        return np.ones(len(codes))
    rows = sizes[which]
    credit = np.where(rows == 1, 1.0, _evenness(sizes[levels >= 0]))  # a lone row is held out as a new level
    return 1 - np.where((codes >= 0) & (rows < MANY_ROWS), credit * (edf / rows) ** 2, 0)


def error_shares(mean: LinearPredictor, sample: Sample) -> ErrorShares:
    """They are 1 where whole clusters or times are held out, since new rows are then of other ones too."""
    design, factors = sample.design, sample.design.encoder.factors
    fixed = np.ones(len(design))
    random = np.ones(len(design))
    end = 0
    if not sample.splitter.one_row_will_do:
        return ErrorShares(fixed, random)
    for product in design.layout("mean").products:
        start, end = end, end + product.width
        if labels := tuple(label for label in product.factors if isinstance(factors[label], Categorical)):
            cells = cell_codes(factors, design.values, labels)
            if np.bincount(cells)[cells].min() < MANY_ROWS:
                # A lone row fits its level exactly, so nothing is left to hold it out from.
                fixed *= _share(cells, np.where(np.bincount(cells)[cells] > 1, mean.edf[start:end].mean(), 0))
    for effects in mean.random:
        codes = design.values[effects.term.grouping]
        whitening = inverse_root(effects.covariances[-1])
        # The share of each effect's prior variance that is left in each level: diag(R' V R), effects × levels.
        variance_left = np.einsum("ae,lab,be->el", whitening, effects.covariances, whitening).clip(0, 1)
        for edf in 1 - variance_left:
            random *= _share(codes, edf[codes])
    return ErrorShares(fixed, random)


def held_out_uncertainty(
    mean: LinearPredictor,
    design: Design,
    predictive: bool,
    noise: FloatArray,
    left: FloatArray,
    shares: ErrorShares,
) -> list[FloatArray]:
    """What `LinearPredictor.uncertainties` becomes for held-out rows. `left` is 1 less each row's leverage."""
    known = mean.uncertainties(design, "mean", predictive)
    if not known:
        return []
    left = np.maximum(left, LEAST_LEFT)
    for effects in mean.random:  # the law of a row of no known level has none of that row in it
        left = np.where(design.values[effects.term.grouping] < 0, 1.0, left)
    total = np.maximum(np.sum(known, axis=0), 1e-300)
    share = shares.total if predictive else shares.random
    # Holding the row out divides the variance by `left`. Its share is then taken of the whole, noise included.
    growth = np.maximum(share * (noise + total / left) - noise, total) / total
    return [variance * growth for variance in known]
