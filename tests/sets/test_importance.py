"""A column that multiplies each row's loss."""

import dask.dataframe as dd
import numpy as np
import pytest
from scipy import stats

import lcpi
from tests.helpers import make_frame, said


def with_revenue(rows, seed):
    return make_frame(rows, seed).assign(revenue=1e3 * np.random.default_rng([seed, 1]).lognormal(0, 1, rows))


DATA, FRESH = with_revenue(1_500, 0), with_revenue(20_000, 1)


@pytest.fixture(scope="module")
def res():
    return lcpi.fit("y ~ x", DATA, length=2, importance="revenue")


def test_each_row_is_cut_at_lambda_over_its_importance(res):
    found = res.predict()
    height = stats.norm.pdf(found["upper"], found["fit"], found["sd"]) * DATA["revenue"]
    np.testing.assert_allclose(height.dropna(), res.threshold)
    assert found["length"].mean() == pytest.approx(2)


def test_less_revenue_is_missed_and_the_coverage_is_a_plain_share(res):
    weighted, plain = (own.covers(FRESH) for own in (res, res.calibrate(importance=None)))
    assert FRESH["revenue"] @ ~weighted < 0.8 * (FRESH["revenue"] @ ~plain)
    assert res.evaluate(FRESH)["coverage"].item() == pytest.approx(weighted.mean())
    assert res.evaluate()["coverage"].item() == pytest.approx(weighted.mean(), abs=0.03)
    assert res.calibrate(coverage=0.8).covers(FRESH).mean() == pytest.approx(0.8, abs=0.03)
    assert "every share here counts all rows alike" in said(res)


def test_dask_and_a_saved_file_give_the_same_sets(res, tmp_path):
    lazy = lcpi.fit("y ~ x", dd.from_pandas(DATA, npartitions=2), length=2, importance="revenue")
    res.save(tmp_path / "model")
    for other in (lazy.predict().compute(), lcpi.load(tmp_path / "model").predict(DATA)):
        np.testing.assert_allclose(other["length"], res.predict()["length"], atol=0.01)
    assert "revenue = " in lcpi.load(tmp_path / "model").plot().get_title("left")


def test_a_row_of_no_importance_gets_its_shortest_set(res):
    rows = DATA.assign(revenue=DATA["revenue"].where(DATA.index > 9, 0))
    assert set(res.calibrate(unlabeled=rows, min_length=0.5).predict(rows)["length"][:10]) == {0.5}
    with pytest.raises(lcpi.LcpiError, match="0 in every row"):
        res.calibrate(unlabeled=DATA.assign(revenue=0))


@pytest.mark.parametrize(("value", "message"), [(np.nan, "is missing in 1 row"), (-1, "not negative")])
def test_a_missing_or_negative_importance_is_refused(res, value, message):
    rows = DATA.assign(revenue=DATA["revenue"].where(DATA.index != 7, value))
    for call in (lambda: lcpi.fit("y ~ x", rows, length=2, importance="revenue"), lambda: res.predict(rows)):
        with pytest.raises(lcpi.LcpiError, match=f"importance='revenue'.*{message}.*row 7"):
            call()
    with pytest.raises(lcpi.LcpiError, match="importance= needs a column"):
        res.predict(DATA[["x"]])
