"""Checks of a likelihood family that owe nothing to its derivatives."""

import numpy as np
import pytest
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess3


def assert_at_the_maximum(res, x, log_likelihood, errors=2e-3):
    """Both parts are linear in x. `log_likelihood` takes each row's η and log α."""
    x = np.column_stack([np.ones(len(x)), x])
    found, scale = np.append(res.params, res.variance_params), np.append(res.bse, res.variance_bse)

    def total(steps):
        at = found + scale * steps
        return log_likelihood(x @ at[:2], x[:, : len(at) - 2] @ at[2:]).sum()

    origin = np.zeros(len(found))
    assert res.converged and res.llf == pytest.approx(total(origin), abs=1e-6)
    np.testing.assert_allclose(approx_fprime(origin, total, 1e-3, centered=True), 0, atol=1e-4)
    np.testing.assert_allclose(np.diag(np.linalg.inv(-approx_hess3(origin, total, 0.01))), 1, atol=errors)


def mixed_density(res, function):
    """`function(η, log α)`, averaged over the random intercept of a new group whose predictors are 0."""
    sd = res.tidy().query("component == 'random'")["estimate"].item()
    effects, log_alpha = np.linspace(-7, 7, 2_001), np.append(res.variance_params, np.nan)[0]
    values = function(res.params.iloc[0] + sd * effects[:, None], log_alpha)
    return np.average(values, axis=0, weights=stats.norm.pdf(effects))
