"""An effect that drifts: a chain of states for each level, one at each of its times.

Over a gap g, a state keeps a share ρ = exp(-κg) of the one before, and gains a shock of variance τ²(1 - ρ²). The
coordinates are log v, where v is that variance over a typical step, and log κ. Unlike τ², v stays finite as the chain
becomes a random walk.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from lcpi._arrays import FloatArray
from lcpi.linear.information import Inverse
from lcpi.linear.random.level_term import Slopes
from lcpi.linear.random.levels import Chains
from lcpi.linear.random.precisions import ChainPrecision, previous

LEAST_SHOCK, MOST_SHOCK = 1e-10, 1e8  # as a share of the sampling variance of a state
FASTEST = 12.0  # κ times a step, at which the states are all but independent
# The least κ times the span. One chain cannot tell a smaller one from a random walk. Several can: they differ by τ.
SLOWEST_ALONE, SLOWEST = 0.01, 1e-5
LONGEST_STEP = 2.5  # in either logarithm


class DriftTerm(NamedTuple):
    """It offers what a `LevelTerm` does."""

    span: slice
    chains: Chains
    covariance: FloatArray  # log v and log κ
    noise: float  # the sampling variance of a typical state

    @staticmethod
    def start(span: slice, chains: Chains, noise: float) -> "DriftTerm":
        """With a memory halfway, on the log scale, between a step and the span."""
        shock = min(noise, chains.most_shock / 4)
        return DriftTerm(span, chains, np.log([shock, (chains.step * chains.span) ** -0.5]), noise)

    def of(self, coefficients: FloatArray) -> FloatArray:
        return coefficients[self.span]

    def scaled(self, factor: float) -> "DriftTerm":
        return self._replace(covariance=self.covariance + np.log([factor, 1]), noise=self.noise * factor)

    @property
    def rate(self) -> float:
        """κ."""
        return float(np.exp(self.covariance[1]))

    @property
    def variance(self) -> float:
        """τ²."""
        return float(np.exp(self.covariance[0]) / -np.expm1(-2 * self.rate * self.chains.step))

    @property
    def precision(self) -> ChainPrecision:
        decays = self.rate * self.chains.gaps
        return ChainPrecision(
            np.exp(-decays), self.variance * -np.expm1(-2 * decays) + LEAST_SHOCK * self.noise
        )

    @property
    def limits(self) -> FloatArray:
        """Of each coordinate, 2 × 2."""
        slowest = SLOWEST_ALONE if np.isinf(self.chains.gaps).sum() == 1 else SLOWEST
        rates = [slowest / self.chains.span, FASTEST / min(self.chains.step, self.chains.usual_gap)]
        most = min(MOST_SHOCK * self.noise, self.chains.most_shock)
        return np.log([[min(LEAST_SHOCK * self.noise, most), most], rates])

    def derivatives(self) -> tuple[FloatArray, FloatArray]:
        """Of each link's ρ, and of the log variance of its shock: coordinates × states."""
        links, step = self.precision, self.rate * self.chains.step
        decays = self.rate * np.nan_to_num(self.chains.gaps, posinf=0.0)
        shocks = links.variances - LEAST_SHOCK * self.noise
        in_rate = 2 * self.variance * decays * links.correlations**2 - shocks * 2 * step / np.expm1(
            min(2 * step, 600)
        )
        return np.array([0 * decays, -decays * links.correlations]), np.array(
            [shocks, in_rate]
        ) / links.variances

    def slopes(self, best: FloatArray, inverse: Inverse, laplace: FloatArray | None) -> Slopes:
        links = self.precision
        states = self.of(best)
        correlations, log_variances = self.derivatives()

        def fall(squares: FloatArray, lagged: FloatArray) -> FloatArray:
            """In b'Pb, given each shock's square, and its product with the state before."""
            return log_variances @ (squares / links.variances) + 2 * correlations @ (lagged / links.variances)

        shocks, before = links.shocks(states), previous(states)
        from_laplace: FloatArray = np.zeros(2)
        if laplace is not None:
            shift = self.of(laplace)
            shifted = links.shocks(shift)
            from_laplace = -fall(2 * shocks * shifted, shocks * previous(shift) + shifted * before)
        expected = log_variances.sum(axis=1) - fall(
            *links.errors(inverse, self.span, given_dense=laplace is not None)
        )
        return Slopes(expected, fall(shocks**2, shocks * before), from_laplace, states)

    def parameterisation(self, slopes: Slopes) -> "DriftParameterisation":
        low, high = self.limits.T
        is_held = np.where(slopes.gradient > 0, self.covariance <= low + 1e-6, self.covariance >= high - 1e-6)
        return DriftParameterisation(self, np.eye(2)[~is_held])


@dataclass(frozen=True)
class DriftParameterisation:
    """The coordinates that are not held at a limit."""

    term: DriftTerm
    free: FloatArray  # a unit vector for each

    def __len__(self) -> int:
        return len(self.free)

    def changes(self) -> list[FloatArray]:
        return list(self.free)

    def curvature(self, gradient: FloatArray) -> FloatArray:
        return np.zeros((len(self), len(self)))

    def bounds(self) -> FloatArray:
        return np.clip(
            self.free @ (self.term.limits - self.term.covariance[:, None]), -LONGEST_STEP, LONGEST_STEP
        )

    def small_steps(self) -> list[float]:
        return [1e-3] * len(self)

    def moves(self, slopes: Slopes) -> list[FloatArray]:
        """-P⁻¹ times the change of P, times b. With P = L'V⁻¹L, that needs only solves with the bidiagonal L."""
        links, states = self.term.precision, slopes.pulls
        bands = np.array([np.ones(len(states)), -np.roll(links.correlations, -1)])
        shocks, moves = links.shocks(states), []

        def solved(values: FloatArray, transposed: str) -> FloatArray:
            return scipy.linalg.lapack.dtbtrs(bands, values, uplo="L", trans=transposed)[0]

        for correlations, log_variances in zip(
            *(self.free @ own for own in self.term.derivatives()), strict=True
        ):
            backward = solved(np.roll(correlations * shocks / links.variances, -1), "T")
            moves.append(
                solved(
                    links.variances * backward + log_variances * shocks + correlations * previous(states), "N"
                )
            )
        return moves

    def moved(self, step: FloatArray) -> FloatArray:
        return self.term.covariance + step @ self.free
