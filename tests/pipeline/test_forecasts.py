"""Under `time=`, λ and the figures come from forecasts like those that the user will make."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import lcpi
from lcpi import LcpiError
from lcpi.data.timeline import Timeline
from tests.helpers import assert_same, quiet_fit, said, series


def seasonal(periods, freq, seed, trend=0.0):
    dates = pd.date_range("2015", periods=periods, freq=freq)
    mean = 5 * np.sin(2 * np.pi * dates.month / 12) + trend * np.arange(periods)
    y = mean + np.random.default_rng(seed).normal(size=periods)
    return pd.DataFrame({"date": dates, "month": dates.month_name(), "y": y})


def growing(seed, months=144):
    """A series that grows by 1% a month, with noise of 5%."""
    t = np.arange(months)
    log_y = 5 + t / 100 + np.sin(2 * np.pi * t / 12) / 5 + np.random.default_rng(seed).normal(0, 0.05, months)
    return pd.DataFrame({"t": t, "month": t % 12, "y": np.exp(log_y)})


def panel(units, waves, seed=0, slopes=0.0):
    r, (g, t) = np.random.default_rng(seed), np.divmod(np.arange(units * waves), waves)
    x, noise = r.normal(size=(2, len(g)))
    y = x + r.normal(0, 2, units)[g] + r.normal(0, slopes, units)[g] * t + noise
    return pd.DataFrame({"g": g + 10_000 * seed, "t": t, "x": x, "y": y})


class TestTheOrigins:
    @given(
        st.lists(st.integers(0, 200), min_size=3, max_size=300).filter(lambda times: len(set(times)) > 2),
        st.none() | st.integers(1, 60),
        st.booleans(),
    )
    def test_a_row_is_tested_at_most_once_and_only_from_earlier_rows(self, times, horizon, clustered):
        times, clusters = np.array(times, dtype=float), np.arange(len(times)) % 7
        folds = Timeline.of(times, horizon, clusters if clustered else None).forecasts(10, 100, 0)
        assert np.all(sum(fold.test for fold in folds) <= 1) and (folds or clustered)
        for train, test in folds:
            assert times[train].max() < times[test].min()
            assert not (clustered and set(clusters[train]) & set(clusters[test]))

    @pytest.mark.parametrize("horizon", [1, 7, 100, 400])
    def test_the_leads_are_spread_evenly_to_the_horizon(self, horizon):
        times = np.arange(2_000.0)
        folds = Timeline.of(times, horizon).forecasts(10, 100, 0)
        leads = np.concatenate([times[test] - times[train].max() for train, test in folds])
        assert len(leads) >= 100 and leads.max() <= horizon and min(train.mean() for train, _ in folds) > 0.5
        assert leads.mean() == pytest.approx((horizon + 1) / 2, rel=0.06)


class TestSetsAreAsLongAsTheyNeedToBe:
    def test_three_years_of_days(self):
        res = lcpi.fit("y ~ month", seasonal(1_096, "D", 0), coverage=0.9, time="date")
        assert res.mean_length == pytest.approx(3.3, rel=0.1)

    @pytest.mark.parametrize(("months", "needed"), [(36, 4.1), (60, 3.7), (72, 3.65), (84, 3.6)])
    def test_a_few_years_of_months(self, months, needed):
        """`needed` is 3.29 times the error of least squares in the next year."""
        runs = [seasonal(months + 12, "MS", seed, trend=0.05) for seed in range(5)]
        fits = [lcpi.fit("y ~ date + month", data[:months], coverage=0.9, time="date") for data in runs]
        lengths = [res.mean_length for res in fits]
        assert np.median(lengths) == pytest.approx(needed, rel=0.25) and max(lengths) < 2 * needed

    @pytest.mark.parametrize(("terms", "waves"), [("C(g)", 3), ("C(g)", 4), ("C(g)", 8), ("t + (t || g)", 7)])
    def test_the_next_wave_of_a_panel(self, terms, waves):
        data = panel(400, waves + 1, slopes=0.3 * ("||" in terms))
        res = lcpi.fit(f"y ~ x + {terms}", data[data["t"] < waves], coverage=0.9, time="t")
        assert res.covers(data[data["t"] == waves]).mean() == pytest.approx(0.9, abs=0.045)

    def test_the_default_variance_stops_at_its_labeled_range(self):
        t = np.arange(300)
        data = pd.DataFrame({"t": t, "y": np.exp(t / 150) * np.random.default_rng(0).normal(size=300)})
        default, typed = (
            lcpi.fit("y ~ t", data, length=15, time="t", variance=variance).predict({"t": [299, 450]})["sd"]
            for variance in (None, "~ t")
        )
        assert default[1] == pytest.approx(default[0]) and typed[1] == pytest.approx(np.e * typed[0], rel=0.2)

    def test_every_option_at_once(self):
        """240 rows set λ, so the true coverage has a standard error of 0.02."""
        whole = panel(40, 120)
        data = whole[whole["t"] < 20].assign(x=lambda d: d["x"].mask(d.index % 11 == 0))
        options = {"time": "t", "family": "empirical", "calibration": 0.3, "missing": "keep"}
        res = lcpi.fit("y ~ s(x) + (1 | g)", data, coverage=0.9, **options)
        later = whole[whole["t"] >= 20].assign(t=21, x=lambda d: d["x"].mask(d.index % 11 == 0))
        assert res.covers(later).mean() == pytest.approx(0.9, abs=0.05)


class TestAGrowingSeries:
    OPTIONS = {"formula": "y ~ t + C(month)", "time": "t", "transform": "log"}  # noqa: RUF012

    def test_each_coverage_is_found_by_its_own_validation_and_by_later_rows(self):
        runs = [
            (lcpi.fit(data=(data := growing(seed, 168))[:144], coverage=0.9, **self.OPTIONS), data[144:])
            for seed in range(12)
        ]
        for coverage in (0.5, 0.7, 0.9):
            results = [(res.calibrate(coverage=coverage), later) for res, later in runs]
            assert results[0][0].evaluate()["coverage"].item() == pytest.approx(
                coverage, abs=2 / 64
            )  # of 64 rows
            later = np.mean([res.covers(later).mean() for res, later in results])
            assert later == pytest.approx(
                coverage, abs=2.5 * np.sqrt(coverage * (1 - coverage) * (1 / 288 + 1 / 780))
            )

    def test_a_coverage_stands_beside_its_length_and_a_note_gives_that_of_later_rows(self):
        data = growing(0, 168)
        res = lcpi.fit(data=data[:144], length=80, **self.OPTIONS)
        measured, later = re.search(
            r"% at a mean length of ([\d.]+) .*Later rows will get about (\d+)", said(res)
        ).groups()
        assert float(measured) == pytest.approx(res.evaluate()["mean_length"].item(), rel=0.01)
        assert float(later) == pytest.approx(res.predict(data[144:167])["length"].mean(), rel=0.05)
        assert "unlabeled=" in said(res) and "Later rows" not in said(res.calibrate(unlabeled=data[144:]))


class TestTheHorizon:
    def test_a_random_walk_needs_longer_sets_further_ahead(self):
        data = series(600, 0, drift=1.0)
        near, far = (
            quiet_fit("y ~ x + t", data, coverage=0.9, time="t", horizon=horizon, learner="knn").mean_length
            for horizon in (2, 100)
        )
        assert far > 1.2 * near

    @pytest.mark.parametrize(
        "horizon",
        ["28D", "4 weeks", pd.Timedelta(days=28), np.timedelta64(28, "D"), pd.offsets.Week(4)],
        ids=str,
    )
    def test_a_duration_in_any_form(self, horizon):
        given, days = (
            lcpi.fit("y ~ x", series(90, 0, 0.1), coverage=0.8, time="t", horizon=h) for h in (horizon, 28)
        )
        assert given.threshold == days.threshold and "up to 28 days ahead" in said(given)

    def test_months_count_alike_as_numbers_dates_and_periods(self, tmp_path):
        data = seasonal(60, "MS", 0).assign(t=np.arange(60), period=lambda d: d["date"].dt.to_period("M"))
        numbers, dates, periods = (
            lcpi.fit("y ~ month", data, coverage=0.8, time=time, horizon=horizon, variance="~ 1")
            for time, horizon in (("t", 3), ("date", "3 months"), ("period", 3))
        )
        assert dates.mean_length == periods.mean_length == pytest.approx(numbers.mean_length, rel=0.1)
        dates.save(tmp_path / "model")
        assert said(lcpi.load(tmp_path / "model")) == said(dates)

    def test_a_slow_learner_says_when_it_had_to_look_further(self):
        res = lcpi.fit("y ~ x", series(600, 0, 0), length=3, time="t", horizon=1, learner="knn")
        assert res.evaluate()["n"].item() >= 100 and "come from forecasts of up to 11 days" in said(res)

    @pytest.mark.parametrize(
        ("options", "message"),
        [
            ({"horizon": 5}, "needs time="),
            *(
                ({"time": "t", "horizon": bad}, "positive number")
                for bad in (0, -1, np.inf, np.nan, "soon", "12", True, [1], "-3D")
            ),
            ({"time": "t", "horizon": "2 years"}, "span only 99 days"),
            ({"time": "x", "horizon": "30D"}, "holds no dates"),
        ],
        ids=str,
    )
    def test_a_bad_one(self, options, message):
        with pytest.raises(LcpiError, match=message):
            lcpi.fit("y ~ x", series(100, 0, 0), length=3, **options)


class TestNewGroupsAtLaterTimes:
    @pytest.mark.parametrize("terms", ["(1 | g)", "a"])
    def test_the_figures_are_theirs(self, terms):
        """The group's label, as a number, tells nearest neighbours which group a row is of."""
        data = panel(200, 5).assign(a=lambda d: d["g"])
        options = {"length": 5, "time": "t", "learner": "knn" if terms == "a" else "glm", "variance": "~ 1"}
        new, same = (
            lcpi.fit(f"y ~ x + {terms}", data, cluster=cluster, **options) for cluster in ("g", None)
        )
        assert new.evaluate()["coverage"].item() == pytest.approx(
            2 * stats.norm.cdf(2.5 / 5**0.5) - 1, abs=0.07
        )
        assert "new clusters" in said(new) and "up to 1 unit of t ahead" in said(new)
        assert terms == "a" or same.evaluate()["coverage"].item() > 0.95

    def test_the_order_of_the_rows_does_not_matter(self):
        data = panel(30, 8)
        first, second = (
            lcpi.fit("y ~ x + t", rows, coverage=0.8, time="t", cluster="g")
            for rows in (data, data.sample(frac=1, random_state=0))
        )
        assert_same(first.predict(data), second.predict(data))

    def test_a_calibration_share_is_the_latest_clusters_or_is_refused(self):
        data, options = panel(40, 5), {"coverage": 0.8, "calibration": 0.25, "time": "t", "cluster": "g"}
        batches = data.assign(t=data["t"] + 5 * data["g"])
        assert list(lcpi.fit("y ~ x", batches, **options).resid.index) == list(range(150))
        with pytest.raises(LcpiError, match="both later and of other clusters"):
            lcpi.fit("y ~ x", data, **options)


