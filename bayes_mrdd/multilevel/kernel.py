"""The Gaussian mixed model on cells, with its intercepts and random effects integrated out.

    y = X b + Z u_site + intercept_block + effect_cluster + e

Z is the first q columns of ``D = [X y]``, and ``c = (-b, 1)``. Variances are relative to sigma^2,
that of a control's e: u has L L', a cluster `share`, and a treated row's e ``1 / ratio``.
"""

import math

import numpy as np

from bayes_mrdd.multilevel.cell_sums import (
    CLUSTERED,
    DF,
    Data,
    Weights,
    add_cells,
    log_det_noise_gradient,
    noise_gradient,
    settle,
    site_information,
    site_scores,
    weigh,
    within_arm,
)
from bayes_mrdd.multilevel.coefficients import covariance, draw, integrate, log_det_gradient, solve
from bayes_mrdd.sampling.matrices import correlation_factor, pull_back_factor
from bayes_mrdd.support.compiling import compiled, inner


@compiled
def collapse(
    factor: np.ndarray,
    ratio: float,
    share: float,
    contrasts: np.ndarray,
    site_products: np.ndarray,
    pooled_products: np.ndarray,
    totals: np.ndarray,
    means: np.ndarray,
    places: np.ndarray,
    form: np.ndarray,
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """The terms of ``-2 log p(y) = df log(2 pi sigma^2) + log det + c'Gc / sigma^2``.

    Returns
    -------
    log_det
    weighted
        G c for each row c of `contrasts`.
    d_factor, d_noise : (2, q, q), (2, 2)
        The gradients of log det and of the sum of c'Gc: in L, and in log ratio and share.
    """
    data = Data(site_products, pooled_products, totals, means, places, form)
    q, weights = len(factor), weigh(ratio, share, data)
    information, left = site_information(weights, data)
    sites = integrate(factor, information)
    weighted, d_factor, d_noise = np.zeros(contrasts.shape), np.zeros((2, q, q)), np.zeros((2, 2))
    log_det_gradient(sites, d_factor[0])
    if totals.size:
        log_det_noise_gradient(covariance(sites), left, share, weights, data, d_noise[0])
    for i in range(len(contrasts)):
        score, residual = site_scores(contrasts[i], left, weights, data)
        _, u = solve(sites, score, d_factor[1])
        add_squares(contrasts[i], u, residual, weights, data, weighted[i], d_noise[1])
    return sites.log_det + weights.log_det, weighted, d_factor, d_noise


@inner
def add_squares(
    contrast: np.ndarray,
    u: np.ndarray,
    residual: np.ndarray,
    weights: Weights,
    data: Data,
    weighted: np.ndarray,
    d_noise: np.ndarray,
) -> None:
    """Add ``D'(Dc - Zu)`` to `weighted`, and the gradient of its squares to `d_noise`."""
    arms, _, columns, n_sites = data.site_products.shape
    for r in range(arms):
        d_noise[0] += within_arm(r, contrast, u, weights.ratio if r else 1.0, data, weighted)
    if not data.totals.size:
        return
    settle(residual, u, weights, data)
    noise_gradient(residual, residual, np.ones(n_sites), weights, data, d_noise)
    for c in range(columns):
        total = 0.0
        for r in range(arms):
            for k in range(data.totals.shape[1]):
                total += weights.cell[r, k] * residual[r, k] * data.means[c, r, k]
        weighted[c] += total


@inner
def unpack(parameters: np.ndarray, data: Data) -> tuple[np.ndarray, np.ndarray, float, float]:
    """c as one row, L, the ratio and the share."""
    arms, q, columns, _ = data.site_products.shape
    contrast, sigma = np.ones((1, columns)), parameters[columns - 1]
    for k in range(columns - 1):
        contrast[0, k] = -parameters[k]
    factor = correlation_factor(parameters[columns + q :], q)
    for a in range(q):
        for b in range(a + 1):
            factor[a, b] *= parameters[columns + a] / sigma
    ratio = (sigma / parameters[columns + q * (q + 1) // 2]) ** 2 if arms == 2 else 1.0
    return contrast, factor, ratio, data.form[CLUSTERED] * (parameters[-1] / sigma) ** 2


@compiled
def log_likelihood(
    parameters: np.ndarray,
    site_products: np.ndarray,
    pooled_products: np.ndarray,
    totals: np.ndarray,
    means: np.ndarray,
    places: np.ndarray,
    form: np.ndarray,
) -> tuple[float, np.ndarray]:
    """log p(y) and its gradient.

    `parameters` holds b; sigma; the SDs of u; their partial correlations, for a = 1, 2, ... and
    b < a that of u[a] with u[b] given u[:b]; and any treated arm's residual SD and cluster SD.
    """
    data = Data(site_products, pooled_products, totals, means, places, form)
    contrast, factor, ratio, share = unpack(parameters, data)
    collapsed = collapse(factor, ratio, share, contrast, *data[:])
    return in_parameters(parameters, contrast, factor, share, collapsed, data)


@inner
def in_parameters(
    parameters: np.ndarray,
    contrast: np.ndarray,
    factor: np.ndarray,
    share: float,
    collapsed: tuple[float, np.ndarray, np.ndarray, np.ndarray],
    data: Data,
) -> tuple[float, np.ndarray]:
    """log p(y) and its gradient, from what `unpack` and `collapse` return."""
    (arms, q, columns, _), form = data.site_products.shape, data.form
    log_det, weighted, d_factor, d_noise = collapsed
    sigma, gradient = parameters[columns - 1], np.zeros(len(parameters))
    precision, squares = 1.0 / (sigma * sigma), weighted[0, columns - 1]
    for k in range(columns - 1):
        squares += contrast[0, k] * weighted[0, k]
        gradient[k] = weighted[0, k] * precision
    d_log_sigma = squares * precision - form[DF]
    unit, d_unit = correlation_factor(parameters[columns + q :], q), np.zeros((q, q))
    for a in range(q):
        for b in range(a + 1):
            d_entry = -0.5 * (d_factor[0, a, b] + d_factor[1, a, b] * precision)
            d_unit[a, b] = d_entry * parameters[columns + a] / sigma
            gradient[columns + a] += d_entry * unit[a, b] / sigma
            d_log_sigma -= d_entry * factor[a, b]
    pull_back_factor(parameters[columns + q :], d_unit, gradient[columns + q :])
    if arms == 2:
        slope, at = d_noise[0, 0] + d_noise[1, 0] * precision, columns + q * (q + 1) // 2
        gradient[at], d_log_sigma = slope / parameters[at], d_log_sigma - slope
    if form[CLUSTERED]:
        slope = d_noise[0, 1] + d_noise[1, 1] * precision
        gradient[-1], d_log_sigma = -slope * parameters[-1] * precision, d_log_sigma + slope * share
    gradient[columns - 1] = d_log_sigma / sigma
    value = form[DF] * math.log(2.0 * math.pi * sigma * sigma) + log_det + squares * precision
    return -0.5 * value, gradient


@inner
def site_gradients(
    parameters: np.ndarray, within: np.ndarray, data: Data
) -> tuple[np.ndarray, np.ndarray]:
    """Each site's squared residuals and cluster effects over their variances, as a posterior mean;
    and the gradient in its coefficient of the first column.

    `within` is D'D within cells, as (arms, columns, columns, sites).
    """
    contrast, factor, ratio, share = unpack(parameters, data)
    (arms, columns, _, n), q, weights = within.shape, len(factor), weigh(ratio, share, data)
    information, left = site_information(weights, data)
    sites, squares, own = integrate(factor, information), np.zeros(n), np.zeros((columns, n))
    score, residual = site_scores(contrast[0], left, weights, data)
    u = solve(sites, score, np.zeros((q, q)))[1]
    pull = np.zeros(n)
    settle(residual, u, weights, data)
    for a in range(columns):
        for j in range(n):
            own[a, j] = contrast[0, a] - (u[a, j] if a < q else 0.0)
    for r in range(arms):
        for a in range(columns):
            for k in range(residual.shape[1]):
                j = data.places[1, k]
                squares[j] += weights.cell[r, k] * residual[r, k] * data.means[a, r, k] * own[a, j]
            for j in range(n):
                pull[j] += (ratio if r else 1.0) * within[r, 0, a, j] * own[a, j]
            for b in range(columns):
                for j in range(n):
                    squares[j] += (ratio if r else 1.0) * own[a, j] * within[r, a, b, j] * own[b, j]
    add_cells(residual, data.means[0], weights, data, pull)
    for j in range(n):
        pull[j] /= parameters[columns - 1] ** 2
        squares[j] /= parameters[columns - 1] ** 2
        for a in range(q):
            squares[j] += 1.0 - sites.inverse[a, a, j]
    return squares, pull


@compiled
def draw_sites(parameters: np.ndarray, u: np.ndarray, intercepts: np.ndarray, data: Data) -> None:
    """Turn standard normals into draws from the exact conditional of u and the intercepts.

    `u` is (draws, q, sites), and `intercepts` (draws, blocks) or empty. Both change in place.
    """
    for i in range(len(parameters)):
        contrast, factor, ratio, share = unpack(parameters[i], data)
        weights, sigma = weigh(ratio, share, data), parameters[i, contrast.shape[1] - 1]
        information, left = site_information(weights, data)
        sites = integrate(factor, information)
        score, residual = site_scores(contrast[0], left, weights, data)
        draw(sites, solve(sites, score, np.zeros(factor.shape))[0], sigma, u[i])
        level = settle(residual, u[i], weights, data)
        for b in range(intercepts.shape[1]):
            intercepts[i, b] = level[b] + sigma * math.sqrt(weights.block[b]) * intercepts[i, b]
