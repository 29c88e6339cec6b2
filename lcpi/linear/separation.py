"""Coefficients whose maximum-likelihood estimate is infinite.

That happens when some terms single out rows that are all 0, all successes, all failures, or all censored on one side.
The fit would give those rows a certainty that so few cannot show, or an endless duration. So it is made again with
half of a contrary outcome for each direction that ran off, shared among those rows by their leverage.

References
----------
Firth (1993), "Bias reduction of maximum likelihood estimates", which adds that much to every row.
"""

import numpy as np

from lcpi._arrays import BoolArray, FloatArray
from lcpi._errors import counted, listing, warn
from lcpi.formula.encoder import Design
from lcpi.formula.factors import Categorical
from lcpi.linear.estimates import estimate_of
from lcpi.linear.information import invert
from lcpi.linear.likelihood import LikelihoodFit, maximise
from lcpi.linear.newton import LinearPart
from lcpi.linear.predictor import fixed_part
from lcpi.samples.sample import Sample

ALL_BUT_CERTAIN = 1e-4  # the chance that a fit leaves to any other outcome
UNKNOWN, STILL_GROWING = 10.0, 3.0  # standard errors of η: in a fit that converged, and in one that did not
LEAST_RELATIVE_WEIGHT = 1e-9
INFLATED = 5.0  # the factor by which an infinite estimate's standard error exceeds its finite one's


def with_finite_estimates(fit: LikelihoodFit, sample: Sample) -> LikelihoodFit:
    """The same fit, unless rows that it takes for certain are all that determines some direction."""
    ends = fit.family.at_an_end(fit.y)
    if not ends.any():
        return fit
    certain = ends & (fit.family.log_density(fit.y, fit.fitted, fit.alpha) > -ALL_BUT_CERTAIN)
    if not certain.any():
        return fit
    # A row that was censored very early is all but certain too, but its η is well known.
    error = (UNKNOWN if fit.converged else STILL_GROWING) * fit.mean.unit
    certain &= fit.mean.basis.norms(fit.mean.inverse) > error**2
    if not certain.any():
        return fit
    leverages = _leverages(fit.mean, certain) * certain
    # A slope that separates many rows grows so slowly that the steps run out first.
    if leverages.sum() < 0.5 and fit.converged:
        return fit
    pseudo_weights = (leverages + certain * max(leverages.sum(), 1) / certain.sum()) / 4
    bases = fit.mean.basis, (fit.dispersion or fit.mean).basis
    finite = maximise(fit.first_family, *bases, sample, fit.design_effect, pseudo_weights)
    outcome = {"counts": "all 0", "successes": "all successes or all failures"}.get(
        fit.family.values, "all censored"
    )
    warn(
        f"{_culprits(fit, finite, sample.design, certain)} can single out {counted(int(certain.sum()))} that are "
        f"{outcome}, so a coefficient is really infinite. Those rows are given half of a contrary outcome, which keeps "
        "their laws finite, but the estimates and tests that involve them say little. Merge rare levels, leave the "
        "term out, or make a factor a random effect, as in (1 | group)."
    )
    return finite


def _leverages(mean: LinearPart, certain: BoolArray) -> FloatArray:
    """The certain rows' weights may be lost in rounding. Their leverages stay the same if all are raised together."""
    weights = mean.rows.information
    growth = max(LEAST_RELATIVE_WEIGHT * weights.mean() / max(weights[certain].mean(), 1e-300), 1.0)
    weights = np.where(certain, growth * weights, weights)
    return np.clip(weights * mean.basis.norms(invert(mean.basis.gram(weights), mean.penalty)), 0, 1)


def warn_of_few_events(fit: LikelihoodFit) -> None:
    """A censored row bounds a coefficient on one side only, so the other rows must far outnumber the coefficients."""
    if fit.has_few_events:
        warn(
            f"the mean has {fit.free_coefficients:,} coefficients, but only {counted(fit.events)} with an event. The "
            "spread allows for that, so it is wider than survreg's, but the estimates and the coverage are rough. Use "
            "fewer terms, or make a factor a random effect, as in (1 | group)."
        )


def _culprits(fit: LikelihoodFit, finite: LikelihoodFit, design: Design, certain: BoolArray) -> str:
    """The terms whose errors were most inflated, with any of their levels that have only such rows."""
    before, after = (
        fixed_part(own.mean.basis, estimate_of(own.mean)).standard_errors for own in (fit, finite)
    )
    factors = [
        (term, wide / narrow)
        for term, wide, narrow in zip(design.layout("mean").terms, before, after, strict=False)
        if narrow > 0 and term != "Intercept"
    ]
    least = min(INFLATED, max((factor for _, factor in factors), default=0))
    terms = list(dict.fromkeys(term for term, factor in factors if factor >= least))
    levels = levels_of_only(design, certain)
    named = f"the term{'s' if len(terms) > 1 else ''} {listing(terms)}" if terms else "the terms"
    return named + (f" (at {listing(levels)})" if levels else "")


def levels_of_only(design: Design, rows: BoolArray) -> list[str]:
    """The levels that have no other rows than these."""
    return [
        f"{label} = {factor.levels[code]}"
        for label, factor in design.encoder.factors.items()
        if isinstance(factor, Categorical) and not rows.all()
        for code in np.setdiff1d(design.values[label], design.values[label][~rows])
    ]
