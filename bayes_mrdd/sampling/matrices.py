"""Small matrices that kernels share, and correlation matrices from partial correlations."""

import math

import numpy as np

from bayes_mrdd.support.compiling import inner


@inner
def invert(v: np.ndarray) -> float:
    """Invert each site's positive definite matrix in place, and sum the log determinants."""
    q, _, sites = v.shape
    scratch = np.zeros(sites)
    log_det, det = 0.0, 1.0
    for k in range(q):
        for j in range(sites):
            # A running product saves a logarithm for each site.
            det *= v[k, k, j]
            if not 1e-150 < det < 1e150:
                log_det += np.log(det)
                det = 1.0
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
    return log_det + np.log(det)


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
