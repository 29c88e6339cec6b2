"""From both formulas' terms to the layouts of the matrices that a learner needs."""

from collections.abc import Collection, Mapping

import numpy as np

from lcpi._arrays import IntArray
from lcpi._errors import LcpiError
from lcpi.formula.encoder import Part, RandomEffects, cell_codes
from lcpi.formula.factors import Categorical, Factor, FittedFactor, Numeric, Smooth
from lcpi.formula.layout import Layout, feature_layout, model_layout
from lcpi.formula.parser import Side, Term, term_label


def _terms(side: Side, learned: Mapping[str, FittedFactor]) -> list[list[str]]:
    terms = [[expression.label for expression in term] for term in side.terms]
    for term in terms.copy():
        for factor in (learned[label].factor for label in term):
            if isinstance(factor, Smooth) and len(term) > 1:
                raise LcpiError(
                    f"term {':'.join(term)!r}: a smooth cannot be crossed. Write s(x, by=group) or s(x, z)."
                )
            # The curves of s(x, by=g) are centred, so each group needs a level of its own.
            if isinstance(factor, Smooth) and factor.by and factor.by_levels and [factor.by] not in terms:
                terms.append([factor.by])
    return terms


def make_layouts(
    sides: Mapping[str, Side], learned: Mapping[str, FittedFactor], linear: Collection[Part], features: bool
) -> tuple[tuple[Layout, ...], dict[str, int]]:
    mean = sides["mean"]
    both = {"mean": mean, "variance": sides.get("variance", Side(mean.terms, True))}
    layouts: dict[object, Layout] = {}
    parts = {}
    for part, side in both.items():
        terms = _terms(side, learned)
        if not terms and not side.intercept:
            raise LcpiError(f"the {part}'s formula has no terms and no intercept. Write ~ 1 for a constant.")
        for name, wanted, key in (
            (part, part in linear, (side.terms, side.intercept)),
            (f"{part} features", features, side.terms),
        ):
            if wanted:
                if key not in layouts:
                    is_linear = name == part
                    layouts[key] = (
                        model_layout(terms, bool(side.intercept), learned)
                        if is_linear
                        else feature_layout(terms, learned)
                    )
                parts[name] = list(layouts).index(key)
    return tuple(layouts.values()), parts


def seen_cells(
    layouts: tuple[Layout, ...], factors: Mapping[str, Factor], values: Mapping[str, np.ndarray]
) -> dict[tuple[str, ...], IntArray]:
    """For each set of categorical variables that a term crosses, the combinations of levels that some row has."""
    products = (part for layout in layouts for part in layout.products)
    crossed = (
        tuple(label for label in part.factors if isinstance(factors[label], Categorical)) for part in products
    )
    return {labels: np.unique(cell_codes(factors, values, labels)) for labels in crossed if len(labels) > 1}


def grouping_label(groups: Term) -> str:
    """In brackets, so that the same column may be a fixed term too."""
    return f"({term_label(groups)})"


def random_effects(side: Side, learned: Mapping[str, FittedFactor]) -> tuple[RandomEffects, ...]:
    """A part's random effects, gathered by their groups."""
    slopes: dict[str, list[str | None]] = {}
    for term in side.random:
        factor = term.slope and learned[term.slope.label].factor
        if factor and not (isinstance(factor, Numeric) and factor.width == 1):
            raise LcpiError(
                f"a random slope needs one column of numbers, and {factor.label!r} is not. For an effect of each "
                f"level, write (1 | {term_label(term.groups)}:{factor.label})."
            )
        slopes.setdefault(grouping_label(term.groups), []).append(factor.label if factor else None)
    return tuple(RandomEffects(label, tuple(own)) for label, own in slopes.items())
