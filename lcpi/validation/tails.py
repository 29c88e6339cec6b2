"""How often held-out outcomes lie beyond their laws' outer quantiles."""

from collections.abc import Iterable

import numpy as np
import scipy

from lcpi._arrays import IntArray
from lcpi._records import record
from lcpi.pipeline.distribution import BoundedLaw
from lcpi.pipeline.training import TrainingData
from lcpi.rules.rule import Rule
from lcpi.validation.claims import SLIGHT, Note

LEVELS = np.array([0.1, 0.05, 0.025, 0.01, 0.005, 0.001, 1e-4])  # part of the saved format
FEWEST_EXAMINED = 2_000  # rows; of laws that are quick to work with, it takes more
TOO_OFTEN, FALSE_ALARM = 2.0, 1e-4


@record("tails")
class Tails:
    """The counts are for the lower tail and the upper, at each of `LEVELS`."""

    rows: int
    counts: IntArray

    @staticmethod
    def of(training: TrainingData, rule: Rule) -> "Tails":
        blocks, rng = training.left_out.blocks, np.random.default_rng(training.plan.seed)
        share = max(blocks[0].batch.density.block_rows / 2, FEWEST_EXAMINED) / len(training.sample)
        some = [block.take(block.batch.sample_rows(share)) for block in blocks]
        z = np.concatenate(
            [
                BoundedLaw.of(own.batch.density, rule).z_scores(
                    training.y[own.rows], rng.random(len(own.rows))
                )
                for own in some
                if len(own.rows)
            ]
        )
        return Tails(len(z), np.sum(np.array([z, -z])[..., None] < scipy.special.ndtri(LEVELS), axis=1))

    def note(self, quantiles: Iterable[float]) -> Note | None:
        """On the worst of those quantiles, if outcomes clearly pass it too often."""
        found = []
        for q in quantiles:
            place = int(np.argmin(np.abs(np.log(LEVELS / min(q, 1 - q)))))
            count, level = int(self.counts[int(q > 0.5), place]), float(LEVELS[place])
            is_clear = scipy.special.bdtrc(count - 1, self.rows, level) < FALSE_ALARM
            if min(q, 1 - q) < 2 * LEVELS[0] and count > TOO_OFTEN * level * self.rows and is_clear:
                found.append((count / self.rows / level, level, q > 0.5))
        if not found:
            return None
        ratio, level, is_upper = max(found)
        where = f"above its {100 - 100 * level:g}%" if is_upper else f"below its {100 * level:g}%"
        return Note(
            f"The fitted law's {'upper' if is_upper else 'lower'} tail is too light: held-out outcomes lie {where} "
            f"quantile {ratio:.2g} times as often as they should.",
            'For quantiles and probabilities so far out, try another family, such as "t" or "auto".',
            SLIGHT,
        )
