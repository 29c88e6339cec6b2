"""`learner="glm"`: linear or additive models for the mean and for log σ²."""

from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from lcpi._arrays import FloatArray, robust_spread
from lcpi._errors import LcpiError, TooFewRowsError, collecting_warnings, counted, warn
from lcpi._parallel import once
from lcpi.data.splits import VALIDATION_FOLDS
from lcpi.densities.base import Density, join
from lcpi.densities.location_scale import LocationScale, as_location_scale
from lcpi.densities.shapes import Student
from lcpi.formula.encoder import PARTS, Design
from lcpi.formula.parser import MAX_COLUMNS
from lcpi.formula.smooths import UNPENALISED
from lcpi.learners.base import Fit, Learner
from lcpi.learners.glm.normal import OUTLIER, Glm
from lcpi.learners.regression import with_variance_offset
from lcpi.linear import estimates
from lcpi.linear.bases import Shrinkage, make_basis
from lcpi.linear.basis import Basis
from lcpi.linear.drifting import LEAST_NOISE, LEAST_RATIO, DriftingFit, fit_drifting
from lcpi.linear.estimates import CovType, Sandwich, marginal_llf, sandwich_for
from lcpi.linear.leave_out import LEAST_WEIGHT, can_be_tuned, tuned_for_dependence
from lcpi.linear.normal import NormalFit, Problem, fit_normal
from lcpi.linear.predictor import LinearPredictor, formula_part
from lcpi.linear.random.levels import AnyBasis
from lcpi.linear.random.same_levels import error_shares, held_out_uncertainty
from lcpi.linear.random.satterthwaite import with_degrees_of_freedom
from lcpi.samples.sample import Sample, scale_limits

REFITS = 5
VAGUE = 1e6  # times the whole fit's scale
SLIGHT_SHIFT_DF = 50  # with fewer, one row shifts σ̂ by too much for that to go into its error
OUTLIER_ROUNDS = 3
MOST_FOLD_LOSS = 0.05  # the share by which a fold's squared error may exceed that of a new row
LEAST_PREDICTIVE_DF = 3.0  # however far the variance is extrapolated; fewer only with fewer spare rows


def _held_out_loss(sample: Sample, seed: int, fit: NormalFit) -> float:
    """Of a Laplace likelihood, whatever its overall scale, so that a few wild forecasts do not decide."""
    law = held_out_fit(fit, sample, seed)
    weights = sample.weights_or_ones()
    return float(np.log(weights @ np.abs(law.standardised(sample.y))) + weights @ law.log_scale / len(sample))


def fit_bases(
    mean: AnyBasis,
    variance: AnyBasis,
    sample: Sample,
    robust: bool,
    sandwich: Sandwich | None = None,
    design_effect: float = 1.0,
    always_tunes: bool = False,
    seed: int = 0,
) -> tuple[Glm, NormalFit]:
    """Fit the double GLM. Penalties are chosen as if the rows held `design_effect` times less information."""
    solution = fit_normal(Problem.of(mean, variance, sample), robust, design_effect)
    if always_tunes or can_be_tuned(solution):
        refit = partial(fit_normal, solution.problem, robust)
        solution = tuned_for_dependence(solution, sample, refit, partial(_held_out_loss, sample, seed))
    problem, eta = solution.problem, solution.variance.eta
    if solution.floored and sample.ties is not None:
        warn(
            f"the fitted variance would be all but 0 where the response {sample.design.encoder.response.label!r} is "
            f"tied ({counted(int(np.count_nonzero(sample.ties)))}), so sd is held at about {solution.scale.min():.2g} "
            'or more. If the ties are at a limit, give it as bounds=, or try family="auto".'
        )
    elif floored := int(np.count_nonzero(eta < np.log(100 * problem.floor))):
        warn(
            f"the fitted variance is all but 0 in {counted(floored)}, where the responses are tied or fitted "
            'exactly. Their intervals are very short; a simpler variance=, such as "~ 1", avoids that.'
        )
    return as_glm(solution, sample, sandwich), solution