def test_a_factor_of_the_times_themselves_gets_a_warning():
    with pytest.warns(
        lcpi.LcpiWarning, match=r"'C\(t\)' lies within one time, so later rows can get no interval"
    ):
        lcpi.fit("y ~ x + C(t)", panel(20, 6), length=6, time="t")


@pytest.mark.slow
@pytest.mark.parametrize("family", ["normal", "empirical"])
def test_three_waves_of_more_units_than_get_columns_of_their_own(family):
    fits = [
        lcpi.fit("y ~ x + C(g)", panel(60, 3, seed), time="t", length=4, family=family) for seed in range(5)
    ]
    claimed = np.mean([res.evaluate()["coverage"].item() for res in fits])  # with a standard error of 0.016
    assert claimed == pytest.approx(2 * stats.norm.cdf(2 / (4 / 3) ** 0.5) - 1, abs=0.04)


@pytest.mark.parametrize(
    "options",
    [{"calibration": 0.25}, {"calibration": "model"}, {"two_stage": True, "unlabeled": True}],
    ids=str,
)
def test_every_way_to_a_coverage_allows_for_growth(options):
    """The series grows by a factor of 1.8 over the horizon. A λ that suits past rows covers under 0.8."""
    t, found = np.concatenate([np.arange(400), np.repeat(np.arange(400, 460), 20)]), []
    for seed in range(8):
        data = pd.DataFrame(
            {"t": t, "y": np.exp(t / 100 + np.random.default_rng(seed).normal(0, 0.2, len(t)))}
        )
        given = options | {"unlabeled": data[400:] if "unlabeled" in options else None}
        res = lcpi.fit(
            "y ~ t", data[:400], coverage=0.9, time="t", horizon=60, transform="log", variance="~ 1", **given
        )
        found.append(res.covers(data[400:]).mean())
    assert np.mean(found) == pytest.approx(0.9, abs=0.03)


