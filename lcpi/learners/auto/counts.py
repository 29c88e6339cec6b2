"""The count laws that `family="auto"` tries for a discrete response."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy

from lcpi._arrays import FloatArray
from lcpi._errors import LcpiError
from lcpi._records import record
from lcpi.densities.base import Density
from lcpi.densities.counts import CountLaw, count_logpmf
from lcpi.densities.location_scale import as_location_scale
from lcpi.families.counts import COUNT_LINK, LOG_MEANS
from lcpi.families.negbin import NegativeBinomial
from lcpi.families.poisson import Poisson
from lcpi.formula.encoder import PARTS, Design
from lcpi.learners.auto.additive import AdditiveTerms
from lcpi.learners.auto.learner import DESCRIPTION, VARIANCE_KNOTS
from lcpi.learners.base import Fit, Learner
from lcpi.learners.glm.likelihood import LikelihoodLearner
from lcpi.learners.regression import Laws, Regression, Wrapper, with_offsets
from lcpi.linear.basis import constant_basis
from lcpi.linear.leave_out import held_out_eta
from lcpi.linear.likelihood import fit_likelihood
from lcpi.samples.sample import Sample, Scaler

LEAST_MEAN = 0.05  # of the mean count; a regression on the counts as they are may predict less, or below 0


@record("additive-counts")
class AdditiveCounts(Regression):
    """A negative binomial law whose log mean has a curve in every numeric predictor."""

    scaler: Scaler
    terms: AdditiveTerms
    slopes: FloatArray
    dispersion: float
    start: float

    def predict(self, design: Design) -> CountLaw:
        matrix = self.terms.matrix(design, self.scaler(design.matrix("mean features")))
        mean = COUNT_LINK.inverse(matrix @ self.slopes + design.offset_or_zero("mean"))
        return CountLaw(mean, np.full(len(design), self.dispersion), self.start)


def _additive(counts: Sample, start: float, seed: int) -> Fit:
    design = counts.design
    raw = counts.design.matrix("mean features")
    scaler = Scaler.of(raw)
    terms = AdditiveTerms.learn(design, "mean", scaler(raw), VARIANCE_KNOTS)
    basis = terms.basis(design, scaler(raw)).shrunk(0.0)
    fit = fit_likelihood(NegativeBinomial(), basis, constant_basis(len(counts)), counts, seed)
    regression = AdditiveCounts(
        scaler, terms, basis.raw(fit.mean.coefficients), float(fit.alpha.mean()), start
    )
    held_out = CountLaw(
        COUNT_LINK.inverse(held_out_eta(fit.mean, counts.splitter.leave_out(seed))), fit.alpha, start
    )
    return Fit(regression, lambda: held_out, DESCRIPTION, own_law="negative binomial")


@record("counts-round")
class CountsAround(Wrapper):
    """A negative binomial law around another regression's mean."""

    least: float
    dispersion: float
    start: float

    def law(self, own: Density, design: Design) -> CountLaw:
        mean = with_offsets(as_location_scale(own), design).location - self.start
        mean = np.minimum(self.least * np.logaddexp(0.5, mean / self.least), np.exp(LOG_MEANS[1]))
        return CountLaw(mean, np.full(len(mean), self.dispersion), self.start)

    def predict_with(self, laws: Laws) -> CountLaw:
        return self.law(laws.of(self.inner), laws.design)

    def for_inner(self, sample: Sample) -> Sample:
        return sample.less_offset()


def counts_around(fit: Fit, sample: Sample, start: float) -> Fit:
    counts, weights = sample.y - start, sample.weights_or_ones()
    regression = CountsAround(fit.regression, LEAST_MEAN * float(counts.mean()), 1.0, start)
    mean = regression.law(fit.held_out(), sample.design).mean
    best = scipy.optimize.minimize_scalar(
        lambda log: -weights @ count_logpmf(counts, mean, np.full(len(mean), np.exp(log))), bounds=(-16, 5)
    )
    regression = replace(regression, dispersion=float(np.exp(best.x)))
    held_out = regression.law(fit.held_out(), sample.design)
    return replace(
        fit, regression=regression, held_out=lambda: held_out, own_law="negative binomial", local=None
    )


def count_fits(
    learner: Learner, sample: Sample, start: float, predictive: bool, seed: int
) -> Iterator[tuple[str, Fit]]:
    """The regressions for the count by which the response exceeds `start`, the most flexible last."""
    offset = sample.design.offset("mean")
    if offset is not None and np.ptp(offset) > np.ptp(LOG_MEANS):  # it is meant for the counts as they are
        return
    counts = sample.with_response(sample.y - start)
    for family in (Poisson(start), NegativeBinomial(start)) if learner.linear_parts == PARTS else ():
        try:
            fit = LikelihoodLearner(predictive, family=family).fit(counts, False, seed)["GLM"]
        except LcpiError:  # too many terms for a plain GLM
            break
        yield "GLM", replace(fit, description=DESCRIPTION if learner.combines else "GLM", converged=True)
    if learner.combines:
        yield "additive", _additive(counts, start, seed)
