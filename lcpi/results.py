"""`Results`: the public face of a fit. It documents each method, and leaves the work to the earlier stages."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, overload

import numpy as np
import pandas as pd

from lcpi import inference, random_effects
from lcpi._arrays import FloatArray, Numbers
from lcpi._checks import flag, probability
from lcpi._errors import LcpiError
from lcpi._records import UserValue
from lcpi.arguments import calibration_share, checked_target, column_name, methods_naming_ours
from lcpi.data.frames import FrameLike, LazyFrame, as_frame, is_dask, snapshot
from lcpi.data.lengths import Length, Lengths
from lcpi.display import summary
from lcpi.display.tables import Summary
from lcpi.display.view import ResultsView
from lcpi.oracle.model import Model, Oracle
from lcpi.pipeline import distribution as laws
from lcpi.pipeline import prediction
from lcpi.pipeline.after import given_after
from lcpi.pipeline.calibration import CalibrationData, find_rule
from lcpi.pipeline.fitted import FittedModel, LocalRows
from lcpi.pipeline.later_rows import moved_on, warn_of_wild_rows
from lcpi.pipeline.response_type import ResponseType, with_mean_lengths
from lcpi.pipeline.updating import updated_rule
from lcpi.rules.grid import Grid
from lcpi.rules.rule import Rule
from lcpi.sets.windows.options import Window
from lcpi.storage import archive
from lcpi.storage.files import FileName
from lcpi.validation import evaluation
from lcpi.validation.claims import warn_of_misleading_sets
from lcpi.validation.oracle_distance import distance_to_oracle
from lcpi.validation.statistics import LazyStatistics, SummaryStatistics, updated_statistics
from lcpi.validation.tradeoff import tradeoff

if TYPE_CHECKING:
    import dask.dataframe as dd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from statsmodels.genmod.generalized_linear_model import GLMResults


class _Same:
    def __repr__(self) -> str:
        return "<same>"


SAME: Any = _Same()  # the default of an option that carries over; it passes for any type


@methods_naming_ours
class Results:
    """A fitted model and its threshold, as `lcpi.fit` and `lcpi.load` give them.

    Results never change: `calibrate` and `update` return new ones. They can be pickled and deep-copied, training rows
    included; `save` writes a lasting file without those.

    Examples
    --------
    >>> import lcpi
    >>> model = lcpi.simulate.paper_model(d=1)
    >>> res = lcpi.fit("y ~ s(x1)", model.sample(500, rng=1), length=1.0)
    >>> round(float(res.evaluate(model.sample(20_000, rng=2))["coverage"].iloc[0]), 1)
    0.9
    >>> round(res.calibrate(length=0.5).mean_length, 6)
    0.5
    """

    def __init__(
        self,
        data: CalibrationData,
        rule: Rule,
        statistics: SummaryStatistics | None = None,
        llf: float | None = None,
    ) -> None:
        self._data, self._fitted, self._rule = data, data.fitted, rule
        self._lazy = LazyStatistics(data, rule, statistics, llf if statistics is None else statistics.llf)
        self._view = ResultsView(data, rule, self._lazy)

    def _frame(self, data: FrameLike, method: str) -> pd.DataFrame:
        if data is None:
            return self._data.need_rows_in_memory(f"{method}() without data", "Give it a frame").frame
        return as_frame(data)

    def _given_or_lazy(self, data: FrameLike) -> FrameLike:
        """Without data, the Dask frame that was given to `fit`, if one was."""
        return self._data.all_rows.frame if data is None and self._data.all_rows is not None else data

    def _model_for(self, frame: FrameLike, after: UserValue) -> FittedModel:
        return given_after(self._fitted, self._rule, after, frame)

    def _per_group(self, values: FloatArray, name: str) -> float | pd.Series:
        if (by := self._rule.target.by) is None:
            return float(values[0])
        return pd.Series(values, pd.Index(self._rule.groups, name=by), name=name, copy=True)

    def _with_mean_lengths(self, table: pd.DataFrame, *names: str) -> pd.DataFrame:
        return with_mean_lengths(self._fitted.encoder, self._rule.set_family.is_relative, table, names)

    def _lengths_per_group(self, values: FloatArray, name: str) -> UserValue:
        table = self._with_mean_lengths(pd.Series(self._per_group(values, name), name=name).to_frame(), name)
        return table[name] if self._rule.target.by else table[name].item()

    def _fitted_rows(self, attribute: str) -> pd.DataFrame:
        training = self._data.need_rows_in_memory(attribute)
        shown_as = ResponseType.of(self._fitted.encoder, self._rule, training.frame.iloc[training.positions])
        return shown_as.table(training.residuals, ["fit"], ["residual"])

    @overload
    def predict(
        self,
        data: pd.DataFrame | Mapping[str, object] | None = None,
        probability: bool = False,
        *,
        timedelta: bool = False,
        after: UserValue = None,
    ) -> pd.DataFrame: ...
    @overload
    def predict(
        self, data: LazyFrame, probability: bool = False, *, timedelta: bool = False, after: UserValue = None
    ) -> "dd.DataFrame": ...
    @overload
    def predict(
        self, data: object, probability: bool = False, *, timedelta: bool = False, after: UserValue = None
    ) -> pd.DataFrame: ...
    def predict(
        self,
        data: FrameLike = None,
        probability: bool = False,
        *,
        timedelta: bool = False,
        after: UserValue = None,
    ) -> "pd.DataFrame | dd.DataFrame":
        """The interval of each row.

        Parameters
        ----------
        data : DataFrame, optional
            The predictors; by default, the frame given to `fit`. A Dask frame gives a lazy Dask frame.
        probability : bool, default False
            Add the column ``probability``: the chance, under the fitted law, that the row's set holds its outcome.
        timedelta : bool, default False
            For a duration: give ``Timedelta`` columns, in place of numbers of days. Under `since`, they are the
            times from it.
        after : str, value or array, optional
            What the response is known to exceed: a column's name, one value, or one for each row. It is in the
            response's own terms, so under `since` it can be the time now. Each row gets its law given that, at the
            same λ.

        Returns
        -------
        DataFrame
            One row for each input row, with its index:

            - ``fit``, ``sd``: the mean and the standard deviation of the fitted law;
            - ``lower``, ``upper``: the ends of the set, or its hull if it has several pieces; NaN if it is empty;
            - ``length``: the total length of its pieces;
            - ``pieces``: 1 for an interval, 0 for an empty set, and missing where a predictor is;
            - ``extrapolated``: whether a predictor lies outside its labeled range, or a group is unexpectedly new;
              or whether `after` is so late that the law gave it under a 1% chance, or few fitted rows got so far.

        Warns
        -----
        EmptyIntervalWarning
            If some sets are empty.
        """
        probability = flag(probability, "probability")
        data = self._given_or_lazy(data)
        timedelta = flag(timedelta, "timedelta")
        if is_dask(data):
            return prediction.predict_lazily(
                self._model_for(data, after), self._rule, data, probability, timedelta
            )
        frame = self._frame(data, "predict")
        return prediction.predict(self._model_for(frame, after), self._rule, frame, probability, timedelta)

    def distribution(self, data: FrameLike = None, *, after: UserValue = None) -> laws.Distribution:
        """Each row's fitted law, with SciPy's names. Mass beyond `bounds` sits on the bound.

        Parameters
        ----------
        data : DataFrame, optional
            The predictors; by default, the frame given to `fit`.
        after : str, value or array, optional
            As in `predict`.

        Returns
        -------
        Distribution
            Its ``cdf``, ``sf``, ``ppf``, ``pdf`` and ``logpdf`` (``pmf`` and ``logpmf`` if it is discrete) take
            one number, or one for each row, and give a Series. ``rvs(size=1, random_state=None)`` gives a frame.
        """
        frame = self._frame(data, "distribution")
        return laws.Distribution(self._model_for(frame, after), self._rule, frame)

    @overload
    def predict_quantiles(
        self,
        data: pd.DataFrame | Mapping[str, object] | None = None,
        q: Numbers = ...,
        *,
        timedelta: bool = False,
        after: UserValue = None,
    ) -> pd.DataFrame: ...
    @overload
    def predict_quantiles(
        self, data: LazyFrame, q: Numbers = ..., *, timedelta: bool = False, after: UserValue = None
    ) -> "dd.DataFrame": ...
    @overload
    def predict_quantiles(
        self, data: object, q: Numbers = ..., *, timedelta: bool = False, after: UserValue = None
    ) -> pd.DataFrame: ...
    def predict_quantiles(
        self,
        data: FrameLike = None,
        q: Numbers = (0.05, 0.5, 0.95),
        *,
        timedelta: bool = False,
        after: UserValue = None,
    ) -> "pd.DataFrame | dd.DataFrame":
        """Quantiles of each row's fitted law. They never cross, and do not depend on the target.

        Parameters
        ----------
        data : DataFrame, optional
            The predictors; by default, the frame given to `fit`. A Dask frame gives a lazy Dask frame.
        q : float or sequence of float, default (0.05, 0.5, 0.95)
            The levels.
        timedelta : bool, default False
            For a duration: give ``Timedelta`` columns, in place of numbers of days. Under `since`, they are the
            times from it.
        after : str, value or array, optional
            As in `predict`.

        Returns
        -------
        DataFrame
            One column for each level, labelled by that number.
        """
        levels = laws.checked_levels(q, "q")
        data = self._given_or_lazy(data)
        timedelta = flag(timedelta, "timedelta")
        self._lazy.warn_of_light_tails(levels)
        if is_dask(data):
            return laws.quantiles_lazily(self._model_for(data, after), self._rule, levels, data, timedelta)
        frame = self._frame(data, "predict_quantiles")
        return laws.quantiles(self._model_for(frame, after), self._rule, levels, frame, timedelta)

    def z_scores(self, data: FrameLike = None) -> pd.Series:
        """Each response as a normal score, as on a growth chart: Φ⁻¹ of its cdf.

        Where the cdf jumps (at a count, a point mass or a bound), the score is drawn within the jump, from the
        fit's seed. So is a censored row's, within its interval.

        Parameters
        ----------
        data : DataFrame, optional
            The predictors and the response; by default, the frame given to `fit`. A learner that memorises its
            rows gives those too small scores.

        Returns
        -------
        Series
            Standard normal, if the law is right.
        """
        return laws.z_scores(self._fitted, self._rule, self._frame(data, "z_scores"))

    def predict_sets(
        self, data: FrameLike = None, *, timedelta: bool = False, after: UserValue = None
    ) -> pd.DataFrame:
        """The pieces of each row's set.

        Parameters
        ----------
        data : DataFrame, optional
            The predictors; by default, the frame given to `fit`.
        timedelta : bool, default False
            For a duration: give ``Timedelta`` columns, in place of numbers of days. Under `since`, they are the
            times from it.
        after : str, value or array, optional
            As in `predict`.

        Returns
        -------
        DataFrame
            One row for each piece: ``row`` (the position in `data`), ``lower`` and ``upper``. An empty set
            has no pieces, nor has a row with a missing predictor.
        """
        frame = self._frame(data, "predict_sets")
        return prediction.predict_sets(
            self._model_for(frame, after), self._rule, frame, flag(timedelta, "timedelta")
        )

    @overload
    def covers(self, data: pd.DataFrame | Mapping[str, object], *, after: UserValue = None) -> pd.Series: ...
    @overload
    def covers(self, data: LazyFrame, *, after: UserValue = None) -> "dd.Series": ...
    @overload
    def covers(self, data: object, *, after: UserValue = None) -> pd.Series: ...
    def covers(self, data: FrameLike, *, after: UserValue = None) -> "pd.Series | dd.Series":
        """Whether each row's response is in its set.

        Parameters
        ----------
        data : DataFrame
            The predictors and the response. A Dask frame gives a lazy Series.
        after : str, value or array, optional
            As in `predict`. A row that had ended by then is missing.

        Returns
        -------
        Series
            Nullable booleans, missing where the response or a predictor is, or where censoring hides the answer.
        """
        if is_dask(data):
            return evaluation.covers_lazily(self._model_for(data, after), self._rule, data)
        frame = as_frame(data)
        return evaluation.covers(self._model_for(frame, after), self._rule, frame)

    def evaluate(
        self, data: FrameLike = None, *, by: str | None = None, after: UserValue = None
    ) -> pd.DataFrame:
        """The coverage and the mean length.

        Parameters
        ----------
        data : DataFrame, optional
            Labeled rows that the fit has not seen; it may be a Dask frame. Without it the figures are
            cross-validated on the labeled rows.
        by : str, optional
            A column, for one row of figures in each of its groups.
        after : str, value or array, optional
            As in `predict`. Rows that had ended by then are left out, with a warning that counts them. It needs `data`.

        Returns
        -------
        DataFrame
            ``n``, ``mean_length``, ``coverage``, its 95% Wilson interval ``coverage_low`` and
            ``coverage_high``, ``error_rate`` and ``empty_share``. The groups are the index. Under `window`,
            ``below`` and ``above`` are the shares of outcomes on each side; for an empty window, of its fit.
        """
        by = column_name(by, "by")
        if data is None and after is not None:
            raise LcpiError("evaluate(after=) needs data: labeled rows that the fit has not seen.")
        if data is None:
            return self._with_mean_lengths(self._lazy.coverage_table(by), "mean_length")
        data = data if is_dask(data) else as_frame(data)
        table = evaluation.evaluate(self._model_for(data, after), self._rule, data, by)
        return self._with_mean_lengths(table, "mean_length")

    def tradeoff(self, lengths: Lengths | None = None, data: FrameLike = None) -> pd.DataFrame:
        """The coverage at other mean lengths, without refitting for each.

        Parameters
        ----------
        lengths : sequence of float or str, optional
            By default, round steps up to a coverage near 1, and the length of these results. They may be
            percentages, such as ``["10%", "20%"]``, which the table gives as shares.
        data : DataFrame, optional
            Labeled rows on which to measure the coverage. Without it, it is cross-validated. Under `time`, past
            forecasts then reach as many standard deviations as the length does now, so their own lengths may differ.

        Returns
        -------
        DataFrame
            One row for each length: ``length``, ``threshold`` (NaN under `by`, where each group has its own),
            ``coverage``, ``coverage_low``, ``coverage_high``, ``model_coverage`` (what the fitted law
            expects), ``constant_width_coverage`` (of each row's most probable single interval of that length) and
            ``empty_share``.
        """
        table, set_family = tradeoff(self._data, self._rule, lengths, data)
        return with_mean_lengths(self._fitted.encoder, set_family.is_relative, table, ["length"])

    def calibrate(
        self,
        *,
        length: Length | None = None,
        coverage: float | None = None,
        unlabeled: FrameLike = SAME,
        bounds: tuple[Length | None, Length | None] | None = SAME,
        min_length: Length = SAME,
        max_length: Length | None = SAME,
        by: str | None = SAME,
        calibration: FrameLike = SAME,
        two_stage: bool = SAME,
        grid: Grid | None = SAME,
        min_probability: float | None = SAME,
        window: Window | None = SAME,
        importance: str | None = SAME,
    ) -> "Results":
        """New results from the same fitted model, with another threshold.

        Options that are not given carry over, and None clears one. A `length` replaces an earlier
        `coverage`, and the reverse.

        Parameters
        ----------
        length, coverage, bounds, min_length, max_length, min_probability, window, importance, by, two_stage, grid
            As in `lcpi.fit`.
        unlabeled, calibration
            As in `lcpi.fit`. A calibration share can only be chosen at the fit. A loaded model holds no rows,
            so it needs `unlabeled` for a length and `calibration` for a coverage.

        Returns
        -------
        Results
        """
        options = self._rule.target.options()
        if length is not None or coverage is not None:
            options |= {
                "length": length,
                "coverage": coverage,
                "two_stage": options["two_stage"] and length is None,
            }
        given: dict[str, object] = {
            "bounds": bounds,
            "min_length": min_length,
            "max_length": max_length,
            "by": by,
        }
        given |= {
            "two_stage": two_stage,
            "grid": grid,
            "min_probability": min_probability,
            "importance": importance,
            "window": window,
        }
        target = checked_target(
            **options | {name: value for name, value in given.items() if value is not SAME},
            durations=self._fitted.encoder.response.is_duration,
        )
        rows = self._data if unlabeled is SAME else self._data.with_unlabeled(unlabeled)
        if calibration is not SAME:
            calibration_share(calibration, target)
            rows = rows.with_calibration(calibration)
        rule = find_rule(rows, target)
        warn_of_misleading_sets(rows, rule)
        return Results(rows, rule, llf=self._lazy.known_llf)

    def update(self, data: FrameLike) -> "Results":
        """New results whose λ has learnt from a batch of later rows. The model is not fitted again.

        Predict each batch first, and then learn from it. Over all the batches, the coverage or the mean length then
        tends to its target, however the rows drift. With ``ar()``, the outcomes also move each unit's state, with the
        parameters held, and a new unit gets one. Rows must then come once, and in order of time.

        Parameters
        ----------
        data : DataFrame
            Any number of rows. Under a coverage they need the response; under a length they do not.

        Returns
        -------
        Results
            Their `mean_length` is that of this batch at the new λ. `calibrate` starts afresh.
        """
        frame = snapshot(data)
        if not len(frame):
            return self
        fitted = moved_on(self._fitted, frame)
        # It knows the batch's new units, but not yet their outcomes.
        before = replace(self._fitted, encoder=replace(self._fitted.encoder, factors=fitted.encoder.factors))
        if fitted is not self._fitted:
            warn_of_wild_rows(before, self._rule, frame)
        rows = LocalRows.of(before, frame, "data", labeled=self._rule.target.coverage is not None)
        if (rule := updated_rule(self._rule, rows)) is None and fitted is self._fitted:
            return self
        moved, rule = replace(self._data, fitted=fitted), rule or self._rule
        return Results(moved, rule, updated_statistics(replace(self._data, unlabeled=rows), rule, self.llf))

    def oracle_diagnostics(self, model: Model) -> pd.Series:
        """How far the sets are from the best ones, when the true model is known.

        Integrals over y are exact, and those over x use one fixed sample of the model's predictors. The
        oracle holds the same length, or the same coverage, with no limits and no groups.

        Parameters
        ----------
        model : lcpi.simulate.Model
            The model that the data came from.

        Returns
        -------
        Series
            ``mean_length``, ``error_rate``, ``oracle_error_rate``, ``risk`` (the error rate plus the oracle's
            λ times the mean length), ``excess_risk`` (over the oracle's) and ``symmetric_difference`` (the
            expected length of what is in one set but not the other).
        """
        return distance_to_oracle(self._fitted, self._rule, model)

    def save(self, path: FileName) -> None:
        """Write a file that `lcpi.load` opens in this and every later version.

        The file is plain data, and holds no training rows unless the learner is its data (kNN, forests and
        ``"auto"``). It holds the summary, so cross-validation runs now if it has not yet. An existing file is
        replaced only once the new one is complete.

        Parameters
        ----------
        path : str or path
            The file; ``.lcpi`` is the usual ending.
        """
        archive.save(path, lambda: archive.Saved(self._fitted, self._rule, self._view.statistics))

    def summary(self, alpha: float = 0.05) -> Summary:
        """The answer in words; then its figures, what to try next, and the model's tables.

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
        return self._with_mean_lengths(
            summary.glance(self._view), "target_length", "mean_length", "mean_length_se"
        )

    @overload
    def plot(
        self,
        x: str | None = None,
        *,
        ax: "Axes | None" = None,
        data: FrameLike = None,
        oracle: Model | Oracle | None = None,
        at: Mapping[str, object] | None = None,
        facet: None = None,
        quantiles: Numbers | None = None,
    ) -> "Axes": ...
    @overload
    def plot(self, x: str | None = None, *, facet: str, **options: UserValue) -> np.ndarray: ...
    def plot(  # type: ignore[misc]
        self,
        x: str | None = None,
        *,
        ax: "Axes | None" = None,
        data: FrameLike = None,
        oracle: Model | Oracle | None = None,
        at: Mapping[str, object] | None = None,
        facet: str | None = None,
        quantiles: Numbers | None = None,
    ) -> "Axes | np.ndarray":
        """Draw the data, the fit and the sets.

        Parameters
        ----------
        x : str, optional
            The predictor on the horizontal axis; the others are held at typical values of the rows shown. By
            default it is the time, if the model has one, and otherwise the only predictor. With several, each row's
            set is drawn, sorted by the fit. Rows of several known groups each get their own set, in place of a band.
        ax : matplotlib Axes, optional
            Where to draw.
        data : DataFrame, optional
            The rows to show, in place of the training rows. Large frames are thinned.
        oracle : lcpi.simulate.Model or its oracle, optional
            Also draw the best sets of the true model.
        at : dict, optional
            Values at which to hold other predictors. To hold a group is to show only its rows.
        facet : str, optional
            A column, for one panel for each of its levels, up to 36. `ax`, if given, is then one Axes for each.
        quantiles : sequence of float, optional
            Levels at which to add centile curves, such as ``[0.03, 0.5, 0.97]``.

        Returns
        -------
        matplotlib Axes
            With `facet`, an array of them.
        """
        from lcpi.display.plots.sets import plot_sets

        return plot_sets(self._view, x, ax, data, oracle, at, facet, quantiles)

    def plot_tradeoff(
        self, lengths: Lengths | None = None, data: FrameLike = None, *, ax: "Axes | None" = None
    ) -> "Axes":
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
        from lcpi.display.plots.checks import plot_tradeoff

        return plot_tradeoff(self._view, lengths, data, ax)

    def plot_diagnostics(self, *, fig: "Figure | None" = None) -> "Figure":
        """Draw five checks on the cross-validated rows.

        They are a quantile plot against the fitted law, scale against location, coverage by the fitted
        standard deviation, the spread of lengths, and the probability claimed against the share covered.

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

    def plot_terms(
        self, columns: str | Iterable[str] | None = None, *, fig: "Figure | None" = None
    ) -> "Figure":
        """Draw each predictor's effect on the mean and on the standard deviation.

        The other predictors are held at typical values. A GLM's curves have 95% bands. Random effects are drawn as
        sorted 95% intervals.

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

    def report(self, path: FileName) -> None:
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

    @property
    def threshold(self) -> float | pd.Series:
        """λ, the price of length: a set is where the density is at least this. A Series under `by`.

        Under a plain ``Window()``, it is the chance in each tail.
        """
        return self._per_group(np.exp(self._rule.log_threshold), "threshold")

    @property
    def log_threshold(self) -> float | pd.Series:
        """The logarithm of λ, which does not underflow for long intervals. A Series under `by`."""
        return self._per_group(self._rule.log_threshold, "log_threshold")

    @property
    def mean_length(self) -> float | pd.Series:
        """The mean length on the unlabeled rows. A Series under `by`.

        For a percentage it is a share, and for a time under `since` a ``Timedelta``.
        """
        return self._lengths_per_group(self._rule.mean_length, "mean_length")

    @property
    def mean_length_se(self) -> float | pd.Series:
        """How far the expected length on fresh rows may be from `mean_length`. A Series under `by`.

        It is the standard deviation of the lengths on the unlabeled rows over the root of their number. Where it
        matters that the model has seen those rows, as in a forest or in small groups, half of the gap to their
        held-out laws counts too.
        """
        return self._lengths_per_group(self._rule.mean_length_se, "mean_length_se")

    @property
    def nobs(self) -> int:
        """The number of rows that the model was fitted to."""
        return self._fitted.row_counts.used

    @property
    def n_unlabeled(self) -> int:
        """The number of rows on which the length is held."""
        return int(self._rule.unlabeled_rows.sum())

    @property
    def converged(self) -> bool:
        """Whether the fit converged."""
        return bool(self._fitted.description.converged)

    @property
    def llf(self) -> float:
        """The log likelihood: marginal with random effects, and held out for a learner that can memorise its rows."""
        return self._lazy.llf()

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
            ``statistic``, ``p_value``, ``conf_low`` and ``conf_high``. Random effects add their standard
            deviations under ``"random"``, and their correlations under ``"correlation"``.
        """
        return inference.tidy(self._fitted, alpha)

    def ranef(self) -> pd.DataFrame:
        """Each level's random effects, as lme4's ``ranef`` gives them.

        Returns
        -------
        DataFrame
            One row for each level and term: ``group``, ``level``, ``term``, ``estimate`` and ``std_error``. The
            last takes the coefficients and the variances as known. Without random effects, it has no rows.
        """
        return random_effects.ranef(self._fitted)

    def wald_test_terms(self) -> pd.DataFrame:
        """Test each term of each part as a whole: all of a factor's levels, or all of a smooth.

        A smooth's test allows for its penalty, after Wood (2013), "On p-values for smooth components of an
        extended generalized additive model".

        Returns
        -------
        DataFrame
            ``component``, ``term``, ``df``, ``statistic`` and ``p_value``. The statistic is F where `tidy` has
            t tests, and χ² where it has z tests.
        """
        return inference.wald_tests(self._fitted)

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting both parts' effective degrees of freedom, and random effects' variances."""
        return inference.criteria(self._fitted, self.llf)[0]

    @property
    def bic(self) -> float:
        """Schwarz's criterion, counted likewise."""
        return inference.criteria(self._fitted, self.llf)[1]

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted mean of each row that the model was fitted to."""
        return self._fitted_rows("fittedvalues")["fit"].rename(None)

    @property
    def resid(self) -> pd.Series:
        """The response minus the fitted mean; NaN for a censored row."""
        return self._fitted_rows("resid")["residual"].rename(None)

    @property
    def resid_pearson(self) -> pd.Series:
        """The residuals over the fitted standard deviations."""
        return self._data.need_rows_in_memory("resid_pearson").residuals["pearson"].rename(None)

    @cached_property
    def mean_glm(self) -> "GLMResults":
        """The statsmodels ``GLMResults`` of the mean, for ``t_test``, ``wald_test`` and the rest.

        Only an unpenalised part of a normal GLM has one. Aliased columns are left out.
        """
        return inference.statsmodels_results(self._data, "mean")

    @cached_property
    def variance_glm(self) -> "GLMResults":
        """The statsmodels ``GLMResults`` of log σ²: a Gamma GLM with dispersion 2. It needs ``variance=``."""
        return inference.statsmodels_results(self._data, "variance")

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if not name.endswith("_glm")}
