"""Values at which a response piles up, and each row's chance of them, as in a hurdle model.

The chance is a penalised logistic regression on the formula's terms, with a curve in each numeric one. Beside those
it has guides: the main regression's own prediction, and for a flexible learner a forest's.
"""

from dataclasses import field, replace

import numpy as np
import scipy

from lcpi._arrays import FloatArray
from lcpi._records import record
from lcpi.densities.base import Density
from lcpi.densities.location_scale import LocationScale
from lcpi.densities.point_masses import Truncated, WithPointMasses
from lcpi.densities.whole_numbers import WholeNumbers
from lcpi.families.binomial import Binomial
from lcpi.families.likelihood_family import LikelihoodFamily
from lcpi.formula.encoder import Design
from lcpi.formula.smooths import UNPENALISED
from lcpi.learners.auto.additive import Curve, learn_curves
from lcpi.learners.base import Predictor, squared_error
from lcpi.learners.regression import Description, Laws, Regression, Wrapper
from lcpi.learners.residual.methods import fit_forest
from lcpi.linear.basis import standardise
from lcpi.linear.leave_out import held_out_eta
from lcpi.linear.likelihood import LikelihoodFit
from lcpi.linear.newton import LinearPart
from lcpi.samples.sample import Sample
from lcpi.samples.ties import LEAST_COUNT, LEAST_SHARE

FEWEST_OTHERS = 20  # rows outside the piles, to fit the rest of the law to
NEIGHBOURS = 3  # distinct values near a pile, which tell it from rounding
COUNT_SHARE = 0.05  # of the rows, at which a discrete response's least value gets its own chance
KNOTS = 8
LARGEST_LOGIT = 16.0
# A prior standard deviation of at most 5 on a term's logit, so that separation is harmless.
LEAST_PENALTY = 0.04


def find_piles(y: FloatArray, discrete: bool) -> tuple[float, ...]:
    """Those of the least value, zero and the greatest that are far more frequent than the values beside them."""
    values, counts = np.unique(y, return_counts=True)
    places = [0] if discrete else sorted({0, len(values) - 1, *np.flatnonzero(values == 0).tolist()})
    piled = []
    for place in places:
        nearest = np.argsort(np.abs(np.delete(values, places) - values[place]))[:NEIGHBOURS]
        beside = np.delete(counts, places)[nearest]
        least = COUNT_SHARE * len(y) if discrete else max(LEAST_SHARE * len(y), 2 * beside.max(initial=0) + 3)
        if counts[place] >= max(least, LEAST_COUNT):
            piled.append(place)
    enough = np.delete(counts, piled).sum() >= FEWEST_OTHERS and len(values) - len(piled) >= NEIGHBOURS
    return tuple(values[piled].tolist()) if enough else ()


def _logit(chance: FloatArray, margin: float) -> FloatArray:
    return scipy.special.logit(np.clip(chance, margin, 1 - margin))


def _guides(design: Design, value: float, guide: Regression | None, forest: FloatArray | None) -> FloatArray:
    """The guides' columns, the mean's offset among them."""
    columns = [design.offset("mean"), None if forest is None else _logit(forest, 0.02)]
    if guide is not None:
        law = guide.predict(design)
        if law.discrete:
            columns.append(_logit(law.jump(np.full(len(design), value)), 1e-7))
        elif isinstance(law, LocationScale):
            columns.append(law.location)
        else:  # the law of a family, whose mean is taken on the scale of its link
            family = guide.describe().family
            assert isinstance(family, LikelihoodFamily)
            columns.append(family.link.forward(np.concatenate([part.moments()[0] for part in law.split()])))
    return np.column_stack(
        [np.zeros((len(design), 0)), *(column for column in columns if column is not None)]
    )


def _terms(design: Design, linear: bool) -> FloatArray:
    return design.dense_matrix("mean") if linear else np.zeros((len(design), 0))


@record("chance")
class Chance:
    """A logistic regression for whether the response is `value`."""

    value: float
    guide: Regression | None
    forest: Predictor | None
    linear: bool  # whether it has the formula's own columns
    low: FloatArray  # of each column on the labeled rows, beyond which the curves are level
    high: FloatArray
    curves: tuple[Curve, ...] = ()
    coefficients: FloatArray = field(default_factory=lambda: np.zeros(0))

    def matrix(self, columns: FloatArray) -> FloatArray:
        standard = (columns - self.low) / np.maximum(self.high - self.low, 1e-300)
        standard = np.clip(standard, -1, 2)
        return np.hstack([np.ones((len(columns), 1)), standard, *(curve(standard) for curve in self.curves)])

    def __call__(self, design: Design) -> FloatArray:
        """Each row's logit."""
        forest = None if self.forest is None else self.forest(design.matrix("mean features"))
        columns = np.hstack([_guides(design, self.value, self.guide, forest), _terms(design, self.linear)])
        return self.matrix(columns) @ self.coefficients


