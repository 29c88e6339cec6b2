"""The families by name. Each has a file of that name in this folder, which defines `FAMILY`."""

from importlib import import_module
from typing import Literal, TypeAlias, get_args

from lcpi.families.base import Family
from lcpi.families.likelihood_family import LikelihoodFamily
from lcpi.families.location import NormalLikelihood, StudentLikelihood
from lcpi.families.shape_family import ShapeFamily

FamilyName: TypeAlias = Literal[
    "normal",
    "t",
    "empirical",
    "poisson",
    "negbin",
    "gamma",
    "weibull",
    "beta",
    "binomial",
    "betabinomial",
]
FamilyOption: TypeAlias = FamilyName | Literal["auto"]
FAMILIES: dict[str, Family] = {
    name: import_module(f"lcpi.families.{name}").FAMILY for name in get_args(FamilyName)
}
SHAPE_FAMILIES = {name: family for name, family in FAMILIES.items() if isinstance(family, ShapeFamily)}
CENSORED_FAMILIES: dict[str, LikelihoodFamily] = {"normal": NormalLikelihood(), "t": StudentLikelihood()} | {
    name: family
    for name, family in FAMILIES.items()
    if isinstance(family, LikelihoodFamily) and family.takes_censoring
}
# The whole laws that `family="auto"` tries beside the shapes, where the response suits them.
AUTO_LAWS = [
    family for family in FAMILIES.values() if isinstance(family, LikelihoodFamily) and family.in_auto
]
