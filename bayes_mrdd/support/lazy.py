"""Import slow packages only when a call needs them."""

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from importlib import import_module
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


def on_demand(homes: Mapping[str, str], namespace: dict[str, Any]) -> Callable[[str], Any]:
    """A package's `__getattr__`. `homes` has the module of each name, which may be the module's."""

    def find(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {namespace['__name__']!r} has no attribute {name!r}")
        module = import_module(f"bayes_mrdd.{homes[name]}")
        namespace[name] = module if homes[name] == name else getattr(module, name)
        return namespace[name]

    return find
