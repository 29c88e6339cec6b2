import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import lcpi
from lcpi.densities.transformed import TransformedShape
from tests.helpers import assert_same, intervals, make_frame

lengths = st.floats(-3, 4).map(lambda power: 0.6 * 10**power)  # the noise is about 0.6
any_length = pytest.mark.filterwarnings("ignore:length=.*whole range")


@any_length
@given(lengths, st.sampled_from([None, "~ 1", "~ g", "~ x"]), st.integers(1, 300))
def test_the_mean_length_is_held(length, variance, rows):
    unlabeled = make_frame(rows, seed=1)
    res = lcpi.fit("y ~ x + g", make_frame(), length=length, variance=variance, unlabeled=unlabeled)
    found = res.predict(unlabeled)
    assert (found["upper"] - found["lower"]).fillna(0).mean() == pytest.approx(length, rel=1e-6)
    assert res.mean_length == pytest.approx(length, rel=1e-6)
    assert np.isfinite(res.log_threshold)


@any_length
@pytest.mark.parametrize("transform", [None, "log", "asinh"])
@pytest.mark.parametrize("family", ["normal", "t", "empirical", "auto"])
def test_every_family_holds_every_length(d, family, transform):
    res = lcpi.fit("y ~ x + g", d, length=2, family=family, transform=transform)
    for length in (6e-4, 0.1, 2, 50, 6e3):
        pieces = res.calibrate(length=length).predict_sets()
        assert (pieces["upper"] - pieces["lower"]).sum() / len(d) == pytest.approx(length, rel=1e-6)


@pytest.mark.parametrize("options", [{}, {"by": "g", "min_length": 1}, {"family": "t", "transform": "log"}])
def test_many_rows_are_solved_from_a_sample_and_still_exactly(d, options):
    unlabeled = make_frame(14_000 if "family" in options else 90_000, seed=1)
    res = lcpi.fit("y ~ x", d, length=1.2, unlabeled=unlabeled, **options)
    found = res.predict(unlabeled)["length"].groupby(
        unlabeled["g"] if "by" in options else np.zeros(len(unlabeled))
    )
    np.testing.assert_allclose(found.mean(), 1.2, rtol=1e-8)
    np.testing.assert_allclose(res.mean_length_se, found.sem(), rtol=1e-6)


@any_length
@given(lengths, st.floats(1.01, 3), st.booleans())
@pytest.mark.filterwarnings("ignore:length=.* is in the units of the response")
def test_sets_are_nested(length, growth, limited):
    limits = {"min_length": length / 2, "max_length": 4 * length} if limited else {}
    res = lcpi.fit("y ~ x", make_frame(), length=length, **limits)
    small, large = res.predict(), res.calibrate(length=length * growth).predict()
    kept = small["pieces"] > 0
    assert (large["lower"] <= small["lower"])[kept].all()
    assert (large["upper"] >= small["upper"])[kept].all()


@given(st.floats(-12, 12), st.floats(-1e4, 1e4), st.sampled_from(["y ~ x * g", "y ~ s(x) + g"]))
def test_units_of_the_response_do_not_matter(power, shift, formula):
    d, unit = make_frame(), 10**power
    found = intervals(formula, d.assign(y=(d["y"] + shift) * unit), length=2 * unit)
    assert_same(found, intervals(formula, d), scale=unit, shift=shift * unit)


@pytest.mark.parametrize("limits", [{}, {"min_length": 0.7}, {"min_length": 0.3, "max_length": 0.95}])
def test_a_general_optimiser_finds_no_better_allocation(d, limits):
    rows = d.head(15)
    found = lcpi.fit("y ~ x", d, length=0.85, unlabeled=rows, **limits).predict(rows)

    def error_rate(length):
        return 2 * stats.norm.sf(length / 2 / found["sd"].to_numpy()).mean()

    best = optimize.minimize(
        error_rate,
        np.full(len(rows), 0.85),
        method="SLSQP",
        bounds=[(limits.get("min_length", 0), limits.get("max_length"))] * len(rows),
        constraints={"type": "eq", "fun": lambda length: length.mean() - 0.85},
        options={"ftol": 1e-14, "maxiter": 1_000},
    )
    assert error_rate(found["length"].to_numpy()) <= best.fun + 1e-10
    np.testing.assert_allclose(found["length"], best.x, atol=2e-3)


def test_within_bounds_a_general_optimiser_finds_no_better_ends(d):
    inside = d[d["y"].between(11.5, 15)]
    rows = inside.head(12)
    found = lcpi.fit("y ~ x", inside, length=1.8, unlabeled=rows, bounds=(11.5, 15)).predict(rows)
    law = stats.norm(found["fit"], found["sd"])
    best = optimize.minimize(
        lambda ends: -np.mean(law.cdf(ends[12:]) - law.cdf(ends[:12])),
        np.r_[found["fit"] - 0.1, found["fit"] + 0.1],
        method="SLSQP",
        bounds=[(11.5, 15)] * 24,
        constraints={"type": "eq", "fun": lambda ends: np.mean(ends[12:] - ends[:12]) - 1.8},
        options={"ftol": 1e-14, "maxiter": 1_000},
    )
    assert found["lower"].min() == 11.5
    np.testing.assert_allclose(np.r_[found["lower"], found["upper"]], best.x, atol=2e-3)


