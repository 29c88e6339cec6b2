"""A design matrix in standard coordinates, and the passes over its rows.

The unpenalised columns are made orthonormal, so the fit does not depend on units, origins or contrasts.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from lcpi._arrays import BoolArray, FloatArray, IntArray, blocks
from lcpi.formula.layout import KINDS
from lcpi.formula.smooths import UNPENALISED
from lcpi.linear.information import Inverse

ALIAS_TOLERANCE = 1e-7  # as in R's lm


def row_blocks(matrix: FloatArray) -> list[slice]:
    """Blocks of rows that fit in the processor's cache."""
    return list(blocks(len(matrix), 2_048 if matrix.shape[1] > 12 else 8_192))


def gram(matrix: FloatArray, weights: FloatArray | None = None) -> FloatArray:
    """X'WX."""
    total = np.zeros((matrix.shape[1],) * 2)
    for rows in row_blocks(matrix):
        part = matrix[rows].T if weights is None else matrix[rows].T * np.sqrt(weights[rows])
        total += part @ part.T
    return total


def row_norms(matrix: FloatArray, root: FloatArray | None = None) -> FloatArray:
    """The squared length of each row of X, or of X R."""
    norms = np.empty(len(matrix))
    for rows in row_blocks(matrix):
        part = matrix[rows].T if root is None else root.T @ matrix[rows].T
        np.einsum("ij,ij->j", part, part, out=norms[rows])
    return norms


@dataclass(frozen=True)
class Basis:
    """The columns `q @ rotation`, whose penalty is a weight for each block times its squared coefficients."""

    q: FloatArray
    rotation: FloatArray
    blocks: IntArray
    least_penalty: FloatArray  # for each block
    to_raw: FloatArray  # from coefficients of q to those of the design's columns
    aliased: BoolArray
    curved: BoolArray  # which of the design's columns are penalised
    kinds: IntArray  # each of the design's columns' `Layout.kinds`
    relations: FloatArray  # each column r has X @ r = 0 on the labeled rows, and is scaled by its tolerance
    intercept: bool
    spans: tuple[slice, ...]  # the unpenalised columns of each kind, without the intercept

    @cached_property
    def products(self) -> FloatArray:
        """The unweighted Gram matrix."""
        plain = np.eye(self.q.shape[1]) if self.spans[-1].stop == self.q.shape[1] else gram(self.q)
        return self.rotation.T @ plain @ self.rotation

    def gram(self, weights: FloatArray, tolerance: float = 1e-13) -> FloatArray:
        """Weights that are equal to within the relative tolerance need no pass over the rows."""
        if np.ptp(weights[:100]) <= tolerance * weights[0] and np.ptp(weights) <= tolerance * weights[0]:
            return weights.mean() * self.products
        return self.rotation.T @ gram(self.q, weights) @ self.rotation

    def cross(self, weights: FloatArray, other: "Basis") -> FloatArray:
        """X'WZ, for weights of any sign."""
        total = sum(self.q[rows].T * weights[rows] @ other.q[rows] for rows in row_blocks(self.q))
        return self.rotation.T @ total @ other.rotation

    def times(self, coefficients: FloatArray) -> FloatArray:
        return self.q @ (self.rotation @ coefficients)

    def transposed_times(self, values: FloatArray) -> FloatArray:
        return self.rotation.T @ (values @ self.q)

    def norms(self, inverse: Inverse) -> FloatArray:
        """X' C x for each row x."""
        return row_norms(self.q, self.rotation @ inverse.root)

    def rows(self, root: FloatArray, rows: IntArray) -> FloatArray:
        """Some rows of the basis, times `root`."""
        return self.q[rows] @ (self.rotation @ root)

    def raw(self, coefficients: FloatArray) -> FloatArray:
        return self.to_raw @ (self.rotation @ coefficients)

    def raw_edf(self, edf: FloatArray) -> FloatArray:
        """Each design column's degrees of freedom. The unpenalised ones share theirs equally when shrunk."""
        by_column = np.zeros(len(self.curved))
        rank = len(edf) - int(self.curved.sum())
        by_column[self.curved] = edf[rank:]
        for kind, span in enumerate(self.spans):
            if span.stop > span.start:
                by_column[~self.curved & ~self.aliased & (self.kinds == kind)] = edf[span].mean()
        by_column[: int(self.intercept)] = 1
        return by_column

    def shrunk(self, least_penalty: float, spreads: list[FloatArray] | None = None) -> "Basis":
        """The same columns, with all but the intercept penalised toward a constant.

        The penalty on a function f is Σ h(row) f(row)², where h is the leverage within the span. For one
        factor that is the sum of its squared level effects, so rare levels shrink most; and no choice of
        contrasts, units or origins changes it. Each kind of term gets a weight of its own. If the rows are not at
        hand, `spreads` gives Σ h x x' for each span.
        """
        rotation = self.rotation.copy()
        penalties = self.blocks.copy()
        least = list(self.least_penalty)
        for index, span in enumerate(self.spans):
            if span.stop > span.start:
                own = gram(self.q[:, span], row_norms(self.q[:, span])) if spreads is None else spreads[index]
                sizes, directions = np.linalg.eigh(own)
                rotation[span, span] = directions / np.sqrt(sizes)
                penalties[span] = len(least)
                least.append(least_penalty)
        return replace(self, rotation=rotation, blocks=penalties, least_penalty=np.array(least))

    def capped(self, most_edf: FloatArray, weight: float) -> "Basis":
        """With least penalties that leave each kind of shrunk term at most its `most_edf`, if rows have that weight."""
        least = self.least_penalty.copy()
        for span, most in zip(self.spans, most_edf, strict=True):
            if span.stop - span.start > most:
                block = self.blocks[span.start]
                information = weight * np.diag(self.products)[span]
                least[block] = max(least[block], penalty_for_edf(information, most))
        return replace(self, least_penalty=least)