def as_glm(solution: NormalFit, sample: Sample, sandwich: Sandwich | None) -> Glm:
    problem, design = solution.problem, sample.design
    return Glm(
        formula_part(problem.mean, estimates.mean_estimate(solution, sandwich), design, "mean"),
        formula_part(problem.variance, estimates.variance_estimate(solution, sandwich), design, "variance"),
        *scale_limits(solution.scale, sample),
    )


def held_out_fit(
    solution: NormalFit, sample: Sample, seed: int, reweighting: FloatArray | float = 1.0
) -> LocationScale:
    """Each row's location and scale without it. A row that the mean fits exactly gets those of y itself."""
    y = sample.y
    (residuals, scale) = estimates.held_out(solution, sample.splitter.leave_out(seed), reweighting)
    alone = np.isnan(residuals)
    scale = np.clip(scale, *scale_limits(solution.scale, sample))
    return LocationScale(np.where(alone, np.median(y), y - residuals), np.where(alone, y.std(), scale))


def _refits_are_worse(mean: LinearPredictor, sample: Sample) -> bool:
    """By much. A refit lacks a tenth of the rows, and one of the row's level."""
    used = mean.edf.sum() + mean.random_edf
    from_fewer_rows = used / max(len(sample) - used, 1) / (VALIDATION_FOLDS - 1)
    return bool(from_fewer_rows + 1 - error_shares(mean, sample).total.mean() > MOST_FOLD_LOSS)


def _like_new_rows(glm: Glm, solution: NormalFit, sample: Sample, seed: int) -> LocationScale:
    """Each row's law without it, and with an error as large as a new row's."""
    design, shares = sample.design, error_shares(glm.mean, sample)
    # In a level of two rows, the one that is left sets the effect whatever its weight. From three, weights count.
    level_leverage = np.sqrt(1 - shares.total)
    law = held_out_fit(solution, sample, seed, reweighting=np.interp(level_leverage, [1 / 3, 1 / 2], [1, 0]))
    scale, shrunk = law.scale, np.sqrt(shares.total)
    is_slight = solution.one_minus_leverage.sum() >= SLIGHT_SHIFT_DF
    if sample.splitter.one_row_will_do and is_slight and _refits_are_worse(glm.mean, sample):
        # These laws will be validated. Where rows differ in little else, a σ̂ that follows a row's own error however
        # slightly would decide which rows get the wider of two windows. So the common shift goes into the error.
        own, shift = estimates.scale_free_of_own_error(solution, design.encoder.variance is None)
        is_alone = solution.one_minus_leverage <= LEAST_WEIGHT
        scale = np.where(is_alone, scale, np.clip(own, *scale_limits(solution.scale, sample)))
        shrunk = shrunk / shift
    location = law.location + (1 - shrunk) * (sample.y - law.location)
    noise = solution.problem.unit**2 / solution.weights
    left = solution.one_minus_leverage
    unknown = held_out_uncertainty(glm.mean, design, glm.predictive, noise, left, shares)
    return glm.law(location, scale, unknown, design)


def _as_mixed_model(glm: Glm, solution: NormalFit, sample: Sample) -> Glm:
    """With its marginal likelihood, and the degrees of freedom of its tests."""
    df, design = solution.df, sample.design
    glm = replace(glm, effect_share=1 / estimates.t_inflation(df))
    own = with_variance_offset(replace(glm, predictive=False).predict(design), design)
    own = replace(own, shape=Student(df)) if np.isfinite(df) else own
    gain = estimates.marginal_llf(solution) - float(sample.weights_or_ones() @ own.logpdf(sample.y))
    return replace(glm, mean=with_degrees_of_freedom(glm.mean, solution, sample), llf_gain=gain)


