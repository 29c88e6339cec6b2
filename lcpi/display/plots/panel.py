"""What one panel of `Results.plot` is asked to show."""

from dataclasses import dataclass

import pandas as pd

from lcpi.data.columns import Column
from lcpi.data.labels import Label
from lcpi.display.view import ResultsView
from lcpi.oracle.model import Oracle


@dataclass(frozen=True)
class Panel:
    """Its rows are those of `frame`."""

    view: ResultsView
    frame: pd.DataFrame
    is_given: bool  # the rows are the user's `data`, and not those of the fit
    typical: (
        pd.DataFrame | None
    )  # the rows whose typical values a band is drawn at; None for those of the fit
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
