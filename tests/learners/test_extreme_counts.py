"""Counts, exposures and lengths far from the usual sizes."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lcpi
from lcpi.densities.counts import count_logpmf
from tests.helpers import quiet_fit


def exposed(low, high):
    r = np.random.default_rng(0)
    data = pd.DataFrame({"pop": r.uniform(low, high, 200), "x": r.normal(size=200)})
    return data.assign(y=r.poisson(20 * data["pop"] / high))


@pytest.mark.parametrize("family", ["poisson", "negbin"])
def test_an_exposure_without_its_logarithm(family):
    with pytest.raises(lcpi.LcpiError, match=r"'offset\(pop\)'.*write offset\(log\(pop\)\)"):
        lcpi.fit("y ~ x + offset(pop)", exposed(100, 5_000), coverage=0.9, family=family)
    with pytest.warns(lcpi.LcpiWarning) as caught:
        lcpi.fit("y ~ x + offset(pop)", exposed(1, 12), length=8, family=family)
    assert "offset(log(pop))" in str(caught[0].message)
    logged = exposed(2, 5_000).assign(log_pop=lambda d: np.log(d["pop"]))
    assert lcpi.fit("y ~ x + offset(log_pop)", logged, length=8, family=family).converged
