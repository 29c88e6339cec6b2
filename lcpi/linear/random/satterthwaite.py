"""Satterthwaite's degrees of freedom for the coefficients of a normal mixed model, as in lmerTest.

An estimated variance v has 2v² / var(v) of them. var(v) comes from its derivatives in the effects' covariances and in
the overall scale of the noise, and from the curvature of the REML deviance in those.

References
----------
Kuznetsova, Brockhoff and Christensen (2017), "lmerTest package: tests in linear mixed effects models".
Fai and Cornelius (1996), for a term of several coefficients.
"""

from dataclasses import replace

import numpy as np

from lcpi._arrays import FloatArray
from lcpi.linear.estimates import mean_estimate
from lcpi.linear.information import invert
from lcpi.linear.normal import NormalFit
from lcpi.linear.predictor import LinearPredictor, fixed_part
from lcpi.linear.random.covariances import Quadratic, coordinate_curvature, differences, in_coordinates
from lcpi.linear.random.laplace import positive_root
from lcpi.samples.sample import Sample

MOST_DIRECTIONS = 200  # of a term; a wider one takes the degrees of freedom of its coefficients as they are


def with_degrees_of_freedom(linear: LinearPredictor, solution: NormalFit, sample: Sample) -> LinearPredictor:
    mean, basis, covariances = solution.mean, solution.problem.mean, solution.mean.penalties.covariances
    if covariances is None or sample.is_fold:
        return linear
    layout = sample.design.layout("mean")
    penalty = mean.penalties.penalty
    estimate = mean_estimate(solution, None)
    quadratic = Quadratic(
        mean.information, basis.transposed_times(solution.weights * solution.residuals), mean.coefficients
    )
    slopes = covariances.slopes(quadratic, penalty, covariances.deviance(quadratic, penalty)[1])
    parameterisations = covariances.parameterisations(slopes)
    steps, here = differences(covariances, parameterisations), fixed_part(basis, estimate)

    # The last parameter is the log of a factor on every variance, the noise's too.
    curvature, nearby = np.zeros((len(steps) + 1,) * 2), []
    for place, (length, at) in enumerate(steps):
        prior = at.penalty(penalty.ridge)
        moved = at.slopes(quadratic, prior, at.deviance(quadratic, prior)[1])
        changes = [new.gradient - old.gradient for new, old in zip(moved, slopes, strict=True)]
        curvature[:-1, place] = in_coordinates(parameterisations, changes) / length
        nearby.append(
            fixed_part(basis, replace(estimate, penalty=prior, inverse=invert(estimate.information, prior)))
        )
    curvature[:-1, :-1] += coordinate_curvature(parameterisations, slopes)
    curvature[:-1, -1] = curvature[-1, :-1] = in_coordinates(
        parameterisations, [own.pulled for own in slopes]
    )
    curvature[-1, -1] = solution.weights @ solution.residuals**2 + penalty.quadratic(mean.coefficients)
    root = positive_root((curvature + curvature.T) / 2)

    def degrees(variances: list[FloatArray]) -> FloatArray:
        """From some variances at the estimates, and then at each nearby point."""
        at_estimates, *others = (np.maximum(own, 1e-300) for own in variances)
        derivatives = [
            np.log(own / at_estimates) / length for own, (length, _) in zip(others, steps, strict=True)
        ]
        relative = np.column_stack([*derivatives, np.ones(len(at_estimates))])
        return np.clip(
            1 / np.maximum(np.sum((relative @ root) ** 2, axis=1), 1e-300), 1, len(solution.weights)
        )

    fits = [here, *nearby]
    dfs = degrees([fit.standard_errors**2 for fit in fits])
    term_dfs = {}
    for term in dict.fromkeys(layout.terms):
        columns = (np.array(layout.terms) == term) & ~here.aliased
        own = dfs[columns]
        if 1 < columns.sum() <= MOST_DIRECTIONS:
            matrices = [fit.covariance(columns) for fit in fits]
            axes = np.linalg.eigh(matrices[0])[1]
            own = degrees([np.diag(axes.T @ matrix @ axes) for matrix in matrices])
        term_dfs[term] = _joint(own)
    return replace(linear, dfs=dfs, term_dfs=term_dfs)


def _joint(dfs: FloatArray) -> float:
    """Those of the F law that has the mean of a sum of independent t statistics, squared."""
    if not len(dfs) or np.any(dfs <= 2):
        return float(dfs.min(initial=2.0))
    mean = np.mean(dfs / (dfs - 2))
    return float(2 * mean / (mean - 1))
