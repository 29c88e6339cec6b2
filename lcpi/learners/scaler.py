"""Standardising features, for the learners that measure distances or grow trees."""

import numpy as np

from lcpi._arrays import FloatArray
from lcpi._records import record


@record("scaler")
class Scaler:
    """Standardises features. The result is rounded to float32, so that it does not depend on their units."""

    centre: FloatArray
    spread: FloatArray

    @staticmethod
    def of(features: FloatArray) -> "Scaler":
        spread = np.where(np.ptp(features, axis=0) > 0, features.std(axis=0), np.inf)
        return Scaler(features.mean(axis=0), spread)

    def __call__(self, features: FloatArray) -> FloatArray:
        standard = np.clip((features - self.centre) / self.spread, -1e15, 1e15)
        return np.round(standard, 9).astype(np.float32)
