"""Lengths as a percentage of each row's fit."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lcpi
from tests.helpers import make_frame, said

DATA = make_frame(2_000).assign(y=lambda rows: rows["y"] - 8)


@pytest.fixture(scope="module")
def res():
    return lcpi.fit("y ~ x", DATA, length="40%")


def test_each_row_is_cut_at_lambda_over_its_fit(res):
    found = res.predict()
    assert (found["length"] / found["fit"]).mean() == pytest.approx(0.4) == res.mean_length
    height = stats.norm.pdf(found["upper"], found["fit"], found["sd"])
    np.testing.assert_allclose(height * found["fit"], res.threshold)


def test_every_mean_length_is_a_share(res):
    fresh = make_frame(4_000, seed=1).assign(y=lambda rows: rows["y"] - 8)
    for table in (res.evaluate(), res.evaluate(fresh), res.glance(), lcpi.compare({"a": res}, fresh)):
        assert table["mean_length"].item() == pytest.approx(0.4, rel=0.02)
    assert res.evaluate()["coverage"].item() == pytest.approx(res.covers(fresh).mean(), abs=0.03)
    assert "are 40% as long as their fit" in said(res)
    assert res.update(fresh).mean_length == pytest.approx(0.4, rel=0.03)


def test_a_tradeoff_takes_either_kind_of_length(res):
    plain = res.calibrate(length=2)
    pd.testing.assert_frame_equal(plain.tradeoff(["40%"]), res.tradeoff(["40%"]))
    pd.testing.assert_frame_equal(plain.tradeoff([2]), res.tradeoff([2]))
    assert res.tradeoff(["40%"]).iloc[0, :2].tolist() == pytest.approx([0.4, res.threshold])
    with pytest.raises(lcpi.LcpiError, match="mixes percentages"):
        res.tradeoff([2, "40%"])


@pytest.mark.parametrize("target", [{"length": "40%"}, {"length": 2}, {"coverage": 0.6}])
def test_limits_may_be_of_the_other_kind(res, target):
    limited = res.calibrate(min_length=1.5, max_length="45%", **target)
    found = limited.predict()
    shares = found["length"] / found["fit"]
    assert shares.max() == pytest.approx(0.45) and np.all(
        found["length"] >= np.minimum(1.5, 0.45 * found["fit"])
    )
    assert limited.mean_length == pytest.approx(
        (shares if target == {"length": "40%"} else found["length"]).mean()
    )
    assert "max_length = 45%" in said(limited.calibrate(by="g"))


def test_limits_that_the_target_cannot_meet_are_refused(res):
    with pytest.raises(lcpi.LcpiError, match=r"length \(40%\) must be at least min_length \(50%\)"):
        res.calibrate(min_length="50%")
    with pytest.raises(lcpi.LcpiError, match=r"needs a length of at least 5\d\.\d+%, more than 40%"):
        res.calibrate(min_length=3)
    with pytest.warns(lcpi.LcpiWarning, match="within the limits"):
        res.calibrate(max_length=1)


def test_a_share_that_is_handed_back_as_a_length_gets_a_warning():
    prices = lcpi.fit("y ~ x", DATA.assign(y=1e5 * DATA["y"]), length="40%")
    with pytest.warns(lcpi.LcpiWarning, match='write "20%"'):
        prices.calibrate(length=prices.mean_length / 2)


def test_a_fit_that_is_not_positive_has_no_percentage(res):
    rows = pd.DataFrame({"x": [2.0, -20.0], "y": [4.0, 4.0]})
    with pytest.raises(lcpi.LcpiError, match=r"must be positive.* in 1 row.*transform"):
        res.calibrate(unlabeled=rows)
    with pytest.warns(lcpi.LcpiWarning, match="in 1 row of data, the fit is not positive"):
        found, covers, table = res.predict(rows, probability=True), res.covers(rows), res.evaluate(rows)
    assert (
        found.loc[1, "fit"] < 0
        and found.loc[1, ["lower", "upper", "length", "pieces", "probability"]].isna().all()
    )
    assert covers.isna().tolist() == [False, True] and table["n"].item() == 1


def test_forecasts_of_a_growing_series_hold_their_claim():
    rng, t = np.random.default_rng(0), np.arange(900)
    rows = pd.DataFrame({"t": t, "y": np.exp(t / 100 + rng.normal(0, 0.1, 900))})
    res = lcpi.fit("y ~ t", rows, length="25%", transform="log", time="t", variance="~ 1")
    assert res.evaluate()["coverage"].item() == pytest.approx(2 * stats.norm.cdf(1.25) - 1, abs=0.03)


def test_a_share_that_was_meant_as_a_percentage_is_pointed_out():
    rng = np.random.default_rng(0)
    homes = pd.DataFrame({"area": rng.uniform(40, 200, 200)})
    homes["price"] = 3_000 * homes["area"] * rng.lognormal(0, 0.1, 200)
    with pytest.warns(lcpi.LcpiWarning, match='hardly any outcomes.*write "20%"'):
        res = lcpi.fit("price ~ area", homes, length=0.2, window=lcpi.Window())
    with pytest.warns(lcpi.LcpiWarning, match='write "25%"'):
        res.tradeoff([0.15, 0.25])
    # A length may be tiny beside the range of the response, if the noise is too.
    lcpi.fit("y ~ area", homes.assign(y=homes["area"] + rng.normal(0, 0.1, 200)), length=0.2)
