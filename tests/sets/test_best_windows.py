"""Each row's window is the best that it is allowed, and its score says when it holds a response."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import lcpi
from lcpi.densities.from_scipy import from_scipy
from lcpi.densities.location_scale import LocationScale
from lcpi.densities.transformed import Log, on_response_scale
from lcpi.rules.length import hold_length
from lcpi.rules.pool import Batch, LocalPool
from lcpi.sets.base import RowInputs
from lcpi.sets.windows.family import Windows
from tests.sets.brute_force import LAWS, ROWS, Pricing, known_law

FREE = (-np.inf, np.inf)


@pytest.fixture(autouse=True)
def five_widths_are_many(monkeypatch):
    monkeypatch.setattr("lcpi.sets.windows.widths.FEW_WIDTHS", 4)


def case(name, seed):
    """A law's rows, with their importance, under some form of window."""
    rng = np.random.default_rng(seed)
    (law, cdf), pick = known_law(name, rng), lambda *options: options[rng.integers(len(options))]
    minimize, side = pick("distance", "misses"), pick("both", "both", "both", "upper", "lower")
    costs = pick((1, 1), (1, 4), (3, 1)) if (minimize, side) == ("distance", "both") else (1, 1)
    step, cell = pick(None, None, 2, 5, 10), int(law.discrete)
    widths = pick(None, None, (10, 20, 40), (10, 50), (10, 20, 30, 50, 70))
    if widths and side != "both":
        step, widths = None, None if cell else tuple(width / 5 for width in widths)
    widths = widths and tuple(width + cell for width in widths)
    limits = pick((0, np.inf), (0, np.inf), (10 + cell, np.inf), (0, 22 + cell), (6, 24))
    limits = (0, np.inf) if widths else limits
    bounds = pick(FREE, FREE, (0, np.inf), (10, 70)) if side == "both" else pick(FREE, (0, 70))
    window = lcpi.Window(step, widths, side, minimize, costs)
    edges = bounds[0] - cell / 2, bounds[1] + cell / 2
    family = Windows(*edges, *map(float, limits), discrete=law.discrete, window=window)
    inputs = RowInputs(rng.uniform(0.5, 2, ROWS))
    return family.choices(law.tabulate(), inputs), Pricing(cdf, window, law.discrete, bounds), rng


def best_possible(choices, pricing, level):
    """The mean loss of the windows, and a floor under that of any choice with no greater mean length (Everett)."""
    sets, importance = choices.sets(level), choices.inputs.importance
    shown, losses, floors = sets.shown(pricing.discrete), [], []
    for row in range(ROWS):
        ends = shown.lower[row], shown.upper[row]
        loss = (
            1
            if np.isnan(ends[0][0])
            else (pricing.loss(row, ends[0], False) + pricing.loss(row, ends[1], True))[0]
        )
        price = np.exp(level) / importance[row]
        least = pricing.least(row, price, choices.fit[row], *choices.limits)
        losses.append(loss)
        floors.append(least - price * sets.length[row])
    return importance @ losses, importance @ floors


def check_allowed(choices, pricing, sets):
    window, shown, (shortest, longest) = pricing.window, sets.shown(pricing.discrete), choices.limits
    real = sets.pieces == 1
    chosen = {"both": [shown.lower, shown.upper], "upper": [shown.upper], "lower": [shown.lower]}[window.side]
    ends = np.hstack(chosen)[real]
    assert np.all((pricing.bounds[0] <= ends) & (ends <= pricing.bounds[1]))
    assert not window.step or np.all(ends % window.step == 0)
    if window.side == "both":
        np.testing.assert_allclose((sets.upper - sets.lower)[real, 0], sets.length[real], atol=1e-9)
        assert np.all((max(shortest, window.step or 0) <= sets.length) & (sets.length <= longest))
        assert not window.widths or set(sets.length) <= set(window.widths)
    else:
        np.testing.assert_allclose(sets.length, np.abs(ends[:, 0] - choices.fit))


