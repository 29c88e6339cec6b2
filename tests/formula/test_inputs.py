"""Frames and formulas as users bring them, by kind of fault."""

import datetime
import decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lcpi
from lcpi import LcpiError, LcpiWarning
from tests.helpers import assert_same, intervals, make_frame

COLUMNS = ["fit", "sd", "lower", "upper", "length", "pieces", "extrapolated"]


def refused(formula, data, message, **options):
    with pytest.raises(LcpiError, match=message):
        intervals(formula, data, **options)


def every_frame(d, other):
    """Calls that give `other` to lcpi in each place where it takes a frame, after a fit on `d`."""
    res = lcpi.fit("y ~ x + g", d, length=2)
    return [
        lambda: res.predict(other),
        lambda: res.predict_sets(other),
        lambda: res.covers(other).astype(float),
        lambda: res.evaluate(other),
        lambda: res.tradeoff([1], other),
        lambda: res.calibrate(unlabeled=other).threshold,
        lambda: res.calibrate(coverage=0.8, calibration=other).threshold,
    ]


class TestRowsAreHandledByPosition:
    @pytest.mark.parametrize("term", ["center(x)", "bs(x, df=5)", "cr(x, df=5)", "s(x)"])
    def test_an_incomplete_row_is_dropped_before_transforms_learn(self, d, term):
        d.loc[7, "x"], d.loc[9, "g"] = np.nan, None
        res = lcpi.fit(f"y ~ {term}", d, length=2, variance="~ g")
        assert_same(
            res.predict().drop([7, 9]), intervals(f"y ~ {term}", d.drop([7, 9]), variance="~ g"), rtol=1e-10
        )
        assert res.nobs == 198
        assert "2 with a missing predictor" in res.summary().as_text()

    def test_unused_columns_and_blank_rows_change_nothing(self, d):
        untidy = pd.concat([d.assign(notes=np.nan), pd.DataFrame(index=[0, 1])])
        assert_same(intervals("y ~ x + g", untidy, d), intervals("y ~ x + g", d), rtol=1e-10)

    def test_a_mostly_blank_column_is_named(self, d):
        d["sparse"] = np.where(d.index < 10, np.sin(d.index), np.nan)
        with pytest.warns(LcpiWarning, match="'sparse' is missing in 190 rows"):
            assert lcpi.fit("y ~ .", d, length=2).nobs == 10
        refused("y ~ .", d.assign(sparse=np.nan), "'sparse' is missing in 200 rows")

    def test_a_row_without_a_response_is_unlabeled(self, d):
        d.loc[:49, "y"] = np.nan
        res = lcpi.fit("y ~ x", d, length=2)
        assert (res.nobs, res.n_unlabeled) == (150, 200)
        assert_same(res.predict(), intervals("y ~ x", d[50:], d, unlabeled=d), rtol=1e-10)
        assert res.covers(d).isna().sum() == 50

    def test_a_missing_predictor_in_a_new_row(self, d):
        new = d.head(3).assign(x=[2.0, np.nan, 3.0])
        found = intervals("y ~ x", d, new)
        assert found.loc[1, COLUMNS[:-1]].isna().all()
        assert_same(found.drop(1), intervals("y ~ x", d, new.drop(1)))
        refused("y ~ x", d, "'x' is missing in 1 row", new=new, missing="raise")
        assert intervals("y ~ x + g", d, {"x": [None], "g": [np.nan]})["pieces"].isna().all()

    def test_rows_left_out_of_other_frames_are_counted(self, d):
        other = make_frame(seed=1).assign(x=lambda frame: frame["x"].mask(frame.index < 3))
        for call in every_frame(d, other)[3:6]:
            with pytest.warns(LcpiWarning, match="3 rows of"):
                call()
        assert "197; 3 dropped" in lcpi.fit("y ~ x", d, coverage=0.8, calibration=other).summary().as_text()

    @pytest.mark.parametrize(
        "index",
        [
            np.random.default_rng(0).permutation(200),
            np.zeros(200),
            pd.date_range("2020", periods=200)[::-1],
            [f"row {i}" for i in range(200)],
            pd.MultiIndex.from_product([["a", "b"], range(100)]),
        ],
    )
    def test_any_index_is_kept(self, d, index):
        data = d.set_axis(index)
        res = lcpi.fit("y ~ I(x.clip(2)) + g", data, length=2)
        for found in (res.predict(data), res.covers(data), res.resid):
            assert found.index.equals(data.index)
        assert_same(res.predict(data), intervals("y ~ I(x.clip(2)) + g", d))

    @pytest.mark.parametrize("rows", [0, 1])
    def test_one_row_or_none(self, d, rows):
        res = lcpi.fit("y ~ bs(x, df=4) + g", d, length=2)
        pd.testing.assert_frame_equal(res.predict(d.head(rows)), res.predict(d).head(rows))
        assert list(res.predict(d.head(rows)).columns) == COLUMNS
        assert len(res.predict_sets(d.head(rows))) == len(res.covers(d.head(rows))) == rows

    @given(st.permutations(range(60)), st.sampled_from([{}, {"family": "empirical"}, {"learner": "knn"}]))
    def test_the_order_of_the_rows_does_not_matter(self, order, options):
        d = make_frame(60).round(1)
        assert_same(
            intervals("y ~ s(x) + g", d.iloc[order], d, **options), intervals("y ~ s(x) + g", d, d, **options)
        )


