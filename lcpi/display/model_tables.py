"""The summary's tables of a model: a GLM's coefficients, or a mixture's candidates."""

import numpy as np
import pandas as pd

from lcpi._arrays import BoolArray, FloatArray
from lcpi._errors import listing
from lcpi.display.tables import SummaryTable, number
from lcpi.formula.factors import Smooth
from lcpi.inference import NORMAL_DF, coefficient_dfs, coefficient_table, has_satterthwaite, residual_df
from lcpi.linear.predictor import Coefficients
from lcpi.pipeline.fitted import FittedModel
from lcpi.random_effects import correlation_table, random_effects_table

MOST_SHRUNK = 3


def _coefficients(
    title: str, values: pd.DataFrame, gone: BoolArray, statistic: str, alpha: float, dfs: FloatArray | None
) -> SummaryTable:
    rows = []
    for (term, estimate, error, score, p, low, high), shrunk in zip(values.itertuples(), gone, strict=True):
        cells = [
            number(estimate),
            number(error),
            f"{score + 0.0:.2f}",
            "<0.001" if p < 0.001 else f"{p:.3f}",
            number(low),
            number(high),
        ]
        remark = "aliased" if np.isnan(estimate) else "shrunk to 0" if shrunk else ""
        rows.append([term, *([remark, "", "", "", "", ""] if remark else cells)])
    header = ["", "estimate", "std. error", statistic, "p", f"{50 * alpha:g}%", f"{100 - 50 * alpha:g}%"]
    if dfs is not None:
        header.insert(3, "df")
        for row, df in zip(rows, dfs, strict=True):
            row.insert(3, f"{df:.1f}" if row[2] else "")
    if gone.sum() <= MOST_SHRUNK:
        return SummaryTable(title, header, rows, values, whole="tidy()")
    # A long list of zeros is only counted.
    unsaid = {row[0] for row in rows if row[1] == "shrunk to 0"}
    rows += [[f"({len(unsaid):,} more)", "shrunk to 0", *[""] * (len(header) - 2)]] if unsaid else []
    return SummaryTable(title, header, rows, values, unsaid, "tidy()")


def random_tables(fitted: FittedModel) -> list[SummaryTable]:
    """Their standard deviations and their correlations, if the model has any."""
    random, correlations = random_effects_table(fitted), correlation_table(fitted)
    rows = [[str(term), number(sd), f"{levels:,}"] for term, sd, levels in random.itertuples()]
    gap = {term.names[0]: f", {fitted.encoder.study.describe(1)} apart" for term in fitted.encoder.drifts}
    pairs = [
        [
            str(term) + gap.get(str(term), ""),
            "" if np.isnan(value) else f"{value:z.{4 if term in gap else 2}f}",
        ]
        for term, value in correlations.itertuples()
    ]
    tables = [
        SummaryTable("Random effects", ["", "std. dev.", "levels"], rows, random),
        SummaryTable("Correlations of random effects", ["", "correlation"], pairs, correlations),
    ]
    return [table for table in tables if table.rows]


def glm_tables(fitted: FittedModel, glm: Coefficients, alpha: float) -> tuple[list[SummaryTable], list[str]]:
    tables, notes, smooths = [], [], {}
    assert fitted.description.family is not None
    titles = fitted.description.family.titles()
    for part, title in titles.items():
        layout, linear = fitted.encoder.layout(part), glm.part(part)
        values = coefficient_table(fitted, part, alpha)[~layout.smooth]
        if part == "variance" and fitted.encoder.variance is None and len(values) > 1:
            left = linear.edf[~layout.smooth].sum() - 1
            title += f" (slopes shrunk from {len(values) - 1} to {max(left, 0):.1f} degrees of freedom)"
        if len(values):
            gone = linear.edf[~layout.smooth] < 0.005
            statistic = "t" if residual_df(fitted, glm, part) < NORMAL_DF else "z"
            dfs = (
                coefficient_dfs(fitted, glm, part)[~layout.smooth]
                if has_satterthwaite(fitted, glm, part)
                else None
            )
            tables.append(_coefficients(title, values, gone, statistic, alpha, dfs))
        edf = pd.Series(linear.edf, list(layout.terms))[layout.smooth].groupby(level=0, sort=False)
        smooths[part] = edf.sum()
        aliased = [name for name, out in zip(layout.names, linear.aliased, strict=True) if out] + list(
            layout.empty_terms
        )
        if aliased and (part == "mean" or fitted.encoder.variance is not None):
            notes.append(
                f"Aliased in the {part}, as constant or collinear with earlier terms: {listing(aliased, 20)}."
            )
    tables += random_tables(fitted)
    edfs = pd.concat(smooths, axis=1, sort=False)
    if len(edfs):
        rows = [
            [term, *("" if np.isnan(edf) else f"{max(edf, 0):.1f}" for edf in row)]
            for term, *row in edfs.itertuples()
        ]
        tables.append(
            SummaryTable(
                "Smooths: effective degrees of freedom (edf)",
                ["", *(title.lower() for title in titles.values())],
                rows,
                edfs,
            )
        )
    notes += [
        f"{label} has a period of {np.ptp(spline.knots):.6g}."
        for label, factor in fitted.encoder.factors.items()
        if isinstance(factor, Smooth) and (spline := factor.smoother.margins[0]).cyclic
    ]
    scope = fitted.encoder.study.scope
    if (
        kind := "sandwich ones (HC3)"
        if glm.cov_type == "HC3"
        else scope.standard_errors(glm.cov_type == "nonrobust")
    ):
        notes.append(f"Standard errors are {kind}.")
    if has_satterthwaite(fitted, glm, "mean"):
        notes.append("The tests of the mean use Satterthwaite's degrees of freedom (df).")
    return tables, notes + scope.serial_correlation(glm.mean.drifts)


def candidate_table(fitted: FittedModel) -> SummaryTable:
    trials = sorted(fitted.description.trials, key=lambda trial: (-trial.weight, -trial.score))
    names = [
        f"{trial.learner}, {'' if trial.scale == 'as is' else trial.scale + ' scale, '}{trial.noise}"
        for trial in trials
    ]
    values = pd.DataFrame(
        {"weight": [trial.weight for trial in trials], "score": [trial.score for trial in trials]}, names
    )
    rows = [
        [name, f"{weight:.2f}" if weight else "0", f"{score:.3f}"]
        for name, weight, score in values.itertuples()
    ]
    return SummaryTable(
        "Candidates (score: mean held-out log density)", ["", "weight", "score"], rows, values
    )
