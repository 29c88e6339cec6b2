"""Whether the fitted law can be trusted to fill in the outcomes that censoring hides.

The rows that are followed far into their own laws speak for those that are not. They are put to Neyman's smooth test:
under the law, each Hermite polynomial of a row's normal score has mean 0, and so has its expectation given all that is
known of a censored row. Those expectations are the scores for a wider model, with skew, curves and a trend.

Few laws are exactly right, so a skew counts by what it can do. In simulations, the coverage is off by about the third
polynomial's coefficient times the share of the rows that the law fills in. Heavy tails on both sides do little.
"""

from itertools import compress

import numpy as np
import scipy

from lcpi._arrays import FloatArray, IntArray
from lcpi._errors import counted
from lcpi.densities.intervals import Intervals, cumulative
from lcpi.pipeline.follow_up import LEAST_CHANCE, CoxColumns, mean_part
from lcpi.pipeline.training import TrainingData
from lcpi.validation.claims import NOTABLE, Note
from lcpi.validation.coverage import Coverage

# Shares of the rows that only the fitted law counts as covered: worth a word, and too large for any check to vouch for.
SOME_PRESUMED, MUCH_PRESUMED = 0.02, 0.2
LEAST_IN_TAIL = 0.05  # of the rows that the law puts there
EARLY = 0.05  # of a typical duration; an entry before that counts as at the start
ENOUGH_EARLY = 30  # rows; with fewer, a tenth of the outcomes may well come early and none be seen
FALSE_ALARM = 0.01  # for the curves and the trend together, or for early outcomes
CLEAR_SKEW = 1.64  # standard errors
AT_STAKE = 0.015  # in coverage, from a skew toward the hidden side
EXAMINED_ROWS = 5_000  # with more, a misfit that is too small to matter would show
MOST_TERMS = 25  # the fit's own scores are taken out of the test's, if there are no more
FURTHEST = 4.0  # a normal score; one wild row must not decide the test
DEGREE = 3
GIVE_AFTER = "For a row that has already lasted so long, give after=."


def _normal_scores(training: TrainingData) -> tuple[IntArray, Intervals]:
    """Some rows' places in the sample, and what is known of them on the scale of their held-out laws' normal scores."""
    assert training.sample.intervals is not None
    checked, places, chances = training.left_out, [], []
    for whole in checked.blocks:
        block = whole.take(whole.batch.sample_rows(EXAMINED_ROWS / checked.total))
        places.append(np.searchsorted(training.positions, block.rows))
        own = training.sample.intervals.take(places[-1])
        chances.append([cumulative(block.batch.density, ends) for ends in (own.low, own.high, own.entries)])
    scores = scipy.special.ndtri(np.hstack(chances))
    rows = np.concatenate(places)
    low, high = np.clip(scores[:2], -FURTHEST, FURTHEST)
    return rows, Intervals(low, high, np.clip(scores[2], -FURTHEST, FURTHEST))


def mean_polynomials(low: FloatArray, high: FloatArray) -> FloatArray:
    """Rows × `DEGREE`: the mean of each Hermite polynomial of a standard normal value that lies between those."""
    degrees, low, high = np.arange(1, DEGREE + 1), low[:, None], high[:, None]
    hermite = scipy.special.eval_hermitenorm
    start, end = (hermite(degrees - 1, z) * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) for z in (low, high))
    chance = scipy.special.ndtr(high) - scipy.special.ndtr(low)
    return np.divide(start - end, chance, out=hermite(degrees, low), where=chance > 1e-9)


def _departures(training: TrainingData, rows: IntArray, z: Intervals) -> tuple[float, tuple[str, str] | None]:
    """The coefficient of those rows' skew, or 0 if it is not clear; and any clear curve or trend, with its remedy."""
    sample = training.sample
    scores = mean_polynomials(z.low, z.high) - mean_polynomials(z.entries, np.full(len(rows), FURTHEST))
    scores *= sample.weights_or_ones()[rows, None]
    names = sample.design.layout(mean_part(sample.design)).without_indexed().names
    terms = training.censoring_terms[rows]
    columns = CoxColumns.of(terms)
    along = columns(terms) * scores[:, :1]
    fitted = np.hstack([scores[:, :2], along[:, : len(names) if len(names) <= MOST_TERMS else 0]])
    tested = np.hstack([scores[:, 2:], along[:, len(names) :]])

    left = tested - fitted @ np.linalg.lstsq(fitted, tested, rcond=None)[0]
    clusters = sample.splitter.clusters_or_rows()[rows]
    spreads = np.array([np.linalg.norm(np.bincount(clusters, column)) for column in left.T])
    # A term that the formula has already leaves only rounding error.
    is_new = spreads > 1e-6 * np.linalg.norm(tested, axis=0)
    sizes = np.divide(np.abs(left.sum(axis=0)), spreads, out=np.zeros(len(spreads)), where=is_new)
    skew = float(left[:, 0].sum() / (left[:, 0] @ left[:, 0])) if sizes[0] > CLEAR_SKEW else 0.0
    if not is_new[1:].any() or 2 * scipy.special.ndtr(-sizes[1:].max()) * is_new[1:].sum() > FALSE_ALARM:
        return skew, None

    encoder = sample.design.encoder
    start = encoder.study.time or (encoder.since and encoder.since.name)
    trend = "change with the time at which they began", f"Add {start!r} to the formula."
    each = [*((f"curve with {name!r}", "Try an s() term for it.") for name in names), trend]
    meanings = [trend] * (terms.shape[1] - len(names)) + list(compress(each, columns.squared))
    return skew, meanings[int(np.argmax(sizes[1:]))]


