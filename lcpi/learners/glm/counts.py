"""`family="poisson"` and `"negbin"`: a log-linear mean, and under the latter a log-linear dispersion α.

Newton steps for the two parts take turns. α is the maximum-likelihood one, as in statsmodels; but where the mean is
penalised, its score gains the term of the Laplace approximation that allows for the effects fitted.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy

from lcpi._arrays import FloatArray
from lcpi._errors import LcpiError, counted, listing, warn
from lcpi._parallel import once
from lcpi._records import record
from lcpi.data.splits import Fold
from lcpi.densities.base import Density
from lcpi.densities.counts import LARGE_SIZE, MOST_VARIANCE, CountLaw, UncertainCounts, count_logpmf
from lcpi.formula.encoder import PARTS, Design, Part
from lcpi.formula.factors import Categorical
from lcpi.learners.base import Fit
from lcpi.learners.glm.learner import LEAST_LEFT, GlmLearner, make_bases
from lcpi.learners.glm.regression import Glm
from lcpi.linear.basis import Basis
from lcpi.linear.information import invert
from lcpi.linear.levels import AnyBasis
from lcpi.linear.newton import Likelihood, NewtonState, paces
from lcpi.linear.predictor import LinearPredictor, formula_part
from lcpi.linear.same_levels import error_shares, held_out_uncertainty
from lcpi.linear.sandwich import Sandwich, sandwich_for, sandwich_root
from lcpi.samples.limits import SCALE_MARGIN
from lcpi.samples.sample import Sample

LOG_MEANS = (
    -40.0,
    35.0,
)  # a level that is all zeros would take its mean to 0, and floats skip integers above this
LEAST_EXCESS = (
    1e-4  # of the variance over the Poisson's, at the mean count; below it, α is held at that value
)
MOST_DISPERSION = 1e3
ALL_BUT_ZERO = 1e-8  # of the mean count
PLAUSIBLE_OFFSETS = 3.0  # a narrower range of them is not examined


def _mean(eta: FloatArray) -> FloatArray:
    return np.exp(np.clip(eta, *LOG_MEANS))


def _mean_likelihood(y: FloatArray, dispersion: FloatArray | None) -> Likelihood:
    def likelihood(eta: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        mean = _mean(eta)
        if dispersion is None:
            return scipy.special.xlogy(y, mean / np.maximum(y, 1)) + y - mean, y - mean, mean
        ratio = 1 + dispersion * mean
        values = -y * np.log1p(1 / (dispersion * mean)) - np.log1p(dispersion * mean) / dispersion
        return values, (y - mean) / ratio, mean * (1 + dispersion * y) / ratio**2

    return likelihood


def _dispersion_derivatives(
    y: FloatArray, mean: FloatArray, dispersion: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The derivative of the log likelihood in log α, and the negated second derivative."""
    size, total = 1 / dispersion, 1 / dispersion + mean
    first = (
        scipy.special.digamma(y + size)
        - scipy.special.digamma(size)
        - np.log1p(mean / size)
        + (mean - y) / total
    )
    second = (
        scipy.special.zeta(2, y + size)
        - scipy.special.zeta(2, size)
        + mean / (size * total)
        - (mean - y) / total**2
    )
    # Where α is tiny, those differences have no digits left. Either the counts are then large and so nearly normal,
    # or they are all but Poisson, and the same formulas hold.
    share = dispersion * mean / (1 + dispersion * mean)
    misfit = (y - mean) ** 2 * (1 - share) / mean
    tiny = size > LARGE_SIZE
    return (
        np.where(tiny, share * (misfit - 1) / 2, -size * first),
        np.where(tiny, share**2 / 2, -size * (first + size * second)),
    )


