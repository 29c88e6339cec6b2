"""A slice of `make bench NAME=claims`, at sizes where a shortcut once gave a false figure."""

import warnings

import cloudpickle
import pandas as pd
import pytest

import lcpi
from benchmarks import claims
from lcpi.families.table import FAMILIES
from lcpi.learners.registry import LEARNERS

SLICE = [
    # At its one origin, the effects cannot be told from the noise.
    ("correlated panel", "normal", "glm", 400),
    ("fixed panel", "lognormal", "glm", 400),
    ("fixed groups", "poisson", "glm", 600),
    ("new groups", "normal", "knn", 400),
]


@pytest.mark.slow
@pytest.mark.parametrize(("design", "response", "learner", "rows"), SLICE)
def test_the_claims_hold(design, response, learner, rows):
    cells = claims.cells(claims.Setting(design, response, learner, rows, seed=3, repeats=4))
    assert [cell["fault"] for cell in cells] == ["", ""], cells


def test_every_family_and_learner_has_cells():
    families = {response.glm.get("family", "normal") for response in claims.RESPONSES.values()}
    assert families == {*FAMILIES, "auto"} and set(claims.LEARNERS) == {*LEARNERS, "own mean", "own law"}


@pytest.mark.parametrize(
    ("changes", "fault"),
    [
        ({}, ""),
        ({"claimed": 0.95}, "claim"),
        ({"claimed": 0.85, "fresh": 0.85}, "target"),
        ({"fresh": [0.8, 0.9, 0.85, 0.9]}, ""),
        ({"excess": 1.4}, "long"),
        ({"excess": [0.9, 0.9, 0.9, 2.1]}, "twice"),
        ({"claimed": 0.95, "flagged": True}, ""),
        ({"claimed": 0.95, "flagged": [True, True, False, False]}, "claim"),
        ({"length error": [1, -2, 0.5, 0]}, ""),
        ({"length error": [4, -3, 4, 5]}, "mean length"),
    ],
)
def test_the_audit_finds_each_fault(changes, fault):
    runs = pd.DataFrame({"asked": [0.9] * 4, "claimed": 0.9, "fresh": 0.9, "excess": 1.0, "about": ""})
    runs["flagged"] = False
    assert claims.verdict(runs.assign(**changes))["fault"] == fault


@pytest.mark.slow
def test_an_origin_whose_noise_collapses_does_not_set_the_length():
    """Two waves give each unit a level and a slope exactly. That fit's forecasts miss by dozens of its σ̂."""
    setting = claims.Setting("correlated panel", "skewed", "glm", 63, seed=1315534050, repeats=0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lcpi.LcpiWarning)
        assert max(claims.one_repeat(setting, repeat)[0]["excess"] for repeat in (0, 11)) < 2


def test_every_design_and_response_can_be_sent_to_a_worker():
    """As a script, the audit sends them by value."""
    tables = claims.DESIGNS, claims.WRONG_DESIGNS, claims.RESPONSES, claims.WRONG_RESPONSES, claims.FORMS
    for table in tables:
        assert list(cloudpickle.loads(cloudpickle.dumps(table))) == list(table)
