"""Signs of life in a long job."""

import tqdm

from lcpi import _progress


def test_a_long_step_opens_the_bar_and_counts_its_iterations(monkeypatch):
    shown = []
    monkeypatch.setattr(tqdm.tqdm, "set_postfix", lambda self, iterations: shown.append(iterations))
    with _progress.working(1, "Fitting"):
        _progress.pulse()
        monkeypatch.setattr(_progress, "PATIENCE", -1)
        _progress.pulse()
        _progress.pulse()
    _progress.pulse()
    assert shown == [2, 3]
