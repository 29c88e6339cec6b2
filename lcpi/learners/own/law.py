"""`lcpi.Estimator(model, law=...)`: the user's model gives each row's whole law, and lcpi fits nothing."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd
import scipy

from lcpi._arrays import FloatArray
from lcpi._errors import LcpiError, counted, listing
from lcpi._parallel import once
from lcpi._progress import advance
from lcpi._records import UserObject, UserValue, record
from lcpi.data.frames import as_frame
from lcpi.densities.base import Density, join
from lcpi.densities.from_quantiles import QuantileTable, from_draws, from_quantiles
from lcpi.densities.from_scipy import SciPyLaw, from_scipy, named_parameters
from lcpi.formula.encoder import Design
from lcpi.formula.term_frame import NamedRows
from lcpi.learners.base import Fit, Learner
from lcpi.learners.own.custom import FOLDS, FittedRegressor, fitted_copy, is_reordered
from lcpi.learners.own.fitted_columns import everything, fitted_forms
from lcpi.learners.own.forms import FrameForm, first_that_works, unfitted_forms
from lcpi.learners.regression import Description, Regression
from lcpi.samples.sample import FeatureSample, Sample

FEWEST_DRAWS = 10
FORMS = (
    "a frozen SciPy distribution with parameters for each row, a DataFrame of quantiles whose columns are the "
    "levels, or an array of draws, rows × draws"
)
BLOCK = 4_096  # rows; with a few thousand draws each, that is a hundred megabytes
SCIPY_BLOCK = 32_768  # a few parameters for each row take no room, and SciPy is slow to freeze a law
WORDS = "the model's own"


def as_density(output: UserValue, index: pd.Index) -> Density:
    """`index` is that of X, by which errors name a row."""
    if isinstance(output, pd.DataFrame):
        return _of_quantiles(output, index)
    if isinstance(output, Mapping) or hasattr(output, "get_columns") or hasattr(output, "column_names"):
        frame = as_frame(output, "the table that law= gave")
        are_levels = pd.to_numeric(frame.columns.to_series(), errors="coerce").notna().any()
        return _of_quantiles(frame, index) if are_levels else _of_draws(_numbers(frame, "draws"), index)
    for frozen in (output, getattr(output, "dist", None)):  # NGBoost's own laws hold one
        if isinstance(getattr(frozen, "dist", None), scipy.stats.rv_continuous | scipy.stats.rv_discrete):
            return _of_scipy(frozen, index)
    if isinstance(output, tuple) or not (isinstance(output, list) or hasattr(output, "__array__")):
        raise LcpiError(f"law= must return {FORMS}, not {type(output).__name__}.")
    return _of_draws(_numbers(output, "draws"), index)


def _numbers(values: UserValue, what: str) -> FloatArray:
    try:
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise LcpiError(
            f"law= gave {what} that are not an array of numbers ({error}). Return {FORMS}."
        ) from None


def _refuse_rows(bad: np.ndarray, index: pd.Index, problem: str) -> None:
    if bad.any():
        raise LcpiError(
            f"law= gave {problem} for {counted(int(bad.sum()))} of the {len(index):,} in one call, such as the row "
            f"labeled {index[int(np.argmax(bad))]}. Check what the model gives there."
        )


def _check_values(values: FloatArray, index: pd.Index, what: str) -> None:
    _refuse_rows(~np.all(np.isfinite(values), axis=1), index, f"{what} that are NaN or infinite")
    # Counts may well all be 0. A continuous law without any spread has no density.
    no_spread = (np.ptp(values, axis=1) == 0) & (values[:, 0] % 1 != 0)
    if no_spread.all() and len(values) >= FEWEST_DRAWS:
        _refuse_rows(no_spread, index, f"{what} that are all equal")


def _of_draws(draws: FloatArray, index: pd.Index) -> Density:
    if draws.ndim != 2 or len(draws) != len(index):
        turned = " Transpose it." if draws.ndim == 2 and draws.shape[1] == len(index) else ""
        raise LcpiError(
            f"law= gave an array of shape {draws.shape} for {counted(len(index))}.{turned} It must return {FORMS}."
        )
    if draws.shape[1] < FEWEST_DRAWS:
        raise LcpiError(
            f"law= gave {counted(draws.shape[1], 'draw')} for each row, and at least {FEWEST_DRAWS} are needed. If "
            "they are quantiles, return pd.DataFrame(values, columns=levels)."
        )
    _check_values(draws, index, "draws")
    return from_draws(draws)


def _of_quantiles(frame: pd.DataFrame, index: pd.Index) -> Density:
    levels = pd.to_numeric(pd.Series([str(name) for name in frame.columns]), errors="coerce").to_numpy(float)
    if (bad := ~((levels > 0) & (levels < 1))).any():
        raise LcpiError(
            "law= gave a DataFrame, so its columns must be the quantiles' levels, strictly between 0 and 1, not "
            f"{listing(frame.columns[bad].tolist())}. If these are draws, return an array."
        )
    if len(set(levels)) < max(len(levels), 2):
        raise LcpiError(
            f"law= must give quantiles at two or more levels, each once, not {listing(levels.tolist())}."
        )
    if len(frame) != len(index):
        raise LcpiError(f"law= gave {counted(len(frame))} of quantiles for {counted(len(index))} of X.")
    values = _numbers(frame.to_numpy(na_value=np.nan), "quantiles")
    _check_values(values, index, "quantiles")
    return from_quantiles(values, np.sort(levels))


def _by_label(value: UserValue, index: pd.Index) -> UserValue:
    """A Series that has the labels of X is put in its order. An index of 0, 1, 2, ... may be just the default."""
    is_labeled = isinstance(value, pd.Series) and not value.index.equals(pd.RangeIndex(len(value)))
    return value.loc[index] if is_labeled and is_reordered(value.index, index) else value


def _of_scipy(frozen: UserValue, index: pd.Index) -> Density:
    family, parameters = frozen.dist, {}
    for name, value in ({"loc": 0.0} | named_parameters(frozen)).items():
        values = _numbers(_by_label(value, index), f"values of {name}")
        if values.shape not in ((), (1,), (len(index),), (len(index), 1)):
            raise LcpiError(
                f"law= gave a SciPy distribution whose {name} has shape {values.shape}, for {counted(len(index))}. "
                "Each parameter must be one number, or one for each row."
            )
        parameters[name] = np.broadcast_to(values.reshape(-1), len(index)).copy()
        _refuse_rows(np.isnan(parameters[name]), index, f"a {name} that is NaN")
    scale = parameters.get("scale", 1.0)
    invalid = np.isinf(parameters["loc"]) | np.isinf(scale) | (scale <= 0)
    if family.shapes:
        with np.errstate(all="ignore"):
            invalid |= np.isnan(family.support(**parameters)[0])
    _refuse_rows(invalid, index, f"parameters that SciPy's {family.name} does not allow")
    return from_scipy(family, parameters)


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
    refits_itself = True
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
