"""A fit on Dask is the fit of all the rows in memory."""

import pickle
from functools import partial

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import tqdm

import lcpi
from lcpi import _progress
from lcpi._errors import collecting_warnings
from tests.helpers import assert_same, quiet_fit, said

pytestmark = pytest.mark.filterwarnings("ignore::lcpi.EmptyIntervalWarning")
SAMPLE_ROWS = 1_000


@pytest.fixture(autouse=True)
def small_samples(monkeypatch):
    monkeypatch.setattr("lcpi.large.table.SAMPLE_ROWS", SAMPLE_ROWS)
    with dask.config.set(scheduler="synchronous"):
        yield


def customers(rows=12_000, seed=0):
    """Sorted by a factor with a rare level, and then by x. There is a response for each family."""
    r = np.random.default_rng(seed)
    g = r.choice(["a", "b", "c", "rare"], rows, p=[0.5, 0.3, 0.197, 0.003])
    data = pd.DataFrame({"x": r.normal(size=rows), "z": r.random(rows), "g": g, "e": r.uniform(1, 3, rows)})
    eta = 0.4 * data["x"] + np.sin(4 * data["z"]) / 3 + 0.3 * (g == "b") + 0.8 * (g == "rare")
    share, n, end = (
        r.beta(8 / (1 + np.exp(-eta)), 8 / (1 + np.exp(eta))),
        r.integers(3, 20, rows),
        r.exponential(3, rows),
    )
    cost = np.exp(eta) * r.gamma(4, 0.25, rows)
    data = data.assign(y=eta + np.exp(data["x"] / 4) * r.standard_t(6, rows), cost=cost, share=share, n=n)
    data = data.assign(
        count=r.poisson(2 * data["e"] * cost), k=r.binomial(n, share), w=r.choice([1.0, 3.0], rows)
    )
    return data.assign(time=np.minimum(cost, end), status=cost <= end).sort_values(
        ["g", "x"], ignore_index=True
    )


DATA = customers()


def lazily(data, partitions=5):
    return dd.from_pandas(data, npartitions=partitions)


def both(formula, data=DATA, **options):
    return [quiet_fit(formula, rows, **options) for rows in (lazily(data), data)]


def assert_same_coefficients(ours, theirs, tolerance=0.01):
    found, expected = ours.tidy(), theirs.tidy()
    assert found["term"].tolist() == expected["term"].tolist() and ours.converged
    gaps, is_mean = (
        (found["estimate"] - expected["estimate"]).abs() / expected["std_error"],
        found["component"] == "mean",
    )
    assert gaps[is_mean].max() < tolerance and not (gaps[~is_mean] > 5 * tolerance).any()
    np.testing.assert_allclose(ours.bse, theirs.bse, rtol=0.01)
    np.testing.assert_allclose(ours.variance_bse[:1], theirs.variance_bse[:1], rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + z + g", {}),
        ("y ~ x * g + offset(z)", {"variance": "~ x", "var_weights": "e"}),
        ("y ~ x + g", {"sampling_weights": "w", "variance": "~ x"}),
        ("y ~ 0 + x + g", {"cov_type": "HC3", "variance": "~ 1", "predictive": True}),
        ("y ~ x + g", {"family": "t", "variance": "~ x"}),
        ("cost ~ x + g", {"transform": "log"}),
        ("cost ~ x + g", {"family": "gamma"}),
        ("share ~ x + g", {"family": "beta", "length": 0.4}),
        ("count ~ x + g + offset(log(e))", {"family": "negbin"}),
        ("count ~ x + g", {"family": "negbin", "variance": "~ x", "sampling_weights": "w"}),
        ("count ~ x + g", {"family": "poisson"}),
        ("k ~ x + g", {"trials": "n"}),
        ("k ~ x + g", {"trials": "n", "family": "betabinomial", "variance": "~ 1"}),
        ("Surv(time, status) ~ x + g", {"variance": "~ 1"}),
        ("Surv(time, status) ~ x + g", {"transform": "log"}),
    ],
    ids=str,
)
def test_the_fit_and_its_figures_are_those_of_all_the_rows(formula, options):
    ours, theirs = both(formula, **{"length": 3.0} | options)
    assert_same_coefficients(ours, theirs)
    found, expected = ours.glance().iloc[0], theirs.glance().iloc[0]
    assert (ours.nobs, ours.n_unlabeled) == (12_000, 12_000) and found["llf"] == pytest.approx(
        expected["llf"], abs=0.3
    )
    assert found["threshold"] == pytest.approx(expected["threshold"], rel=2e-3)
    assert found["coverage"] == pytest.approx(expected["coverage"], abs=0.003)
    assert ours.evaluate()["n"].item() == 12_000


def test_censored_rows_may_be_sorted_by_their_status():
    ours, theirs = both("Surv(time, status) ~ x", DATA.sort_values("status", ignore_index=True), length=1.5)
    assert ours.glance()["coverage"].item() == pytest.approx(theirs.glance()["coverage"].item(), abs=0.003)


