"""The double GLM, y ~ N(Xβ, σ²) with log σ² = Zγ, fitted by REML with the solver of `engine.py`.

With sampling weights w, W = diag(w / σ²), and ridge penalties P on β and Q on γ, it minimises the restricted deviance

    Σ w log σ² + (y - Xβ)'W(y - Xβ) + β'Pβ + log det(X'WX + P) + γ'Qγ.

The scores of β and γ are uncorrelated, so the two take their steps in turn, which is quicker than a joint step:

- `fit_mean` solves the weighted least squares for β.
- `find_squares` finds each row's leverage h, and its squared residual d = r² / (1 - h), whose expectation is σ².
  Once σ̂ starts to collapse on tied responses, their d gain a floor (`ties.py`).
- γ steps toward a Gamma GLM of d with log link, weights 1 - h and dispersion 2.

Under a t law, W gains the EM weights (ν + 1) / (ν + r²/σ²), ν is estimated from d, and the t's deviance takes the
place of the Gamma's. A random effect is one more block of β or γ, whose penalty is its precision (`covariances.py`).

References
----------
Smyth (2002), "An efficient algorithm for REML in heteroscedastic regression", for the REML equations.
Lange, Little and Taylor (1989), "Robust statistical modeling using the t distribution", for the t weights.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from lcpi._arrays import FloatArray, robust_spread
from lcpi.families.t import fit_student, least_df
from lcpi.formula.smooths import UNPENALISED
from lcpi.linear.engine import Gain, Solver
from lcpi.linear.leave_out import LEAST_WEIGHT
from lcpi.linear.newton import Derivatives, LinearPart
from lcpi.linear.random.levels import AnyBasis, LevelBasis
from lcpi.samples.sample import Sample, refuse_perfect_fit, scale_floor
from lcpi.samples.ties import least_scales

START_DF = 4.0  # heavy enough that outliers cannot drag the first fit
MOST_START_STEPS = 60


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
    # From the residuals of a first fit, the least σ that each row can vouch for; None if no response is tied.
    least_scales: Callable[[FloatArray], FloatArray] | None = None
    tied_floor: FloatArray | None = None  # their squares over unit², which `fit_normal` finds
    is_fold: bool = False

    @staticmethod
    def of(mean: AnyBasis, variance: AnyBasis, sample: Sample) -> "Problem":
        y, free = sample.y, mean.blocks == UNPENALISED
        origin = float(y.mean()) if mean.intercept else 0.0
        coefficients, residuals = np.zeros(len(free)), y - origin
        largest = np.abs(residuals).max()  # keeps the squares finite in any units
        refuse_perfect_fit(y, largest)
        for _ in range(2):  # the second pass removes the first's rounding, which a perfect fit would show
            step = np.where(free, mean.transposed_times(residuals), 0)
            coefficients = coefficients + step
            residuals = residuals - mean.times(step)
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
            is_fold=sample.is_fold,
        )

    @property
    def shift(self) -> float:
        """What the intercept of log σ² takes up: the units of y, and the average of the offset."""
        average = np.max(self.offset) + np.log(np.mean(np.exp(self.offset - np.max(self.offset))))
        return float(2 * np.log(self.unit) - average) if self.variance.intercept else 0.0

    def weighted(self, values: FloatArray) -> FloatArray:
        return values * self.weights if isinstance(self.weights, np.ndarray) else values

    def constant_variance(self, log_variance: float) -> LinearPart:
        """The log σ² that comes nearest to a constant."""
        offset = self.offset + self.shift - 2 * np.log(self.unit)
        wanted = np.full(len(self.y), log_variance) + (offset if self.variance.intercept else 0)
        return replace(LinearPart.from_eta(self.variance, wanted, offset), first_penalty=1.0)


def t_weights(squares: FloatArray, df: float) -> FloatArray | float:
    """From each row's squared residual over σ²."""
    return 1.0 if np.isinf(df) else (df + 1) / (df + squares)


def t_efficiency(df: float) -> float:
    """The information on log σ² under a t law, over that under the normal."""
    return 1.0 if np.isinf(df) else df / (df + 3)


def excess_noise(squared_scores: float, squared_weights: float, df: float) -> float:
    """From the totals of those. Under heavy tails, the scores of log σ² are noisier than the law says."""
    return max(2 * squared_scores / squared_weights / t_efficiency(df), 1.0)


