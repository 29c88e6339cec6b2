"""Under an ordinary wrong model, a printed figure holds on fresh rows, or the summary's opening says why it may not."""

import re
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import signal, special, stats
from sklearn.linear_model import LinearRegression
from sklearn.tree import DecisionTreeRegressor

import lcpi
from lcpi.validation.hidden_outcomes import mean_polynomials
from tests.helpers import make_frame, quiet_fit, said


def opening(res):
    return said(res).split("Prediction intervals for")[0]


def censored(frame, true, end):
    return frame.assign(days=np.minimum(true, end), done=true <= end), frame.assign(days=true, done=True)


@pytest.mark.parametrize(("rows", "folds"), [(100, 10), (300, 5)])
def test_few_rows_for_the_columns_get_more_folds(rows, folds):
    """Without a fifth of such rows a fit is much worse, so a coverage would take sets that are too long."""
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(rows, 21))).add_prefix("x")
    res = lcpi.fit("x0 ~ .", data, length=3, learner=LinearRegression())
    assert len(res._data.training.folds) == folds


class TestCensoring:
    def test_jobs_that_lengthen_and_are_cut_off_on_one_day(self):
        r = np.random.default_rng(5)
        jobs = pd.DataFrame(
            {"x": r.uniform(0, 2, 3_000), "t": np.r_[r.uniform(0, 30, 800), r.uniform(30, 35, 2_200)]}
        )
        seen, true = censored(
            jobs, np.exp(1 + 0.3 * jobs.x + 0.02 * jobs.t) * r.weibull(2, 3_000), 30 - jobs.t
        )
        res = quiet_fit("Surv(days, done) ~ x", seen[:800], coverage=0.9, time="t", horizon=5)
        assert res.evaluate()["coverage_low"].item() < res.covers(true[800:]).mean() < 0.85
        assert "too good" in opening(res) and "at which they began" in said(res) and "Add 't' to" in said(res)

    def test_the_range_is_that_of_the_known_rows_when_all_are_cut_off_at_once(self):
        r = np.random.default_rng(0)
        seen, _ = censored(pd.DataFrame(index=range(2_000)), r.lognormal(1, 0.8, 2_000), 3.0)
        res = lcpi.fit("Surv(days, done) ~ 1", seen, length=6)
        with pytest.warns(lcpi.LcpiWarning, match="censoring hides"):
            found = res.evaluate(seen).iloc[0]
        covers = res.covers(seen)
        least, most = (
            stats.binomtest(int(covers.fillna(guess).sum()), 2_000).proportion_ci(method="wilson")
            for guess in (False, True)
        )
        assert [found["coverage_low"], found["coverage_high"]] == pytest.approx(
            [least.low, most.high], abs=1e-9
        )
        assert "too good" in opening(res) and "With no assumption, from" in said(res)

    def test_four_points_that_only_the_law_speaks_for_are_flagged(self):
        """The 7% of jobs that outlast the study never end."""
        y = np.random.default_rng(0).exponential(size=6_000)
        seen, true = censored(pd.DataFrame(index=range(6_000)), np.where(y > 2.66, 1e4, y), 2.66)
        res = quiet_fit("Surv(days, done) ~ 1", seen[:3_000], coverage=0.965)
        assert res.covers(true[3_000:]).mean() < 0.94
        assert "so 4 points of the coverage rest" in opening(res)
        assert "too good, since censoring leaves too few rows" in opening(res)

    @staticmethod
    def cut_off(seed, curve=0.0, noise="weibull"):
        """The study ends when 85% of the jobs have. Quick kinds of job are seen far into their tails."""
        r = np.random.default_rng(seed)
        x = r.normal(size=4_000)
        spread = r.weibull(3, 4_000) if noise == "weibull" else r.lognormal(0, 0.5, 4_000)
        y = np.exp(x / 2 + curve * x**2) * spread
        seen, true = censored(pd.DataFrame({"x": x}), y, np.quantile(y, 0.85))
        res = quiet_fit("Surv(days, done) ~ x", seen[:1_000], coverage=0.9)
        return res, res.covers(true[1_000:]).mean()

    def test_a_law_that_other_rows_bear_out_is_named_but_not_doubted(self):
        fits, fresh = zip(*(self.cut_off(seed) for seed in range(10)), strict=True)
        assert np.mean(fresh) == pytest.approx(0.9, abs=0.015)
        assert all("rest on the fitted law" in opening(res) for res in fits)
        assert sum("too good" in opening(res) for res in fits) <= 2

    @pytest.mark.parametrize(
        ("wrong", "words"), [({"curve": 0.15}, "curve with 'x'"), ({"noise": "lognormal"}, "another shape")]
    )
    def test_a_law_that_they_contradict_is_doubted(self, wrong, words):
        res, _ = self.cut_off(0, **wrong)
        assert "too good, since the outcomes that are seen" in opening(res) and words in said(res)

    @staticmethod
    def skewed(shape, share_seen, sign=1):
        """A normal law for Weibull values, whose skew is to the right below a shape of 3.6. -1 mirrors them."""
        r = np.random.default_rng(0)
        x = r.normal(size=12_000)
        y = x / 2 + stats.zscore(r.weibull(shape, 12_000))
        seen, true = (
            rows.assign(days=sign * rows["days"])
            for rows in censored(pd.DataFrame({"x": x}), y, np.quantile(y, share_seen))
        )
        left = "Surv(days, done)" if sign > 0 else 'Surv(days, done, type="left")'
        res = quiet_fit(f"{left} ~ x", seen[:4_000], coverage=0.9, family="normal")
        return opening(res), res.covers(true[4_000:]).mean() - 0.9

    @pytest.mark.parametrize("sign", [1, -1])
    def test_a_skew_is_doubted_by_its_side_and_by_what_it_can_do(self, sign):
        words, error = self.skewed(1.5, 0.8, sign)
        assert "too good" in words and error < -0.03
        words, error = self.skewed(30, 0.78, sign)
        assert "too cautious" in words and error > 0.03
        words, error = self.skewed(2.5, 0.9, sign)
        assert "rest on the fitted law" in words and "may be too" not in words and abs(error) < 0.02

    def test_under_late_entry_a_mixture_gives_no_negative_durations(self):
        r = np.random.default_rng(1)
        rows = pd.DataFrame({"entry": r.uniform(0, 40, 900), "y": r.lognormal(3, 0.6, 900), "seen": True})
        res = quiet_fit("Surv(entry, y, seen) ~ 1", rows.query("y > entry"), coverage=0.85, family="auto")
        assert res.distribution(rows[:1]).cdf(0).item() == 0
        assert res.covers(rows.assign(entry=0)).mean() == pytest.approx(0.85, abs=0.04)

    @pytest.mark.parametrize("earliest", [0, 5])
    def test_outcomes_before_the_first_entry_are_said_to_be_unseen(self, earliest):
        """A fifth of the rows fail at once, and the law of the others expects almost none to."""
        r = np.random.default_rng(0)
        y = np.where(r.random(1_500) < 0.2, r.uniform(0, 3, 1_500), 40 * r.weibull(4, 1_500))
        rows = pd.DataFrame({"entry": r.uniform(earliest, 25, 1_500), "y": y, "seen": True}).query(
            "y > entry"
        )
        res = quiet_fit("Surv(entry, y, seen) ~ 1", rows, coverage=0.9)
        assert ("no row is seen from its start" in opening(res)) == (earliest > 0)
        if earliest:
            share = res.distribution(rows[:1]).cdf(rows["entry"].min()).item()
            assert f"The fitted law puts {share:.0%} there." in said(res)

    @staticmethod
    def entered_late(rows, early_share):
        r = np.random.default_rng(0)
        y = np.where(r.random(rows) < early_share, r.uniform(0, 2, rows), 20 * r.weibull(3, rows))
        data = pd.DataFrame({"entry": r.uniform(0, 20, rows), "y": y, "seen": True}).query("y > entry")
        return quiet_fit("Surv(entry, y, seen) ~ 1", data, coverage=0.85)

    def test_early_outcomes_that_the_law_misses_are_doubted(self):
        res = self.entered_late(5_000, 0.25)
        assert "more outcomes come early" in opening(res)
        assert int(re.search(r"suggest that (\d+)% of outcomes", said(res))[1]) == pytest.approx(25, abs=10)
        assert "too good" not in opening(self.entered_late(5_000, 0))

    def test_the_summary_says_whose_predictors_the_figures_are_for(self):
        assert "predictors like those of the rows that entered" in said(self.entered_late(200, 0))

    def test_few_early_entries_cannot_vouch_for_the_start(self):
        assert "few rows are seen from their start" in opening(self.entered_late(200, 0))

    def test_a_wrong_law_is_doubted_also_where_it_counts_the_hidden_rows_as_missed(self):
        """The sets end about where the follow-up does."""
        r = np.random.default_rng(0)
        y = np.where(r.random(1_500) < 0.15, 1e4, r.lognormal(0, 0.3, 1_500))
        seen, _ = censored(pd.DataFrame(index=range(1_500)), y, r.uniform(0, 3, 1_500))
        res = quiet_fit("Surv(days, done) ~ 1", seen, length=2.75)
        assert "rest on" not in opening(res) and "do not follow the fitted law" in opening(res)

    def test_intervals_too_coarse_to_show_a_shape_are_doubted(self):
        low = np.random.default_rng(0).uniform(8.6, 12, 600) // 2 * 2
        res = quiet_fit('Surv(low, high, type="interval2") ~ 1', {"low": low, "high": low + 2}, coverage=0.8)
        assert "too good" in opening(res)

    def test_finer_intervals_alone_cast_no_doubt(self):
        r = np.random.default_rng(0)
        x = r.normal(size=4_000)
        y = 10 + x + r.normal(size=4_000)
        rows = pd.DataFrame({"x": x, "low": np.floor(y), "high": np.floor(y) + 1})
        res = quiet_fit('Surv(low, high, type="interval2") ~ x', rows[:1_000], coverage=0.8, family="normal")
        assert res.covers(rows.assign(low=y, high=y)[1_000:]).mean() == pytest.approx(0.8, abs=0.03)
        assert int(re.search(r"(\d+) points", opening(res))[1]) > 20 and "too good" not in opening(res)

    def test_the_means_of_the_polynomials_are_integrals(self):
        low, high = np.array([-4.0, -0.5, 1.2, 0.3]), np.array([0.7, 4.0, 1.9, 0.3])
        found = mean_polynomials(low, high)
        for degree, row in product(range(1, 4), range(3)):
            own = stats.norm.expect(special.hermitenorm(degree), lb=low[row], ub=high[row], conditional=True)
            assert found[row, degree - 1] == pytest.approx(own)
        assert found[3] == pytest.approx([special.hermitenorm(degree)(0.3) for degree in range(1, 4)])

    def test_light_censoring_is_not_flagged(self):
        r = np.random.default_rng(0)
        seen, _ = censored(pd.DataFrame(index=range(600)), r.weibull(2, 600), r.exponential(4, 600))
        res = lcpi.fit("Surv(days, done) ~ 1", seen, coverage=0.9)
        assert (
            "too good" not in opening(res)
            and np.ptp(res.evaluate()[["coverage_low", "coverage_high"]]) < 0.08
        )

    @pytest.mark.parametrize(
        ("column", "words"), [("days", "'days' is missing"), ("x", "whose 'done' is False")]
    )
    def test_rows_that_are_lost_by_their_status_are_named(self, column, words):
        r = np.random.default_rng(0)
        seen, _ = censored(pd.DataFrame({"x": r.random(300)}), r.weibull(2, 300), r.exponential(4, 300))
        with pytest.warns(lcpi.LcpiWarning, match=words):
            lcpi.fit(
                "Surv(days, done) ~ x", seen.assign(**{column: seen[column].where(seen["done"])}), length=1
            )

    def test_a_length_is_not_called_out_of_scale_because_follow_up_is_short(self):
        r = np.random.default_rng(0)
        seen, _ = censored(pd.DataFrame(index=range(2_000)), 30 * r.weibull(1.2, 2_000), 4.0)
        assert lcpi.fit("Surv(days, done) ~ 1", seen, length=30).mean_length == pytest.approx(30)


