"""The neural networks of `learner="auto"`."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lcpi
from lcpi.learners.auto.network import Components, Networks, train
from tests.helpers import assert_same, quiet_fit

AUTO = {"length": 1.2, "learner": "auto", "family": "auto"}


def forked(n, seed):
    """Two narrow modes round a line. Their gap follows one predictor, and their shares another."""
    r = np.random.default_rng(seed)
    a, b, e = r.uniform(-1, 1, (3, n))
    line, gap, upper = 6 + 2 * a - b, 1 + b / 2, 0.5 + 0.4 * a
    left = np.where(r.random(n) < upper, gap, -gap) + 0.2 * r.normal(size=n)
    truth = np.log(upper * stats.norm.pdf(left, gap, 0.2) + (1 - upper) * stats.norm.pdf(left, -gap, 0.2))
    frame = pd.DataFrame({"y": line + left, "a": a, "b": b, "e": 3 * e, "line": line, "truth": truth})
    return frame.assign(mean=line + (2 * upper - 1) * gap)


DATA, NEW = forked(450, 0), forked(2_000, 1)


def networks(res):
    return res.summary().tables[-1].filter(like="network", axis=0)


@pytest.fixture(scope="module")
def res():
    return lcpi.fit("y ~ a + b", DATA, unlabeled=NEW, **AUTO)


def test_the_gradient_is_that_of_finite_differences():
    r = np.random.default_rng(0)
    inputs, target, weights = r.normal(size=(2, 4, 9)), r.normal(size=(2, 1, 9)), r.uniform(size=(2, 1, 9))
    start = train(inputs[0].T, target[0, 0], weights[0, 0], [np.arange(9)] * 2, 2, 0)
    arrays = [own + 0.3 * r.normal(size=own.shape) for own in vars(start).values()]

    def loss(arrays):
        law = Networks(*arrays)(inputs)
        density = np.sum(
            law.shares * stats.t.pdf(target, 8, law.locations, law.scales), axis=1, keepdims=True
        )
        return -np.sum(weights * np.log(density))

    for index, gradient in enumerate(Networks(*arrays).gradient(inputs, target, weights)):
        step = 1e-6 * r.normal(size=gradient.shape)
        up, down = (
            [own + sign * step if j == index else own for j, own in enumerate(arrays)] for sign in (1, -1)
        )
        assert (loss(up) - loss(down)) / 2 == pytest.approx(np.sum(gradient * step), rel=1e-5)


def test_averaging_moves_a_shared_shape_to_the_mean_location():
    shape, shares = np.array([-1.0, 0.0, 2.0])[:, None], np.array([[[0.2], [0.5], [0.3]]] * 2)
    found = Components(
        np.array([shape + 1, shape + 4]), np.array([shape + 2, 4 * (shape + 2)]), shares
    ).averaged()
    np.testing.assert_allclose(np.concatenate(found), [shape + 2.5, 2 * (shape + 2), shares[0]])


def test_they_find_modes_that_move_and_the_claims_hold(res):
    assert networks(res)["weight"].sum() > 0.7
    assert networks(res)["score"].max() < DATA["truth"].mean()
    found = res.evaluate(NEW).iloc[0]
    assert found["mean_length"] == pytest.approx(1.2, rel=1e-6)
    assert res.distribution(NEW).logpdf(NEW["y"]).mean() > NEW["truth"].mean() - 0.12
    assert res.evaluate()["coverage"].item() == pytest.approx(
        found["coverage"], abs=0.055
    )  # 3 standard errors
    assert res.predict(NEW, probability=True)["probability"].mean() == pytest.approx(
        found["coverage"], abs=0.08
    )
    assert np.std(res.predict(NEW)["fit"] - NEW["mean"]) < 0.2  # the noise has an sd near 1


def test_order_units_and_saving_do_not_matter(res, tmp_path):
    def recoded(frame):
        return frame.assign(y=1e3 * frame["y"], a=7 * frame["a"] + 2)

    again = lcpi.fit("y ~ a + b", recoded(DATA[::-1]), unlabeled=recoded(NEW), **AUTO | {"length": 1.2e3})
    assert_same(again.predict(recoded(NEW[:50])), res.predict(NEW[:50]), rtol=1e-4, scale=1e3)
    res.save(tmp_path / "model")
    assert_same(lcpi.load(tmp_path / "model").predict(NEW[7:8]), res.predict(NEW[:50])[7:8], rtol=1e-9)


def test_an_offset_moves_the_sets():
    options = AUTO | {"family": "empirical"}
    plain = lcpi.fit("y ~ a + b", DATA, **options)
    moved = lcpi.fit("y ~ a + b + offset(e)", DATA.assign(y=DATA["y"] + DATA["e"]), **options)
    assert networks(moved)["weight"].item() > 0.1
    assert np.std(moved.predict(NEW)["fit"] - NEW["e"] - plain.predict(NEW)["fit"]) < 0.1
    assert moved.covers(NEW.assign(y=NEW["y"] + NEW["e"])).mean() > plain.covers(NEW).mean() - 0.03


def test_sampling_weights_change_the_shares():
    heavy = DATA.assign(w=np.where(DATA["y"] > DATA["line"], 3.0, 1.0))
    res = lcpi.fit("y ~ a + b", heavy, sampling_weights="w", **AUTO)
    upper = 0.5 + 0.4 * NEW["a"]
    assert networks(res)["weight"].sum() > 0.7
    assert np.mean(res.distribution(NEW).sf(NEW["line"]) - 3 * upper / (1 + 2 * upper)) == pytest.approx(
        0, abs=0.04
    )


def test_copies_of_a_row_are_held_out_together():
    copies = pd.concat([DATA[:40].assign(k=range(40))] * 5, ignore_index=True)
    res = quiet_fit("y ~ a + b", copies, cluster="k", **AUTO)
    scores = [trial.score for trial in res._fitted.description.trials if trial.noise == "network"]
    assert len(scores) == 2 and max(scores) < DATA["truth"][:40].mean() - 0.2


@pytest.mark.parametrize(
    "options", [{"variance": "~ b"}, {"time": "e"}, {"family": "t"}, {"var_weights": "line"}], ids=str
)
def test_they_are_left_out_where_the_shape_is_not_free(options):
    trials = lcpi.fit("y ~ a + b", DATA[:80], **AUTO | options)._fitted.description.trials
    assert trials and "network" not in [trial.noise for trial in trials]
