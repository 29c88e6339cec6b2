"""With few rows to a column, a curve in every one could pass through all the rows, and leave no noise."""

import numpy as np
import pandas as pd
import pytest

from lcpi.learners.auto.additive import curved_features
from tests.helpers import quiet_fit


@pytest.mark.parametrize(("rows", "expected"), [(100, [3, 7]), (200, list(range(30)))])
def test_only_the_columns_that_bend_get_curves_if_the_rows_are_few(rows, expected):
    r = np.random.default_rng(0)
    x = r.normal(size=(rows, 30))
    residuals = np.abs(x[:, 3]) + np.cos(2 * x[:, 7]) / 1.2 + r.normal(0, 0.2, rows)
    assert curved_features(x, residuals).tolist() == expected


def test_the_sd_is_not_far_below_the_error_of_new_rows():
    for seed in range(2):
        r = np.random.default_rng([148, seed])
        x = r.normal(size=(1_148, 71))
        rows = pd.DataFrame(x).add_prefix("x").assign(y=x[:, 0] ** 2 + x[:, 2] + r.normal(size=1_148))
        found = quiet_fit("y ~ .", rows[:148], length=4, learner="auto").predict(rows[148:])
        assert ((found["fit"] - rows["y"][148:]) / found["sd"]).std() < 2
