"""The mean length of a pool's sets at a given λ, and its standard error.

Where rows are weighted or clustered, that is the usual linearised (sandwich) variance of a ratio, from sums within each
cluster.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from lcpi._arrays import FloatArray, IntArray
from lcpi.data.study import RowDesign
from lcpi.rules.pool import Batch, Pool
from lcpi.sets.base import SetFamily

BAND = 6.0  # standard errors of a sample's log λ; a root outside them only costs further passes
NARROWEST_BAND = 0.005
PRECISION = 1e-6  # relative, to which a mean length is held


class UnitSums(NamedTuple):
    """Σw and Σwv, for each pair of a group and a cluster."""

    group: IntArray
    unit: IntArray
    w: FloatArray
    wv: FloatArray

    def merged(self) -> "UnitSums":
        """With one entry for each pair."""
        codes, units = pd.factorize(self.unit)
        which, pairs = pd.factorize(self.group.astype(np.int64) * len(units) + codes)
        group, code = np.divmod(pairs, max(len(units), 1))
        w, wv = (np.bincount(which, values).astype(float) for values in (self.w, self.wv))
        return UnitSums(group, units[code], w, wv)


@dataclass(frozen=True)
class Sums:
    """What the variance of each group's weighted mean needs. Those of several blocks of rows can be added."""

    # For each group: the rows, Σw, Σwv, Σw², Σw²v and Σw²v², for weights w and values v.
    plain: FloatArray
    by_unit: UnitSums | None

    @staticmethod
    def of(values: np.ndarray, design: RowDesign, group: IntArray | None = None, groups: int = 1) -> "Sums":
        w = np.ones(len(values)) if design.weights is None else design.weights
        group = np.zeros(len(w), dtype=int) if group is None else group
        wv = w * values
        plain = np.array(
            [np.bincount(group, x, groups) for x in (w > 0, w, wv, w * w, w * wv, wv * wv)], dtype=float
        )
        if design.units is None:
            return Sums(plain, None)
        return Sums(plain, UnitSums(group, design.units, w, wv).merged())

    @staticmethod
    def total(parts: Sequence["Sums"]) -> "Sums":
        tables = [part.by_unit for part in parts if part.by_unit is not None]
        by_unit = UnitSums(*map(np.concatenate, zip(*tables, strict=True))).merged() if tables else None
        return Sums(np.sum([part.plain for part in parts], axis=0), by_unit)

    def variance(self) -> tuple[FloatArray, FloatArray]:
        """Of each group's mean, and the number of independent units behind it; NaN with fewer than two."""
        units, w, wv, w2, w2v, w2v2 = self.plain
        with np.errstate(all="ignore"):
            mean = wv / w
            squares = np.maximum(w2v2 - 2 * mean * w2v + mean**2 * w2, 0)
            if self.by_unit is not None:
                group, _, own_w, own_wv = self.by_unit
                squares = np.bincount(group, (own_wv - mean[group] * own_w) ** 2, len(w))
                units = np.bincount(group, own_w > 0, len(w))
            return np.where(units > 1, squares / w**2 * units / (units - 1), np.nan), units

    def effective_rows(self) -> FloatArray:
        """For a share: how many independent, equally weighted rows would give it as precisely.

        Weights alone give Kish's number. Clusters lower it by their design effect, and again for the few
        degrees of freedom of that estimate, as Korn and Graubard (1998) do. So do the weights for censoring, which
        spread the values beyond 0 and 1.
        """
        _, w, wv, w2, w2v, w2v2 = self.plain
        with np.errstate(all="ignore"):
            kish = w**2 / w2
            variance, units = self.variance()
            share = wv / w
            if self.by_unit is None:
                share = np.clip(share, 1 / (kish + 2), 1 - 1 / (kish + 2))
                return np.where(w2v2 > w2v * (1 + 1e-9), np.fmin(share * (1 - share) / variance, kish), kish)
            # If no cluster differs from another, as when all rows are covered, only their number is known.
            found = np.where(variance > 1e-14, share * (1 - share) / variance, np.sqrt(units * kish))
            allowance = (
                scipy.special.ndtri(0.975) / scipy.special.stdtrit(np.maximum(units - 1, 1), 0.975)
            ) ** 2
            return np.where(units > 1, np.maximum(np.minimum(found * allowance, kish), 1.0), 1.0)


@dataclass(frozen=True)
class LengthSummary:
    """The mean length of each group's sets, its standard error, and the share of them that are empty."""

    mean: FloatArray
    se: FloatArray
    empty_share: FloatArray
    next_mean: FloatArray | None = None  # if it moves in steps, the mean length one step further


def _sums(set_family: SetFamily, log_threshold: FloatArray, centre: FloatArray, batch: Batch) -> FloatArray:
    """The sums of the lengths and of their squares, measured from `centre`, and the count of empty sets."""
    lengths, is_empty = batch.measure(set_family, log_threshold)
    empty = batch.by_group(is_empty, len(centre))
    lengths -= batch.by_row(centre)
    total = batch.by_group(lengths, len(centre))
    with np.errstate(over="ignore"):  # at a trial threshold far from the root
        lengths *= lengths
        return np.array([total, batch.by_group(lengths, len(centre)), empty])


def measure_lengths(
    pool: Pool, set_family: SetFamily, log_threshold: FloatArray, centre: FloatArray | None = None
) -> LengthSummary:
    """One pass over the pool. `centre` is a guess at the mean, which keeps digits in the variance."""
    if centre is None:
        guess = pool.sample.batches[0].lengths(set_family, log_threshold)
        centre = np.full(len(log_threshold), guess.mean() or 1.0)
    total, squares, empty = pool.total(partial(_sums, set_family, log_threshold, centre))
    with np.errstate(all="ignore"):
        variance = np.maximum(squares - total**2 / pool.totals, 0) / (pool.counts - 1)
        return LengthSummary(
            centre + total / pool.totals, np.sqrt(variance / pool.counts), empty / pool.totals
        )


def _design_sums(set_family: SetFamily, log_threshold: FloatArray, mean: FloatArray, batch: Batch) -> Sums:
    lengths = batch.lengths(set_family, log_threshold)
    return Sums.of(lengths - batch.by_row(mean), batch.design, batch.group, len(mean))


def allow_for_design(
    pool: Pool, set_family: SetFamily, log_threshold: FloatArray, lengths: LengthSummary
) -> LengthSummary:
    """With a standard error that allows for the rows' weights and clusters, if they have any."""
    design = pool.sample.batches[0].design
    if design.weights is None and design.units is None:
        return lengths
    sums = Sums.total(pool.map(partial(_design_sums, set_family, log_threshold, np.nan_to_num(lengths.mean))))
    return replace(lengths, se=np.sqrt(sums.variance()[0]))


def shortest_lengths(pool: Pool, set_family: SetFamily) -> FloatArray:
    """Each group's mean length when every set is as short as it may be."""
    groups = len(pool.counts)
    return np.nan_to_num(measure_lengths(pool, set_family, np.full(groups, np.inf), np.zeros(groups)).mean)
