"""From the options of `fit` to a plan of what to fit. Nothing after this reads those options."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lcpi._arrays import FloatArray
from lcpi._errors import LcpiError, TooFewRowsError, listing
from lcpi.data.study import Study
from lcpi.data.timeline import Timeline
from lcpi.families.base import Family
from lcpi.families.likelihood_family import LikelihoodFamily
from lcpi.families.location import StudentLikelihood
from lcpi.families.shape_family import ShapeFamily
from lcpi.families.table import AUTO_LAWS, CENSORED_FAMILIES, FAMILIES, SHAPE_FAMILIES, FamilyOption
from lcpi.formula.encoder import PARTS, Design, ResponseValues
from lcpi.formula.left_side import LeftSide
from lcpi.formula.parser import split
from lcpi.formula.syntax import quoted
from lcpi.learners.auto.learner import AutoLearner
from lcpi.learners.base import Learner
from lcpi.learners.glm.learner import DriftLearner, GlmLearner
from lcpi.learners.glm.likelihood import LikelihoodLearner
from lcpi.learners.offset_model import FamilyOffsetLearner, OffsetLearner
from lcpi.learners.own.estimator import Estimator
from lcpi.learners.own.law import LawLearner, PrefitLawLearner
from lcpi.learners.own.learner import OwnLearner
from lcpi.learners.registry import LearnerOption, make_learner
from lcpi.learners.residual.learner import ResidualLearner
from lcpi.learners.trend import with_trend
from lcpi.linear.estimates import CovType
from lcpi.models.piles import NEIGHBOURS, find_piles
from lcpi.models.transformed import TransformName
from lcpi.samples.sample import Sample

FEW_VALUES = 10  # a predictor with no more needs no curve
FEWEST_ROWS = 10  # for anything but the GLM with normal noise or a law of its own


class Pass(NamedTuple):
    """One run of the learner, and the families to try after it."""

    robust: bool
    families: tuple[ShapeFamily, ...]


@dataclass(frozen=True)
class Plan:
    """All that is needed to fit the same model again, on other rows. `fitting.py` carries it out."""

    learner: Learner
    families: tuple[ShapeFamily, ...]  # none if the learner fits the family itself
    transform: TransformName | None
    # `family="auto"`: also try a second scale, and for whole numbers count laws, a cap and heaps.
    automatic: bool
    rounds: bool  # the response is whole numbers, and the family is not
    predictive: bool
    # False if the user has named a shape of noise, which a learner's own law would silently ignore.
    allows_own_law: bool
    seed: int
    n_jobs: int | None
    point_masses: tuple[float, ...] = ()  # the family's own
    rivals: tuple[
        LikelihoodLearner, ...
    ] = ()  # that `family="auto"` also tries, where their laws suit the response
    piles: tuple[float, ...] = ()  # found once, so that every fold has the same

    @property
    def mixes(self) -> bool:
        return self.automatic or self.learner.combines

    @property
    def heavy_tails(self) -> bool:
        """Whether the noise may have them."""
        glm = self.learner.glm if isinstance(self.learner, OffsetLearner) else self.learner
        censored_t = isinstance(glm, LikelihoodLearner) and isinstance(glm.family, StudentLikelihood)
        return censored_t or any(family.after_robust_fit for family in self.families)

    @property
    def has_own_law(self) -> bool:
        """Whether lcpi fits a model of the user's that gives the whole law."""
        return isinstance(self.learner, LawLearner)

    @property
    def passes(self) -> list[Pass]:
        if not self.learner.has_robust_fit:
            return [Pass(self.heavy_tails, self.families)]
        plain = Pass(False, tuple(family for family in self.families if family.after_plain_fit))
        robust = Pass(True, tuple(family for family in self.families if family.after_robust_fit))
        return [run for run in (plain, robust) if run.families]

    def scales(self, y: FloatArray) -> list[TransformName | None]:
        if self.automatic and self.transform is None:
            return [None, "log" if y.min() > 0 else "asinh"]
        return [self.transform]

    def for_design(self, design: Design, timeline: Timeline | None) -> "Plan":
        """With whatever the formula has that the learner cannot fit alone: random effects, and a trend."""
        plan = self._with_effects_of(design)
        return (
            plan
            if timeline is None
            else replace(plan, learner=with_trend(plan.learner, design, timeline.times))
        )

    def _with_effects_of(self, design: Design) -> "Plan":
        """Only the GLM fits random effects, so any other learner gives one its offset."""
        if not design.encoder.random or isinstance(self.learner, LikelihoodLearner | OffsetLearner):
            return self
        glm = DriftLearner if design.encoder.drifts else GlmLearner
        if isinstance(self.learner, GlmLearner):
            return replace(self, learner=glm(self.learner.predictive, self.learner.cov_type))
        # Of the fits of learner="auto", only the locations and scales are used.
        learner = AutoLearner() if isinstance(self.learner, AutoLearner) else self.learner
        return replace(self, learner=OffsetLearner(learner, glm()))

    def with_piles_of(self, sample: Sample) -> "Plan":
        """Rows that are censored at one time are no pile."""
        if sample.intervals is not None:
            return self
        y = sample.y
        wanted = self.automatic or (not self.rounds and any(family.is_free for family in self.families))
        if wanted:
            return replace(self, piles=find_piles(y, self.rounds))
        own = tuple(value for value in self.point_masses if np.any(y == value))
        return replace(self, piles=own) if own and len(np.setdiff1d(y, own)) >= NEIGHBOURS else self

    def check_size(self, rows: int) -> None:
        if rows < FEWEST_ROWS and (self.learner.memorises or self.heavy_tails):
            raise TooFewRowsError(
                f"this learner and family need at least {FEWEST_ROWS} complete rows, and there are {rows}. "
                'Use learner="glm" with family="normal".'
            )


