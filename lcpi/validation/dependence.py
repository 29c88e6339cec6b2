"""Signs that rows given as independent are not: serial correlation, or clustering.

Random folds then put a row's near copies among its training rows, and the cross-validated coverage is too high.
Each check must find a correlation that is both significant and large enough to matter, so that together they
speak in under 2% of fits to independent rows.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy

from lcpi._arrays import FloatArray, IntArray
from lcpi._errors import LcpiError, listing
from lcpi.data import columns
from lcpi.data.labels import Labels
from lcpi.data.splits import Splitter, is_nested
from lcpi.data.times import days, is_time
from lcpi.formula.smooths import margin
from lcpi.formula.syntax import quoted
from lcpi.learners.auto.gaussian_process import fit_process
from lcpi.pipeline.training import TrainingData
from lcpi.samples.sample import FeatureSample
from lcpi.validation.claims import Note

FALSE_ALARM = 0.001  # of each kind of check
LEAST_CORRELATION = 0.1
FEWEST_ROWS, FEWEST_CLUSTERS = 30, 8
EXAMINED_ROWS, EXAMINED_COLUMNS, EXAMINED_CLUSTERS = 20_000, 50, 300
SORTED = 0.9  # the share of steps in one direction above which rows count as sorted by a column
TIME_NAME = re.compile(
    r"(.*[_. ])?(t|time|date|day|week|month|quarter|year|period|wave|visit)s?", re.IGNORECASE
)
GROUP_NAME = re.compile(
    r"id$|group|cluster|subject|patient|site|school|cent(re|er)|batch|block", re.IGNORECASE
)
SAME_ORDER = 0.98  # a rank correlation
MOST_RATINGS = 12
RATING_GAIN = 0.2  # in a coverage of 0.8, for each share of the variance that is explained
TOO_HIGH = "so the cross-validated coverage may be too high"
IN_TIME, IN_CLUSTERS = "neighbouring rows are not independent", "the rows seem to come in clusters"


@dataclass(frozen=True)
class Residuals:
    """The first labeled rows, in the frame's order."""

    frame: pd.DataFrame
    y: FloatArray
    scores: FloatArray  # normal scores of the held-out residuals
    rigid: FloatArray | None  # likewise of a linear fit's, if the learner could have absorbed the dependence
    numbers: dict[str, FloatArray]  # the predictors that are numbers or times
    dates: list[str]
    groups: list[
        IntArray
    ]  # each row's level of the formula's factors and random effects, which new rows share


def _normal_scores(values: FloatArray) -> FloatArray:
    return scipy.special.ndtri(pd.Series(values).rank().to_numpy() / (len(values) + 1))


def _unexplained(values: FloatArray, matrix: FloatArray) -> FloatArray:
    matrix = matrix - matrix.mean(axis=0)
    matrix /= np.maximum(np.abs(matrix).max(axis=0), 1e-300)
    return values - values.mean() - matrix @ np.linalg.lstsq(matrix, values, rcond=1e-8)[0]