@dataclass(eq=False)
class NormalFit(Solver):
    """Its parts are the mean and log σ², for the problem's own y."""

    problem: Problem
    df: float = np.inf  # of the t law
    floored: bool = False  # whether tied responses had to be kept from collapsing σ̂
    # The data from which γ is fitted:
    squares: FloatArray = field(init=False)  # d
    one_minus_leverage: FloatArray = field(init=False)
    square_weights: FloatArray = field(init=False)  # that, times the sampling weight
    square_information: FloatArray = field(init=False)  # on log σ²
    _leverages: FloatArray | None = None  # from which those were found
    _precision: tuple[FloatArray, FloatArray] | None = None  # the latest log σ², and 1 / σ²

    @property
    def variance(self) -> LinearPart:
        return self.parts[1]

    @property
    def residuals(self) -> FloatArray:
        return self.problem.y - self.mean.eta

    @property
    def weights(self) -> FloatArray:
        """The diagonal of W."""
        return self.mean.rows.information

    @property
    def scale(self) -> FloatArray:
        """Each row's σ̂, in the units of y, before any offset."""
        return self.problem.unit * np.exp((self.variance.eta - self.problem.offset) / 2)

    def precision(self, log_variance: FloatArray) -> FloatArray:
        if self._precision is None or self._precision[0] is not log_variance:
            self._precision = log_variance, np.exp(np.minimum(-log_variance, 300))
        return self._precision[1]

    def iterate(self) -> Gain:
        """It ends with the mean, so that β is the weighted least-squares fit under the σ̂ that is reported."""
        return self.improve([self.variance]).plus(self.fit_mean())

    def fit_mean(self) -> Gain:
        gain = self.improve([self.mean])
        self.find_squares()
        return gain

    def leap(self, moves: list[FloatArray], times: float) -> None:
        super().leap(moves, times)
        self.fit_mean()

    def find_squares(self) -> None:
        """A row that the mean fits exactly is given the typical variance."""
        problem = self.problem
        precision = self.precision(self.variance.eta)
        is_new = self._leverages is not self.mean.leverages
        if is_new:
            self._leverages = self.mean.leverages
            self.one_minus_leverage = np.maximum(1 - self._leverages, LEAST_WEIGHT)
            self.square_weights = problem.weighted(self.one_minus_leverage)
        self.squares = self.residuals**2 / self.one_minus_leverage + problem.floor
        if problem.tied_floor is not None:
            self.floored = self.floored or bool(np.any(problem.tied_floor * precision > 1))
            self.squares += problem.tied_floor * self.floored
        if self.one_minus_leverage.min() <= LEAST_WEIGHT:
            exact = self.one_minus_leverage <= LEAST_WEIGHT
            self.squares[exact] = 1.0 if exact.all() else np.exp(np.mean(self.variance.eta[~exact]))
        if np.isfinite(self.df):
            self.df = fit_student(self.squares * precision, self.square_weights, problem.least_df)[0]
        if is_new or np.isfinite(self.df):
            self.square_information = self.square_weights * (t_efficiency(self.df) / 2)

    def log_likelihood(self, etas: list[FloatArray]) -> float:
        """Of the squares, since only log σ² needs a line search."""
        squares = self.squares * self.precision(etas[1])
        misfit = squares if np.isinf(self.df) else (self.df + 1) * np.log1p(squares / self.df)
        return -float(self.square_weights @ etas[1] + self.square_weights @ misfit) / 2

    def derivatives(self, part: LinearPart, is_joint: bool = False) -> Derivatives:
        precision, df = self.precision(self.variance.eta), self.df
        if part is self.mean:
            residuals = self.residuals
            weights = precision if np.isinf(df) else precision * t_weights(residuals**2 * precision, df)
            weights = self.problem.weighted(weights)
            return Derivatives(weights * residuals, weights)
        squares, half = self.squares * precision, self.square_weights / 2
        pulls = half * squares if np.isinf(df) else half * squares * t_weights(squares, df)
        scores = pulls - half
        curvature = pulls if np.isinf(df) else pulls * df / (df + squares)
        excess = 1.0
        if part.is_penalised:
            excess = excess_noise(
                float(scores @ scores), float(self.square_weights @ self.square_weights), df
            )
        return Derivatives(scores, self.square_information, [curvature], score_variance=excess)


def _start(problem: Problem, df: float, design_effect: float) -> tuple[NormalFit, float]:
    """The mean under a constant variance, and that log σ². Else the variance would explain curves and outliers."""
    basis = problem.mean
    rows = len(problem.y)
    robust = np.isfinite(df)
    mean = LinearPart(basis, np.zeros(len(basis.blocks)), np.zeros(rows), first_penalty=1e-3)
    constant = LinearPart(problem.variance, np.zeros(0), np.zeros(rows))
    fit = NormalFit(problem, df, parts=[mean, constant], design_effect=design_effect, is_fold=problem.is_fold)
    least = problem.floor + (0.0 if problem.tied_floor is None else problem.tied_floor.max() / 2)
    variance = 1.0
    for count in range(MOST_START_STEPS if robust or mean.is_penalised else 0):
        fit.is_near = count > 0
        fit.improve([mean])
        previous = variance
        variance = max(_residual_variance(fit), float(least))
        constant.eta = np.full(rows, np.log(variance))
        mean.penalties.divide(variance / previous)
        if count > 0 and abs(np.log(variance / previous)) < 0.05:
            break
    return fit, float(np.log(variance))


def _residual_variance(fit: NormalFit) -> float:
    mean, residuals = fit.mean, fit.residuals
    if np.isfinite(fit.df) and isinstance(
        mean.basis, LevelBasis
    ):  # small levels fit most rows all but exactly
        left = np.maximum(1 - mean.leverages, LEAST_WEIGHT)
        is_free = left >= min(float(np.median(left)), 0.3)
        return robust_spread(residuals[is_free] / np.sqrt(left[is_free])) ** 2
    spread = robust_spread(residuals) ** 2 if np.isfinite(fit.df) else float(np.mean(residuals**2))
    edf = len(mean.coefficients) - float(mean.penalty.shrinkage(mean.inverse).sum())
    return spread * len(residuals) / max(len(residuals) - edf, 1.0)


def fit_normal(problem: Problem, robust: bool, design_effect: float = 1.0) -> NormalFit:
    """With t noise if `robust`."""
    fit = None
    if problem.least_scales is not None and problem.tied_floor is None:
        fit, log_variance = _start(problem, np.inf, design_effect)
        floor = (problem.least_scales(problem.unit * fit.residuals) / problem.unit) ** 2
        fit.problem = problem = replace(problem, tied_floor=floor)
        if robust or np.exp(log_variance) <= floor.max():  # otherwise that start serves for the fit too
            fit = None
    if fit is None:
        fit, log_variance = _start(problem, START_DF if robust else np.inf, design_effect)
    fit.parts[1] = problem.constant_variance(log_variance)
    fit.is_near = True
    fit.fit_mean()
    fit.solve()
    return fit
