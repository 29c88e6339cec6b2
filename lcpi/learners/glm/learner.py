"""`learner="glm"`: linear or additive models for the mean and for log σ²."""

from collections import Counter
from dataclasses import replace
from functools import cache

import numpy as np

from lcpi._arrays import BoolArray, FloatArray
from lcpi._errors import LcpiError, TooFewRowsError, counted, warn
from lcpi._records import record
from lcpi.densities.location_scale import LocationScale
from lcpi.formula.encoder import Design, Part
from lcpi.formula.smooths import UNPENALISED
from lcpi.learners.base import Fit, Learner, Regression, scale_limits
from lcpi.learners.glm import estimates
from lcpi.learners.glm.basis import Basis, standardise
from lcpi.learners.glm.estimates import Estimate
from lcpi.learners.glm.reml import Problem, Solution, solve
from lcpi.learners.sample import Sample

LEAST_SHRINKAGE = 0.25  # a prior standard deviation of at most 2 on each effect on log σ²
# The residual degrees of freedom that the default variance needs for each of its own: for numeric terms,
# categorical ones, and their interactions. With fewer it fits outliers.
ROWS_PER_EDF = np.array([12, 12, 50])
DESIGN_EFFECTS = (3.0, 10.0, 30.0, 100.0, 1_000.0)  # to try, for clusters or times
TIED_LOSS = 0.005  # in held-out log likelihood a row; within it, the smoother fit is taken


@record("linear")
class LinearPredictor:
    """A linear predictor in the design's own columns."""

    coefficients: FloatArray  # 0 where aliased
    root: FloatArray  # root @ root.T is their covariance
    aliased: BoolArray
    relations: FloatArray  # a row x can be estimated if |x @ relations| < 1
    edf: FloatArray  # of each column; the unpenalised ones share theirs equally when shrunk
    penalised: bool

    @staticmethod
    def of(basis: Basis, estimate: Estimate, curved: BoolArray) -> "LinearPredictor":
        coefficients = basis.raw(estimate.coefficients)
        coefficients[0] += estimate.shift if basis.intercept else 0
        edf, rank = np.zeros(len(coefficients)), len(estimate.edf) - int(curved.sum())
        edf[curved] = estimate.edf[rank:]
        for kind, span in enumerate(basis.spans):
            if span.stop > span.start:
                edf[~curved & ~basis.aliased & (basis.kinds == kind)] = estimate.edf[span].mean()
        edf[: int(basis.intercept)] = 1
        penalised = bool(np.any(basis.blocks != UNPENALISED))
        return LinearPredictor(
            coefficients, basis.raw(estimate.root), basis.aliased, basis.relations, edf, penalised
        )


@record("glm")
class Glm(Regression):
    """The mean and the log-variance."""

    mean: LinearPredictor
    variance: LinearPredictor
    least_scale: float
    most_scale: float

    def part(self, name: Part) -> LinearPredictor:
        return self.mean if name == "mean" else self.variance

    def _scale(self, log_variance: FloatArray) -> FloatArray:
        return np.exp(np.clip(log_variance / 2, np.log(self.least_scale), np.log(self.most_scale)))

    def on_matrices(self, mean: FloatArray, variance: FloatArray) -> LocationScale:
        return LocationScale(
            mean @ self.mean.coefficients, self._scale(variance @ self.variance.coefficients)
        )

    def predict(self, design: Design) -> LocationScale:
        if design.same("mean", "variance"):
            mean, log_variance = design.times("mean", self.mean.coefficients, self.variance.coefficients)
            return LocationScale(mean.copy(), self._scale(log_variance))  # a view would keep both rows alive
        (mean,), (log_variance,) = (
            design.times(p, getattr(self, p).coefficients) for p in ("mean", "variance")
        )
        return LocationScale(mean, self._scale(log_variance))

    def inestimable(self, design: Design) -> BoolArray | bool:
        outside: BoolArray | bool = False
        for name, part in (("mean", self.mean), ("variance", self.variance)):
            if part.relations.size:
                outside = np.asarray(
                    outside
                    | (
                        np.abs(design.times(name, *part.relations[: len(design.layout(name).names)].T)) > 1
                    ).any(axis=0)
                )
        return outside


def _with_best_design_effect(solution: Solution, sample: Sample, robust: bool, seed: int) -> Solution:
    """REML takes what the rows of a cluster or a period share for signal. Penalise more while held-out rows gain."""

    def loss(trial: Solution) -> float:
        law, weights = held_out_fit(trial, sample, seed), sample.weights_or_ones()
        # A Laplace likelihood, whatever its overall scale, so that a few wild forecasts do not decide.
        return float(
            np.log(weights @ np.abs(law.standardised(sample.y))) + weights @ law.log_scale / len(sample)
        )

    least = loss(solution)
    for effect in DESIGN_EFFECTS:
        trial = solve(replace(solution.problem, design_effect=effect), robust)
        if (found := loss(trial)) < least + TIED_LOSS:
            solution, least = trial, min(found, least)
        elif found > least + 10 * TIED_LOSS:
            break
    return solution


