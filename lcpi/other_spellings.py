"""Arguments that users bring from R and statsmodels. They stay a TypeError, which says what to write instead."""

import difflib
import inspect
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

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


def _advice(name: str, ours: list[str], known: dict[str, str]) -> str:
    name = name.replace(".", "_")
    if name in ("level", "conf_level") and "alpha" in ours:
        return "Give alpha=, which is 1 minus the level."
    if name in ("probs", "p", "quantiles") and "q" in ours:
        return "Give q=."
    if known.get(name) and (known[name] != NEW_ROWS or "data" in ours):
        return known[name]
    if close := difflib.get_close_matches(name, ours, 1):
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
