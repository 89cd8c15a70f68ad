"""The Gaussian kernel where each site's residuals and shocks are multiplied by a noise of its own.

Dividing a site's rows by its noise gives the usual model back. The logarithms of the noises are
normal, and are sampled as in `shocks.py`. The parameters are the usual kernel's, then the SD of
those logarithms, and a z for each site. The value is net of a N(0, 1) prior on z. Beside the usual
data there are

    within  (arms, columns, columns, units)   D'D within cells; a unit is the usual kernel's site
    owner   (units,)                          each unit's site
    pilot   (3, sites)                        a rough log SD, its precision, and the rows' df
"""

import math

import numpy as np

from bayes_mrdd.multilevel import kernel
from bayes_mrdd.multilevel.shocks import pull_back_shocks, shocks_from
from bayes_mrdd.support.compiling import compiled, inner


@inner
def _sigmas(site_products: np.ndarray) -> tuple[int, int]:
    """Where the arms' residual SDs stand among the parameters."""
    _, q, columns, _ = site_products.shape
    return columns - 1, columns + q * (q + 1) // 2


@compiled
def noises(
    parameters: np.ndarray, pilot: np.ndarray, site_products: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """Each site's noise, its t, and what the pilot sees of its logarithm; and z's log density."""
    n, (control, treated) = pilot.shape[1], _sigmas(site_products)
    noise, t, seen, sd = np.zeros(n), np.zeros(n), np.zeros(n), parameters[-n - 1]
    typical = 0.5 * np.log(parameters[control] * parameters[treated])
    for j in range(n):
        seen[j] = pilot[0, j] - typical
    value = shocks_from(parameters[-n:], sd, seen, pilot[1], t)
    for j in range(n):
        noise[j] = math.exp(sd * t[j])
    return noise, t, seen, value


@compiled
def divided(
    noise: np.ndarray, within: np.ndarray, owner: np.ndarray, data: kernel.Data
) -> tuple[np.ndarray, kernel.Data]:
    """`within` and the usual data, with each site's rows divided by its noise."""
    (arms, q, columns, units), within, means = data.site_products.shape, within.copy(), data.means
    products, pooled = np.zeros((arms, q, columns, units)), np.zeros((arms, columns, columns))
    means, inverse = means.copy(), np.zeros(units)
    for j in range(units):
        inverse[j] = 1.0 / noise[owner[j]]
    for r in range(arms):
        for a in range(columns):
            for k in range(means.shape[2]):
                means[a, r, k] *= inverse[data.places[1, k]]
            for b in range(columns):
                for j in range(units):
                    within[r, a, b, j] *= inverse[j] * inverse[j]
                    pooled[r, a, b] += within[r, a, b, j]
                for j in range(units if a < q else 0):
                    products[r, a, b, j] = within[r, a, b, j]
    return within, kernel.Data(products, pooled, data.counts, means, data.places, data.form)


@compiled
def log_likelihood(
    parameters: np.ndarray,
    within: np.ndarray,
    owner: np.ndarray,
    pilot: np.ndarray,
    *usual: np.ndarray,
) -> tuple[float, np.ndarray]:
    """With no sites in `pilot`, this is the usual kernel."""
    if not pilot.shape[1]:
        return kernel.log_likelihood(parameters, *usual)
    n, gradient = pilot.shape[1], np.zeros(len(parameters))
    shared, sd = parameters[: -n - 1], parameters[-n - 1]
    noise, t, seen, value = noises(parameters, pilot, usual[0])
    within, data = divided(noise, within, owner, kernel.Data(*usual))
    rows, d_shared = kernel.log_likelihood(shared, *data[:])
    squares, d_log = kernel.expected_squares(shared, within, data), np.zeros(n)
    for k in range(len(shared)):
        gradient[k] = d_shared[k]
    for k in range(len(owner)):
        d_log[owner[k]] += squares[k]
    for j in range(n):
        value += 0.5 * parameters[j - n] ** 2 - pilot[2, j] * sd * t[j]
        d_log[j] -= pilot[2, j]
    gradient[-n - 1] = pull_back_shocks(t, sd, seen, pilot[1], d_log, gradient[-n:])
    for j in range(n):
        gradient[j - n] += parameters[j - n]
        for at in _sigmas(usual[0]):
            gradient[at] -= 0.5 * d_log[j] / parameters[at]
    return value + rows, gradient
