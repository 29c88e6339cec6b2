"""Checks of the arguments: those that `fit` and `calibrate` share, and those that users bring from other tools."""

import difflib
import inspect
from collections.abc import Callable, Sequence
from functools import partial, wraps
from numbers import Integral
from typing import ParamSpec, TypeVar

import numpy as np

from lcpi._checks import flag, is_number, one_target, positive, probability
from lcpi._errors import LcpiError, listing
from lcpi._progress import working
from lcpi.data.lengths import Share, describe_length, is_duration, length_in_days, read_length
from lcpi.data.study import Study
from lcpi.data.timeline import Horizon
from lcpi.data.times import duration_in_days
from lcpi.rules.grid import Grid
from lcpi.rules.target import Target
from lcpi.sets.windows.options import Window, window_has_durations, window_in_numbers

ELSEWHERE = {("family", "lognormal"): 'transform="log"', ("family", "gaussian"): 'family="normal"'}
P = ParamSpec("P")
T = TypeVar("T")

LEVEL = "Give coverage=, such as coverage=0.9; or give length=, and read the coverage in summary()."
FREQUENCIES = (
    "For a table of frequencies, repeat its rows, as in data.loc[data.index.repeat(data['n'])]. As sampling_weights "
    "they would count as only so many rows, and the sets would be too long."
)
WEIGHTS = (
    'Give var_weights="column" for precisions, as in lm() and WLS, or sampling_weights="column" for a survey. '
    + FREQUENCIES
)
ALIKE = 0.8  # two names that are less alike are different words, and no slip of the fingers
NEW_ROWS = "Give the new rows as data=."
OF_FIT = {
    **dict.fromkeys(["level", "alpha", "conf_level", "confidence", "confidence_level"], LEVEL),
    "weights": WEIGHTS,
    "sample_weight": WEIGHTS,
    "freq_weights": FREQUENCIES,
    "offset": "Write it in the formula, as in y ~ x + offset(log(exposure)).",
    "exposure": "Write it in the formula, as in y ~ x + offset(log(exposure)).",
    "newdata": "Give unlabeled= to hold the length on those rows, and then call predict(rows).",
    "subset": "Choose the rows first, as in data.query(...).",
    "na_action": 'Give missing="drop", "raise" or "keep".',
    "link": 'Each family has one link. For a normal law on the log scale, give transform="log".',
    "dist": 'Give family=; for a lognormal law, transform="log".',
    "width": "Give length=.",
    **dict.fromkeys(["relative", "percent"], 'Give the length as a percentage, as in length="20%".'),
    **dict.fromkeys(["round", "digits"], "For round ends, give window=lcpi.Window(step=...)."),
    "knots": 'For the length of a cycle, write s(x, bs="cc", period=24).',
    **{
        name: f"Give window=lcpi.Window({name}=...)."
        for name in ("step", "widths", "side", "minimize", "miss_costs")
    },
    **dict.fromkeys(["dformula", "dispformula", "sigma_formula"], 'Give variance="~ x".'),
    **dict.fromkeys(
        ["groups", "random", "re_formula"],
        'Write random effects in the formula, as in (1 | group). To predict for new groups, give cluster="group".',
    ),
    "correlation": "Write ar(t) or ar(t | group) in the formula.",
    "cov_kwds": 'For clustered standard errors, give cluster="group".',
    **dict.fromkeys(["seed", "random_state"], "Give rng=."),
}
OTHER_LEVEL = (
    "For sets of another coverage, call calibrate(coverage=0.9) first. For equal tails, as in R and statsmodels, call "
    "predict_quantiles(data, [0.05, 0.95])."
)
OF_METHODS = {
    **dict.fromkeys(["newdata", "new_data", "exog", "X"], NEW_ROWS),
    **dict.fromkeys(["level", "alpha", "coverage"], OTHER_LEVEL),
    "length": "For sets of another length, call calibrate(length=...) first.",
    "interval": f"predict() always gives prediction sets, from lower to upper. {OTHER_LEVEL}",
    "steps": "Give data= a frame with a row for each later time.",
    "type": "predict() always gives the fit in the response's own units.",
    "se_fit": "The column sd is that of the outcome. For the errors of the coefficients, see bse and cov_params().",
    "re_form": "For a new group, give the group column any unused label.",
    **dict.fromkeys(
        ["offset", "exposure", "weights"], "Put the column in data, under the name that the fit used."
    ),
}


