"""Moving a fitted model's random effects on with later rows: Kalman's filter, with every parameter held.

The state is each level's effects, and for a drift its value at the level's last time. Its covariance is that given the
fixed coefficients. The `loadings`, which carry an error in those over to the state, go through the same steps.

For each row, in order of time:

1. Bring the drifts that it reads up to its time.
2. Find the mean and the variance of its linear predictor. The family says what they become, given the response.
3. Move the whole state by its regression on that predictor.

If all the terms have one grouping, the levels are independent, and take these steps side by side. Otherwise all
share one covariance matrix.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations
from typing import TypeAlias

import numpy as np

from lcpi._arrays import FloatArray, IntArray
from lcpi.formula.encoder import Design
from lcpi.linear.predictor import LinearPredictor
from lcpi.linear.random.effects import DriftEffects, EffectPair, LevelEffects

# From some rows, and the mean and the variance of their linear predictors, to those given their responses.
Observe: TypeAlias = Callable[[IntArray, FloatArray, FloatArray], tuple[FloatArray, FloatArray]]
MOST_JOINT_STATES = 4_000  # their covariance takes 128 MB
GRID = np.linspace(-6, 6, 49)  # in standard deviations
MOST_ZOOMS = 20


def by_quadrature(log_likelihood: Callable[[IntArray, FloatArray], FloatArray]) -> Observe:
    """For any family. The function takes rows, which may repeat, and their linear predictors."""

    def observe(rows: IntArray, mean: FloatArray, variance: FloatArray) -> tuple[FloatArray, FloatArray]:
        centre, sd = mean, np.sqrt(variance)
        for _ in range(MOST_ZOOMS):  # the grid follows the posterior, which may be far narrower or far away
            eta = centre[:, None] + sd[:, None] * GRID
            logs = log_likelihood(np.repeat(rows, len(GRID)), eta.ravel()).reshape(eta.shape)
            logs = np.fmax(logs, -1e300) - (eta - mean[:, None]) ** 2 / (2 * variance[:, None])
            weights = np.exp(logs - logs.max(axis=1, keepdims=True))
            weights /= weights.sum(axis=1, keepdims=True)
            shift = weights @ GRID
            spread = np.sqrt(np.maximum(weights @ GRID**2 - shift**2, 0))
            centre, sd = centre + sd * shift, sd * np.where(np.abs(shift) < 5, np.maximum(spread, 0.1), 2)
            if np.all((np.abs(shift) < 0.5) & (np.abs(spread - 1) < 0.3)):
                break
        return centre, sd**2

    return observe


@dataclass
class State:
    """The arrays are blocks × slots, where blocks are independent. Each term has a list of `levels` in the state."""

    terms: tuple[LevelEffects, ...]
    levels: list[IntArray]
    blocks: list[IntArray]  # of each of those levels
    slots: list[IntArray]  # of each of their effects
    means: FloatArray
    covariances: FloatArray
    loadings: FloatArray
    times: FloatArray

    @staticmethod
    def of(mean: LinearPredictor, design: Design) -> "State":
        terms = tuple(term.with_levels(design.values[term.term.grouping].max() + 1) for term in mean.random)
        blocks: list[IntArray]
        widths = [term.effects.shape[1] for term in terms]
        if len({term.term.grouping for term in terms}) == 1:
            levels = [np.unique(design.values[terms[0].term.grouping])] * len(terms)
            blocks, shapes = [np.arange(len(levels[0]))] * len(terms), [(1, width) for width in widths]
        else:
            levels = [np.arange(len(term.effects) - 1) for term in terms]
            blocks, shapes = [0 * own for own in levels], list(zip(map(len, levels), widths, strict=True))
        ends = np.cumsum([0, *(count * width for count, width in shapes)])
        slots = [
            np.broadcast_to(start + np.arange(count * width).reshape(count, width), (len(own), width))
            for start, (count, width), own in zip(ends, shapes, levels, strict=False)
        ]
        shape = blocks[0].max() + 1, ends[-1]
        arrays = (np.zeros((*shape, *more)) for more in ((), (ends[-1],), (mean.root.shape[1],), ()))
        state = State(terms, levels, blocks, slots, *arrays)
        state._fill(mean)
        return state

    def _at(self, term: int, places: IntArray | slice = slice(None)) -> tuple[IntArray, IntArray]:
        """An index of the effects of some of that term's levels."""
        return self.blocks[term][places, None], self.slots[term][places]

    def _between(self, first: int, one: IntArray, second: int, other: IntArray) -> tuple[IntArray, ...]:
        """An index of the covariances of two terms' levels, at those places."""
        return (
            self.blocks[first][one, None, None],
            self.slots[first][one, :, None],
            self.slots[second][other, None],
        )

    def _fill(self, mean: LinearPredictor) -> None:
        for index, (term, levels) in enumerate(zip(self.terms, self.levels, strict=True)):
            assert term.marginals is not None and term.loadings is not None
            at, every = self._at(index), np.arange(len(levels))
            self.means[at] = (term.effects if term.means is None else term.means)[levels]
            self.loadings[at] = term.loadings[levels]
            self.covariances[self._between(index, every, index, every)] = term.marginals[levels]
            if isinstance(term, DriftEffects) and term.last_times is not None:
                self.times[at] = term.last_times[levels, None]
        if mean.joint is not None:
            known = np.concatenate(
                [
                    own[: len(old.effects) - 1].ravel()
                    for own, old in zip(self.slots, mean.random, strict=True)
                ]
            )
            self.covariances[0][np.ix_(known, known)] = mean.joint
            return
        for pair in mean.pairs:
            first, second = np.divmod(pair.cells, len(mean.random[pair.second].effects) - 1)
            kept = np.isin(first, self.levels[pair.first])
            one = np.searchsorted(self.levels[pair.first], first[kept])
            other = np.searchsorted(self.levels[pair.second], second[kept])
            self.covariances[self._between(pair.first, one, pair.second, other)] = pair.covariances[kept]
            self.covariances[self._between(pair.second, other, pair.first, one)] = pair.covariances[
                kept
            ].swapaxes(1, 2)
        if self.is_joint:
            self.covariances[0] = _completed(self.covariances[0], min(self.slots, key=np.size).ravel())

    @property
    def is_joint(self) -> bool:
        return len({term.term.grouping for term in self.terms}) > 1

    def advance(self, term: int, places: IntArray, times: FloatArray) -> None:
        """Step 1, for those levels of a drift. They are in different blocks."""
        drift = self.terms[term]
        assert isinstance(drift, DriftEffects)
        block, slot = self.blocks[term][places], self.slots[term][places, 0]
        kept = np.exp(-drift.rate * np.abs(times - self.times[block, slot]))
        self.means[block, slot] *= kept
        self.loadings[block, slot] *= kept[:, None]
        self.covariances[block, slot, :] *= kept[:, None]
        self.covariances[block, :, slot] *= kept[:, None]
        self.covariances[block, slot, slot] += drift.covariance[0, 0] * (1 - kept**2)
        self.times[block, slot] = times

    def as_terms(self) -> tuple[LevelEffects, ...]:
        terms = []
        for index, (term, levels) in enumerate(zip(self.terms, self.levels, strict=True)):
            at, every = self._at(index), np.arange(len(levels))
            covariances = self.covariances[self._between(index, every, index, every)]
            before = term.effects if term.means is None else term.means
            changes = {"effects": self.means[at] + (term.effects - before)[levels], "means": self.means[at]}
            changes |= {"loadings": self.loadings[at], "marginals": covariances}
            if isinstance(term, DriftEffects):
                changes |= {"covariances": covariances, "last_times": self.times[at][:, 0]}
            terms.append(term.with_values(levels, changes))
        return tuple(terms)

    def as_pairs(self, earlier: LinearPredictor) -> tuple[EffectPair, ...]:
        pairs = []
        for first, second in combinations(range(len(self.terms)), 2):
            one, other = (
                np.nonzero(self.blocks[first][:, None] == self.blocks[second])
                if self.is_joint
                else [self.blocks[first]] * 2
            )
            count = len(self.terms[second].effects) - 1
            cells = self.levels[first][one] * count + self.levels[second][other]
            covariances = self.covariances[self._between(first, one, second, other)]
            for pair in (
                () if self.is_joint else earlier.pairs
            ):  # with those of the levels that this batch lacks
                if {pair.first, pair.second} == {first, second}:
                    levels = pair.cells // (len(earlier.random[second].effects) - 1)
                    cells = np.append(cells, levels * (count + 1))
                    own = pair.covariances if pair.first == first else pair.covariances.swapaxes(1, 2)
                    covariances = np.concatenate([covariances, own])
            cells, kept = np.unique(cells, return_index=True)
            pairs.append(EffectPair(first, second, cells, covariances[kept]))
        return tuple(pairs)


