"""Every held-out prediction obeys the sample's splitter."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from sklearn.neighbors import KNeighborsRegressor

import lcpi
from lcpi.data.splits import Fold, Splitter
from lcpi.formula.model_frame import model_frame
from lcpi.learners.registry import LEARNERS, make_learner
from lcpi.learners.sample import Sample
from tests.helpers import make_frame


@dataclass(frozen=True)
class KeepsCopiesTogether(Splitter):
    original: np.ndarray

    def take(self, rows):
        codes = np.unique(self.original[rows], return_inverse=True)[1]
        return KeepsCopiesTogether(len(codes), codes)

    @property
    def originals(self):
        return Splitter(self.original.max() + 1)

    def folds(self, count, seed):
        return [Fold(*(rows[self.original] for rows in fold)) for fold in self.originals.folds(count, seed)]

    def leave_out(self, seed):
        return self.folds(20, seed)

    def bootstrap(self, trees, seed):
        return self.originals.bootstrap(trees, seed)[:, self.original]


def copied(rows, copies, formula="y ~ x + g", variance=None):
    data = make_frame(rows).loc[np.repeat(np.arange(rows), copies)]
    frame = model_frame(formula, variance, data, {}, features=True)
    return Sample(frame.design, frame.y, KeepsCopiesTogether(len(data), data.index.to_numpy()))


@pytest.mark.parametrize("learner", [*LEARNERS, KNeighborsRegressor(6)], ids=str)
def test_no_learner_sees_a_copy_of_a_held_out_row(learner):
    sample = copied(80, copies=5)
    for fit in make_learner(learner).fit(sample, False, 0).values():
        assert (
            np.std(sample.y - fit.held_out().location) > 0.6
        )  # the noise is 0.67, and a leak gives 0.3 or less


def test_the_glms_held_out_fit_is_the_refit():
    sample = copied(40, copies=3, variance="~ 1")
    found, x = (
        make_learner("glm").fit(sample, False, 0)["GLM"].held_out().location,
        sample.design.matrix("mean"),
    )
    for train, test in sample.splitter.leave_out(0):
        np.testing.assert_allclose(
            found[test], x[test] @ np.linalg.lstsq(x[train], sample.y[train], rcond=None)[0]
        )


def test_independent_rows_are_split_evenly():
    splitter = Splitter(103)
    folds = splitter.folds(10, seed=1)
    assert sorted(fold.test.sum() for fold in folds) == [10] * 7 + [11] * 3
    assert np.all(sum(fold.test for fold in folds) == 1) and all(np.all(f.train != f.test) for f in folds)
    assert splitter.hold_out(0.3, seed=1).sum() == 31
    assert np.all(splitter.bootstrap(7, seed=1).sum(axis=1) == 103)
    assert np.all(splitter.halves(8, seed=1).sum(axis=0) == 4)


def test_nothing_else_draws_rows_at_random():
    """These draw for other ends: they shuffle, thin or jitter rows, and hold none out."""
    root = Path(lcpi.__file__).parent
    drawing = re.compile(r"\.(permutation|integers|choice|shuffle)\(|KFold|train_test_split")
    found = {path.name for path in root.rglob("*.py") if drawing.search(path.read_text(encoding="utf-8"))}
    assert found - {"splits.py"} == {
        "_random.py",
        "compiler.py",
        "custom.py",
        "gaussian_process.py",
        "style.py",
    }
