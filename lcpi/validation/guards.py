"""Warnings that `fit` gives when its result is unlikely to be what the user wants."""

import numpy as np
import pandas as pd

from lcpi._arrays import BoolArray, FloatArray, robust_spread
from lcpi._errors import collecting_warnings, counted, listing, warn
from lcpi.data.splits import Splitter, is_nested
from lcpi.densities.transformed import Log
from lcpi.families.base import IDENTITY, LOG, LOGIT
from lcpi.families.likelihood_family import LikelihoodFamily
from lcpi.formula.factors import Categorical
from lcpi.pipeline.training import TrainingData
from lcpi.samples.sample import FeatureSample, Scaler
from lcpi.trees.growing import bagged

FAR_WORSE = 1.8  # in root mean square error; pure noise in half as many predictors as rows gives 1.4
FEWEST_ROWS = 20  # with fewer, chance alone can do that
EXAMINED_BLOCKS = 0.4  # of a density's own block size, which is smaller the dearer its moments are
EXAMINED_ROWS = 1_500  # of a fitted model
SEEN_CORRELATION = 0.2
MOST_APART = 0.3  # of the rows, that may be set apart from the rest
WIDER, LEAST_LOG_GAP = 1.5, 3.0  # their gap, over the central 90% of the others; and on a log scale
CODE = 50.0  # robust standard deviations


