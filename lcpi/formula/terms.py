"""From both formulas' terms to the layouts that a learner needs; and whether random effects can be told apart."""

from collections.abc import Collection, Mapping
from itertools import combinations_with_replacement

import numpy as np

from lcpi._arrays import FloatArray, IntArray
from lcpi._errors import LcpiError, warn
from lcpi.formula.encoder import OWN_NOISE, Design, Part, RandomEffects, cell_codes
from lcpi.formula.factors import Categorical, Factor, FittedFactor, Numeric, Smooth
from lcpi.formula.layout import Layout, feature_layout, model_layout, single_column_layout
from lcpi.formula.parser import RandomTerm, Side, Term, term_label

MOST_CORRELATED = 12  # effects in one term; they have 78 variances and correlations
LEAST_OWN_SHARE = (
    1e-6  # of a slope's size, that the earlier ones leave; with less, rounding spoils their covariance
)
FLAT = 1e-9  # an eigenvalue of a matrix with a unit diagonal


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


def check_random_effects(design: Design) -> None:
    """Refuse slopes that repeat each other, and warn of variances that the data cannot separate."""
    encoder = design.encoder
    for part, groupings in encoder.random.items():
        for effects in (effects for effects in groupings if len(effects.slopes) > 1):
            columns = _orthonormal(effects, effects.multipliers(design))
            has_noise = part == "mean" and encoder.values not in OWN_NOISE
            if not _are_separable(effects, columns, design.values[effects.grouping], has_noise):
                warn(
                    f"the data cannot separate the variances of the random effects of {effects.grouping[1:-1]!r}: "
                    "a slope's column is constant within each level, or the levels have too few rows. Their "
                    "standard deviations and correlations are arbitrary. Use fewer random slopes."
                )


def _orthonormal(effects: RandomEffects, columns: FloatArray) -> FloatArray:
    """Within each set of correlated effects."""
    columns = columns / np.maximum(np.abs(columns).max(axis=0), 1e-300)
    sets = []
    for own in effects.correlated:
        q, r = np.linalg.qr(columns[:, own])
        repeated = np.abs(r.diagonal()) < LEAST_OWN_SHARE * np.linalg.norm(columns[:, own], axis=0)[: len(r)]
        if repeated.any():
            raise LcpiError(
                f"the random slope {effects.names[own][int(np.argmax(repeated))]!r} is all but constant, or is "
                "determined by the other slopes. Leave it out; or if its values lie far from 0, subtract their mean."
            )
        sets.append(q)
    return np.hstack(sets)


def _are_separable(effects: RandomEffects, columns: FloatArray, codes: IntArray, has_noise: bool) -> bool:
    """Each variance or covariance adds a pattern to the rows' covariance matrix. None may be a sum of the others."""
    k = columns.shape[1]
    codes = np.where(
        codes < 0, codes.max() + 1 + np.arange(len(codes)), codes
    )  # each unknown group is its own
    grams = np.array([[np.bincount(codes, a * b) for a in columns.T] for b in columns.T])
    pairs = [pair for own in effects.correlated for pair in combinations_with_replacement(range(k)[own], 2)]
    # The inner products of the patterns z_a z_b' + z_b z_a', and last the noise's, which is the identity.
    inner = np.full((len(pairs) + 1,) * 2, float(len(codes)))
    for row, (a, b) in enumerate(pairs):
        inner[row, :-1] = [2 * (grams[a, c] @ grams[b, d] + grams[a, d] @ grams[b, c]) for c, d in pairs]
        inner[row, -1] = inner[-1, row] = 2 * grams[a, b].sum()
    inner = inner if has_noise else inner[:-1, :-1]
    sizes = np.sqrt(np.maximum(inner.diagonal(), 1e-20 * inner.diagonal().max()))
    return bool(np.linalg.eigvalsh(inner / np.outer(sizes, sizes))[0] > FLAT)
