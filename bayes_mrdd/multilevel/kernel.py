"""The Gaussian mixed model, with the sites' random coefficients integrated out.

In site j, ``y = X b + Z u + e`` with ``u ~ N(0, sigma^2 L L')`` and ``e ~ N(0, sigma^2 I)``.
With ``D = [X y]``, ``c = (-b, 1)``, ``M = I + L' Z'Z L`` and ``s = Z'D c``,

    -2 log p(y) = df log(2 pi sigma^2) + sum_j log det M + c' W c / sigma^2
    W = D'D - sum_j D'Z L inverse(M) L' Z'D

Z may have any number of columns. The data arguments are

    zz    (random, random, sites)     Z'Z
    zd    (random, columns, sites)    Z'D
    dd    (columns, columns)          D'D, summed over sites

Sites come last so that the inner loops run over them and vectorise.
"""

import math

import numpy as np

from bayes_mrdd.sampling.matrices import correlation_factor, invert, pull_back_factor
from bayes_mrdd.support.compiling import compiled, inner

# A site's log det M, on average, above which inverse(M) has lost digits that matter.
_ILL_CONDITIONED = 9.0


def arrange(gram: np.ndarray, n_random: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`zz`, `zd` and `dd` from (sites, columns, columns), with Z the first columns of D."""
    sites_last = np.moveaxis(gram, 0, -1)
    return sites_last[:n_random, :n_random].copy(), sites_last[:n_random].copy(), gram.sum(axis=0)


@compiled
def invert_m(factor: np.ndarray, zz: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Z'Z L and inverse(M) for each site, and the sum of log det M."""
    q, _, sites = zz.shape
    zzl = np.zeros((q, q, sites))
    m = np.zeros((q, q, sites))
    for a in range(q):
        for b in range(q):
            for k in range(b, q):
                weight = factor[k, b]
                for j in range(sites):
                    zzl[a, b, j] += zz[a, k, j] * weight
    for a in range(q):
        for j in range(sites):
            m[a, a, j] = 1.0
        for b in range(q):
            for k in range(a, q):
                weight = factor[k, a]
                for j in range(sites):
                    m[a, b, j] += weight * zzl[k, b, j]
    log_det = invert(m)
    return zzl, m, log_det


@compiled
def solve_sites(
    factor: np.ndarray, m_inverse: np.ndarray, zd: np.ndarray, contrast: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """``s = Z'D c`` and ``v = inverse(M) L' s`` for each site."""
    q, columns, sites = zd.shape
    s = np.zeros((q, sites))
    ls = np.zeros((q, sites))
    v = np.zeros((q, sites))
    for a in range(q):
        for k in range(columns):
            weight = contrast[k]
            for j in range(sites):
                s[a, j] += zd[a, k, j] * weight
        for b in range(a + 1):
            weight = factor[a, b]
            for j in range(sites):
                ls[b, j] += weight * s[a, j]
    for a in range(q):
        for b in range(q):
            for j in range(sites):
                v[a, j] += m_inverse[a, b, j] * ls[b, j]
    return s, v


@inner
def _refine(
    factor: np.ndarray, zzl: np.ndarray, m_inverse: np.ndarray, s: np.ndarray, v: np.ndarray
) -> None:
    """One step of iterative refinement of v, for variances that dwarf the residual's."""
    q, sites = v.shape
    error = np.zeros(q)
    for j in range(sites):
        for a in range(q):
            error[a] = -v[a, j]
        for a in range(q):
            rest = s[a, j]
            for b in range(q):
                rest -= zzl[a, b, j] * v[b, j]
            for b in range(a + 1):
                error[b] += factor[a, b] * rest
        for a in range(q):
            for b in range(q):
                v[a, j] += m_inverse[a, b, j] * error[b]


@compiled
def collapse(
    factor: np.ndarray, contrasts: np.ndarray, zz: np.ndarray, zd: np.ndarray, dd: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """The two terms of the likelihood and their gradients in the lower triangle of L.

    Returns
    -------
    log_det
        The sum of log det M.
    weighted
        W c for each row c of `contrasts`.
    d_log_det
        ``2 sum_j Z'Z L inverse(M)``.
    d_squares
        The gradient of c'Wc, ``-2 sum_j (s - Z'Z L v) v'``, summed over the contrasts.
    """
    q, columns, sites = zd.shape
    zzl, m_inverse, log_det = invert_m(factor, zz)
    d_log_det = np.zeros((q, q))
    for a in range(q):
        for b in range(a + 1):
            total = 0.0
            for k in range(q):
                for j in range(sites):
                    total += zzl[a, k, j] * m_inverse[k, b, j]
            d_log_det[a, b] = 2.0 * total

    weighted = np.zeros((len(contrasts), columns))
    d_squares = np.zeros((q, q))
    for i in range(len(contrasts)):
        s, v = solve_sites(factor, m_inverse, zd, contrasts[i])
        if log_det > _ILL_CONDITIONED * sites:
            _refine(factor, zzl, m_inverse, s, v)
        u = np.zeros((q, sites))
        for a in range(q):
            for b in range(q):
                weight = factor[a, b]
                for j in range(sites):
                    u[a, j] += weight * v[b, j]
                for j in range(sites):
                    s[a, j] -= zzl[a, b, j] * v[b, j]
            for b in range(a + 1):
                total = 0.0
                for j in range(sites):
                    total += s[a, j] * v[b, j]
                d_squares[a, b] -= 2.0 * total
        for k in range(columns):
            total = 0.0
            for b in range(columns):
                total += dd[k, b] * contrasts[i, b]
            for a in range(q):
                for j in range(sites):
                    total -= zd[a, k, j] * u[a, j]
            weighted[i, k] = total
    return log_det, weighted, d_log_det, d_squares


@compiled
def unpack(parameters: np.ndarray, q: int, columns: int) -> tuple[np.ndarray, np.ndarray]:
    """c (as one row) and L from the vector that `log_likelihood` describes."""
    contrast = np.zeros((1, columns))
    for k in range(columns - 1):
        contrast[0, k] = -parameters[k]
    contrast[0, columns - 1] = 1.0
    sigma = parameters[columns - 1]
    factor = correlation_factor(parameters[columns + q :], q)
    for a in range(q):
        for b in range(a + 1):
            factor[a, b] *= parameters[columns + a] / sigma
    return contrast, factor


@compiled
def log_likelihood(
    parameters: np.ndarray, zz: np.ndarray, zd: np.ndarray, dd: np.ndarray, df: np.ndarray
) -> tuple[float, np.ndarray]:
    """log p(y) and its gradient.

    `parameters` holds b, sigma, the SDs of u, and then their partial correlations: for
    a = 1, 2, ... and b < a, that of u[a] with u[b] given u[:b]. `df` is a 0-d array.
    """
    q, columns, _ = zd.shape
    contrast, factor = unpack(parameters, q, columns)
    log_det, weighted, d_log_det, d_squares = collapse(factor, contrast, zz, zd, dd)
    sigma = parameters[columns - 1]
    precision = 1.0 / (sigma * sigma)

    gradient = np.zeros(len(parameters))
    squares = weighted[0, columns - 1]
    for k in range(columns - 1):
        squares += contrast[0, k] * weighted[0, k]
        gradient[k] = weighted[0, k] * precision
    d_log_sigma = squares * precision - df.item()
    unit, d_unit = correlation_factor(parameters[columns + q :], q), np.zeros((q, q))
    for a in range(q):
        for b in range(a + 1):
            d_entry = -0.5 * (d_log_det[a, b] + d_squares[a, b] * precision)
            d_unit[a, b] = d_entry * parameters[columns + a] / sigma
            gradient[columns + a] += d_entry * unit[a, b] / sigma
            d_log_sigma -= d_entry * factor[a, b]
    pull_back_factor(parameters[columns + q :], d_unit, gradient[columns + q :])
    gradient[columns - 1] = d_log_sigma / sigma
    value = df.item() * math.log(2.0 * math.pi * sigma * sigma) + log_det + squares * precision
    return -0.5 * value, gradient


@compiled
def draw_site_coefficients(
    parameters: np.ndarray, zz: np.ndarray, zd: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """Draw u from its conditional, ``N(L v, sigma^2 L inverse(M) L')``.

    `parameters` has one row a draw, as in `log_likelihood`. `noise` is standard normal and,
    like the result, has shape (draws, random, sites).
    """
    q, columns, sites = zd.shape
    u = np.zeros(noise.shape)
    for i in range(len(parameters)):
        contrast, factor = unpack(parameters[i], q, columns)
        _, root, _ = invert_m(factor, zz)
        _, v = solve_sites(factor, root, zd, contrast[0])
        sigma = parameters[i, columns - 1]
        for a in range(q):
            # Row a of the Cholesky factor of inverse(M), in place.
            for b in range(a + 1):
                for j in range(sites):
                    entry = root[a, b, j]
                    for k in range(b):
                        entry -= root[a, k, j] * root[b, k, j]
                    root[a, b, j] = math.sqrt(entry) if a == b else entry / root[b, b, j]
                    v[a, j] += sigma * root[a, b, j] * noise[i, b, j]
            for b in range(a + 1):
                for j in range(sites):
                    u[i, a, j] += factor[a, b] * v[b, j]
    return u
