"""Offset models: any learner's held-out prediction is the offset of a GLM, which adds a family and random effects.

Random effects can swamp what the learner should see, so it is fitted twice:

1. To the response, with whole groups held out, so that it cannot learn their effects from its other features.
2. To the response less each row's effect, as the GLM round that first fit finds it from the group's other rows.

Under a family with a link, the learner is fitted to a rate: the response with its offset and its effects taken out,
such as a count over its exposure. The link of its held-out rate is the GLM's offset.
"""

from dataclasses import dataclass, replace

import numpy as np

from lcpi._arrays import FloatArray, IntArray
from lcpi._errors import collecting_warnings
from lcpi._records import record
from lcpi.data.splits import ClusterSplitter, Splitter
from lcpi.densities.base import Density
from lcpi.densities.location_scale import LocationScale, as_location_scale
from lcpi.families.likelihood_family import LikelihoodFamily
from lcpi.formula.encoder import Design, Encoder, Part
from lcpi.formula.expressions import Read
from lcpi.formula.factors import Numeric
from lcpi.formula.layout import single_column_layout
from lcpi.learners.base import Fit, Learner
from lcpi.learners.glm.learner import GlmLearner
from lcpi.learners.glm.likelihood import LikelihoodGlm, LikelihoodLearner
from lcpi.learners.regression import Description, LaterRows, Regression, with_variance_offset
from lcpi.samples.sample import Sample
from lcpi.samples.ties import tie_widths

# The labels of made-up variables. No column of the user's can have them, since a term cannot start with a bracket.
LEARNER, NOTHING = "[learner]", "[nothing]"
FEWEST_GROUPS = 10  # to hold out whole; of fewer, the others' mean effect is no better than the group's own
# A learner may predict 0 or less. These are the least rates to believe, as shares of the way from 0 to the mean rate.
LEAST_RATES = (1e-4, 1e-3, 0.01, 0.03, 0.1, 0.3)
CLEAR_GAIN = 2.0  # in held-out log likelihood, for which a higher one is taken


def with_offset(encoder: Encoder, part: Part, offset: str = LEARNER) -> Encoder:
    made_up = {label: Numeric(label, Read(label), 1) for label in (offset, NOTHING)}
    offsets = encoder.offsets | {part: (*encoder.offsets.get(part, ()), offset)}
    return replace(encoder, factors=encoder.factors | made_up, offsets=offsets)


def offset_design(encoder: Encoder, design: Design, offset: FloatArray) -> Design:
    values = {**design.values, LEARNER: offset, NOTHING: np.zeros(len(design))}
    return replace(design, encoder=encoder, values=values)


@dataclass(frozen=True, eq=False)
class OffsetModel(Regression):
    """A GLM whose offset comes from a learner."""

    source: Regression  # the learner's location and scale
    glm: Regression
    encoder: Encoder  # the GLM's own, whose mean has no terms

    def describe(self) -> Description:
        source = self.source.describe()
        return replace(self.glm.describe(), variance=source.variance, relations=source.relations, plug_ins=())


@record("fed-normal")
class NormalOffsetModel(OffsetModel):
    """The learner's location and log-variance are the GLM's offsets."""

    def predict(self, design: Design) -> LocationScale:
        own = as_location_scale(self.source.predict(design))
        return _around(own, self.glm.predict(offset_design(self.encoder, design, 2 * own.log_scale)))

    def after(self, later: LaterRows) -> Regression:
        sample = later.sample
        own = as_location_scale(self.source.predict(sample.design))
        design = offset_design(self.encoder, sample.design, 2 * own.log_scale)
        return replace(
            self, glm=later.move(self.glm, replace(sample, design=design, y=sample.y - own.location))
        )


def _around(own: LocationScale, rest: Density) -> LocationScale:
    rest = as_location_scale(rest)
    return LocationScale(own.location + rest.location, own.scale * rest.scale)