def _completed(known: FloatArray, shared: IntArray) -> FloatArray:
    """For a model that keeps only the covariances which its rows met. Others go through the `shared` effects."""
    through = known[:, shared] @ np.linalg.pinv(known[np.ix_(shared, shared)], hermitian=True) @ known[shared]
    sizes, directions = np.linalg.eigh(np.where(known == 0, through, known))
    return directions * np.maximum(sizes, 0) @ directions.T


def filtered(mean: LinearPredictor, design: Design, observe: Observe) -> LinearPredictor:
    """After those rows. A level that is new to it has a code after its own last."""
    state = State.of(mean, design)
    indices = range(len(state.terms))
    places = [np.searchsorted(state.levels[j], design.values[state.terms[j].term.grouping]) for j in indices]
    blocks, slots = state.blocks[0][places[0]], np.hstack([state.slots[j][places[j]] for j in indices])
    multipliers = np.hstack([term.term.multipliers(design) for term in state.terms])
    fixed, *fixed_loadings = design.times("mean", mean.coefficients, *mean.root.T)
    from_fixed = np.reshape(fixed_loadings, (-1, len(design))).T
    drifts = [j for j in indices if isinstance(state.terms[j], DriftEffects)]
    times = design.values[str(state.terms[drifts[0]].term.time)]
    for rows in _turns(blocks, times):
        for j in drifts:
            state.advance(j, places[j][rows], times[rows])
        block, z = blocks[rows], multipliers[rows]
        at = block[:, None], slots[rows]
        with_eta = np.einsum("ia,iad->id", z, state.covariances[at])
        eta = fixed[rows] + np.sum(z * state.means[at], axis=1)
        variance = np.maximum(np.sum(z * np.take_along_axis(with_eta, slots[rows], 1), axis=1), 1e-150)
        new_eta, new_variance = observe(rows, eta, variance)
        slopes = with_eta / variance[:, None]
        gains = slopes * (1 - new_variance / variance)[:, None]
        of_eta = from_fixed[rows] + np.einsum("ia,iac->ic", z, state.loadings[at])
        state.means[block] += slopes * (new_eta - eta)[:, None]
        state.covariances[block] -= gains[:, :, None] * with_eta[:, None, :]
        state.loadings[block] -= gains[:, :, None] * of_eta[:, None, :]
    joint = state.covariances[0] if state.is_joint else None
    return replace(mean, random=state.as_terms(), pairs=state.as_pairs(mean), joint=joint)


def _turns(blocks: IntArray, times: FloatArray) -> list[IntArray]:
    """The first row of each block, then the second, and so on."""
    order = np.lexsort([times, blocks])
    turn = np.arange(len(order)) - np.searchsorted(blocks[order], blocks[order])
    return np.split(order[np.argsort(turn, kind="stable")], np.cumsum(np.bincount(turn))[:-1])
