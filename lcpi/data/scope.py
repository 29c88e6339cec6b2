"""Which rows the figures are for: rows like these, rows of new clusters, or later rows.

The study chooses one, and every later stage takes its wording from it.
"""

from dataclasses import dataclass
from typing import ClassVar

Facts = list[list[str]]


@dataclass(frozen=True)
class LikeThese:
    """New rows are exchangeable with the labeled ones, unless those have sampling weights."""

    cluster: str = ""
    clusters: int = 0
    time: str = ""
    horizon: str = ""  # in words
    is_weighted: bool = False

    units: ClassVar[str] = "rows"  # that count as independent
    new_unit: ClassVar[str] = ""  # what every new row has a new one of
    new_rows: ClassVar[str] = "new rows"
    also_seen: ClassVar[str] = ""  # what voids a guarantee, beside the fit's own rows
    in_new_clusters: ClassVar[str] = ""
    known_groups: ClassVar[str] = "The target is for known groups"
    past_rows: ClassVar[str] = ""  # the rows on which a length is held, if new ones are unlike them
    judged_by: ClassVar[str] = ""
    hindsight: ClassVar[str] = ""  # why the best fixed interval is no fair rival
    extrapolates: ClassVar[bool] = False  # every new row lies beyond the labeled ones

    def whose(self, has_groups: bool) -> str:
        """`has_groups` says whether there are random effects."""
        if has_groups:
            return "new rows of the groups fitted"
        return "new rows from the weighted population" if self.is_weighted else "new rows like these"

    def facts(self, has_groups: bool) -> Facts:
        levels = "the figures are for new rows of known levels; for new levels, give cluster="
        return [["Random effects", levels]] if has_groups else []

    @property
    def not_exchangeable(self) -> str:
        """How the rows fail to be; empty if they are."""
        return "weighted" if self.is_weighted else ""

    def why_sets_are_long(self, has_drift: bool) -> str:
        return "Held-out rows are predicted far worse than fitted ones: try fewer terms, or look for outliers"

    def standard_errors(self, is_model_based: bool) -> str:
        """Their kind, unless it is the usual one."""
        return "sandwich ones (HC1)" if self.is_weighted else ""

    def serial_correlation(self, has_drift: bool) -> list[str]:
        """A note on it, if the standard errors need one."""
        return []

    @property
    def test_df(self) -> float | None:
        """Of the default standard errors, if the study limits them."""
        return None


class NewClusters(LikeThese):
    """Under `cluster`."""

    units = "clusters"
    new_unit = "cluster"
    new_rows = "rows of new clusters"
    also_seen = ", or rows like them"
    in_new_clusters = " in new clusters"
    known_groups = ""

    def whose(self, has_groups: bool) -> str:
        return f"rows of a new {self.cluster}"

    def facts(self, has_groups: bool) -> Facts:
        facts = [
            ["Clusters", f"{self.clusters:,} of {self.cluster}; the figures are for rows of new clusters"]
        ]
        levels = "the figures are for new levels; fitted ones get shorter sets"
        return [*facts, ["Random effects", levels]] if has_groups else facts

    @property
    def not_exchangeable(self) -> str:
        return "in clusters"

    def why_sets_are_long(self, has_drift: bool) -> str:
        return f"New clusters are predicted far worse than the fitted ones: try fewer terms, or (1 | {self.cluster})"

    def standard_errors(self, is_model_based: bool) -> str:
        return "model-based, and ignore the clusters" if is_model_based else f"clustered by {self.cluster}"

    @property
    def test_df(self) -> float:
        return self.clusters - 1


class Later(LikeThese):
    """Under `time`."""

    new_unit = "time"
    new_rows = "later rows"
    also_seen = ", or rows like them"
    past_rows = " in the past rows"
    judged_by = ", judging by past forecasts"
    hindsight = "But it was chosen with hindsight, while the sets were forecasts."
    extrapolates = True

    def whose(self, has_groups: bool) -> str:
        return f"later rows{' of the groups fitted' if has_groups else ''}, up to {self.horizon} ahead"

    def facts(self, has_groups: bool) -> Facts:
        time = ["Time", f"{self.time}; the figures are for forecasts up to {self.horizon} ahead"]
        return [*super().facts(has_groups), time]

    @property
    def not_exchangeable(self) -> str:
        return "ordered in time"

    def why_sets_are_long(self, has_drift: bool) -> str:
        drift = "" if has_drift else "add ar() for a drift, "
        return (
            f"Forecasts miss by far more than the fit expects: {drift}look for a break, or shorten horizon="
        )

    def serial_correlation(self, has_drift: bool) -> list[str]:
        column = self.time if self.time.isidentifier() else f"`{self.time}`"
        note = f"Without ar({column}), the standard errors assume that errors are not serially correlated."
        return [] if has_drift else [note]


class LaterInNewClusters(Later, NewClusters):
    """Under both."""

    new_unit = NewClusters.new_unit
    new_rows = NewClusters.new_rows

    def whose(self, has_groups: bool) -> str:
        return f"later rows of a new {self.cluster}, up to {self.horizon} ahead"

    @property
    def not_exchangeable(self) -> str:
        return "in clusters"
