"""A model's log density as a C function, which nutpie calls without the interpreter.

Arrays reach it through a table of addresses and shapes. So one compiled kernel serves every data
set, every option of its model and every tabled prior.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from itertools import takewhile
from typing import Any

import numpy as np
from filelock import FileLock
from numba.core import event

from bayes_mrdd.sampling import coordinates, prior_kernel
from bayes_mrdd.sampling.draws import LOCAL
from bayes_mrdd.sampling.form import Form
from bayes_mrdd.sampling.pointers import DENSITY, entries_of, floats, read_arrays, types_of
from bayes_mrdd.support.compiling import OPTIONS, c_function, name_of, no_collection, source_digest
from bayes_mrdd.support.home import user_cache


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

    @classmethod
    def bound(
        cls,
        log_density: Any,
        dims: Sequence[Sequence[str]],
        shapes: list[tuple[int, ...]],
        starts: list[coordinates.Start],
        arrays: list[np.ndarray],
    ) -> "NativeModel":
        """The table has the layout, the mixing and the arrays; then each variable's offset."""
        layout, sizes = coordinates.layout(starts, shapes), [math.prod(x) for x in shapes]
        leading = len(list(takewhile(LOCAL.isdisjoint, dims)))
        mixing = np.eye(sum(sizes[:leading]))
        offsets = [x for k, shape in enumerate(shapes) for x in (8 * sum(sizes[:k]), *shape)]
        table = np.array(entries_of([layout, mixing, *arrays]) + offsets, dtype=np.int64)
        return cls(log_density, shapes, layout, mixing, table, arrays)

    @property
    def size(self) -> int:
        return self.layout.shape[1]

    def values(self, positions: np.ndarray) -> list[np.ndarray]:
        """Each value variable, with one row for each row of `positions`."""
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        parts = np.split(self.flat_values(positions), ends[:-1], axis=1)
        return [part.reshape(-1, *shape) for part, shape in zip(parts, self.shapes, strict=True)]

    def flat_values(self, positions: np.ndarray) -> np.ndarray:
        return coordinates.all_to_values(positions, self.layout, self.mixing)

    def __call__(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        """The log density and its gradient at a point on the sampler's scale."""
        position = np.array(position, dtype=float).reshape(self.size)
        value, gradient = np.full(1, np.nan), np.full(self.size, np.nan)
        addresses = (array.ctypes.data for array in (position, gradient, value, self.table))
        self.log_density.ctypes(self.size, *addresses)
        return float(value[0]), gradient


def compile_form(form: Form, on_a_miss: Callable[[], None] = lambda: None) -> NativeModel | None:
    """None if a prior is not tabled. `on_a_miss` precedes slow work."""
    if (priors := form.prior_table()) is None:
        return None
    data = list(form.data.values())
    _, dims, starts, _ = zip(*form.variables.values(), strict=True)
    density = compile_density(form.kernel, types_of(data), on_a_miss)
    return NativeModel.bound(density, dims, form.shapes, list(starts), [priors, *data])


_densities: dict[tuple[Any, str], Any] = {}


def compile_density(kernel: Any, types: str, on_a_miss: Callable[[], None] | None = None) -> Any:
    """`types` are those of the kernel's data."""
    if (kernel, types) not in _densities:
        function = _log_density(kernel, "float64:2 " * 3 + types)
        name = name_of(kernel, types, source_digest(__file__))
        _densities[kernel, types] = as_c_function(function, name, on_a_miss)
    return _densities[kernel, types]


def as_c_function(
    function: Callable[..., int], name: str, on_a_miss: Callable[[], None] | None = None
) -> Any:
    listening = event.install_listener("numba:run_pass", _Once(on_a_miss))
    with one_at_a_time(name), no_collection(), listening:
        return c_function(function, DENSITY, f"density_{name}", **OPTIONS)


def _log_density(kernel: Any, types: str) -> Callable[..., int]:
    def log_density(size: int, position: int, gradient: int, logp: int, table: int) -> int:
        arrays = read_arrays(table, types)
        layout, mixing, priors = arrays[:3]
        # The gradient's memory holds the model's values until the gradient is known.
        out, total = floats(gradient, size), floats(logp, 1)
        # An exception would leave this, and be taken for success.
        total[0] = math.nan
        mixed = coordinates.to_values(floats(position, size), layout, mixing, out)
        parts = np.zeros((3, size))
        value = prior_kernel.evaluate(out, priors, parts)
        likelihood, slopes = kernel(parts[0], *arrays[3:])
        for i in range(size):
            parts[2, i] += parts[1, i] * slopes[i]
        value += likelihood + coordinates.pull_back(mixed, layout, mixing, parts[2], out)
        total[0] = value
        for i in range(size):
            value += out[i]
        # nutpie reads a positive status as a divergence, and carries on.
        return 0 if math.isfinite(value) else 2

    return log_density


@contextmanager
def one_at_a_time(key: str) -> Iterator[None]:
    """Of two processes that start at once, one compiles and the other loads what it stored."""
    with ExitStack() as stack:
        # Without a lock both compile, which only takes longer.
        with suppress(OSError):
            folder = user_cache()
            folder.mkdir(parents=True, exist_ok=True)
            stack.enter_context(FileLock(folder / f"{key}.lock"))
        yield


class _Once(event.Listener):
    """numba runs no pass of its compiler if it finds the machine code on disk."""

    def __init__(self, action: Callable[[], None] | None) -> None:
        self._action = action

    def on_start(self, _: Any) -> None:
        action, self._action = self._action, None
        if action:
            action()

    def on_end(self, _: Any) -> None:
        pass