def fit_bases(
    mean: Basis,
    variance: Basis,
    curved: tuple[BoolArray, BoolArray],
    sample: Sample,
    robust: bool,
    tuning_seed: int | None,
) -> tuple[Glm, Solution]:
    """Fit the double GLM. `curved` marks each part's penalised columns in the design.

    With a `tuning_seed`, the penalties allow for rows that depend on each other.
    """
    solution = solve(Problem.of(mean, variance, sample), robust)
    if tuning_seed is not None and sample.splitter.units() is not None:
        solution = _with_best_design_effect(solution, sample, robust, tuning_seed)
    problem, eta = solution.problem, solution.variance.eta
    if solution.floored and sample.ties is not None:
        warn(
            f"the fitted variance would be all but 0 where the response {sample.design.encoder.response.label!r} is "
            f"tied ({counted(int(np.count_nonzero(sample.ties)))}), so sd is held at about {solution.scale.min():.2g} "
            "or more. If the ties are at a limit, give it as bounds=."
        )
    elif floored := int(np.count_nonzero(eta < np.log(100 * problem.floor))):
        warn(
            f"the fitted variance is all but 0 in {counted(floored)}, where the responses are tied or fitted "
            'exactly. Their intervals are very short; a simpler variance=, such as "~ 1", avoids that.'
        )
    limits = scale_limits(solution.scale, sample)
    regression = Glm(
        LinearPredictor.of(mean, estimates.mean_estimate(solution), curved[0]),
        LinearPredictor.of(variance, estimates.variance_estimate(solution), curved[1]),
        *limits,
    )
    return regression, solution


def held_out_fit(solution: Solution, sample: Sample, seed: int) -> LocationScale:
    """Each row's location and scale without it. A row that the mean fits exactly gets those of y itself."""
    y, (residuals, scale) = sample.y, estimates.held_out(solution, sample.splitter.leave_out(seed))
    alone, scale = np.isnan(residuals), np.clip(scale, *scale_limits(solution.scale, sample))
    return LocationScale(np.where(alone, np.median(y), y - residuals), np.where(alone, y.std(), scale))


def _basis(design: Design, part: str) -> Basis:
    layout = design.layout(part)
    return standardise(design.matrix(part), layout.blocks, layout.kinds, layout.intercept)


class GlmLearner(Learner):
    """`learner="glm"`."""

    needs_linear = True
    memorises = False
    has_robust_fit = True

    def fit(self, sample: Sample, robust: bool, seed: int) -> dict[str, Fit]:
        design = sample.design
        mean = _basis(design, "mean")
        _refuse_saturated(mean, design)
        variance = mean if design.same("mean", "variance") else _basis(design, "variance")
        if design.encoder.variance is None:
            spare = len(sample) - np.sum(mean.blocks == UNPENALISED)
            variance = variance.shrunk(LEAST_SHRINKAGE).capped(spare / ROWS_PER_EDF, spare / len(sample) / 2)
        else:
            _refuse_unidentified(mean, variance, design.encoder.variance)
        curved = tuple(design.layout(part).blocks != UNPENALISED for part in ("mean", "variance"))
        smooths = bool(curved[0].any())
        regression, solution = fit_bases(
            mean, variance, (curved[0], curved[1]), sample, robust, seed if smooths else None
        )
        df = float(solution.squares.df) if robust else None
        held_out = cache(lambda: held_out_fit(solution, sample, seed))
        return {
            "GLM": Fit(
                regression, held_out, "double GLM, fitted by REML", solution.converged, df, rescale=smooths
            )
        }


def _refuse_saturated(mean: Basis, design: Design) -> None:
    if np.sum(mean.blocks == UNPENALISED) >= len(design):
        terms = design.layout("mean").terms
        widest = ", ".join(
            f"{term!r} has {count}" for term, count in Counter(terms).most_common(3) if count > 1
        )
        raise TooFewRowsError(
            f"the mean has more coefficients ({len(terms):,}) than {len(design):,} complete rows can support"
            f"{'; ' if widest else ''}{widest}. Use fewer terms or more rows."
        )


def _refuse_unidentified(mean: Basis, variance: Basis, formula: str) -> None:
    spare = len(mean.q) - int(np.sum(mean.blocks == UNPENALISED))
    if 0 < spare < (wanted := int(np.sum(variance.blocks == UNPENALISED))):
        raise LcpiError(
            f"variance={formula!r} has more coefficients ({wanted}) than the mean leaves residual degrees of "
            f"freedom ({spare}). Use fewer terms, or leave variance= out."
        )
