"""Choosing the covariances of random effects, on a quadratic approximation of the log likelihood.

Each set of correlated effects has a covariance Σ, which all its levels share. A step is Fisher scoring on the deviance,
in coordinates that are centred on the current Σ = U D U': the variances D along its axes, and a shear T of those axes,
as in U T D T' U'. So a variance of 0 or a correlation of ±1 is just a bound on D, which can be reached and left.

The gradient needs only each level's own block of the inverse. The curvature is the average information, which needs
only a solve for each parameter.

References
----------
Gilmour, Thompson and Cullis (1995), "Average information REML".
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lcpi._arrays import FloatArray
from lcpi.linear.information import Information, Inverse, Penalty, invert
from lcpi.linear.levels import LevelBasis

FLOOR = 1e-6  # added to Σ so that it has an inverse, as a share of the sampling variance of a level's effect
LARGEST = 1e12  # likewise; a larger variance leaves a penalty that is lost in rounding
LONGEST_SHEAR = 2.0
SURE_GAIN = 1e-3  # in deviance; a step that promises less is not checked
HALVINGS = 8


class Quadratic(NamedTuple):
    """The log likelihood near some coefficients, without the penalty."""

    information: Information
    score: FloatArray
    coefficients: FloatArray
    # With `laplace.py`'s shift of the effects, the deviance is Laplace's. Without, it is REML's.
    skew: FloatArray | None = None


class Term(NamedTuple):
    """One set of correlated effects."""

    span: slice  # of its grouping's coefficients
    k: int  # the grouping's coefficients for each level
    columns: slice  # this term's among those
    covariance: FloatArray
    noise: float  # the sampling variance of a typical level's effect

    def of(self, coefficients: FloatArray) -> FloatArray:
        """A view of its own, levels × effects."""
        return coefficients[self.span].reshape(-1, self.k)[:, self.columns]

    @property
    def precision(self) -> FloatArray:
        sizes, axes = np.linalg.eigh(self.covariance)
        return axes / (np.maximum(sizes, 1e-12 * sizes[-1]) + FLOOR * self.noise) @ axes.T


class Slopes(NamedTuple):
    """The parts of the deviance's gradient in one term's Σ."""

    expected: FloatArray  # what the outer products of `pulls` would add up to, if Σ were right
    pulls: FloatArray  # each level's Σ⁻¹b
    skew: FloatArray

    @property
    def gradient(self) -> FloatArray:
        return self.expected - self.pulls.T @ self.pulls + self.skew


@dataclass(frozen=True)
class Chart:
    """Coordinates for one term's Σ. The pair (j, j) is an entry of D, and (i, j) one of T."""

    axes: FloatArray
    sizes: FloatArray
    pairs: list[tuple[int, int]]  # without those that are held at a bound

    @staticmethod
    def at(term: Term, gradient: FloatArray) -> "Chart":
        # Among directions without variance, the gradient picks the axes, so that one that should grow is found.
        nudge = 1e-3 * FLOOR * term.noise * gradient / max(np.abs(gradient).max(), 1e-300)
        axes = np.linalg.eigh(term.covariance - nudge)[1][:, ::-1]
        sizes = np.diag(axes.T @ term.covariance @ axes)
        sizes = np.where(sizes > FLOOR * term.noise + 1e-12 * sizes[0], sizes, 0.0)
        grows = np.diag(axes.T @ gradient @ axes) < 0
        pairs = [
            (i, j)
            for j in range(len(sizes))
            for i in range(j, len(sizes))
            if sizes[j] or (i == j and grows[j])
        ]
        return Chart(axes, sizes, pairs)

    def changes(self) -> list[FloatArray]:
        """The derivative of Σ in each coordinate."""
        outers = [(np.outer(self.axes[:, i], self.axes[:, j]), i, j) for i, j in self.pairs]
        return [outer if i == j else self.sizes[j] * (outer + outer.T) for outer, i, j in outers]

    def curvature(self, gradient: FloatArray) -> FloatArray:
        """What the bending of these coordinates adds to the deviance's. It matters only if Σ is singular."""
        values, vectors = np.linalg.eigh(self.axes.T @ gradient @ self.axes)
        rising, added = vectors * np.maximum(values, 0) @ vectors.T, np.zeros((len(self.pairs),) * 2)
        for first, (i, j) in enumerate(self.pairs):
            for second, (m, n) in enumerate(self.pairs):
                if j == n and i != j and m != n:
                    added[first, second] = 2 * self.sizes[j] * rising[i, m]
        return added

    def bounds(self, noise: float) -> FloatArray:
        """Of a step in each coordinate, coordinates × 2."""
        ends = [
            (-self.sizes[j], LARGEST * noise - self.sizes[j]) if i == j else (-LONGEST_SHEAR, LONGEST_SHEAR)
            for i, j in self.pairs
        ]
        return np.reshape(ends, (-1, 2))

    def moved(self, step: FloatArray) -> FloatArray:
        shear, sizes = np.eye(len(self.sizes)), self.sizes.copy()
        for (i, j), length in zip(self.pairs, step, strict=True):
            if i == j:
                sizes[j] += length
            else:
                shear[i, j] = length
        return self.axes @ shear * np.maximum(sizes, 0) @ (self.axes @ shear).T


