"""The figures are true of new rows of the groups fitted, however many and however small those are."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lcpi
from tests.helpers import quiet_fit, said


def study(groups, size, seed=0, slopes=0.0, counts=False, codes=None):
    """The data, and 4,000 new rows of the same groups. The effects have sd 2, and the noise 1."""
    r = np.random.default_rng(seed)
    level, slope = r.normal(0, 2, groups), r.normal(0, slopes, groups)

    def draw(g):
        x = r.normal(size=len(g))
        signal = level[g] + (1 + slope[g]) * x
        y = r.poisson(np.exp(2 + signal / 3)) if counts else signal + r.normal(size=len(g))
        return pd.DataFrame({"g": g, "x": x, "y": y})

    codes = np.repeat(np.arange(groups), size) if codes is None else codes
    return draw(codes), draw(r.choice(np.unique(codes), 4_000))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("terms", "groups", "size", "kind"),
    [
        ("(1 | g)", 99, 2, {}),
        ("(1 | g)", 100, 2, {}),
        ("C(g)", 100, 2, {}),
        ("C(g)", 40, 2, {}),
        ("(1 | g)", 500, 3, {}),
        ("(x || g)", 50, 4, {"slopes": 1.0}),
        ("(1 | g)", 150, 2, {"counts": True}),
    ],
)
def test_new_rows_get_the_coverage(terms, groups, size, kind):
    """About 3,000 rows in all set λ, so the standard error is near 0.007."""
    found, family = [], "poisson" if kind.get("counts") else "normal"
    for seed in range(3_000 // (groups * size)):
        data, fresh = study(groups, size, seed, **kind)
        found.append(
            lcpi.fit(f"y ~ x + {terms}", data, coverage=0.9, family=family).covers(fresh[:1_000]).mean()
        )
    assert np.mean(found) == pytest.approx(0.9, abs=0.025)


@pytest.mark.parametrize(("terms", "variance"), [("C(g)", 1 + 1 / 2), ("(1 | g)", 1 + 1 / (2 + 1 / 4))])
def test_a_length_gets_the_coverage_of_the_closed_form(terms, variance):
    res = lcpi.fit(f"y ~ x + {terms}", study(3_000, 2)[0], length=3, variance="~ 1")
    assert res.evaluate()["coverage"].item() == pytest.approx(
        2 * stats.norm.cdf(1.5 / variance**0.5) - 1, abs=0.02
    )


def test_groups_whose_sizes_vary_by_chance_get_no_credit_for_a_row_more():
    data, fresh = study(3_000, 2, codes=np.random.default_rng(1).integers(3_000, size=6_000))
    res, alone = (
        lcpi.fit("y ~ x + C(g)", data, length=3, variance="~ 1"),
        (data["g"].value_counts() == 1).sum(),
    )
    assert res.evaluate()["coverage"].item() == pytest.approx(res.covers(fresh).mean(), abs=0.025)
    assert res.evaluate()["n"].item() == 6_000 - alone and f"leaves out {alone} rows" in said(res)


def test_levels_of_one_row_do_not_lengthen_the_sets_of_the_others():
    r, g = np.random.default_rng(0), np.concatenate([np.arange(300) % 5, 5 + np.arange(45)])
    data = pd.DataFrame({"g": g, "y": r.normal(0, 20, 50)[g] + r.normal(size=345)})
    res = lcpi.fit("y ~ C(g)", data, coverage=0.9, variance="~ 1")
    assert res.mean_length == pytest.approx(3.3, rel=0.2)


def test_nearest_neighbours_do_not_read_a_rows_variance_off_its_partner():
    data, fresh = study(300, 2)
    res = lcpi.fit("y ~ x + C(g)", data, coverage=0.8, learner="knn")
    assert res.covers(fresh[:1_000]).mean() > 0.77 and res.predict(fresh[:1_000])["sd"].min() > 0.7


def test_a_model_compares_equal_to_itself_where_another_forces_refits():
    data = study(60, 2)[0]
    models = {
        name: lcpi.fit(f"y ~ {terms}", data, coverage=0.9)
        for name, terms in (("a", "x + C(g)"), ("same", "x + C(g)"), ("b", "x"))
    }
    assert lcpi.compare(models).loc["same", ["mean_length_diff", "coverage_diff"]].tolist() == [0, 0]


@pytest.mark.parametrize("size", [3, 5])
def test_nearest_neighbours_claim_what_new_rows_of_small_groups_get(size):
    """Refits that lack a fifth of each group claim far too little. With pairs, so does this: docs/method.md."""
    gaps = []
    for seed in range(10):
        r, groups = np.random.default_rng(seed), 200 // size
        level, g = r.normal(0, 2, groups), np.tile(np.arange(groups), size + 10)
        rows = pd.DataFrame({"g": g, "x": r.normal(size=len(g))})
        rows["y"] = level[g] + rows["x"] + r.normal(size=len(g))
        res = quiet_fit("y ~ x + C(g)", rows[: groups * size], length=5, learner="knn")
        gaps.append(res.evaluate()["coverage"].item() - res.covers(rows[groups * size :]).mean())
    assert abs(np.mean(gaps)) < 0.04


@pytest.mark.parametrize("seed", range(3))
def test_a_forest_finds_the_effects_of_small_levels(seed):
    r, g = np.random.default_rng(seed), np.tile(np.arange(40), 5)
    level, x = r.normal(0, 2, 40)[g], r.normal(size=200)
    data = pd.DataFrame({"g": g, "x": x, "y": x + level + r.normal(size=200)})
    res = quiet_fit("y ~ x + C(g)", data, length=5, learner="forest")
    assert np.std(res.fittedvalues - x - level) < 0.7 * np.std(level)


def test_with_random_slopes_the_length_is_held_on_new_rows():
    """A group's line is better known at its own x than at a new one. Held on those, new rows would get under 1.85."""
    r, g = np.random.default_rng(0), np.tile(np.arange(1_500), 9)
    level, slope, x = r.normal(0, 2, 1_500), r.normal(size=1_500), r.normal(size=len(g))
    rows = pd.DataFrame({"g": g, "x": x, "y": level[g] + slope[g] * x + r.normal(size=len(g))})
    res = quiet_fit("y ~ x + (x || g)", rows[:4_500], length=2)
    claimed, fresh = res.evaluate().iloc[0], res.evaluate(rows[4_500:]).iloc[0]
    assert fresh["mean_length"] == pytest.approx(2, rel=0.05)
    assert claimed["coverage"] == pytest.approx(fresh["coverage"], abs=0.03)


