"""Simulation: known models, their oracles, and repeated experiments."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd

from lcpi._checks import as_list, count_of, draw_seed, is_number, one_target
from lcpi._errors import LcpiError, collecting_warnings, listing, warn
from lcpi._parallel import with_settings
from lcpi._progress import advancing, working
from lcpi._records import UserObject, UserValue
from lcpi.api import fit
from lcpi.formula.syntax import caller_names, carrying
from lcpi.oracle.model import MEASURES, Model, paper_model
from lcpi.results import Results
from lcpi.validation.oracle_distance import check_model, mean_distances

__all__ = ["Model", "paper_model", "study"]

_SET_BY_STUDY = ("data", "length", "coverage", "unlabeled", "rng")


def __dir__() -> list[str]:
    return list(__all__)


@dataclass(frozen=True)
class _Experiment:
    """One repeat's work. Every method and target sees the same rows, so their differences are paired."""

    model: Model
    methods: Mapping[str, Mapping[str, UserValue]]
    names: Mapping[str, UserValue]
    targets: list[tuple[float | None, float | None, float]]  # length, coverage, the oracle's log λ
    unlabeled_sizes: list[int]
    n_test: int
    seed: int

    def sample(self, size: int, *key: int) -> pd.DataFrame:
        return self.model.sample(size, np.random.default_rng([self.seed, size, *key]))

    def run(self, n: int, repeat: int) -> tuple[list[dict[str, UserValue]], list[str]]:
        """The rows of the table, and the warnings."""
        test, rows = self.sample(self.n_test, repeat, 1), []
        with carrying(self.names), collecting_warnings() as warnings, working(0, "", show=False):
            for method in self.methods:
                for setting, results, level in self.fits(method, n, repeat):
                    check_model(results._fitted, results._rule, self.model)
                    found = mean_distances(results._fitted, results._rule, self.model, test, level)
                    rows.append(setting | dict(zip([*MEASURES, "empty_share"], found, strict=True)))
        return rows, [str(warning) for warning in warnings]

    def fits(self, method: str, n: int, repeat: int) -> Iterator[tuple[dict[str, UserValue], Results, float]]:
        """The results at each setting, from one fit; or two, since a calibration share changes the fit."""
        options, data = self.methods[method], self.sample(n, repeat, 0)
        fitted: dict[bool, Results] = {}
        for size in self.unlabeled_sizes:
            unlabeled = self.sample(size, repeat, 2).drop(columns="y")
            labeled = self.sample(size, repeat, 3)
            for length, coverage, level in self.targets:
                rule: dict[str, UserValue] = {"length": length, "coverage": coverage, "unlabeled": unlabeled}
                rule["two_stage"] = coverage is not None and options.get("two_stage", False)
                rule["calibration"] = None if coverage is None else options.get("calibration", labeled)
                try:
                    if (share := is_number(rule["calibration"])) in fitted:
                        results = fitted[share].calibrate(**rule)
                    else:
                        seed = np.random.default_rng([self.seed, n, repeat])
                        results = fitted[share] = fit(data=data, rng=seed, **{**options, **rule})
                except LcpiError as error:
                    raise LcpiError(f"method {method!r} at n={n}, n_unlabeled={size}: {error}") from None
                sizes = {"method": method, "n": n, "n_unlabeled": size, "n_test": self.n_test}
                yield sizes | {"length": length, "coverage": coverage, "repeat": repeat}, results, level


def _run(experiment: UserObject, n: int, repeat: int) -> tuple[list[dict[str, UserValue]], list[str]]:
    return experiment.value.run(n, repeat)


def _check(model: object, methods: object, has_coverages: bool) -> None:
    if not isinstance(model, Model):
        raise LcpiError(f"model must be an lcpi.simulate.Model, not {type(model).__name__}.")
    if not (
        isinstance(methods, Mapping)
        and methods
        and all(isinstance(m, Mapping) and "formula" in m for m in methods.values())
    ):
        raise LcpiError('methods must map names to options of fit, as in {"glm": dict(formula="y ~ .")}.')
    for name, options in methods.items():
        if taken := [option for option in options if option in _SET_BY_STUDY]:
            raise LcpiError(f"method {name!r} sets {listing(taken)}, which the study sets. Remove that.")
        if not has_coverages and (options.get("two_stage") or options.get("calibration") is not None):
            raise LcpiError(f"method {name!r} sets two_stage or calibration, which need coverages=.")


