"""What a model says of itself."""

from dataclasses import dataclass, field

import numpy as np

from lcpi._arrays import BoolArray, FloatArray
from lcpi._records import record
from lcpi.densities.shapes import Shape
from lcpi.densities.transformed import Transform
from lcpi.families.base import Family
from lcpi.formula.encoder import Design, Part
from lcpi.linear.coefficients import Coefficients
from lcpi.linear.effects import LevelEffects

SHRUNK_VARIANCE = "the mean's terms, shrunk toward a constant"


@record("trial")
class CandidateScore:
    """A candidate's held-out score, and its weight in the mixture."""

    learner: str
    scale: str
    noise: str
    score: float  # the mean held-out log density of y
    weight: float


@dataclass(frozen=True)
class Description:
    """All that later stages know of a model, beside its laws and its coefficients. Each wrapper adds its part."""

    # In words, for the summary.
    learner: str = ""
    noise: str = ""
    variance: str = "the learner's own"  # unless the user typed a formula
    notes: tuple[str, ...] = ()

    # The law. A mixture has its `trials` in place of the first three, and a learner's own law has no family or shape.
    family: Family | None = None
    shape: Shape | None = None
    transform: Transform | None = None
    trials: tuple[CandidateScore, ...] = ()
    predictive: bool = False
    discrete: bool = False
    heaps: tuple[int, ...] = ()
    piles: dict[float, int] = field(default_factory=dict)  # the number of labeled rows at each value
    effects: dict[Part, tuple[LevelEffects, ...]] = field(default_factory=dict)  # a mixture has none

    # How far to trust it.
    converged: bool = True
    prefit: bool = False  # the mean was fitted elsewhere, perhaps on these very rows
    relations: dict[Part, FloatArray] = field(default_factory=dict)  # see `LinearPredictor.relations`
    # The GLMs whose laws take their estimates for the truth, each with its weight in the model. All other laws are
    # predictive, or were fitted to held-out residuals, and so include the error of the fit.
    plug_ins: tuple[tuple[float, Coefficients], ...] = ()

    @property
    def point_masses(self) -> tuple[float, ...]:
        """The values of a continuous response that have a probability of their own."""
        return () if self.discrete else tuple(self.piles)

    def inestimable(self, design: Design) -> BoolArray:
        """The rows whose combination of predictors the labeled rows say nothing about."""
        outside = np.zeros(len(design), dtype=bool)
        for part, relations in self.relations.items():
            relations = relations[: len(design.layout(part).names)]  # any further columns are curves
            outside |= (np.abs(design.times(part, *relations.T)) > 1).any(axis=0)
        return outside

    def error_ratio(self, design: Design) -> float:
        """These rows' expected squared error, over the variance of their laws."""
        return 1 + sum(weight * glm.fit_error(design) for weight, glm in self.plug_ins)
