"""The first pass: a random sample of the labeled rows, with some rows of every level and both ends of every range."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from lcpi._arrays import IntArray
from lcpi.data import columns as cols
from lcpi.data.frames import get_column
from lcpi.data.labels import Labels
from lcpi.formula.parser import MAX_COLUMNS
from lcpi.pipeline.distributed import DaskFrame, joined, reduce_partitions

KEY = "[key]"  # no term can name this column
SAMPLE_ROWS = 50_000
LEVEL_ROWS = 20  # of each level, so that its coefficient has a fair start


def first_of_each(codes: IntArray, count: int = LEVEL_ROWS) -> IntArray:
    """The places of the first rows with each code."""
    return np.flatnonzero(pd.Series(codes).groupby(codes).cumcount() < count)


def _telling_rows(series: pd.Series) -> IntArray:
    if (kind := cols.kind_of(series)) in ("label", "boolean"):
        labels = Labels.of(series, str(series.name))
        return first_of_each(labels.codes) if len(labels.used()) <= MAX_COLUMNS else np.zeros(0, dtype=int)
    missing = series.isna().to_numpy()
    known, values = (
        np.flatnonzero(~missing),
        series[~missing].infer_objects() if kind == "number" else series[~missing],
    )
    ends = known[[values.argmin(), values.argmax()]] if len(known) else known
    return np.append(ends, np.flatnonzero(missing)[:LEVEL_ROWS])


@dataclass(frozen=True)
class Sampler:
    """Each row gets a random key. The sample is the rows with the least keys."""

    required: list[str]  # a labeled row has all of these
    either: list[str]  # and one of these, if there are any
    positive: list[str]  # and a weight that is not 0
    seed: int

    def of_partition(self, partition: pd.DataFrame, number: int) -> pd.DataFrame:
        usable = np.ones(len(partition), dtype=bool)
        for name in self.required:
            usable &= get_column(partition, name).notna().to_numpy()
        for name in self.positive:
            usable &= partition[name].ne(0).fillna(False).to_numpy(dtype=bool)
        if self.either:
            usable &= partition[self.either].notna().any(axis=1).to_numpy()
        keys = np.random.default_rng([self.seed, number]).random(len(partition))
        return self.of_samples([partition.assign(**{KEY: keys})[usable]])

    def of_samples(self, samples: list[pd.DataFrame]) -> pd.DataFrame:
        rows = joined(samples).sort_values(KEY)
        telling = [_telling_rows(get_column(rows, name)) for name in rows.columns[:-1]]
        return rows.iloc[np.unique(np.concatenate([np.arange(min(SAMPLE_ROWS, len(rows))), *telling]))]

    def sample(self, frame: DaskFrame) -> pd.DataFrame:
        return reduce_partitions(frame, self.of_partition, self.of_samples, "sampling").drop(columns=KEY)
