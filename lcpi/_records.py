"""The classes that a saved file may hold.

A record is a frozen dataclass of plain data. Its tag and its field names are part of the file format
(`storage/archive.py`): to change either, raise the format version and add a migration.
"""

import pickle
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeAlias, TypeVar, dataclass_transform

T = TypeVar("T")
UserValue: TypeAlias = Any  # an object of the user's, of which nothing is known
RECORDS: dict[str, type] = {}


@dataclass_transform(eq_default=False, frozen_default=True, field_specifiers=(field,))
def record(tag: str) -> Callable[[type[T]], type[T]]:
    """Make a class a frozen dataclass that is saved under `tag`."""

    def register(cls: type[T]) -> type[T]:
        RECORDS[tag] = dataclass(frozen=True, eq=False)(cls)
        return cls

    return register


@dataclass(frozen=True, eq=False)
class UserObject:
    """A function or an estimator of the user's. It can only be stored as a pickle, which is code."""

    name: str
    value: UserValue

    def dumps(self) -> bytes:
        # Unlike pickle, cloudpickle stores lambdas and a notebook's functions by value.
        import cloudpickle

        return cloudpickle.dumps(self.value)

    @staticmethod
    def loads(name: str, payload: bytes) -> "UserObject":
        return UserObject(name, pickle.loads(payload))

    def frozen(self) -> "UserObject":
        """A copy that does not change when the notebook variables that it reads do."""
        try:
            return UserObject.loads(self.name, self.dumps())
        except Exception:  # it still works in this process; `save` names it if it is tried
            return self

    def __reduce__(self) -> tuple[Callable[[str, bytes], "UserObject"], tuple[str, bytes]]:
        return UserObject.loads, (self.name, self.dumps())
