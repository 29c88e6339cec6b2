"""A model of the transformed response, and the choice of that transform."""

from dataclasses import replace
from typing import Literal, TypeAlias, TypeVar, get_args

import numpy as np

from lcpi._errors import LcpiError, counted
from lcpi._records import record
from lcpi.densities.base import Density
from lcpi.densities.location_scale import Predictive
from lcpi.densities.transformed import LARGEST_LOCATION, Asinh, Log, Transform, on_response_scale
from lcpi.learners.regression import Description, Laws, Wrapper
from lcpi.samples.sample import Sample

TransformName: TypeAlias = Literal["log", "asinh"]
TRANSFORMS = get_args(TransformName)
T = TypeVar("T", bound=Transform)
FEWEST_VALUES = 10  # outside the piles, from which to choose a transform
EXAMINED_ROWS = 20_000
# A transform turns linear beyond this many times the largest response, so that heavy tails keep a sane mean.
LINEAR_BEYOND, LINEAR_BEYOND_IN_A_MIXTURE = 10.0, 2.0
LINEAR_BEYOND_CENSORED = 100.0  # true values may lie far beyond those recorded


@record("transformed")
class OnScale(Wrapper):
    """`inner` is a model of the transformed response. This one gives the law of the response itself."""

    transform: Transform

    def predict_with(self, laws: Laws) -> Density:
        law = laws.of(self.inner).near_zero(units=LARGEST_LOCATION)
        if isinstance(law, Predictive):
            law = replace(law, logarithmic=True)
        return on_response_scale(law, self.transform)

    def describe(self) -> Description:
        return replace(self.inner.describe(), transform=self.transform)

    def for_inner(self, sample: Sample) -> Sample:
        """A value that the transform rules out says nothing of the state."""
        return sample.take(sample.y > self.transform.low).transformed(self.transform)


def make_transform(
    name: TransformName | None,
    sample: Sample,
    *,
    heavy_tails: bool,
    mixed: bool,
    above_pile: bool,
    own_law: bool,
) -> Transform | None:
    """The transform. It turns linear beyond a knee, so that the law of y keeps a sane mean.

    - With normal noise there is no knee. With `heavy_tails` it is far above the largest response; if `mixed`, nearer.
    - If many responses are tied, σ̂ is large on the transformed scale, so the knee is at the largest response.
    - A mixture has no coefficients to interpret. With ties, or for the rows `above_pile`, its knee goes where it fits
      best: amounts that can be 0 seldom have a lognormal's upper tail.
    - A mixture's nodes are not spaced for a spike at 0, so its logarithm is linear below a foot too.
    - The user's `own_law` may have any tails, so it gets both, far beyond the responses.
    """
    if name is None:
        return None
    if name == "log" and (bad := int(np.count_nonzero(sample.y <= 0))):
        remedy = 'Use transform="asinh", which is like log for large values'
        if sample.design.encoder.response.is_duration:
            remedy = 'Correct those rows, or give family="auto" in place of the transform'
        raise LcpiError(
            f'transform="log" needs a positive response, but {sample.design.encoder.response.label!r} is 0 or less '
            f"in {counted(bad)}. {remedy}."
        )
    beyond = LINEAR_BEYOND_IN_A_MIXTURE if mixed else LINEAR_BEYOND if heavy_tails or own_law else np.inf
    if sample.intervals is not None and beyond < np.inf:
        beyond = LINEAR_BEYOND_CENSORED
    knees = [float(np.abs(sample.y).max()) * (1.0 if sample.has_spike else beyond)]
    foot = float(sample.y.min()) / beyond if mixed or own_law else 0.0
    # Zeros would make the likelihood grow without bound as asinh's unit falls, so piles are left out.
    untied = sample
    if sample.ties is not None and len(np.unique(sample.y[np.isfinite(sample.ties)])) > FEWEST_VALUES:
        untied = sample.take(np.isfinite(sample.ties))
    sizes = np.abs(untied.y[untied.y != 0])
    if mixed and (above_pile or sample.has_spike):
        knees += np.quantile(sizes, [0.95, 0.85, 0.7, 0.5]).tolist()
    if name == "log":
        return _likeliest([Log(foot, knee) for knee in knees], untied)
    units = np.geomspace(np.quantile(sizes, 0.1), np.quantile(sizes, 0.9), 25)
    return _likeliest([Asinh(float(unit), -knee, knee) for knee in knees for unit in units], untied)


def _likeliest(transforms: list[T], sample: Sample) -> T:
    """The transform under which a linear fit has the highest normal likelihood."""
    if len(transforms) == 1:
        return transforms[0]
    sample = sample.take(np.argsort(sample.y, kind="stable")[:: len(sample) // EXAMINED_ROWS + 1])
    y, design = sample.y, sample.design
    matrix = design.dense_matrix("mean" if "mean" in design.encoder.parts else "mean features")
    matrix = matrix - matrix.mean(axis=0)
    matrix /= np.maximum(np.abs(matrix).max(axis=0), 1e-300)
    values = np.column_stack([transform.forward(y) for transform in transforms])
    values -= np.reshape(design.offset_or_zero("mean"), (-1, 1))
    values -= values.mean(axis=0)
    if 0 < 2 * matrix.shape[1] < len(y):
        values -= matrix @ np.linalg.lstsq(matrix, values, rcond=1e-8)[0]
    jacobians = np.array([transform.log_jacobian(y).mean() for transform in transforms])
    return transforms[int(np.argmax(jacobians - np.log(values.std(axis=0) + 1e-300)))]
