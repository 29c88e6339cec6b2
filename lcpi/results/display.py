"""The side of the results that people look at."""

import os
from typing import Any

import numpy as np
import pandas as pd

from lcpi._checks import probability
from lcpi.display import summary
from lcpi.display.tables import Summary
from lcpi.oracle.model import Model, Oracle
from lcpi.results.coefficients import Coefficients
from lcpi.validation.evaluation import wilson


class Display(Coefficients):
    """Tables, plots and the report. matplotlib is imported on first use, and none of its settings change."""

    def summary(self, alpha: float = 0.05) -> Summary:
        """The target, the cross-validated coverage, the rows used, and the model's tables.

        The first call runs the cross-validation.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the level of the confidence intervals.

        Returns
        -------
        Summary
            It prints as text and shows as HTML; it has ``as_text()``, ``as_html()``, ``as_latex()`` and
            ``tables``.
        """
        return summary.summarise(self._view, probability(alpha, "alpha"))

    def glance(self) -> pd.DataFrame:
        """One row that describes the model, as in R's broom.

        Returns
        -------
        DataFrame
            ``target_length``, ``target_coverage``, ``threshold`` (NaN under `by`), ``mean_length``,
            ``mean_length_se``, ``empty_share``, the cross-validated ``coverage``, ``coverage_low``,
            ``coverage_high`` and ``constant_width_coverage``, then ``nobs``, ``n_unlabeled``, ``llf``, ``aic``,
            ``bic`` and ``converged``.
        """
        rule, tallies = self._rule, self._view.statistics.tallies
        n, _, covered, _, _, constant = np.full(6, np.nan) if tallies is None else tallies.sum(axis=1)
        low, high = wilson(covered, n)
        row = {
            "target_length": rule.target.length or np.nan,
            "target_coverage": rule.target.coverage or np.nan,
            "threshold": np.nan if rule.groups else self.threshold,
            "mean_length": rule.overall_length,
            "mean_length_se": rule.overall_se,
            "empty_share": rule.overall_empty_share,
            "coverage": covered / n,
            "coverage_low": low,
            "coverage_high": high,
            "constant_width_coverage": constant / n,
        }
        names = ("nobs", "n_unlabeled", "llf", "aic", "bic", "converged")
        return pd.DataFrame([row | {name: getattr(self, name) for name in names}])

    def plot(
        self, x: str | None = None, *, ax: Any = None, data: Any = None, oracle: Model | Oracle | None = None
    ) -> Any:
        """Draw the data, the fit and the sets.

        Parameters
        ----------
        x : str, optional
            The predictor on the horizontal axis; the others are held at their mean or commonest level. By
            default, the only predictor; with several, each row's set is drawn, sorted by the fit.
        ax : matplotlib Axes, optional
            Where to draw.
        data : DataFrame, optional
            The rows to show, in place of the training rows. Large frames are thinned.
        oracle : lcpi.simulate.Model or its oracle, optional
            Also draw the best sets of the true model.

        Returns
        -------
        matplotlib Axes
        """
        from lcpi.display.plots.sets import plot_sets

        return plot_sets(self._view, x, ax, data, oracle)

    def plot_tradeoff(self, lengths: Any = None, data: Any = None, *, ax: Any = None) -> Any:
        """Draw coverage against mean length, beside that of constant-width intervals.

        Parameters
        ----------
        lengths, data
            As in `tradeoff`.
        ax : matplotlib Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib Axes
        """
        from lcpi.display.plots.tradeoff import plot_tradeoff

        return plot_tradeoff(self._view, lengths, data, ax)

    def plot_diagnostics(self, *, fig: Any = None) -> Any:
        """Draw four checks on the cross-validated rows.

        They are a quantile plot against the fitted law, scale against location, coverage by the fitted
        standard deviation, and the spread of lengths.

        Parameters
        ----------
        fig : matplotlib Figure, optional
            An empty figure to draw in.

        Returns
        -------
        matplotlib Figure
        """
        from lcpi.display.plots.checks import plot_checks

        return plot_checks(self._view, fig)

    def plot_terms(self, columns: Any = None, *, fig: Any = None) -> Any:
        """Draw each predictor's effect on the mean and on the standard deviation.

        The other predictors are held at their mean or commonest level. A GLM's curves have 95% bands.

        Parameters
        ----------
        columns : str or list of str, optional
            The predictors to show; by default, the first twelve.
        fig : matplotlib Figure, optional
            An empty figure to draw in.

        Returns
        -------
        matplotlib Figure
        """
        from lcpi.display.plots.terms import plot_terms

        return plot_terms(self._view, columns, fig)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML file with the summary, the plots, and what they show.

        Parameters
        ----------
        path : str or path
            The file.
        """
        from lcpi.display.report import write_report

        write_report(self._view, path)

    def __repr__(self) -> str:
        return summary.compact(self._fitted, self._rule).as_text()

    def _repr_html_(self) -> str:
        return summary.compact(self._fitted, self._rule).as_html()
