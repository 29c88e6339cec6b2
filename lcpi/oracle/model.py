"""A known model of the data, and its best sets."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lcpi._arrays import FloatArray
from lcpi._checks import count_of, generator, one_target
from lcpi._errors import LcpiError
from lcpi._records import UserValue
from lcpi.data.frames import FrameLike, as_frame
from lcpi.densities.base import Density
from lcpi.densities.location_scale import LocationScale
from lcpi.densities.sets import Sets
from lcpi.densities.shapes import Shape
from lcpi.oracle import noise as laws
from lcpi.rules.length import hold_length
from lcpi.rules.measure import measure_lengths
from lcpi.rules.pool import Batch, LocalPool, Pool
from lcpi.rules.rule import PredictionTable
from lcpi.sets.level_sets import LevelSets
from lcpi.sets.roots import solve_decreasing

MEASURES = ["mean_length", "error_rate", "oracle_error_rate", "risk", "excess_risk", "symmetric_difference"]
ORACLE_ROWS = 2**19  # the Monte Carlo error of an error rate is then below 0.0004


def coverage_of(pool: Pool, level: float) -> float:
    total = pool.total(lambda batch: batch.density.mass(batch.density.level_set(level)).sum())
    return float(total / pool.counts.sum())


def best_level(pool: Pool, length: float | None, coverage: float | None) -> float:
    """The log threshold at which the true densities give that mean length, or that coverage."""
    if length is not None:
        return float(hold_length(pool, LevelSets(), np.array([length]))[0][0])
    level = np.array([np.median(pool.sample.batches[0].density.log_peak()) - 1])

    def excess(rows: Pool, trial: FloatArray) -> FloatArray:
        return np.array([coverage_of(rows, trial[0])]) - np.asarray(coverage)

    for rows in (pool.sample, pool):
        level = solve_decreasing(partial(excess, rows), level, -0.2, 1e-9)
    return float(level[0])


def distances(truth: Density, level: float, sets: Sets) -> FloatArray:
    """The `MEASURES` of each row's set, measures × rows. The risk is the error rate plus λ* times the length."""
    best, price = truth.level_set(level), np.exp(level)
    error, best_error = 1 - truth.mass(sets), 1 - truth.mass(best)
    risk = error + price * sets.length
    excess = np.maximum(risk - (best_error + price * best.length), 0)
    difference = np.maximum(sets.length + best.length - 2 * sets.intersection(best).length, 0)
    return np.array([sets.length, error, best_error, risk, excess, difference])


class Model:
    """A model to simulate from: y = mean(x) + sd(x) × noise.

    Parameters
    ----------
    predictors : callable
        ``predictors(n, rng)`` draws a frame of n rows with a `numpy.random.Generator`.
    mean, sd : callable
        Each takes such a frame, and returns one number for each row or one for all.
    noise : frozen SciPy law, optional
        Standard normal by default. It is used as given, so `mean` and `sd` are those of y only if the law
        has mean 0 and variance 1.

    Examples
    --------
    >>> import pandas as pd, scipy.stats
    >>> from lcpi import simulate
    >>> model = simulate.Model(
    ...     predictors=lambda n, rng: pd.DataFrame({"x": rng.uniform(0, 1, n)}),
    ...     mean=lambda d: 2 * d.x,
    ...     sd=lambda d: 0.5 + d.x,
    ...     noise=scipy.stats.t(3),
    ... )
    >>> list(model.sample(5, rng=1).columns)
    ['x', 'y']
    """

    def __init__(
        self,
        predictors: Callable[[int, np.random.Generator], FrameLike],
        mean: Callable[[pd.DataFrame], ArrayLike],
        sd: Callable[[pd.DataFrame], ArrayLike],
        noise: UserValue = None,
    ) -> None:
        for name, function in (("predictors", predictors), ("mean", mean), ("sd", sd)):
            if not callable(function):
                raise LcpiError(f"{name} must be a function, not {function!r}.")
        laws.check_law(noise)
        self._predictors, self._mean, self._sd, self._noise = predictors, mean, sd, noise

    def sample(self, n: int, rng: int | np.random.Generator | None = 0) -> pd.DataFrame:
        """Draw labeled rows.

        Parameters
        ----------
        n : int
            How many.
        rng : int or numpy.random.Generator, default 0
            The same seed gives the same rows, so give each sample its own.

        Returns
        -------
        DataFrame
            The predictors, and the response as ``y``.
        """
        source = generator(rng)
        frame = self._draw(count_of(n, "n", 0), source)
        mean, sd = self._parts(frame)
        return frame.assign(y=mean + sd * laws.draw(self._noise, n, source))

    def oracle(self, length: float | None = None, *, coverage: float | None = None) -> "Oracle":
        """The best sets there are: level sets of the true density.

        Integrals over y are exact, and those over x use one fixed sample of 2¹⁹ rows.

        Parameters
        ----------
        length, coverage : float, optional
            Exactly one: the expected length, or the coverage, to hold.

        Returns
        -------
        Oracle
        """
        length, coverage = one_target(length, coverage)
        pool = LocalPool([Batch(self._density(self._population(ORACLE_ROWS)))])
        level = best_level(pool, length, coverage)
        lengths = measure_lengths(pool, LevelSets(), np.array([level]))
        return Oracle(
            self, level, float(lengths.mean[0]), 1 - coverage_of(pool, level), float(lengths.empty_share[0])
        )

    def _draw(self, n: int, rng: np.random.Generator) -> pd.DataFrame:
        frame = as_frame(self._predictors(n, rng), "the result of predictors(n, rng)")
        if len(frame) != n or "y" in frame.columns:
            raise LcpiError(f"predictors({n}, rng) must return {n} rows, and no column named 'y'.")
        return frame

    def _population(self, n: int) -> pd.DataFrame:
        # A stream of its own, so that no sample that a user draws is part of it.
        return self._draw(n, np.random.default_rng(np.random.SeedSequence(0, spawn_key=(2**31,))))

    def _parts(self, frame: pd.DataFrame) -> tuple[FloatArray, FloatArray]:
        parts = []
        for name, function in (("mean", self._mean), ("sd", self._sd)):
            try:
                values = np.asarray(function(frame), dtype=float)
            except (KeyError, AttributeError) as error:
                raise LcpiError(f"the model's {name} cannot use this frame: {error}") from error
            if values.shape not in ((), (len(frame),)) or not np.isfinite(values).all():
                raise LcpiError(f"the model's {name} must return one finite number for each row.")
            parts.append(np.array(np.broadcast_to(values, len(frame))))
        if np.any(parts[1] <= 0):
            raise LcpiError("the model's sd must be positive in every row.")
        return parts[0], parts[1]

    @cached_property
    def _shape(self) -> tuple[Shape, float, float]:
        return laws.as_shape(self._noise)

    def _density(self, frame: pd.DataFrame) -> LocationScale:
        mean, sd = self._parts(frame)
        shape, location, scale = self._shape
        return LocationScale(mean + location * sd, scale * sd, shape)


