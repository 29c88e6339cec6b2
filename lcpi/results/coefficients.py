"""The statsmodels-style side of the results."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lcpi import inference
from lcpi._arrays import FloatArray
from lcpi.results.state import State


class Coefficients(State):
    """A model that is not one GLM has no coefficients: its tables are empty, and its AIC is NaN."""

    @property
    def params(self) -> pd.Series:
        """The mean's coefficients; NaN for an aliased one."""
        return inference.coefficient_table(self._fitted, "mean")["estimate"].rename(None)

    @property
    def bse(self) -> pd.Series:
        """Their standard errors."""
        return inference.coefficient_table(self._fitted, "mean")["std_error"].rename(None)

    @property
    def pvalues(self) -> pd.Series:
        """Their two-sided p-values, from the t law with the residual degrees of freedom."""
        return inference.coefficient_table(self._fitted, "mean")["p_value"].rename(None)

    @property
    def variance_params(self) -> pd.Series:
        """The coefficients of log σ²."""
        return inference.coefficient_table(self._fitted, "variance")["estimate"].rename(None)

    @property
    def variance_bse(self) -> pd.Series:
        """Their standard errors; posterior standard deviations where they are shrunk."""
        return inference.coefficient_table(self._fitted, "variance")["std_error"].rename(None)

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
        return inference.coefficient_table(self._fitted, "mean", alpha)[["conf_low", "conf_high"]].set_axis(
            [0, 1], axis=1
        )

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of the mean's coefficients.

        Returns
        -------
        DataFrame
        """
        return inference.covariance(self._fitted)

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
        return inference.tidy(self._fitted, alpha)

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting the effective degrees of freedom of both parts."""
        return -2 * self.llf + 2 * inference.parameter_count(self._fitted)

    @property
    def bic(self) -> float:
        """Schwarz's criterion, counted likewise."""
        return float(-2 * self.llf + np.log(self.nobs) * inference.parameter_count(self._fitted))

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

    @cached_property
    def mean_glm(self) -> Any:
        """The statsmodels ``GLMResults`` of the mean, for ``t_test``, ``wald_test`` and the rest.

        Only an unpenalised part of a normal GLM has one. Aliased columns are left out.
        """
        return inference.statsmodels_results(self._sources, "mean")

    @cached_property
    def variance_glm(self) -> Any:
        """The statsmodels ``GLMResults`` of log σ²: a Gamma GLM with dispersion 2. It needs ``variance=``."""
        return inference.statsmodels_results(self._sources, "variance")

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.endswith("_glm")}
