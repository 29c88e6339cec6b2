"""The Newton step that every fit takes, and how far to take it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lcpi._arrays import FloatArray
from lcpi.linear.information import Information, Inverse, Penalty, invert
from lcpi.linear.levels import AnyBasis

HALVINGS = 25
LONGEST_MOVE = 5.0  # of any row's linear predictor in one step, beyond which the quadratic model is useless


class NewtonStep(NamedTuple):
    """The step to the maximum of a quadratic approximation of the penalised log likelihood."""

    inverse: Inverse  # of the information plus the penalty
    move: FloatArray  # of the coefficients
    change: FloatArray  # of each row's linear predictor
    gain: float  # that the approximation promises
    unit: float = 1.0  # of `LONGEST_MOVE`

    @property
    def size(self) -> float:
        return float(np.abs(self.change).max())

    @property
    def longest(self) -> float:
        """The share of the step that may be taken."""
        return min(1.0, LONGEST_MOVE * self.unit / max(self.size, 1e-300))

    def halved(self, loss: Callable[[float], float], before: float) -> float:
        """A share of the step that does not raise the loss. `loss(share)` is the loss after that share."""
        share = self.longest
        for _ in range(HALVINGS):
            if loss(share) <= before + 1e-12 * abs(before):
                break
            share /= 2
        return share


def newton_step(
    basis: AnyBasis,
    information: Information,
    score: FloatArray,
    coefficients: FloatArray,
    penalty: Penalty,
) -> NewtonStep:
    """`information` and `score` are those of the log likelihood at `coefficients`, without the penalty."""
    inverse, gradient = invert(information, penalty), score - penalty @ coefficients
    move = inverse @ gradient
    return NewtonStep(inverse, move, basis.times(move), float(move @ gradient) / 2)
