"""Coordinates for the covariance matrix of the coefficients of very many sites.

The likelihood is then nearly normal in the matrix's entries, and ties them closely together. In SDs
and correlations that is a thin, curved ridge, along which NUTS is slow. Here each SD and then each
partial correlation is its approximate mean, given those before it, plus its approximate SD times a
free variable. The Jacobian is exact, so a poor approximation costs speed and nothing else.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from bayes_mrdd.sampling import coordinates, prior_kernel
from bayes_mrdd.sampling.form import Form
from bayes_mrdd.sampling.matrices import plain_correlations
from bayes_mrdd.sampling.native import NativeModel, as_c_function
from bayes_mrdd.sampling.pointers import call_density, entries_of, floats, read_arrays
from bayes_mrdd.support.compiling import compiled, inner, name_of

# Of a partial correlation's inverse hyperbolic tangent, under a usual LKJ prior.
_PRIOR_PRECISION = 4.0
# In approximate SDs, how near to zero an SD turns from linear to logarithmic.
_KNEE = 0.4
_STEP = 1e-5
_TYPES = "float64:2 float64:2 float64:2 int64:1 int64:1 int64:1"


@dataclass(frozen=True)
class Charted(NativeModel):
    """Its density calls that of `plain`, whose position is the values themselves."""

    plain: NativeModel

    def flat_values(self, positions: np.ndarray) -> np.ndarray:
        values, (fit, order, places, _) = super().flat_values(positions), self.arrays
        for row in values:
            _chart(row[places], fit, order, found := np.zeros(len(places)))
            row[places] = found
        return values


def charted(native: NativeModel, form: Form) -> NativeModel:
    """Or `native` itself, if its likelihood has no peak in the matrix's entries."""
    places = form.places(*form.covariance)
    q, size, layout = int(math.sqrt(2 * len(places))), native.size, native.layout.copy()
    coordinates.whiten(native, native.layout, native.mixing)
    mode = native.flat_values(np.zeros((1, size)))[0]

    flat = native.arrays[0].copy()
    flat[places] = prior_kernel.CORRELATION, 0, 0, 0, 0
    flat[places[:q]] = prior_kernel.GAMMA, 0, math.inf, 0, 0
    likelihood, plain = (
        NativeModel.bound(native.log_density, [["site"]], [(size,)], [coordinates.Start()], arrays)
        for arrays in ([flat, *native.arrays[1:]], native.arrays)
    )
    if (found := _normal_approximation(likelihood, mode, places, q)) is None:
        native.layout[:], native.mixing[:] = layout, np.eye(len(native.mixing))
        return native
    fit, order = found
    layout[:, places] = coordinates.layout([coordinates.Start()], [places.shape])
    addresses = np.array([plain.log_density.address, plain.table.ctypes.data], dtype=np.int64)
    arrays, mixing = [fit, order, places.astype(np.int64), addresses], np.eye(len(native.mixing))
    table = np.array(entries_of([layout, mixing, *arrays]), dtype=np.int64)
    return Charted(_density(), native.shapes, layout, mixing, table, arrays, plain)


def _entries(values: np.ndarray, q: int) -> np.ndarray:
    """The variances and then the covariances, from the value variables."""
    sds = np.exp(values[:q])
    matrix = plain_correlations(np.tanh(values[q:] / 2), q) * np.outer(sds, sds)
    return np.append(sds**2, matrix[np.tril_indices(q, -1)])