def test_under_heavy_tails_a_row_does_not_choose_the_weights_of_its_level():
    """In levels of three, that would raise the claim by 0.06. About 0.02 is left, with a standard error of 0.005."""
    r, g = np.random.default_rng(0), np.tile(np.arange(6_000), 6)
    rows = pd.DataFrame({"g": g, "y": r.normal(0, 2, 6_000)[g] + r.standard_t(3, len(g))})
    res = quiet_fit("y ~ C(g)", rows[:18_000], length=3, family="t", variance="~ 1")
    fresh = res.evaluate(rows[18_000:])["coverage"].item()
    assert res.evaluate()["coverage"].item() == pytest.approx(fresh, abs=0.035)


@pytest.mark.parametrize(
    ("pairs", "options", "is_doubted"), [(10, {}, True), (60, {}, False), (10, {"cluster": "g"}, False)]
)
def test_the_opening_doubts_known_levels_if_few_rows_repeat_one(pairs, options, is_doubted):
    data = study(300, 1, codes=np.r_[np.arange(300), np.arange(pairs)])[0]
    text = said(quiet_fit("y ~ x + (1 | g)", data, coverage=0.9, **options))
    assert (f"may be too good, since g repeats in only {pairs} rows" in text) == is_doubted


def test_a_note_says_how_many_new_rows_will_bring_a_new_level():
    """With 2,000 rows, the estimate has a standard error of about 0.02."""
    r = np.random.default_rng(0)
    rows = pd.DataFrame({"g": r.integers(400, size=6_000), "h": r.integers(4, size=6_000)})
    rows["y"] = r.normal(0, 2, 400)[rows["g"]] + r.normal(size=len(rows))
    pairs = 4 * rows["g"] + rows["h"]
    nested, plain = (quiet_fit(f"y ~ (1 | {term})", rows[:2_000], length=3) for term in ("g/h", "g"))
    share = int(re.search(r"about (\d+)% of new ones will bring a new level of g:h", said(nested))[1]) / 100
    assert share == pytest.approx(1 - pairs[2_000:].isin(pairs[:2_000]).mean(), abs=0.06)
    assert "bring a new level" not in said(plain)


