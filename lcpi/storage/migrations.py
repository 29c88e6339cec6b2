"""Bringing a file of an earlier format version up to the current one.

A migration edits the file's list of objects (docs/saved-models.md) before any of them is built. It is
written against tags and field names as text, so that it keeps working whatever becomes of the classes.
"""

from collections.abc import Callable, Iterator
from typing import TypeAlias

Json: TypeAlias = "bool | int | float | str | list[Json] | dict[str, Json] | None"
Objects: TypeAlias = list[dict[str, Json]]


def _fields(objects: Objects, tag: str) -> Iterator[dict[str, Json]]:
    """The fields of each record with that tag."""
    for entry in objects:
        if entry.get("record") == tag and isinstance(fields := entry["fields"], dict):
            yield fields


def _to_version_2(objects: Objects) -> None:
    for tag, old, new in (
        ("rule", "request", "target"),
        ("rule", "nest", "set_family"),
        ("fitted", "account", "row_counts"),
        ("saved", "assessment", "statistics"),
        ("flexible", "centre", "correction"),
    ):
        for fields in _fields(objects, tag):
            fields[new] = fields.pop(old)
    for fields in _fields(objects, "model"):
        fields["family"] = str(fields["noise"]).split()[0]  # as in "t with 4 degrees of freedom"


def _to_version_3(objects: Objects) -> None:
    """It only adds the networks' records. The number tells a release without them to ask for an upgrade."""


def _to_version_4(objects: Objects) -> None:
    """It only adds fields. With their defaults, a model predicts as it did when it was saved."""


# The first turns version 1 into version 2, and so on.
MIGRATIONS: list[Callable[[Objects], None]] = [_to_version_2, _to_version_3, _to_version_4]
FORMAT_VERSION = len(MIGRATIONS) + 1


def migrate(objects: Objects, version: int) -> None:
    """Pass the objects of a file through one migration for each version since its own."""
    if version not in range(1, FORMAT_VERSION + 1):
        raise ValueError(f"there is no format version {version!r}")
    for migration in MIGRATIONS[version - 1 :]:
        migration(objects)
