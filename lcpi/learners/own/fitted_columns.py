"""Which columns a model that is already fitted expects. They are found and checked, or else asked for."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations
from types import SimpleNamespace

import numpy as np
import pandas as pd

from lcpi._arrays import FloatArray
from lcpi._errors import LcpiError, listing
from lcpi._records import UserObject, UserValue
from lcpi.formula.term_frame import NamedRows
from lcpi.learners.own.custom import FittedRegressor
from lcpi.learners.own.forms import CONSTANT, FrameForm, column_of, first_that_works

# Where scikit-learn, LightGBM, XGBoost and CatBoost keep the names that they were fitted on.
NAME_ATTRIBUTES = ("feature_names_in_", "feature_name_", "feature_names_", "feature_name", "feature_names")
EXAMINED_ROWS, MOST_REORDERED = 300, 10
# Another order of the columns is clearly better if it leaves under this share of the squared error, and
# gains so many standard errors.
BETTER_SHARE, BETTER_ERRORS = 0.75, 4.0


def _statsmodels_model(results: UserValue) -> UserValue:
    model: UserValue = getattr(results, "model", None)
    if not hasattr(model, "exog_names"):
        return None
    if (
        model.exog_names is None
    ):  # after remove_data(), only the coefficients have names, and those are made up
        names = [f"x{place + 1}" for place in range(len(results.params) - (model.data.const_idx is not None))]
        if model.data.const_idx is not None:
            names.insert(model.data.const_idx, CONSTANT)
        labels = getattr(results.params, "index", [None])
        return SimpleNamespace(
            **vars(model) | {"exog_names": list(labels) if isinstance(labels[0], str) else names}
        )
    return model


def _exog_names(inner: UserValue) -> list[str]:
    """Those of its columns. statsmodels lists any further parameters with them, such as a negative binomial's alpha."""
    names = [str(name) for name in inner.exog_names or () if not str(name).startswith("inflate_")]
    exog = getattr(inner, "exog", None)
    return names[: len(names) - getattr(inner, "k_extra", 0) if exog is None else np.shape(exog)[1]]


def _recorded_names(model: UserValue, available: list[str]) -> list[str] | None:
    """None if it has none, or only those that its library makes up for an array."""
    if (inner := _statsmodels_model(model)) is not None:
        names = _exog_names(inner)
        others = [name for name in names if name != CONSTANT]
        numbered = others == [f"x{place + 1}" for place in range(len(others))]
        had_names = isinstance(getattr(inner.data, "orig_exog", None), pd.DataFrame | pd.Series)
        return None if numbered and not had_names else [str(name) for name in names]
    attributes = (getattr(model, key, None) for key in NAME_ATTRIBUTES)
    stored: UserValue = next((value for value in attributes if value is not None), ())
    names = [str(name) for name in (stored() if callable(stored) else stored)]
    numbered = all(name in (f"Column_{place}", str(place)) for place, name in enumerate(names))
    return None if numbered and not set(names) & set(available) else names


def _matched(names: list[str], rows: NamedRows, converted: bool) -> list[str | None]:
    """The column or term for each of the model's names. LightGBM writes _ for a space, and C(g) is still g."""
    given, terms = list(rows.given.whole.columns), rows.terms
    spelt = {term: term for term in terms} | {column_of(term): term for term in terms}
    columns = {name: name for name in given}
    spelt = columns | spelt | {term: term for term in terms} if converted else spelt | columns
    spelt = {name.replace(" ", "_"): column for name, column in spelt.items()} | spelt
    return [spelt.get(name) for name in names]


def _lacking(model: UserObject, rows: NamedRows) -> list[str]:
    """The names that the model was fitted on, and the formula does not give."""
    names = _recorded_names(model.value, rows.terms) or []
    if _has_formula(model.value):
        return []
    lacking = [name for name, column in zip(names, _matched(names, rows, False), strict=True) if not column]
    return [name for name in lacking if not _is_constant(model.value, name)]


