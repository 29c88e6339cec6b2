"""Questions to each row's fitted law: probabilities, quantiles, draws and z-scores."""

import datetime
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np
import pandas as pd
import scipy

from lcpi._arrays import FloatArray, Numbers
from lcpi._checks import Seed, as_list, count_of, generator, is_number
from lcpi._errors import LcpiError, UnavailableError
from lcpi._progress import advancing, working
from lcpi.densities.base import Density
from lcpi.formula.reading import RowProblems
from lcpi.pipeline.distributed import DaskFrame, lazily, select
from lcpi.pipeline.fitted import Block, FittedModel
from lcpi.pipeline.response_type import PLAIN_NUMBERS, ResponseType
from lcpi.pipeline.responses import read_responses
from lcpi.rules.pool import KEPT_TABLES
from lcpi.rules.rule import Rule
from lcpi.sets.base import SetFamily

NO_LAW = "Those rows are missing in the result"
LEAST_TAIL = 1e-300  # a z-score of about 37. A response that the law rules out gets that, so as to be finite.
Values: TypeAlias = Numbers | str | datetime.date | datetime.timedelta | Iterable[object]  # of the response
Question: TypeAlias = Callable[["BoundedLaw", FloatArray], FloatArray]


@dataclass(frozen=True)
class BoundedLaw:
    """Some rows' laws, with the mass beyond each bound put on that bound."""

    law: Density
    low: float
    high: float

    @staticmethod
    def within(density: Density, set_family: SetFamily) -> "BoundedLaw":
        if density.discrete:  # its family moves the mass itself
            return BoundedLaw(set_family.law(density.tabulate()), -np.inf, np.inf)
        return BoundedLaw(set_family.law(density), *set_family.response_bounds)

    @staticmethod
    def of(density: Density, rule: Rule) -> "BoundedLaw":
        law = BoundedLaw.within(density, rule.set_family)
        return law if density.discrete else BoundedLaw(law.law, *rule.target.limits)

    def cdf(self, y: FloatArray) -> FloatArray:
        return np.where(y < self.low, 0, np.where(y >= self.high, 1, self.law.cdf(y)))

    def sf(self, y: FloatArray) -> FloatArray:
        return np.where(y < self.low, 1, np.where(y >= self.high, 0, self.law.sf(y)))

    def ppf(self, q: FloatArray) -> FloatArray:
        return np.clip(self.law.ppf(q), self.low, self.high)

    def jump(self, y: FloatArray) -> FloatArray:
        jump = self.law.jump(y)
        if np.any(y == self.low):
            jump = np.where(y == self.low, self.law.cdf(y), jump)
        if np.any(y == self.high):
            jump = np.where(y == self.high, self.law.sf(y) + jump, jump)
        return np.where((y < self.low) | (y > self.high), 0, jump)

    def logpdf(self, y: FloatArray) -> FloatArray:
        log_density = np.where((y < self.low) | (y > self.high), -np.inf, self.law.logpdf(y))
        if np.any(on_bound := (y == self.low) | (y == self.high)):
            np.log(jump := self.jump(y), out=log_density, where=on_bound & (jump > 0))
        return log_density

    def z_scores(self, y: FloatArray, uniform: FloatArray) -> FloatArray:
        """Φ⁻¹ of the cdf, which `uniform` places within a jump. Each tail is taken from its own side."""
        y = np.clip(y, self.low, self.high)
        skipped = uniform * self.jump(y)
        below, above = np.maximum([self.cdf(y) - skipped, self.sf(y) + skipped], LEAST_TAIL)
        log_tail = np.log(np.minimum(below, above))
        outward = np.where(below < above, -1, 1)
        if np.any(far := np.minimum(below, above) <= LEAST_TAIL):
            log_tail[far] = _far_log_tail(self.law.take(far), y[far], outward[far])
        return -outward * scipy.special.ndtri_exp(log_tail)


def _far_log_tail(law: Density, y: FloatArray, outward: FloatArray) -> FloatArray:
    """The logarithm of a tail that underflows. So far out, the density falls geometrically from y."""
    distance = np.abs(y - law.ppf(np.full(len(y), 0.5)))
    step = 1.0 if law.discrete else 1e-6 * np.where(y == 0, distance, np.minimum(np.abs(y), distance))
    with np.errstate(all="ignore"):
        here = law.logpdf(y)
        log_tail = here + np.log(step) - np.log(-np.expm1(law.logpdf(y + outward * step) - here))
    return np.where(np.isfinite(log_tail) & (log_tail < -1), log_tail, np.log(LEAST_TAIL))


def _laws(fitted: FittedModel, frame: pd.DataFrame) -> list[Block]:
    blocks = list(fitted.scan(frame, "data", problems := RowProblems()))
    problems.report("data", fitted.missing, NO_LAW)
    return blocks


