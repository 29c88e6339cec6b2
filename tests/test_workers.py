"""Workers give the numbers that one job gives."""

import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

import lcpi
from tests.helpers import assert_same, make_frame


@pytest.mark.slow
def test_scikit_learns_configuration_reaches_them():
    by_name = make_pipeline(StandardScaler(), FunctionTransformer(lambda frame: frame[["x"]]), Ridge())
    data = make_frame(150).assign(z=np.arange(150.0))
    with sklearn.config_context(transform_output="pandas"):
        alone, shared = (
            lcpi.fit("y ~ x + z", data, coverage=0.8, learner=lcpi.Estimator(by_name), n_jobs=n_jobs)
            for n_jobs in (None, 2)
        )
        assert_same(shared.predict(), alone.predict())
        lazy = dd.from_pandas(data, npartitions=3)
        assert_same(alone.predict(lazy).compute(), alone.predict())
        pd.testing.assert_frame_equal(alone.evaluate(lazy), alone.evaluate(data))


@pytest.mark.slow
def test_the_multiprocessing_back_end(d):
    with joblib.parallel_config(backend="multiprocessing"):
        shared = lcpi.fit("y ~ x + g", d, coverage=0.8, family="auto", n_jobs=2)
    assert_same(shared.predict(), lcpi.fit("y ~ x + g", d, coverage=0.8, family="auto").predict())
