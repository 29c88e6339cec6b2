"""Draws the manual's pictures, from the examples that they stand beside."""

import re
import warnings
from collections.abc import Iterator
from pathlib import Path

import matplotlib.pyplot as plt

import lcpi

DOCS = Path(__file__).parent


def examples(page: Path) -> Iterator[dict]:
    """The names that a page has defined, after each of its examples."""
    names = {}
    for code in re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL):
        exec(code, names)
        yield names


warnings.simplefilter("ignore", lcpi.EmptyIntervalWarning)
for name, names in zip(("engel", "window"), examples(DOCS.parent / "README.md"), strict=False):
    names["res"].plot().figure.savefig(DOCS / f"{name}.png", dpi=80, bbox_inches="tight")

names = next(examples(DOCS / "rules.md"))
figure, axes = plt.subplots(1, 3, figsize=(12, 4), sharey=True, layout="constrained")
titles = {"sets": "The paper's sets", "windows": "Even windows", "bound": "An upper bound"}
for ax, (name, title) in zip(axes, titles.items(), strict=True):
    names[name].plot(ax=ax)
    ax.set_title("", loc="left")
    ax.set_title(title)
figure.savefig(DOCS / "rules.png", dpi=80)
