"""The manual's examples run, its links lead somewhere, and its recipes work as written."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import lcpi

ROOT = Path(__file__).parent.parent


def blocks(page, language):
    return re.findall(
        rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(encoding="utf-8"), re.DOTALL
    )


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))], ids=lambda page: page.name
)
def test_examples_run_and_links_lead_somewhere(page, tmp_path, monkeypatch, capsys):
    """A text block right after an example is what that example prints."""
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(encoding="utf-8"), {}
    for code, printed in re.findall(r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", text, flags=re.DOTALL):
        exec(code, names)
        assert " ".join(printed.split()) in " ".join(capsys.readouterr().out.split())
    plt.close("all")
    for target in re.findall(r"\]\((?!http)([^)#]+)", re.sub(r"```.*?```", "", text, flags=re.DOTALL)):
        assert (page.parent / target).exists(), target


def test_the_method_in_plain_code_gives_lcpis_intervals(engel):
    exec(blocks("method.md", "python")[0], plain := {})
    res = lcpi.fit("foodexp ~ income", engel, length=250, variance="~ log(income)")
    found = res.predict()
    assert res.log_threshold == pytest.approx(plain["log_threshold"], rel=1e-6)
    for column in ("lower", "upper"):
        np.testing.assert_allclose(found[column].fillna(found["fit"]), plain[column], rtol=1e-5)
