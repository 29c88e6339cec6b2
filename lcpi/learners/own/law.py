"""`lcpi.Estimator(model, law=...)`: the user's model gives each row's whole law, and lcpi fits nothing."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from lcpi._arrays import FloatArray
from lcpi._errors import LcpiError, listing
from lcpi._parallel import once
from lcpi._progress import advance
from lcpi._records import UserObject, UserValue, record
from lcpi.densities.base import Density, join
from lcpi.densities.from_quantiles import QuantileTable
from lcpi.densities.from_scipy import SciPyLaw
from lcpi.formula.encoder import Design
from lcpi.formula.term_frame import NamedRows
from lcpi.learners.base import Fit, Learner
from lcpi.learners.description import Description
from lcpi.learners.own.custom import FOLDS, FittedRegressor, fitted_copy
from lcpi.learners.own.fitted_columns import everything, fitted_forms
from lcpi.learners.own.forms import FrameForm, first_that_works, unfitted_forms
from lcpi.learners.own.law_output import as_density
from lcpi.learners.regression import Regression
from lcpi.samples.sample import FeatureSample, Sample

BLOCK = 4_096  # rows; with a few thousand draws each, that is a hundred megabytes
SCIPY_BLOCK = 32_768  # a few parameters for each row take no room, and SciPy is slow to freeze a law
WORDS = "the model's own"


@record("own-law")
class OwnLaw(Regression):
    """The user's fitted model, and the function that gets its laws."""

    model: FittedRegressor
    law: UserObject
    discrete: bool  # the response is, so the laws may be

    def _ask(self, rows: NamedRows) -> UserValue:
        try:
            return self.model.ask(self.law.value, rows)
        except LcpiError:
            raise
        except Exception as error:
            raise LcpiError(
                f"law= failed on the learner {self.model.estimator.name}: {type(error).__name__}: "
                f"{str(error).strip().rstrip('.')}. It is given the formula's terms: {listing(rows.terms, 12)}."
            ) from error

    @cached_property
    def _kinds(self) -> set[tuple[object, ...]]:
        """Of the laws that the function has given so far."""
        return set()

    def _block_rows(self) -> int:
        is_scipy = bool(self._kinds) and (QuantileTable,) not in self._kinds
        return SCIPY_BLOCK if is_scipy else BLOCK

    def predict(self, design: Design) -> Density:
        given = NamedRows(design, "mean").given
        if self in given.memo:
            return given.memo[self].take(given.places)
        laws, start = [], 0
        while start < len(design):
            rows = NamedRows(design.take(slice(start, start + self._block_rows())), "mean")
            laws.append(as_density(self._ask(rows), given.whole.index[rows.given.places]))
            self._kinds.add(_kind(laws[-1]))
            start += len(rows)
        _refuse_mixed(self._kinds)
        if laws[0].discrete and not self.discrete:
            raise LcpiError("law= gave a SciPy distribution on the whole numbers. Give discrete=True too.")
        return join(laws)

    def describe(self) -> Description:
        return Description(variance=WORDS)


def _kind(law: Density) -> tuple[object, ...]:
    """Only laws of one kind can be joined."""
    return (type(law.family), law.names) if isinstance(law, SciPyLaw) else (type(law),)


def _refuse_mixed(kinds: set[tuple[object, ...]]) -> None:
    if len(kinds) > 1:
        raise LcpiError(
            "law= gave different kinds of law in different calls. Return the same kind each time."
        )


def _is_discrete(sample: Sample) -> bool:
    return sample.design.encoder.values != "reals"


@dataclass
class LawLearner(Learner):
    """For a model that lcpi fits. Each labeled row gets its law from a copy that has not seen it."""

    template: UserObject
    law: UserObject
    form: FrameForm | None = None  # found on all the labeled rows, and kept for every refit

    needs_features = True
    own_parts = ("mean",)
    steps = FOLDS

    def fit(self, sample: Sample, robust: bool, seed: int) -> dict[str, Fit]:
        rows = sample.features("mean", by_name=True)

        def fitted(form: FrameForm, some: FeatureSample = rows) -> OwnLaw:
            return OwnLaw(fitted_copy(self.template, form, some, seed), self.law, _is_discrete(sample))

        form, whole = first_that_works([self.form] if self.form else unfitted_forms(rows.features), fitted)
        self.form = form

        @once
        def held_out() -> Density:
            laws, places = [], []
            for train, test in sample.splitter.take(sample.order).folds(FOLDS, seed):
                places.append(np.sort(sample.order[test]))
                laws.append(
                    fitted(form, rows.take(sample.order[train])).predict(sample.design.take(places[-1]))
                )
                advance()
            _refuse_mixed(set(map(_kind, laws)))
            return join(laws).take(np.argsort(np.concatenate(places)))

        return {"own law": Fit(whole, held_out, f"{self.template.name}, with its own law", own_law=WORDS)}

    def prefers_own_held_out(self, fit: Fit, sample: Sample) -> bool:
        """They come from refits already, and keep clusters together."""
        return True


@dataclass
class PrefitLawLearner(Learner):
    """For a model that is already fitted. It is asked once for the labeled rows, and every refit reads that answer."""

    model: UserObject
    law: UserObject
    regression: OwnLaw = field(init=False)

    needs_features = True
    own_parts = ("mean",)
    memorises = False

    def __post_init__(self) -> None:
        self.given_mean = self._means

    def _means(self, sample: Sample) -> FloatArray:
        return self.regression.predict(sample.design).moments()[0]

    def fit(self, sample: Sample, robust: bool, seed: int) -> dict[str, Fit]:
        rows = NamedRows(sample.design, "mean")

        def ask(form: FrameForm) -> tuple[OwnLaw, Density]:
            regression = OwnLaw(FittedRegressor(self.model, form), self.law, _is_discrete(sample))
            return regression, regression.predict(sample.design)

        if not rows.given.memo:
            # The function may pick columns by name, and may need some that the model itself does not.
            forms = [everything(rows)]
            with suppress(LcpiError):
                own, *others = (replace(form, as_array=False) for form in fitted_forms(self.model, rows))
                forms = [own, *forms, *others]
            self.regression, laws = first_that_works(forms, ask)[1]
            rows.given.memo[self.regression] = laws
        held_out = partial(self.regression.predict, sample.design)
        description = f"{self.model.name}, already fitted, with its own law"
        return {"own law": Fit(self.regression, held_out, description, prefit=True, own_law=WORDS)}
