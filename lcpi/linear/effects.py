"""The fitted random effects of one grouping."""

import numpy as np

from lcpi._arrays import BoolArray, FloatArray
from lcpi._records import record
from lcpi.formula.encoder import Design, RandomEffects
from lcpi.linear.estimates import Estimate
from lcpi.linear.information import ArrowMatrix, Inverse
from lcpi.linear.level_inverse import BlockInverse
from lcpi.linear.level_term import LevelTerm
from lcpi.linear.levels import LevelBlock
from lcpi.linear.precisions import BlockPrecision

NO_VARIANCE = 1e-4  # as a share of a level's sampling variance; a smaller one is reported as 0


@record("level-effects")
class LevelEffects:
    """The last entry of each array is for a level that is new."""

    term: RandomEffects
    effects: FloatArray  # levels × effects; the modes of their laws
    covariances: FloatArray  # of each level's effects, given all other coefficients
    # How each level's effects covary with the fixed coefficients: their rows of `LinearPredictor.root`.
    loadings: FloatArray | None = None  # levels × effects × columns; files before version 4 have none
    # Files before version 7 have none of the rest.
    marginals: FloatArray | None = None  # like `covariances`, but given only the fixed coefficients
    means: FloatArray | None = None  # like `effects`, under the Laplace approximation
    prior: FloatArray | None = None  # their covariance between levels, which may be singular
    singular: tuple[bool, ...] = ()  # for each set of correlated effects

    @property
    def covariance(self) -> FloatArray:
        return self.covariances[-1] if self.prior is None else self.prior

    @property
    def sd(self) -> FloatArray:
        return np.sqrt(np.diag(self.covariance))

    @property
    def standard_errors(self) -> FloatArray:
        """Of the known levels' effects."""
        covariances = self.covariances if self.marginals is None else self.marginals
        return np.sqrt(np.diagonal(covariances[:-1], axis1=1, axis2=2).clip(0))

    def multipliers(self, design: Design) -> FloatArray:
        """What each row takes of its level's effects, rows × effects."""
        return self.term.multipliers(design)

    def _by_row(self, design: Design, values: FloatArray) -> FloatArray:
        return np.sum(self.multipliers(design) * values[design.values[self.term.grouping]], axis=1)

    def mean(self, design: Design) -> FloatArray:
        return self._by_row(design, self.effects)

    def log_mean(self, design: Design, variance: FloatArray) -> FloatArray:
        """The log of the mean of exp(effect), given each row's variance of it."""
        if self.means is not None:
            return self._by_row(design, self.means) + variance / 2
        # Quasi-likelihood makes the modes serve as they are. A new level gets the mean over the known ones.
        z, known = self.multipliers(design), self.effects[:-1]
        spread = np.sum(z @ (known.T @ known / len(known)) * z, axis=1)
        return self.mean(design) + np.where(design.values[self.term.grouping] < 0, spread, 0) / 2

    def variance(self, design: Design, alone: BoolArray | None = None) -> FloatArray:
        """In a known class, the errors of its effect and its school's cancel. In a new one, the school's is `alone`."""
        z, codes = self.multipliers(design), design.values[self.term.grouping]
        covariances = self.covariances[codes]
        if alone is not None and self.marginals is not None:
            covariances[alone] = self.marginals[codes[alone]]
        return np.maximum(np.einsum("ia,iab,ib->i", z, covariances, z), 0)

    def row_loadings(self, design: Design) -> FloatArray | float:
        """Those of each row's own effect, columns × rows."""
        if self.loadings is None:
            return 0.0
        own = self.loadings[design.values[self.term.grouping]]
        return np.einsum("ia,iaj->ji", self.multipliers(design), own)


def level_effects(
    factor: LevelBlock,
    span: slice,
    place: int,
    estimate: Estimate,
    given_fixed: Inverse,
    loadings: FloatArray,
) -> LevelEffects:
    """In the units of the formula's own columns. The factor has that `place` among those of its basis."""
    information, to_raw, k = estimate.information, factor.to_raw, factor.k
    assert isinstance(information, ArrowMatrix) and factor.effects is not None and to_raw is not None
    assert estimate.covariances is not None
    precision = next(precision for own, precision in estimate.penalty.precisions if own == span)
    assert isinstance(precision, BlockPrecision)

    def with_a_new_level(values: FloatArray) -> FloatArray:
        return np.concatenate([values[: factor.named_levels], np.zeros_like(values[:1])])

    def raw(covariances: FloatArray) -> FloatArray:
        return estimate.dispersion * to_raw @ covariances @ to_raw.T

    def effects(coefficients: FloatArray) -> FloatArray:
        return with_a_new_level(coefficients[span].reshape(-1, k)) @ to_raw.T

    covariances = BlockInverse.of(with_a_new_level(information.own[place]) + precision.block).matrices
    marginals = np.concatenate([given_fixed.given_dense(span, k)[: factor.named_levels], covariances[-1:]])
    prior, singular = np.zeros((k, k)), []
    for term in (
        term for term in estimate.covariances.terms if isinstance(term, LevelTerm) and term.span == span
    ):
        sizes, axes = np.linalg.eigh(term.covariance)
        sizes[sizes < NO_VARIANCE * term.noise] = 0
        prior[term.columns, term.columns] = axes * sizes @ axes.T
        singular.append(bool(sizes[0] == 0))
    return LevelEffects(
        factor.effects,
        effects(estimate.coefficients),
        raw(covariances),
        to_raw @ with_a_new_level(loadings.reshape(factor.levels, k, -1)),
        raw(marginals),
        None if estimate.skew is None else effects(estimate.coefficients + estimate.skew),
        raw(prior),
        tuple(singular),
    )
