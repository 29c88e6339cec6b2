"""One small data set, saved as people save it: the clean result, or the cause."""

import io

import pandas as pd
import pytest

import lcpi
from tests.helpers import assert_same, intervals, make_frame

DATA = make_frame(60).round(3).replace({"g": {"a": "größer"}})
TEXT = DATA.to_csv(index=False)
HEADER, BODY = TEXT.split("\n", 1)
CLEAN = {
    "byte-order mark": (TEXT.encode("utf-8-sig"), {}),
    "utf-16": (TEXT.encode("utf-16"), {"encoding": "utf-16"}),
    "wrong code page": (TEXT.encode(), {"encoding": "latin-1"}),
    "windows lines": (TEXT.replace("\n", "\r\n").encode(), {}),
    "blank rows": (f"{HEADER}\n,,\n{BODY},,\n\n".encode(), {}),
    "rows of spaces": (f"{HEADER}\n{BODY},, \n".encode(), {}),
    "spaces in cells": (f"{HEADER}\n{BODY.replace(',', ' , ')}".encode(), {}),
    "arrow types": (TEXT.encode(), {"dtype_backend": "pyarrow"}),
}
FAULTY = {
    "semicolons": (DATA.to_csv(index=False, sep=";"), {}, "sep=';'"),
    "tabs": (DATA.to_csv(index=False, sep="\t"), {}, r"sep='\\t'"),
    "decimal commas": (DATA.to_csv(index=False, sep=";", decimal=","), {"sep": ";"}, 'decimal=","'),
    "spaces in the header": (f"y, x, g\n{BODY}", {}, "stray spaces"),
    "title": (f"Survey 2024,,\n{TEXT}", {}, "skiprows="),
    "bare title": (f"Survey 2024\n{TEXT}", {}, "skiprows="),
    "no header": (BODY, {}, "no column 'y'"),
    "repeated header": (TEXT + TEXT, {}, "stored as text.*'y'"),
    "total row": (f"{TEXT}Total,180,\n", {}, "'Total'"),
    "all as text": (TEXT, {"dtype": str}, "stored as text"),
}


@pytest.mark.parametrize(("content", "options"), CLEAN.values(), ids=CLEAN)
def test_the_clean_result(content, options):
    frame = pd.read_csv(io.BytesIO(content), **options)
    assert_same(intervals("y ~ x + g", frame).dropna(subset="fit"), intervals("y ~ x + g", DATA))


@pytest.mark.parametrize(("content", "options", "cause"), FAULTY.values(), ids=FAULTY)
def test_the_cause(content, options, cause):
    with pytest.raises(lcpi.LcpiError, match=cause):
        intervals("y ~ x + g", pd.read_csv(io.StringIO(content), **options))
