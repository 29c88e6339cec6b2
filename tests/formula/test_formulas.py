"""The formula stage against patsy, and against any text."""

import numpy as np
import patsy
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import lcpi
from lcpi._errors import collecting_warnings
from lcpi.formula.model_frame import model_frame
from tests.helpers import assert_same, intervals, make_frame

DATA = make_frame(80).assign(z=np.sin(np.arange(80)), k=np.arange(80) % 4, b=np.arange(80) % 3 == 0)


@pytest.mark.parametrize(
    "terms",
    [
        "x + g + b",
        "0 + g:b + x:g",
        "g * C(k) * x - g:x",
        "g / x + (x + z + b) ** 2 - 1",
        "C(g, Sum) + C(k, Treatment(2)) + C(b, Helmert):x + C(g, Poly):z",
        "C(g, levels=['c', 'a', 'b']) + I(x > 3) + I(g == 'a'):z",
        "bs(x, df=6):b + bs(z, knots=[0], degree=1, include_intercept=True)",
        "cr(x, df=5) + cc(z, df=4) + cr(k, df=2, constraints='center')",
        "te(cr(x, df=3), cc(z, df=3), constraints='center')",
        "center(x) + standardize(np.log(x), ddof=1) + np.where(z > 0, x, 0) + I(x // 2 + z % 1)",
    ],
)
def test_columns_and_names_are_patsys(terms):
    theirs = patsy.dmatrix(terms, DATA)
    design = model_frame(f"y ~ {terms}", None, DATA, {}).design
    assert list(design.layout("mean").names) == theirs.design_info.column_names
    np.testing.assert_allclose(design.matrix("mean"), theirs, atol=1e-10)
    again = patsy.build_design_matrices([theirs.design_info], DATA[5:9])[0]
    np.testing.assert_allclose(design.encoder.encode(DATA[5:9]).design.matrix("mean"), again, atol=1e-10)


def test_the_callers_patsy_transforms_and_functions():
    class FromLeast:
        def memorize_chunk(self, x):
            self.least = x.min()

        def memorize_finish(self):
            pass

        def transform(self, x):
            return np.sqrt(x - self.least)

    def log(x):  # the caller's own wins over lcpi's
        return x**2

    from_least = patsy.stateful_transform(FromLeast)  # noqa: F841
    res = lcpi.fit("y ~ from_least(x) + log(z) + patsy.cr(k, df=3)", DATA, length=2)
    assert_same(
        res.predict(DATA[:3]), intervals("y ~ sqrt(x - x.min()) + I(z^2) + cr(k, df=3)", DATA, DATA[:3])
    )


def fits_or_is_refused(formula):
    try:
        with collecting_warnings():
            res = lcpi.fit(formula, DATA, length=2)
    except lcpi.LcpiError as error:
        assert str(error)
    else:
        assert res.predict(DATA)["length"].mean() == pytest.approx(2)


ATOMS = st.sampled_from(
    [
        "x",
        "z",
        "g",
        "k",
        "b",
        "y",
        ".",
        "0",
        "1",
        "2",
        "1e400",
        "'a'",
        "`x`",
        "np",
        "None",
        "[1, 2]",
        "k=3",
        "by=g",
    ]
)
FUNCTIONS = [
    "",
    "I",
    "C",
    "Q",
    "s",
    "bs",
    "cr",
    "cc",
    "ns",
    "te",
    "poly",
    "log",
    "center",
    "np.where",
    "x.clip",
    "max",
    "range",
]
EXPRESSIONS = st.recursive(
    ATOMS,
    lambda inner: (
        st.tuples(inner, st.sampled_from([*"++-*/:^%&|>,.~", "**", " in "]), inner).map("".join)
        | st.tuples(st.sampled_from(FUNCTIONS), st.lists(inner, max_size=3)).map(
            lambda call: f"{call[0]}({', '.join(call[1])})"
        )
    ),
    max_leaves=6,
)


@settings(max_examples=400)
@given(
    st.just("y") | EXPRESSIONS,
    EXPRESSIONS | st.text("xyzg sC()[]`'\"+-*:^.,~01\\\n\0é", max_size=14) | st.text(max_size=8),
)
@example("y", "I(9**9**9**9 * x)")
@example("y", "I('a' * 10**12 + x)")
@example("y", "(" * 5_000 + "x" + ")" * 5_000)
@example("y", "I(" + "-" * 5_000 + "x)")
@example("y", "I(" + "x+" * 20_000 + "x)")
@example("y", "(x + z + g + k + b)^999999999")
@example("y", "I(x + sum(range(10**12)))")
@example("y", "I([0] * 10**11)")
@example("y", "exit()")
@example("y", "__import__('os')")
def test_any_text_gives_a_fit_or_an_lcpi_error(left, right):
    fits_or_is_refused(f"{left} ~ {right}")


def test_an_overlong_term_is_refused():
    with pytest.raises(lcpi.LcpiError, match=r"over 100,000 characters.*in a variable"):
        intervals(f"y ~ I(np.isin(x, [{'1.5, ' * 21_000}]))", DATA)
