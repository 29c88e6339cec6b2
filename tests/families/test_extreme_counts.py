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


@pytest.mark.parametrize("excess", [0, 3])
@pytest.mark.parametrize("mean", [1e3, 1e9, 1e11])
def test_large_counts_get_the_dispersion_that_they_have(mean, excess):
    r = np.random.default_rng(0)
    y = r.poisson(mean + np.sqrt(excess * mean) * r.normal(size=2_000))
    res = quiet_fit("y ~ 1", {"y": y}, length=3 * np.sqrt(mean), family="negbin")
    assert res.predict({"y": [0]})["sd"].item() == pytest.approx(max(y.std(), np.sqrt(mean)), rel=0.01)


@pytest.mark.parametrize("dispersion", [0.9e-8, 1e-9, 1e-13])
def test_a_tiny_dispersion_keeps_the_laws_digits(dispersion):
    """At a mean of 1e9 the law is normal to 1e-4."""
    sd = np.sqrt(1e9 * (1 + dispersion * 1e9))
    k = np.round(1e9 + sd * np.linspace(-2, 2, 41))
    found = count_logpmf(k, np.full(41, 1e9), np.full(41, dispersion))
    np.testing.assert_allclose(found, stats.norm.logpdf(k, 1e9, sd), atol=5e-4)


@pytest.mark.parametrize("family", ["normal", "t", "auto"])
def test_a_tail_is_put_on_zero_only_if_the_data_have_zeros(family):
    r = np.random.default_rng(0)
    data = pd.DataFrame({"x": r.normal(size=500), "y": r.gamma(11, 5_000 / 11, 500).round()})
    found = lcpi.fit("y ~ x", data, length=5_000, discrete=True, family=family).predict()
    assert (found["pieces"] == 1).all() and found["lower"].min() > 1_000


@pytest.mark.parametrize("least", [0, 1])
def test_the_rounded_normal_law_at_zero(least):
    y = np.maximum(np.random.default_rng(0).poisson(1.5, 400), least)
    law, normal = (
        lcpi.fit("y ~ 1", {"y": y}, length=3, discrete=True).distribution({"y": [0]}),
        stats.norm(y.mean(), y.std(ddof=1)),
    )
    expected = normal.cdf(0.5) if least == 0 else (normal.cdf(0.5) - normal.cdf(-0.5)) / normal.sf(-0.5)
    assert law.pmf(0).item() == pytest.approx(expected, rel=1e-3) and law.cdf(-1).item() == 0


@pytest.mark.filterwarnings("ignore:length=.*range of the response")
@pytest.mark.parametrize(("options", "length"), [({"discrete": True}, 1e12), ({"family": "poisson"}, 1e17)])
def test_more_values_than_a_law_can_hold_are_refused(options, length):
    with pytest.raises(lcpi.LcpiError, match="cannot be held"):
        lcpi.fit("y ~ x", exposed(1, 2), length=length, **options)
    assert lcpi.fit("y ~ x", exposed(1, 2), length=1e7, **options).mean_length == pytest.approx(1e7)
