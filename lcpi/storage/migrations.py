"""Bringing a file of an earlier format version up to the current one.

A migration edits the file's list of objects (docs/saved-models.md) before any of them is built. It is
written against tags and field names as text, so that it keeps working whatever becomes of the classes.
"""

from collections.abc import Callable
from typing import TypeAlias

Json: TypeAlias = "bool | int | float | str | list[Json] | dict[str, Json] | None"
Objects: TypeAlias = list[dict[str, Json]]

# The first turns version 1 into version 2, and so on.
MIGRATIONS: list[Callable[[Objects], None]] = []
FORMAT_VERSION = len(MIGRATIONS) + 1


def migrate(objects: Objects, version: int) -> None:
    """Pass the objects of a file through one migration for each version since its own."""
    if version not in range(1, FORMAT_VERSION + 1):
        raise ValueError(f"there is no format version {version!r}")
    for migration in MIGRATIONS[version - 1 :]:
        migration(objects)
