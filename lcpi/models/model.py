"""A fitted model: from a design to a density for each row."""

from collections.abc import Callable, Sequence
from dataclasses import field, replace
from functools import cache, partial
from itertools import compress
from typing import TypeAlias, cast

import numpy as np

from lcpi._arrays import BoolArray, FloatArray, IntArray
from lcpi._records import record
from lcpi.densities.base import Density
from lcpi.densities.location_scale import LocationScale, as_location_scale
from lcpi.densities.mixture import Mixture
from lcpi.densities.point_masses import Truncated, WithPointMasses
from lcpi.densities.predictive import Predictive
from lcpi.densities.reweighted import Reweighted
from lcpi.densities.shapes import Normal, Shape, Student
from lcpi.densities.table import NODES
from lcpi.densities.transformed import LARGEST_LOCATION, Transform, on_response_scale
from lcpi.densities.whole_numbers import WholeNumbers
from lcpi.families.t import LEAST_DF
from lcpi.families.table import FamilyOption
from lcpi.formula.encoder import Design
from lcpi.learners.base import Regression, with_offsets
from lcpi.models.local import LocalShape
from lcpi.models.piles import Piles

Predict: TypeAlias = Callable[[Regression], Density]  # a regression's law on the rows in hand
FURTHEST = 1e14  # in scales from 0; further out, a mixture's nodes could not be told apart


def _law_of(design: Design, known: dict[Regression, Density], regression: Regression) -> Density:
    """Each regression predicts once, however many others are built on it."""
    if regression not in known:
        known[regression] = regression.predict_with(design, partial(_law_of, design, known))
    return known[regression]


@record("candidate")
class Candidate:
    """One law of y: a regression on some scale, with a shape of noise that may vary from row to row."""

    regression: Regression
    transform: Transform | None
    shape: Shape | None  # None keeps the regression's own law
    stretch: float  # multiplies the regression's scale
    local: LocalShape | None = None
    guide: Regression | None = None  # its location is a feature of the local shape
    most_scale: float = np.inf  # after the stretch

    def density(self, design: Design, predict: Predict, own: IntArray | None) -> Density:
        """`own` is each row's place among the labeled rows, if they are being held out."""
        if self.shape is None:
            return on_response_scale(predict(self.regression), self.transform)
        law = as_location_scale(predict(self.regression))
        guide = as_location_scale(predict(self.guide)).location if self.guide else law.location
        law = with_offsets(law, design)
        location = (
            law.location
            if self.transform is None
            else np.clip(law.location, -LARGEST_LOCATION, LARGEST_LOCATION)
        )
        scale = law.scale if self.stretch == 1 else law.scale * self.stretch
        if isinstance(law, Predictive) and isinstance(self.shape, Normal | Student):
            # The noise's own tails, and those from not knowing its scale, add up in 1 / df.
            df = 1 / (1 / law.df + 1 / self.shape.df) if isinstance(self.shape, Student) else law.df
            df = np.maximum(df, np.minimum(law.df, LEAST_DF))
            widened = Predictive(location, scale, df=df, logarithmic=self.transform is not None)
            return on_response_scale(widened, self.transform)
        scale = scale if self.most_scale == np.inf else np.minimum(scale, self.most_scale)
        inner = LocationScale(location, scale, self.shape)
        if self.local is None:
            return on_response_scale(inner, self.transform)
        own = np.full(len(design), -1) if own is None else own
        tilted = Reweighted(inner, self.local.features(design, guide), own, self.local.ratios)
        return on_response_scale(tilted, self.transform)

    def error_ratio(self, design: Design) -> float:
        """As for a `Regression`. A stretch or an empirical shape comes from held-out residuals."""
        as_fitted = self.stretch == 1 and isinstance(self.shape, Normal | Student | None)
        return self.regression.error_ratio(design) if as_fitted else 1.0


