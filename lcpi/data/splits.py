"""Every way in which rows are kept from a fit: folds, a calibration share, bags, and leaving one out."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lcpi._arrays import BoolArray, IntArray, Rows


class Fold(NamedTuple):
    """The rows to fit on, and the rows that such a fit may predict."""

    train: BoolArray
    test: BoolArray


@dataclass(frozen=True)
class Splitter:
    """Splits independent rows at random. Rows that depend on each other need a subclass."""

    rows: int

    def take(self, rows: Rows) -> "Splitter":
        """The splitter of some of the rows, or of all in another order."""
        return Splitter(len(np.empty(self.rows, dtype=bool)[rows]))

    def folds(self, count: int, seed: int) -> list[Fold]:
        """At most `count` folds of nearly equal size. Each row is tested in exactly one."""
        count = min(count, self.rows)
        fold = np.random.default_rng(seed).permutation(self.rows) % count
        return [Fold(fold != index, fold == index) for index in range(count)]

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
