"""Checks of a target against the rows that are to hold it, and of calibration rows against those of the fit."""

from functools import partial

import numpy as np
import pandas as pd
import scipy

from lcpi._arrays import FloatArray
from lcpi._errors import LcpiError, counted, warn
from lcpi.data.lengths import PLAIN_DAYS, Unit
from lcpi.densities.intervals import Intervals
from lcpi.formula.encoder import Design
from lcpi.pipeline.fitted import FittedModel, LocalRows
from lcpi.pipeline.training import TrainingData
from lcpi.rules.pool import Batch, Pool
from lcpi.rules.target import Target
from lcpi.samples.sample import Sample
from lcpi.sets.base import SetFamily
from lcpi.sets.windows.base import WindowChoices

FAR_BEYOND = 5.0  # times the range of the response; a longer length is taken for a slip in the units
FAR_WITHIN = 0.01  # and so is one that holds less probability than this, if it could be a share
LEAST_SHARE = 0.01
UNREACHED = 0.01  # a share of the outcomes that is worth a warning
FALSE_ALARM = 1e-5  # nominal; repeated rows come in pairs, so the true rate is nearer 1e-3


def _importance_sums(batch: Batch) -> FloatArray:
    assert batch.inputs.importance is not None
    positive = batch.inputs.importance[batch.inputs.importance > 0]
    return np.array([np.log(positive).sum(), len(positive)])


def typical_importance(pool: Pool, name: str) -> float:
    logs, count = pool.total(_importance_sums)
    if not count:
        raise LcpiError(f"importance={name!r} is 0 in every row that sets λ, so no row is worth any length.")
    return float(np.exp(logs / count))


def _not_positive(set_family: SetFamily, batch: Batch) -> FloatArray:
    choices = batch.choices(set_family)
    return choices.fit[choices.not_positive]


def refuse_fits_without_percentage(pool: Pool, set_family: SetFamily) -> None:
    if len(fits := np.concatenate(pool.map(partial(_not_positive, set_family)))):
        raise LcpiError(
            f"{set_family.relative[0]} is a percentage of each row's fit, which must be positive, but is 0 or negative "
            f'in {counted(len(fits))} that set λ, such as {fits[0]:.4g}. Give transform="log" or '
            f'family="gamma", whose fits are positive, or give {set_family.relative[0]} in the response\'s units.'
        )


def _longest_floor(unlimited: SetFamily, set_family: SetFamily, batch: Batch) -> float:
    """The most that `min_probability` needs, as a multiple of `max_length`."""
    batch = batch.tabulate(unlimited)
    needed = batch.choices(unlimited).sets(np.inf).length
    return float(np.nanmax(needed / batch.choices(set_family).limits[1], initial=0))


def refuse_long_floors(pool: Pool, set_family: SetFamily, target: Target) -> None:
    unlimited = set_family.uncapped()
    if (ratio := max(pool.map(partial(_longest_floor, unlimited, set_family)))) > 1:
        longest = set_family.max_length
        limit = "max_length=" if target.max_length else "Window's greatest width, "
        unit = Unit.of(longest, target.durations, "max_length" in target.relative)
        raise LcpiError(
            f"min_probability={set_family.min_probability:g} needs sets as long as {unit.text(ratio * longest, '.4g')}"
            f", more than {limit}{unit.text(longest)}. Loosen one of them."
        )


def warn_of_units(fitted: FittedModel, pool: Pool, length: float) -> None:
    """A plain length may have been meant in another unit; or as a share, as `mean_length` gives a percentage."""
    response = fitted.encoder.response
    if length > FAR_BEYOND * fitted.response_range > 0:
        given, span = (Unit.of(own, response.is_duration) for own in (length, fitted.response_range))
        remedy = PLAIN_DAYS if response.is_duration else f"Give length in the units of {response.label}."
        warn(
            f"length={given.text(length)} is {length / fitted.response_range:.3g} times the whole range of the "
            f"response ({span.text(fitted.response_range, '.3g')}). {remedy}"
        )
    elif LEAST_SHARE <= length < min(1, FAR_WITHIN * fitted.response_range) and not response.is_duration:
        log_peak = np.median(pool.sample.batches[0].density.tabulate().log_peak())
        if log_peak + np.log(length) < np.log(FAR_WITHIN):
            warn(
                f"length={length:g} is in the units of the response, so the sets hold hardly any outcomes. For a "
                f'percentage, write "{100 * length:.4g}%".'
            )


