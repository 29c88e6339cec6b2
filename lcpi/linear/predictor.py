"""A fitted linear predictor in the design's own columns, its Wald tests, and what a GLM offers the later stages.

References
----------
Wood (2013), "On p-values for smooth components of an extended generalized additive model".
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import field, replace
from typing import ClassVar

import numpy as np

from lcpi._arrays import BoolArray, FloatArray, blocks
from lcpi._records import record
from lcpi.formula.encoder import PARTS, Design, Part
from lcpi.formula.smooths import UNPENALISED
from lcpi.linear.basis import Basis
from lcpi.linear.estimates import CovType, Estimate
from lcpi.linear.information import inverse_root
from lcpi.linear.random.effects import (
    EffectPair,
    LevelEffects,
    drift_effects,
    effect_pairs,
    joint_covariance,
    level_effects,
)
from lcpi.linear.random.levels import RANDOM, AnyBasis, FixedFactor, LevelBasis
from lcpi.linear.random.sparse_inverse import DriftBasis

EXAMINED_ROWS = 5_000  # at which a smooth is evaluated for its test
SINGULAR = 1e-7  # relative size of a standard deviation that is taken for 0


@record("smooth-test")
class SmoothTest:
    """What a smooth's test needs of the labeled rows."""

    triangle: FloatArray  # R of the QR decomposition of its centred columns
    rank: float  # its degrees of freedom, as the trace of 2F - F² for the shrinkage matrix F

    def statistic(self, coefficients: FloatArray, root: FloatArray) -> tuple[float, float]:
        """The statistic and its degrees of freedom, given a root of the coefficients' covariance.

        The penalty has shrunk most directions to nothing, so only the `rank` most variable ones are tested.
        """
        directions, sizes, _ = np.linalg.svd(self.triangle @ root, full_matrices=False)
        kept = sizes > SINGULAR * sizes[0]
        z = (self.triangle @ coefficients @ directions)[kept] / sizes[kept]
        rank = float(np.clip(self.rank, 1, max(len(z), 1)))
        whole, part = int(rank), rank % 1
        # A fraction of the next direction gives the statistic the mean of χ² with that many degrees of freedom.
        return float(np.sum(z[:whole] ** 2) + part * np.sum(z[whole : whole + 1] ** 2)), rank


