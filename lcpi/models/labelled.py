"""A model, with what only its fit knew of it."""

from dataclasses import replace

from lcpi._records import record
from lcpi.densities.base import Density
from lcpi.learners.regression import Description, Laws, Wrapper


@record("labelled")
class Labelled(Wrapper):
    """The laws are those of `inner`. The other fields are as in a `Description`."""

    learner: str
    noise: str
    converged: bool
    prefit: bool

    def predict_with(self, laws: Laws) -> Density:
        return laws.of(self.inner)

    def describe(self) -> Description:
        return replace(
            self.inner.describe(),
            learner=self.learner,
            noise=self.noise,
            converged=self.converged,
            prefit=self.prefit,
        )