def _fit_chance(
    sample: Sample, value: float, guide: Regression | None, flexible: bool, seed: int
) -> tuple[Chance, FloatArray]:
    """The regression, and each row's logit without that row."""
    back, sample = np.argsort(sample.order), sample.take(sample.order)
    design, rows = sample.design, len(sample)
    # Never quite 0 or 1, should a fold have no such row.
    outcome = ((sample.y == value) * rows + 0.05) / (rows + 0.1)
    forest = None
    if flexible and "mean features" in design.encoder.parts and design.layout("mean features").names:
        forest = fit_forest(sample.with_response(outcome).features("mean"), squared_error, seed)
    guides = _guides(design, value, guide, None if forest is None else forest.held_out)
    linear = "mean" in design.encoder.parts
    columns = np.hstack([guides, _terms(design, linear)])
    count = guides.shape[1]
    chance = Chance(
        value, guide, forest and forest.predictor, linear, columns.min(axis=0), columns.max(axis=0)
    )
    blocks = np.full(1 + count, UNPENALISED)
    kinds = np.zeros(1 + count, dtype=int)
    curved = list(range(count))
    if linear:
        layout = design.layout("mean").without_indexed()
        blocks = np.append(blocks, layout.blocks)
        kinds = np.append(kinds, 1 + layout.kinds)
        curved += [count + j for j, term in enumerate(layout.terms) if layout.terms.count(term) == 1]
    chance = replace(
        chance, curves=learn_curves(chance.matrix(columns)[:, 1:], KNOTS, np.array(curved, dtype=int))
    )
    for curve in chance.curves:
        blocks = np.append(blocks, np.full(curve.spline.values.shape[1], blocks.max() + 1))
    basis = standardise(
        np.asfortranarray(chance.matrix(columns)), blocks, np.pad(kinds, (0, len(blocks) - len(kinds))), True
    )
    sizes = [
        np.diag(basis.products)[basis.blocks == block].sum() / rows
        for block in range(len(basis.least_penalty))
    ]
    basis = replace(basis, least_penalty=LEAST_PENALTY * np.maximum(sizes, 1e-12)).shrunk(LEAST_PENALTY)

    logits = LinearPart.from_eta(basis, np.full(rows, scipy.special.logit(outcome.mean())))
    LikelihoodFit(Binomial(np.ones(rows)), outcome, sample.weights_or_ones(), parts=[logits]).solve()
    held_out = held_out_eta(logits, sample.splitter.leave_out(seed))
    return replace(chance, coefficients=basis.raw(logits.coefficients)), held_out[back]


def _chances(logits: list[FloatArray]) -> FloatArray:
    """From each pile's logit given that the response is none of the earlier piles."""
    given = scipy.special.expit(np.clip(np.transpose(logits), -LARGEST_LOGIT, LARGEST_LOGIT))
    return given * np.cumprod(np.pad(1 - given[:, :-1], ((0, 0), (1, 0)), constant_values=1), axis=1)


@record("piles")
class Piles:
    """The chances of the values at which the response piles up, and the limits that those put on the law."""

    chances: tuple[Chance, ...]
    rows: tuple[int, ...]  # labeled, in each
    low: float
    high: float

    @property
    def values(self) -> FloatArray:
        return np.array([chance.value for chance in self.chances])

    def predict(self, design: Design) -> FloatArray:
        """Rows × values."""
        return _chances([chance(design) for chance in self.chances])


@record("with-piles")
class WithPiles(Wrapper):
    """`inner` is a model of the rows outside the piles."""

    piles: Piles

    def predict_with(self, laws: Laws) -> Density:
        return self.whole_law(laws.of(self.inner), self.piles.predict(laws.design))

    def for_inner(self, sample: Sample) -> Sample:
        return sample.take(~np.isin(sample.y, self.piles.values))

    def whole_law(self, rest: Density, chances: FloatArray) -> Density:
        if isinstance(rest, WholeNumbers):
            return replace(rest, pile=(chances[:, 0],))
        low, high = max(self.piles.low, rest.support()[0]), min(self.piles.high, rest.support()[1])
        rest = rest if (low, high) == rest.support() else Truncated(rest, low, high)
        return WithPointMasses(rest, self.piles.values, chances)

    def describe(self) -> Description:
        rows = dict(zip(self.piles.values.tolist(), self.piles.rows, strict=True))
        return replace(self.inner.describe(), piles=rows)


def fit_piles(
    sample: Sample, values: tuple[float, ...], guide: Regression | None, flexible: bool, seed: int
) -> tuple[Piles, FloatArray]:
    """The chances, and those of each labeled row without that row."""
    chances, logits, left = [], [], np.ones(len(sample), dtype=bool)
    for value in values:
        chance, held_out = _fit_chance(sample.take(left), value, guide, flexible, seed)
        logits.append(np.empty(len(sample)) if left.all() else chance(sample.design))
        logits[-1][left] = held_out
        chances.append(chance)
        left &= sample.y != value
    y = sample.y
    limits = values[0] if values[0] <= y.min() else -np.inf, values[-1] if values[-1] >= y.max() else np.inf
    rows = tuple(int(np.sum(y == value)) for value in values)
    return Piles(tuple(chances), rows, *limits), _chances(logits)
