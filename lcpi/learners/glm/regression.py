"""The fitted double GLM, in the design's own columns."""

import numpy as np

from lcpi._arrays import BoolArray, FloatArray
from lcpi._records import record
from lcpi.densities.location_scale import LocationScale
from lcpi.densities.predictive import Predictive
from lcpi.formula.encoder import Design, Part
from lcpi.learners.base import Regression
from lcpi.linear.predictor import LinearPredictor
from lcpi.linear.sandwich import CovType


@record("glm")
class Glm(Regression):
    """The mean and the log-variance."""

    mean: LinearPredictor
    variance: LinearPredictor
    least_scale: float
    most_scale: float
    cov_type: CovType | None = None
    least_df: float | None = None  # of a row's t law; None unless the law is predictive

    def part(self, name: Part) -> LinearPredictor:
        return self.mean if name == "mean" else self.variance

    def scale(self, log_variance: FloatArray) -> FloatArray:
        return np.exp(np.clip(log_variance / 2, np.log(self.least_scale), np.log(self.most_scale)))

    def predict(self, design: Design) -> LocationScale:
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
        uncertain = self.mean.uncertainties(design, "mean", self.predictive)
        return self.law(mean, widened(self.scale(log_variance), uncertain, design), design)

    @property
    def predictive(self) -> bool:
        return self.least_df is not None

    def law(self, location: FloatArray, scale: FloatArray, design: Design) -> LocationScale:
        """Normal; or if predictive, t. A σ̂² whose logarithm has variance v has 2 / v degrees of freedom."""
        if self.least_df is None:
            return LocationScale(location, scale)
        df = 2 / np.maximum(self.variance.fit_variances(design, "variance"), 1e-12)
        return Predictive(location, scale, df=np.maximum(df, self.least_df))

    def error_ratio(self, design: Design) -> float:
        if self.predictive:
            return 1.0
        offset = design.offset("variance")
        variance = self.predict(design).scale ** 2 * (1.0 if offset is None else np.exp(offset))
        return float(np.mean(1 + self.mean.fit_variances(design, "mean", self.mean.random) / variance))

    def inestimable(self, design: Design) -> BoolArray | bool:
        outside: BoolArray | bool = False
        for name, part in (("mean", self.mean), ("variance", self.variance)):
            if part.relations.size:
                relations = part.relations[: len(design.layout(name).names)]  # any further columns are curves
                outside = np.asarray(outside | (np.abs(design.times(name, *relations.T)) > 1).any(axis=0))
        return outside


def widened(scale: FloatArray, level_variances: list[FloatArray], design: Design) -> FloatArray:
    """The scale with the uncertainty of the rows' means, which the variance's offset will not multiply."""
    if not level_variances:
        return scale
    offset = design.offset("variance")
    return np.sqrt(scale**2 + np.sum(level_variances, axis=0) * (1.0 if offset is None else np.exp(-offset)))
