"""A fitted law of the response given the design: what it says of itself, and how one is built on another."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from lcpi._arrays import BoolArray, FloatArray
from lcpi._records import record
from lcpi.densities.base import Density
from lcpi.densities.location_scale import LocationScale
from lcpi.densities.shapes import Shape
from lcpi.densities.transformed import Transform
from lcpi.families.base import Family
from lcpi.formula.encoder import Design, Part
from lcpi.linear.predictor import Coefficients
from lcpi.linear.random.effects import DriftEffects, LevelEffects
from lcpi.samples.sample import Sample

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
    drifts: tuple[DriftEffects, ...] = ()  # those of its effects; of a mixture, those of one part

    # How far to trust it.
    converged: bool = True
    prefit: bool = False  # the mean was fitted elsewhere, perhaps on these very rows
    own_linear: bool = False  # the mean is a linear model of the user's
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


class Regression(ABC):
    """Later stages ask it only to `predict`, `describe` itself and give its `coefficients`.

    Each kind is a record, so that it can be saved. A learner's regression gives the law of a row whose offsets are 0.
    """

    @abstractmethod
    def predict(self, design: Design) -> Density:
        """Each row's law."""

    def predict_with(self, laws: "Laws") -> Density:
        """The same. A regression that is built on others overrides this, and asks `laws` for theirs."""
        return self.predict(laws.design)

    def describe(self) -> Description:
        return Description()

    def coefficients(self) -> Coefficients | None:
        """None unless the model is one GLM."""
        return None

    def after(self, later: "LaterRows") -> "Regression":
        """With the states of its drifts moved on by those rows. A regression that is built on others passes them on."""
        return self


@dataclass(frozen=True)
class LaterRows:
    """Labeled rows, for `Regression.after`. Each regression is moved once, however many are built on it."""

    sample: Sample
    robust: bool = False  # the noise may have heavy tails
    moved: dict[Regression, Regression] = field(default_factory=dict)

    def move(self, regression: Regression, sample: Sample | None = None) -> Regression:
        """`sample` has the rows as that regression gets them, if not as they are here."""
        if regression not in self.moved:
            later = self if sample is None else replace(self, sample=sample)
            self.moved[regression] = regression.after(later) if len(later.sample) else regression
        return self.moved[regression]


class Laws:
    """The laws that regressions give to some rows. Each regression predicts once, however many are built on it.

    For the labeled rows, `held_out` gives the learners' regressions their held-out laws in place of a prediction. A
    whole model then gives each row a law that owes nothing to that row.
    """

    def __init__(
        self, design: Design, held_out: Mapping[Regression, Callable[[], Density]] | None = None
    ) -> None:
        self.design, self.held_out = design, held_out or {}
        self._known: dict[Regression, Density] = {}

    @property
    def of_labeled_rows(self) -> bool:
        """Whether the rows are all the labeled ones, in order, and are being held out."""
        return bool(self.held_out)

    def of(self, regression: Regression) -> Density:
        if regression not in self._known:
            held_out = self.held_out.get(regression)
            self._known[regression] = held_out() if held_out else regression.predict_with(self)
        return self._known[regression]


class Composite(Regression):
    """A regression that is built on others."""

    @abstractmethod
    def predict_with(self, laws: Laws) -> Density: ...

    def predict(self, design: Design) -> Density:
        return Laws(design).of(self)


@dataclass(frozen=True, eq=False)
class Wrapper(Composite):
    """A regression that changes the laws of another."""

    inner: Regression

    def describe(self) -> Description:
        return self.inner.describe()

    def coefficients(self) -> Coefficients | None:
        return self.inner.coefficients()

    def after(self, later: LaterRows) -> Regression:
        return replace(self, inner=later.move(self.inner, self.for_inner(later.sample)))

    def for_inner(self, sample: Sample) -> Sample:
        """The rows as `inner` was fitted to them."""
        return sample


def with_variance_offset(law: LocationScale, design: Design) -> LocationScale:
    offset = design.offset("variance")
    return law if offset is None else replace(law, scale=law.scale * np.exp(offset / 2))


def with_offsets(law: LocationScale, design: Design) -> LocationScale:
    """A regression's law, moved by the mean's offset and stretched by the variance's."""
    law = with_variance_offset(law, design)
    offset = design.offset("mean")
    return law if offset is None else replace(law, location=law.location + offset)
