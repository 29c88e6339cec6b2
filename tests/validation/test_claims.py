"""Each figure and sentence of a summary, a report or a warning is true of fresh rows, or says what it assumes."""

import io
import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.dummy import DummyRegressor

import lcpi
from lcpi import LcpiWarning
from tests.helpers import make_frame, noisy_model, quiet_fit, said


def fact(res, name):
    return res.summary().tables[0].loc[name, "value"]


class TestTheGuarantee:
    @pytest.mark.parametrize("digits", [15, 1])
    @pytest.mark.parametrize("seen", [150, 40])
    def test_overlap_is_found_from_the_rows_values(self, digits, seen):
        train = make_frame(400).round(digits)
        rows = pd.concat([train.sample(seen, random_state=0), make_frame(150 - seen, seed=1).round(digits)])
        rows = pd.read_csv(io.StringIO(rows.to_csv(index=False)))
        with pytest.warns(LcpiWarning, match="seem to be training rows"):
            res = lcpi.fit("y ~ x + g", train, coverage=0.9, calibration=rows, learner="knn")
        assert "guaranteed" not in said(res) and "NOT HELD" in said(res.calibrate(two_stage=True))

    @pytest.mark.parametrize("digits", [2, 1, 0])
    def test_rows_that_match_by_chance_are_no_overlap(self, digits):
        res = lcpi.fit("y ~ x + g", make_frame(400).round(digits), length=2, variance="~ 1")
        for seed in range(1, 30):
            assert "guaranteed" in repr(
                res.calibrate(coverage=0.9, calibration=make_frame(150, seed).round(digits))
            )

    def test_a_loaded_model_says_that_it_cannot_check(self, d, tmp_path):
        lcpi.fit("y ~ x", d, length=2).save(tmp_path / "model")
        assert "cannot check" in said(lcpi.load(tmp_path / "model").calibrate(coverage=0.9, calibration=d))

    def test_a_cross_fitted_coverage_is_no_check_and_the_length_leads(self, d, tmp_path):
        res = lcpi.fit("y ~ x", d, coverage=0.9)
        assert res.summary().tables[0].index[0] == "Mean length"
        assert "no check of the model" in fact(res, "Cross-validated coverage")
        assert "CI" in fact(res.calibrate(calibration=make_frame(seed=1)), "Cross-validated coverage")
        res.report(tmp_path / "report.html")
        assert "no check of the model" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_nearly_saturated_model_gets_about_the_t_interval():
    ratios, covered = [], []
    for seed in range(20):
        r = np.random.default_rng(seed)
        x = pd.DataFrame(r.normal(size=(580, 70))).add_prefix("x")
        data = x.assign(y=x.sum(axis=1) + r.normal(size=580))
        res = lcpi.fit("y ~ .", data[:80], coverage=0.9, variance="~ 1")
        design = np.column_stack([np.ones(580), x])
        leverage = np.sum(design[80:] @ np.linalg.inv(design[:80].T @ design[:80]) * design[80:], axis=1)
        textbook = 2 * stats.t.ppf(0.95, 9) * res.predict()["sd"][0] * np.sqrt(1 + leverage).mean()
        ratios.append(res.mean_length / textbook)
        covered.append(res.covers(data[80:]).mean())
    assert min(ratios) > 0.8 and max(ratios) < 1.3 and np.mean(covered) == pytest.approx(0.88, abs=0.04)


def rain(n, seed):
    r = np.random.default_rng(seed)
    m = r.gamma(2.5, 5.5, n)
    return pd.DataFrame({"m": m, "y": np.maximum(0.55 * np.sqrt(m) + 1.5 * r.normal(size=n), 0) ** 2})


