"""PyMC and PyTensor, imported on first use. A fit of the library's own models needs neither."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bayes_mrdd.sampling.compat import quiet_compiler


class _Deferred:
    def __init__(self, name: str) -> None:
        self._name, self._module = name, None

    def __getattr__(self, attribute: str) -> Any:
        if self._module is None:
            # PyTensor asks for a C compiler as it is imported.
            with quiet_compiler():
                self._module = import_module(self._name)  # type: ignore[assignment]
        return getattr(self._module, attribute)


if TYPE_CHECKING:
    import pymc as pm
    import pytensor
    import pytensor.tensor as pt
else:
    pm, pytensor, pt = map(_Deferred, ("pymc", "pytensor", "pytensor.tensor"))

__all__ = ["pm", "pt", "pytensor"]
