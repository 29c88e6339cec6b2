"""`family="poisson"`."""

from lcpi._records import record
from lcpi.families.counts import CountFamily


@record("poisson-family")
class Poisson(CountFamily):
    """Counts whose variance equals their mean."""

    words = "Poisson"
    fixed_variance = "equal to the mean"
    wider = "negbin"


FAMILY = Poisson()
