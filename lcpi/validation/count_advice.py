"""What the summary says of a response that looks like counts, and of a count law that does not fit."""

import numpy as np
import scipy

from lcpi._arrays import BoolArray, FloatArray
from lcpi.families.counts import CountFamily
from lcpi.pipeline.training import TrainingData
from lcpi.validation.advice import EXAMINED_ROWS, FEWEST_ROWS, curvature_advice

FALSE_ALARM = 0.001
LEAST_MEAN = 0.01  # a row with a smaller one all but never shows its variance
FEW_VALUES = 20  # in a set; with more, the length spent between the integers hardly matters
NOTABLE_DISPERSION, NOTABLE_ZEROS = 1.2, 0.02  # as a ratio of variances, and as a share of the rows


def count_advice(training: TrainingData, length: float) -> tuple[str, ...]:
    model, y = training.fitted.description, training.sample.y
    if not model.discrete:
        if length > FEW_VALUES or np.any(y % 1) or len(np.unique(y)) > 0.5 * len(y):
            return ()
        count_laws = ', or family="negbin"' if y.min() >= 0 else ""
        return (
            "The response is whole numbers, like counts, but is treated as continuous, so length is spent between "
            f"the possible values. Give discrete=True{count_laws}.",
        )
    if not isinstance(model.family, CountFamily):
        return ()
    blocks = [
        block.take(block.batch.sample_rows(EXAMINED_ROWS / len(y)))
        for block in training.for_residual_checks.blocks
    ]
    laws = [block.batch.density.tabulate() for block in blocks]
    y = training.y[np.concatenate([block.rows for block in blocks])]
    mean, sd, zero = np.hstack([[*law.moments(), law.jump(np.zeros(len(law)))] for law in laws])
    notes, varies = [_zeros_note(y == 0, zero, model.family)], mean > LEAST_MEAN
    # Whole new levels are too few to judge the law by.
    if varies.sum() >= FEWEST_ROWS and not training.new_groupings:
        residuals = (y - mean)[varies] / sd[varies]
        notes += [
            _dispersion_note(residuals, model.family),
            curvature_advice(residuals, {"the fitted mean": mean[varies]}),
        ]
    return tuple(filter(None, notes))


def _dispersion_note(residuals: FloatArray, family: CountFamily) -> str:
    squares = np.minimum(residuals**2, 100)  # so that one wild row can neither raise the alarm nor hide it
    ratio, error = squares.mean(), squares.std() / np.sqrt(len(squares))
    if abs(ratio - 1) < -scipy.special.ndtri(FALSE_ALARM) * error:
        return ""
    if ratio > NOTABLE_DISPERSION and family.wider:
        return (
            f"The counts are overdispersed: their variance is {np.mean(residuals**2):.3g} times the {family.words}'s, "
            f'so the standard errors are too small. Try family="{family.wider}".'
        )
    if ratio < 1 / NOTABLE_DISPERSION:
        return (
            f'The counts have only {ratio:.2g} of the variance of this law. Try family="auto", discrete=True.'
        )
    return ""


def _zeros_note(zero: BoolArray, chances: FloatArray, family: CountFamily) -> str:
    excess, error = zero.sum() - chances.sum(), np.sqrt(chances @ (1 - chances)) + 1
    if excess < max(-scipy.special.ndtri(FALSE_ALARM) * error, NOTABLE_ZEROS * len(zero)):
        return ""
    first = f'family="{family.wider}", or ' if family.wider else ""
    return (
        f"There are excess zeros: {zero.mean():.0%} of the rows, where the law expects {chances.mean():.0%}. "
        f'Try {first}family="auto", discrete=True.'
    )
