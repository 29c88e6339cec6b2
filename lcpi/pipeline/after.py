"""`after=`: a fitted model for rows whose response is known to exceed some value."""

from collections.abc import Iterator
from dataclasses import dataclass, field, fields, replace

import numpy as np
import pandas as pd

from lcpi._arrays import FloatArray, blocks
from lcpi._errors import ColumnError, LcpiError, counted, warn
from lcpi._records import UserValue
from lcpi.data.frames import FrameLike, get_column, is_dask, unknown_column
from lcpi.densities.beyond import Beyond, given_beyond
from lcpi.formula.reading import RowProblems
from lcpi.pipeline.fitted import Block, FittedModel
from lcpi.pipeline.follow_up import CensoringModel
from lcpi.pipeline.response_type import ResponseType
from lcpi.pipeline.responses import Responses, read_responses
from lcpi.rules.pool import Batch
from lcpi.rules.rule import Rule

UNLIKELY = np.log(0.01)  # a row that the law gave a smaller chance of lasting so long is extrapolated
IMPOSSIBLE = -1e50  # a log chance


@dataclass(frozen=True, eq=False)
class ModelAfter(FittedModel):
    """It gives each row its law given that. `after` is a column's name, one value, or one for each row."""

    after: UserValue = field(kw_only=True)
    rule: Rule = field(kw_only=True)

    def _column(self) -> list[str]:
        return [self.after.name] if isinstance(self.after, Named) else []

    def needed(self, labeled: bool = False) -> list[str]:
        return [*super().needed(labeled), *self._column()]

    def limits(self, frame: pd.DataFrame) -> FloatArray:
        """In the model's own numbers; NaN where none is given."""
        given = get_column(frame, self.after.name) if self._column() else self.after
        return ResponseType.of(self.encoder, self.rule, frame).per_row(given, frame.index, "after")

    def responses(
        self, frame: pd.DataFrame, problems: RowProblems, censoring: CensoringModel | None
    ) -> Responses:
        """Rows that had ended by then have none."""
        after = np.nan_to_num(self.limits(frame), nan=-np.inf, neginf=-np.inf)
        responses = read_responses(self.encoder, frame, "data", problems, censoring, after)
        ended = ~responses.outlast(after) & ~np.isnan(responses.y)
        problems.ended += int(ended.sum())
        return replace(responses, y=np.where(ended, np.nan, responses.y))

    def _scan(self, frame: pd.DataFrame, argument: str, problems: RowProblems, flag: bool) -> Iterator[Block]:
        limits, unknown, impossible = self.limits(frame), 0, 0
        for whole in super()._scan(frame, argument, problems, flag):
            unknown += int(np.isnan(limits[whole.rows]).sum())
            for rows in blocks(len(whole.rows), Beyond.block_rows):
                block = self._given(whole.take(rows), np.fmax(limits[whole.rows[rows]], -np.inf))
                impossible += len(whole.rows[rows]) - len(block.rows)
                yield from [block] if len(block.rows) else []
        if unknown:
            warn(f"after= is missing in {counted(unknown)}, so nothing is taken to be known of those.")
        if impossible:
            warn(
                f"in {counted(impossible)}, the fitted law or the bounds allow no value beyond after=. Those rows are "
                "missing in the result. Check that after= is in the response's own terms."
            )

    def _given(self, block: Block, after: FloatArray) -> Block:
        law = block.batch.density
        cell = 1.0 * law.discrete
        most = np.minimum(law.upper_ends() - cell / 2, self.rule.target.limits[1])
        possible = np.floor(after) < np.floor(most) if cell else after < most
        if not possible.any():
            return block.take(possible)
        block, after = block.take(possible), after[possible]
        law = block.batch.density
        if law.discrete and self.rule.target.bounds:  # they move its mass, and so come first
            law = self.rule.set_family.law(law.tabulate())
        law, log_chance = given_beyond(law, after)
        is_far = (log_chance < UNLIKELY) | (after > min(self.seldom_passed, self.largest_response))
        flags = None if block.extrapolated is None else block.extrapolated | is_far
        return Block(block.rows, Batch(law), flags).take(log_chance > IMPOSSIBLE)


@dataclass(frozen=True)
class Named:
    """A column."""

    name: str


def given_after(fitted: FittedModel, rule: Rule, after: UserValue, data: FrameLike) -> FittedModel:
    """The model for those rows. Text is a column's name if there is one, and otherwise a time or a duration."""
    if after is None:
        return fitted
    if isinstance(after, str):
        names = [str(name) for name in data.columns]
        if after in names:
            after = Named(after)
        elif not (fitted.encoder.response.is_duration and after[:1].isdigit()):
            raise ColumnError(f"after= needs a column or a value: {unknown_column(after, names)}", after)
    elif is_dask(data) and np.ndim(after):
        raise LcpiError("on Dask, after= must be one value, or the name of a column.")
    return ModelAfter(
        **{item.name: getattr(fitted, item.name) for item in fields(FittedModel)}, after=after, rule=rule
    )
