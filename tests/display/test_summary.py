"""What a summary says first, what it leaves unsaid, and what it suggests."""

import re

import numpy as np
import pandas as pd
import pytest

import lcpi
from tests.helpers import clustered, make_frame, said, series

pytestmark = pytest.mark.filterwarnings("ignore::lcpi.LcpiWarning")


def opening(res):
    return " ".join(res.summary().as_text().split("\n\n")[0].split())


def test_the_opening_gives_the_length_the_coverage_the_rows_and_the_rival(d):
    res = lcpi.fit("y ~ x + g", d, length=2)
    text, figures = opening(res), res.glance().iloc[0]
    assert text.startswith("The intervals for y are 2 long on average. For new rows like these")
    assert f"about {figures['coverage']:.1%} of the time" in text
    assert f"constant width would hold {figures['constant_width_coverage']:.1%}" in text
    assert "λ" not in text and text in " ".join(res.summary().as_html().split())


@pytest.mark.parametrize(
    ("formula", "options", "rows"),
    [
        ("y ~ x + (1 | k)", {}, "new rows of the groups fitted"),
        ("y ~ x + (1 | k)", {"cluster": "k"}, "rows of a new k"),
        ("y ~ x", {"time": "year", "horizon": 2}, "later rows, up to 2 years ahead"),
        ("y ~ x", {"sampling_weights": "year"}, "new rows from the weighted population"),
    ],
)
def test_the_opening_says_for_which_rows(formula, options, rows):
    data = clustered(30, 0).assign(year=lambda frame: 2000 + np.arange(len(frame)) % 12)
    assert f"80% of the time for {rows}." in opening(lcpi.fit(formula, data, coverage=0.8, **options))


def test_a_line_is_shown_only_when_it_applies_but_stays_in_the_tables(d):
    res = lcpi.fit("y ~ x", d, coverage=0.9, variance="~ 1")
    names = pd.concat(res.summary().tables[:2]).index
    for name in ("Calibration rows", "Unlabeled rows", "Rows dropped", "Empty intervals", "Lengths"):
        assert name in names and name not in said(res)
    assert "Threshold λ" in res.summary().tables[0].index and said(res).count("Threshold λ") == 1
    d.loc[:9, "y"], d.loc[10:14, "x"] = np.nan, np.nan
    text = said(lcpi.fit("y ~ x", d, coverage=0.9, calibration=0.3))
    assert all(name in text for name in ("Calibration rows", "Unlabeled rows 195", "Rows dropped 5"))


def test_a_long_table_is_cut_and_the_call_shown_gives_the_whole():
    data = make_frame(1_200).assign(k=np.arange(1_200) % 300)
    summary = lcpi.fit("y ~ x", data, length=2, by="k").summary()
    assert len(summary.as_text().splitlines()) < 90
    for text in (summary.as_text(), summary.as_html()):
        assert "(275 more in summary().tables[1])" in text
    assert len(summary.tables[1]) == 300


def test_only_the_three_best_remedies_are_given_and_no_finding_is_lost():
    data = series(600, 0, drift=0.3)
    noise = np.random.default_rng(0).exponential(size=600) ** 2 * np.exp(data["x"])
    data["y"] = np.round(3 * data["y"] + 2 * data["x"] ** 2 + noise)
    text = lcpi.fit("y ~ x", data, length=6).summary().as_text()
    tried, notes = (
        " ".join(text.split(title)[1].split("\n\n")[0].split()) for title in ("What to try", "Notes")
    )
    assert re.findall(r" (\d)\. ", tried) == ["1", "2", "3"]
    assert "1. The residuals are serially correlated" in tried and "may be too good" in " ".join(text.split())
    assert re.search(r"[23]\. The response is whole numbers", tried)
    assert "The residuals curve" in notes and "Try" not in notes


def test_a_coverage_above_its_target_is_explained_and_not_called_too_sure():
    text = said(lcpi.fit("y ~ x + g", make_frame(14), coverage=0.9))
    assert "In validation they held 100.0%" in text and "rows that set λ are few" in text
    assert "too sure" not in text


def test_a_fixed_interval_that_beats_the_sets_gets_a_comment():
    rng = np.random.default_rng(0)
    noise = pd.DataFrame(rng.normal(size=(80, 31))).add_prefix("x").rename(columns={"x0": "y"})
    assert "best fixed interval holds more" in said(lcpi.fit("y ~ .", noise, length=2))
    assert "best fixed interval holds more" not in said(lcpi.fit("y ~ x", make_frame(), length=2))


def test_many_slopes_that_are_shrunk_to_0_are_only_counted():
    data = pd.DataFrame({"k": np.arange(240) % 12, "y": np.arange(240) // 12 % 4})
    res = lcpi.fit("y ~ C(k)", data.assign(y=data["y"] + data["k"] / 7), length=2)
    assert said(res).count("shrunk to 0") == 1 and "(11 more) shrunk to 0" in said(res)
    assert len(res.summary().tables[3]) == 12


def test_a_growing_series_opens_with_the_length_of_later_rows():
    t = np.arange(120)
    data = pd.DataFrame({"t": t, "y": np.exp(t / 50 + np.random.default_rng(0).normal(0, 0.1, 120))})
    res = lcpi.fit("y ~ t", data, coverage=0.8, time="t", horizon=10, transform="log")
    later = float(re.search(r"and about ([\d.]+) in later ones", opening(res))[1])
    assert later == pytest.approx(res.predict({"t": np.arange(120, 130)})["length"].mean(), rel=0.2)