@dataclass
class OffsetLearner(Learner):
    """A learner with random effects, under any shape of noise."""

    learner: Learner
    glm: GlmLearner

    def __post_init__(self) -> None:
        own = self.learner
        self.linear_parts, self.needs_features, self.own_parts = (
            own.linear_parts,
            own.needs_features,
            own.own_parts,
        )
        self.memorises, self.given_mean, self.steps = own.memorises, own.given_mean, 2 * own.steps
        self.needs_trend = own.needs_trend

    def fit(self, sample: Sample, robust: bool, seed: int) -> dict[str, Fit]:
        effects: FloatArray = np.zeros(len(sample))
        if groupings := sample.design.encoder.random.get("mean"):
            codes = sample.design.values[groupings[0].grouping]
            by_group = (
                ClusterSplitter.of(codes) if len(np.unique(codes)) >= FEWEST_GROUPS else sample.splitter
            )
            splitter = by_group if sample.splitter.clusters() is None else sample.splitter
            with collecting_warnings():  # the second fit gives them
                rows = replace(self._for_learner(sample, effects), splitter=splitter)
                first = _best(self.learner.for_mean_alone(), rows, robust, seed)
                effects = self._effects(first, replace(sample, splitter=Splitter(len(sample))), seed)
        rows = self._for_learner(sample, effects)
        if sample.design.encoder.drifts and sample.splitter.clusters() is None:
            # Less the drift, the rows are independent. A fit for each block of time would put steps into it.
            rows = replace(rows, splitter=Splitter(len(sample)))
        source = _best(self._second_learner(), rows, robust, seed)
        fit = self._fit_glm(source, sample, seed)
        description = f"{source.description}, as the offset of a GLM"
        fit = replace(
            fit, description=description, converged=fit.converged and source.converged, prefit=source.prefit
        )
        return {"with a GLM": fit}

    def prefers_own_held_out(self, fit: Fit, sample: Sample) -> bool:
        """As for the GLM: a refit lacks a row of each small group."""
        model = fit.regression
        assert isinstance(model, OffsetModel)
        design = offset_design(model.encoder, sample.design, np.zeros(len(sample)))
        return self.glm.prefers_own_held_out(
            replace(fit, regression=model.glm), replace(sample, design=design)
        )

    def _second_learner(self) -> Learner:
        return self.learner

    def _for_learner(self, sample: Sample, effects: FloatArray) -> Sample:
        design = replace(sample.design, encoder=replace(sample.design.encoder, random={}))
        return replace(sample, design=design, y=sample.y - effects)

    def _effects(self, source: Fit, sample: Sample, seed: int) -> FloatArray:
        """Each row's random effects, without that row."""
        return self._fit_glm(source, sample, seed).held_out().moments()[0] - source.held_out().moments()[0]

    def _fit_glm(self, source: Fit, sample: Sample, seed: int) -> Fit:
        own = as_location_scale(source.held_out())
        constant = single_column_layout(None)
        encoder = replace(
            with_offset(sample.design.encoder, "variance"),
            layouts=(constant,),
            parts={"mean": 0, "variance": 0},
        )
        left = replace(
            sample, design=offset_design(encoder, sample.design, 2 * own.log_scale), y=sample.y - own.location
        )
        glm = self.glm.fit(left, False, seed)["GLM"]
        regression = NormalOffsetModel(source.regression, glm.regression, encoder)
        return replace(glm, regression=regression, held_out=lambda: _around(own, glm.held_out()))


def _best(learner: Learner, sample: Sample, robust: bool, seed: int) -> Fit:
    """Of the learner's fits, the one whose held-out mean errs least, in units of the first one's scale."""
    fits = list(learner.fit(sample, robust, seed).values())
    scale = with_variance_offset(as_location_scale(fits[0].held_out()), sample.design).scale

    def loss(fit: Fit) -> float:
        errors = ((sample.y - as_location_scale(fit.held_out()).location) / scale) ** 2
        return float(len(sample) / 2 * np.log(sample.weights_or_ones() @ errors) + fit.optimism)

    return min(fits, key=loss)


