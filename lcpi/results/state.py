"""What results hold, and the figures of their rule."""

from typing import Any

import numpy as np
import pandas as pd

from lcpi._arrays import FloatArray
from lcpi.display.view import ResultsView
from lcpi.pipeline.calibration import CalibrationData
from lcpi.rules.rule import Rule
from lcpi.validation.statistics import LazyStatistics, SummaryStatistics


class State:
    """A fitted model with one rule for λ. Nothing in it changes, but slow figures are kept once computed."""

    def __init__(
        self,
        sources: CalibrationData,
        rule: Rule,
        statistics: SummaryStatistics | None = None,
        llf: float | None = None,
    ) -> None:
        self._sources, self._fitted, self._rule = sources, sources.fitted, rule
        self._lazy = LazyStatistics(sources, rule, statistics, llf if statistics is None else statistics.llf)
        self._view = ResultsView(sources, rule, self._lazy)

    def _per_group(self, values: FloatArray, name: str) -> Any:
        by = self._rule.target.by
        return (
            float(values[0])
            if by is None
            else pd.Series(values, pd.Index(self._rule.groups, name=by), name=name, copy=True)
        )

    @property
    def threshold(self) -> Any:
        """λ: a set is where the density is at least this. A Series under `by`."""
        return self._per_group(np.exp(self._rule.log_threshold), "threshold")

    @property
    def log_threshold(self) -> Any:
        """The logarithm of λ, which does not underflow for long intervals. A Series under `by`."""
        return self._per_group(self._rule.log_threshold, "log_threshold")

    @property
    def mean_length(self) -> Any:
        """The mean length on the unlabeled rows. A Series under `by`."""
        return self._per_group(self._rule.mean_length, "mean_length")

    @property
    def mean_length_se(self) -> Any:
        """How far the expected length on fresh rows may be from `mean_length`. A Series under `by`.

        It is the standard deviation of the lengths on the unlabeled rows over the root of their number.
        """
        return self._per_group(self._rule.mean_length_se, "mean_length_se")

    @property
    def nobs(self) -> int:
        """The number of rows that the model was fitted to."""
        return self._fitted.row_counts.used

    @property
    def n_unlabeled(self) -> int:
        """The number of rows on which the length is held."""
        return int(self._rule.unlabeled_rows.sum())

    @property
    def converged(self) -> bool:
        """Whether the fit converged."""
        return bool(self._fitted.model.converged)

    @property
    def llf(self) -> float:
        """The log likelihood of the response. Held out, for a learner that can memorise its rows."""
        return self._lazy.llf()