def study(
    model: Model,
    methods: Mapping[str, Mapping[str, UserValue]],
    *,
    lengths: float | Sequence[float] | None = None,
    coverages: float | Sequence[float] | None = None,
    n: int | Sequence[int] = 500,
    n_unlabeled: int | Sequence[int] = 100,
    n_test: int | Sequence[int] = 1000,
    repeats: int = 100,
    n_jobs: int | None = None,
    rng: int | np.random.Generator | None = 0,
    progress: bool = True,
) -> pd.DataFrame:
    """Repeat an experiment: draw data, fit each method, and measure its sets against the truth.

    Parameters
    ----------
    model : Model
        The truth.
    methods : dict
        Maps a name to options of `lcpi.fit`, among them ``formula``.
    lengths, coverages : float or list of float, optional
        The targets; give either or both.
    n : int or list of int, default 500
        The number of labeled rows.
    n_unlabeled : int or list of int, default 100
        The number of rows on which λ is found: unlabeled ones for a length, and labeled ones for a coverage
        unless the method sets ``calibration``.
    n_test : int or list of int, default 1000
        The number of fresh predictor rows on which the sets are measured. The integrals over y are exact.
    repeats : int, default 100
        How many times to repeat each setting.
    n_jobs : int, optional
        As in joblib, whose active back end is used, Dask's among them. The numbers do not depend on it.
    rng : int or numpy.random.Generator, default 0
        The source of every random step.
    progress : bool, default True
        Show a progress bar if the study is slow.

    Returns
    -------
    DataFrame
        One row for each method, setting and repeat: ``method``, ``n``, ``n_unlabeled``, ``n_test``, the target
        ``length`` or ``coverage``, ``repeat``, the figures of `lcpi.Results.oracle_diagnostics`, and
        ``empty_share``.

    Examples
    --------
    >>> from lcpi import simulate
    >>> methods = {"linear": dict(formula="y ~ .")}
    >>> runs = simulate.study(simulate.paper_model(d=5), methods, lengths=[1, 2], repeats=5)
    >>> runs.groupby("length")["error_rate"].mean().round(1).tolist()
    [0.5, 0.2]
    """
    import joblib

    wanted = [one_target(length, None) for length in as_list(lengths)]
    wanted += [one_target(None, coverage) for coverage in as_list(coverages)]
    _check(model, methods, coverages is not None)
    sizes = {"n": n, "n_unlabeled": n_unlabeled, "n_test": n_test}
    labeled, unlabeled, tested = (
        [count_of(size, name) for size in as_list(given)] for name, given in sizes.items()
    )
    if not (wanted and labeled and unlabeled and tested):
        raise LcpiError("a study needs lengths= or coverages=, and at least one of each size.")
    if n_jobs is not None and (not isinstance(n_jobs, int | np.integer) or n_jobs == 0):
        raise LcpiError(f"n_jobs must be a number of workers, or -1 for all, not {n_jobs!r}.")
    visible = caller_names()
    text = " ".join(
        str(options.get(part)) for options in methods.values() for part in ("formula", "variance")
    )
    names = {name: visible[name] for name in re.findall(r"\w+", text) if name in visible}
    targets = [
        (length, coverage, model.oracle(length, coverage=coverage).log_threshold)
        for length, coverage in wanted
    ]
    seed = draw_seed(rng)
    jobs = list(product(tested, labeled, range(count_of(repeats, "repeats"))))
    experiments = {
        size: _Experiment(model, methods, names, targets, unlabeled, size, seed) for size in tested
    }
    # As a UserObject it travels by cloudpickle, which can carry lambdas to any back end.
    tasks = (
        joblib.delayed(with_settings(_run))(UserObject("the study", experiments[size]), *job)
        for size, *job in jobs
    )
    streams = getattr(joblib.parallel.get_active_backend()[0], "supports_return_generator", False)
    with working(len(jobs), "simulating", progress):
        runs = list(
            advancing(joblib.Parallel(n_jobs=n_jobs, return_as="generator" if streams else "list")(tasks))
        )
    if warned := [messages[0] for _, messages in runs if messages]:
        warn(f"{len(warned):,} of the {len(runs):,} repeats gave warnings. The first: {warned[0]}")
    table = pd.DataFrame([row for rows, _ in runs for row in rows])
    return table.astype({"length": float, "coverage": float})
