"""One model of each kind gives the numbers that it gave when it was pinned.

Move a pin only to correct or improve that model, in a commit that says so:
`python -m tests.release.test_pinned NAME...` writes its numbers again.
"""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
from sklearn.linear_model import Ridge

import lcpi
from tests.helpers import NUMBERS, make_frame

PINS = Path(__file__).with_name("pinned.json")
DATA, NEW = make_frame(160, seed=7), make_frame(40, seed=8)
MODELS = {
    "glm": {},
    "typed variance": {"variance": "~ log(x)"},
    "smooth": {"formula": "y ~ s(x) + g"},
    "t": {"family": "t"},
    "empirical": {"family": "empirical"},
    "log": {"transform": "log"},
    "t, asinh": {"family": "t", "transform": "asinh"},
    "auto family": {"family": "auto"},
    "knn": {"learner": "knn"},
    "forest": {"learner": "forest"},
    "regressor": {"learner": Ridge()},
    "auto learner": {"learner": "auto", "family": "auto"},
    "limits and groups": {"min_length": 1.6, "max_length": 2.2, "bounds": (8, 19), "by": "g"},
    "grid": {"grid": lcpi.Grid(points=500)},
    "cross-fitted": {"length": None, "coverage": 0.8},
    "share": {"length": None, "coverage": 0.8, "calibration": 0.3},
    "two stages": {"length": None, "coverage": 0.8, "calibration": NEW, "two_stage": True},
}


def numbers(name):
    res = lcpi.fit(**{"formula": "y ~ x + g", "data": DATA, "length": 2.0, **MODELS[name]})
    found = res.predict(NEW.head(4))[NUMBERS].to_dict("list")
    return found | {"cross-validated": res.evaluate()[["mean_length", "coverage"]].iloc[0].tolist()}


@pytest.mark.parametrize("name", MODELS)
def test_the_fit_has_not_moved(name):
    found = numbers(name)
    for column, expected in json.loads(PINS.read_text())[name].items():
        np.testing.assert_allclose(found[column], expected, rtol=1e-9, err_msg=column)


if __name__ == "__main__":
    pins = json.loads(PINS.read_text()) | {name: numbers(name) for name in sys.argv[1:]}
    PINS.write_text(
        "{\n" + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in pins.items()) + "\n}\n"
    )
