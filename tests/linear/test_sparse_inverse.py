"""Elimination in rounds, against dense linear algebra."""

import numpy as np
import pytest

from lcpi.linear.random.sparse_inverse import Elimination

SIZE = 900
PLACES = np.arange(SIZE)
PATTERNS = {
    "a chain": (PLACES[1:], PLACES[:-1]),
    "seasons": (np.r_[PLACES[1:], PLACES[12:]], np.r_[PLACES[:-1], PLACES[:-12]]),
    "chains on a hub": (np.r_[PLACES[1:], PLACES[30:]], np.r_[PLACES[:-1], PLACES[30:] % 30]),
    "pairs": (PLACES[::2], PLACES[1::2]),
    "no links": (PLACES[:0], PLACES[:0]),
    "anywhere": tuple(np.random.default_rng(0).integers(SIZE, size=(2, 1_500))),
}


@pytest.mark.parametrize("name", PATTERNS)
def test_it_equals_the_dense_inverse(name, capfd):
    r, matrix = np.random.default_rng(1), np.zeros((SIZE, SIZE))
    matrix[PATTERNS[name]] = r.normal(size=len(PATTERNS[name][0]))
    matrix += matrix.T
    np.fill_diagonal(matrix, np.abs(matrix).sum(axis=1) + 0.01)
    rows, columns = np.nonzero(np.triu(matrix))
    inverse = Elimination.of(SIZE, rows, columns).factorise(rows, columns, matrix[rows, columns])
    dense, values = np.linalg.inv(matrix), r.normal(size=(SIZE, 3))
    assert inverse.log_det == pytest.approx(np.linalg.slogdet(matrix)[1])
    np.testing.assert_allclose(inverse.solve(values), dense @ values, atol=1e-9)
    np.testing.assert_allclose(inverse.solve(values[:, 0]), dense @ values[:, 0], atol=1e-9)
    np.testing.assert_allclose(inverse.entries(columns, rows), dense[rows, columns], atol=1e-9)
    assert len(inverse.rest.matrix) and capfd.readouterr() == ("", "")


def test_a_long_chain_takes_few_rounds():
    places = np.arange(100_000)
    assert len(Elimination.of(len(places), places[1:], places[:-1]).rounds) < 30
