"""Every density passes the same checks, against brute force on a fine grid."""

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import trapezoid

from lcpi.densities.base import Density, join
from lcpi.densities.from_quantiles import from_quantiles
from lcpi.densities.from_scipy import from_scipy
from lcpi.densities.location_scale import LocationScale, Predictive
from lcpi.densities.mixture import DF, Mixture, StudentMixture
from lcpi.densities.reweighted import SCORES, Reweighted
from lcpi.densities.shapes import Normal, Student
from lcpi.densities.table import DensityTable
from lcpi.densities.tabulated import Tabulated, merged_shape
from lcpi.densities.transformed import Asinh, Log, on_response_scale
from lcpi.sets.level_sets import LevelSets

LOCATION, SCALE = np.array([0.0, 1.0, 0.5]), np.array([0.3, 0.5, 0.15])
Z = np.linspace(-7, 7, 1_401)
THREE_MODES = Tabulated.normalised(
    Z, np.log(stats.norm.pdf(Z[:, None], [-2, 0, 2.5], [0.4, 0.5, 0.7]) @ [0.3, 0.5, 0.2])
)
LEVELS = np.arange(1, 100) / 100
GRID = np.sinh(np.linspace(-7, 7, 400_001))


def with_shape(shape):
    return LocationScale(LOCATION, SCALE, shape)


def exponential_tilt(features, own):
    return np.exp(features * SCORES - features**2 / 2)


DENSITIES = {
    "normal": with_shape(Normal()),
    "t": with_shape(Student(5.0)),
    "tabulated": with_shape(THREE_MODES),
    "merged": with_shape(
        merged_shape([Student(5.0), THREE_MODES], np.array([1.2, 0.8]), np.array([0.3, 0.7]))
    ),
    "quantiles": from_quantiles(with_shape(THREE_MODES).ppf(np.tile(LEVELS, (3, 1))), LEVELS),
    "scipy": from_scipy(stats.gamma, {"a": np.array([2.0, 3.0, 9.0]), "loc": LOCATION, "scale": SCALE}),
    "predictive": Predictive(LOCATION, SCALE, df=np.array([5.0, 9.0, 400.0])),
    "lognormal": on_response_scale(with_shape(Normal()), Log()),
    "log tabulated": on_response_scale(with_shape(THREE_MODES), Log()),
    "asinh normal": on_response_scale(with_shape(Normal()), Asinh(0.7)),
    "tilted": Reweighted(
        with_shape(THREE_MODES), np.array([[-0.3], [0.0], [0.3]]), np.full(3, -1), exponential_tilt
    ),
    "t mixture": StudentMixture(
        LOCATION[:, None] + [-1.0, 0.2, 1.5],
        SCALE[:, None] * [0.7, 1.5, 1.0],
        np.array([[0.3, 0.5, 0.2], [0.1, 0.1, 0.8], [0.5, 0.0, 0.5]]),
    ),
    "mixture": Mixture(
        (with_shape(Student(5.0)), on_response_scale(with_shape(THREE_MODES), Log())), np.array([0.4, 0.6])
    ),
}
every_density = pytest.mark.parametrize("density", DENSITIES.values(), ids=DENSITIES)


def on_grid(density):
    return np.exp(density.logpdf(np.tile(GRID, (3, 1))))


@every_density
def test_integrates_to_one_with_the_stated_cdf_and_moments(density):
    pdf = on_grid(density)
    np.testing.assert_allclose(trapezoid(pdf, GRID), 1, atol=1e-3)
    np.testing.assert_allclose(trapezoid(on_grid(density.tabulate()), GRID), 1, atol=1e-3)
    for point in (-0.4, 0.6, 1.7):
        np.testing.assert_allclose(
            density.cdf(np.full(3, point)), trapezoid(pdf * (point >= GRID), GRID), atol=1e-3
        )
    mean = trapezoid(pdf * GRID, GRID)
    sd = np.sqrt(trapezoid(pdf * (GRID - mean[:, None]) ** 2, GRID))
    np.testing.assert_allclose(density.moments(), [mean, sd], rtol=3e-3, atol=1e-3)
    np.testing.assert_allclose(np.exp(density.log_peak()), pdf.max(axis=1), rtol=3e-3)


