"""All that a table or a plot may know of the results."""

from dataclasses import dataclass

from lcpi.pipeline.calibration import CalibrationData
from lcpi.pipeline.fitted import FittedModel
from lcpi.rules.rule import Rule
from lcpi.validation.coverage import RowOutcomes
from lcpi.validation.statistics import LazyStatistics, SummaryStatistics


@dataclass(frozen=True)
class ResultsView:
    """A model with its rows and its rule. Reading `statistics` or `outcomes` may start cross-validation."""

    data: CalibrationData
    rule: Rule
    lazy: LazyStatistics

    @property
    def fitted(self) -> FittedModel:
        return self.data.fitted

    @property
    def statistics(self) -> SummaryStatistics:
        return self.lazy.summary()[0]

    @property
    def outcomes(self) -> RowOutcomes | None:
        return self.lazy.summary()[1]
