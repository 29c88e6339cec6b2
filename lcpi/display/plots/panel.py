"""What one panel of a plot shows: which rows, and which group where the model has random effects."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from lcpi.data.columns import Column
from lcpi.data.frames import get_column
from lcpi.data.labels import Label, Labels, plain
from lcpi.display.view import ResultsView
from lcpi.formula.encoder import Encoder
from lcpi.formula.factors import Categorical
from lcpi.oracle.model import Oracle
from lcpi.random_effects import group_columns, groupings

NEW_LEVEL = "(a new level)"


@dataclass(frozen=True)
class Panel:
    """Its rows are those of `frame`."""

    view: ResultsView
    frame: pd.DataFrame
    is_given: bool  # the rows are the user's `data`, and not those of the fit
    typical: pd.DataFrame | None  # a band is drawn at their typical values; None for the rows of the fit
    x: Column | None
    at: dict[str, object]
    oracle: Oracle | None
    levels: list[float]  # of the centile curves
    facet: str | None = None
    level: Label | None = None  # of the facet
    facet_is_input: bool = False  # the sets depend on it

    @property
    def held(self) -> dict[str, object]:
        return self.at | {str(self.facet): self.level} if self.facet_is_input else self.at


def new_columns(view: ResultsView) -> list[str]:
    """Those whose levels will be new in the rows that the figures describe."""
    encoder = view.fitted.encoder
    return group_columns(encoder, set(groupings(encoder)) - set(encoder.known_groupings))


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