def zscore(values):
    return (values - values.mean()) / values.std()


class TestARowDependsOnItselfAlone:
    @given(
        st.lists(st.integers(0, 199), min_size=1, max_size=6),
        st.sampled_from(
            ["I(x - x.mean())", "I(x / np.std(x))", "I(x > median(x))", "scale(x)", "poly(x, 2)", "C(g):x"]
        ),
    )
    def test_statistics_keep_their_value_from_the_fit(self, rows, term):
        d = make_frame()
        res = lcpi.fit(f"y ~ {term}", d, length=2)
        assert_same(res.predict(d.iloc[rows]), res.predict(d).iloc[rows], rtol=1e-10)

    @pytest.mark.parametrize(
        "term",
        [
            "zscore(x)",
            "x.rank()",
            "np.cumsum(x)",
            "pd.qcut(x, 4)",
            "pd.cut(x, 3)",
            "x.shift().fillna(0)",
            "np.sort(x)",
        ],
    )
    def test_other_uses_of_the_batch_are_refused(self, d, term):
        with pytest.raises(LcpiError, match=r"center.*standardize"):
            lcpi.fit(f"y ~ {term}", d, length=2)

    def test_a_notebook_variable_never_stands_in_for_a_column(self, d):
        x, w = d["x"].to_numpy(), np.arange(200.0)  # noqa: F841
        with pytest.raises(LcpiError, match="no column 'x'"):
            lcpi.fit("y ~ x", d, length=2).predict(d[["g"]])
        for formula in ("y ~ w", "y ~ I(x * w)", "y ~ np.log(w)", "y ~ d.x", "w ~ x"):
            with pytest.raises(LcpiError, match=r"no column|one value for each row"):
                lcpi.fit(formula, d, length=2)

    def test_functions_and_constants_are_fixed_at_the_fit(self, d):
        k, ks, power = 4, [2.0, 3.0], [2]  # noqa: F841

        def bend(values):
            return values ** power[0]

        res = lcpi.fit("y ~ cr(x, df=k) + bs(x, knots=ks) + bend(x):g", d, length=2)
        before = res.predict(d)
        ks[0], power[0] = 1.5, 3
        pd.testing.assert_frame_equal(res.predict(d), before)

    def test_the_frame_and_the_results_are_independent(self, d):
        def careless(values):
            values *= 2
            return values

        original, expected = d.copy(), lcpi.fit("y ~ I(2 * x) + g", d.copy(), length=2)
        res = lcpi.fit("y ~ careless(x) + g", d, length=2, unlabeled=d)
        pd.testing.assert_frame_equal(d, original)
        d.loc[:, ["x", "y"]] = 0.0
        d.loc[:, "g"] = "a"
        assert_same(res.calibrate(by="g").predict(), expected.calibrate(by="g").predict())
        pd.testing.assert_frame_equal(res.evaluate(), expected.evaluate())


def whole_numbers():
    d = make_frame()
    return d.assign(x=(d["x"] * 20).round(), b=d["y"] > 13)


