"""What the GLMs of all families share."""

from abc import abstractmethod

from lcpi._arrays import FloatArray
from lcpi.densities.base import Density
from lcpi.formula.encoder import PARTS, Design
from lcpi.learners.description import SHRUNK_VARIANCE, Description
from lcpi.learners.regression import Regression
from lcpi.linear.coefficients import Coefficients


class GlmRegression(Coefficients, Regression):
    """A regression that is its own coefficients."""

    @abstractmethod
    def moved(self, design: Design, change: FloatArray | float) -> Density:
        """Each row's law, with that added to the mean's linear predictor."""

    def coefficients(self) -> Coefficients:
        return self

    def describe(self) -> Description:
        plug_ins = () if self.predictive or self.mean.drifts else ((1.0, self),)
        return Description(
            variance=SHRUNK_VARIANCE,
            predictive=self.predictive,
            effects={part: self.part(part).random for part in PARTS if self.part(part).random},
            relations=self.relations,
            plug_ins=plug_ins,
        )
