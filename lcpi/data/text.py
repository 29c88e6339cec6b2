"""Checks of text columns: numbers or dates stored as text, identifiers, and levels spelt in two ways."""

import re
import unicodedata
from collections import defaultdict

import numpy as np

from lcpi._errors import ColumnError, listing, warn
from lcpi.data.labels import Label, Labels

_DIGITS = r"[-+−]?(\d[\d.,'’_\s]*|[.,]\d+)([eE][-+]?\d+)?"
_MONEY = r"(?:[A-Z]{0,2}[$€£¥₹₩₽]|USD|EUR|GBP|CHF)"
NUMBER = re.compile(rf"[(<>≤≥~'\"=]*\s*[-+−]?{_MONEY}?\s*{_DIGITS}\s*(%|‰|{_MONEY})?[-)*\"']*")
MEASURE = re.compile(rf"{_DIGITS}\s*[^\W\d_]{{0,5}}[°²³]?(/?[^\W\d_]{{1,3}})?")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
DATE = re.compile(
    rf"(\d{{1,4}}([-/.])\d{{1,2}}\2\d{{1,4}}|(19|20)\d\d[-/](0\d|1[0-2])|\d{{1,2}}[-/ ]?{_MONTH}[-/ ,]*\d{{2,4}}"
    rf"|([a-z]+,? )?{_MONTH}[- ](\d{{1,2}}(st|nd|rd|th)?,? )?\d{{4}})([T ,]+\d{{1,2}}:\d\d.*)?"
    r"|(-?\d+ days?,? \+?)?\d{1,2}:\d\d(:\d\d(\.\d+)?)?( ?[ap]m)?|-?\d+ days",
    re.IGNORECASE,
)
_AMOUNT = rf"{_MONEY}?\s*{_DIGITS}\s*(%|{_MONEY}|[^\W\d_]{{1,6}})?"
BAND = re.compile(rf"[<>≤≥]=?\s*{_AMOUNT}|{_AMOUNT}\s*\+|{_AMOUNT}\s*(-|–|to)\s*<?{_AMOUNT}")
MOST_BANDS = 25
EXAMINED = 2_000  # levels; enough to tell, and it keeps the refusal of an identifier quick


def _matches(pattern: re.Pattern[str], level: Label) -> bool:
    text = str(level).strip()
    return len(text) < 60 and pattern.fullmatch(text) is not None


def _example(labels: Labels, pattern: re.Pattern[str], fewest: int = 1) -> tuple[Label, list[Label]] | None:
    """A level that matches and those that do not, if most rows or most levels match."""
    counts = np.bincount(labels.codes + 1, minlength=len(labels.levels) + 1)[1:]
    used = np.flatnonzero(counts)
    used = used[:: len(used) // EXAMINED + 1]
    hits = np.array([_matches(pattern, labels.levels[code]) for code in used], dtype=bool)
    if hits.sum() < fewest or (hits.mean() <= 0.5 and counts[used][hits].sum() <= counts[used].sum() / 2):
        return None
    # A stray mark may be in a row that was dropped, and is still what made the column text.
    strays = [level for level in labels.levels[-EXAMINED:] if not _matches(pattern, level)]
    return labels.levels[used[hits][hits.sum() // 2]], [labels.levels[code] for code in used[~hits]] or strays


def refuse_disguised(name: str, labels: Labels, remedy: str) -> None:
    """Refuse numbers and dates that are stored as text."""
    if found := _example(labels, DATE):
        raise ColumnError(
            f"column {name!r} holds dates or times stored as text, such as {found[0]!r}. "
            f"Convert it first (pd.to_datetime or pd.to_timedelta){remedy}.",
            name,
        )
    if found := _example(labels, NUMBER) or _example(labels, MEASURE, fewest=13):
        number, strays = found
        if strays:
            raise ColumnError(
                f"column {name!r} holds numbers stored as text, such as {number!r}, beside {listing(strays, 3)}. "
                f"Convert it first (pd.read_csv(..., na_values=[{strays[0]!r}]) or pd.to_numeric){remedy}.",
                name,
            )
        raise ColumnError(
            f"column {name!r} holds numbers stored as text, such as {number!r}. Convert it first "
            f'(pd.to_numeric, or pd.read_csv(..., decimal=",", thousands=".")){remedy}.',
            name,
        )


def are_bands(levels: tuple[Label, ...]) -> bool:
    """Whether a few labels, such as "<=20" and "20-50", are ranges or bounds, beside at most as many whole numbers.

    A top code, as in "0", "1", "2", "3+", is one too. A detection limit among measurements is not.
    """
    if len(levels) > MOST_BANDS:
        return False
    bands = [level for level in levels if _matches(BAND, level) and not _matches(DATE, level)]
    numbers = [str(level).strip() for level in levels if level not in bands and _matches(NUMBER, level)]
    return bool(bands) and all(map(str.isdigit, numbers)) and len(numbers) <= max(len(bands), 5)


def looks_like_identifier(levels: int, rows: int) -> bool:
    return levels > 20 and levels > 0.6 * rows


def looks_like_sentences(labels: Labels) -> bool:
    """Whether these are many texts of several words, of which new rows will often bring new ones."""
    counts = np.bincount(labels.codes[labels.codes >= 0])
    if labels.declared or len(counts) <= 20:
        return False
    words = np.mean([len(str(level).split()) for level in labels.levels[:EXAMINED]])
    unseen = np.sum(counts == 1) / len(labels)  # Good and Turing's estimate of the chance of a new one
    return bool((words >= 3 and unseen > 0.01) or (words >= 2 and unseen > 0.1))


def _plain_spelling(level: str) -> str:
    visible = "".join(c for c in unicodedata.normalize("NFKC", level) if unicodedata.category(c) != "Cf")
    return unicodedata.normalize("NFKC", " ".join(visible.split()).casefold())


def warn_of_near_duplicates(name: str, levels: tuple[Label, ...]) -> None:
    spellings = defaultdict(list)
    for level in levels:
        if isinstance(level, str):
            spellings[_plain_spelling(level)].append(level)
    alike = [level for group in spellings.values() if len(group) > 1 for level in group]
    if alike:
        warn(
            f"{name!r} has levels that differ only in case, spaces or Unicode form: {listing(alike, 8)}. They count as "
            'different levels; to merge them, use .str.normalize("NFKC").str.strip().str.lower() on the column.'
        )