def check_choice(value: object, option: str, allowed: Sequence[str | None]) -> None:
    if not isinstance(value, str | None) or value not in allowed:
        hint = (
            f" For that, give {ELSEWHERE[option, value]}."
            if isinstance(value, str) and (option, value) in ELSEWHERE
            else ""
        )
        raise LcpiError(f"{option} must be one of {listing(allowed, 12)}, not {value!r}.{hint}")


def column_name(value: object, option: str) -> str | None:
    if value is not None and not isinstance(value, str):
        raise LcpiError(
            f"{option} must be the name of one column, not {type(value).__name__}. "
            "Put its values in one column of the frame first."
        )
    return value


def _checked_bounds(bounds: object, durations: bool) -> tuple[float | None, float | None] | None:
    if bounds is None:
        return None
    if (
        isinstance(bounds, tuple | list | np.ndarray)
        and len(bounds) == 2
        and all(b is None or is_number(b) for b in bounds)
    ):
        low, high = (None if bound is None else float(bound) for bound in bounds)
        if (-np.inf if low is None else low) < (np.inf if high is None else high):
            return low, high
    hint = (
        ' They are durations, such as "10min", and under since= they count from that column.'
        if durations
        else ""
    )
    raise LcpiError(
        f"bounds must be (low, high) with low < high, either of which may be None, not {bounds!r}.{hint}"
    )


def _checked_limits(min_length: object, max_length: object) -> tuple[float, float | None]:
    shortest = 0 if min_length is None else min_length
    if not (is_number(shortest) and 0 <= shortest < np.inf):
        raise LcpiError(f"min_length must be a finite number of at least 0, not {min_length!r}.")
    unlimited = max_length is None or (is_number(max_length) and max_length == np.inf)
    return float(shortest), None if unlimited else positive(max_length, "max_length")


def _check_order(target: Target) -> None:
    """A percentage and a plain length can only be compared row by row."""
    shortest, length, longest = (target.as_given(name) for name in ("min_length", "length", "max_length"))
    say = partial(describe_length, durations=target.durations)

    def exceeds(first: float | None, second: float | None) -> bool:
        return bool(first and second and type(first) is type(second) and first > second)

    if shortest and longest and exceeds(shortest, longest):
        raise LcpiError(f"min_length ({say(shortest)}) must not exceed max_length ({say(longest)}).")
    if length and shortest and exceeds(shortest, length):
        raise LcpiError(f"length ({say(length)}) must be at least min_length ({say(shortest)}).")
    if length and longest and exceeds(length, longest):
        raise LcpiError(f"length ({say(length)}) must not exceed max_length ({say(longest)}).")


def checked_target(
    *,
    length: object,
    coverage: object,
    bounds: object,
    min_length: object,
    max_length: object,
    by: object,
    two_stage: object,
    grid: object,
    min_probability: object,
    importance: object,
    window: object,
    durations: bool | None,
) -> Target:
    """`durations` says whether the response is one, so that lengths may be too; None if that is not yet known."""
    given = {"length": length, "min_length": min_length, "max_length": max_length}
    if window is not None and not isinstance(window, Window):
        raise LcpiError(f"window must be an lcpi.Window, such as lcpi.Window(step=5), not {window!r}.")
    if durations is None:
        durations = is_duration([*given.values(), bounds]) or (
            window is not None and window_has_durations(window)
        )
    given = {name: read_length(value, name, durations) for name, value in given.items()}
    length, coverage = one_target(given["length"], coverage)
    shortest, longest = _checked_limits(given["min_length"], given["max_length"])
    relative = tuple(name for name, value in given.items() if isinstance(value, Share) and value)
    if flag(two_stage, "two_stage") and coverage is None:
        raise LcpiError(
            "two_stage=True turns a coverage into a length, so it needs coverage= and not length=."
        )
    if grid is not None and not isinstance(grid, Grid):
        raise LcpiError(f"grid must be an lcpi.Grid, such as lcpi.Grid(points=100), not {grid!r}.")
    least = None if min_probability is None else probability(min_probability, "min_probability")
    for what, is_given in {
        "min_probability": least,
        "percentages": relative,
        "importance": importance,
        "window": window,
    }.items():
        if is_given and grid is not None:
            raise LcpiError(f"grid= is the paper's estimator, which has no {what}. Leave one of them out.")
    if least is not None and coverage is not None and least > coverage:
        raise LcpiError(
            f"min_probability ({least:g}) must not exceed coverage ({coverage:g}), which is its mean."
        )
    target = Target(
        length=length,
        coverage=coverage,
        bounds=_checked_bounds(length_in_days(bounds, "bounds", durations), durations),
        min_length=shortest,
        max_length=longest,
        by=column_name(by, "by"),
        two_stage=bool(two_stage),
        grid=grid,
        min_probability=least,
        durations=durations,
        relative=relative,
        importance=column_name(importance, "importance"),
        window=None if window is None else window_in_numbers(window, durations),
    )
    _check_order(target)
    return target


