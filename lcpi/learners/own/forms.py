"""The forms in which the user's model can be given its rows. The first that the model takes is kept."""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

import numpy as np
import pandas as pd

from lcpi._errors import LcpiError
from lcpi._records import UserValue, record
from lcpi.data.labels import Label, Labels
from lcpi.formula.term_frame import NamedRows

T = TypeVar("T")
CONSTANT = "const"  # statsmodels' name for a column of ones
MOST_EXAMINED_COLUMNS = 500


@record("frame-form")
class FrameForm:
    """Which columns the model gets, and how."""

    converted: bool = False  # see `NamedRows.converted`; otherwise they are as the user gave them
    columns: tuple[str, ...] | None = None  # by default, all the terms
    names: tuple[str, ...] | None = None  # the model's own for those, if they differ
    as_array: bool = False
    constant: int | None = None  # where to add a column of ones

    def __call__(self, rows: NamedRows) -> UserValue:
        columns = rows.terms if self.columns is None else list(self.columns)
        frame = rows.converted(columns) if self.converted else rows.as_given(columns)
        if self.names is not None:
            frame = frame.set_axis(list(self.names), axis=1)
        if self.constant is not None:
            frame.insert(self.constant, CONSTANT, 1.0)
        return frame.to_numpy(copy=True) if self.as_array else frame


def column_of(term: str) -> str:
    """g, for C(g)."""
    return re.sub(r"^(?:C|factor)\(`?(.*?)`?\)$", r"\1", term)


def _with_plain_names(form: FrameForm) -> FrameForm:
    """LightGBM and XGBoost refuse names with brackets, commas or colons, such as those of a spline's columns."""
    assert form.columns is not None
    names = [
        name if re.fullmatch(r"[\w .]*", name) else re.sub(r"\W+", "_", name) + f"_{place}"
        for place, name in enumerate(form.names or form.columns)
    ]
    return replace(form, names=tuple(names))


def unfitted_forms(rows: NamedRows) -> list[FrameForm]:
    """For a model that lcpi fits. As given, C(g) is named g, and is made categorical only if it holds numbers."""
    terms, given = tuple(rows.terms), rows.given.whole
    names = tuple(term if column_of(term) in terms else column_of(term) for term in terms)
    names = names if len(set(names)) == len(names) else terms
    columns = tuple(
        name if name in given.columns and given[name].dtype.kind not in "fiu" else term
        for term, name in zip(terms, names, strict=True)
    )
    forms = []
    for form in (FrameForm(False, columns, names), FrameForm(True, terms, terms)):
        plain = _with_plain_names(form)
        forms += [form] if plain.names == form.names else [form, plain]
    return forms


def first_that_works(forms: Iterable[FrameForm], attempt: Callable[[FrameForm], T]) -> tuple[FrameForm, T]:
    """If none does, the error is that of the first, which is nearest to what the user would do."""
    errors: list[LcpiError] = []
    for form in forms:
        try:
            return form, attempt(form)
        except LcpiError as error:
            errors.append(error)
    first = errors[0]
    # An error with no cause is lcpi's own, such as its refusal to make a factor of an identifier.
    own = [str(error) for error in errors if error.__cause__ is None and str(error) != str(first)]
    raise LcpiError(f"{first} Also, {own[0]}" if own else str(first)) from first.__cause__


def fold_levels(rows: NamedRows, frame: pd.DataFrame) -> dict[str, tuple[Label, ...]]:
    """If these rows are a fold of the labeled ones, the values of each column that may be a factor."""
    levels = {}
    if len(rows) < len(rows.given.whole) and frame.shape[1] <= MOST_EXAMINED_COLUMNS:
        for name in (str(name) for name, dtype in frame.dtypes.items() if dtype.kind in "OUiu"):
            with suppress(LcpiError):  # it holds lists
                levels[name] = Labels.of(frame[name], name).used()
    return levels


def with_known_levels(frame: pd.DataFrame, levels: dict[str, tuple[Label, ...]]) -> Iterator[pd.DataFrame]:
    """A fold may lack a rare level, and a model may then refuse it. Such rows borrow the level of another row.

    Each frame mends one more column. Those of fewest levels come first, as the likeliest to be factors.
    """
    for name in sorted(levels, key=lambda name: len(levels[name])):
        labels = Labels.of(frame[name], name)
        is_known = labels.positions(levels[name]) >= 0
        if (is_new := ~is_known & (labels.codes >= 0)).any():
            donors = np.where(is_new, np.argmax(is_known), np.arange(len(frame)))
            frame[name] = frame[name].take(donors).set_axis(frame.index)
            yield frame.copy()
