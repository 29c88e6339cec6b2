"""From a design to the basis of one of its parts."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lcpi._arrays import FloatArray
from lcpi.formula.encoder import Design, Part, RandomEffects
from lcpi.formula.factors import Grouping
from lcpi.linear.basis import ALIAS_TOLERANCE, Basis, penalty_for_edf, standardise
from lcpi.linear.random.levels import AnyBasis, Chains, FixedFactor, LevelBasis, LevelBlock
from lcpi.linear.random.sparse_inverse import DriftBasis

LEAST_SHRINKAGE = 0.25  # a prior standard deviation of at most 2 on each effect on log σ²
# The residual degrees of freedom that the default variance needs for each of its own. With fewer it fits outliers.
ROWS_PER_NUMERIC_EDF, ROWS_PER_LEVEL_EDF, ROWS_PER_INTERACTION_EDF = 12, 12, 50


class Shrinkage(NamedTuple):
    """What sets the least penalties of the default variance."""

    spare_df: float  # that the mean leaves
    row_weight: float  # a row's information on log σ²

    @staticmethod
    def of(spare_df: float, rows: int) -> "Shrinkage":
        return Shrinkage(spare_df, spare_df / rows / 2)

    def applied(self, basis: Basis, spreads: list[FloatArray] | None = None) -> Basis:
        by_kind = np.array([ROWS_PER_NUMERIC_EDF, ROWS_PER_LEVEL_EDF, ROWS_PER_INTERACTION_EDF])
        return basis.shrunk(LEAST_SHRINKAGE, spreads).capped(self.spare_df / by_kind, self.row_weight)


def _fixed_factor(
    design: Design, part: Part, shrink: Shrinkage | None
) -> tuple[Basis, LevelBlock, FixedFactor]:
    """The factor of many levels as a block with a column for every level, and the rest as a dense basis."""
    layout, indexed = design.layout(part).without_indexed(), design.layout(part).indexed()
    assert indexed is not None and indexed[0].contrasts[0] is not None
    matrix = design.dense_matrix(part)
    present, codes, counts = np.unique(
        design.values[indexed[0].factors[0]], return_inverse=True, return_counts=True
    )
    means = np.zeros((len(present), matrix.shape[1]))
    scale: FloatArray = np.ones(len(present))
    if shrink is not None:
        most_edf = shrink.spare_df / ROWS_PER_LEVEL_EDF
        least = max(LEAST_SHRINKAGE, penalty_for_edf(shrink.row_weight * counts, most_edf))
        dense = standardise(matrix, layout.blocks, layout.kinds, layout.intercept)
    else:  # the other columns, the intercept too, are centred within levels, and so orthogonal to the factor's
        least = None
        scale = counts**-0.5
        sizes = matrix.std(axis=0) + 1e-6 * np.abs(matrix.mean(axis=0))
        for index, column in enumerate(matrix.T):
            means[:, index] = np.bincount(codes, column) / counts
            column -= means[codes, index]
            column *= column.std() > ALIAS_TOLERANCE * sizes[index]
        dense = standardise(matrix, layout.blocks, layout.kinds, intercept=False, centred=True)
        if layout.intercept:  # the factor's columns took its place, so it is not aliased
            dense = replace(
                dense, aliased=np.append(False, dense.aliased[1:]), relations=dense.relations[:, 1:]
            )
    block = LevelBlock(codes, scale[codes, None], len(present), least)
    return dense, block, FixedFactor(indexed[1], indexed[0].contrasts[0], present, scale, means)


def _whitening(multipliers: FloatArray, effects: RandomEffects) -> FloatArray:
    """Makes each set of correlated columns orthogonal and of one size, so that units and origins cannot matter."""
    to_raw = np.zeros((multipliers.shape[1],) * 2)
    for own in effects.correlated:
        sizes = np.abs(multipliers[:, own]).max(axis=0)
        sizes[sizes == 0] = 1
        # The small ridge is for a column that the others span, as in a fold that lacks a factor's level.
        columns = np.vstack(
            [multipliers[:, own] / sizes / np.sqrt(len(multipliers)), 1e-7 * np.eye(len(sizes))]
        )
        triangle = np.asarray(np.linalg.qr(columns, mode="r"))
        spanned = np.abs(triangle.diagonal()) < 1e-6
        triangle[spanned, spanned] = 1
        to_raw[own, own] = np.linalg.inv(triangle) / sizes[:, None]
    return to_raw


def make_basis(
    design: Design,
    part: Part,
    shrink: Shrinkage | None = None,
    indexed: bool = True,
    most_shock: float = np.inf,
) -> AnyBasis:
    """The basis of one part. The default variance gives `shrink`.

    Without `indexed`, a fixed factor of many levels gets dense indicator columns like any other. `most_shock` is that
    of any `Chains`.
    """
    layout, factors, fixed = design.layout(part), [], None
    drifts = part == "mean" and bool(design.encoder.drifts)
    large = None if drifts else layout.indexed()
    # Without an intercept, the factor must have a column for every level to stand in for one.
    if indexed and large and (layout.intercept or len(large[0].contrasts[0]) == large[0].width):  # type: ignore[arg-type]
        dense, block, fixed = _fixed_factor(design, part, shrink)
        factors.append(block)
    else:
        dense = standardise(design.matrix(part), layout.blocks, layout.kinds, layout.intercept)
    for effects in design.encoder.random.get(part, ()):
        grouping = design.encoder.factors[effects.grouping]
        assert isinstance(grouping, Grouping)
        # Each row of an unknown group gets a level of its own, after the known ones.
        codes = design.values[effects.grouping]
        levels = len(grouping.cells)
        unknown = np.cumsum(codes < 0)
        codes = np.where(codes < 0, levels + unknown - 1, codes)
        multipliers = effects.multipliers(design)
        count = levels + int(unknown[-1])
        chains = None
        to_raw = _whitening(multipliers, effects)
        if effects.time is not None:
            chains, codes = Chains.of(codes, design.values[effects.time], count)
            chains = replace(chains, most_shock=most_shock)
            count, to_raw = len(chains.times), np.eye(1)
        factors.append(LevelBlock(codes, multipliers @ to_raw, count, None, effects, levels, to_raw, chains))
    factors.sort(key=lambda factor: factor.width)
    dense = dense if shrink is None else shrink.applied(dense)
    return (
        (DriftBasis if drifts else LevelBasis)(dense, tuple(factors), fixed, layout.intercept)
        if factors
        else dense
    )
