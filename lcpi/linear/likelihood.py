"""Maximum likelihood for a `LikelihoodFamily`: a linear predictor for its mean, and one for log α.

1. Fit the mean under a first value of α. A family with no α is then done.
2. Guess a constant α from that fit.
3. Take a Newton step for each part in turn, until neither gains.

α is the maximum-likelihood one, as in statsmodels. But where either part is penalised, or events are few, its score
gains the term of the Laplace approximation that allows for the effects fitted. Without it, a row that the mean fits
exactly would pull its own α toward 0. For random effects in the mean, that term is the exact one of `laplace.py`.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lcpi._arrays import FloatArray
from lcpi.families.likelihood_family import LikelihoodFamily
from lcpi.formula.smooths import UNPENALISED
from lcpi.linear.basis import Basis
from lcpi.linear.estimates import Estimate
from lcpi.linear.information import Penalty, invert
from lcpi.linear.laplace import STEP, Likelihood, log_prior_share, marginal_root
from lcpi.linear.levels import AnyBasis
from lcpi.linear.newton import NewtonState, paces
from lcpi.linear.sandwich import Sandwich, sandwich_root
from lcpi.samples.sample import Sample

ROUGH = 0.01  # a gain for each row, after which the mean is near enough to guess α from
NEAR_CERTAIN = 0.05  # the chance of any other outcome, below which a row's leverage fades out
FEWEST_EVENTS = 2  # for each coefficient; with fewer, the maximum-likelihood α is far too small
AT_LIMIT = 1 + 1e-9  # α is taken to be at its lower limit within this factor


@dataclass
class LikelihoodFit:
    """The state of the iteration."""

    family: LikelihoodFamily
    y: FloatArray
    mean: NewtonState
    dispersion: NewtonState | None = None
    converged: bool = False
    doubts: FloatArray | None = None  # the weight of each row's contrary outcome, in the mean's fit

    @cached_property
    def limits(self) -> tuple[float, float]:
        """Of α."""
        return self.family.dispersion_limits(self.y)

    @cached_property
    def events(self) -> int:
        """The rows that bound η on both sides, as a censored one does not."""
        return int(np.sum(~self.family.at_an_end(self.y)))

    @property
    def free_coefficients(self) -> int:
        return int(np.sum(self.mean.basis.blocks == UNPENALISED))

    @property
    def has_few_events(self) -> bool:
        return self.events < min(FEWEST_EVENTS * self.free_coefficients, len(self.y))

    @property
    def fitted(self) -> FloatArray:
        """Each row's mean."""
        return self.family.link.inverse(self.mean.eta)

    @property
    def alpha(self) -> FloatArray:
        if self.dispersion is None:
            return np.full(len(self.y), self.family.first_dispersion(self.y))
        return np.exp(np.clip(self.dispersion.eta, *np.log(self.limits)))

    @property
    def at_least_dispersion(self) -> bool:
        """Whether α is at its lower limit in every row."""
        return self.dispersion is not None and bool(np.all(self.alpha <= self.limits[0] * AT_LIMIT))

    def mean_likelihood(self) -> Likelihood:
        alpha, inverse = self.alpha, self.family.link.inverse

        def of(family: LikelihoodFamily, y: FloatArray) -> Likelihood:
            return Likelihood(
                lambda eta: family.mean_log_likelihood(y, inverse(eta), alpha),
                lambda eta: family.mean_derivatives(y, inverse(eta), alpha),
            )

        own, doubts = of(self.family, self.y), self.doubts
        if doubts is None:
            return own
        contrary = of(*self.family.contrary(self.y))
        return Likelihood(
            lambda eta: own.values(eta) + doubts * contrary.values(eta),
            lambda eta: tuple(own.derivatives(eta) + doubts * np.array(contrary.derivatives(eta))),
        )

    def dispersion_likelihood(self) -> Likelihood:
        family, y, mean, (least, most) = self.family, self.y, self.fitted, self.limits
        # The Laplace term adds half of each row's leverage times the log of its link variance.
        assert self.dispersion is not None
        adjusted = len(self.mean.basis.least_penalty) or self.dispersion.penalised or self.has_few_events
        leverage = self.mean.leverages() / self.mean.weights if adjusted else 0.0
        from_effects, start = self._effects_score(), self.dispersion.eta
        if adjusted and self.mean.skew is not None:
            leverage = leverage - self.mean.skew.variances * self.mean.curvatures / self.mean.weights
        if adjusted and (ends := family.at_an_end(y)).any():
            # A coefficient on its way to infinity uses up no row's noise. If it counted, α would follow it.
            log_chance = np.where(ends, family.log_density(y, mean, self.alpha), -np.inf)
            leverage = leverage * -np.expm1(log_chance / NEAR_CERTAIN)

        # A row that needs a doubt would be made just as certain by α falling to 0, so it has no say in α.
        heard = 1.0 if self.doubts is None else self.doubts == 0

        def values(eta: FloatArray) -> FloatArray:
            alpha = np.exp(np.clip(eta, np.log(least), np.log(most)))
            own = family.log_density(y, mean, alpha)
            if adjusted:
                own = own + leverage / 2 * np.log(family.link_variance(mean, alpha))
            if self.mean.skew is not None:
                own = own + from_effects * (np.log(alpha) - np.clip(start, np.log(least), np.log(most)))
            return own * heard

        def derivatives(eta: FloatArray) -> tuple[FloatArray, FloatArray]:
            alpha = np.exp(np.clip(eta, np.log(least), np.log(most)))
            scores, observed, _ = family.dispersion_derivatives(y, mean, alpha)
            if adjusted:
                share = 1 - family.link_variance(mean, np.zeros(len(y))) / family.link_variance(mean, alpha)
                scores = scores + leverage / 2 * share
            scores, observed = (scores + from_effects) * heard, observed * heard
            # A row's own curvature may be negative, so their sum is shared out by the squared scores.
            squares = scores**2 + 1e-3 * np.mean(scores**2) + 1e-30
            curvatures = squares * max(observed.sum() / squares.sum(), 0.5)
            within_limits = (alpha > least * AT_LIMIT) & (eta < np.log(most))
            return np.where(within_limits, scores, 0), curvatures

        return Likelihood(values, derivatives)

    def _effects_score(self) -> FloatArray | float:
        """Each row's share of the derivative of -½ log det M in log α: through its curvature, and through the mode."""
        if (skew := self.mean.skew) is None:
            return 0.0
        above, below = (
            self.family.mean_derivatives(self.y, self.fitted, self.alpha * np.exp(step))
            for step in (STEP, -STEP)
        )
        score, curvature = np.subtract(above, below) / (2 * STEP)
        return self.mean.basis.times(skew.shift) * score - skew.variances * curvature / 2

    def log_likelihood(self, family: LikelihoodFamily) -> float:
        """Of the rows, given the effects."""
        return float(self.mean.weights @ family.log_density(self.y, self.fitted, self.alpha))

    def marginal_llf(self) -> float:
        """With the random effects of both parts integrated out."""
        llf = self.log_likelihood(self.family)
        for state in filter(None, [self.mean, self.dispersion]):
            if (covariances := state.penalties.covariances) is not None:
                llf += log_prior_share(
                    covariances.basis, state.information, state.penalties.penalty, state.coefficients
                )
        return llf

    def estimates(self, sandwich: Sandwich | None) -> list[Estimate]:
        """Of the mean, and of log α if there is one."""
        states = [self.mean] if self.dispersion is None else [self.mean, self.dispersion]
        if (root := self._joint_root(sandwich)) is None:
            mean, *others = (state.estimate(sandwich) for state in states)
            if sandwich is None and mean.covariances is not None and mean.covariances.basis.fixed is None:
                at = self.mean.coefficients, self.mean.eta, self.mean.weights, self.mean.unit
                mean = replace(
                    mean, root=marginal_root(mean.covariances, mean.penalty, self.mean_likelihood(), *at)
                )
            return [mean, *others]
        roots = np.split(root, [len(self.mean.coefficients)])
        return [replace(state.estimate(), root=own) for state, own in zip(states, roots, strict=True)]

    def _joint_root(self, sandwich: Sandwich | None) -> FloatArray | None:
        """A root of both parts' covariance, from their joint observed information; None if that is not to be had."""
        mean, dispersion = self.mean, self.dispersion
        if dispersion is None or self.at_least_dispersion or self.doubts is not None:
            return None
        if not (isinstance(mean.basis, Basis) and isinstance(dispersion.basis, Basis)):
            return None
        _, observed, crossed = self.family.dispersion_derivatives(self.y, self.fitted, self.alpha)
        curvatures = mean.weights * self.family.observed_curvature(self.y, self.fitted, self.alpha)
        corner = mean.basis.cross(mean.weights * crossed, dispersion.basis)
        own = dispersion.basis.cross(mean.weights * observed, dispersion.basis)
        information = np.block([[mean.basis.cross(curvatures, mean.basis), corner], [corner.T, own]])
        penalty = Penalty(np.concatenate([mean.penalties.penalty.ridge, dispersion.penalties.penalty.ridge]))
        if np.linalg.eigvalsh(information + np.diag(penalty.ridge))[0] <= 0:
            return None
        bread = invert(information, penalty)
        if sandwich is None:
            return bread.root
        return sandwich_root([mean.row_scores, dispersion.row_scores], bread, penalty, sandwich)


