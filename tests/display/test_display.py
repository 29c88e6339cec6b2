import html
import io
import re
import shutil
import subprocess

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text
from scipy import stats

import lcpi
from tests.helpers import TWO_MODES, make_frame, noisy_model

NAMES = {"y": "<b>x</b>", "x": "a_b & 50%", "g": "$x^{"}
LEVELS = {"a": "$a$ #1", "b": "[größe]\\", "c": "~λ"}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def awkward():
    data = make_frame().replace({"g": LEVELS}).rename(columns=NAMES)
    return lcpi.fit("`<b>x</b>` ~ .^2", data, length=1, by=NAMES["g"])


def test_names_appear_as_typed_in_text_and_html(awkward):
    summary = awkward.summary()
    for name in [*NAMES.values(), *LEVELS.values()]:
        assert name in summary.as_text() and html.escape(name) in summary.as_html()
    assert "<b>" not in summary.as_html() + awkward._repr_html_()


def test_names_are_escaped_in_latex(awkward):
    latex = awkward.summary().as_latex()
    for escaped in (
        r"a\_b \& 50\%",
        r"\$x\textasciicircum{}\{",
        r"\textless{}b\textgreater{}",
        r"\textbackslash{}",
    ):
        assert escaped in latex


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles(awkward, tmp_path, d):
    others = lcpi.fit(
        "y ~ s(x) + g", d.replace({"g": {"a": "東京"}}), length=2, family="auto", by="g", grid=lcpi.Grid()
    )
    body = awkward.summary().as_latex() + others.summary().as_latex()
    (tmp_path / "a.tex").write_text(
        rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}", encoding="utf-8"
    )
    assert (
        subprocess.run(["pdflatex", "-halt-on-error", "a.tex"], cwd=tmp_path, capture_output=True).returncode
        == 0
    )


def test_names_appear_as_typed_in_plots(awkward):
    figures = [awkward.plot(x).figure for x in (None, NAMES["x"], NAMES["g"])]
    figures += [awkward.plot_tradeoff().figure, awkward.plot_terms()]
    for figure in figures:
        figure.savefig(io.BytesIO())
        texts = [text for text in figure.findobj(Text) if "$" in text.get_text()]
        assert not any(text.get_parse_math() for text in texts)
        assert all(ax.get_xlabel() and ax.get_ylabel() for ax in figure.axes)
    assert [text.get_text() for text in figures[2].axes[0].get_xticklabels()] == sorted(LEVELS.values())


def painted(ax, x, y):
    bands = [band for band in ax.collections if "Poly" in type(band).__name__]
    return any(path.contains_point((x, y)) for band in bands for path in band.get_paths())


def test_the_band_is_the_set_with_its_gaps_and_empty_stretches():
    model = noisy_model(TWO_MODES)
    res = lcpi.fit("y ~ x", model.sample(5_000, rng=1), length=1.0, family="empirical")
    ax = res.plot(oracle=model)
    points = model.sample(300, rng=2)
    drawn = [painted(ax, x, y) for x, y in points.to_numpy()]
    assert np.mean(drawn == res.covers(points)) > 0.98
    assert {"empty set", "oracle", "missed"} <= set(ax.get_legend_handles_labels()[1])
    assert sum(len(dots.get_offsets()) for dots in ax.collections if "Path" in type(dots).__name__) == 3_000


def test_plots_draw_where_they_are_told_and_show_the_numbers(d):
    res = lcpi.fit("y ~ x + g", d, length=1.5)
    ax, figure = plt.subplots()[1], plt.figure()
    assert res.plot_tradeoff([1, 2], ax=ax) is ax
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), res.tradeoff([1, 2])["coverage"])
    assert res.plot_terms("x", fig=figure) is figure
    x, mean = figure.axes[0].lines[0].get_data()
    np.testing.assert_allclose(np.diff(mean) / np.diff(x), res.params["x"])
    assert "g = " in res.plot("x").get_title("left")
    with pytest.raises(lcpi.LcpiError, match="must end in"):
        res.report("report.pdf")
    with pytest.raises(lcpi.LcpiError, match="one of the predictors"):
        res.plot("z")