@record("trial")
class CandidateScore:
    """A candidate's held-out score, and its weight in the mixture."""

    learner: str
    scale: str
    noise: str
    score: float  # the mean held-out log density of y
    weight: float


@record("whole-values")
class WholeValues:
    """The range of a discrete response, apart from any pile; and its heaps, as `WholeNumbers` takes them."""

    low: float
    high: float
    heaps: FloatArray = field(default_factory=lambda: np.zeros(0))
    factors: FloatArray = field(default_factory=lambda: np.zeros(0))
    lumped: bool = True  # the tail below `low` is put on that value, since some rows have it


@record("model")
class DensityModel:
    """One candidate, or a mixture of several."""

    candidates: tuple[Candidate, ...]
    weights: FloatArray
    trials: tuple[CandidateScore, ...]  # every candidate that was tried, if they were combined
    learner: str  # in words, like the next
    noise: str
    family: FamilyOption  # as given to `fit`
    converged: bool
    prefit: bool = False  # see `Fit`
    whole: WholeValues | None = None
    piles: Piles | None = None
    node_count: int = NODES  # of a mixture's table

    @property
    def point_masses(self) -> tuple[float, ...]:
        """The values of a continuous response that have a probability of their own."""
        return () if self.piles is None or self.discrete else tuple(self.piles.values.tolist())

    @property
    def discrete(self) -> bool:
        return self.whole is not None

    def densities(self, design: Design) -> Density:
        law = self.assemble(design, partial(_law_of, design, {}))
        return law if self.piles is None else self.with_piles(law, self.piles.predict(design))

    def with_piles(self, law: Density, chances: FloatArray) -> Density:
        """The whole law, from that of the rows outside the piles."""
        assert self.piles is not None
        if isinstance(law, WholeNumbers):
            return replace(law, pile=(chances[:, 0],))
        low, high = max(self.piles.low, law.support()[0]), self.piles.high
        law = law if (low, high) == law.support() else Truncated(law, low, high)
        return WithPointMasses(law, self.piles.values, chances)

    def _mixed(self, parts: Sequence[Density], weights: FloatArray) -> Density:
        return (
            parts[0] if len(parts) == 1 else Mixture(tuple(parts), weights / weights.sum(), self.node_count)
        )

    def _on_integers(self, parts: Sequence[Density], whole: WholeValues) -> Density:
        if parts[0].discrete and not self.trials:
            return parts[0]
        counts = np.array([part.discrete for part in parts])
        laws, weights = list(compress(parts, counts)), self.weights[counts]
        if not counts.all():  # the continuous parts share one table
            laws.append(self._mixed(list(compress(parts, ~counts)), self.weights[~counts]))
            weights = np.append(weights, self.weights[~counts].sum())
        return WholeNumbers(
            tuple(laws), weights, whole.low, whole.high, whole.heaps, whole.factors, lumped=whole.lumped
        )

    def assemble(
        self,
        design: Design,
        predict: Predict,
        own: IntArray | None = None,
    ) -> Density:
        def once(regression: Regression) -> Density:
            law = predict(regression)
            if len(self.candidates) > 1 and isinstance(law, LocationScale):
                return replace(
                    law, location=np.clip(law.location, -FURTHEST * law.scale, FURTHEST * law.scale)
                )
            return law

        shared = cast(Predict, cache(once))  # candidates share regressions
        parts = tuple(candidate.density(design, shared, own) for candidate in self.candidates)
        return (
            self._mixed(parts, self.weights) if self.whole is None else self._on_integers(parts, self.whole)
        )

    def inestimable(self, design: Design) -> BoolArray | bool:
        first = self.candidates[0]
        return (first.guide or first.regression).inestimable(design)

    def error_ratio(self, design: Design) -> float:
        """As for a `Regression`."""
        ratios = [candidate.error_ratio(design) for candidate in self.candidates]
        return float(np.average(ratios, weights=self.weights))
