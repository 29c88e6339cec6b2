"""Every held-out prediction obeys the sample's splitter."""

import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.neighbors import KNeighborsRegressor

import lcpi
from lcpi.data.splits import ClusterSplitter, Splitter, TimeSplitter
from lcpi.formula.model_frame import model_frame
from lcpi.learners.registry import LEARNERS, make_learner
from lcpi.samples.sample import Sample
from tests.helpers import make_frame


def copied(rows, copies, formula="y ~ x + g", variance=None):
    data = make_frame(rows).loc[np.repeat(np.arange(rows), copies)]
    frame = model_frame(formula, variance, data, {}, features=True)
    return Sample(frame.design, frame.y, ClusterSplitter.of(data.index.to_numpy()))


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


def test_a_learner_predicts_each_block_of_time_from_the_larger_side():
    times = np.random.default_rng(0).permutation(60)
    found = [
        [(times[mask].min(), times[mask].max()) for mask in fold]
        for fold in TimeSplitter.of(times).folds(5, 0)
    ]
    backward = [[(start + 10, 59), (start, start + 9)] for start in (0, 10, 20)]
    assert found == backward + [[(0, start - 1), (start, start + 9)] for start in (30, 40, 50)]


@given(st.lists(st.integers(0, 30), min_size=6, max_size=60).filter(lambda keys: len(set(keys)) > 1))
def test_the_rows_of_a_cluster_or_a_time_stay_together(keys):
    keys = np.array(keys)
    for splitter in (ClusterSplitter.of(keys), TimeSplitter.of(keys)):
        folds = splitter.folds(5, 0)
        assert np.all(sum(fold.test for fold in folds) == 1)
        for train, test in [*folds, (~splitter.hold_out(0.3, 0), splitter.hold_out(0.3, 0))]:
            assert not set(keys[train]) & set(keys[test])
        for bag in [*splitter.bootstrap(3, 0), *splitter.halves(2, 0)]:
            assert len(set(zip(keys, bag, strict=True))) == len(set(keys))


@pytest.mark.parametrize("learner", [*LEARNERS, KNeighborsRegressor(6)], ids=str)
def test_no_learner_sees_the_future(learner):
    """The last block jumps by 10, which only its own rows could reveal."""
    data = make_frame(180).assign(t=np.arange(180.0), y=lambda d: d["y"] + 10 * (d.index >= 150))
    frame = model_frame("y ~ x + t", None, data, {}, features=True)
    for fit in (
        make_learner(learner)
        .fit(Sample(frame.design, frame.y, TimeSplitter.of(data["t"])), False, 0)
        .values()
    ):
        assert np.mean((frame.y - fit.held_out().location)[150:]) > 7


def test_nothing_else_draws_rows_at_random():
    """These draw for other ends: they shuffle, thin or jitter rows, and hold none out."""
    root = Path(lcpi.__file__).parent
    drawing = re.compile(r"\.(permutation|integers|choice|shuffle)\(|KFold|train_test_split")
    found = {path.name for path in root.rglob("*.py") if drawing.search(path.read_text(encoding="utf-8"))}
    assert found - {"splits.py"} == {
        "_checks.py",
        "boosting.py",
        "compiler.py",
        "custom.py",
        "gaussian_process.py",
        "network.py",
        "style.py",
    }
