"""The solver of the double GLM: y ~ N(Xβ, σ²) with log σ² = Zγ.

With W = diag(1/σ²), and ridge penalties P on β and Q on γ, it minimises the restricted deviance

    Σ log σ² + (y - Xβ)'W(y - Xβ) + β'Pβ + log det(X'WX + P) + γ'Qγ.

Starting from the least-squares fit with a constant variance, it repeats these steps until nothing moves:

1. Choose P by REML (`smoothness.py`), and solve the weighted least squares for β.
2. Find each row's leverage h, and its squared residual d = r² / (1 - h), whose expectation is σ².
   Once σ̂ starts to collapse on tied responses, their d gain a floor (`ties.py`).
3. Choose Q by REML, and fit γ by a Gamma GLM of d with log link, weights 1 - h and dispersion 2.
4. Move γ all the way to that fit, or part of the way if the two parts have been overshooting each other.

Under a t law, W gains the EM weights (ν + 1) / (ν + r²/σ²), step 2 also estimates ν, and the t's deviance
takes the place of the Gamma's in step 3. Sampling weights multiply each row's weight in both parts. A random
effect is one more block of β or γ, whose penalty is its precision (`covariances.py`).

References
----------
Smyth (2002), "An efficient algorithm for REML in heteroscedastic regression", for the REML equations.
Lange, Little and Taylor (1989), "Robust statistical modeling using the t distribution", for the t weights.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial

import numpy as np

from lcpi._arrays import FloatArray, robust_spread
from lcpi._progress import pulse
from lcpi.families.t import fit_student, least_df
from lcpi.formula.smooths import UNPENALISED
from lcpi.linear.information import Information, Inverse, Penalty
from lcpi.linear.levels import AnyBasis, LevelBasis
from lcpi.linear.smoothness import Penalties
from lcpi.linear.step import NewtonStep, newton_step
from lcpi.samples.limits import refuse_perfect_fit, scale_floor
from lcpi.samples.sample import Sample
from lcpi.samples.ties import least_scales

MAX_ITERATIONS = 300
TOLERANCE = 1e-8  # on the change in log σ², and in the mean over σ
ERRORS_LEFT = 0.003  # with `MANY_ROWS`, a last step of under this many standard errors is enough
MIXED_TOLERANCE = 1e-5  # the same with random effects, where each iteration needs two factorisations
SETTLING, FREEZING = 20, 60  # iterations after which the penalties slow down, then stop, since they can cycle
LEAST_WEIGHT = 1e-6  # of a row that the mean fits exactly, which says nothing of the variance
START_DF = 4.0  # heavy enough that outliers cannot drag the first fit
MANY_ROWS = 2_000  # for each coefficient; the expected information then stands in for the observed


@dataclass(frozen=True)
class Problem:
    """The solver's inputs. y is held as its least-squares residual over `unit`, so that its units cannot matter."""

    mean: AnyBasis
    variance: AnyBasis
    y: FloatArray
    origin: float  # the mean of y, if the mean has an intercept
    least_squares: FloatArray  # the coefficients that were taken out of y
    unit: float  # the standard deviation of the least-squares residuals
    floor: float  # the least σ², over unit²
    least_df: float
    weights: FloatArray | float  # the sampling weights
    offset: FloatArray | float  # of log σ²
    design_effect: float = 1.0  # penalties are chosen as if the rows held this many times less information
    # From the residuals of a first fit, the least σ that each row can vouch for; None if no response is tied.
    least_scales: Callable[[FloatArray], FloatArray] | None = None
    tied_floor: FloatArray | None = None  # their squares over unit², which `solve` finds

    @staticmethod
    def of(mean: AnyBasis, variance: AnyBasis, sample: Sample) -> "Problem":
        y, free = sample.y, mean.blocks == UNPENALISED
        origin = float(y.mean()) if mean.intercept else 0.0
        coefficients, residuals = np.zeros(len(free)), y - origin
        largest = np.abs(residuals).max()  # keeps the squares finite in any units
        refuse_perfect_fit(y, largest)
        for _ in range(2):  # the second pass removes the first's rounding, which a perfect fit would show
            step = np.where(free, mean.transposed_times(residuals), 0)
            coefficients, residuals = coefficients + step, residuals - mean.times(step)
            unit = float(largest * np.sqrt(np.sum((residuals / largest) ** 2) / (len(y) - free.sum())))
            if unit > 1e-4 * largest:
                break
        refuse_perfect_fit(y, unit)
        floor = (scale_floor(y, unit) / unit) ** 2
        weights = 1.0 if sample.weights is None else sample.weights
        return Problem(
            mean=mean,
            variance=variance,
            y=residuals / unit,
            origin=origin,
            least_squares=coefficients,
            unit=unit,
            floor=floor,
            least_df=least_df(sample.has_spike),
            weights=weights,
            offset=sample.design.offset_or_zero("variance"),
            least_scales=None if sample.ties is None else partial(least_scales, sample.ties, y=y),
        )

    @property
    def shift(self) -> float:
        """What the intercept of log σ² takes up: the units of y, and the average of the offset."""
        average = np.max(self.offset) + np.log(np.mean(np.exp(self.offset - np.max(self.offset))))
        return float(2 * np.log(self.unit) - average) if self.variance.intercept else 0.0

    def weighted(self, values: FloatArray) -> FloatArray:
        return values * self.weights if isinstance(self.weights, np.ndarray) else values