def smooth_tests(design: Design, part: Part, ranks: FloatArray) -> dict[str, SmoothTest]:
    """For each smooth of a part, given each dense column's share of the degrees of freedom."""
    layout = design.layout(part).without_indexed()
    some = design.take(slice(None, None, len(design) // EXAMINED_ROWS + 1))
    matrix, terms = some.dense_matrix(part), np.array(layout.terms)
    matrix = matrix - matrix.mean(axis=0) * layout.intercept
    return {
        str(term): SmoothTest(
            np.asarray(np.linalg.qr(matrix[:, terms == term], mode="r")), float(ranks[terms == term].sum())
        )
        for term in dict.fromkeys(terms[layout.smooth])
    }


def joint_statistic(coefficients: FloatArray, root: FloatArray, own: FloatArray) -> float:
    """B' V⁻¹ b, where V is root root' plus the diagonal `own`. NaN if V is singular."""
    if np.all(own > 0):  # a factor of many levels: Woodbury's identity needs no matrix of them all
        scaled = coefficients / np.sqrt(own)
        root = root / np.sqrt(own)[:, None]
        shared = scaled @ root
        return float(scaled @ scaled - shared @ np.linalg.solve(np.eye(len(shared)) + root.T @ root, shared))
    errors = np.maximum(np.linalg.norm(root, axis=1), 1e-300)
    directions, sizes, _ = np.linalg.svd(root / errors[:, None], full_matrices=False)
    if len(sizes) < len(coefficients) or sizes[-1] <= SINGULAR * sizes[0]:
        return np.nan
    return float(np.sum((coefficients / errors @ directions / sizes) ** 2))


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
    # Satterthwaite's degrees of freedom, of each coefficient and each term, for the mean of a normal mixed model.
    dfs: FloatArray | None = None
    term_dfs: dict[str, float] = field(default_factory=dict)
    pairs: tuple[EffectPair, ...] = ()  # of the random terms, if one of them drifts
    joint: FloatArray | None = None  # see `joint_covariance`

    @property
    def drifts(self) -> bool:
        return any(effects.term.time is not None for effects in self.random)

    def covariance(self, columns: BoolArray) -> FloatArray:
        own = np.broadcast_to(self.own_variances, len(columns))[columns]
        return self.root[columns] @ self.root[columns].T + np.diag(own)

    @property
    def standard_errors(self) -> FloatArray:
        return np.sqrt(np.sum(self.root**2, axis=1) + self.own_variances)

    def fit_variances(self, design: Design, part: Part, random: tuple[LevelEffects, ...] = ()) -> FloatArray:
        """The variance at each row from estimating the fixed coefficients.

        The `random` effects make up for an error in those: a known level's effect falls as the intercept rises.
        """
        own = np.broadcast_to(self.own_variances, len(self.root))
        variances = np.empty(len(design))
        for rows in blocks(len(design), 2**21 // (self.root.shape[1] + 1)):
            some = design.take(rows)
            # Only indicator columns have a variance of their own, and they are their own squares.
            products = some.times(part, own, *self.root.T)
            for effects in random:
                products[1:] += effects.row_loadings(some)
            variances[rows] = products[0] + np.sum(products[1:] ** 2, axis=0)
        return variances

    def uncertainties(self, design: Design, part: Part, predictive: bool) -> list[FloatArray]:
        """The variances that a row's law must allow for: its random effects', and if asked the coefficients'.

        Under a drift they always include the coefficients', since a trend and a drift are hard to tell apart.
        """
        if self.drifts:
            every_row = np.ones(len(design), dtype=bool)
            parts = [effects.variance(design, every_row) for effects in self.random]
            parts += [2 * pair.covariance(self.random, design) for pair in self.pairs]
            # The terms' errors largely cancel, so only their total means anything. It goes to the first.
            total = np.maximum(np.sum(parts, axis=0), 0)
            others = np.zeros((len(self.random) - 1, len(design)))
            return [total, *others, self.fit_variances(design, part, self.random)]
        any_new = np.any([design.values[effects.term.grouping] < 0 for effects in self.random], axis=0)
        levels = [effects.variance(design, any_new) for effects in self.random]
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
    root, own = _whole_root(basis, estimate)
    linear = _fixed_part(basis, estimate, root, own)
    return _with_effects(linear, basis, estimate, root) if isinstance(basis, LevelBasis) else linear


def fixed_part(basis: AnyBasis, estimate: Estimate) -> LinearPredictor:
    """Without the random effects."""
    return _fixed_part(basis, estimate, *_whole_root(basis, estimate))


def _whole_root(basis: AnyBasis, estimate: Estimate) -> tuple[FloatArray, FloatArray]:
    """A root of the model-based covariance of the fixed coefficients, with rows for the random effects too.

    A fixed factor's levels have variances of their own beside it, which come second.
    """
    inverse, size = estimate.inverse, np.sqrt(estimate.dispersion)
    if isinstance(basis, Basis) or basis.fixed is None:
        return inverse.root * size, np.zeros(0)
    assert inverse.levels is not None
    is_random = basis.blocks[inverse.dense :] == RANDOM
    own = 1 / (estimate.information.diagonal() + estimate.penalty.ridge)[inverse.dense :][~is_random]
    # The levels covary through any random effects. Whichever are fewer, those or these, give the root more columns.
    through_effects = is_random.sum() < len(own)
    places = np.flatnonzero(is_random if through_effects else ~is_random)
    units = np.zeros((len(is_random), len(places)))
    units[places, np.arange(len(places))] = 1
    columns = inverse.levels.solve(units)
    more = np.pad(columns @ inverse_root(columns[places]), ((inverse.dense, 0), (0, 0)))
    return np.hstack([inverse.root, more]) * size, estimate.dispersion * own * through_effects


def _fixed_part(basis: AnyBasis, estimate: Estimate, root: FloatArray, own: FloatArray) -> LinearPredictor:
    dense = basis if isinstance(basis, Basis) else basis.dense
    width, edf = len(dense.blocks), estimate.edf
    linear = LinearPredictor(
        coefficients=dense.raw(estimate.coefficients[:width]),
        root=dense.raw(root[:width] if estimate.root is None else estimate.root),
        aliased=dense.aliased,
        relations=dense.relations,
        edf=dense.raw_edf(edf[:width]),
        penalised=bool(np.any(basis.blocks != UNPENALISED)),
    )
    if isinstance(basis, LevelBasis) and basis.fixed is not None:
        span = next(
            span for factor, span in zip(basis.factors, basis.spans, strict=True) if factor.effects is None
        )
        linear = _with_fixed_factor(
            linear, basis.fixed, estimate.coefficients[span], root[span], own, edf[span]
        )
    linear.coefficients[0] += estimate.shift if basis.intercept else 0
    return linear


def _with_effects(
    linear: LinearPredictor, basis: LevelBasis, estimate: Estimate, root: FloatArray
) -> LinearPredictor:
    # `turn` takes the columns of the model-based root to those of the root that is kept.
    if estimate.root is None:
        turn = np.linalg.qr(linear.root.T)[0]
        linear = replace(linear, root=linear.root @ turn)
    else:
        turn = np.linalg.lstsq(root[: len(estimate.root)], estimate.root, rcond=None)[0]
    if not basis.random:
        return linear
    given_fixed = basis.given_fixed(estimate.information, estimate.penalty)[0]
    random: list[LevelEffects] = []
    for place, (factor, span) in enumerate(zip(basis.factors, basis.spans, strict=True)):
        if factor.effects is None:
            continue
        loadings = root[span] @ turn[: root.shape[1]]
        if factor.chains is None:
            random.append(level_effects(factor, span, place, estimate, given_fixed, loadings))
        else:
            random.append(drift_effects(factor, span, estimate, given_fixed, loadings))
    if isinstance(basis, DriftBasis):
        linear = replace(linear, pairs=effect_pairs(basis, estimate, given_fixed))
        linear = replace(linear, joint=joint_covariance(basis, estimate, given_fixed))
    return replace(linear, random=tuple(random), random_edf=float(estimate.edf[basis.blocks == RANDOM].sum()))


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
        levels = by_level(levels - factor.means @ dense)
        dense = dense.copy()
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


class Coefficients(ABC):
    """A linear predictor for the mean, and one for the logarithm of the variance or the dispersion."""

    mean: LinearPredictor
    variance: LinearPredictor  # it has no coefficients if the family has no dispersion
    cov_type: CovType | None
    predictive: bool  # its laws include the uncertainty of the mean's coefficients
    has_t_tests: ClassVar[bool] = False  # for the mean; otherwise they are z tests

    @abstractmethod
    def law_variance(self, design: Design) -> FloatArray:
        """The variance of each row's law, on the scale of the mean's linear predictor."""

    @abstractmethod
    def marginal_llf(self, given_effects: Callable[[], float]) -> float:
        """With any random effects integrated out. `given_effects` computes the log likelihood of the rows' own laws."""

    def part(self, name: Part) -> LinearPredictor:
        return self.mean if name == "mean" else self.variance

    @property
    def relations(self) -> dict[Part, FloatArray]:
        """Those of each part that has aliased columns."""
        return {name: self.part(name).relations for name in PARTS if self.part(name).relations.size}

    def fit_error(self, design: Design) -> float:
        """The squared error from estimating the mean at these rows, as a share of the variance of their laws."""
        errors = self.mean.fit_variances(design, "mean", self.mean.random)
        return float(np.mean(errors / self.law_variance(design)))