class TestForecasts:
    def test_a_short_series_leans_on_its_law(self):
        ratios, new = [], {"t": np.arange(14, 20)}
        for seed in (1, 3):  # their few forecasts miss by far
            y = 1_000 * np.exp(np.cumsum(0.05 + 0.06 * np.random.default_rng(seed).standard_t(4, 14)))
            res = quiet_fit(
                "y ~ t + ar(t)", {"t": np.arange(14), "y": y}, coverage=0.9, horizon=6, transform="log"
            )
            ratios.append(
                res.predict(new)["length"].mean() / np.diff(res.predict_quantiles(new, [0.05, 0.95])).mean()
            )
        assert 1 < min(ratios) <= max(ratios) < 2 and "leans on the fitted law" in said(res)

    @pytest.mark.slow
    def test_short_trends_are_covered_as_asked(self):
        r, chances = np.random.default_rng(0), []
        for rows in r.integers(12, 41, 40):
            t = np.arange(rows + 4)
            res = quiet_fit(
                "y ~ t",
                {"t": t[:rows], "y": t[:rows] + r.normal(size=rows)},
                coverage=0.9,
                time="t",
                horizon=4,
            )
            sets = res.predict({"t": t[rows:]})
            chances.append(
                np.mean(stats.norm.cdf(sets["upper"], t[rows:]) - stats.norm.cdf(sets["lower"], t[rows:]))
            )
        assert np.mean(chances) == pytest.approx(0.9, abs=0.04)  # its standard error is 0.015

    def test_an_earlier_break_makes_the_figures_cautious(self):
        t, noise = np.arange(150), np.random.default_rng(0).normal(size=150)
        res = quiet_fit("y ~ ar(t)", {"t": t, "y": 7 * (t >= 110) + noise}, length=4, horizon=15)
        assert "too cautious, since forecasts across an earlier break" in opening(res)
        assert re.search(r"far off at t = 11[01]", said(res))

    @pytest.mark.parametrize(("coverage", "is_doubted"), [(0.9, False), (0.99, True)])
    def test_a_brief_upset_in_a_long_series_matters_only_to_a_high_coverage(self, coverage, is_doubted):
        t, noise = np.arange(1_500), np.random.default_rng(0).normal(size=1_500)
        data = {"t": t, "y": 7 * (abs(t - 1_200) < 4) + noise}
        res = quiet_fit("y ~ 1", data, coverage=coverage, time="t", horizon=200)
        assert ("may be too" in opening(res)) == is_doubted

    @pytest.mark.parametrize(("units", "is_doubted"), [(1, False), (12, True)])
    def test_a_panel_breaks_only_if_enough_of_its_units_do(self, units, is_doubted):
        g, t = np.divmod(np.arange(1_000), 10)
        y = np.random.default_rng(0).normal(size=1_000) + 8 * ((t == 9) & (g < units))
        res = quiet_fit("y ~ (1 | g)", {"g": g, "t": t, "y": y}, length=3, time="t", horizon=1)
        assert ("the last rows break" in opening(res)) == is_doubted

    def test_the_opening_gives_a_range_where_forecasts_err_together(self):
        """Under coverage=, the table has no interval."""
        steps = np.random.default_rng(0).normal(size=400)
        wandering, steady = (
            quiet_fit("y ~ ar(t)", {"t": np.arange(400), "y": y}, coverage=0.8, time="t", horizon=60)
            for y in (np.cumsum(steps), steps)
        )
        low, high = wandering.evaluate()[["coverage_low", "coverage_high"]].iloc[0]
        assert high - low > 0.25 and f"interval is {low:.0%} to {high:.0%}" in opening(wandering)
        assert "confidence interval" not in opening(steady)

    @pytest.mark.parametrize(
        ("kept", "advised", "doubted"), [(0, False, False), (0.4, True, False), (0.9, True, True)]
    )
    def test_a_drift_that_the_formula_lacks_is_named(self, kept, advised, doubted):
        y = signal.lfilter([1], [1, -kept], np.random.default_rng(0).normal(size=600))
        plain, drifting = (
            quiet_fit(f"y ~ {terms}", {"t": np.arange(600), "y": y}, coverage=0.9, time="t", horizon=10)
            for terms in ("t", "t + ar(t)")
        )
        assert ("Add ar(t)" in said(plain)) == advised and ("miss together" in opening(plain)) == doubted
        assert "too good" not in opening(drifting)
        if advised:
            assert float(re.search(r"correlation (0.\d+)", said(plain))[1]) == pytest.approx(kept, abs=0.1)

    @pytest.mark.parametrize("family", ["poisson", "negbin"])
    def test_overdispersion_is_a_doubt_where_the_mean_may_rise(self, family):
        r, t = np.random.default_rng(0), np.arange(600)
        rows = pd.DataFrame({"t": t, "y": r.poisson(np.exp(1 + t / 200) * r.gamma(8, 1 / 8, 600))})
        res = quiet_fit("y ~ t", rows[:500], coverage=0.9, time="t", horizon=100, family=family)
        assert ("vary more than the law allows" in opening(res)) == (family == "poisson")
        assert "too good" not in opening(
            quiet_fit("y ~ t", rows.sample(500, random_state=0), length=9, family=family)
        )

    @pytest.mark.parametrize("learner", ["glm", "knn"])
    def test_a_trend_that_runs_below_zero_is_doubted(self, learner):
        t, noise = np.arange(200), np.random.default_rng(0).normal(size=200)
        for start, is_doubted in ((64, True), (90, False), (30, False)):
            data = {"t": t, "y": start - 0.3 * t + noise}
            res = quiet_fit("y ~ t", data, coverage=0.9, time="t", horizon=35, learner=learner)
            assert ("fall below 0" in opening(res)) == is_doubted

    def test_overdispersed_successes_are_no_worse_later_so_they_get_only_advice(self):
        r, t = np.random.default_rng(0), np.arange(1_600) // 4
        rows = pd.DataFrame(
            {"t": t, "n": 40, "y": r.binomial(40, special.expit(t / 400 + r.normal(0, 0.5, 1_600)))}
        )
        res = quiet_fit("y ~ t", rows[:1_000], coverage=0.9, time="t", horizon=50, trials="n")
        assert "overdispersed" in said(res) and "too good" not in opening(res)
        assert res.covers(rows[1_000:1_200]).mean() == pytest.approx(0.9, abs=0.045)

    def test_a_trend_that_has_levelled_off_is_doubted(self):
        def doubted(seed, end):
            t, noise = np.arange(200), np.random.default_rng(seed).normal(size=200)
            res = quiet_fit(
                "y ~ t", {"t": t, "y": np.minimum(t, end) / 30 + noise}, length=3, time="t", horizon=10
            )
            return "too good" in opening(res), "below their forecasts" in said(res)

        doubts, leans = np.sum([doubted(seed, 150) for seed in range(10)], axis=0)
        assert doubts >= 8 and leans >= 4
        assert not np.any([doubted(seed, 200) for seed in range(10)])

    @pytest.mark.parametrize(("slope", "verb"), [(0.05, "rises"), (-0.012, "falls")])
    def test_trees_that_lag_behind_a_trend_are_doubted(self, slope, verb):
        t = np.arange(300)
        data = {"t": t, "y": slope * t + np.random.default_rng(0).normal(size=300)}
        trees, *others = (
            quiet_fit("y ~ t", data, coverage=0.8, time="t", learner=learner)
            for learner in (DecisionTreeRegressor(min_samples_leaf=30), LinearRegression(), "forest", "glm")
        )
        assert "does not carry its trend" in opening(trees) and "cannot carry a trend" in said(trees)
        assert f"The fit {verb}" in said(trees) and "a shape fitted to them" not in said(trees)
        assert not any("too good" in opening(res) for res in others)

    def test_noise_that_shrinks_is_doubted_until_the_variance_follows_it(self):
        t = np.r_[:300, np.tile(np.r_[300:350], 40)]
        rows = pd.DataFrame({"t": t, "y": np.random.default_rng(0).normal(0, np.exp(-t / 100))})
        default, typed = (
            quiet_fit("y ~ 1 + t", rows[:300], coverage=0.8, time="t", horizon=50, variance=variance)
            for variance in (None, "~ t")
        )
        assert "noise has been shrinking" in opening(default) and 'variance="~ t"' in said(default)
        assert int(re.search(r"falls by (\d+)%", said(default))[1]) == pytest.approx(78, abs=8)
        assert "may be too" not in opening(typed)

    @pytest.mark.parametrize("family", ["normal", "poisson"])
    def test_heavy_tails_are_suggested_for_a_break_but_not_in_counts(self, family):
        y = np.random.default_rng(0).poisson(np.where(np.arange(200) < 197, 20, 60))
        res = quiet_fit("y ~ 1", {"t": np.arange(200), "y": y}, length=15, time="t", family=family)
        assert "the last rows break" in opening(res)
        assert ('correct them or give family="t"' in said(res)) == (family == "normal")

    def test_a_doubt_is_a_paragraph_of_its_own(self):
        t = np.arange(300)
        res = quiet_fit("y ~ 1", {"t": t, "y": t / 20 + np.sin(t * t)}, length=3, time="t")
        # A blank line would move the parts that a program picks out by their place.
        assert "\nThese figures may be too good" in str(res.summary()).split("\n\n")[0]
        assert "<p>These figures may be too good" in res.summary()._repr_html_()

    def test_a_forest_is_not_advised_in_place_of_itself(self):
        """A long fall and then a rise, so that it carries neither on."""
        t = np.arange(300)
        y = np.maximum(30 - t / 5, (t - 150) / 20) + np.random.default_rng(0).normal(size=300)
        res = quiet_fit("y ~ t", {"t": t, "y": y}, coverage=0.8, time="t", learner="forest")
        assert "does not carry its trend" in opening(res)
        assert "Your own trees" not in said(res) and "fit the rows after the turn" in said(res)

    def test_trees_on_a_flat_series_are_not_doubted(self):
        data = {"t": np.arange(300), "y": np.random.default_rng(0).normal(size=300)}
        res = quiet_fit("y ~ t", data, length=3, time="t", learner=DecisionTreeRegressor(min_samples_leaf=30))
        assert "too good" not in opening(res)

    @pytest.mark.parametrize(("waves", "terms"), [(3, "(t | g)"), (3, "(1 | g)"), (5, "(t | g)")])
    def test_three_waves_are_too_few_to_validate_slopes(self, waves, terms):
        r, (g, t) = np.random.default_rng(0), np.divmod(np.arange(100 * waves), waves)
        y = r.normal(0, 2, 100)[g] + r.normal(0, 0.6, 100)[g] * t + r.normal(size=len(g))
        res = quiet_fit(f"y ~ t + {terms}", {"g": g, "t": t, "y": y}, coverage=0.8, time="t")
        assert ("too cautious, since validation can fit only two" in opening(res)) == (
            waves == 3 and "t |" in terms
        )

    def test_your_own_model_sees_the_time_move_on(self):
        t, r = pd.date_range("2020", periods=200), np.random.default_rng(0)
        data = {"t": t, "y": np.arange(200) + r.normal(size=200)}
        res = lcpi.fit(
            "y ~ t", data, length=4, time="t", horizon="10D", learner=lcpi.Estimator(LinearRegression())
        )
        fits = res._data.training.next_rows.blocks[0].batch.density.moments()[0]
        assert fits.min() > 199 and fits.max() < 211

    @pytest.mark.parametrize(("terms", "family"), [("ar(t)", "normal"), ("1", "normal"), ("ar(t)", "t")])
    def test_a_late_break_is_flagged_and_named(self, terms, family):
        t, noise = np.arange(150), np.random.default_rng(0).normal(size=150)
        calm, broken = (
            quiet_fit(
                f"y ~ {terms}",
                {"t": t, "y": jump * (t >= 147) + noise},
                length=4,
                time="t",
                horizon=10,
                family=family,
            )
            for jump in (0, 6)
        )
        assert "last rows break" in opening(broken) and "too good" not in opening(calm)
        assert re.search(r"at t = [\d, ]*14[789]", said(broken))

    @pytest.mark.parametrize(("terms", "rows"), [("t", 14), ("t + ar(t)", 30)])
    def test_a_jump_in_the_last_row_is_flagged_though_the_fit_takes_it_for_noise(self, terms, rows):
        t, flagged = np.arange(rows), {0: 0, 9: 0}
        for seed, jump in product(range(5), flagged):
            y = np.random.default_rng(seed).normal(size=rows) + jump * (t == rows - 1)
            res = quiet_fit(f"y ~ {terms}", {"t": t, "y": y}, length=4, time="t", horizon=4)
            flagged[jump] += "last rows break" in opening(res)
        assert flagged[0] == 0 and flagged[9] >= 4  # in 14 rows, σ̂ may be twice the truth

    def test_under_heavy_tails_an_outlier_does_not_pull_the_state(self):
        t, y = np.arange(100), np.random.default_rng(0).normal(size=100).cumsum()
        fits = [
            lcpi.fit("y ~ ar(t)", {"t": t, "y": y + 30 * (t == 99)}, length=5, horizon=3, family=family)
            .predict({"t": [100]})["fit"]
            .item()
            for family in ("t", "normal")
        ]
        assert abs(fits[0] - y[98]) < 2 < 10 < fits[1] - y[98]

    def test_sparse_counts_keep_their_zero(self):
        """About 84% are 0, so a coverage of 0.8 needs that value in every set."""
        r = np.random.default_rng(0)
        for _ in range(25):
            data = {"t": np.arange(200), "y": r.poisson(0.17, 200)}
            res = quiet_fit("y ~ 1", data, coverage=0.8, time="t", horizon=40, family="poisson")
            assert res.predict({"t": [205]})["lower"].item() == 0

    @pytest.mark.parametrize(("when", "count"), [(2, 2), (20, 1), (35, 3)])
    def test_one_sale_supports_no_drift(self, when, count):
        t = np.arange(36)
        res = lcpi.fit("y ~ ar(t)", {"t": t, "y": count * (t == when)}, family="poisson", length=2, horizon=6)
        row = res.predict({"t": [37]}).iloc[0]
        assert count / 36 <= row["fit"] < 2 * count / 36 and row["sd"] < 0.5


