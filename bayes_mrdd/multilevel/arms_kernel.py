"""The mixed model of `kernel.py`, with a residual SD for each arm.

Its sigma is the control arm's, and the treated arm's comes last among the parameters. Weighting
treated rows by ``ratio = (sigma / sigma_treated)^2`` gives back the model with one SD. A block's
flat intercept then leaves ``h d d'`` in the cross-products, where d is the gap between its arms'
means and ``h = ratio n0 n1 / (n0 + ratio n1)``. The data arguments are

    zd      (2, random, columns, sites)    Z'D within arms
    dd      (2, columns, columns)          D'D within arms, summed over sites
    gaps    (blocks, columns)              d
    blocks  (blocks, 3)                    n0, n1 and the block's site
    n       (2,)                           rows by arm
"""

import numpy as np

from bayes_mrdd.multilevel import kernel
from bayes_mrdd.support.compiling import compiled


@compiled
def _weigh(
    ratio: float, slope: bool, zd: np.ndarray, dd: np.ndarray, gaps: np.ndarray, blocks: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The arguments of `mixed`, or with `slope` their derivatives in log ratio."""
    _, q, columns, sites = zd.shape
    control = 0.0 if slope else 1.0
    out_zd, out_dd = np.zeros((q, columns, sites)), np.zeros((columns, columns))
    for b in range(columns):
        for a in range(columns):
            out_dd[a, b] = control * dd[0, a, b] + ratio * dd[1, a, b]
        for a in range(q):
            for j in range(sites):
                out_zd[a, b, j] = control * zd[0, a, b, j] + ratio * zd[1, a, b, j]
    for k in range(len(blocks)):
        share = blocks[k, 0] / (blocks[k, 0] + ratio * blocks[k, 1])
        h, j = ratio * blocks[k, 1] * share * (share if slope else 1.0), int(blocks[k, 2])
        for a in range(columns):
            for b in range(columns):
                term = h * gaps[k, a] * gaps[k, b]
                out_dd[a, b] += term
                if a < q:
                    out_zd[a, b, j] += term
    zz = np.zeros((q, q, sites))
    for a in range(q):
        for b in range(q):
            for j in range(sites):
                zz[a, b, j] = out_zd[a, b, j]
    return zz, out_zd, out_dd


@compiled
def log_likelihood(
    parameters: np.ndarray,
    zd: np.ndarray,
    dd: np.ndarray,
    gaps: np.ndarray,
    blocks: np.ndarray,
    n: np.ndarray,
) -> tuple[float, np.ndarray]:
    """log p(y) and its gradient."""
    _, q, columns, sites = zd.shape
    shared, sigma, sigma_treated = parameters[:-1], parameters[columns - 1], parameters[-1]
    ratio = (sigma / sigma_treated) ** 2
    zz, site_zd, pooled = _weigh(ratio, False, zd, dd, gaps, blocks)
    df = np.asarray(n[0] + n[1] - len(blocks))
    value, d_shared = kernel.log_likelihood(shared, zz, site_zd, pooled, df)

    # The deviance's slope in log ratio, first through the weights themselves.
    deviance, slope = -n[1] * np.log(ratio), -n[1]
    for k in range(len(blocks)):
        weight = blocks[k, 0] + ratio * blocks[k, 1]
        deviance += np.log(weight / (blocks[k, 0] + blocks[k, 1]))
        slope += ratio * blocks[k, 1] / weight

    # Then through the products: the expected sum of squares, with the products' derivatives.
    d_zz, d_zd, d_dd = _weigh(ratio, True, zd, dd, gaps, blocks)
    contrast, factor = kernel.unpack(shared, q, columns)
    _, m_inverse, _ = kernel.invert_m(factor, zz)
    _, v = kernel.solve_sites(factor, m_inverse, site_zd, contrast[0])
    d_s, _ = kernel.solve_sites(factor, m_inverse, d_zd, contrast[0])
    precision = 1.0 / (sigma * sigma)
    for a in range(columns):
        for b in range(columns):
            slope += contrast[0, a] * d_dd[a, b] * contrast[0, b] * precision
    for a in range(q):
        for c in range(a + 1):
            for j in range(sites):
                slope -= 2.0 * factor[a, c] * v[c, j] * d_s[a, j] * precision
            for b in range(q):
                for e in range(b + 1):
                    weight = factor[a, c] * factor[b, e]
                    for j in range(sites):
                        moment = m_inverse[c, e, j] + v[c, j] * v[e, j] * precision
                        slope += weight * d_zz[a, b, j] * moment

    gradient = np.zeros(len(parameters))
    for i in range(len(d_shared)):
        gradient[i] = d_shared[i]
    gradient[columns - 1] -= slope / sigma
    gradient[-1] = slope / sigma_treated
    return value - 0.5 * deviance, gradient


@compiled
def draw_site_coefficients(
    parameters: np.ndarray,
    zd: np.ndarray,
    dd: np.ndarray,
    gaps: np.ndarray,
    blocks: np.ndarray,
    noise: np.ndarray,
) -> np.ndarray:
    """As in `mixed`, for one draw: `noise` and the result have shape (1, random, sites)."""
    ratio = (parameters[0, zd.shape[2] - 1] / parameters[0, -1]) ** 2
    zz, site_zd, _ = _weigh(ratio, False, zd, dd, gaps, blocks)
    return kernel.draw_site_coefficients(parameters, zz, site_zd, noise)