class TestWhatTheSummaryAddsOfLaterRows:
    def test_a_limit_that_they_outgrow(self):
        data = growing(0, 168)
        res = lcpi.fit("y ~ t + C(month)", data[:144], coverage=0.9, time="t", transform="log")
        with pytest.warns(lcpi.LcpiWarning, match="max_length=105 cuts about"):
            limited = res.calibrate(max_length=105)
        assert "Raise max_length" in said(limited) and "Raise" not in said(res.calibrate(max_length=500))

    def test_sets_that_will_be_empty(self):
        res = lcpi.fit("y ~ t + C(month)", growing(0), length=30, time="t", transform="log")
        assert re.search(r"and \d+% of their sets will be empty", said(res))

    def test_a_break_in_the_last_rows(self):
        data = series(200, 0, 0)
        plain, broken = (
            said(
                lcpi.fit("y ~ x", data.assign(y=data["y"] + step * (data.index >= 195)), length=3.5, time="t")
            )
            for step in (0, 10)
        )
        assert "far off in 5 of the latest 5 rows" in broken and "of the latest" not in plain

    def test_a_wide_confidence_interval(self):
        assert "only 1 distinct time" in said(lcpi.fit("y ~ x + (1 | g)", panel(80, 3), length=4, time="t"))


def test_slips_with_a_horizon_or_a_share():
    data = seasonal(60, "MS", 0)
    with pytest.warns(lcpi.LcpiWarning, match=r"horizon is 12 days.*31 days apart"):
        near = lcpi.fit("y ~ month", data, length=4, time="date", horizon=12)
    with pytest.raises(LcpiError, match="another horizon="):
        lcpi.compare({"near": near, "far": lcpi.fit("y ~ month", data, length=4, time="date", horizon="1Y")})
    with pytest.raises(LcpiError, match="Leave calibration= out"):
        lcpi.fit("y ~ x", panel(20, 3), coverage=0.9, calibration=0.25, time="t")


