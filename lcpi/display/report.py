"""`Results.report`: the summary and the plots in one self-contained HTML file."""

import base64
import html
import io
from collections.abc import Callable

import matplotlib.style
from matplotlib.figure import Figure

from lcpi._errors import LcpiError
from lcpi._progress import pulse
from lcpi._version import __version__
from lcpi.display.opening import kind_of_sets, opening, title
from lcpi.display.plots.checks import SIZE, plot_checks, plot_tradeoff
from lcpi.display.plots.sets import plot_sets
from lcpi.display.plots.terms import plot_terms, terms_size
from lcpi.display.summary import details
from lcpi.display.tables import Prose, Summary
from lcpi.display.view import ResultsView
from lcpi.storage.files import FileName, as_path, replacing

PAGE = """<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title>
<style>
:root {{color-scheme: light dark}}
body {{font: 16px/1.5 system-ui, sans-serif; max-width: 54em; margin: 2em auto; padding: 0 1em}}
h1 {{font-size: 1.6em}} h2 {{font-size: 1.2em; margin-top: 1.8em}}
img {{max-width: 100%; background: white; border-radius: 4px}}
.lcpi {{font-size: .9em; overflow-x: auto}} footer {{margin-top: 3em; font-size: .85em; opacity: .7}}
</style></head><body>
<h1>{title}</h1>
{body}
<footer>Made with lcpi {version}. The method is that of Denis, Hebiri and Zaoui, <i>Prediction intervals with
controlled length in the heteroscedastic Gaussian regression</i>.</footer>
</body></html>
"""
SETS = (
    "Each set holds the outcomes whose fitted density is above one threshold. Sets widen with the uncertainty "
    "up to a point, then narrow, since length buys little coverage where the outcome is very spread out."
)
WINDOWS = "Each row gets the one window, of the form that the summary gives, whose length buys it the most."
TRADEOFF = (
    "The cross-validated coverage at other mean lengths. Where the solid curve lies above the dashed one, "
    "the sets beat a constant width. Where it departs from the dotted one, the fitted law is off."
)
CHECKS = (
    "Each row is judged by a model that did not see it. If the fitted law is right, the quantile plot follows "
    "the line and the spread is level. Coverage is meant to fall as the standard deviation rises, "
    "and to equal the probability that the law claims."
)
TERMS = (
    "How the centre and the spread of the outcome change with each predictor. Bands, where shown, are 95%."
)


def _section(name: str, text: str, size: tuple[float, float], draw: Callable[[Figure], object]) -> str:
    figure = Figure(figsize=size, layout="constrained")
    image = io.BytesIO()
    pulse()
    try:
        draw(figure)
    except LcpiError as error:
        return f"<h2>{name}</h2>\n<p>Not shown: {html.escape(str(error))}</p>"
    pulse()
    figure.savefig(image, format="png", dpi=130, facecolor="white", metadata={"Software": None})
    source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
    return f'<h2>{name}</h2>\n<p>{text}</p>\n<img alt="{name}" width="{size[0] * 96:.0f}" src="{source}">'


def write_report(view: ResultsView, path: FileName) -> None:
    if (ending := as_path(path).suffix.lower()) not in ("", ".html", ".htm"):
        raise LcpiError(
            f"a report is HTML, so its name must end in .html, not {ending}. For a PDF, print it."
        )
    # The page is the same whatever style the user has chosen for their own plots.
    with replacing(path) as file, matplotlib.style.context("default"):
        sets = kind_of_sets(view.rule)
        body = [
            Prose(opening(view.fitted, view.rule, view.statistics).splitlines()).html(),
            _section(
                f"The {sets}",
                WINDOWS if view.rule.target.window else SETS,
                (8, 4.6),
                lambda figure: plot_sets(view, ax=figure.subplots()),
            ),
            f"<h2>Summary</h2>\n{Summary(details(view)).as_html()}",
            _section(
                "Choosing the length",
                TRADEOFF,
                (8, 4.6),
                lambda figure: plot_tradeoff(view, ax=figure.subplots()),
            ),
            _section("Checks", CHECKS, SIZE, lambda figure: plot_checks(view, fig=figure)),
            _section("The predictors", TERMS, terms_size(view), lambda figure: plot_terms(view, fig=figure)),
        ]
        heading = html.escape(title(view.fitted, view.rule))
        file.write(PAGE.format(title=heading, body="\n".join(body), version=__version__).encode())
