"""Heavier penalties where rows come in clusters or in periods.

REML takes what the rows of a cluster share for signal, and so leaves a smooth too wiggly for new clusters. The remedy
is mgcv's `gamma`: choose the penalties as if the rows held less information, by a design effect.
"""

from collections.abc import Callable
from typing import TypeVar

from lcpi.linear.basis import Basis
from lcpi.linear.engine import Solver
from lcpi.samples.sample import Sample

F = TypeVar("F", bound=Solver)
DESIGN_EFFECTS = (3.0, 10.0, 30.0, 100.0, 1_000.0)
TIED_LOSS = 0.005  # in held-out log likelihood a row; within it, the smoother fit is taken


def can_be_tuned(fit: Solver) -> bool:
    """Only a dense basis has a quick way to hold out whole clusters."""
    return fit.mean.is_penalised and all(isinstance(part.basis, Basis) for part in fit.parts)


def tuned_for_dependence(
    fit: F, sample: Sample, refit: Callable[[float], F], loss: Callable[[F], float]
) -> F:
    """Penalise more while held-out rows gain. `refit` takes a design effect, and `loss` is a held-out one."""
    if sample.is_independent:
        return fit
    least = loss(fit)
    for effect in DESIGN_EFFECTS:
        trial = refit(effect)
        trial_loss = loss(trial)
        if trial_loss < least + TIED_LOSS:
            fit, least = trial, min(trial_loss, least)
        elif trial_loss > least + 10 * TIED_LOSS:
            break
    return fit
