import os

# Tests run in parallel processes, where threads inside each only get in the way.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest  # noqa: E402
from hypothesis import HealthCheck, settings  # noqa: E402
from hypothesis.internal.conjecture import providers  # noqa: E402

from tests.helpers import make_frame  # noqa: E402

settings.register_profile(
    "quick",
    max_examples=20,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")
# Hypothesis also draws the constants that it finds in the modules imported so far. Its examples would then depend on
# the order of the tests, and it has no setting for that.
providers._get_local_constants = lambda: providers._local_constants


@pytest.fixture
def d():
    return make_frame()


@pytest.fixture(scope="session")
def engel():
    from statsmodels.datasets import engel

    return engel.load_pandas().data
