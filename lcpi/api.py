"""`fit`, `load` and `compare`."""

from collections.abc import Mapping
from functools import partial
from typing import Any, get_args

import numpy as np
import pandas as pd

from lcpi._checks import draw_seed, flag
from lcpi._errors import ConvergenceWarning, LcpiError, warn
from lcpi.arguments import (
    OF_FIT,
    calibration_share,
    check_choice,
    checked_horizon,
    checked_jobs,
    checked_study,
    checked_target,
    column_name,
    naming_ours,
)
from lcpi.data.frames import FrameLike, as_frame, is_dask, snapshot
from lcpi.data.lengths import Length
from lcpi.families.table import FAMILIES, FamilyOption
from lcpi.formula.formulas import Formulas
from lcpi.formula.left_side import LeftSide
from lcpi.formula.model_frame import ModelFrame, model_frame
from lcpi.formula.parser import MAX_COLUMNS, MAX_FEATURES
from lcpi.formula.reading import Missing
from lcpi.formula.syntax import caller_names
from lcpi.large.fitting import fit_table, refuse_what_cannot_be_summed
from lcpi.learners.registry import LearnerOption
from lcpi.linear.estimates import CovType
from lcpi.models.plan import ModelOptions
from lcpi.models.transformed import TRANSFORMS, TransformName
from lcpi.pipeline.calibration import CalibrationData, check_columns, find_rule
from lcpi.pipeline.forecast_training import train
from lcpi.results import Results
from lcpi.rules.grid import Grid
from lcpi.sets.windows.options import Window
from lcpi.storage import archive
from lcpi.storage.files import FileName
from lcpi.validation import comparison
from lcpi.validation.claims import warn_of_misleading_sets
from lcpi.validation.guards import (
    warn_of_the_fit,
)


