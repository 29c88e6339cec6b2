"""`missing="keep"`."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import lcpi
from tests.helpers import make_frame, said


def holes(n, seed, by_response):
    """About 30% of x is missing: at random, or mostly where y is large."""
    r = np.random.default_rng(seed)
    x, z, noise = r.normal(size=(3, n))
    y = 2 * x + z + noise
    gone = r.random(n) < (1 / (1 + np.exp(1.1 - y / 2)) if by_response else 0.3)
    return pd.DataFrame({"x": np.where(gone, np.nan, x), "z": z, "y": y})


@pytest.mark.slow
@pytest.mark.parametrize("by_response", [False, True])
@pytest.mark.parametrize("learner", ["glm", "knn", "forest", "auto"])
def test_the_claims_hold_among_complete_and_incomplete_rows(learner, by_response):
    res = lcpi.fit("y ~ x + z", holes(1_500, 0, by_response), coverage=0.9, learner=learner, missing="keep")
    fresh = holes(6_000, 1, by_response)
    found = res.predict(fresh, probability=True).assign(covered=res.covers(fresh).astype(float))
    assert res.nobs == 1_500 and found["covered"].mean() == pytest.approx(0.9, abs=0.025)
    groups = found.groupby(fresh["x"].isna())[["probability", "covered"]].mean()
    np.testing.assert_allclose(groups["probability"], groups["covered"], atol=0.035)


def test_it_is_the_indicator_method(d, tmp_path):
    data = d.assign(
        x=d["x"].mask(d.index % 5 == 0), g=d["g"].mask(d.index % 7 == 0), y=d["y"].mask(d.index == 1)
    )
    res = lcpi.fit("y ~ log(x) + g", data, length=2, variance="~ 1", missing="keep")
    by_hand = data.assign(gone=data["x"].isna(), x=data["x"].fillna(1), g=data["g"].fillna("none"))
    ols = smf.ols("y ~ np.log(x) + gone + g", by_hand).fit()
    np.testing.assert_allclose(res.predict()["fit"], ols.predict(by_hand))
    assert {"missing(x)", "g[T.(missing)]"} < set(res.params.index) and not res.predict()[
        "extrapolated"
    ].any()
    assert res.nobs == 199 and "Rows with a filled value 63: x (40), g (29)" in said(res)
    res.save(tmp_path / "model"), res.report(tmp_path / "report.html")
    pd.testing.assert_frame_equal(
        lcpi.load(tmp_path / "model").predict(dd.from_pandas(data, npartitions=2)).compute(), res.predict()
    )


@pytest.mark.parametrize("column", ["x", "g", "flag", "t", "k"])
def test_every_kind_of_column_may_be_missing_at_the_fit_or_only_later(column):
    rows = np.arange(200)
    data = make_frame().assign(
        flag=pd.array(rows % 3 == 0), t=pd.date_range("2020", periods=200, tz="UTC"), k=rows % 20
    )
    data["y"] += np.sin(data["k"])
    holed, formula = (
        data.assign(**{column: data[column].mask(rows % 9 == 4)}),
        "y ~ x + g + flag + t + (1 | k)",
    )
    for labeled, flagged in ((data, True), (holed, False)):
        found = lcpi.fit(formula, labeled, length=2, missing="keep").predict(holed)
        assert found["fit"].notna().all() and found["extrapolated"][rows % 9 == 4].tolist() == [flagged] * 22


def test_an_offset_is_never_filled_in_and_an_empty_column_is_refused(d):
    res = lcpi.fit("y ~ g + offset(x)", d.assign(x=d["x"].mask(d.index < 5)), length=2, missing="keep")
    assert res.predict()["fit"].isna().sum() == 5 and "5 with a missing predictor" in said(res)
    with pytest.raises(lcpi.LcpiError, match="'x' is missing in every row"):
        lcpi.fit("y ~ x", d.assign(x=np.nan), length=2, missing="keep")


def test_a_row_with_no_group_is_not_lost_in_silence(d):
    res = lcpi.fit("y ~ x + g", d.assign(g=d["g"].mask(d.index < 20)), length=2, missing="keep", by="g")
    with pytest.warns(lcpi.LcpiWarning, match="'g' is missing in 20 rows, so by="):
        assert res.predict()["fit"].isna().sum() == 20