@dataclass
class MeanState:
    """The current estimate of the mean."""

    beta: FloatArray
    residuals: FloatArray
    information: Information  # X'WX
    penalties: Penalties
    inverse: Inverse = field(init=False)  # of X'WX + P


@dataclass
class VarianceState:
    """The current estimate of log σ²."""

    gamma: FloatArray
    eta: FloatArray  # each row's log σ²
    fisher: Information  # the expected information under normal noise
    hessian: Information  # the observed information, when it was last computed
    penalties: Penalties
    inverse: Inverse = field(init=False)  # of the hessian plus Q
    dispersion: float = 1.0  # how much noisier the squared residuals are than their law says
    last_moves: tuple[float, float] = (np.inf, np.inf)  # the sizes of the last two Newton steps


@dataclass(frozen=True)
class SquaredResiduals:
    """The data of step 3, and their likelihood."""

    values: FloatArray  # r² / (1 - h)
    one_minus_leverage: FloatArray
    weights: FloatArray  # 1 - h times the sampling weight
    df: float  # of the t law; ∞ for the normal

    def deviance(self, eta: FloatArray, precision: FloatArray | None = None) -> tuple[float, FloatArray]:
        """-2 log likelihood of log σ², up to a constant, and the squares over σ²."""
        squares = self.values * (np.exp(np.minimum(-eta, 300)) if precision is None else precision)
        misfit = squares if np.isinf(self.df) else (self.df + 1) * np.log1p(squares / self.df)
        return float(self.weights @ eta + self.weights @ misfit), squares

    def derivatives(self, squares: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Each row's first and (negated) second derivative of the log likelihood in log σ²."""
        half = 0.5 * self.weights
        if np.isinf(self.df):
            curvature = half * squares
            return curvature - half, curvature
        weighted = half * squares * _t_weights(squares, self.df)
        return weighted - half, weighted * self.df / (self.df + squares)

    @property
    def efficiency(self) -> float:
        """The information on log σ², over that of normal noise."""
        return 1.0 if np.isinf(self.df) else self.df / (self.df + 3)


@dataclass(frozen=True)
class Solution:
    """Where the iteration stopped."""

    problem: Problem
    mean: MeanState
    variance: VarianceState
    squares: SquaredResiduals
    weights: FloatArray  # the diagonal of W
    floored: bool  # whether tied responses had to be kept from collapsing σ̂
    converged: bool

    @property
    def scale(self) -> FloatArray:
        """Each row's σ̂, in the units of y, before any offset."""
        return self.problem.unit * np.exp((self.variance.eta - self.problem.offset) / 2)


def _t_weights(squares: FloatArray, df: float) -> FloatArray | float:
    return 1.0 if np.isinf(df) else (df + 1) / (df + squares)


def _mean_step(problem: Problem, mean: MeanState, weights: FloatArray | float, pace: float) -> FloatArray:
    """Step 1, with the information that `mean` holds. Returns the change in the fitted values."""
    basis = problem.mean
    score = basis.transposed_times(weights * mean.residuals)
    mean.penalties.update(mean.information, score, mean.beta, pace, problem.design_effect)
    step = newton_step(basis, mean.information, score, mean.beta, mean.penalties.penalty)
    mean.inverse, mean.beta = step.inverse, mean.beta + step.move
    mean.residuals -= step.change
    return step.change


def _start_mean(problem: Problem, df: float) -> tuple[MeanState, float]:
    """The mean under a constant variance, and that log σ². Else the variance would explain curves and outliers."""
    basis, rows, robust = problem.mean, len(problem.y), np.isfinite(df)
    variance: float = 1.0
    penalties = Penalties(basis, basis.products, 1e-3)
    least = problem.floor + (0.0 if problem.tied_floor is None else problem.tied_floor.max() / 2)
    mean = MeanState(np.zeros(len(basis.blocks)), problem.y.copy(), basis.products, penalties)
    for iteration in range(60 if robust or penalties else 0):
        weights = problem.weights * _t_weights(mean.residuals**2 / variance, df) / variance
        mean.information = (
            basis.gram(weights) if isinstance(weights, np.ndarray) else basis.products / variance
        )
        _mean_step(problem, mean, weights, pace=float(iteration > 0))
        edf = float(len(mean.beta) - penalties.penalty.shrinkage(mean.inverse).sum())
        spread = robust_spread(mean.residuals) ** 2 if robust else np.mean(mean.residuals**2)
        if robust and isinstance(basis, LevelBasis):  # small levels fit most rows all but exactly
            left = 1 - weights * basis.norms(mean.inverse)
            free = left >= min(float(np.median(left)), 0.3)
            spread = robust_spread(mean.residuals[free] / np.sqrt(np.maximum(left[free], LEAST_WEIGHT))) ** 2
            edf = 0.0
        previous, variance = variance, max(float(spread * rows / max(float(rows - edf), 1.0)), float(least))
        penalties.divide(variance / previous)
        if iteration > 0 and abs(np.log(variance / previous)) < 0.05:
            break
    return mean, float(np.log(variance))


def _start(problem: Problem, df: float) -> tuple[Problem, MeanState, float]:
    """`_start_mean`, and the problem with its floor for ties. The fit that finds that floor often serves for both."""
    if problem.least_scales is not None and problem.tied_floor is None:
        mean, log_variance = _start_mean(problem, np.inf)
        floor = (problem.least_scales(problem.unit * mean.residuals) / problem.unit) ** 2
        problem = replace(problem, tied_floor=floor)
        if np.isinf(df) and np.exp(log_variance) > floor.max():
            return problem, mean, log_variance
    return problem, *_start_mean(problem, df)


def constant_variance(problem: Problem, log_variance: float) -> tuple[FloatArray, FloatArray]:
    """The γ that comes nearest to a constant, and each row's log σ² under it."""
    basis = problem.variance
    offset = problem.offset + problem.shift - 2 * np.log(problem.unit)
    constant = basis.transposed_times(
        np.full(len(problem.y), log_variance if basis.intercept else log_variance - offset)
    )
    gamma = np.where(basis.blocks == UNPENALISED, constant, 0)
    return gamma, basis.times(gamma) + offset


def _squared_residuals(
    problem: Problem,
    residuals: FloatArray,
    one_minus_leverage: FloatArray,
    eta: FloatArray,
    df: float,
    floored: bool,
) -> SquaredResiduals:
    """Step 2. A row that the mean fits exactly is given the typical variance."""
    squares = residuals**2 / one_minus_leverage + problem.floor
    if floored and problem.tied_floor is not None:
        squares += problem.tied_floor
    if one_minus_leverage.min() <= LEAST_WEIGHT:
        exact = one_minus_leverage <= LEAST_WEIGHT
        squares[exact] = np.exp(np.mean(eta[~exact])) if not exact.all() else 1.0
    weights = problem.weighted(one_minus_leverage)
    if np.isfinite(df):
        df = fit_student(squares * np.exp(-eta), weights, problem.least_df)[0]
    return SquaredResiduals(squares, one_minus_leverage, weights, df)


def variance_step(
    problem: Problem,
    variance: VarianceState,
    data: SquaredResiduals,
    precision: FloatArray,
    pace: float,
    reuses_hessian: bool,
) -> tuple[FloatArray, FloatArray]:
    """Step 3, by Newton's method with step halving; the problem is convex. Returns the new γ and log σ²."""
    basis, gamma, eta = problem.variance, variance.gamma, variance.eta
    deviance, squares = data.deviance(eta, precision)
    for attempt in range(30):
        scores, curvatures = data.derivatives(squares)
        score = basis.transposed_times(scores)
        if attempt == 0 and pace and variance.penalties:
            # Heavy tails make the squares noisier than the normal law says; believing it would overfit.
            expected = data.weights @ data.weights
            variance.dispersion = max(float(2 * (scores @ scores) / expected / data.efficiency), 1.0)
            information = variance.fisher * data.efficiency / variance.dispersion
            variance.penalties.update(
                information, score / variance.dispersion, gamma, pace, problem.design_effect
            )
        penalty = variance.penalties.penalty * variance.dispersion
        earlier_move, last_move = variance.last_moves
        stopped_shrinking = last_move > earlier_move * (0.7 if attempt else 0.25)
        if not reuses_hessian or stopped_shrinking:
            # A little of the expected information keeps the observed one positive.
            variance.hessian = basis.gram(curvatures + 5e-7 * data.weights)
        step = newton_step(basis, variance.hessian, score, gamma, penalty)
        size = step.size
        variance.inverse, variance.last_moves = step.inverse, (variance.last_moves[1], size)
        if size < 1e-3:  # so near the optimum that the step cannot fail
            return gamma + step.move, eta + step.change
        gamma, eta, deviance, squares = _downhill(step, data, gamma, eta, deviance, penalty)
        if size < 0.1:
            break
    return gamma, eta


def _downhill(
    step: NewtonStep,
    data: SquaredResiduals,
    gamma: FloatArray,
    eta: FloatArray,
    deviance: float,
    penalty: Penalty,
) -> tuple[FloatArray, FloatArray, float, FloatArray]:
    """Take as much of the step as helps. Returns γ, log σ², and what `data.deviance` gives for them."""

    @lru_cache(maxsize=1)  # the last trial is the one that is taken
    def after(share: float) -> tuple[FloatArray, FloatArray, float, FloatArray]:
        moved = eta + share * step.change
        return gamma + share * step.move, moved, *data.deviance(moved)

    def loss(share: float) -> float:
        new_gamma, _, new_deviance, _ = after(share)
        return float(new_deviance + penalty.quadratic(new_gamma))

    return after(step.halved(loss, float(deviance + penalty.quadratic(gamma))))


def solve(problem: Problem, robust: bool) -> Solution:
    """Fit the double GLM, with t noise if `robust`."""
    rows, df = len(problem.y), START_DF if robust else np.inf
    problem, mean, log_variance = _start(problem, df)
    tolerance = TOLERANCE if mean.penalties.covariances is None else MIXED_TOLERANCE
    gamma, eta = constant_variance(problem, log_variance)
    reuses_hessian = rows > MANY_ROWS * len(gamma) and not robust
    if reuses_hessian:
        tolerance = max(tolerance, ERRORS_LEFT / np.sqrt(rows))
    # X'WX and the leverages are dear, so they are kept while log σ² has drifted too little to matter.
    allowed_drift = 0.0 if robust else min(0.02, 1e-7 * rows / max(len(mean.beta), 1))
    drift: float = np.inf
    stride: float = 1.0
    floored = False
    previous: FloatArray = np.zeros(0)
    for iteration in range(MAX_ITERATIONS):
        pulse()
        pace = 1.0 if iteration < SETTLING else 0.5 if iteration < FREEZING else 0.0
        precision = np.exp(-eta)
        weights = problem.weighted(
            precision * _t_weights(mean.residuals**2 * precision, df) if robust else precision
        )
        if refresh := drift > allowed_drift or (pace > 0 and bool(mean.penalties)):
            mean.information, drift = problem.mean.gram(weights), 0.0
        change = _mean_step(problem, mean, weights, pace)
        moved = float(np.sqrt(change @ (change * weights) / rows))

        if refresh:
            one_minus_leverage = np.maximum(1 - weights * problem.mean.norms(mean.inverse), LEAST_WEIGHT)
            fisher = problem.variance.gram(
                0.5 * problem.weighted(one_minus_leverage), 0.02 if reuses_hessian else 0.0
            )
        if problem.tied_floor is not None and not floored:
            floored = bool(np.any(problem.tied_floor * precision > 1))
        squares = _squared_residuals(problem, mean.residuals, one_minus_leverage, eta, df, floored)
        df = squares.df

        if iteration == 0:
            penalties = Penalties(problem.variance, fisher, 1.0)
            variance = VarianceState(gamma, eta, fisher, fisher, penalties)
        variance.fisher = fisher
        best_gamma, best_eta = variance_step(problem, variance, squares, precision, pace, reuses_hessian)

        step = best_eta - eta
        size = float(np.abs(step).max())
        if len(previous) and step @ previous < -0.5 * (previous @ previous):
            stride = max(stride / 2, 0.1)
        variance.gamma, variance.eta = gamma, eta = gamma + stride * (best_gamma - gamma), eta + stride * step
        previous, drift = step, drift + stride * size
        if max(size, moved) < tolerance:
            break
    return Solution(
        problem, mean, variance, squares, weights, floored, max(size, moved) < max(1e3 * TOLERANCE, tolerance)
    )