class TestValuesCountNotStorage:
    @given(
        st.sampled_from(
            ["int8", "uint8", "float32", "Int64", "Float64", "int64[pyarrow]", "double[pyarrow]", object]
        ),
        st.sampled_from(["string", "string[pyarrow]", pd.ArrowDtype(pa.string()), "category", object]),
        st.sampled_from([bool, "boolean", "bool[pyarrow]", object]),
        st.booleans(),
    )
    def test_dtypes(self, number, text, boolean, with_missing):
        d, formula = whole_numbers(), "y ~ x + I(x * x) + I(-x + b + b) + g"
        stored = d.astype({"x": number, "g": text, "b": boolean})
        if with_missing:
            for row, name in enumerate("xgb"):
                if not isinstance(stored[name].dtype, np.dtype) or stored[name].dtype == object:
                    stored.loc[row, name] = pd.NA
                    d = d.drop(row)
        assert_same(intervals(formula, stored).loc[d.index], intervals(formula, d), rtol=1e-9)

    def test_decimals_from_a_database(self):
        d = whole_numbers()
        stored = d.assign(x=[decimal.Decimal(int(value)) for value in d["x"]])
        assert_same(intervals("y ~ x", stored), intervals("y ~ x", d))

    @pytest.mark.parametrize("convert", [pl.DataFrame, pa.table, dict])
    def test_other_kinds_of_table(self, d, convert):
        def converted(frame):
            return convert({name: frame[name].tolist() for name in frame})

        assert_same(intervals("y ~ x + g", converted(d)), intervals("y ~ x + g", d), rtol=1e-10)
        other = make_frame(seed=1)
        for theirs, ours in zip(every_frame(d, converted(other)), every_frame(d, other), strict=True):
            np.testing.assert_array_equal(np.asarray(theirs(), dtype=float), np.asarray(ours(), dtype=float))

    @pytest.mark.parametrize("levels", [["c", "b", "a"], ["z", "a", "b", "c"]])
    def test_levels_are_matched_by_value(self, d, levels):
        recoded, expected = d.assign(g=pd.Categorical(d["g"], levels)), intervals("y ~ x * g", d)
        assert_same(intervals("y ~ x * g", recoded, d), expected)
        assert_same(intervals("y ~ x * g", d, recoded), expected)
        fewer = d[d["g"] == "c"].astype({"g": "category"})
        assert_same(intervals("y ~ x * g", d, fewer), expected.loc[fewer.index])

    def test_numeric_levels_match_across_dtypes_and_stay_exact(self, d):
        d["k"] = d["g"].map({"a": 1, "b": 2, "c": 3})
        assert_same(intervals("y ~ C(k)", d, d.astype({"k": float})), intervals("y ~ g", d))
        assert_same(intervals("y ~ C(k)", d.assign(k=d["k"] + 2**60)), intervals("y ~ g", d))

    def test_an_unseen_level(self, d):
        d["g"] = pd.Categorical(d["g"], [*"abcz"])
        new = {"x": [2.0, 2.0], "g": ["z", "a"]}
        with pytest.warns(LcpiWarning, match="'g'.*'z'"):
            assert intervals("y ~ x + g", d, new)["fit"].isna().tolist() == [True, False]
        refused("y ~ x + g", d, "'g'.*'z'", new=new, missing="raise")

    @pytest.mark.parametrize(
        "pattern", ["{:.0f},5", "${:.0f}", "{:.0f} %", "1.{:03.0f},5", "{:.1f} kg", "({:.0f})", " {:.2f} "]
    )
    def test_numbers_stored_as_text(self, d, pattern):
        d["price"] = (d["x"] * 9).round().map(pattern.format)
        refused("y ~ price", d, "'price' holds numbers stored as text, such as '")
        refused("y ~ np.log(price)", d, "'price' holds numbers stored as text")
        refused("price ~ x", d, "'price' holds numbers stored as text")
        assert lcpi.fit("y ~ C(price)", d, length=2).nobs == 200

    def test_a_stray_mark_is_shown_in_every_frame(self, d):
        other = make_frame(seed=1).astype({"x": object})
        other.loc[5, "x"] = "?"
        for call in [lambda: intervals("y ~ x", other), *every_frame(d, other)]:
            with pytest.raises(LcpiError, match=r"'x' holds numbers stored as text.*'\?'"):
                call()

    def test_levels_that_differ_in_case_or_spaces(self, d):
        d.loc[:9, "g"], d.loc[10:19, "g"] = "A", " b"
        with pytest.warns(LcpiWarning, match="' b', 'b', 'A', 'a'"):
            intervals("y ~ g", d)

    @pytest.mark.parametrize(
        "store",
        [
            lambda t: t,
            lambda t: t.astype("datetime64[s]"),
            lambda t: t.dt.date,
            lambda t: t.dt.to_period("D"),
            lambda t: t.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"),
            lambda t: t.astype("timestamp[ms][pyarrow]"),
            lambda t: t - t.min(),
        ],
    )
    def test_dates_and_durations_are_elapsed_days(self, store):
        d = whole_numbers()
        dated = d.assign(t=store(pd.Timestamp("2021-03-01") + pd.to_timedelta(d["x"], unit="D")))
        res, plain = lcpi.fit("y ~ t", dated, length=2), lcpi.fit("y ~ x", d, length=2)
        assert res.params["t"] == pytest.approx(plain.params["x"])
        assert_same(res.predict(dated.tail(3)), plain.predict(d.tail(3)))

    def test_expressions_of_dates(self):
        d = whole_numbers()
        d["start"] = pd.Timestamp("2021-03-01") + pd.to_timedelta(np.arange(200), unit="D")
        d["end"] = d["start"] + pd.to_timedelta(d["x"], unit="D")
        expected = intervals("y ~ x + C(day)", d.assign(day=d["end"].dt.day_of_week))
        assert_same(intervals("y ~ I(end - start) + C(end.dt.dayofweek)", d), expected)
        for term in ("as.numeric(end)", "end.astype('int64')"):
            coarse = d.astype({"end": "datetime64[s]"})
            assert_same(intervals(f"y ~ {term}", d, coarse), intervals("y ~ end", d))
        refused("y ~ end", d, "time zone", new=d.assign(end=d["end"].dt.tz_localize("UTC")))

    @pytest.mark.parametrize("form", ["%Y-%m-%d", "%d/%m/%Y", "%d.%m.%y", "%b %d, %Y", "%Y-%m-%dT%H:%M:%S"])
    def test_dates_stored_as_text(self, d, form):
        d["t"] = [
            (datetime.datetime(2021, 1, 1) + datetime.timedelta(i % 30)).strftime(form) for i in range(200)
        ]
        refused("y ~ t", d, "'t' holds dates or times stored as text")

    def test_infinite_values_name_the_term_and_count_the_rows(self, d):
        d.loc[:2, "x"] = 0
        refused("y ~ log(x)", d, r"'log\(x\)'.*3 rows")
        refused("y ~ s(sqrt(x - 0.5))", d, r"sqrt\(x - 0.5\).*3 rows")
        refused("y ~ x", d.assign(x=d["x"].replace(0, np.inf)), "'x'.*3 rows")
        refused("y ~ x", d.assign(y=1 / d["x"]), "'y'.*3 rows")
        refused("y ~ log(x)", d[3:], r"'log\(x\)'.*3 rows", new=d)

    def test_responses_that_cannot_be(self, d):
        refused("g ~ x", d, "'g' is text")
        refused("I(y > 12) ~ x", d, "boolean")
        refused("y + x ~ g", d, "two or more columns")
        refused("cbind(y, x) ~ g", d, "whole number of successes")
        refused("y ~ y + x", d, "also among the predictors")
        refused("y ~ x", pd.concat([d, d["x"]], axis=1), "2 columns named 'x'")


