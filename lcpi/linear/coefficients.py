"""What a fitted GLM of any family offers to the tables, the tests and the validation."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar

import numpy as np

from lcpi._arrays import FloatArray
from lcpi.formula.encoder import PARTS, Design, Part
from lcpi.linear.predictor import LinearPredictor
from lcpi.linear.sandwich import CovType


class Coefficients(ABC):
    """A linear predictor for the mean, and one for the logarithm of the variance or the dispersion."""

    mean: LinearPredictor
    variance: LinearPredictor  # it has no coefficients if the family has no dispersion
    cov_type: CovType | None
    predictive: bool  # its laws include the uncertainty of the mean's coefficients
    has_t_tests: ClassVar[bool] = False  # for the mean; otherwise they are z tests

    @abstractmethod
    def law_variance(self, design: Design) -> FloatArray:
        """The variance of each row's law, on the scale of the mean's linear predictor."""

    @abstractmethod
    def marginal_llf(self, given_effects: Callable[[], float]) -> float:
        """With any random effects integrated out. `given_effects` computes the log likelihood of the rows' own laws."""

    def part(self, name: Part) -> LinearPredictor:
        return self.mean if name == "mean" else self.variance

    @property
    def relations(self) -> dict[Part, FloatArray]:
        """Those of each part that has aliased columns."""
        return {name: self.part(name).relations for name in PARTS if self.part(name).relations.size}

    def fit_error(self, design: Design) -> float:
        """The squared error from estimating the mean at these rows, as a share of the variance of their laws."""
        errors = self.mean.fit_variances(design, "mean", self.mean.random)
        return float(np.mean(errors / self.law_variance(design)))
