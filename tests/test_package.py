"""The package as a whole: its layers, its public names, its imports and its documents."""

import ast
import graphlib
import inspect
import subprocess
import sys
from pathlib import Path

import lcpi
from lcpi.families.table import FAMILIES

ROOT = Path(__file__).parent.parent
STAGES = """densities data formula samples families linear trees learners models sets rules oracle pipeline
    large validation random_effects inference storage display arguments
    results api simulate""".split()  # noqa: SIM905
ONLY_IN = {
    "patsy": ["formula"],
    "sklearn": ["trees", "learners"],
    "statsmodels": ["learners"],
    "matplotlib": ["display"],
    "dask": ["pipeline"],
}


MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): ast.parse(path.read_text(encoding="utf-8"))
    for path in (ROOT / "lcpi").rglob("*.py")
    if path.name != "__init__.py"
}


def imported(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_each_stage_imports_only_from_those_above_it():
    def rank(name):
        return -1 if name.startswith("_") else STAGES.index(name)

    for module, tree in MODULES.items():
        stage = module.split(".")[1]
        for_types = {name for node in tree.body if isinstance(node, ast.If) for name in imported(node)}
        for name in imported(tree):
            package, *inside = name.split(".")
            assert package != "lcpi" or rank(inside[0]) <= rank(stage), (module, name)
            assert stage in ONLY_IN.get(package, [stage]) or name in for_types, (module, name)


def test_the_tests_have_a_folder_for_each_of_the_packages():
    for package in (ROOT / "lcpi").glob("*/__init__.py"):
        assert list((ROOT / "tests" / package.parent.name).glob("test_*.py")), package.parent.name


def test_only_the_plan_compares_a_familys_name():
    for module, tree in MODULES.items():
        # A migration reads the names in old files, and the oracle those of SciPy's laws.
        if not module.startswith(
            ("lcpi.families", "lcpi.models.plan", "lcpi.storage.migrations", "lcpi.oracle")
        ):
            compared = [
                node for test in ast.walk(tree) if isinstance(test, ast.Compare) for node in ast.walk(test)
            ]
            assert not {node.value for node in compared if isinstance(node, ast.Constant)} & set(FAMILIES), (
                module
            )


def test_no_modules_import_each_other():
    """Imports inside functions, and those for types alone, count too."""
    graph = {
        module: {
            other for name in imported(tree) for other in (name, name.rpartition(".")[0]) if other in MODULES
        }
        for module, tree in MODULES.items()
    }
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


def test_the_public_names_are_these_and_are_documented():
    """Released names stay for good: add to these lists, and never take from them."""
    errors = "ConvergenceWarning EmptyIntervalWarning LcpiError LcpiWarning"
    results = """aic bic bse calibrate conf_int converged cov_params covers evaluate fittedvalues glance llf
        log_threshold mean_glm mean_length mean_length_se n_unlabeled nobs oracle_diagnostics params plot
        plot_diagnostics plot_terms plot_tradeoff predict predict_sets pvalues report resid resid_pearson
        update ranef distribution predict_quantiles z_scores wald_test_terms
        save summary threshold tidy tradeoff variance_bse variance_glm variance_params"""
    expected = {
        lcpi: f"{errors} Estimator Grid Results Window compare fit load simulate",
        lcpi.Results: results,
        lcpi.simulate: "Model paper_model study",
        lcpi.simulate.Model: "oracle sample",
    }
    manual = (ROOT / "docs" / "interface.md").read_text(encoding="utf-8")
    for owner, names in expected.items():
        assert {name for name in dir(owner) if not name.startswith("_")} == set(names.split())
        for name in names.split():
            assert inspect.getdoc(getattr(owner, name)) and name in manual, name


def test_heavy_libraries_load_on_first_use():
    heavy = "{'sklearn', 'matplotlib', 'statsmodels', 'tqdm', 'dask', 'joblib', 'scipy.stats'}"
    script = f"""import sys, lcpi
lcpi.fit("y ~ .", lcpi.simulate.paper_model().sample(50), length=1).predict()
print({heavy} & set(sys.modules))"""
    assert (
        subprocess.run(
            [sys.executable, "-c", script], capture_output=True, text=True, cwd=ROOT
        ).stdout.strip()
        == "set()"
    )