def _hidden_sides(intervals: Intervals) -> tuple[bool, bool]:
    """Whether censoring hides low values, and whether high ones."""
    low = intervals.entry is not None or np.isneginf(intervals.low).any()
    return bool(low), bool(np.isposinf(intervals.high).any())


def _is_tail_unseen(intervals: Intervals, z: Intervals, coverage: float) -> bool:
    """Whether, on a hidden side, almost no row is known to lie beyond the central `coverage` of its law."""
    tail = (1 - min(coverage, 0.99)) / 2
    seen = np.mean(z.high < scipy.special.ndtri(tail)), np.mean(z.low > -scipy.special.ndtri(tail))
    return any(share < LEAST_IN_TAIL * tail for share in compress(seen, _hidden_sides(intervals)))


def _share_by(training: TrainingData, time: float) -> float:
    """Of the outcomes, under the fitted law."""
    law = training.in_sample.blocks[0].batch.density
    return float(cumulative(law, np.full(len(law), time)).mean())


def _unseen_start_note(training: TrainingData, intervals: Intervals) -> Note | None:
    """The law may expect few outcomes before most rows enter, but only rows that enter early can say how many."""
    start = EARLY * float(np.median(intervals.recorded))
    if (count := int(np.sum(intervals.entries <= start))) >= min(ENOUGH_EARLY, len(intervals.entries) / 6):
        return None
    doubt, finding = (
        "few rows are seen from their start",
        f"Only {counted(count)} had entered by {start:.3g}.",
    )
    if not count:
        start = float(intervals.entries.min())
        doubt, finding = "no row is seen from its start", f"The earliest entry is at {start:.3g}."
    early = _share_by(training, start)
    return Note.doubting(
        doubt,
        f"{finding} Outcomes before that would leave {'little' if count else 'no'} trace, however many they are. "
        f"The fitted law puts {early:.0%} there{', so try another family=' if early > 0.5 else ''}.",
        GIVE_AFTER,
    )


def _early_outcomes_note(training: TrainingData, intervals: Intervals) -> Note | None:
    """Until enough rows have entered, the law answers for the outcomes. Nelson and Aalen's estimate checks it."""
    entries, ends = intervals.entries, intervals.recorded
    until = float(np.quantile(entries, LEAST_CHANCE))
    events = ends[~intervals.censored & (ends <= until)]
    if until <= 0 or not len(events):
        return None
    at_risk = np.searchsorted(np.sort(entries), events) - np.searchsorted(np.sort(ends), events)
    seen, expected = -np.expm1(-np.sum(1 / np.maximum(at_risk, 1))), _share_by(training, until)
    exposure = np.clip(1 - entries / until, 0, 1).sum()
    chance = scipy.special.pdtrc(len(events) - 1, expected * exposure)
    if seen < expected + NOTABLE or chance > FALSE_ALARM:
        return None
    return Note.doubting(
        "more outcomes come early than the fitted law allows",
        f"The few rows that entered early suggest that {seen:.0%} of outcomes come by {until:.3g}, and the fitted "
        f"law puts {expected:.0%} there. The coverage counts only part of the difference.",
        GIVE_AFTER,
    )


def _law_note(training: TrainingData, intervals: Intervals, coverage: Coverage) -> Note | None:
    """A doubt, if part of the coverage rests on a law that the other rows contradict, or cannot vouch for."""
    # How the filled rows divide into covered and missed is itself uncertain, the more so if the law is wrong.
    if sum(coverage.filled) < SOME_PRESUMED:
        return None
    # Within a closed interval the law only shares out an outcome that was seen, so that counts for half.
    open_share = np.mean(np.isinf(intervals.high - intervals.low) | (intervals.entry is not None))
    presumed, filled = (
        (own + min(own, open_share)) / 2 for own in (coverage.filled[0], sum(coverage.filled))
    )
    lowest = f"If the law is wrong, the coverage may be as low as {coverage.interval()[0]:.0%}."
    rows, z = _normal_scores(training)
    skew, misfit = _departures(training, rows, z)
    contradicted = "the outcomes that are seen do not follow the fitted law"
    if misfit:
        return Note.doubting(contradicted, f"The outcomes that are seen {misfit[0]}. {lowest}", misfit[1])
    sides, unchecked = _hidden_sides(intervals), ""
    if presumed > MUCH_PRESUMED:
        unchecked = "censoring leaves so much to that law"
    elif presumed > NOTABLE and _is_tail_unseen(intervals, z, coverage.share):
        unchecked = "censoring leaves too few rows to check that law's tail"
    is_cautious = any(sides) and not sides[skew > 0]
    if skew and (unchecked or (abs(skew) * filled > AT_STAKE and not is_cautious)):
        side = "upper" if skew > 0 else "lower"
        finding = (
            f"The outcomes that are seen have another shape than the fitted law, with a longer {side} tail."
        )
        other = (
            "Look for a predictor that the formula lacks."
            if training.plan.automatic
            else 'Try family="auto".'
        )
        return Note.doubting(
            contradicted, finding if is_cautious else f"{finding} {lowest}", other, is_cautious
        )
    remedy = "See how far another family= moves the sets" + (
        ", or follow the rows for longer." if sides[1] else "."
    )
    return Note.doubting(unchecked, lowest, remedy) if unchecked else None


def hidden_notes(training: TrainingData, coverage: Coverage) -> tuple[Note, ...]:
    """For the summary."""
    if (intervals := training.sample.intervals) is None:
        return ()
    notes = [_law_note(training, intervals, coverage)]
    if intervals.entry is not None:
        notes.append(_unseen_start_note(training, intervals) or _early_outcomes_note(training, intervals))
    return tuple(filter(None, notes))
