"""A learner that feeds a family with a link. `fed.py` has the two steps.

The learner is fitted to a rate: the response with its offset and its effects taken out, such as a count over its
exposure. The link of its held-out rate is the GLM's offset.
"""

from dataclasses import dataclass, replace

import numpy as np

from lcpi._arrays import FloatArray
from lcpi._records import record
from lcpi.densities.base import Density
from lcpi.densities.location_scale import as_location_scale
from lcpi.families.likelihood_family import LikelihoodFamily
from lcpi.formula.encoder import Design
from lcpi.formula.layout import single_column_layout
from lcpi.learners.base import Fit, Learner
from lcpi.learners.description import Description
from lcpi.learners.fed import NOTHING, Fed, FedLearner, fed_design, with_offset
from lcpi.learners.glm.likelihood import LikelihoodGlm, LikelihoodLearner
from lcpi.samples.sample import Sample
from lcpi.samples.ties import tie_widths

# A learner may predict 0 or less. These are the least rates to believe, as shares of the way from 0 to the mean rate.
LEAST_RATES = (1e-4, 1e-3, 0.01, 0.03, 0.1, 0.3)
CLEAR_GAIN = 2.0  # in held-out log likelihood, for which a higher one is taken


@record("fed-family")
class FedFamily(Fed):
    """The link of the learner's rate is the offset."""

    glm: LikelihoodGlm
    least_rate: float
    exposure: float = 1.0  # that the learner's rate is for
    most_rate: float = np.inf

    def predict(self, design: Design) -> Density:
        rate = as_location_scale(self.source.predict(design)).location / self.exposure
        offset = self.glm.family.link.forward(np.clip(rate, self.least_rate, self.most_rate))
        return self.glm.predict(fed_design(self.encoder, design, offset))

    def describe(self) -> Description:
        variance = self.glm.describe().variance
        if len(self.glm.variance.coefficients):
            variance = f"constant, α = {np.exp(self.glm.variance.coefficients[0]):.3g}"
        return replace(super().describe(), variance=variance)


@dataclass
class FedFamilyLearner(FedLearner):
    """With or without random effects."""

    glm: LikelihoodLearner
    has_variance_formula: bool

    def __post_init__(self) -> None:
        super().__post_init__()
        self.takes_offset = True
        if self.has_variance_formula and "variance" not in self.linear_parts:
            self.linear_parts = (*self.linear_parts, "variance")

    def fit(self, sample: Sample, robust: bool, seed: int) -> dict[str, Fit]:
        self._family(sample).check(sample)
        return super().fit(sample, robust, seed)

    def _family(self, sample: Sample) -> LikelihoodFamily:
        return self.glm.family.given(sample.design)

    def _second_learner(self) -> Learner:
        return self.learner.for_mean_alone()

    def _exposure(self, sample: Sample) -> float:
        """The learner's rates are for this much. Rates of 1e-5 would fall below the tolerances of many learners."""
        if self.glm.family.link.name != "log":
            return 1.0
        return float(np.mean(np.exp(sample.design.offset_or_zero("mean"))))

    def _for_learner(self, sample: Sample, effects: FloatArray) -> Sample:
        offset = effects + sample.design.offset_or_zero("mean") - np.log(self._exposure(sample))
        rate, log_precision = self._family(sample).rates(sample.y, offset)
        encoder = replace(sample.design.encoder, random={}, offsets={})
        design = replace(sample.design, encoder=encoder)
        if log_precision.any():
            design = fed_design(with_offset(encoder, "variance"), design, -log_precision)
        return replace(sample, design=design, y=rate, ties=tie_widths(rate))

    def _effects(self, source: Fit, sample: Sample, seed: int) -> FloatArray:
        family, offset = self._family(sample), np.zeros(len(sample)) + sample.design.offset_or_zero("mean")
        with_effects = family.rates(self._feed(source, sample, seed).held_out().moments()[0], offset)[0]
        return family.link.forward(with_effects) - self._offsets(source, sample)[0]

    def _offsets(self, source: Fit, sample: Sample) -> tuple[FloatArray, tuple[float, float]]:
        """The link of each held-out rate; and the widest limits on those that serve nearly as well as any."""
        family, offset = self._family(sample), np.zeros(len(sample)) + sample.design.offset_or_zero("mean")
        rate, link = source.held_out().moments()[0] / self._exposure(sample), family.link
        own, log_precision = family.rates(sample.y, offset)
        typical = np.average(own, weights=np.exp(log_precision))
        trials = [(1 - share) * np.array(family.support) + share * typical for share in LEAST_RATES]
        etas = [link.forward(np.clip(rate, *limits)) for limits in trials]
        scores = np.array([family.rough_log_likelihood(sample.y, link.inverse(eta + offset)) for eta in etas])
        totals = scores @ sample.weights_or_ones()
        best = int(np.argmax(totals > totals.max() - CLEAR_GAIN))
        return etas[best], tuple(trials[best].tolist())

    def _feed(self, source: Fit, sample: Sample, seed: int) -> Fit:
        encoder, (offset, (least, most)) = sample.design.encoder, self._offsets(source, sample)
        # Where it can, the GLM has no intercept, so that the fit is the learner's own prediction.
        intercept = "mean" in encoder.random or not self.glm.family.predicts_mean
        layouts = (
            single_column_layout(None if intercept else NOTHING),
            encoder.layout("variance") if self.has_variance_formula else single_column_layout(None),
        )
        encoder = replace(with_offset(encoder, "mean"), layouts=layouts, parts={"mean": 0, "variance": 1})
        fit = self.glm.fit(replace(sample, design=fed_design(encoder, sample.design, offset)), False, seed)[
            "GLM"
        ]
        glm = fit.regression
        assert isinstance(glm, LikelihoodGlm)
        return replace(
            fit, regression=FedFamily(source.regression, glm, encoder, least, self._exposure(sample), most)
        )
