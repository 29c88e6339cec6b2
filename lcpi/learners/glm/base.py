"""What the GLMs of all families share."""

from lcpi.formula.encoder import PARTS
from lcpi.learners.description import SHRUNK_VARIANCE, Description
from lcpi.learners.regression import Regression
from lcpi.linear.coefficients import Coefficients


class GlmRegression(Coefficients, Regression):
    """A regression that is its own coefficients."""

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
