"""Compile the log density of a PyMC model that is more than tabled priors and a kernel.

`nutpie.compile_pymc_model` does the same, but takes many seconds on every call. Here the
machine code is kept under the graph's fingerprint, so it serves every data set with that graph.
"""

import hashlib
from collections.abc import Callable, Sequence
from functools import cache
from importlib.metadata import version
from typing import Any

import numba
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numba.extending import overload
from pymc.pytensorf import compile as compile_pymc
from pytensor.graph import Constant, Variable, clone_replace, rewrite_graph, vectorize_graph

from bayes_mrdd.sampling import coordinates
from bayes_mrdd.sampling.compat import quiet_compiler, using_internals
from bayes_mrdd.sampling.draws import Draws
from bayes_mrdd.sampling.native import NativeModel, one_at_a_time
from bayes_mrdd.sampling.pointers import DENSITY, pointer
from bayes_mrdd.support.compiling import c_function, no_collection, source_digest

# nutpie reads a positive status as a divergence, and carries on.
_SOURCE = """
def log_density(size, position_address, gradient_address, logp_address, table_address):
    table = carray(pointer(table_address), ({table_size},), np.int64)
    layout = carray(pointer(table[0]), (4, size), np.float64)
    mixing = carray(pointer(table[3]), (table[4], table[4]), np.float64)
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


def compile_graph(model: pm.Model, announce: Callable[[], None] = lambda: None) -> NativeModel:
    """Compile `model`, whose free variables have named dims. `announce` precedes slow work."""
    dims = [model.named_vars_to_dims.get(variable.name, ()) for variable in model.free_RVs]
    shapes = [tuple(len(model.coords[dim]) for dim in names) for names in dims]
    starts = [getattr(variable.tag, "start", coordinates.Start()) for variable in model.free_RVs]
    logp = model.logp()
    with using_internals():
        key, data = _fingerprint([logp], model.value_vars)
    if key not in _compiled:
        with one_at_a_time(key), quiet_compiler(), no_collection(), using_internals():
            _compiled[key] = _compile(key, logp, model.value_vars, data, announce)
    arrays = [np.array(variable.get_value(), order="C") for variable in data]
    return NativeModel.bound(_compiled[key], dims, shapes, starts, arrays)


def draws_of(model: pm.Model, values: list[np.ndarray]) -> Draws:
    """Free variables and deterministics in their own units, for all draws at once."""
    batched = dict(zip(model.value_vars, map(pt.as_tensor, values), strict=True))
    variables = [*model.free_RVs, *model.deterministics]
    outputs = vectorize_graph(model.replace_rvs_by_values(variables), batched)
    # These are a few NumPy calls, which would take far longer to compile than to run.
    interpreted = pytensor.compile.Mode(linker="py", optimizer=None)
    results = pytensor.function([], outputs, mode=interpreted)()
    return {
        variable.name: (tuple(model.named_vars_to_dims.get(variable.name, ())), result)
        for variable, result in zip(variables, results, strict=True)
    }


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

    arguments, slot = [], 6
    for i, variable in enumerate([*data, *values]):
        base = "gradient_address + " if i >= len(data) else ""
        shape = "".join(f"table[{slot + 1 + axis}], " for axis in range(variable.type.ndim))
        dtype = variable.type.dtype.replace("bool", "bool_")
        arguments.append(f"carray(pointer({base}table[{slot}]), ({shape}), np.{dtype})")
        slot += 1 + variable.type.ndim
    # Python builds a tuple of over 30 items through a list, which numba can take minutes to undo.
    tuples = [f"({', '.join(arguments[i : i + 20])},)" for i in range(0, len(arguments), 20)]
    names = vars(coordinates) | globals() | {"carray": numba.carray, "pointer": pointer}
    names["graph"] = graph
    exec(_SOURCE.format(table_size=slot, arrays=" + ".join(tuples)), names)
    return c_function(names["log_density"], DENSITY, f"graph_{key[:16]}")


def _pytensor_function(logp: Variable, values: Sequence[Variable], data: Sequence[Variable]) -> Any:
    stand_ins = [variable.type() for variable in data]
    logp = clone_replace(logp, dict(zip(data, stand_ins, strict=True)))
    logp = rewrite_graph(logp, include=("canonicalize", "stabilize"))
    gradient = pt.concatenate([part.ravel() for part in pt.grad(logp, list(values))])
    inputs = [*stand_ins, *values]
    return compile_pymc(inputs, [logp, gradient], mode="NUMBA", on_unused_input="ignore").vm.jit_fn


def _fingerprint(
    outputs: Sequence[Variable], inputs: Sequence[Variable]
) -> tuple[str, list[Variable]]:
    """A hash of all that the outputs compute, and the shared variables that they read.

    The values of shared variables are left out. They are listed in an order that depends on the
    graph alone, so graphs with equal hashes take the same arguments.
    """
    digest = hashlib.sha256(_toolchain())
    ids = {variable: i for i, variable in enumerate(inputs)}
    digest.update(repr([variable.type for variable in inputs]).encode())
    data = []
    pending = list(outputs)
    while pending:
        variable = pending.pop()
        if variable in ids:
            continue
        node = variable.owner
        if node is None:
            description = _describe_leaf(variable)
            if not isinstance(variable, Constant):
                data.append(variable)
        elif unseen := [x for x in node.inputs if x not in ids]:
            pending += [variable, *unseen]
            continue
        else:
            description = f"{_describe_op(node.op)}{[ids[x] for x in node.inputs]}{variable.index}"
        ids[variable] = len(ids)
        digest.update(f"{variable.type!r}={description};".encode())
    digest.update(repr([ids[output] for output in outputs]).encode())
    return digest.hexdigest(), data


def _describe_leaf(variable: Variable) -> str:
    if not isinstance(variable, Constant):
        return "data"
    data = variable.data
    return f"{data.shape}{data.tobytes().hex()}" if isinstance(data, np.ndarray) else repr(data)


def _describe_op(op: object) -> str:
    inner = getattr(op, "fgraph", None)
    if inner is not None:
        return f"{type(op)}{_fingerprint(inner.outputs, inner.inputs)[0]}"
    settings = [str(getattr(op, name)) for name in getattr(op, "__props__", ())]
    return f"{type(op)}{op}{settings}"


@cache
def _toolchain() -> bytes:
    versions = [version(package) for package in ("pymc", "pytensor", "numba", "numpy", "scipy")]
    return f"{versions}{pytensor.config.numba__fastmath}{source_digest(__file__)}".encode()
