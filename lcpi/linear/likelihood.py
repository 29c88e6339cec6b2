"""Maximum likelihood for a `LikelihoodFamily`, by the solver of `engine.py`.

1. Fit the mean under a first value of α. A family with no α is then done.
2. Guess a constant α from that fit.
3. Fit the mean, log α and any 1 / df together.

α is the maximum-likelihood one, as in statsmodels. But where either part is penalised, or events are few, it is REML's,
which allows for the effects fitted. Otherwise a row that the mean fits exactly would pull its own α toward 0.
"""

import operator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from lcpi._arrays import BoolArray, FloatArray
from lcpi.families.likelihood_family import LikelihoodFamily, RowDerivatives
from lcpi.families.t import LEAST_DF, MOST_DF
from lcpi.formula.smooths import UNPENALISED
from lcpi.linear.basis import Basis, constant_basis
from lcpi.linear.derivatives import (
    AT_LIMIT,
    LONGEST_INVERSE_DF_MOVE,
    dispersion_at,
    dispersion_share,
    information_per_square,
    is_within,
    padded_squares,
    row_derivatives,
)
from lcpi.linear.engine import ROUGH_GAIN, Solver
from lcpi.linear.estimates import Estimate, RowScores, Sandwich, estimate_of, sandwich_root
from lcpi.linear.information import Penalty, invert
from lcpi.linear.leave_out import can_be_tuned, held_out_eta, tuned_for_dependence
from lcpi.linear.newton import LONGEST_MOVE, Derivatives, LinearPart
from lcpi.linear.random.laplace import (
    STEP,
    LaplaceCorrection,
    laplace_correction,
    log_prior_share,
    marginal_root,
)
from lcpi.linear.random.levels import AnyBasis
from lcpi.samples.sample import Sample

NEAR_CERTAIN = 0.05  # the chance of any other outcome, below which a row's leverage fades out
FEWEST_EVENTS = 2  # for each coefficient; with fewer, the maximum-likelihood α is far too small


class JointRows(NamedTuple):
    """What all the parts of a joint step need of each row. It is found once, with the mean's derivatives."""

    mean: FloatArray
    alpha: FloatArray
    is_free: BoolArray  # whether the row has a say in α
    derivatives: RowDerivatives