@pytest.mark.parametrize("family", ["normal", "empirical"])
@pytest.mark.parametrize("limits", [{"min_length": 2}, {"max_length": 2}, {"min_length": 2, "max_length": 2}])
def test_a_limit_equal_to_the_length_gives_a_constant_width(d, family, limits):
    np.testing.assert_allclose(intervals("y ~ x", d, family=family, **limits)["length"], 2, rtol=1e-8)


def test_a_minimum_length_is_moved_inside_the_bounds(d):
    found = intervals("y ~ x", d, {"x": [-40.0, 40.0]}, bounds=(9, 19), min_length=1.5)
    assert found["lower"][0] == 9
    assert (found["lower"][1], found["upper"][1]) == (17.5, 19)


def test_by_gives_each_group_its_own_threshold(d):
    res = lcpi.fit("y ~ x", d, length=1.5, by="g")
    for group, rows in d.groupby("g"):
        assert res.threshold[group] == pytest.approx(
            lcpi.fit("y ~ x", d, length=1.5, unlabeled=rows).threshold
        )
    with pytest.warns(lcpi.LcpiWarning, match="'g'.*'z'"):
        assert res.predict(d.head(2).assign(g=["a", "z"]))["pieces"].isna().tolist() == [False, True]


def test_the_standard_error_is_that_of_the_length_on_fresh_rows(d):
    res, fresh = lcpi.fit("y ~ x", d, length=1.0), make_frame(20_000, seed=1)
    runs = [res.calibrate(unlabeled=make_frame(100, seed)) for seed in range(2, 152)]
    errors = [(run.predict(fresh)["length"].mean() - 1) / run.mean_length_se for run in runs]
    assert np.std(errors) == pytest.approx(1, abs=0.2)  # the Monte Carlo error is 0.06


def test_it_allows_for_held_out_laws_that_stand_in_for_new_rows():
    """Groups of three with random slopes. The sampling error alone is a tenth of the true one."""
    errors = []
    for seed in range(4):
        r, g = np.random.default_rng(seed), np.arange(3_600) % 600
        rows = pd.DataFrame({"g": g, "x": r.normal(size=len(g))})
        rows["y"] = r.normal(0, 2, 600)[g] + r.normal(size=600)[g] * rows["x"] + r.standard_t(5, len(g))
        res = lcpi.fit("y ~ x + (x || g)", rows[:1_800], length=4, family="t")
        errors.append((res.predict(rows[1_800:])["length"].mean() - 4) / res.mean_length_se)
    assert 0.2 < np.sqrt(np.mean(np.square(errors))) < 2


@pytest.mark.parametrize("length", [1.5, 3])
def test_the_standard_error_allows_for_small_uneven_groups(length):
    """A labeled row is more often in a large group than a new row is, so its law is narrower."""
    r = np.random.default_rng(0)
    g = r.integers(300, size=600)
    g = np.append(g, r.choice(np.unique(g), 5_000))
    rows = pd.DataFrame({"g": g, "y": r.normal(0, 2, 300)[g] + r.normal(size=len(g))})
    res = lcpi.fit("y ~ (1 | g)", rows[:600], length=length)
    error = res.predict(rows[600:])["length"].mean() - length
    assert 0.3 < abs(error) / res.mean_length_se < 2.5


def test_a_length_beyond_floating_point_is_refused(d):
    with pytest.raises(lcpi.LcpiError, match="out of scale"):
        lcpi.fit("y ~ x", d, length=1e-12, variance="~ 1")


def test_the_reported_figures_are_those_of_the_unlabeled_rows_over_all_groups(d):
    rows = make_frame(600, seed=1).query("g != 'a' or x < 1.5")
    res = lcpi.fit("y ~ x", d, coverage=0.3, by="g", unlabeled=rows)
    lengths, figures = res.predict(rows)["length"], res.glance().iloc[0]
    assert figures["mean_length"] == pytest.approx(lengths.mean())
    assert figures["empty_share"] == pytest.approx(np.mean(lengths == 0)) and figures["empty_share"] > 0
    groups = lengths.groupby(rows["g"])
    assert figures["mean_length_se"] == pytest.approx(
        np.sqrt(np.sum(groups.var() * groups.size())) / len(rows)
    )


def test_a_positive_response_leaves_less_room_within_the_bounds(d):
    with pytest.raises(lcpi.LcpiError, match="no set can be longer than 20"):
        lcpi.fit("y ~ x", d, length=25, transform="log", bounds=(-50, 20))


def test_a_length_that_is_missed_by_a_little_is_refused(d):
    with pytest.raises(lcpi.LcpiError, match="cannot be held in floating point"):
        lcpi.fit("y ~ x", d, length=1e-6, variance="~ 1")  # the nearest is off by about one part in 10,000


@pytest.mark.parametrize(
    "options", [{}, {"bounds": (9, 15.5), "max_length": 2.1, "by": "g"}, {"min_probability": 0.6}], ids=str
)
def test_many_rows_are_tabulated_about_once(options, monkeypatch):
    data, many, tabulated = make_frame(), make_frame(9_000, 1), []
    res = lcpi.fit("y ~ x", data.assign(y=data["y"].clip(9, 15.5)), length=2, family="t", transform="log")
    tabulate = TransformedShape.tabulate
    monkeypatch.setattr(TransformedShape, "tabulate", lambda law: tabulated.append(len(law)) or tabulate(law))
    res = res.calibrate(unlabeled=many, **options)
    assert sum(tabulated) < (2.3 if "min_probability" in options else 1.3) * len(many)
    assert res.predict(many)["length"].mean() == pytest.approx(2, rel=1e-7)
