"""A mixed model for a Bernoulli or Student-t outcome, row by row.

    eta = X b + Z u_site + alpha_block        (u, alpha - P kappa) = L (v, t)

Z is the first q columns of X. Nothing integrates out, so the standard normals v and t are sampled.
A normal approximation to the likelihood, fixed beforehand, gives each a conditional mean and
covariance, and the sampler's z is what is left after standardising by those. The prior and the
Jacobian are exact, so a poor approximation costs speed and nothing else. The value is net of a
N(0, 1) prior on z. The data arguments are

    x           (rows, p)
    rows        (rows, 3)             the outcome, the arm and the block
    products    (sites, q, p + 1)     the approximation's Z'W[X y], centred in blocks
    means       (blocks, p + 1)       its weighted means of [X y]
    blocks      (blocks, 2)           its total weight, and the block's site
    predictors  (blocks, m)           P

The parameters are b, kappa, the q + 1 SDs, their partial correlations, for Student's t its degrees
of freedom and one scale or one an arm, the sites' z as (q, sites), and the blocks' z.
"""

import math

import numpy as np

from bayes_mrdd.sampling.matrices import correlation_factor, pull_back_factor
from bayes_mrdd.support.compiling import compiled, inner


@inner
def _multiply(a: np.ndarray, b: np.ndarray, flip_a: bool, flip_b: bool) -> np.ndarray:
    """Each site's matrix product, with sites last. A flipped matrix is transposed."""
    rows, inside = a.shape[1 if flip_a else 0], a.shape[0 if flip_a else 1]
    out = np.zeros((rows, b.shape[0 if flip_b else 1], a.shape[2]))
    for i in range(rows):
        for c in range(out.shape[1]):
            for k in range(inside):
                left, right = a[k, i] if flip_a else a[i, k], b[c, k] if flip_b else b[k, c]
                for j in range(len(left)):
                    out[i, c, j] += left[j] * right[j]
    return out


@inner
def _inverse_root(m: np.ndarray) -> np.ndarray:
    """inverse(R) for each site, where ``R R' = I + m``. It overwrites m with R."""
    q, _, sites = m.shape
    inverse = np.zeros((q, q, sites))
    for j in range(sites):
        for a in range(q):
            for b in range(a + 1):
                entry = m[a, b, j] + (a == b)
                for k in range(b):
                    entry -= m[a, k, j] * m[b, k, j]
                m[a, b, j] = np.sqrt(entry) if a == b else entry / m[b, b, j]
            for b in range(a + 1):
                entry = 1.0 * (a == b)
                for k in range(b, a):
                    entry -= m[a, k, j] * inverse[k, b, j]
                inverse[a, b, j] = entry / m[a, a, j]
            for b in range(a + 1, q):
                m[a, b, j] = 0.0
    return inverse


@inner
def _digamma(x: float) -> float:
    shift = 0.0
    for _ in range(10):
        shift, x = shift - 1.0 / x, x + 1.0
    r = 1.0 / (x * x)
    return shift + np.log(x) - 0.5 / x - r * (1 / 12 - r * (1 / 120 - r * (1 / 252 - r / 240)))


@inner
def _rows(eta: np.ndarray, rows: np.ndarray, shape: np.ndarray, d_shape: np.ndarray) -> float:
    """The rows' log likelihood. It overwrites eta with the gradient in it."""
    linear, logs, product = 0.0, 0.0, 1.0
    for i in range(len(eta)):
        if len(shape):
            arm = 1 + int(rows[i, 1]) * (len(shape) - 2)
            r = (rows[i, 0] - eta[i]) / shape[arm]
            factor = 1.0 + r * r / shape[0]
            pull = (shape[0] + 1.0) / shape[0] * r / factor
            eta[i] = pull / shape[arm]
            d_shape[arm] += (pull * r - 1.0) / shape[arm]
            d_shape[0] += 0.5 * pull * r / shape[0]
            linear += arm - 1.0
        else:
            odds = math.exp(-abs(eta[i]))
            factor = 1.0 + odds
            linear += rows[i, 0] * eta[i] - max(eta[i], 0.0)
            eta[i] = rows[i, 0] - (1.0 if eta[i] > 0 else odds) / factor
        # A running product saves a logarithm for each row.
        product *= factor
        if not product < 1e100:
            logs, product = logs + np.log(product), 1.0
    logs += np.log(product)
    if not len(shape):
        return linear - logs
    n, nu, n_treated = len(eta), shape[0], linear
    d_shape[0] += 0.5 * (n * (_digamma((nu + 1) / 2) - _digamma(nu / 2) - 1 / nu) - logs)
    constant = math.lgamma((nu + 1) / 2) - math.lgamma(nu / 2) - 0.5 * np.log(nu * math.pi)
    scales = (n - n_treated) * np.log(shape[1]) + n_treated * np.log(shape[-1])
    return n * constant - scales - (nu + 1) / 2 * logs


