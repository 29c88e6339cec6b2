"""Which group's sets a plot shows, where the model has random effects."""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from lcpi.data.frames import get_column
from lcpi.data.labels import Labels, plain
from lcpi.display.view import ResultsView
from lcpi.formula.encoder import Encoder

NEW_LEVEL = "(a new level)"


def groupings(encoder: Encoder) -> list[str]:
    """The labels of the factors that random effects are for."""
    labels = (effects.grouping for part in encoder.random.values() for effects in part)
    return [label for label in dict.fromkeys(labels) if encoder.reads[label]]


def group_columns(encoder: Encoder, labels: Collection[str] | None = None) -> list[str]:
    """The columns that only those groupings read; by default, any groupings."""
    labels = groupings(encoder) if labels is None else labels
    others = {name for label, names in encoder.reads.items() if label not in labels for name in names}
    return list(
        dict.fromkeys(name for label in labels for name in encoder.reads[label] if name not in others)
    )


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


def of_held_groups(encoder: Encoder, frame: pd.DataFrame, held: Mapping[str, object]) -> pd.DataFrame:
    """One group's sets say nothing of the other groups' rows."""
    kept = np.ones(len(frame), dtype=bool)
    for name in set(group_columns(encoder)) & set(held) & set(frame.columns):
        kept &= Labels.of(get_column(frame, name), name).positions([plain(held[name])]) == 0
    return frame[kept]
