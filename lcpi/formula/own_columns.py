"""What a model frame keeps for a model of the user's, which reads the columns themselves."""

from dataclasses import replace

import pandas as pd

from lcpi._errors import LcpiError
from lcpi.data.columns import Column, kind_of
from lcpi.data.frames import OwnColumns, get_column
from lcpi.data.labels import Labels, looks_like_sentences, plain
from lcpi.formula.factors import refuse_false_categories
from lcpi.formula.parser import MAX_COLUMNS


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
