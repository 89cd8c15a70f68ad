"""The sampler's own coordinates, in which a posterior is near to a standard normal.

They change how fast NUTS explores a model, and not what it finds. A position is first mixed,
``offset + mixing @ position``, where `mixing` covers the leading entries and leaves the sites'
alone. Each entry then becomes a value variable by its `Start`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize

from bayes_mrdd.support.compiling import inner

# A positive variable moves linearly down to about 1 / _KNEE of its starting size.
_KNEE = 5.0
# A flatter direction at the mode says little of the posterior's width.
_LEAST_CURVATURE = 0.04
_CENTRE, _UNIT, _POSITIVE, _OFFSET = range(4)


@dataclass(frozen=True)
class Start:
    """A value variable is ``centre + unit * entry``, so the sampler ignores the data's units.

    For a `positive` variable, whose value variable is its logarithm, the entry first passes
    through ``log(softplus())``. An SD that may be zero has a long tail and then a cliff on the
    log scale, which halves the effective sample size.
    """

    centre: np.ndarray | float = 0.0
    unit: np.ndarray | float = 1.0
    positive: bool = False

    @classmethod
    def of(cls, support: tuple[float, float], centre: Any, unit: Any) -> "Start":
        """PyMC takes a variable with no bound as it is, with one as a log, with two as a logit."""
        bounds = np.isfinite(support).sum()
        return (cls(centre, unit), cls(np.log(unit), positive=True), cls())[bounds]


def layout(starts: list[Start], shapes: list[tuple[int, ...]]) -> np.ndarray:
    """(4, size): the centre, unit, `positive` and offset of each entry."""
    blocks = [
        [np.resize(x, shape).ravel() for x in (start.centre, start.unit, start.positive, 0)]
        for start, shape in zip(starts, shapes, strict=True)
    ]
    return np.concatenate(blocks, axis=1, dtype=float)


def whiten(
    log_density: Callable[[np.ndarray], tuple[float, np.ndarray]],
    layout: np.ndarray,
    mixing: np.ndarray,
) -> None:
    """Set the offset to the mode and `mixing` to a root of the covariance there, in place.

    NUTS's own adaptation learns each entry's scale, but no correlations. The sites' entries stay
    at zero, since the joint mode of a hierarchical model can lie far from its bulk.
    """
    size, mixed = layout.shape[1], len(mixing)

    def objective(leading: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = log_density(np.append(leading, np.zeros(size - mixed)))
        if not np.isfinite(value + gradient.sum()):
            return 1e100, np.zeros(mixed)
        return -value, -gradient[:mixed]

    options = {"maxiter": 300, "ftol": 1e-10}
    mode = optimize.minimize(
        objective, np.zeros(mixed), jac=True, method="L-BFGS-B", options=options
    ).x
    steps = 1e-3 * np.eye(mixed)
    hessian = np.array([objective(mode + h)[1] - objective(mode - h)[1] for h in steps])
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 4e-3)
    mixing[:] = vectors / np.sqrt(np.maximum(np.abs(values), _LEAST_CURVATURE)) @ vectors.T
    layout[_OFFSET, :mixed] = mode


@inner
def to_values(
    position: np.ndarray, layout: np.ndarray, mixing: np.ndarray, out: np.ndarray
) -> np.ndarray:
    """Write the value variables to `out`, and return the mixed position."""
    mixed = np.empty(len(position))
    for i in range(len(position)):
        entry = position[i]
        if i < len(mixing):
            entry = 0.0
            for j in range(len(mixing)):
                entry += mixing[i, j] * position[j]
        entry = mixed[i] = entry + layout[_OFFSET, i]
        if layout[_POSITIVE, i]:
            entry = math.log(softplus(entry + _KNEE) / _KNEE)
        out[i] = layout[_CENTRE, i] + layout[_UNIT, i] * entry
    return mixed


@inner
def pull_back(
    mixed: np.ndarray, layout: np.ndarray, mixing: np.ndarray, gradient: np.ndarray, out: np.ndarray
) -> float:
    """Write the gradient in the position to `out`, and return the log Jacobian's varying part."""
    log_jacobian = 0.0
    for j in range(len(mixing)):
        out[j] = 0.0
    for i in range(len(mixed)):
        entry = layout[_UNIT, i] * gradient[i]
        if layout[_POSITIVE, i]:
            sigmoid = 1 / (1 + math.exp(-mixed[i] - _KNEE))
            slope = sigmoid / softplus(mixed[i] + _KNEE)
            entry = (entry - 1) * slope + 1 - sigmoid
            log_jacobian += np.log(slope)
        if i < len(mixing):
            for j in range(len(mixing)):
                out[j] += mixing[i, j] * entry
        else:
            out[i] = entry
    return log_jacobian


def all_to_values(positions: np.ndarray, layout: np.ndarray, mixing: np.ndarray) -> np.ndarray:
    """`to_values` of each row. It runs once, which would not repay compiling it."""
    entries, positive = positions + layout[_OFFSET], layout[_POSITIVE] > 0
    leading = slice(len(mixing))
    entries[:, leading] = positions[:, leading] @ mixing.T + layout[_OFFSET, leading]
    entries[:, positive] = np.log(np.logaddexp(entries[:, positive] + _KNEE, 0) / _KNEE)
    return layout[_CENTRE] + layout[_UNIT] * entries


@inner
def softplus(x: float) -> float:
    return max(x, 0.0) + math.log1p(math.exp(-abs(x)))