def make_bases(design: Design, sandwich: bool, most_shock: float = np.inf) -> tuple[AnyBasis, AnyBasis]:
    # A sandwich needs every coefficient's covariance with every other.
    for part in ("mean", "variance") if sandwich else ():
        if (width := len(design.layout(part).names)) > MAX_COLUMNS:
            raise LcpiError(
                f"with sandwich standard errors, the {part} may have {MAX_COLUMNS:,} coefficients, and it has "
                f"{width:,}. Give the factor of many levels a random effect, as in (1 | group)."
            )
    mean = make_basis(design, "mean", indexed=not sandwich, most_shock=most_shock)
    _refuse_saturated(mean, design)
    spare = len(design) - int(np.sum(mean.blocks == UNPENALISED))
    typed = design.encoder.variance
    shrink = None if typed else Shrinkage.of(spare, len(design))
    if (
        isinstance(mean, Basis)
        and design.same("mean", "variance")
        and "variance" not in design.encoder.random
    ):
        variance: AnyBasis = mean if shrink is None else shrink.applied(mean)
    else:
        variance = make_basis(design, "variance", shrink, indexed=not sandwich)
    if typed and spare < (wanted := int(np.sum(variance.blocks == UNPENALISED))):
        raise LcpiError(
            f"variance={typed!r} has more coefficients ({wanted}) than the mean leaves residual degrees of "
            f"freedom ({spare}). Use fewer terms, or leave variance= out."
        )
    return mean, variance


@dataclass
class GlmLearner(Learner):
    """`learner="glm"`."""

    predictive: bool = False
    cov_type: CovType | None = None
    linear_parts = PARTS
    memorises = False
    has_robust_fit = True

    def fit(self, sample: Sample, robust: bool, seed: int) -> dict[str, Fit]:
        sandwich = sandwich_for(sample, self.cov_type)
        mean, variance = make_bases(sample.design, sandwich is not None)
        dense = isinstance(mean, Basis) and isinstance(variance, Basis)
        glm, solution = fit_bases(mean, variance, sample, robust, sandwich, seed=seed)
        spare = len(sample) - glm.mean.edf.sum() - glm.mean.random_edf
        least_df = min(float(spare), LEAST_PREDICTIVE_DF)
        glm = replace(glm, cov_type=self.cov_type, predictive=self.predictive, least_df=least_df)
        if sample.design.encoder.random:
            glm = _as_mixed_model(glm, solution, sample)

        @once
        def held_out() -> Density:
            if not dense and not sample.splitter.one_row_will_do:
                with suppress(LcpiError):  # one wave of a panel cannot fit its units' levels
                    return self._refitted(glm, sample, robust, seed)
            return _like_new_rows(glm, solution, sample, seed)

        df = float(solution.df) if robust else None
        return {
            "GLM": Fit(
                glm,
                held_out,
                "double GLM, fitted by REML",
                solution.converged,
                df=df,
                rescale=can_be_tuned(solution),
                floored=solution.floored,
            )
        }

    def prefers_own_held_out(self, fit: Fit, sample: Sample) -> bool:
        glm = fit.regression.coefficients()
        assert glm is not None
        return _refits_are_worse(glm.mean, sample)

    def _refitted(self, whole: Glm, sample: Sample, robust: bool, seed: int) -> Density:
        """Held-out laws from a fit for each fold: with many levels, that is quicker than a formula.

        A fold can leave so few rows in each level that its σ̂ is 0, or know nothing of a slope, as one wave of a panel
        does, so that its scale is all but infinite. The `whole` fit's scale then stands in.
        """
        folds = sample.splitter.folds(REFITS, seed)
        with collecting_warnings():
            fits = [self.fit(sample.take(train), robust, seed)["GLM"].regression for train, _ in folds]
        laws = [fit.predict(sample.design.take(test)) for fit, (_, test) in zip(fits, folds, strict=True)]
        order = np.argsort(np.concatenate([np.flatnonzero(test) for _, test in folds]))
        law, own = as_location_scale(join(laws).take(order)), whole.predict(sample.design).scale
        is_off = (law.scale < own / 2) | (law.scale > VAGUE * own)
        return LocationScale(law.location, np.where(is_off, own, law.scale)) if is_off.any() else law


def _refuse_saturated(mean: AnyBasis, design: Design) -> None:
    if np.sum(mean.blocks == UNPENALISED) >= len(design):
        terms = design.layout("mean").terms
        widest = ", ".join(
            f"{term!r} has {count}" for term, count in Counter(terms).most_common(3) if count > 1
        )
        raise TooFewRowsError(
            f"the mean has more coefficients ({len(terms):,}) than {len(design):,} complete rows can support"
            f"{'; ' if widest else ''}{widest}. Use fewer terms or more rows."
        )


