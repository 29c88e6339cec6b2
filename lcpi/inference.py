"""Coefficient tables, for a model that is one GLM. Any other model's tables are empty."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import scipy

from lcpi._arrays import FloatArray
from lcpi._checks import probability
from lcpi._errors import UnavailableError, warn
from lcpi.densities.shapes import Normal
from lcpi.densities.transformed import Asinh
from lcpi.formula.encoder import PARTS, Part
from lcpi.formula.layout import Layout
from lcpi.linear.predictor import Coefficients, LinearPredictor, joint_statistic
from lcpi.pipeline.calibration import CalibrationData
from lcpi.pipeline.fitted import FittedModel
from lcpi.random_effects import correlation_table, random_effects_table

if TYPE_CHECKING:
    from statsmodels.genmod.generalized_linear_model import GLMResults

NORMAL_DF = 1e12  # at which the t law is the normal
COLUMNS = ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]


def _df_of_study(fitted: FittedModel, glm: Coefficients) -> float | None:
    return fitted.encoder.study.scope.test_df if glm.cov_type is None else None


def residual_df(fitted: FittedModel, glm: Coefficients, part: Part) -> float:
    """Of a part's tests: they use the t law for the mean, and the normal for log σ² and for counts.

    With clustered errors, both use the t law with one degree of freedom less than there are clusters.
    """
    rows = fitted.row_counts.used - sum(fitted.description.piles.values())
    df = rows - glm.mean.edf.sum() - glm.mean.random_edf if part == "mean" and glm.has_t_tests else NORMAL_DF
    return float(min(df, _df_of_study(fitted, glm) or df))


def has_satterthwaite(fitted: FittedModel, glm: Coefficients, part: Part) -> bool:
    """Clustered errors have degrees of freedom of their own."""
    return glm.part(part).dfs is not None and not _df_of_study(fitted, glm)


def coefficient_dfs(fitted: FittedModel, glm: Coefficients, part: Part) -> FloatArray:
    dfs = glm.part(part).dfs
    if dfs is not None and has_satterthwaite(fitted, glm, part):
        return dfs
    return np.full(len(glm.part(part).coefficients), residual_df(fitted, glm, part))


def coefficient_table(fitted: FittedModel, part: Part, alpha: float = 0.05) -> pd.DataFrame:
    """One part's estimates, tests and confidence intervals."""
    alpha = probability(alpha, "alpha")
    glm = fitted.model.coefficients()
    if glm is None or not len(glm.part(part).coefficients):
        return pd.DataFrame(columns=COLUMNS, index=pd.Index([], dtype=str), dtype=float)
    linear = glm.part(part)
    estimate = np.where(linear.aliased, np.nan, linear.coefficients)
    error = np.where(linear.aliased, np.nan, linear.standard_errors)
    df = coefficient_dfs(fitted, glm, part)
    statistic = estimate / error
    margin = scipy.special.stdtrit(df, 1 - alpha / 2) * error
    p_value = 2 * scipy.special.stdtr(df, -np.abs(statistic))
    columns = estimate, error, statistic, p_value, estimate - margin, estimate + margin
    return pd.DataFrame(dict(zip(COLUMNS, columns, strict=True)), list(fitted.encoder.layout(part).names))


def tidy(fitted: FittedModel, alpha: float) -> pd.DataFrame:
    tables: dict[str, pd.DataFrame] = {
        part: coefficient_table(fitted, part, alpha) for part in ("mean", "variance")
    }
    if len(random := random_effects_table(fitted)):
        tables["random"] = random[["estimate"]].reindex(columns=COLUMNS)
    tables["correlation"] = correlation_table(fitted).reindex(columns=COLUMNS)
    tables = {name: table for name, table in tables.items() if len(table) or name == "mean"}
    return pd.concat(tables, names=["component", "term"]).reset_index()


def _term_test(linear: LinearPredictor, layout: Layout, term: str) -> tuple[float, float]:
    """A term's χ² statistic and its degrees of freedom."""
    columns = np.array(layout.terms) == term
    if term in linear.smooths:
        return linear.smooths[term].statistic(linear.coefficients[columns], linear.root[columns])
    if layout.smooth[columns].any():
        warn(f"this saved model lacks what the test of {term!r} needs. Fit it again.")
        return np.nan, np.nan
    columns &= ~linear.aliased
    if not columns.any():
        return np.nan, 0.0
    own = np.broadcast_to(linear.own_variances, len(columns))[columns]
    statistic = joint_statistic(linear.coefficients[columns], linear.root[columns], own)
    if np.isnan(statistic):
        warn(
            f"{term!r} cannot be tested: its covariance is singular, as with few clusters or an infinite estimate."
        )
    return statistic, float(columns.sum())


