"""`after=`, against closed forms and against rows that did last that long."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import lcpi
from tests.helpers import quiet_fit


def jobs(rows, seed):
    r = np.random.default_rng(seed)
    x = r.random(rows)
    y = np.exp(3 + x) * r.gamma(4, 1 / 4, rows)
    share = r.beta(4 + 4 * x, 6)
    return pd.DataFrame(
        {
            "x": x,
            "y": y,
            "k": r.poisson(y / 4),
            "n": 40,
            "won": r.binomial(40, share),
            "share": share,
            "g": r.integers(9, size=rows),
        }
    ).assign(capped=lambda rows: rows["y"].clip(12, 60))


DATA, FRESH = jobs(400, 0), jobs(3_000, 1)
ROW = {"x": [0.5], "n": [40], "g": [1]}
MODELS = {
    "normal": ("y ~ x", {}),
    "lognormal": ("y ~ x", {"transform": "log"}),
    "t on the log": ("y ~ x", {"transform": "log", "family": "t"}),
    "gamma": ("y ~ x", {"family": "gamma"}),
    "gamma, in groups": ("y ~ x + (1 | g)", {"family": "gamma", "predictive": True}),
    "empirical": ("y ~ x", {"family": "empirical", "transform": "log"}),
    "any law": ("y ~ x", {"family": "auto"}),
    "piles": ("capped ~ x", {"family": "auto"}),
    "knn": ("y ~ x", {"learner": "knn", "family": "gamma"}),
    "negbin": ("k ~ x", {"family": "negbin", "length": 9}),
    "rounded": ("k ~ x", {"family": "empirical", "discrete": True, "length": 9, "bounds": (0, None)}),
    "betabinomial": ("won ~ x", {"family": "betabinomial", "trials": "n", "length": 15}),
    "beta": ("share ~ x", {"family": "beta", "length": 0.4}),
}


@pytest.mark.parametrize("name", MODELS)
def test_every_law_is_cut_and_its_sets_hold_their_probability(name, tmp_path):
    formula, options = MODELS[name]
    res = quiet_fit(formula, DATA, **{"length": 40, **options})
    if name == "gamma":
        res.save(tmp_path / "model")
        res = lcpi.load(tmp_path / "model")
    response = formula.split()[0]
    after, further = DATA[response].quantile([0.6, 0.85], interpolation="lower")
    rows = FRESH[FRESH[response] > after][:600]
    whole, cut = res.distribution(rows), res.distribution(rows, after=after)
    np.testing.assert_allclose(cut.sf(further), whole.sf(further) / whole.sf(after), atol=4e-3)
    assert cut.cdf(after).max() < 1e-9 and (cut.ppf(0) >= after).all()
    for model in (res, res.calibrate(window=lcpi.Window(), unlabeled=DATA)):
        found = model.predict(rows, probability=True, after=after)
        assert (found["lower"] >= after).all() and (found["fit"] > after).all()
        if name != "normal":  # which is the wrong law
            assert model.covers(rows, after=after).mean() == pytest.approx(
                found["probability"].mean(), abs=0.05
            )
    before = res.predict(rows[:20], after=-1e9)
    np.testing.assert_allclose(
        before[["fit", "length"]], res.predict(rows[:20])[["fit", "length"]], rtol=5e-3
    )


def true_law(res, name):
    """SciPy's form of the fitted law of `ROW`."""
    mean, sd = res.predict(ROW).iloc[0][["fit", "sd"]]
    spread = np.sqrt(np.log1p((sd / mean) ** 2))
    return {
        "normal": lambda: stats.norm(mean, sd),
        "rounded": lambda: stats.norm(res.params @ [1, 0.5], np.exp(res.variance_params.iloc[0] / 2)),
        "lognormal": lambda: stats.lognorm(spread, scale=mean * np.exp(-(spread**2) / 2)),
        "gamma": lambda: stats.gamma((mean / sd) ** 2, scale=sd**2 / mean),
        "negbin": lambda: stats.nbinom(mean**2 / (sd**2 - mean), mean / sd**2),
    }[name]()


@pytest.mark.parametrize("chance", [0.5, 1e-12])
@pytest.mark.parametrize("name", ["normal", "lognormal", "gamma"])
def test_closed_forms_far_in_the_tail(name, chance):
    res = lcpi.fit("y ~ x", DATA, length=40, **MODELS[name][1])
    law = true_law(res, name)
    after, levels = law.isf(chance), np.array([0.01, 0.5, 0.999])
    quantiles = res.predict_quantiles(ROW, [0.1, 0.5, 0.9], after=after).to_numpy()[0]
    np.testing.assert_allclose(
        quantiles - after, law.isf(chance * np.array([0.9, 0.5, 0.1])) - after, rtol=1e-6
    )
    cut = res.distribution(ROW, after=after)
    np.testing.assert_allclose(
        [cut.sf(law.isf(chance * level)).item() for level in levels], levels, rtol=1e-6
    )
    row = res.predict(ROW, after=after).iloc[0]
    rest = integrate.quad(lambda y: law.sf(y) / chance, after, law.isf(chance * 1e-10))[0]
    assert row["fit"] - after == pytest.approx(rest, rel=1e-3) and row["lower"] == after
    assert law.pdf(row["upper"]) / chance == pytest.approx(res.threshold, rel=1e-6)
    assert row["extrapolated"] == (chance < 0.01)


