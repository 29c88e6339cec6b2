"""From both formulas' terms to the layouts of the matrices that a learner needs."""

from collections.abc import Collection, Mapping

import numpy as np

from lcpi._arrays import IntArray
from lcpi._errors import LcpiError
from lcpi.formula.encoder import Part, RandomEffects, cell_codes
from lcpi.formula.factors import Categorical, Factor, FittedFactor, Numeric, Smooth
from lcpi.formula.layout import Layout, feature_layout, model_layout, single_column_layout
from lcpi.formula.parser import RandomTerm, Side, Term, term_label

MOST_CORRELATED = 12  # effects in one term; they have 78 variances and correlations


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
    layouts: dict[str, list[Layout]] = {}
    for term in (term for term in side.random if term.time is None):
        layouts.setdefault(grouping_label(term.groups), []).append(_effects_layout(term, learned))
    gathered = []
    for label, own in layouts.items():
        names = [name for layout in own for name in layout.names]
        if twice := [name for name in names if names.count(name) > 1]:
            raise LcpiError(
                f"{label[1:-1]!r} has two random effects for {twice[0]!r}. (x | g) includes an intercept; for a slope "
                "alone, write (0 + x | g)."
            )
        slopes = tuple(None if name == "Intercept" else name for name in names)
        products = tuple(product for layout in own for product in layout.products)
        gathered.append(RandomEffects(label, slopes, products, tuple(len(layout.names) for layout in own)))
    for term in side.random:
        if term.time is not None:
            if not isinstance(learned[term.time.label].factor, Numeric):
                raise LcpiError(
                    f"term {term.typed!r} needs the gaps between times, so {term.time.label!r} must hold numbers or "
                    "dates. Convert it first."
                )
            constant = single_column_layout(None).products
            gathered.append(
                RandomEffects(grouping_label(term.groups), (None,), constant, (1,), term.time.label)
            )
    return tuple(gathered)


def _effects_layout(term: RandomTerm, learned: Mapping[str, FittedFactor]) -> Layout:
    slopes = [[variable.label for variable in slope] for slope in term.slopes]
    for label in (label for slope in slopes for label in slope):
        if isinstance(learned[label].factor, Smooth) or label.startswith("offset("):
            raise LcpiError(
                f"term {term.typed!r}: {label!r} cannot be a random slope. Give columns or a fixed basis."
            )
    layout = model_layout(slopes, term.intercept, learned) if slopes else single_column_layout(None)
    if len(layout.names) > MOST_CORRELATED:
        raise LcpiError(
            f"term {term.typed!r} has {len(layout.names):,} correlated effects, and at most {MOST_CORRELATED} can be "
            f"fitted. For an effect of each level of a factor f, write (1 | {term_label(term.groups)}:f)."
        )
    if layout.empty_terms:
        raise LcpiError(f"term {term.typed!r}: {layout.empty_terms[0]!r} has only one level. Leave it out.")
    return layout