class TestRivalsGetTheirBestForm:
    @pytest.mark.parametrize("family", ["normal", "empirical", "auto"])
    def test_constant_width_at_a_floor_is_no_worse_than_a_fixed_interval(self, family):
        data = rain(800, 0)
        res = quiet_fit("y ~ m", data, length=12, bounds=(0, None), family=family)
        fixed = np.mean(data["y"] <= 12)
        assert res.glance()["constant_width_coverage"].item() > fixed - 0.01
        assert fact(res, "Best fixed interval").startswith(f"{fixed:.1%} of these rows lie from 0 to 12")

    def test_constant_width_under_skew_is_each_rows_most_probable_interval(self):
        model = noisy_model(stats.norm())
        data, fresh = (model.sample(n, rng=n).assign(y=lambda d: np.exp(d["y"])) for n in (500, 2_000))
        res = lcpi.fit("y ~ x", data, length=8, transform="log")
        logs, width = (
            lcpi.fit("log(y) ~ x", data, length=1).predict(fresh),
            res.predict(fresh)["length"].mean(),
        )
        starts, law = np.linspace(0, 12, 1_201)[:, None], stats.lognorm(logs["sd"], scale=np.exp(logs["fit"]))
        best = starts[np.argmax(law.cdf(starts + width) - law.cdf(starts), axis=0), 0]
        found = res.tradeoff([8], fresh)["constant_width_coverage"].item()
        assert found == pytest.approx(fresh["y"].between(best, best + width).mean(), abs=0.002)

    def test_the_best_fixed_interval_is_the_brute_force_one(self, d):
        y = d["y"].to_numpy()
        best = max(np.mean((start <= y) & (y <= start + 1.5)) for start in y)
        assert fact(lcpi.fit("y ~ x", d, length=1.5), "Best fixed interval").startswith(f"{best:.1%}")


class TestAdvice:
    @pytest.mark.parametrize(("length", "advised"), [(0.8, True), (9, False)])
    def test_another_family_is_advised_where_it_pays_at_this_length(self, length, advised):
        model = noisy_model(stats.lognorm(0.7))
        data, fresh = model.sample(1_000, rng=1), model.sample(4_000, rng=2)
        normal, auto = (lcpi.fit("y ~ x", data, length=length, family=name) for name in ("normal", "auto"))
        gain = 100 * (auto.covers(fresh).mean() - normal.covers(fresh).mean())
        claimed = re.findall(r"covers ([\d.]+) points more", said(normal))
        assert (gain > 1.5) == advised == bool(claimed)
        assert not advised or float(claimed[0]) == pytest.approx(gain, abs=4)

    def test_a_law_that_expects_more_than_it_covers(self):
        r = np.random.default_rng(0)
        data = pd.DataFrame(r.normal(size=(150, 60))).add_prefix("x")
        data["y"] = data.sum(axis=1) + r.normal(size=150)
        assert re.search(
            r"expects these sets to cover \d\d%.*too sure", said(lcpi.fit("y ~ .", data, length=3.5))
        )

    @pytest.mark.slow
    def test_a_right_model_gets_almost_no_advice(self):
        runs = [lcpi.fit("y ~ x", noisy_model().sample(200, rng=seed), length=2) for seed in range(40)]
        assert sum(len(run._view.statistics.advice) for run in runs) <= 1

    def test_unlabeled_rows_beyond_the_data(self, d):
        res = lcpi.fit("y ~ x", d, length=2, variance="~ 1", unlabeled={"x": np.linspace(4, 8, 100)})
        assert "75% of the unlabeled rows lie beyond" in said(res)
        assert "lie beyond" not in said(res.calibrate(unlabeled=make_frame(seed=1)))

    def test_the_variances_standard_errors_under_heavy_tails(self):
        res = lcpi.fit("y ~ x", noisy_model(stats.t(4)).sample(1_000, rng=1), length=2, variance="~ x")
        assert "standard errors assume normal noise" in said(res)

    def test_a_name_with_log_in_it_is_no_logarithm(self, d):
        assert "log scale" not in said(lcpi.fit("I(catalog / 2) ~ x", d.assign(catalog=d["y"]), length=1))