@pytest.mark.parametrize("name", ["negbin", "rounded"])
def test_whole_numbers_far_in_the_tail(name):
    options = {"discrete": True, "variance": "~ 1"} if name == "rounded" else {"family": "negbin"}
    res = lcpi.fit("k ~ x", DATA, length=9, **options)
    law, half = true_law(res, name), 0.5 * (name == "rounded")
    after = np.round(law.isf(1e-12))
    found = [res.distribution(ROW, after=after).sf(after + more).item() for more in (0, 1, 3)]
    np.testing.assert_allclose(
        found, law.sf(after + half + np.array([0, 1, 3])) / law.sf(after + half), rtol=2e-3
    )
    assert res.predict(ROW, after=after)["lower"].item() == after + 1


def test_a_table_is_made_again_far_in_the_tail():
    res = lcpi.fit("y ~ x", DATA, length=40, transform="asinh")
    whole = res.distribution(ROW)
    values = np.geomspace(50, 1e5, 400)
    tails = np.array([whole.sf(value).item() for value in values[::4]])
    after = values[::4][np.argmax(tails < 1e-12)]
    assert res.distribution(ROW, after=after).sf(1.05 * after).item() == pytest.approx(
        whole.sf(1.05 * after).item() / whole.sf(after).item(), rel=2e-3
    )


def test_open_jobs_get_windows_on_the_clock_from_now():
    left = pd.Timestamp("2024-03-30 23:00", tz="Europe/Paris") + pd.to_timedelta(np.arange(400), "min")
    trips = DATA.assign(left=left, arrived=left + pd.to_timedelta(DATA["y"], "min"))
    res = lcpi.fit(
        "arrived ~ x", trips, since="left", length="40min", transform="log", window=lcpi.Window("5min")
    )
    now = pd.Timestamp("2024-03-31 00:52:10", tz="UTC")
    running = trips[(trips["left"] < now) & (trips["arrived"] > now)]
    found = res.predict(running, after=now)
    assert (found["lower"] >= now).all() and not (found["lower"].dt.minute % 5).any()
    for same in ("now", now - running["left"], now.isoformat()):
        pd.testing.assert_frame_equal(res.predict(running.assign(now=now), after=same), found)
    with pytest.raises(lcpi.LcpiError, match="only one of after and the response has a time zone"):
        res.predict(running, after=now.tz_localize(None))


def test_evaluate_leaves_out_the_rows_that_had_ended_and_allows_for_censoring():
    limit = np.random.default_rng(2).uniform(20, 120, len(FRESH))
    seen = FRESH.assign(days=np.minimum(FRESH["y"], limit), done=FRESH["y"] <= limit)
    res = lcpi.fit("Surv(days, done) ~ x", seen[:500], length=25)  # a Weibull law, which is wrong
    with pytest.warns(lcpi.LcpiWarning, match=f"{np.sum(seen['days'] <= 30):,} rows of data had ended"):
        found = res.evaluate(seen, after=30).iloc[0]
    lasting = seen[seen["y"] > 30]
    assert found["n"] == np.sum(seen["days"] > 30)
    true = res.covers(lasting.assign(days=lasting["y"], done=True), after=30).mean()
    assert found["coverage"] == pytest.approx(true, abs=0.02)


def test_on_dask():
    res, rows = lcpi.fit("y ~ x", DATA, length=40, family="gamma"), FRESH[:200].assign(so_far=FRESH["y"] / 2)
    lazy = dd.from_pandas(rows, npartitions=2)
    pd.testing.assert_frame_equal(
        res.predict(lazy, after="so_far").compute(), res.predict(rows, after="so_far")
    )
    pd.testing.assert_frame_equal(res.evaluate(lazy, after="so_far"), res.evaluate(rows, after="so_far"))


def test_bad_input():
    res = lcpi.fit("share ~ x", DATA, length=0.4, family="beta")
    with pytest.raises(lcpi.LcpiError, match="after= needs a column"):
        res.predict(DATA, after="so_far")
    with pytest.raises(lcpi.LcpiError, match="needs a model with since="):
        res.predict(DATA, after=pd.Timestamp("2024"))
    with pytest.raises(lcpi.LcpiError, match="needs data"):
        res.evaluate(after=0.5)
    with pytest.warns(lcpi.LcpiWarning, match="in 1 row, the fitted law or the bounds allow no value"):
        assert res.predict(DATA[:2], after=[0.5, 1])["fit"].isna().tolist() == [False, True]
    with pytest.warns(lcpi.LcpiWarning, match="after= is missing in 1 row"):
        found = res.predict(DATA[:2], after=[0.5, np.nan])
    assert found["fit"].iloc[1] == pytest.approx(res.predict(DATA[:2])["fit"].iloc[1], rel=1e-3)


class TestOnTheClock:
    LEFT = pd.Timestamp("2025-04-03 14:02")
    JOB = pd.DataFrame({"x": [0.5], "left": [LEFT]})

    @pytest.fixture(scope="class")
    @classmethod
    def slots(cls):
        left = pd.date_range("2025-03", periods=len(DATA), freq="37min")
        trips = DATA.assign(left=left, done=left + pd.to_timedelta(DATA["y"], unit="min"))
        window = lcpi.Window(step="2h", widths=["2h"])
        return quiet_fit("done ~ x", trips, since="left", length="2h", transform="log", window=window)

    def test_a_slot_that_starts_too_late_gets_a_warning(self, slots):
        with pytest.warns(lcpi.LcpiWarning, match="probably come before the window"):
            slots.predict(self.JOB, after="1min")
        assert slots.predict(self.JOB, after=self.LEFT.floor("2h"))["lower"].item().hour == 14

    @pytest.mark.parametrize(
        ("after", "words"),
        [
            ("14:40", "has no date"),
            ("14:40:00", "has no date"),
            (LEFT.tz_localize("UTC"), "only one of after"),
        ],
    )
    def test_an_unclear_time_is_refused(self, slots, after, words):
        with pytest.raises(lcpi.LcpiError, match=words):
            slots.predict(self.JOB, after=after)
