"""The Gaussian process of `learner="auto"`."""

import numpy as np

from lcpi.data.splits import Splitter
from lcpi.learners.auto import gaussian_process
from lcpi.samples.sample import FeatureSample


def test_fewer_centres_are_kept_only_if_they_give_the_same_function(monkeypatch):
    r = np.random.default_rng(0)
    x, noise = r.normal(size=(1_500, 3)), r.normal(size=500)
    truth = np.sin(x[:500, 0] * x[:500, 1]) + np.abs(x[:500, 2])

    def fit(sd):
        return gaussian_process.fit_process(FeatureSample(x[:500], truth + sd * noise, Splitter(500)), 0)[0]

    thinned, exact = fit(1.0), fit(0.001)
    monkeypatch.setattr(gaussian_process, "FEWER_CENTRES", ())
    whole = fit(1.0)
    assert len(thinned.centres) < len(exact.centres) == len(whole.centres) == 500
    assert np.std(thinned(x[500:]) - whole(x[500:])) < 0.08
