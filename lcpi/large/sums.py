"""The GLM of any family, from sums that can be added over partitions. Each step costs a pass, so there are few.

1. From a start that a sample gave, take the score and the observed information of both parts together.
2. On the quadratic that those define, choose the penalties, and step to the maximum.
3. Stop after a step of under a tenth of a standard error, since the next would be of about its square.

It has the fixed points of `linear/normal.py` and `linear/likelihood.py`, from the same derivatives of each row.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy

from lcpi._arrays import FloatArray
from lcpi.densities.intervals import Intervals
from lcpi.families.censored import as_observed
from lcpi.families.likelihood_family import LikelihoodFamily
from lcpi.families.t import MOST_DF
from lcpi.formula.encoder import Design
from lcpi.formula.smooths import UNPENALISED
from lcpi.linear.bases import Shrinkage
from lcpi.linear.basis import Basis, gram, row_norms
from lcpi.linear.derivatives import (
    LONGEST_INVERSE_DF_MOVE,
    dispersion_at,
    dispersion_share,
    information_per_square,
    is_within,
    row_derivatives,
    square_padding,
)
from lcpi.linear.estimates import CovType, Estimate
from lcpi.linear.information import Penalty, invert, square_root
from lcpi.linear.leave_out import LARGEST_CHANGE, LEAST_SHARE_LEFT
from lcpi.linear.newton import LONGEST_MOVE
from lcpi.linear.normal import excess_noise, t_efficiency
from lcpi.linear.smoothness import Penalties

Sums: TypeAlias = dict[str, FloatArray]
MOST_PASSES = 40
TOLERANCE = 0.005  # on the gain of a step, which is half its squared length in standard errors
SLACK = 0.1  # by which the log likelihood may fall, since it leaves out the term for leverage


class Rows(NamedTuple):
    """A block of labeled rows, on the scale of the fit."""

    design: Design
    y: FloatArray
    weights: FloatArray  # with a mean of 1 over all blocks
    intervals: Intervals | None


class Predictor(NamedTuple):
    """One linear predictor, in coordinates in which the unpenalised columns of all rows are orthonormal."""

    to_raw: FloatArray
    coefficients: FloatArray
    root: FloatArray  # of the inverse information at the step before; 0 at first


def added(parts: list[Sums]) -> Sums:
    parts = [part for part in parts if part]
    return {name: np.sum([part[name] for part in parts], axis=0) for name in parts[0]} if parts else {}


def _observed_information(
    columns: list[FloatArray], weights: FloatArray, curvatures: list[list[FloatArray]]
) -> FloatArray:
    """Of all the linear predictors together. `columns` has the design of each."""
    blocks = {}
    for later, row in enumerate(curvatures):
        for earlier, curvature in enumerate(row):
            blocks[later, earlier] = columns[later].T * (weights * curvature) @ columns[earlier]
            blocks[earlier, later] = blocks[later, earlier].T
    return np.block([[blocks[a, b] for b in range(len(columns))] for a in range(len(columns))])


@dataclass(frozen=True)
class Point:
    """Where the sums are taken. The parameters are the coefficients of the mean and of log α, then any 1 / df."""

    family: LikelihoodFamily
    mean: Predictor
    variance: Predictor  # with no coefficients if the family has no α
    limits: tuple[float, float]  # of α
    unit: float  # see `LikelihoodFamily.unit`
    restricted: bool  # whether the score of log α allows for the mean's leverage, as REML does
    cov_type: CovType | str | None  # of any sandwich: "HC1" or "HC3"
    spans: tuple[slice, ...] = ()  # of the variance's columns, if `Basis.shrunk` still needs their spreads

    def _family(self, rows: Rows) -> LikelihoodFamily:
        family = self.family.given(rows.design)
        return as_observed(family, rows.intervals)

    def _laws(self, rows: Rows) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
        """Both parts' columns, and each row's μ and α."""
        design = rows.design
        x = z = (self.mean.to_raw.T @ design.matrix("mean").T).T
        mean = self.family.link.inverse(x @ self.mean.coefficients + design.offset_or_zero("mean"))
        if not self.family.has_dispersion:
            return x, x[:, :0], mean, np.zeros(len(mean))
        if not design.same("mean", "variance"):
            z = (self.variance.to_raw.T @ design.matrix("variance").T).T
        log_alpha = z @ self.variance.coefficients + design.offset_or_zero("variance")
        return x, z, mean, dispersion_at(log_alpha, self.limits)

    def changes_without(self, rows: Rows) -> FloatArray:
        """How each row's η moves when that row is left out, by one Newton step."""
        x, _, mean, alpha = self._laws(rows)
        score, curvature = rows.weights * np.array(self._family(rows).mean_derivatives(rows.y, mean, alpha))
        influence = row_norms(x, self.mean.root)
        largest = LARGEST_CHANGE * self.unit
        change = -influence * score / np.maximum(1 - influence * curvature, LEAST_SHARE_LEFT)
        return np.clip(change, -largest, largest)

    def sums(self, rows: Rows) -> Sums:
        x, z, mean, alpha = self._laws(rows)
        family = self._family(rows)
        y = rows.y
        w = rows.weights
        is_free = is_within(alpha, self.limits)
        information, scores, curvatures = row_derivatives(family, y, mean, alpha, is_free)
        leverage = np.minimum(w * information * row_norms(x, self.mean.root), 1 - LEAST_SHARE_LEFT)
        if not family.has_dispersion:
            scores.append(np.zeros(len(y)))
            curvatures.append([scores[1], scores[1]])
        elif self.restricted:
            scores[1] = scores[1] + is_free * leverage / w / 2 * dispersion_share(family, mean, alpha)
        columns = [x, z, np.ones((len(y), 1))][: len(scores)]
        in_alpha, in_alpha_twice = scores[1], curvatures[1][1]
        sums = {
            "value": w @ family.log_density(y, mean, alpha),
            "score": np.concatenate(
                [(w * own) @ matrix for own, matrix in zip(scores, columns, strict=True)]
            ),
            "observed": _observed_information(columns, w, curvatures),
            "mean information": gram(x, w * information),
            "by weight": gram(z, w * (1 - leverage)),
            "by squared score": gram(z, w * in_alpha**2),
            "totals": np.array(
                [len(y), in_alpha_twice.sum(), in_alpha @ in_alpha, np.sum((w * in_alpha) ** 2), w @ w]
            ),
        }
        if self.cov_type is not None:
            weighted = w * np.array(scores[:2])
            if self.cov_type == "HC3":
                weighted[0] /= 1 - leverage
                weighted[1] /= np.maximum(
                    1 - w * in_alpha_twice * row_norms(z, self.variance.root), LEAST_SHARE_LEFT
                )
            sums["meat"] = gram(np.hstack([x * weighted[0, :, None], z * weighted[1, :, None]]))
        for index, span in enumerate(self.spans):
            sums[f"spread {index}"] = gram(z[:, span], row_norms(z[:, span]))
        return sums


