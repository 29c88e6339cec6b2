"""The quick special functions, against SciPy's and against plain sums."""

import numpy as np
import pytest
from scipy import special

from lcpi.densities.special import TABLED, log_factorial, rising_slopes, trigamma


def test_trigamma():
    x = np.geomspace(1e-9, 1e12, 40_000).reshape(-1, 4)
    np.testing.assert_allclose(trigamma(x), special.polygamma(1, x), rtol=1e-12)


@pytest.mark.parametrize("most", [TABLED - 1, TABLED])
def test_log_factorials_on_both_sides_of_the_table(most):
    np.testing.assert_allclose(log_factorial(np.array([0.0, 5, most])), special.gammaln([1, 6, most + 1]))


@pytest.mark.parametrize("shapes", [np.full(200, 0.7), np.linspace(0.1, 50, 200)], ids=["shared", "own"])
def test_rising_slopes_are_sums_over_the_count(shapes):
    k = np.arange(200.0) % 9
    terms = (np.arange(8) < k[:, None]) / (shapes[:, None] + np.arange(8))
    np.testing.assert_allclose(
        rising_slopes(shapes, k), [terms.sum(axis=1), (terms**2).sum(axis=1)], rtol=1e-10
    )