def _with_uncertain_level(variance: LinearPredictor, more: float, has_intercept: bool) -> LinearPredictor:
    """The intercept of log σ² is the less certain, since the drift could take the noise's place."""
    column = np.zeros(len(variance.root))
    column[0] = np.sqrt(max(more, 0.0)) if has_intercept else 0.0
    return replace(variance, root=np.column_stack([variance.root, column]))


def _warn_of_copies(solution: DriftingFit) -> None:
    is_vanishing = solution.noise_ratio < 2 * LEAST_RATIO
    if is_vanishing and solution.one_minus_leverage.mean() > 10 * LEAST_NOISE:
        warn(
            "rows of the same time agree exactly, so the independent noise is fitted as 0. If they are copies, as "
            "from a join, remove them with drop_duplicates()."
        )


def _from_the_others(solution: DriftingFit, y: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The mean of each row's signal given all the other rows, and its variance. `y` is what was fitted."""
    left, unit = solution.one_minus_leverage, solution.problem.unit
    return y - unit * solution.residuals / left, unit**2 / solution.weights * (1 / left - 1)


def _without_outliers(solution: DriftingFit, sample: Sample) -> tuple[DriftingFit, FloatArray]:
    """The fit to responses that are drawn in, where they are far from what the other rows predict; and those.

    An outlier makes its neighbours look far too, so each round starts from the true responses.
    """
    y = sample.y
    for _ in range(OUTLIER_ROUNDS):
        location = _from_the_others(solution, y)[0]
        z = (sample.y - location) * np.sqrt(solution.weights * solution.one_minus_leverage)
        excess = np.abs(z) / (OUTLIER * robust_spread(z))
        # Of rows that vouch against each other, the worst goes first.
        is_outlier = excess > max(1, np.max(excess[y == sample.y], initial=0) / 1.5)
        is_outlier |= (excess > 1) & (y != sample.y)
        if not is_outlier.any() and y is sample.y:
            break
        y = np.where(is_outlier, location + (sample.y - location) / np.maximum(excess, 1) ** 2, sample.y)
        problem = solution.problem
        solution = fit_drifting(Problem.of(problem.mean, problem.variance, replace(sample, y=y)))
    return solution, y


@dataclass
class DriftLearner(GlmLearner):
    """The fitted model has only the last states, so a labeled row's law is found here, from all the other rows.

    It has no t fit. Under heavy tails it keeps gross outliers from the drift, and a family shapes the law afterward.
    """

    has_robust_fit = False

    def fit(self, sample: Sample, robust: bool, seed: int) -> dict[str, Fit]:
        design = sample.design
        sandwich = sandwich_for(sample, self.cov_type)
        mean, variance = make_bases(design, sandwich is not None)
        solution = fit_drifting(Problem.of(mean, variance, sample))
        solution, y = _without_outliers(solution, sample) if robust else (solution, sample.y)
        glm = as_glm(solution, sample, sandwich)
        left = solution.one_minus_leverage
        _warn_of_copies(solution)
        location, unknown = _from_the_others(solution, y)
        plain = glm.law(location, solution.scale, [unknown], design)
        given_others = sample.weights_or_ones() @ with_variance_offset(plain, design).logpdf(y)
        # A forecast's variance rests on the noise's, and on two parameters of each drift.
        spare = len(sample) - glm.mean.edf.sum()
        glm = replace(
            glm,
            mean=with_degrees_of_freedom(glm.mean, solution, sample),
            variance=_with_uncertain_level(
                glm.variance, solution.shift_variance - 2 / float(left @ left), variance.intercept
            ),
            cov_type=self.cov_type,
            predictive=self.predictive,
            least_df=max(float(spare) / (1 + 2 * len(design.encoder.drifts)), 3.0),
            llf_gain=marginal_llf(solution) - float(given_others),
        )
        held_out = glm.law(location, solution.scale, [unknown], design)
        return {"GLM": Fit(glm, lambda: held_out, "double GLM, fitted by REML", solution.converged)}
