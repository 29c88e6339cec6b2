"""Trees as arrays, against scikit-learn's own predictions."""

import numpy as np
import pytest
from sklearn.ensemble import RandomForestRegressor

from lcpi.trees.arrays import Trees, TreeSum


def test_trees_as_arrays_predict_like_scikit_learn():
    x = np.random.default_rng(0).standard_normal((900, 4)).astype(np.float32)
    forest = RandomForestRegressor(n_estimators=7, random_state=0).fit(x[:500], np.sin(x[:500]).sum(axis=1))
    np.testing.assert_allclose(Trees.of(forest.estimators_).mean(x), forest.predict(x), atol=1e-6)


@pytest.mark.parametrize("leaves", [2, 16, 17])
def test_small_trees_predict_like_scikit_learn(leaves):
    x = np.random.default_rng(0).standard_normal((900, 4)).round(1).astype(np.float32)
    forest = RandomForestRegressor(300, max_leaf_nodes=leaves, random_state=0).fit(
        x[:60], np.sin(x[:60]).sum(axis=1)
    )
    np.testing.assert_allclose(TreeSum(Trees.of(forest.estimators_), 1.0)(x), forest.predict(x), atol=1e-6)
