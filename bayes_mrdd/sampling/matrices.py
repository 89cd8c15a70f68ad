"""Small matrices that kernels share, and correlation matrices from partial correlations."""

import math

import numpy as np

from bayes_mrdd.support.compiling import inner


@inner
def invert(v: np.ndarray) -> float:
    """Invert each site's positive definite matrix in place, and sum the log determinants."""
    q, _, sites = v.shape
    scratch, log_det = np.zeros(sites), 0.0
    for k in range(q):
        log_det += log_sum(v[k, k])
        for j in range(sites):
            scratch[j] = 1.0 / v[k, k, j]
            v[k, k, j] = 1.0
        for b in range(q):
            for j in range(sites):
                v[k, b, j] *= scratch[j]
        for a in range(q):
            if a != k:
                for j in range(sites):
                    scratch[j] = v[a, k, j]
                    v[a, k, j] = 0.0
                for b in range(q):
                    for j in range(sites):
                        v[a, b, j] -= scratch[j] * v[k, b, j]
    return log_det


@inner
def multiply(a: np.ndarray, b: np.ndarray, flip_a: bool, flip_b: bool) -> np.ndarray:
    """Each site's matrix product, with sites last. A flipped matrix is transposed."""
    rows, inside = a.shape[1 if flip_a else 0], a.shape[0 if flip_a else 1]
    out = np.zeros((rows, b.shape[0 if flip_b else 1], a.shape[2]))
    for i in range(rows):
        for c in range(out.shape[1]):
            for k in range(inside):
                r, s = (k, i) if flip_a else (i, k)
                t, u = (c, k) if flip_b else (k, c)
                for j in range(a.shape[2]):
                    out[i, c, j] += a[r, s, j] * b[t, u, j]
    return out


@inner
def add(out: np.ndarray, x: np.ndarray, weight: float) -> np.ndarray:
    """Add `weight` times x to `out`, and return that. It compiles faster than numba's own."""
    for a in range(x.shape[0]):
        for b in range(x.shape[1]):
            for j in range(x.shape[2]):
                out[a, b, j] += weight * x[a, b, j]
    return out


@inner
def dot(x: np.ndarray, y: np.ndarray, first: int, rows: int) -> float:
    """The sum of the products of the entries in some rows."""
    total = 0.0
    for a in range(first, first + rows):
        for b in range(x.shape[1]):
            for j in range(x.shape[2]):
                total += x[a, b, j] * y[a, b, j]
    return total


@inner
def log_sum(values: np.ndarray) -> float:
    """The sum of the logarithms, as that of a product wherever no part of it can overflow."""
    total, limit = 0.0, 1e9
    for first in range(0, len(values), 32):
        part, product, extreme = values[first : first + 32], 1.0, 0
        for k in range(len(part)):
            product *= part[k]
            extreme += (part[k] > limit) | (part[k] < 1 / limit)
        if not extreme:
            total += np.log(product)
        for k in range(len(part) if extreme else 0):
            total += np.log(part[k])
    return total


@inner
def correlation_factor(partials: np.ndarray, size: int) -> np.ndarray:
    """The Cholesky factor from partial correlations: for b < a, of a with b given those before."""
    factor = np.zeros((size, size))
    for a in range(size):
        remaining = 1.0
        for b in range(a):
            partial = partials[a * (a - 1) // 2 + b]
            factor[a, b] = remaining * partial
            remaining *= math.sqrt(1.0 - partial * partial)
        factor[a, a] = remaining
    return factor


@inner
def pull_back_factor(partials: np.ndarray, d_factor: np.ndarray, out: np.ndarray) -> None:
    """Write the gradient in the partial correlations, given that in their factor."""
    for a in range(len(d_factor)):
        first, tail = a * (a - 1) // 2, d_factor[a, a]
        for b in range(a - 1, -1, -1):
            partial, remaining = partials[first + b], 1.0
            rest = math.sqrt(1.0 - partial * partial)
            for k in range(b):
                remaining *= math.sqrt(1.0 - partials[first + k] * partials[first + k])
            out[first + b] = remaining * (d_factor[a, b] - tail * partial / rest)
            tail = d_factor[a, b] * partial + tail * rest


def cholesky_factor(partials: np.ndarray, size: int) -> np.ndarray:
    """The partial correlations run along the last axis."""
    partial = np.tile(np.eye(size), (*partials.shape[:-1], 1, 1))
    partial[..., *np.tril_indices(size, -1)] = partials
    factor = partial.copy()
    factor[..., 1:] *= np.sqrt(np.cumprod(1 - partial**2, axis=-1))[..., :-1]
    return factor


def plain_correlations(partials: np.ndarray, size: int) -> np.ndarray:
    factor = cholesky_factor(partials, size)
    return factor @ factor.mT
