"""What a fit keeps of each random term: every level's effect, or for one that drifts its last state."""

from dataclasses import replace
from typing import Self

import numpy as np
import scipy

from lcpi._arrays import BoolArray, FloatArray, IntArray
from lcpi._records import record
from lcpi.formula.encoder import Design, RandomEffects
from lcpi.linear.estimates import Estimate
from lcpi.linear.information import ArrowMatrix, Inverse
from lcpi.linear.random.drift_term import DriftTerm
from lcpi.linear.random.level_inverse import BlockInverse
from lcpi.linear.random.level_term import LevelTerm
from lcpi.linear.random.levels import LevelBlock
from lcpi.linear.random.precisions import BlockPrecision
from lcpi.linear.random.sparse_inverse import DriftBasis

NO_VARIANCE = 1e-4  # as a share of a level's sampling variance; a smaller one is reported as 0
MOST_JOINT_EFFECTS = 150  # each takes a solve at every fit
NO_DRIFT = 1e-3  # degrees of freedom; a term that takes fewer is reported as having no variance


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

    def codes(self, design: Design) -> IntArray:
        """Each row's level. One that `update` has added to the grouping, but not to this term, is new."""
        codes = design.values[self.term.grouping]
        return np.where(codes < len(self.effects) - 1, codes, -1)

    @property
    def _by_level(self) -> dict[str, FloatArray]:
        names = "effects", "covariances", "loadings", "marginals", "means", "last_times"
        return {name: values for name in names if (values := getattr(self, name, None)) is not None}

    def with_levels(self, count: int) -> Self:
        """With at least so many. Those that are added are as a new level is."""
        if count < len(self.effects):
            return self
        places = np.minimum(np.arange(count + 1), len(self.effects) - 1)
        return replace(self, **{name: values[places] for name, values in self._by_level.items()})  # type: ignore[arg-type]

    def with_values(self, levels: IntArray, changes: dict[str, FloatArray]) -> Self:
        """By field, the new values of those levels."""
        fields = {name: values.copy() for name, values in self._by_level.items() if name in changes}
        for name, values in fields.items():
            values[levels] = changes[name]
        return replace(self, **fields)  # type: ignore[arg-type]

    def _by_row(self, design: Design, values: FloatArray) -> FloatArray:
        return np.sum(self.multipliers(design) * values[self.codes(design)], axis=1)

    def mean(self, design: Design) -> FloatArray:
        return self._by_row(design, self.effects)

    def log_mean(self, design: Design, variance: FloatArray) -> FloatArray:
        """The log of the mean of exp(effect), given each row's variance of it."""
        if self.means is not None:
            return self._by_row(design, self.means) + variance / 2
        # Quasi-likelihood makes the modes serve as they are. A new level gets the mean over the known ones.
        z, known = self.multipliers(design), self.effects[:-1]
        spread = np.sum(z @ (known.T @ known / len(known)) * z, axis=1)
        return self.mean(design) + np.where(self.codes(design) < 0, spread, 0) / 2

    def variance(self, design: Design, alone: BoolArray | None = None) -> FloatArray:
        """In a known class, the errors of its effect and its school's cancel. In a new one, the school's is `alone`."""
        z = self.multipliers(design)
        codes = self.codes(design)
        covariances = self.covariances[codes]
        if alone is not None and self.marginals is not None:
            covariances[alone] = self.marginals[codes[alone]]
        return np.maximum(np.einsum("ia,iab,ib->i", z, covariances, z), 0)

    def row_loadings(self, design: Design) -> FloatArray | float:
        """Those of each row's own effect, columns × rows."""
        if self.loadings is None:
            return 0.0
        own = self.loadings[self.codes(design)]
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
        None if estimate.laplace is None else effects(estimate.coefficients + estimate.laplace),
        raw(prior),
        tuple(singular),
    )


@record("drift-effects")
class DriftEffects(LevelEffects):
    """A row's effect is a share of its level's last state, plus the shocks since."""

    last_times: FloatArray | None = None
    rate: float = 0.0  # the correlation over a gap is exp(-rate × gap)
    span: float = 0.0  # of the times that were fitted

    def multipliers(self, design: Design) -> FloatArray:
        """An earlier row is tied to the last state just as a later one is."""
        assert self.last_times is not None and self.term.time is not None
        gaps = design.values[self.term.time] - self.last_times[self.codes(design)]
        return np.exp(-self.rate * np.abs(gaps))[:, None]

    def variance(self, design: Design, alone: BoolArray | None = None) -> FloatArray:
        return super().variance(design) + self.covariance[0, 0] * (1 - self.multipliers(design)[:, 0] ** 2)