def _curve(x: FloatArray) -> FloatArray:
    """Columns for a smooth trend in x, whatever its spacing."""
    ranks = pd.Series(x).rank().to_numpy()
    return margin(ranks, min(len(x) // 10, 15))[0](ranks) if np.ptp(x) else ranks[:, None]


def _gather(training: TrainingData, residuals: FloatArray) -> Residuals:
    rows = np.flatnonzero(np.isfinite(residuals[training.positions]))[:EXAMINED_ROWS]
    places, encoder, rigid = training.positions[rows], training.fitted.encoder, None
    frame, y = training.frame.iloc[places], training.y[places]
    read = encoder.encode(frame).columns
    modelled = encoder.modelled_columns()
    numeric = [c for c in encoder.predictors if not c.levels and c.name in modelled][:EXAMINED_COLUMNS]
    numbers = {c.name: days(v) if is_time(v := read[c.name]) else columns.widened(v) for c in numeric}
    part = "mean features" if "mean features" in encoder.parts else "mean"
    if training.plan.learner.memorises and 5 * len(encoder.layout(part).names) < len(y):
        rigid = _normal_scores(_unexplained(y, training.sample.design.take(rows).matrix(part)))
    dates = [column.name for column in numeric if column.kind == "date"]
    design = training.sample.design
    groupings = (design.values[effects.grouping] for part in encoder.random.values() for effects in part)
    groups: list[IntArray] = [
        np.unique(codes[rows], return_inverse=True)[1] for codes in (*design.level_codes(), *groupings)
    ]
    groups = [codes for codes in groups if codes.max() < len(codes) / 1.5]
    return Residuals(frame, y, _normal_scores(residuals[places]), rigid, numbers, dates, groups)


def _is_sorted(values: FloatArray) -> bool:
    """Also within groups that follow each other."""
    steps = np.diff(values)
    return bool(np.ptp(values) > 0 and max(np.mean(steps >= 0), np.mean(steps <= 0)) > SORTED)


def _serial_correlation(scores: FloatArray, checks: int) -> float:
    """The correlation of each value with the next; 0 unless it is significant."""
    correlation = float(scores[1:] @ scores[:-1] / max(float(scores @ scores), 1e-300))
    significant = correlation * np.sqrt(len(scores)) > -scipy.special.ndtri(FALSE_ALARM / checks)
    return correlation if significant and correlation > LEAST_CORRELATION else 0.0


def _along_a_time(data: Residuals) -> Note | None:
    named = [name for name in data.numbers if TIME_NAME.fullmatch(name) and name not in data.dates]
    # A column that counts the rows, in even steps, is a time whatever its name.
    counters = [n for n, x in data.numbers.items() if np.all(np.diff(x) == 1) and n not in named + data.dates]
    for name in (names := data.dates + named + counters):
        times = data.numbers[name]
        if len(np.unique(times)) < 2 * FEWEST_CLUSTERS:
            continue
        # Ties are put in an order that is unrelated to the frame's.
        order = np.lexsort([np.arange(len(times)) * 0.6180339887498949 % 1, times])
        # Along a mere number, a smooth trend is a curve that the formula lacks. Along a date, it is drift.
        series = [data.scores if name in data.dates else _unexplained(data.scores, _curve(times))]
        series += [] if data.rigid is None else [_unexplained(data.rigid, _curve(times))]
        if correlation := max(
            _serial_correlation(scores[order], len(names) * len(series)) for scores in series
        ):
            return Note.doubting(
                IN_TIME,
                f"The residuals are serially correlated along {name!r} ({correlation:.2f} from one row to the next), "
                f"{TOO_HIGH} for later rows.",
                f'Give time="{name}", and add ar({quoted(name)}) to the formula so that forecasts follow the drift.',
            )
    return None


def _in_row_order(data: Residuals) -> Note | None:
    if _is_sorted(data.y):  # that alone makes neighbours' residuals alike
        return None
    sorted_by = [name for name, x in data.numbers.items() if _is_sorted(x)][:3]
    trends = [_curve(data.numbers[name]) for name in sorted_by]
    scores = _unexplained(data.scores, np.hstack(trends)) if trends else data.scores
    for codes in data.groups:  # what a learner misses of a level's effect, it misses in new rows too
        scores = scores - (np.bincount(codes, scores) / np.bincount(codes))[codes]
    correlation = _serial_correlation(scores, 1)
    if (
        correlation
        and sorted_by
        and not any(name in data.dates or TIME_NAME.fullmatch(name) for name in sorted_by)
    ):
        log = ', or transform="log"' if data.y.min() > 0 else ""
        return Note(
            f"The rows are sorted by {sorted_by[0]!r}, and neighbours' residuals are alike ({correlation:.2f} from one "
            "to the next), as where the formula misses a curve.",
            f"Try s({quoted(sorted_by[0])}){log}. If the rows follow each other in time, give time= instead.",
            RATING_GAIN * correlation,
        )
    if correlation:
        return Note.doubting(
            IN_TIME,
            f"The residuals are serially correlated in the order of the rows ({correlation:.2f} from one to the next), "
            f"{TOO_HIGH}.",
            "Give time= and an ar() term if the rows follow each other in time, cluster= if they come in groups and "
            "you will predict for new ones, or both.",
        )
    return None


def _within_clusters(scores: FloatArray, codes: IntArray) -> tuple[FloatArray, FloatArray, float]:
    """Each cluster's size and mean, and the variance within clusters."""
    sizes = np.bincount(codes).astype(float)
    means = np.bincount(codes, scores) / sizes
    return sizes, means, float(np.sum((scores - means[codes]) ** 2) / (len(scores) - len(sizes)))


def _intraclass_correlation(deviations: FloatArray, sizes: FloatArray, within: float, checks: int) -> float:
    """From how far the clusters' means are from what was expected of them; 0 unless it is significant."""
    between = float(sizes @ deviations**2 / (len(sizes) - 1))
    count = len(sizes)
    shared = (between - within) / sizes.mean()
    significant = (
        scipy.special.fdtrc(count - 1, sizes.sum() - count, between / max(within, 1e-12))
        < FALSE_ALARM / checks
    )
    return (
        shared / (shared + within) if significant and shared > LEAST_CORRELATION * (shared + within) else 0.0
    )


def _could_be_clusters(codes: IntArray) -> bool:
    return bool(codes.min() >= 0 and FEWEST_CLUSTERS <= codes.max() + 1 <= len(codes) / 1.5)


def _is_rating(name: str, codes: IntArray) -> bool:
    """A few levels that are scattered over the rows, and not named as groups are, measure something."""
    in_runs = np.count_nonzero(np.diff(codes)) < len(codes) / 2
    return bool(codes.max() < MOST_RATINGS and not in_runs and not GROUP_NAME.search(name))


def _is_the_response(series: pd.Series, codes: IntArray, y: FloatArray) -> bool:
    """In other units, or cut into classes."""
    means = np.bincount(codes, y) / np.bincount(codes)
    runs = 1 + np.count_nonzero(np.diff(codes[np.lexsort([means[codes], y])]))
    if columns.kind_of(series) not in ("number", "duration"):
        return runs == len(means)
    return abs(np.corrcoef(series.rank(), pd.Series(y).rank())[0, 1]) > SAME_ORDER


def _factors(data: Residuals, skipped: set[str]) -> Iterator[tuple[str, IntArray, bool]]:
    """The other columns that could name clusters: each row's level, and whether the levels are numbers."""
    unique = data.frame.columns[~data.frame.columns.duplicated(keep=False)]
    for name in [name for name in unique if name not in skipped][:EXAMINED_COLUMNS]:
        try:
            if (kind := columns.kind_of(series := data.frame[name])) == "number" and (
                series.head(100) % 1
            ).any():
                continue
            codes = np.unique(Labels.of(series, name).codes, return_inverse=True)[1]
        except (LcpiError, TypeError, NotImplementedError):  # a column that no formula could use either
            continue
        if _could_be_clusters(codes) and not _is_the_response(series, codes, data.y):
            yield name, codes, kind == "number"


def _by_a_factor(data: Residuals, skipped: set[str]) -> Note | None:
    factors, found = list(_factors(data, skipped)), []
    ratings = {name for name, codes, _ in factors if _is_rating(str(name), codes)}
    for name, codes, is_number in factors:
        # A trend in a number marks a predictor that the formula lacks. An identifier has none.
        ranks = codes / codes.max()
        scores = _unexplained(data.scores, np.vander(ranks, 4)) if is_number else data.scores
        sizes, means, within = _within_clusters(scores, codes)
        found.append((_intraclass_correlation(means, sizes, within, len(factors)), name))
    # A cluster puts the figures in doubt, so it comes before any rating.
    best = max(found, key=lambda each: (each[0] > 0 and each[1] not in ratings, each[0]), default=(0.0, ""))
    if not best[0]:
        return None
    if best[1] in ratings:
        return Note(
            f"The residuals differ between the levels of {best[1]!r}, which the formula lacks. The figures are for "
            "rows that have those same levels.",
            "Add it, if you will know it for new rows.",
            RATING_GAIN * best[0],
        )
    return Note.doubting(
        IN_CLUSTERS,
        f"The residuals are alike within each {best[1]!r} (intraclass correlation {best[0]:.2f}), {TOO_HIGH} for new "
        "levels of it.",
        f'Give cluster="{best[1]}"; or for new rows of the same levels, add it to the formula.',
    )


def _repeating(data: Residuals) -> tuple[list[str], IntArray]:
    """The predictors that repeat in the same blocks of rows, as a cluster's own do, and each row's block."""
    codes = {name: np.unique(x, return_inverse=True)[1] for name, x in data.numbers.items()}
    finest = max(filter(_could_be_clusters, codes.values()), key=np.max, default=None)
    if finest is None:
        return [], np.zeros(0, dtype=int)
    first = np.unique(finest, return_index=True)[1]
    return [name for name, own in codes.items() if np.array_equal(own[first][finest], own)], finest


def _by_repeated_predictors(data: Residuals, skipped: set[str]) -> Note | None:
    """Whether blocks' means stray from any smooth function of their predictors by more than their noise explains."""
    names, codes = _repeating(data)
    if not names or codes.max() < 2 * FEWEST_CLUSTERS or any(is_nested(own, codes) for own in data.groups):
        return None
    rows = codes < EXAMINED_CLUSTERS
    sizes, means, within = _within_clusters(
        (data.scores if data.rigid is None else data.rigid)[rows], codes[rows]
    )
    first = np.unique(codes[rows], return_index=True)[1]
    features = np.column_stack([_normal_scores(data.numbers[name][rows][first]) for name in names])
    smooth = fit_process(FeatureSample(features, means, Splitter(len(means)), sizes / sizes.mean()), 0)[1]
    # A smooth's own error adds to the deviations, which the allowance takes off again.
    correlation = _intraclass_correlation((means - smooth) / 1.2, sizes, within, 1)
    if not correlation:
        return None
    same = (
        name
        for name, own, _ in _factors(data, skipped)
        if len(np.unique(own * len(own) + codes)) == own.max() + 1
    )
    column = next(same, None)
    remedy = (
        "Give cluster= the column that names the blocks" if column is None else f'Give cluster="{column}"'
    )
    return Note.doubting(
        IN_CLUSTERS,
        f"The predictors {listing(names, 3)} repeat in {codes.max() + 1:,} blocks of rows, within which the "
        f"residuals are alike (intraclass correlation {correlation:.2f}), {TOO_HIGH} for new blocks.",
        f"{remedy}.",
    )


def dependence_note(training: TrainingData, residuals: FloatArray) -> Note | None:
    """What the standardised held-out `residuals` of the frame's rows show, if no cluster or time was given."""
    encoder = training.fitted.encoder
    if encoder.study.dependence or np.isfinite(residuals).sum() < FEWEST_ROWS:
        return None
    data = _gather(training, residuals)
    skipped = {*encoder.needed(labeled=True), *encoder.study.optional_columns(data.frame)}
    in_time = _along_a_time(data)
    in_clusters = _by_a_factor(data, skipped) or _by_repeated_predictors(data, skipped)
    if in_time and in_clusters and in_clusters.doubt:
        return Note.doubting(
            f"{IN_TIME}, and {IN_CLUSTERS}",
            f"{in_time.finding} {in_clusters.finding}",
            f"{in_time.remedy} {in_clusters.remedy} The two options combine.",
        )
    if in_clusters and in_clusters.doubt:
        return in_clusters
    return in_time or _in_row_order(data) or in_clusters