class Distribution:
    """The fitted law of each row of a frame, with SciPy's names. `Results.distribution` gives one.

    Each method takes one number, or one for each row in the frame's order, and gives a Series on the frame's
    index. A row with a missing predictor gets NaN. Under `since`, values are in the response's own terms.
    """

    def __init__(self, fitted: FittedModel, rule: Rule, frame: pd.DataFrame) -> None:
        self._fitted, self._rule, self._index, self._blocks = fitted, rule, frame.index, _laws(fitted, frame)
        self._type = ResponseType.of(fitted.encoder, rule, frame)

    def __repr__(self) -> str:
        return f"<The fitted laws of {self._fitted.encoder.response.label} in {len(self._index):,} rows>"

    @cached_property
    def _kept(self) -> list[BoundedLaw]:
        return [BoundedLaw.of(block.batch.density.with_tables(), self._rule) for block in self._blocks]

    def _answer(self, question: Question, values: FloatArray) -> FloatArray:
        answers = np.full(values.shape, np.nan)
        known = ~np.isnan(values)
        values = np.clip(np.where(known, values, 0.5), -1e150, 1e150)
        laws: Iterable[BoundedLaw] = (
            BoundedLaw.of(block.batch.density, self._rule) for block in self._blocks
        )
        # A density has a formula, which is more exact than a table.
        if question is not BoundedLaw.logpdf and len(self._index) <= KEPT_TABLES:
            laws = self._kept
        with working(len(self._blocks), "distribution"):
            for block, law in advancing(zip(self._blocks, laws, strict=True)):
                answers[block.rows] = question(law, values[block.rows])
        return np.where(known, answers, np.nan)

    def _series(self, question: Question, y: Values, name: str) -> pd.Series:
        return pd.Series(
            self._answer(question, self._type.per_row(y, self._index, "y")), self._index, name=name
        )

    def _log_density(self, y: Values, name: str) -> pd.Series:
        if name.endswith("pmf") != self._fitted.description.discrete:
            kind, other = (
                ("discrete", "pmf") if self._fitted.description.discrete else ("not discrete", "pdf")
            )
            raise UnavailableError(f"this law is {kind}, so it has no {name}. Use {name[:-3]}{other}.")
        return self._series(BoundedLaw.logpdf, y, name)

    def cdf(self, y: Values) -> pd.Series:
        """The chance that the response is at most `y`."""
        return self._series(BoundedLaw.cdf, y, "cdf")

    def sf(self, y: Values) -> pd.Series:
        """The chance that the response exceeds `y`."""
        return self._series(BoundedLaw.sf, y, "sf")

    def logpdf(self, y: Values) -> pd.Series:
        """The logarithm of `pdf`."""
        return self._log_density(y, "logpdf")

    def pdf(self, y: Values) -> pd.Series:
        """The density at `y`. At a point mass or on a bound, the probability of that value."""
        return self._log_density(y, "pdf").transform(np.exp)

    def logpmf(self, y: Values) -> pd.Series:
        """The logarithm of `pmf`."""
        return self._log_density(y, "logpmf")

    def pmf(self, y: Values) -> pd.Series:
        """The chance that a discrete response equals `y`."""
        return self._log_density(y, "pmf").transform(np.exp)

    def ppf(self, q: Numbers) -> pd.Series:
        """The least value whose cdf reaches `q`."""
        levels = PLAIN_NUMBERS.per_row(q, self._index, "q")
        if np.any(outside := (levels < 0) | (levels > 1)):
            raise LcpiError(f"q must lie from 0 to 1, not {levels[outside][0]:g}.")
        return pd.Series(self._type.values(self._answer(BoundedLaw.ppf, levels)), self._index, name="ppf")

    def rvs(self, size: int = 1, random_state: Seed | np.random.RandomState = None) -> pd.DataFrame:
        """Independent draws, rows × `size`. `random_state` is a seed or a NumPy generator."""
        rng = (
            random_state
            if isinstance(random_state, np.random.RandomState)
            else generator(random_state, "random_state")
        )
        uniform = rng.uniform(2**-53, 1, (len(self._index), count_of(size, "size")))
        draws = pd.DataFrame(self._answer(BoundedLaw.ppf, uniform), self._index)
        return self._type.table(draws, list(draws.columns))


def checked_levels(levels: object, name: str) -> list[float]:
    given = as_list(levels)
    valid = [float(level) for level in given if is_number(level) and 0 < level < 1]
    if not given or len(set(valid)) < len(given):
        raise LcpiError(
            f"{name} must be different numbers strictly between 0 and 1, such as (0.05, 0.5, 0.95), not {levels!r}."
        )
    return valid


def quantiles(
    fitted: FittedModel, rule: Rule, levels: list[float], frame: pd.DataFrame, timedelta: bool = False
) -> pd.DataFrame:
    shown_as = ResponseType.of(fitted.encoder, rule, frame, timedelta)
    table = np.full((len(levels), len(frame)), np.nan)
    problems = RowProblems()
    for block in fitted.scan(frame, "data", problems):
        each = np.broadcast_to(levels, (len(block.rows), len(levels)))
        table[:, block.place()] = BoundedLaw.of(block.batch.density, rule).ppf(each).T
    problems.report("data", fitted.missing, NO_LAW)
    return shown_as.table(pd.DataFrame(table.T, frame.index, levels, copy=False), levels)


def quantiles_lazily(
    fitted: FittedModel, rule: Rule, levels: list[float], frame: DaskFrame, timedelta: bool
) -> DaskFrame:
    return lazily(
        select(frame, fitted.needed(), "data"),
        partial(quantiles, fitted, rule, levels, timedelta=timedelta),
    )


def jump_positions(fitted: FittedModel, rows: int) -> FloatArray:
    """Where each row falls within a jump of its cdf."""
    return np.random.default_rng([fitted.seed, 1]).uniform(2**-53, 1, rows)


def z_scores(fitted: FittedModel, rule: Rule, frame: pd.DataFrame) -> pd.Series:
    problems, scores = RowProblems(), np.full(len(frame), np.nan)
    responses = read_responses(fitted.encoder, frame, "data", problems)
    uniform = jump_positions(fitted, len(frame))
    for whole in fitted.scan(frame, "data", problems):
        block = whole.take(~np.isnan(responses.y[whole.rows]))
        y = responses.take(block.rows).drawn(block.batch.density, uniform[block.rows])
        scores[block.rows] = BoundedLaw.of(block.batch.density, rule).z_scores(y, uniform[block.rows])
    problems.report("data", fitted.missing, NO_LAW)
    return pd.Series(scores, frame.index, name="z_score")
