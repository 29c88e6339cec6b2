"""Choosing the covariances of random effects, on a quadratic approximation of the log likelihood.

A step is Fisher scoring on the deviance, in the coordinates that each term chooses for itself (`level_term.py`,
`drift_term.py`). The gradient needs the inverse only where the term's precision has entries. The curvature is the
average information, which needs only a solve for each parameter.

References
----------
Gilmour, Thompson and Cullis (1995), "Average information REML".
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy

from lcpi._arrays import FloatArray
from lcpi.linear.information import Information, Penalty, invert
from lcpi.linear.random.drift_term import DriftParameterisation, DriftTerm
from lcpi.linear.random.level_term import LevelTerm, Parameterisation, Slopes
from lcpi.linear.random.levels import LevelBasis
from lcpi.linear.random.precisions import BlockPrecision, Precision

Term: TypeAlias = LevelTerm | DriftTerm
AnyParameterisation: TypeAlias = Parameterisation | DriftParameterisation
SURE_GAIN = 1e-3  # in deviance; a step that promises less is not checked
MOST_BACKTRACKS = 8  # each takes a third of the step


class Quadratic(NamedTuple):
    """The log likelihood near some coefficients, without the penalty."""

    information: Information
    score: FloatArray
    coefficients: FloatArray
    # With `laplace.py`'s shift of the effects, the deviance is Laplace's. Without, it is REML's.
    laplace: FloatArray | None = None


class Scoring(NamedTuple):
    """What one step needs. The last four have an entry for each coordinate of each parameterisation."""

    slopes: list[Slopes]
    parameterisations: list[AnyParameterisation]
    moves: FloatArray  # coefficients × coordinates: the change in the effects' covariance, times Pb
    gradient: FloatArray
    curvature: FloatArray
    bounds: FloatArray


@dataclass(frozen=True)
class Covariances:
    """Of all the random effects of a basis."""

    basis: LevelBasis
    terms: tuple[Term, ...]

    @staticmethod
    def start(basis: LevelBasis, information: Information) -> "Covariances":
        """Independent effects that are shrunk by a half.

        Where the rows cannot tell the effects from the noise, the fit then stays between the two extremes.
        """
        terms: list[Term] = []
        for factor, span in basis.random:
            assert factor.effects is not None
            if factor.chains is not None:
                terms.append(DriftTerm.start(span, factor.chains, 1 / information.diagonal()[span].mean()))
                continue
            for columns in factor.effects.correlated:
                term = LevelTerm(span, factor.k, columns, np.eye(columns.stop - columns.start), 1.0)
                noise = _noise(term, information.diagonal())
                terms.append(term._replace(covariance=term.covariance * noise, noise=noise))
        return Covariances(basis, tuple(terms))

    def __mul__(self, factor: float) -> "Covariances":
        return replace(self, terms=tuple(term.scaled(factor) for term in self.terms))

    def penalty(self, ridge: FloatArray) -> Penalty:
        precisions: list[tuple[slice, Precision]] = []
        for factor, span in self.basis.random:
            terms = [term for term in self.terms if term.span == span]
            if isinstance(terms[0], DriftTerm):
                precisions.append((span, terms[0].precision))
                continue
            block = np.zeros((factor.k, factor.k))
            for term in terms:
                assert isinstance(term, LevelTerm)
                block[term.columns, term.columns] = term.precision
            precisions.append((span, BlockPrecision(block, factor.levels)))
        return Penalty(ridge, tuple(precisions))

    def moved(self, parameterisations: list[AnyParameterisation], step: FloatArray) -> "Covariances":
        steps = np.split(
            step, np.cumsum([len(parameterisation) for parameterisation in parameterisations])[:-1]
        )
        parts = zip(self.terms, parameterisations, steps, strict=True)
        return replace(
            self,
            terms=tuple(
                term._replace(covariance=parameterisation.moved(own)) for term, parameterisation, own in parts
            ),
        )

    def deviance(self, quadratic: Quadratic, penalty: Penalty) -> tuple[float, FloatArray]:
        """Up to a constant, and apart from what Laplace's shift adds. Also gives the best coefficients."""
        information, score, coefficients, laplace = quadratic
        inverse = invert(information, penalty)
        step = inverse @ (score - penalty @ coefficients)
        misfit = step @ (information @ step - 2 * score) + penalty.quadratic(coefficients + step)
        log_det = inverse.log_det if laplace is None else self.basis.given_fixed(information, penalty)[1]
        return float(misfit + log_det - penalty.log_det), coefficients + step

    def slopes(self, quadratic: Quadratic, penalty: Penalty, best: FloatArray) -> list[Slopes]:
        information, laplace = quadratic.information, quadratic.laplace
        inverse = (
            invert(information, penalty)
            if laplace is None
            else self.basis.given_fixed(information, penalty)[0]
        )
        return [term.slopes(best, inverse, laplace) for term in self.terms]

    def parameterisations(self, slopes: list[Slopes]) -> list[AnyParameterisation]:
        return [term.parameterisation(own) for term, own in zip(self.terms, slopes, strict=True)]

    def scoring(self, quadratic: Quadratic, penalty: Penalty, best: FloatArray) -> Scoring:
        slopes = self.slopes(quadratic, penalty, best)
        parameterisations = self.parameterisations(slopes)
        moves = np.zeros((len(best), sum(map(len, parameterisations))), order="F")
        place = 0
        for term, parameterisation, own in zip(self.terms, parameterisations, slopes, strict=True):
            for move in parameterisation.moves(own):
                term.of(moves[:, place])[:] = move
                place += 1
        curvature = np.zeros((place, place))
        if place:  # m'(I - I C I)m, in a form that subtracts nothing
            curvature = (quadratic.information @ moves).T @ (
                invert(quadratic.information, penalty) @ (penalty @ moves)
            )
        return Scoring(
            slopes,
            parameterisations,
            moves,
            in_coordinates(parameterisations, [own.gradient for own in slopes]),
            (curvature + curvature.T) / 2 + coordinate_curvature(parameterisations, slopes),
            np.vstack([parameterisation.bounds() for parameterisation in parameterisations]),
        )

    def improved(self, quadratic: Quadratic, penalty: Penalty, share: float) -> tuple["Covariances", Penalty]:
        """After a `share` of one step, with their penalty. `penalty` is the present one."""
        before, best = self.deviance(quadratic, penalty)
        slopes, parameterisations, _, gradient, curvature, bounds = self.scoring(quadratic, penalty, best)
        if not len(gradient):
            return self, penalty
        step = share * bounded_step(gradient, curvature, bounds)
        for _ in range(MOST_BACKTRACKS):
            trial = self.moved(parameterisations, step).with_noise(quadratic.information)
            trial_penalty = trial.penalty(penalty.ridge)
            if -gradient @ step < SURE_GAIN:
                return trial, trial_penalty
            pairs = zip(slopes, trial.terms, self.terms, strict=True)
            from_laplace = sum(
                np.sum(own.laplace * (new.covariance - old.covariance)) for own, new, old in pairs
            )
            if trial.deviance(quadratic, trial_penalty)[0] + from_laplace < before:
                return trial, trial_penalty
            step /= 3
        return self, penalty

    def with_noise(self, information: Information) -> "Covariances":
        diagonal = information.diagonal()
        return replace(self, terms=tuple(term._replace(noise=_noise(term, diagonal)) for term in self.terms))


