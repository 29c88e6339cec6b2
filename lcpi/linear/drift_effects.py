"""What a fit keeps of an effect that drifts: each level's last state."""

import numpy as np

from lcpi._arrays import BoolArray, FloatArray, IntArray
from lcpi._records import record
from lcpi.formula.encoder import Design
from lcpi.linear.drift_basis import DriftBasis
from lcpi.linear.drift_term import DriftTerm
from lcpi.linear.effects import LevelEffects
from lcpi.linear.estimates import Estimate
from lcpi.linear.information import Inverse
from lcpi.linear.levels import LevelBlock

NO_DRIFT = 1e-3  # degrees of freedom; a term that takes fewer is reported as having no variance


@record("drift-effects")
class DriftEffects(LevelEffects):
    """A row's effect is a share of its level's last state, plus the shocks since."""

    last_times: FloatArray | None = None
    rate: float = 0.0  # the correlation over a gap is exp(-rate × gap)
    span: float = 0.0  # of the times that were fitted

    def multipliers(self, design: Design) -> FloatArray:
        """An earlier row is tied to the last state just as a later one is."""
        assert self.last_times is not None and self.term.time is not None
        gaps = design.values[self.term.time] - self.last_times[design.values[self.term.grouping]]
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
        first, second = (design.values[effects.term.grouping] for effects in (one, other))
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
        None if estimate.skew is None else of_last((estimate.coefficients + estimate.skew)[span]),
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
