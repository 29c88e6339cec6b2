"""Models with ar() terms, by brute force: the rows' whole covariance matrix."""

import numpy as np
import pandas as pd


def covariance(term, a, b, sd, phi=None):
    """Of one term between the rows of two frames. A term is (group or None, slope or None)."""
    group, slope = term
    matrix = np.full((len(a), len(b)), sd**2, dtype=float)
    if phi is not None:
        matrix *= phi ** np.abs(np.subtract.outer(a["t"].to_numpy(), b["t"].to_numpy()))
    if group is not None:
        matrix *= np.equal.outer(a[group].to_numpy(), b[group].to_numpy())
    return matrix if slope is None else matrix * np.outer(a[slope], b[slope])


def estimates(res):
    """For each random term: its group and slope, its standard deviation, and its correlation if it drifts."""
    table, terms = res.tidy().set_index(["component", "term"])["estimate"], []
    for name, sd in table["random"].items():
        slope, _, group = name.removeprefix("ar(").rstrip(")").partition(" | ")
        if name.startswith("ar("):
            terms.append(((group or None, None), sd, np.nan_to_num(table["correlation", name])))
        else:
            terms.append(((group, None if slope == "1" else slope), sd, None))
    return terms


def total(terms, a, b):
    return sum(covariance(term, a, b, sd, phi) for term, sd, phi in terms)


def restricted_deviance(terms, noise, rows, x):
    v = total(terms, rows, rows) + np.diag(noise * np.ones(len(rows)))
    root = np.linalg.cholesky(v)
    white, y = np.linalg.solve(root, x), np.linalg.solve(root, rows["y"])
    left = y - white @ np.linalg.lstsq(white, y, rcond=None)[0]
    return left @ left + 2 * np.log(root.diagonal()).sum() + np.linalg.slogdet(white.T @ white)[1]


def kriging(terms, noise, rows, x, new, new_x):
    """The best linear unbiased prediction of new rows, and its standard error, noise included."""
    inverse, shared = (
        np.linalg.inv(total(terms, rows, rows) + noise * np.eye(len(rows))),
        total(terms, new, rows),
    )
    unknown = np.linalg.inv(x.T @ inverse @ x)
    beta, left = unknown @ x.T @ inverse @ rows["y"], new_x - shared @ inverse @ x
    variance = total(terms, new, new) - shared @ inverse @ shared.T + left @ unknown @ left.T
    return shared @ inverse @ rows["y"] + left @ beta, np.sqrt(variance.diagonal() + noise)


def simulated(rows, terms, noise_sd, seed):
    r = np.random.default_rng(seed)
    rows = pd.DataFrame(rows).assign(x=r.normal(size=len(rows["t"])))
    root = np.linalg.cholesky(total(terms, rows, rows) + (noise_sd**2 + 1e-8) * np.eye(len(rows)))
    return rows.assign(y=1 + rows["x"] + 0.02 * rows["t"] + root @ r.normal(size=len(rows)))
