"""The limits on σ̂ that all learners share."""

import numpy as np

from lcpi._arrays import FloatArray, robust_spread
from lcpi._errors import LcpiError
from lcpi.samples.sample import Sample

SCALE_MARGIN = 10.0  # σ̂ on new rows stays within this factor of its range on the labeled rows
# On a log scale the mean of y grows as exp(σ²/2), so σ̂ may hardly pass its labeled range, unless it is small.
TRANSFORMED_MARGIN, HARMLESS_LOG_SCALE = 1.05, 0.5


def scale_limits(scale: FloatArray, sample: Sample, logarithmic: bool = False) -> tuple[float, float]:
    """The range of σ̂ on new rows, from its values on the labeled ones. A log link makes it `logarithmic`."""
    encoder = sample.design.encoder
    # Every forecast extrapolates, and a trend in σ̂ that the user did not ask for must not be carried on.
    margin = 1.0 if encoder.study.scope.extrapolates and encoder.variance is None else SCALE_MARGIN
    most = float(scale.max()) * margin
    if logarithmic or sample.transform is not None:
        most = min(most, max(float(scale.max()) * TRANSFORMED_MARGIN, HARMLESS_LOG_SCALE))
    if sample.is_range_limited:  # a slope fitted to the tied rows may take σ̂ past what the range of y allows
        most = min(most, max(float(np.ptp(sample.y)) / 2, float(np.median(scale))))
    return float(scale.min()) / margin, most


def scale_floor(y: FloatArray, residual_sd: float) -> float:
    """The least σ̂, in the units of y. Tied responses would otherwise drive it to 0."""
    return 1e-5 * min(residual_sd, robust_spread(y[:: len(y) // 20_000 + 1]) or residual_sd)


def refuse_perfect_fit(y: FloatArray, residual_sd: float) -> None:
    if residual_sd <= max(1e-11 * y.std(), 4 * np.finfo(float).eps * np.abs(y).max()):
        raise LcpiError(
            "the fit is perfect: the response is an exact function of the predictors, so there is no noise to "
            "build intervals from. Check for a predictor that is computed from the response."
        )
