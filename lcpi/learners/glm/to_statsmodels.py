"""statsmodels' own GLM for each part, started at the fixed point that lcpi found. Importing this imports it."""

import re

import numpy as np
import pandas as pd
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLM, GLMResults

from lcpi._arrays import FloatArray
from lcpi._errors import UnavailableError
from lcpi._records import UserValue
from lcpi.formula.encoder import Design, Part
from lcpi.learners.glm.learner import Glm
from lcpi.learners.glm.reml import LEAST_WEIGHT

AGREEMENT = 0.02  # in standard errors, for the coefficients; relative, for the standard errors


def _respelt(hypothesis: UserValue, names: list[str]) -> UserValue:
    """A hypothesis with its coefficients under lcpi's names, whatever quotes and spaces it was typed with."""
    if isinstance(hypothesis, list | tuple) and all(isinstance(item, str) for item in hypothesis):
        return [_respelt(item, names) for item in hypothesis]
    if not isinstance(hypothesis, str):
        return hypothesis
    for name in sorted((name for name in names if "(" in name), key=len, reverse=True):
        pattern = r"\s*".join("['\"]" if c == "'" else re.escape(c) for c in name if c != " ")
        if name not in hypothesis or "'" in name:
            hypothesis = re.sub(pattern, name.replace("\\", r"\\"), hypothesis)
    return re.sub(r"""Q\((['"])(.*?)\1\)""", lambda found: found[2], hypothesis)


class _Results(GLMResults):
    def t_test(self, r_matrix: UserValue, *arguments: UserValue, **options: UserValue) -> UserValue:
        return super().t_test(_respelt(r_matrix, self.model.exog_names), *arguments, **options)

    def wald_test(self, r_matrix: UserValue, *arguments: UserValue, **options: UserValue) -> UserValue:
        return super().wald_test(_respelt(r_matrix, self.model.exog_names), *arguments, **options)


def statsmodels_fit(glm: Glm, part: Part, design: Design, y: FloatArray, index: pd.Index) -> GLMResults:
    law, linear = glm.predict(design), glm.part(part)
    kept = ~linear.aliased
    # Arrays with names, not a formula: statsmodels' formula layer differs between its versions.
    matrix = pd.DataFrame(design.matrix(part)[:, kept], index, np.array(design.layout(part).names)[kept])
    if part == "mean":
        response = pd.Series(y, index, name=design.encoder.response.label)
        model = GLM(response, matrix, family=families.Gaussian(), var_weights=law.scale**-2.0)
    else:
        leverage = np.sum((design.matrix("mean") @ glm.mean.root) ** 2, axis=1) / law.scale**2
        weights = np.maximum(1 - leverage, LEAST_WEIGHT)
        squares = np.maximum((y - law.location) ** 2 / weights, 1e-12 * law.scale**2)
        response = pd.Series(
            np.where(weights > LEAST_WEIGHT, squares, law.scale**2), index, name="squared residual"
        )
        model = GLM(response, matrix, family=families.Gamma(families.links.Log()), var_weights=weights)
    found = model.fit(
        linear.coefficients[kept], scale=1.0 if part == "mean" else 2.0, use_t=part == "mean", maxiter=2
    )
    errors = np.linalg.norm(linear.root[kept], axis=1)
    gaps = np.concatenate([found.params - linear.coefficients[kept], found.bse - errors]) / np.tile(errors, 2)
    if not np.all(np.abs(gaps) < AGREEMENT):
        raise UnavailableError(
            f"statsmodels cannot reproduce the {part}'s fit, so {part}_glm would mislead; read tidy(). The usual "
            "cause is columns that are nearly collinear in their raw units: use center(x) or poly(x, 3)."
        )
    found._results.__class__ = _Results
    return found