@naming_ours(OF_FIT)
def fit(
    formula: str,
    data: FrameLike,
    *,
    length: Length | None = None,
    coverage: float | None = None,
    variance: str | None = None,
    unlabeled: FrameLike = None,
    learner: LearnerOption = "glm",
    family: FamilyOption | None = None,
    trials: str | None = None,
    since: str | None = None,
    transform: TransformName | None = None,
    bounds: tuple[Length | None, Length | None] | None = None,
    min_length: Length = 0,
    max_length: Length | None = None,
    min_probability: float | None = None,
    window: Window | None = None,
    importance: str | None = None,
    by: str | None = None,
    calibration: FrameLike = None,
    two_stage: bool = False,
    grid: Grid | None = None,
    cluster: str | None = None,
    time: str | None = None,
    horizon: Length | None = None,
    sampling_weights: str | None = None,
    var_weights: str | None = None,
    discrete: bool = False,
    predictive: bool = False,
    cov_type: CovType | None = None,
    missing: Missing = "drop",
    n_jobs: int | None = None,
    rng: int | np.random.Generator | None = 0,
) -> Results:
    """Fit prediction intervals of a set mean length, or of a set coverage.

    The density of the response is estimated for each row. A row's set is where that density is at least
    a threshold λ, and one λ for all rows holds the target. A length guarantees no coverage: read the
    cross-validated coverage in `Results.summary`.

    Of the options, only a `length` or a `coverage` is needed. They are listed below in four groups, and
    `Results.calibrate` changes the first two with no new fit.

    - **The target:** `length`, `coverage`, `unlabeled`, `by`, `calibration`, `two_stage`
    - **The form of the sets:** `window`, `bounds`, `min_length`, `max_length`, `min_probability`, `importance`, `grid`
    - **The model:** `variance`, `learner`, `family`, `transform`, `discrete`, `trials`, `since`, `predictive`,
      `cov_type`, `n_jobs`, `rng`
    - **The study:** `cluster`, `time`, `horizon`, `sampling_weights`, `var_weights`, `missing`

    Parameters
    ----------
    formula : str
        The response and the mean's terms, such as ``"y ~ s(x1) + x2 + g"`` or ``"y ~ ."``. It may have
        offsets, ``offset(z)``, and lme4's random effects, such as ``(1 | g)``, ``(x | g)`` or ``(1 | g/h)``.
        ``ar(t)`` and ``ar(t | g)`` are effects that drift in time, and imply ``time="t"``. The response may be
        ``cbind(k, n - k)`` for successes, or censored: ``Surv(time, status)``, ``Surv(entry, stop, status)``,
        ``Surv(y, seen, type="left")`` or ``Surv(low, high, type="interval2")``.
    data : DataFrame
        A pandas or polars frame, an Arrow table or a dict of arrays. Rows without a response count as
        unlabeled. The GLM also takes a Dask frame, and is fitted to all its rows in a few passes.
    length : float or str, optional
        The mean length to hold, in the units of the formula's left side. If that is a duration, the unit is
        the day, and this and the limits below may be a ``Timedelta``, or text such as ``"30min"``.
        A percentage such as ``"20%"`` holds the mean of each row's length over its fit.
    coverage : float, optional
        The coverage to hold, such as 0.9. Give exactly one of `length` and `coverage`.
    unlabeled : DataFrame, optional
        The rows on which the length is held; it may be a Dask frame. By default, all rows of `data`.
    by : str, optional
        A column: hold the target within each of its groups.
    calibration : DataFrame, float or "model", optional
        With `coverage`: labeled rows that the fit has not seen, or a share of `data` to hold out. Either
        gives the split-conformal guarantee. By default the scores are cross-fitted, which is approximate.
        ``"model"``, for samples too small to calibrate, trusts the fitted law's own probabilities.
    two_stage : bool, default False
        With `coverage`: measure that rule's mean length on its calibration rows, then hold that length on
        the unlabeled rows. The coverage is then not guaranteed.
    window : Window, optional
        Give each row one interval that could be printed for a customer: on a step, of a few widths, or one-sided.
    bounds : (float or None, float or None), optional
        The range of the response. No length is spent outside it.
    min_length, max_length : float or str, optional
        Limits on each row's length, which may be percentages of its fit. The target is still held.
    min_probability : float, optional
        No row's set has less than this probability under its fitted law. The target is still held.
    importance : str, optional
        A column that multiplies each row's loss, such as its revenue. New rows need it too. A coverage is still a
        plain share of the rows.
    grid : Grid, optional
        Use the paper's estimator in place of the exact rule.
    variance : str, optional
        A one-sided formula for log σ², fitted as typed; ``"~ 1"`` is a constant variance. By default, the
        mean's terms, shrunk toward a constant.
    learner : {"glm", "knn", "forest", "auto"}, regressor or pair, default "glm"
        How the mean and the variance are fitted. A regressor needs ``fit`` and ``predict``, and is copied;
        a pair gives one for the mean and one for the variance. It gets a NumPy array; wrap it in
        `lcpi.Estimator` to give it a DataFrame, if it is already fitted, or if it has a law of its own.
    family : str, optional
        The law of the response. By default it is ``"binomial"`` with trials, ``"weibull"`` for ``Surv()`` without
        a `transform`, and otherwise ``"normal"``.

        - ``"normal"``, ``"t"`` and ``"empirical"`` are shapes of noise. ``"auto"`` mixes them and others, with and
          without a transform. Under the last two, a value at which the response piles up gets its own probability.
        - ``"gamma"`` and ``"weibull"`` are for positive responses, and ``"beta"`` is for shares.
        - ``"poisson"`` and ``"negbin"`` are for counts, and ``"binomial"`` and ``"betabinomial"`` for successes out
          of trials. They imply `discrete`.

        Where a family has a dispersion α, `variance` models log α.
    transform : {"log", "asinh"}, optional
        Model the transformed response, but build and measure the sets on the scale of the response.
    discrete : bool, default False
        The response is whole numbers. A set is then a set of integers, and its length is their number. The mean
        length moves in steps, and is the largest that does not exceed `length`.
    trials : str, optional
        A column: each row's number of trials, of which the response counts the successes. New rows need it too.
    since : str, optional
        A column from which the response is measured, as an arrival is from the time of leaving. The model, any
        transform, the bounds and any percentage are for the difference. Fits, ends and quantiles come back in the
        response's own type and time zone, and lengths of time as ``Timedelta``. New rows need it too.
    predictive : bool, default False
        For the GLM: add the uncertainty of the estimates to the law. With normal noise and a constant variance,
        that is the t law of the textbook prediction interval.
        A censored fit with under ten events for each coefficient always does.
    cov_type : {"nonrobust", "HC3"}, optional
        The GLM's standard errors, for both parts. By default they are model-based, but clustered under `cluster`
        and HC1 under `sampling_weights`.
    n_jobs : int, optional
        Workers for candidates and folds, through joblib; -1 is one for each core. The result does not depend on it.
    rng : int or numpy.random.Generator, default 0
        The source of every random step.
    cluster : str, optional
        A column whose rows stay together in every split. The figures then describe rows of new clusters, and
        standard errors and confidence intervals allow for the clusters.
    time : str, optional
        A column of numbers or dates. The figures then describe later rows, and come from forecasts that start
        at origins in the later half of the data. With `cluster`, they describe later rows of new clusters.
        A calibration share is the latest rows.
    horizon : float, Timedelta or str, optional
        With `time`: how far ahead you will predict, in that column's units (days, for dates), or as a duration
        such as ``"30D"`` or ``"6 months"``. By default, a sixth of the span and at least one step.
    sampling_weights : str, optional
        A column: how much of the population each row stands for. It weights the fit, the mean length and every
        coverage, in any frame that has the column. Its scale does not matter.
    var_weights : str, optional
        A column by which each row's variance is divided, as in R's ``lm(weights=)``. New rows need it too.
    missing : {"drop", "raise", "keep"}, default "drop"
        What to do about missing values and unseen levels, here and in the frames given to the results.
        ``"keep"`` fits and predicts rows with missing predictors, by a typical value plus an indicator, or a level
        of their own.

    Returns
    -------
    Results

    Raises
    ------
    LcpiError
        If an argument is wrong or the fit cannot be made.

    Examples
    --------
    >>> import lcpi
    >>> import statsmodels.api as sm
    >>> engel = sm.datasets.engel.load_pandas().data
    >>> res = lcpi.fit("foodexp ~ income", engel, length=250, variance="~ log(income)")
    >>> res.predict(engel.head(2))[["lower", "upper"]].round(1)
       lower  upper
    0  236.7  372.1
    1  290.1  460.3
    """
    check_target = partial(
        checked_target,
        length=length,
        coverage=coverage,
        bounds=bounds,
        min_length=min_length,
        max_length=max_length,
        by=by,
        two_stage=two_stage,
        grid=grid,
        min_probability=min_probability,
        importance=importance,
        window=window,
    )
    target = check_target(durations=None)  # before any slow work; the kind of response is not yet known
    check_choice(family, "family", [*FAMILIES, "auto", None])
    check_choice(transform, "transform", [None, *TRANSFORMS])
    check_choice(missing, "missing", get_args(Missing))
    check_choice(cov_type, "cov_type", [None, *get_args(CovType)])
    study = checked_study(
        cluster=cluster, time=time, sampling_weights=sampling_weights, var_weights=var_weights
    )
    discrete, predictive = flag(discrete, "discrete"), flag(predictive, "predictive")
    # For a Dask frame, this has only the columns and their types.
    frame = snapshot(data._meta if is_dask(data) else data)
    names = caller_names()
    left = LeftSide.parse(formula, dict.fromkeys(frame.columns), column_name(trials, "trials"), names)
    if (start := column_name(since, "since")) is not None:
        left = left.measured_from(start, dict.fromkeys(frame.columns))
    options = ModelOptions(learner, family, transform, discrete, predictive, cov_type, variance, study, left)
    plan = options.plan(draw_seed(rng), checked_jobs(n_jobs))
    options.refuse_conflicts(plan.learner)
    share = calibration_share(calibration, target)
    ahead = checked_horizon(horizon)
    most = MAX_COLUMNS if "mean" in plan.learner.linear_parts else MAX_FEATURES
    formulas = Formulas.parse(left, formula, variance, frame, study, most, callable(names.get("ar")))

    def read(rows: pd.DataFrame) -> ModelFrame:
        """Their model frame, and the checks that need it."""
        labeled = model_frame(
            formula,
            variance,
            rows,
            names,
            study=study,
            horizon=ahead,
            missing=missing,
            linear=plan.learner.linear_parts,
            features=plan.learner.needs_features,
            own_parts=plan.learner.own_parts,
            share=share,
            values=options.values,
            seed=plan.seed,
            formulas=formulas,
        )
        options.refuse_conflicts(plan.learner, labeled.design)
        response = labeled.design.encoder.response
        check_target(durations=response.is_duration).set_family(
            float(np.abs(labeled.y).max()), plan.seed, options.values != "reals", labeled.design.encoder.since
        )
        if transform is not None and response.is_logged:
            warn(
                f"transform={transform!r} comes on top of {response.label}. To transform once, put the plain column "
                "first."
            )
        check_columns(labeled.design.encoder, target, rows, unlabeled, None if share else calibration)
        return labeled

    if is_dask(data):
        refuse_what_cannot_be_summed(options, formulas, share)
        training = fit_table(data, formulas, read, options, plan, missing, target.columns().names)
    else:
        labeled = read(frame)
        training = train(frame, labeled, plan.for_design(labeled.design, labeled.timeline), missing, share)
    if not training.fitted.description.converged:
        robust = '; or family="t", if there are outliers' if plan.families and not plan.heavy_tails else ""
        warn(
            "the fit did not converge, so its coefficients are unreliable; the target is still held. "
            f"Try fewer terms or random effects, or a simpler variance={robust}.",
            ConvergenceWarning,
        )
    warn_of_the_fit(training)
    rows = CalibrationData(training.fitted, training).with_unlabeled(unlabeled).with_calibration(calibration)
    rule = find_rule(rows, check_target(durations=training.fitted.encoder.response.is_duration))
    warn_of_misleading_sets(rows, rule)
    return Results(rows, rule)


