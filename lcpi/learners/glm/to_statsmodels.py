"""statsmodels' own GLM for each part, started at the fixed point that lcpi found. Importing this imports it."""

import re
import warnings

import numpy as np
import pandas as pd
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLM, GLMResults
from statsmodels.tools.sm_exceptions import SpecificationWarning

from lcpi._arrays import FloatArray
from lcpi._errors import UnavailableError
from lcpi._records import UserValue
from lcpi.formula.encoder import PARTS, Part
from lcpi.linear.estimates import sandwich_for
from lcpi.linear.leave_out import LEAST_WEIGHT
from lcpi.linear.predictor import Coefficients
from lcpi.samples.sample import Sample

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
    return re.sub(r"""Q\((['"])(.*?)\1\)""", lambda match: match[2], hypothesis)


class _Results(GLMResults):
    def t_test(self, r_matrix: UserValue, *arguments: UserValue, **options: UserValue) -> UserValue:
        return super().t_test(_respelt(r_matrix, self.model.exog_names), *arguments, **options)

    def wald_test(self, r_matrix: UserValue, *arguments: UserValue, **options: UserValue) -> UserValue:
        return super().wald_test(_respelt(r_matrix, self.model.exog_names), *arguments, **options)


def _leverage(matrix: FloatArray, weights: FloatArray) -> FloatArray:
    return np.sum(np.linalg.qr(matrix * np.sqrt(weights)[:, None])[0] ** 2, axis=1)


def statsmodels_fit(glm: Coefficients, part: Part, sample: Sample, index: pd.Index) -> GLMResults:
    design, y, linear = sample.design, sample.y, glm.part(part)
    kept, weights = ~linear.aliased, sample.weights_or_ones()
    mean, log_variance = (
        design.times(own, glm.part(own).coefficients)[0] + design.offset_or_zero(own) for own in PARTS
    )
    variance = np.exp(log_variance)
    # Arrays with names, not a formula: statsmodels' formula layer differs between its versions.
    matrix = pd.DataFrame(design.matrix(part)[:, kept], index, np.array(design.layout(part).names)[kept])
    if part == "mean":
        response = pd.Series(y, index, name=design.encoder.response.label)
        family = families.Gaussian()
        weights = weights / variance
    else:
        one_minus_leverage = np.maximum(
            1 - _leverage(design.matrix("mean")[:, ~glm.mean.aliased], weights / variance), LEAST_WEIGHT
        )
        squares = np.maximum((y - mean) ** 2 / one_minus_leverage, 1e-12 * variance)
        squares = np.where(one_minus_leverage > LEAST_WEIGHT, squares, variance)
        response = pd.Series(squares, index, name="squared residual")
        family = families.Gamma(families.links.Log())
        weights = weights * one_minus_leverage
    model = GLM(response, matrix, family=family, var_weights=weights, offset=design.offset(part))
    options: dict[str, object] = {"scale": 1.0 if part == "mean" else 2.0, "use_t": part == "mean"}
    # Clusters of one row give HC1.
    if (sandwich := sandwich_for(sample, glm.cov_type)) and not sandwich.jackknife:
        options |= {"cov_type": "cluster", "cov_kwds": {"groups": sandwich.clusters}, "use_t": True}
    with warnings.catch_warnings():
        # It warns of weights with a sandwich. The result is checked below.
        warnings.simplefilter("ignore", SpecificationWarning)
        results = model.fit(linear.coefficients[kept], maxiter=2, **options)
    if glm.cov_type == "HC3":  # statsmodels' GLM gives HC0 under that name
        results._results.cov_type = "HC3"
        results._results.cov_params_default = linear.root[kept] @ linear.root[kept].T
    errors = linear.standard_errors[kept]
    gaps = np.array([results.params - linear.coefficients[kept], results.bse - errors]) / errors
    if not np.all(np.abs(gaps) < AGREEMENT):
        raise UnavailableError(
            f"statsmodels cannot reproduce the {part}'s fit, so {part}_glm would mislead; read tidy(). The usual "
            "cause is columns that are nearly collinear in their raw units: use center(x) or poly(x, 3)."
        )
    results._results.__class__ = _Results
    return results
