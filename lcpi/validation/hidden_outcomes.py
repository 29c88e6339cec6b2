"""Whether the fitted law can be trusted to fill in the outcomes that censoring hides.

The rows that are followed far into their own laws speak for those that are not. They are put to Neyman's smooth test:
under the law, each Hermite polynomial of a row's normal score has mean 0, and so has its expectation given all that is
known of a censored row. Those expectations are the scores for a wider model, with skew, tails, curves and a trend.
"""

import numpy as np
import scipy

from lcpi._arrays import FloatArray, IntArray
from lcpi.densities.intervals import Intervals, cumulative
from lcpi.pipeline.follow_up import CoxColumns, mean_part
from lcpi.pipeline.training import TrainingData
from lcpi.validation.claims import NOTABLE, Note
from lcpi.validation.coverage import Coverage

# Shares of the rows that only the fitted law counts as covered: worth a word, and too large for any check to vouch for.
SOME_PRESUMED, MUCH_PRESUMED = 0.02, 0.2
FEWEST_IN_TAIL = 5  # rows
EARLY = 0.05  # of a typical duration; an entry before that counts as at the start
FALSE_ALARM = 0.05
EXAMINED_ROWS = 5_000  # with more, a misfit that is too small to matter would show
MOST_TERMS = 25  # the fit's own scores are taken out of the test's, if there are no more
FURTHEST = 4.0  # a normal score; one wild row must not decide the test
DEGREE = 4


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


def _misfit(training: TrainingData, rows: IntArray, z: Intervals) -> tuple[str, str] | None:
    """The clearest way in which those rows depart from their laws, if any; and its remedy."""
    sample = training.sample
    scores = mean_polynomials(z.low, z.high) - mean_polynomials(z.entries, np.full(len(rows), FURTHEST))
    scores *= sample.weights_or_ones()[rows, None]
    names = sample.design.layout(mean_part(sample.design)).without_indexed().names
    terms = training.censoring_terms[rows]
    columns = CoxColumns.of(terms)
    along = columns(terms) * scores[:, :1]
    fitted = np.hstack([scores[:, :2], along[:, : len(names) if len(names) <= MOST_TERMS else 0]])
    tested = np.hstack([scores[:, 2:], along[:, len(names) :]])

    encoder = sample.design.encoder
    other = (
        "Look for a predictor that the formula lacks." if training.plan.automatic else 'Try family="auto".'
    )
    shape = "have another shape than the fitted law", other
    start = encoder.study.time or (encoder.since and encoder.since.name)
    trend = "change with the time at which they began", f"Add {start!r} to the formula."
    each = [*((f"curve with {name!r}", "Try an s() term for it.") for name in names), trend]
    meanings = [shape] * (DEGREE - 2) + [trend] * (terms.shape[1] - len(names))
    meanings += [each[column] for column in np.flatnonzero(columns.squared)]

    left = tested - fitted @ np.linalg.lstsq(fitted, tested, rcond=None)[0]
    clusters = sample.splitter.clusters_or_rows()[rows]
    spreads = np.array([np.linalg.norm(np.bincount(clusters, column)) for column in left.T])
    # A term that the formula has already leaves only rounding error.
    is_new = spreads > 1e-6 * np.linalg.norm(tested, axis=0)
    sizes = np.divide(np.abs(left.sum(axis=0)), spreads, out=np.zeros(len(spreads)), where=is_new)
    is_clear = 2 * scipy.special.ndtr(-sizes.max()) * is_new.sum() < FALSE_ALARM
    return meanings[int(np.argmax(sizes))] if is_clear else None


def _seen_in_tail(intervals: Intervals, z: Intervals, coverage: float) -> float:
    """The rows known to lie beyond the central `coverage` of their laws, on the hidden side that has fewest."""
    edge = scipy.special.ndtri((1 + min(coverage, 0.99)) / 2)
    above = np.sum(z.low > edge) if np.isposinf(intervals.high).any() else np.inf
    hides_low = intervals.entry is not None or np.isneginf(intervals.low).any()
    return float(min(above, np.sum(z.high < -edge) if hides_low else np.inf))


def _unseen_start_note(intervals: Intervals) -> Note | None:
    """The law may expect few outcomes before anyone enters, but no row can say how many there are."""
    first = float(intervals.entries.min())
    if first <= EARLY * np.median(intervals.recorded):
        return None
    return Note.doubting(
        "no row is seen from its start",
        f"The earliest entry is at {first:.3g}. Outcomes before that would leave no trace, however many they are.",
        "For a row that has already lasted so long, give after=.",
    )


def _law_note(training: TrainingData, intervals: Intervals, coverage: Coverage) -> Note | None:
    """A doubt, if part of the coverage rests on a law that the other rows contradict, or cannot vouch for."""
    # How the filled rows divide into covered and missed is itself uncertain, the more so if the law is wrong.
    if sum(coverage.filled) < SOME_PRESUMED:
        return None
    lowest = f"If the law is wrong, the coverage may be as low as {coverage.interval()[0]:.0%}."
    rows, z = _normal_scores(training)
    if misfit := _misfit(training, rows, z):
        finding = f"The outcomes that are seen {misfit[0]}. {lowest}"
        return Note.doubting("the outcomes that are seen do not follow the fitted law", finding, misfit[1])
    remedy = "See how far another family= moves the sets"
    remedy += ", or follow the rows for longer." if np.isposinf(intervals.high).any() else "."
    # Within a closed interval the law only shares out an outcome that was seen, so that counts for half.
    is_open = np.isinf(intervals.high - intervals.low) | (intervals.entry is not None)
    presumed = (coverage.filled[0] + min(coverage.filled[0], is_open.mean())) / 2
    if presumed > MUCH_PRESUMED:
        return Note.doubting("censoring leaves so much to that law", lowest, remedy)
    if presumed > NOTABLE and _seen_in_tail(intervals, z, coverage.share) < FEWEST_IN_TAIL:
        return Note.doubting("censoring leaves too few rows to check that law's tail", lowest, remedy)
    return None


def hidden_notes(training: TrainingData, coverage: Coverage) -> tuple[Note, ...]:
    """For the summary."""
    if (intervals := training.sample.intervals) is None:
        return ()
    return tuple(filter(None, [_law_note(training, intervals, coverage), _unseen_start_note(intervals)]))
