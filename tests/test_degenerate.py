"""Tiny and degenerate frames meet a result or an `LcpiError`, and no warning of NumPy's."""

from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lcpi
from lcpi.families.table import FAMILIES
from tests.helpers import quiet_fit

TERMS = [
    "1",
    "x",
    "g",
    "x * g",
    "s(x)",
    's(x, bs="cc")',
    "x + (1 | g)",
    "x + (x | g)",
    "ar(t)",
    "ar(t | g)",
    "offset(x)",
]
PATTERNS = {
    "plain": lambda r, n: r.random(n),
    "constant": lambda r, n: np.full(n, 0.5),
    "two values": lambda r, n: r.choice([0.2, 0.7], n),
    "all but one": lambda r, n: np.r_[0.9, np.full(n - 1, 0.05)],
    "a line": lambda r, n: np.linspace(0.1, 0.9, n),
}
LEFT_SIDES = {
    **{name: ("y", {"family": name}) for name in FAMILIES},
    **{name: ("k", {"family": name}) for name in ("poisson", "negbin")},
    **{name: ("k", {"family": name, "trials": "n"}) for name in ("binomial", "betabinomial")},
    "lognormal": ("y", {"transform": "log"}),
    "auto": ("y", {"family": "auto"}),
    "censored": ("Surv(y, seen)", {}),
    "censored lognormal": ("Surv(y, seen)", {"transform": "log"}),
    "late entry": ("Surv(entry, y, seen)", {}),
}


def attempt(name, terms, rows, x, y, seed):
    r, (left, options) = np.random.default_rng(seed), LEFT_SIDES[name]
    y = PATTERNS[y](r, rows)
    columns = {
        "x": PATTERNS[x](r, rows),
        "y": y,
        "k": np.floor(10 * y),
        "n": 10,
        "g": r.choice(["a", "b"], rows),
    }
    seen = np.arange(rows) < r.integers(1, rows + 1)
    data = pd.DataFrame(columns | {"t": np.arange(rows), "seen": seen, "entry": y * r.random(rows)})
    with suppress(lcpi.LcpiError):
        res = quiet_fit(f"{left} ~ {terms}", data, length=3 if left == "k" else 0.3, **options)
        assert np.isfinite(res.predict(data.assign(t=rows))["length"]).all()
        res.summary().as_text()


@pytest.mark.filterwarnings("ignore::lcpi.LcpiWarning")
@pytest.mark.parametrize("name", LEFT_SIDES)
@settings(max_examples=4)
@given(
    st.sampled_from(TERMS),
    st.sampled_from([3, 4, 6, 11]),
    *[st.sampled_from(list(PATTERNS))] * 2,
    st.integers(0, 9),
)
def test_a_result_or_a_refusal(name, terms, rows, x, y, seed):
    attempt(name, terms, rows, x, y, seed)