class TestUnitsAndOriginsDoNotMatter:
    @given(
        st.floats(-9, 9),
        st.sampled_from([-1, 1]),
        st.floats(-1e3, 1e3),
        st.sampled_from(
            ["x * g", "x + I(x**2)", "s(x) + g", "s(x, by=g)", "bs(x, df=5)", "poly(x, 3)", "0 + g + x"]
        ),
    )
    def test_a_predictor_may_be_rescaled_and_shifted(self, power, sign, shift, terms):
        d = make_frame()
        moved = d.assign(x=sign * 10**power * (d["x"] + shift))
        assert_same(intervals(f"y ~ {terms}", moved), intervals(f"y ~ {terms}", d), rtol=1e-5)

    def test_a_huge_origin(self, d):
        moved = d.assign(x=d["x"] + 1e8, y=d["y"] + 1e8)
        assert_same(intervals("y ~ x + g", moved), intervals("y ~ x + g", d), rtol=1e-5, shift=1e8)

    @pytest.mark.parametrize(
        ("options", "message"),
        [
            *(
                ({"length": length}, "positive, finite number")
                for length in (0, -1, np.nan, np.inf, "2", True, [1])
            ),
            ({"min_length": 3}, "at least min_length"),
            ({"max_length": 1}, "not exceed max_length"),
            ({"length": None, "coverage": 95}, "write 0.95"),
            ({"coverage": 0.9}, "exactly one"),
            ({"length": None}, "exactly one"),
            ({"bounds": (3, 1)}, "low < high"),
            ({"bounds": (12, 13)}, "cannot hold"),
            ({"two_stage": True}, "needs coverage"),
            ({"calibration": 0.3}, "is for coverage"),
            ({"by": "h"}, "no column 'h'"),
            ({"by": "x"}, "200 groups"),
            ({"family": "lognormal"}, "family must be"),
            ({"transform": np.log}, "transform must be"),
            ({"missing": "none"}, "missing must be"),
            ({"variance": "x"}, "one ~"),
            ({"grid": 100}, "lcpi.Grid"),
            ({"rng": "a"}, "rng must be"),
            ({"unlabeled": {"x": [np.nan]}}, "no usable row"),
            ({"unlabeled": np.ones((3, 1))}, "named columns"),
        ],
    )
    def test_bad_options_say_what_is_allowed(self, d, options, message):
        refused("y ~ x", d, message, **options)


