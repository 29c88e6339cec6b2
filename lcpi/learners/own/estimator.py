"""`lcpi.Estimator`."""

from collections.abc import Callable
from dataclasses import dataclass

import pandas as pd

from lcpi._checks import flag
from lcpi._errors import LcpiError
from lcpi._records import UserValue
from lcpi.learners.own.inspection import has_methods, refuse_other_kinds


@dataclass(frozen=True)
class Estimator:
    """Your own model, used as you would use it: on a DataFrame, fitted or not, and perhaps with its own law.

    The model gets the formula's columns just as they are in the data. Only if it refuses those does it get numbers
    as floats, dates as days and text as categories. Under ``missing="keep"``, missing values reach it too.

    Parameters
    ----------
    model : regressor
        Anything with ``fit`` and ``predict``, such as a pipeline that picks its columns by name. lcpi works on
        copies. Sampling weights reach it through ``sample_weight``.
    prefit : bool, default False
        The model is already fitted, **to other rows**, and predicts the response in its own units. It gets its
        columns in the order that it was fitted on. lcpi fits only the noise round it: by the GLM's variance
        model, unless a pair names another.
    law : callable, optional
        ``law(model, X)`` gives the law of the response for each row of the DataFrame X: a frozen SciPy
        distribution with parameters for each row, a DataFrame of quantiles whose columns are the levels, or an
        array of draws, rows × draws. lcpi then fits no variance, and the model needs no ``predict``.

    Examples
    --------
    >>> import lcpi
    >>> from sklearn.linear_model import Ridge
    >>> data = lcpi.simulate.paper_model(d=2).sample(600, rng=1)
    >>> model = Ridge().fit(data[["x2", "x1"]][:300], data["y"][:300])
    >>> res = lcpi.fit("y ~ x1 + x2", data[300:], coverage=0.9, learner=lcpi.Estimator(model, prefit=True))
    >>> res.nobs
    300
    """

    model: UserValue
    prefit: bool = False
    law: Callable[[UserValue, pd.DataFrame], object] | None = None

    def __post_init__(self) -> None:
        if self.law is not None and not callable(self.law):
            raise LcpiError(f"law must be a function, as in law=lambda model, X: ..., not {self.law!r}.")
        needed = [] if flag(self.prefit, "prefit") else ["fit"]
        needed += ["predict"] if self.law is None else []
        if isinstance(self.model, type) or not has_methods(self.model, needed):
            raise LcpiError(
                f"Estimator needs an instance of a regressor, with {' and '.join(needed) or 'its fit'}, not "
                f"{self.model!r}. If it is already fitted, give prefit=True."
            )
        if self.law is None:
            refuse_other_kinds(self.model)