def load(path: FileName, trusted: bool = False) -> Results:
    """Open results that `Results.save` wrote.

    They predict as before, show the same summary, and can be calibrated on new frames. The file holds no
    training rows, so what needs them raises an error that says so.

    Parameters
    ----------
    path : str or path
        The file.
    trusted : bool, default False
        Allow a model that holds a function or an estimator of the user's. Those are stored as pickles,
        which can run any code. Nothing else in a file can.

    Returns
    -------
    Results

    Raises
    ------
    LcpiError
        If the file is damaged, is not lcpi's, is from a newer lcpi, or is too large.
    """
    saved = archive.load(path, flag(trusted, "trusted"))
    data = CalibrationData(saved.fitted, None).with_calibration(
        "model" if saved.rule.calibration == "model" else None
    )
    return Results(data, saved.rule, saved.statistics)


def compare(models: Mapping[Any, Results], data: FrameLike = None) -> pd.DataFrame:
    """Compare models of one response, on the same rows and folds, at the first one's target.

    Parameters
    ----------
    models : dict of Results
        The models by name. They must have been fitted to the same rows. Each keeps its own `window` and `importance`.
    data : DataFrame, optional
        Labeled rows that no fit has seen. Without it the figures are cross-validated.

    Returns
    -------
    DataFrame
        One row for each model: ``mean_length``, ``coverage`` and ``log_score`` (the mean held-out log density;
        higher is better). For each of those, ``<column>_diff`` is this model less the first, paired by row, and
        ``<column>_diff_se`` is its standard error.

    Examples
    --------
    >>> import lcpi
    >>> data = lcpi.simulate.paper_model(d=1).sample(500, rng=1)
    >>> fits = {name: lcpi.fit(f"y ~ {name}", data, length=1.0) for name in ("1", "x1")}
    >>> bool(lcpi.compare(fits).loc["x1", "log_score_diff"] > 0)
    True
    """
    if (
        not isinstance(models, Mapping)
        or not models
        or not all(isinstance(m, Results) for m in models.values())
    ):
        raise LcpiError(
            'models must be a dict of results by name, as in {"linear": first, "smooth": second}.'
        )
    contenders = {name: comparison.Contender(res._data, res._rule) for name, res in models.items()}
    table = comparison.compare(contenders, None if data is None else as_frame(data))
    first = next(iter(models.values()))
    return first._with_mean_lengths(table, "mean_length", "mean_length_diff", "mean_length_diff_se")