@record("fed-family")
class FamilyOffsetModel(OffsetModel):
    """The link of the learner's rate is the offset."""

    glm: LikelihoodGlm
    least_rate: float
    exposure: float = 1.0  # that the learner's rate is for
    most_rate: float = np.inf

    def _design(self, design: Design) -> Design:
        rate = as_location_scale(self.source.predict(design)).location / self.exposure
        offset = self.glm.family.link.forward(np.clip(rate, self.least_rate, self.most_rate))
        return offset_design(self.encoder, design, offset)

    def predict(self, design: Design) -> Density:
        return self.glm.predict(self._design(design))

    def after(self, later: LaterRows) -> Regression:
        glm = later.move(self.glm, replace(later.sample, design=self._design(later.sample.design)))
        return replace(self, glm=glm)  # type: ignore[arg-type]

    def describe(self) -> Description:
        variance = self.glm.describe().variance
        if len(self.glm.variance.coefficients):
            variance = f"constant, α = {np.exp(self.glm.variance.coefficients[0]):.3g}"
        return replace(super().describe(), variance=variance)


@dataclass
class FamilyOffsetLearner(OffsetLearner):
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

    def working_response(self, sample: Sample, groups: IntArray) -> tuple[FloatArray, FloatArray]:
        """Each row's rate on the scale of the link, as in a GLM's step from a mean for each group; and its weight."""
        family = self._family(sample)
        family.check(sample)
        offset = np.zeros(len(sample)) + sample.design.offset_or_zero("mean")
        rate, log_precision = family.rates(sample.y, offset)
        weights = sample.weights_or_ones() * np.exp(log_precision)
        # One more row of the usual kind keeps a group's mean off the ends of the range.
        mean = (np.bincount(groups, weights * rate) + np.mean(weights * rate))[groups]
        mean /= (np.bincount(groups, weights) + weights.mean())[groups]
        return family.link.forward(mean) + (rate - mean) / family.link.slope(mean), weights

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
            design = offset_design(with_offset(encoder, "variance"), design, -log_precision)
        return replace(sample, design=design, y=rate, ties=tie_widths(rate))

    def _effects(self, source: Fit, sample: Sample, seed: int) -> FloatArray:
        family = self._family(sample)
        offset = np.zeros(len(sample)) + sample.design.offset_or_zero("mean")
        with_effects = family.rates(self._fit_glm(source, sample, seed).held_out().moments()[0], offset)[0]
        return family.link.forward(with_effects) - self._offsets(source, sample)[0]

    def _offsets(self, source: Fit, sample: Sample) -> tuple[FloatArray, tuple[float, float]]:
        """The link of each held-out rate; and the widest limits on those that serve nearly as well as any."""
        family = self._family(sample)
        offset = np.zeros(len(sample)) + sample.design.offset_or_zero("mean")
        rate = source.held_out().moments()[0] / self._exposure(sample)
        link = family.link
        own, log_precision = family.rates(sample.y, offset)
        typical = np.average(own, weights=np.exp(log_precision))
        trials = [(1 - share) * np.array(family.support) + share * typical for share in LEAST_RATES]
        etas = [link.forward(np.clip(rate, *limits)) for limits in trials]
        scores = np.array([family.rough_log_likelihood(sample.y, link.inverse(eta + offset)) for eta in etas])
        totals = scores @ sample.weights_or_ones()
        best = int(np.argmax(totals > totals.max() - CLEAR_GAIN))
        return etas[best], tuple(trials[best].tolist())

    def _fit_glm(self, source: Fit, sample: Sample, seed: int) -> Fit:
        encoder = sample.design.encoder
        (offset, (least, most)) = self._offsets(source, sample)
        # Where it can, the GLM has no intercept, so that the fit is the learner's own prediction.
        intercept = "mean" in encoder.random or not self.glm.family.predicts_mean
        layouts = (
            single_column_layout(None if intercept else NOTHING),
            encoder.layout("variance") if self.has_variance_formula else single_column_layout(None),
        )
        encoder = replace(with_offset(encoder, "mean"), layouts=layouts, parts={"mean": 0, "variance": 1})
        fit = self.glm.fit(
            replace(sample, design=offset_design(encoder, sample.design, offset)), False, seed
        )["GLM"]
        glm = fit.regression
        assert isinstance(glm, LikelihoodGlm)
        return replace(
            fit,
            regression=FamilyOffsetModel(
                source.regression, glm, encoder, least, self._exposure(sample), most
            ),
        )