@dataclass(eq=False)
class LikelihoodFit(Solver):
    """Its parts are the mean; then log α, unless the family has none; then 1 / df, for a t law."""

    first_family: LikelihoodFamily
    y: FloatArray
    weights: FloatArray
    pseudo_weights: FloatArray | None = None  # of each row's pseudo-observation, as in `separation.py`
    _joint: JointRows = field(init=False)
    _last_tried: tuple[list[FloatArray], float] | None = None

    @property
    def dispersion(self) -> LinearPart | None:
        return self.parts[1] if len(self.parts) > 1 else None

    @cached_property
    def limits(self) -> tuple[float, float]:
        """Of α."""
        return self.first_family.dispersion_limits(self.y)

    @cached_property
    def _first_alpha(self) -> FloatArray:
        return np.full(len(self.y), self.first_family.first_dispersion(self.y))

    def _family_at(self, etas: list[FloatArray]) -> LikelihoodFamily:
        return self.first_family.with_inverse_df(float(etas[2][0])) if len(etas) > 2 else self.first_family

    @property
    def family(self) -> LikelihoodFamily:
        return self._family_at([part.eta for part in self.parts])

    @property
    def fitted(self) -> FloatArray:
        """Each row's mean."""
        return self.first_family.link.inverse(self.mean.eta)

    @property
    def alpha(self) -> FloatArray:
        return (
            self._first_alpha if self.dispersion is None else dispersion_at(self.dispersion.eta, self.limits)
        )

    @property
    def at_least_dispersion(self) -> bool:
        """Whether α is at its lower limit in every row."""
        return self.dispersion is not None and bool(np.all(self.alpha <= self.limits[0] * AT_LIMIT))

    @cached_property
    def events(self) -> int:
        """The rows that bound η on both sides, as a censored one does not."""
        return int(np.sum(~self.first_family.at_an_end(self.y)))

    @property
    def free_coefficients(self) -> int:
        return int(np.sum(self.mean.basis.blocks == UNPENALISED))

    @property
    def has_few_events(self) -> bool:
        return self.events < min(FEWEST_EVENTS * self.free_coefficients, len(self.y))

    def log_likelihood(self, etas: list[FloatArray]) -> float:
        # A line search starts where the last one ended.
        is_known = self._last_tried is not None and all(map(operator.is_, etas, self._last_tried[0]))
        if self._last_tried is None or not is_known or self.pseudo_weights is not None:
            self._last_tried = etas, self._log_likelihood(etas)
        return self._last_tried[1]

    def _log_likelihood(self, etas: list[FloatArray]) -> float:
        family = self._family_at(etas)
        mean = self.first_family.link.inverse(etas[0])
        if self.dispersion is None:
            values = family.mean_log_likelihood(self.y, mean, self._first_alpha)
        else:
            log_alpha = (
                etas[1]
                if self.pseudo_weights is None
                else np.where(self.pseudo_weights, self.dispersion.eta, etas[1])
            )
            values = family.log_density(self.y, mean, dispersion_at(log_alpha, self.limits))
        if self.pseudo_weights is not None:
            other_family, other_y = self.family.pseudo_observations(self.y)
            values = values + self.pseudo_weights * other_family.mean_log_likelihood(
                other_y, mean, self.alpha
            )
        return float(self.weights @ values)

    def derivatives(self, part: LinearPart, is_joint: bool = False) -> Derivatives:
        if part is not self.mean:
            return self._of_dispersion() if part is self.dispersion else self._of_inverse_df(part)
        if not is_joint:
            scores, information = self.weights * np.array(self._mean_derivatives(part.eta))
            return Derivatives(scores, information, [information])
        self._joint = self._joint_rows()
        mean, rows = self._joint.mean, self._joint.derivatives
        scores, information, curvature = rows.scores[0], rows.information, rows.curvatures[0][0]
        if self.pseudo_weights is not None:
            more_scores, more = self._of_pseudo_observations(mean)
            scores, information, curvature = scores + more_scores, information + more, curvature + more
        return Derivatives(self.weights * scores, self.weights * information, [self.weights * curvature])

    def _joint_rows(self) -> JointRows:
        mean, alpha = self.fitted, self.alpha
        is_free = is_within(alpha, self.limits)
        if self.pseudo_weights is not None:  # α falling to 0 would make such a row certain again
            is_free &= self.pseudo_weights == 0
        return JointRows(mean, alpha, is_free, row_derivatives(self.family, self.y, mean, alpha, is_free))

    def _of_pseudo_observations(self, mean: FloatArray) -> FloatArray:
        assert self.pseudo_weights is not None
        family, y = self.family.pseudo_observations(self.y)
        return self.pseudo_weights * np.array(family.mean_derivatives(y, mean, self.alpha))

    def _mean_derivatives(self, eta: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Each row's score and information at another η, before its weight."""
        mean = self.first_family.link.inverse(eta)
        scores, information = self.family.mean_derivatives(self.y, mean, self.alpha)
        if self.pseudo_weights is None:
            return scores, information
        more_scores, more = self._of_pseudo_observations(mean)
        return scores + more_scores, information + more

    def laplace(self, part: LinearPart) -> LaplaceCorrection | None:
        if part is not self.mean or (covariances := part.penalties.covariances) is None:
            return None
        at = part.eta, self.weights, part.unit
        return laplace_correction(
            covariances.basis, part.information, part.penalties.penalty, self._mean_derivatives, *at
        )

    def _of_dispersion(self) -> Derivatives:
        rows, is_free = self._joint.derivatives, self._joint.is_free
        with_mean, curvature = rows.curvatures[1]
        adjustment = is_free * (self._reml_scores() + self._laplace_scores())
        scores = rows.scores[1] + adjustment
        squares = padded_squares(scores)
        information = squares * information_per_square(curvature.sum(), squares.sum())
        weights = self.weights
        curvatures = [weights * with_mean, weights * curvature + is_free * self._reml_curvatures()]
        return Derivatives(weights * scores, weights * information, curvatures, weights * adjustment)

    def _dispersion_share(self) -> FloatArray:
        return dispersion_share(self.family, self._joint.mean, self._joint.alpha)

    def _reml_scores(self) -> FloatArray | float:
        """What -log det(X'WX + P) / 2 adds to each row's score in log α, apart from the random effects' part."""
        mean = self.mean
        has_smooths = len(mean.basis.least_penalty) > 0
        if not (has_smooths or self.parts[1].is_penalised or self.has_few_events):
            return 0.0
        leverages = mean.leverages
        if mean.laplace is not None:
            leverages = leverages - mean.laplace.variances * mean.rows.information
        return leverages / self.weights * self._uncertainty() * self._dispersion_share() / 2

    def _laplace_scores(self) -> FloatArray | float:
        """The random effects' part: α moves each row's curvature, and the effects' mode."""
        if (laplace := self.mean.laplace) is None:
            return 0.0
        mean, alpha = self._joint.mean, self._joint.alpha
        above, below = (
            self.family.mean_derivatives(self.y, mean, alpha * np.exp(step)) for step in (STEP, -STEP)
        )
        in_score, in_curvature = np.subtract(above, below) / (2 * STEP)
        return self.mean.basis.times(laplace.shift) * in_score - laplace.variances * in_curvature / 2

    def _reml_curvatures(self) -> FloatArray | float:
        """As α grows, the penalty counts for more and the leverages fall, by about (Pβ)'(X'WX + P)⁻¹(Pβ) in all.

        Without this, a joint step would overshoot wherever levels have few rows.
        """
        mean = self.mean
        if not mean.is_penalised:
            return 0.0
        pull = mean.penalty @ mean.coefficients
        rate = pull @ (mean.inverse @ pull) / max(mean.leverages.sum(), 1e-300)
        return rate * mean.leverages * self._dispersion_share() ** 2 / 2

    def _uncertainty(self) -> FloatArray | float:
        """Near 0 for an outcome that is all but certain. Its coefficient runs off, and uses up no row's noise."""
        if self.events == len(self.y):
            return 1.0
        log_chance = self.family.log_density(self.y, self._joint.mean, self._joint.alpha)
        return np.where(
            self.family.at_an_end(self.y), -np.expm1(np.minimum(log_chance, 0) / NEAR_CERTAIN), 1.0
        )

    def _of_inverse_df(self, part: LinearPart) -> Derivatives:
        assert part.limits is not None
        scores = self.weights * self._joint.derivatives.scores[2]
        curvatures = self.weights * np.array(self._joint.derivatives.curvatures[2])
        information = self.weights * padded_squares(self._joint.derivatives.scores[2])
        if part.eta[0] == part.limits[int(scores.sum() > 0)]:  # it is held at a limit that it would pass
            return Derivatives(0 * scores, information, list(0 * curvatures))
        return Derivatives(scores, information, list(curvatures))

    def marginal_llf(self) -> float:
        """With the random effects of both parts integrated out."""
        llf = float(self.weights @ self.family.log_density(self.y, self.fitted, self.alpha))
        for part in self.parts:
            if (covariances := part.penalties.covariances) is not None:
                llf += log_prior_share(covariances.basis, part.information, part.penalty, part.coefficients)
        return llf

    def estimates(self, sandwich: Sandwich | None) -> list[Estimate]:
        """Of the mean, and of log α if there is one."""
        parts = self.parts[:2]
        if (root := self._joint_root(sandwich)) is not None:
            roots = np.split(root, [len(self.mean.coefficients)])
            return [replace(estimate_of(part), root=own) for part, own in zip(parts, roots, strict=True)]
        mean, *others = (estimate_of(part, sandwich) for part in parts)
        if sandwich is None and mean.covariances is not None and mean.covariances.basis.fixed is None:
            at = self.mean.coefficients, self.mean.eta, self.weights, self.mean.unit
            mean = replace(
                mean, root=marginal_root(mean.covariances, mean.penalty, self._mean_derivatives, *at)
            )
        return [mean, *others]

    def _joint_root(self, sandwich: Sandwich | None) -> FloatArray | None:
        """A root of both parts' covariance, from their joint observed information; None if that is not to be had."""
        mean, dispersion = self.mean, self.dispersion
        if dispersion is None or self.at_least_dispersion or self.pseudo_weights is not None:
            return None
        x, z = mean.basis, dispersion.basis
        if not (isinstance(x, Basis) and isinstance(z, Basis)):
            return None
        (in_mean,), (crossed, in_alpha) = self.family.derivatives(self.y, self.fitted, self.alpha).curvatures
        corner = x.cross(self.weights * crossed, z)
        information = np.block(
            [[x.cross(self.weights * in_mean, x), corner], [corner.T, z.cross(self.weights * in_alpha, z)]]
        )
        penalty = Penalty(np.concatenate([mean.penalty.ridge, dispersion.penalty.ridge]))
        if (
            not np.isfinite(information).all()
            or np.linalg.eigvalsh(information + np.diag(penalty.ridge))[0] <= 0
        ):
            return None
        bread = invert(information, penalty)
        if sandwich is None:
            return bread.root
        return sandwich_root([RowScores.of(mean), RowScores.of(dispersion)], bread, penalty, sandwich)


def maximise(
    family: LikelihoodFamily,
    mean_basis: AnyBasis,
    dispersion_basis: AnyBasis,
    sample: Sample,
    design_effect: float = 1.0,
    pseudo_weights: FloatArray | None = None,
) -> LikelihoodFit:
    y = sample.y
    weights = sample.weights_or_ones()
    offset = sample.design.offset_or_zero("mean")
    mean = LinearPart.from_eta(mean_basis, family.first_eta(y, offset), offset)
    mean.unit = family.unit(family.first_dispersion(y))
    start = partial(
        LikelihoodFit, family, y, weights, pseudo_weights, design_effect=design_effect, is_fold=sample.is_fold
    )
    first = start(parts=[mean])
    if not family.has_dispersion:
        first.solve()
        return first
    if mean.is_penalised:
        first.solve(10 * ROUGH_GAIN * len(y))
    else:
        first.improve([mean])

    alpha = float(np.clip(family.guess_dispersion(y, first.fitted), *first.limits))
    parts = [
        # Penalties that were chosen under the first α may be far too light, so they start again.
        LinearPart(mean_basis, mean.coefficients, mean.eta, unit=family.unit(alpha)),
        LinearPart.from_eta(
            dispersion_basis, np.full(len(y), np.log(alpha)), sample.design.offset_or_zero("variance")
        ),
    ]
    if family.inverse_df is not None:
        tail = LinearPart.from_eta(constant_basis(len(y)), np.full(len(y), family.inverse_df))
        tail.unit, tail.limits = LONGEST_INVERSE_DF_MOVE / LONGEST_MOVE, (1 / MOST_DF, 1 / LEAST_DF)
        parts.append(tail)
    fit = start(parts=parts, is_near=True)
    fit.solve()
    return fit


def fit_likelihood(
    family: LikelihoodFamily, mean_basis: AnyBasis, dispersion_basis: AnyBasis, sample: Sample, seed: int
) -> LikelihoodFit:
    """With its penalties tuned for any clusters or times."""

    def held_out_loss(fit: LikelihoodFit) -> float:
        mean = family.link.inverse(held_out_eta(fit.mean, sample.splitter.leave_out(seed)))
        return -float(np.mean(fit.weights * fit.family.log_density(fit.y, mean, fit.alpha)))

    refit = partial(maximise, family, mean_basis, dispersion_basis, sample)
    fit = refit()
    return tuned_for_dependence(fit, sample, refit, held_out_loss) if can_be_tuned(fit) else fit
