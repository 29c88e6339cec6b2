"""A fitted law of the response given the design, and how one is built on another."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from lcpi.densities.base import Density
from lcpi.densities.location_scale import LocationScale
from lcpi.formula.encoder import Design
from lcpi.learners.description import Description
from lcpi.linear.coefficients import Coefficients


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


def with_variance_offset(law: LocationScale, design: Design) -> LocationScale:
    offset = design.offset("variance")
    return law if offset is None else replace(law, scale=law.scale * np.exp(offset / 2))


def with_offsets(law: LocationScale, design: Design) -> LocationScale:
    """A regression's law, moved by the mean's offset and stretched by the variance's."""
    law, offset = with_variance_offset(law, design), design.offset("mean")
    return law if offset is None else replace(law, location=law.location + offset)
