"""`lcpi.Estimator(model, law=...)`."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.linear_model import BayesianRidge

import lcpi
from lcpi.densities.from_scipy import from_scipy
from tests.helpers import TWO_MODES, make_frame, noisy_model, said, true_moments

DATA, NEW = make_frame(300).assign(k=np.arange(300) // 5, t=np.arange(300)), make_frame(2_000, seed=1)
LEVELS = (np.arange(100) + 0.5) / 100


def given(law):
    return lcpi.Estimator(None, prefit=True, law=lambda model, x: law(x))


def normal(x):
    return stats.norm(*true_moments(x))


def quantiles(x, levels=LEVELS):
    return pd.DataFrame(normal(x).ppf(np.reshape(levels, (-1, 1))).T, columns=levels)


def draws(x):
    return normal(x).rvs((400, len(x)), random_state=0).T


def fit(law, data=DATA, **options):
    return lcpi.fit("y ~ x + g", data, learner=given(law), **options or {"length": 2})


@pytest.mark.slow
@pytest.mark.parametrize("noise", [stats.gamma(2), TWO_MODES], ids=["skewed", "two peaks"])
@pytest.mark.parametrize("form", ["quantiles", "draws"])
def test_the_true_law_covers_nearly_as_the_oracle_does(noise, form):
    """Each set's probability is computed from the true law, so only the rows' x are random."""

    def law(x):
        levels = LEVELS if form == "quantiles" else np.random.default_rng(0).random((len(x), 1_000))
        values = 1 + 2 * x[["x"]].to_numpy() + np.exp(1.5 * x[["x"]].to_numpy() - 1) * noise.ppf(levels)
        return pd.DataFrame(values, columns=LEVELS) if form == "quantiles" else values

    rows = noisy_model().sample(500, rng=0)
    mean, sd = (1 + 2 * rows["x"]).to_numpy(), np.exp(1.5 * rows["x"] - 1).to_numpy()
    # The oracle, by brute force: the likeliest cells of all the rows, until the length is spent.
    edges = np.linspace(-4, 16, 2_001)
    widths, chances = np.outer(sd, np.diff(edges)).ravel(), np.tile(np.diff(noise.cdf(edges)), len(sd))
    order = np.argsort(-chances / widths)
    rows["y"] = mean + sd * noise.rvs(size=len(rows), random_state=1)
    res = lcpi.fit("y ~ x", rows, length=1, learner=given(law))
    for length in (1, 2, 3):
        best = np.interp(length * len(sd), np.cumsum(widths[order]), np.cumsum(chances[order])) / len(sd)
        sets = res.calibrate(length=length).predict_sets(rows)
        ends = (sets[["lower", "upper"]].to_numpy() - mean[sets["row"], None]) / sd[sets["row"], None]
        assert best - 0.01 < np.diff(noise.cdf(ends)).sum() / len(sd) < best + 1e-3
        assert sets.groupby("row").size().max() <= 3 and len(sets) < 1.02 * len(rows) * (
            2 if noise is TWO_MODES else 1
        )


SCIPY = {
    "normal": normal,
    "gamma": lambda x: stats.gamma(x["x"] / 2, loc=true_moments(x)[0] - 1, scale=0.5),
    "t": lambda x: stats.t(df=2 + x["x"], loc=true_moments(x)[0]),
    "uniform": lambda x: stats.uniform(true_moments(x)[0] - 2, x["x"]),
    "beta": lambda x: stats.beta(0.6, 0.7, 9, 2 * x["x"]),
    "histogram": lambda x: TWO_MODES(loc=true_moments(x)[0], scale=0.5),
}


@pytest.mark.parametrize("name", SCIPY)
def test_a_scipy_law_keeps_its_moments_and_gives_its_own_level_sets(name, tmp_path):
    rows, law = NEW.head(40), SCIPY[name](NEW.head(40))
    data = DATA.assign(y=SCIPY[name](DATA).rvs(random_state=0))
    fit(SCIPY[name], data, length=1.5, unlabeled=rows).save(tmp_path / "model")
    res = lcpi.load(tmp_path / "model", trusted=True)
    found = res.predict(rows, probability=True)
    np.testing.assert_allclose(found[["fit", "sd"]].T, np.broadcast_arrays(law.mean(), law.std()))
    np.testing.assert_allclose(res.predict_quantiles(rows, [0.2]).iloc[:, 0], law.ppf(0.2))
    assert found["length"].mean() == pytest.approx(1.5)
    chances = np.diff(law.cdf(np.linspace(5, 22, 17_001)[:, None]), axis=0).ravel()
    best = np.sort(chances)[-1_500 * len(rows) :].sum() / len(rows)
    assert found["probability"].mean() == pytest.approx(best, abs=2e-3)


@pytest.mark.parametrize("levels", [[0.1, 0.9], [0.9, 0.5, 0.05], np.arange(1, 10) / 10, LEVELS], ids=len)
def test_any_levels_of_a_normal_law_give_its_sets(levels):
    found, exact = fit(lambda x: quantiles(x, levels)).predict(NEW), fit(normal).predict(NEW)
    np.testing.assert_allclose(
        found[["fit", "sd", "lower", "upper"]], exact[["fit", "sd", "lower", "upper"]], atol=0.01
    )


def test_crossed_quantiles_are_sorted():
    def crossed(x):
        return quantiles(x).iloc[:, np.random.default_rng(0).permutation(100)].set_axis(LEVELS, axis=1)

    pd.testing.assert_frame_equal(fit(crossed).predict(NEW.head(20)), fit(quantiles).predict(NEW.head(20)))


class Counting(BayesianRidge):
    calls = None


def bayesian(model, x):
    Counting.calls.append(x.index)
    return stats.norm(*model.predict(x, return_std=True))


@pytest.mark.parametrize(
    ("prefit", "options"),
    [(True, {}), (True, {"cluster": "k"}), (True, {"time": "t"}), (False, {}), (False, {"cluster": "k"})],
    ids=str,
)
def test_rows_go_in_blocks_and_once_each(prefit, options, monkeypatch):
    monkeypatch.setattr(Counting, "calls", [])
    model = Counting().fit(NEW[["x"]], NEW["y"]) if prefit else Counting()
    unlabeled = make_frame(40_000, 2).set_axis(range(1_000, 41_000))
    learner = lcpi.Estimator(model, prefit, law=bayesian)
    res = lcpi.fit("y ~ x", DATA, coverage=0.9, unlabeled=unlabeled, learner=learner, **options)
    res.summary(), res.calibrate(length=2).tradeoff()
    asked = np.concatenate(Counting.calls)
    assert len(asked) == len(set(asked)) == 40_300 and max(map(len, Counting.calls)) <= 32_768
    assert len(Counting.calls) < 20
    own = model if prefit else BayesianRidge().fit(DATA[["x"]], DATA["y"])
    np.testing.assert_allclose(res.predict(NEW)[["fit", "sd"]].T, own.predict(NEW[["x"]], return_std=True))
    assert res.covers(NEW).mean() == pytest.approx(0.9, abs=0.04)


@pytest.mark.parametrize(
    "law", [normal, quantiles, draws, SCIPY["t"]], ids=["normal", "quantiles", "draws", "t"]
)
@pytest.mark.parametrize(
    "options", [{"cluster": "k"}, {"time": "t"}, {"bounds": (10, 19), "min_length": 1, "by": "g"}], ids=str
)
def test_it_works_with_the_study_and_the_limits(law, options):
    res = fit(law, coverage=0.8, **options)
    found, (low, high) = res.predict(NEW.head(600)), options.get("bounds", (0, 30))
    assert res.covers(NEW.head(600)).mean() == pytest.approx(0.8, abs=0.07)
    assert found["lower"].min() >= low and found["upper"].max() <= high and "the model's own" in said(res)


def poisson(x):
    return stats.poisson(np.exp(x["x"] - 2).to_numpy())


@pytest.mark.parametrize(
    "law",
    [
        poisson,
        lambda x: poisson(x).rvs((1_000, len(x)), random_state=0).T,
        lambda x: pd.DataFrame(poisson(x).ppf(LEVELS[:, None]).T, columns=LEVELS),
    ],
    ids=["scipy", "draws", "quantiles"],
)
def test_counts(law):
    data = DATA.assign(y=poisson(DATA).rvs(random_state=0))
    res = fit(law, data, length=6, discrete=True)
    found, pmf = res.predict(data), poisson(data).pmf(np.arange(60)[:, None])
    assert np.all(found[["lower", "upper"]] % 1 == 0) and 5.95 < found["length"].mean() <= 6
    chances = poisson(data).cdf(res.predict_sets(data).pipe(_ends, len(data)))
    best = np.sort(pmf.ravel())[-int(found["length"].sum()) :].sum() / len(data)
    assert best - 0.01 < np.nansum(np.diff(chances, axis=0)[::2]) / len(data) < best + 1e-9
    np.testing.assert_allclose(found["fit"], poisson(data).mean(), rtol=0.05, atol=0.1)


def _ends(sets, rows):
    """For each row, one below each piece's lower end and then its upper end, as (2 × pieces) × rows."""
    piece, ends = sets.groupby("row").cumcount(), np.full((20, rows), np.nan)
    ends[2 * piece, sets["row"]], ends[2 * piece + 1, sets["row"]] = sets["lower"] - 1, sets["upper"]
    return ends