class TestFormulasMeanWhatAnRUserMeant:
    def test_the_dot(self, d):
        assert_same(intervals("y ~ .", d), intervals("y ~ x + g", d))
        assert_same(intervals("log(y) ~ . - x", d, length=0.3), intervals("log(y) ~ g", d, length=0.3))
        assert_same(intervals("y ~ .^2", d, variance="~ . - g"), intervals("y ~ x * g", d, variance="~ x"))

    def test_600_columns(self):
        data = pd.DataFrame(np.random.default_rng(0).standard_normal((900, 601))).add_prefix("x")
        typed = " + ".join(data.columns[1:])
        for formula in ("x0 ~ .", f"x0 ~ {typed}"):
            assert len(lcpi.fit(formula, data, length=2, variance="~ 1").params) == 601

    @pytest.mark.parametrize(
        ("name", "spellings"),
        [
            ("Solar.R", ["Solar.R", "I(Solar.R + 1)", "center(Solar.R)"]),
            ("body mass", ["`body mass`", "Q('body mass')", "scale(`body mass`)"]),
            ("class", ["class", "`class`", 'Q("class")', "I(2 * class)"]),
            ("größe", ["größe"]),
            ("µ", ["µ", "I(µ)"]),
            ("a~b(", ["`a~b(`"]),
            *((name, [name, f"I({name})"]) for name in ("C", "I", "s", "np", "log")),
            (7, ["`7`"]),
        ],
    )
    def test_awkward_names(self, d, name, spellings):
        renamed, expected = d.rename(columns={"x": name}), intervals("y ~ x + g", d)
        for term in [".", *(f"{spelling} + C(g)" for spelling in spellings)]:
            assert_same(intervals(f"y ~ {term}", renamed), expected)

    def test_a_caret_is_a_power(self):
        d = whole_numbers().astype({"x": int})
        assert_same(intervals("y ~ I(1 + x^2 / 2)", d), intervals("y ~ z", d.assign(z=d["x"] ** 2)))

    @pytest.mark.parametrize("term", ["x^2", "x**2", "(x)^2", "x*x", "x:x"])
    def test_a_power_of_one_variable_is_refused(self, d, term):
        refused(f"y ~ g + {term}", d, r"I\(x\*\*2\)")

    @pytest.mark.parametrize("power", ["^", "**"])
    def test_a_power_of_a_sum_crosses_its_terms(self, d, power):
        assert_same(intervals(f"y ~ (x + g){power}2", d), intervals("y ~ x + g + x:g", d))

    def test_functions_from_r(self, d):
        assert_same(intervals("y ~ poly(x, 3)", d), intervals("y ~ x + I(x^2) + I(x^3)", d))
        assert_same(
            intervals("y ~ poly(x, 2, raw=TRUE) + as.factor(g)", d),
            intervals("y ~ x + I(x^2) + factor(g)", d),
        )
        knots = d["x"].quantile([0.25, 0.5, 0.75]).tolist()
        assert_same(intervals("y ~ ns(x, df=4)", d), intervals(f"y ~ cr(x, knots=c{tuple(knots)})", d))
        res = lcpi.fit("y ~ log(x, 2) + relevel(g, ref='b')", d, length=2)
        assert res.params.iloc[-1] == pytest.approx(
            lcpi.fit("y ~ np.log2(x) + g", d, length=2).params.iloc[-1]
        )
        assert res.params.index[1].endswith("[T.a]")

    @pytest.mark.parametrize(
        "formula", ["y ~ incme", "y ~ log(Income)", "y ~ . - incom", "incom ~ y", "y ~ s(`in come`)"]
    )
    def test_a_misspelt_column_suggests_the_nearest(self, d, formula):
        refused(formula, d.rename(columns={"x": "income"}), "Did you mean 'income'")

    @pytest.mark.parametrize(
        ("terms", "message"),
        [
            ("x | g", "brackets of its own"),
            ("I(offset(x))", "stand alone"),
            ("x / 2", r"inside I\(\)"),
            ("x > 2", r"inside I\(\)"),
            ("I(x > 2 & x < 4)", "brackets"),
            ("I(g > 'a')", "alphabetical"),
            ("s(x):g", "by=group"),
            ("s(g)", "by=group"),
            ("s(x, sp=1)", "its forms are"),
            ("te(x, x)", r"s\(x, z\)"),
            ("np.log(x, 2)", "arguments"),
            ("0", "no terms"),
            *((term, "make this a column first") for term in ("x.fillna(0)", "is.na(x)", "np.isnan(x)")),
        ],
    )
    def test_other_habits_are_refused_with_the_remedy(self, d, terms, message):
        refused(f"y ~ {terms}", d, message)

    def test_a_logged_response_is_pointed_out(self, d):
        text = " ".join(lcpi.fit("np.log(y) ~ x", d, length=0.2).summary().as_text().split())
        assert "log scale" in text and 'transform="log"' in text

    @pytest.mark.parametrize("option", ["alpha", "level", "seed", "random_state"])
    def test_options_from_elsewhere(self, d, option):
        with pytest.raises(TypeError, match=option):
            lcpi.fit("y ~ x", d, length=2, **{option: 1})


