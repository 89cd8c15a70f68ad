"""Integrate out each site's random coefficients, ``u = L v`` with standard normal v.

A site's deviance is ``c - 2 s'u + u'Au`` given u. With ``M = I + L'AL`` it becomes

    c - s'L inverse(M) L's + log det M        and        v ~ N(inverse(M) L's, inverse(M))

Sites come last in every array, so that the inner loops run over them and vectorise.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_mrdd.sampling.matrices import add, invert, multiply
from bayes_mrdd.support.compiling import inner

# A site's log det M, on average, above which inverse(M) has lost digits that matter.
_ILL_CONDITIONED = 9.0


class Sites(NamedTuple):
    """L, AL, inverse(M) and the sum of log det M."""

    factor: np.ndarray
    al: np.ndarray
    inverse: np.ndarray
    log_det: float


@inner
def integrate(factor: np.ndarray, information: np.ndarray) -> Sites:
    """`factor` is L, which is lower triangular, and `information` is A."""
    q, _, sites = information.shape
    al, m = np.zeros((q, q, sites)), np.zeros((q, q, sites))
    for a in range(q):
        for b in range(q):
            for k in range(b, q):
                weight = factor[k, b]
                for j in range(sites if weight else 0):
                    al[a, b, j] += information[a, k, j] * weight
    for a in range(q):
        for j in range(sites):
            m[a, a, j] = 1.0
        for b in range(q):
            for k in range(a, q):
                weight = factor[k, a]
                for j in range(sites if weight else 0):
                    m[a, b, j] += weight * al[k, b, j]
    inverse = m.copy()
    log_det = invert(inverse)
    if log_det > _ILL_CONDITIONED * sites:
        # One step of Newton's method, for variances that dwarf the residual's.
        error = multiply(m, inverse, False, False)
        for a in range(q):
            for j in range(sites):
                error[a, a, j] -= 1.0
        add(inverse, multiply(inverse, error, False, False), -1.0)
    return Sites(factor, al, inverse, log_det)


@inner
def solve(sites: Sites, score: np.ndarray, d_factor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The means of v and u, given s as `score`, which becomes ``s - Au``.

    The gradient in L of all but log det M is added to `d_factor`.
    """
    (q, n), factor = score.shape, sites.factor
    v = np.zeros((q, n))
    # A second pass refines the first.
    for _ in range(2 if sites.log_det > _ILL_CONDITIONED * n else 1):
        error, step = np.zeros((q, n)), np.zeros((q, n))
        for a in range(q):
            for j in range(n):
                error[a, j] = -v[a, j]
            for b in range(a, q):
                weight = factor[b, a]
                for j in range(n):
                    error[a, j] += weight * score[b, j]
        for a in range(q):
            for b in range(q):
                for j in range(n):
                    step[a, j] += sites.inverse[a, b, j] * error[b, j]
        for a in range(q):
            for j in range(n):
                v[a, j] += step[a, j]
            for b in range(q):
                for j in range(n):
                    score[a, j] -= sites.al[a, b, j] * step[b, j]
    return v, coefficients(factor, v, score, d_factor)


@inner
def coefficients(
    factor: np.ndarray, v: np.ndarray, score: np.ndarray, d_factor: np.ndarray
) -> np.ndarray:
    """u. `score` is ``s - Au``, and the gradient in L at this v is added to `d_factor`."""
    (q, n), u = v.shape, np.zeros(v.shape)
    for a in range(q):
        for b in range(a + 1):
            weight, total = factor[a, b], 0.0
            for j in range(n):
                u[a, j] += weight * v[b, j]
                total += score[a, j] * v[b, j]
            d_factor[a, b] -= 2.0 * total
    return u


@inner
def move_first(
    sites: Sites, shift: np.ndarray, variance: np.ndarray, v: np.ndarray, score: np.ndarray
) -> None:
    """Shift the mean of v's first entry, and give it this variance. The others follow it.

    `v` and `score` are as `solve` leaves them. They and inverse(M) change in place.
    """
    (q, n), inverse = v.shape, sites.inverse
    slope, change = np.zeros((q, n)), np.zeros(n)
    for j in range(n):
        change[j] = variance[j] - inverse[0, 0, j]
    for a in range(q):
        for j in range(n):
            slope[a, j] = inverse[a, 0, j] / inverse[0, 0, j]
            v[a, j] += slope[a, j] * shift[j]
    for a in range(q):
        for b in range(q):
            for j in range(n):
                score[a, j] -= sites.al[a, b, j] * slope[b, j] * shift[j]
                inverse[a, b, j] += slope[a, j] * slope[b, j] * change[j]


@inner
def log_det_gradient(sites: Sites, d_factor: np.ndarray) -> None:
    """Add that in the lower triangle of L: the sum of ``2 AL inverse(M)``."""
    q, _, n = sites.al.shape
    for a in range(q):
        for b in range(a + 1):
            total = 0.0
            for k in range(q):
                for j in range(n):
                    total += sites.al[a, k, j] * sites.inverse[k, b, j]
            d_factor[a, b] += 2.0 * total


@inner
def covariance(sites: Sites) -> np.ndarray:
    """Of u: ``L inverse(M) L'``."""
    result = sites.inverse
    q, _, n = result.shape
    for _ in range(2):
        source, result = result, np.zeros((q, q, n))
        for a in range(q):
            for k in range(a + 1):
                weight = sites.factor[a, k]
                for b in range(q if weight else 0):
                    for j in range(n):
                        result[b, a, j] += weight * source[k, b, j]
    return result


@inner
def draw(sites: Sites, v: np.ndarray, scale: float, u: np.ndarray) -> None:
    """Turn standard normals into a draw of the first entries of u. It spoils `sites` and `v`."""
    (q, n), root = u.shape, sites.inverse
    for a in range(q):
        # Row a of the Cholesky factor of inverse(M), in place.
        for b in range(a + 1):
            for j in range(n):
                entry = root[a, b, j]
                for k in range(b):
                    entry -= root[a, k, j] * root[b, k, j]
                root[a, b, j] = math.sqrt(entry) if a == b else entry / root[b, b, j]
                v[a, j] += scale * root[a, b, j] * u[b, j]
    for a in range(q):
        for b in range(a + 1):
            for j in range(n):
                u[a, j] = (u[a, j] if b else 0.0) + sites.factor[a, b] * v[b, j]
