"""`learner="auto"`: a linear, an additive, a flexible and a constant regression, and networks, to be mixed."""

from dataclasses import dataclass, replace

import numpy as np

from lcpi._arrays import FloatArray, robust_spread
from lcpi._errors import collecting_warnings
from lcpi._progress import advance
from lcpi._records import record
from lcpi.densities.location_scale import LocationScale
from lcpi.formula.encoder import PARTS, Design
from lcpi.formula.smooths import UNPENALISED
from lcpi.learners.auto.additive import AdditiveTerms, curved_features
from lcpi.learners.auto.correction import MeanCorrection, fit_correction
from lcpi.learners.auto.network import fit_networks
from lcpi.learners.base import Fit, Learner, LocalForm, as_feature
from lcpi.learners.glm.learner import fit_bases, held_out_fit
from lcpi.learners.glm.normal import Glm
from lcpi.learners.regression import SHRUNK_VARIANCE, Description, Regression, with_variance_offset
from lcpi.linear.bases import Shrinkage
from lcpi.linear.basis import Basis, constant_basis
from lcpi.linear.normal import NormalFit
from lcpi.samples.sample import FeatureSample, Sample, Scaler
from lcpi.samples.ties import unrounded

MEAN_KNOTS, VARIANCE_KNOTS = 20, 10  # squared residuals are too noisy to show as much detail as the mean
# With this many numeric predictors, the guards against curves that fit noise reach their full strength.
MANY_PREDICTORS = 6
CAUTIOUS_ROWS = 80  # at which `gamma` is 2; it falls to 1 as the rows grow
# Choosing many penalties on the same rows flatters a fit's held-out log likelihood. Its total is docked this much.
OPTIMISM = {"additive": 3.0, "flexible": 4.5}
NETWORK_ROWS = 50
CENTRED_NETWORK_ROWS = 200  # with fewer, a network would read a row's residual off the flexible mean
# With p features and n rows, its tuning flatters the coverage of its own held-out laws by about p / 3n, in simulations.
# So validation uses those only above this many rows for each feature and the intercept, and otherwise refits.
REFIT_ROWS_PER_FEATURE, REFIT_LIMITS = 50, (200, 2_000)
DESCRIPTION = "auto: additive model, trees, Gaussian process and neural networks"


@record("additive")
class AdditiveRegression(Regression):
    """A double GLM with a curve in every numeric predictor."""

    scalers: tuple[Scaler, Scaler]
    mean: AdditiveTerms
    variance: AdditiveTerms
    glm: Glm

    def features(self, design: Design) -> tuple[FloatArray, FloatArray]:
        mean, variance = self.scalers
        return mean(design.matrix("mean features")), variance(design.matrix("variance features"))

    def location(self, design: Design, features: FloatArray) -> FloatArray:
        return self.mean.times(design, features, self.glm.mean.coefficients)

    def predict(self, design: Design) -> LocationScale:
        mean, variance = self.features(design)
        log_variance = self.variance.times(design, variance, self.glm.variance.coefficients)
        return LocationScale(self.location(design, mean), self.glm.scale(log_variance))

    def describe(self) -> Description:
        return Description(variance=SHRUNK_VARIANCE, relations=self.glm.relations)


@record("flexible")
class FlexibleRegression(Regression):
    """A corrected mean. Its variance may also depend on that mean, and on how much the methods disagree."""

    additive: AdditiveRegression
    origin: float
    unit: float
    correction: MeanCorrection
    variance: AdditiveTerms
    glm: Glm  # of what the corrected mean leaves: a constant, and the variance

    def predict(self, design: Design) -> LocationScale:
        mean, variance = self.additive.features(design)
        corrected, disagreement = self.correction(
            mean, (self.additive.location(design, mean) - self.origin) / self.unit
        )
        features = np.column_stack([variance, corrected, disagreement])
        scale = self.glm.scale(self.variance.times(design, features, self.glm.variance.coefficients))
        return LocationScale(self.origin + self.unit * corrected + self.glm.mean.coefficients[0], scale)

    def describe(self) -> Description:
        return self.additive.describe()


@record("flat")
class ConstantRegression(Regression):
    """The same location and scale for all rows, which leaves everything to a local shape."""

    location: float
    scale: float

    def predict(self, design: Design) -> LocationScale:
        return LocationScale(np.full(len(design), self.location), np.full(len(design), self.scale))


def _numeric_predictors(design: Design) -> int:
    return int(np.clip(sum(not column.levels for column in design.encoder.predictors), 1, MANY_PREDICTORS))


def _fit(mean: Basis, variance: Basis, sample: Sample, robust: bool, seed: int) -> tuple[Glm, NormalFit]:
    """Among many curves, REML lets some fit the noise of few rows. The remedy is mgcv's: a `gamma` above 1."""
    crowding = (_numeric_predictors(sample.design) - 1) / (MANY_PREDICTORS - 1)
    gamma = 1 + crowding * CAUTIOUS_ROWS / len(sample)
    return fit_bases(mean, variance, sample, robust, design_effect=gamma, always_tunes=True, seed=seed)


def _variance_part(design: Design, features: FloatArray, curves: bool = True) -> tuple[AdditiveTerms, Basis]:
    """A `variance=` formula is fitted as typed. The default gains curves, and is shrunk."""
    typed = design.encoder.variance is not None
    knots = VARIANCE_KNOTS if curves and not typed else 0
    expansion = AdditiveTerms.learn(design, "variance", features, knots)
    basis = expansion.basis(design, features)
    return expansion, basis if typed else Shrinkage.of(len(design), len(design)).applied(basis)