@every_density
@pytest.mark.parametrize("threshold", [0.01, 0.13, 0.37, 0.9, 50.0])
def test_level_sets_agree_with_brute_force(density, threshold):
    inside, sets = on_grid(density) >= threshold, density.level_set(np.log(threshold))
    claimed = ((sets.lower[:, :, None] <= GRID) & (sets.upper[:, :, None] >= GRID)).any(axis=1)
    length = trapezoid(inside * 1.0, GRID)
    assert np.all(trapezoid((inside != claimed) * 1.0, GRID) <= 4e-3 * length)
    np.testing.assert_allclose(sets.length, length, rtol=4e-3)
    np.testing.assert_allclose(density.level_length(np.log(threshold)), sets.length, rtol=1e-10)
    assert sets.pieces.tolist() == (np.diff(inside * 1) == 1).sum(axis=1).tolist()


@every_density
def test_quantiles_invert_the_cdf_and_draws_follow_it(density):
    q = np.tile([1e-6, 0.025, 0.4, 0.5, 0.9, 1 - 1e-6], (3, 1))
    np.testing.assert_allclose(density.cdf(density.ppf(q)), q, rtol=1e-8)
    np.testing.assert_array_equal(density.ppf(np.array([0.0, 1.0, 0.0]))[:2], density.support())
    np.testing.assert_allclose(density.sf(density.ppf(q)), 1 - q, rtol=1e-6)
    np.testing.assert_allclose(Density.ppf(density, q), density.ppf(q), rtol=1e-6, atol=1e-9)
    draws = density.rvs(500, np.random.default_rng(0))
    assert stats.kstest(density.cdf(draws).ravel(), "uniform").pvalue > 0.01


@every_density
@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (0.6, 4.0)])
def test_no_interval_of_the_same_width_is_more_probable_than_the_best(density, bounds):
    for width in (0.1, 0.8, 2.5):
        start = density.best_interval(np.full(3, width), *bounds)
        trials = np.tile(np.linspace(max(bounds[0], -4), 4 - width, 2_000), (3, 1))
        best = (density.cdf(trials + width) - density.cdf(trials)).max(axis=1)
        assert np.all(density.cdf(start + width) - density.cdf(start) > best - 0.003)
        assert np.all((bounds[0] <= start) & (start + width <= bounds[1]))


@every_density
def test_mean_distances_are_the_integrals_of_the_density(density):
    pdf, law = on_grid(density), density.tabulate()
    for point in (-0.4, 0.6, 1.7):
        for upper, distance in ((True, GRID - point), (False, point - GRID)):
            expected = trapezoid(pdf * np.maximum(distance, 0), GRID)
            error = law.mean_distance(np.full(3, point), upper) - expected
            assert np.all(np.abs(error) < 0.004 * law.moments()[1])


@every_density
def test_rows_are_independent(density):
    again = join([density.take(slice(0, 1)), density.take(np.array([1, 2]))])
    np.testing.assert_array_equal(again.level_length(-2.0), density.level_length(-2.0))
    np.testing.assert_allclose(density.take(np.array([2])).level_length(-2.0), density.level_length(-2.0)[2:])
    assert len(density.take(slice(0, 0)).level_set(-2.0).length) == 0


@every_density
@pytest.mark.parametrize(
    "set_family",
    [
        LevelSets(),
        LevelSets(0.2, 2.0),
        LevelSets(min_length=0.6, max_length=1.1),
        LevelSets(0.9, 4, 0.5, 1.5),
    ],
)
def test_a_score_says_at_which_thresholds_a_set_holds_a_response(density, set_family):
    choices = set_family.choices(density.tabulate())
    for level in (-3.1, -1.2, 0.1, 4.0):
        sets = choices.sets(level)
        np.testing.assert_allclose(sets.length, choices.lengths(level), rtol=1e-8)
        for y in np.random.default_rng(0).uniform(-1, 4, (30, 3)):
            assert sets.contains(y).tolist() == (choices.scores(y) >= level).tolist()


def test_closed_forms_match_scipy():
    y = np.array([0.4, 2.0, 1.1])
    laws = {
        "normal": stats.norm(LOCATION, SCALE),
        "t": stats.t(5, LOCATION, SCALE),
        "predictive": stats.t([5, 9, 400], LOCATION, SCALE),
        "lognormal": stats.lognorm(SCALE, scale=np.exp(LOCATION)),
        "asinh normal": stats.johnsonsu(-LOCATION / SCALE, 1 / SCALE, scale=0.7),
    }
    for name, law in laws.items():
        np.testing.assert_allclose(DENSITIES[name].logpdf(y), law.logpdf(y), rtol=1e-12)
        np.testing.assert_allclose(DENSITIES[name].ppf(y / 2.1), law.ppf(y / 2.1), rtol=1e-9)
        np.testing.assert_allclose(DENSITIES[name].sf(9 * y), law.sf(9 * y), rtol=1e-9)