def _noise(term: Term, diagonal: FloatArray) -> float:
    return 1 / max(float(term.of(diagonal).mean()), 1e-100)


def in_coordinates(
    parameterisations: list[AnyParameterisation], gradients: Sequence[FloatArray]
) -> FloatArray:
    """From a gradient in each term's Σ to one in all their coordinates."""
    pairs = zip(parameterisations, gradients, strict=True)
    return np.array(
        [
            np.sum(gradient * change)
            for parameterisation, gradient in pairs
            for change in parameterisation.changes()
        ]
    )


def coordinate_curvature(parameterisations: list[AnyParameterisation], slopes: list[Slopes]) -> FloatArray:
    count = sum(len(parameterisation) for parameterisation in parameterisations)
    start = 0
    curvature = np.zeros((count, count))
    for parameterisation, own in zip(parameterisations, slopes, strict=True):
        span = slice(start, start + len(parameterisation))
        start = span.stop
        curvature[span, span] = parameterisation.curvature(own.gradient)
    return curvature


def bounded_step(gradient: FloatArray, curvature: FloatArray, bounds: FloatArray) -> FloatArray:
    """Newton's step, or the best one within the bounds."""
    sizes = np.sqrt(np.maximum(curvature.diagonal(), 1e-200))
    # The ridge is for parameters that the data cannot tell apart.
    unit = curvature / np.outer(sizes, sizes)
    np.fill_diagonal(unit, 1 + 1e-6)
    values, vectors = np.linalg.eigh(unit)
    roots = np.sqrt(np.maximum(values, 1e-6))
    matrix, target = (vectors * roots).T, -(gradient / sizes) @ vectors / roots
    step = vectors @ (target / roots)
    low, high = bounds.T * sizes
    if np.any((step < low) | (step > high)):
        step = scipy.optimize.lsq_linear(
            matrix, target, (low, np.maximum(high, np.nextafter(low, np.inf))), "bvls"
        ).x
    return np.clip(step / sizes, *bounds.T)


def differences(
    covariances: Covariances, parameterisations: list[AnyParameterisation]
) -> list[tuple[float, Covariances]]:
    """A small step in each coordinate, with its length, for numerical derivatives."""
    lengths = [length for parameterisation in parameterisations for length in parameterisation.small_steps()]
    return [(float(step.sum()), covariances.moved(parameterisations, step)) for step in np.diag(lengths)]
