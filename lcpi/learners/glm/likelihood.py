"""`learner="glm"` with a family that is fitted by maximum likelihood."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from lcpi._arrays import FloatArray, IntArray
from lcpi._parallel import once
from lcpi._records import record
from lcpi.densities.base import Density
from lcpi.densities.transformed import Transform
from lcpi.families.base import IDENTITY, LOG, LOGIT
from lcpi.families.censored import as_observed
from lcpi.families.likelihood_family import LikelihoodFamily
from lcpi.formula.censoring import refuse_no_event
from lcpi.formula.encoder import Design, Part
from lcpi.learners.base import Fit
from lcpi.learners.glm.learner import GlmLearner, make_bases
from lcpi.learners.glm.normal import GlmRegression
from lcpi.learners.regression import Description, LaterRows, Regression
from lcpi.linear.estimates import CovType, sandwich_for
from lcpi.linear.leave_out import held_out_eta
from lcpi.linear.likelihood import LikelihoodFit, fit_likelihood
from lcpi.linear.predictor import LinearPredictor, formula_part
from lcpi.linear.random.filter import by_quadrature, filtered
from lcpi.linear.random.same_levels import LEAST_LEFT, error_shares, held_out_uncertainty
from lcpi.linear.separation import warn_of_few_events, with_finite_estimates
from lcpi.samples.sample import Sample, refuse_perfect_fit

ENOUGH_EVENTS = 10  # for each coefficient; with fewer, a plain law made simulated claims up to 0.1 too high
NO_COEFFICIENTS = LinearPredictor(
    np.zeros(0), np.zeros((0, 0)), np.zeros(0, dtype=bool), np.zeros((0, 0)), np.zeros(0), False
)


def weighting(family: LikelihoodFamily, design: Design) -> FloatArray | float:
    """What is added to log α after its limits, so that a new row may have any `var_weights`. Counts have none."""
    return 0.0 if family.discrete else design.offset_or_zero("variance")


@record("likelihood-glm")
class LikelihoodGlm(GlmRegression):
    """The mean, through the family's link; and as `variance`, log α."""

    family: LikelihoodFamily
    mean: LinearPredictor
    variance: LinearPredictor
    least_dispersion: float
    most_dispersion: float
    at_least_dispersion: bool  # in every labeled row
    cov_type: CovType | None
    predictive: bool
    llf: float | None = None  # the marginal one, if there are random effects
    llf_gain: float = 0.0  # in its place under censoring: that, less the log likelihood of the rows' own laws

    def marginal_llf(self, given_effects: Callable[[], float]) -> float:
        """The gain is a difference, so it carries over to a transformed response."""
        return given_effects() + self.llf_gain if self.llf is None else self.llf

    def _eta(self, part: Part, design: Design) -> FloatArray:
        """The linear predictor, raised to give the mean over what is not known of the random effects."""
        eta = design.times(part, self.part(part).coefficients)[0] + design.offset_or_zero(part)
        variances = self.part(part).uncertainties(design, part, predictive=False)
        link = self.family.link if part == "mean" else LOG
        for effects, variance in zip(self.part(part).random, variances, strict=False):
            eta += effects.log_mean(design, 2 * link.lift(variance))
        return eta

    def _alpha(self, design: Design) -> FloatArray:
        if not self.family.has_dispersion:
            return np.zeros(len(design))
        limits = np.log(self.least_dispersion), np.log(self.most_dispersion)
        offset = weighting(self.family, design)
        return np.exp(np.clip(self._eta("variance", design) - offset, *limits) + offset)

    def predict(self, design: Design) -> Density:
        return self.moved(design, 0.0)

    def moved(self, design: Design, change: FloatArray | float) -> Density:
        uncertainties = self.mean.uncertainties(design, "mean", self.predictive)
        return self.law(self._eta("mean", design) + change, uncertainties, design)

    def law(self, eta: FloatArray, uncertainties: list[FloatArray], design: Design) -> Density:
        """The law round that linear predictor, given the variances of `LinearPredictor.uncertainties`."""
        family = self.family.given(design)
        if not uncertainties:
            return family.law(self.family.link.inverse(eta), self._alpha(design))
        # Under a log link, the variance of the random effects would raise the mean, so it is lowered to match.
        link = self.family.link
        centre = link.inverse(eta - link.lift(np.sum(uncertainties[: len(self.mean.random)], axis=0)))
        return family.law(centre, self._alpha(design), np.sum(uncertainties, axis=0))

    def after(self, later: LaterRows) -> Regression:
        sample = (
            later.sample if self.family.discrete else later.sample.take(~self.family.outside(later.sample))
        )
        if not (self.mean.drifts and len(sample)):
            return self
        design, alpha = sample.design, self._alpha(sample.design)
        offset = np.zeros(len(sample)) + design.offset_or_zero("mean")

        def log_likelihood(rows: IntArray, eta: FloatArray) -> FloatArray:
            family = self.family.given(design.take(rows)) if design.encoder.trials else self.family
            family = as_observed(family, sample.intervals and sample.intervals.take(rows))
            return family.log_density(
                sample.y[rows], self.family.link.inverse(eta + offset[rows]), alpha[rows]
            )

        return replace(self, mean=filtered(self.mean, design, by_quadrature(log_likelihood)))

    def law_variance(self, design: Design) -> FloatArray:
        mean = self.family.link.inverse(self._eta("mean", design))
        levels = self.mean.uncertainties(design, "mean", predictive=False)
        return self.family.given(design).link_variance(mean, self._alpha(design)) + np.sum(levels, axis=0)

    def describe(self) -> Description:
        family, described = self.family, super().describe()
        note = family.least_dispersion_note if self.at_least_dispersion else ""
        described = replace(described, family=family, discrete=family.discrete, notes=(note,) if note else ())
        return replace(described, variance=family.fixed_variance or described.variance)


