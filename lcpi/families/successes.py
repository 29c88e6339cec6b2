"""What the families for successes out of trials share. Their μ is the chance of a success."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from lcpi._arrays import BoolArray, FloatArray, per_row
from lcpi._errors import LcpiError
from lcpi.densities.base import Density
from lcpi.densities.counts import MOST_VARIANCE
from lcpi.densities.integers import IntegerLaw, IntegerTable
from lcpi.densities.table import TabulatedOnDemand
from lcpi.densities.whole_numbers import integer_nodes
from lcpi.families.base import LOGIT
from lcpi.families.beta import shares_without_offset
from lcpi.families.integrated import integrated, spread_out
from lcpi.families.likelihood_family import LikelihoodFamily
from lcpi.formula.encoder import Design, Part
from lcpi.samples.sample import Sample

NODES = 160  # of a row's table; with fewer trials, every value is one


@dataclass(frozen=True, eq=False)
class SuccessFamily(LikelihoodFamily):
    """The family that a model keeps has no `trials`. `given` supplies those of some rows."""

    trials: FloatArray = field(default_factory=lambda: np.zeros(0))
    values = "successes"
    link = LOGIT
    support = (0.0, 1.0)

    def given(self, design: Design) -> Self:
        return replace(self, trials=design.trials)

    def finished(self, sample: Sample, mean: FloatArray, alpha: FloatArray) -> LikelihoodFamily:
        return type(self)()

    def titles(self) -> dict[Part, str]:
        return super().titles() | {"mean": "Log odds of a success"}

    def refusals(self) -> dict[str, str]:
        return super().refusals() | {"var_weights": "The trials already set each row's precision."}

    def link_variance(self, mean: FloatArray, alpha: FloatArray) -> FloatArray:
        trials = np.maximum(per_row(self.trials, mean), 1e-3)
        return (1 + alpha * np.maximum(trials - 1, 0)) / (trials * mean * (1 - mean))

    def nearby_mean(self, y: FloatArray) -> FloatArray:
        return (y + 0.5) / (per_row(self.trials, y) + 1)

    def first_eta(self, y: FloatArray, offset: FloatArray | float) -> FloatArray:
        overall = (y.sum() + 0.5) / (self.trials.sum() + 1)
        return LOGIT.forward((y + overall) / (self.trials + 1))

    def first_dispersion(self, y: FloatArray) -> float:
        return 0.0

    def rates(self, y: FloatArray, offset: FloatArray) -> tuple[FloatArray, FloatArray]:
        return shares_without_offset(y, self.trials - y, offset)

    def rough_log_likelihood(self, y: FloatArray, mean: FloatArray) -> FloatArray:
        return y * np.log(mean) + (self.trials - y) * np.log1p(-mean)

    def at_an_end(self, y: FloatArray) -> BoolArray:
        return ((y == 0) | (y == self.trials)) & (self.trials > 0)

    def law(self, mean: FloatArray, alpha: FloatArray, uncertainty: FloatArray | None = None) -> Density:
        return self.known_law(mean, alpha) if uncertainty is None else self.table(mean, alpha, uncertainty)

    def table(self, mean: FloatArray, alpha: FloatArray, uncertainty: FloatArray) -> Density:
        return SuccessLaw(type(self)(), self.trials, mean, alpha, uncertainty)

    def check(self, sample: Sample) -> None:
        if not sample.y.any() or np.all(sample.y == self.trials):
            outcome = "success" if sample.y.any() else "failure"
            raise LcpiError(f"every trial is a {outcome}, so there is nothing to fit.")


@dataclass(frozen=True, eq=False)
class SuccessLaw(TabulatedOnDemand, IntegerLaw):
    """A table of each row's probabilities. They may rise toward both ends."""

    family: SuccessFamily
    trials: FloatArray
    mean: FloatArray
    alpha: FloatArray
    uncertainty: FloatArray  # the variance of η
    row_fields = ("trials", "mean", "alpha", "uncertainty")
    block_rows = 1_024  # its tables are narrow

    def tabulate(self) -> IntegerTable:  # type: ignore[override]
        family = replace(self.family, trials=self.trials)
        trials = self.trials[:, None]
        k = np.minimum(np.arange(self.trials.max(initial=1) + 1 if np.all(trials < NODES) else 0), trials)
        if not k.size:
            noise = family.link_variance(self.mean, self.alpha)
            variance = np.minimum(noise, 4) + np.minimum(self.uncertainty, MOST_VARIANCE)
            nodes = np.hstack([0 * trials, trials * spread_out(LOGIT, self.mean, variance, NODES), trials])
            k = np.minimum(integer_nodes(nodes, 0, np.inf), trials)
        log_pmf = integrated(family, k, self.mean, self.alpha, self.uncertainty)
        return IntegerTable.normalised(k, log_pmf, 0, trials)

    def logpdf(self, y: FloatArray) -> FloatArray:
        return self.tabulate().logpdf(y)

    def nodes(self, count: int) -> FloatArray:
        return self.tabulate().nodes(count)

    def support(self) -> tuple[float, float]:
        return -0.5, np.inf

    def upper_ends(self) -> FloatArray:
        return self.trials + 0.5