def _fit_additive(
    sample: Sample, robust: bool, seed: int, linear: LocationScale | None = None
) -> tuple[AdditiveRegression, LocationScale, bool]:
    """The regression, its held-out laws, and whether it converged.

    It has just the formula's terms, unless it is given the held-out laws of such a `linear` fit.
    """
    design = sample.design
    raw = design.matrix("mean features"), design.matrix("variance features")
    scalers = Scaler.of(raw[0]), Scaler.of(raw[1])
    features, curves = scalers[0](raw[0]), linear is not None
    among = None if linear is None else curved_features(features, sample.y - linear.location)
    mean = AdditiveTerms.learn(design, "mean", features, MEAN_KNOTS if curves else 0, among)
    basis = mean.basis(design, features)
    if np.sum(basis.blocks == UNPENALISED) > len(sample) / 10:
        basis = basis.shrunk(0.0)
    variance, variance_basis = _variance_part(design, scalers[1](raw[1]), curves)
    glm, solution = _fit(basis, variance_basis, sample, robust, seed)
    regression = AdditiveRegression(scalers, mean, variance, glm)
    return regression, held_out_fit(solution, sample, seed), solution.converged


def _fit_flexible(
    additive: AdditiveRegression, sample: Sample, held_out: LocationScale, robust: bool, seed: int
) -> tuple[FlexibleRegression, LocationScale, bool]:
    design, y = sample.design, sample.y
    origin = float(np.median(y))
    unit = robust_spread(y)
    features = additive.features(design)
    base = (held_out.location - origin) / unit
    scale = with_variance_offset(held_out, design).scale / unit
    standard = FeatureSample(features[0], (y - origin) / unit, sample.splitter, sample.weights)
    correction, corrected, disagreement = fit_correction(standard, base, scale, robust, seed)
    blurred = as_feature(LocationScale(corrected, scale), np.arange(len(y)), seed)
    variance, basis = _variance_part(design, np.column_stack([features[1], blurred, disagreement]))
    left = sample.with_response(y - origin - unit * corrected)
    with collecting_warnings():  # the additive fit has given them
        glm, solution = _fit(constant_basis(len(y)), basis, left, robust, seed)
    rest = held_out_fit(solution, left, seed)
    flexible = FlexibleRegression(additive, origin, unit, correction, variance, glm)
    return flexible, LocationScale(y - left.y + rest.location, rest.scale), solution.converged


def _may_reshape(sample: Sample) -> bool:
    """A shape for each row would override a variance that the user has typed, and is judged by its bags."""
    return sample.design.encoder.variance is None and sample.splitter.bags_hold_out


def _network_fits(sample: Sample, flexible: Fit, seed: int) -> dict[str, Fit]:
    """Networks round the flexible mean find a shape that moves with it. With no such centre they find one that stays.

    Each kind is tried on one scale, which halves the time that they take.
    """
    centred = sample.transform is None
    if len(sample) < (CENTRED_NETWORK_ROWS if centred else NETWORK_ROWS):
        return {}
    smooth = sample.with_response(unrounded(sample.y, sample.order, seed))
    regression, held_out = fit_networks(smooth, flexible if centred else None, seed)
    name = "centred" if centred else "free"
    return {name: Fit(regression, lambda: held_out, DESCRIPTION, own_law="network")}


@dataclass
class AutoLearner(Learner):
    """`learner="auto"`."""

    frees_shape: bool = False  # the family leaves the shape of the noise to the data

    linear_parts = PARTS
    needs_features = True
    needs_trend = True
    combines = True
    steps = 5

    def fit(self, sample: Sample, robust: bool, seed: int) -> dict[str, Fit]:
        given = sample
        back = np.argsort(sample.order)
        sample = sample.take(sample.order)
        design, y = sample.design, sample.y

        def as_fit(regression: Regression, held_out: LocationScale, converged: bool = True) -> Fit:
            in_place = held_out.take(back)
            return Fit(regression, lambda: in_place, DESCRIPTION, converged, rescale=True)

        with collecting_warnings():  # the additive fit will give them
            linear = _fit_additive(sample, False, seed)
        additive, held_out, converged = _fit_additive(sample, robust, seed, linear[1])
        advance()
        fits = {"additive": as_fit(additive, held_out, converged)}
        if not np.any(np.isfinite(additive.scalers[0].spread)):  # no predictor varies
            return fits
        fits["linear"] = as_fit(*linear)
        fits["flexible"] = as_fit(*_fit_flexible(additive, sample, held_out, robust, seed))
        advance()
        if self.frees_shape and _may_reshape(sample):
            flexible = fits["flexible"]
            constant = ConstantRegression(float(np.median(y)), robust_spread(y))
            # The leaves grow slowly with the rows, as a density estimate's window should.
            form = LocalForm(max(int(len(y) ** 0.3 / 2), len(y) // 2_000, 2), flexible)
            fits["forest"] = replace(as_fit(constant, constant.predict(design)), local=form)
            if design.offset("variance") is None:
                fits |= _network_fits(given, flexible, seed)
        share = _numeric_predictors(design) / MANY_PREDICTORS
        return {name: replace(fit, optimism=share * OPTIMISM.get(name, 0.0)) for name, fit in fits.items()}

    def prefers_own_held_out(self, fit: Fit, sample: Sample) -> bool:
        features = len(sample.design.layout("mean features").names)
        limit = int(np.clip(REFIT_ROWS_PER_FEATURE * (features + 1), *REFIT_LIMITS))
        return len(sample) > limit
