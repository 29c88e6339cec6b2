"""A term gives what pandas gives on the user's own column, or is refused. Dates and zones of any kind work."""

import datetime
import unicodedata

import dask.dataframe as dd
import dateutil.tz
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lcpi
from lcpi import LcpiError, LcpiWarning
from lcpi.formula.factors import Categorical
from lcpi.formula.model_frame import model_frame
from tests.helpers import assert_same, intervals, make_frame, said

try:
    pd.Timestamp("2020", tz=(PARIS := "dateutil/Europe/Paris"))
except AttributeError:  # older pandas cannot itself read a zone from newer files through dateutil
    PARIS = "Europe/Paris"

K = pd.Series(np.random.default_rng(0).integers(1, 8, 60))
DATES = pd.Timestamp("2021-01-15") + pd.to_timedelta(K * 1_501, unit="h")
TIMES = pd.to_timedelta(K * 437, unit="min")
COMPARED = [
    "v > 3",
    "v == 2",
    "v <= v.median()",
    "v.isin([1, 2])",
    "v.between(2, 4)",
    "v == '2'",
    "v == v.max()",
]
NUMERIC = [
    *COMPARED,
    "v % 2",
    "v // 3",
    "v / 3",
    "v - v.min()",
    "v.astype(str) == '2'",
    "v.clip(2, 5)",
    "v.map({1: 5})",
]
FRACTIONAL = [
    "v > 0.2",
    "v == 0.3",
    "v * 3 > 0.6",
    "np.floor(v * 10)",
    "v.between(0.2, 0.6)",
    "np.where(v <= 0.2, v, 1)",
]
FRACTIONAL += [
    "np.log(v)",
    "v ** 3",
    "v + 0.1 >= 0.4",
    "pd.cut(v, [0, 0.2, 1])",
    "v > v.mean()",
    "v.round(1) > 0.2",
]
HUGE = ["v % 2", "v == 2**60 + 1", "v - 2**60", "v > v.min()", "v.isin([2**60 + 2])"]
DATED = [
    "v.dt.quarter",
    "v.dt.month",
    "v.dt.year",
    "v > '2021-07-01'",
    "v == v.max()",
    "v.dt.day",
    "v.dt.days_in_month",
]
DATED += [
    "(v - v.min()).dt.days",
    "(v - v.min()) / pd.Timedelta('1h')",
    "v.dt.hour",
    "v.dt.month.astype(str) == '3'",
]
DATED += [
    "(v + pd.Timedelta('20D')).dt.month",
    "v > pd.Timestamp('2021-07-01')",
    "v.astype('int64') // 10**6 % 7",
]
DATED += ["(v - np.datetime64('2021-01-01')) / np.timedelta64(1, 'W')", "v.dt.qyear", "v >= '2022Q2'"]
TIMED = [
    "v / np.timedelta64(1, 'h')",
    "v / pd.Timedelta('1h')",
    "v // pd.Timedelta('5h')",
    "v > pd.Timedelta('1D')",
]
TIMED += [
    "(2 * v).dt.days",
    "v.dt.total_seconds()",
    "v / v.max()",
    "(v % pd.Timedelta('1D')).dt.seconds",
    "v > '1D'",
]
TIMED += ["abs(v - v.median()) / datetime.timedelta(minutes=1)", "v.astype('int64') / 1e9"]
TEXT = [
    "v == 'b'",
    "v.isin(['a', 'c'])",
    "v == v.max()",
    "v.str.upper() == 'B'",
    "v.str.len()",
    "v == 1",
    "v > 'b'",
]
LETTERS = K.map(lambda k: ["a", "b", "c", "dd"][k % 4])
CASES = [
    *(
        (K.astype(t), NUMERIC)
        for t in ["int8", "uint8", "int64", "Int64", "float32", "int64[pyarrow]", object]
    ),
    (pd.Series(pd.Categorical(K, range(7, 0, -1), ordered=True)), COMPARED),
    *(((K / 10).astype(t), FRACTIONAL) for t in ["float64", "float32", "Float32", "float[pyarrow]"]),
    *(((K + 2**60).astype(t), HUGE) for t in ["int64", "uint64", "Int64"]),
    *((DATES.astype(t), DATED) for t in ["datetime64[s]", "datetime64[ns]", "timestamp[ms][pyarrow]"]),
    *((DATES.dt.to_period(freq), DATED) for freq in ["Q-MAR", "M", "D", "W"]),
    *((DATES.dt.tz_localize("UTC").dt.tz_convert(z), DATED) for z in ["Asia/Tokyo", PARIS]),
    *((TIMES.astype(t), TIMED) for t in ["timedelta64[s]", "timedelta64[ns]", "duration[ms][pyarrow]"]),
    *(
        (LETTERS.astype(t), TEXT)
        for t in [object, "string", "category", pd.CategoricalDtype(["dd", "c", "b", "a"], True)]
    ),
]
NAMES = {"np": np, "pd": pd, "datetime": datetime}


