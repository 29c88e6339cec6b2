"""What a learner is, and what it returns; and a method, which fits one function of the features."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from lcpi._arrays import FloatArray, IntArray
from lcpi.densities.base import Density
from lcpi.densities.location_scale import LocationScale
from lcpi.formula.encoder import Part
from lcpi.learners.regression import Regression
from lcpi.samples.sample import Features, FeatureSample, Sample

BLUR = 0.1  # of σ̂: more than a typical leverage, and less than the error of a fitted mean


class Regressor(Protocol):
    """The user's own regressor, such as one of scikit-learn's."""

    @property
    def fit(self) -> Callable[..., object]: ...

    @property
    def predict(self) -> Callable[..., object]: ...


class LocalForm(NamedTuple):
    """How to fit a shape of noise that changes from row to row (`models/local.py`)."""

    leaf: int  # the fewest rows in a leaf of its trees
    guide: "Fit"  # the trees may split on this fit's location, as well as on the predictors


@dataclass(frozen=True)
class Fit:
    """A regression, and what is known of it only at the fit."""

    regression: Regression
    held_out: Callable[[], Density]  # each labeled row's law, from a fit without it
    description: str
    converged: bool = True
    _: KW_ONLY
    prefit: bool = False  # the mean was fitted elsewhere, perhaps on these very rows
    own_law: str = ""  # in words, if the law is final. Otherwise it is normal, and a family gives it a shape.
    df: float | None = None  # of the t law, if the learner estimated it
    rescale: bool = False  # if rows depend on each other, σ̂ is too small and must be matched to held-out rows
    floored: bool = False  # tied responses had to be kept from collapsing σ̂
    optimism: float = 0.0  # of the total held-out log likelihood, from tuning on the same rows
    local: LocalForm | None = None  # if given, the noise gets such a shape, and not one that all rows share


class Learner(ABC):
    """A way to fit a regression to a sample. To add one, write it and list it in `registry.py`."""

    linear_parts: tuple[Part, ...] = ()  # whose design matrices it reads
    needs_features: bool = False  # whether it reads the matrices of features
    own_parts: tuple[Part, ...] = ()  # for which it reads the columns as the user gave them
    memorises: bool = True  # its predictions for its own labeled rows are too good
    has_robust_fit: bool = False  # a t fit of its own, which is worth comparing with the plain one
    takes_offset: bool = False  # it adds the offsets itself, so they are left in the response
    needs_trend: bool = False  # its predictions level off beyond its rows; see `trend.py`
    combines: bool = False  # it gives several fits, to be mixed
    refits_itself: ClassVar[bool] = (
        False  # its held-out laws come from refits, which validation need not repeat
    )
    steps: int = 0  # how often it advances the progress bar
    # The predictions of the user's model, on the sample's scale, if that model is already fitted.
    given_mean: Callable[[Sample], FloatArray] | None = None

    @abstractmethod
    def fit(self, sample: Sample, robust: bool, seed: int) -> dict[str, Fit]:
        """The fits by name, from the simplest. `robust` asks for fits that outliers do not drag."""

    def for_mean_alone(self) -> "Learner":
        """One with the same mean, that may save time on the variance."""
        return self

    def prefers_own_held_out(self, fit: Fit, sample: Sample) -> bool:
        """Whether validation should use the fit's own held-out laws, and not refit, where rows are held out singly."""
        return False


def as_feature(held_out: LocationScale, order: IntArray, seed: int) -> FloatArray:
    """A held-out location, blurred so that it can serve as a feature.

    It differs from the full fit by a small multiple of the row's own residual. Where the fit is nearly flat, or the
    other features determine it, a flexible model would read that residual off.
    """
    noise = np.empty(len(order))
    noise[order] = np.random.default_rng(seed).standard_normal(len(order))
    return held_out.location + BLUR * held_out.scale * noise


class Predictor(Protocol):
    """A fitted function of the features. It is a record."""

    def __call__(self, features: Features) -> FloatArray: ...


class Loss(Protocol):
    """How badly held-out predictions miss their target."""

    def __call__(self, sample: FeatureSample, predicted: FloatArray) -> float: ...


class MethodFit(NamedTuple):
    """A predictor, its held-out prediction for each row, and a few words on its tuning."""

    predictor: Predictor
    held_out: FloatArray
    tuning: str
    prefit: bool = False  # it was fitted elsewhere, so those predictions may not be held out at all


class FitMethod(Protocol):
    """Fits a predictor, and tunes it to the least held-out loss."""

    def __call__(self, sample: FeatureSample, loss: Loss, seed: int) -> MethodFit: ...


def squared_error(sample: FeatureSample, predicted: FloatArray) -> float:
    return sample.average((sample.target - predicted) ** 2)
