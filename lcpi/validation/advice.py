"""What the cross-validated residuals say of the model, and what they suggest trying next."""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from lcpi._arrays import BoolArray, FloatArray, IntArray
from lcpi._errors import counted
from lcpi.densities.base import join
from lcpi.densities.location_scale import LocationScale, Predictive, as_location_scale
from lcpi.densities.shapes import Normal
from lcpi.densities.transformed import Transform, on_fitted_scale, on_response_scale
from lcpi.families.empirical import EmpiricalFamily
from lcpi.families.likelihood_family import LikelihoodFamily
from lcpi.families.shape_family import Residuals, ShapeFamily
from lcpi.linear.estimates import sandwich_for
from lcpi.pipeline.calibration import CalibrationData
from lcpi.pipeline.fitted import LocalRows
from lcpi.pipeline.training import TrainingData
from lcpi.rules.length import hold_length
from lcpi.rules.pool import Batch, LocalPool
from lcpi.rules.rule import Rule
from lcpi.samples.ties import unrounded
from lcpi.sets.base import SetFamily
from lcpi.sets.level_sets import LevelSets, free_sets
from lcpi.sets.windows.family import Windows
from lcpi.validation.claims import RIGHT_KIND, SLIGHT, Note
from lcpi.validation.cross_validation import Performance

EXAMINED_ROWS = 50_000  # residual checks use a sample of this size from larger frames
MANY_ALONE = 0.1  # the share of the rows that are alone in their level
FEW_REPEATS = 30  # degrees of freedom; the noise's error then moves a coverage of 0.9 by about 0.04
NEAR_THE_ROWS = 0.55, 1.6  # columns over rows
ALL_BUT_EXACT = 1 / 3  # fitted residuals over held-out ones
FEWEST_ROWS = 30  # with fewer, residuals show nothing reliably
LEAST_GAIN = 0.015  # in coverage, that is worth advice; less will do where it is a quarter of the misses
FALSE_ALARM = 0.001
LEAST_VARIANCE = 0.01  # a row with a smaller one all but never shows it
FEW_VALUES = 20  # in a set; with more, the length spent between the integers hardly matters
NOTABLE_DISPERSION, NOTABLE_ZEROS = 1.2, 0.02  # as a ratio of variances, and as a share of the rows


@dataclass(frozen=True)
class HeldOutResiduals:
    """Some cross-validated rows of a location-scale model, on the scale on which it was fitted."""

    places: IntArray  # in the frame
    law: LocationScale
    transform: Transform | None
    y: FloatArray  # with its rounding undone, in its own units
    z: FloatArray

    @property
    def may_log(self) -> bool:
        """Whether a logarithm is possible, and would change the shape by much."""
        return self.transform is None and self.y.max() > 3 * self.y.min() > 0

    @staticmethod
    def of(training: TrainingData) -> "HeldOutResiduals":
        share = EXAMINED_ROWS / len(training.positions)
        blocks = [block.take(block.batch.sample_rows(share)) for block in training.for_residual_checks.blocks]
        densities = (block.batch.density for block in blocks)
        laws = [as_location_scale(on_fitted_scale(law)) for law in densities]
        joined = as_location_scale(join(laws))
        law = LocationScale(joined.location, joined.scale) if isinstance(joined, Predictive) else joined
        places = np.concatenate([block.rows for block in blocks])
        transform = training.fitted.description.transform
        y = unrounded(training.y[places], np.lexsort([law.location, training.y[places]]), training.plan.seed)
        return HeldOutResiduals(
            places, law, transform, y, law.standardised(y if transform is None else transform.forward(y))
        )


def advice(data: CalibrationData, rule: Rule, performance: Performance, n: float) -> tuple[Note, ...]:
    """The notes that the cross-validated figures and residuals call for. `n` is the effective number of rows."""
    training = data.need_training("advice")
    notes = [_gap_note(n, performance.coverage, performance.expected), _extrapolation_note(data, training)]
    notes += [_few_repeats_note(training) or _new_levels_note(training), _interpolation_note(training)]
    model = training.fitted.description
    if isinstance(model.family, ShapeFamily) and not (model.discrete or model.piles) and n >= FEWEST_ROWS:
        residuals = HeldOutResiduals.of(training)
        if isinstance(model.shape, Normal):
            notes.append(
                _shape_advice(residuals, rule.set_family, performance.length, data.all_rows is not None)
            )
        notes.append(_standard_error_note(training, model.family, residuals.z))
        if "mean" in training.plan.learner.linear_parts:
            design = training.sample.design.take(np.searchsorted(training.positions, residuals.places))
            numeric = {repr(k): v for k, v in design.values.items() if v.dtype.kind == "f" and v.ndim == 1}
            against = {"the fitted mean": residuals.law.location} | numeric
            notes.append(curvature_advice(residuals.z, against, performance.coverage, residuals.may_log))
    return tuple(filter(None, notes))