def _has_formula(model: UserValue) -> bool:
    return getattr(_statsmodels_model(model), "formula", None) is not None


def _is_constant(model: UserValue, name: str) -> bool:
    inner = _statsmodels_model(model)
    if inner is None or inner.exog is None:
        return inner is not None and name == CONSTANT
    return bool(np.all(inner.exog[:, _exog_names(inner).index(name)] == 1))


def _by_name(model: UserValue, names: list[str], rows: NamedRows, converted: bool) -> FrameForm:
    pairs = list(zip(names, _matched(names, rows, converted), strict=True))
    constant = next(
        (place for place, (name, column) in enumerate(pairs) if not column and _is_constant(model, name)),
        None,
    )
    columns, own = [column for _, column in pairs if column], [name for name, column in pairs if column]
    constant = None if constant is None else min(constant, len(columns))
    return FrameForm(converted, tuple(columns), tuple(own), constant=constant)


def _by_position(model: UserObject, rows: NamedRows, converted: bool) -> FrameForm:
    """The terms in the formula's order."""
    terms, inner = rows.terms, _statsmodels_model(model.value)
    names = [term if column_of(term) in terms else column_of(term) for term in terms]
    columns = [
        name if name in rows.given.whole.columns and not converted else term
        for term, name in zip(terms, names, strict=True)
    ]
    form = FrameForm(converted, tuple(columns), tuple(names), hasattr(model.value, "n_features_in_"))
    if inner is None or CONSTANT not in _exog_names(inner):
        return form
    place = _exog_names(inner).index(CONSTANT)
    if len(terms) == len(_exog_names(inner)) - 1:
        return replace(form, constant=place)
    if len(terms) != len(_exog_names(inner)) or not np.all(rows.as_given([columns[place]]) == 1):
        raise LcpiError(
            f"the fitted {model.name} has no column names, and takes a constant and {len(_exog_names(inner)) - 1} "
            f"more, but the formula has {listing(terms, 12)}. Give just its columns, in its order, and put any "
            "others in variance=."
        )
    return form


def everything(rows: NamedRows) -> FrameForm:
    """For a model that picks what it needs by name: every column that the formula reads, and every term."""
    return FrameForm(columns=tuple(dict.fromkeys([*rows.given.whole.columns, *rows.terms])))


def fitted_forms(model: UserObject, rows: NamedRows) -> Iterator[FrameForm]:
    """Those to try, in order."""
    if _has_formula(model.value):
        yield everything(rows)
        yield FrameForm(converted=True)
    elif (names := _recorded_names(model.value, rows.terms)) is not None:
        yield _by_name(model.value, names, rows, converted=False)
        yield _by_name(model.value, names, rows, converted=True)
    else:
        yield _by_position(model, rows, converted=False)
        yield _by_position(model, rows, converted=True)
        yield FrameForm(converted=True)


