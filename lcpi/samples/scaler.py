"""Standardising features, for the learners that measure distances or grow trees."""

import numpy as np

from lcpi._arrays import FloatArray, robust_spread
from lcpi._records import record

EXAMINED_ROWS = 5_000
# A standard deviation this many times the spread of the bulk is due to a few wild values, such as a code of
# 999999999. Standardising by it would merge all the others in float32, so the bulk's spread is used.
WILD = 30.0


@record("scaler")
class Scaler:
    """Standardises features. The result is rounded to float32, so that it does not depend on their units."""

    centre: FloatArray
    spread: FloatArray

    @staticmethod
    def of(features: FloatArray) -> "Scaler":
        spread = np.where(np.ptp(features, axis=0) > 0, features.std(axis=0), np.inf)
        centre = features.mean(axis=0)
        for index, column in enumerate(features[:: len(features) // EXAMINED_ROWS + 1].T):
            distinct = np.unique(column)
            if 0 < WILD * (bulk := robust_spread(distinct)) < spread[index] and len(distinct) > 2:
                centre[index], spread[index] = np.median(distinct), bulk
        return Scaler(centre, spread)

    def __call__(self, features: FloatArray) -> FloatArray:
        standard = np.clip((features - self.centre) / self.spread, -1e15, 1e15)
        return np.round(standard, 9).astype(np.float32)
