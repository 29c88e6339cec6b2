"""The names, signatures and columns of every release. Add to these tables, and never take from them."""

import inspect
import re

import pytest

import lcpi
from lcpi import simulate
from tests.helpers import make_frame

RULE_OPTIONS = [
    "unlabeled",
    "bounds",
    "min_length",
    "max_length",
    "by",
    "calibration",
    "two_stage",
    "grid",
    "min_probability",
    "window",
    "importance",
]
SIGNATURES = {
    "fit": (
        "formula, data, *, length=None, coverage=None, variance=None, unlabeled=None, learner='glm', "
        "family=None, transform=None, bounds=None, min_length=0, max_length=None, by=None, "
        "calibration=None, two_stage=False, grid=None, missing='drop', rng=0, cluster=None, time=None, "
        "sampling_weights=None, var_weights=None, min_probability=None, predictive=False, cov_type=None, "
        "discrete=False, n_jobs=None, horizon=None, trials=None, window=None, importance=None, since=None"
    ),
    "load": "path, trusted=False",
    "compare": "models, data=None",
    "Estimator": "model, prefit=False, law=None",
    "Results.distribution": "self, data=None",
    "Results.predict_quantiles": "self, data=None, q=(0.05, 0.5, 0.95), *, timedelta=False",
    "Results.z_scores": "self, data=None",
    "Results.wald_test_terms": "self",
    "Grid": "bound=None, points=100, jitter=1e-05, clip_variance=False",
    "Window": "step=None, widths=None, side='both', minimize='distance', miss_costs=(1, 1)",
    "Results.predict": "self, data=None, probability=False, *, timedelta=False",
    "Results.predict_sets": "self, data=None, *, timedelta=False",
    "Results.covers": "self, data",
    "Results.evaluate": "self, data=None, *, by=None",
    "Results.tradeoff": "self, lengths=None, data=None",
    "Results.calibrate": "self, *, length=None, coverage=None, "
    + ", ".join(f"{name}=<same>" for name in RULE_OPTIONS),
    "Results.summary": "self, alpha=0.05",
    "Results.tidy": "self, alpha=0.05",
    "Results.glance": "self",
    "Results.ranef": "self",
    "Results.conf_int": "self, alpha=0.05",
    "Results.cov_params": "self",
    "Results.oracle_diagnostics": "self, model",
    "Results.plot": "self, x=None, *, ax=None, data=None, oracle=None, at=None, facet=None, quantiles=None",
    "Results.plot_tradeoff": "self, lengths=None, data=None, *, ax=None",
    "Results.plot_diagnostics": "self, *, fig=None",
    "Results.plot_terms": "self, columns=None, *, fig=None",
    "Results.report": "self, path",
    "Results.save": "self, path",
    "simulate.paper_model": "d=1",
    "simulate.Model": "predictors, mean, sd, noise=None",
    "simulate.Model.sample": "self, n, rng=0",
    "simulate.Model.oracle": "self, length=None, *, coverage=None",
    "simulate.study": (
        "model, methods, *, lengths=None, coverages=None, n=500, n_unlabeled=100, n_test=1000, repeats=100, "
        "n_jobs=None, rng=0, progress=True"
    ),
}
PREDICTIONS = "fit sd lower upper length pieces extrapolated"
COVERAGE = "coverage coverage_low coverage_high"
DISTANCES = "mean_length error_rate oracle_error_rate risk excess_risk symmetric_difference"
COMPARED = ["mean_length", "coverage", "log_score"]
COLUMNS = {
    "res.predict()": PREDICTIONS,
    "res.predict(probability=True)": f"{PREDICTIONS} probability",
    "res.wald_test_terms()": "component term df statistic p_value",
    "lcpi.compare({'a': res})": " ".join([*COMPARED, *(f"{name}_diff {name}_diff_se" for name in COMPARED)]),
    "res.predict_sets()": "row lower upper",
    "res.evaluate()": f"n mean_length {COVERAGE} error_rate empty_share",
    "res.evaluate(data)": f"n mean_length {COVERAGE} error_rate empty_share",
    "res.tradeoff()": f"length threshold {COVERAGE} model_coverage constant_width_coverage empty_share",
    "res.tidy()": "component term estimate std_error statistic p_value conf_low conf_high",
    "res.glance()": (
        f"target_length target_coverage threshold mean_length mean_length_se empty_share {COVERAGE} "
        "constant_width_coverage nobs n_unlabeled llf aic bic converged"
    ),
    "res.oracle_diagnostics(model)": DISTANCES,
    "model.oracle(1.0).predict(data)": PREDICTIONS,
    "simulate.study(model, {'a': {'formula': 'y ~ .'}}, lengths=1, repeats=1)": (
        f"method n n_unlabeled n_test length coverage repeat {DISTANCES} empty_share"
    ),
}


def spelt(parameter):
    return parameter.name + ("" if parameter.default is parameter.empty else f"={parameter.default!r}")


@pytest.mark.parametrize("name", SIGNATURES)
def test_every_released_call_still_binds(name):
    """A later release may add an option with a default, after the released positional ones."""
    parameters = list(inspect.signature(eval(f"lcpi.{name}")).parameters.values())
    positional, _, named = (part.strip(", ") for part in SIGNATURES[name].partition("*"))
    positional, named = re.split(r", (?=[a-z])", positional), named.split(", ") if named else []
    first, rest = parameters[: len(positional)], parameters[len(positional) :]
    assert [spelt(parameter) for parameter in first] == positional
    assert all(parameter.kind is parameter.POSITIONAL_OR_KEYWORD for parameter in first)
    assert set(named) <= {spelt(parameter) for parameter in rest}
    assert all(parameter.default is not parameter.empty for parameter in rest)


@pytest.mark.parametrize("call", COLUMNS)
def test_every_released_table_keeps_its_columns(call):
    model = simulate.paper_model()
    data = model.sample(100)
    names = {"res": lcpi.fit("y ~ x1", data, length=1), "data": data, "model": model, "simulate": simulate}
    assert list(eval(call, names | {"lcpi": lcpi}).keys()) == COLUMNS[call].split()


def test_what_is_returned_keeps_its_attributes():
    res = lcpi.fit("y ~ x", make_frame(), length=2)
    summary, oracle = res.summary(), simulate.paper_model().oracle(1.0)
    assert all(isinstance(getattr(summary, f"as_{form}")(), str) for form in ("text", "html", "latex"))
    assert all(table.ndim == 2 for table in summary.tables)
    for name in ("threshold", "log_threshold", "mean_length", "error_rate", "empty_share"):
        assert isinstance(getattr(oracle, name), float)
    assert list(res.conf_int().columns) == [0, 1]
    assert [str(dtype) for dtype in res.predict().dtypes] == ["float64"] * 5 + ["Int64", "bool"]
    assert isinstance(res.threshold, float) and list(res.calibrate(by="g").threshold.index) == list("abc")


def test_errors_and_warnings_keep_their_ancestry():
    assert issubclass(lcpi.LcpiError, ValueError) and issubclass(lcpi.LcpiWarning, UserWarning)
    assert issubclass(lcpi.EmptyIntervalWarning, lcpi.LcpiWarning)
    assert issubclass(lcpi.ConvergenceWarning, lcpi.LcpiWarning)