def _normal_approximation(
    likelihood: NativeModel, mode: np.ndarray, places: np.ndarray, q: int
) -> tuple[np.ndarray, np.ndarray] | None:
    """The entries' regressions on those before them, and their order: the least certain SD first.

    A row has the slopes, the SD on the diagonal, and the intercept last.
    """
    steps = 1e-3 * np.eye(len(places))

    def change(function: Any, at: np.ndarray) -> np.ndarray:
        return np.array([function(at + h) - function(at - h) for h in steps]) / 2e-3

    def slope_in_entries(at: np.ndarray) -> np.ndarray:
        (values := mode.copy())[places] = at
        return np.linalg.solve(change(lambda x: _entries(x, q), at), likelihood(values)[1][places])

    at = mode[places]
    try:
        hessian = np.linalg.solve(
            change(lambda x: _entries(x, q), at), change(slope_in_entries, at)
        )
        covariance = np.linalg.inv(-(hessian + hessian.T) / 2)
        order = np.append(np.argsort(-np.diag(covariance)[:q]), np.arange(q, len(places)))
        root = np.linalg.cholesky(covariance[np.ix_(order, order)])
    except np.linalg.LinAlgError:
        return None
    mean, sds = (_entries(at, q) + covariance @ slope_in_entries(at))[order], np.diag(root)
    residuals = sds[:, None] * np.linalg.inv(root)
    fit = np.column_stack([-residuals, residuals @ mean])
    fit[np.diag_indices(len(sds))] = sds
    return (
        (np.ascontiguousarray(fit), order[:q].astype(np.int64)) if np.isfinite(fit).all() else None
    )


@compiled
def _chart(free: np.ndarray, fit: np.ndarray, order: np.ndarray, values: np.ndarray) -> float:
    """Write the value variables, and return the log Jacobian."""
    q, entries, log_jacobian = len(order), np.zeros(len(free)), 0.0
    factor, sds = np.zeros((q, q)), np.zeros(q)
    for k in range(q):
        mean, error = _expected(k, fit, entries), fit[k, k]
        size = math.hypot(mean, error)
        width = error / math.sqrt(4 * size)
        at = (math.sqrt((mean + size) / 2) / width + free[k] - 0.5) / _KNEE
        sd = sds[order[k]] = width * _KNEE * coordinates.softplus(at)
        values[order[k]], entries[k] = math.log(sd), sd * sd
        log_jacobian += math.log(width / sd) - coordinates.softplus(-at)
    k = q
    for a in range(q):
        remaining = sds[a]
        for b in range(a):
            # The covariance is `known` plus `scale` times the partial correlation.
            known, scale, error = 0.0, remaining * factor[b, b], fit[k, k]
            for c in range(b):
                known += factor[a, c] * factor[b, c]
            precision = (scale / error) ** 2 + _PRIOR_PRECISION
            mean = scale * (_expected(k, fit, entries) - known) / error**2 / precision
            values[k] = 2 * (mean + free[k] / math.sqrt(precision))
            partial = math.tanh(values[k] / 2)
            factor[a, b], entries[k] = remaining * partial, known + scale * partial
            remaining *= math.sqrt(1 - partial * partial)
            log_jacobian -= math.log(precision) / 2
            k += 1
        factor[a, a] = remaining
    return log_jacobian


@inner
def _expected(k: int, fit: np.ndarray, entries: np.ndarray) -> float:
    mean = fit[k, -1]
    for j in range(k):
        mean += fit[k, j] * entries[j]
    return mean


def _log_density(size: int, position: int, gradient: int, logp: int, table: int) -> int:
    layout, mixing, fit, order, places, wrapped = read_arrays(table, _TYPES)
    values, slopes, n = np.zeros(size), np.zeros(size), len(places)
    mixed = coordinates.to_values(floats(position, size), layout, mixing, values)
    free, found, pulled = np.zeros(n), np.zeros(n), np.zeros(n)
    for k in range(n):
        free[k] = values[places[k]]
    log_jacobian = _chart(free, fit, order, found)
    for k in range(n):
        values[places[k]] = found[k]
    arguments = size, np.int64(values.ctypes.data), np.int64(slopes.ctypes.data), logp, wrapped[1]
    status = call_density(wrapped[0], arguments)
    # Beside the likelihood of so many sites, differences of the chart cost nothing.
    for k in range(n):
        for sign in (1.0, -1.0):
            free[k] += sign * _STEP
            total = _chart(free, fit, order, found)
            for j in range(n):
                total += slopes[places[j]] * (found[j] - values[places[j]])
            pulled[k] += sign * total / (2 * _STEP)
            free[k] -= sign * _STEP
    for k in range(n):
        slopes[places[k]] = pulled[k]
    log_jacobian += coordinates.pull_back(mixed, layout, mixing, slopes, floats(gradient, size))
    floats(logp, 1)[0] += log_jacobian
    return status if math.isfinite(log_jacobian) else 2


@cache
def _density() -> Any:
    return as_c_function(_log_density, name_of(_log_density))
