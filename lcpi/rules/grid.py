"""The settings of the paper's own estimator."""

from numbers import Integral

import numpy as np

from lcpi._checks import flag, is_number
from lcpi._errors import LcpiError
from lcpi._records import record


@record("grid")
class Grid:
    """The estimator of Denis, Hebiri and Zaoui to the letter, in place of the exact rule.

    The density is cut off outside [-s, s], a uniform jitter is added to it, and the mean length is a
    Riemann sum over M points. Use it to reproduce the paper; the default rule needs none of this.

    Parameters
    ----------
    bound : float, optional
        The paper's s. By default, the largest absolute labeled response.
    points : int, default 100
        The paper's M: how many evenly spaced points cover [-s, s], ends included.
    jitter : float, default 1e-5
        The paper's u: each row's density gains a value drawn uniformly from [0, u].
    clip_variance : bool, default False
        Hold the fitted variance within [1/s, s]. This depends on the units of the response.

    Examples
    --------
    >>> import lcpi
    >>> data = lcpi.simulate.paper_model(d=1).sample(500, rng=1)
    >>> res = lcpi.fit("y ~ x1", data, length=1.0, grid=lcpi.Grid(points=1000))
    >>> round(res.mean_length, 2)
    1.0
    """

    bound: float | None = None
    points: int = 100
    jitter: float = 1e-5
    clip_variance: bool = False

    def __post_init__(self) -> None:
        if self.bound is not None and not (is_number(self.bound) and 0 < self.bound < np.inf):
            raise LcpiError(f"Grid's bound must be a positive number or None, not {self.bound!r}.")
        if not isinstance(self.points, Integral) or self.points < 2:
            raise LcpiError(f"Grid's points must be a whole number of at least 2, not {self.points!r}.")
        if not (is_number(self.jitter) and 0 <= self.jitter < np.inf):
            raise LcpiError(f"Grid's jitter must be a number of at least 0, not {self.jitter!r}.")
        flag(self.clip_variance, "Grid's clip_variance")
