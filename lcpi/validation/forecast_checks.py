"""Where the figures of a forecast could mislead: later rows that differ, few forecasts, and a late break."""

from functools import singledispatch

import numpy as np
import pandas as pd
import scipy

from lcpi._arrays import FloatArray, IntArray
from lcpi._errors import counted
from lcpi.formula.syntax import quoted
from lcpi.learners.trend import TrendLearner
from lcpi.pipeline.distribution import BoundedLaw
from lcpi.pipeline.fitted import Block
from lcpi.pipeline.forecast_training import ForecastTraining
from lcpi.pipeline.training import TrainingData
from lcpi.rules.leaning import law_weight
from lcpi.rules.measure import measure_lengths
from lcpi.rules.rule import Rule
from lcpi.validation.claims import NOTABLE, RIGHT_KIND, SLIGHT, Note
from lcpi.validation.coverage import RowOutcomes, wilson

OTHER_LENGTH = 0.1  # the relative change in the mean length of later rows that is worth a note
NOTABLE_LEANING = 0.15  # the weight of the fitted law in λ
FEW_TIMES = 5
FURTHER = 1.15  # than the horizon; less is the calendar's doing
EXAMINED_ROWS = 2_000  # the latest
LATEST_TIMES = (1, 3, 5, 10, 20, 40)
TAILS = (0.1, 0.01, 1e-3, 1e-4, 1e-5)  # the chances of a miss by which a row may count as far off
BREAK, BREAK_TIMES = 3.0, 5  # forecasts so many standard deviations off, at most of so many times in a row
SPENT_DF = 4  # about those that an origin lacks, or has used
ALIKE, MUCH_ALIKE = 0.2, 0.5  # correlations of successive errors: worth advice, and a doubt
BELOW_ZERO = 0.1  # the share of the rows to come, beyond that of past ones, whose fit may be negative
NOTABLE_LEAN = 0.5  # standard deviations; it costs a coverage of 0.9 about 0.04
FLAT = 0.01  # a fit's change after its last time, over that before it
QUIETER = 1.25  # times, by which a falling standard deviation is worth a doubt
CHANCE = 1e-3  # of so many such rows, below which they are taken for a break


def later_sets(training: TrainingData, rule: Rule) -> tuple[float, float]:
    """Under `time`, the mean length and the empty share of the rows to come; NaN unless they differ from the rule's."""
    if rule.unlabeled_given or training.next_rows is None:
        return np.nan, np.nan
    pool = training.next_rows.pool(rule.columns)[0]
    if not pool.counts.sum():
        return np.nan, np.nan
    lengths = measure_lengths(pool, rule.set_family, rule.log_threshold)
    later, empty = np.average(np.nan_to_num([lengths.mean, lengths.empty_share]), axis=1, weights=pool.totals)
    if empty > rule.overall_empty_share + NOTABLE:
        return float(later), float(empty)
    differs = abs(later - rule.overall_length) > OTHER_LENGTH * rule.overall_length
    return float(later) if differs else np.nan, np.nan


def _later_length_note(training: TrainingData, rule: Rule) -> Note | None:
    later, empty = later_sets(training, rule)
    if np.isnan(later):
        return None
    verb = "held" if rule.target.coverage is None else "measured"
    unit = rule.set_family.unit(later)
    length = unit.after(f"{float(f'{later / unit.size:.3g}'):,.10g}")
    also = f", and {empty:.0%} of their sets will be empty" if np.isfinite(empty) else ""
    return Note(
        f"The mean length is {verb} on past rows. Later rows will get about {length}{also}.",
        f"To have it {verb} on those, give them as unlabeled=.",
        SLIGHT,
    )


def _lead_note(training: TrainingData) -> Note | None:
    study = training.fitted.encoder.study
    lead = max(fold.lead for fold in training.folds)
    if lead <= FURTHER * study.horizon:
        return None
    return Note(
        f"Too few rows lie within the horizon of the origins tried, so the figures come from forecasts of up to "
        f"{study.describe(lead)}. If the series drifts, they are cautious."
    )


def _few_times_note(training: ForecastTraining, tested: IntArray) -> Note | None:
    count = len(np.unique(training.times[tested]))
    if training.timeline.clusters is not None or count >= FEW_TIMES:
        return None
    return Note(
        f"The forecasts are of only {counted(count, 'distinct time')}. Rows of one time may share a shock, so the "
        "confidence interval of the coverage is wide, however many rows there are."
    )


