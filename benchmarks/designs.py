"""Claims against fresh rows, for clustered and serial data. docs/study-designs.md has the results."""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from timing import show

import lcpi

LEARNERS = ["glm", "knn", "forest", "auto"]
ORACLE_LENGTH = 2 * 1.645 * np.sqrt(1.25)


def clusters(count, seed):
    """Twelve rows each. a, b and c are constant within a cluster, whose own effect has sd 1; the noise has 0.5."""
    r, k = np.random.default_rng(seed), np.repeat(np.arange(count), 12)
    a, b, c, effect = r.normal(size=(4, count))[:, k]
    x, noise = r.normal(size=(2, len(k)))
    return pd.DataFrame({"k": k, "a": a, "b": b, "c": c, "x": x, "y": a + (b + x + noise) / 2 + effect})


def series(seed, drift):
    """A level that moves by steps of sd `drift`, plus x and unit noise."""
    x, steps, noise = np.random.default_rng(seed).normal(size=(3, 700))
    return pd.DataFrame({"t": np.arange(700), "x": x, "y": x + np.cumsum(drift * steps) + noise})


def clustered_run(learner, seed):
    fresh, found = clusters(500, 999), {"learner": learner}
    for name, cluster in (("without", None), ("with", "k")):
        res = lcpi.fit(
            "y ~ a + b + c + x", clusters(60, seed), coverage=0.9, learner=learner, cluster=cluster
        )
        figures = res.evaluate(fresh).iloc[0]
        found[f"coverage {name}"] = figures["coverage"]
    return found | {"length over the oracle's": figures["mean_length"] / ORACLE_LENGTH}


def serial_run(terms, drift, seed):
    warnings.simplefilter("ignore", lcpi.LcpiWarning)
    data, found = series(seed, drift), {"drift": drift, "terms": terms}
    for name, time in (("without", None), ("with", "t")):
        res = lcpi.fit(f"y ~ {terms}", data[:600], length=4, time=time)
        found[f"claimed {name}"] = res.glance()["coverage"].item()
    return found | {"next block": res.covers(data[600:]).mean()}


def independent_run(seed):
    """Rows of several kinds and sizes, with a mean that the formula may lack, sorted in several ways."""
    warnings.simplefilter("ignore", lcpi.LcpiWarning)
    r = np.random.default_rng(seed)
    n = int(r.choice([60, 200, 1_000]))
    data = pd.DataFrame(
        {"x": r.uniform(0, 3, n), "age": r.integers(20, 60, n), "g": r.choice(list("abc"), n)}
    )
    data["date"] = pd.Timestamp("2020") + pd.to_timedelta(r.integers(0, 300, n), unit="D")
    data["site"] = np.char.add("site ", r.integers(12, size=n).astype(str))
    mean = data["x"] ** r.choice([1, 2]) + ((data["age"] - 40) / 15) ** r.choice([1, 2]) + (data["g"] == "a")
    data["y"] = mean + (0.5 + data["x"] / 3) * r.standard_t(r.choice([4, 100]), n)
    order = [[], ["x"], ["y"], ["date"], ["g", "x"], ["site"], ["age"], ["g", "y"]][seed % 8]
    learner = "knn" if seed % 5 == 0 else "glm"
    res = lcpi.fit("y ~ x + age + g + date", data.sort_values(order), length=3, learner=learner)
    text = " ".join(res.summary().as_text().split())
    return {"sorted by": " and ".join(order), "suggestions": "time=" in text or "cluster=" in text}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", default=["clusters", "time", "alarms"], help="of clusters, time, alarms"
    )
    parts, run = parser.parse_args().parts, Parallel(-1)
    if "clusters" in parts:
        runs = run(delayed(clustered_run)(learner, seed) for learner in LEARNERS for seed in range(20))
        show("coverage=0.9, on fresh clusters", pd.DataFrame(runs).groupby("learner", sort=False).mean())
    if "time" in parts:
        settings = [(terms, drift) for drift in (0.15, 0) for terms in ("x", "x + s(t)")]
        runs = run(delayed(serial_run)(*setting, seed) for setting in settings for seed in range(100))
        show("length=4, on a series", pd.DataFrame(runs).groupby(["drift", "terms"], sort=False).mean())
    if "alarms" in parts:
        runs = pd.DataFrame(run(delayed(independent_run)(seed) for seed in range(800)))
        show(f"False alarms: {runs['suggestions'].mean():.3f} in all", runs.groupby("sorted by").mean())


if __name__ == "__main__":
    main()
