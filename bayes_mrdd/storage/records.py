"""The classes that a file may hold. Each hands in its own record, so storage imports none."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

Class = TypeVar("Class", bound=type)
Parts = dict[str, Any]


@dataclass(frozen=True)
class Record:
    """How a class is saved. The record's name and its fields' saved names are the file format.

    Attributes
    ----------
    state
        Attributes that are restored after construction, if they were present.
    without
        Arguments of the constructor that are not saved. The object keeps the others as `x` or `_x`.
    saved_as
        The name in files of each argument that has been renamed since.
    upgrade
        Turns an older format's arguments into today's. Any that are absent take their defaults.
    """

    name: str
    kind: type
    state: str = ""
    without: str = ""
    saved_as: dict[str, str] = field(default_factory=dict)
    upgrade: Callable[[Parts], Parts] = dict

    @property
    def arguments(self) -> dict[str, str]:
        """By their saved names."""
        names = inspect.signature(self.kind).parameters
        return {self.saved_as.get(x, x): x for x in names if x not in self.without.split()}

    def take_apart(self, value: Any) -> Parts:
        own, names = getattr(value, "__dict__", {}), self.arguments.items()
        parts = {key: own[f"_{x}"] if f"_{x}" in own else getattr(value, x) for key, x in names}
        return parts | {x: own[x] for x in self.state.split() if x in own}

    def put_together(self, parts: Parts) -> Any:
        parts = self.upgrade(parts)
        value = self.kind(**{x: parts[key] for key, x in self.arguments.items() if key in parts})
        for name in parts.keys() & self.state.split():
            setattr(value, name, parts[name])
        return value


# By name, and by class.
RECORDS: dict[str | type, Record] = {}


def saved(name: str, **how: Any) -> Callable[[Class], Class]:
    """Make a class part of the file format. `how` has the other fields of its `Record`."""

    def register(kind: Class) -> Class:
        RECORDS[name] = RECORDS[kind] = Record(name, kind, **how)
        return kind

    return register
