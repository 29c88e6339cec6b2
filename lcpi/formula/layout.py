"""The columns of a design matrix: their names and contrasts, and how they are built.

patsy chooses the order of the terms and the contrasts, so names and coefficients are those of statsmodels.
The columns are then built from plain data, which is quick and can be saved.
"""

from collections import Counter
from collections.abc import Mapping
from functools import reduce
from itertools import compress, product
from math import prod

import numpy as np

from lcpi._arrays import BoolArray, FloatArray, IntArray
from lcpi._errors import LcpiError
from lcpi._records import record
from lcpi.data.labels import by_value
from lcpi.formula.factors import Categorical, Factor, FittedFactor, Grouping, Smooth, naming_term
from lcpi.formula.parser import MAX_COLUMNS, MAX_FEATURES
from lcpi.formula.smooths import UNPENALISED
from lcpi.formula.splines import row_products

MANY_LEVELS = 50  # above this, a factor is quicker to fit from its codes than from indicator columns
KINDS = 3  # of column; see `Layout.kinds`


@record("product")
class Product:
    """Columns that multiply some factors, each coded by its contrast matrix or, with None, as it is.

    A factor of many levels has no matrix, but the column of each level's indicator: -1 for the reference.
    """

    factors: tuple[str, ...]
    contrasts: tuple[np.ndarray | None, ...]
    width: int

    @property
    def is_indexed(self) -> bool:
        return len(self.contrasts) == 1 and self.contrasts[0] is not None and self.contrasts[0].ndim == 1


@record("layout")
class Layout:
    """The columns of one design matrix."""

    products: tuple[Product, ...]
    names: tuple[str, ...]
    terms: tuple[str, ...]  # each column's term
    blocks: IntArray  # each column's penalty, or UNPENALISED
    categorical: BoolArray  # whether a column involves a categorical factor
    smooth: BoolArray
    empty_terms: tuple[str, ...]  # those with no column, such as a factor of one level

    @property
    def intercept(self) -> bool:
        return bool(self.products) and not self.products[0].factors

    @property
    def kinds(self) -> IntArray:
        """For each column: 0 if it is numeric, 1 if it is one categorical variable's, 2 if it crosses one."""
        crossed = np.repeat(
            [len(part.factors) > 1 for part in self.products], [part.width for part in self.products]
        )
        return self.categorical * (1 + (crossed.astype(bool) | self.smooth))

    def indexed(self) -> tuple[Product, slice] | None:
        """The factor of many levels, if there is one, and its columns."""
        ends = np.cumsum([part.width for part in self.products])
        found = [
            (p, slice(end - p.width, end)) for p, end in zip(self.products, ends, strict=True) if p.is_indexed
        ]
        return found[0] if found else None

    def without_indexed(self) -> "Layout":
        """The other columns."""
        kept = np.repeat(
            [not part.is_indexed for part in self.products], [part.width for part in self.products]
        )
        names, terms = (tuple(compress(each, kept)) for each in (self.names, self.terms))
        products = tuple(part for part in self.products if not part.is_indexed)
        arrays = (each[kept.astype(bool)] for each in (self.blocks, self.categorical, self.smooth))
        return Layout(products, names, terms, next(arrays), next(arrays), next(arrays), self.empty_terms)

    def build(self, factors: Mapping[str, Factor], values: Mapping[str, np.ndarray], rows: int) -> FloatArray:
        """The matrix, as a new array with contiguous columns."""
        matrix, start = np.empty((len(self.names), rows)), 0
        for part in self.products:
            target = matrix[start : start + part.width]
            start += part.width
            if part.is_indexed and part.contrasts[0] is not None:
                target[:] = part.contrasts[0][values[part.factors[0]]] == np.arange(part.width)[:, None]
            elif len(part.factors) == 1 and part.contrasts[0] is not None:
                np.take(part.contrasts[0].T, values[part.factors[0]], axis=1, out=target, mode="clip")
            else:
                target[:] = product_columns(part, factors, values).T
        return matrix.T

    def times(
        self,
        factors: Mapping[str, Factor],
        values: Mapping[str, np.ndarray],
        rows: int,
        coefficients: FloatArray,
    ) -> FloatArray:
        """The matrix times each row of `coefficients`, without building it."""
        total, start = np.zeros((len(coefficients), rows)), 0
        for part in self.products:
            own, start = coefficients[:, start : start + part.width], start + part.width
            if part.is_indexed and part.contrasts[0] is not None:
                total += np.pad(own, ((0, 0), (0, 1)))[:, part.contrasts[0][values[part.factors[0]]]]
            elif len(part.factors) == 1 and part.contrasts[0] is not None:
                total += (own @ part.contrasts[0].T).take(values[part.factors[0]], axis=1)
            else:
                columns = product_columns(part, factors, values)
                total += own * columns.T if part.width == 1 else own @ columns.T
        return total