class TestHardData:
    @pytest.mark.parametrize("term", ["bs(x, df=5)", "cr(x, df=5)", "s(x)", "ns(x, 3)"])
    def test_beyond_the_knots(self, d, term):
        res = lcpi.fit(f"y ~ {term}", d, length=2, min_length=0.5)
        x = np.array([-1e100, -1e6, 6, 7, 8, 1e6, 1e100])
        found, inside = res.predict({"x": x}), res.predict()
        assert found["extrapolated"].all() and not inside["extrapolated"].any()
        assert np.isfinite(found[COLUMNS[:5]]).all().all()
        slopes = np.diff(found["fit"][2:]) / np.diff(x[2:])
        np.testing.assert_allclose(slopes, slopes[0], rtol=1e-6)
        assert found["sd"].between(inside["sd"].min() / 10.001, inside["sd"].max() * 10.001).all()

    @pytest.mark.parametrize("variance", [None, "~ ."])
    def test_redundant_columns_are_aliased(self, d, variance):
        wider = d.assign(twice=2 * d["x"] + 1, constant=0.1, single="only", dummy=1.0 * (d["g"] == "b"))
        res = lcpi.fit("y ~ .", wider, length=2, variance=variance)
        assert_same(res.predict(), intervals("y ~ .", d, variance=variance))
        assert res.params.index[res.params.isna()].tolist() == ["twice", "constant", "dummy"]
        assert "'twice', 'constant', 'dummy', 'single'" in " ".join(res.summary().as_text().split())
        assert res.predict(wider.head(2).assign(twice=[2 * d["x"][0] + 1, 4.0]))["extrapolated"].tolist() == [
            False,
            True,
        ]

    def test_a_full_spline_basis_beside_an_intercept(self, d):
        assert_same(intervals("y ~ cr(x, df=5)", d), intervals("y ~ cr(x, df=4, constraints='center')", d))

    @pytest.mark.parametrize(
        "options", [{}, {"variance": "~ g"}, {"family": "t"}, {"family": "empirical"}], ids=str
    )
    def test_a_level_with_one_row(self, d, options):
        d.loc[0, "g"] = "once"
        res = lcpi.fit("y ~ x + g", d, length=2, **options)
        sd = res.predict()["sd"]
        assert res.converged and 0.4 < sd[0] / sd.median() < 2.5
        assert res.evaluate()["n"].item() == 200

    @pytest.mark.parametrize("distinct", [2, 3, 5])
    def test_a_smooth_of_few_values(self, d, distinct):
        d["x"] = np.arange(200) % distinct
        assert len(lcpi.fit("y ~ s(x)", d, length=2).params) == distinct

    @pytest.mark.parametrize("learner", ["glm", "knn"])
    def test_a_constant_response(self, d, learner):
        refused("y ~ x", d.assign(y=0.1), "constant", learner=learner)

    def test_fits_that_cannot_be_made(self, d):
        refused("y ~ x + g", d.assign(y=1e6 + d["x"] / 3 + (d["g"] == "a")), "perfect")
        refused("y ~ poly(x, 3) * g", d.head(8), "more coefficients")
        refused("y ~ x", d.head(4), "more coefficients", variance="~ poly(x, 3)")

    def test_a_nearly_perfect_fit_is_no_error(self, d):
        noise = 1e-7 * np.random.default_rng(0).standard_normal(200)
        found = intervals("y ~ x", d.assign(y=d["x"] + noise), length=4e-7)
        np.testing.assert_allclose(found["sd"], 1e-7, rtol=0.2)

    @pytest.mark.parametrize(
        "options", [{}, {"variance": "~ x + g"}, {"family": "t"}, {"family": "auto"}], ids=str
    )
    @pytest.mark.parametrize("kind", ["cauchy", "outlier", "ties", "tied group"])
    def test_wild_responses_converge_or_warn(self, d, kind, options):
        d["y"] = {
            "cauchy": d["x"] + np.random.default_rng(0).standard_cauchy(200),
            "outlier": d["y"].mask(d.index == 0, 1e6),
            "ties": d["y"].mask(d.index < 150, 0),
            "tied group": d["y"].mask(d["g"] == "a", 5),
        }[kind]
        with lcpi._errors.collecting_warnings() as warnings:
            res = lcpi.fit("y ~ s(x) + g", d, length=2, **options)
        assert res.converged or any(isinstance(warning, lcpi.ConvergenceWarning) for warning in warnings)
        assert res.predict()["length"].mean() == pytest.approx(2, rel=1e-6)

    def test_huge_designs_are_refused_before_they_are_built(self, monkeypatch):
        monkeypatch.delattr("lcpi.formula.layout.Layout.build")
        d = make_frame(20_000).assign(a=np.arange(20_000) % 97, b=np.arange(20_000) % 89)
        refused("y ~ .", d.assign(name=[f"person {i}" for i in range(20_000)]), "'name'.*identifier")
        refused("y ~ C(a) * C(b)", d, r"'C\(a\):C\(b\)'")
        refused("y ~ C(x)", d, r"'C\(x\)'.*2,000")
        refused("y ~ bs(x, df=100000)", d, "bs.*2,000")
        refused(
            "y ~ .^9", pd.DataFrame(np.eye(60)).add_prefix("x").rename(columns={"x0": "y"}), "2,000.*term 'x"
        )

    def test_a_row_number_taken_in_by_the_dot_is_pointed_out(self, d):
        with pytest.warns(LcpiWarning, match="'Unnamed: 0'.*identifier"):
            intervals("y ~ .", d.assign(**{"Unnamed: 0": range(200)}))
