"""All that a Newton step needs of some rows, as sums that can be added over blocks and partitions."""

from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from lcpi._arrays import FloatArray
from lcpi.densities.intervals import Intervals
from lcpi.families.censored import Censored
from lcpi.families.likelihood_family import LikelihoodFamily
from lcpi.formula.encoder import Design
from lcpi.linear.basis import gram, row_norms
from lcpi.linear.derivatives import dispersion_at, dispersion_share, is_within, row_derivatives
from lcpi.linear.leave_out import LARGEST_CHANGE, LEAST_SHARE_LEFT
from lcpi.linear.sandwich import CovType

Sums: TypeAlias = dict[str, FloatArray]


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
    """Where the sums are taken. The parameters are the coefficients of the mean and of log α, then any tail weight."""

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
        return family if rows.intervals is None else Censored(family, rows.intervals)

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
        influence, largest = row_norms(x, self.mean.root), LARGEST_CHANGE * self.unit
        change = -influence * score / np.maximum(1 - influence * curvature, LEAST_SHARE_LEFT)
        return np.clip(change, -largest, largest)

    def sums(self, rows: Rows) -> Sums:
        x, z, mean, alpha = self._laws(rows)
        family, y, w, is_free = self._family(rows), rows.y, rows.weights, is_within(alpha, self.limits)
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