def test_a_set_of_several_pieces_has_their_mass_hull_and_ends():
    density = DENSITIES["tabulated"].take(np.array([0, 0, 1]))
    sets, pdf = density.level_set(np.log(0.5)), on_grid(density)
    assert sets.pieces.min() > 1
    np.testing.assert_allclose(density.mass(sets), trapezoid(pdf * (pdf >= 0.5), GRID), atol=1e-3)
    np.testing.assert_allclose(
        np.transpose(sets.hull()), [GRID[row >= 0.5][[0, -1]] for row in pdf], atol=1e-3
    )
    assert all(sets.contains(end).all() for end in sets.hull())


@pytest.mark.parametrize("transform", [Log(0.5, 4.0), Asinh(0.7, -3.0, 3.0)])
def test_a_transform_goes_on_as_its_tangent(transform):
    y = np.array([0.1, 0.4, 1.0, 3.5, 9.0, 50.0])
    np.testing.assert_allclose(transform.inverse(transform.forward(y)), y)
    slope = (transform.forward(y + 1e-6) - transform.forward(y - 1e-6)) / 2e-6
    np.testing.assert_allclose(np.exp(transform.log_jacobian(y)), slope, rtol=1e-6)
    assert slope[-1] == pytest.approx(slope[-2])


def test_a_coarse_table_is_exact_for_a_laplace_law_that_is_cut_off():
    """Its log density is linear between any nodes, and the tails hold much of the mass."""
    y = np.linspace(-3, 3, 61)[None]
    table, law = DensityTable(y, -2 * np.abs(y), low=-3.2), stats.laplace(scale=0.5)
    points = np.array([[-3.1, -1.0, 2.0, 3.0, 4.0]])
    np.testing.assert_allclose(table.cdf(points), (law.cdf(points) - law.cdf(-3.2)) / law.sf(-3.2), rtol=1e-9)
    assert np.ravel(table.level_set(-10.0).hull()).tolist() == pytest.approx([-3.2, 5.0])
    steps = np.linspace(0, 30, 61)[None]
    assert np.ravel(DensityTable(steps, -steps, low=0.0).moments()).tolist() == pytest.approx(
        [1, 1], abs=1e-3
    )


@every_density
@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (0.6, 4.0)])
@pytest.mark.parametrize("band", [(-1.3, -1.0), (-0.5, 3.0), (-70.0, -20.0)])
def test_a_length_curve_gives_the_tables_lengths_within_its_band(density, bounds, band):
    table = DensityTable(y := density.nodes(100), density.logpdf(y), density.support()[0])
    curve = table.length_curve(np.full(3, band[0]), np.full(3, band[1]), *bounds)
    for level in np.linspace(*band, 7):
        np.testing.assert_allclose(curve(level), table.level_set(level).within(*bounds).length, rtol=1e-9)


@pytest.mark.parametrize("spike", [0.5, 1e-4])
def test_merged_shapes_are_their_mixture_however_fine(spike):
    shape = merged_shape([Normal(), Student(3.0)], np.array([spike, 2.0]), np.array([0.2, 0.8]))
    z = np.array([0, spike, -3.0, 40.0])
    expected = 0.2 * stats.norm.pdf(z, scale=spike) + 0.8 * stats.t.pdf(z, 3, scale=2)
    np.testing.assert_allclose(np.exp(shape.logpdf(z)), expected, rtol=1e-3)


def test_moments_under_a_transform_match_the_closed_form():
    law = stats.johnsonsu(-LOCATION / SCALE, 1 / SCALE, scale=0.7)
    np.testing.assert_allclose(
        DENSITIES["asinh normal"].moments(), [law.mean(), law.std()], rtol=1e-7, atol=1e-12
    )


def test_a_mixture_of_t_laws_has_scipys_density():
    law, y = DENSITIES["t mixture"], np.tile([-2.0, -1.0, 0.1, 0.7, 4.0], (3, 1))
    parts = stats.t.pdf(y[:, :, None], DF, law.locations[:, None], law.scales[:, None])
    np.testing.assert_allclose(law.logpdf(y), np.log(np.sum(parts * law.shares[:, None], axis=2)), rtol=1e-12)


@pytest.mark.parametrize("shift", [1e3, 1e9])
def test_a_mixture_far_from_zero_keeps_its_spread(shift):
    law = DENSITIES["t mixture"]
    moved = StudentMixture(law.locations + shift, law.scales, law.shares)
    logged = on_response_scale(LocationScale(np.log(moved.moments()[0]), law.moments()[1] / shift), Log())
    mixed = Mixture((moved, logged), np.array([0.9, 0.1]), 60)
    np.testing.assert_allclose(mixed.moments()[1], law.moments()[1], rtol=0.02)
