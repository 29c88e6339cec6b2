"""Every learner and family passes the same checks."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsRegressor

import lcpi
from lcpi.densities.table import DensityTable
from lcpi.families.table import SHAPE_FAMILIES
from lcpi.learners.base import Fit, Learner
from lcpi.learners.glm.learner import GlmLearner
from lcpi.learners.registry import LEARNERS
from lcpi.learners.regression import Regression
from tests.helpers import LeastSquares, assert_same, make_frame, true_moments

OPTIONS = {name: {"learner": name} for name in LEARNERS}
OPTIONS |= {name: {"family": name, "transform": "log"} for name in SHAPE_FAMILIES}
OPTIONS |= {
    "regressor": {"learner": LinearRegression()},
    "pair": {"learner": (LeastSquares(), "knn"), "family": "t"},
    "all auto": {"learner": "auto", "family": "auto"},
    "auto family": {"family": "auto"},
}
# What each can reach on these rows: its coverage, its mean log score, the root mean square error of its mean,
# and that of its log sd. The truth gives 0.88, -1.04, 0 and 0. A straight line misses the mean by 0.33.
STRAIGHT = (0.815, -1.16, 0.35, 0.35)
BOUNDS = {
    **dict.fromkeys(["glm", "auto family", *SHAPE_FAMILIES], STRAIGHT),
    "regressor": (0.815, -1.22, 0.35, 0.35),
    "pair": (0.815, -1.21, 0.35, 0.40),
    "knn": (0.84, -1.16, 0.21, 0.35),
    "forest": (0.825, -1.18, 0.36, 0.28),
    "auto": (0.86, -1.11, 0.16, 0.15),  # over ten seeds, the last runs from 0.07 to 0.14
    "all auto": (0.855, -1.09, 0.16, 0.20),
}
DATA, NEW = make_frame(150), make_frame(2_000, seed=1)


def fit(data, options, length=2.0, new=NEW):
    return lcpi.fit("y ~ x + g", data, length=length, unlabeled=new, **options)


@pytest.fixture(scope="module", params=OPTIONS)
def name(request):
    return request.param


@pytest.fixture(scope="module")
def case(name):
    return OPTIONS[name], fit(DATA, OPTIONS[name])


def test_it_holds_the_length_and_nearly_matches_the_truth(case, name):
    _, res = case
    found = res.evaluate(NEW).iloc[0]
    assert found["mean_length"] == pytest.approx(2, rel=1e-6)
    coverage, log_score, mean_error, sd_error = BOUNDS[name]
    assert coverage < found["coverage"] < 0.89
    assert log_score < res.llf / res.nobs < -1.0
    assert res.evaluate()["coverage"].item() == pytest.approx(
        found["coverage"], abs=0.045
    )  # 1.5 standard errors
    law, (mean, sd) = res.predict(NEW), true_moments(NEW)
    assert np.sqrt(np.mean((law["fit"] - mean) ** 2)) < mean_error
    assert np.sqrt(np.mean(np.log(law["sd"] / sd) ** 2)) < sd_error


def test_a_row_depends_on_itself_alone(case):
    _, res = case
    rows = NEW.head(40).copy()
    rows.loc[3, "x"], rows.loc[5, "x"] = np.nan, 1e12
    together = res.predict(rows)
    assert_same(pd.concat([res.predict(rows.iloc[[i]]) for i in range(8)]), together.head(8), rtol=1e-9)
    assert together["pieces"].isna().tolist() == [i == 3 for i in range(40)]
    assert (
        together["extrapolated"][5]
        and np.isfinite(together.loc[5, ["fit", "sd", "length"]].astype(float)).all()
    )
    assert list(res.predict(rows.head(0)).columns) == list(together.columns)


def test_order_storage_and_units_do_not_matter(case):
    options, res = case

    def recoded(frame):
        return frame.assign(
            y=1e3 * frame["y"], x=7 * frame["x"], g=pd.Categorical(frame["g"], ["c", "z", "a", "b"])
        )

    again = fit(recoded(DATA.sample(frac=1, random_state=1)), options, 2e3, recoded(NEW))
    assert_same(again.predict(recoded(NEW.head(50))), res.predict(NEW.head(50)), rtol=1e-4, scale=1e3)


def test_limits_groups_and_coverage_work(case):
    _, res = case
    rows = NEW.head(300)
    limited = res.calibrate(unlabeled=rows, min_length=1.5, max_length=2.2, bounds=(9.8, 18), by="g").predict(
        rows
    )
    np.testing.assert_allclose(limited["length"].groupby(rows["g"]).mean(), 2, rtol=1e-6)
    assert limited["length"].between(1.5 - 1e-8, 2.2 + 1e-8).all() and limited["lower"].min() >= 9.8
    assert res.calibrate(coverage=0.9, calibration=rows.head(99)).covers(rows.head(99)).sum() == 90


def test_it_can_be_copied_and_saved(case, tmp_path):
    options, res = case
    res.save(tmp_path / "model")
    loaded = lcpi.load(tmp_path / "model", trusted=not isinstance(options.get("learner", ""), str))
    for other in (loaded, copy.deepcopy(res), pickle.loads(pickle.dumps(res))):
        pd.testing.assert_frame_equal(
            other.predict(NEW.head(60)), res.predict(NEW.head(60)), check_exact=True
        )
        assert other.summary().as_text() == res.summary().as_text()
        pd.testing.assert_frame_equal(other.glance(), res.glance())


def test_its_attributes_are_sensible(case):
    options, res = case
    has_coefficients = options.get("learner", "glm") == "glm" and options.get("family") != "auto"
    assert (
        len(res.params)
        == len(res.conf_int())
        == len(res.cov_params())
        == len(res.tidy()) / 2
        == 4 * has_coefficients
    )
    np.testing.assert_allclose(res.fittedvalues + res.resid, DATA["y"])
    assert res.converged


class OwnLaw(Learner):
    """A line, and a logistic law that is given as a table, so that it has no location or scale."""

    linear_parts = ("mean", "variance")

    def fit(self, sample, robust, seed):
        line = GlmLearner().fit(sample, robust, seed)["GLM"]
        logistic = Logistic(line.regression)
        return {"own": Fit(logistic, lambda: logistic.law(line.held_out()), "own", own_law="logistic")}


class Logistic(Regression):
    def __init__(self, line):
        self.line = line

    def law(self, normal):
        z, scale = np.linspace(-20, 20, 201), 0.57 * normal.scale[:, None]
        return DensityTable(
            normal.location[:, None] + scale * z, stats.logistic.logpdf(z) - np.log(scale), -np.inf
        )

    def predict(self, design):
        return self.law(self.line.predict(design))


@pytest.fixture(params=[*LEARNERS, LinearRegression(), "own law"], ids=str)
def learner(request, monkeypatch):
    monkeypatch.setitem(LEARNERS, "own law", OwnLaw)
    return request.param


def test_an_offset_moves_every_set_by_itself(learner):
    data, new = (rows.assign(e=1.0 * (rows.index % 50)) for rows in (DATA, NEW.head(200)))
    moved = lcpi.fit(
        "y ~ x + g + offset(e)",
        data.assign(y=data["y"] + data["e"]),
        length=2,
        unlabeled=new,
        variance="~ x",
        learner=learner,
    )
    plain = lcpi.fit("y ~ x + g", data, length=2, unlabeled=new, variance="~ x", learner=learner)
    # A learner's random steps follow the order of the response, so the two fits are alike but not equal.
    assert np.std(moved.predict(new)["fit"] - new["e"] - plain.predict(new)["fit"]) < 0.2
    covered = moved.covers(new.assign(y=new["y"] + new["e"])).mean()
    assert covered == pytest.approx(plain.covers(new).mean(), abs=0.05)
    assert moved.evaluate()["coverage"].item() == pytest.approx(covered, abs=0.08)


def test_var_weights_divide_the_variance_or_are_refused(learner):
    r, w = np.random.default_rng(0), np.tile([1.0, 25.0], 100)
    data = pd.DataFrame({"x": (x := r.random(200)), "w": w, "y": x + r.normal(size=200) / np.sqrt(w)})
    options = {"length": 3, "var_weights": "w", "learner": learner}
    if learner == "own law":
        with pytest.raises(lcpi.LcpiError, match="Leave out var_weights="):
            lcpi.fit("y ~ x", data, **options)
        return
    sd = lcpi.fit("y ~ x", data, **options).predict(data)["sd"]
    assert sd.groupby(w).median().tolist() == pytest.approx([1, 0.2], rel=0.25)


def test_any_law_can_be_rounded(learner):
    data, new = (rows.assign(y=(4 * rows["y"]).round()) for rows in (DATA, NEW.head(500)))
    res = lcpi.fit("y ~ x + g", data, length=8, unlabeled=new, discrete=True, learner=learner)
    sets = res.predict(new)
    assert np.all(sets[["lower", "upper", "length"]] % 1 == 0) and 7.95 < sets["length"].mean() <= 8
    assert res.covers(new).mean() > 0.8
    assert sum(res.distribution(new.head(3)).pmf(k) for k in range(20, 100)).tolist() == pytest.approx(
        [1] * 3, abs=1e-3
    )


def test_a_law_of_its_own_takes_a_transform_but_no_family(monkeypatch):
    monkeypatch.setitem(LEARNERS, "own law", OwnLaw)
    assert fit(DATA, {"learner": "own law", "transform": "log"}).covers(NEW).mean() > STRAIGHT[0]
    with pytest.raises(lcpi.LcpiError, match="Leave family= out"):
        fit(DATA, {"learner": "own law", "family": "t"})


def test_the_users_estimator_is_untouched_and_the_fit_repeats(d):
    forest = RandomForestRegressor(n_estimators=5)
    before = pickle.dumps(forest)
    first, second = (lcpi.fit("y ~ x", d, length=2, learner=forest) for _ in range(2))
    assert pickle.dumps(forest) == before
    assert first.threshold == second.threshold


def test_a_memorising_learner_gets_held_out_residuals():
    res = lcpi.fit("y ~ x", make_frame(600), length=2, learner=KNeighborsRegressor(1))
    assert res.resid.abs().max() < 1e-12
    assert res.predict(NEW)["sd"].median() > 0.8
    assert res.evaluate(NEW)["mean_length"].item() == pytest.approx(2, rel=0.05)


def test_knn_is_the_mean_of_the_nearest_standardised_rows():
    data = lcpi.simulate.paper_model(2).sample(120, rng=1).assign(x2=lambda frame: 1e3 * frame["x2"])
    res = lcpi.fit("y ~ x1 + x2", data, length=1, learner="knn")
    k = int(repr(res).split("k = ")[1].split(";")[0])
    x = stats.zscore(data[["x1", "x2"]].to_numpy())
    nearest = np.argsort(np.linalg.norm(x[:, None] - x, axis=2), axis=1)
    np.testing.assert_allclose(res.fittedvalues, data["y"].to_numpy()[nearest[:, :k]].mean(axis=1))
    errors = [
        np.mean((data["y"] - data["y"].to_numpy()[nearest[:, 1 : j + 1]].mean(axis=1)) ** 2)
        for j in range(1, 120)
    ]
    assert errors[k - 1] < 1.01 * min(errors)


@pytest.mark.parametrize(
    ("learner", "message"),
    [
        ("rf", "one of"),
        (LinearRegression, "instance"),
        (LogisticRegression(), "classifier"),
        (KNeighborsRegressor(900), "failed"),
    ],
)
def test_bad_learners(d, learner, message):
    with pytest.raises(lcpi.LcpiError, match=message):
        lcpi.fit("y ~ x", d, length=2, learner=learner)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"learner": "auto", "family": "auto"}, {"family": "auto", "discrete": True}], ids=str
)
def test_workers_give_the_same_numbers(options):
    data = DATA.assign(y=(4 * DATA["y"]).round()) if "discrete" in options else DATA[:70]
    alone, shared = (lcpi.fit("y ~ x + g", data, length=3, n_jobs=n_jobs, **options) for n_jobs in (None, 2))
    assert_same(shared.predict(NEW.head(50)), alone.predict(NEW.head(50)), rtol=1e-9)
    pd.testing.assert_frame_equal(shared.glance(), alone.glance())
    with pytest.raises(lcpi.LcpiError, match="n_jobs"):
        lcpi.fit("y ~ x", data, length=3, n_jobs=0)


@pytest.mark.slow
@pytest.mark.parametrize("slope", [0, 25])
def test_no_candidate_reads_a_residual_off_a_held_out_fit(slope):
    """No held-out score can beat that of the true law by more than chance."""
    r = np.random.default_rng(0)
    x = r.uniform(0, 12, 8_000)[:1_500]
    law = stats.gamma(1.5, scale=100 + slope * x)
    y = law.rvs(random_state=r)
    res = lcpi.fit("y ~ x", {"x": x, "y": y}, length=500, learner="auto", family="auto")
    assert res.summary().tables[-1]["score"].max() < law.logpdf(y).mean() + 0.01