def single_column_layout(label: str | None) -> Layout:
    """Of one numeric variable; with None, of an intercept."""
    names, unset = (label or "Intercept",), np.zeros(1, dtype=bool)
    column = Product((), (), 1) if label is None else Product((label,), (None,), 1)
    return Layout((column,), names, names, np.array([UNPENALISED]), unset, unset, ())


def product_columns(
    part: Product, factors: Mapping[str, Factor], values: Mapping[str, np.ndarray]
) -> FloatArray:
    coded = [_coded(factors[name], c, values) for name, c in zip(part.factors, part.contrasts, strict=True)]
    return reduce(row_products, coded[::-1]) if coded else np.ones((1, 1))


def _coded(factor: Factor, contrast: FloatArray | None, values: Mapping[str, np.ndarray]) -> FloatArray:
    if isinstance(factor, Smooth):
        return factor.basis(values)
    value = values[factor.label]
    if contrast is not None:
        return contrast[value]
    return value[:, None] if value.ndim == 1 else value


def _width(factor: Factor) -> int:
    assert not isinstance(factor, Grouping)
    return len(factor.levels) if isinstance(factor, Categorical) else factor.width


def _refuse_wide(widths: Mapping[str, int], most: int = MAX_COLUMNS) -> None:
    if sum(widths.values()) > most:
        widest = max(widths, key=widths.__getitem__)
        raise LcpiError(
            f"the formula expands to at least {sum(widths.values()):,} design columns, past the limit of "
            f"{most:,}; the term {widest!r} alone has {widths[widest]:,}. Drop it, or merge its levels."
        )


class _Builder:
    def __init__(self, learned: Mapping[str, FittedFactor]) -> None:
        self.factors = {label: entry.factor for label, entry in learned.items()}
        self.products: list[Product] = []
        self.columns: list[tuple[str, str, int, bool, bool]] = []
        self.penalties = 0

    def add(self, term: str, labels: list[str], codings: Mapping[str, tuple[np.ndarray, list[str]]]) -> None:
        factors = [self.factors[label] for label in labels]
        suffixes = [
            codings[f.label][1] if f.label in codings else [f"[{i}]" for i in range(_width(f))]
            for f in factors
        ]
        suffixes = [
            [""] if s == ["[0]"] and n not in codings else s for n, s in zip(labels, suffixes, strict=True)
        ]
        names = [
            ":".join(label + suffix for label, suffix in zip(labels, chosen[::-1], strict=True))
            or "Intercept"
            for chosen in product(*suffixes[::-1])
        ]
        smooth = factors[0] if factors and isinstance(factors[0], Smooth) else None
        blocks = smooth.blocks if smooth else np.full(len(names), UNPENALISED)
        blocks = np.where(blocks < 0, blocks, blocks + self.penalties)
        self.penalties = max(self.penalties, int(blocks.max(initial=-1)) + 1)
        terms = [term] * len(names)
        if smooth and smooth.by_levels:
            terms = [f"{term}[{level}]" for level in smooth.by_levels for _ in smooth.smoother.blocks]
        categorical = bool(codings or (smooth and smooth.by_levels))
        self.columns += [
            (*column, categorical, bool(smooth)) for column in zip(names, terms, blocks, strict=True)
        ]
        contrasts = tuple(codings[n][0] if n in codings else None for n in labels)
        if names:
            self.products.append(Product(tuple(labels), contrasts, len(names)))

    def finish(self, empty_terms: tuple[str, ...] = ()) -> Layout:
        names, terms, blocks, categorical, smooth = ([column[i] for column in self.columns] for i in range(5))
        flags = np.array(categorical, dtype=bool), np.array(smooth, dtype=bool)
        kinds = np.array(blocks, dtype=int)
        return Layout(
            tuple(self.products), tuple(map(str, names)), tuple(map(str, terms)), kinds, *flags, empty_terms
        )


def _factor_to_index(terms: list[list[str]], learned: Mapping[str, FittedFactor]) -> str | None:
    """The factor with the most levels, if they are many, and it stands alone with treatment contrasts."""
    import patsy

    uses = Counter(label for term in terms for label in term)
    sizes = {}
    for label in (term[0] for term in terms if len(term) == 1 and uses[term[0]] == 1):
        factor, contrast = learned[label].factor, learned[label].contrast
        plain = contrast is None or contrast is patsy.Treatment or type(contrast) is patsy.Treatment
        if isinstance(factor, Categorical) and len(factor.levels) > MANY_LEVELS and plain:
            sizes[label] = len(factor.levels)
    return max(sizes, key=sizes.__getitem__, default=None)


