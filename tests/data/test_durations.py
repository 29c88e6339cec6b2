"""A response that is a duration: lengths as text, Timedeltas back, and the unit that a person would use."""

import numpy as np
import pandas as pd
import pytest

import lcpi
from lcpi.data.lengths import Unit
from tests.helpers import make_frame, said

MINUTE = pd.Timedelta(minutes=1)
IN_MINUTES = make_frame()
TIMED = IN_MINUTES.assign(y=IN_MINUTES["y"] * MINUTE)


@pytest.fixture(scope="module")
def timed():
    return lcpi.fit("y ~ x", TIMED, length="150s", min_length="1min", bounds=("5 minutes", None))


@pytest.fixture(scope="module")
def plain():
    return lcpi.fit("y ~ x", IN_MINUTES, length=2.5, min_length=1, bounds=(5, None))


def test_text_and_timedeltas_give_what_minutes_would(timed, plain):
    assert timed.mean_length == pytest.approx(2.5 / 1_440)
    columns = ["fit", "sd", "lower", "upper", "length"]
    for found, expected in (
        (timed.predict(timedelta=True)[columns], plain.predict()[columns]),
        (timed.predict_quantiles(timedelta=True), plain.predict_quantiles()),
        (timed.predict_sets(timedelta=True).drop(columns="row"), plain.predict_sets().drop(columns="row")),
    ):
        np.testing.assert_allclose(found / MINUTE, expected, rtol=1e-6)
    np.testing.assert_allclose(timed.distribution().cdf("13min"), plain.distribution().cdf(13), atol=1e-6)
    assert timed.tradeoff(["2min"])["coverage"].item() == plain.tradeoff([2])["coverage"].item()


def test_the_summary_and_the_plots_are_in_minutes(timed, plain):
    assert "are 2.5 minutes long" in said(timed) and "min_length = 1 minute" in said(timed)
    ax, other = timed.plot(), plain.plot()
    assert ax.get_ylabel() == "y (minutes)" and ax.get_ylim() == pytest.approx(other.get_ylim(), rel=1e-5)
    assert timed.plot_tradeoff().get_xlim() == pytest.approx(plain.plot_tradeoff().get_xlim())


def test_errors_speak_in_the_unit_of_the_length(timed, plain):
    with pytest.raises(
        lcpi.LcpiError, match=r"length \(30 minutes\) must be at least min_length \(45 minutes\)"
    ):
        timed.calibrate(length="30min", min_length="45min")
    with pytest.raises(lcpi.LcpiError, match="length is a duration, but the response is a number"):
        plain.calibrate(length="30min")
    with pytest.raises(lcpi.LcpiError, match="timedelta=True is for a response that is a duration"):
        plain.predict(timedelta=True)


@pytest.mark.parametrize("text", ["45 seconds", "90 minutes", "2 hours", "1 day", "14 days"])
def test_a_duration_is_written_as_a_person_would(text):
    days = pd.Timedelta(text) / pd.Timedelta(days=1)
    assert Unit.of(days, True).text(days) == text
