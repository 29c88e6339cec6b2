"""The figures of a summary that need rows. They are computed on first need, and saved with the model."""

from functools import partial

import numpy as np
import scipy

from lcpi._arrays import FloatArray
from lcpi._errors import LcpiError
from lcpi._records import record
from lcpi.densities.location_scale import LocationScale
from lcpi.densities.shapes import Normal
from lcpi.learners.noise.families import FAMILIES
from lcpi.learners.noise.rounding import unrounded
from lcpi.pipeline.calibration import CalibrationData
from lcpi.pipeline.training import TrainingData
from lcpi.rules.pool import Batch
from lcpi.rules.rule import Rule
from lcpi.validation.evaluation import Outcomes, cross_validate

QUANTILES = [0, 0.25, 0.5, 0.75, 1]
EXAMINED_ROWS = 200_000  # quartiles and residual checks use a sample of this size from larger frames


@record("assessment")
class SummaryStatistics:
    """What the rows say about a rule."""

    spread: FloatArray  # `QUANTILES` of the lengths on the unlabeled rows
    tallies: FloatArray | None  # cross-validated, tallies × groups
    folds: int
    failure: str  # why there are no tallies
    advice: tuple[str, ...]
    llf: float


def _some_lengths(rule: Rule, share: float, batch: Batch) -> FloatArray:
    """The shortest and the longest length, then a sample."""
    lengths = rule.set_family.lengths(batch.density.tabulate(), batch.by_row(rule.log_threshold))
    return np.concatenate([[lengths.min(), lengths.max()], lengths[batch.sample_rows(share)]])


def length_sample(sources: CalibrationData, rule: Rule) -> tuple[FloatArray, float, float]:
    """Lengths on the unlabeled rows, with the shortest and the longest."""
    loaded = sources.training is None and sources.unlabeled is None
    rows = (
        sources.calibration
        if loaded and sources.calibration
        else sources.unlabeled_rows("the spread of lengths")
    )
    pool = rows.pool(rule.target.by, rule.groups)[0]
    parts = pool.map(partial(_some_lengths, rule, EXAMINED_ROWS / pool.counts.sum()))
    return (
        np.concatenate([part[2:] for part in parts]),
        min(part[0] for part in parts),
        max(part[1] for part in parts),
    )


def log_likelihood(training: TrainingData) -> float:
    """Of the labeled responses; held out, for a learner that memorises."""
    return float(
        sum(
            block.batch.density.logpdf(training.y[block.rows]).sum()
            for block in training.out_of_sample.blocks
        )
    )


def compute_statistics(
    sources: CalibrationData, rule: Rule, outcomes: Outcomes | None, llf: float
) -> SummaryStatistics:
    lengths, shortest, longest = length_sample(sources, rule)
    spread = np.array([shortest, *np.quantile(lengths, QUANTILES[1:-1]), longest])
    try:
        training = sources.need_training("cross-validation", "Call evaluate with a labeled frame")
        tallies = cross_validate(training, rule, [rule.log_threshold], outcomes)[0]
    except LcpiError as error:
        return SummaryStatistics(spread, None, 0, str(error), (), llf)
    return SummaryStatistics(spread, tallies, len(training.folds), "", _advice(training), llf)


def _advice(training: TrainingData) -> tuple[str, ...]:
    """What the cross-validated residuals of a single model call for."""
    if training.fitted.model.trials:
        return ()
    rows, inner = [], []
    for block in training.cross_fitted.blocks:
        block = block.take(block.batch.sample_rows(EXAMINED_ROWS / 4 / len(training.positions)))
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
    gain = FAMILIES["empirical"].fit(lambda: z, None, False).score(z) - Normal().logpdf(z)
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
