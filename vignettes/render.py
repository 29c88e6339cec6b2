"""Run every notebook from a clean kernel and write it as HTML. With --in-place, also store its outputs."""

import os
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import nbformat
from nbconvert import HTMLExporter
from nbconvert.preprocessors import ExecutePreprocessor

HERE = Path(__file__).resolve().parent
OUTPUT = HERE.parent / "build" / "vignettes"


def render(path):
    notebook = nbformat.read(path, as_version=4)
    runner = ExecutePreprocessor(timeout=1_800, kernel_name="python3", record_timing=False)
    runner.preprocess(notebook, {"metadata": {"path": str(OUTPUT)}})
    for cell in notebook.cells:  # progress bars and the kernel's file names mean nothing to a reader
        if cell.cell_type == "code":
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    html, _ = HTMLExporter(exclude_input_prompt=True, exclude_output_prompt=True).from_notebook_node(notebook)
    (OUTPUT / path.with_suffix(".html").name).write_text(html, encoding="utf-8")
    if "--in-place" in sys.argv:
        nbformat.write(notebook, path)
    return path.name


if __name__ == "__main__":
    OUTPUT.mkdir(parents=True, exist_ok=True)
    os.environ["PATH"] = str(Path(sys.executable).parent) + os.pathsep + os.environ["PATH"]
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    chosen = [Path(name) for name in sys.argv[1:] if name.endswith(".ipynb")] or sorted(HERE.glob("*.ipynb"))
    with ProcessPoolExecutor(2) as pool:
        for name in pool.map(render, chosen):
            print("rendered", name)
