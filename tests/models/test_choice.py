"""The weights of a mixture."""

import pytest

import lcpi
from tests.helpers import make_frame


@pytest.mark.slow
def test_a_local_shape_enters_on_one_scale():
    table = (
        lcpi.fit("y ~ x + g", make_frame(120), length=2, learner="auto", family="auto").summary().tables[-1]
    )
    both = table.filter(like="local shape", axis=0).sort_values("score")
    assert len(both) == 2 and both["weight"].iloc[0] == 0
