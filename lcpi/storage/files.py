"""Writing a file so that a failure leaves the older one whole."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from lcpi._errors import LcpiError

FileName = str | os.PathLike[str]


def as_path(path: FileName) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise LcpiError(f"path must be a file name, not {type(path).__name__}.")
    return Path(path).expanduser()


@contextmanager
def replacing(path: FileName) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only once it is completely written."""
    target = as_path(path).resolve()
    if target.is_dir() or not target.parent.is_dir():
        problem = "it is a folder" if target.is_dir() else "its folder does not exist"
        raise LcpiError(f"cannot write {os.fspath(path)!r}: {problem}.")
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)
