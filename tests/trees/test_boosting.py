import numpy as np
import pytest

from lcpi.data.splits import Splitter
from lcpi.samples.sample import FeatureSample
from lcpi.trees import boosting


def sample_of(rows, truth, noise, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.random((rows, 4)).astype(np.float32)
    return FeatureSample(x, truth(x) + noise * rng.standard_normal(rows), Splitter(rows))


def steps(x):
    return 2.0 * (x[:, 0] > 0.3) * (x[:, 1] > 0.6) - (x[:, 2] > 0.5)


def test_a_first_split_is_the_best_by_brute_force(monkeypatch):
    monkeypatch.setattr(boosting, "ROW_SHARE", 1.0)
    monkeypatch.setattr(boosting, "FEATURE_SHARE", 1.0)
    sample = sample_of(30, steps, 0.5)
    x, y = sample.features, sample.target
    grown, change = boosting.Booster(sample, np.ones((1, 30), bool), np.random.default_rng(0)).grow(y[None])

    def gain(left):
        return sum(y[side].sum() ** 2 / (side.sum() + boosting.RIDGE) for side in (left, ~left))

    best = max(gain(column <= value) for column in x.T for value in column)
    assert gain(x[:, grown.features[0, 0]] <= grown.thresholds[0, 0]) == pytest.approx(best)
    np.testing.assert_allclose(boosting._as_trees(*grown).mean(x), change[0], atol=1e-6)


def test_it_finds_an_interaction_and_its_held_out_error_is_that_of_new_rows():
    sample, new = sample_of(1_500, steps, 0.3), sample_of(5_000, steps, 0.3, seed=1)
    model, held_out = boosting.fit_boosting(sample, 0)
    assert np.std(model(new.features) - steps(new.features)) < 0.15
    assert np.std(sample.target - held_out) == pytest.approx(
        np.std(new.target - model(new.features)), rel=0.07
    )


def test_held_out_predictions_of_pure_noise_know_nothing_of_it():
    """In-sample predictions would have a correlation of about a half. The mean of these has an error of 0.014."""
    samples = [sample_of(1_000, lambda x: 0, 1.0, seed) for seed in range(5)]
    found = [np.corrcoef(boosting.fit_boosting(sample, 0)[1], sample.target)[0, 1] for sample in samples]
    assert np.mean(found) < 0.05
