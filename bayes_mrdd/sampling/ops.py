"""A compiled log likelihood, and any function of NumPy's, as PyTensor operations."""

import hashlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch import numba_funcify

from bayes_mrdd.sampling.draws import Draw
from bayes_mrdd.support.compiling import digest_of, source_digest


class KernelOp(Op):
    """`kernel` is ``(parameters, *data) -> (value, gradient in parameters)``."""

    __props__ = ("fingerprint",)

    def __init__(self, kernel: Callable[..., tuple[float, np.ndarray]]) -> None:
        self.kernel = kernel
        # It changes with the kernel's source, so that no cache serves an old one.
        sources = kernel.__name__ + digest_of(kernel) + source_digest(__file__)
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


@numba_funcify.register(KernelOp)
def _for_numba(op: KernelOp, **_: Any) -> Callable[..., Any]:
    kernel = op.kernel

    @numba.njit
    def call_kernel(*inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, gradient = kernel(*inputs)
        return np.asarray(value), gradient

    return call_kernel


# With a key PyTensor keeps the machine code on disk. Without this internal, it compiles afresh.
with suppress(ImportError):
    from pytensor.link.numba.dispatch.basic import register_funcify_and_cache_key

    register_funcify_and_cache_key(KernelOp)(lambda op, **_: (_for_numba(op), op.fingerprint))


class Computed(Op):
    def __init__(self, function: Callable[[Draw], Draw], given: list[str], shapes: dict) -> None:
        self.function, self.given, self.shapes = function, given, shapes

    def make_node(self, *inputs: Any) -> Apply:
        outputs = [pt.tensor(dtype="float64", shape=shape) for shape in self.shapes.values()]
        return Apply(self, [pt.as_tensor_variable(x) for x in inputs], outputs)

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        found = self.function(dict(zip(self.given, inputs, strict=True)))
        for (name, shape), out in zip(self.shapes.items(), output_storage, strict=True):
            out[0] = np.array(found[name], dtype=float).reshape(shape)
