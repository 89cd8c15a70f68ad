"""The kernels of site estimates and of rows, where the sites' effects are flexible.

The parameters are the normal kernel's, and then the `shape` of `sinh_arcsinh.py`.

Rows are normal given a site's standardised effect v, so the normal model's posterior of v says
what the site's likelihood is. The gradient is the posterior mean of that given v (Fisher's
identity). This is quadratic in v, so the normal kernel gives it from v's new mean and variance.
"""

import math

import numpy as np

from bayes_mrdd.multilevel import kernel
from bayes_mrdd.multilevel.cell_sums import (
    Data,
    log_det_noise_gradient,
    site_information,
    site_scores,
    weigh,
)
from bayes_mrdd.multilevel.coefficients import (
    coefficients,
    covariance,
    integrate,
    log_det_gradient,
    move_first,
    solve,
)
from bayes_mrdd.multilevel.sinh_arcsinh import N_SHAPE, sum_out
from bayes_mrdd.sampling.matrices import log_sum
from bayes_mrdd.support.compiling import compiled


@compiled
def of_estimates(
    parameters: np.ndarray,
    log_se: np.ndarray,
    design: np.ndarray,
    estimate: np.ndarray,
    variance: np.ndarray,
) -> tuple[float, np.ndarray]:
    n, gradient = len(estimate), np.zeros(len(parameters))
    seen, precision, inverse_se, value = np.zeros(n), np.zeros(n), np.zeros(n), 0.0
    for j in range(n):
        residual, inverse_se[j] = estimate[j], 1 / math.sqrt(variance[j])
        for k in range(design.shape[1]):
            residual -= design[j, k] * parameters[1 + k]
        seen[j], precision[j] = residual * inverse_se[j], parameters[0] * inverse_se[j]
    found, d_shape = sum_out(parameters[-N_SHAPE:], log_se, seen, precision)
    for j in range(n):
        pull = (seen[j] - precision[j] * found[1, j]) * inverse_se[j]
        value += found[0, j]
        gradient[0] += pull * found[1, j] - precision[j] * inverse_se[j] * found[2, j]
        for k in range(design.shape[1]):
            gradient[1 + k] += pull * design[j, k]
    for k in range(N_SHAPE):
        gradient[k - N_SHAPE] = d_shape[k]
    return value + log_sum(inverse_se) - n / 2 * math.log(2 * math.pi), gradient


@compiled
def site_likelihood(mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`seen` and `precision`, from v's posterior under a standard normal prior."""
    seen, precision = np.zeros(len(mean)), np.zeros(len(mean))
    for j in range(len(mean)):
        precision[j] = math.sqrt(max(1 / variance[j] - 1, 1e-12))
        seen[j] = mean[j] / (variance[j] * precision[j])
    return seen, precision


@compiled
def of_rows(
    parameters: np.ndarray, log_se: np.ndarray, *usual: np.ndarray
) -> tuple[float, np.ndarray]:
    data, shared, n = Data(*usual), parameters[:-N_SHAPE].copy(), log_se.shape[1]
    contrast, factor, ratio, share = kernel.unpack(shared, data)
    q, sigma, weights = len(factor), shared[contrast.shape[1] - 1], weigh(ratio, share, data)
    information, left = site_information(weights, data)
    sites = integrate(factor, information)
    score, residual = site_scores(contrast[0], left, weights, data)
    v = solve(sites, score, np.zeros((q, q)))[0]

    mean, variance, shift, value = np.zeros(n), sites.inverse[0, 0], np.zeros(n), 0.0
    for j in range(n):
        mean[j] = v[0, j] / sigma
    seen, precision = site_likelihood(mean, variance)
    found, d_shape = sum_out(parameters[-N_SHAPE:], log_se, seen, precision)
    for j in range(n):
        moved = found[1, j] - mean[j]
        shift[j] = sigma * moved
        # The last part restores what the shift takes from the normal kernel's squares.
        value += found[0, j] + (seen[j] * seen[j] * variance[j] - moved * mean[j] / variance[j]) / 2
    value -= log_sum(variance) / 2
    move_first(sites, shift, found[2], v, score)

    weighted, d_factor, d_noise = np.zeros(contrast.shape), np.zeros((2, q, q)), np.zeros((2, 2))
    log_det_gradient(sites, d_factor[0])
    if data.totals.size:
        log_det_noise_gradient(covariance(sites), left, share, weights, data, d_noise[0])
    u = coefficients(factor, v, score, d_factor[1])
    kernel.add_squares(contrast[0], u, residual, weights, data, weighted[0], d_noise[1])
    collapsed = sites.log_det + weights.log_det, weighted, d_factor, d_noise
    normal, d_shared = kernel.in_parameters(shared, contrast, factor, share, collapsed, data)
    gradient = np.zeros(len(parameters))
    for k in range(len(parameters)):
        gradient[k] = d_shared[k] if k < len(shared) else d_shape[k - len(shared)]
    return normal + value, gradient


@compiled
def normal_posteriors(parameters: np.ndarray, data: Data) -> np.ndarray:
    """(2, draws, sites): the mean and the variance of v, from the normal kernel's `parameters`."""
    found = np.zeros((2, len(parameters), data.site_products.shape[3]))
    for i in range(len(parameters)):
        contrast, factor, ratio, share = kernel.unpack(parameters[i], data)
        weights, sigma = weigh(ratio, share, data), parameters[i, contrast.shape[1] - 1]
        information, left = site_information(weights, data)
        sites = integrate(factor, information)
        score = site_scores(contrast[0], left, weights, data)[0]
        v = solve(sites, score, np.zeros(factor.shape))[0]
        for j in range(found.shape[2]):
            found[0, i, j], found[1, i, j] = v[0, j] / sigma, sites.inverse[0, 0, j]
    return found