@pytest.mark.parametrize("name", LAWS)
@settings(max_examples=12)
@given(seed=st.integers(0, 10_000))
def test_no_allowed_choice_is_one_percent_better(name, seed):
    choices, pricing, rng = case(name, seed)
    level = rng.uniform(-4, -1) - (2.5 if pricing.window.minimize == "misses" else 0)
    check_allowed(choices, pricing, choices.sets(level))
    loss, floor = best_possible(choices, pricing, level)
    assert loss <= 1.01 * floor + 1e-3, pricing.window


@pytest.mark.slow
@pytest.mark.parametrize("name", LAWS)
@settings(max_examples=6)
@given(seed=st.integers(0, 10_000))
def test_a_score_is_the_highest_threshold_below_which_a_response_is_always_held(name, seed):
    choices, pricing, rng = case(name, seed)
    y = choices.law.rvs(1, rng)[:, 0] + rng.choice([0, 0, -10, 15], ROWS)
    scores, levels = choices.scores(y), np.arange(-12, 2, 0.11)
    sets = [choices.sets(level) for level in levels]
    assert np.all(np.diff([own.length for own in sets], axis=0) <= 1e-9), pricing.window
    held = np.array([own.contains(y) for own in sets])
    assert held[levels[:, None] <= scores].all(), pricing.window
    above = choices.sets(np.where(scores < np.inf, np.maximum(scores, -1e100) + 1e-5, 0))
    assert not above.contains(y)[scores < np.inf].any(), pricing.window


# From brute force on a lattice of 0.125: the loss, and the mean chances below and above.
REFERENCE = [
    ({}, 30, 2.7729, 0.1562, 0.1564),
    ({"step": 5}, 30, 2.8241, 0.1614, 0.1572),
    ({"step": 5, "widths": (15, 30, 60)}, 30, 3.0197, 0.1529, 0.1519),
    ({"step": 5, "miss_costs": (1, 4)}, 30, 7.3608, 0.3595, 0.091),
    ({"step": 5}, 0.6, 0.0514, 0.1542, 0.149),
    ({"minimize": "misses"}, 30, 0.2318, 0.0559, 0.176),
    ({"minimize": "misses", "step": 5}, 30, 0.2354, 0.0555, 0.1798),
    ({"minimize": "misses", "step": 5, "widths": (15, 30, 60)}, 30, 0.2491, 0.0638, 0.1853),
    ({"minimize": "misses", "step": 5}, 0.6, 0.2518, 0.0642, 0.1877),
]


@pytest.mark.parametrize("as_a_table", [False, True])
@pytest.mark.parametrize(("options", "length", "loss", "below", "above"), REFERENCE)
def test_the_losses_of_a_known_law(options, length, loss, below, above, as_a_table):
    x = (np.arange(200) + 0.5) / 200
    median, sd, window = 30 + 30 * x, 0.1 + 0.4 * x, lcpi.Window(**options)
    truth, law = stats.lognorm(sd, scale=median), on_response_scale(LocationScale(np.log(median), sd), Log())
    batch = Batch(from_scipy(stats.lognorm, {"s": sd, "loc": 0 * x, "scale": median}) if as_a_table else law)
    family = Windows(window=window, relative=("length",) * (length < 1))
    level, lengths = hold_length(LocalPool([batch]), family, np.array([length]))
    lower, upper = batch.sets(family, level).hull()
    assert 0.997 * length <= lengths.mean[0] <= length * (1 + 1e-9)
    assert [truth.cdf(lower).mean(), truth.sf(upper).mean()] == pytest.approx([below, above], abs=0.003)
    y = truth.ppf((np.arange(20_000)[:, None] + 0.5) / 20_000)
    if window.minimize == "misses":
        found = (y < lower) | (y > upper)
    else:
        found = np.maximum(window.miss_costs[0] * (lower - y), window.miss_costs[1] * (y - upper)).clip(0)
        found /= truth.mean() if length < 1 else 1
    assert found.mean() == pytest.approx(loss, rel=0.005)
