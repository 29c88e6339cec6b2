"""What a model of the user's reads: the columns as they were given, or the design as a DataFrame."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from lcpi._arrays import BoolArray, IntArray, Rows
from lcpi._errors import LcpiError
from lcpi._records import UserValue
from lcpi.data.columns import Column, kind_of
from lcpi.data.frames import GivenRows, OwnColumns, get_column
from lcpi.data.labels import Labels, looks_like_sentences, plain
from lcpi.formula.encoder import Design, Part
from lcpi.formula.factors import Categorical, refuse_false_categories
from lcpi.formula.filling import MISSING_LEVEL, indicator_name
from lcpi.formula.layout import product_columns
from lcpi.formula.parser import MAX_COLUMNS


def _categories(factor: Categorical, codes: IntArray, absent: BoolArray | None) -> UserValue:
    if absent is None and all(isinstance(level, bool) for level in factor.levels):
        return np.array(factor.levels)[codes]
    # Some models know a category only by its place among the user's own.
    categories = [level for level in factor.declared or factor.levels if level != MISSING_LEVEL]
    places = Labels(codes, factor.levels).positions(categories)
    return pd.Categorical.from_codes(
        places if absent is None else np.where(absent, -1, places), pd.Index(categories)
    )


def term_frame(design: Design, part: Part) -> pd.DataFrame:
    """Each term under its own name: a factor as a Categorical, and with NaN where a value was filled in."""
    encoder = design.encoder
    layout = design.layout(f"{part} features")
    indicators = {indicator_name(name) for name in encoder.fills}
    numbers, categories, start = [], {}, 0
    names: list[str] = []
    for product in layout.products:
        own, start = layout.names[start : start + product.width], start + product.width
        if product.factors[0] in indicators:
            continue
        gaps = [
            design.absent[name]
            for label in product.factors
            for name in encoder.reads[label]
            if name in design.absent
        ]
        absent = np.any(gaps, axis=0) if gaps else None
        factor = encoder.factors[product.factors[0]]
        if len(product.factors) == 1 and isinstance(factor, Categorical):
            categories[len(names)] = factor.label, _categories(factor, design.values[factor.label], absent)
            names.append(factor.label)
        else:
            columns = product_columns(product, encoder.factors, design.values)
            numbers.append(columns if absent is None else np.where(absent[:, None], np.nan, columns))
            names += own
    numeric = [name for place, name in enumerate(names) if place not in categories]
    frame = pd.DataFrame(np.hstack([np.zeros((len(design), 0)), *numbers]), columns=numeric)
    return pd.concat([frame, pd.DataFrame(dict(categories.values()))], axis=1)[names] if categories else frame


@dataclass(frozen=True)
class NamedRows:
    """One part's predictors, for a model that takes a DataFrame. It is indexed and measured as a matrix is."""

    design: Design
    part: Part

    def __len__(self) -> int:
        return len(self.design)

    def __getitem__(self, rows: Rows) -> "NamedRows":
        return NamedRows(self.design.take(rows), self.part)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), len(self.terms)

    @property
    def given(self) -> GivenRows:
        assert self.design.given is not None
        return self.design.given

    @property
    def _passed(self) -> dict[str, str]:
        """They are terms of the mean, and so of the default variance."""
        encoder = self.design.encoder
        is_typed = self.part == "variance" and encoder.variance is not None
        return {} if encoder.own is None or is_typed else encoder.own.passed

    @cached_property
    def terms(self) -> list[str]:
        """The names of the terms' columns, in the formula's order."""
        encoder = self.design.encoder
        names = term_frame(self.design.take(slice(0)), self.part).columns.tolist()
        place = (
            {column.name: index for index, column in enumerate(encoder.predictors)} if self._passed else {}
        )
        for passed in self._passed:
            earlier = [index for index, name in enumerate(names) if place.get(name, -1) < place[passed]]
            names.insert(earlier[-1] + 1 if earlier else 0, passed)
        return names

    def as_given(self, names: list[str]) -> pd.DataFrame:
        """Each column of the data just as it is. Any other name is that of a computed term."""
        computed = [name for name in names if name not in self.given.whole.columns]
        if not computed:
            return self.given.frame(names)
        frame = self.given.frame([name for name in names if name in self.given.whole.columns])
        terms = term_frame(self.design, self.part)[computed].set_axis(frame.index)
        return pd.concat([frame, terms], axis=1)[names]

    def converted(self, names: list[str]) -> pd.DataFrame:
        """Numbers as floats, dates as days, and text as categories."""
        frame = term_frame(self.design, self.part)
        own = self.design.encoder.own
        for name in (name for name in names if name not in frame.columns):
            assert own is not None
            if refusal := own.passed.get(name):
                raise LcpiError(refusal)
            column = self.given.frame([name])[name].reset_index(drop=True)
            if name in own.passed:
                levels: UserValue = pd.Index(Labels.of(own.example(name), name).levels)
                column = pd.Series(
                    pd.Categorical.from_codes(Labels.of(column, name).positions(levels.tolist()), levels)
                )
            frame[name] = column
        return frame[names]


def passed_columns(frame: pd.DataFrame, names: list[str]) -> dict[str, str]:
    """Those that make no good factor, and so are left to the model, as in `OwnColumns.passed`."""
    passed = {}
    for name in names:
        if kind_of(series := get_column(frame, name)) != "label":
            continue
        try:
            labels = Labels.of(series, name)
            labels = labels[labels.codes >= 0]
            refuse_false_categories(name, labels)
        except LcpiError as refusal:
            passed[name] = str(refusal)
        else:
            if len(labels.used()) > MAX_COLUMNS or looks_like_sentences(labels):
                passed[name] = ""
    return passed


def describe_own(
    rows: pd.DataFrame, columns: list[Column], passed: dict[str, str]
) -> tuple[OwnColumns, dict[str, Column]]:
    """From the labeled rows. Also describes some columns anew, so that the rows made up for a plot suit the model."""
    changed = {}
    for column in columns:
        if column.name in passed:
            example = plain(rows[column.name].dropna().iloc[0])
            changed[column.name] = replace(column, typical=example, levels=(example,))
        elif column.kind == "number" and rows[column.name].dtype.kind in "iu":
            changed[column.name] = replace(column, whole=True)
    return OwnColumns.learn(rows, columns, passed), changed
