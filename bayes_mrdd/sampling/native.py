"""Compile a model's log density to C functions that nutpie calls without the interpreter.

`nutpie.compile_pymc_model` does the same, but takes many seconds on every call. Here the
machine code is kept in memory and on disk under the graph's fingerprint, and arrays reach it
through a table of addresses and shapes, so it serves every data set with that form of model.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import takewhile
from typing import Any

import numba
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from filelock import FileLock
from numba.core import cgutils
from numba.extending import intrinsic, overload
from pymc.pytensorf import compile as compile_pymc
from pytensor.graph import Variable, clone_replace, rewrite_graph
from pytensor.link.numba.cache import compile_numba_function_src

from bayes_mrdd.sampling import coordinates
from bayes_mrdd.sampling.compat import quiet_compiler
from bayes_mrdd.sampling.kernel_op import fingerprint
from bayes_mrdd.sampling.laws import LOCAL
from bayes_mrdd.sampling.variables import flat_density

# The table starts with the coordinates' layout and mixing. nutpie reads a positive status as a
# divergence, and carries on.
_SOURCE = """
def log_density(size, position_address, gradient_address, logp_address, table_address):
    table = carray(pointer(table_address), ({table_size},), np.int64)
    layout = carray(pointer(table[0]), (4, size), np.float64)
    mixing = carray(pointer(table[1]), (table[2], table[2]), np.float64)
    position = carray(pointer(position_address), (size,), np.float64)
    # The gradient's memory holds the model's values until the gradient is known.
    out = carray(pointer(gradient_address), (size,), np.float64)
    mixed = to_values(position, layout, mixing, out)
    arrays = {arrays}
    try:
        logp, gradient = graph(arrays)
    except Exception:
        return 1
    total = logp.item() + pull_back(mixed, layout, mixing, gradient, out)
    carray(pointer(logp_address), (1,), np.float64)[0] = total
    for i in range(size):
        total += out[i]
    return 0 if np.isfinite(total) else 2
"""

_compiled: dict[str, Any] = {}


@dataclass(frozen=True)
class NativeModel:
    """A compiled log density, bound to one model's data.

    Attributes
    ----------
    shapes
        The shape of each of the model's value variables.
    layout, mixing
        How those values, end to end, follow from the sampler's position.
    table, arrays
        The table of addresses, and the arrays that must stay alive while it is in use.
    """

    log_density: Any
    shapes: list[tuple[int, ...]]
    layout: np.ndarray
    mixing: np.ndarray
    table: np.ndarray
    arrays: list[np.ndarray]

    @property
    def size(self) -> int:
        return self.layout.shape[1]

    def values(self, positions: np.ndarray) -> list[np.ndarray]:
        """Each value variable, with one row for each row of `positions`."""
        ends = np.cumsum([int(np.prod(shape)) for shape in self.shapes])
        parts = np.split(
            coordinates.all_to_values(positions, self.layout, self.mixing), ends[:-1], axis=1
        )
        return [part.reshape(-1, *shape) for part, shape in zip(parts, self.shapes, strict=True)]

    def __call__(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        """The log density and its gradient at a point on the sampler's scale."""
        position = np.array(position, dtype=float).reshape(self.size)
        value, gradient = np.full(1, np.nan), np.full(self.size, np.nan)
        addresses = (array.ctypes.data for array in (position, gradient, value, self.table))
        self.log_density.ctypes(self.size, *addresses)
        return float(value[0]), gradient


def compile_model(model: pm.Model, announce: Callable[[], None] = lambda: None) -> NativeModel:
    """Compile `model`, whose free variables have named dims. `announce` precedes slow work."""
    dims = [model.named_vars_to_dims.get(variable.name, ()) for variable in model.free_RVs]
    shapes = [tuple(len(model.coords[dim]) for dim in names) for names in dims]
    starts = [getattr(variable.tag, "start", coordinates.Start()) for variable in model.free_RVs]
    layout = coordinates.layout(starts, shapes)
    if flat := flat_density(model, shapes):
        logp, values, value_shapes = flat[0], [flat[1]], [layout.shape[1:]]
    else:
        logp, values, value_shapes = model.logp(), model.value_vars, shapes
    key, data = fingerprint([logp], values)
    if key not in _compiled:
        # Of two processes that start at once, one compiles and the other loads what it stored.
        with FileLock(pytensor.config.base_compiledir / f"bayes_mrdd-{key}.lock"), quiet_compiler():
            _compiled[key] = _compile(key, logp, values, data, announce)

    arrays = [np.array(variable.get_value(), order="C") for variable in data]
    leading = takewhile(lambda pair: not LOCAL & set(pair[0]), zip(dims, shapes, strict=True))
    mixing = np.eye(sum(int(np.prod(shape)) for _, shape in leading))
    table, offset = [layout.ctypes.data, mixing.ctypes.data, len(mixing)], 0
    for shape in value_shapes:
        table += [offset, *shape]
        offset += 8 * int(np.prod(shape))
    for array in arrays:
        table += [array.ctypes.data, *array.shape]
    return NativeModel(
        _compiled[key], shapes, layout, mixing, np.array(table, dtype=np.int64), arrays
    )


def _compile(
    key: str,
    logp: Variable,
    values: Sequence[Variable],
    data: Sequence[Variable],
    announce: Callable[[], None],
) -> Any:
    def graph(arrays: tuple[np.ndarray, ...]) -> None:
        """Stands for the PyTensor function, which is built only if the disk cache misses."""

    @cache
    def build() -> Any:
        announce()
        return _pytensor_function(logp, values, data)

    @overload(graph)
    def _(arrays: Any) -> Any:
        function = build()

        def call(arrays: Any) -> Any:
            return function(*arrays)

        return call

    arguments, slot = [], 3
    for i, variable in enumerate([*values, *data]):
        base = "gradient_address + " if i < len(values) else ""
        shape = "".join(f"table[{slot + 1 + axis}], " for axis in range(variable.type.ndim))
        dtype = variable.type.dtype.replace("bool", "bool_")
        arguments.append(f"carray(pointer({base}table[{slot}]), ({shape}), np.{dtype})")
        slot += 1 + variable.type.ndim
    # Python builds a tuple of over 30 items through a list, which numba can take minutes to undo.
    tuples = [f"({', '.join(arguments[i : i + 20])},)" for i in range(0, len(arguments), 20)]
    function = compile_numba_function_src(
        _SOURCE.format(table_size=slot, arrays=" + ".join(tuples)),
        "log_density",
        {
            **vars(coordinates),
            **globals(),
            "carray": numba.carray,
            "pointer": _pointer,
            "graph": graph,
        },
        cache_key=key,
    )
    return numba.cfunc(numba.int64(*[numba.int64] * 5), cache=pytensor.config.numba__cache)(
        function
    )


def _pytensor_function(logp: Variable, values: Sequence[Variable], data: Sequence[Variable]) -> Any:
    stand_ins = [variable.type() for variable in data]
    logp = clone_replace(logp, dict(zip(data, stand_ins, strict=True)))
    logp = rewrite_graph(logp, include=("canonicalize", "stabilize"))
    gradient = pt.concatenate([part.ravel() for part in pt.grad(logp, list(values))])
    inputs = [*values, *stand_ins]
    return compile_pymc(inputs, [logp, gradient], mode="NUMBA", on_unused_input="ignore").vm.jit_fn


@intrinsic
def _pointer(typing_context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], cgutils.voidptr_t)

    return numba.types.voidptr(address), generate
