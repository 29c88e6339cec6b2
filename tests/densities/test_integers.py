"""Every law on the whole numbers passes the same checks, against SciPy and brute force."""

import numpy as np
import pytest
from scipy import stats

from lcpi.densities.counts import CountLaw, UncertainCounts
from lcpi.densities.location_scale import LocationScale
from lcpi.densities.whole_numbers import WholeNumbers, within_bounds
from lcpi.sets.level_sets import LevelSets

MEAN, ALPHA, NONE = np.array([0.3, 4.0, 17.5]), np.array([2.0, 0.3, 0.05]), np.zeros(0)
K = np.arange(400.0)
EVERY = np.tile(K, (3, 1))
POISSON, NEGBIN = (
    stats.poisson.pmf(K, MEAN[:, None]),
    stats.nbinom.pmf(K, 1 / ALPHA[:, None], 1 / (1 + ALPHA * MEAN)[:, None]),
)
ROUNDED = np.diff(stats.norm.cdf(K + 0.5, MEAN[:, None], 2), prepend=0)
NORMAL = LocationScale(MEAN, np.full(3, 2.0))


def hurdle():
    """A pile at 0, heaps at 5 and 20, and two parts."""
    rounded = ROUNDED * (K > 0) + ROUNDED[:, :1] * (K == 1)
    pmf = (0.4 * rounded + 0.6 * NEGBIN * (K > 0) / (1 - NEGBIN[:, :1])) * np.where(np.isin(K, [5, 20]), 3, 1)
    parts, heaps = (NORMAL, CountLaw(MEAN, ALPHA)), (np.array([5.0, 20.0]), np.full(2, 3.0))
    law = WholeNumbers(parts, np.array([0.4, 0.6]), 1, np.inf, *heaps, (np.full(3, 0.2),))
    return law, 0.8 * pmf / pmf.sum(axis=1, keepdims=True) + 0.2 * (K == 0)


LAWS = {
    "poisson": (CountLaw(MEAN, 0 * ALPHA), POISSON),
    "negbin": (CountLaw(MEAN, ALPHA), NEGBIN),
    "rounded": (WholeNumbers((NORMAL,), np.ones(1), 0, np.inf, NONE, NONE), ROUNDED),
    "bounded": (within_bounds(CountLaw(MEAN, ALPHA), 1, 15), NEGBIN @ (K.clip(1, 15)[:, None] == K)),
    "hurdle": hurdle(),
}
every_law = pytest.mark.parametrize(("law", "pmf"), LAWS.values(), ids=LAWS)


@every_law
def test_probabilities_quantiles_and_moments(law, pmf):
    np.testing.assert_allclose(law.jump(EVERY), pmf, atol=1e-7)
    np.testing.assert_allclose(
        [law.cdf(EVERY + 0.3), 1 - law.sf(EVERY + 0.3)], [pmf.cumsum(axis=1)] * 2, atol=1e-7
    )
    np.testing.assert_allclose(law.moments(), [pmf @ K, np.sqrt(pmf @ K**2 - (pmf @ K) ** 2)], rtol=1e-5)
    assert not law.jump(EVERY + 0.5).any() and not law.cdf(np.full(3, -1.0)).any()
    np.testing.assert_array_equal(law.ppf(law.cdf(EVERY))[pmf > 1e-6], EVERY[pmf > 1e-6])
    draws = law.rvs(4_000, np.random.default_rng(0))
    np.testing.assert_allclose((draws[:, :, None] == K).mean(axis=1), pmf, atol=0.025)


@every_law
def test_sets_hold_the_likeliest_values(law, pmf):
    law = law.tabulate()
    curve = law.length_curve(np.full(3, -7.0), np.full(3, -2.0), -np.inf, np.inf)
    for level in (-6.5, -3.0, -2.2):
        sets = law.level_set(level)
        np.testing.assert_array_equal(np.transpose([sets.contains(y) for y in EVERY.T]), pmf > np.exp(level))
        assert sets.length.tolist() == curve(level).tolist() == (pmf > np.exp(level)).sum(axis=1).tolist()
    for value in (0, 3, 20):
        for upper, distance in ((True, K - value), (False, value - K)):
            found = law.mean_distance(np.full(3, float(value)), upper)
            np.testing.assert_allclose(found, pmf @ np.maximum(distance, 0), atol=0.01)
    for count in (1, 2, 5):
        family = LevelSets(min_length=count, max_length=count, discrete=True)
        np.testing.assert_allclose(
            law.mass(family.choices(law).sets(0.0)), np.sort(pmf)[:, -count:].sum(axis=1), atol=1e-7
        )
        start, runs = (
            law.best_interval(np.full(3, count), -np.inf, np.inf),
            [np.convolve(p, np.ones(count)) for p in pmf],
        )
        np.testing.assert_allclose(law.cdf(start + count) - law.cdf(start), np.max(runs, axis=1), atol=1e-7)


def test_counts_in_the_millions_need_few_nodes():
    mean, sd = np.array([5e6, 2e9]), np.array([4e4, 3e7])
    table = WholeNumbers((LocationScale(mean, sd),), np.ones(1), 0, np.inf, NONE, NONE).tabulate()
    assert table.y.shape[1] < 500
    np.testing.assert_allclose(
        [*table.moments(), table.ppf(np.full(2, 0.9))], [mean, sd, mean + 1.28155 * sd], rtol=1e-4
    )
    level = stats.norm.logpdf(2 * sd, scale=sd)
    np.testing.assert_allclose(table.level_length(level), 4 * sd, rtol=1e-4)
    law = CountLaw(mean, np.zeros(2))
    np.testing.assert_allclose(law.level_length(law.log_peak() - 2), 4 * np.sqrt(mean), rtol=1e-3)


@pytest.mark.parametrize("alpha", [0, 0.3])
def test_an_uncertain_mean_is_integrated_out(alpha):
    variance, z = np.array([0.01, 4.0, 1.0]), np.linspace(-8, 8, 4_001)
    law = UncertainCounts(CountLaw(MEAN, np.full(3, alpha * 1.0)), variance)
    means = (MEAN * np.exp(np.sqrt(variance) * z[:, None]))[:, :, None]
    given = stats.nbinom(1 / alpha, 1 / (1 + alpha * means)) if alpha else stats.poisson(means)
    expected = np.average(given.cdf(K[::10]), axis=0, weights=stats.norm.pdf(z))
    np.testing.assert_allclose(law.cdf(EVERY[:, ::10]), expected, atol=0.006)
    np.testing.assert_allclose(law.moments()[0], MEAN * np.exp(variance / 2), rtol=0.03)
