"""What the cross-validated residuals of a single model suggest trying next."""

import numpy as np
import scipy

from lcpi._arrays import FloatArray
from lcpi.densities.location_scale import LocationScale
from lcpi.densities.shapes import Normal
from lcpi.learners.noise.families import FAMILIES, Residuals
from lcpi.learners.noise.rounding import unrounded
from lcpi.pipeline.training import TrainingData

EXAMINED_ROWS = 50_000  # residual checks use a sample of this size from larger frames


def advice(training: TrainingData) -> tuple[str, ...]:
    if training.fitted.model.trials or training.fitted.model.candidates[0].shape is None:
        return ()
    rows, inner = [], []
    for block in training.cross_fitted.blocks:
        block = block.take(block.batch.sample_rows(EXAMINED_ROWS / len(training.positions)))
        rows.append(block.rows)
        inner.append(getattr(block.batch.density, "inner", block.batch.density))
    laws = [law for law in inner if isinstance(law, LocationScale)]
    location, scale = (np.concatenate([getattr(law, name) for law in laws]) for name in ("location", "scale"))
    places = np.concatenate(rows)
    y, transform = training.y[places], training.fitted.model.candidates[0].transform
    y = unrounded(y, np.lexsort([location, y]), training.spec.seed)
    z = ((y if transform is None else transform.forward(y)) - location) / scale
    if len(z) < 30:
        return ()
    found = [_shape_advice(z) if isinstance(laws[0].shape, Normal) else ""]
    if training.spec.learner.needs_linear:
        design = training.labeled.design.take(np.searchsorted(training.positions, places))
        numeric = {
            label: values
            for label, values in design.values.items()
            if values.dtype.kind == "f" and values.ndim == 1
        }
        found.append(
            _curvature_advice(z, {"the fitted mean": location} | {repr(k): v for k, v in numeric.items()})
        )
    return tuple(filter(None, found))


def _shape_advice(z: FloatArray) -> str:
    z = (z - z.mean()) / z.std()
    gain = FAMILIES["empirical"].fit(Residuals(lambda: z)).score(z) - Normal().logpdf(z)
    if gain.mean() < 0.015 or gain.sum() < 6:
        return ""
    skewness, kurtosis = np.mean(z**3), np.mean(z**4) - 3
    kind = "skewed" if abs(skewness) > 0.6 else "heavy-tailed" if kurtosis > 0.5 else "flat or bimodal"
    return (
        f"The residuals are {kind} (skewness {skewness:.2g}, excess kurtosis {kurtosis:.2g}). "
        'family="auto" should cover more at the same length.'
    )


def _curvature_advice(z: FloatArray, against: dict[str, FloatArray]) -> str:
    """Compare the mean residual in eight bins of each predictor."""
    z = np.clip(z, *np.quantile(z, [0.01, 0.99]))
    z, worst = (z - z.mean()) / z.std(), (0.0, "")
    for name, values in against.items():
        bins = np.searchsorted(np.unique(np.quantile(values, np.arange(1, 8) / 8)), values)
        counts, sums = np.bincount(bins), np.bincount(bins, z)
        statistic, df = np.sum(sums[counts > 0] ** 2 / counts[counts > 0]), np.count_nonzero(counts) - 1
        if df > 1 and scipy.special.chdtrc(df, statistic) < 0.001 / len(against):
            worst = max(worst, ((statistic - df) / len(z), name))
    if worst[0] < 0.02:
        return ""
    return f'The residuals curve with {worst[1]}. Try s() terms, a larger k, interactions, or learner="auto".'
