"""`update` with ar(), against conditioning on all the rows at once."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lcpi
from tests.helpers import quiet_fit


def panel(units, periods, seed=0):
    r = np.random.default_rng(seed)
    t, g = np.divmod(np.arange(units * periods), units)
    states = r.normal(size=(periods, units + 1))
    for period in range(1, periods):
        states[period] += 0.8 * states[period - 1]
    x, level = r.normal(size=len(t)), r.normal(0, 2, units)
    signal = x + states[t, g] + (states[t, -1] + level[g]) * (units > 1)
    rows = pd.DataFrame({"t": t, "g": g, "x": x, "y": signal + r.normal(size=len(t))})
    return rows.assign(k=r.poisson(np.exp(1 + signal / 4)))[r.random(len(t)) < 0.85]


def covariance(res, one, other):
    """Of the random part of two sets of rows."""
    table = res.tidy().set_index(["component", "term"])["estimate"]
    total = np.zeros((len(one), len(other)))
    for term, sd in table["random"].items():
        same = np.equal.outer(one["g"].to_numpy(), other["g"].to_numpy()) if "g" in term else 1
        gaps = np.abs(np.subtract.outer(one["t"].to_numpy(), other["t"].to_numpy()))
        total += sd**2 * same * (np.nan_to_num(table["correlation", term]) ** gaps if "ar" in term else 1)
    return total


def by_conditioning(res, known, new):
    """The mean and the standard deviation, with the error of the coefficients held too."""
    noise = np.exp(res.variance_params.item())
    gains = np.linalg.solve(
        covariance(res, known, known) + noise * np.eye(len(known)), covariance(res, known, new)
    ).T
    x, x_new = (np.column_stack([np.ones(len(rows)), rows["x"]]) for rows in (known, new))
    left = x_new - gains @ x
    variance = np.diag(
        covariance(res, new, new)
        - gains @ covariance(res, known, new)
        + left @ res.cov_params().to_numpy() @ left.T
    )
    return x_new @ res.params + gains @ (known["y"] - x @ res.params), np.sqrt(variance + noise)


@pytest.mark.parametrize(
    ("terms", "units"),
    [
        ("ar(t)", 1),
        ("ar(t | g)", 6),
        ("(1 | g) + ar(t | g)", 6),
        ("ar(t) + ar(t | g)", 6),
        ("(1 | g) + ar(t) + ar(t | g)", 6),
    ],
)
def test_forecasts_are_those_of_the_filter(terms, units, tmp_path):
    rows = panel(units, 90 if units == 1 else 45)
    start, end = rows["t"].max() - 16, rows["t"].max() - 2
    rows = rows[(rows["g"] != 5) | (rows["t"] > start + 3)]  # a new unit
    first = lcpi.fit(f"y ~ x + {terms}", rows[rows["t"] < start], length=6, variance="~ 1", horizon=2)
    res = first
    for low, high in ((start, start + 1), (start + 1, start + 9), (start + 9, end)):
        res = res.update(rows[rows["t"].between(low, high - 1)].sample(frac=1, random_state=0))
        res.save(tmp_path / "model")
        res = lcpi.load(tmp_path / "model")
    found = res.predict(new := rows[rows["t"] >= end])
    np.testing.assert_allclose(
        found[["fit", "sd"]].T, by_conditioning(first, rows[rows["t"] < end], new), atol=2e-3
    )


def test_a_model_without_its_joint_covariance_is_near(monkeypatch):
    monkeypatch.setattr("lcpi.linear.random.effects.MOST_JOINT_EFFECTS", 0)
    rows = panel(6, 45)
    first = lcpi.fit("y ~ x + ar(t) + ar(t | g)", rows[rows["t"] < 38], length=6, variance="~ 1", horizon=2)
    found = first.update(rows[rows["t"].between(38, 42)]).predict(new := rows[rows["t"] > 42])
    np.testing.assert_allclose(
        found[["fit", "sd"]].T, by_conditioning(first, rows[rows["t"] <= 42], new), atol=0.05
    )


def test_counts_follow_a_filter_on_a_grid():
    rows = panel(1, 260, seed=1)
    first = lcpi.fit("k ~ x + ar(t)", rows[:180], family="poisson", length=5, horizon=2)
    table = first.tidy().set_index(["component", "term"])["estimate"]
    sd, kept = table["random", "ar(t)"], table["correlation", "ar(t)"]
    states = np.linspace(-6 * sd, 6 * sd, 401)
    chances, last = stats.norm.pdf(states, 0, sd), -100
    for row in rows.itertuples():
        share, last = kept ** (row.t - last), row.t
        chances = chances @ stats.norm.pdf(states, share * states[:, None], sd * np.sqrt(1 - share**2))
        means = np.exp(first.params @ [1, row.x] + states)
        expected = chances @ means / chances.sum()
        chances *= stats.poisson.pmf(row.k, means) / chances.sum()
    found = first.update(rows[180:200]).update(rows[200:-1]).predict(rows[-1:])["fit"].item()
    assert found == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize(
    "options",
    [
        {"transform": "log"},
        {"family": "t"},
        {"family": "gamma"},
        {"family": "auto"},
        {"learner": "knn"},
        {"learner": "knn", "family": "gamma"},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:in .* rows of this batch .* standard deviations")
def test_every_kind_of_model_follows_a_series_that_moves_on(options):
    r, t = np.random.default_rng(0), np.arange(120)
    y = np.exp(4 + np.cumsum(r.normal(0.012 * (t >= 70), 0.02)) + r.normal(0, 0.01, 120))
    rows = pd.DataFrame({"t": pd.date_range("2024", periods=120), "x": r.random(120), "y": y})
    res = quiet_fit("y ~ x + ar(t)", rows[:70], length=10, horizon="2D", **options)
    before, after = (model.predict(rows[-1:])["fit"].item() for model in (res, res.update(rows[70:-1])))
    assert abs(after - y[-2]) < abs(before - y[-2]) / 3


def test_rows_that_are_repeated_or_out_of_order_are_refused():
    rows = panel(4, 30)
    res = lcpi.fit("y ~ x + ar(t | g)", rows[rows["t"] < 25], length=6, horizon=2)
    first, second = (rows[rows["t"] == t] for t in (25, 26))
    moved = res.update(second)
    before = moved.predict(rows[rows["t"] > 26])
    for batch in (first, second):
        with pytest.raises(lcpi.LcpiError, match=f"{batch.index[-1]}.* no later in 't'"):
            moved.update(batch)
    with pytest.raises(lcpi.LcpiError, match="repeat the unit and the time"):
        res.update(pd.concat([first, first[:1]]))
    pd.testing.assert_frame_equal(moved.predict(rows[rows["t"] > 26]), before)
    pd.testing.assert_frame_equal(
        res.update(second.drop(columns="y")).predict(second)[["fit"]], res.predict(second)[["fit"]]
    )


class TestDoubtfulBatches:
    ROWS = panel(6, 42)
    BATCH = ROWS[ROWS["t"] == 40]

    @pytest.fixture(scope="class")
    @classmethod
    def res(cls):
        return quiet_fit("y ~ x + ar(t | g)", cls.ROWS[cls.ROWS["t"] < 40], length=6, horizon=5)

    @pytest.mark.parametrize(
        ("change", "words"),
        [
            ({"y": 500.0}, "over 6 standard deviations"),
            ({"t": 400}, "skips 361 .* to t = 400"),
            ({"g": BATCH["g"].astype(str)}, "for new units"),
        ],
    )
    def test_they_get_a_warning(self, res, change, words):
        with pytest.warns(lcpi.LcpiWarning, match=words):
            res.update(self.BATCH.assign(**change))

    def test_a_refusal_says_how_far_the_model_has_got(self, res):
        with pytest.raises(lcpi.LcpiError, match="latest of which is at 40"):
            res.update(self.BATCH).update(self.BATCH)

    def test_the_summary_stops_claiming_the_horizon(self, res):
        text = " ".join(str(res.update(self.BATCH).summary()).split())
        assert "as far ahead as the batches reached" in text and "up to 5" not in text
