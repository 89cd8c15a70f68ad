"""How compiled code reaches arrays and functions that it knows only by their addresses."""

from collections.abc import Iterable
from itertools import count
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from bayes_mrdd.support.compiling import inner

# A log density takes the size, and the addresses of the position, gradient, value and table.
DENSITY = numba.int64(*[numba.int64] * 5)


def types_of(arrays: Iterable[np.ndarray]) -> str:
    return " ".join(f"{x.dtype.name}:{x.ndim}" for x in arrays)


def entries_of(arrays: Iterable[np.ndarray]) -> list[int]:
    return [entry for x in arrays for entry in (x.ctypes.data, *x.shape)]


@inner
def floats(address: int, size: int) -> np.ndarray:
    return numba.carray(pointer(address), (size,), np.float64)


@intrinsic
def pointer(typing_context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], cgutils.voidptr_t)

    return numba.types.voidptr(address), generate


@intrinsic(prefer_literal=True)
def read_arrays(typing_context: Any, address: Any, types: Any) -> Any:
    """A tuple of the arrays that a table describes, each by its address and then its shape."""
    pairs = (each.split(":") for each in types.literal_value.split())
    arrays = [numba.types.Array(getattr(numba, name), int(ndim), "C") for name, ndim in pairs]

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        table = builder.inttoptr(arguments[0], cgutils.intp_t.as_pointer())
        slots = count()
        found = []
        for kind in arrays:
            start, *shape = (
                builder.load(cgutils.gep(builder, table, next(slots))) for _ in range(1 + kind.ndim)
            )
            strides = [cgutils.intp_t(kind.dtype.bitwidth // 8)]
            for length in shape[:0:-1]:
                strides.insert(0, builder.mul(strides[0], length))
            array = context.make_array(kind)(context, builder)
            data = builder.inttoptr(start, array.data.type)
            context.populate_array(
                array, data=data, shape=shape, strides=strides, itemsize=strides[-1], meminfo=None
            )
            found.append(array._getvalue())
        return context.make_tuple(builder, signature.return_type, found)

    return numba.types.Tuple(arrays)(address, types), generate


@intrinsic
def call_density(typing_context: Any, address: Any, arguments: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        kind = ir.FunctionType(cgutils.intp_t, [cgutils.intp_t] * 5).as_pointer()
        return builder.call(
            builder.inttoptr(given[0], kind), cgutils.unpack_tuple(builder, given[1])
        )

    return numba.int64(address, arguments), generate
