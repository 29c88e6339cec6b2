"""Small, seeded versions of the experiments in benchmarks/paper.py."""

import joblib
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lcpi
from lcpi import simulate
from tests.helpers import noisy_model

LINEAR = {"glm": {"formula": "y ~ ."}}


@pytest.mark.slow
def test_a_study_has_one_row_for_each_run_and_ignores_n_jobs():
    def cube(x):
        return x**3

    methods = LINEAR | {"own": {"formula": "y ~ cube(x)", "two_stage": True}}
    options = {"lengths": [1, 2], "coverages": 0.8, "n": [40, 80], "n_unlabeled": [20, 30], "repeats": 2}
    alone = simulate.study(noisy_model(), methods, **options)
    assert len(alone) == 2 * 3 * 2 * 2 * 2
    assert not alone.duplicated(["method", "n", "n_unlabeled", "length", "coverage", "repeat"]).any()
    pd.testing.assert_frame_equal(simulate.study(noisy_model(), methods, n_jobs=2, **options), alone)
    assert not simulate.study(noisy_model(), methods, rng=1, **options)["risk"].equals(alone["risk"])


@pytest.mark.slow
@pytest.mark.parametrize(("d", "errors"), [(1, [0.81, 0.34, 0.07, 0.0]), (5, [0.94, 0.72, 0.48, 0.17])])
@pytest.mark.parametrize(
    "options", [{}, {"learner": "knn"}, {"learner": "forest", "grid": lcpi.Grid()}], ids=str
)
def test_table_2_of_the_paper(d, errors, options):
    methods = {"m": {"formula": "y ~ .", **options}}
    with lcpi._errors.collecting_warnings():  # at length 2 the paper's jitter can exceed λ
        runs = simulate.study(simulate.paper_model(d), methods, lengths=[0.1, 0.5, 1, 2], repeats=6)
    means = runs.groupby("length").mean(numeric_only=True)
    np.testing.assert_allclose(means["error_rate"], errors, atol=0.025)  # 0.015, and the error of six repeats
    np.testing.assert_allclose(means["mean_length"], means.index, atol=0.06)


@pytest.mark.slow
def test_the_length_error_falls_as_one_over_root_n_under_a_wrong_model():
    methods = {"wrong": {"formula": "y ~ 1", "variance": "~ x"}}
    runs = simulate.study(
        noisy_model(stats.lognorm(0.8)), methods, lengths=1, n_unlabeled=[16, 256], n_test=20_000, repeats=60
    )
    errors = (runs["mean_length"] - 1).abs().groupby(runs["n_unlabeled"]).mean()
    assert 2.7 < errors[16] / errors[256] < 6  # 4, within the error of 60 repeats


def test_the_excess_risk_falls_with_n():
    runs = simulate.study(noisy_model(), LINEAR, lengths=1.5, n=[100, 3_200], n_unlabeled=5_000, repeats=8)
    risks = runs.groupby("n")["excess_risk"].mean()
    assert risks[3_200] < risks[100] / 8


def test_a_length_is_more_stable_than_a_coverage():
    runs = simulate.study(
        simulate.paper_model(5), LINEAR, lengths=2, coverages=0.83, n_unlabeled=30, repeats=20
    )
    spread = runs.groupby(runs["length"].notna())["mean_length"].std()
    assert spread[True] < spread[False] / 4


@pytest.mark.parametrize(
    ("methods", "options", "message"),
    [
        (LINEAR, {}, "lengths="),
        ({"a": "y ~ x"}, {"lengths": 1}, "options of fit"),
        ({"a": {"formula": "y ~ x", "length": 1}}, {"lengths": 1}, "study sets"),
        ({"a": {"formula": "y ~ x", "two_stage": True}}, {"lengths": 1}, "coverages="),
        ({"a": {"formula": "y ~ z"}}, {"lengths": 1}, "method 'a'.*'z'"),
        (LINEAR, {"lengths": 1, "n": 0.5}, "whole number"),
    ],
)
def test_bad_studies(methods, options, message):
    with pytest.raises(lcpi.LcpiError, match=message):
        simulate.study(noisy_model(), methods, **options)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_study_on_the_multiprocessing_back_end():
    arguments = noisy_model(), {"glm": {"formula": "y ~ x"}}
    with joblib.parallel_config(backend="multiprocessing"):
        found = simulate.study(*arguments, lengths=1, repeats=2, n_jobs=2)
    pd.testing.assert_frame_equal(found, simulate.study(*arguments, lengths=1, repeats=2))