def _like_new_rows(glm: LikelihoodGlm, fit: LikelihoodFit, sample: Sample, seed: int) -> Density:
    """Each row's law without it, and with an error as large as a new row's."""
    link, shares = glm.family.link, error_shares(glm.mean, sample)
    noise = fit.family.link_variance(fit.fitted, fit.alpha)
    unknown = held_out_uncertainty(
        glm.mean, sample.design, glm.predictive, noise, 1 - fit.mean.leverages, shares
    )
    eta = held_out_eta(fit.mean, sample.splitter.leave_out(seed))
    if fit.mean.laplace is not None:  # from the mode to the mean
        levels = np.sum(unknown[: len(glm.mean.random)], axis=0)
        eta = eta + fit.mean.basis.times(fit.mean.laplace.shift) + link.lift(levels)
    mean, alpha = link.inverse(eta), fit.alpha
    # The residual that the score implies, which is y - μ for counts. It must not take μ out of its range.
    score = fit.family.mean_derivatives(sample.y, mean, alpha)[0]
    residual = score * fit.family.link_variance(mean, alpha) * link.slope(mean)
    low, high = glm.family.support
    mean = mean + (1 - np.sqrt(shares.total)) * np.clip(residual, low - mean, high - mean)
    return glm.law(link.forward(mean), unknown, sample.design)


def _given_the_other_rows(glm: LikelihoodGlm, fit: LikelihoodFit, sample: Sample) -> Density:
    """The same under a drift, of which the fitted model has only the last states."""
    state = fit.mean
    variances = state.basis.norms(state.inverse)
    variances /= np.maximum(1 - variances * state.rows.information, LEAST_LEFT)
    centre = glm.family.link.inverse(state.eta - variances * state.rows.scores)
    return glm.family.given(sample.design).law(centre, fit.alpha, variances)


def _most_shock(family: LikelihoodFamily, sample: Sample) -> float:
    """A drift's steps can hardly vary more than the link of the counts themselves; and a few events cannot show any.

    Where most counts are 0, Laplace's approximation has a false maximum far beyond that.
    """
    if not (family.discrete and sample.design.encoder.drifts):
        return np.inf
    eta = family.first_eta(sample.y, sample.design.offset_or_zero("mean"))
    support = np.clip((np.count_nonzero(sample.y) - 1) / ENOUGH_EVENTS, 1e-6, 1)
    return float(support * (1 + 2 * np.var(eta)))


def _fills_in_from_few_events(fit: LikelihoodFit, sample: Sample) -> bool:
    """The law answers for censored rows in every coverage, so it must then include the error of its coefficients."""
    return sample.intervals is not None and fit.events < min(
        ENOUGH_EVENTS * fit.free_coefficients, len(sample)
    )


@dataclass
class LikelihoodLearner(GlmLearner):
    """It adds the offsets itself, to its linear predictors."""

    family: LikelihoodFamily = field(kw_only=True)
    has_robust_fit = False
    takes_offset = True

    def suits(self, sample: Sample, transform: Transform | None) -> bool:
        """A family with a link is for the response as it is. No other candidate reads an offset as log odds."""
        if self.family.link is LOGIT and sample.design.offset("mean") is not None:
            return False
        return self.family.link is IDENTITY or (transform is None and not self.family.outside(sample).any())

    def fit(self, sample: Sample, robust: bool, seed: int) -> dict[str, Fit]:
        family = self.family.given(sample.design)
        design = sample.design
        sandwich = sandwich_for(sample, self.cov_type)
        family.check(sample)
        if sample.intervals is not None:  # a fold may have none
            refuse_no_event(sample.intervals, design.encoder.label)
        if not family.discrete:  # and its responses may all be equal
            refuse_perfect_fit(sample.y, float(np.ptp(sample.y)))
        bases = make_bases(design, sandwich is not None, _most_shock(family, sample))
        fit = fit_likelihood(as_observed(family, sample.intervals), *bases, sample, seed)
        fit = with_finite_estimates(fit, sample)
        if sample.intervals is not None:
            warn_of_few_events(fit)
        if fit.at_least_dispersion and not family.discrete:
            refuse_perfect_fit(sample.y, 0.0)
        estimates = fit.estimates(sandwich)
        glm = LikelihoodGlm(
            fit.family.finished(sample, fit.fitted, fit.alpha),
            formula_part(bases[0], estimates[0], design, "mean"),
            formula_part(bases[1], estimates[1], design, "variance")
            if family.has_dispersion
            else NO_COEFFICIENTS,
            *family.dispersion_range(fit.alpha * np.exp(-weighting(family, design)), sample),
            fit.at_least_dispersion,
            self.cov_type,
            self.predictive or _fills_in_from_few_events(fit, sample),
            fit.marginal_llf() if design.encoder.random else None,
        )
        held_out = once(partial(_like_new_rows, glm, fit, sample, seed))
        if glm.mean.drifts:
            held_out = once(partial(_given_the_other_rows, glm, fit, sample))
        if sample.intervals is not None and (design.encoder.random or glm.predictive):
            own = sample.intervals.log_likelihood(held_out() if glm.mean.drifts else glm.predict(design))
            glm = replace(glm, llf=None, llf_gain=fit.marginal_llf() - float(sample.weights_or_ones() @ own))
        description = "GLM" if family.link is IDENTITY else f"GLM with a {family.link.name} link"
        description += "" if sample.intervals is None else ", for censored rows"
        return {"GLM": Fit(glm, held_out, description, fit.converged, own_law=glm.family.described)}
