"""Rendering a summary's tables as text, HTML and LaTeX."""

import html
import textwrap
from dataclasses import dataclass

import numpy as np
import pandas as pd

WIDTH = 88
# Colours are inherited, and rules are half transparent, so that the tables read in any theme.
STYLE = """<style>
.lcpi table {border-collapse: collapse; margin: 0 0 1.1em; font-variant-numeric: tabular-nums; color: inherit;
  table-layout: auto; width: auto}
.lcpi caption {caption-side: top; text-align: left; font-weight: bold; padding: 0 0 .3em; color: inherit;
  white-space: nowrap}
.lcpi table tbody tr, .lcpi table tbody tr:nth-child(odd) {background: none}
.lcpi table th, .lcpi table td {padding: .2em .8em; text-align: right; vertical-align: top; border: none}
.lcpi table th:first-child, .lcpi table.facts td {text-align: left; white-space: pre-wrap}
.lcpi table tbody th {font-weight: normal}
.lcpi tbody {border-top: 1px solid rgba(128,128,128,.6); border-bottom: 1px solid rgba(128,128,128,.6)}
.lcpi p {margin: .3em 0; max-width: 48em}
</style>"""
_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", '"': r"\texttt{\char34}", "`": r"\textasciigrave{}"},
    **{"[": "{[}", "]": "{]}", "*": "{*}", "-": "-{}", "\n": " ", "²": "$^2$", "³": "$^3$", "±": r"$\pm$"},
    **{
        "×": r"$\times$",
        "∞": r"$\infty$",
        "≤": r"$\le$",
        "≥": r"$\ge$",
        "−": "$-$",
        "€": "EUR",
        "°": r"$^\circ$",
    },
}
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho varsigma sigma tau"
)
_LATEX |= {chr(945 + i): name if name == "o" else f"$\\{name}$" for i, name in enumerate(_GREEK.split())}
_NOT_IN_OT1 = "«»ÐðÞþĄąĐđĘęĦħĮįĸĿŀŉŊŋŦŧŲųſ"


def number(value: float, digits: int = 4) -> str:
    """A number rounded for people."""
    if np.isnan(value):
        return "n/a"
    if np.isinf(value):
        return "∞" if value > 0 else "-∞"
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e10 else f"{value + 0.0:.{digits}g}"


def percent(share: float) -> str:
    if np.isnan(share):
        return "n/a"
    return "<0.1%" if 0 < share < 0.0005 else ">99.9%" if 0.9995 <= share < 1 else f"{share:.1%}"


def _latex(text: str) -> str:
    """Text for pdflatex with no extra package. A character that it cannot set is shown by its code."""
    settable = (c.isprintable() and (c.isascii() or ("À" <= c <= "ž" and c not in _NOT_IN_OT1)) for c in text)
    return "".join(
        _LATEX.get(c, c if ok else f"{{[}}U+{ord(c):04X}{{]}}") for c, ok in zip(text, settable, strict=True)
    )


@dataclass(frozen=True)
class SummaryTable:
    """Cells of text, whose first column names the row. Without a header, it is a list of facts."""

    title: str
    header: list[str] | None
    rows: list[list[str]]
    values: pd.DataFrame | None = None  # the numbers before rounding

    def frame(self) -> pd.DataFrame:
        if self.values is not None:
            return self.values.copy()
        return pd.DataFrame([row[1:] for row in self.rows], [row[0] for row in self.rows], ["value"])

    def text(self) -> str:
        cells = ([self.header] if self.header else []) + self.rows
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        if self.header is None:
            indent = " " * (widths[0] + 2)
            lines = [
                line
                for name, value in self.rows
                for line in textwrap.wrap(
                    f"{name:<{widths[0]}}  {value}", WIDTH, subsequent_indent=indent, break_on_hyphens=False
                )
            ]
        else:
            lines = [
                "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
                for row in cells
            ]
        return "\n".join([self.title, "-" * max(len(self.title), *map(len, lines)), *lines])

    def html(self) -> str:
        def cells(tag: str, texts: list[str]) -> str:
            return "".join(f"<{tag}>{html.escape(text, quote=False)}</{tag}>" for text in texts)

        head = f"<thead><tr>{cells('th', self.header)}</tr></thead>" if self.header else ""
        body = "\n".join(f"<tr>{cells('th', row[:1])}{cells('td', row[1:])}</tr>" for row in self.rows)
        kind = "" if self.header else ' class="facts"'
        return f"<table{kind}>{cells('caption', [self.title])}{head}<tbody>\n{body}\n</tbody></table>"

    def latex(self) -> str:
        columns = "l" + "r" * (len(self.header) - 1) if self.header else r"lp{0.6\linewidth}"
        head = [" & ".join(map(_latex, self.header)) + r" \\ \hline"] if self.header else []
        body = [" & ".join(map(_latex, row)) + r" \\" for row in self.rows]
        # A tabular cannot break across pages, so a long one is set in parts.
        parts = [
            "\n".join(
                [
                    rf"\noindent\begin{{tabular}}{{{columns}}} \hline",
                    *head,
                    *body[start : start + 40],
                    r"\hline \end{tabular}\par",
                ]
            )
            for start in range(0, len(body), 40)
        ]
        return "\n".join([rf"\noindent\textbf{{{_latex(self.title)}}}\par\nopagebreak", *parts, r"\medskip"])


class Summary:
    """The tables and notes of `Results.summary`. It prints as text, and shows as HTML in a notebook."""

    def __init__(self, tables: list[SummaryTable], notes: list[str]) -> None:
        self._tables, self._notes = tables, notes

    @property
    def tables(self) -> list[pd.DataFrame]:
        """Each table as a frame, in the order shown. Those of numbers are not rounded."""
        return [table.frame() for table in self._tables]

    def as_text(self) -> str:
        """The summary as plain text."""
        notes = [
            textwrap.fill(note, WIDTH, initial_indent="* ", subsequent_indent="  ", break_on_hyphens=False)
            for note in self._notes
        ]
        return "\n\n".join([table.text() for table in self._tables] + (["\n".join(notes)] if notes else []))

    def as_html(self) -> str:
        """The summary as a fragment of HTML."""
        notes = [f"<p>{html.escape(note, quote=False)}</p>" for note in self._notes]
        # The first two classes keep MathJax from reading a $ in a name as mathematics.
        start = '<div class="tex2jax_ignore mathjax_ignore lcpi">'
        return "\n".join([start, STYLE, *(table.html() for table in self._tables), *notes, "</div>"])

    def as_latex(self) -> str:
        """The summary as a fragment of LaTeX, which needs no package."""
        notes = [rf"\noindent {_latex(note)}\par" for note in self._notes]
        return (
            "\n\n".join(
                [r"\begingroup\small", *(table.latex() for table in self._tables), *notes, r"\endgroup"]
            )
            + "\n"
        )

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()
