"""What every family tells the other stages, and the links. A family is a `ShapeFamily` or a `LikelihoodFamily`."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np
import scipy

from lcpi._arrays import FloatArray
from lcpi.densities.counts import MOST_VARIANCE
from lcpi.formula.encoder import Part, ResponseValues

Function = Callable[[FloatArray], FloatArray]
LARGEST_LOG, LARGEST_LOGIT = 200.0, 36.0  # beyond the latter, a share cannot be told from 1


class Family(ABC):
    """A value of `family=`. Each is a record, so that a model can be saved with it."""

    parameters: ClassVar[float] = 0  # beside the coefficients, for the AIC; NaN if they cannot be counted
    values: ClassVar[ResponseValues] = "reals"  # that the response may take
    point_masses: ClassVar[
        tuple[float, ...]
    ] = ()  # values that get a chance of their own, if any row has them

    @abstractmethod
    def titles(self) -> dict[Part, str]:
        """Of the summary's table of coefficients, for each part that it has."""

    def refusals(self) -> dict[str, str]:
        """For each option of `fit` that makes no sense with it, the reason and the remedy."""
        return {}

    @property
    def discrete(self) -> bool:
        return self.values != "reals"


class Link(NamedTuple):
    """All its functions work on each entry of an array."""

    name: str
    forward: Function
    inverse: Function
    slope: Function  # of μ in η, as a function of μ
    largest: float  # |η|
    # From the variance of a normal η: how far the link of the mean of μ lies above the mean of η, if that is constant.
    lift: Function = np.zeros_like


LOG = Link(
    "log",
    np.log,
    lambda eta: np.exp(np.clip(eta, -LARGEST_LOG, LARGEST_LOG)),
    lambda mean: mean,
    LARGEST_LOG,
    lambda variance: np.minimum(variance, MOST_VARIANCE) / 2,
)
LOGIT = Link(
    "logit",
    lambda mean: scipy.special.logit(mean),
    lambda eta: 1 / (1 + np.exp(-np.clip(eta, -LARGEST_LOGIT, LARGEST_LOGIT))),
    lambda mean: mean * (1 - mean),
    LARGEST_LOGIT,
)
IDENTITY = Link("identity", lambda mean: mean, lambda eta: eta, np.ones_like, np.inf)
