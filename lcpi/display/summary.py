"""The tables and notes of `Results.summary`, and the row of `Results.glance`."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd

from lcpi._errors import counted, listing
from lcpi.data.lengths import PERCENT
from lcpi.data.scope import Facts
from lcpi.densities.transformed import Asinh
from lcpi.display.headline import headline, threshold_facts, threshold_text
from lcpi.display.model_tables import candidate_table, glm_tables, random_tables
from lcpi.display.notes import sorted_notes
from lcpi.display.opening import has_groups, opening
from lcpi.display.tables import Prose, Summary, SummaryTable, amount, number, percent
from lcpi.display.view import ResultsView, response_unit
from lcpi.inference import criteria
from lcpi.pipeline.fitted import FittedModel
from lcpi.rules.rule import Rule
from lcpi.validation.statistics import SummaryStatistics


def _model_facts(fitted: FittedModel) -> Facts:
    model, encoder = fitted.description, fitted.encoder
    noise = model.noise
    if model.trials:
        noise = f"mixture of {sum(trial.weight > 0 for trial in model.trials)} of the {len(model.trials)} candidates"
    if model.transform is not None:
        unit = f" / {number(model.transform.unit)}" if isinstance(model.transform, Asinh) else ""
        noise += f", for {model.transform.name}({encoder.response.label}{unit})"
    return [
        ["Formula", encoder.formula],
        ["Variance", encoder.variance or model.variance],
        ["Learner", model.learner + ("" if model.converged else "; DID NOT CONVERGE")],
        ["Noise", noise + ("; widened for the uncertainty of the estimates" if model.predictive else "")],
    ]


def _value_facts(fitted: FittedModel, rule: Rule, statistics: SummaryStatistics) -> Facts:
    model, facts = fitted.description, []
    if model.discrete:
        heaps = f"; heaps at {listing(model.heaps, 8)}" if model.heaps else ""
        values = (
            f"successes out of {fitted.encoder.trials_name}" if fitted.encoder.trials else "whole numbers"
        )
        length = "; a set's length is its number of values" if rule.set_family.side == "both" else ""
        facts.append(["Response", f"{values}{length}{heaps}"])
    if (censoring := fitted.encoder.censoring) is not None:
        count, used = fitted.row_counts.censored, fitted.row_counts.used
        how = {"right": "on the right", "left": "on the left", "interval2": "to an interval"}[censoring.kind]
        facts.append(
            [
                "Censored",
                f"{counted(count)} ({percent(count / used)}), {how}; all figures are for the true values",
            ]
        )
    if not np.isnan(statistics.dispersion):
        facts.append(
            [
                "Dispersion",
                f"{statistics.dispersion:.2f} (the variance seen, over that of the law; Pearson's)",
            ]
        )
    if model.piles:
        each = (
            f"{value:g} ({percent(rows / (fitted.row_counts.sampled or fitted.row_counts.used))} of rows)"
            for value, rows in model.piles.items()
        )
        facts.append(["Point masses", f"{', '.join(each)}; the tables below are for the other rows"])
    return facts


def _study_facts(fitted: FittedModel, rule: Rule) -> Facts:
    study = fitted.encoder.study
    facts = study.scope.facts(has_groups(fitted))
    if rule.updates is not None:
        reach = "the target is held as far ahead as the batches reached, whatever horizon= was"
        facts = [[name, f"{study.time}; {reach}" if name == "Time" else text] for name, text in facts]
    if (censoring := fitted.encoder.censoring) is not None and censoring.entry is not None:
        whose = "rows that are followed from time 0, and have predictors like those of the rows that entered"
        facts.append(["Late entry", f"allowed for in the fit; the figures are for {whose}"])
    if study.sampling_weights is not None:
        unweighted = "; the unlabeled rows have none" if rule.unlabeled_weight is None else ""
        facts.append(
            [
                "Sampling weights",
                f"{study.sampling_weights}; {study.effective_rows:,.0f} effective rows{unweighted}",
            ]
        )
    if study.var_weights is not None:
        facts.append(["Variance weights", f"{study.var_weights}, by which each row's variance is divided"])
    return facts


def _limit_facts(fitted: FittedModel, rule: Rule) -> Facts:
    target = rule.target
    unit = response_unit(fitted, rule)
    given = []
    if target.bounds:
        ends = (amount(end, unit) if unit.name and end is not None else str(end) for end in target.bounds)
        given.append(f"bounds = ({', '.join(ends)})")
    for name in ("min_length", "max_length"):
        if limit := getattr(target, name):
            given.append(f"{name} = {amount(limit, PERCENT if name in target.relative else unit)}")
    if target.min_probability:
        given.append(f"min_probability = {number(target.min_probability)}")
    return [["Limits", ", ".join(given)]] if given else []


def _row_facts(fitted: FittedModel, rule: Rule) -> Facts:
    row_counts, target = fitted.row_counts, rule.target
    facts = [["Rows used", f"{row_counts.used:,} of {row_counts.rows:,}"]]
    missing = ", ".join(
        f"{name} ({count:,})"
        for name, count in sorted(row_counts.missing.items(), key=lambda item: -item[1])[:6]
    )
    facts += [
        [
            "Rows dropped",
            f"{row_counts.incomplete:,} with a missing predictor" if row_counts.incomplete else "0",
        ]
    ]
    facts += (
        [["Without a response", f"{row_counts.without_response:,}"]] if row_counts.without_response else []
    )
    if row_counts.outside_study:
        facts.append(
            ["Left out of the fit", f"{row_counts.outside_study:,} with no cluster, time or sampling weight"]
        )
    if row_counts.filled:
        counts = Counter({name: fill.rows for name, fill in fitted.encoder.fills.items() if fill.rows})
        each = ", ".join(f"{name} ({count:,})" for name, count in counts.most_common(6))
        facts.append(["Rows with a filled value", f"{row_counts.filled:,}: {each}"])
    facts += [["Held out of the fit", f"{row_counts.held_out:,}"]] if row_counts.held_out else []
    facts += [["Missing values", missing]] if missing else []
    source = "from their own frame" if rule.unlabeled_given else "from the data"
    source += ", moved ahead in time" if fitted.encoder.drifts and not rule.unlabeled_given else ""
    if rule.updates is not None:
        source = (
            f"from the latest batch{' of each group' if target.by else ''}, which the mean length describes"
        )
    dropped = f"; {rule.unlabeled_dropped:,} dropped" if rule.unlabeled_dropped else ""
    facts.append(["Unlabeled rows", f"{rule.unlabeled_rows.sum():,} {source}{dropped}"])
    if rule.calibration_rows:
        dropped = f"; {rule.calibration_dropped:,} dropped" if rule.calibration_dropped else ""
        facts.append(["Calibration rows", f"{rule.calibration_rows:,}{dropped}"])
    facts += _limit_facts(fitted, rule)
    if target.importance is not None:
        facts.append(["Importance", f"{target.importance}; each coverage is still a plain share of the rows"])
    if grid := target.resolved_grid(fitted.largest_response):
        points = (
            f"{grid.points:,} points"
            if target.length or target.two_stage
            else "no sum over points under a coverage"
        )
        clip = ", variance clipped" if grid.clip_variance else ""
        facts.append(
            ["The paper's grid", f"±{number(grid.bound or 0)}, {points}, jitter {grid.jitter:g}{clip}"]
        )
    return facts


def _groups(rule: Rule, statistics: SummaryStatistics) -> SummaryTable:
    n, _, covered = (np.zeros((3, len(rule.groups))) if statistics.tallies is None else statistics.tallies)[
        :3
    ]
    columns = {
        "rows": rule.unlabeled_rows,
        "threshold": np.exp(rule.log_threshold),
        "mean_length": rule.mean_length,
    }
    columns |= {"std_error": rule.mean_length_se, "empty_share": rule.empty_share}
    values = pd.DataFrame(columns | {"coverage": covered / np.where(n > 0, n, np.nan)}, list(rule.groups))
    rows = [
        [
            str(group),
            f"{rows:,}",
            threshold_text(level),
            amount(length, rule.unit),
            number(se / rule.unit.size, 2),
            percent(empty),
            percent(coverage),
        ]
        for (group, rows, _, length, se, empty, coverage), level in zip(
            values.itertuples(), rule.log_threshold, strict=True
        )
    ]
    header = [str(rule.target.by), "rows", "λ", "mean length", "std. error", "empty", "CV coverage"]
    return SummaryTable("Groups", header, rows, values)


def _model_and_rows(fitted: FittedModel, rule: Rule, statistics: SummaryStatistics) -> SummaryTable:
    counts = fitted.row_counts
    other_unlabeled = rule.unlabeled_given or rule.unlabeled_dropped or rule.updates is not None
    applies = {
        "Rows dropped": counts.incomplete,
        "Unlabeled rows": other_unlabeled or counts.without_response or fitted.encoder.drifts,
        "Calibration rows": rule.calibration != "cross-fitted",
    }
    facts = _model_facts(fitted) + _value_facts(fitted, rule, statistics) + _study_facts(fitted, rule)
    facts += _row_facts(fitted, rule) + threshold_facts(rule)
    return SummaryTable("Model and rows", None, facts, unsaid={name for name in applies if not applies[name]})


def details(view: ResultsView, alpha: float = 0.05) -> list[SummaryTable | Prose]:
    """All that follows the opening."""
    fitted, rule, statistics = view.fitted, view.rule, view.statistics
    glm = fitted.model.coefficients()
    tables, on_tables = (random_tables(fitted), []) if glm is None else glm_tables(fitted, glm, alpha)
    suggestions, findings = sorted_notes(fitted, rule, statistics)
    return [
        headline(fitted, rule, statistics, alpha),
        Prose(suggestions, "What to try", "{}. "),
        *([_groups(rule, statistics)] if rule.groups else []),
        _model_and_rows(fitted, rule, statistics),
        *tables,
        *([candidate_table(fitted)] if fitted.description.trials else []),
        Prose(findings + on_tables, "Notes", "* "),
    ]


def summarise(view: ResultsView, alpha: float = 0.05) -> Summary:
    paragraphs = opening(view.fitted, view.rule, view.statistics).splitlines()
    return Summary([Prose(paragraphs), *details(view, alpha)])


def compact(fitted: FittedModel, rule: Rule) -> Summary:
    """What results show in a cell. It needs no cross-validation."""
    first = headline(fitted, rule, None, 0.05)
    model = _model_facts(fitted)
    counts = fitted.row_counts
    rows = f"{counts.used:,} of {counts.rows:,} used"
    rows += f"; {rule.unlabeled_rows.sum():,} unlabeled" if rule.unlabeled_given else ""
    facts = [model[0], ["Model", f"{model[2][1]}; noise: {model[3][1]}"], *first.rows, ["Rows", rows]]
    notes = ["summary() gives the cross-validated coverage."] if rule.updates is None else []
    return Summary([replace(first, rows=facts), Prose(notes)])


def glance(view: ResultsView) -> pd.DataFrame:
    """The summary's figures as one row."""
    fitted, rule, performance = view.fitted, view.rule, view.statistics.performance
    low, high = view.statistics.interval()
    aic, bic = criteria(fitted, view.statistics.llf)
    row = {
        "target_length": rule.target.length or np.nan,
        "target_coverage": rule.target.coverage or np.nan,
        "threshold": np.nan if rule.groups else float(np.exp(rule.log_threshold[0])),
        "mean_length": rule.overall_length,
        "mean_length_se": rule.overall_se,
        "empty_share": rule.overall_empty_share,
        "coverage": performance.coverage,
        "coverage_low": low,
        "coverage_high": high,
        "constant_width_coverage": performance.constant,
        "nobs": fitted.row_counts.used,
        "n_unlabeled": int(rule.unlabeled_rows.sum()),
        "llf": view.statistics.llf,
        "aic": aic,
        "bic": bic,
        "converged": bool(fitted.description.converged),
    }
    return pd.DataFrame([row])