def penalty_for_edf(information: FloatArray, edf: float) -> float:
    """The ridge that leaves independent coefficients, with that information each, so many degrees of freedom.

    It is at least a hundredth of their mean information.
    """
    trials = np.geomspace(1e-2, 1e3, 1_001) * information.mean()
    distinct, counts = np.unique(information, return_counts=True)
    edfs = distinct / (distinct + trials[:, None]) @ counts
    return float(np.interp(-edf, -edfs, trials))


def _triangle(matrix: FloatArray, products: FloatArray) -> FloatArray:
    """R with R'R = X'X. Cholesky is quick, but only QR can tell near collinearity from exact."""
    try:
        root = np.linalg.cholesky(products).T
        if np.all(np.diag(root) ** 2 > 1e-5 * np.diag(products)):
            return root
    except np.linalg.LinAlgError:
        pass
    root = np.zeros((0, matrix.shape[1]))
    for rows in blocks(len(matrix), max(8_192, 4 * matrix.shape[1])):
        root = np.asarray(np.linalg.qr(np.vstack([root, matrix[rows]]), mode="r"))
    return root


def _independent(root: FloatArray, tolerances: FloatArray) -> BoolArray:
    """Which columns add something to those before them."""
    if root.shape[0] == root.shape[1] and np.all(np.abs(np.diag(root)) > tolerances):
        return np.ones(len(root), dtype=bool)
    kept = np.zeros(root.shape[1], dtype=bool)
    directions = np.zeros((len(root), len(root)))
    for index, column in enumerate(root.T):
        earlier = directions[: (count := int(kept.sum()))]
        for _ in range(2):  # twice is enough to be orthogonal to rounding
            column = column - (earlier @ column) @ earlier
        if count < len(root) and (size := np.linalg.norm(column)) > tolerances[index]:
            kept[index], directions[count] = True, column / size
    return kept


def standardise(
    matrix: FloatArray, penalty_blocks: IntArray, kinds: IntArray, intercept: bool, centred: bool = False
) -> Basis:
    """Turn a design matrix into a basis, in place."""
    count, width = matrix.shape
    free = np.flatnonzero(penalty_blocks == UNPENALISED)
    curved = np.flatnonzero(penalty_blocks != UNPENALISED)
    centre = np.ones(count) @ matrix / count if intercept else np.zeros(width)
    centre[: int(intercept)] = 0
    matrix -= centre
    uncentre = np.eye(width)
    uncentre[0] -= centre
    products = gram(matrix)
    root = _triangle(matrix[:, free] if len(curved) else matrix, products[np.ix_(free, free)])
    norms = np.sqrt(np.diag(products)[free])
    # Without an intercept nothing is centred, so a large origin must not pass for collinearity.
    share = ALIAS_TOLERANCE if intercept or centred else 1e-11
    tolerances = share * norms + 1e-13 * np.sqrt(count) * np.abs(centre[free])
    kept = _independent(root, tolerances)

    order = np.flatnonzero(kept)[np.argsort(kinds[free][kept], kind="stable")]
    rotated, triangle = np.linalg.qr(root[:, order])
    signs = np.sign(np.diag(triangle))
    inverse = np.linalg.inv(triangle * signs[:, None])
    rank = len(order)
    weights = np.zeros((width, rank + len(curved)))
    weights[free[order], :rank] = inverse
    weights[free[order], rank:] = -inverse @ (inverse.T @ products[np.ix_(free[order], curved)])
    weights[curved, rank + np.arange(len(curved))] = 1
    # A curve that the unpenalised columns already span would be left as rounding error, and fitted as such.
    explained = np.sum((inverse.T @ products[np.ix_(free[order], curved)]) ** 2, axis=0)
    weights[:, rank:] *= (explained < (1 - 1e-10) * np.diag(products)[curved]) & (rank < count)
    relations = np.zeros((width, int(np.sum(~kept))))
    relations[free[order]] = -inverse @ ((rotated * signs).T @ root[:, ~kept])
    relations[free[~kept], np.arange(relations.shape[1])] = 1
    relations /= np.maximum(10 * tolerances[~kept], 1e-9)

    for rows in row_blocks(matrix):
        matrix[rows, : weights.shape[1]] = (weights.T @ matrix[rows].T).T
    aliased = np.zeros(width, dtype=bool)
    aliased[free[~kept]] = True
    penalties = np.unique(penalty_blocks[curved], return_inverse=True)[1]
    ends = [int(intercept), *np.cumsum(np.bincount(kinds[free][kept], minlength=KINDS)).tolist()]
    return Basis(
        q=matrix[:, : weights.shape[1]],
        rotation=np.eye(weights.shape[1]),
        blocks=np.concatenate([np.full(rank, UNPENALISED), penalties]),
        least_penalty=np.zeros(penalties.max(initial=-1) + 1),
        to_raw=uncentre @ weights,
        aliased=aliased,
        curved=penalty_blocks != UNPENALISED,
        kinds=kinds,
        relations=uncentre @ relations,
        intercept=intercept,
        spans=tuple(slice(*pair) for pair in pairwise(ends)),
    )


def empty_basis(rows: int) -> Basis:
    """For a part that has nothing to fit."""
    return standardise(np.zeros((rows, 1)), np.array([UNPENALISED]), np.zeros(1, dtype=int), False)


def constant_basis(rows: int) -> Basis:
    """The basis of an intercept alone."""
    return standardise(np.ones((rows, 1)), np.array([UNPENALISED]), np.zeros(1, dtype=int), True)
