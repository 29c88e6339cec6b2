"""Times that are not what they seem: a stray one, and dates that are coded as numbers."""

import numpy as np
import pandas as pd

from lcpi._arrays import FloatArray
from lcpi._errors import counted, listing, warn

FAR = 10.0  # times the longest gap among the other times
FEW_TIMES, FEW_SHARE = 2, 0.02  # so many may be strays, or that share
FEWEST_TIMES = 8
YEARS = (1800, 2200)
# What a year is multiplied by; the greatest number that may follow it; and how to make dates of such a column.
CODINGS = {
    "a year and a month": (100, 12, 'pd.to_datetime({}.astype(int).astype(str), format="%Y%m")'),
    "a year and a week": (100, 53, 'pd.to_datetime({}.astype(int).astype(str) + "1", format="%G%V%u")'),
    "a year and a quarter": (
        10,
        4,
        'pd.PeriodIndex({0}.floordiv(10).astype(str) + "Q" + {0}.mod(10).astype(str), freq="Q")',
    ),
    "a year and its day": (1_000, 366, 'pd.to_datetime({}.astype(int).astype(str), format="%Y%j")'),
    "a year, a month and a day": (
        10_000,
        1231,
        'pd.to_datetime({}.astype(int).astype(str), format="%Y%m%d")',
    ),
}


def _coding(distinct: FloatArray) -> tuple[str, str] | None:
    """What the numbers seem to stand for, if a new month or year makes them jump; and the remedy."""
    for shift in (1, 100, 10):  # as in 202012, 2020.12 and 2020.4
        whole = np.round(distinct * shift)
        if not np.allclose(whole, distinct * shift, rtol=0, atol=1e-6):
            continue
        for meaning, (factor, most, remedy) in CODINGS.items():
            year, rest = np.divmod(whole, factor)
            fits = YEARS[0] < year[0] and year[-1] < YEARS[1] and rest.min() >= 1 and rest.max() <= most
            fits &= factor < 10_000 or bool(np.all((rest % 100 >= 1) & (rest % 100 <= 31) & (rest > 100)))
            jumps = np.ptp(whole // min(factor, 100 if factor == 10_000 else factor)) > 0
            is_uneven = np.diff(whole).max() > 1.5 * np.median(np.diff(whole))
            if fits and jumps and is_uneven and shift in (1, factor):
                return meaning, remedy.format("x" if shift == 1 else f"x.mul({shift}).round().astype(int)")
        return None
    return None


def _strays(distinct: FloatArray) -> FloatArray:
    """The few times at either end that a gap sets far apart from all the others."""
    few, gaps = max(FEW_TIMES, int(FEW_SHARE * len(distinct))), np.diff(distinct)
    places = np.flatnonzero(gaps > FAR * gaps[few:-few].max())
    first, last = places[places < few].max(initial=-1), places[places >= few].min(initial=len(distinct))
    return np.append(distinct[: first + 1], distinct[last + 1 :])


def check_spacing(column: pd.Series, times: FloatArray, are_dates: bool) -> None:
    """`times` are the column's values as numbers."""
    if len(distinct := np.unique(times)) < FEWEST_TIMES:
        return
    if not are_dates and (coding := _coding(distinct)):
        warn(
            f"the times in {column.name!r} look like {coding[0]}, as in {distinct[-1]:.12g}. As numbers they jump, "
            f"by up to {np.diff(distinct).max():g}, and every forecast takes that for a gap. Make dates of "
            f"the column x with {coding[1]}."
        )
    elif len(strays := column[np.isin(times, _strays(distinct))]):
        warn(
            f"the time {column.name!r} is {listing(strays.astype(str).unique(), 3)} in {counted(len(strays))} "
            f"({listing(strays.index, 3)}), far from all the others. Forecasts and their horizon count from the ends "
            "of the series, so correct or remove those rows."
        )