@dataclass(frozen=True)
class Covariances:
    """Of all the random effects of a basis."""

    basis: LevelBasis
    terms: tuple[Term, ...]

    @staticmethod
    def start(basis: LevelBasis, information: Information, share: float) -> "Covariances":
        """Independent effects, whose precision is `share` of a level's information."""
        terms = []
        for factor, span in basis.random:
            assert factor.effects is not None
            for columns in factor.effects.correlated:
                term = Term(span, factor.k, columns, np.eye(columns.stop - columns.start), 1.0)
                noise = _noise(term, information.diagonal())
                terms.append(term._replace(covariance=term.covariance * noise / share, noise=noise))
        return Covariances(basis, tuple(terms))

    def __mul__(self, factor: float) -> "Covariances":
        terms = (
            term._replace(covariance=term.covariance * factor, noise=term.noise * factor)
            for term in self.terms
        )
        return replace(self, terms=tuple(terms))

    def penalty(self, ridge: FloatArray) -> Penalty:
        blocks = {span.start: np.zeros((factor.k, factor.k)) for factor, span in self.basis.random}
        for term in self.terms:
            blocks[term.span.start][term.columns, term.columns] = term.precision
        return Penalty(ridge, tuple((span, blocks[span.start]) for _, span in self.basis.random))

    def moved(self, charts: list[Chart], step: FloatArray) -> "Covariances":
        steps = np.split(step, np.cumsum([len(chart.pairs) for chart in charts])[:-1])
        parts = zip(self.terms, charts, steps, strict=True)
        return replace(
            self, terms=tuple(term._replace(covariance=chart.moved(own)) for term, chart, own in parts)
        )

    def deviance(self, quadratic: Quadratic, penalty: Penalty) -> tuple[float, FloatArray]:
        """Up to a constant, and apart from the skew's share. Also gives the best coefficients."""
        information, score, coefficients, skew = quadratic
        inverse = invert(information, penalty)
        step = inverse @ (score - penalty @ coefficients)
        misfit = step @ (information @ step - 2 * score) + penalty.quadratic(coefficients + step)
        log_det = inverse.log_det if skew is None else self.basis.given_fixed(information, penalty)[1]
        return float(misfit + log_det - penalty.log_det), coefficients + step

    def slopes(self, quadratic: Quadratic, penalty: Penalty, best: FloatArray) -> list[Slopes]:
        information, skew, slopes = quadratic.information, quadratic.skew, []
        for term in self.terms:
            precision = term.precision
            pulls = term.of(best) @ precision
            if skew is None:
                unknown, from_skew = invert(information, penalty).by_level(term.span, term.k), 0 * precision
            else:
                unknown = self.basis.given_fixed(information, penalty)[0].given_dense(term.span, term.k)
                from_skew = -pulls.T @ term.of(skew) @ precision
            total = unknown.sum(axis=0)[term.columns, term.columns]
            slopes.append(
                Slopes(len(pulls) * precision - precision @ total @ precision, pulls, from_skew + from_skew.T)
            )
        return slopes

    def charts(self, slopes: list[Slopes]) -> list[Chart]:
        return [Chart.at(term, own.gradient) for term, own in zip(self.terms, slopes, strict=True)]

    def improved(self, quadratic: Quadratic, penalty: Penalty, pace: float) -> tuple["Covariances", Penalty]:
        """After a share `pace` of one step, with their penalty. `penalty` is the present one."""
        before, best = self.deviance(quadratic, penalty)
        slopes = self.slopes(quadratic, penalty, best)
        charts = self.charts(slopes)
        gradient = in_charts(charts, [own.gradient for own in slopes])
        if not len(gradient):
            return self, penalty
        curvature = self._information(quadratic, invert(quadratic.information, penalty), charts, slopes)
        bounds = np.vstack([chart.bounds(term.noise) for chart, term in zip(charts, self.terms, strict=True)])
        step = pace * _bounded_step(gradient, curvature + chart_curvature(charts, slopes), bounds)
        for _ in range(HALVINGS):
            trial = self.moved(charts, step)._with_noise(quadratic.information)
            trial_penalty = trial.penalty(penalty.ridge)
            if -gradient @ step < SURE_GAIN:
                return trial, trial_penalty
            skews = zip(slopes, trial.terms, self.terms, strict=True)
            from_skew = sum(np.sum(own.skew * (new.covariance - old.covariance)) for own, new, old in skews)
            if trial.deviance(quadratic, trial_penalty)[0] + from_skew < before:
                return trial, trial_penalty
            step /= 3
        return self, penalty

    def _with_noise(self, information: Information) -> "Covariances":
        diagonal = information.diagonal()
        return replace(self, terms=tuple(term._replace(noise=_noise(term, diagonal)) for term in self.terms))

    def _information(
        self, quadratic: Quadratic, inverse: Inverse, charts: list[Chart], slopes: list[Slopes]
    ) -> FloatArray:
        """The average information, with the pulls scaled to their expected size, so that it is near Fisher's."""
        columns = []
        for term, chart, own in zip(self.terms, charts, slopes, strict=True):
            pulls, expected = own.pulls @ chart.axes, np.diag(chart.axes.T @ own.expected @ chart.axes)
            pulls *= np.sqrt(np.maximum(expected, 0) / np.maximum(np.sum(pulls**2, axis=0), 1e-200))
            for change in chart.changes():
                columns.append(np.zeros(len(quadratic.score)))
                term.of(columns[-1])[:] = pulls @ chart.axes.T @ change
        moves = np.transpose(columns)
        scores = quadratic.information @ moves
        return moves.T @ scores - scores.T @ (inverse @ scores)


