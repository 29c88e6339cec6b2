"""Labels that are the same level, or a level at all, however they are stored."""

import numpy as np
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


@pytest.mark.parametrize("swap", [False, True])
def test_groups_that_lost_their_leading_zeros_are_not_silently_new(swap):
    frames = labelled([f"{k:03}" for k in range(1, 20)]), labelled(np.arange(1, 20))
    with pytest.warns(lcpi.LcpiWarning, match="'size' holds.*count as new levels"):
        intervals("y ~ x + (1 | size)", *(frames[::-1] if swap else frames))


@pytest.mark.parametrize("terms", ["C(size)", "(1 | size)"])
@pytest.mark.parametrize(("fitted", "given"), [("float32", "float64"), ("float64", "float32")])
def test_a_float32_level_is_the_number_that_it_prints_as(terms, fitted, given):
    data = labelled([1.1, 2.2, 0.3]).assign(y=lambda d: d["y"] + d["size"])
    res = lcpi.fit(f"y ~ {terms}", data.astype({"size": fitted}), length=3)
    assert_same(res.predict(data.astype({"size": given})), res.predict())


@pytest.mark.parametrize(("dtype", "others"), [(pl.Categorical, "bc"), (pl.Enum(list("cab")), "ab")])
def test_a_polars_reference_level_does_not_depend_on_the_rows_order(d, dtype, others):
    rows = pl.from_pandas(d.sort_values("g", ascending=False)).with_columns(pl.col("g").cast(dtype))
    assert list(lcpi.fit("y ~ g", rows, length=3).params.index[1:]) == [f"g[T.{level}]" for level in others]
