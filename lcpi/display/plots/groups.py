"""Which group's sets a plot shows, where the model has random effects."""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from lcpi.data.frames import get_column
from lcpi.data.labels import Labels, plain
from lcpi.display.view import ResultsView
from lcpi.formula.encoder import Encoder
from lcpi.formula.factors import Categorical
from lcpi.random_effects import group_columns, groupings

NEW_LEVEL = "(a new level)"


def new_columns(view: ResultsView) -> list[str]:
    """Those whose levels will be new in the rows that the figures describe."""
    encoder, training = view.fitted.encoder, view.data.training
    if encoder.study.cluster is None:
        return []
    of_cluster = [label for label in groupings(encoder) if encoder.study.cluster in encoder.reads[label]]
    return group_columns(encoder, of_cluster if training is None else training.new_groupings)


def as_new(view: ResultsView, frame: pd.DataFrame, columns: Collection[str]) -> pd.DataFrame:
    """The same rows, in levels that the fit has not seen. A group of `by` must keep its name, to keep its λ."""
    return frame.assign(**{name: NEW_LEVEL for name in columns if name != view.rule.target.by})


def level_columns(encoder: Encoder) -> set[str]:
    """Those that are read as levels: of a random effect, or of a factor."""
    factors = [label for label, factor in encoder.factors.items() if isinstance(factor, Categorical)]
    return {*group_columns(encoder), *(name for label in factors for name in encoder.reads[label])}


def rows_at(frame: pd.DataFrame, held: Mapping[str, object], columns: Collection[str]) -> pd.DataFrame:
    """Those with the values held in any of these columns. One group's sets say nothing of the other groups' rows."""
    kept = np.ones(len(frame), dtype=bool)
    for name in set(columns) & set(held) & set(frame.columns):
        kept &= Labels.of(get_column(frame, name), name).positions([plain(held[name])]) == 0
    return frame[kept]
