"""Families that give a shape to the noise round any regression, from its held-out residuals."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from lcpi._arrays import FloatArray
from lcpi.densities.shapes import Shape
from lcpi.densities.tabulated import Tabulated
from lcpi.families.base import Family
from lcpi.formula.encoder import Part


@dataclass(frozen=True)
class Noise:
    """A fitted shape. `stretch` multiplies the regression's scale."""

    shape: Shape
    description: str
    stretch: float = 1.0
    held_out: FloatArray | None = None  # each residual's log density without it, if that differs much

    def score(self, z: FloatArray) -> FloatArray:
        if self.held_out is not None:
            return self.held_out
        return self.shape.logpdf(z / self.stretch) - np.log(self.stretch)


@dataclass
class Residuals:
    """A regression's standardised held-out residuals, computed only if a family reads `z`."""

    compute: Callable[[], FloatArray]
    df: float | None = None  # of the t law, if the learner estimated it
    transformed: bool = False  # they are on a logarithmic scale
    has_spike: bool = False  # many responses share one value
    weights: FloatArray | None = None  # sampling weights, with a mean of 1
    rescale: bool = False  # the regression's own scale cannot be trusted

    @cached_property
    def z(self) -> FloatArray:
        return self.compute()


class ShapeFamily(Family):
    """The law of (y - location) / scale. It works with every learner, and `family="auto"` tries it."""

    # Whether to try it after a regression that was fitted for normal noise, and after one for heavy tails.
    after_plain_fit: ClassVar[bool] = True
    after_robust_fit: ClassVar[bool] = False
    is_free: ClassVar[bool] = False  # the shape may be any, so it may have several modes and differ by row
    # Advice for residuals with tails so heavy that the log-variance's standard errors are `factor` times too small.
    heavy_tail_note: ClassVar[str] = ""

    @abstractmethod
    def fit(self, residuals: Residuals) -> Noise: ...

    def titles(self) -> dict[Part, str]:
        return {"mean": "Location", "variance": "Log squared scale"}

    def notes(self, shape: Shape) -> tuple[str, ...]:
        """What the summary should say of a fitted shape."""
        return ()


def tapered(shape: Shape, z: FloatArray) -> Tabulated:
    """The shape, with normal tails beyond the residuals seen.

    The exponential of a heavy-tailed variable has no mean, and its density has a pole at 0.
    """
    low, high = z.min(), z.max()
    nodes = np.sinh(np.linspace(np.arcsinh(low - 4), np.arcsinh(high + 4), 2_001))
    if isinstance(shape, Tabulated):
        nodes = np.union1d(nodes[::8], shape.z[(shape.z > nodes[0]) & (shape.z < nodes[-1])])
    beyond = nodes - np.clip(nodes, low, high)
    return Tabulated.normalised(nodes, shape.logpdf(nodes) - 2 * beyond**2)
