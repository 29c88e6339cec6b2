"""The size of the tests, and the claims of the predictive law, over many simulated fits. See docs/inference.md."""

import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from timing import show

import lcpi


def rejections(seed):
    """Student's t noise with 5 degrees of freedom. z has no effect on either part, nor x on the variance."""
    warnings.simplefilter("ignore", lcpi.LcpiWarning)
    r, found = np.random.default_rng(seed), {}
    data = pd.DataFrame(
        {"x": r.uniform(-2, 2, 300), "z": r.normal(size=300), "g": r.choice(list("abc"), 300)}
    )
    data["y"] = data["x"] + r.standard_t(5, 300)
    for cov_type in ("nonrobust", "HC3"):
        for formula, variance, tested in (
            ("y ~ x", "~ x", "variance"),
            ("y ~ x", "~ z", "variance"),
            ("y ~ x", "~ g", "variance"),
            ("y ~ x", "~ s(x)", "variance"),
            ("y ~ x + s(z)", "~ 1", "mean"),
            ("y ~ x + s(z)", None, "mean"),
        ):
            tests = lcpi.fit(formula, data, length=3, variance=variance, cov_type=cov_type).wald_test_terms()
            last = tests[tests["component"] == tested].iloc[-1]
            found[f"{tested}: {last['term']}, variance={variance}", cov_type] = last["p_value"] < 0.05
    return found


def claims(seed):
    """Sixty rows and twenty predictors."""
    warnings.simplefilter("ignore", lcpi.LcpiWarning)
    r, found = np.random.default_rng(seed), {}
    data = pd.DataFrame(r.normal(size=(1_060, 20))).add_prefix("x")
    data["y"] = data.sum(axis=1) + r.normal(size=len(data))
    fresh = data[60:]
    for variance in ("~ 1", None):
        for predictive in (False, True):
            options = {"variance": variance, "predictive": predictive, "unlabeled": fresh}
            res = lcpi.fit("y ~ .", data[:60], coverage=0.9, calibration="model", **options)
            found[f"variance={variance}", f"predictive={predictive}"] = res.covers(fresh).mean()
    return found


if __name__ == "__main__":
    for title, run, repeats in (
        ("Rejections at 5%", rejections, 1_000),
        ("Coverage where 0.9 is claimed", claims, 400),
    ):
        means = pd.DataFrame(Parallel(-1)(map(delayed(run), range(repeats)))).mean()
        show(title, pd.Series(means.to_numpy(), pd.MultiIndex.from_tuples(means.index)).unstack())
