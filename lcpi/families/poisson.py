"""`family="poisson"`."""

from typing import ClassVar

from lcpi._records import record
from lcpi.families.counts import CountFamily
from lcpi.formula.encoder import Part


@record("poisson-family")
class Poisson(CountFamily):
    """Counts whose variance equals their mean."""

    words = "Poisson"
    titles: ClassVar[dict[Part, str]] = {"mean": "Log mean"}
    refusals: ClassVar[dict[str, str]] = CountFamily.refusals | {
        "variance": 'its variance equals its mean. Leave variance= out, or give family="negbin".'
    }
    fixed_variance = "equal to the mean"
    wider = "negbin"


FAMILY = Poisson()
