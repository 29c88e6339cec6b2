"""What the fitted GLMs of all families share; and the double GLM, which gives a location and a scale."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from lcpi._arrays import FloatArray, IntArray
from lcpi._records import record
from lcpi.densities.base import Density
from lcpi.densities.location_scale import LocationScale, Predictive
from lcpi.formula.encoder import PARTS, Design
from lcpi.learners.regression import SHRUNK_VARIANCE, Description, LaterRows, Laws, Regression
from lcpi.linear.estimates import CovType
from lcpi.linear.predictor import Coefficients, LinearPredictor
from lcpi.linear.random.effects import DriftEffects
from lcpi.linear.random.filter import filtered

OUTLIER = 4.0  # in standard deviations; under heavy tails, a row that is further off is kept from a drift


class GlmRegression(Coefficients, Regression):
    """A regression that is its own coefficients."""

    @abstractmethod
    def moved(self, design: Design, change: FloatArray | float) -> Density:
        """Each row's law, with that added to the mean's linear predictor."""

    def coefficients(self) -> Coefficients:
        return self

    def describe(self) -> Description:
        plug_ins = () if self.predictive or self.mean.drifts else ((1.0, self),)
        return Description(
            variance=SHRUNK_VARIANCE,
            predictive=self.predictive,
            effects={part: self.part(part).random for part in PARTS if self.part(part).random},
            drifts=tuple(effects for effects in self.mean.random if isinstance(effects, DriftEffects)),
            relations=self.relations,
            plug_ins=plug_ins,
        )


@record("glm")
class Glm(GlmRegression):
    """The mean and the log-variance."""

    mean: LinearPredictor
    variance: LinearPredictor
    least_scale: float
    most_scale: float
    cov_type: CovType | None = None
    predictive: bool = False
    least_df: float = 0.0  # of a predictive law
    llf_gain: float = 0.0  # the marginal log likelihood, less that of the labeled rows' own laws
    # What a random effect's variance counts for in the squared scale. A t law is wider than a normal of its scale.
    effect_share: float = 1.0
    has_t_tests = True

    def marginal_llf(self, given_effects: Callable[[], float]) -> float:
        """As a difference, so that it carries over to a transformed or a rounded response."""
        return given_effects() + self.llf_gain

    def scale(self, log_variance: FloatArray) -> FloatArray:
        return np.exp(np.clip(log_variance / 2, np.log(self.least_scale), np.log(self.most_scale)))

    def predict(self, design: Design) -> LocationScale:
        return self.law(
            *self._location_and_noise(design),
            self.mean.uncertainties(design, "mean", self.predictive),
            design,
        )

    def _location_and_noise(self, design: Design) -> tuple[FloatArray, FloatArray]:
        if design.same("mean", "variance"):
            mean, log_variance = design.times("mean", self.mean.coefficients, self.variance.coefficients)
            mean = mean.copy()  # a view would keep both rows alive
        else:
            (mean,) = design.times("mean", self.mean.coefficients)
            (log_variance,) = design.times("variance", self.variance.coefficients)
        for effects in self.mean.random:
            mean += effects.mean(design)
        for effects in self.variance.random:  # the expected variance, given what is known of the level
            log_variance += effects.mean(design) + effects.variance(design) / 2
        return mean, self.scale(log_variance)

    def after(self, later: LaterRows) -> Regression:
        if not self.mean.drifts:
            return self
        design, y = later.sample.design, later.sample.y
        noise = self._location_and_noise(design)[1] ** 2 * np.exp(design.offset_or_zero("variance"))

        def observe(rows: IntArray, mean: FloatArray, variance: FloatArray) -> tuple[FloatArray, FloatArray]:
            total = variance + noise[rows]
            if later.robust:  # a gross outlier counts as that much noisier
                total *= np.maximum((y[rows] - mean) ** 2 / (OUTLIER**2 * total), 1)
            gain = variance / total
            return mean + gain * (y[rows] - mean), (1 - gain) * variance

        return replace(self, mean=filtered(self.mean, design, observe))

    def moved(self, design: Design, change: FloatArray | float) -> LocationScale:
        law = self.predict(design)
        return replace(law, location=law.location + change)

    def law(
        self, mean: FloatArray, scale: FloatArray, uncertainties: list[FloatArray], design: Design
    ) -> LocationScale:
        """Normal, with the variances of the mean added; or if predictive, t."""
        # The variance's offset will multiply the whole scale, but is meant for the noise alone.
        if uncertainties:
            levels = len(self.mean.random)
            unknown = self.effect_share * sum(uncertainties[:levels]) + sum(uncertainties[levels:])
            scale = np.sqrt(scale**2 + unknown * np.exp(-design.offset_or_zero("variance")))
        if not self.predictive:
            return LocationScale(mean, scale)
        # A σ̂² whose logarithm has variance v has 2 / v degrees of freedom.
        df = 2 / np.maximum(self.variance.fit_variances(design, "variance"), 1e-12)
        return Predictive(mean, scale, df=np.maximum(df, self.least_df))

    def law_variance(self, design: Design) -> FloatArray:
        return self.predict(design).scale ** 2 * np.exp(design.offset_or_zero("variance"))


def plug_in_law(model: Regression, design: Design) -> Density:
    """The law that a model round one GLM would give without `predictive`."""
    glm = model.coefficients()
    assert isinstance(glm, GlmRegression)
    plain = replace(glm, predictive=False)  # type: ignore[type-var]
    return Laws(design, {glm: partial(plain.predict, design)}).of(model)
