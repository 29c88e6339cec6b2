"""From scored candidates to one model: the best of them, or their best mixture. Each also gives the fits in it."""

from dataclasses import replace
from itertools import compress

import numpy as np

from lcpi._arrays import FloatArray
from lcpi._errors import warn
from lcpi.learners.base import Fit
from lcpi.learners.regression import CandidateScore, Regression
from lcpi.models.candidates import Candidate
from lcpi.models.local import LocallyShaped
from lcpi.models.wrappers import Labelled, Mixed, Shaped, merged, stack


def pick_best(candidates: list[Candidate], row_weights: FloatArray) -> tuple[Regression, list[Fit]]:
    """The candidate with the highest held-out likelihood. A lone one needs no score."""
    best = max(candidates, key=lambda entry: 0.0 if entry.score is None else float(entry.score @ row_weights))
    for warning in best.warnings:
        warn(str(warning))
    fit = best.fit
    return Labelled(best.model, fit.description, best.noise, fit.converged, fit.prefit), [fit]


def mix(candidates: list[Candidate], row_weights: FloatArray) -> tuple[Regression, list[Fit]]:
    """The mixture with the highest held-out likelihood."""
    scores = np.array([entry.score for entry in candidates])
    weights, trials = _weights(candidates, scores, row_weights), []
    for entry, weight, score in zip(
        candidates, weights, scores @ row_weights / len(row_weights), strict=True
    ):
        scale = entry.transform.name if entry.transform else "as is"
        trials.append(CandidateScore(entry.name, scale, entry.noise, float(score), float(weight)))
    kept = list(compress(candidates, weights > 0))
    # Each pass of the learner warns of the same rows, so only the longest list is given.
    for warning in max((entry.warnings for entry in kept), key=len):
        warn(str(warning))
    mixture = Mixed(*_parts(kept, weights[weights > 0]), tuple(trials))
    fits = [entry.fit for entry in kept]
    converged = all(fit.converged for fit in fits)
    return Labelled(mixture, fits[0].description, "mixture", converged, fits[0].prefit), fits


def _weights(candidates: list[Candidate], scores: FloatArray, row_weights: FloatArray) -> FloatArray:
    optimism = np.array([entry.fit.optimism for entry in candidates])
    scores = scores - optimism[:, None] / len(row_weights)
    # A local shape enters on its better scale alone: it is slow to predict, and the two are much alike.
    entered = np.array([not isinstance(entry.inner, LocallyShaped) for entry in candidates])
    if len(local := np.flatnonzero(~entered)):
        entered[local[np.argmax(scores[local] @ row_weights)]] = True
    weights = np.zeros(len(candidates))
    weights[entered] = stack(scores[entered], row_weights)
    return weights


def _parts(candidates: list[Candidate], weights: FloatArray) -> tuple[tuple[Regression, ...], FloatArray]:
    """The parts of the mixture and their weights. The shapes round one regression become one part."""
    groups: dict[Regression, list[int]] = {}
    for index, entry in enumerate(candidates):
        shared = entry.fit.regression if isinstance(entry.inner, Shaped) else entry.inner
        groups.setdefault(shared, []).append(index)
    parts = []
    for members in groups.values():
        entry = candidates[members[0]]
        if shapes := [inner for index in members if isinstance(inner := candidates[index].inner, Shaped)]:
            entry = replace(entry, inner=merged(shapes, weights[members]))
        elif isinstance(local := entry.inner, LocallyShaped):
            entry = replace(entry, inner=replace(local, inner=merged([local.inner], weights[members])))
        parts.append(entry.model)
    return tuple(parts), np.array([weights[members].sum() for members in groups.values()])