def test_a_smooth_gives_the_same_curve():
    ours, theirs = both("y ~ x + s(z) + g", length=3, min_length=1)
    found, expected = (res.predict(DATA[::40]) for res in (ours, theirs))
    assert (found["fit"] - expected["fit"]).abs().max() < 0.1 * theirs.bse["Intercept"] + 0.003
    assert ours.aic == pytest.approx(theirs.aic, abs=1)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + g", {}),
        ("y ~ x + g", {"by": "w"}),
        ("count ~ x", {"family": "poisson"}),
        ("Surv(time, status) ~ x", {}),
    ],
    ids=str,
)
def test_a_coverage_is_held_on_all_the_rows(formula, options):
    ours, theirs = both(formula, coverage=0.8, **options)
    np.testing.assert_allclose(ours.mean_length, theirs.mean_length, rtol=0.01)
    assert ours.summary().tables[1 + ("by" in options)].loc["Calibration rows", "value"] == "12,000"
    np.testing.assert_allclose(ours.evaluate(by="w"), theirs.evaluate(by="w"), atol=0.02, rtol=0.01)


def test_partitions_may_be_empty_and_differ_in_their_categories():
    data = DATA.assign(
        y=DATA["y"].mask(DATA.index % 7 == 0), z=DATA["z"].mask(DATA.index % 11 == 0), year=2000
    )
    data.loc[[1, 5_001, 9_001], "year"] = 1990, 1995, 2010  # only the outer two end a range
    parts = [data[:0], data[:4_000], data[:0], data[4_000:9_000], data[9_000:]]
    frame = dd.from_map(
        lambda part: part.astype({"g": "category"}), parts, meta=data[:0].astype({"g": "category"})
    )
    for missing in ("drop", "keep"):
        ours, theirs = (
            quiet_fit(
                "y ~ . - cost - year + C(year)",
                rows[["y", "x", "z", "g", "cost", "year"]],
                length=3,
                missing=missing,
                variance="~ x",
            )
            for rows in (frame, data)
        )
        # The value that fills a gap is the sample's median, which moves the indicator's coefficient and no prediction.
        assert_same(ours.predict(data), theirs.predict(data), rtol=1e-3)
        assert vars(ours._fitted.row_counts) | {"sampled": 0} == vars(theirs._fitted.row_counts)
    new = pd.DataFrame({"x": data["x"].max() + np.array([-1, 0, 0.1]), "z": 0.5, "g": "a", "year": 2000})
    assert ours.predict(new)["extrapolated"].tolist() == theirs.predict(new)["extrapolated"].tolist()


def test_a_collinear_column_is_aliased_and_a_rare_product_is_not():
    data = DATA.assign(
        twice=2 * DATA["x"] + 1e6, a=1.0 * (DATA.index % 60 == 0), b=1.0 * (DATA.index % 61 == 0)
    )
    ours, theirs = both("y ~ x + twice + a * b", data, length=3, variance="~ 1")
    assert np.isnan(ours.params["twice"])
    np.testing.assert_allclose(ours.params, theirs.params, atol=1e-5)


@pytest.mark.slow
def test_a_free_shape_and_point_masses_come_from_the_sample_and_say_so():
    data = DATA.assign(share=DATA["share"].mask(DATA.index % 10 == 0, 0))
    ours, theirs = both("share ~ x + g", data, length=0.4, family="beta")
    assert_same_coefficients(ours, theirs, 0.02)
    assert "the chances of the point masses use a sample" in said(ours)
    ours, theirs = both("cost ~ x + g", length=1.5, family="empirical")
    assert ours.glance()["coverage"].item() == pytest.approx(theirs.glance()["coverage"].item(), abs=0.01)
    assert "the shape of the noise use a sample" in said(ours)


def test_counts_with_no_overdispersion_and_a_level_with_no_event():
    data = DATA.assign(count=np.random.default_rng(1).binomial(6, 0.4, len(DATA)) * (DATA["g"] != "rare"))
    with pytest.warns(lcpi.LcpiWarning, match=r"the terms 'g' single out rows \(at 'g = rare'"):
        res = lcpi.fit("count ~ x + g", lazily(data), length=3, family="negbin", variance="~ 1")
    assert res.converged and "not overdispersed" in said(res)
    assert np.exp(res.params["Intercept"]) == pytest.approx(data.query("g == 'a'")["count"].mean(), rel=1e-3)


