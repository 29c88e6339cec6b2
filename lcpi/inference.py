"""Coefficient tables, for a model that is one GLM. Any other model's tables are empty."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import scipy

from lcpi._checks import probability
from lcpi._errors import UnavailableError
from lcpi.densities.shapes import Normal
from lcpi.densities.transformed import Asinh
from lcpi.formula.encoder import Part
from lcpi.learners.glm.learner import Glm
from lcpi.pipeline.calibration import CalibrationData
from lcpi.pipeline.fitted import FittedModel

if TYPE_CHECKING:
    from statsmodels.genmod.generalized_linear_model import GLMResults

COLUMNS = ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]


def single_glm(fitted: FittedModel) -> Glm | None:
    """The model's regression, if it is a GLM and not part of a mixture."""
    regression = fitted.model.candidates[0].regression
    return regression if isinstance(regression, Glm) and not fitted.model.trials else None


def coefficient_table(fitted: FittedModel, part: Part, alpha: float = 0.05) -> pd.DataFrame:
    """One part's estimates, tests and confidence intervals: by the t law for the mean, normal for log σ²."""
    alpha, glm = probability(alpha, "alpha"), single_glm(fitted)
    if glm is None:
        return pd.DataFrame(columns=COLUMNS, index=pd.Index([], dtype=str), dtype=float)
    linear = glm.part(part)
    estimate = np.where(linear.aliased, np.nan, linear.coefficients)
    error = np.where(linear.aliased, np.nan, np.linalg.norm(linear.root, axis=1))
    df = fitted.row_counts.used - linear.edf.sum() if part == "mean" else 1e12
    statistic, margin = estimate / error, scipy.special.stdtrit(df, 1 - alpha / 2) * error
    p_value = 2 * scipy.special.stdtr(df, -np.abs(statistic))
    columns = estimate, error, statistic, p_value, estimate - margin, estimate + margin
    return pd.DataFrame(dict(zip(COLUMNS, columns, strict=True)), list(fitted.encoder.layout(part).names))


def tidy(fitted: FittedModel, alpha: float) -> pd.DataFrame:
    tables = {part: coefficient_table(fitted, part, alpha) for part in ("mean", "variance")}
    return pd.concat(tables, names=["component", "term"]).reset_index()


def covariance(fitted: FittedModel) -> pd.DataFrame:
    """Of the mean's coefficients; NaN for an aliased one."""
    glm, names = single_glm(fitted), coefficient_table(fitted, "mean").index
    root = np.zeros((0, 0)) if glm is None else np.where(glm.mean.aliased[:, None], np.nan, glm.mean.root)
    return pd.DataFrame(root @ root.T, names, names)


def parameter_count(fitted: FittedModel) -> float:
    """The effective number of parameters, with a t law's degrees of freedom and asinh's unit; NaN if unknown."""
    glm, family = single_glm(fitted), fitted.model.family
    if glm is None or family not in ("normal", "t"):
        return np.nan
    extra = (family == "t") + isinstance(fitted.model.candidates[0].transform, Asinh)
    return float(glm.mean.edf.sum() + glm.variance.edf.sum() + extra)


def statsmodels_results(data: CalibrationData, part: Part) -> "GLMResults":
    """Statsmodels' own fit of an unpenalised part of a normal GLM."""
    glm, candidate = single_glm(data.fitted), data.fitted.model.candidates[0]
    if glm is None or not isinstance(candidate.shape, Normal):
        raise UnavailableError(f'{part}_glm exists only for learner="glm" with family="normal".')
    if glm.part(part).penalised:
        also = ", and give variance= a formula" if part == "variance" else ""
        raise UnavailableError(
            f"the {part} is penalised, so it is no plain GLM. Use cr(x, df=5) in place of s(x){also}, or read tidy()."
        )
    from lcpi.learners.glm.to_statsmodels import statsmodels_fit

    training = data.need_training(f"{part}_glm")
    labeled = training.labeled
    y = labeled.y if candidate.transform is None else candidate.transform.forward(labeled.y)
    return statsmodels_fit(glm, part, labeled.design, y, training.frame.index[training.positions])


def criteria(fitted: FittedModel, llf: float) -> tuple[float, float]:
    """AIC and BIC."""
    count = parameter_count(fitted)
    return 2 * count - 2 * llf, float(np.log(fitted.row_counts.used) * count - 2 * llf)
