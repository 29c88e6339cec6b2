"""Carrying out a plan. From the outside in, a model is some of these, each in a file of this folder.

WithPiles > Rounded > Labelled > Mixed > OnScale > LocallyShaped > Shaped > Offset > a learner's regression
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from lcpi._arrays import BoolArray, FloatArray
from lcpi._errors import LcpiError, collecting_warnings
from lcpi._parallel import each_result, once
from lcpi._progress import advancing, working
from lcpi.densities.base import Density, join
from lcpi.densities.transformed import Transform
from lcpi.learners.auto.counts import count_fits, counts_around
from lcpi.learners.base import Fit
from lcpi.learners.regression import Regression
from lcpi.models.candidates import Candidate, Candidates, held_out_laws
from lcpi.models.choice import mix, pick_best
from lcpi.models.piles import WithPiles, fit_piles
from lcpi.models.plan import Pass, Plan
from lcpi.models.transformed import make_transform
from lcpi.models.wrappers import Rounded, Shaped, WholeValues, fit_heaps, own_law_with_offset
from lcpi.samples.sample import Sample
from lcpi.samples.ties import LEAST_COUNT, LEAST_SHARE, tie_widths

NamedFits: TypeAlias = list[tuple[str, Fit]]


class FitResult(NamedTuple):
    """A model, and what is known of it only at the fit."""

    model: Regression
    held_out: Callable[[], Density]  # each labeled row's law without that row
    # The first of the learner's fits in the model. It is on the response's own scale, if any is.
    first_fit: Fit


def fit_model(plan: Plan, sample: Sample) -> FitResult:
    """Any piles get their chances, and the rest of the law is fitted to the other rows."""
    if not plan.piles:
        return _fit_without_piles(plan, sample, [])
    others = ~np.isin(sample.y, plan.piles)
    # A count law of all the rows is a candidate for the others, and a guide to the chance of the pile.
    counts = _count_fits(plan, sample, plan.piles[0]) if plan.rounds and plan.piles[0] >= 0 else []
    on_others = [(f"{name} of all rows", _on_rows(fit, others)) for name, fit in counts]
    unpiled = replace(sample.take(others), ties=tie_widths(sample.y[others]))
    rest = _fit_without_piles(plan, unpiled, on_others)
    # A flexible learner's predictions for its own rows are too good to guide the chance, so a forest does instead.
    flexible = plan.learner.memorises
    guide = None if flexible else rest.first_fit.regression
    if counts:
        _, most_flexible = counts[-1]
        guide = most_flexible.regression
    piles, chances = fit_piles(sample, plan.piles, guide, flexible, plan.seed)
    model = WithPiles(rest.model, piles)

    def held_out() -> Density:
        """The piled rows took no part in the rest of the law, so its plain prediction for them is held out."""
        law = rest.held_out()
        if not others.all():  # a fold may have no piled row
            law = join([law, rest.model.predict(sample.design.take(~others))])
        joined_rows = np.concatenate([np.flatnonzero(others), np.flatnonzero(~others)])
        return model.whole_law(law.take(np.argsort(joined_rows)), chances)

    return FitResult(model, held_out, rest.first_fit)


def _fit_without_piles(plan: Plan, sample: Sample, given: NamedFits) -> FitResult:
    """Make the candidates, pick or mix them, and round the result. The `given` count laws are candidates too."""
    whole = _whole_values(plan, sample.y)
    weights = sample.weights_or_ones()
    candidates = _candidates_on_every_scale(plan, sample, whole)
    if whole is not None and _tries_counts(plan, whole):
        maker = Candidates(sample, None, plan.seed, True, whole)
        counts = _count_fits(plan, sample, whole.low) + given
        candidates += [maker.as_it_is(name, fit, fit.regression) for name, fit in counts]
    model, fits = (mix if plan.mixes else pick_best)(candidates, weights)
    if whole is not None:
        if plan.automatic:
            without_heaps = held_out_laws(fits, sample.design).of(Rounded(model, whole))
            heaps, factors = fit_heaps(without_heaps, sample.y, weights)
            whole = replace(whole, heaps=heaps, factors=factors)
        model = Rounded(model, whole)
    return FitResult(model, lambda: held_out_laws(fits, sample.design).of(model), fits[0])


def _enters_late(sample: Sample) -> bool:
    return sample.intervals is not None and sample.intervals.entry is not None and sample.y.min() > 0


def _candidates_on_every_scale(plan: Plan, sample: Sample, whole: WholeValues | None) -> list[Candidate]:
    piled_below = bool(plan.piles) and max(plan.piles) < sample.y.max()  # a pile on top cuts the tail anyway
    transforms = [
        make_transform(
            name,
            sample,
            heavy_tails=plan.heavy_tails,
            mixed=plan.mixes,
            above_pile=piled_below,
            own_law=plan.has_own_law,
        )
        for name in plan.scales(sample.y)
    ]
    # Late entry hides the early values, so nothing would keep a law from putting many of them below 0.
    stays_positive = plan.automatic and _enters_late(sample)
    tasks = [
        partial(_or_error, partial(_candidates, plan, sample, transform, run, whole))
        for transform in transforms
        for run in plan.passes
        if transform or not stays_positive
    ]
    tasks += [
        partial(
            _or_error,
            partial(_candidates, replace(plan, learner=rival), sample, transform, Pass(False, ()), whole),
        )
        for transform in transforms
        for rival in plan.rivals
        if rival.suits(sample, transform) and set(plan.piles) <= set(rival.family.point_masses)
        if transform or not stays_positive or rival.family.support[0] == 0
    ]
    steps_shown = plan.learner.steps if plan.n_jobs in (None, 1) else 0  # a worker cannot advance the bar
    candidates: list[Candidate] = []
    with working(len(tasks) * (1 + steps_shown), "fitting"):
        for outcome in advancing(each_result(tasks, plan.n_jobs)):
            if not isinstance(outcome, LcpiError):
                candidates += outcome
            elif not candidates:  # a later scale may fit perfectly, say, and is then just left out
                raise outcome
    return candidates


def _candidates(
    plan: Plan, sample: Sample, transform: Transform | None, run: Pass, whole: WholeValues | None
) -> list[Candidate]:
    """Those of one pass of the learner, on one scale."""
    learner = plan.learner
    target = sample if transform is None else sample.transformed(transform)
    with collecting_warnings() as warnings:
        fits = learner.fit(target if learner.takes_offset else target.less_offset(), run.robust, plan.seed)
    maker = Candidates(sample, transform, plan.seed, plan.mixes or len(plan.passes) > 1, whole, warnings)
    prefix = "robust " if run.robust and learner.has_robust_fit else ""
    candidates: list[Candidate] = []
    for name, fit in fits.items():
        if not fit.own_law:
            candidates += maker.shaped(prefix + name, fit, run.families)
            continue
        if not plan.allows_own_law:
            raise LcpiError(f"this learner gives a law of its own ({fit.own_law}). Leave family= out.")
        fit = replace(fit, held_out=partial(_defined_laws, fit))
        inner = fit.regression if learner.takes_offset else own_law_with_offset(fit, sample.design)
        candidates.append(maker.as_it_is(name, fit, inner))
    # A learner that is no GLM has no count law of its own, so one is put around its last and most flexible mean.
    means = [entry for entry in candidates if isinstance(entry.inner, Shaped)]
    if whole is not None and _tries_counts(plan, whole) and learner.memorises and transform is None and means:
        fit = counts_around(means[-1].fit, sample, whole.low)
        candidates.append(maker.as_it_is(means[-1].name, fit, fit.regression))
    return candidates


def _defined_laws(fit: Fit) -> Density:
    """Checked on first need, since a refit has no use for them."""
    law = fit.held_out()
    if any(np.isnan(values).any() for values in law.arrays()):
        raise LcpiError(
            f"this learner's law ({fit.own_law}) is undefined in some rows. Check that it suits the response, after "
            "any transform= and offset()."
        )
    return law


def _whole_values(plan: Plan, y: FloatArray) -> WholeValues | None:
    """Under "auto", a greatest value that many rows share is taken for a limit."""
    if not plan.rounds:
        return None
    capped = plan.automatic and np.sum(y == y.max()) >= max(LEAST_SHARE * len(y), LEAST_COUNT)
    low = 0.0 if y.min() >= 0 else -np.inf
    if plan.piles:
        low = plan.piles[0] + 1
    high = float(y.max()) if capped else np.inf
    return WholeValues(low, high, lumped=bool(y.min() == low or low == -np.inf))


def _tries_counts(plan: Plan, whole: WholeValues) -> bool:
    return plan.automatic and whole.low >= 0


def _count_fits(plan: Plan, sample: Sample, start: float) -> NamedFits:
    return list(count_fits(plan.learner, sample, start, plan.predictive, plan.seed))


def _or_error(step: Callable[[], list[Candidate]]) -> list[Candidate] | LcpiError:
    try:
        return step()
    except LcpiError as error:
        return error


def _on_rows(fit: Fit, rows: BoolArray) -> Fit:
    return replace(fit, held_out=once(lambda: fit.held_out().take(rows)))