def _index_coding(learned: FittedFactor, full: bool) -> tuple[IntArray, list[str]]:
    """Treatment contrasts, as patsy would give them, without the matrix."""
    assert isinstance(learned.factor, Categorical)
    levels = learned.factor.levels
    reference = getattr(learned.contrast, "reference", None)
    if full:
        return np.arange(len(levels)), [f"[{level}]" for level in levels]
    if (
        reference is not None
        and reference not in levels
        and reference not in range(-len(levels), len(levels))
    ):
        raise LcpiError(f"term {learned.factor.label!r}: {reference!r} is not among its levels.")
    first = (
        0
        if reference is None
        else levels.index(reference)
        if reference in levels
        else reference % len(levels)
    )
    suffixes = [f"[T.{level}]" for index, level in enumerate(levels) if index != first]
    return np.insert(np.arange(len(levels) - 1), first, -1), suffixes


def model_layout(terms: list[list[str]], intercept: bool, learned: Mapping[str, FittedFactor]) -> Layout:
    """The columns of a linear model, coded as patsy codes them."""
    import patsy

    builder = _Builder(learned)
    indexed = _factor_to_index(terms, learned)
    widths = {":".join(t): [_width(builder.factors[label]) for label in t] for t in terms if t != [indexed]}
    # Two lower bounds, since patsy itself would take long over what is too wide: a term with its margins
    # spans all its cells, and it adds at least those that the margins lack.
    for term, sizes in widths.items():
        _refuse_wide({term: prod(sizes)})
    _refuse_wide({term: prod(max(size - 1, 1) for size in sizes) for term, sizes in widths.items()})
    lookups = {label: patsy.LookupFactor(label) for term in terms for label in term}
    example = {label: _example(learned[label]) for label in lookups if label != indexed}
    if indexed is not None:  # two levels are enough for patsy to place the term and choose its coding
        example[indexed] = patsy.builtins.C([0], levels=[0, 1])
    described = [patsy.INTERCEPT] * intercept + [
        patsy.Term([lookups[label] for label in term]) for term in terms
    ]
    with naming_term(
        next((label for label in lookups if learned[label].contrast is not None), "the formula")
    ):
        (info,) = patsy.design_matrix_builders(
            [described], lambda: iter([example]), patsy.EvalEnvironment([])
        )
    _refuse_wide(
        {term.name(): sum(p.num_columns for p in parts) for term, parts in info.term_codings.items()}
    )
    for term, parts in info.term_codings.items():
        for part in parts:
            codings = {
                f.name(): (c.matrix * 1.0, c.column_suffixes) for f, c in part.contrast_matrices.items()
            }
            if indexed is not None and indexed in codings:
                codings[indexed] = _index_coding(learned[indexed], full=part.num_columns == 2)
            builder.add(term.name(), [factor.name() for factor in part.factors], codings)
    empty = [
        term.name() for term, parts in info.term_codings.items() if not any(p.num_columns for p in parts)
    ]
    return builder.finish(tuple(empty))


def _example(learned: FittedFactor) -> object:
    import patsy

    factor = learned.factor
    if isinstance(factor, Categorical):
        return patsy.builtins.C([factor.levels[0]], learned.contrast, levels=list(factor.levels))
    return np.zeros((1, _width(factor)))


def feature_layout(terms: list[list[str]], learned: Mapping[str, FittedFactor]) -> Layout:
    """The columns for a learner that finds the shape itself.

    There is no intercept, a smooth gives its own inputs, and every level has an indicator, in an order
    that does not depend on how the levels were stored.
    """
    builder = _Builder(learned)
    plain_terms: list[tuple[str, ...]] = []
    for term in terms:
        first = builder.factors[term[0]]
        parts = [*first.inputs, *([first.by] if first.by else [])] if isinstance(first, Smooth) else []
        plain_terms += [(label,) for label in parts] or [tuple(term)]
    distinct = list(dict.fromkeys(plain_terms))
    widths = {":".join(term): prod(_width(builder.factors[label]) for label in term) for term in distinct}
    for name, width in widths.items():  # its indicator columns are dense
        _refuse_wide({name: width})
    _refuse_wide(widths, MAX_FEATURES)
    for labels in distinct:
        codings = {}
        for factor in (builder.factors[label] for label in labels):
            if isinstance(factor, Categorical):
                order = [factor.levels.index(level) for level in sorted(factor.levels, key=by_value)]
                codings[factor.label] = np.eye(len(order))[:, order], [f"[{factor.levels[i]}]" for i in order]
        builder.add(":".join(labels), list(labels), codings)
    return builder.finish()
