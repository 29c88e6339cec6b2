import numpy as np
import pytest
from scipy import stats

import lcpi

MODEL = lcpi.simulate.paper_model(1)
DATA, UNLABELED = MODEL.sample(500, rng=1), MODEL.sample(100, rng=2)


def fit(grid, length=0.5, **options):
    return lcpi.fit("y ~ x1", DATA, length=length, unlabeled=UNLABELED, grid=grid, **options)


@pytest.mark.parametrize(("bound", "length"), [(None, 0.5), (0.9, 0.7), (3.0, 0.1)])
def test_the_threshold_is_the_generalised_inverse_of_the_riemann_sum(bound, length):
    res = fit(lcpi.Grid(bound, points=100, jitter=0), length)
    s, law = bound or DATA["y"].abs().max(), res.predict(UNLABELED)
    densities = np.sort(stats.norm.pdf(np.linspace(-s, s, 100)[:, None], law["fit"], law["sd"]).ravel())[::-1]
    assert res.threshold == pytest.approx(densities[int(length * 100 * 100 / (2 * s))], rel=1e-7)
    assert law["upper"].max() <= s


def test_the_threshold_approaches_the_exact_one():
    exact = fit(None).threshold
    errors = [
        abs(fit(lcpi.Grid(points=points, jitter=0)).threshold / exact - 1) for points in (100, 10**4, 10**8)
    ]
    assert errors[0] > 10 * errors[1] > 1e4 * errors[2]
    assert errors[2] < 1e-7


def test_the_jitter_is_uniform_and_belongs_to_the_row():
    res, rows = fit(lcpi.Grid(jitter=0.1), length=1.0), MODEL.sample(2_000, rng=3)
    law = res.predict(rows)
    jitter = res.threshold - stats.norm.pdf(law["upper"], law["fit"], law["sd"])
    assert stats.kstest(jitter, stats.uniform(0, 0.1).cdf).pvalue > 0.01
    assert res.predict(rows.iloc[[7]])["length"].item() == pytest.approx(law["length"][7])


def test_the_variance_clip():
    np.testing.assert_allclose(fit(lcpi.Grid(2.0, clip_variance=True)).predict(UNLABELED)["sd"] ** 2, 1 / 2)
    with pytest.raises(lcpi.LcpiError, match="clip_variance"):
        fit(lcpi.Grid(clip_variance=True), transform="asinh")


def test_a_grid_that_does_not_suit_the_data_warns_or_is_refused():
    with pytest.warns(lcpi.LcpiWarning, match="too coarse"):
        fit(lcpi.Grid(bound=50))
    with pytest.warns(lcpi.LcpiWarning, match="jitter"):
        fit(lcpi.Grid(jitter=0.5), length=2)
    for length in (100, 1e-5):
        with pytest.raises(lcpi.LcpiError, match="grid"):
            fit(lcpi.Grid(), length)


@pytest.mark.parametrize(
    "options", [{"bound": 0}, {"points": 1}, {"points": 2.5}, {"jitter": -1}, {"clip_variance": "no"}]
)
def test_bad_settings(options):
    with pytest.raises(lcpi.LcpiError, match=next(iter(options))):
        lcpi.Grid(**options)


def test_the_variance_clip_is_on_the_variance_and_not_on_the_t_laws_scale():
    res = fit(lcpi.Grid(2.0, clip_variance=True), family="t")
    np.testing.assert_allclose(res.predict(UNLABELED)["sd"] ** 2, 1 / 2)


def test_the_jitter_counts_in_the_coverage_rule():
    rows = MODEL.sample(99, rng=3)
    res = fit(lcpi.Grid(3.0, jitter=0.1), None, coverage=0.7, calibration=rows)
    assert res.covers(rows).sum() == 70
