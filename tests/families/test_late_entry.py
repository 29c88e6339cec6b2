"""`Surv(entry, stop, status)`, against lifelines and against the population that the rows entered from."""

import dask.dataframe as dd
import lifelines
import numpy as np
import pandas as pd
import pytest

import lcpi
from tests.helpers import said

FORMULA = "Surv(entry, stop, done) ~ x"


def population(rows, seed):
    r = np.random.default_rng(seed)
    x = r.normal(size=rows)
    return pd.DataFrame({"x": x, "stop": np.exp(2 + 0.3 * x) * r.weibull(2, rows), "done": True})


def register(rows, seed):
    """Those who last until their entry; some are there from the start."""
    r, people = np.random.default_rng([seed, 1]), population(rows, seed)
    entry = r.uniform(-2, 9, rows).clip(0)
    end = entry + r.exponential(12, rows)
    return people.assign(entry=entry, stop=np.minimum(people["stop"], end), done=people["stop"] <= end)[
        people["stop"] > entry
    ]


DATA = register(1_500, 0)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("options", "fitter", "names"),
    [
        ({}, lifelines.WeibullAFTFitter, ("lambda_", "rho_", -2)),
        ({"transform": "log"}, lifelines.LogNormalAFTFitter, ("mu_", "sigma_", 2)),
    ],
)
def test_it_matches_lifelines(options, fitter, names):
    res = lcpi.fit(FORMULA, DATA, length=8, variance="~ 1", **options)
    theirs = fitter().fit(DATA, "stop", "done", entry_col="entry")
    location, spread, factor = names
    errors = theirs.standard_errors_[location][res.params.index]
    assert np.abs((res.params - theirs.params_[location][res.params.index]) / errors).max() < 0.01
    np.testing.assert_allclose(res.bse, errors, rtol=0.01)
    assert res.variance_params.item() == pytest.approx(factor * theirs.params_[spread].item(), abs=1e-3)
    assert res.llf == pytest.approx(theirs.log_likelihood_, abs=0.01)


@pytest.mark.parametrize(
    "options", [{}, {"transform": "log"}, {"family": "gamma"}], ids=["right", "wrong", "near"]
)
def test_the_figures_are_for_new_rows_with_no_entry(options):
    res, fresh = lcpi.fit(FORMULA, register(3_000, 1), coverage=0.8, **options), population(8_000, 2)
    assert res.covers(fresh).mean() == pytest.approx(0.8, abs=0.035)
    assert res.evaluate(register(8_000, 3))["coverage"].item() == pytest.approx(
        res.covers(fresh).mean(), abs=0.025
    )


def test_z_scores_are_given_the_entry():
    z = lcpi.fit(FORMULA, DATA, length=8).z_scores(register(5_000, 4))
    assert z.mean() == pytest.approx(0, abs=0.08) and z.std() == pytest.approx(1, abs=0.06)


def test_without_early_entries_the_figure_is_flagged():
    late = register(6_000, 5).query("entry > 6")
    assert "too good" in said(lcpi.fit(FORMULA, late, length=10))


def test_dates_dask_and_saving(tmp_path):
    res = lcpi.fit(FORMULA, DATA, length=8, variance="~ 1")
    born = pd.Timestamp("2020") + pd.to_timedelta(np.arange(len(DATA)), "D")
    dated = DATA.assign(
        born=born, **{end: born + pd.to_timedelta(DATA[end], "D") for end in ("entry", "stop")}
    )
    for other in (
        lcpi.fit(FORMULA, dated, length="8D", variance="~ 1", since="born"),
        lcpi.fit(FORMULA, dd.from_pandas(DATA, npartitions=2), length=8, variance="~ 1"),
    ):
        np.testing.assert_allclose(other.params, res.params, atol=1e-4)
        assert other.evaluate()["coverage"].item() == pytest.approx(
            res.evaluate()["coverage"].item(), abs=0.02
        )
    res.save(tmp_path / "model")
    pd.testing.assert_frame_equal(lcpi.load(tmp_path / "model").evaluate(DATA), res.evaluate(DATA))


def test_an_entry_that_is_not_before_its_stop_is_refused():
    bad = DATA.reset_index(drop=True)
    bad.loc[[4, 9], "entry"] = bad.loc[[4, 9], "stop"]
    with pytest.raises(lcpi.LcpiError, match=r"entry must come before the stop.* 2 rows of data: 4, 9"):
        lcpi.fit(FORMULA, bad, length=8)


def test_the_refusal_of_another_learner_gives_a_call_that_works():
    data = DATA[:200].assign(g=np.arange(200) % 2)
    with pytest.raises(lcpi.LcpiError, match=r"'Surv\(stop, done\) ~ s\(x\) \+ g', ..., family=.auto."):
        lcpi.fit("Surv(stop, done) ~ x + g", data, length=8, learner="auto")
    assert lcpi.fit(
        "Surv(stop, done) ~ s(x) + g", data, length=8, family="auto"
    ).mean_length == pytest.approx(8)