def warn_outside_bounds(sample: Sample, target: Target) -> None:
    low, high = target.limits
    ends = sample.intervals or Intervals(sample.y, sample.y)
    if count := np.count_nonzero((ends.high < low) | (ends.low > high)):
        warn(
            f"the response lies outside bounds={target.bounds_text} in {counted(int(count))} of data. "
            "No set can cover those."
        )


def warn_of_bounds_off_the_step(pool: Pool, set_family: SetFamily, target: Target) -> None:
    if target.bounds is None or target.window is None or not target.window.step:
        return
    choices = pool.sample.batches[0].tabulate(set_family).choices(set_family)
    assert isinstance(choices, WindowChoices)
    if (lost := float(np.mean(choices.out_of_reach()))) > UNREACHED:
        warn(
            f"a window must lie within bounds={target.bounds_text} and end on the step, which leaves about {lost:.0%} "
            "of the outcomes out of every window's reach. Give a finer step; or leave bounds out, and cut the "
            "windows at the bounds when you print them."
        )


def warn_if_unspent(set_family: SetFamily, target: Target, spans: FloatArray) -> None:
    """`spans` are the mean lengths of the groups whose sets are as long as they can be."""
    if (
        target.window and target.window.widths
    ):  # these are as long as was asked, and the summary says what is unspent
        return
    if target.length and target.length > spans.min(initial=np.inf) * (1 + 1e-6):
        within = " within the limits" if set_family.limits_vary else ""
        warn(
            f"length={set_family.say(target.length)} is more than the fitted law spans{within} "
            f"({set_family.say(spans.min())}), so each set is all of it."
        )


def row_keys(design: Design, y: FloatArray, index: pd.Index | None = None) -> np.ndarray:
    """A hash of each row's values, and of its index label if given. Rounding lets it survive a trip through text."""
    columns = [y, *(values if values.ndim == 1 else values[:, 0] for values in design.values.values())]
    mantissas, exponents = np.frexp(np.array(columns, dtype=float))
    frame = pd.DataFrame(np.ldexp(np.round(mantissas * 2**36), exponents).T + 0.0, index)
    return pd.util.hash_pandas_object(frame, index=index is not None).to_numpy()


def _shared_rows(training: TrainingData, rows: LocalRows) -> tuple[int, int]:
    """How many calibration rows equal a training row, if that is more than chance explains; and out of how many."""
    assert rows.responses is not None
    encoded = training.fitted.encoder.encode(rows.frame, rows.argument)
    sample = training.sample
    design, y = encoded.design, rows.responses.y[encoded.usable]
    seen = row_keys(sample.design, sample.y)
    given = row_keys(design, y)
    shared = int(np.isin(given, seen).sum())
    counts = np.unique(seen, return_counts=True)[1]
    # A new row equals some training row about as often as a training row equals another.
    repeated = int(counts[counts > 1].sum())
    if len(np.unique(sample.y)) == len(sample) > 100:  # the response is continuous, so no match is by chance
        return shared, len(y)
    cells = len(seen) + len(given), repeated + shared, len(given)
    if shared and scipy.stats.hypergeom.sf(shared - 1, *cells) < FALSE_ALARM:
        return shared, len(y)
    # Where most rows repeat, only their index labels can tell.
    seen = row_keys(sample.design, sample.y, training.frame.index[training.positions])
    shared = int(np.isin(row_keys(design, y, rows.frame.index[encoded.usable]), seen).sum())
    return shared if shared > 2 + (0.2 + counts.max() / len(seen)) * len(y) else 0, len(y)


def overlaps(training: TrainingData, rows: LocalRows) -> bool:
    shared, total = _shared_rows(training, rows)
    if shared:
        warn(
            f"{shared:,} of the {total:,} calibration rows seem to be training rows too, which voids the "
            "guarantee. Give rows that the fit has not seen, or a share such as calibration=0.25."
        )
    return shared > 0


def leaks(training: TrainingData, rows: LocalRows) -> bool:
    """Whether calibration rows share clusters with the training rows, or are no later than they are."""
    study = training.fitted.encoder.study
    fitted = training.frame[study.optional_columns(training.frame)].iloc[training.positions]
    problems = study.shared_with(fitted, rows.frame, rows.argument)
    for problem, count in problems.items():
        if count:
            warn(
                f"{count:,} of the {rows.total:,} calibration rows {problem}, so new rows will be covered less often."
            )
    return any(problems.values())
