"""What a learner is, and what it returns."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, Protocol

import numpy as np

from lcpi._arrays import BoolArray, FloatArray, IntArray
from lcpi.densities.base import Density
from lcpi.densities.location_scale import LocationScale
from lcpi.formula.encoder import PARTS, Design, Part
from lcpi.samples.sample import Sample

BLUR = 0.1  # of σ̂: more than a typical leverage, and less than the error of a fitted mean


class Regressor(Protocol):
    """The user's own regressor, such as one of scikit-learn's."""

    @property
    def fit(self) -> Callable[..., object]: ...

    @property
    def predict(self) -> Callable[..., object]: ...


class Regression(Protocol):
    """A fitted law of the response given the design. It is a record, so that it can be saved."""

    def predict(self, design: Design) -> Density:
        """Each row's law. Most regressions give a normal one, whose shape a family may then replace.

        Such a law is that of a row whose offsets are 0; `with_offsets` adds them.
        """

    def predict_with(self, design: Design, law_of: "Callable[[Regression], Density]") -> Density:
        """The same. One that is built on another regression overrides this, and asks for that one's law."""
        return self.predict(design)

    def inestimable(self, design: Design) -> BoolArray | bool:
        """The rows whose combination of predictors the labeled rows say nothing about."""
        return False

    def error_ratio(self, design: Design) -> float:
        """These rows' expected squared error, over the variance of their laws.

        It is 1 if the laws were fitted to held-out residuals, which include the error of the fit.
        """
        return 1.0


@dataclass(frozen=True)
class Fit:
    """A regression, and what is known of it only at the fit."""

    regression: Regression
    held_out: Callable[[], Density]  # each labeled row's law, from a fit without it
    description: str
    converged: bool = True
    df: float | None = None  # of the t law, if the learner estimated it
    leaf: int = 0  # if not 0, the empirical shape is also tried in a local form, with leaves of this size
    guide: "Fit | None" = None  # if given, only that form is tried, and it splits on this fit's location
    rescale: bool = (
        False  # its σ̂ is too small if rows depend on each other, and must then match held-out rows
    )
    optimism: float = 0.0  # of the total held-out log likelihood, from tuning on the same rows
    prefit: bool = False  # the mean was fitted elsewhere, perhaps on these very rows
    own_law: str = (
        ""  # in words, if the regression's law is final: one that has no location and scale to reshape
    )


class Learner(ABC):
    """A way to fit a regression to a sample. To add one, write it and list it in `registry.py`."""

    needs_linear: ClassVar[bool] = False  # which of the design's matrices it reads
    needs_features: ClassVar[bool] = False
    memorises: ClassVar[bool] = True  # its predictions for its own labeled rows are too good
    has_robust_fit: ClassVar[bool] = False  # a t fit of its own, which is worth comparing with the plain one
    has_random_effects: ClassVar[bool] = False
    takes_offset: ClassVar[bool] = (
        False  # it adds the mean's offset itself, which is then left in the response
    )
    combines: ClassVar[bool] = False  # it gives several fits
    steps: ClassVar[int] = 0  # how often it advances the progress bar

    @property
    def linear_parts(self) -> tuple[Part, ...]:
        return PARTS if self.needs_linear else ()

    @abstractmethod
    def fit(self, sample: Sample, robust: bool, seed: int) -> dict[str, Fit]:
        """The fits, by name."""


def with_variance_offset(law: LocationScale, design: Design) -> LocationScale:
    offset = design.offset("variance")
    return law if offset is None else replace(law, scale=law.scale * np.exp(offset / 2))


def with_offsets(law: LocationScale, design: Design) -> LocationScale:
    """A regression's law, moved by the mean's offset and stretched by the variance's."""
    law, offset = with_variance_offset(law, design), design.offset("mean")
    return law if offset is None else replace(law, location=law.location + offset)


def as_feature(held_out: LocationScale, order: IntArray, seed: int) -> FloatArray:
    """A held-out location, blurred so that it can serve as a feature.

    It differs from the full fit by a small multiple of the row's own residual. Where the fit is nearly flat, or the
    other features determine it, a flexible model would read that residual off.
    """
    noise = np.empty(len(order))
    noise[order] = np.random.default_rng(seed).standard_normal(len(order))
    return held_out.location + BLUR * held_out.scale * noise
