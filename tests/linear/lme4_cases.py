"""Simulated mixed models. `python -m tests.linear.lme4_cases` fits them with R's lme4, and writes `lme4.json`."""

import json
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

R_SCRIPT = """
suppressMessages({library(lmerTest); library(jsonlite)}); a <- commandArgs(TRUE); d <- read.csv(a[1])
f <- as.formula(a[2]); normal <- a[3] == "normal"; tight <- list(xtol_abs=1e-12, ftol_abs=1e-12, xtol_rel=1e-12)
m <- if (normal) lmer(f, d, control=lmerControl(optCtrl=tight)) else
  glmer(f, d, poisson, control=glmerControl("bobyqa", tolPwrss=1e-12))
v <- as.data.frame(VarCorr(m)); v <- v[v$grp != "Residual",]; e <- as.data.frame(ranef(m)); s <- coef(summary(m))
llf <- if (normal) -lme4::lmer(f, d, REML=FALSE, devFunOnly=TRUE)(getME(m, "theta")) / 2 else logLik(m)
out <- list(params=s[, 1], bse=s[, 2], sd=sort(v$sdcor[is.na(v$var2)]), correlation=sort(v$sdcor[!is.na(v$var2)]),
  sigma=sigma(m), llf=as.numeric(llf), count=attr(logLik(m), "df"), singular=isSingular(m),
  effects=quantile(e$condval), errors=quantile(e$condsd))
if (normal) out <- c(out, list(df=s[, 3], p=s[, 5], last_term_p=tail(anova(m, type=1)[, 6], 1)))
cat(toJSON(lapply(out, unname), digits=NA))
"""


def frame(seed, rows=400, groups=30, slope=0.6, level=1.0, item=0.0, room=0.0, counts=None):
    """Uneven groups g, with rooms nested in them and items crossed. `a` and `kind` vary only between groups."""
    r = np.random.default_rng(seed)
    g, x, f = r.integers(groups, size=rows), r.normal(1, 1, rows), r.integers(3, size=rows)
    u, a = r.normal(size=(4, groups)), r.normal(size=groups)
    rooms, items = r.integers(4, size=rows), r.integers(90, size=rows)
    signal = 0.4 * x + 0.3 * a[g] + level * u[0, g] + slope * (0.6 * u[0, g] + 0.8 * u[1, g]) * x
    signal += item * r.normal(size=90)[items] + room * r.normal(size=(groups, 4))[g, rooms]
    signal += slope * np.where(f > 0, u[1 + f, g], 0)
    y = signal + r.normal(size=rows) if counts is None else r.poisson(np.exp(counts + signal / 2))
    letters = np.array(list("pqr"))
    columns = {
        "x": x,
        "a": a[g],
        "f": letters[f],
        "kind": letters[g % 3],
        "g": g,
        "room": rooms,
        "item": items,
    }
    return pd.DataFrame({"y": y, **columns, "row": np.arange(rows)})


CASES = {
    "slopes": ("x + a + (x | g)", frame(0)),
    "few groups": ("x + kind + (1 | g)", frame(1, 60, 8, slope=0)),
    "nested": ("x + a + (1 | g/room)", frame(2, 900, 80, slope=0, room=0.7)),
    "crossed": ("x + a + (x | g) + (1 | item)", frame(3, 900, 80, item=0.7)),
    "nested and crossed": (
        "x + (1 | g/room) + (1 | item)",
        frame(4, 1_500, 120, slope=0, item=0.5, room=0.7),
    ),
    "factor": ("x + f + (f | g)", frame(5, 900, slope=1.0)),
    "two sets": ("x + (1 | g) + (0 + x + I(x^2) | g)", frame(6, 900)),
    "no variance": ("x + (1 | g) + (1 | item)", frame(8, slope=0)),
    "correlation of 1": ("x + (x | g)", frame(7, slope=0)),
    "counts": ("x + a + (1 | g)", frame(9, slope=0, counts=1)),
    "sparse counts": ("x + (1 | g)", frame(10, 600, 150, slope=0, level=2.4, counts=-1.5)),
    "count slopes": ("x + (x | g)", frame(11, 600, counts=0)),
    "crossed counts": ("x + (1 | g) + (1 | item)", frame(12, 600, 100, slope=0, item=1, counts=-0.5)),
    "each row": ("x + (1 | row)", frame(13, 300, 3_000, slope=0, counts=1)),
}


def family_of(data):
    return "poisson" if data["y"].dtype.kind == "i" else "normal"


def in_r(terms, data):
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := f"{folder}/d.csv", index=False)
        Path(f"{folder}/fit.R").write_text(R_SCRIPT)
        command = ["Rscript", f"{folder}/fit.R", path, f"y ~ {terms}", family_of(data)]
        return json.loads(subprocess.check_output(command))


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(in_r(*case))}" for name, case in CASES.items())
    Path(__file__).with_name("lme4.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
