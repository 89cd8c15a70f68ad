"""The sampler's own coordinates, in which a posterior is near to a standard normal.

They change how fast NUTS explores a model, and not what it finds.
"""

import math
from dataclasses import dataclass

import numba
import numpy as np

# A positive variable moves linearly down to about 1 / _KNEE of its starting size.
_KNEE = 5.0


@dataclass(frozen=True)
class Start:
    """A value variable is ``centre + unit * position``, so the sampler ignores the data's units.

    For a `positive` variable, whose value variable is its logarithm, the position first passes
    through ``log(softplus())``. An SD that may be zero has a long tail and then a cliff on the
    log scale, which halves the effective sample size.
    """

    centre: np.ndarray | float = 0.0
    unit: np.ndarray | float = 1.0
    positive: bool = False


def layout(starts: list[Start], shapes: list[tuple[int, ...]]) -> np.ndarray:
    """(3, size): the centre, unit and `positive` of each entry of the position."""
    blocks = [
        [np.full(shape, x, float).ravel() for x in (start.centre, start.unit, start.positive)]
        for start, shape in zip(starts, shapes, strict=True)
    ]
    return np.concatenate(blocks, axis=1)


@numba.njit(cache=True, error_model="numpy")
def to_values(position: np.ndarray, layout: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(position)):
        x = math.log(_softplus(position[i] + _KNEE) / _KNEE) if layout[2, i] else position[i]
        out[i] = layout[0, i] + layout[1, i] * x


@numba.njit(cache=True, error_model="numpy")
def pull_back(
    position: np.ndarray, layout: np.ndarray, gradient: np.ndarray, out: np.ndarray
) -> float:
    """Write the gradient in the position to `out`, and return the log Jacobian's varying part."""
    log_jacobian = 0.0
    for i in range(len(position)):
        out[i] = layout[1, i] * gradient[i]
        if layout[2, i]:
            sigmoid = 1 / (1 + math.exp(-position[i] - _KNEE))
            slope = sigmoid / _softplus(position[i] + _KNEE)
            out[i] = (out[i] - 1) * slope + 1 - sigmoid
            log_jacobian += np.log(slope)
    return log_jacobian


@numba.njit(cache=True, error_model="numpy")
def all_to_values(positions: np.ndarray, layout: np.ndarray) -> np.ndarray:
    values = np.empty_like(positions)
    for i in range(len(positions)):
        to_values(positions[i], layout, values[i])
    return values


@numba.njit(cache=True, error_model="numpy")
def _softplus(x: float) -> float:
    return max(x, 0.0) + math.log1p(math.exp(-abs(x)))
