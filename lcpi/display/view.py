"""All that a table or a plot may know of the results."""

from dataclasses import dataclass

from lcpi.data.lengths import Unit
from lcpi.pipeline.calibration import CalibrationData
from lcpi.pipeline.fitted import FittedModel
from lcpi.rules.rule import Rule
from lcpi.validation.coverage import RowOutcomes
from lcpi.validation.statistics import LazyStatistics, SummaryStatistics


def response_unit(fitted: FittedModel, rule: Rule) -> Unit:
    """The one in which values of the response are written and drawn."""
    size = fitted.response_range / 4 if rule.set_family.is_relative else rule.chosen_length
    return Unit.of(size, fitted.encoder.response.is_duration)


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
    def unit(self) -> Unit:
        return response_unit(self.fitted, self.rule)

    @property
    def statistics(self) -> SummaryStatistics:
        return self.lazy.summary()[0]

    @property
    def outcomes(self) -> RowOutcomes | None:
        return self.lazy.summary()[1]
