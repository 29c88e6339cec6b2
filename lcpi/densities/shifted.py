"""Any continuous law, moved by a known amount in each row."""

from dataclasses import dataclass

from lcpi._arrays import FloatArray, LogDensity, per_row
from lcpi.densities.base import Density
from lcpi.densities.sets import Sets
from lcpi.densities.table import TabulatedOnDemand


@dataclass(frozen=True, eq=False)
class Shifted(Density):
    """The law of `shift` plus a variable with the law `inner`."""

    inner: Density
    shift: FloatArray
    row_fields = ("inner", "shift")
    block_rows = TabulatedOnDemand.block_rows

    def logpdf(self, y: FloatArray) -> FloatArray:
        return self.inner.logpdf(y - per_row(self.shift, y))

    def cdf(self, y: FloatArray) -> FloatArray:
        return self.inner.cdf(y - per_row(self.shift, y))

    def ppf(self, q: FloatArray) -> FloatArray:
        return self.inner.ppf(q) + per_row(self.shift, q)

    def moments(self) -> tuple[FloatArray, FloatArray]:
        mean, sd = self.inner.moments()
        return mean + self.shift, sd

    def log_peak(self) -> FloatArray:
        return self.inner.log_peak()

    def level_set(self, level: LogDensity) -> Sets:
        sets = self.inner.level_set(level)
        return Sets(sets.lower + self.shift[:, None], sets.upper + self.shift[:, None], sets.length)

    def nodes(self, count: int) -> FloatArray:
        return self.inner.nodes(count) + self.shift[:, None]

    def tabulate(self) -> "Shifted":
        return Shifted(self.inner.tabulate(), self.shift)
