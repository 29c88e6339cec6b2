"""The inverse of any sparse positive matrix: solves, and its entries where the matrix has one.

Gaussian elimination goes in rounds. Each takes many coefficients at once, of which no two are neighbours, and prefers
those with few neighbours. A chain loses a third of its links in each round, so the cost is linear and there are few
rounds. What is left at the end is dense. The rounds depend only on the pattern, and are found once.

References
----------
Takahashi, Fagan and Chin (1973), "Formation of a sparse bus impedance matrix", for the entries of the inverse.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import NamedTuple, cast

import numpy as np
import scipy

from lcpi._arrays import FloatArray, IntArray
from lcpi._errors import LcpiError
from lcpi.linear.information import ArrowMatrix, Penalty
from lcpi.linear.random.level_inverse import MOST_DENSE, DenseInverse
from lcpi.linear.random.levels import LevelBasis, LevelBlock

FEW_LEFT = 120  # coefficients, which are quickest as a dense matrix
DENSE_SHARE = 0.04  # the same holds once each has this share of the others as neighbours
MOST_PAIRS = 2**27  # in all the rounds; they take 1.6 GB


class Round(NamedTuple):
    """Coefficients that are eliminated together. A link joins one of them, a pivot, to a neighbour.

    A slot is a place among the matrix's stored values. Those of the diagonal come first.
    """

    pivots: IntArray
    neighbours: IntArray  # of any pivot, each once
    starts: IntArray  # of each pivot's links
    owners: IntArray  # each link's place in `pivots`
    ends: IntArray  # and in `neighbours`
    slots: IntArray  # of each link
    # Each pair of links that share a pivot, and the slot of the entry between their neighbours.
    first: IntArray
    second: IntArray
    between: IntArray


def _keys(size: int, rows: IntArray, columns: IntArray) -> IntArray:
    """One number for each entry and its mirror image."""
    return np.minimum(rows, columns).astype(np.int64) * size + np.maximum(rows, columns)


def _pairs(starts: IntArray, owners: IntArray) -> tuple[IntArray, IntArray]:
    later = starts[owners + 1] - np.arange(len(owners)) - 1  # the pivot's links after each
    first = np.repeat(np.arange(len(owners)), later)
    second = first + 1 + np.arange(len(first)) - np.repeat(np.cumsum(later) - later, later)
    return first.astype(np.int32), second.astype(np.int32)


@dataclass(frozen=True)
class Elimination:
    """The rounds for one pattern of entries."""

    size: int
    rounds: list[Round]
    left: IntArray  # the coefficients of the dense part
    left_entries: tuple[
        IntArray, IntArray, IntArray
    ]  # the row and column in that part, and the slot, of each
    keys: IntArray  # of the pattern's own entries off the diagonal, in the order of their slots
    slot_count: int

    @staticmethod
    def of(size: int, rows: IntArray, columns: IntArray) -> "Elimination":
        pattern = keys = np.unique(_keys(size, rows, columns)[rows != columns])
        slots = size + np.arange(len(keys))
        slot_count = size + len(keys)
        is_left, rounds, pairs = np.ones(size, dtype=bool), [], 0
        luck = np.arange(size) * 0.6180339887498949 % 1  # breaks ties
        while True:
            low, high = np.divmod(keys, size)
            degrees = np.bincount(low, minlength=size) + np.bincount(high, minlength=size)
            if (count := is_left.sum()) <= FEW_LEFT or degrees[is_left].min() > DENSE_SHARE * count:
                break
            rank, chosen = degrees + luck, is_left.copy()
            chosen[np.where(rank[low] > rank[high], low, high)] = False
            if chosen.sum() == count:  # LAPACK takes no empty matrix, so one is left for the dense part
                chosen[np.argmax(chosen)] = False
            if (pairs := pairs + np.sum(degrees[chosen] ** 2) // 2) > MOST_PAIRS:
                break
            linked = chosen[low] | chosen[high]
            pivot, end = np.where(chosen[low], [low, high], [high, low])[:, linked]
            order = np.argsort(pivot, kind="stable")
            pivots = np.flatnonzero(chosen)
            end, own_slots = end[order], slots[linked][order]
            starts = np.append(0, np.cumsum(degrees[pivots]))
            owners = np.searchsorted(pivots, pivot[order])
            first, second = _pairs(starts, owners)
            # The neighbours of a pivot become neighbours of each other, which may take new slots.
            kept = int(np.sum(~linked))
            keys, places = np.unique(
                np.concatenate([keys[~linked], _keys(size, end[first], end[second])]), return_inverse=True
            )
            earlier, slots = slots[~linked], np.full(len(keys), -1)
            slots[places[:kept]] = earlier
            slots[slots < 0] = slot_count + np.arange(len(keys) - kept)
            slot_count += len(keys) - kept
            neighbours, ends = np.unique(end, return_inverse=True)
            between = slots[places[kept:]].astype(np.int32)
            rounds.append(Round(pivots, neighbours, starts, owners, ends, own_slots, first, second, between))
            is_left &= ~chosen
        if count > MOST_DENSE:
            raise LcpiError(
                "the ar() terms and the random effects are crossed in too many ways to fit in memory. Leave out a "
                "term, or use coarser times."
            )
        place = np.cumsum(is_left) - 1
        return Elimination(
            size, rounds, np.flatnonzero(is_left), (place[low], place[high], slots), pattern, slot_count
        )

    def slots(self, rows: IntArray, columns: IntArray) -> IntArray:
        """Of some entries of the pattern."""
        return np.where(
            rows == columns, rows, self.size + np.searchsorted(self.keys, _keys(self.size, rows, columns))
        )

    def factorise(self, rows: IntArray, columns: IntArray, entries: FloatArray) -> "SparseInverse":
        """From the entries on and above the diagonal. Those that are given twice add up."""
        values = np.bincount(self.slots(rows, columns), entries, self.slot_count).astype(float)
        least, pulls = 1e-15 * values[: self.size], []
        for own in self.rounds:
            values[own.pivots] = np.maximum(values[own.pivots], least[own.pivots])
            links = values[own.slots]
            pull = links / values[own.pivots][own.owners]
            values[own.neighbours] -= np.bincount(own.ends, pull * links)
            np.subtract.at(values, own.between, pull[own.first] * links[own.second])
            shape = len(own.pivots), len(own.neighbours)
            pulls.append(scipy.sparse.csr_array((pull, own.ends, own.starts), shape))
        rest = np.diag(np.maximum(values[self.left], least[self.left]))
        low, high, slots = self.left_entries
        rest[low, high] = rest[high, low] = values[slots]
        return SparseInverse(self, values[: self.size], pulls, DenseInverse.of(rest))


@dataclass(frozen=True)
class SparseInverse:
    """It offers what a `LevelInverse` does."""

    elimination: Elimination
    diagonal: FloatArray  # of each coefficient, when it was eliminated
    pulls: "list[scipy.sparse.csr_array]"  # for each round: its links over their pivots' diagonal
    rest: DenseInverse

    @cached_property
    def log_det(self) -> float:
        eliminated = np.delete(self.diagonal, self.elimination.left)
        return float(np.log(eliminated).sum()) + self.rest.log_det

    @cached_property
    def _pushes(self) -> "list[scipy.sparse.csc_array]":
        """The transposes of `pulls`, which take longer to make than to use."""
        return [pull.T for pull in self.pulls]

    def solve(self, values: FloatArray) -> FloatArray:
        solution, left = values.copy(), self.elimination.left
        rounds = list(zip(self.elimination.rounds, self.pulls, strict=True))
        for own, push in zip(self.elimination.rounds, self._pushes, strict=True):
            solution[own.neighbours] -= push @ solution[own.pivots]
        solution[left] = self.rest.solve(solution[left])
        for own, pull in reversed(rounds):
            alone = (solution[own.pivots].T / self.diagonal[own.pivots]).T
            solution[own.pivots] = alone - pull @ solution[own.neighbours]
        return solution

    @cached_property
    def _entries(self) -> FloatArray:
        """In every slot. A round's entries follow from those of the later ones."""
        plan = self.elimination
        inverse = np.empty(plan.slot_count)
        low, high, slots = plan.left_entries
        inverse[plan.left], inverse[slots] = self.rest.matrix.diagonal(), self.rest.matrix[low, high]
        for own, matrix in zip(reversed(plan.rounds), reversed(self.pulls), strict=True):
            pull, between = matrix.data, inverse[own.between]
            links = pull * inverse[own.neighbours][own.ends]
            links += np.bincount(own.first, pull[own.second] * between, len(pull))
            links += np.bincount(own.second, pull[own.first] * between, len(pull))
            inverse[own.slots] = -links
            inverse[own.pivots] = 1 / self.diagonal[own.pivots] + np.bincount(
                own.owners, pull * links, len(own.pivots)
            )
        return inverse

    def entries(self, rows: IntArray, columns: IntArray) -> FloatArray:
        """They must be in the pattern."""
        return self._entries[self.elimination.slots(rows, columns)]


