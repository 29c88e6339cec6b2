"""The solver of every GLM in memory.

A model has a linear predictor η = Xβ for its mean, and most have another, log α = Zγ, for their dispersion. With the
rows' weights w, and ridge penalties P and Q for any smooths and random effects, it maximises

    Σ w ℓ(y; η, log α) - β'Pβ / 2 - γ'Qγ / 2.

Each iteration does this:

1. Find each row's derivatives of ℓ. A subclass gives them: `normal.py`, `likelihood.py` or `drifting.py`.
2. Choose the penalties by REML, on the quadratic approximation that those define (`smoothness.py`).
3. Find the Newton step of all the predictors together (`newton.py`).
4. Halve that step until the objective rises.

It stops when a step gains nothing. With g the gradient and H the information, the fit has then `converged` if a whole
step would gain little: g'(H + P)⁻¹g / 2 < `small_gain`. A fit that reaches the cap has not.

REML for α, and Laplace's approximation for random effects, add -log det(X'WX + P) / 2 to the objective. They enter as
adjustments to the scores. Those and the penalties are held fixed during a step, so the iterations can zigzag or crawl:

- After a zigzag, whichever caused it, the penalties or the step, goes only half as far from then on. On few rows,
  REML's choice for α can jump between two values, and so have no fixed point. The halvings then home in on the jump.
- After a crawl in a straight line, the fit leaps to where it is heading, by Aitken's extrapolation.

References
----------
Breslow and Clayton (1993), "Approximate inference in generalized linear mixed models", for that choice of penalties.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from lcpi._arrays import FloatArray
from lcpi._errors import LcpiError
from lcpi._progress import pulse
from lcpi.linear.newton import LONGEST_MOVE, Derivatives, LinearPart, NewtonStep, newton_step
from lcpi.linear.random.laplace import LaplaceCorrection

MOST_ITERATIONS = 200
PATIENCE = 50  # iterations; a fit that takes more is on a ridge, and a small gradient is then enough
MOST_ROUGH_STEPS = 30  # within one iteration
HALVINGS = 25
RUNAWAY = 1e140  # a coefficient whose square is about to overflow
SETTLING = 6  # iterations, whose moves say nothing yet of the course
ZIGZAG, CRAWL = -0.5, 0.5  # a move over the one before; between these, the moves at least halve each time
STRAIGHT = 0.98  # the squared cosine between two moves that go the same way
LEAP_EVERY = 8  # iterations; the penalties need a few to settle after a leap
LONGEST_LEAP = 1.0  # in standard errors
SURE_MOVE = (
    0.01  # of any row's linear predictor; a shorter step cannot fail, and its gain may be lost in rounding
)

# A step that gains g in log likelihood is √(2g) standard errors long.
ROUGH_GAIN = (
    1e-3  # for each row; after a larger gain, the quadratic approximation is too poor to choose penalties on
)
SETTLED_GAIN = 5e-10  # for each row; the step then moves a typical fit by 3e-5 of the noise
SMALL_GAIN = 5e-5  # a hundredth of a standard error
FOLD_GAIN = 5e-3  # a tenth of a standard error, which no cross-validated figure would notice
EXACT_GAIN = 1e-12  # in all, where there are no penalties to settle


class Gain(NamedTuple):
    """In the objective, as the quadratic approximation predicts it."""

    made: float  # `promised`, times the share of the step that was taken
    promised: float  # by a whole step
    from_penalties: float = 0.0  # what it would have promised, had nothing but the penalties changed

    def plus(self, other: "Gain") -> "Gain":
        return Gain(*(ours + theirs for ours, theirs in zip(self, other, strict=True)))


@dataclass(eq=False, kw_only=True)
class Solver(ABC):
    """The state of a fit. The mean is its first part."""

    parts: list[LinearPart]
    design_effect: float = 1.0  # penalties are chosen as if the rows held this many times less information
    is_fold: bool = False  # of cross-validation
    is_near: bool = False  # to the maximum, so that penalties can be chosen
    step_share: float = 1.0  # of a Newton step, that is tried first
    penalty_share: float = 1.0  # of the way to the best penalties, that an iteration goes
    iterations: int = 0
    converged: bool = False
    _last_move: FloatArray | None = None
    small_gain: ClassVar[float] = SMALL_GAIN

    @abstractmethod
    def derivatives(self, part: LinearPart, is_joint: bool = False) -> Derivatives:
        """At the present estimate. In a joint step, the earlier parts already have theirs, and their leverages."""

    @abstractmethod
    def log_likelihood(self, etas: list[FloatArray]) -> float:
        """Up to a constant, if the parts had those linear predictors."""

    def laplace(self, part: LinearPart) -> LaplaceCorrection | None:
        """What -log det(X'WX + P) / 2 adds to the part's gradient, if it has random effects and W depends on η."""
        return None

    @property
    def mean(self) -> LinearPart:
        return self.parts[0]

    @property
    def is_penalised(self) -> bool:
        return any(part.is_penalised for part in self.parts)

    @property
    def _tolerance(self) -> float:
        return min(SETTLED_GAIN * len(self.mean.eta), self.small_gain) if self.is_penalised else EXACT_GAIN

    def solve(self, tolerance: float | None = None) -> None:
        tolerance = max(tolerance or self._tolerance, FOLD_GAIN * (self.is_fold and self.is_penalised))
        while self.iterations < MOST_ITERATIONS:
            pulse()
            may_stop = self.is_near or not self.is_penalised
            before = [part.coefficients for part in self.parts]
            gain = self.iterate()
            self.iterations += 1
            self.is_near = True
            is_small = bool(gain.promised < self.small_gain)
            is_enough = self.iterations > PATIENCE and gain.made < SMALL_GAIN and is_small
            if (gain.made < tolerance and may_stop) or is_enough:
                self.converged = is_small
                return
            self._adjust_course(
                [part.coefficients - old for part, old in zip(self.parts, before, strict=True)], gain
            )

    def _adjust_course(self, moves: list[FloatArray], gain: Gain) -> None:
        """Compare this iteration's moves with the last one's, in standard errors."""
        scaled = [
            move * np.sqrt(part.information.diagonal()) for part, move in zip(self.parts, moves, strict=True)
        ]
        move, last = np.concatenate(scaled), self._last_move
        self._last_move = move
        if self.iterations < SETTLING or last is None or not last.any():
            return
        rate = float(move @ last / (last @ last))
        if rate < ZIGZAG:
            if gain.from_penalties > gain.promised / 4:  # they caused half of the step's length
                self.penalty_share /= 2
            else:
                self.step_share /= 2
            return
        is_crawling = rate > CRAWL and (move @ last) ** 2 / (move @ move) / (last @ last) > STRAIGHT
        # Penalties that have zigzagged more than once would be thrown off by a leap.
        if is_crawling and self.iterations % LEAP_EVERY == 0 and self.penalty_share >= 0.5:
            still_to_come = rate / (1 - rate) if rate < 1 else np.inf  # the sum of a geometric series
            self.leap(moves, min(still_to_come, LONGEST_LEAP / float(np.linalg.norm(move))))
            self._last_move = None

    def leap(self, moves: list[FloatArray], times: float) -> None:
        changes = [part.basis.times(move) for part, move in zip(self.parts, moves, strict=True)]
        step = NewtonStep(moves, changes, 0.0)
        _move(self.parts, step, min(times, LONGEST_MOVE / _largest_change(self.parts, step)))

    def iterate(self) -> Gain:
        """New penalties can move the mean far. It takes that step alone, so that α is judged on a mean at its best."""
        if len(self.parts) == 1:
            return self.improve(self.parts)
        alone = self.improve([self.mean]) if self.mean.is_penalised else Gain(0.0, 0.0)
        return alone.plus(self.improve(self.parts))

    @np.errstate(all="ignore")  # a trial step may overflow, and is then halved
    def improve(self, parts: Sequence[LinearPart]) -> Gain:
        """Steps 1 to 4 for some of the parts, with the others held. A part on its own repeats a rough step."""
        is_joint, total = len(parts) > 1, Gain(0.0, 0.0)
        for count in range(1 if is_joint else MOST_ROUGH_STEPS):
            for part in parts:
                self._approximate(part, is_joint)
                earlier = part.penalties.penalty
                had_own_step = is_joint and part is self.mean
                if self.is_near and count == 0 and not had_own_step:
                    self.choose_penalties(part)
                part.invert()
                total = total.plus(Gain(0.0, 0.0, part.gain_since(earlier)))
            gain = self._take(parts, newton_step(parts))
            if not (
                np.isfinite(gain.promised)
                and all(np.abs(part.coefficients).max(initial=0) < RUNAWAY for part in parts)
            ):
                raise LcpiError(
                    "the estimates run off to infinity, since these rows cannot support the model. Use fewer terms or "
                    "random effects, or more rows."
                )
            total = total.plus(gain)
            if gain.made < ROUGH_GAIN * len(self.mean.eta) or parts[0].rows.is_least_squares:
                break
        return total

    def _approximate(self, part: LinearPart, is_joint: bool) -> None:
        part.approximate(self.derivatives(part, is_joint))
        part.laplace = self.laplace(part) if self.is_near else None
        if part.laplace is not None:
            part.score = part.score + part.laplace.score

    def choose_penalties(self, part: LinearPart) -> None:
        factor = part.rows.score_variance
        information = part.information if factor == 1 else part.information / factor
        shift = part.laplace and part.laplace.shift
        part.penalties.update(
            information, part.score / factor, part.coefficients, self.penalty_share, self.design_effect, shift
        )

    def _take(self, parts: Sequence[LinearPart], step: NewtonStep) -> Gain:
        """Step 4."""
        share, etas = 1.0, None
        if not parts[0].rows.is_least_squares:
            size = _largest_change(parts, step)
            share = min(self.step_share, LONGEST_MOVE / size)
            if size > SURE_MOVE:
                share, etas = self._line_search(parts, step, share)
        _move(parts, step, share, etas)
        return Gain(share * step.gain, step.gain)

    def _line_search(
        self, parts: Sequence[LinearPart], step: NewtonStep, share: float
    ) -> tuple[float, list[FloatArray]]:
        """The first share of the step that does not lower the objective, and the parts' η after it."""
        from_adjustments = 0.0  # over the whole step, in which they are linear
        for part, move, change in zip(parts, step.moves, step.changes, strict=True):
            from_adjustments += 0 if part.rows.adjustment is None else float(part.rows.adjustment @ change)
            from_adjustments += 0 if part.laplace is None else float(part.laplace.score @ move)

        def objective(share: float, etas: list[FloatArray]) -> float:
            moved = dict(zip(parts, etas, strict=True))
            value = self.log_likelihood([moved.get(part, part.eta) for part in self.parts])
            for part, move in zip(parts, step.moves, strict=True):
                value -= part.penalty.quadratic(part.coefficients + share * move) / 2
            return value + share * from_adjustments

        unmoved = [part.eta for part in parts]
        before = objective(0.0, unmoved)
        for _ in range(HALVINGS):
            etas = _after(parts, step, share)
            if objective(share, etas) >= before - 1e-12 * abs(before):
                return share, etas
            share /= 2
        return 0.0, unmoved


def _after(parts: Sequence[LinearPart], step: NewtonStep, share: float) -> list[FloatArray]:
    changes = step.changes if share == 1 else [share * change for change in step.changes]
    return [part.eta_after(change) for part, change in zip(parts, changes, strict=True)]


def _largest_change(parts: Sequence[LinearPart], step: NewtonStep) -> float:
    """In any row's linear predictor."""
    sizes = (np.abs(change).max() / part.unit for part, change in zip(parts, step.changes, strict=True))
    return max(*sizes, 1e-300)


def _move(
    parts: Sequence[LinearPart], step: NewtonStep, share: float, etas: list[FloatArray] | None = None
) -> None:
    for part, move, eta in zip(parts, step.moves, etas or _after(parts, step, share), strict=True):
        part.coefficients = part.coefficients + share * move
        part.eta = eta
