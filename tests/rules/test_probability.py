"""`min_probability` and `calibration="model"`."""

import re

import numpy as np
import pytest
from scipy import optimize, stats

import lcpi
from tests.helpers import noisy_model, said

DATA = noisy_model().sample(300, rng=1).assign(y=lambda d: d["y"] + 5, g=np.arange(300) % 2)
MODELS = [
    {},
    {"family": "t", "transform": "log"},
    {"family": "auto", "bounds": (DATA["y"].min(), None), "by": "g"},
]


@pytest.mark.slow
@pytest.mark.parametrize("options", MODELS, ids=str)
def test_no_row_falls_below_the_floor_and_the_target_holds(options):
    res = lcpi.fit("y ~ x", DATA, length=1.1, min_probability=0.3, unlabeled=DATA, **options)
    found = res.predict(DATA, probability=True)
    assert found["length"].mean() == pytest.approx(1.1, rel=1e-6)
    assert 0.3 <= found["probability"].min() < 0.30001
    assert res.calibrate(min_probability=None).predict(DATA, probability=True)["probability"].min() < 0.3
    fresh = noisy_model().sample(199, rng=2).assign(y=lambda d: d["y"] + 5)
    assert res.calibrate(coverage=0.5, calibration=fresh, by=None).covers(fresh).sum() == 100
    assert res.tradeoff()["empty_share"].max() == 0 and "min_probability = 0.3" in said(res)


def test_a_general_optimiser_finds_no_better_allocation():
    rows = DATA.head(12)
    found = lcpi.fit("y ~ x", DATA, length=1.0, min_probability=0.35, unlabeled=rows).predict(rows, True)
    sd = found["sd"].to_numpy()
    best = optimize.minimize(
        lambda length: -np.mean(2 * stats.norm.cdf(length / 2 / sd) - 1),
        np.ones(12),
        bounds=[(floor, None) for floor in 2 * sd * stats.norm.ppf(0.675)],
        constraints={"type": "eq", "fun": lambda length: length.mean() - 1},
        tol=1e-13,
    )
    assert found["probability"].mean() == pytest.approx(-best.fun, abs=1e-7)


def test_the_error_gives_the_length_that_pays_for_the_floor():
    res = lcpi.fit("y ~ x", DATA, length=0.5)
    with pytest.raises(lcpi.LcpiError, match="needs a length of at least") as error:
        res.calibrate(min_probability=0.8)
    needed = float(re.search(r"at least ([\d.]+),", str(error.value))[1])
    assert needed == pytest.approx(2 * stats.norm.ppf(0.9) * res.predict()["sd"].mean(), rel=2e-4)
    floored = res.calibrate(length=needed, min_probability=0.8)
    assert floored.evaluate()["coverage"].item() == pytest.approx(0.8, abs=0.05)
    with pytest.raises(lcpi.LcpiError, match="more than max_length"):
        floored.calibrate(max_length=3)
    with pytest.warns(lcpi.LcpiWarning, match="below min_probability"):
        floored.calibrate(max_length=6).predict({"x": [2.0]})


def test_the_summary_counts_improbable_sets_where_some_are_empty():
    res = lcpi.fit("y ~ x", DATA, length=0.6)
    share = (res.predict(probability=True)["probability"] < 0.5).mean()
    assert f"{share:.1%} of the sets have a probability under 50%" in said(res)


@pytest.mark.parametrize("options", [*MODELS, {"min_probability": 0.8}], ids=str)
def test_the_model_holds_its_own_mean_probability(options, tmp_path):
    res = lcpi.fit("y ~ x", DATA, coverage=0.9, calibration="model", unlabeled=DATA, **options)
    assert res.predict(DATA, True)["probability"].mean() == pytest.approx(0.9, abs=1e-6)
    assert "rests on the model" in said(res)
    res.save(tmp_path / "model")
    again = lcpi.load(tmp_path / "model").calibrate(coverage=0.85, unlabeled=DATA.head(50))
    assert again.predict(DATA.head(50), True)["probability"].mean() == pytest.approx(0.85, abs=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"length": 1, "calibration": "model"}, "is for coverage"),
        ({"coverage": 0.9, "calibration": "Model"}, 'or "model"'),
        ({"coverage": 0.9, "calibration": "model", "two_stage": True}, "has none"),
        ({"coverage": 0.9, "calibration": "model", "max_length": 1}, "out of reach"),
        ({"coverage": 0.5, "min_probability": 0.6}, "must not exceed"),
        ({"length": 1, "min_probability": 50}, "write 0.5"),
        ({"length": 1, "min_probability": 0.1, "grid": lcpi.Grid()}, "no min_probability"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(lcpi.LcpiError, match=message):
        lcpi.fit("y ~ x", DATA, **options)
