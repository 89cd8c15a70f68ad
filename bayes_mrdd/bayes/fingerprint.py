"""Recognise a PyTensor graph that was compiled before, in this process or another."""

import hashlib
from collections.abc import Sequence
from functools import cache
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytensor
from pytensor.graph import Constant, Variable

from bayes_mrdd.bayes.kernel_op import KernelOp

_WRAPPER_FILES = ("native.py", "coordinates.py")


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
    if isinstance(op, KernelOp):
        return op.fingerprint()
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
