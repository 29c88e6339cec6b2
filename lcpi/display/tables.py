"""Rendering a summary's tables as text, HTML and LaTeX."""

import html
import textwrap
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from lcpi.data.lengths import Unit

WIDTH = 88
MOST_ROWS = 40  # of a table; a longer one shows its first and last rows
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
.lcpi table.facts th:first-child {white-space: pre}
.lcpi tbody {border-top: 1px solid rgba(128,128,128,.6); border-bottom: 1px solid rgba(128,128,128,.6)}
.lcpi p, .lcpi ol, .lcpi ul {margin: .3em 0 1.1em; max-width: 48em}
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


def amount(value: float, unit: Unit, digits: int = 4) -> str:
    """A length, or a value of the response, in that unit."""
    return unit.after(number(value / unit.size, digits))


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
    unsaid: Collection[str] = ()  # the rows that are in the frame, but would tell this reader nothing
    whole: str = ""  # the call that gives every row, if there is a better one than `Summary.tables`

    def abridged(self, whole: str) -> "SummaryTable":
        rows, first, last = [row for row in self.rows if row[0] not in self.unsaid], MOST_ROWS // 2, 5
        if len(rows) > MOST_ROWS:
            gap = f"({len(rows) - first - last:,} more in {self.whole or whole})"
            rows[first:-last] = [[gap, *[""] * (len(rows[0]) - 1)]]
        return replace(self, rows=rows)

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
        return "\n".join(
            [
                rf"\noindent\textbf{{{_latex(self.title)}}}\par\nopagebreak",
                rf"\noindent\begin{{tabular}}{{{columns}}} \hline",
                *head,
                *body,
                r"\hline \end{tabular}\par",
                r"\medskip",
            ]
        )


@dataclass(frozen=True)
class Prose:
    """Paragraphs. In plain text, each follows its mark."""

    paragraphs: Sequence[str]
    title: str = ""
    mark: str = ""  # it may hold {}, for the paragraph's number

    def text(self) -> str:
        lines = [self.title, "-" * len(self.title)] if self.title else []
        for count, paragraph in enumerate(self.paragraphs, 1):
            mark = self.mark.format(count)
            lines += textwrap.wrap(
                paragraph,
                WIDTH,
                initial_indent=mark,
                subsequent_indent=" " * len(mark),
                break_on_hyphens=False,
            )
        return "\n".join(lines)

    def html(self) -> str:
        texts = [html.escape(paragraph, quote=False) for paragraph in self.paragraphs]
        if not self.mark:
            return "\n".join(f"<p>{text}</p>" for text in texts)
        kind = "ol" if "{}" in self.mark else "ul"
        items = "\n".join(f"<li>{text}</li>" for text in texts)
        return (
            f"<strong>{self.title}</strong>\n<{kind}>\n{items}\n</{kind}>"
            if self.title
            else f"<{kind}>{items}</{kind}>"
        )

    def latex(self) -> str:
        title = [rf"\noindent\textbf{{{self.title}}}\par\nopagebreak"] if self.title else []
        return "\n".join(
            [*title, *(rf"\noindent {_latex(text)}\par" for text in self.paragraphs), r"\medskip"]
        )


class Summary:
    """The answer, tables and notes of `Results.summary`. It prints as text, and shows as HTML in a notebook."""

    def __init__(self, parts: Sequence[SummaryTable | Prose]) -> None:
        self._tables = [part for part in parts if isinstance(part, SummaryTable)]
        self._shown: list[SummaryTable | Prose] = []
        places = iter(range(len(self._tables)))
        for part in parts:
            if isinstance(part, SummaryTable):
                self._shown.append(part.abridged(f"summary().tables[{next(places)}]"))
            elif part.paragraphs:
                self._shown.append(part)

    @property
    def tables(self) -> list[pd.DataFrame]:
        """Each table as a frame, in the order shown. They have every row, and their numbers are not rounded."""
        return [table.frame() for table in self._tables]

    def as_text(self) -> str:
        """The summary as plain text."""
        return "\n\n".join(part.text() for part in self._shown)

    def as_html(self) -> str:
        """The summary as a fragment of HTML."""
        # The first two classes keep MathJax from reading a $ in a name as mathematics.
        start = '<div class="tex2jax_ignore mathjax_ignore lcpi">'
        return "\n".join([start, STYLE, *(part.html() for part in self._shown), "</div>"])

    def as_latex(self) -> str:
        """The summary as a fragment of LaTeX, which needs no package."""
        return (
            "\n\n".join([r"\begingroup\small", *(part.latex() for part in self._shown), r"\endgroup"]) + "\n"
        )

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()
