"""Both formulas, parsed, and which columns they read."""

import ast
from collections.abc import Collection
from dataclasses import dataclass, replace

import pandas as pd

from lcpi._errors import LcpiError
from lcpi.data.study import Study
from lcpi.formula.encoder import (
    Part,
)
from lcpi.formula.filling import indicator_name
from lcpi.formula.left_side import LeftSide
from lcpi.formula.parser import Side, Term, parse_side, split
from lcpi.formula.syntax import Expression

LAGS = ("shift", "lag", "diff", "rolling", "ewm", "expanding", "pct_change", "roll", "L")


@dataclass(frozen=True)
class Formulas:
    """Both formulas, parsed."""

    left: LeftSide
    sides: dict[str, Side]
    offsets: dict[str, tuple[Expression, ...]]

    @staticmethod
    def parse(
        left: LeftSide,
        formula: str,
        variance: str | None,
        frame: pd.DataFrame,
        study: Study,
        most: int,
        has_own_ar: bool,
    ) -> "Formulas":
        names = dict.fromkeys(frame.columns.tolist())
        right = split(formula, "formula")[1]
        not_in_dot = [
            *left.columns,
            *(left.trials.columns.values() if left.trials else ()),
            *filter(None, [study.cluster, study.sampling_weights, study.var_weights]),
        ]
        sides = {"mean": parse_side(right, names, not_in_dot, most, has_own_ar)}
        if variance is not None:
            sides["variance"] = parse_side(
                split(variance, "variance")[1], names, not_in_dot, most, has_own_ar
            )
            if drifts := [term.typed for term in sides["variance"].random if term.time is not None]:
                raise LcpiError(
                    f"variance= cannot have the term {drifts[0]!r}: ar() is for the mean. Try s() of the time."
                )
        offsets = {part: side.offsets for part, side in sides.items()}
        if study.var_weights is not None:  # dividing a variance by w adds -log w to log σ²
            offsets["variance"] = (*offsets.get("variance", ()), _var_weights_offset(study.var_weights))
        return Formulas(left, sides, offsets)

    @property
    def given(self) -> list[Expression]:
        """The variables that have no coefficient: offsets and trials."""
        return [
            *(offset for own in self.offsets.values() for offset in own),
            *filter(None, [self.left.trials]),
        ]

    @property
    def variables(self) -> list[Expression]:
        parts = [*(side.variables() for side in self.sides.values()), self.given]
        return list(dict.fromkeys(expression for part in parts for expression in part))

    @property
    def groupings(self) -> list[Term]:
        return list(dict.fromkeys(term.groups for side in self.sides.values() for term in side.random))

    def time(self, given: str | None) -> str | None:
        """The study's column of times, which ar() implies."""
        for term in self.sides["mean"].random:
            if term.time is not None and given not in (None, term.time.label):
                raise LcpiError(
                    f"term {term.typed!r} drifts in {term.time.label!r}, but the model's time is {given!r}. Use one "
                    "column in time= and in every ar()."
                )
            given = given if term.time is None else term.time.label
        return given

    def typed(self, groups: Term) -> str:
        """The first random term with those groups, as the user wrote it."""
        return next(
            term.typed for side in self.sides.values() for term in side.random if term.groups == groups
        )

    def fillable_columns(self) -> set[str]:
        """No typical value can stand in for an offset or the trials, nor for the time of ar()."""
        fixed = {name for variable in self.given for name in variable.columns.values()}
        return set(self.column_names()[1]) - fixed - {self.time(None)}

    def with_indicators(self, columns: list[str]) -> "Formulas":
        """Each side gains the indicator of every one of those columns that it reads."""
        sides = {}
        for part, side in self.sides.items():
            read = {name for variable in side.variables() for name in variable.columns.values()}
            added = tuple((Expression.of_column(indicator_name(name)),) for name in columns if name in read)
            sides[part] = replace(side, terms=side.terms + added)
        return replace(self, sides=sides)

    def plain_columns(self) -> list[str]:
        """Those that are a term of the mean as they stand, and have no other use."""
        mean, *others = self.sides.values()
        plain = [term[0] for term in mean.terms if len(term) == 1 and term[0].is_column]
        rest = self.without({variable.label for variable in plain})
        used = [*rest.variables, *(variable for side in others for variable in side.variables())]
        used += [variable for groups in self.groupings for variable in groups]
        read = {*self.left.columns, *(name for variable in used for name in variable.columns.values())}
        return [variable.label for variable in plain if variable.label not in read]

    def without(self, columns: Collection[str]) -> "Formulas":
        """Less the mean's terms that are just those columns."""
        mean = self.sides["mean"]
        terms = tuple(term for term in mean.terms if len(term) > 1 or term[0].label not in columns)
        return replace(self, sides=self.sides | {"mean": replace(mean, terms=terms)})

    def term_columns(self, parts: Collection[Part]) -> set[str]:
        """Those that the fixed terms of some parts read."""
        sides = [self.sides.get(part, self.sides["mean"]) for part in parts]
        return {name for side in sides for variable in side.factors() for name in variable.columns.values()}

    def column_names(self) -> tuple[list[str], list[str]]:
        """Those of the response, and those that new rows need."""
        outcomes = self.left.columns
        variables = [*self.variables, *(variable for groups in self.groupings for variable in groups)]
        predictors = list(dict.fromkeys(name for variable in variables for name in variable.columns.values()))
        terms = [variable for variable in variables if variable != self.left.trials]
        if set(self.left.value.columns.values()) - {self.left.since} <= {
            name for term in terms for name in term.columns.values()
        }:
            nodes = (node for variable in self.variables for node in ast.walk(variable.tree))
            lagged = any(getattr(node, "attr", getattr(node, "id", "")) in LAGS for node in nodes)
            remedy = (
                f"Make a lag column first, from rows sorted by time: data['lag'] = data[{outcomes[0]!r}].shift(1), or "
                f"in a panel data.groupby(unit)[{outcomes[0]!r}].shift(1). Then give time="
            )
            remedy = remedy if lagged else "Remove it from the right"
            raise LcpiError(f"the response {self.left.value.label!r} is also among the predictors. {remedy}.")
        return outcomes, list(dict.fromkeys([*predictors, *filter(None, [self.left.since])]))


def _var_weights_offset(name: str) -> Expression:
    tree = ast.parse("offset(-_log(_column0_))", mode="eval").body
    return Expression(f"var_weights({name})", False, tree, {"_column0_": name})
