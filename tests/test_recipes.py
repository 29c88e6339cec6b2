"""The recipes of docs/architecture.md, followed on a copy of the package. `recipes/checks.py` tests the result."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


def follow(language, code, root):
    """A block starts with its file's path. It is the whole file, or a diff that adds a line after another."""
    comment, body = code.split("\n", 1)
    path = root / comment.removeprefix("# ")
    if language == "diff":
        before, added = (line[1:] + "\n" for line in body.splitlines())
        text = path.read_text(encoding="utf-8")
        assert text.count(before) == 1
        body = text.replace(before, before + added)
    path.write_text(body, encoding="utf-8")


@pytest.mark.slow
def test_the_new_family_term_and_learner_work(tmp_path):
    shutil.copytree(ROOT / "lcpi", tmp_path / "lcpi")
    shipped, table = Path("lcpi/formula/cyclic.py"), tmp_path / "lcpi/formula/factors.py"
    (tmp_path / shipped).unlink()
    table.write_text(table.read_text(encoding="utf-8").replace('    "cc": "cyclic",\n', ""), encoding="utf-8")
    shutil.copy(ROOT / "tests" / "recipes" / "checks.py", tmp_path / "test_checks.py")
    manual = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    for language, code in re.findall(r"```(py|diff)\n(.*?)```", manual, re.DOTALL):
        follow(language, code, tmp_path)
    assert (tmp_path / shipped).read_bytes() == (ROOT / shipped).read_bytes()
    command = [sys.executable, "-m", "pytest", "-q", "-W", "error::RuntimeWarning", "test_checks.py"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout
