"""The weights of a mixture."""

import numpy as np
import pytest
from scipy import stats

import lcpi
from lcpi.models.stacking import cautious_stack, stack
from tests.helpers import make_frame

Y = stats.norm.ppf((np.arange(400) + 0.5) / 400)
ONES, FIRST = np.ones(len(Y)), np.array([True, False])


def scores(*means):
    return stats.norm.logpdf(Y, np.array(means)[:, None])


def test_a_plain_candidate_keeps_the_weight_that_is_not_earned():
    assert cautious_stack(scores(0, 0.1), ONES, FIRST)[1] < 0.4 * stack(scores(0, 0.1))[1]
    assert cautious_stack(scores(-0.4, 0.4), ONES, FIRST) == pytest.approx([0.5, 0.5])


def test_a_local_shape_enters_on_one_scale():
    table = (
        lcpi.fit("y ~ x + g", make_frame(120), length=2, learner="auto", family="auto").summary().tables[-1]
    )
    for name in ("flexible", "forest"):
        both = table.filter(regex=f"^{name}.*local shape", axis=0).sort_values("score")
        assert len(both) == 2 and both["weight"].iloc[0] == 0