def test_a_value_that_many_draws_share_is_covered():
    def law(x):
        return np.maximum(draws(x) - 13, 0)

    data = DATA.assign(y=np.maximum(DATA["y"] - 13, 0))
    res, likely = fit(law, data, length=0.8), normal(data).cdf(13) > 0.1
    assert res.covers(data)[likely & (data["y"] == 0)].all()


def test_quantiles_in_another_order_are_matched_by_their_index():
    def shuffled(x):
        return quantiles(x).set_axis(x.index).sample(frac=1, random_state=0)

    pd.testing.assert_frame_equal(fit(shuffled).predict(NEW), fit(quantiles).predict(NEW))


def test_an_offset_is_not_added_to_counts():
    learner = lcpi.Estimator(BayesianRidge(), law=lambda m, x: stats.poisson(m.predict(x)))
    with pytest.raises(lcpi.LcpiError, match="For an exposure, make its column a term"):
        lcpi.fit("k ~ x + offset(x)", DATA, length=9, learner=learner, discrete=True)


def test_a_model_that_lcpi_fits_takes_a_transform_and_an_offset():
    learner = lcpi.Estimator(BayesianRidge(), law=lambda m, x: stats.norm(*m.predict(x, return_std=True)))
    res = lcpi.fit("y ~ x + offset(x / 10)", DATA, length=2, learner=learner, transform="log")
    own = BayesianRidge().fit(DATA[["x"]], np.log(DATA["y"]) - DATA["x"] / 10)
    np.testing.assert_allclose(
        res.distribution(NEW).ppf(0.5), np.exp(own.predict(NEW[["x"]]) + NEW["x"] / 10)
    )


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (lambda x: draws(x).T, r"shape \(400, 300\) for 300 rows. Transpose"),
        (lambda x: true_moments(x)[0], r"shape \(300,\)"),
        (lambda x: true_moments(x), "must return a frozen SciPy.*not tuple"),
        (lambda x: draws(x)[:, :3], "3 draws.*columns=levels"),
        (lambda x: np.where(x[["x"]] > 4.9, np.nan, draws(x)), "NaN or infinite for 12 rows.*labeled"),
        (lambda x: quantiles(x).astype("Float64").mask(lambda q: q > 16), "NaN or infinite"),
        (lambda x: quantiles(x).set_axis(100 * LEVELS, axis=1), "strictly between 0 and 1, not 1.5"),
        (lambda x: quantiles(x, [0.2, 0.8]).set_axis([0, 1], axis=1), "strictly between 0 and 1, not 0, 1"),
        (lambda x: quantiles(x, [0.5]), "two or more levels"),
        (lambda x: quantiles(x, [0.2, 0.5, 0.5]), "each once"),
        (lambda x: quantiles(x)[1:], "299 rows of quantiles for 300"),
        (lambda x: np.tile(x[["x"]], 20), "all equal"),
        (lambda x: stats.norm(np.zeros(7)), r"loc has shape \(7,\)"),
        (lambda x: stats.norm(x["x"].where(x["x"] > 2)), "a loc that is NaN"),
        (lambda x: stats.norm(x["x"], x["x"] - 2), "norm does not allow"),
        (lambda x: stats.norm, "not norm_gen"),
        (poisson, "discrete=True"),
        (lambda x: x["z"], "law= failed.*KeyError: 'z'.*'x', 'g'"),
    ],
)
def test_bad_laws(law, message):
    with pytest.raises(lcpi.LcpiError, match=message):
        fit(law)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "t"}, "Leave out family="),
        ({"family": "auto"}, "Leave out family="),
        ({"variance": "~ x"}, "Leave out variance="),
        ({"var_weights": "x"}, "Leave out var_weights="),
        ({"transform": "log"}, "Leave out transform="),
        ({"formula": "y ~ x + g + (1 | k)"}, "Leave out the random effect"),
        ({"formula": "y ~ x + g + offset(t)"}, "no offset"),
        ({"learner": (given(normal), "knn")}, "Give it alone"),
    ],
)
def test_options_that_a_law_would_ignore_are_refused(options, message):
    with pytest.raises(lcpi.LcpiError, match=message):
        lcpi.fit(**{"formula": "y ~ x + g", "data": DATA, "length": 2, "learner": given(normal), **options})


