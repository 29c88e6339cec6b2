"""Wald statistics for several coefficients at once, and for a smooth.

References
----------
Wood (2013), "On p-values for smooth components of an extended generalized additive model".
"""

import numpy as np

from lcpi._arrays import FloatArray
from lcpi._records import record
from lcpi.formula.encoder import Design, Part

EXAMINED_ROWS = 5_000  # at which a smooth is evaluated for its test
SINGULAR = 1e-7  # relative size of a standard deviation that is taken for 0


@record("smooth-test")
class SmoothTest:
    """What a smooth's test needs of the labeled rows."""

    triangle: FloatArray  # R of the QR decomposition of its centred columns
    rank: float  # its degrees of freedom, as the trace of 2F - F² for the shrinkage matrix F

    def statistic(self, coefficients: FloatArray, root: FloatArray) -> tuple[float, float]:
        """The statistic and its degrees of freedom, given a root of the coefficients' covariance.

        The penalty has shrunk most directions to nothing, so only the `rank` most variable ones are tested.
        """
        directions, sizes, _ = np.linalg.svd(self.triangle @ root, full_matrices=False)
        kept = sizes > SINGULAR * sizes[0]
        z = (self.triangle @ coefficients @ directions)[kept] / sizes[kept]
        rank = float(np.clip(self.rank, 1, max(len(z), 1)))
        whole, part = int(rank), rank % 1
        # A fraction of the next direction gives the statistic the mean of χ² with that many degrees of freedom.
        return float(np.sum(z[:whole] ** 2) + part * np.sum(z[whole : whole + 1] ** 2)), rank


def smooth_tests(design: Design, part: Part, ranks: FloatArray) -> dict[str, SmoothTest]:
    """For each smooth of a part, given each dense column's share of the degrees of freedom."""
    layout = design.layout(part).without_indexed()
    some = design.take(slice(None, None, len(design) // EXAMINED_ROWS + 1))
    matrix, terms = some.dense_matrix(part), np.array(layout.terms)
    matrix = matrix - matrix.mean(axis=0) * layout.intercept
    return {
        str(term): SmoothTest(
            np.asarray(np.linalg.qr(matrix[:, terms == term], mode="r")), float(ranks[terms == term].sum())
        )
        for term in dict.fromkeys(terms[layout.smooth])
    }


def joint_statistic(coefficients: FloatArray, root: FloatArray, own: FloatArray) -> float:
    """B' V⁻¹ b, where V is root root' plus the diagonal `own`. NaN if V is singular."""
    if np.all(own > 0):  # a factor of many levels: Woodbury's identity needs no matrix of them all
        scaled, root = coefficients / np.sqrt(own), root / np.sqrt(own)[:, None]
        shared = scaled @ root
        return float(scaled @ scaled - shared @ np.linalg.solve(np.eye(len(shared)) + root.T @ root, shared))
    errors = np.maximum(np.linalg.norm(root, axis=1), 1e-300)
    directions, sizes, _ = np.linalg.svd(root / errors[:, None], full_matrices=False)
    if len(sizes) < len(coefficients) or sizes[-1] <= SINGULAR * sizes[0]:
        return np.nan
    return float(np.sum((coefficients / errors @ directions / sizes) ** 2))