@pytest.mark.parametrize(("noise", "straight"), [(None, True), (stats.lognorm(1), False)])
def test_the_quantile_plot_is_straight_only_under_the_right_law(noise, straight):
    res = lcpi.fit("y ~ x", noisy_model(noise).sample(600, rng=1), length=2)
    (dots,) = [own for own in res.plot_diagnostics().axes[0].collections if "Path" in type(own).__name__]
    expected, observed = dots.get_offsets().T
    assert (np.abs(observed - expected).mean() < 0.1) == straight


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ s(t)", {}),
        ("y ~ 1", {}),
        ("y ~ s(x, t) + g", {"transform": "log"}),
        ("y ~ x + g", {"learner": "knn", "family": "auto"}),
    ],
)
def test_a_report_is_one_self_contained_file(d, tmp_path, formula, options):
    d["t"] = pd.date_range("2020", periods=200, tz="UTC")
    res = lcpi.fit(formula, d, length=2, **options)
    res.report(tmp_path / "report.html")
    text = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert [source[:15] for source in re.findall(r'(?:src|href)="(.*?)"', text)] == ["data:image/png;"] * (
        3 if formula == "y ~ 1" else 4
    )
    opening, details = res.summary().as_html().split("</style>\n")[1].split("\n", 1)
    assert text.count(opening) == 1 and details in text and not plt.get_fignums()
    res.save(tmp_path / "model")
    lcpi.load(tmp_path / "model").report(tmp_path / "report.html")
    assert "needs the training rows" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_the_band_is_that_of_the_rows_given(d):
    d["flag"] = (d.index % 10 < 7).astype(int)
    res = lcpi.fit("y ~ x + g + flag", d, length=2, min_length=1)
    assert "flag = 1" in res.plot("x").get_title("left")
    future = pd.DataFrame({"x": np.linspace(6, 8, 20), "g": "b", "flag": 0})
    ax = res.plot("x", data=future)
    x, fit = ax.lines[0].get_data()
    assert "g = b, flag = 0" in ax.get_title("left") and x.max() == 8
    np.testing.assert_allclose(fit, res.predict({"x": x, "g": "b", "flag": 0})["fit"])


@pytest.mark.slow
def test_a_report_does_not_depend_on_the_users_style(d, tmp_path):
    res = lcpi.fit("y ~ x", d, length=2)
    res.report(tmp_path / "plain.html")
    with plt.style.context("dark_background"):
        res.report(tmp_path / "dark.html")
        assert plt.rcParams["text.color"] == "white"
    assert (tmp_path / "dark.html").read_bytes() == (tmp_path / "plain.html").read_bytes()


def test_at_facet_and_quantiles_draw_the_laws_own_curves(d):
    res = lcpi.fit("y ~ x + g + z", d.assign(z=np.arange(len(d)) % 7), length=2)
    axes = res.plot(at={"z": 5}, facet="g", quantiles=[0.1, 0.9])
    assert [ax.get_title("left") for ax in axes] == ["g = a", "g = b", "g = c"]
    assert "Sets for z = 5" in axes[0].figure.get_suptitle()
    for level, ax in zip("abc", axes, strict=True):
        x, y = ax.lines[-1].get_data()
        np.testing.assert_allclose(y, res.predict_quantiles({"x": x, "g": level, "z": 5}, 0.9)[0.9])
        assert sum(len(dots.get_offsets()) for dots in ax.collections[1:]) == (d["g"] == level).sum()
    assert len(res.plot(quantiles=0.5).texts) == len(res.plot("g", quantiles=[0.5]).texts) == 1
    for options, message in [
        ({"x": "x", "at": {"x": 1}}, "at must be"),
        ({"at": {"z": 1}}, "give x="),
        ({"x": "x", "at": {"g": "new"}}, "not seen"),
        ({"facet": "x"}, "room for"),
        ({"facet": "g", "ax": axes[0]}, "3 matplotlib Axes"),
    ]:
        with pytest.raises(lcpi.LcpiError, match=message):
            res.plot(**options)


def test_the_terms_show_the_noise_and_not_the_predictive_spread(d):
    res = lcpi.fit("y ~ x", d.head(8), length=3, variance="~ 1", predictive=True)
    np.testing.assert_allclose(
        res.plot_terms().axes[1].lines[0].get_ydata(), np.exp(res.variance_params.item() / 2)
    )