class Quadratic(NamedTuple):
    """The sums of one pass, in the coordinates of the bases."""

    at: FloatArray
    value: float
    score: FloatArray
    observed: FloatArray
    working: tuple[FloatArray, FloatArray]  # each part's information, as its penalties and its errors take it
    noise: float  # how much noisier the score of log α is than that information says
    meat: FloatArray | None


@dataclass
class SummedFit:
    """`reach(move)` is the largest change that a move makes in either linear predictor, over a sample of the rows."""

    point: Point
    bases: list[Basis]
    reach: Callable[[FloatArray, FloatArray], float]
    is_shape: bool  # whether the variance is that of `normal.py`
    least_df: float  # of a t law
    converged: bool = False

    @property
    def _spans(self) -> list[slice]:
        first, second = (len(basis.blocks) for basis in self.bases)
        return [slice(0, first), slice(first, first + second)]

    @property
    def _inverse_df(self) -> list[float]:
        return [] if (weight := self.point.family.inverse_df) is None else [weight]

    @property
    def _rotation(self) -> FloatArray:
        return scipy.linalg.block_diag(
            *(basis.rotation for basis in self.bases), np.eye(len(self._inverse_df))
        )

    def _quadratic(self, sums: Sums) -> Quadratic:
        rotation = self._rotation
        mean, variance = (basis.rotation for basis in self.bases)
        rows, observed, squares, weighted_squares, weight_squares = sums["totals"]
        noise = 1.0
        if self.is_shape:
            df = 1 / self._inverse_df[0] if self._inverse_df else np.inf
            information = sums["by weight"] * t_efficiency(df) / 2
            if len(self.bases[1].least_penalty):
                noise = excess_noise(weighted_squares, weight_squares, df)
        else:
            padding = square_padding(squares / rows)
            information = sums["by squared score"] + padding * sums["by weight"]
            information *= information_per_square(observed, squares + rows * padding)
        at = np.concatenate(
            [self.point.mean.coefficients, self.point.variance.coefficients, self._inverse_df]
        )
        both = rotation[: self._spans[1].stop, : self._spans[1].stop]
        return Quadratic(
            np.linalg.solve(rotation, at),
            float(sums["value"]),
            rotation.T @ sums["score"],
            rotation.T @ sums["observed"] @ rotation,
            (mean.T @ sums["mean information"] @ mean, variance.T @ information @ variance),
            noise,
            both.T @ sums["meat"] @ both if "meat" in sums else None,
        )

    def _ridge(self, here: Quadratic) -> FloatArray:
        mean, variance = (penalties.penalty.ridge for penalties in self.penalties)
        return np.concatenate([mean, variance * here.noise, np.zeros(len(self._inverse_df))])

    def _curvature(self, here: Quadratic) -> FloatArray:
        """The observed information, unless the point is so far out that it is not positive."""
        try:
            np.linalg.cholesky(here.observed + np.diag(self._ridge(here)))
        except np.linalg.LinAlgError:
            own = np.abs(here.observed.diagonal()[self._spans[1].stop :])
            return scipy.linalg.block_diag(*here.working, np.diag(own))
        return here.observed

    def _best(self, here: Quadratic) -> tuple[FloatArray, float]:
        """Step 2. It gives the parameters, and the gain that they promise."""
        for span, penalties, working, noise in zip(
            self._spans, self.penalties, here.working, (1, here.noise), strict=True
        ):
            penalties.update(working / noise, here.score[span] / noise, here.at[span], 1.0, 1.0)
        ridge, curvature = self._ridge(here), self._curvature(here)
        gradient = here.score - ridge * here.at
        move = invert(curvature, Penalty(ridge)) @ gradient
        if self._inverse_df and not 1 / MOST_DF <= here.at[-1] + move[-1] <= 1 / self.least_df:
            move[-1] = np.clip(here.at[-1] + move[-1], 1 / MOST_DF, 1 / self.least_df) - here.at[-1]
            move[:-1] = (
                invert(curvature[:-1, :-1], Penalty(ridge[:-1])) @ (gradient - curvature[-1] * move[-1])[:-1]
            )
        return here.at + move, float(move @ (curvature @ move + ridge * move)) / 2

    def _move_to(self, parameters: FloatArray, here: Quadratic) -> None:
        ridge, parts = self._ridge(here), []
        for span, basis, working in zip(self._spans, self.bases, here.working, strict=True):
            root = basis.rotation @ invert(working, Penalty(ridge[span])).root
            parts.append(Predictor(basis.to_raw, basis.rotation @ parameters[span], root))
        family = (
            self.point.family.with_inverse_df(float(parameters[-1]))
            if self._inverse_df
            else self.point.family
        )
        self.point = replace(self.point, family=family, mean=parts[0], variance=parts[1], spans=())
        self.parameters = parameters

    def solve(self, sums_at: Callable[[Point], Sums], shrink: Shrinkage | None) -> None:
        sums = sums_at(self.point)
        if shrink is not None:
            spreads = [sums[f"spread {index}"] for index in range(len(self.point.spans))]
            self.bases[1] = shrink.applied(self.bases[1], spreads)
        self.here = here = self._quadratic(sums)
        self.penalties = [
            Penalties(basis, own, 0.1) for basis, own in zip(self.bases, here.working, strict=True)
        ]
        for count in range(MOST_PASSES):
            ridge, last = self._ridge(self.here), self.here
            if not here.value - ridge @ here.at**2 / 2 > last.value - ridge @ last.at**2 / 2 - SLACK:
                self._move_to((here.at + last.at) / 2, last)
            else:
                self.here, (best, gain) = here, self._best(here)
                move = best - here.at
                size = self.reach(
                    *(basis.raw(move[span]) for basis, span in zip(self.bases, self._spans, strict=True))
                )
                share = 1 / max(
                    1, size / LONGEST_MOVE, abs(move[-1]) / LONGEST_INVERSE_DF_MOVE if self._inverse_df else 0
                )
                self._move_to(here.at + share * move, here)
                if gain < TOLERANCE and count > 0:  # the first pass had no leverages
                    self.converged = True
                    return
            here = self._quadratic(sums_at(self.point))

    def estimates(self, rows: int) -> list[Estimate]:
        here, both = self.here, slice(self._spans[1].stop)
        ridge, root = self._ridge(here)[both], None
        information = self._curvature(here)[both, both]
        if self.is_shape:  # the parts are orthogonal in expectation
            variance = self._spans[1]
            information = scipy.linalg.block_diag(here.working[0], information[variance, variance])
        bread = invert(information, Penalty(ridge)).root
        if here.meat is not None:
            unpenalised = sum(np.sum(basis.blocks == UNPENALISED) for basis in self.bases)
            meat = here.meat * (1 if self.point.cov_type == "HC3" else rows / (rows - unpenalised))
            sizes, directions = np.linalg.eigh(bread.T @ (meat + np.diag(ridge)) @ bread)
            root = square_root(bread @ directions * np.sqrt(np.maximum(sizes, 0)))
        elif not self.is_shape:
            root = bread
        estimates = []
        for span, working, noise in zip(self._spans, here.working, (1.0, here.noise), strict=True):
            penalty = Penalty(ridge[span])
            own = None if root is None else root[span]
            estimates.append(
                Estimate(self.parameters[span], 0.0, working, penalty, invert(working, penalty), noise, own)
            )
        return estimates
