"""How often the summary suggests cluster= or time= for independent rows. docs/audit.md has the result."""

import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from timing import show

import lcpi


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
    runs = pd.DataFrame(Parallel(-1)(delayed(independent_run)(seed) for seed in range(800)))
    show(f"False alarms: {runs['suggestions'].mean():.3f} in all", runs.groupby("sorted by").mean())


if __name__ == "__main__":
    main()