def find_columns(model: UserObject, rows: NamedRows, y: FloatArray) -> tuple[FittedRegressor, bool]:
    """The model with the form that it takes, and whether it reads its columns by position."""
    _refuse_offsets(model)
    some = slice(None, None, len(rows) // EXAMINED_ROWS + 1)
    rows, y, lacking = rows[some], y[some], _lacking(model, rows)
    needs = LcpiError(
        f"the fitted {model.name} needs the columns {listing(lacking, 12)}. Make each a term of the formula."
    )
    has_names = _has_formula(model.value) or _recorded_names(model.value, rows.terms) is not None
    forms = list(fitted_forms(model, rows)) + ([] if has_names else [everything(rows)])
    try:
        form, predicted = first_that_works(forms, lambda form: FittedRegressor(model, form)(rows))
    except LcpiError as error:
        if lacking:
            raise needs from error
        raise LcpiError(f"{error} It is given the formula's terms: {listing(rows.terms, 12)}.") from error
    regressor = FittedRegressor(model, form)
    if lacking and _uses(regressor, lacking, rows, predicted):
        raise needs
    by_position = not has_names and _reads_by_position(regressor, rows, predicted)
    if by_position and form is forms[-1]:  # it would take a column for the term that was computed from it
        raise LcpiError(
            f"the fitted {model.name} has no column names, and does not take the formula's terms, "
            f"{listing(rows.terms, 12)}. Give just its columns, in its order."
        )
    if by_position:
        _refuse_a_worse_order(regressor, rows, y)
    return regressor, by_position


def _refuse_offsets(model: UserObject) -> None:
    for name in ("exposure", "offset"):
        if np.any(getattr(_statsmodels_model(model.value), name, None)):
            raise LcpiError(
                f"the fitted {model.name} was given {name}=, which its predict(X) leaves out. Make that column a term, "
                f"and give a law that passes it on, such as law=lambda model, X: scipy.stats.poisson(model.predict(X, "
                f"{name}=X['{name}']))."
            )


def _uses(regressor: FittedRegressor, lacking: list[str], rows: NamedRows, predicted: FloatArray) -> bool:
    """It predicts without those columns. Either it drops them, or it makes do, and then their values matter."""

    def with_made_up_values(model: UserValue, frame: pd.DataFrame) -> FloatArray:
        made_up = frame.assign(**dict.fromkeys(lacking, np.linspace(-100, 100, len(frame))))
        return np.ravel(model.predict(made_up[_recorded_names(model, rows.terms)]))

    try:
        return not np.allclose(regressor.ask(with_made_up_values, rows), predicted)
    except Exception:  # a model that drops them would not mind
        return True


def _reordered(regressor: FittedRegressor, rows: NamedRows, order: list[int]) -> FloatArray:
    """Its predictions with the columns in another order; NaN if it refuses them."""
    form = regressor.form
    assert form is not None
    columns = form.columns or rows.terms
    names = tuple((form.names or columns)[place] for place in order)
    form = replace(form, columns=tuple(columns[place] for place in order), names=names)
    try:
        with np.errstate(all="ignore"):
            return replace(regressor, form=form)(rows)
    except LcpiError:
        return np.full(len(rows), np.nan)


def _reads_by_position(regressor: FittedRegressor, rows: NamedRows, predicted: FloatArray) -> bool:
    assert regressor.form is not None
    places = list(range(len(regressor.form.columns or rows.terms)))
    return not np.allclose(_reordered(regressor, rows, places[1:] + places[:1]), predicted)


def _refuse_a_worse_order(regressor: FittedRegressor, rows: NamedRows, y: FloatArray) -> None:
    """Only the responses can tell whether the formula's order is the model's. Swap columns while that helps."""

    def squares(order: list[int]) -> FloatArray:
        errors = np.clip((y - _reordered(regressor, rows, order)) / np.ptp(y), -1e50, 1e50)
        return np.nan_to_num(errors**2, nan=1e100)

    order = list(range(len(rows.terms)))
    if len(order) > MOST_REORDERED or not np.ptp(y):
        return
    typed = best = squares(order)
    for _ in range(len(order) - 1):
        trials = [order.copy() for _ in combinations(order, 2)]
        for trial, (first, second) in zip(trials, combinations(range(len(order)), 2), strict=True):
            trial[first], trial[second] = trial[second], trial[first]
        errors = [squares(trial) for trial in trials]
        chosen = int(np.argmin(np.mean(errors, axis=1)))
        if errors[chosen].mean() >= best.mean():
            break
        order, best = trials[chosen], errors[chosen]
    gains = np.sqrt(typed) - np.sqrt(best)
    if best.mean() < BETTER_SHARE * typed.mean() and gains.mean() > BETTER_ERRORS * gains.std() / np.sqrt(
        len(y)
    ):
        raise LcpiError(
            f"the fitted {regressor.estimator.name} has no column names, so it is given the terms in the formula's "
            f"order. It predicts far better in the order {listing([rows.terms[place] for place in order], 12)}. "
            "Write the terms in the order that it was fitted on."
        )
