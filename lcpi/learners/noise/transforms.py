"""Choosing the scale on which the response is modelled."""

from typing import Literal, TypeAlias, get_args

import numpy as np

from lcpi._arrays import FloatArray
from lcpi._errors import LcpiError, counted
from lcpi.densities.transformed import Asinh, Log, Transform
from lcpi.formula.encoder import Design
from lcpi.learners.sample import Sample

TransformName: TypeAlias = Literal["log", "asinh"]
TRANSFORMS = get_args(TransformName)


def make_transform(
    name: TransformName | None, sample: Sample, linear_beyond: float, mixed: bool
) -> Transform | None:
    """The transform, which turns linear at `linear_beyond` times the largest response.

    In a mixture, whose nodes are not spaced for a spike at 0, the logarithm does so below the least too.
    """
    design, y = sample.design, sample.y
    knee = linear_beyond * float(np.abs(y).max())
    if name is None:
        return None
    if name == "asinh":
        return Asinh(_best_asinh(design, y).unit, -knee, knee)
    if bad := int(np.count_nonzero(y <= 0)):
        raise LcpiError(
            f'transform="log" needs a positive response, but {design.encoder.response.label!r} is 0 or less in '
            f'{counted(bad)}. Use transform="asinh", which is like log for large values.'
        )
    return Log(float(y.min()) / linear_beyond if mixed else 0.0, knee)


def _best_asinh(design: Design, y: FloatArray) -> Asinh:
    """The unit under which a linear fit has the highest normal likelihood.

    It stays above the small responses, where zeros would make the likelihood grow without bound.
    """
    rows = np.argsort(y, kind="stable")[:: len(y) // 20_000 + 1]
    part = "mean" if "mean" in design.encoder.parts else "mean features"
    matrix, y = design.take(rows).matrix(part), y[rows]
    matrix = matrix - matrix.mean(axis=0)
    matrix /= np.maximum(np.abs(matrix).max(axis=0), 1e-300)
    sizes = np.abs(y[y != 0])
    candidates = [
        Asinh(float(unit)) for unit in np.geomspace(np.quantile(sizes, 0.1), np.quantile(sizes, 0.9), 25)
    ]
    values = np.column_stack([candidate.forward(y) for candidate in candidates])
    values -= values.mean(axis=0)
    if 0 < 2 * matrix.shape[1] < len(y):
        values -= matrix @ np.linalg.lstsq(matrix, values, rcond=1e-8)[0]
    jacobians = np.array([candidate.log_jacobian(y).mean() for candidate in candidates])
    return candidates[int(np.argmax(jacobians - np.log(values.std(axis=0) + 1e-300)))]
