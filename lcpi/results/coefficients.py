"""The statsmodels-style side of the results."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy

from lcpi._arrays import FloatArray
from lcpi._checks import probability
from lcpi._errors import UnavailableError
from lcpi.densities.shapes import Normal
from lcpi.learners.glm.learner import Glm, LinearPredictor
from lcpi.learners.glm.to_statsmodels import statsmodels_twin
from lcpi.results.state import State

COLUMNS = ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]


class Coefficients(State):
    """A model that is not one GLM has no coefficients: its tables are empty, and its AIC is NaN."""

    @property
    def _glm(self) -> Glm | None:
        model = self._fitted.model
        regression = model.candidates[0].regression
        return regression if isinstance(regression, Glm) and not model.trials else None

    def _linear(self, part: str) -> LinearPredictor | None:
        return getattr(self._glm, part, None)

    def _table(self, part: str, alpha: float = 0.05) -> pd.DataFrame:
        alpha, linear = probability(alpha, "alpha"), self._linear(part)
        if linear is None:
            return pd.DataFrame(columns=COLUMNS, index=pd.Index([], dtype=str), dtype=float)
        estimate = np.where(linear.aliased, np.nan, linear.coefficients)
        error = np.where(linear.aliased, np.nan, np.linalg.norm(linear.root, axis=1))
        df = self.nobs - linear.edf.sum() if part == "mean" else 1e12  # t for the mean, normal for log σ²
        statistic, reach = estimate / error, scipy.special.stdtrit(df, 1 - alpha / 2) * error
        columns = (
            estimate,
            error,
            statistic,
            2 * scipy.special.stdtr(df, -np.abs(statistic)),
            estimate - reach,
            estimate + reach,
        )
        encoder = self._fitted.encoder
        return pd.DataFrame(
            dict(zip(COLUMNS, columns, strict=True)), list(encoder.layouts[encoder.parts[part]].names)
        )

    @property
    def params(self) -> pd.Series:
        """The mean's coefficients; NaN for an aliased one."""
        return self._table("mean")["estimate"].rename(None)

    @property
    def bse(self) -> pd.Series:
        """Their standard errors."""
        return self._table("mean")["std_error"].rename(None)

    @property
    def pvalues(self) -> pd.Series:
        """Their two-sided p-values, from the t law with the residual degrees of freedom."""
        return self._table("mean")["p_value"].rename(None)

    @property
    def variance_params(self) -> pd.Series:
        """The coefficients of log σ²."""
        return self._table("variance")["estimate"].rename(None)

    @property
    def variance_bse(self) -> pd.Series:
        """Their standard errors; posterior standard deviations where they are shrunk."""
        return self._table("variance")["std_error"].rename(None)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals for the mean's coefficients.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus their level.

        Returns
        -------
        DataFrame
            The lower and upper ends, in columns 0 and 1 as in statsmodels.
        """
        return self._table("mean", alpha)[["conf_low", "conf_high"]].set_axis([0, 1], axis=1)

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of the mean's coefficients.

        Returns
        -------
        DataFrame
        """
        linear, names = self._linear("mean"), self.params.index
        root = np.zeros((0, 0)) if linear is None else np.where(linear.aliased[:, None], np.nan, linear.root)
        return pd.DataFrame(root @ root.T, names, names)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row for each coefficient, as in R's broom.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the level of the confidence intervals.

        Returns
        -------
        DataFrame
            ``component`` (``"mean"`` or ``"variance"``), ``term``, ``estimate``, ``std_error``,
            ``statistic``, ``p_value``, ``conf_low`` and ``conf_high``.
        """
        tables = {part: self._table(part, alpha) for part in ("mean", "variance")}
        return pd.concat(tables, names=["component", "term"]).reset_index()

    def _parameters(self) -> float:
        """The effective number; NaN where it is not defined."""
        glm, candidate = self._glm, self._fitted.model.candidates[0]
        if glm is None or self._fitted.model.noise == "empirical":
            return np.nan
        extra = (not isinstance(candidate.shape, Normal)) + (
            getattr(candidate.transform, "name", "") == "asinh"
        )
        return float(glm.mean.edf.sum() + glm.variance.edf.sum() + extra)

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting the effective degrees of freedom of both parts."""
        return -2 * self.llf + 2 * self._parameters()

    @property
    def bic(self) -> float:
        """Schwarz's criterion, counted likewise."""
        return float(-2 * self.llf + np.log(self.nobs) * self._parameters())

    def _on_labeled(self, name: str) -> tuple[pd.Series, FloatArray, FloatArray]:
        training = self._sources.need_training(name)
        moments = [block.batch.density.moments() for block in training.in_sample.blocks]
        mean, sd = (np.concatenate(parts) for parts in zip(*moments, strict=True))
        return pd.Series(mean, training.frame.index[training.positions]), training.labeled.y, sd

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted mean of each row that the model was fitted to."""
        return self._on_labeled("fittedvalues")[0]

    @property
    def resid(self) -> pd.Series:
        """The response minus the fitted mean."""
        mean, y, _ = self._on_labeled("resid")
        return y - mean

    @property
    def resid_pearson(self) -> pd.Series:
        """The residuals over the fitted standard deviations."""
        mean, y, sd = self._on_labeled("resid_pearson")
        return (y - mean) / sd

    def _twin(self, part: str) -> Any:
        glm, candidate = self._glm, self._fitted.model.candidates[0]
        if glm is None or not isinstance(candidate.shape, Normal):
            raise UnavailableError(f'{part}_glm exists only for learner="glm" with family="normal".')
        if getattr(glm, part).penalised:
            remedy = "Use cr(x, df=5) in place of s(x)" + (
                ", and give variance= a formula" if part == "variance" else ""
            )
            raise UnavailableError(
                f"the {part} is penalised, so it is no plain GLM. {remedy}, or read tidy()."
            )
        labeled = self._sources.need_training(f"{part}_glm").labeled
        y = labeled.y if candidate.transform is None else candidate.transform.forward(labeled.y)
        return statsmodels_twin(glm, part, labeled.design, y)

    @cached_property
    def mean_glm(self) -> Any:
        """The statsmodels ``GLMResults`` of the mean, for ``t_test``, ``wald_test`` and the rest.

        Only an unpenalised part of a normal GLM has one. Aliased columns are left out.
        """
        return self._twin("mean")

    @cached_property
    def variance_glm(self) -> Any:
        """The statsmodels ``GLMResults`` of log σ²: a Gamma GLM with dispersion 2. It needs ``variance=``."""
        return self._twin("variance")

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.endswith("_glm")}