@dataclass(frozen=True)
class ModelOptions:
    """The options of `fit` that choose the model, each already checked on its own."""

    learner: LearnerOption
    given_family: FamilyOption | None
    transform: TransformName | None
    discrete: bool
    predictive: bool
    cov_type: CovType | None
    variance: str | None
    study: Study
    left: LeftSide

    @property
    def family(self) -> FamilyOption:
        if self.given_family is not None:
            return self.given_family
        if self.left.trials is not None:
            return "binomial"
        return "weibull" if self._fits_censored and self.transform is None else "normal"

    @property
    def _fits_censored(self) -> bool:
        """A law of the user's is not fitted by lcpi."""
        has_law = isinstance(self.learner, Estimator) and self.learner.law is not None
        return self.left.censoring is not None and not has_law

    @property
    def _learner_name(self) -> str | None:
        return self.learner if isinstance(self.learner, str) else None

    @property
    def _families(self) -> list[Family]:
        if self._fits_censored and self.family in ("auto", *CENSORED_FAMILIES):
            return [CENSORED_FAMILIES["normal" if self.family == "auto" else self.family]]
        return list(SHAPE_FAMILIES.values()) if self.family == "auto" else [FAMILIES[self.family]]

    @property
    def values(self) -> ResponseValues:
        """That the response may take."""
        family = self._families[0]
        return "integers" if self.discrete and not family.discrete else family.values

    def plan(self, seed: int, n_jobs: int | None) -> Plan:
        learner, family = make_learner(self.learner), self._families[0]
        shapes = tuple(each for each in self._families if isinstance(each, ShapeFamily))
        if self._learner_name == "glm" and isinstance(family, LikelihoodFamily):
            learner = LikelihoodLearner(self.predictive, self.cov_type, family=family)
        elif self._learner_name == "glm":
            learner = GlmLearner(self.predictive, self.cov_type)
        elif self._learner_name == "auto":
            learner = AutoLearner(frees_shape=any(shape.is_free for shape in shapes))
        if self._learner_name != "glm" and isinstance(family, LikelihoodFamily):
            learner = FamilyOffsetLearner(
                learner, LikelihoodLearner(family=family), self.variance is not None
            )
        return Plan(
            learner,
            shapes,
            self.transform,
            automatic=self.family == "auto",
            rounds=self.discrete and not family.discrete,
            predictive=self.predictive,
            allows_own_law=self.family in ("normal", "auto") or not shapes or learner.combines,
            seed=seed,
            n_jobs=n_jobs,
            point_masses=family.point_masses,
            rivals=self._rivals(learner),
        )

    def _rivals(self, learner: Learner) -> tuple[LikelihoodLearner, ...]:
        if self.family != "auto" or self.discrete or learner.linear_parts != PARTS:
            return ()
        families = (
            [CENSORED_FAMILIES[name] for name in ("t", "gamma", "weibull")]
            if self._fits_censored
            else AUTO_LAWS
        )
        return tuple(LikelihoodLearner(self.predictive, family=family) for family in families)

    def _nearest_call(self, design: Design | None) -> str:
        """The same model with a curve in each number of many values, and with its law left to the data."""
        if design is None or self.left.censoring is None:
            return ""
        right = split(design.encoder.formula, "formula")[1].strip()
        terms = (
            [quoted(column.name) for column in design.encoder.predictors]
            if right == "."
            else right.split(" + ")
        )
        numbers = {
            label for label, values in design.values.items() if values.dtype.kind == "f" and values.ndim == 1
        }
        curved = [
            f"s({term})" if term in numbers and len(np.unique(design.values[term])) > FEW_VALUES else term
            for term in terms
        ]
        formula = f"{self.left.label} ~ {' + '.join(curved)}"
        return f'fit({formula!r}, ..., family="auto")'

    def refuse_conflicts(self, learner: Learner, design: Design | None = None) -> None:
        """The one table of what cannot be combined. It is read before the data are, and again with their design."""
        study, family = self.study, self._families[0]
        is_glm, is_own = self._learner_name == "glm", self._learner_name is None
        given = {"transform": self.transform, "variance": self.variance, "var_weights": study.var_weights}
        given["discrete"] = "True" if self.discrete else None
        random, smooth, has_offset = None, None, False
        if design is not None:
            random = next((term.names[0] for terms in design.encoder.random.values() for term in terms), None)
            smooth = next(iter(design.smooth_labels), None)
            has_offset = "mean" in design.encoder.offsets
        source = learner.learner if isinstance(learner, OffsetLearner) else learner
        has_law = isinstance(source, LawLearner | PrefitLawLearner)
        beside_law = {
            "the trials, and give discrete=True": self.left.trials is not None,
            "family=": self.family != "normal",
            "variance=": self.variance is not None,
            "var_weights=": study.var_weights is not None,
            "the random effect": random is not None,
            "transform=": self.transform is not None and learner.given_mean is not None,
        }
        where, also = ("", ", or 'auto'") if is_glm else (" under this learner", "")
        censored = self.left.censoring is not None
        conflicts = [
            (
                censored and not is_glm and learner.given_mean is None and design is not None,
                f"this learner needs every row's response, and {self.left.label} leaves the censored ones unknown. "
                f"The nearest call that works is {self._nearest_call(design)}, with no learner=. A model that is "
                "already fitted works too, in lcpi.Estimator(prefit=True).",
            ),
            (
                self._fits_censored
                and self.family not in CENSORED_FAMILIES
                and not (self.family == "auto" and (is_glm or learner.given_mean is None)),
                f'family="{self.family}" is not built for a censored response{where}. '
                f"Give one of {listing(CENSORED_FAMILIES)}{also}.",
            ),
            (
                censored and self.discrete,
                "a censored response is taken to be continuous, so leave discrete= out. For times in whole days, write "
                'Surv(low, high, type="interval2").',
            ),
            *(
                (
                    has_law and is_given,
                    f"law= gives each row's whole law, so lcpi fits none. Leave out {option}.",
                )
                for option, is_given in beside_law.items()
            ),
            (
                self.left.trials is not None and family.values != "successes",
                f'family="{self.family}" takes no trials. For successes out of trials, give family="binomial" or '
                '"betabinomial".',
            ),
            (
                self.left.trials is None and family.values == "successes",
                f'family="{self.family}" needs each row\'s trials. Give their column as trials="n", or write '
                "cbind(k, n - k) on the formula's left.",
            ),
            (
                isinstance(family, LikelihoodFamily) and isinstance(self.learner, tuple | list),
                f'family="{self.family}" sets the variance, so learner= takes no pair. Give the one for the mean.',
            ),
            *(
                (given[option] is not None, f'family="{self.family}" takes no {option}=. {reason}')
                for option, reason in family.refusals().items()
            ),
            (
                self.predictive and not is_glm,
                'predictive=True is for learner="glm". The other learners fit their noise to held-out residuals, which '
                "already include the error of the fit.",
            ),
            (
                self.predictive
                and self.discrete
                and self.transform is not None
                and self.family in ("normal", "t"),
                'predictive=True is not built for a discrete response under transform=. Try family="negbin".',
            ),
            (
                self.cov_type is not None and (not is_glm or self.family == "auto"),
                'cov_type= is for coefficients, which only learner="glm" has, and not with family="auto".',
            ),
            (
                self.cov_type == "HC3" and study.cluster is not None,
                'cov_type="HC3" takes rows as independent. Leave it out, and cluster= gives clustered errors.',
            ),
            (
                self.cov_type == "nonrobust" and study.sampling_weights is not None,
                'under sampling_weights=, only sandwich errors are valid. Leave cov_type= out, or give "HC3".',
            ),
            (
                self.variance is not None
                and "variance" not in learner.linear_parts
                and not learner.needs_features,
                "this learner has no model of the variance. Leave variance= out.",
            ),
            (
                smooth is not None
                and is_own
                and isinstance(source, ResidualLearner | OwnLearner | LawLearner),
                f"term {smooth!r}: your own regressor cannot choose a smooth's penalty. Give it the plain column or a "
                'fixed basis such as cr(x, df=5), or use learner="glm".',
            ),
            (
                learner.given_mean is not None and has_offset,
                "a model that is already fitted predicts the whole mean, so it takes no offset(). If it needs that "
                "column, make it a term, and pass it on in law=.",
            ),
            (
                has_law and has_offset and self.discrete and self.transform is None,
                "with law=, an offset() would be added to the counts themselves. For an exposure, make its column a "
                "term, and use it in the model and its law.",
            ),
        ]
        for applies, message in conflicts:
            if applies:
                raise LcpiError(message)
