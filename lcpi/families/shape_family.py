"""The shapes of noise, each fitted to a regression's held-out residuals."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np

from lcpi._arrays import FloatArray, robust_spread
from lcpi.densities.shapes import Normal, Shape, Student
from lcpi.densities.tabulated import Tabulated
from lcpi.families.kernel import fit_kernel
from lcpi.families.t import fit_student, least_df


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
    piles_up: bool = False  # many responses share one value
    weights: FloatArray | None = None  # sampling weights, with a mean of 1
    rescale: bool = False  # the regression's own scale cannot be trusted

    @cached_property
    def z(self) -> FloatArray:
        return self.compute()


def _normal(residuals: Residuals) -> Noise:
    if not residuals.rescale:
        return Noise(Normal(), "normal")
    stretch = max(float(np.sqrt(np.average(residuals.z**2, weights=residuals.weights))), 1.0)
    return Noise(Normal(), f"normal, with sd widened {stretch:.3g} times to match held-out rows", stretch)


def _student(residuals: Residuals) -> Noise:
    df, stretch = residuals.df, 1.0
    if df is None or residuals.rescale:
        unit = robust_spread(residuals.z) or 1.0
        df, stretch = fit_student(
            (residuals.z / unit) ** 2,
            1.0 if residuals.weights is None else residuals.weights,
            least=least_df(residuals.piles_up),
        )
        stretch *= unit
    shape: Shape = Student(df)
    if residuals.transformed:
        shape = _tapered(shape, residuals.z / stretch)
    return Noise(shape, f"t with {df:.3g} degrees of freedom", stretch)


def _tapered(shape: Shape, z: FloatArray) -> Tabulated:
    """The shape, with normal tails beyond the residuals seen.

    The exponential of a heavy-tailed variable has no mean, and its density has a pole at 0.
    """
    low, high = z.min(), z.max()
    nodes = np.sinh(np.linspace(np.arcsinh(low - 4), np.arcsinh(high + 4), 2_001))
    if isinstance(shape, Tabulated):
        nodes = np.union1d(nodes[::8], shape.z[(shape.z > nodes[0]) & (shape.z < nodes[-1])])
    beyond = nodes - np.clip(nodes, low, high)
    return Tabulated.normalised(nodes, shape.logpdf(nodes) - 2 * beyond**2)


def _empirical(residuals: Residuals) -> Noise:
    shape, held_out = fit_kernel(residuals.z, residuals.weights)
    # A spike among the residuals makes all the others look like a heavy tail, which the kernel carries on.
    if residuals.transformed or residuals.piles_up or shape.moments()[1] > 2 * residuals.z.std():
        shape = _tapered(shape, residuals.z)
    return Noise(shape, "empirical", held_out=held_out)


@dataclass(frozen=True)
class Family:
    """How to fit a shape, and which fits of the regression (plain, robust) it may follow."""

    fit: Callable[[Residuals], Noise]
    robust: tuple[bool, ...]
    has_local_form: bool = False  # trees may reweight the shape for each row


FamilyName: TypeAlias = Literal["normal", "t", "empirical", "auto", "poisson", "negbin"]
COUNT_FAMILIES = ("poisson", "negbin")  # laws of their own, which the GLM fits
FAMILIES = {
    "normal": Family(_normal, (False,)),
    "t": Family(_student, (True,)),
    "empirical": Family(_empirical, (False, True), has_local_form=True),
}
