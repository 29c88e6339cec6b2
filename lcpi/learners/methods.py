"""A method fits one function of the features: a mean, a variance or a chance. Learners are built from methods."""

from typing import NamedTuple, Protocol

from lcpi._arrays import FloatArray
from lcpi.samples.sample import Features, FeatureSample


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