@record("effect-pair")
class EffectPair:
    """How the errors of two terms' effects covary. A drifting level and a drifting season largely cancel, say."""

    first: int  # the places of the terms
    second: int
    cells: IntArray  # the pairs of levels that some labeled row had, as rising numbers
    covariances: FloatArray  # cells × effects × effects

    def covariance(self, terms: tuple[LevelEffects, ...], design: Design) -> FloatArray:
        """Of each row's two effects; 0 for any other pair of levels."""
        one, other = terms[self.first], terms[self.second]
        first, second = one.codes(design), other.codes(design)
        cells = first * (len(other.effects) - 1) + second
        places = np.minimum(np.searchsorted(self.cells, cells), len(self.cells) - 1)
        products = np.einsum(
            "ia,iab,ib->i", one.multipliers(design), self.covariances[places], other.multipliers(design)
        )
        return np.where((first >= 0) & (second >= 0) & (self.cells[places] == cells), products, 0)


def drift_effects(
    factor: LevelBlock, span: slice, estimate: Estimate, given_fixed: Inverse, loadings: FloatArray
) -> DriftEffects:
    assert estimate.covariances is not None and factor.effects is not None and factor.chains is not None
    term = next(term for term in estimate.covariances.terms if term.span == span)
    assert isinstance(term, DriftTerm)
    last = np.append(
        factor.chains.last[: factor.named_levels], -1
    )  # a fold may lack a level, which is then new

    def of_last(values: FloatArray, if_new: float = 0.0) -> FloatArray:
        kept = values[last]
        kept[last < 0] = if_new
        return kept[:, None]

    has_vanished = estimate.edf[span].sum() < NO_DRIFT
    variance = 0.0 if has_vanished and term.variance < term.noise else term.variance
    errors = estimate.dispersion * of_last(given_fixed.given_dense(span, 1)[:, 0], variance)
    errors = np.minimum(errors, estimate.dispersion * variance)
    return DriftEffects(
        factor.effects,
        of_last(estimate.coefficients[span]),
        errors,
        of_last(loadings),
        errors,
        None if estimate.laplace is None else of_last((estimate.coefficients + estimate.laplace)[span]),
        np.full((1, 1), estimate.dispersion * variance),
        (variance == 0,),
        of_last(factor.chains.times)[:, 0],
        term.rate,
        factor.chains.span,
    )


def effect_pairs(basis: DriftBasis, estimate: Estimate, given_fixed: Inverse) -> tuple[EffectPair, ...]:
    assert given_fixed.levels is not None
    pairs = []
    for first, second, levels, rows, columns in basis.meetings:
        one, other = basis.factors[first], basis.factors[second]
        assert one.to_raw is not None and other.to_raw is not None
        entries = given_fixed.levels.entries(rows.ravel(), columns.ravel()).reshape(rows.shape)
        covariances = estimate.dispersion * one.to_raw @ entries @ other.to_raw.T
        pairs.append(EffectPair(first, second, levels[0] * other.named_levels + levels[1], covariances))
    return tuple(pair for pair in pairs if len(pair.cells))


def joint_covariance(basis: DriftBasis, estimate: Estimate, given_fixed: Inverse) -> FloatArray | None:
    """Of all the effects that a model keeps, if they are few and of several groupings. `filter.py` starts from it."""
    places, scales = [], []
    for factor, span in basis.random:
        assert factor.to_raw is not None
        if factor.chains is None:
            places.append(np.arange(span.start, span.start + factor.named_levels * factor.k))
        elif np.all((last := factor.chains.last[: factor.named_levels]) >= 0):
            places.append(span.start + last)
        else:  # a fold that lacks a level
            return None
        scales += [factor.to_raw] * factor.named_levels
    kept = np.concatenate(places) - given_fixed.dense
    groupings = {factor.effects.grouping for factor, _ in basis.random if factor.effects}
    if len(groupings) == 1 or len(kept) > MOST_JOINT_EFFECTS:
        return None
    assert given_fixed.levels is not None
    units = np.zeros((len(estimate.coefficients) - given_fixed.dense, len(kept)))
    units[kept, np.arange(len(kept))] = 1
    to_raw = scipy.linalg.block_diag(*scales)
    return estimate.dispersion * to_raw @ given_fixed.levels.solve(units)[kept] @ to_raw.T
