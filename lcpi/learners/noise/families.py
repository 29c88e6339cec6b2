"""The shapes of noise, each fitted to a regression's held-out residuals."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from lcpi._arrays import FloatArray, robust_spread
from lcpi.densities.shapes import Normal, Shape, Student
from lcpi.densities.tabulated import Tabulated
from lcpi.learners.noise.kernel import fit_kernel
from lcpi.learners.noise.student import fit_student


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


Residuals = Callable[[], FloatArray]  # standardised and held out; computed only if a family asks


def _normal(residuals: Residuals, df: float | None, transformed: bool) -> Noise:
    return Noise(Normal(), "normal")


def _student(residuals: Residuals, df: float | None, transformed: bool) -> Noise:
    stretch = 1.0
    if df is None:
        unit = robust_spread(residuals()) or 1.0
        df, stretch = fit_student((residuals() / unit) ** 2)
        stretch *= unit
    shape: Shape = Student(df)
    if transformed:
        shape = _tapered(shape, residuals() / stretch)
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


def _empirical(residuals: Residuals, df: float | None, transformed: bool) -> Noise:
    shape, held_out = fit_kernel(residuals())
    shape = _tapered(shape, residuals()) if transformed else shape
    return Noise(shape, "empirical", held_out=held_out)


@dataclass(frozen=True)
class Family:
    """How to fit a shape, and which fits of the regression (plain, robust) it may follow."""

    fit: Callable[[Residuals, float | None, bool], Noise]
    robust: tuple[bool, ...]
    has_local_form: bool = False  # trees may reweight the shape for each row


FamilyName: TypeAlias = Literal["normal", "t", "empirical", "auto"]
FAMILIES = {
    "normal": Family(_normal, (False,)),
    "t": Family(_student, (True,)),
    "empirical": Family(_empirical, (False, True), has_local_form=True),
}
