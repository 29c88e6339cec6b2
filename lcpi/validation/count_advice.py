"""What the summary says of a response that looks like counts, and of a count law that does not fit."""

import numpy as np
import scipy

from lcpi._arrays import BoolArray, FloatArray
from lcpi.families.likelihood_family import LikelihoodFamily
from lcpi.pipeline.rows import LocalRows
from lcpi.pipeline.training import TrainingData
from lcpi.rules.rule import Rule
from lcpi.validation.advice import EXAMINED_ROWS, FEWEST_ROWS, curvature_advice
from lcpi.validation.cross_validation import Performance
from lcpi.validation.notes import RIGHT_KIND, SLIGHT, Note

FALSE_ALARM = 0.001
LEAST_VARIANCE = 0.01  # a row with a smaller one all but never shows it
FEW_VALUES = 20  # in a set; with more, the length spent between the integers hardly matters
NOTABLE_DISPERSION, NOTABLE_ZEROS = 1.2, 0.02  # as a ratio of variances, and as a share of the rows


def dispersion(training: TrainingData) -> float:
    """Pearson's χ² over its degrees of freedom, under a family for counts or successes. Otherwise NaN.

    Random effects and flexible learners have no plain degrees of freedom, so their rows are held out instead.
    """
    model, glm = training.fitted.description, training.fitted.model.coefficients()
    if not (isinstance(model.family, LikelihoodFamily) and model.family.discrete):
        return np.nan
    used = 0.0 if glm is None or model.effects else float(glm.mean.edf.sum())
    squares, weight, rows = np.sum(training.over_fitted_rows(_pearson_sums, held_out=not used), axis=0)
    return float(squares / weight * rows / max(rows - used, 1))


def _pearson_sums(rows: LocalRows) -> FloatArray:
    """A row with no trials has no variance, and is not counted."""
    assert rows.responses is not None
    sums, weights = np.zeros(3), rows.design.weights_or_ones(len(rows.frame))
    for block in rows.blocks:
        mean, sd = block.batch.density.moments()
        own = weights[block.rows] * (sd > 0)
        sums += (
            own @ ((rows.responses.y[block.rows] - mean) / np.maximum(sd, 1e-150)) ** 2,
            own.sum(),
            np.sum(sd > 0),
        )
    return sums


def count_advice(training: TrainingData, rule: Rule, performance: Performance) -> tuple[Note, ...]:
    model, y = training.fitted.description, training.sample.y
    if not model.discrete:
        if (
            training.sample.intervals is not None
            or rule.set_family.step
            or performance.length * (y.mean() if rule.set_family.is_relative else 1) > FEW_VALUES
            or np.any(y % 1)
            or len(np.unique(y)) > 0.5 * len(y)
        ):
            return ()
        count_laws = ', or family="negbin"' if y.min() >= 0 else ""
        finding = (
            "The response is whole numbers, like counts, but is treated as continuous, so length is spent between "
            "the possible values."
        )
        return (Note(finding, f"Give discrete=True{count_laws}.", RIGHT_KIND),)
    if not (isinstance(model.family, LikelihoodFamily) and model.family.discrete):
        return ()
    blocks = [
        block.take(block.batch.sample_rows(EXAMINED_ROWS / len(y)))
        for block in training.for_residual_checks.blocks
    ]
    laws = [block.batch.density.tabulate() for block in blocks]
    y = training.y[np.concatenate([block.rows for block in blocks])]
    mean, sd, zero = np.hstack([[*law.moments(), law.jump(np.zeros(len(law)))] for law in laws])
    notes, varies = [_zeros_note(y == 0, zero, model.family)], sd**2 > LEAST_VARIANCE
    # Whole new levels are too few to judge the law by.
    if varies.sum() >= FEWEST_ROWS and not training.new_groupings:
        residuals = (y - mean)[varies] / sd[varies]
        notes += [
            _dispersion_note(residuals, model.family, abs(performance.expected - performance.coverage)),
            curvature_advice(residuals, {"the fitted mean": mean[varies]}, performance.coverage),
        ]
    return tuple(filter(None, notes))


def _any_shape(family: LikelihoodFamily) -> str:
    without = ", with the trials as a predictor" if family.values == "successes" else ""
    return f'family="auto", discrete=True{without}'


def _dispersion_note(residuals: FloatArray, family: LikelihoodFamily, gap: float) -> Note | None:
    """`gap` is how far the coverage is from what the law expects."""
    squares = np.minimum(residuals**2, 100)  # so that one wild row can neither raise the alarm nor hide it
    ratio, error = squares.mean(), squares.std() / np.sqrt(len(squares))
    if abs(ratio - 1) < -scipy.special.ndtri(FALSE_ALARM) * error:
        return None
    if ratio > NOTABLE_DISPERSION and family.wider:
        return Note(
            f"The {family.values} are overdispersed: they vary more than the {family.words} law allows, "
            "so the standard errors are too small.",
            f'Try family="{family.wider}".',
            gap,
        )
    if ratio < 1 / NOTABLE_DISPERSION:
        finding = f"The {family.values} have only {ratio:.2g} of the variance of this law."
        return Note(finding, f"Try {_any_shape(family)}.", SLIGHT)
    return None


def _zeros_note(zero: BoolArray, chances: FloatArray, family: LikelihoodFamily) -> Note | None:
    excess, error = zero.sum() - chances.sum(), np.sqrt(chances @ (1 - chances)) + 1
    if excess < max(-scipy.special.ndtri(FALSE_ALARM) * error, NOTABLE_ZEROS * len(zero)):
        return None
    first = f'family="{family.wider}", or ' if family.wider else ""
    return Note(
        f"There are excess zeros: {zero.mean():.0%} of the rows, where the law expects {chances.mean():.0%}.",
        f"Try {first}{_any_shape(family)}.",
        float(excess / len(zero)),
    )
