"""What a type checker, and so an editor, makes of a user's script."""

import re
from pathlib import Path
from typing import get_args

import pytest

from lcpi.families.table import FAMILIES, FamilyName
from lcpi.learners.registry import LEARNERS, LearnerName

SCRIPT = """
import dask.dataframe as dd
import pandas as pd
import lcpi

class Mine:
    def fit(self, X: object, y: object) -> "Mine": return self
    def predict(self, X: object) -> list[float]: return []

def use(frame: pd.DataFrame, lazy: dd.DataFrame) -> None:
    res = lcpi.fit("y ~ x", frame, length=1, learner=(Mine(), "knn"), family="t", transform="log")
    reveal_type(res.predict(frame))  # pandas.core.frame.DataFrame
    reveal_type(res.predict())  # pandas.core.frame.DataFrame
    reveal_type(res.predict({"x": [1.0]}))  # pandas.core.frame.DataFrame
    reveal_type(res.predict(lazy))  # dask.dataframe
    reveal_type(res.covers(frame))  # pandas.core.series.Series
    reveal_type(res.covers(lazy))  # dask.dataframe
    reveal_type(res.calibrate(length=2).evaluate(frame))  # pandas.core.frame.DataFrame
    reveal_type(res.plot())  # matplotlib.axes._axes.Axes
    lcpi.fit("y ~ x", frame, length=1, family="nromal")  # error: Argument "family"
    lcpi.fit("y ~ x", frame, length=1, learner="forrest")  # error: Argument "learner"
    lcpi.fit("y ~ x", frame, length=1, transform="sqrt")  # error: Argument "transform"
    lcpi.fit("y ~ x", frame, length=1, missing="none")  # error: Argument "missing"
"""


@pytest.mark.slow
def test_mypy_sees_frames_and_rejects_misspelt_options(tmp_path, monkeypatch):
    mypy = pytest.importorskip("mypy.api")
    root = Path(__file__).parent.parent
    monkeypatch.setenv("MYPYPATH", str(root))
    (script := tmp_path / "script.py").write_text(SCRIPT)
    options = ["--config-file=", "--follow-imports=silent", f"--cache-dir={root / '.mypy_cache' / 'script'}"]
    said = dict(
        re.findall(r"script.py:(\d+): ((?:error|note: Revealed).*)", mypy.run([*options, str(script)])[0])
    )
    expected = {
        str(n): line.partition("# ")[2] for n, line in enumerate(SCRIPT.split("\n"), 1) if "# " in line
    }
    assert said.keys() == expected.keys()
    for line, text in expected.items():
        assert text in said[line]


def test_the_literal_options_are_those_that_work():
    assert set(get_args(FamilyName)) == set(FAMILIES)
    assert set(get_args(LearnerName)) == set(LEARNERS)
