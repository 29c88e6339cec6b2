"""Probabilities, quantiles, draws and z-scores of the fitted law."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lcpi
from lcpi.densities.table import TabulatedOnDemand
from tests.helpers import make_frame, noisy_model, quiet_fit

SKEWED = noisy_model(stats.gamma(4, loc=-2, scale=0.5))


def test_the_normal_law_is_scipys(d):
    res, rows = lcpi.fit("y ~ x + g", d, length=2), d.head(20).set_axis(list("abcdefghijklmnopqrst"))
    ours, found = res.distribution(rows), res.predict(rows, probability=True)
    theirs = stats.norm(found["fit"], found["sd"])
    for name in ("cdf", "sf", "pdf", "logpdf"):
        for y in (12, 20.0, rows["y"], rows["y"].tolist()):
            np.testing.assert_allclose(getattr(ours, name)(y), getattr(theirs, name)(y), rtol=1e-10)
    np.testing.assert_allclose(ours.ppf(0.3), theirs.ppf(0.3))
    np.testing.assert_allclose(res.predict_quantiles(rows, [0.9, 0.1]), theirs.ppf([[0.9], [0.1]]).T)
    np.testing.assert_allclose(res.z_scores(rows.assign(y=found["fit"] + 12 * found["sd"])), 12)
    np.testing.assert_allclose(found["probability"], theirs.cdf(found["upper"]) - theirs.cdf(found["lower"]))
    assert ours.cdf(1).index.equals(rows.index) and list(res.predict_quantiles()) == [0.05, 0.5, 0.95]
    draws = ours.rvs(300, random_state=1)
    assert draws.shape == (20, 300) and draws.equals(ours.rvs(300, 1))
    assert stats.kstest(theirs.cdf(draws.T).ravel(), "uniform").pvalue > 0.01


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"family": "empirical"},
        {"family": "auto"},
        {"family": "empirical", "transform": "asinh", "learner": "knn"},
    ],
    ids=str,
)
def test_fresh_rows_have_normal_scores_and_calibrated_probabilities(options, tmp_path):
    lcpi.fit("y ~ x", SKEWED.sample(3_000, rng=1), length=1.5, **options).save(tmp_path / "model")
    res, fresh = lcpi.load(tmp_path / "model"), SKEWED.sample(6_000, rng=2)
    z, claimed, covered = (
        res.z_scores(fresh),
        res.predict(fresh, probability=True)["probability"],
        res.covers(fresh),
    )
    for rows in np.array_split(np.argsort(fresh["x"].to_numpy()), 3):
        assert abs(z[rows].mean()) < 0.1 and abs(z[rows].std() - 1) < 0.1
        assert claimed[rows].mean() == pytest.approx(covered[rows].mean(), abs=0.04)
    levels = np.linspace(0.001, 0.999, 30)
    found = res.predict_quantiles(fresh.head(50), levels)
    assert np.all(np.diff(found) > 0)
    np.testing.assert_allclose(res.distribution(fresh.head(50)).cdf(found[levels[7]]), levels[7])


def test_mass_beyond_a_bound_sits_on_it(d):
    data = d.assign(y=d["y"].clip(12, 15))
    res = lcpi.fit("y ~ x", data, length=1.5, bounds=(12, 15))
    found, law = res.predict(data, probability=True), res.distribution(data)
    free = stats.norm(found["fit"], found["sd"])
    np.testing.assert_allclose(
        [law.cdf(12), law.pdf(12), law.pdf(15)], [free.cdf(12), free.cdf(12), free.sf(15)]
    )
    assert law.cdf(11.9).max() == law.sf(15).max() == law.pdf(16).max() == 0
    assert law.rvs(20, 0).stack().between(12, 15).all() and (found["lower"] == 12).any()
    np.testing.assert_allclose(
        found["probability"], law.cdf(found["upper"]) - law.cdf(found["lower"] - 1e-12)
    )
    assert res.tradeoff([1.5], data)["model_coverage"].item() == pytest.approx(found["probability"].mean())
    z, tied = res.z_scores(), data["y"] == 12
    assert z.equals(res.z_scores()) and np.all(z[tied] < stats.norm.ppf(free.cdf(12))[tied])


def test_missing_and_empty_rows(d):
    res = lcpi.fit("y ~ x", d, length=0.3)
    rows = pd.DataFrame({"x": [1.0, np.nan, 5.0], "y": [11, 12, np.nan]})
    assert res.predict(rows, probability=True)["probability"].tolist()[1:] == pytest.approx(
        [np.nan, 0], nan_ok=True
    )
    assert (
        res.z_scores(rows).isna().tolist()
        == res.distribution(rows).cdf(rows["y"]).isna().tolist()
        == [0, 1, 1]
    )
    assert res.predict_quantiles(rows).isna().all(axis=1).tolist() == [0, 1, 0]
    assert res.predict_quantiles(rows.head(0)).shape == (0, 3)


def test_quantiles_and_probabilities_are_lazy_on_dask(d):
    res, table = lcpi.fit("y ~ x + g", d, length=2), dd.from_pandas(d, npartitions=3)
    pd.testing.assert_frame_equal(res.predict_quantiles(table).compute(), res.predict_quantiles(d))
    pd.testing.assert_frame_equal(
        res.predict(table, probability=True).compute(), res.predict(d, probability=True)
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ("law.cdf([1, 2])", "each of the 30 rows"),
        ("law.cdf('3')", "one number"),
        ("law.cdf(data['y'][::-1])", "index"),
        ("law.ppf(95)", "from 0 to 1"),
        ("law.pmf(1)", "Use pdf"),
        ("law.rvs(0)", "size"),
        ("res.predict_quantiles(q=[0.5, 0.5])", "different"),
        ("res.predict_quantiles(q=[5, 95])", "between 0 and 1"),
        ("res.predict(probability=0.9)", "True or False"),
        ("res.z_scores(data[['x']])", "no column 'y'"),
    ],
)
def test_bad_questions(call, message):
    res = lcpi.fit("y ~ x", data := make_frame(30), length=2)
    with pytest.raises(lcpi.LcpiError, match=message):
        eval(call, {"res": res, "law": res.distribution(), "data": data})


@pytest.mark.parametrize("transform", [None, "log"])
def test_z_scores_keep_their_size_where_the_tail_underflows(d, transform):
    z, rows = np.array([-1_000, -50, -3, 0.5, 30, 50, 1_000]), d.head(7)
    plain = lcpi.fit("log(y) ~ x" if transform else "y ~ x", d, length=1).predict(rows)
    y = plain["fit"] + z * plain["sd"]
    res = lcpi.fit("y ~ x", d, length=2, transform=transform)
    np.testing.assert_allclose(res.z_scores(rows.assign(y=np.exp(y) if transform else y)), z, rtol=1e-5)


def test_a_distribution_makes_its_tables_once(monkeypatch):
    data = make_frame(120)
    law = quiet_fit("y ~ x", data, length=3, family="auto").distribution(data)
    first = law.cdf(1.0)
    monkeypatch.setattr(TabulatedOnDemand, "tabulate", None)
    np.testing.assert_allclose(law.cdf(1.0), first)
    np.testing.assert_allclose(law.ppf(first), 1.0, atol=1e-6)
