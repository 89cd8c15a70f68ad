"""A compiled log likelihood as a PyTensor operation."""

import hashlib
import inspect
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from bayes_mrdd.compiling import source_digest


class KernelOp(Op):
    """Subclasses set `kernel`: ``(parameters, *data) -> (value, gradient in parameters)``."""

    __props__ = ()
    kernel: ClassVar[Callable[..., tuple[float, np.ndarray]]]

    def make_node(self, parameters: Any, *data: Any) -> Apply:
        inputs = [pt.as_tensor_variable(x) for x in (parameters, *data)]
        return Apply(self, inputs, [pt.dscalar(), pt.dvector()])

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        value, gradient = type(self).kernel(*(np.asarray(x, order="C") for x in inputs))
        output_storage[0][0] = np.asarray(value)
        output_storage[1][0] = gradient

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Any) -> list[Any]:
        missing = [grad_not_implemented(self, i, x) for i, x in enumerate(inputs)]
        if not isinstance(cotangents[1].type, DisconnectedType):
            return missing
        return [cotangents[0] * outputs[1], *missing[1:]]

    if not hasattr(Op, "pullback"):
        L_op = pullback  # its name before PyTensor 3

    def fingerprint(self) -> str:
        """Changes with the kernel's source, so that no cache serves an old one."""
        kernel = inspect.unwrap(type(self).kernel)
        sources = source_digest(inspect.getfile(kernel)) + source_digest(__file__)
        return hashlib.sha256(f"{kernel.__name__}{sources}".encode()).hexdigest()


@register_funcify_and_cache_key(KernelOp)
def _compile_for_numba(op: KernelOp, **_: Any) -> tuple[Callable[..., Any], str]:
    kernel = type(op).kernel

    @numba_njit
    def call_kernel(*inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, gradient = kernel(*inputs)
        return np.asarray(value), gradient

    return call_kernel, op.fingerprint()