def test_the_results_hold_only_a_sample_and_work_as_usual(tmp_path):
    lazily(DATA).to_parquet(tmp_path / "rows")
    res = quiet_fit("y ~ x + g", dd.read_parquet(tmp_path / "rows"), length=3)
    assert "coverage and checks of the residuals use a sample of 1,0" in said(res)
    assert len(pickle.dumps(res)) < 40 * SAMPLE_ROWS * 8 + 200_000
    assert (
        "from a sample" in res.plot("x").get_title(loc="left")
        and "A sample of" in res.plot_diagnostics().get_suptitle()
    )
    res.save(tmp_path / "model")
    loaded = lcpi.load(tmp_path / "model")
    assert_same(loaded.predict(DATA), res.predict().compute())
    assert said(loaded) == said(res) and res.tradeoff([3])["coverage"].item() == pytest.approx(
        res.glance()["coverage"].item()
    )
    assert res.calibrate(length=2).predict()["length"].mean().compute() == pytest.approx(2)
    for job in (lambda: res.resid, res.z_scores, lambda: lcpi.compare({"a": res})):
        with pytest.raises(lcpi.LcpiError, match="fitted on Dask"):
            job()


def test_a_fit_takes_at_most_ten_passes():
    reads = []

    def read(part):
        reads.append(part)
        return DATA[part::3]

    quiet_fit("y ~ x + z + e", dd.from_map(read, range(3), meta=DATA[:0]), length=3)
    assert len(reads) <= 10 * 3


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("x", {"learner": "forest"}),
        ("x + (1 | g)", {}),
        ("ar(x)", {}),
        ("x", {"family": "auto"}),
        ("x", {"cluster": "g"}),
        ("x", {"time": "x"}),
    ],
)
def test_what_cannot_be_summed_is_refused_before_any_pass(terms, options):
    frame = dd.from_map(lambda part: 1 / 0, range(2), meta=DATA[:0])
    with pytest.raises(lcpi.LcpiError, match=r"data.sample\(frac=0.01\).compute\(\), unlabeled=data"):
        lcpi.fit(f"y ~ {terms}", frame, length=3, **options)


@pytest.mark.parametrize(
    ("left", "options", "message"),
    [
        ("I(cost - odd)", {"family": "gamma"}, "must be positive"),
        ("I(count + odd / 1e3)", {"family": "poisson"}, r"must be a whole number.* in row 7777"),
        ("I(y + gap)", {"missing": "raise"}, "'gap' is missing in 1 row"),
        ("y", {"calibration": 0.2, "length": None, "coverage": 0.9}, "share cannot be held out"),
    ],
)
def test_one_bad_row_is_found_wherever_it_is(left, options, message):
    data = DATA.assign(odd=np.where(DATA.index == 7_777, 50, 0), gap=np.where(DATA.index == 7_777, np.nan, 0))
    with pytest.raises(lcpi.LcpiError, match=message):
        lcpi.fit(f"{left} ~ x", lazily(data), **{"length": 3} | options)


def test_messages_are_about_the_whole_table():
    with pytest.raises(lcpi.LcpiError, match=r"no column 'zz'\. Did you mean 'z'"):
        lcpi.fit("y ~ x + zz", lazily(DATA), length=3)
    with pytest.raises(lcpi.LcpiError, match="no row of data has a value in each of 'y', 'x'"):
        lcpi.fit("y ~ x", lazily(DATA.assign(y=np.nan)), length=3)
    with pytest.raises(lcpi.LcpiError, match="That count is of a sample"):
        lcpi.fit("y ~ x", lazily(DATA), length=3, transform="log")
    with pytest.warns(lcpi.LcpiWarning, match="only 6,000 of the 12,000 rows with a response are complete"):
        lcpi.fit("y ~ x", lazily(DATA.assign(x=DATA["x"].mask(DATA.index < 6_000))), length=3)


def test_rows_that_change_between_passes_are_refused():
    r = np.random.default_rng(0)
    frame = dd.from_map(lambda part: DATA.sample(3_000, random_state=r), range(2), meta=DATA[:0])
    with pytest.raises(lcpi.LcpiError, match="change between passes"), collecting_warnings():
        lcpi.fit("y ~ x", frame, length=3)


def test_progress_is_shown(monkeypatch, capsys):
    monkeypatch.setattr(_progress, "PATIENCE", 0.0)
    monkeypatch.setattr(_progress, "FRAME", 0.0)
    monkeypatch.setattr(tqdm, "tqdm", partial(tqdm.tqdm, disable=False))
    quiet_fit("y ~ x", lazily(DATA), length=3)
    shown = capsys.readouterr().err
    assert all(label in shown for label in ("sampling", "counting", "fitting")) and " 60%" in shown


def test_one_wild_response_does_not_become_a_slope_of_the_variance():
    data = DATA.assign(y=DATA["y"].mask(DATA.index == (DATA["x"] - 0.8).abs().argmin(), 9_999))
    ours, theirs = both("y ~ x", data, length=4)
    np.testing.assert_allclose(ours.variance_params, theirs.variance_params, atol=0.01)


def test_ties_that_collapse_the_variance_are_refused():
    data = DATA.assign(y=DATA["y"].mask(DATA.index % 5 < 3, 0))
    with pytest.raises(lcpi.LcpiError, match="so many values of 'y' are tied"):
        lcpi.fit("y ~ x", lazily(data), length=2, family="t")
