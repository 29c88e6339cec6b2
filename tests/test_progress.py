"""Signs of life in a long job. The clock is a stand-in, so nothing here waits."""

from itertools import count
from types import SimpleNamespace

import pytest

import lcpi
from lcpi import _progress
from tests.helpers import make_frame


@pytest.fixture
def clock(monkeypatch):
    """Each look at it takes a twentieth of a second."""
    ticks = count(_progress.time.time(), 0.05)
    monkeypatch.setattr(_progress, "time", SimpleNamespace(time=lambda: next(ticks)))


def test_a_short_job_shows_nothing(clock, capsys):
    with _progress.working(5, "fitting"):
        list(_progress.advancing(range(5)))
    assert capsys.readouterr().err == ""


def test_the_bar_counts_the_outermost_steps(clock, capsys):
    with _progress.working(1, "summary"), _progress.working(4, "cross-validating"):
        for _ in _progress.advancing(range(4)):
            with _progress.working(30, "fitting"):
                list(_progress.advancing(range(30)))
    shown = capsys.readouterr().err
    assert "cross-validating:  75%" in shown and "fitting" not in shown


def test_short_steps_inside_a_summary_add_up_to_one_wait(request, capsys):
    res = lcpi.fit("y ~ x", make_frame(), length=3)
    request.getfixturevalue("clock")
    res.summary()
    assert "summary: " in capsys.readouterr().err