def _dispersion_likelihood(
    y: FloatArray, mean: FloatArray, leverage: FloatArray | float, least: float
) -> Likelihood:
    def likelihood(eta: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        dispersion = np.exp(np.clip(eta, np.log(least), np.log(MOST_DISPERSION)))
        (scores, observed), excess = _dispersion_derivatives(y, mean, dispersion), dispersion * mean
        scores += leverage / 2 * excess / (1 + excess)
        # A row's own second derivative may be negative, so their sum is shared out by the squared scores.
        squares = scores**2 + 1e-3 * np.mean(scores**2) + 1e-30
        curvatures = squares * max(observed.sum() / squares.sum(), 0.5)
        values = count_logpmf(y, mean, dispersion) + leverage / 2 * np.log1p(excess)
        return (
            values,
            np.where((dispersion > least * (1 + 1e-9)) & (eta < np.log(MOST_DISPERSION)), scores, 0),
            curvatures,
        )

    return likelihood


@dataclass(frozen=True)
class CountSolution:
    """Where the iteration stopped. The Poisson law has no `dispersion`."""

    y: FloatArray
    mean: NewtonState
    dispersion: NewtonState | None
    least: float  # α
    converged: bool

    @property
    def alpha(self) -> FloatArray:
        if self.dispersion is None:
            return np.zeros(len(self.y))
        return np.exp(np.clip(self.dispersion.eta, np.log(self.least), np.log(MOST_DISPERSION)))

    def held_out(self, folds: list[Fold] | None, start: float) -> CountLaw:
        return CountLaw(_mean(self.mean.held_out(folds)), self.alpha, start)


def solve_counts(
    mean_basis: AnyBasis, dispersion_basis: AnyBasis | None, sample: Sample, offset: FloatArray | None
) -> CountSolution:
    """First under the Poisson law, which then gives the negative binomial its start."""
    y, weights = sample.y, sample.weights_or_ones()
    shift = 0.0 if offset is None else offset
    typical = np.exp(shift - np.max(shift))
    mean = NewtonState.near(
        mean_basis, weights, np.log(0.7 * y + 0.3 * typical * y.mean() / np.mean(typical)), shift
    )
    converged, least = mean.solve(_mean_likelihood(y, None)), LEAST_EXCESS / max(y.mean(), 1)
    if dispersion_basis is None:
        return CountSolution(y, mean, None, least, converged)
    fitted, own = _mean(mean.eta), sample.design.offset("variance")
    guess = np.clip(np.sum((y - fitted) ** 2 - fitted) / np.sum(fitted**2), 0.1 / max(y.mean(), 1), 5)
    dispersion = NewtonState.near(
        dispersion_basis, weights, np.full(len(y), np.log(guess)), 0.0 if own is None else own
    )
    mean = mean.restarted()  # the penalties of the Poisson fit are far too light
    solution = CountSolution(y, mean, dispersion, least, False)
    for pace in paces():
        gain = mean.step(_mean_likelihood(y, solution.alpha), pace)
        leverage = mean.curvatures * mean_basis.norms(mean.inverse) / weights if mean.penalties else 0.0
        gain += dispersion.step(_dispersion_likelihood(y, _mean(mean.eta), leverage, least), pace)
        if (mean if mean.penalties else dispersion).is_settled(gain, pace):
            break
    return replace(solution, converged=gain < 1e-3)


def _joint_roots(solution: CountSolution, sandwich: Sandwich | None) -> list[FloatArray] | None:
    """Roots of both parts' covariances, from their joint observed information; None if that is not to be had."""
    mean, dispersion, y, alpha = solution.mean, solution.dispersion, solution.y, solution.alpha
    if dispersion is None or not (isinstance(mean.basis, Basis) and isinstance(dispersion.basis, Basis)):
        return None
    x, z = (basis.q @ basis.rotation for basis in (mean.basis, dispersion.basis))
    fitted, weights = _mean(mean.eta), mean.weights
    observed = weights * _dispersion_derivatives(y, fitted, alpha)[1]
    crossed = x.T * (weights * alpha * fitted * (y - fitted) / (1 + alpha * fitted) ** 2) @ z
    information = np.block([[x.T * mean.curvatures @ x, crossed], [crossed.T, z.T * observed @ z]])
    penalty = np.concatenate([mean.penalties.diagonal(), dispersion.penalties.diagonal()])
    if (
        np.all(alpha <= solution.least * (1 + 1e-9))
        or np.linalg.eigvalsh(information + np.diag(penalty))[0] <= 0
    ):
        return None
    bread = invert(information, penalty)
    root = bread.root
    if sandwich is not None:
        root = sandwich_root([mean.row_scores, dispersion.row_scores], bread, penalty, sandwich)
    return [root[: x.shape[1]], root[x.shape[1] :]]


@record("count-glm")
class CountGlm(Glm):
    """`variance` is the model of log α, with no coefficients under the Poisson law. The scale's limits are α's."""

    start: float = 0.0  # the count is the response less this

    def _log(self, part: Part, design: Design) -> FloatArray:
        """The logarithm of the part's expected value."""
        linear, offset = self.part(part), design.offset(part)
        found = design.times(part, linear.coefficients)[0] + (0.0 if offset is None else offset)
        for effects in linear.random:
            found += effects.mean(design) + effects.spread_if_new(design) / 2
        return found

    def _alpha(self, design: Design) -> FloatArray:
        if not len(self.variance.coefficients):
            return np.zeros(len(design))
        limits = np.log(self.least_scale), np.log(self.most_scale)
        return np.exp(np.clip(self._log("variance", design), *limits))

    def predict(self, design: Design) -> Density:  # type: ignore[override]
        uncertain = self.mean.uncertainties(design, "mean", self.predictive)
        return self.around(self._log("mean", design), uncertain, design)

    def error_ratio(self, design: Design) -> float:
        if self.predictive:
            return 1.0
        levels = self.mean.uncertainties(design, "mean", predictive=False)
        variance = 1 / _mean(self._log("mean", design)) + self._alpha(design) + np.sum(levels, axis=0)
        return float(np.mean(1 + self.mean.fit_variances(design, "mean", self.mean.random) / variance))

    def around(self, log_mean: FloatArray, uncertain: list[FloatArray], design: Design) -> Density:
        """The law with that log mean, and with the variances of `LinearPredictor.uncertainties`."""
        if not uncertain:
            return CountLaw(_mean(log_mean), self._alpha(design), self.start)
        # The random effects' variances must leave the expected count as it is.
        levels = np.minimum(np.sum(uncertain[: len(self.mean.random)], axis=0), MOST_VARIANCE)
        centre = CountLaw(_mean(log_mean - levels / 2), self._alpha(design), self.start)
        return UncertainCounts(centre, np.sum(uncertain, axis=0))


def _like_new_rows(glm: CountGlm, solution: CountSolution, sample: Sample, seed: int) -> Density:
    """Each row's law without it, and with an error as large as a new row's."""
    state, shares = solution.mean, error_shares(glm.mean, sample)
    mean = _mean(state.held_out(sample.splitter.leave_out(seed)))
    mean += (1 - np.sqrt(shares.total)) * (solution.y - mean)
    left = np.maximum(1 - state.curvatures * state.basis.norms(state.inverse), LEAST_LEFT)
    noise = 1 / _mean(state.eta) + solution.alpha
    unknown = held_out_uncertainty(glm.mean, sample.design, glm.predictive, noise, left, shares)
    return glm.around(np.log(mean), unknown, sample.design)


def check_offset(sample: Sample) -> None:
    """Refuse an exposure that was given without its logarithm."""
    design, y = sample.design, sample.y
    offset = design.offset("mean")
    if offset is None or np.ptp(offset) < PLAUSIBLE_OFFSETS:
        return

    def deviance(shift: FloatArray) -> float:
        log_mean = shift - scipy.special.logsumexp(shift) + np.log(y.sum())
        return float(np.sum(scipy.special.xlogy(y, y) - y * log_mean))

    labels = design.encoder.offsets["mean"]
    label = max(labels, key=lambda name: np.ptp(design.values[name]))
    own = design.values[label]
    remedy = f"For an exposure, write offset(log{label.removeprefix('offset')})"
    if np.ptp(offset) > np.ptp(LOG_MEANS):
        raise LcpiError(
            f"term {label!r} is added to the log of the mean, and runs from {own.min():g} to {own.max():g}, which no "
            f"counts could follow. {remedy}."
        )
    if own.min() > 0 and deviance(offset) > 10 * deviance(offset - own + np.log(own)):
        warn(
            f"term {label!r} is added to the log of the mean, but its logarithm fits the counts far better. {remedy}."
        )


def _warn_of_zero_means(solution: CountSolution, design: Design) -> None:
    zero = _mean(solution.mean.eta) < ALL_BUT_ZERO * solution.y.mean()
    if not zero.any() or np.all(solution.mean.estimate().inverse.diagonal() < 1 / np.sqrt(ALL_BUT_ZERO)):
        return
    levels = [
        f"{label} = {factor.levels[code]}"
        for label, factor in design.encoder.factors.items()
        if isinstance(factor, Categorical)
        for code in np.setdiff1d(design.values[label], design.values[label][~zero])
    ]
    warn(
        f"every count is 0 in {counted(int(zero.sum()))}{f' ({listing(levels)})' if levels else ''} that the terms can "
        "single out, so a coefficient is really infinite, and the estimates and tests that involve it mean nothing. "
        "Merge those levels with others, or make the factor a random effect, as in (1 | group)."
    )


@dataclass
class CountLearner(GlmLearner):
    """`learner="glm"` with a count family."""

    overdispersed: bool = False
    start: float = 0.0
    has_robust_fit = False
    takes_offset = True

    def fit(self, sample: Sample, robust: bool, seed: int) -> dict[str, Fit]:
        sandwich, design = sandwich_for(sample, self.cov_type), sample.design
        if not np.any(sample.y > self.start):
            raise LcpiError("every count is 0, so there is nothing to fit.")
        bases = make_bases(design, sandwich is not None)
        counts = sample.with_response(sample.y - self.start)
        check_offset(counts)
        solution = solve_counts(
            bases[0], bases[1] if self.overdispersed else None, counts, design.offset("mean")
        )
        roots, parts = _joint_roots(solution, sandwich), [NO_COEFFICIENTS, NO_COEFFICIENTS]
        for index, state in enumerate(filter(None, [solution.mean, solution.dispersion])):
            estimate = (
                state.estimate(sandwich)
                if roots is None
                else replace(state.estimate(), sandwich=roots[index])
            )
            parts[index] = formula_part(state.basis, estimate, design, PARTS[index])
        most = min(SCALE_MARGIN**2 * max(float(solution.alpha.max()), solution.least), MOST_DISPERSION)
        glm = CountGlm(
            parts[0],
            parts[1],
            solution.least,
            most,
            self.cov_type,
            np.inf if self.predictive else None,
            self.start,
        )

        held_out = once(partial(_like_new_rows, glm, solution, sample, seed))
        _warn_of_zero_means(solution, design)
        law = "negative binomial" if self.overdispersed else "Poisson"
        return {"GLM": Fit(glm, held_out, "GLM with a log link", solution.converged, own_law=law)}


NO_COEFFICIENTS = LinearPredictor(
    np.zeros(0), np.zeros((0, 0)), np.zeros(0, dtype=bool), np.zeros((0, 0)), np.zeros(0), False
)