def ours(term, column):
    """The term's values at the fit, having checked that new rows get the same."""
    data = pd.DataFrame({"y": np.sin(np.arange(60)), "v": column})
    design = model_frame(f"y ~ I({term})", None, data, NAMES).design
    ((label, values),) = design.values.items()
    np.testing.assert_array_equal(design.encoder.encode(data[5:20]).design.values[label], values[5:20])
    factor = design.encoder.factors[label]
    return np.array(factor.levels, dtype=object)[values] if isinstance(factor, Categorical) else values


def assert_as_in_pandas(term, column):
    found, expected = ours(term, column), eval(term, NAMES | {"v": column})
    if isinstance(expected.dtype, pd.CategoricalDtype) and found.dtype == object:
        assert list(map(str, found)) == list(map(str, expected))
    else:
        np.testing.assert_allclose(found.astype(float), np.asarray(expected, dtype=float), rtol=1e-5)


@settings(max_examples=800)
@given(st.integers(0, len(CASES) - 1), st.data())
def test_a_term_equals_pandas_or_is_refused(case, data):
    column, term = CASES[case][0], data.draw(st.sampled_from(CASES[case][1]))
    try:
        eval(term, NAMES | {"v": column})
    except Exception:
        return  # pandas has no value for it
    try:
        assert_as_in_pandas(term, column)
    except LcpiError as refusal:
        assert str(refusal).startswith("term ")


