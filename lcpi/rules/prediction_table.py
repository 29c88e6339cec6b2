"""The frame that `predict` returns, filled in block by block."""

import numpy as np
import pandas as pd

from lcpi._arrays import BoolArray, Rows
from lcpi.densities.base import Density
from lcpi.densities.sets import Sets

NUMBERS = ["fit", "sd", "lower", "upper", "length"]


class PredictionTable:
    """The columns of `predict`. Rows that are never filled in stay missing."""

    def __init__(self, index: pd.Index) -> None:
        self.index = index
        self.numbers = np.full((len(NUMBERS), len(index)), np.nan)
        self.pieces = np.full(len(index), -1)
        self.extrapolated = np.zeros(len(index), dtype=bool)

    def fill(self, rows: Rows, density: Density, sets: Sets, extrapolated: BoolArray | bool = False) -> None:
        for target, values in zip(
            self.numbers, (*density.moments(), *sets.shown(density.discrete).hull(), sets.length), strict=True
        ):
            target[rows] = values
        self.pieces[rows], self.extrapolated[rows] = sets.pieces, extrapolated

    def frame(self) -> pd.DataFrame:
        columns = dict(zip(NUMBERS, self.numbers, strict=True))
        pieces = pd.arrays.IntegerArray(self.pieces, self.pieces < 0)
        return pd.DataFrame(
            {**columns, "pieces": pieces, "extrapolated": self.extrapolated}, self.index, copy=False
        )
