"""The summary's coverage of the quietest and noisiest fifths, against fresh rows'. docs/audit.md has the result."""

import warnings
from itertools import product

import claims
import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from timing import show

import lcpi

DESIGNS = ("independent", "survey", "random groups", "new random groups", "series")
RESPONSES = ("lognormal", "gamma", "negbin", "censored 20%")
ROWS, REPEATS = 600, 10


def one_repeat(design, name, repeat):
    """The printed coverage less the fresh one, in each fifth; nothing if the summary gives none."""
    warnings.simplefilter("ignore", lcpi.LcpiWarning)
    r, response = np.random.default_rng(repeat), claims.RESPONSES[name]
    study = claims.DESIGNS[design][0](ROWS, np.random.default_rng(0), r)
    data, fresh = (claims._with_response(rows, response, r) for rows in (study.data, study.fresh))
    res = lcpi.fit(f"{response.left} ~ {study.terms}", data, coverage=0.85, **study.options, **response.glm)
    facts = res.summary().tables[0]["value"]
    if "Noisiest fifth of rows" not in facts:
        return {}
    fresh = fresh.assign(sd=res.predict(fresh)["sd"], time=fresh["y"], status=True).sort_values("sd")
    weights = fresh.get("w", pd.Series(1, fresh.index))
    fifth = np.minimum(5 * weights.cumsum() // weights.sum(), 4)
    found = res.evaluate(fresh.assign(fifth=fifth), by="fifth")["coverage"]
    return {"design": design} | {
        which: float(facts[f"{which} fifth of rows"].split("%")[0]) / 100 - found[place]
        for which, place in (("Quietest", 0), ("Noisiest", 4))
    }


def main():
    runs = Parallel(-1)(delayed(one_repeat)(*cell) for cell in product(DESIGNS, RESPONSES, range(REPEATS)))
    table = pd.DataFrame(filter(None, runs)).groupby("design", sort=False).agg(["mean", "sem", "count"])
    show("Printed less fresh", table)


if __name__ == "__main__":
    main()
