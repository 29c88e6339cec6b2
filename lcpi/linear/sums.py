"""All that a Newton step needs of some rows, as sums that can be added over blocks and partitions."""

from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from lcpi._arrays import FloatArray
from lcpi.densities.intervals import Intervals
from lcpi.families.censored import Censored
from lcpi.families.likelihood_family import LikelihoodFamily
from lcpi.families.location import DF_STEP, StudentLikelihood
from lcpi.formula.encoder import Design
from lcpi.linear.basis import gram, row_norms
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


def _cross(left: FloatArray, weights: FloatArray, right: FloatArray) -> FloatArray:
    return left.T * weights @ right


@dataclass(frozen=True)
class Point:
    """Where the sums are taken. The parameters are the mean's coefficients, then those of log α, then any 1 / df."""

    family: LikelihoodFamily
    mean: Predictor
    variance: Predictor  # with no coefficients if the family has no α
    limits: tuple[float, float]  # of α
    unit: float  # see `LikelihoodFamily.unit`
    restricted: bool  # whether the score of log α allows for the mean's leverage, as REML does
    cov_type: CovType | str | None  # of any sandwich: "HC1" or "HC3"
    spans: tuple[slice, ...] = ()  # of the variance's columns, if `Basis.shrunk` still needs their spreads

    def _family(self, rows: Rows, step: float = 0.0) -> LikelihoodFamily:
        family = self.family.given(rows.design)
        if step and isinstance(family, StudentLikelihood):
            family = replace(family, df=1 / (1 / family.df + step))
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
        return x, z, mean, np.exp(np.clip(log_alpha, *np.log(self.limits)))

    def changes_without(self, rows: Rows) -> FloatArray:
        """How each row's η moves when that row is left out, by one Newton step."""
        x, _, mean, alpha = self._laws(rows)
        score, curvature = rows.weights * np.array(self._family(rows).mean_derivatives(rows.y, mean, alpha))
        influence, largest = row_norms(x, self.mean.root), LARGEST_CHANGE * self.unit
        change = -influence * score / np.maximum(1 - influence * curvature, LEAST_SHARE_LEFT)
        return np.clip(change, -largest, largest)

    def sums(self, rows: Rows) -> Sums:
        (x, z, mean, alpha), family, y, w = self._laws(rows), self._family(rows), rows.y, rows.weights
        values, (score, working) = family.log_density(y, mean, alpha), family.mean_derivatives(y, mean, alpha)
        leverage = np.minimum(w * working * row_norms(x, self.mean.root), 1 - LEAST_SHARE_LEFT)
        own, observed, crossed = np.zeros((3, len(y)))
        if self.family.has_dispersion:
            free = (alpha > self.limits[0] * (1 + 1e-9)) & (alpha < self.limits[1] * (1 - 1e-9))
            own, observed, crossed = free * np.array(family.dispersion_derivatives(y, mean, alpha))
            if self.restricted:
                share = 1 - family.link_variance(mean, 0 * alpha) / family.link_variance(mean, alpha)
                own = own + free * leverage / w / 2 * share
        corner = _cross(x, w * crossed, z)
        sums = {
            "value": w @ values,
            "score": np.append((w * score) @ x, (w * own) @ z),
            "observed": np.block(
                [
                    [_cross(x, w * family.observed_curvature(y, mean, alpha), x), corner],
                    [corner.T, _cross(z, w * observed, z)],
                ]
            ),
            "mean working": gram(x, w * working),
            "by weight": gram(z, w * (1 - leverage)),
            "by squared score": gram(z, w * own**2),
            "totals": np.array([len(y), observed.sum(), own @ own, np.sum((w * own) ** 2), w @ w]),
        }
        if isinstance(self.family, StudentLikelihood):
            sums |= self._with_df(sums, rows, np.hstack([x, z]), mean, alpha)
        if self.cov_type is not None:
            left = (
                1 - leverage,
                np.maximum(1 - w * observed * row_norms(z, self.variance.root), LEAST_SHARE_LEFT),
            )
            scores = np.array([w * score, w * own]) / (left if self.cov_type == "HC3" else 1)
            sums["meat"] = gram(np.hstack([x * scores[0, :, None], z * scores[1, :, None]]))
        for index, span in enumerate(self.spans):
            sums[f"spread {index}"] = gram(z[:, span], row_norms(z[:, span]))
        return sums

    def _with_df(
        self, sums: Sums, rows: Rows, columns: FloatArray, mean: FloatArray, alpha: FloatArray
    ) -> Sums:
        """The score and the information with 1 / df, by central differences."""
        y, w, width = rows.y, rows.weights, len(self.mean.coefficients)
        values, scores = [], []
        for family in (self._family(rows, step) for step in (DF_STEP, -DF_STEP)):
            values.append(w @ family.log_density(y, mean, alpha))
            in_mean, in_alpha = (
                family.mean_derivatives(y, mean, alpha)[0],
                family.dispersion_derivatives(y, mean, alpha)[0],
            )
            scores.append(np.append((w * in_mean) @ columns[:, :width], (w * in_alpha) @ columns[:, width:]))
        edge, last = (scores[1] - scores[0]) / (2 * DF_STEP), (2 * sums["value"] - sum(values)) / DF_STEP**2
        return {
            "score": np.append(sums["score"], (values[0] - values[1]) / (2 * DF_STEP)),
            "observed": np.block([[sums["observed"], edge[:, None]], [edge, last]]),
        }