def wald_tests(fitted: FittedModel) -> pd.DataFrame:
    """An F test of each term where the coefficients have t tests, and a χ² test where they have z tests."""
    if (glm := fitted.model.coefficients()) is None:
        raise UnavailableError(
            'wald_test_terms needs coefficients, which only learner="glm" has, and not with family="auto". '
            "Use lcpi.compare on fits with and without the term."
        )
    rows = []
    for part in PARTS:
        layout = fitted.encoder.layout(part)
        spare = residual_df(fitted, glm, part)
        for term in dict.fromkeys(layout.terms if len(glm.part(part).coefficients) else ()):
            statistic, df = _term_test(glm.part(part), layout, term)
            if has_satterthwaite(fitted, glm, part):
                spare = glm.part(part).term_dfs[term]
            if spare < NORMAL_DF and df:
                rows.append((part, term, df, statistic / df, scipy.special.fdtrc(df, spare, statistic / df)))
            else:
                rows.append((part, term, df, statistic, scipy.special.chdtrc(df, statistic)))
    return pd.DataFrame(rows, columns=["component", "term", "df", "statistic", "p_value"])


def covariance(fitted: FittedModel) -> pd.DataFrame:
    """Of the mean's coefficients; NaN for an aliased one."""
    glm = fitted.model.coefficients()
    names = coefficient_table(fitted, "mean").index
    root = np.zeros((0, 0)) if glm is None else np.where(glm.mean.aliased[:, None], np.nan, glm.mean.root)
    own = 0.0 if glm is None else glm.mean.own_variances
    return pd.DataFrame(root @ root.T + own * np.eye(len(root)), names, names)


def parameter_count(fitted: FittedModel) -> float:
    """The effective number of parameters, with a t law's degrees of freedom and asinh's unit; NaN if unknown."""
    glm, described = fitted.model.coefficients(), fitted.description
    if glm is None or described.family is None:
        return np.nan
    extra = described.family.parameters + int(isinstance(described.transform, Asinh))
    return float(sum(part.edf.sum() + _random_parameters(part) for part in (glm.mean, glm.variance)) + extra)


def _random_parameters(linear: LinearPredictor) -> float:
    """Their variances and correlations. The likelihood in files before version 7 is given the effects themselves."""
    if any(effects.prior is None for effects in linear.random):
        return linear.random_edf
    rates = sum(effects.term.time is not None for effects in linear.random)
    return rates + sum(size * (size + 1) / 2 for effects in linear.random for size in effects.term.sizes)


def statsmodels_results(data: CalibrationData, part: Part) -> "GLMResults":
    """Statsmodels' own fit of an unpenalised part of a normal GLM."""
    glm = data.fitted.model.coefficients()
    described = data.fitted.description
    if glm is None or not isinstance(described.shape, Normal):
        raise UnavailableError(f'{part}_glm exists only for learner="glm" with family="normal".')
    if glm.mean.random or glm.variance.random:
        raise UnavailableError("a model with random effects is no plain GLM. Read tidy() and cov_params().")
    if glm.part(part).penalised:
        also = ", and give variance= a formula" if part == "variance" else ""
        raise UnavailableError(
            f"the {part} is penalised, so it is no plain GLM. Use cr(x, df=5) in place of s(x){also}, or read tidy()."
        )
    from lcpi.learners.glm.to_statsmodels import statsmodels_fit

    training = data.need_rows_in_memory(f"{part}_glm")
    labeled = training.sample
    sample = labeled if described.transform is None else labeled.transformed(described.transform)
    return statsmodels_fit(glm, part, sample, training.frame.index[training.positions])


def criteria(fitted: FittedModel, llf: float) -> tuple[float, float]:
    """AIC and BIC."""
    count = parameter_count(fitted)
    return 2 * count - 2 * llf, float(np.log(fitted.row_counts.used) * count - 2 * llf)