def _gap_note(n: float, observed: float, expected: float) -> Note | None:
    error = np.sqrt(max(observed * (1 - observed), expected * (1 - expected)) / n)
    if abs(observed - expected) < max(0.03, 2.5 * error):
        return None
    cause = "too sure of itself" if expected > observed else "too wide or of the wrong shape"
    return Note(
        f"The fitted law expects these sets to cover {expected:.0%}, but cross-validation finds {observed:.0%}: "
        f"the law is {cause}. Rely on the cross-validated figure, and not on sd."
    )


def _extrapolation_note(data: CalibrationData, training: TrainingData) -> Note | None:
    if not isinstance(data.unlabeled, LocalRows):
        return None
    frame, encoder = data.unlabeled.frame, data.fitted.encoder
    outside = encoder.encode(frame.iloc[:: len(frame) // 10_000 + 1], "unlabeled").extrapolated()
    by_chance = 2 * len(encoder.predictors) / (len(training.sample) + 1)
    if outside.sum() <= 2 + (0.05 + 3 * by_chance) * len(outside):
        return None
    return Note(
        f"{outside.mean():.0%} of the unlabeled rows lie beyond the labeled range of a predictor. No coverage shown "
        "here has been checked on such rows."
    )


def _few_repeats_note(training: TrainingData) -> Note | None:
    """Only rows that repeat a level tell its effect from the noise, and a known level's coverage depends on that."""
    rows = len(training.sample)
    for effects in training.fitted.description.effects.get("mean", ()):
        term, repeats = effects.term, rows - (len(effects.effects) - 1)
        is_known = term.time is None and term.grouping not in training.new_groupings
        if is_known and 0 < repeats < min(FEW_REPEATS, rows / 4):
            group = term.grouping[1:-1]
            return Note.doubting(
                f"{group} repeats in only {counted(repeats)}",
                f"Few rows tell the effects of {group} from the noise, so the coverage for known levels is less "
                "certain than it looks.",
                "Leave that term out, or give cluster= for sets that suit new levels.",
            )
    return None


def _new_levels_note(training: TrainingData) -> Note | None:
    """By Good and Turing's estimate: the share of the rows that are alone in their level."""
    design = training.sample.design
    known = {own.grouping for own in design.encoder.random.get("mean", ()) if own.time is None}
    shares = {
        label: np.sum(np.unique(design.values[label], return_counts=True)[1] == 1) / len(design)
        for label in sorted(known - set(training.new_groupings))
    }
    label = max(shares, key=shares.__getitem__, default=None)
    if label is None or shares[label] < MANY_ALONE:
        return None
    return Note(
        f"If the rows were drawn at random, about {shares[label]:.0%} of new ones will bring a new level of "
        f"{label[1:-1]}. The figures leave those out, and their sets hold less."
    )


def _interpolation_note(training: TrainingData) -> Note | None:
    """The error of least squares peaks where the rows are as many as the columns. Folds lie elsewhere on that peak."""
    rows = len(training.sample)
    if not (training.fitted.description.own_linear and training.has_laws_for_past_rows):
        return None
    columns = len(training.sample.design.layout("mean features").names)
    if not NEAR_THE_ROWS[0] < columns / rows < NEAR_THE_ROWS[1]:
        return None
    fitted, held_out = (
        np.concatenate([training.y[block.rows] - block.batch.density.moments()[0] for block in own.blocks])
        for own in (training.in_sample, training.left_out)
    )
    if np.median(np.abs(fitted)) > ALL_BUT_EXACT * np.median(np.abs(held_out)):
        return None
    return Note.doubting(
        "the model has nearly as many columns as rows, or more, and fits those rows all but exactly",
        f"The model has {columns:,} columns for {rows:,} rows. With little or no penalty, a few rows more or less "
        "change its error several times over, and validation fits it to fewer.",
        "Give it a penalty, as RidgeCV and LassoCV do, or fewer columns.",
    )


def _shape_advice(
    residuals: HeldOutResiduals, set_family: SetFamily, length: float, on_dask: bool
) -> Note | None:
    """Compare the normal sets with those of an empirical shape, at this length.

    Where forecasts lag, such a shape would gain only by taking in their bias, which no family can see.
    """
    if not length > 0 or abs(residuals.z.mean()) > residuals.z.std() / 2:
        return None
    some = slice(None, None, 1 if residuals.transform is None else len(residuals.z) // 2_000 + 1)
    law = residuals.law.take(some)
    y = residuals.y[some]
    z = residuals.z[some]
    noise = EmpiricalFamily().fit(Residuals(lambda: z, transformed=residuals.transform is not None))
    limits = LevelSets(set_family.low, set_family.high, set_family.min_length, set_family.max_length)
    limits = replace(limits, relative=set_family.relative)
    if isinstance(set_family, Windows):  # a bound's margin is half of an interval
        limits = replace(free_sets(set_family), typical_importance=None)
        length = length * (1 if set_family.side == "both" else 2)
    covered = []
    # Each residual is judged by a shape that was fitted without it.
    for shape, optimism in ((law.shape, 0.0), (noise.shape, noise.shape.logpdf(z) - noise.score(z))):
        density = on_response_scale(replace(law, shape=shape), residuals.transform).tabulate()
        level = hold_length(LocalPool([Batch(density)]), limits, np.array([length]))[0][0]
        covered.append(limits.choices(density).scores(y) - optimism >= level)
    gains = covered[1].astype(float) - covered[0]
    matters = gains.mean() > min(LEAST_GAIN, max(LEAST_GAIN / 2, 0.25 * np.mean(~covered[0])))
    if not matters or gains.mean() < 2 * gains.std() / np.sqrt(len(z)):
        return None
    z = (z - z.mean()) / z.std()
    skewness, kurtosis = np.mean(z**3), np.mean(z**4) - 3
    mild = "flat or bimodal" if kurtosis < 0 else "not normal"
    kind = "skewed" if abs(skewness) > 0.6 else "heavy-tailed" if kurtosis > 0.5 else mild
    may_log = skewness > 0.6 and residuals.may_log
    other = ('transform="log", or ' if may_log else "") + f'family="{"empirical" if on_dask else "auto"}"'
    return Note(
        f"The residuals are {kind} (skewness {skewness:.2g}, excess kurtosis {kurtosis:.2g}). At this length, a shape "
        f"fitted to them covers {100 * gains.mean():.1f} points more.",
        f"Try {other}.",
        float(gains.mean()),
    )


def _standard_error_note(training: TrainingData, family: ShapeFamily, z: FloatArray) -> Note | None:
    """For the slopes of a log-variance that the user typed, if their errors are model-based."""
    glm = training.fitted.model.coefficients()
    encoder = training.fitted.encoder
    if glm is None or encoder.variance is None or sandwich_for(training.sample, glm.cov_type):
        return None
    factor = np.sqrt((np.mean(z**4) / np.mean(z**2) ** 2 - 1) / 2)
    if factor < 1.3 or len(encoder.layout("variance").names) < 2:
        return None
    finding = family.heavy_tail_note.format(factor=factor)
    return Note(finding, 'For tests, give cov_type="HC3".') if finding else None


def curvature_advice(
    z: FloatArray, against: dict[str, FloatArray], coverage: float, may_log: bool = False
) -> Note | None:
    """Compare the mean residual in eight bins of each predictor."""
    z = np.clip(z, *np.quantile(z, [0.01, 0.99]))
    z, worst = (z - z.mean()) / z.std(), (0.0, "")
    for name, values in against.items():
        bins = np.searchsorted(np.unique(np.quantile(values, np.arange(1, 8) / 8)), values)
        counts, sums = np.bincount(bins), np.bincount(bins, z)
        statistic = np.sum(sums[counts > 0] ** 2 / counts[counts > 0])
        df = np.count_nonzero(counts) - 1
        if df > 1 and scipy.special.chdtrc(df, statistic) < 0.001 / len(against):
            worst = max(worst, ((statistic - df) / len(z), name))
    if worst[0] < 0.02:
        return None
    # What the same length would cover under normal noise, with that share of its variance explained.
    reach = scipy.special.ndtri((1 + coverage) / 2) / np.sqrt(max(1 - worst[0], 0.01))
    log = 'transform="log", ' if may_log else ""
    return Note(
        f"The residuals curve with {worst[1]}.",
        f'Try s() terms (or a larger k in them), interactions, {log}or learner="auto".',
        float(2 * scipy.special.ndtr(reach) - 1 - coverage),
    )


def dispersion(training: TrainingData) -> float:
    """Pearson's χ² over its degrees of freedom, under a family for counts or successes. Otherwise NaN.

    Random effects and flexible learners have no plain degrees of freedom, so their rows are held out instead.
    """
    model = training.fitted.description
    glm = training.fitted.model.coefficients()
    if not (isinstance(model.family, LikelihoodFamily) and model.family.discrete):
        return np.nan
    used = 0.0 if glm is None or model.effects else float(glm.mean.edf.sum())
    squares, weight, rows = np.sum(training.over_fitted_rows(_pearson_sums, held_out=not used), axis=0)
    return float(squares / weight * rows / max(rows - used, 1))


def _pearson_sums(rows: LocalRows) -> FloatArray:
    """A row with no trials has no variance, and is not counted."""
    assert rows.responses is not None
    sums = np.zeros(3)
    weights = rows.design.weights_or_ones(len(rows.frame))
    for block in rows.blocks:
        mean, sd = block.batch.density.moments()
        own = weights[block.rows] * (sd > 0)
        sums += (
            own @ ((rows.responses.y[block.rows] - mean) / np.maximum(sd, 1e-150)) ** 2,
            own.sum(),
            np.sum(sd > 0),
        )
    return sums


def count_advice(training: TrainingData, rule: Rule, performance: Performance) -> tuple[Note, ...]:
    model, y = training.fitted.description, training.sample.y
    if not model.discrete:
        if (
            training.sample.intervals is not None
            or rule.set_family.step
            or performance.length * (y.mean() if rule.set_family.is_relative else 1) > FEW_VALUES
            or np.any(y % 1)
            or len(np.unique(y)) > 0.5 * len(y)
        ):
            return ()
        count_laws = ', or family="negbin"' if y.min() >= 0 else ""
        finding = (
            "The response is whole numbers, like counts, but is treated as continuous, so length is spent between "
            "the possible values."
        )
        return (Note(finding, f"Give discrete=True{count_laws}.", RIGHT_KIND),)
    if not (isinstance(model.family, LikelihoodFamily) and model.family.discrete):
        return ()
    blocks = [
        block.take(block.batch.sample_rows(EXAMINED_ROWS / len(y)))
        for block in training.for_residual_checks.blocks
    ]
    laws = [block.batch.density.tabulate() for block in blocks]
    y = training.y[np.concatenate([block.rows for block in blocks])]
    mean, sd, zero = np.hstack([[*law.moments(), law.jump(np.zeros(len(law)))] for law in laws])
    notes = [_zeros_note(y == 0, zero, model.family)]
    varies = sd**2 > LEAST_VARIANCE
    # Whole new levels are too few to judge the law by.
    if varies.sum() >= FEWEST_ROWS and not training.new_groupings:
        residuals = (y - mean)[varies] / sd[varies]
        spread = _dispersion_note(residuals, model.family, abs(performance.expected - performance.coverage))
        notes += [
            _for_later_rows(spread, training) if spread and model.family.values == "counts" else spread,
            curvature_advice(residuals, {"the fitted mean": mean[varies]}, performance.coverage),
        ]
    return tuple(filter(None, notes))


def _for_later_rows(note: Note, training: TrainingData) -> Note:
    """The overdispersion of counts grows with their mean, so a λ that made up for it falls short as that rises."""
    if training.next_rows is None or not dispersion(training) > NOTABLE_DISPERSION:
        return note
    doubt = "the counts vary more than the law allows, and more so as their mean rises"
    return Note.doubting(doubt, note.finding, note.remedy)


def _any_shape(family: LikelihoodFamily) -> str:
    without = ", with the trials as a predictor" if family.values == "successes" else ""
    return f'family="auto", discrete=True{without}'


def _dispersion_note(residuals: FloatArray, family: LikelihoodFamily, gap: float) -> Note | None:
    """`gap` is how far the coverage is from what the law expects."""
    squares = np.minimum(residuals**2, 100)  # so that one wild row can neither raise the alarm nor hide it
    ratio = squares.mean()
    error = squares.std() / np.sqrt(len(squares))
    if abs(ratio - 1) < -scipy.special.ndtri(FALSE_ALARM) * error:
        return None
    if ratio > NOTABLE_DISPERSION and family.wider:
        return Note(
            f"The {family.values} are overdispersed: they vary more than the {family.words} law allows, "
            "so the standard errors are too small.",
            f'Try family="{family.wider}".',
            gap,
        )
    if ratio < 1 / NOTABLE_DISPERSION:
        finding = f"The {family.values} have only {ratio:.2g} of the variance of this law."
        return Note(finding, f"Try {_any_shape(family)}.", SLIGHT)
    return None


def _zeros_note(zero: BoolArray, chances: FloatArray, family: LikelihoodFamily) -> Note | None:
    excess = zero.sum() - chances.sum()
    error = np.sqrt(chances @ (1 - chances)) + 1
    if excess < max(-scipy.special.ndtri(FALSE_ALARM) * error, NOTABLE_ZEROS * len(zero)):
        return None
    first = f'family="{family.wider}", or ' if family.wider else ""
    return Note(
        f"There are excess zeros: {zero.mean():.0%} of the rows, where the law expects {chances.mean():.0%}.",
        f"Try {first}{_any_shape(family)}.",
        float(excess / len(zero)),
    )
