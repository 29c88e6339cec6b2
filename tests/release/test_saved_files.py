"""Files that released versions wrote. Never regenerate them: they stand for the files that users hold."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import lcpi
from lcpi._records import RECORDS
from tests.helpers import assert_same, said

FILES = sorted(Path(__file__).with_name("saved").glob("*.lcpi"))


def manifest(file):
    with zipfile.ZipFile(file) as archive:
        return json.loads(archive.read("model.json"))


@pytest.mark.parametrize("file", FILES, ids=lambda file: file.stem)
def test_a_released_file_opens_whole_and_can_be_saved_again(file, tmp_path):
    expected = json.loads(file.with_suffix(".json").read_text())
    rows = pd.DataFrame(expected["rows"]).assign(t=lambda frame: pd.to_datetime(frame["t"]))
    trusted = expected.get("trusted", False)
    lcpi.load(file, trusted).save(tmp_path / "again")
    for res in (lcpi.load(file, trusted), lcpi.load(tmp_path / "again", trusted)):
        found, stored = res.predict(rows), pd.DataFrame(expected["predictions"], dtype=float)
        np.testing.assert_allclose(
            found[["lower", "upper", "length"]], stored[["lower", "upper", "length"]], rtol=1e-9, atol=1e-9
        )
        # Under a transform, the moments come from a quadrature that has been refined since version 1.
        assert_same(found, stored, rtol=1e-5 if file.stem == "version-1-forest" else 1e-9)
        if expected["coverage"] is None:  # λ was updated
            assert "λ has learnt from 40 rows" in said(res)
            continue
        assert res.glance()["coverage"].item() == pytest.approx(expected["coverage"])
        assert "Cross-validated coverage" in res.summary().as_text()


def test_the_files_hold_every_kind_of_record():
    assert set(RECORDS) <= {entry.get("record") for file in FILES for entry in manifest(file)["objects"]}


def test_a_drift_that_was_saved_before_the_filter_follows_its_updates():
    res = lcpi.load(Path(__file__).with_name("saved") / "version-7-drift.lcpi")
    weeks = pd.DataFrame({"t": pd.date_range("2021-12-17", periods=9, freq="7D"), "x": 0.0, "g": "a"})
    before = res.predict(weeks[8:]).iloc[0]
    level = before["fit"] + 2 * before["sd"]
    after = res.update(weeks[:8].assign(y=level)).predict(weeks[8:]).iloc[0]
    assert abs(after["fit"] - level) < before["sd"] / 2 and after["sd"] < before["sd"]
