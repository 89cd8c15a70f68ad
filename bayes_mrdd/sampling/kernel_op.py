"""A compiled log likelihood as a PyTensor operation, and how to know a graph compiled before."""

import hashlib
import inspect
from collections.abc import Callable, Sequence
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply, Constant, Op, Variable
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from bayes_mrdd.support.compiling import source_digest

_WRAPPER_FILES = ("native.py", "coordinates.py")


class KernelOp(Op):
    """`kernel` is ``(parameters, *data) -> (value, gradient in parameters)``."""

    __props__ = ("fingerprint",)

    def __init__(self, kernel: Callable[..., tuple[float, np.ndarray]]) -> None:
        self.kernel, function = kernel, inspect.unwrap(kernel)
        # It changes with the kernel's source, so that no cache serves an old one.
        sources = (
            function.__name__ + source_digest(inspect.getfile(function)) + source_digest(__file__)
        )
        self.fingerprint = hashlib.sha256(sources.encode()).hexdigest()

    def make_node(self, parameters: Any, *data: Any) -> Apply:
        inputs = [pt.as_tensor_variable(x) for x in (parameters, *data)]
        return Apply(self, inputs, [pt.dscalar(), pt.dvector()])

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        value, gradient = self.kernel(*(np.asarray(x, order="C") for x in inputs))
        output_storage[0][0] = np.asarray(value)
        output_storage[1][0] = gradient

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Any) -> list[Any]:
        missing = [grad_not_implemented(self, i, x) for i, x in enumerate(inputs)]
        if not isinstance(cotangents[1].type, DisconnectedType):
            return missing
        return [cotangents[0] * outputs[1], *missing[1:]]

    if not hasattr(Op, "pullback"):
        L_op = pullback  # its name before PyTensor 3


@register_funcify_and_cache_key(KernelOp)
def _compile_for_numba(op: KernelOp, **_: Any) -> tuple[Callable[..., Any], str]:
    kernel = op.kernel

    @numba_njit
    def call_kernel(*inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, gradient = kernel(*inputs)
        return np.asarray(value), gradient

    return call_kernel, op.fingerprint


def fingerprint(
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
        return f"{type(op)}{fingerprint(inner.outputs, inner.inputs)[0]}"
    settings = [str(getattr(op, name)) for name in getattr(op, "__props__", ())]
    return f"{type(op)}{op}{settings}"


@cache
def _toolchain() -> bytes:
    versions = [version(package) for package in ("pymc", "pytensor", "numba", "numpy", "scipy")]
    wrapper = b"".join(Path(__file__).with_name(name).read_bytes() for name in _WRAPPER_FILES)
    return f"{versions}{pytensor.config.numba__fastmath}".encode() + wrapper
