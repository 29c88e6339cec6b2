"""Maps that put features on a common scale, for the methods that need one."""

from typing import TypeAlias

import numpy as np

from lcpi._arrays import FloatArray
from lcpi.learners.auto.additive import blend_with_ranks

Warps: TypeAlias = tuple[tuple[FloatArray, FloatArray], ...]  # for each feature, nodes and their images


def _standard_warp(column: FloatArray) -> tuple[FloatArray, FloatArray]:
    if len(values := np.unique(column)) <= 2:
        return values, np.arange(len(values), dtype=float)
    values, warped = blend_with_ranks(column)
    images = np.interp(column, values, warped)
    return values, (warped - images.mean()) / images.std()


def standard_warps(features: FloatArray) -> Warps:
    """An indicator goes to 0 and 1, so that a rare level is no outlier; anything else gets unit variance."""
    return tuple(_standard_warp(column) for column in features.T.astype(float))


def warped(features: FloatArray, warps: Warps) -> FloatArray:
    return np.column_stack(
        [np.interp(column, *nodes) for column, nodes in zip(features.T, warps, strict=True)]
    )
