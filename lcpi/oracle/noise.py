"""Turning a SciPy distribution into a shape of noise."""

import numpy as np

from lcpi._arrays import FloatArray
from lcpi._errors import LcpiError
from lcpi._records import UserValue
from lcpi.densities.shapes import Normal, Shape, Student
from lcpi.densities.tabulated import Tabulated

NODES_PER_STEP = 40  # between one quantile and the next


def check_law(law: UserValue) -> None:
    frozen = all(hasattr(law, name) for name in ("rvs", "ppf", "logpdf"))
    if (
        law is not None
        and not frozen
        and not all(hasattr(law, name) for name in ("sample", "icdf", "logpdf"))
    ):
        raise LcpiError(f"noise must be a continuous SciPy law such as scipy.stats.t(3), not {law!r}.")
    if frozen and getattr(law, "numargs", 0) > 0:
        raise LcpiError(f"noise must be frozen: give its parameters, as in scipy.stats.{law.name}(...).")


def draw(law: UserValue, count: int, rng: np.random.Generator) -> FloatArray:
    if law is None:
        return rng.standard_normal(count)
    return law.rvs(size=count, random_state=rng) if hasattr(law, "rvs") else law.sample(count, rng=rng)


def as_shape(law: UserValue) -> tuple[Shape, float, float]:
    """A shape, a location and a scale that give the law. All but the normal and the t are tabulated finely."""
    if law is None:
        return Normal(), 0.0, 1.0
    name = getattr(getattr(law, "dist", None), "name", None)
    if name in ("norm", "t"):
        given = dict(zip(["df", "loc", "scale"][name == "norm" :], law.args, strict=False)) | law.kwds
        return (
            Normal() if name == "norm" else Student(given["df"]),
            given.get("loc", 0.0),
            given.get("scale", 1.0),
        )
    tail = np.geomspace(1e-10, 0.01, 25)
    with np.errstate(all="ignore"):
        shares = np.concatenate([tail, np.linspace(0.02, 0.98, 49), 1 - tail[::-1]])
        quantiles = np.asarray(law.ppf(shares) if hasattr(law, "ppf") else law.icdf(shares))
        quantiles = np.unique(quantiles[np.isfinite(quantiles)])
        nodes = np.unique(np.linspace(quantiles[:-1], quantiles[1:], NODES_PER_STEP + 1))
        heights = np.clip(law.logpdf(nodes), -700, 700)
    # Where the support ends, the density drops to nothing at once.
    steps = (quantiles[len(quantiles) * 3 // 5] - quantiles[len(quantiles) * 2 // 5]) * 1e-9 * np.arange(1, 5)
    low, high = law.support()
    if (np.isfinite(low) and nodes[0] - low < 1e8 * steps[0]) or heights[0] > heights[3]:
        nodes = np.r_[nodes[0] - steps[::-1], nodes]
        heights = np.r_[heights[0] - 50 * np.arange(4, 0, -1), heights]
    if (np.isfinite(high) and high - nodes[-1] < 1e8 * steps[0]) or heights[-1] > heights[-4]:
        nodes = np.r_[nodes, nodes[-1] + steps]
        heights = np.r_[heights, heights[-1] - 50 * np.arange(1, 5)]
    return Tabulated.normalised(nodes, heights), 0.0, 1.0
