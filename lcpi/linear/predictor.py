"""A fitted linear predictor, in the design's own columns."""

from dataclasses import field, replace

import numpy as np

from lcpi._arrays import BoolArray, FloatArray, blocks
from lcpi._records import record
from lcpi.formula.encoder import Design, Part, RandomEffects
from lcpi.formula.smooths import UNPENALISED
from lcpi.linear.basis import Basis
from lcpi.linear.estimates import Estimate
from lcpi.linear.information import ArrowMatrix, level_diagonal
from lcpi.linear.levels import AnyBasis, FixedFactor, LevelBasis
from lcpi.linear.wald import SmoothTest, smooth_tests


@record("level-effects")
class LevelEffects:
    """The fitted random effects of one grouping. The last entry of each array is for a level that is new."""

    term: RandomEffects
    effects: FloatArray  # levels × effects
    covariances: FloatArray  # of each level's effects, given all other coefficients
    # How each level's effects covary with the fixed coefficients: their rows of `LinearPredictor.root`.
    loadings: FloatArray | None = None  # levels × effects × columns; files before version 4 have none

    @property
    def sd(self) -> FloatArray:
        return np.sqrt(np.diag(self.covariances[-1]))

    def mean(self, design: Design) -> FloatArray:
        return np.sum(self.term.multipliers(design) * self.effects[design.values[self.term.grouping]], axis=1)

    def variance(self, design: Design) -> FloatArray:
        z = self.term.multipliers(design)
        return np.einsum("ia,iab,ib->i", z, self.covariances[design.values[self.term.grouping]], z)

    def row_loadings(self, design: Design) -> FloatArray | float:
        """Those of each row's own effect, columns × rows."""
        if self.loadings is None:
            return 0.0
        own = self.loadings[design.values[self.term.grouping]]
        return np.einsum("ia,iaj->ji", self.term.multipliers(design), own)

    def spread_if_new(self, design: Design) -> FloatArray:
        """For a new level, the variance of the known levels' estimates: under a log link, it raises the mean."""
        z, known = self.term.multipliers(design), self.effects[:-1]
        spread = np.sum(z @ (known.T @ known / len(known)) * z, axis=1)
        return np.where(design.values[self.term.grouping] < 0, spread, 0)


