"""The results of a fit."""

import os
from dataclasses import fields
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lcpi._errors import LcpiError
from lcpi.arguments import calibration_share, checked_target
from lcpi.data.frames import as_frame, is_dask
from lcpi.oracle.model import Model
from lcpi.pipeline import distributed, prediction
from lcpi.pipeline.calibration import find_rule
from lcpi.results.display import Display
from lcpi.rules.target import Target
from lcpi.storage import archive
from lcpi.validation import evaluation
from lcpi.validation.oracle_distance import diagnose
from lcpi.validation.tradeoff import tradeoff


class _Same:
    def __repr__(self) -> str:
        return "<same>"


SAME: Any = _Same()


class Results(Display):
    """A fitted model and its threshold, as `lcpi.fit` and `lcpi.load` give them.

    Results never change: `calibrate` returns new ones. They can be pickled and deep-copied, training rows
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

    def _frame(self, data: Any, method: str) -> pd.DataFrame:
        if data is None:
            return self._sources.need_training(f"{method}() without data", "Give it a frame").frame
        return as_frame(data)

    def _needed(self, frame: Any, labeled: bool) -> Any:
        encoder = self._fitted.encoder
        columns = encoder.predictors + (encoder.response_columns if labeled else ())
        return distributed.select(frame, [*(column.name for column in columns), self._rule.target.by], "data")

    def predict(self, data: Any = None) -> Any:
        """The interval of each row.

        Parameters
        ----------
        data : DataFrame, optional
            The predictors; by default, the frame given to `fit`. A Dask frame gives a lazy Dask frame.

        Returns
        -------
        DataFrame
            One row for each input row, with its index:

            - ``fit``, ``sd``: the mean and the standard deviation of the fitted law;
            - ``lower``, ``upper``: the ends of the set, or its hull if it has several pieces; NaN if it is empty;
            - ``length``: the total length of its pieces;
            - ``pieces``: 1 for an interval, 0 for an empty set, and missing where a predictor is;
            - ``extrapolated``: whether a predictor lies outside its labeled range.

        Warns
        -----
        EmptyIntervalWarning
            If some sets are empty.
        """
        rule = self._rule
        if not is_dask(data):
            return prediction.predict(self._fitted, rule, self._frame(data, "predict"))
        task = partial(prediction.predict, self._fitted, rule, warn_empty=False)
        lazy = distributed.lazily(self._needed(data, labeled=False), task)
        prediction.warn_of_empty_sets(
            np.nansum(rule.empty_share * rule.unlabeled_rows), self.n_unlabeled, "unlabeled rows"
        )
        return lazy

    def predict_sets(self, data: Any = None) -> pd.DataFrame:
        """The pieces of each row's set.

        Parameters
        ----------
        data : DataFrame, optional
            The predictors; by default, the frame given to `fit`.

        Returns
        -------
        DataFrame
            One row for each piece: ``row`` (the position in `data`), ``lower`` and ``upper``. An empty set
            has no pieces, nor has a row with a missing predictor.
        """
        return prediction.predict_sets(self._fitted, self._rule, self._frame(data, "predict_sets"))

    def covers(self, data: Any) -> Any:
        """Whether each row's response is in its set.

        Parameters
        ----------
        data : DataFrame
            The predictors and the response. A Dask frame gives a lazy Series.

        Returns
        -------
        Series
            Nullable booleans, missing where the response or a predictor is.
        """
        task = partial(evaluation.covers, self._fitted, self._rule)
        return (
            distributed.lazily(self._needed(data, labeled=True), task)
            if is_dask(data)
            else task(as_frame(data))
        )

    def evaluate(self, data: Any = None, *, by: str | None = None) -> pd.DataFrame:
        """The coverage and the mean length.

        Parameters
        ----------
        data : DataFrame, optional
            Labeled rows that the fit has not seen; it may be a Dask frame. Without it the figures are
            cross-validated on the labeled rows.
        by : str, optional
            A column, for one row of figures in each of its groups.

        Returns
        -------
        DataFrame
            ``n``, ``mean_length``, ``coverage``, its 95% Wilson interval ``coverage_low`` and
            ``coverage_high``, ``error_rate`` and ``empty_share``. The groups are the index.
        """
        if by is not None and not isinstance(by, str):
            raise LcpiError(f"by must be the name of one column, not {type(by).__name__}.")
        if data is not None:
            return evaluation.evaluate(
                self._fitted, self._rule, data if is_dask(data) else as_frame(data), by
            )
        if by is not None:
            frame = self._sources.need_training("evaluate(by=) without data", "Give it a labeled frame").frame
        statistics, outcomes = self._lazy.summary()
        if statistics.tallies is None:
            raise LcpiError(statistics.failure)
        if by is None or outcomes is None:
            return evaluation.as_table({None: statistics.tallies.sum(axis=1)}, None)
        return evaluation.as_table(outcomes.tallies(frame, by), by)

    def tradeoff(self, lengths: Any = None, data: Any = None) -> pd.DataFrame:
        """The coverage at other mean lengths, without refitting for each.

        Parameters
        ----------
        lengths : sequence of float, optional
            By default, round steps up to a coverage near 1, and the length of these results.
        data : DataFrame, optional
            Labeled rows on which to measure the coverage. Without it, it is cross-validated.

        Returns
        -------
        DataFrame
            One row for each length: ``length``, ``threshold`` (NaN under `by`, where each group has its own),
            ``coverage``, ``coverage_low``, ``coverage_high``, ``model_coverage`` (what the fitted law
            expects), ``constant_width_coverage`` (the same mean length, spent evenly round ``fit``) and
            ``empty_share``.
        """
        return tradeoff(self._sources, self._rule, lengths, data)

    def calibrate(
        self,
        *,
        length: float | None = None,
        coverage: float | None = None,
        unlabeled: Any = SAME,
        bounds: tuple[float | None, float | None] | None = SAME,
        min_length: float = SAME,
        max_length: float | None = SAME,
        by: str | None = SAME,
        calibration: Any = SAME,
        two_stage: bool = SAME,
        grid: Any = SAME,
    ) -> "Results":
        """New results from the same fitted model, with another threshold.

        Options that are not given carry over, and None clears one. A `length` replaces an earlier
        `coverage`, and the reverse.

        Parameters
        ----------
        length, coverage, unlabeled, bounds, min_length, max_length, by, calibration, two_stage, grid
            As in `lcpi.fit`. A calibration share can only be chosen at the fit. A loaded model holds no rows,
            so it needs `unlabeled` for a length and `calibration` for a coverage.

        Returns
        -------
        Results
        """
        options = {item.name: getattr(self._rule.target, item.name) for item in fields(Target)}
        if length is not None or coverage is not None:
            options |= {
                "length": length,
                "coverage": coverage,
                "two_stage": options["two_stage"] and length is None,
            }
        given = {"bounds": bounds, "min_length": min_length, "max_length": max_length, "by": by}
        given |= {"two_stage": two_stage, "grid": grid}
        target = checked_target(
            **options | {name: value for name, value in given.items() if value is not SAME}
        )
        sources = self._sources if unlabeled is SAME else self._sources.with_unlabeled(unlabeled)
        if calibration is not SAME:
            calibration_share(calibration, target)
            sources = sources.with_calibration(calibration)
        return Results(sources, find_rule(sources, target), llf=self._lazy.known_llf)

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
        return diagnose(self._fitted, self._rule, model)

    def save(self, path: str | os.PathLike[str]) -> None:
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
