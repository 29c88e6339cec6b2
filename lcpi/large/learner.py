"""The GLM as a learner that starts from the sample's fit, and ends at that of all the rows."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from lcpi._arrays import FloatArray
from lcpi._errors import LcpiError, collecting_warnings, listing, warn
from lcpi.families.likelihood_family import LikelihoodFamily
from lcpi.families.location import NormalLikelihood, StudentLikelihood
from lcpi.families.t import least_df
from lcpi.formula.encoder import PARTS, Design, Part
from lcpi.formula.smooths import UNPENALISED
from lcpi.large.sums import Point, Predictor, SummedFit
from lcpi.large.table import Reader, Table
from lcpi.learners.base import Fit, Learner
from lcpi.learners.glm.learner import GlmLearner
from lcpi.learners.glm.likelihood import LikelihoodGlm, LikelihoodLearner, weighting
from lcpi.learners.glm.normal import Glm
from lcpi.linear.bases import Shrinkage
from lcpi.linear.basis import Basis, standardise
from lcpi.linear.predictor import LinearPredictor, formula_part
from lcpi.linear.separation import levels_of_only
from lcpi.samples.sample import Sample, scale_limits

FARTHEST_START = (
    7.0  # from the median η, in units or in its own spread: the sample may lack a rare level's events
)
UNKNOWN = 5.0  # a standard error of η, in units, beyond which an estimate is taken for infinite


def whole_basis(table: Table, design: Design, part: Part) -> Basis:
    """The basis of all the rows. A few made-up rows with the same means and products stand in for them."""
    own = "mean" if design.same("mean", part) else part
    triangle = table.inventory.triangles[own]
    layout = design.layout(part)
    means, spread = table.centres[own] + triangle[0, 1:] / triangle[0, 0], triangle[1:, 1:]
    spread = np.sqrt(len(spread) / table.rows) * np.vstack([spread, -spread])
    basis = standardise(means + spread, layout.blocks, layout.kinds, layout.intercept)
    growth = np.sqrt(table.rows / len(spread))
    scale = np.where(basis.blocks == UNPENALISED, 1 / growth, 1.0)
    return replace(basis, q=basis.q * scale * growth, to_raw=basis.to_raw * scale)


def _no_basis(like: Basis) -> Basis:
    return replace(
        like,
        rotation=np.zeros((0, 0)),
        blocks=like.blocks[:0],
        least_penalty=np.zeros(0),
        to_raw=like.to_raw[:0, :0],
    )


def _start(basis: Basis, design: Design, part: Part, eta: FloatArray) -> Predictor:
    """The coefficients that come nearest to the sample's own linear predictor."""
    coefficients = np.linalg.lstsq(design.matrix(part) @ basis.to_raw, eta, rcond=1e-10)[0]
    return Predictor(basis.to_raw, coefficients, np.zeros((len(coefficients), 1)))


def _reach(design: Design, unit: float, mean: FloatArray, variance: FloatArray) -> float:
    in_variance = np.abs(design.times("variance", variance)).max() if len(variance) else 0.0
    return float(max(np.abs(design.times("mean", mean)).max() / unit, in_variance))