class Oracle:
    """The best sets of a known model, as `Model.oracle` gives them.

    Attributes
    ----------
    threshold, log_threshold : float
        The best λ, and its logarithm.
    mean_length, error_rate, empty_share : float
        The expected length, the chance of missing the response, and the chance of an empty set.
    """

    def __init__(
        self, model: Model, level: float, mean_length: float, error_rate: float, empty_share: float
    ) -> None:
        self._model, self.log_threshold, self.threshold = model, level, float(np.exp(level))
        self.mean_length, self.error_rate, self.empty_share = mean_length, error_rate, empty_share

    def predict(self, data: FrameLike) -> pd.DataFrame:
        """The best set for each row.

        Parameters
        ----------
        data : DataFrame
            The model's predictors.

        Returns
        -------
        DataFrame
            The columns of `lcpi.Results.predict`.
        """
        frame = as_frame(data)
        density = self._model._density(frame)
        intervals = PredictionTable(frame.index)
        intervals.fill(slice(None), density, density.level_set(self.log_threshold))
        return intervals.frame()

    def __repr__(self) -> str:
        shown = ("threshold", "mean_length", "error_rate", "empty_share")
        return f"Oracle({', '.join(f'{name}={getattr(self, name):.4g}' for name in shown)})"


def _uniform(names: list[str], n: int, rng: np.random.Generator) -> pd.DataFrame:
    return pd.DataFrame(rng.random((n, len(names))), columns=names)


def _paper_mean(names: list[str], frame: pd.DataFrame) -> FloatArray:
    return np.exp(-np.linalg.norm(frame[names].to_numpy(dtype=float), axis=1))


def _paper_sd(names: list[str], frame: pd.DataFrame) -> FloatArray:
    return len(names) / (2 + 4 * np.linalg.norm(frame[names].to_numpy(dtype=float), axis=1))


def paper_model(d: int = 1) -> Model:
    """The paper's model: x uniform on the unit cube, with mean exp(-‖x‖) and sd d / (2 + 4‖x‖).

    Parameters
    ----------
    d : int, default 1
        The number of predictors, named ``x1`` to ``xd``.

    Returns
    -------
    Model

    Examples
    --------
    >>> from lcpi import simulate
    >>> round(simulate.paper_model(d=5).oracle(length=2.0).error_rate, 2)
    0.17
    """
    names = [f"x{index + 1}" for index in range(count_of(d, "d"))]
    return Model(partial(_uniform, names), partial(_paper_mean, names), partial(_paper_sd, names))
