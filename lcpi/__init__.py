"""Prediction intervals whose average length you set.

The method is that of Denis, Hebiri and Zaoui, "Prediction intervals with controlled length in the
heteroscedastic Gaussian regression". Start with `fit`. The public names are those in `__all__`, here and in
`lcpi.simulate`; every other module is internal.
"""

from lcpi import simulate
from lcpi._errors import ConvergenceWarning, EmptyIntervalWarning, LcpiError, LcpiWarning
from lcpi._version import __version__
from lcpi.api import compare, fit, load
from lcpi.learners.own.estimator import Estimator
from lcpi.results import Results
from lcpi.rules.grid import Grid
from lcpi.sets.windows.options import Window

__all__ = [
    "ConvergenceWarning",
    "EmptyIntervalWarning",
    "Estimator",
    "Grid",
    "LcpiError",
    "LcpiWarning",
    "Results",
    "Window",
    "__version__",
    "compare",
    "fit",
    "load",
    "simulate",
]


def __dir__() -> list[str]:
    return list(__all__)