class TestAwkwardTimes:
    def test_a_horizon_that_leaves_little_to_fit_on_errs_on_the_long_side(self):
        for seed in range(6):
            with pytest.warns(lcpi.LcpiWarning) as caught:
                res = lcpi.fit("y ~ x + t", series(120, seed, 0), coverage=0.9, time="t", horizon=100)
            assert "first 17% of the rows" in str(caught[0].message) and res.mean_length > 2.5

    def test_one_very_early_row_does_not_set_the_horizon(self):
        data = series(120, 0, 0)
        data.loc[0, "t"] = pd.Timestamp("1970")
        with pytest.warns(lcpi.LcpiWarning, match="far from all the others"):
            res = lcpi.fit("y ~ x", data, coverage=0.9, time="t")
        assert res.mean_length == pytest.approx(3.3, rel=0.25) and "up to 54 days" in said(res)

    def test_earlier_origins_are_added_where_the_rank_needs_them(self):
        data = series(120, 0, 0).assign(era=np.where(np.arange(120) < 40, "old", "new"))
        assert 4 < lcpi.fit("y ~ x", data, coverage=0.99, time="t").mean_length < 8
        assert lcpi.fit("y ~ x", data, coverage=0.9, time="t", by="era").mean_length.between(2, 6).all()

    def test_equal_count_laws_are_validated_at_their_own_length(self):
        frames = [
            {"t": np.arange(300), "y": np.random.default_rng(seed).poisson(3.5, 300)} for seed in range(8)
        ]
        found = pd.concat(
            [lcpi.fit("y ~ 1", data, length=3, family="poisson", time="t").evaluate() for data in frames]
        )
        assert found["mean_length"].mean() == pytest.approx(3, abs=0.15)

    def test_a_polynomial_is_a_trend(self):
        poly, line = (
            lcpi.fit(
                f"y ~ {terms} + C(month)",
                growing(0),
                coverage=0.9,
                time="t",
                transform="log",
                calibration="model",
            )
            for terms in ("poly(t, 2)", "t")
        )
        assert poly.threshold == pytest.approx(line.threshold, rel=0.1)

    def test_equal_weights_change_nothing(self):
        data = series(120, 0, 0).assign(w=2.0)
        plain, weighted = (
            lcpi.fit("y ~ x", data, coverage=0.9, time="t", variance="~ 1", sampling_weights=w)
            for w in (None, "w")
        )
        assert weighted.threshold == pytest.approx(plain.threshold, rel=0.01)


