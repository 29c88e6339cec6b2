"""The size of the tests, and the claims of the predictive law, over many simulated fits. See docs/audit.md."""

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


def mixed_models(seed):
    """Sparse counts in 150 groups of 4; and 8 uneven groups, with a term `a` that has no effect."""
    warnings.simplefilter("ignore", lcpi.LcpiWarning)
    r, g = np.random.default_rng(seed), np.repeat(np.arange(150), 4)
    counts = pd.DataFrame({"g": g, "y": r.poisson(np.exp(r.normal(-1.5, 1.2, 150)[g]))})
    low, high = lcpi.fit("y ~ (1 | g)", counts, length=2, family="poisson").conf_int().loc["Intercept"]
    found = {("sparse counts: the interval misses the intercept", "share"): not low < -1.5 < high}
    g = np.repeat(np.arange(8), r.integers(5, 20, 8))
    few = pd.DataFrame({"g": g, "a": r.normal(size=8)[g], "x": r.normal(size=len(g))})
    few["y"] = r.normal(size=8)[g] + r.normal(size=len(g))
    few["sloped"] = few["y"] + r.normal(size=8)[g] * few["x"]
    for formula, term in (("y ~ a + (1 | g)", "a"), ("sloped ~ x + (x | g)", "x")):
        p_value = lcpi.fit(formula, few, length=3).pvalues[term]
        found[f"8 groups: the test of {term} rejects in {formula}", "share"] = p_value < 0.05
    return found


if __name__ == "__main__":
    for title, run, repeats in (
        ("Rejections at 5%", rejections, 1_000),
        ("Coverage where 0.9 is claimed", claims, 400),
        ("Errors at 5% in mixed models", mixed_models, 1_000),
    ):
        means = pd.DataFrame(Parallel(-1)(map(delayed(run), range(repeats)))).mean()
        show(title, pd.Series(means.to_numpy(), pd.MultiIndex.from_tuples(means.index)).unstack())