def test_with_random_intercepts_alone_the_fitted_rows_hold_the_length():
    """Their laws are those of new rows of the same groups, even in groups of one."""
    data = study(300, 1, counts=True, codes=np.r_[np.arange(300), np.arange(40)])[0]
    res = quiet_fit("y ~ x + (1 | g)", data, length=8, family="poisson")
    assert res.predict(data)["length"].mean() == pytest.approx(res.mean_length)


def test_an_empirical_shape_survives_folds_that_fit_a_panel_exactly():
    """Two of three waves leave no noise beside a level and a slope. Such a fold must not set the shape's tails."""
    found = []
    for seed in range(8):
        r, (g, t) = np.random.default_rng(seed), np.divmod(np.arange(44 * 4), 4)
        y = r.normal(0, 2, 44)[g] + r.normal(0, 0.7, 44)[g] * t + r.gamma(3, 3**-0.5, len(g))
        rows = pd.DataFrame({"g": g, "t": t, "y": y})
        res = quiet_fit("y ~ t + (t | g)", rows[t < 3], time="t", horizon=1, length=6, family="empirical")
        found.append(res.predict(rows[t == 3])["sd"].mean())
    assert max(found) < 4  # the best possible is about 2


def test_an_empirical_shape_has_no_spike_from_a_fold_of_one_wave():
    """One wave says nothing of the slopes, so the next one's standardised residuals would all be 0."""
    ratios = []
    for seed in range(6):
        r, (g, t) = np.random.default_rng(seed), np.divmod(np.arange(40 * 4), 4)
        rows = pd.DataFrame({"g": g, "t": t, "y": r.normal(0, 2, 40)[g] + r.normal(0, 0.4, 40)[g] * t})
        rows["y"] += r.normal(size=len(g))
        res = quiet_fit("y ~ t + (t || g)", rows[t < 3], time="t", horizon=1, length=4, family="empirical")
        errors = rows["y"][t == 3] - res.predict(rows[t == 3])["fit"]
        ratios.append(np.diff(res.predict_quantiles(rows[t == 3], [0.4, 0.6])).mean() / errors.std())
    assert np.mean(ratios) == pytest.approx(2 * stats.norm.ppf(0.6), rel=0.25)


@pytest.mark.parametrize("term", ["C(g)", "(1 | g)"])
@pytest.mark.parametrize("target", [{"coverage": 0.75}, {"length": 3.0}])
def test_a_rows_own_error_does_not_choose_its_width(term, target):
    """All rows have one spread. A held-out σ̂ that follows the row's own error, however slightly, ranks them by it."""
    gaps = []
    for seed in range(8):
        data, fresh = study(400, 3, seed=seed)
        window = lcpi.Window(widths=[2, 4, 8], minimize="misses")
        res = quiet_fit(f"y ~ x + {term}", data, window=window, **target)
        gaps.append(target.get("coverage", res.evaluate()["coverage"].item()) - res.covers(fresh).mean())
    assert np.mean(gaps) == pytest.approx(0, abs=0.03)


def test_censored_pairs_hold_the_length_of_their_windows():
    """Without one row, a pair may have no event, and a law of any width. No new row gets such a law."""
    r, (data, fresh) = np.random.default_rng(1), study(150, 2)
    y, watched = np.exp(data["y"] / 3), r.exponential(5, len(data))
    data = data.assign(time=np.minimum(y, watched), status=y <= watched)
    formula, window = "Surv(time, status) ~ x + C(g)", lcpi.Window()
    res = quiet_fit(formula, data, length=1.5, transform="log", window=window)
    assert res.predict(fresh[:1_000])["length"].mean() == pytest.approx(1.5, rel=0.15)
    truth = fresh[:1_000].assign(time=np.exp(fresh["y"] / 3), status=True)
    assert res.evaluate()["coverage"].item() == pytest.approx(res.covers(truth).mean(), abs=0.08)


def test_new_rows_of_a_kind_that_their_group_lacks_count_in_the_length():
    """No fitted row is in such a cell, so on those rows' own laws new ones would get 1.96."""
    r, g = np.random.default_rng(0), np.tile(np.arange(150), 100)
    kind = r.choice(3, len(g), p=[0.1, 0.1, 0.8])
    y = r.normal(0, 2, (150, 3))[g, kind] + r.normal(size=len(g))
    rows = pd.DataFrame({"g": g, "kind": np.array(list("abc"))[kind], "y": y})
    res = quiet_fit("y ~ kind + (kind | g)", rows[:3_000], length=2, variance="~ 1")
    assert res.predict(rows[3_000:])["length"].mean() == pytest.approx(2, rel=0.015)
