"""Maximum likelihood for a `LikelihoodFamily`, by the solver of `engine.py`.

1. Fit the mean under a first value of α. A family with no α is then done.
2. Guess a constant α from that fit.
3. Fit the mean, log α and any tail weight together.

α is the maximum-likelihood one, as in statsmodels. But where either part is penalised, or events are few, it is REML's,
which allows for the effects fitted. Otherwise a row that the mean fits exactly would pull its own α toward 0.
"""

import operator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from lcpi._arrays import FloatArray
from lcpi.families.likelihood_family import LikelihoodFamily, RowDerivatives
from lcpi.families.t import LEAST_DF, MOST_DF
from lcpi.formula.smooths import UNPENALISED
from lcpi.linear.basis import Basis, constant_basis
from lcpi.linear.derivatives import (
    AT_LIMIT,
    LONGEST_TAIL_MOVE,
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
from lcpi.linear.random.laplace import STEP, Skew, find_skew, log_prior_share, marginal_root
from lcpi.linear.random.levels import AnyBasis
from lcpi.samples.sample import Sample

NEAR_CERTAIN = 0.05  # the chance of any other outcome, below which a row's leverage fades out
FEWEST_EVENTS = 2  # for each coefficient; with fewer, the maximum-likelihood α is far too small


@dataclass(eq=False)
class LikelihoodFit(Solver):
    """Its parts are the mean; then log α, unless the family has none; then the tail weight of a t law."""

    first_family: LikelihoodFamily
    y: FloatArray
    weights: FloatArray
    pseudo_weights: FloatArray | None = None  # of each row's pseudo-observation, as in `separation.py`
    _rows: RowDerivatives = field(init=False)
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
        return self.first_family.with_tail_weight(float(etas[2][0])) if len(etas) > 2 else self.first_family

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
        family, mean = self._family_at(etas), self.first_family.link.inverse(etas[0])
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
            return self._of_dispersion() if part is self.dispersion else self._of_tail(part)
        if not is_joint:
            scores, information = self.weights * np.array(self._mean_derivatives(part.eta))
            return Derivatives(scores, information, [information])
        self._mean_now, self._alpha_now = mean, alpha = self.fitted, self.alpha
        # A row that needs a pseudo-observation would be made just as certain by α falling to 0, so it has no say in α.
        self._is_free = is_within(alpha, self.limits) & (
            True if self.pseudo_weights is None else self.pseudo_weights == 0
        )
        self._rows = rows = row_derivatives(self.family, self.y, mean, alpha, self._is_free)
        scores, information, curvature = rows.scores[0], rows.information, rows.curvatures[0][0]
        if self.pseudo_weights is not None:
            more_scores, more = self._of_pseudo_observations(mean)
            scores, information, curvature = scores + more_scores, information + more, curvature + more
        return Derivatives(self.weights * scores, self.weights * information, [self.weights * curvature])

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

    def skew(self, part: LinearPart) -> Skew | None:
        if part is not self.mean or (covariances := part.penalties.covariances) is None:
            return None
        at = part.eta, self.weights, part.unit
        return find_skew(
            covariances.basis, part.information, part.penalties.penalty, self._mean_derivatives, *at
        )

    def _of_dispersion(self) -> Derivatives:
        scores, (with_mean, curvature) = self._rows.scores[1], self._rows.curvatures[1]
        adjustment, more_curvature = self._adjustments()
        if adjustment is not None:
            adjustment = adjustment * self._is_free
            scores = scores + adjustment
        squares = padded_squares(scores)
        information = squares * information_per_square(curvature.sum(), squares.sum())
        return Derivatives(
            self.weights * scores,
            self.weights * information,
            [self.weights * with_mean, self.weights * curvature + more_curvature * self._is_free],
            None if adjustment is None else self.weights * adjustment,
        )

    def _adjustments(self) -> tuple[FloatArray | None, FloatArray | float]:
        """What -log det(X'WX + P) / 2 adds to each row's score in log α, and to its weighted curvature."""
        family, mean, alpha, part, skew = (
            self.family,
            self._mean_now,
            self._alpha_now,
            self.mean,
            self.mean.skew,
        )
        assert self.dispersion is not None
        is_restricted = len(part.basis.least_penalty) or self.dispersion.is_penalised or self.has_few_events
        if not (is_restricted or part.is_penalised):
            return None, 0.0
        share, scores = dispersion_share(family, mean, alpha), np.zeros(len(mean))
        if is_restricted:
            leverages = (
                part.leverages if skew is None else part.leverages - skew.variances * part.rows.information
            )
            scores = leverages / self.weights * self._uncertainty() * share / 2
        if (
            skew is not None
        ):  # the random effects' share is exact: through the curvature, and through their mode
            above, below = (
                family.mean_derivatives(self.y, mean, alpha * np.exp(step)) for step in (STEP, -STEP)
            )
            in_score, in_curvature = np.subtract(above, below) / (2 * STEP)
            scores = scores + part.basis.times(skew.shift) * in_score - skew.variances * in_curvature / 2
        if not part.is_penalised:
            return scores, 0.0
        # As α grows, the penalty counts for more and the leverages fall, by about (Pβ)'(X'WX + P)⁻¹(Pβ) in all.
        pull = part.penalty @ part.coefficients
        rate = pull @ (part.inverse @ pull) / max(part.leverages.sum(), 1e-300)
        return scores, rate * part.leverages * share**2 / 2

    def _uncertainty(self) -> FloatArray | float:
        """Near 0 for an outcome that is all but certain. Its coefficient runs off, and uses up no row's noise."""
        if self.events == len(self.y):
            return 1.0
        log_chance = self.family.log_density(self.y, self._mean_now, self._alpha_now)
        return np.where(
            self.family.at_an_end(self.y), -np.expm1(np.minimum(log_chance, 0) / NEAR_CERTAIN), 1.0
        )

    def _of_tail(self, part: LinearPart) -> Derivatives:
        assert part.limits is not None
        scores, curvatures = (
            self.weights * self._rows.scores[2],
            self.weights * np.array(self._rows.curvatures[2]),
        )
        information = self.weights * padded_squares(self._rows.scores[2])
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
        if np.linalg.eigvalsh(information + np.diag(penalty.ridge))[0] <= 0:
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
    y, weights, offset = sample.y, sample.weights_or_ones(), sample.design.offset_or_zero("mean")
    mean = LinearPart.near(mean_basis, family.first_eta(y, offset), offset)
    mean.unit = family.unit(family.first_dispersion(y))
    first = LikelihoodFit(family, y, weights, pseudo_weights, parts=[mean], design_effect=design_effect)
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
        LinearPart.near(
            dispersion_basis, np.full(len(y), np.log(alpha)), sample.design.offset_or_zero("variance")
        ),
    ]
    if family.tail_weight is not None:
        tail = LinearPart.near(constant_basis(len(y)), np.full(len(y), family.tail_weight))
        tail.unit, tail.limits = LONGEST_TAIL_MOVE / LONGEST_MOVE, (1 / MOST_DF, 1 / LEAST_DF)
        parts.append(tail)
    fit = LikelihoodFit(
        family, y, weights, pseudo_weights, parts=parts, design_effect=design_effect, is_near=True
    )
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
