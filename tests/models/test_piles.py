"""A response that piles up at a limit, or at zero, gets a point mass there."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import lcpi
from tests.helpers import make_frame, said


def censored(n, seed):
    r = np.random.default_rng(seed)
    return pd.DataFrame({"x": (x := r.uniform(-3, 8, n)), "y": np.clip(x + r.normal(size=n), 0, 6)})


DATA, NEW = censored(1_200, 0), censored(3_000, 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"family": "empirical"}, {"family": "auto"}, {"family": "auto", "learner": "knn"}], ids=str
)
def test_the_chance_at_each_limit_is_calibrated(options, tmp_path):
    lcpi.fit("y ~ x", DATA, length=1.2, unlabeled=NEW, **options).save(tmp_path / "model")
    res = lcpi.load(tmp_path / "model")
    law, found = res.distribution(NEW), res.predict(NEW, probability=True)
    assert np.abs(law.pdf(0) - stats.norm.cdf(-NEW["x"])).mean() < 0.025
    assert np.abs(law.pdf(6) - stats.norm.cdf(NEW["x"] - 6)).mean() < 0.025
    assert law.cdf(-1e-9).max() == law.sf(6).max() == 0 and law.rvs(3, 0).stack().between(0, 6).all()
    assert found["length"].mean() == pytest.approx(1.2, rel=1e-6) and found["pieces"].min() > 0
    assert found["probability"].mean() == pytest.approx(res.covers(NEW).mean(), abs=0.025)
    assert stats.kstest(res.z_scores(NEW), "norm").statistic < 0.04
    assert res.covers(NEW.assign(y=0)).tolist() == ((law.pdf(0) >= 0.001) | (found["lower"] == 0)).tolist()
    assert "Point masses 0 (" in said(res)
    pd.testing.assert_frame_equal(res.predict(dd.from_pandas(NEW, npartitions=2), True).compute(), found)


def test_the_law_and_its_sets():
    res, rows = lcpi.fit("y ~ x", DATA, length=1.2, family="auto"), pd.DataFrame({"x": [-3.0, 0.1, 2.0]})
    law, grid = res.distribution(rows), np.linspace(1e-9, 6 - 1e-9, 400)
    pdf = np.array([law.pdf(y) for y in grid]).T
    np.testing.assert_allclose(integrate.trapezoid(pdf, grid) + law.pdf(0) + law.pdf(6), 1, atol=3e-3)
    np.testing.assert_allclose(
        integrate.trapezoid(pdf * grid, grid) + 6 * law.pdf(6), res.predict(rows)["fit"], atol=5e-3
    )
    np.testing.assert_allclose(law.cdf(law.ppf(0.6))[1:], 0.6)
    pieces = res.predict_sets(rows).to_numpy()
    assert law.ppf(0.6)[0] == 0 and pieces[0].tolist() == pytest.approx([0, 0, 0], abs=0.01)
    assert pieces[1, 1] == 0 < pieces[1, 2] and pieces[2].tolist() == [2, 0, 0] and pieces[3, 1] > 0
    assert res.calibrate(coverage=0.9, calibration=NEW[:199]).covers(NEW[:199]).sum() == 180
    assert res.calibrate(length=1.5, min_probability=0.6).predict(NEW, True)["probability"].min() >= 0.6
    with pytest.warns(lcpi.LcpiWarning, match="different point masses"):
        table = lcpi.compare({"auto": res, "normal": lcpi.fit("y ~ x", DATA, length=1)}, NEW)
    assert table["log_score_diff"].isna().tolist() == [False, True] and table["coverage_diff"].iloc[1] < -0.1
    with pytest.warns(lcpi.LcpiWarning, match="more than the fitted law spans"):
        assert res.calibrate(length=7).mean_length == pytest.approx(6)


def test_zero_may_lie_inside_the_range_and_rounding_is_no_pile():
    data = make_frame(500).assign(y=lambda d: (d["y"] - 13) * (d["g"] != "a"))
    law = lcpi.fit("y ~ x + g", data, length=1, family="empirical").distribution(
        {"x": [3, 3], "g": ["a", "b"]}
    )
    np.testing.assert_allclose(law.cdf(0) - law.cdf(-1e-12), [1, 0], atol=0.02)
    rounded = make_frame(500).assign(y=lambda d: (d["y"] - 13).round())
    assert "Point masses" not in said(lcpi.fit("y ~ x", rounded, length=2, family="empirical"))


def test_amounts_beside_a_point_mass_do_not_get_a_lognormals_tail():
    """Rain-like amounts: the square of a normal that is cut at 0. An unbent logarithm gives over 1.4 times the sd."""
    r = np.random.default_rng(0)

    def amounts(m):
        return np.maximum(0.55 * np.sqrt(m) + 1.5 * r.normal(size=len(m)), 0) ** 2

    m = r.gamma(2.5, 5.5, 1_500)
    res = lcpi.fit("y ~ s(m)", {"m": m, "y": amounts(m).round(1)}, length=15, family="auto")
    assert res.predict({"m": [20]})["sd"].item() == pytest.approx(amounts(np.full(10**5, 20)).std(), rel=0.25)