@dataclass
class TableLearner(Learner):
    """After `fit`, `reader` and `point` give each row of the table its held-out law."""

    learner: GlmLearner
    table: Table
    piles: tuple[float, ...]
    reader: Reader = field(init=False)
    point: Point = field(init=False)
    linear_parts = PARTS
    memorises = False

    def __post_init__(self) -> None:
        self.takes_offset, self.has_robust_fit = self.learner.takes_offset, self.learner.has_robust_fit

    def prefers_own_held_out(self, fit: Fit, sample: Sample) -> bool:
        return True

    def _first_point(self, first: Fit, sample: Sample, bases: list[Basis]) -> Point:
        glm, design = first.regression.coefficients(), sample.design
        assert glm is not None
        family: LikelihoodFamily = NormalLikelihood() if first.df is None else StudentLikelihood(first.df)
        if isinstance(glm, LikelihoodGlm):
            family = (
                replace(glm.family, reach=np.inf) if isinstance(glm.family, StudentLikelihood) else glm.family
            )
        variance = Predictor(bases[1].to_raw, np.zeros(0), np.zeros((0, 1)))
        limits = (1.0, 1.0)
        unit = 1.0
        if family.has_dispersion:
            offset = design.offset_or_zero("variance")
            limits = family.given(design).dispersion_limits(sample.y)
            # At its lower limit α has no score, so it could never leave.
            least = np.log(100 * limits[0]) if family.discrete else -np.inf
            log_alpha = np.maximum(design.times("variance", glm.variance.coefficients)[0], least)
            variance = _start(bases[1], design, "variance", log_alpha)
            unit = family.unit(np.exp(np.median(log_alpha + offset)))
        eta = design.times("mean", glm.mean.coefficients)[0]
        if family.discrete or sample.intervals is not None:
            farthest = FARTHEST_START * max(unit, np.subtract(*np.quantile(eta, [0.84, 0.5])))
            eta = np.clip(eta, np.median(eta) - farthest, np.median(eta) + farthest)
        sandwich = "HC3" if self.learner.cov_type == "HC3" else None if sample.weights is None else "HC1"
        shrinks = family.has_dispersion and design.encoder.variance is None
        restricted = isinstance(glm, Glm) or shrinks or any(len(basis.least_penalty) for basis in bases)
        spans = bases[1].spans if shrinks else ()
        return Point(
            family, _start(bases[0], design, "mean", eta), variance, limits, unit, restricted, sandwich, spans
        )

    def fit(self, sample: Sample, robust: bool, seed: int) -> dict[str, Fit]:
        design, table = sample.design, self.table
        with collecting_warnings():  # they would be about the sample
            first = self.learner.fit(sample, robust, seed)["GLM"]
        if first.floored:
            raise LcpiError(
                f"so many values of {design.encoder.response.label!r} are tied that the fitted variance collapses, and "
                'a fit on Dask has no floor for it. Give family="empirical" for a pile, a count family for whole '
                'numbers, or variance="~ 1" with family="normal"; or fit a sample in memory, with unlabeled=data.'
            )
        piles = () if sample.transform is None and np.isin(sample.y, self.piles).any() else self.piles
        self.reader = Reader(design.encoder, table.inventory.totals[0] / table.rows, sample.transform, piles)
        mean = whole_basis(table, design, "mean")
        has_dispersion = not isinstance(self.learner, LikelihoodLearner) or self.learner.family.has_dispersion
        bases = [mean, whole_basis(table, design, "variance") if has_dispersion else _no_basis(mean)]
        point = self._first_point(first, sample, bases)
        fit = SummedFit(
            point,
            bases,
            partial(_reach, design, point.unit),
            isinstance(first.regression, Glm),
            least_df(sample.has_spike),
        )
        spare = table.rows - int(np.sum(mean.blocks == UNPENALISED))
        fit.solve(
            lambda at: table.sums(self.reader, at.sums),
            Shrinkage.of(spare, table.rows) if point.spans else None,
        )
        self.point = fit.point
        glm = self._regression(first, fit, sample)
        _warn_of_infinite_estimates(glm.mean, design, point.unit)
        df = (
            fit.point.family.df
            if first.df is not None and isinstance(fit.point.family, StudentLikelihood)
            else None
        )
        own_law = glm.family.described if isinstance(glm, LikelihoodGlm) else ""
        # Only checks and a free shape use the sample's held-out laws, for which its own fit's serve.
        return {"GLM": replace(first, regression=glm, converged=fit.converged, df=df, own_law=own_law)}

    def _regression(self, first: Fit, fit: SummedFit, sample: Sample) -> Glm | LikelihoodGlm:
        glm = first.regression
        design = sample.design
        estimates, family = (fit.estimates(self.table.rows), fit.point.family)
        assert isinstance(glm, Glm | LikelihoodGlm)
        glm = replace(glm, mean=formula_part(fit.bases[0], estimates[0], design, "mean"))
        if not family.has_dispersion:
            return glm
        glm = replace(glm, variance=formula_part(fit.bases[1], estimates[1], design, "variance"))
        log_alpha = design.times("variance", glm.variance.coefficients)[0]
        offset = design.offset_or_zero("variance")
        alpha = np.exp(np.clip(log_alpha + offset, *np.log(fit.point.limits)))
        if isinstance(glm, Glm):
            least, most = scale_limits(np.sqrt(alpha * np.exp(-offset)), sample)
            return replace(glm, least_scale=least, most_scale=most)
        least, most = family.given(design).dispersion_range(
            alpha * np.exp(-weighting(family, design)), sample
        )
        mean = family.link.inverse(
            design.times("mean", glm.mean.coefficients)[0] + design.offset_or_zero("mean")
        )
        return replace(
            glm,
            family=family.finished(sample, mean, alpha),
            least_dispersion=least,
            most_dispersion=most,
            at_least_dispersion=bool(family.discrete and np.all(alpha < 10 * fit.point.limits[0])),
        )


def _warn_of_infinite_estimates(mean: LinearPredictor, design: Design, unit: float) -> None:
    unknown = mean.fit_variances(design, "mean") > (UNKNOWN * unit) ** 2
    if unknown.any():
        sizes = np.sqrt(np.mean(design.take(unknown).matrix("mean") ** 2, axis=0)) * mean.standard_errors
        terms = dict.fromkeys(np.array(design.layout("mean").terms)[sizes > unit].tolist())
        levels = levels_of_only(design, unknown)
        where = f" (at {listing(levels)})" if levels else ""
        warn(
            f"the terms {listing(terms)} single out rows{where} whose mean the data do not "
            "bound, as when a level has no event. A coefficient is then really infinite, and the tests that involve it "
            "mean nothing. Merge rare levels, or leave the term out."
        )