class TestNewGroups:
    DATA = make_frame(300).assign(k=np.arange(300) % 20, y=lambda rows: rows["y"] + rows["k"] / 5)
    NEW = pd.DataFrame({"x": 2.0, "k": [3, 99]})

    def test_they_are_marked_and_named(self):
        with pytest.warns(lcpi.LcpiWarning, match="'k' has groups .* '99'"):
            found = lcpi.fit("y ~ x + (1 | k)", self.DATA, length=3).predict(self.NEW)
        assert found["extrapolated"].tolist() == [False, True] and found["fit"].notna().all()

    @pytest.mark.filterwarnings("error")
    def test_unless_they_are_expected(self):
        found = lcpi.fit("y ~ x + (1 | k)", self.DATA, length=5, cluster="k").predict(self.NEW)
        assert not found["extrapolated"].any()


class TestSummary:
    def test_the_price_of_even_coverage_is_that_of_a_validated_window(self):
        r = np.random.default_rng(0)
        x = r.random(2_000)
        res = lcpi.fit("y ~ x", {"x": x, "y": x + np.exp(1.2 * x) * r.lognormal(0, 1, 2_000)}, length=5)
        chance, length = map(float, re.search(r"Even coverage\D+(\d+)%\D+?(\d+\.?\d*)", said(res)).groups())
        assert "window=lcpi.Window()" in said(res) and 'transform="log"' in said(res)
        even = res.calibrate(coverage=chance / 100, window=lcpi.Window())
        assert length == pytest.approx(even.mean_length, rel=0.005)

    @pytest.mark.parametrize(("options", "length"), [({}, 2), ({"discrete": True}, 2.7)])
    def test_the_fixed_range_holds_no_more_ratings_than_a_set(self, options, length):
        data = make_frame(1_000).assign(y=lambda rows: (rows["y"] - 9).round())
        best_pair = data["y"].value_counts(normalize=True).sort_index().rolling(2).sum().max()
        text = said(lcpi.fit("y ~ x", data, length=length, **options))
        assert f"ignores the predictors, {best_pair:.1%}" in text

    def test_light_tails_are_named_at_the_levels_asked_for(self, tmp_path):
        r = np.random.default_rng(1)
        data = pd.DataFrame({"x": r.random(6_000), "y": r.standard_t(4, 6_000)})
        (res := lcpi.fit("y ~ x", data, length=4)).save(tmp_path / "model")
        for model in (res, lcpi.load(tmp_path / "model")):
            model.predict_quantiles(data[:1], [0.05, 0.95])
            with pytest.warns(lcpi.LcpiWarning, match=r"tail is too light.*(0\.1|99\.9)% quantile"):
                model.predict_quantiles(data[:1], [0.001, 0.999])
        assert "tail is too light" in said(res.calibrate(coverage=0.998, min_probability=0.998))
        lcpi.fit("y ~ x", data, length=4, family="t").predict_quantiles(data[:1], [0.001, 0.999])

    @pytest.mark.parametrize("other", [lambda y: (2.2 * y).round(), lambda y: pd.qcut(y, 15).astype(str)])
    def test_the_response_in_other_units_is_no_cluster(self, other):
        data = make_frame(400).assign(y=lambda rows: 5 * rows["y"])
        assert "cluster" not in said(lcpi.fit("y ~ g", data.assign(other=other(data["y"])), length=15))

    def test_rows_sorted_by_a_predictor_are_not_taken_for_a_series(self):
        r = np.random.default_rng(0)
        x = np.sort(r.random(600))
        res = quiet_fit(
            "y ~ x", {"x": x, "y": np.exp(3 * x + np.sin(60 * x) / 3 + r.normal(0, 0.05, 600))}, length=5
        )
        assert (
            "too good" not in opening(res) and "sorted by 'x'" in said(res) and 'transform="log"' in said(res)
        )

    def test_a_response_that_the_law_rules_out_is_named(self):
        data = make_frame()
        res = lcpi.fit("y ~ x", data, length=2, transform="log")
        with pytest.warns(lcpi.LcpiWarning, match="in 2 rows .* rules out"):
            res.evaluate(data.assign(y=data["y"].mask(data.index < 2, -1)))

    def test_each_facet_is_drawn_at_its_own_typical_values(self):
        data = make_frame().assign(z=lambda rows: 10.0 * (rows["g"] == "c") + np.arange(200) % 7 / 7)
        data["y"] += data["z"]
        axes = lcpi.fit("y ~ x + z + g", data, length=2).plot("x", facet="g")
        for ax, (_, rows) in zip(np.ravel(axes), data.groupby("g"), strict=False):
            fit = next(line for line in ax.lines if line.get_label() == "fit")
            assert fit.get_ydata().mean() == pytest.approx(rows["y"].mean(), abs=0.5)