@compiled
def evaluate(
    parameters: np.ndarray,
    x: np.ndarray,
    rows: np.ndarray,
    products: np.ndarray,
    means: np.ndarray,
    blocks: np.ndarray,
    predictors: np.ndarray,
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """The log density and its gradient, then u as (q, 1, sites) and the blocks' intercepts."""
    (sites, q, _), p, m = products.shape, x.shape[1], predictors.shape[1]
    at_sd, at_partial = p + m, p + m + q + 1
    at_shape = at_partial + q * (q + 1) // 2
    at_z = len(parameters) - len(blocks) - q * sites
    at_t, gradient = at_z + q * sites, np.zeros(len(parameters))
    unit = correlation_factor(parameters[at_partial:], q + 1)

    spread = parameters[at_sd + q]
    omega = spread * unit[q, q]

    # With t integrated out, a block's weighted mean is one more observation of its site's v:
    # gap = load'v + noise, with precision h.
    n_blocks = len(blocks)
    alpha, gap, h = np.zeros(n_blocks), np.zeros(n_blocks), np.zeros(n_blocks)
    load = np.zeros((n_blocks, q))
    for k in range(n_blocks):
        for c in range(m):
            alpha[k] += predictors[k, c] * parameters[p + c]
        gap[k], h[k] = means[k, p] - alpha[k], blocks[k, 0] / (1.0 + omega * omega * blocks[k, 0])
        for c in range(p):
            gap[k] -= means[k, c] * parameters[c]
        for c in range(q):
            load[k, c] = spread * unit[q, c]
            for a in range(c, q):
                load[k, c] += means[k, a] * parameters[at_sd + a] * unit[a, c]

    # The sites: v = R'^-1 (R^-1 g + z), with R R' = I + L'AL and g = L's, each plus its blocks.
    factor, a_zz, s = np.zeros((q, q, sites)), np.zeros((q, q, sites)), np.zeros((q, 1, sites))
    for j in range(sites):
        for a in range(q):
            s[a, 0, j] = products[j, a, p]
            for c in range(p):
                s[a, 0, j] -= products[j, a, c] * parameters[c]
            for c in range(q):
                factor[a, c, j] = parameters[at_sd + a] * unit[a, c]
                a_zz[a, c, j] = products[j, a, c]
    al = _multiply(a_zz, factor, False, False)
    root, g = _multiply(factor, al, True, False), _multiply(factor, s, True, False)
    for k in range(n_blocks):
        for a in range(q):
            g[a, 0, int(blocks[k, 1])] += h[k] * load[k, a] * gap[k]
            for c in range(q):
                root[a, c, int(blocks[k, 1])] += h[k] * load[k, a] * load[k, c]
    inverse = _inverse_root(root)
    centre = _multiply(inverse, g, False, False)
    w, value = centre.copy(), 0.0
    for a in range(q):
        for j in range(sites):
            w[a, 0, j] += parameters[at_z + a * sites + j]
            value -= np.log(root[a, a, j])
    v = _multiply(inverse, w, True, False)
    u = _multiply(factor, v, False, False)

    # The blocks, each given its site.
    left, t = gap.copy(), np.zeros(n_blocks)
    for k in range(n_blocks):
        for a in range(q):
            alpha[k] += spread * unit[q, a] * v[a, 0, int(blocks[k, 1])]
            left[k] -= load[k, a] * v[a, 0, int(blocks[k, 1])]
        variance = h[k] / blocks[k, 0]
        t[k] = omega * h[k] * left[k] + math.sqrt(variance) * parameters[at_t + k]
        alpha[k] += omega * t[k]
        value += 0.5 * (np.log(variance) - t[k] * t[k])

    eta = np.zeros(len(x))
    for i in range(len(x)):
        k = int(rows[i, 2])
        eta[i], j = alpha[k], int(blocks[k, 1])
        for c in range(p):
            eta[i] += x[i, c] * parameters[c]
        for a in range(q):
            eta[i] += x[i, a] * u[a, 0, j]
    value += _rows(eta, rows, parameters[at_shape:at_z], gradient[at_shape:at_z])

    # Back through the rows, the blocks and the sites.
    d_alpha, d_u, d_unit = np.zeros(len(blocks)), np.zeros((q, 1, sites)), np.zeros((q + 1, q + 1))
    for i in range(len(x)):
        k = int(rows[i, 2])
        d_alpha[k] += eta[i]
        for c in range(p):
            gradient[c] += x[i, c] * eta[i]
        for a in range(q):
            d_u[a, 0, int(blocks[k, 1])] += x[i, a] * eta[i]
    d_v, d_left = _multiply(factor, d_u, True, False), np.zeros(n_blocks)
    for k in range(n_blocks):
        j, d_t = int(blocks[k, 1]), omega * d_alpha[k] - t[k]
        gradient[at_t + k], d_left[k] = d_t * math.sqrt(h[k] / blocks[k, 0]), d_t * omega * h[k]
        moved = omega * h[k] * left[k] + t[k]
        d_unit[q, q] += d_alpha[k] * t[k] + h[k] * (d_t * left[k] - omega * (d_t * moved + 1.0))
        for a in range(q):
            d_v[a, 0, j] += d_alpha[k] * spread * unit[q, a] - d_left[k] * load[k, a]
            d_unit[q, a] += d_alpha[k] * v[a, 0, j]
    for a in range(q):
        for j in range(sites):
            d_v[a, 0, j] -= v[a, 0, j]
            value -= 0.5 * v[a, 0, j] * v[a, 0, j]
    d_w = _multiply(inverse, d_v, False, False)
    # R' times the gradient in R, made symmetric from its lower triangle (Murray 2016).
    middle = np.zeros((q, q, sites))
    for a in range(q):
        for j in range(sites):
            gradient[at_z + a * sites + j] = d_w[a, 0, j]
            for c in range(a + 1):
                entry = -w[a, 0, j] * d_w[c, 0, j] - d_w[a, 0, j] * centre[c, 0, j] - (a == c)
                middle[a, c, j] = middle[c, a, j] = entry
    d_m = _multiply(inverse, _multiply(middle, inverse, False, False), True, False)
    d_factor, d_g = _multiply(al, d_m, False, False), _multiply(inverse, d_w, True, False)
    d_s = _multiply(factor, d_g, False, False)
    for j in range(sites):
        for a in range(q):
            for c in range(p):
                gradient[c] -= products[j, a, c] * d_s[a, 0, j]
            for c in range(a + 1):
                direct = d_u[a, 0, j] * v[c, 0, j] + s[a, 0, j] * d_g[c, 0, j]
                d_unit[a, c] += d_factor[a, c, j] + direct
    for k in range(n_blocks):
        j, d_gap, d_h = int(blocks[k, 1]), d_left[k], 0.0
        for c in range(q):
            pulled = 0.0
            for a in range(q):
                pulled += d_m[c, a, j] * load[k, a]
            d_gap += h[k] * d_g[c, 0, j] * load[k, c]
            d_h += load[k, c] * (0.5 * pulled + d_g[c, 0, j] * gap[k])
            d_load = h[k] * (pulled + d_g[c, 0, j] * gap[k]) - d_left[k] * v[c, 0, j]
            d_unit[q, c] += d_load
            for a in range(c, q):
                d_unit[a, c] += d_load * means[k, a]
        d_unit[q, q] -= 2.0 * omega * h[k] * h[k] * d_h
        for c in range(m):
            gradient[p + c] += (d_alpha[k] - d_gap) * predictors[k, c]
        for c in range(p):
            gradient[c] -= d_gap * means[k, c]

    # So far d_unit is the gradient in L.
    for a in range(q + 1):
        for c in range(a + 1):
            gradient[at_sd + a] += d_unit[a, c] * unit[a, c]
            d_unit[a, c] *= parameters[at_sd + a]
    pull_back_factor(parameters[at_partial:], d_unit, gradient[at_partial:])
    for i in range(at_z, len(parameters)):
        value += 0.5 * parameters[i] * parameters[i]
        gradient[i] += parameters[i]
    return value, gradient, u, alpha


@compiled
def log_likelihood(
    parameters: np.ndarray,
    x: np.ndarray,
    rows: np.ndarray,
    products: np.ndarray,
    means: np.ndarray,
    blocks: np.ndarray,
    predictors: np.ndarray,
) -> tuple[float, np.ndarray]:
    value, gradient, _, _ = evaluate(parameters, x, rows, products, means, blocks, predictors)
    return value, gradient
