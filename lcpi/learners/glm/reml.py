"""The iteration of the double GLM.

It alternates weighted least squares for the mean with a Gamma GLM (log link, weights 1 - h, dispersion 2)
for r² / (1 - h), where h is the leverage. The fixed point is the REML estimate. With a t law, the mean's
weights are those of EM, and the Gamma deviance gives way to the t's.
"""

from dataclasses import dataclass

import numpy as np

from lcpi._arrays import FloatArray, robust_spread
from lcpi.formula.smooths import UNPENALISED
from lcpi.learners.base import refuse_perfect_fit, scale_floor
from lcpi.learners.glm.basis import Basis
from lcpi.learners.glm.smoothness import Penalties, inverse_root
from lcpi.learners.noise.student import fit_student

MAX_ITERATIONS = 300
TOLERANCE = 1e-8  # on the change in log σ², and in the mean over σ
SETTLING, FREEZING = 20, 60  # the penalties slow down, then stop, since they can cycle
LEAST_WEIGHT = 1e-6  # of a row that the mean fits exactly, which says nothing of the variance
START_DF = 4.0
MANY_ROWS = 2_000  # for each coefficient


@dataclass(frozen=True)
class Estimate:
    """One part's coefficients in its basis, a root of their covariance, and each one's degrees of freedom."""

    coefficients: FloatArray
    root: FloatArray
    edf: FloatArray


def _estimate(
    coefficients: FloatArray, information: FloatArray, penalty: FloatArray, inflation: float
) -> Estimate:
    root = inverse_root(information + np.diag(penalty))
    return Estimate(coefficients, root * np.sqrt(inflation), 1 - penalty * np.sum(root**2, axis=1))


