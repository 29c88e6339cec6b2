"""Whether calibration rows are rows that the fit has seen, which would void the guarantee."""

import numpy as np
import pandas as pd
import scipy

from lcpi._arrays import FloatArray
from lcpi._errors import warn
from lcpi.formula.encoder import Design
from lcpi.pipeline.rows import LocalRows
from lcpi.pipeline.training import TrainingData

FALSE_ALARM = 1e-5  # nominal; repeated rows come in pairs, so the true rate is nearer 1e-3


def row_keys(design: Design, y: FloatArray, index: pd.Index | None = None) -> np.ndarray:
    """A hash of each row's values, and of its index label if given. Rounding lets it survive a trip through text."""
    columns = [y, *(values if values.ndim == 1 else values[:, 0] for values in design.values.values())]
    mantissas, exponents = np.frexp(np.array(columns, dtype=float))
    frame = pd.DataFrame(np.ldexp(np.round(mantissas * 2**36), exponents).T + 0.0, index)
    return pd.util.hash_pandas_object(frame, index=index is not None).to_numpy()


def _shared_rows(training: TrainingData, rows: LocalRows) -> tuple[int, int]:
    """How many calibration rows equal a training row, if that is more than chance explains; and out of how many."""
    assert rows.responses is not None
    encoded, sample = training.fitted.encoder.encode(rows.frame, rows.argument), training.sample
    design, y = encoded.design, rows.responses.y[encoded.usable]
    seen, given = row_keys(sample.design, sample.y), row_keys(design, y)
    shared, counts = int(np.isin(given, seen).sum()), np.unique(seen, return_counts=True)[1]
    # A new row equals some training row about as often as a training row equals another.
    repeated = int(counts[counts > 1].sum())
    if len(np.unique(sample.y)) == len(sample) > 100:  # the response is continuous, so no match is by chance
        return shared, len(y)
    cells = len(seen) + len(given), repeated + shared, len(given)
    if shared and scipy.stats.hypergeom.sf(shared - 1, *cells) < FALSE_ALARM:
        return shared, len(y)
    # Where most rows repeat, only their index labels can tell.
    seen = row_keys(sample.design, sample.y, training.frame.index[training.positions])
    shared = int(np.isin(row_keys(design, y, rows.frame.index[encoded.usable]), seen).sum())
    return shared if shared > 2 + (0.2 + counts.max() / len(seen)) * len(y) else 0, len(y)


def overlaps(training: TrainingData, rows: LocalRows) -> bool:
    shared, total = _shared_rows(training, rows)
    if shared:
        warn(
            f"{shared:,} of the {total:,} calibration rows seem to be training rows too, which voids the "
            "guarantee. Give rows that the fit has not seen, or a share such as calibration=0.25."
        )
    return shared > 0


def leaks(training: TrainingData, rows: LocalRows) -> bool:
    """Whether calibration rows share clusters with the training rows, or are no later than they are."""
    study = training.fitted.encoder.study
    fitted = training.frame[study.optional_columns(training.frame)].iloc[training.positions]
    problems = study.shared_with(fitted, rows.frame, rows.argument)
    for problem, count in problems.items():
        if count:
            warn(
                f"{count:,} of the {rows.total:,} calibration rows {problem}, so new rows will be covered less often."
            )
    return any(problems.values())
