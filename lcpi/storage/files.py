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


def _copy_access(source: Path, draft: Path) -> None:
    """Give the draft the file's group and permissions. If the group cannot be kept, the new one gets none."""
    access = source.stat()
    mode = access.st_mode
    if hasattr(os, "chown") and draft.stat().st_gid != access.st_gid:
        try:
            os.chown(draft, -1, access.st_gid)
        except OSError:
            mode &= ~0o070
    draft.chmod(mode)


@contextmanager
def replacing(path: FileName) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only once it is completely written."""
    target = as_path(path).resolve()
    if target.is_dir() or not target.parent.is_dir():
        problem = "it is a folder" if target.is_dir() else "its folder does not exist"
        raise LcpiError(f"cannot write {os.fspath(path)!r}: {problem}.")
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        # The draft of an existing file is the owner's alone until it is whole.
        mode = target.stat().st_mode & 0o600 if target.exists() else 0o666
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            _copy_access(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)