class DoubleGlm:
    """The state of one fit. y is held as its least-squares residual, in units of its spread."""

    def __init__(self, mean: Basis, variance: Basis, y: FloatArray, robust: bool) -> None:
        self.mean, self.variance, self.rows = mean, variance, len(y)
        self.df = START_DF if robust else np.inf
        free = mean.blocks == UNPENALISED
        self.origin = float(y.mean()) if mean.intercept else 0.0
        self.base, residuals = np.zeros(len(free)), y - self.origin
        largest = np.abs(residuals).max()  # keeps the squares finite in any units
        for _ in range(2):  # the second pass removes the first's rounding, which a perfect fit would show
            step = np.where(free, mean.transposed_times(residuals), 0)
            self.base, residuals = self.base + step, residuals - mean.times(step)
            self.unit = float(
                largest * np.sqrt(np.sum((residuals / largest) ** 2) / (self.rows - free.sum()))
            )
            if self.unit > 1e-4 * largest:
                break
        refuse_perfect_fit(y, self.unit)
        self.floor = (scale_floor(y, self.unit) / self.unit) ** 2
        self.residuals = residuals / self.unit
        self.beta = np.zeros(len(free))
        self.information = mean.products
        self.mean_penalties = Penalties(mean, self.information, 1e-3)
        level = self._constant_variance_start()

        # Without an intercept, the units of y stay in log σ² as an offset.
        self.offset = 0.0 if variance.intercept else -2 * np.log(self.unit)
        constant = variance.transposed_times(np.full(self.rows, level - self.offset))
        self.gamma = np.where(variance.blocks == UNPENALISED, constant, 0)
        self.eta = variance.times(self.gamma) + self.offset
        self.variance_penalties: Penalties | None = None
        self.dispersion = 1.0
        self.converged = self._iterate()

    def _robust_weights(self, squares: FloatArray) -> FloatArray | float:
        return 1.0 if np.isinf(self.df) else (self.df + 1) / (self.df + squares)

    def _mean_step(self, weights: FloatArray | float, pace: float) -> FloatArray:
        """Penalised least squares with `self.information`. Returns the change in the fitted values."""
        score = self.mean.transposed_times(weights * self.residuals)
        self.mean_penalties.update(self.information, score, self.beta, pace)
        penalty = self.mean_penalties.diagonal()
        self.root = inverse_root(self.information + np.diag(penalty))
        step = self.root @ (self.root.T @ (score - penalty * self.beta))
        change = self.mean.times(step)
        self.beta = self.beta + step
        self.residuals -= change
        return change

    def _constant_variance_start(self) -> float:
        """Fit the mean first, or the variance would explain its curvature and its outliers. Returns log σ²."""
        robust, products, variance = np.isfinite(self.df), self.information, 1.0
        if not (robust or self.mean_penalties):
            return 0.0
        for iteration in range(60):
            weights = self._robust_weights(self.residuals**2 / variance) / variance
            self.information = self.mean.gram(np.asarray(weights)) if robust else products / variance
            self._mean_step(weights, pace=float(iteration > 0))
            used = len(self.beta) - self.mean_penalties.diagonal() @ np.sum(self.root**2, axis=1)
            spread = robust_spread(self.residuals) ** 2 if robust else np.mean(self.residuals**2)
            previous, variance = variance, max(spread * self.rows / max(self.rows - used, 1), self.floor)
            self.mean_penalties.log_weights -= np.log(variance / previous)
            if iteration > 0 and abs(np.log(variance / previous)) < 0.05:
                break
        return float(np.log(variance))

    def _iterate(self) -> bool:
        stride, drift = 1.0, np.inf
        previous: FloatArray = np.zeros(0)
        # X'WX and the leverages are dear. They are kept while the change in W cannot matter.
        allowed_drift = min(0.02, 1e-7 * self.rows / len(self.beta)) if np.isinf(self.df) else 0.0
        for iteration in range(MAX_ITERATIONS):
            pace = 1.0 if iteration < SETTLING else 0.5 if iteration < FREEZING else 0.0
            precision = np.exp(-self.eta)
            self.weights = precision
            if np.isfinite(self.df):
                self.weights = precision * self._robust_weights(self.residuals**2 * precision)
            refresh = drift > allowed_drift or (pace > 0 and bool(self.mean_penalties))
            if refresh:
                self.information, drift = self.mean.gram(self.weights), 0.0
            change = self._mean_step(self.weights, pace)
            moved = float(np.sqrt(change @ (change * self.weights) / self.rows))
            if refresh:
                self.one_minus_leverage = np.maximum(
                    1 - self.weights * self.mean.norms(self.root), LEAST_WEIGHT
                )
                exact = self.one_minus_leverage <= LEAST_WEIGHT
            self.squares = self.residuals**2 / self.one_minus_leverage + self.floor
            if exact.any():
                self.squares[exact] = np.exp(np.mean(self.eta[~exact])) if not exact.all() else 1.0
            if np.isfinite(self.df):
                self.df = fit_student(self.squares * precision, self.one_minus_leverage)[0]

            gamma, eta = self._variance_fit(pace, precision, refresh)
            step = eta - self.eta
            size = float(np.abs(step).max())
            if len(previous) and step @ previous < -0.5 * (previous @ previous):
                stride = max(stride / 2, 0.1)  # the two parts are overshooting each other
            self.gamma, self.eta = self.gamma + stride * (gamma - self.gamma), self.eta + stride * step
            previous, drift = step, drift + stride * size
            if max(size, moved) < TOLERANCE:
                return True
        return max(size, moved) < 1e3 * TOLERANCE

    def _deviance(self, eta: FloatArray, precision: FloatArray | None = None) -> tuple[float, FloatArray]:
        """-2 log likelihood in log σ², up to a constant, and the standardised squares."""
        squares = self.squares * (np.exp(np.minimum(-eta, 300)) if precision is None else precision)
        misfit = squares if np.isinf(self.df) else (self.df + 1) * np.log1p(squares / self.df)
        return float(self.one_minus_leverage @ eta + self.one_minus_leverage @ misfit), squares

    def variance_scores(self, squares: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Each row's first and (negated) second derivative of the log likelihood in log σ²."""
        half = 0.5 * self.one_minus_leverage
        if np.isinf(self.df):
            curvature = half * squares
            return curvature - half, curvature
        pull = half * squares * self._robust_weights(squares)
        return pull - half, pull * self.df / (self.df + squares)

    def _variance_fit(
        self, pace: float, precision: FloatArray, refresh: bool
    ) -> tuple[FloatArray, FloatArray]:
        """Newton's method with step halving. For given residuals the problem is convex."""
        basis, gamma, eta = self.variance, self.gamma, self.eta
        deviance, squares = self._deviance(eta, precision)
        # With many rows the expected information is nearly the observed, and needs no pass over them.
        many = self.rows > MANY_ROWS * len(gamma) and np.isinf(self.df)
        if refresh:
            self.fisher = basis.gram(0.5 * self.one_minus_leverage, 0.02 if many else 0.0)
        if self.variance_penalties is None:
            self.variance_penalties = Penalties(basis, self.fisher, 1.0)
            self.hessian, self.last_sizes = self.fisher, (np.inf, np.inf)
        for attempt in range(30):
            scores, curvatures = self.variance_scores(squares)
            score = basis.transposed_times(scores)
            if attempt == 0 and pace and self.variance_penalties:
                # Heavy tails make the squares noisier than the normal law says; believing it would overfit.
                expected = 1 if np.isinf(self.df) else self.df / (self.df + 3)
                self.dispersion = max(
                    2 * (scores @ scores) / (self.one_minus_leverage @ self.one_minus_leverage) / expected,
                    1.0,
                )
                information = self.fisher * expected / self.dispersion
                self.variance_penalties.update(information, score / self.dispersion, gamma, pace)
            penalty = self.dispersion * self.variance_penalties.diagonal()
            if not many or self.last_sizes[1] > self.last_sizes[0] * (0.7 if attempt else 0.25):
                self.hessian = basis.gram(curvatures) + 1e-6 * self.fisher
            self.variance_root = inverse_root(self.hessian + np.diag(penalty))
            step = self.variance_root @ (self.variance_root.T @ (score - penalty * gamma))
            change = basis.times(step)
            size = float(np.abs(change).max())
            self.last_sizes = self.last_sizes[1], size
            if size < 1e-3:  # so near the optimum that the step cannot fail
                return gamma + step, eta + change
            length, before = min(1.0, 5 / size), deviance + penalty @ gamma**2
            for _ in range(25):
                trial = gamma + length * step, eta + length * change
                deviance, squares = self._deviance(trial[1])
                if deviance + penalty @ trial[0] ** 2 <= before + 1e-12 * abs(before):
                    break
                length /= 2
            gamma, eta = trial
            if size < 0.1:
                break
        return gamma, eta

    def _inflation(self) -> float:
        """How much less a t law tells of the mean than its weights claim."""
        return 1.0 if np.isinf(self.df) else (self.df + 3) / (self.df + 1)

    def mean_estimate(self) -> Estimate:
        """In the units of y, without `origin`."""
        found = _estimate(self.beta, self.information, self.mean_penalties.diagonal(), self._inflation())
        return Estimate(self.base + self.unit * found.coefficients, self.unit * found.root, found.edf)

    def variance_estimate(self) -> Estimate:
        """For log σ² in the units of y, without 2 log `unit` in the intercept."""
        assert self.variance_penalties is not None
        fisher = self.fisher if np.isinf(self.df) else self.fisher * self.df / (self.df + 3)
        penalty = self.dispersion * self.variance_penalties.diagonal()
        return _estimate(self.gamma, fisher, penalty, self.dispersion)

    def leave_one_out(self) -> tuple[FloatArray, FloatArray]:
        """Each row's residual and scale from a fit without it, by one Newton step, in the units of y."""
        residuals = self.residuals * (
            1 + self._inflation() * (1 - self.one_minus_leverage) / self.one_minus_leverage
        )
        scores, curvatures = self.variance_scores(self._deviance(self.eta)[1])
        reach = self.variance.norms(self.variance_root)
        eta = self.eta - np.clip(reach * scores / np.maximum(1 - reach * curvatures, 0.05), -3, 3)
        residuals[self.one_minus_leverage <= LEAST_WEIGHT] = np.nan
        return self.unit * residuals, self.unit * np.exp(eta / 2)