def test_heavy_tails_on_the_log_scale_leave_a_sane_mean_and_no_spike_at_zero():
    learner = lcpi.Estimator(BayesianRidge(), law=lambda m, x: stats.t(3, *m.predict(x, return_std=True)))
    found = lcpi.fit("y ~ x", DATA, length=4, learner=learner, transform="log", min_length=1).predict(NEW)
    assert found["fit"].mean() == pytest.approx(NEW["y"].mean(), rel=0.1) and (found["pieces"] == 1).all()


@pytest.mark.parametrize(
    ("family", "shapes"),
    [
        (stats.exponnorm, {"K": [0.1, 2, 100]}),
        (stats.foldcauchy, {"c": [0.5, 5]}),
        (stats.norminvgauss, {"a": [1.25, 9], "b": [0.5, -3]}),
        (stats.betabinom, {"n": [3, 5_000], "a": [0.1, 500], "b": [0.1, 200]}),
    ],
)
def test_a_law_with_no_formula_for_its_quantiles_needs_no_search(family, shapes, monkeypatch):
    shapes = {name: np.array(values, dtype=float) for name, values in shapes.items()}
    count = len(next(iter(shapes.values())))
    q = np.tile([0.02, 0.45, 0.9], (count, 1))
    right = family.ppf(q, **{name: values[:, None] for name, values in shapes.items()})
    monkeypatch.setattr(family, "ppf", None, raising=False)
    np.testing.assert_allclose(from_scipy(family, shapes | {"loc": np.zeros(count)}).ppf(q), right, rtol=1e-6)


def test_a_law_with_no_formula_for_its_cdf_gives_windows():
    def law(model, x):
        return stats.norminvgauss(1.5, 0.8, loc=2 * x["x"].to_numpy(), scale=0.5 + x["x"].to_numpy() / 2)

    data = pd.DataFrame({"x": np.linspace(0, 4, 30)})
    data["y"] = law(None, data).rvs(random_state=0)
    learner = lcpi.Estimator(None, prefit=True, law=law)
    res = lcpi.fit("y ~ x", data, length=4, window=lcpi.Window(), learner=learner)
    found = res.predict(data)
    tails = law(None, data).cdf(found["lower"]), law(None, data).sf(found["upper"])
    np.testing.assert_allclose(tails, res.threshold, atol=5e-4)
    assert (res.predict_quantiles(data, [1 - 1e-9]).iloc[:, 0] > found["upper"]).all()
