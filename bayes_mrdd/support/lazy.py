"""Import slow packages only when a call needs them."""

from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any


def on_demand(homes: Mapping[str, str], namespace: dict[str, Any]) -> Callable[[str], Any]:
    """A package's `__getattr__`. `homes` has the module of each name, which may be the module's."""

    def find(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {namespace['__name__']!r} has no attribute {name!r}")
        module = import_module(f"bayes_mrdd.{homes[name]}")
        namespace[name] = module if homes[name] == name else getattr(module, name)
        return namespace[name]

    return find
