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
from lcpi.learners.glm.regression import Glm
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
    """One part's estimates, tests and confidence intervals: by the t law for the mean, normal for log σ².

    Under clusters, both use the t law with one degree of freedom less than there are clusters.
    """
    alpha, glm = probability(alpha, "alpha"), single_glm(fitted)
    if glm is None:
        return pd.DataFrame(columns=COLUMNS, index=pd.Index([], dtype=str), dtype=float)
    linear = glm.part(part)
    estimate = np.where(linear.aliased, np.nan, linear.coefficients)
    error = np.where(linear.aliased, np.nan, linear.standard_errors)
    df = fitted.row_counts.used - linear.edf.sum() - linear.random_edf if part == "mean" else 1e12
    df = min(df, fitted.encoder.study.clusters - 1) if fitted.encoder.study.clusters else df
    statistic, margin = estimate / error, scipy.special.stdtrit(df, 1 - alpha / 2) * error
    p_value = 2 * scipy.special.stdtr(df, -np.abs(statistic))
    columns = estimate, error, statistic, p_value, estimate - margin, estimate + margin
    return pd.DataFrame(dict(zip(COLUMNS, columns, strict=True)), list(fitted.encoder.layout(part).names))


def random_effects_table(fitted: FittedModel) -> pd.DataFrame:
    """Each random effect's standard deviation, as `estimate`, and its number of `levels`."""
    glm, rows = single_glm(fitted), {}
    for prefix, linear in () if glm is None else (("", glm.mean), ("log-variance: ", glm.variance)):
        for effects in linear.random:
            for name, sd in zip(effects.term.names, effects.sd, strict=True):
                rows[prefix + name] = sd, len(effects.effects) - 1
    return pd.DataFrame(list(rows.values()), list(rows), ["estimate", "levels"])


def tidy(fitted: FittedModel, alpha: float) -> pd.DataFrame:
    tables: dict[str, pd.DataFrame] = {
        part: coefficient_table(fitted, part, alpha) for part in ("mean", "variance")
    }
    if len(random := random_effects_table(fitted)):
        tables["random"] = random[["estimate"]].reindex(columns=COLUMNS)
    return pd.concat(tables, names=["component", "term"]).reset_index()


def covariance(fitted: FittedModel) -> pd.DataFrame:
    """Of the mean's coefficients; NaN for an aliased one."""
    glm, names = single_glm(fitted), coefficient_table(fitted, "mean").index
    root = np.zeros((0, 0)) if glm is None else np.where(glm.mean.aliased[:, None], np.nan, glm.mean.root)
    own = 0.0 if glm is None else glm.mean.own_variances
    return pd.DataFrame(root @ root.T + own * np.eye(len(root)), names, names)


def parameter_count(fitted: FittedModel) -> float:
    """The effective number of parameters, with a t law's degrees of freedom and asinh's unit; NaN if unknown."""
    glm, family = single_glm(fitted), fitted.model.family
    if glm is None or family not in ("normal", "t"):
        return np.nan
    extra = (family == "t") + isinstance(fitted.model.candidates[0].transform, Asinh)
    return float(sum(part.edf.sum() + part.random_edf for part in (glm.mean, glm.variance)) + extra)


def statsmodels_results(data: CalibrationData, part: Part) -> "GLMResults":
    """Statsmodels' own fit of an unpenalised part of a normal GLM."""
    glm, candidate = single_glm(data.fitted), data.fitted.model.candidates[0]
    if glm is None or not isinstance(candidate.shape, Normal):
        raise UnavailableError(f'{part}_glm exists only for learner="glm" with family="normal".')
    if glm.mean.random or glm.variance.random:
        raise UnavailableError("a model with random effects is no plain GLM. Read tidy() and cov_params().")
    if glm.part(part).penalised:
        also = ", and give variance= a formula" if part == "variance" else ""
        raise UnavailableError(
            f"the {part} is penalised, so it is no plain GLM. Use cr(x, df=5) in place of s(x){also}, or read tidy()."
        )
    from lcpi.learners.glm.to_statsmodels import statsmodels_fit

    training = data.need_training(f"{part}_glm")
    labeled = training.sample
    sample = labeled if candidate.transform is None else labeled.transformed(candidate.transform)
    return statsmodels_fit(glm, part, sample, training.frame.index[training.positions])


def criteria(fitted: FittedModel, llf: float) -> tuple[float, float]:
    """AIC and BIC."""
    count = parameter_count(fitted)
    return 2 * count - 2 * llf, float(np.log(fitted.row_counts.used) * count - 2 * llf)
