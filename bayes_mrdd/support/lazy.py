"""Import slow packages only when a call needs them."""

import ast
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any


class Deferred:
    """Stands for another package's module, which is imported in a `context` on first use."""

    def __init__(self, name: str, context: Callable[[], Any] = nullcontext) -> None:
        self._name, self._context, self._module = name, context, None

    def __getattr__(self, attribute: str) -> Any:
        if self._module is None:
            with self._context():
                self._module = resolve_name(self._name)
        return getattr(self._module, attribute)


if TYPE_CHECKING:
    import arviz_stats
    import matplotlib.pyplot as plt
    import xarray as xr
    from arviz_stats.base import array_stats
else:
    arviz_stats, array_stats = Deferred("arviz_stats:"), Deferred("arviz_stats.base:array_stats")
    plt, xr = Deferred("matplotlib.pyplot:"), Deferred("xarray:")

__all__ = ["Deferred", "array_stats", "arviz_stats", "on_demand", "plt", "xr"]


def on_demand(namespace: dict[str, Any]) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """A package's `__getattr__` and `__dir__`, for the names that it imports for type checkers."""
    nodes = ast.walk(ast.parse(Path(namespace["__file__"]).read_bytes()))
    homes = {x.name: at.module for at in nodes if isinstance(at, ast.ImportFrom) for x in at.names}

    def find(name: str) -> Any:
        if name not in namespace["__all__"]:
            raise AttributeError(f"module {namespace['__name__']!r} has no attribute {name!r}")
        is_module = homes[name] == namespace["__name__"]
        place = f"{homes[name]}.{name}:" if is_module else f"{homes[name]}:{name}"
        return namespace.setdefault(name, resolve_name(place))

    return find, lambda: sorted({*namespace, *namespace["__all__"]})
