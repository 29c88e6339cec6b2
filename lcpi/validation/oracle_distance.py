"""How far the fitted sets are from the best possible ones, under a known model."""

import numpy as np
import pandas as pd

from lcpi._arrays import FloatArray
from lcpi._errors import LcpiError
from lcpi.formula.expressions import Read
from lcpi.formula.reading import RowProblems
from lcpi.oracle.model import MEASURES, Model, best_level, distances
from lcpi.pipeline.fitted import FittedModel
from lcpi.rules.pool import Batch, LocalPool
from lcpi.rules.rule import Rule

ROWS = 2**17  # of predictors; the Monte Carlo error of an error rate is then below 0.001


def check_model(fitted: FittedModel, rule: Rule, model: Model) -> None:
    if not isinstance(model, Model):
        raise LcpiError(f"model must be an lcpi.simulate.Model, not {type(model).__name__}.")
    if fitted.description.discrete:
        raise LcpiError(
            "a simulated model's response is continuous, so its oracle cannot judge discrete sets."
        )
    if rule.target.relative:
        raise LcpiError(
            "the oracle holds a length in the response's units. Call calibrate with one, and no percentage."
        )
    if rule.set_family.side != "both":
        raise LcpiError("the oracle's sets have two sides, so they cannot judge a bound.")
    response = fitted.encoder.response
    if not isinstance(response.node, Read) or response.node.name != "y":
        raise LcpiError(
            f"the model's response is 'y', but these sets are for {response.label!r}. Fit y itself, with "
            "transform= if you want another scale."
        )


def mean_distances(
    fitted: FittedModel, rule: Rule, model: Model, frame: pd.DataFrame, level: float
) -> FloatArray:
    """The `MEASURES` averaged over a frame's rows, and then the share of empty sets."""
    truth, problems = model._density(frame), RowProblems()
    total, count = np.zeros(len(MEASURES) + 1), 0
    for block in fitted.scan_groups(rule, frame, problems):
        sets = block.sets(rule)[1]
        total += [*distances(truth.take(block.rows), level, sets).sum(axis=1), np.sum(sets.length == 0)]
        count += len(block.rows)
    problems.report("the model's sample", fitted.missing, "Those rows are left out")
    return total / count


def distance_to_oracle(fitted: FittedModel, rule: Rule, model: Model) -> pd.Series:
    check_model(fitted, rule, model)
    frame = model._population(ROWS)
    level = best_level(LocalPool([Batch(model._density(frame))]), rule.target.length, rule.target.coverage)
    return pd.Series(mean_distances(fitted, rule, model, frame, level)[:-1], MEASURES)
