"""Tables of a model's random effects. A model without any has empty ones."""

from collections.abc import Collection, Iterator
from itertools import combinations

import numpy as np
import pandas as pd

from lcpi._errors import UnavailableError
from lcpi.formula.encoder import Encoder
from lcpi.formula.factors import Grouping
from lcpi.linear.random.effects import DriftEffects, LevelEffects
from lcpi.pipeline.fitted import FittedModel
from lcpi.validation.claims import Note

RANEF_COLUMNS = ["group", "level", "term", "estimate", "std_error"]


def groupings(encoder: Encoder) -> list[str]:
    """The labels of the factors that random effects are for."""
    labels = (effects.grouping for part in encoder.random.values() for effects in part)
    return [label for label in dict.fromkeys(labels) if encoder.reads[label]]


def group_columns(encoder: Encoder, labels: Collection[str] | None = None) -> list[str]:
    """The columns that only those groupings read; by default, any groupings."""
    labels = groupings(encoder) if labels is None else labels
    others = {name for label, names in encoder.reads.items() if label not in labels for name in names}
    return list(
        dict.fromkeys(name for label in labels for name in encoder.reads[label] if name not in others)
    )


def _groupings(fitted: FittedModel) -> Iterator[tuple[str, LevelEffects]]:
    """Each with what its terms' names start with."""
    for part, groupings in fitted.description.effects.items():
        for effects in groupings:
            yield "" if part == "mean" else "log-variance: ", effects


def _levels(fitted: FittedModel) -> list[tuple[str, LevelEffects]]:
    """Those that do not drift."""
    return [(prefix, effects) for prefix, effects in _groupings(fitted) if effects.term.time is None]


def random_effects_table(fitted: FittedModel) -> pd.DataFrame:
    """Each random effect's standard deviation, as `estimate`, and its number of `levels`."""
    rows = {
        prefix + name: (sd, len(effects.effects) - 1)
        for prefix, effects in _groupings(fitted)
        for name, sd in zip(effects.term.names, effects.sd, strict=True)
    }
    return pd.DataFrame(list(rows.values()), list(rows), ["estimate", "levels"])


def correlation_table(fitted: FittedModel) -> pd.DataFrame:
    """Between each pair of correlated effects, and of each drift over a gap of 1; NaN if an effect does not vary."""
    rows = {}
    for prefix, effects in _groupings(fitted):
        term = effects.term
        sd = np.where(effects.sd > 0, effects.sd, np.nan)
        if isinstance(effects, DriftEffects):
            rows[term.names[0]] = np.exp(-effects.rate) if effects.sd[0] else np.nan
        for own in term.correlated:
            for first, second in combinations(range(own.start, own.stop), 2):
                correlation = effects.covariance[first, second] / (sd[first] * sd[second])
                rows[f"{prefix}{term.slopes[first] or 1}, {term.names[second]}"] = np.clip(correlation, -1, 1)
    return pd.DataFrame({"estimate": list(rows.values())}, list(rows), dtype=float)


def singular_notes(fitted: FittedModel) -> list[Note]:
    notes = []
    for prefix, effects in _levels(fitted):
        term = effects.term
        for own, is_singular in zip(term.correlated, effects.singular, strict=False):
            slopes, group = [slope or "1" for slope in term.slopes[own]], term.grouping[1:-1]
            name = f"{prefix}({' + '.join(slopes if slopes[0] == '1' else ['0', *slopes])} | {group})"
            if is_singular and not effects.sd[own].any():
                notes.append(
                    Note(
                        f"The fit is singular: {name} has a variance of 0, so its levels differ no more than chance "
                        "explains. The sets are those of a model without that term."
                    )
                )
            elif is_singular:
                cause = "a correlation of ±1" if len(slopes) == 2 else "an effect that the others determine"
                notes.append(
                    Note(
                        f"The fit is singular: {name} has {cause}. The sets still hold, but the data cannot support so "
                        "many effects.",
                        "Try fewer, or || to make numeric slopes uncorrelated.",
                    )
                )
    return notes


def drift_notes(fitted: FittedModel) -> list[str]:
    """How long each drift remembers, which a correlation over one unit of time does not show at a glance."""
    notes, study = [], fitted.encoder.study
    for effects in (effects for _, effects in _groupings(fitted) if isinstance(effects, DriftEffects)):
        name = effects.term.names[0]
        sd = float(effects.sd[0])
        half_life = np.log(2) / effects.rate
        if not sd:
            notes.append(
                f"{name} has a variance of 0: the rows show no such drift, and the sets allow for none."
            )
        elif half_life > effects.span:
            moved = sd * np.sqrt(-np.expm1(-2 * effects.rate * study.horizon))
            notes.append(
                f"{name} is all but a random walk. Over the horizon, it moves with a standard deviation of {moved:.3g}."
                + (
                    " Its own standard deviation, and the intercept, say little."
                    if len(effects.effects) == 2
                    else " Its own standard deviation says little, and so do the tests of any term that is constant "
                    "within its levels."
                )
            )
        else:
            notes.append(f"The correlation of {name} falls to a half over {study.describe(half_life, 2)}.")
    return notes


def ranef(fitted: FittedModel) -> pd.DataFrame:
    if fitted.encoder.random and not fitted.description.effects:
        raise UnavailableError(
            'under family="auto", each candidate has its own random effects. Name one family.'
        )
    tables = []
    for prefix, effects in _levels(fitted):
        grouping = fitted.encoder.factors[effects.term.grouping]
        assert isinstance(grouping, Grouping)
        levels = pd.Series(grouping.levels()[: len(effects.effects) - 1])
        terms = [prefix + (slope or "Intercept") for slope in effects.term.slopes]
        columns = (
            grouping.label[1:-1],
            levels.repeat(len(terms)).reset_index(drop=True),
            terms * len(levels),
            effects.effects[:-1].ravel(),
            effects.standard_errors.ravel(),
        )
        tables.append(pd.DataFrame(dict(zip(RANEF_COLUMNS, columns, strict=True))))
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=RANEF_COLUMNS)