class Meeting(NamedTuple):
    """The pairs of levels, of two random terms, that some row has. A later row's law needs their covariance."""

    first: int  # the places of the terms
    second: int
    levels: IntArray  # 2 × pairs
    rows: IntArray  # where that is among the coefficients of levels: pairs × effects × effects
    columns: IntArray


@dataclass(frozen=True)
class DriftBasis(LevelBasis):
    """It has no fixed factor among its levels."""

    def _places(self, index: int, levels: IntArray) -> IntArray:
        """Of the coefficients that a later row of each level would use, levels × effects."""
        factor = self.factors[index]
        codes = levels if factor.chains is None else factor.chains.last[levels]
        return self.spans[index].start - self.spans[0].start + codes[:, None] * factor.k + np.arange(factor.k)

    @cached_property
    def meetings(self) -> list[Meeting]:
        meetings = []
        for (first, one), (second, other) in combinations(enumerate(self.factors), 2):
            named = (one.groups < one.named_levels) & (other.groups < other.named_levels)
            cells = np.unique(one.groups[named] * other.named_levels + other.groups[named])
            levels = np.array(np.divmod(cells, other.named_levels))
            places = self._places(first, levels[0])[:, :, None], self._places(second, levels[1])[:, None, :]
            meetings.append(Meeting(first, second, levels, *np.broadcast_arrays(*places)))
        return meetings

    @cached_property
    def elimination(self) -> Elimination:
        """For the entries that the rows, the chains and the meetings need."""
        by_row = self._sparse.indices.reshape(len(self.dense.q), -1).T
        links = [
            *combinations(by_row, 2),
            *((own.rows.ravel(), own.columns.ravel()) for own in self.meetings),
        ]
        for factor, span in zip(self.factors, self.spans, strict=True):
            links.append(tuple(span.start - self.spans[0].start + places for places in _own_links(factor)))
        return Elimination.of(self._sparse.shape[1], *np.hstack(links))

    def gram(self, weights: FloatArray, tolerance: float = 0.0) -> "DriftMatrix":
        return DriftMatrix(**vars(super().gram(weights)), basis=self, weights=weights)