class TestWarnings:
    def test_a_mean_that_is_far_worse_than_a_constant(self, d):
        with pytest.warns(LcpiWarning, match="far worse than a constant.*fewer terms"):
            lcpi.fit("y ~ x", d, length=2, learner=DummyRegressor(strategy="constant", constant=5))
        d.loc[0, "x"] = 12
        with pytest.warns(LcpiWarning, match="far worse than a constant.*outlying predictors"):
            lcpi.fit("y ~ poly(x, 3)", d, length=2)

    def test_an_empty_set_outside_the_bounds_blames_the_bounds(self, d):
        res = lcpi.fit(
            "y ~ x", d, length=2, bounds=(0, 20), variance="~ 1", unlabeled={"x": [2.0, 3.0, 40.0]}
        )
        for predict in (res.predict, res.predict_sets):
            with pytest.warns(lcpi.EmptyIntervalWarning, match="outside bounds=") as caught:
                predict({"x": [3.0, 40.0]})
            assert "uncertain" not in str(caught[0].message)
        assert "empty in 1 row: their fit lies outside bounds=" in said(res)

    def test_a_length_in_the_wrong_units(self, d, tmp_path):
        with pytest.warns(LcpiWarning, match="range of the response.*units of log"):
            lcpi.fit("log(y) ~ x", d, length=20).save(tmp_path / "model")
        with pytest.warns(LcpiWarning, match="range of the response"):
            lcpi.load(tmp_path / "model").calibrate(length=20, unlabeled=d)

    def test_a_group_of_one_row(self, d):
        d.loc[0, "g"] = "alone"
        with pytest.warns(LcpiWarning, match="'g' has groups of a single.*'alone'"):
            res = lcpi.fit("y ~ x", d, length=2, by="g")
        others = lcpi.fit("y ~ x", d, length=2, by="g", unlabeled=d[1:])
        assert res.glance()["mean_length_se"].item() == pytest.approx(
            others.glance()["mean_length_se"].item(), rel=0.01
        )


def test_a_coverage_that_cross_validation_does_not_find_is_noted(d):
    res, quiet = lcpi.fit("y ~ x", d, length=2), make_frame(300, 1)
    quiet["y"] = (quiet["y"] + 2 * res.predict(quiet)["fit"]) / 3
    assert "finds less than the target" in said(res.calibrate(coverage=0.9, calibration=quiet))
    assert "finds less" not in said(res.calibrate(coverage=0.9, calibration=make_frame(300, 1)))


class TestAbsurdSets:
    def test_far_longer_than_the_laws_own(self, d):
        other_units = make_frame(seed=1).assign(y=lambda rows: rows["y"] + 3)
        with pytest.warns(
            LcpiWarning, match="times what the fitted law expects.*calibration rows are unlike"
        ):
            res = lcpi.fit("y ~ x + g", d, coverage=0.9, calibration=other_units, variance="~ 1")
        assert "times what the fitted law expects" in said(res)

    def test_far_longer_than_the_responses_range(self, d):
        res = lcpi.fit("y ~ x + g", d, length=2)
        with pytest.warns(LcpiWarning, match="times the whole range of the response"):
            res.calibrate(coverage=0.9, calibration=make_frame(seed=1).assign(y=lambda rows: 100 * rows["y"]))

    def test_forecasts_that_miss_by_far_more_than_the_residuals(self):
        t = np.arange(300)
        data = {"t": t, "y": np.sin(t / 20) + np.random.default_rng(0).normal(0, 0.02, 300)}
        with pytest.warns(LcpiWarning) as caught:
            lcpi.fit("y ~ cr(t, df=12)", data, coverage=0.9, time="t")
        assert any("shorten horizon=" in str(warning.message) for warning in caught)

    def test_a_floor_that_the_user_set_is_not_blamed_on_the_model(self, d):
        assert "range of the response" not in said(lcpi.fit("y ~ x", d, coverage=0.9, min_length=60))


def test_rare_counts_in_a_few_cells_claim_what_the_set_of_zero_holds():
    """A fold's mean length moves in long steps here, and the one below the target leaves whole cells empty."""
    r = np.random.default_rng(0)
    data = pd.DataFrame({"z": r.choice(list("ab"), 300), "k": r.choice(list("uvw"), 300)})
    data["y"] = r.poisson(0.07, 300)
    res = quiet_fit("y ~ z + k", data, coverage=0.9, learner="forest", family="poisson")
    assert res.evaluate()["coverage"].item() == pytest.approx(np.exp(-0.07), abs=0.04)