def calibration_share(calibration: object, target: Target) -> float | None:
    """The share of `data` that `calibration` asks to hold out, if it is a share."""
    if calibration is not None and target.coverage is None:
        raise LcpiError(
            "calibration= is for coverage=. A length is held on unlabeled=, which needs no response."
        )
    if isinstance(calibration, str) and calibration != "model":
        raise LcpiError(f'calibration must be a labeled frame, a share or "model", not {calibration!r}.')
    return probability(calibration, "a calibration share") if is_number(calibration) else None


def checked_study(**columns: object) -> Study:
    return Study(**{option: column_name(name, option) for option, name in columns.items()})  # type: ignore[arg-type]


def checked_horizon(horizon: object) -> Horizon | None:
    if horizon is None:
        return None
    in_days = not is_number(horizon) or isinstance(horizon, np.timedelta64)
    ahead = duration_in_days(horizon) if in_days else horizon
    if not (is_number(ahead) and 0 < ahead < np.inf):
        raise LcpiError(
            'horizon must be a positive number in the units of the time, or for dates a duration such as "30D" '
            f'or "6 months", not {horizon!r}.'
        )
    return Horizon(float(ahead), in_days)


def checked_jobs(n_jobs: object) -> int | None:
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or isinstance(n_jobs, bool) or n_jobs == 0):
        raise LcpiError(
            f"n_jobs must be a number of workers, -1 for one on each core, or None, not {n_jobs!r}."
        )
    return None if n_jobs is None else int(n_jobs)


def _advice(name: str, ours: list[str], known: dict[str, str]) -> str:
    name = name.replace(".", "_")
    if name in ("level", "conf_level") and "alpha" in ours:
        return "Give alpha=, which is 1 minus the level."
    if name in ("probs", "p", "quantiles") and "q" in ours:
        return "Give q=."
    if known.get(name) and (known[name] != NEW_ROWS or "data" in ours):
        return known[name]
    close = difflib.get_close_matches(name, ours, 1, ALIKE)
    if close := close or [
        own for own in ours if len(name) > 2 and (own.startswith(name) or name.startswith(f"{own}_"))
    ]:
        return f"Did you mean {close[0]}=?"
    return f"It takes {', '.join(ours)}." if ours else "It takes none."


def naming_ours(known: dict[str, str]) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """A decorator. `known` has the advice for each foreign argument."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        ours = [name for name in inspect.signature(function).parameters if name != "self"]

        @wraps(function)
        def checked(*args: P.args, **kwargs: P.kwargs) -> T:
            if foreign := [name for name in kwargs if name not in ours]:
                advice = " ".join(dict.fromkeys(_advice(name, ours, known) for name in foreign))
                names = " or ".join(f"{name}=" for name in foreign)
                raise TypeError(f"{function.__name__}() has no argument {names}. {advice}")
            with working(1, function.__name__):  # so that short steps add up to one wait
                return function(*args, **kwargs)

        return checked

    return decorate


def methods_naming_ours(cls: type[T]) -> type[T]:
    """The same, for every public method of the results."""
    for name, method in list(vars(cls).items()):
        if inspect.isfunction(method) and not name.startswith("_"):
            known = (
                OF_METHODS | dict.fromkeys(["level", "alpha"], LEVEL) if name == "calibrate" else OF_METHODS
            )
            setattr(cls, name, naming_ours(known)(method))
    return cls
