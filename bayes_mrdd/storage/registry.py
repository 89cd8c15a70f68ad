"""Which classes a saved file may hold, and under what names.

The names and the fields are the file format. To change one, raise the format's version and
migrate older files; a test compares them with the recorded ones.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

Class = TypeVar("Class", bound=type)


@dataclass(frozen=True)
class Record:
    """`arguments` go to the constructor, and `state` is set afterwards where it was present."""

    name: str
    kind: type
    arguments: tuple[str, ...]
    state: tuple[str, ...]

    def take_apart(self, value: Any) -> dict[str, Any]:
        own = getattr(value, "__dict__", {})
        parts = {x: own[f"_{x}"] if f"_{x}" in own else getattr(value, x) for x in self.arguments}
        return parts | {name: own[name] for name in self.state if name in own}

    def put_together(self, parts: dict[str, Any]) -> Any:
        value = self.kind(**{name: parts[name] for name in self.arguments})
        for name in parts.keys() & set(self.state):
            setattr(value, name, parts[name])
        return value


BY_NAME: dict[str, Record] = {}
BY_CLASS: dict[type, Record] = {}


def stored(name: str, omit: tuple[str, ...] = ()) -> Callable[[Class], Class]:
    """Save a class by its constructor's arguments, which it keeps as `x` or `_x`.

    Further attributes are named in `_STATE`, in the class or in its bases.
    """

    def register(kind: Class) -> Class:
        arguments = tuple(x for x in inspect.signature(kind).parameters if x not in omit)
        state = tuple(x for base in kind.__mro__[::-1] for x in vars(base).get("_STATE", ()))
        BY_NAME[name] = BY_CLASS[kind] = Record(name, kind, arguments, state)
        return kind

    return register
