import numpy as np
import pandas as pd
from scipy import stats

import lcpi
from lcpi._errors import collecting_warnings

NUMBERS = ["fit", "sd", "lower", "upper", "length"]
TWO_MODES = stats.rv_histogram(
    (stats.norm.pdf(np.linspace(-4, 4, 800)[:, None], [-1.5, 1.5], 0.4).sum(axis=1), np.linspace(-4, 4, 801)),
    density=True,
)


def make_frame(n=200, seed=0):
    """A numeric y and x, and a text column g. The noise grows with x."""
    rng = np.random.default_rng(seed)
    x, g = rng.uniform(1, 5, n), rng.choice(list("abc"), n)
    mean, sd = true_moments({"x": x, "g": g})
    return pd.DataFrame({"y": mean + sd * rng.standard_normal(n), "x": x, "g": g})


def true_moments(frame):
    x = frame["x"]
    return 10 + x + np.sin(2 * x) / 2 + (frame["g"] == "b"), 0.2 + 0.15 * x


def quiet_fit(formula, data, **options):
    with collecting_warnings():
        return lcpi.fit(formula, data, **options)


def said(res):
    """The summary's text, on one line."""
    return " ".join(res.summary().as_text().split())


def intervals(formula, data, new=None, **options):
    return lcpi.fit(formula, data, **{"length": 2.0, **options}).predict(new)


def assert_same(left, right, rtol=1e-6, scale=1.0, shift=0.0):
    """The same intervals, when `left` is in units `scale` times those of `right`, and shifted."""
    moved = left[NUMBERS].to_numpy() - shift * np.array([1, 0, 1, 1, 0])
    np.testing.assert_allclose(moved / scale, right[NUMBERS].to_numpy(), rtol=rtol, atol=rtol)


def noisy_model(noise=None):
    """A linear mean and a log-linear sd, which "y ~ x" can fit exactly."""
    return lcpi.simulate.Model(
        predictors=lambda n, rng: pd.DataFrame({"x": rng.uniform(0, 1, n)}),
        mean=lambda frame: 1 + 2 * frame["x"],
        sd=lambda frame: np.exp(1.5 * frame["x"] - 1),
        noise=noise,
    )


class LeastSquares:
    """A regressor that owes nothing to scikit-learn. A file in tests/release/saved refers to it by this name."""

    def fit(self, x, y):
        self.slopes = np.linalg.lstsq(x, y, rcond=None)[0].tolist()

    def predict(self, x):
        return x @ self.slopes


def clustered(clusters, seed, size=12):
    """Predictors a and b are constant within a cluster k. The cluster's own effect has sd 1, and the noise 0.5."""
    r, k = np.random.default_rng(seed), np.repeat(np.arange(clusters), size)
    a, b, effect = r.normal(size=(3, clusters))[:, k]
    x, noise = r.normal(size=(2, len(k)))
    return pd.DataFrame(
        {"k": k + 10_000 * seed, "a": a, "b": b, "x": x, "y": a + (b + x + noise) / 2 + effect}
    )


def series(rows, seed, drift):
    """A level that moves by steps of sd `drift`, plus x and unit noise."""
    x, steps, noise = np.random.default_rng(seed).normal(size=(3, rows))
    return pd.DataFrame(
        {"t": pd.date_range("2020", periods=rows), "x": x, "y": x + np.cumsum(drift * steps) + noise}
    )


def normal_law(model, x):
    """For `LeastSquares`. A file in tests/release/saved refers to it by this name."""
    return stats.norm(model.predict(x), x["x"])