@record("linear")
class LinearPredictor:
    """A linear predictor in the design's own columns, with any random effects."""

    coefficients: FloatArray  # 0 where aliased
    root: FloatArray  # root @ root.T is their covariance, with `own_variances` added to its diagonal
    aliased: BoolArray
    relations: FloatArray  # a row x can be estimated if |x @ relations| < 1
    edf: FloatArray  # of each column
    penalised: bool
    own_variances: FloatArray | float = 0.0  # only the columns of a factor of many levels have any
    random: tuple[LevelEffects, ...] = ()
    random_edf: float = 0.0
    smooths: dict[str, SmoothTest] = field(default_factory=dict)  # by term

    @property
    def standard_errors(self) -> FloatArray:
        return np.sqrt(np.sum(self.root**2, axis=1) + self.own_variances)

    def fit_variances(self, design: Design, part: Part, random: tuple[LevelEffects, ...] = ()) -> FloatArray:
        """The variance at each row from estimating the fixed coefficients.

        The `random` effects make up for an error in those: a known level's effect falls as the intercept rises.
        """
        own, variances = np.broadcast_to(self.own_variances, len(self.root)), np.empty(len(design))
        for rows in blocks(len(design), 2**21 // (self.root.shape[1] + 1)):
            some = design.take(rows)
            # Only indicator columns have a variance of their own, and they are their own squares.
            products = some.times(part, own, *self.root.T)
            for effects in random:
                products[1:] += effects.row_loadings(some)
            variances[rows] = products[0] + np.sum(products[1:] ** 2, axis=0)
        return variances

    def uncertainties(self, design: Design, part: Part, predictive: bool) -> list[FloatArray]:
        """The variances that a row's law must allow for: its random effects', and if asked the coefficients'."""
        levels = [effects.variance(design) for effects in self.random]
        return levels + ([self.fit_variances(design, part, self.random)] if predictive else [])


def formula_part(basis: AnyBasis, estimate: Estimate, design: Design, part: Part) -> LinearPredictor:
    """The linear predictor, with the tests of its smooths if the basis has just the formula's columns."""
    linear = linear_predictor(basis, estimate)
    layout = design.layout(part) if part in design.encoder.parts else None
    if layout is None or not layout.smooth.any() or len(linear.coefficients) != len(layout.names):
        return linear
    dense = basis if isinstance(basis, Basis) else basis.dense
    ranks = dense.raw_edf(estimate.test_ranks(len(dense.blocks)))
    indexed = layout.indexed()
    if indexed and len(ranks) == len(layout.names):
        ranks = np.delete(ranks, indexed[1])
    return replace(linear, smooths=smooth_tests(design, part, ranks))


def linear_predictor(basis: AnyBasis, estimate: Estimate) -> LinearPredictor:
    dense = basis if isinstance(basis, Basis) else basis.dense
    width, edf = len(dense.blocks), estimate.edf
    root = estimate.inverse.root * np.sqrt(estimate.dispersion)
    linear = LinearPredictor(
        coefficients=dense.raw(estimate.coefficients[:width]),
        root=dense.raw(root[:width] if estimate.root is None else estimate.root),
        aliased=dense.aliased,
        relations=dense.relations,
        edf=dense.raw_edf(edf[:width]),
        penalised=bool(np.any(basis.blocks != UNPENALISED)),
    )
    if isinstance(basis, LevelBasis):
        linear = _with_levels(linear, basis, estimate, root)
    linear.coefficients[0] += estimate.shift if basis.intercept else 0
    return linear


def _with_levels(
    linear: LinearPredictor, basis: LevelBasis, estimate: Estimate, root: FloatArray
) -> LinearPredictor:
    """Add the fixed factor and the random effects. `root` is the model-based one, of every coefficient."""
    edf, random = estimate.edf, []
    for index, (factor, span) in enumerate(zip(basis.factors, basis.spans, strict=True)):
        if factor.effects is not None:
            random.append((index, factor.effects))
        elif basis.fixed is not None:
            own: FloatArray = np.zeros(factor.width)
            if index == len(basis.factors) - 1:
                own = estimate.dispersion * level_diagonal(estimate.inverse.levels)
            linear = _with_fixed_factor(
                linear, basis.fixed, estimate.coefficients[span], root[span], own, edf[span]
            )
    # `turn` takes the columns of the model-based root to those of the root that is kept.
    if estimate.root is None:
        turn = np.linalg.qr(linear.root.T)[0]
        linear = replace(linear, root=linear.root @ turn)
    else:
        turn = np.linalg.lstsq(root[: len(estimate.root)], estimate.root, rcond=None)[0]
    return replace(
        linear,
        random=tuple(
            _level_effects(basis, index, estimate, term, root[basis.spans[index]] @ turn[: root.shape[1]])
            for index, term in random
        ),
        random_edf=float(sum(edf[basis.spans[index]].sum() for index, _ in random)),
    )


def _level_effects(
    basis: LevelBasis, index: int, estimate: Estimate, term: RandomEffects, loadings: FloatArray
) -> LevelEffects:
    information, span, k = estimate.information, basis.spans[index], len(term.slopes)
    assert isinstance(information, ArrowMatrix)
    if index == len(basis.factors) - 1:
        own = information.levels
    else:
        places = np.arange(span.start, span.stop).reshape(-1, k)
        own = information.corner[places[:, :, None], places[:, None, :]]

    def with_a_new_level(values: FloatArray) -> FloatArray:
        return np.concatenate([values[: basis.factors[index].named_levels], np.zeros_like(values[:1])])

    precisions = with_a_new_level(own) + np.diag(estimate.penalty[span][:k])
    return LevelEffects(
        term,
        with_a_new_level(estimate.coefficients[span].reshape(len(own), k)),
        estimate.dispersion * np.linalg.inv(precisions),
        with_a_new_level(loadings.reshape(len(own), k, -1)),
    )


def _with_fixed_factor(
    others: LinearPredictor,
    factor: FixedFactor,
    effects: FloatArray,
    root: FloatArray,
    own: FloatArray,
    edf: FloatArray,
) -> LinearPredictor:
    """Add the columns of a factor's contrasts, from one effect for each level."""
    coded, reference, at = factor.column_of >= 0, factor.column_of < 0, factor.columns.start

    def by_level(values: FloatArray) -> FloatArray:
        every_level = np.zeros((len(coded), *values.shape[1:]))
        every_level[factor.present] = values
        return every_level

    def contrasts(dense: FloatArray, levels: FloatArray) -> FloatArray:
        """For matrices with a row for each coefficient."""
        levels, dense = by_level(levels - factor.means @ dense), dense.copy()
        dense[:1] += levels[reference].sum(axis=0)  # the intercept is the reference level's effect
        return np.vstack([dense[:at], levels[coded] - levels[reference].sum(axis=0), dense[at:]])

    scale, own = factor.scale[:, None], own * factor.scale**2
    # The reference's own variance is shared by every contrast, so it is one more column of the root.
    shared = (np.sqrt(own) * reference[factor.present])[:, None]
    edf, dense_edf = by_level(edf), others.edf.copy()
    if len(dense_edf) and dense_edf[0] == 0:  # the factor stood in for the intercept
        dense_edf[0] = edf[reference].sum()
    return replace(
        others,
        coefficients=contrasts(others.coefficients[:, None], effects[:, None] * scale)[:, 0],
        root=contrasts(np.pad(others.root, ((0, 0), (0, 1))), np.hstack([root * scale, shared])),
        aliased=np.insert(others.aliased, at, np.zeros(coded.sum(), dtype=bool)),
        relations=contrasts(others.relations, np.zeros((len(scale), others.relations.shape[1]))),
        edf=np.insert(dense_edf, at, edf[coded]),
        own_variances=np.insert(np.zeros(len(dense_edf)), at, by_level(own)[coded]),
    )
