"""`learner="glm"` with an ar() term, for normal noise."""

from dataclasses import dataclass, replace

import numpy as np

from lcpi._errors import warn
from lcpi.learners.base import Fit
from lcpi.learners.glm.learner import GlmLearner, as_glm, make_bases
from lcpi.learners.regression import with_variance_offset
from lcpi.linear.drifting import LEAST_NOISE, LEAST_RATIO, DriftingFit, fit_drifting
from lcpi.linear.estimates import marginal_llf
from lcpi.linear.normal import Problem
from lcpi.linear.predictor import LinearPredictor
from lcpi.linear.sandwich import sandwich_for
from lcpi.linear.satterthwaite import with_degrees_of_freedom
from lcpi.samples.sample import Sample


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


@dataclass
class DriftLearner(GlmLearner):
    """The fitted model has only the last states, so a labeled row's law is found here, from all the other rows.

    It has no t fit: an outlier and a step of the drift are too hard to tell apart. A family shapes the law afterward.
    """

    has_robust_fit = False

    def fit(self, sample: Sample, robust: bool, seed: int) -> dict[str, Fit]:
        design, sandwich = sample.design, sandwich_for(sample, self.cov_type)
        mean, variance = make_bases(design, sandwich is not None)
        solution = fit_drifting(Problem.of(mean, variance, sample))
        glm, left = as_glm(solution, sample, sandwich), solution.one_minus_leverage
        _warn_of_copies(solution)
        location = sample.y - solution.problem.unit * solution.residuals / left
        unknown = solution.problem.unit**2 / solution.weights * (1 / left - 1)
        plain = glm.law(location, solution.scale, [unknown], design)
        given_others = sample.weights_or_ones() @ with_variance_offset(plain, design).logpdf(sample.y)
        # A forecast's variance rests on the noise's, and on two parameters of each drift.
        spare = len(sample) - glm.mean.edf.sum()
        glm = replace(
            glm,
            mean=with_degrees_of_freedom(glm.mean, solution, design.layout("mean")),
            variance=_with_uncertain_level(
                glm.variance, solution.level_variance - 2 / float(left @ left), variance.intercept
            ),
            cov_type=self.cov_type,
            predictive=self.predictive,
            least_df=max(float(spare) / (1 + 2 * len(design.encoder.drifts)), 3.0),
            llf_gain=marginal_llf(solution) - float(given_others),
        )
        held_out = glm.law(location, solution.scale, [unknown], design)
        return {"GLM": Fit(glm, lambda: held_out, "double GLM, fitted by REML", solution.converged)}
