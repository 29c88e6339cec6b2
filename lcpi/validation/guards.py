"""Warnings that `fit` gives when its result is unlikely to be what the user wants."""

import numpy as np

from lcpi._errors import warn
from lcpi.formula.factors import Categorical
from lcpi.learners.glm.estimates import is_nested
from lcpi.pipeline.training import TrainingData

FAR_WORSE = 1.8  # in root mean square error; pure noise in half as many predictors as rows gives 1.4
FEWEST_ROWS = 20  # with fewer, chance alone can do that
EXAMINED_BLOCKS = 0.4  # of a density's own block size, which is smaller the dearer its moments are


def warn_if_worse_than_constant(training: TrainingData) -> None:
    """Compare the held-out error of the fitted mean with that of the mean of y."""
    blocks, total = training.left_out.blocks, len(training.sample)
    if total < FEWEST_ROWS:
        return
    share = EXAMINED_BLOCKS * blocks[0].batch.density.block_rows / total
    blocks = [block.take(block.batch.sample_rows(share)) for block in blocks]
    fit = np.concatenate([block.batch.density.moments()[0] for block in blocks])
    y, unit = training.y[np.concatenate([block.rows for block in blocks])], np.ptp(training.sample.y)
    with np.errstate(over="ignore"):
        errors = np.sort(((y - fit) / unit) ** 2)
        ours, constant = unit * np.sqrt(errors.mean()), unit * np.std(np.append(y, training.sample.y) / unit)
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


def warn_if_clusters_are_fixed(training: TrainingData) -> None:
    """A fixed effect for each cluster cannot predict the new clusters that the figures describe."""
    encoder, clusters = training.fitted.encoder, training.sample.splitter.units()
    for label, factor in encoder.factors.items() if encoder.study.cluster and clusters is not None else ():
        if isinstance(factor, Categorical) and is_nested(
            training.sample.design.values[label], np.asarray(clusters)
        ):
            warn(
                f"each level of {label!r} lies within one cluster, so rows of new clusters can get no interval, and "
                f"the cross-validated figures say little. Write (1 | {encoder.reads[label][0]}), or leave it out."
            )
            return
