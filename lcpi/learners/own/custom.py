"""Any regressor with `fit` and `predict`."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from lcpi._arrays import FloatArray
from lcpi._errors import LcpiError, listing
from lcpi._records import UserObject, UserValue, record
from lcpi.data.labels import Label
from lcpi.learners.base import Loss, MethodFit
from lcpi.learners.own.estimator import (
    holds_a_frozen_model,
    set_seeds,
    unfitted_copy,
    weight_keyword,
    weight_keywords,
)
from lcpi.learners.own.forms import (
    FrameForm,
    first_that_works,
    fold_levels,
    unfitted_forms,
    with_known_levels,
)
from lcpi.samples.sample import Features, FeatureSample

FOLDS = 5
AS_ARRAY = (
    "a NumPy array of the formula's terms, with an indicator column for each level; for a DataFrame, wrap it in "
    "lcpi.Estimator"
)


def _predict(model: UserValue, rows: UserValue) -> UserValue:
    return model.predict(rows)


def is_reordered(theirs: pd.Index, ours: pd.Index) -> bool:
    return (
        len(theirs) == len(ours)
        and not theirs.equals(ours)
        and ours.is_unique
        and bool(ours.isin(theirs).all())
    )


@record("estimator")
class FittedRegressor:
    """A fitted copy of the user's regressor."""

    estimator: UserObject
    form: FrameForm | None = None  # None if it takes the matrix of features
    levels: dict[str, tuple[Label, ...]] = field(default_factory=dict)  # if it was fitted to a fold

    @property
    def by_name(self) -> bool:
        return self.form is not None

    @property
    def is_linear(self) -> bool:
        """Whether it, or the last step of its pipeline, has coefficients as scikit-learn's linear models do."""
        steps = getattr(self.estimator.value, "steps", None)
        return hasattr(steps[-1][1] if isinstance(steps, list) else self.estimator.value, "coef_")

    def ask(self, question: Callable[[UserValue, UserValue], UserValue], features: Features) -> UserValue:
        """`question(model, X)`, in the order of the rows."""
        rows = features.copy() if self.form is None else self.form(features)
        index = getattr(rows, "index", None)
        answer = self._answer(question, rows, features)
        if isinstance(answer, Mapping) and all(isinstance(own, pd.Series) for own in answer.values()):
            answer = pd.DataFrame(answer)
        if (
            index is None
            or not isinstance(answer, pd.DataFrame | pd.Series)
            or not is_reordered(answer.index, index)
        ):
            return answer
        if answer.index.equals(pd.RangeIndex(len(index))):
            # That may be the default, or X's own labels in order. The answer for the last label alone tells which.
            last = features[np.argsort(index)[-1:]]
            try:
                alone = pd.DataFrame(self._answer(question, self.form(last), last))  # type: ignore[misc]
                is_labeled = alone.index.tolist() == [len(index) - 1]
            except Exception:  # it answers only for the rows that it knows, in their order
                is_labeled = False
            return answer.loc[index] if is_labeled else answer
        return answer.loc[index]

    def _answer(
        self, question: Callable[[UserValue, UserValue], UserValue], rows: UserValue, features: Features
    ) -> UserValue:
        """The model may overwrite X, so each is a copy."""
        try:
            return question(self.estimator.value, rows)
        except Exception:
            for mended in with_known_levels(self.form(features), self.levels) if self.form else ():
                with suppress(Exception):
                    return question(self.estimator.value, mended)
            raise

    def __call__(self, features: Features) -> FloatArray:
        if not len(features):
            return np.zeros(0)
        try:
            predicted = np.asarray(self.ask(_predict, features), dtype=float).reshape(-1)
        except LcpiError:
            raise
        except Exception as error:
            cause = str(error).strip().rstrip(".")
            raise LcpiError(f"the learner {self.estimator.name} failed to predict: {cause}.") from error
        if len(predicted) != len(features) or not np.isfinite(predicted).all():
            raise LcpiError(f"the learner {self.estimator.name} must predict one finite number for each row.")
        return predicted


def fitted_copy(
    template: UserObject, form: FrameForm | None, sample: FeatureSample, seed: int
) -> FittedRegressor:
    """The user's own object is never touched."""
    estimator = unfitted_copy(template.value)
    set_seeds(estimator, seed)
    if form is None:
        rows, levels, given = sample.features.copy(), {}, AS_ARRAY
    else:  # in the frame's own order, so that it fits just as it does when used directly
        sample = sample.take(np.argsort(sample.features.given.places))
        rows = form(sample.features)
        levels = fold_levels(sample.features, rows)
        given = f"a DataFrame of the formula's terms: {listing(rows.columns, 12)}"
    weights = {}
    if sample.weights is not None:  # as they were given, since a penalty depends on their scale
        weights = dict.fromkeys(weight_keywords(estimator), sample.weights * sample.weight_unit)
    try:
        estimator.fit(rows, sample.target.copy(), **weights)
    except Exception as error:
        raise LcpiError(
            f"the learner {template.name} failed to fit: {str(error).strip().rstrip('.')}. It is given {given}."
        ) from error
    return FittedRegressor(UserObject(template.name, estimator), form, levels)


@dataclass
class CrossFittedRegressor:
    """Cross-fits copies of a regressor."""

    template: UserObject
    by_name: bool = False
    form: FrameForm | None = None  # found on all the labeled rows, and kept for every refit

    @property
    def takes_weights(self) -> bool:
        try:
            return bool(weight_keyword(self.template.value))
        except LcpiError:
            return False

    def __call__(self, sample: FeatureSample, loss: Loss, seed: int) -> MethodFit:
        # Rows come sorted by the response, which would mislead a regressor that splits them in order.
        order = np.random.default_rng(seed).permutation(len(sample))
        some = slice(200)
        sample, held_out = sample.take(order), np.empty(len(sample))

        def on_all_rows(form: FrameForm | None) -> tuple[FittedRegressor, FloatArray]:
            fitted = fitted_copy(self.template, form, sample, seed)
            return fitted, fitted(sample.features[some])

        if self.by_name and self.form is None:
            self.form, (whole, predicted) = first_that_works(unfitted_forms(sample.features), on_all_rows)
        else:
            whole, predicted = on_all_rows(self.form)
        for fold in sample.splitter.folds(FOLDS, seed + 1):
            fitted = fitted_copy(self.template, self.form, sample.take(fold.train), seed)
            held_out[order[fold.test]] = fitted(sample.features[fold.test])
        ignores_rows = np.ptp(predicted) > 0 and np.allclose(
            predicted, held_out[order[some]], rtol=1e-13, atol=0
        )
        perfect = np.allclose(held_out[order], sample.target)
        prefit = bool(ignores_rows and not perfect) or holds_a_frozen_model(self.template.value)
        return MethodFit(whole, held_out, self.template.name, prefit)