@pytest.mark.parametrize(
    ("term", "column"),
    [
        ("v > 0.2", (K / 10).astype("float32")),
        ("v / np.timedelta64(1, 'h')", TIMES),
        ("v / pd.Timedelta('1h')", TIMES),
        ("(v - v.min()).dt.days", DATES),
        ("v.dt.quarter", DATES.dt.to_period("Q-MAR")),
        ("v % 2", K + 2**60),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_these_are_not_refused_and_need_no_pickle(term, column, tmp_path):
    assert_as_in_pandas(term, column)
    data = pd.DataFrame({"y": np.sin(np.arange(60)), "v": column})
    res = lcpi.fit(f"y ~ I({term})", data, length=1)
    res.save(tmp_path / "model")
    assert_same(lcpi.load(tmp_path / "model").predict(data), res.predict())


@pytest.mark.parametrize(
    ("term", "message"),
    [
        *(
            (term, "never match")
            for term in ("k == '2'", "k in ['2']", "k.isin(['2'])", "g != 1", "(k > 1) == 'True'")
        ),
        *((term, "list of constants") for term in ("k in q", "k in [q, 1]", "k.isin(q)", "np.isin(k, q)")),
    ],
)
def test_comparisons_that_would_mislead(d, term, message):
    with pytest.raises(LcpiError, match=message):
        intervals(f"y ~ I({term})", d.assign(k=d.index % 3, q=d.index % 5))


def test_the_callers_log_is_used(d):
    log = np.log10
    assert (
        lcpi.fit("y ~ log(x)", d, length=2).params.tolist()
        == lcpi.fit("y ~ log10(x)", d, length=2).params.tolist()
    )
    log = np.log  # noqa: F841
    assert_same(lcpi.fit("y ~ log(x, 2)", d, length=2).predict(), intervals("y ~ log2(x)", d))


class TestOtherLibraries:
    @pytest.mark.parametrize("table", [pl.DataFrame, pa.table])
    def test_long_ids_with_a_null_stay_apart(self, d, table):
        ids = [None, *(2**60 + "abc".index(level) for level in d["g"][1:])]
        found = intervals("y ~ C(g)", table({"y": d["y"].tolist(), "g": ids}))
        assert_same(found[1:], intervals("y ~ g", d[1:]))

    def test_an_unused_column_of_a_type_that_pandas_lacks(self, d):
        data = pl.from_pandas(d).with_columns(big=pl.lit(2**100, pl.Int128), other=pl.lit(None))
        assert_same(intervals("y ~ x", data, data), intervals("y ~ x", d))

    def test_an_ordered_arrow_dictionary_keeps_its_order(self, d):
        ordered = d.assign(g=pd.Categorical(d["g"], ["b", "c", "a"], ordered=True))
        arrow = d.assign(g=pd.arrays.ArrowExtensionArray(pa.array(ordered["g"])))
        pd.testing.assert_series_equal(
            *(lcpi.fit("y ~ C(g, Poly)", f, length=2).params for f in (arrow, ordered))
        )

    @pytest.mark.parametrize("term", ["b", "C(b)", "x:b"])
    def test_a_boolean_column_with_a_blank_through_dask(self, d, term, tmp_path):
        d.assign(b=(d["g"] == "a").astype(object).mask(d.index == 3)).to_csv(tmp_path / "d.csv", index=False)
        res = lcpi.fit(f"y ~ {term}", pd.read_csv(tmp_path / "d.csv"), length=2, by="b")
        assert_same(res.predict(dd.read_csv(tmp_path / "d.csv")).compute(), res.predict())


@pytest.mark.parametrize("other", [unicodedata.normalize("NFD", "café"), "ｃａｆé", "café\u200b", "CAFÉ"])
def test_levels_that_differ_in_unicode_form_or_width(d, other):
    with pytest.warns(LcpiWarning, match="Unicode form"):
        res = lcpi.fit("y ~ g", d.replace({"g": {"a": "café", "b": other}}), length=2)
    assert len(res.params) == 3


class TestTimes:
    @pytest.mark.parametrize(
        "zone",
        [
            PARIS,
            dateutil.tz.tzutc(),
            dateutil.tz.tzoffset("X", -12_600),
            datetime.timezone(datetime.timedelta(hours=1), "CET"),  # unlike that name, it has no summer
        ],
        ids=str,
    )
    def test_any_zone_keeps_its_own_rules(self, d, zone, tmp_path):
        d["t"] = pd.date_range("2021-01-01", periods=200, freq="31h", tz="UTC").tz_convert(zone)
        lcpi.fit("y ~ t.dt.hour + t", d, length=2).save(tmp_path / "model")
        found = lcpi.load(tmp_path / "model").predict(d.assign(t=d["t"].dt.tz_convert("Asia/Tokyo")))
        assert_same(found, intervals("y ~ hour + I(t - t.min())", d.assign(hour=d["t"].dt.hour)))

    def test_dates_beyond_the_reach_of_nanoseconds(self, d, tmp_path):
        d["t"] = np.datetime64("1500-01-01", "s") + np.arange(200) * np.timedelta64(47_000_000, "s")
        res = lcpi.fit("y ~ t", d, length=2)
        res.save(tmp_path / "model"), res.report(tmp_path / "report.html")
        assert_same(lcpi.load(tmp_path / "model").predict(d), intervals("y ~ k", d.assign(k=d.index)))
        assert str(res.plot().lines[0].get_xdata()[0]).startswith("1500-01-01")
        plt.close("all")

    def test_a_duration_as_the_response(self, d):
        data = d.assign(y=pd.to_timedelta(2 * d["y"], unit="min"))
        with pytest.warns(LcpiWarning, match="A plain number counts days"):
            lcpi.fit("y ~ x", data, length=10)
        res = lcpi.fit("y ~ x", data, length=pd.Timedelta("4min"), min_length=np.timedelta64(1, "m"))
        assert_same(res.predict(), intervals("y ~ x", d, min_length=0.5), scale=2 / 1_440)
        assert "4 minutes" in said(res)
        assert res.calibrate(length=datetime.timedelta(hours=0.1)).mean_length == pytest.approx(1 / 240)
        assert res.tradeoff(pd.to_timedelta(["6min"]))["length"].item() == pytest.approx(1 / 240)
        with pytest.raises(LcpiError, match="length is a duration, but the response is a number"):
            lcpi.fit("y ~ x", d, length=pd.Timedelta("4min"))

    @pytest.mark.parametrize("dtype", [object, "time64[us][pyarrow]"])
    def test_a_time_of_day_is_the_time_since_midnight(self, d, dtype):
        minutes = (d["x"] * 200).astype(int)
        d["t"] = pd.Series([datetime.time(m // 60, m % 60) for m in minutes], dtype=dtype)
        found, expected = (
            lcpi.fit(f"y ~ {t}", d.assign(days=minutes / 1_440), length=2) for t in ("t", "days")
        )
        np.testing.assert_allclose(found.params, expected.params)


def test_a_lag_of_the_response_gets_the_remedy():
    with pytest.raises(LcpiError, match=r"Make a lag column.*time="):
        intervals("y ~ x + y.shift(1)", make_frame())


@pytest.mark.parametrize("learner", ["glm", "auto", "knn"])
def test_an_unseen_cell_of_an_interaction_is_extrapolated(d, learner):
    d["h"] = np.where((d.index % 2 == 0) | (d["g"] == "c"), "u", "v")
    found = intervals("y ~ g * h", d, {"g": ["c", "c", "a"], "h": ["v", "u", "v"]}, learner=learner)
    assert found["extrapolated"].tolist() == [True, False, False]


def test_the_advice_on_a_lag_covers_panels(d):
    with pytest.raises(lcpi.LcpiError, match=r"groupby\(unit\)\['y'\]\.shift\(1\)"):
        intervals("y ~ lag(y) + g", d)


def test_a_refused_random_term_is_shown_as_typed(d):
    with pytest.raises(lcpi.LcpiError, match=r"term '\(x \|\| store\)': it has 1 level"):
        intervals("y ~ x + (x || store)", d.assign(store="only"))


@pytest.mark.parametrize(
    "term", ["t.dt.isocalendar().week", "t.dt.isocalendar()['week']", "gap.dt.components.hours"]
)
def test_a_column_of_a_method_that_gives_a_frame(d, term, tmp_path):
    d["t"] = pd.date_range("2020", periods=len(d), freq="31h")
    d["gap"] = d["t"] - d["t"].min()
    lcpi.fit(f"y ~ {term}", d, length=2).save(tmp_path / "model")
    expected = intervals("y ~ z", d.assign(z=eval(term, dict(d))))
    assert_same(lcpi.load(tmp_path / "model").predict(d), expected)


@pytest.mark.parametrize("term", ["both(x).square", "both(x)['square']"])
def test_a_column_of_another_frame_is_refused_in_the_users_terms(d, term):
    def both(x):
        return pd.DataFrame({"line": x, "square": x**2})

    with pytest.raises(lcpi.LcpiError, match=r"both\(x\) has no column named 'square'"):
        lcpi.fit(f"y ~ {term}", d, length=2)


@pytest.mark.parametrize(
    ("values", "period"),
    [
        (np.arange(24), 24),
        (np.arange(25), 24),
        (np.arange(1, 13), 12),
        (np.arange(48) / 2, 24),
        (np.r_[2, np.random.default_rng(0).uniform(2, 9, 50), 9], 7),
    ],
)
def test_a_cyclic_smooth_finds_its_period(values, period):
    x = np.tile(values, 10)
    data = pd.DataFrame(
        {"x": x, "y": np.sin(2 * np.pi * x / period) + np.random.default_rng(1).normal(0, 0.3, len(x))}
    )
    found, given = (lcpi.fit(f"y ~ s(x, {how})", data, length=1) for how in ('bs="cc"', f"period={period}"))
    np.testing.assert_allclose(
        found.predict({"x": values + period})["fit"], given.predict({"x": values})["fit"], atol=1e-9
    )


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ('s(x, bs="tp")', "must be one of 'cr', 'cc'"),
        ('s(x, I(x^2), bs="cc")', "takes one column"),
        ('s(x, bs="cc", m=2)', "its forms are"),
    ],
)
def test_a_smooth_that_is_not_offered_is_refused(d, term, message):
    with pytest.raises(lcpi.LcpiError, match=message):
        lcpi.fit(f"y ~ {term}", d, length=1)
