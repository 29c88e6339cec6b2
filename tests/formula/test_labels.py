"""Labels that are the same level, or a level at all, however they are stored."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import lcpi
from tests.helpers import assert_same, intervals, make_frame


def labelled(labels):
    return make_frame(240).assign(size=np.resize(labels, 240))


@pytest.mark.parametrize(
    "labels",
    [
        ["<=20", "20-50", ">50"],
        ["<5", "5–9", "10+", "unknown"],
        ["0", "1", "2", ">=3"],
        ["<$10", "$10 to $20", ">$20"],
    ],
)
def test_a_few_ranges_or_bounds_are_a_factor(labels):
    assert_same(intervals("y ~ size", labelled(labels)), intervals("y ~ C(size)", labelled(labels)))


@pytest.mark.parametrize(
    "labels", [["<0.5", "0.7", "1.2", "3.4"], ["<1", *map(str, range(2, 12))], ["1", "2", "3"]]
)
def test_a_detection_limit_among_measurements_is_not(labels):
    with pytest.raises(lcpi.LcpiError, match="numbers stored as text"):
        intervals("y ~ size", labelled(labels))