class TestFixedWidths:
    """Rows of one spread all change width at nearly one λ."""

    @staticmethod
    def study(seed, **options):
        r, t = np.random.default_rng(seed), np.repeat(np.arange(20), 40)
        data, later = (
            pd.DataFrame({"t": own, "x": r.normal(size=len(own))}) for own in (t, np.full(4_000, 20))
        )
        data, later = (rows.assign(y=rows["x"] + r.uniform(-2.3, 2.3, len(rows))) for rows in (data, later))
        return quiet_fit("y ~ x + t", data, time="t", horizon=1, variance="~ 1", **options), later

    @pytest.mark.parametrize("seed", [0, 1])
    @pytest.mark.parametrize("step", [1, None])
    def test_past_forecasts_have_the_mix_of_later_rows(self, seed, step):
        res, later = self.study(seed, length=2.8, window=lcpi.Window(step, [2, 4, 6], minimize="misses"))
        claimed, found = res.evaluate().iloc[0], res.evaluate(later).iloc[0]
        assert claimed["mean_length"] == pytest.approx(found["mean_length"], rel=0.12)
        assert claimed["coverage"] == pytest.approx(found["coverage"], abs=0.08)

    def test_later_rows_get_the_mix_that_held_the_coverage(self):
        studies = [self.study(seed, coverage=0.9, window=lcpi.Window(1, [2, 4, 6])) for seed in range(4)]
        found = np.mean([res.evaluate(later)["coverage"].item() for res, later in studies])
        assert found == pytest.approx(0.9, abs=0.015)

    def test_a_later_change_of_width_is_no_outgrown_limit_and_rivals_share_it(self):
        """The spread falls a little, and with it every later row's width."""
        r, t = np.random.default_rng(0), np.arange(600)
        data = {"t": t, "y": (3.3 - t / 1_000) * r.normal(size=600)}
        for length in (5, 7):
            options = {"variance": "~ t", "window": lcpi.Window(widths=[4, 8, 16])}
            text = said(quiet_fit("y ~ 1", data, length=length, time="t", horizon=30, **options))
            own, free = map(float, re.search(r"about ([\d.]+)% of.*any form ([\d.]+)%", text).groups())
            assert "outgrow" not in text and free == pytest.approx(own, abs=5)

    def test_a_tradeoff_beyond_the_widths_names_them(self):
        res = self.study(0, length=3, window=lcpi.Window(1, [2, 4]))[0]
        with pytest.raises(LcpiError, match="within Window's widths and any limits, from 2 to 4"):
            res.tradeoff([1, 3])

    def test_later_rows_that_are_held_to_a_width_are_claimed_no_more_than_it_covers(self):
        """The noise doubles over the rows that are validated."""
        r, t = np.random.default_rng(0), np.arange(2_000)
        data, window = {"t": t, "y": np.exp(t / 1_200) * r.normal(size=2_000)}, lcpi.Window(widths=[2, 4, 8])
        res = quiet_fit("y ~ 1", data, length=6, time="t", horizon=100, variance="~ t", window=window)
        assert res.predict({"t": [2_050]})["length"].item() == 8
        truth = 2 * stats.norm.cdf(4 / np.exp(2_050 / 1_200)) - 1
        assert res.evaluate()["coverage"].item() == pytest.approx(truth, abs=0.05)

    def test_a_few_wild_laws_in_the_past_do_not_shorten_later_windows(self):
        r, t = np.random.default_rng(0), np.repeat(np.arange(30), 30)
        wild = (t < 20) & (r.random(900) < 0.05)
        data = {"t": t, "wild": wild, "y": np.where(wild, 1e4, 1) * r.normal(size=900)}
        options = {"variance": "~ wild", "window": lcpi.Window(0.5, [1, 2, 3, 4, 6])}
        res = quiet_fit("y ~ 1", data, coverage=0.8, time="t", horizon=2, **options)
        assert res.predict({"t": [30], "wild": [False]})["length"].item() == 3  # it needs 2.56
