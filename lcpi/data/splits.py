"""Every way in which rows are kept from a fit: folds, a calibration share, bags, and leaving one out."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from lcpi._arrays import BoolArray, IntArray, Rows

VALIDATION_FOLDS = 10  # of a model that is quick to fit
TIME_BLOCKS = 6  # within which a learner holds rows out together
LEAVE_OUT_FOLDS = 20  # at most: nearly the same as leaving out each cluster, at a bounded cost


def is_nested(levels: IntArray, clusters: IntArray) -> bool:
    """Whether each level lies within one cluster. Rows of no known level, coded -1, are ignored."""
    levels, clusters = levels[levels >= 0], clusters[levels >= 0]
    cluster_of = np.zeros(levels.max(initial=0) + 1, dtype=clusters.dtype)
    cluster_of[levels] = clusters
    return bool(np.all(cluster_of[levels] == clusters))


class Fold(NamedTuple):
    """The rows to fit on, and the rows that such a fit may predict."""

    train: BoolArray
    test: BoolArray


@dataclass(frozen=True)
class Splitter:
    """Splits independent rows at random. Rows that depend on each other need a subclass."""

    rows: int

    # A row that is left out alone is as hard to predict as a new one, so leave-one-out formulas can stand in for folds.
    one_row_will_do: ClassVar[bool] = True
    bags_hold_out: ClassVar[bool] = True  # the same, for a row that a bag did not draw
    design_effects: ClassVar[
        tuple[float, ...]
    ] = ()  # to try: how many times less information the rows may hold

    def take(self, rows: Rows) -> "Splitter":
        """The splitter of some of the rows, or of all in another order."""
        return Splitter(len(np.empty(self.rows, dtype=bool)[rows]))

    def folds(self, count: int, seed: int) -> list[Fold]:
        """At most `count` folds of nearly equal size. Each row is tested in exactly one."""
        count = min(count, self.rows)
        fold = np.random.default_rng(seed).permutation(self.rows) % count
        return [Fold(fold != index, fold == index) for index in range(count)]

    def units(self) -> IntArray | None:
        """Each row's cluster or time, as a code; None for independent rows."""
        return None

    def clusters(self) -> IntArray | None:
        """The same, if new rows will be of other such units, which are independent of these."""
        return None

    def units_or_rows(self) -> IntArray:
        return np.arange(self.rows) if (units := self.units()) is None else units

    def clusters_or_rows(self) -> IntArray:
        return np.arange(self.rows) if (clusters := self.clusters()) is None else clusters

    def leave_out(self, seed: int) -> list[Fold] | None:
        """The folds for a learner that has a formula for leaving out a row; None if one row at a time will do."""
        return None

    def hold_out(self, share: float, seed: int) -> BoolArray:
        """The rows of a calibration share."""
        return np.random.default_rng(seed).permutation(self.rows) < round(share * self.rows)

    def bootstrap(self, trees: int, seed: int) -> IntArray:
        """How often each tree draws each row, trees × rows."""
        rng = np.random.default_rng(seed)
        draws = (rng.integers(self.rows, size=self.rows) for _ in range(trees))
        return np.array([np.bincount(draw, minlength=self.rows) for draw in draws], dtype=np.uint8)

    def halves(self, trees: int, seed: int) -> IntArray:
        """Bags in complementary pairs, so that every row is out of exactly half the trees."""
        rng = np.random.default_rng(seed)
        halves = np.array([rng.permutation(self.rows) % 2 for _ in range(trees // 2)], dtype=np.uint8)
        return np.concatenate([halves, 1 - halves])


@dataclass(frozen=True)
class ClusterSplitter(Splitter):
    """Splits whole clusters at random."""

    codes: IntArray  # 0, 1, 2, ... with none unused, in an order that does not depend on that of the rows

    one_row_will_do: ClassVar[bool] = False
    design_effects: ClassVar[tuple[float, ...]] = (3.0, 10.0, 30.0, 100.0, 1_000.0)

    @classmethod
    def of(cls, keys: np.ndarray) -> Splitter:
        """From each row's cluster. The rows of a single one can only be split as if independent."""
        distinct, codes = np.unique(keys, return_inverse=True)
        return cls(len(keys), codes) if len(distinct) > 1 else Splitter(len(keys))

    def take(self, rows: Rows) -> Splitter:
        return self.of(self.codes[rows])

    def units(self) -> IntArray:
        return self.codes

    def clusters(self) -> IntArray | None:
        return self.codes

    @property
    def _of_clusters(self) -> Splitter:
        return Splitter(int(self.codes.max()) + 1)

    def folds(self, count: int, seed: int) -> list[Fold]:
        return [
            Fold(train[self.codes], test[self.codes]) for train, test in self._of_clusters.folds(count, seed)
        ]

    def leave_out(self, seed: int) -> list[Fold]:
        return self.folds(LEAVE_OUT_FOLDS, seed)

    def hold_out(self, share: float, seed: int) -> BoolArray:
        return self._of_clusters.hold_out(share, seed)[self.codes]

    def bootstrap(self, trees: int, seed: int) -> IntArray:
        return self._of_clusters.bootstrap(trees, seed)[:, self.codes]

    def halves(self, trees: int, seed: int) -> IntArray:
        return self._of_clusters.halves(trees, seed)[:, self.codes]


@dataclass(frozen=True)
class TimeSplitter(ClusterSplitter):
    """Predicts each block of time from the rows on one side of it. The codes are in the order of time.

    This is how a learner holds rows out. The figures come from the forecasts of a `Timeline`.

    Bags keep the rows of one time together, but cannot hold rows out: a learner must use the folds for that.
    """

    bags_hold_out: ClassVar[bool] = False

    def clusters(self) -> None:
        return None

    def _middles(self) -> np.ndarray:
        """For each row, how many rows come before the middle of its time."""
        sizes = np.bincount(self.codes)
        return (np.cumsum(sizes) - sizes / 2)[self.codes]

    def blocks(self) -> IntArray:
        """Each row's block. They are as equal as whole times allow, and the first takes the remainder."""
        from_end = (self.rows - self._middles()) // max(self.rows // TIME_BLOCKS, 1)
        return np.unique(-np.minimum(from_end, TIME_BLOCKS - 1), return_inverse=True)[1]

    def folds(self, count: int, seed: int) -> list[Fold]:
        """A learner needs a residual for every row. Early blocks have too little past, and are predicted backward."""
        blocks = self.blocks()
        last = int(blocks.max())
        return [
            Fold(blocks < block if 2 * block >= last else blocks > block, blocks == block)
            for block in range(last + 1)
        ]

    def hold_out(self, share: float, seed: int) -> BoolArray:
        return self._middles() > (1 - share) * self.rows
