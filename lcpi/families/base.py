"""What every family tells the other stages. There are two kinds: `ShapeFamily` and `LikelihoodFamily`."""

from abc import ABC, abstractmethod
from typing import ClassVar

from lcpi.formula.encoder import Part, ResponseValues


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
