"""The paper's experiments, and simulations of what it proves. docs/paper.md has the results."""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import stats
from timing import show

import lcpi
from lcpi import simulate

LENGTHS = [0.1, 0.5, 1, 2]
# Table 2 of Denis, Hebiri and Zaoui: mean length and error rate, for each d and length
PUBLISHED = {
    1: [(0.1, 0.81), (0.5, 0.34), (1.0, 0.07), (2.01, 0.0)],
    5: [(0.1, 0.94), (0.5, 0.72), (1.0, 0.48), (2.01, 0.17)],
}
FOREST = {"formula": "y ~ .", "learner": "forest", "grid": lcpi.Grid()}
GLM = {"formula": "y ~ ."}


def spreading(noise=None):
    """A model whose sd varies 4.5-fold, so that good and bad rules differ more than in the paper's."""
    return simulate.Model(
        lambda n, rng: {"x": rng.random(n)},
        lambda d: 1 + 2 * d["x"],
        lambda d: np.exp(1.5 * d["x"] - 1),
        noise,
    )


def study(model, methods, **options):
    return simulate.study(model, methods, n_jobs=-1, progress=False, **options)


def table_1():
    oracles = {(d, length): simulate.paper_model(d).oracle(length) for d in (1, 5) for length in LENGTHS}
    columns = ["threshold", "error_rate", "empty_share"]
    show(
        "Table 1",
        pd.DataFrame({key: {name: getattr(o, name) for name in columns} for key, o in oracles.items()}).T,
        4,
    )


def table_2():
    methods = {"forest, grid": FOREST, "knn": GLM | {"learner": "knn"}, "glm": GLM}
    for d, published in PUBLISHED.items():
        runs = study(simulate.paper_model(d), methods, lengths=LENGTHS, n=500, n_unlabeled=100, repeats=100)
        table = runs.groupby(["method", "length"])[["mean_length", "error_rate", "excess_risk"]].mean()
        table[["length off by", "error off by"]] = table[["mean_length", "error_rate"]] - np.tile(
            published, (3, 1)
        )
        show(f"Table 2, d={d}", table, 4)


def figure_3():
    sizes = [10, 30, 50, 70, 100, 150, 200, 500, 1000]
    options = {"n": 500, "n_unlabeled": sizes, "repeats": 20}
    runs = pd.concat(
        [
            study(simulate.paper_model(5), {"length": FOREST}, lengths=2, **options),
            study(
                simulate.paper_model(5),
                {"coverage": FOREST, "two-stage": FOREST | {"two_stage": True}},
                coverages=0.83,
                **options,
            ),
        ]
    )
    show(
        "Figure 3", runs.pivot_table(["mean_length", "error_rate"], "n_unlabeled", "method", ["mean", "std"])
    )


def length_error():
    methods = {"wrong": {"formula": "y ~ 1", "variance": "~ x"}}
    runs = study(
        spreading(stats.lognorm(0.8)),
        methods,
        lengths=1,
        n_unlabeled=[10, 100, 1000, 10_000],
        n_test=400_000,
        repeats=100,
    )
    errors = (runs["mean_length"] - 1).abs().groupby(runs["n_unlabeled"]).mean()
    show(
        "Length error under a wrong model",
        pd.DataFrame({"error": errors, "times √N": errors * np.sqrt(errors.index)}),
        4,
    )


def excess_risk():
    methods = {"glm": GLM, "knn": GLM | {"learner": "knn"}, "forest": GLM | {"learner": "forest"}}
    runs = study(spreading(), methods, lengths=1.5, n=[100, 400, 1600, 6400], n_unlabeled=5000, repeats=10)
    show("Excess risk", runs.pivot_table("excess_risk", "method", "n"), 5)


def conformal():
    methods = {"wrong": GLM | {"variance": "~ 1"}}
    runs = study(
        spreading(stats.lognorm(0.8)),
        methods,
        coverages=0.9,
        n=100,
        n_unlabeled=[9, 14, 19, 49, 99, 999],
        repeats=1000,
    )
    table = (1 - runs["error_rate"]).groupby(runs["n_unlabeled"]).agg(["mean", "sem"])
    show("Split-conformal coverage", table.assign(theory=1 - (table.index + 1) // 10 / (table.index + 1)), 4)


def families():
    edges = np.linspace(-4, 4, 801)
    two_modes = stats.rv_histogram(
        (stats.norm.pdf(edges[1:, None], [-1.5, 1.5], 0.4).sum(axis=1), edges), density=True
    )
    cases = {
        "lognormal": (stats.lognorm(0.6, -1), "empirical"),
        "t3": (stats.t(3), "t"),
        "two modes": (two_modes, "empirical"),
    }
    for name, (noise, family) in cases.items():
        methods = {key: GLM | {"family": key} for key in ("normal", family)}
        runs = study(
            spreading(noise), methods, lengths=1.5, n=[200, 2000, 20_000], n_unlabeled=20_000, repeats=10
        )
        show(f"Excess risk, {name} noise", runs.pivot_table("excess_risk", "method", "n"), 5)
    methods = {
        "glm": GLM,
        "family": GLM | {"family": "auto"},
        "both": GLM | {"family": "auto", "learner": "auto"},
    }
    runs = study(spreading(), methods, lengths=[1, 2.5], n=2000, n_unlabeled=4000, n_test=4000, repeats=8)
    show(
        'The cost of "auto" on normal noise: error rate',
        runs.pivot_table("error_rate", "method", "length"),
        4,
    )


PARTS = {
    part.__name__: part
    for part in (table_1, table_2, figure_3, length_error, excess_risk, conformal, families)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=f"of {', '.join(PARTS)}")
    warnings.formatwarning = lambda message, *rest: f"\nNote: {message}\n"
    for part in parser.parse_args().parts:
        PARTS[part]()
