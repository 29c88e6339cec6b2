import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import lcpi
from lcpi import simulate
from tests.helpers import noisy_model

# d, length, threshold, error rate, empty share: computed without lcpi, on 2²² Sobol points
REFERENCE = [
    (1, 0.1, 1.6772, 0.80579, 0.551),
    (1, 0.5, 0.84601, 0.33393, 0.0302),
    (1, 1.0, 0.25953, 0.06464, 0.0),
    (1, 2.0, 0.0018206, 0.00026, 0.0),
    (5, 0.1, 0.62282, 0.93397, 0.7484),
    (5, 0.5, 0.51294, 0.70965, 0.2708),
    (5, 1.0, 0.4146, 0.47787, 0.0536),
    (5, 2.0, 0.2084, 0.16637, 0.0),
]


@pytest.mark.parametrize(("d", "length", "threshold", "error_rate", "empty_share"), REFERENCE)
def test_the_papers_oracle(d, length, threshold, error_rate, empty_share):
    oracle = simulate.paper_model(d).oracle(length=length)
    assert oracle.error_rate == pytest.approx(error_rate, abs=0.002)
    assert oracle.empty_share == pytest.approx(empty_share, abs=0.003)
    assert oracle.threshold == pytest.approx(threshold, rel=0.01)
    assert oracle.mean_length == pytest.approx(length)


def test_a_coverage_gives_the_same_sets_as_its_length():
    model = simulate.paper_model(5)
    by_coverage = model.oracle(coverage=1 - model.oracle(length=2.0).error_rate)
    assert by_coverage.mean_length == pytest.approx(2, rel=1e-6)


@pytest.mark.parametrize(
    "law", [stats.t(3, 1, 2), stats.lognorm(0.8), stats.expon(), stats.uniform(-1, 3), stats.laplace()]
)
def test_other_noise_against_the_best_interval(law):
    model = simulate.Model(lambda n, rng: {"x": rng.random(n)}, lambda d: d["x"], lambda d: 2.0, law)
    low, high = law.ppf([1e-9, 0.6])
    best = optimize.minimize_scalar(
        lambda a: law.cdf(a) - law.cdf(a + 0.75), bounds=(max(low, -3), high), options={"xatol": 1e-9}
    )
    oracle = model.oracle(length=1.5)
    assert oracle.error_rate == pytest.approx(1 + best.fun, abs=1e-4)
    data = model.sample(20_000, rng=1)
    sets = oracle.predict(data)
    assert data["y"].between(sets["lower"], sets["upper"]).mean() == pytest.approx(-best.fun, abs=0.012)


def test_the_excess_risk_is_the_integral_over_the_symmetric_difference():
    points = np.array([0.05, 0.4, 0.7, 0.95])
    truth = noisy_model()
    model = simulate.Model(lambda n, rng: {"x": np.resize(points, n)}, truth._mean, truth._sd)
    res = lcpi.fit("y ~ x", truth.sample(40, rng=1), length=1.0, variance="~ 1")
    oracle, rows = model.oracle(length=1.0), pd.DataFrame({"x": points})
    y = np.linspace(-4, 8, 1_200_001)
    mine, best = (
        (sets[["lower"]].to_numpy() <= y) & (y <= sets[["upper"]].to_numpy())
        for sets in (res.predict(rows), oracle.predict(rows))
    )
    density = stats.norm.pdf(y, 1 + 2 * points[:, None], np.exp(1.5 * points[:, None] - 1))

    def mean_integral(values):
        return integrate.trapezoid(values * 1.0, y).mean()

    found = res.oracle_diagnostics(model)
    assert not best[-1].any()  # an empty set is part of the case
    assert found["excess_risk"] == pytest.approx(
        mean_integral((mine != best) * abs(density - oracle.threshold)), rel=1e-3
    )
    assert found["symmetric_difference"] == pytest.approx(mean_integral(mine != best), rel=1e-3)
    assert found["error_rate"] == pytest.approx(1 - mean_integral(mine * density), rel=1e-3)
    assert found["risk"] == pytest.approx(found["error_rate"] + oracle.threshold * found["mean_length"])
    assert found["oracle_error_rate"] == pytest.approx(oracle.error_rate)


def test_bad_models_are_refused():
    with pytest.raises(lcpi.LcpiError, match="positive"):
        simulate.Model(lambda n, rng: {"x": rng.random(n)}, lambda d: 0, lambda d: -1).sample(3)
    with pytest.raises(lcpi.LcpiError, match="frozen"):
        noisy_model(stats.t)
    with pytest.raises(lcpi.LcpiError, match="exactly one"):
        noisy_model().oracle()
    with pytest.raises(lcpi.LcpiError, match="transform="):
        lcpi.fit("I(2 * y) ~ x", noisy_model().sample(50), length=1).oracle_diagnostics(noisy_model())
