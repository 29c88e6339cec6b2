"""The sparse inverse of the levels' information, against the dense one."""

import numpy as np
import pytest
from scipy import linalg, sparse

from lcpi.linear.random.level_inverse import BlockInverse, DenseInverse, factorise

ROWS = np.arange(1_800)
SHUFFLED = np.random.default_rng(0).permutation(ROWS)
# Each factor's codes and its columns for a level, smallest first; and what is left when the nested ones have gone.
LAYOUTS = {
    "one": ([(ROWS // 9, 3)], BlockInverse),
    "crossed": ([(SHUFFLED % 70, 2), (ROWS // 9, 2)], DenseInverse),
    "nested": ([(ROWS // 27, 1), (ROWS // 9, 2), (ROWS // 3, 1)], BlockInverse),
    "both": ([(SHUFFLED % 5, 1), (ROWS // 9, 1), (ROWS // 3, 2)], DenseInverse),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_it_solves_and_gives_entries_and_the_determinant(name):
    (factors, innermost), r = LAYOUTS[name], np.random.default_rng(1)
    z = np.hstack(
        [
            (np.eye(codes.max() + 1)[codes][:, :, None] * r.normal(size=(len(ROWS), 1, k))).reshape(
                len(ROWS), -1
            )
            for codes, k in factors
        ]
    )
    matrix, shapes = z.T @ z + 0.3 * np.eye(z.shape[1]), [(codes.max() + 1, k) for codes, k in factors]
    levels, k = shapes[-1]
    places = len(matrix) - levels * k + np.arange(levels * k).reshape(levels, k)
    inverse = factorise(sparse.csr_array(matrix), matrix[places[:, :, None], places[:, None]], shapes[:-1])

    dense, values = linalg.inv(matrix), r.normal(size=(len(matrix), 2))
    rows, columns = np.hstack([np.nonzero(matrix), r.integers(len(matrix), size=(2, 500))])
    np.testing.assert_allclose(inverse.solve(values), dense @ values, atol=1e-10)
    np.testing.assert_allclose(inverse.entries(rows, columns), dense[rows, columns], atol=1e-10)
    assert inverse.log_det == pytest.approx(np.linalg.slogdet(matrix)[1])
    while hasattr(inverse, "rest"):
        inverse = inverse.rest
    assert isinstance(inverse, innermost)
