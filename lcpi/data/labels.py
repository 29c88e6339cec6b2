"""Categories, matched by value however they are stored; and checks of text that is not really a category."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Number
from typing import TypeAlias, cast

import numpy as np
import pandas as pd

from lcpi._arrays import IntArray, Rows
from lcpi._errors import ColumnError, LcpiError, listing, warn
from lcpi._records import UserValue

Label: TypeAlias = str | int | float | bool
# A reader that meets a blank may leave a column of booleans as text.
BOOLEANS = {
    spell(value): value == "True" for value in ("True", "False") for spell in (str, str.lower, str.upper)
}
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


def plain(value: UserValue) -> Label:
    """One spelling for each value: 2, 2.0 and numpy's 2 are the same level."""
    if type(value) in (str, int):
        return value
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, int | np.integer):
        return int(value)
    if isinstance(value, Number) and not isinstance(value, complex):
        number = float(value)  # type: ignore[arg-type]
        return int(number) if number.is_integer() else number
    if hasattr(value, "year") and hasattr(value, "isoformat"):
        moment = cast(pd.Timestamp, pd.Timestamp(value))
        return str(moment.tz_convert("UTC") if moment.tz else moment).removesuffix(" 00:00:00")
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def by_value(label: Label) -> tuple[bool, Label]:
    """A sort key that puts numbers before text."""
    return isinstance(label, str), label


def _as_number(label: Label) -> Label:
    try:
        return plain(int(label) if str(label).strip().isdigit() else float(label))
    except ValueError:
        return label


def spelt_otherwise(labels: Sequence[Label], known: Sequence[Label]) -> list[Label]:
    """The labels that are a known number as text, or known text as a number: 1 for "1" or "001"."""
    theirs = {(_as_number(level), isinstance(level, str)) for level in known}
    return [label for label in labels if (_as_number(label), not isinstance(label, str)) in theirs]


def _as_typed(label: Label) -> Label:
    """A float32 as it prints: 1.1, and not 1.100000023841858."""
    if isinstance(label, float) and abs(label) < 1e38 and float(np.float32(label)) == label:
        return float(str(np.float32(label)))
    return label


@dataclass(frozen=True)
class Labels:
    """A level for each row: `codes` index `levels`, and -1 is missing."""

    codes: IntArray
    levels: tuple[Label, ...]
    declared: bool = False  # a Categorical: the user chose the order, and means them as categories

    @staticmethod
    def of(values: UserValue, name: str) -> "Labels":
        series = values if isinstance(values, pd.Series) else pd.Series(values)
        declared = isinstance(series.dtype, pd.CategoricalDtype) or "dictionary" in str(series.dtype)
        if pd.api.types.is_integer_dtype(series.dtype):  # whole numbers have one spelling already
            ranks, numbers = pd.factorize(series, sort=True)
            return Labels(ranks, tuple(numbers.tolist()))
        if isinstance(series.dtype, pd.ArrowDtype) and getattr(series.dtype.pyarrow_dtype, "ordered", False):
            series = cast(UserValue, series.array).__arrow_array__().to_pandas()
        if isinstance(series.dtype, pd.CategoricalDtype):
            codes = series.cat.codes.to_numpy()
            distinct = series.cat.categories
        else:
            try:
                codes, distinct = pd.factorize(series.astype(object) if declared else series)
            except (TypeError, NotImplementedError):
                raise LcpiError(
                    f"{name!r} holds lists or other containers. Give one value in each row."
                ) from None
        found = [plain(value) for value in distinct.tolist()]
        # An empty cell is missing, whether it was read as NaN or as blank text.
        kept = [label for label in dict.fromkeys(found) if label == label and str(label).strip()]
        if not isinstance(series.dtype, pd.CategoricalDtype):
            kept.sort(key=by_value)
        return Labels(Labels(codes, tuple(found)).positions(kept), tuple(kept), declared)

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: Rows) -> "Labels":
        return Labels(self.codes[rows], self.levels, self.declared)

    @property
    def has_text(self) -> bool:
        return any(isinstance(level, str) for level in self.levels)

    def used(self) -> tuple[Label, ...]:
        """The levels that some row has."""
        counts = np.bincount(self.codes + 1, minlength=len(self.levels) + 1)[1:]
        return tuple(level for level, count in zip(self.levels, counts, strict=True) if count)

    def positions(self, levels: Sequence[Label]) -> IntArray:
        """Each row's place in another list of levels, or -1."""
        place = dict(zip(levels, range(len(levels)), strict=True))
        # Booleans match their text, but only where the other side has none of the same kind.
        if all(level in BOOLEANS for level in levels) and not self.has_text:
            place |= {BOOLEANS[str(level)]: index for level, index in place.items()}
        elif all(isinstance(level, bool) for level in levels):
            place |= {text: place[value] for text, value in BOOLEANS.items() if value in place}
        places = [place.get(level, -1) for level in self.levels]
        if -1 in places and any(isinstance(level, float) and level not in place for level in self.levels):
            typed = {_as_typed(level): index for level, index in place.items()}
            places = [place.get(level, typed.get(_as_typed(level), -1)) for level in self.levels]
        return np.array([*places, -1], dtype=np.intp)[self.codes]

    def values(self) -> np.ndarray:
        """Each row's level: numbers if all levels are, and objects if not."""
        if (
            any(isinstance(level, int) and 2**53 <= abs(level) < 2**63 for level in self.levels)
            and not self.has_text
        ):
            return np.array([*self.levels, 0])[self.codes]
        return np.array([*self.levels, np.nan], dtype=object if self.has_text else float)[self.codes]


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