def _leaning_note(training: ForecastTraining, rule: Rule, covered: FloatArray) -> Note | None:
    """`covered` has each forecast's credit."""
    if rule.calibration != "cross-fitted" or (target := rule.target.coverage) is None:
        return None
    forecasts = training.independent_share * len(covered) / len(rule.log_threshold)
    if (weight := law_weight(len(training.sample), forecasts, target)) < NOTABLE_LEANING:
        return None
    count = f"about {forecasts:.0f} independent ones{' in each group' if rule.groups else ''}"
    finding = f"The past forecasts count as only {count}, so λ leans on the fitted law, with a weight of {weight:.0%}."
    if wilson(float(np.clip(covered.mean(), 0, 1)), forecasts)[1] >= target:
        return Note(finding)
    remedy = training.fitted.encoder.study.scope.why_sets_are_long(bool(training.fitted.encoder.drifts))
    return Note.doubting("the few past forecasts missed more often than that", finding, f"{remedy}.")


def _scores(training: ForecastTraining, tested: list[Block], rule: Rule) -> tuple[IntArray, FloatArray]:
    """The latest of those rows, in order of time, and how many standard deviations each was off."""
    start = np.sort(training.times[np.concatenate([block.rows for block in tested])])[-EXAMINED_ROWS:][0]
    rng, places, scores = np.random.default_rng(training.plan.seed), [], []
    for whole in tested:
        if not len((block := whole.take(training.times[whole.rows] >= start)).rows):
            continue
        law, y = BoundedLaw.of(block.batch.density, rule), training.y[block.rows]
        z = law.z_scores(y, rng.random(len(y)))
        if (
            training.plan.heavy_tails and not law.law.discrete
        ):  # such a law stretches its tails to take in a break
            low, middle, high = law.ppf(np.broadcast_to(scipy.special.ndtr([-1, 0, 1]), (len(y), 3))).T
            unit = np.where(y > middle, high - middle, middle - low)
            z = np.divide(y - middle, unit, out=z, where=unit > 0)
        places.append(block.rows)
        scores.append(z)
    order = np.argsort(training.times[rows := np.concatenate(places)], kind="stable")
    z = np.concatenate(scores)[order]
    if training.fitted.encoder.drifts:
        return rows[order], z
    # Other laws leave out the error of σ̂, which matters in a short series.
    tail = scipy.special.stdtr(max(len(training.sample) - SPENT_DF, SPENT_DF), -np.abs(z))
    return rows[order], -np.sign(z) * scipy.special.ndtri(np.maximum(tail, 1e-300))


def _named(training: ForecastTraining, rows: IntArray) -> str:
    name = str(training.fitted.encoder.study.time)
    when = training.frame[name].iloc[rows].astype(str).unique()
    return f"{name} = {', '.join(when) if len(when) <= 3 else f'{when[0]} to {when[-1]}'}"


def _notable_share(rule: Rule) -> float:
    """Of the forecasts. Fewer can move the coverage by no more than that, and are few among its misses."""
    return min(NOTABLE, (1 - (rule.target.coverage or 0)) / 3)


def _late_break(training: ForecastTraining, finding: str) -> Note:
    robust = "" if training.fitted.description.discrete else ' or give family="t"'
    return Note.doubting(
        "the last rows break with the earlier ones",
        f"{finding} Every forecast starts from there.",
        f"If those are outliers, correct them{robust}. If the series has changed, give the change a term, "
        "or fit the rows after it.",
    )