def _noise(term: Term, diagonal: FloatArray) -> float:
    return 1 / max(float(term.of(diagonal).mean()), 1e-100)


def in_charts(charts: list[Chart], gradients: Sequence[FloatArray]) -> FloatArray:
    """From a gradient in each term's Σ to one in all their coordinates."""
    pairs = zip(charts, gradients, strict=True)
    return np.array([np.sum(gradient * change) for chart, gradient in pairs for change in chart.changes()])


def chart_curvature(charts: list[Chart], slopes: list[Slopes]) -> FloatArray:
    count, start = sum(len(chart.pairs) for chart in charts), 0
    curvature = np.zeros((count, count))
    for chart, own in zip(charts, slopes, strict=True):
        span = slice(start, start := start + len(chart.pairs))
        curvature[span, span] = chart.curvature(own.gradient)
    return curvature


def _bounded_step(gradient: FloatArray, curvature: FloatArray, bounds: FloatArray) -> FloatArray:
    """Newton's step. A coordinate that would pass a bound is held there, and the others are found again."""
    sizes = np.sqrt(np.maximum(curvature.diagonal(), 1e-200))
    # The ridge is for parameters that the data cannot tell apart.
    unit = curvature / np.outer(sizes, sizes)
    np.fill_diagonal(unit, 1 + 1e-6)
    step, free = np.zeros(len(gradient)), np.ones(len(gradient), dtype=bool)
    while free.any():
        rest = gradient[free] / sizes[free] + unit[np.ix_(free, ~free)] @ (step * sizes)[~free]
        step[free] = -np.linalg.solve(unit[np.ix_(free, free)], rest) / sizes[free]
        allowed = np.clip(step, *bounds.T)
        if np.array_equal(allowed, step):
            break
        worst = int(np.argmax(np.abs(allowed - step) * sizes))
        step[worst], free[worst] = allowed[worst], False
    # Holding some can spoil the direction. Each coordinate's own step always leads down.
    return step if gradient @ step < 0 else np.clip(-gradient / sizes**2, *bounds.T)


def differences(covariances: Covariances, charts: list[Chart]) -> list[tuple[float, Covariances]]:
    """A small step in each coordinate, with its length, for numerical derivatives."""
    lengths = [
        1e-4 * (chart.sizes[j] + term.noise) if i == j else 1e-4
        for term, chart in zip(covariances.terms, charts, strict=True)
        for i, j in chart.pairs
    ]
    return [(float(step.sum()), covariances.moved(charts, step)) for step in np.diag(lengths)]