def _own_links(factor: LevelBlock) -> tuple[IntArray, IntArray]:
    if factor.chains is not None:
        linked = np.flatnonzero(np.isfinite(factor.chains.gaps))
        return linked - 1, linked
    starts = factor.k * np.arange(factor.levels)[:, None]
    rows, columns = np.triu_indices(factor.k, 1)
    return (starts + rows).ravel(), (starts + columns).ravel()


@dataclass(frozen=True, kw_only=True)
class DriftMatrix(ArrowMatrix):
    """The information of such a basis."""

    basis: DriftBasis
    weights: FloatArray

    def __mul__(self, factor: float) -> "DriftMatrix":
        return replace(cast(DriftMatrix, super().__mul__(factor)), weights=self.weights * factor)

    def invert_levels(self, penalty: Penalty) -> SparseInverse:
        if self.levels is None:  # one term, of one effect
            places = np.arange(len(self.edge))
            parts = [(places, places, self.own[0].ravel())]
        else:
            matrix = self.levels.tocoo()
            parts = [
                tuple(values[matrix.row <= matrix.col] for values in (matrix.row, matrix.col, matrix.data))
            ]
        for span, precision in penalty.precisions:
            rows, columns, values = precision.entries()
            parts.append(
                (rows + span.start - len(self.corner), columns + span.start - len(self.corner), values)
            )
        return self.basis.elimination.factorise(*map(np.concatenate, zip(*parts, strict=True)))

    def without_levels(self, pull: FloatArray, penalty: Penalty) -> FloatArray:
        """As a sum of squares. A random walk leaves so little of the intercept that a difference would lose it."""
        columns = np.vstack([np.eye(len(self.corner)), -pull])
        left = self.basis.times(columns)
        prior = penalty.whitened(columns)[len(self.corner) :]
        return (left.T * self.weights) @ left + prior.T @ prior