def fit_likelihood(
    family: LikelihoodFamily,
    mean_basis: AnyBasis,
    dispersion_basis: AnyBasis,
    sample: Sample,
    doubts: FloatArray | None = None,
) -> LikelihoodFit:
    y, weights, design = sample.y, sample.weights_or_ones(), sample.design
    offset = design.offset_or_zero("mean")
    start = family.first_eta(y, offset)
    fit = LikelihoodFit(family, y, NewtonState.near(mean_basis, weights, start, offset), doubts=doubts)
    fit.mean.laplace, fit.mean.unit = True, family.unit(family.first_dispersion(y))
    fit.converged = fit.mean.solve(fit.mean_likelihood(), ROUGH * len(y) if family.has_dispersion else 0.0)
    if not family.has_dispersion:
        return fit

    guess = np.full(len(y), np.log(np.clip(family.guess_dispersion(y, fit.fitted), *fit.limits)))
    fit.dispersion = NewtonState.near(dispersion_basis, weights, guess, design.offset_or_zero("variance"))
    # Penalties that were chosen under the first α may be far too light.
    fit.mean = fit.mean.restarted(family.unit(float(np.exp(guess[0]))))
    for pace in paces():
        gain = fit.mean.step(fit.mean_likelihood(), pace)
        gain += fit.dispersion.step(fit.dispersion_likelihood(), pace)
        fit.family, own_gain = fit.family.refined(fit.log_likelihood)
        gain += own_gain
        if (fit.mean if fit.mean.penalties else fit.dispersion).is_settled(gain, pace):
            break
    fit.converged = gain < 1e-3
    return fit