def warn_if_worse_than_constant(training: TrainingData) -> None:
    """Compare the held-out error of the fitted mean with that of the mean of y."""
    blocks, total = training.left_out.blocks, len(training.sample)
    if total < FEWEST_ROWS:
        return
    share = max(EXAMINED_BLOCKS * blocks[0].batch.density.block_rows, 400) / total
    blocks = [block.take(block.batch.sample_rows(share)) for block in blocks]
    fit = np.concatenate([block.batch.density.moments()[0] for block in blocks])
    y = training.y[np.concatenate([block.rows for block in blocks])]
    unit = np.ptp(training.sample.y)
    with np.errstate(over="ignore"):
        errors = np.sort(((y - fit) / unit) ** 2)
        ours = unit * np.sqrt(errors.mean())
        constant = unit * np.std(np.append(y, training.y[training.positions]) / unit)
    if ours > FAR_WORSE * constant:
        few = errors[-max(len(y) // 50, 1) :].sum() > 0.8 * errors.sum()
        cause = (
            "A few rows cause this; look for outlying predictors, which a smooth or a transform extrapolates to"
            if few
            else "The model overfits, or its family or transform does not suit the data; try fewer terms"
        )
        warn(
            f"the fitted mean predicts held-out rows far worse than a constant does: its root mean square error is "
            f"{ours:.3g}, against {constant:.3g}. {cause}."
        )


def _far_from_the_rest(values: FloatArray, least_gap: float) -> BoolArray:
    """The few lowest values, if the gap above them is far wider than the bulk of the others."""
    ordered = np.sort(values)
    gaps = np.diff(ordered[: int(MOST_APART * len(values)) + 1])
    count = int(np.argmax(gaps)) + 1
    bulk = float(np.ptp(np.quantile(ordered[count:], [0.05, 0.95])))
    return values < (
        ordered[count] if gaps[count - 1] > max(WIDER * bulk, least_gap) and bulk > 0 else -np.inf
    )


def warn_of_values_beside_a_limit(training: TrainingData) -> None:
    """On a log or a logit scale, a value just beside a limit is far from all others, and rules the likelihood."""
    model, sample = training.fitted.description, training.sample
    link = (
        model.family.link if isinstance(model.family, LikelihoodFamily) and not model.discrete else IDENTITY
    )
    link = LOG if isinstance(model.transform, Log) else link
    seen = ~np.isin(sample.y, list(model.piles)) & (
        True if sample.intervals is None else ~sample.intervals.censored
    )
    if link is IDENTITY or seen.sum() < FEWEST_ROWS:
        return
    y, index = sample.y[seen], training.frame.index[training.positions[seen]]
    for side in (1, -1) if link is LOGIT else (1,):
        if not np.any(far := _far_from_the_rest(side * link.forward(y), LEAST_LOG_GAP)):
            continue
        remedy = f"If they stand for {int(side < 0)}, make them exactly that"
        remedy += "" if link is LOGIT else ', and give family="auto"'
        if sample.intervals is not None:
            remedy = 'If the times were rounded, as to whole days, write Surv(low, high, type="interval2")'
        warn(
            f"the response {sample.design.encoder.response.label!r} is as near to {int(side < 0)} as "
            f"{float(y[far][0])!r} in {counted(int(far.sum()))} ({listing(index[far], 3)}). On the {link.name} scale "
            f"those are far from all the others, so they distort the whole law. {remedy}."
        )


def warn_of_a_code(training: TrainingData) -> None:
    """Many rows of one value far beyond the rest, such as 9999, are too many even for a t law."""
    sample, model = training.sample, training.fitted.description
    if not sample.has_spike or model.piles or model.discrete or len(sample) < FEWEST_ROWS:
        return
    for side in (1, -1):
        far = _far_from_the_rest(side * sample.y, CODE * robust_spread(sample.y))
        if far.any() and not np.ptp(sample.y[far]):
            warn(
                f"the response {sample.design.encoder.response.label!r} is {sample.y[far][0]:g} in "
                f"{counted(int(far.sum()))}, far from all its other values. If that is a code for missing, make it "
                'NaN. If it is real, give family="auto".'
            )


def warn_if_levels_will_be_new(training: TrainingData) -> None:
    """A fixed effect for each cluster or time cannot predict the rows that the figures describe."""
    encoder = training.fitted.encoder
    units = training.sample.splitter.units()
    unit, rows = encoder.study.scope.new_unit, encoder.study.scope.new_rows
    for label, factor in encoder.factors.items():
        if (
            units is not None
            and isinstance(factor, Categorical)
            and is_nested(training.sample.design.values[label], units)
        ):
            warn(
                f"each level of {label!r} lies within one {unit}, so {rows} can get no interval, and the "
                f"cross-validated figures say little. Write (1 | {encoder.reads[label][0]}), or leave it out."
            )
            return


def warn_if_rows_were_seen(training: TrainingData) -> None:
    """A model that was fitted to a row has moved toward its noise, and only part of the way.

    So in such rows the residual is correlated with how far the prediction stands out from those of similar rows. In
    new rows it is not, however good the model.
    """
    given, sample = training.plan.learner.given_mean, training.sample
    own = sample.design.encoder.own
    # Rows that differ in a column that only the model can read are not known to be similar.
    if given is None or len(sample) < FEWEST_ROWS or (own is not None and own.passed):
        return
    sample = sample.take(sample.order[:: len(sample) // EXAMINED_ROWS + 1])
    if (transform := training.fitted.description.transform) is not None:
        sample = sample.transformed(transform)
    with collecting_warnings():  # the fit has given them
        predicted = given(sample)
    residuals = sample.y - predicted
    features = Scaler.of(matrix := sample.design.matrix("mean features"))(matrix)
    trend = np.column_stack(
        [np.ones(len(sample)), *(features.T if 3 * features.shape[1] < len(sample) else [])]
    )
    left, residuals = (
        values - trend @ np.linalg.lstsq(trend, values, rcond=None)[0] for values in (predicted, residuals)
    )
    # A linear model memorises nothing.
    if left.std() < 1e-5 * predicted.std() or not left.std() * residuals.std() > 0:
        return
    target = left / left.std()
    smooth = bagged(
        FeatureSample(features, target, Splitter(len(sample))), 40, training.plan.seed, min_samples_leaf=3
    )[1]
    # An honest model that shrinks too much leaves a residual that follows its smooth part, so that is taken out.
    ranks = (
        pd.DataFrame({"own": target - smooth, "smooth": smooth, "residual": residuals})
        .corr("spearman")
        .fillna(0)
    )
    inverse = np.linalg.pinv(ranks.to_numpy())
    correlation = -inverse[0, 2] / np.sqrt(max(inverse[0, 0] * inverse[2, 2], 1e-300))
    if correlation > max(SEEN_CORRELATION, 3.5 / np.sqrt(len(sample))):
        warn(
            "the fitted model seems to have seen these rows: its predictions follow their noise (correlation "
            f"{correlation:.2f}). The intervals are then too short for new rows. Give rows that it was not fitted to."
        )


def warn_of_the_fit(training: TrainingData) -> None:
    """Every check of this file."""
    warn_of_values_beside_a_limit(training)
    warn_of_a_code(training)
    warn_if_worse_than_constant(training)
    warn_if_levels_will_be_new(training)
    warn_if_rows_were_seen(training)
