"""Integrals of a density whose logarithm is linear between nodes and falls linearly beyond them.

Nodes run along the last axis, so the same code serves one shared shape and a table of rows.
"""

import numpy as np

from lcpi._arrays import FloatArray

TINY = 1e-300
CLIFF = 40.0  # a change in log density over one segment


def tail_rates(nodes: FloatArray, log_density: FloatArray) -> tuple[FloatArray, FloatArray]:
    """How fast the log density falls beyond the first node and the last."""
    slowest = 10 / np.maximum(nodes[..., -1] - nodes[..., 0], 1e-150)
    # Three nodes in, not one: the parts of a mixture may share their outermost node.
    left = (log_density[..., 3] - log_density[..., 0]) / np.maximum(nodes[..., 3] - nodes[..., 0], 1e-150)
    right = (log_density[..., -4] - log_density[..., -1]) / np.maximum(
        nodes[..., -1] - nodes[..., -4], 1e-150
    )
    return np.maximum(left, slowest), np.maximum(right, slowest)


def segment_mass(width: FloatArray, start: FloatArray, end: FloatArray) -> FloatArray:
    """The integral of a density whose logarithm goes linearly from `start` to `end`."""
    drop = np.maximum(np.abs(end - start), 1e-12)
    return width * np.exp(np.maximum(start, end)) * -np.expm1(-drop) / drop


def masses(
    nodes: FloatArray, log_density: FloatArray, low: float = -np.inf, high: float = np.inf
) -> FloatArray:
    """The mass of the left tail (which stops at `low`), of each segment, and of the right tail (to `high`)."""
    left, right = tail_rates(nodes, log_density)
    height, rise = np.exp(log_density), np.diff(log_density)
    below = height[..., 0] / left * -np.expm1(-left * (nodes[..., 0] - low))
    above = height[..., -1] / right * -np.expm1(-right * (high - nodes[..., -1]))
    # `segment_mass`, with one exponential for each node. Where that would lose digits, the trapezoid loses none.
    inner = (height[..., 1:] + height[..., :-1]) / 2
    np.divide(np.diff(height), rise, out=inner, where=np.abs(rise) > 1e-5)
    inner *= np.diff(nodes)
    return np.concatenate([below[..., None], inner, above[..., None]], axis=-1)


def moments(nodes: FloatArray, log_density: FloatArray, mass: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The mean and the standard deviation. The tails' small masses count at the outer nodes."""
    width, rise = np.diff(nodes), np.diff(log_density)
    # A segment's centre of mass, to second order in its slope.
    inner = nodes[..., :-1] + width / (1 + np.exp(np.clip(rise, -200, 200) / -3))
    centres = np.concatenate([nodes[..., :1], inner, nodes[..., -1:]], axis=-1)
    share = mass / np.maximum(mass.sum(axis=-1, keepdims=True), TINY)
    mean = (share * centres).sum(axis=-1)
    # Dividing by this keeps the squares finite.
    span = np.maximum(np.abs(nodes[..., [0, -1]] - mean[..., None]).max(axis=-1, keepdims=True), TINY)
    between = (share * ((centres - mean[..., None]) / span) ** 2).sum(axis=-1)
    width[np.abs(rise) > CLIFF] = 0  # its mass lies at one end, however wide it is
    within = (share[..., 1:-1] * (width / span) ** 2).sum(axis=-1) / 12
    return mean, span[..., 0] * np.sqrt(between + within)


def distance_holding(mass: FloatArray, log_density: FloatArray, slope: FloatArray) -> FloatArray:
    """How far from a node the density has gathered that mass; a negative mass lies to its left."""
    flat = mass * np.exp(np.minimum(-log_density, 600))
    growth = np.maximum(flat * slope, -1.0)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(np.abs(growth) < 1e-12, flat, np.log1p(growth) / slope)