def _missed_stretch_note(training: ForecastTraining, rule: Rule) -> Note | None:
    """Whether some forecasts in a row were far off, and whether enough later ones show that this is over."""
    rows, scores = _scores(training, training.cross_fitted.blocks, rule)
    times = training.times[rows]
    by_time = pd.Series(scores).groupby(times).median()
    is_off = by_time.rolling(BREAK_TIMES, BREAK_TIMES // 2 + 1, center=True).median().abs().to_numpy() > BREAK
    if not is_off.any():
        return None
    first, last = np.flatnonzero(is_off)[[0, -1]]
    where = _named(training, rows[(by_time.index[first] <= times) & (times <= by_time.index[last])])
    if len(is_off) - last <= 2 * BREAK_TIMES:
        return _late_break(training, f"The forecasts were far off at {where}.")
    if is_off.mean() < _notable_share(rule):
        return None
    return Note.doubting(
        "forecasts across an earlier break count in them",
        f"The forecasts were far off at {where}, as across a break. If none comes again, later rows "
        "will be covered more often than shown, and a coverage takes longer sets than it needs.",
        "Give the change a term, or fit the rows after it.",
        is_cautious=True,
    )


def _break_note(training: ForecastTraining, rule: Rule) -> Note | None:
    """Every forecast starts from the last rows. They should be far off no more often than the others, or seldom."""
    rows, scores = _scores(training, training.for_residual_checks.blocks, rule)
    times, found = training.times[rows], []
    for count in LATEST_TIMES:
        is_late = times >= np.unique(times)[-count:][0]
        for tail in TAILS if is_late.mean() <= 0.5 else ():
            is_off = 2 * scipy.special.ndtr(-np.abs(scores)) < tail
            usual, off = max(tail, is_off[~is_late].mean()), rows[is_off & is_late]
            if len(off) > max(2 * usual, _notable_share(rule)) * is_late.sum():
                found.append((scipy.special.bdtrc(len(off) - 1, is_late.sum(), usual), is_late.sum(), off))
    chance, latest, off = min(found, key=lambda each: each[0], default=(1.0, 0, rows))
    if chance > CHANCE:
        return None
    return _late_break(
        training,
        f"The model is far off in {len(off):,} of the latest {counted(int(latest))}, at {_named(training, off)}.",
    )


def _last_time_note(training: ForecastTraining, rule: Rule) -> Note | None:
    """A fit that has seen a jump can take it for noise, so only a forecast shows it."""
    rows, scores = _scores(training, training.every_forecast, rule)
    times = training.times[rows]
    sizes = pd.Series(scores).groupby(times).median().abs()
    if sizes.idxmax() < times[-1] or 2 * scipy.special.ndtr(-sizes.max()) > CHANCE:
        return None
    return _late_break(
        training, f"The forecasts were far off at {_named(training, rows[times == times[-1]])}."
    )


def _lean_note(training: ForecastTraining, rule: Rule) -> Note | None:
    """A trend that has changed leaves the latest forecasts all off on one side, though none may be far off."""
    rows, scores = _scores(training, training.for_residual_checks.blocks, rule)
    means = pd.Series(np.clip(scores, -BREAK, BREAK)).groupby(training.times[rows]).mean().to_numpy()
    for count in (count for count in LATEST_TIMES[1:] if 2 * count <= len(means)):
        lean, usual = means[-count:].mean(), max(np.sqrt(np.mean(means[:-count] ** 2)), 1)
        if abs(lean) > max(NOTABLE_LEAN, BREAK * usual / np.sqrt(count)):
            return Note.doubting(
                "the latest forecasts lean to one side",
                f"At the latest {count} times, the outcomes lay {abs(lean):.1f} standard deviations "
                f"{'above' if lean > 0 else 'below'} their forecasts, on average.",
                "If the trend or the level has changed, give the change a term, or fit the rows after it.",
            )
    return None


def _missed_drift_note(training: ForecastTraining, rule: Rule) -> Note | None:
    """Without ar(), errors that persist make the coverage right on average over origins, but not from any one."""
    encoder = training.fitted.encoder
    if encoder.drifts:
        return None
    rows, scores = _scores(training, training.cross_fitted.blocks, rule)
    scores = np.clip(scores, -BREAK, BREAK)
    # They are not centred, since forecasts that all lag behind a trend err together too.
    means = pd.Series(scores).groupby(training.times[rows]).mean().to_numpy()
    shared = float(means[1:] @ means[:-1])
    correlation = shared / len(means) / max(float(np.mean(scores**2)), 1e-300)
    if correlation < ALIKE or shared * np.sqrt(len(means)) < -scipy.special.ndtri(CHANCE) * (means @ means):
        return None
    finding = f"The forecasts' errors are alike from one time to the next (correlation {correlation:.2f})."
    remedy = f"Add ar({quoted(str(encoder.study.time))}), so that forecasts start from where the series is."
    if correlation < MUCH_ALIKE:
        return Note(finding, remedy, RIGHT_KIND * correlation**2)
    finding += (
        " The coverage is an average over past origins, and that of the next stretch may be far from it."
    )
    return Note.doubting("the forecasts from one origin tend to miss together", finding, remedy)


def _course(training: ForecastTraining) -> FloatArray:
    """The mean and the sd of rows like those to come: in the middle of the times, now, and as far on again."""
    half = float(np.ptp(training.timeline.times) + training.timeline.horizon) / 2
    return np.asarray(np.mean([training.laws_moved(by).moments() for by in (-half, 0, half)], axis=2).T)


def _stalled_trend_note(training: ForecastTraining) -> Note | None:
    """Trees stay at the level of their last rows. So all forecasts lag, by an amount that differs with the origin."""
    encoder = training.fitted.encoder
    if encoder.drifts or not training.plan.learner.memorises:
        return None
    means, sds = _course(training)
    before, after = np.diff(means) / max(sds[:2].mean(), 1e-300)
    if not abs(before) > max(NOTABLE_LEAN, abs(after) / FLAT):
        return None
    return Note.doubting(
        "the model does not carry its trend forward",
        f"The fit {'rises' if before > 0 else 'falls'} over the later half of the times, and is flat after them. "
        "If the trend goes on, the next stretch may get far more or less than the coverage shown.",
        "If the trend has turned, fit the rows after the turn."
        if isinstance(training.plan.learner, TrendLearner)
        else 'Your own trees cannot carry a trend forward, but the GLM and learner="forest" can, with '
        f"{quoted(str(encoder.study.time))} as a term.",
    )


def _quietening_note(training: ForecastTraining) -> Note | None:
    """The default variance stays at its last value. A straight fall is relatively faster than past forecasts saw."""
    if training.fitted.encoder.drifts:
        return None
    middle, now, later = _course(training)[1]
    if not (middle > QUIETER * now and later > now / QUIETER**0.25):
        return None
    return Note.doubting(
        "the noise has been shrinking, and the forecasts do not carry that on",
        f"The fitted standard deviation falls by {1 - now / middle:.0%} over the later half of the times, and is "
        "level after them. If it goes on falling, later rows will be covered more often than shown.",
        f'To carry a steady rate of fall on, give variance="~ {quoted(str(training.fitted.encoder.study.time))}".',
        is_cautious=True,
    )


def _below_zero_note(training: ForecastTraining) -> Note | None:
    """A response that has never been negative is likely to stop at 0, which no past forecast can show."""
    if training.sample.y.min() < 0:
        return None
    past, later = (
        np.mean(np.concatenate([block.batch.density.moments()[0] for block in rows.blocks]) < 0)
        for rows in (training.cross_fitted, training.next_rows)
    )
    if later <= past + BELOW_ZERO:
        return None
    return Note.doubting(
        "the forecasts fall below 0, and the response never has",
        f"The trend takes the fit below 0 in {later:.0%} of the rows to come.",
        'If the response cannot be negative, give transform="log", or a family= for counts.',
    )


def _few_waves_note(training: ForecastTraining, rule: Rule) -> Note | None:
    has_slopes = any(any(own.term.slopes) for own in training.fitted.description.effects.get("mean", ()))
    if len(training.timeline.distinct) > 3 or not has_slopes:
        return None
    remedy = (
        'With some hundreds of rows and the right family, calibration="model" holds a coverage more closely.'
    )
    return Note.doubting(
        "validation can fit only two waves",
        "Two waves can hardly tell the units' slopes from the noise, so the forecasts tried are worse than those of "
        "the whole fit.",
        remedy if rule.calibration == "cross-fitted" else "",
        is_cautious=True,
    )


@singledispatch
def study_notes(training: TrainingData, rule: Rule, outcomes: RowOutcomes) -> list[Note]:
    """Those that the kind of study calls for. `outcomes` are the cross-validated ones."""
    return []


@study_notes.register
def _forecast_notes(training: ForecastTraining, rule: Rule, outcomes: RowOutcomes) -> list[Note]:
    tested = np.flatnonzero(~np.isnan(outcomes.length))
    notes = [
        _break_note(training, rule)
        or _last_time_note(training, rule)
        or _missed_stretch_note(training, rule)
        or _lean_note(training, rule),
        _stalled_trend_note(training) or _missed_drift_note(training, rule),
        _below_zero_note(training) or _quietening_note(training),
        _few_waves_note(training, rule),
        _leaning_note(training, rule, outcomes.covered[tested]),
        _later_length_note(training, rule),
        _lead_note(training),
        _few_times_note(training, tested),
    ]
    return list(filter(None, notes))
