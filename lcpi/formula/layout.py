"""The columns of a design matrix: their names and contrasts, and how they are built.

patsy chooses the order of the terms and the contrasts, so names and coefficients are those of statsmodels.
The columns are then built from plain data, which is quick and can be saved.
"""

from collections.abc import Mapping
from functools import reduce
from itertools import product
from math import prod

import numpy as np

from lcpi._arrays import BoolArray, FloatArray, IntArray
from lcpi._errors import LcpiError
from lcpi._records import record
from lcpi.data.labels import by_value
from lcpi.formula.factors import Categorical, Factor, FittedFactor, Smooth, naming_term
from lcpi.formula.parser import MAX_COLUMNS
from lcpi.formula.smooths import UNPENALISED
from lcpi.formula.splines import row_products

KINDS = 3  # of column; see `Layout.kinds`


@record("product")
class Product:
    """Columns that multiply some factors, each coded by its contrast matrix or, with None, as it is."""

    factors: tuple[str, ...]
    contrasts: tuple[FloatArray | None, ...]
    width: int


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

    def build(self, factors: Mapping[str, Factor], values: Mapping[str, np.ndarray], rows: int) -> FloatArray:
        """The matrix, as a new array with contiguous columns."""
        matrix, start = np.empty((len(self.names), rows)), 0
        for part in self.products:
            target = matrix[start : start + part.width]
            start += part.width
            if len(part.factors) == 1 and part.contrasts[0] is not None:
                np.take(part.contrasts[0].T, values[part.factors[0]], axis=1, out=target, mode="clip")
            else:
                target[:] = _columns(part, factors, values).T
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
            if len(part.factors) == 1 and part.contrasts[0] is not None:
                total += (own @ part.contrasts[0].T).take(values[part.factors[0]], axis=1)
            else:
                columns = _columns(part, factors, values)
                total += own * columns.T if part.width == 1 else own @ columns.T
        return total


def _columns(part: Product, factors: Mapping[str, Factor], values: Mapping[str, np.ndarray]) -> FloatArray:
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
    return len(factor.levels) if isinstance(factor, Categorical) else factor.width


def _refuse_wide(widths: Mapping[str, int]) -> None:
    if sum(widths.values()) > MAX_COLUMNS:
        widest = max(widths, key=widths.__getitem__)
        raise LcpiError(
            f"the formula expands to at least {sum(widths.values()):,} design columns, past the limit of "
            f"{MAX_COLUMNS:,}; the term {widest!r} alone has {widths[widest]:,}. Drop it, or merge its levels."
        )


class _Builder:
    def __init__(self, learned: Mapping[str, FittedFactor]) -> None:
        self.factors = {label: entry.factor for label, entry in learned.items()}
        self.products: list[Product] = []
        self.columns: list[tuple[str, str, int, bool, bool]] = []
        self.penalties = 0

    def add(self, term: str, labels: list[str], codings: Mapping[str, tuple[FloatArray, list[str]]]) -> None:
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
        contrasts = tuple(np.asarray(codings[n][0], dtype=float) if n in codings else None for n in labels)
        if names:
            self.products.append(Product(tuple(labels), contrasts, len(names)))

    def finish(self, empty_terms: tuple[str, ...] = ()) -> Layout:
        names, terms, blocks, categorical, smooth = ([column[i] for column in self.columns] for i in range(5))
        flags = np.array(categorical, dtype=bool), np.array(smooth, dtype=bool)
        kinds = np.array(blocks, dtype=int)
        return Layout(
            tuple(self.products), tuple(map(str, names)), tuple(map(str, terms)), kinds, *flags, empty_terms
        )


def model_layout(terms: list[list[str]], intercept: bool, learned: Mapping[str, FittedFactor]) -> Layout:
    """The columns of a linear model, coded as patsy codes them."""
    import patsy

    builder = _Builder(learned)
    widths = {":".join(term): [_width(builder.factors[label]) for label in term] for term in terms}
    # Two lower bounds, since patsy itself would take long over what is too wide: a term with its margins
    # spans all its cells, and it adds at least those that the margins lack.
    for term, sizes in widths.items():
        _refuse_wide({term: prod(sizes)})
    _refuse_wide({term: prod(max(size - 1, 1) for size in sizes) for term, sizes in widths.items()})
    lookups = {label: patsy.LookupFactor(label) for term in terms for label in term}
    example = {label: _example(learned[label]) for label in lookups}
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
            codings = {f.name(): (c.matrix, c.column_suffixes) for f, c in part.contrast_matrices.items()}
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
    return np.zeros((1, factor.width))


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
    _refuse_wide(
        {":".join(term): prod(_width(builder.factors[label]) for label in term) for term in distinct}
    )
    for labels in distinct:
        codings = {}
        for factor in (builder.factors[label] for label in labels):
            if isinstance(factor, Categorical):
                order = [factor.levels.index(level) for level in sorted(factor.levels, key=by_value)]
                codings[factor.label] = np.eye(len(order))[:, order], [f"[{factor.levels[i]}]" for i in order]
        builder.add(":".join(labels), list(labels), codings)
    return builder.finish()
