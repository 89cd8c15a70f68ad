"""PyMC and PyTensor, imported on first use. A fit of the library's own models needs neither."""

from typing import TYPE_CHECKING

from bayes_mrdd.sampling.compat import quiet_compiler
from bayes_mrdd.support.lazy import Deferred

if TYPE_CHECKING:
    import pymc as pm
    import pytensor
    import pytensor.tensor as pt
else:
    # PyTensor asks for a C compiler as it is imported.
    names = "pymc:", "pytensor:", "pytensor.tensor:"
    pm, pytensor, pt = (Deferred(name, quiet_compiler) for name in names)

__all__ = ["pm", "pt", "pytensor"]
