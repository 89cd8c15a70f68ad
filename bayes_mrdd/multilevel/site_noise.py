"""The Gaussian kernel where a noise for each site multiplies its residuals and cluster effects.

Dividing a site's rows by its noise gives the usual model back. The logarithms of the noises are
normal, and are sampled as in `normal_effects.py`. Quiet sites get the most weight, so their effects
must not count as typical. With s a site's `standardised` noise and v standard normal, its effect is

    effect + effect_sd (rho s + sqrt(1 - rho^2) v)

The parameters are the usual kernel's; the SD of the logarithms; rho, if effects vary; and a z for
each site. The value is net of a N(0, 1) prior on z. Beside the usual data there are

    within  (arms, columns, columns, units)   D'D within cells; a unit is the usual kernel's site
    owner   (units,)                          each unit's site
    pilot   (3, sites)                        a rough log SD, its precision, and the rows' df
    linked  (0 or 1,)                         has an entry if there is a rho
"""

import math
from typing import Any

import numpy as np

from bayes_mrdd.multilevel import kernel
from bayes_mrdd.multilevel.cell_sums import Data
from bayes_mrdd.multilevel.normal_effects import normal_effects, pull_back_effects
from bayes_mrdd.support.compiling import compiled, inner

LINK = "effect_noise_correlation"


def standardised(noise: Any, log_sd: Any) -> Any:
    """With mean 0 and SD 1 over all sites. It takes arrays, or PyMC's variables."""
    return np.expm1(np.log(noise) - log_sd**2 / 2) / np.sqrt(np.expm1(log_sd**2))


@inner
def _sigmas(site_products: np.ndarray) -> tuple[int, int]:
    """Where the arms' residual SDs stand among the parameters."""
    _, q, columns, _ = site_products.shape
    return columns - 1, columns + q * (q + 1) // 2


@compiled
def noises(
    parameters: np.ndarray, sd: float, pilot: np.ndarray, site_products: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """Each site's noise, its t, and what the pilot sees of its logarithm; and z's log density."""
    n, (control, treated) = pilot.shape[1], _sigmas(site_products)
    noise, t, seen = np.zeros(n), np.zeros(n), np.zeros(n)
    typical = 0.5 * np.log(parameters[control] * parameters[treated])
    for j in range(n):
        seen[j] = pilot[0, j] - typical
    value = normal_effects(parameters[-n:], sd, seen, pilot[1], t)
    for j in range(n):
        noise[j] = math.exp(sd * t[j])
    return noise, t, seen, value


@compiled
def divided(
    noise: np.ndarray, shift: np.ndarray, within: np.ndarray, owner: np.ndarray, data: Data
) -> tuple[np.ndarray, Data]:
    """`within` and the usual data, with each site's rows divided by its noise.

    First its `shift`, times the first column, is taken from its outcomes.
    """
    (arms, q, columns, units), within, means = data.site_products.shape, within.copy(), data.means
    products, pooled = np.zeros((arms, q, columns, units)), np.zeros((arms, columns, columns))
    means, inverse = means.copy(), np.zeros(units)
    for j in range(units):
        inverse[j] = 1.0 / noise[owner[j]]
    for r in range(arms):
        for k in range(means.shape[2]):
            means[columns - 1, r, k] -= shift[owner[data.places[1, k]]] * means[0, r, k]
        for j in range(units):
            for a in range(columns):
                within[r, columns - 1, a, j] -= shift[owner[j]] * within[r, 0, a, j]
            for a in range(columns):
                within[r, a, columns - 1, j] -= shift[owner[j]] * within[r, a, 0, j]
        for a in range(columns):
            for k in range(means.shape[2]):
                means[a, r, k] *= inverse[data.places[1, k]]
            for b in range(columns):
                for j in range(units):
                    within[r, a, b, j] *= inverse[j] * inverse[j]
                    pooled[r, a, b] += within[r, a, b, j]
                for j in range(units if a < q else 0):
                    products[r, a, b, j] = within[r, a, b, j]
    return within, Data(products, pooled, data.totals, means, data.places, data.form)


@compiled
def log_likelihood(
    parameters: np.ndarray,
    within: np.ndarray,
    owner: np.ndarray,
    pilot: np.ndarray,
    linked: np.ndarray,
    *usual: np.ndarray,
) -> tuple[float, np.ndarray]:
    """With no sites in `pilot`, this is the usual kernel."""
    if not pilot.shape[1]:
        return kernel.log_likelihood(parameters, *usual)
    n, gradient = pilot.shape[1], np.zeros(len(parameters))
    at_sd, at_effect_sd = len(parameters) - n - 1 - len(linked), usual[0].shape[2]
    shared, sd = parameters[:at_sd].copy(), parameters[at_sd]
    rho, effect_sd = len(linked) * parameters[-n - 1], parameters[at_effect_sd]
    rest = math.sqrt(1.0 - rho * rho)
    shared[at_effect_sd] *= rest

    noise, t, seen, value = noises(parameters, sd, pilot, usual[0])
    variance, s, shift = math.expm1(sd * sd), np.zeros(n), np.zeros(n)
    for j in range(n):
        s[j] = math.expm1(sd * t[j] - 0.5 * sd * sd) / math.sqrt(variance)
        shift[j] = effect_sd * rho * s[j]
    within, data = divided(noise, shift, within, owner, Data(*usual))
    rows, d_shared = kernel.log_likelihood(shared, *data[:])
    squares, pull = kernel.site_gradients(shared, within, data)

    d_log, d_slope, d_sd = np.zeros(n), 0.0, 0.0
    for k in range(len(owner)):
        j, d_s = owner[k], pull[k] * effect_sd * rho
        growth = s[j] + 1.0 / math.sqrt(variance)
        d_log[j] += squares[k] + d_s * growth
        d_sd -= d_s * sd * (growth + s[j] * (1.0 + variance) / variance)
        d_slope += pull[k] * s[j]
    for k in range(len(shared)):
        gradient[k] = d_shared[k]
    gradient[at_effect_sd] = d_shared[at_effect_sd] * rest + d_slope * rho
    if len(linked):
        gradient[-n - 1] = effect_sd * (d_slope - d_shared[at_effect_sd] * rho / rest)
    for j in range(n):
        value += 0.5 * parameters[j - n] ** 2 - pilot[2, j] * sd * t[j]
        d_log[j] -= pilot[2, j]
    gradient[at_sd] = d_sd + pull_back_effects(t, sd, seen, pilot[1], d_log, gradient[-n:])
    for j in range(n):
        gradient[j - n] += parameters[j - n]
        for at in _sigmas(usual[0]):
            gradient[at] -= 0.5 * d_log[j] / parameters[at]
    return value + rows, gradient
