"""The gamma, Weibull and beta laws, against SciPy's."""

import numpy as np
import pytest
from scipy import integrate, special, stats

from lcpi.densities.location_scale import LocationScale
from lcpi.densities.mixture import Mixture
from lcpi.densities.positive import GeneralisedGamma
from lcpi.densities.shares import BetaLaw

ONE = np.ones(1)
SHAPES = [0.05, 0.5, 1, 1 + 1e-7, 1.3, 4, 900]
LAWS = [
    *((GeneralisedGamma(3 * ONE, k * ONE, ONE), stats.gamma(k, scale=3 / k)) for k in [*SHAPES, 1e5]),
    *((GeneralisedGamma(3 * ONE, ONE, k * ONE), stats.weibull_min(k, scale=3)) for k in SHAPES[1:]),
    *((BetaLaw(a * ONE, b * ONE), stats.beta(a, b)) for a in (0.3, 1, 1.6, 700) for b in (0.6, 1.02, 5)),
]
LEVELS = np.array([0.001, 0.1, 0.5, 0.9, 0.999])
each_law = pytest.mark.parametrize(("law", "theirs"), LAWS)


@each_law
def test_probabilities_and_moments(law, theirs):
    y = theirs.ppf(LEVELS)[None]
    for name in ("logpdf", "cdf", "sf"):
        np.testing.assert_allclose(getattr(law, name)(y), getattr(theirs, name)(y), rtol=1e-6, atol=1e-8)
    np.testing.assert_allclose(law.ppf(LEVELS[None]), y, rtol=1e-7)
    np.testing.assert_allclose(np.ravel(law.moments()), [theirs.mean(), theirs.std()], rtol=1e-6)


@each_law
def test_a_level_set_is_where_the_density_is_that_high(law, theirs):
    y = theirs.ppf(np.linspace(0.002, 0.998, 499))
    heights, rows = theirs.logpdf(y), law.take(np.zeros(len(y), dtype=int))
    for level in np.quantile(heights, [0.03, 0.3, 0.9]) + 1e-7:
        np.testing.assert_array_equal(rows.level_set(level).contains(y), heights > level)
        sets = law.level_set(level)
        ends = np.array([end for end in np.ravel([sets.lower, sets.upper]) if 1e-200 < end != 1])
        np.testing.assert_allclose(theirs.logpdf(ends), level, atol=1e-6)
    assert law.level_set(np.inf).length == 0 and rows.level_set(-1e100).contains(y).all()


@each_law
def test_no_interval_of_its_width_holds_more_than_the_best(law, theirs):
    width, starts = theirs.std(), np.append(theirs.ppf(np.linspace(0, 0.99, 300)), 1 - theirs.std())
    best = law.best_interval(width * ONE, -np.inf, np.inf)
    held = [theirs.cdf(start + width) - theirs.cdf(start) for start in (best, starts)]
    assert held[0] >= held[1].max() - 1e-6


@pytest.mark.parametrize(("shape", "y"), [(3, 400), (2_000, 2.2), (2_000, 0.3), (60, 1e-7)])
def test_a_tail_that_underflows_keeps_its_logarithm(shape, y):
    log_density = stats.gamma(shape, scale=1 / shape).logpdf
    span = (y, 1.2 * y) if y > 1 else (y / 2, y)
    rest = integrate.quad(lambda x: np.exp(log_density(x) - log_density(y)), *span)[0]
    found = GeneralisedGamma(ONE, shape * ONE, ONE).log_tail(y * ONE, upper=y > 1)
    assert special.gammainc(shape, shape * y) in (0, 1) and found == pytest.approx(
        log_density(y) + np.log(rest), abs=1e-4
    )


@pytest.mark.parametrize(
    ("part", "theirs"),
    [
        (GeneralisedGamma(ONE, 0.4 * ONE, ONE), stats.gamma(0.4, scale=2.5)),
        (BetaLaw(0.5 * ONE, 0.4 * ONE), stats.beta(0.5, 0.4)),
    ],
)
def test_a_pole_keeps_its_mass_in_a_mixture(part, theirs):
    mixture, y = (
        Mixture((part, LocationScale(ONE / 2, ONE)), np.array([0.6, 0.4]), 200),
        np.linspace(-1, 2, 13),
    )
    np.testing.assert_allclose(
        mixture.cdf(y[None])[0], 0.6 * theirs.cdf(y) + 0.4 * stats.norm.cdf(y, 0.5), atol=0.004
    )
