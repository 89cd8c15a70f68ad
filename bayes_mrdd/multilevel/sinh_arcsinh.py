"""Sum a site's effect out on a grid, where it is sinh-arcsinh (Jones and Pewsey 2009).

With z standard normal, ``g = sinh((asinh(z) + skew) exp(tail))``. In cross-site SDs, the effect of
a site whose log standard error is s departs from its expected value by

    v = (slope s + exp(growth s) (g - mean of g) / (SD of g)) / norm

where `norm` gives v a variance of 1 over all sites. The site's likelihood is ``exp(-r^2 / 2)``,
with ``r = precision v - seen``. `effect_grid.py` has the grids.

    shape    (5,)          skew, tail, slope, growth, and the error in the mean of s
    log_se   (3, sites)    s for the slope, s for the growth, and the standard error of s's mean
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_mrdd.multilevel import effect_grid as grid
from bayes_mrdd.multilevel.effect_grid import BLOCK, NODES, square
from bayes_mrdd.support.compiling import compiled, inner

N_SHAPE = 5
# For the moments of g, on the half line of asinh(z).
HALF_LINE = np.arange(0.06, 3.3, 0.12)
HALF_WEIGHTS = np.exp(-(np.sinh(HALF_LINE) ** 2) / 2) * np.cosh(HALF_LINE)
HALF_WEIGHTS /= HALF_WEIGHTS.sum()


class _Placed(NamedTuple):
    """``v = centre + spread (g - mean) / sd`` in each site. `d_moments` is that of `_moments`."""

    centre: np.ndarray
    spread: np.ndarray
    norm: float
    mean: float
    sd: float
    d_moments: np.ndarray


@inner
def _moments(skew: float, power: float) -> tuple[float, float, np.ndarray]:
    """The mean and the SD of g; and as (2, 2), their gradients in skew and in log `power`."""
    first, second, d_first, d_second = 0.0, 0.0, 0.0, 0.0
    for k in range(len(HALF_LINE)):
        angle, weight = power * HALF_LINE[k], HALF_WEIGHTS[k]
        up = grid.exp(angle)
        cosh, sinh = (up + 1 / up) / 2, (up - 1 / up) / 2
        first, second = first + weight * cosh, second + weight * (2 * cosh * cosh - 1)
        d_first, d_second = (
            d_first + weight * angle * sinh,
            d_second + weight * 4 * angle * sinh * cosh,
        )
    cosh, sinh, gradient = math.cosh(power * skew), math.sinh(power * skew), np.zeros((2, 2))
    mean, doubled = sinh * first, 2 * cosh * cosh - 1
    sd = math.sqrt((doubled * second - 1) / 2 - mean * mean)
    gradient[0, 0] = power * cosh * first
    gradient[0, 1] = skew * gradient[0, 0] + sinh * d_first
    d_squares = power * sinh * cosh * second
    gradient[1, 0] = (d_squares - mean * gradient[0, 0]) / sd
    gradient[1, 1] = (skew * d_squares + doubled * d_second / 4 - mean * gradient[0, 1]) / sd
    return mean, sd, gradient


@inner
def _place(shape: np.ndarray, log_se: np.ndarray) -> _Placed:
    n, squares = log_se.shape[1], 0.0
    centre, spread = np.zeros(n), np.zeros(n)
    for j in range(n):
        spread[j] = grid.exp(shape[3] * log_se[1, j])
        squares += square(shape[2] * log_se[0, j]) + square(spread[j])
    norm = math.sqrt(squares / n)
    for j in range(n):
        centre[j] = shape[2] * (log_se[0, j] + shape[4] * log_se[2, j]) / norm
        spread[j] /= norm
    mean, sd, d_moments = _moments(shape[0], math.exp(shape[1]))
    return _Placed(centre, spread, norm, mean, sd, d_moments)


@inner
def _load(
    first: int, placed: _Placed, seen: np.ndarray, precision: np.ndarray, state: np.ndarray
) -> None:
    """A block of sites from `first` on. The last site fills any places that are left."""
    for k in range(BLOCK):
        j = min(first + k, len(seen) - 1)
        gain = max(precision[j] * placed.spread[j] / placed.sd, 1e-30)
        state[grid.TARGET + k] = seen[j] - precision[j] * placed.centre[j] + gain * placed.mean
        state[grid.GAIN + k], state[grid.OFFSET + k] = gain, 0.5


@compiled
def sum_out(
    shape: np.ndarray, log_se: np.ndarray, seen: np.ndarray, precision: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """As (3, sites): the log of the mean likelihood, and the posterior mean and variance of v.

    Also returns the gradient in `shape` of the sum of those logarithms.
    """
    skew, power, n, placed = shape[0], math.exp(shape[1]), len(seen), _place(shape, log_se)
    state = np.empty(grid.STATE_SIZE)
    found, gradient = np.zeros((3, n)), np.zeros(N_SHAPE)
    for first in range(0, n, BLOCK):
        _load(first, placed, seen, precision, state)
        nodes = grid.fill(skew, power, state)
        sums = grid.add_up(skew, power, state, nodes)
        for k in range(min(BLOCK, n - first)):
            j, total = first + k, sums[grid.TOTAL + k]
            mean, scale = sums[grid.MEAN + k] / total, placed.spread[j] / placed.sd
            middle = nodes[grid.MIDDLE, grid.G + k]
            area = total * state[grid.STEP + k] / math.sqrt(2 * math.pi)
            found[0, j] = np.log(area) - state[grid.LEAST + k]
            found[1, j] = placed.centre[j] + (mean + middle - placed.mean) * scale
            found[2, j] = (sums[grid.SQUARE + k] / total - square(mean)) * square(scale)
            gradient[0] += sums[grid.D_SKEW + k] / total
            gradient[1] += sums[grid.D_TAIL + k] / total
    d_centre, d_log_spread = np.zeros(n), np.zeros(n)
    for j in range(n):
        d_centre[j] = precision[j] * (seen[j] - precision[j] * found[1, j])
        own = found[1, j] - placed.centre[j]
        d_log_spread[j] = d_centre[j] * own - square(precision[j]) * found[2, j]
    _pull_back(shape, log_se, placed, d_centre, d_log_spread, gradient)
    return found, gradient


@inner
def from_normals(shape: np.ndarray, log_se: np.ndarray, z: np.ndarray, found: np.ndarray) -> None:
    """Where z is sampled: write v, its slope in the angle of g, and that angle, as (3, sites)."""
    placed, power = _place(shape, log_se), math.exp(shape[1])
    for j in range(len(z)):
        angle = (np.log(z[j] + math.sqrt(z[j] * z[j] + 1)) + shape[0]) * power
        up, scale = math.exp(angle), placed.spread[j] / placed.sd
        found[0, j] = placed.centre[j] + scale * ((up - 1 / up) / 2 - placed.mean)
        found[1, j], found[2, j] = scale * (up + 1 / up) / 2, angle


@inner
def pull_back_normals(
    shape: np.ndarray, log_se: np.ndarray, z: np.ndarray, found: np.ndarray, d_v: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The gradients in z and in `shape`, from what `from_normals` found and the gradient in v."""
    placed, power, gradient = _place(shape, log_se), math.exp(shape[1]), np.zeros(N_SHAPE)
    d_z, d_log_spread = np.zeros(len(z)), np.zeros(len(z))
    for j in range(len(z)):
        d_angle = d_v[j] * found[1, j]
        d_z[j] = d_angle * power / math.sqrt(z[j] * z[j] + 1)
        d_log_spread[j] = d_v[j] * (found[0, j] - placed.centre[j])
        gradient[0] += d_angle * power
        gradient[1] += d_angle * found[2, j]
    _pull_back(shape, log_se, placed, d_v, d_log_spread, gradient)
    return d_z, gradient


@inner
def _pull_back(
    shape: np.ndarray,
    log_se: np.ndarray,
    placed: _Placed,
    d_centre: np.ndarray,
    d_log_spread: np.ndarray,
    gradient: np.ndarray,
) -> None:
    """Add the part of the gradient that passes through `_place`."""
    d_mean = d_sd = d_norm = d_slope = d_growth = d_error = by_slope = by_growth = 0.0
    for j in range(len(d_centre)):
        d_slope += d_centre[j] * (log_se[0, j] + shape[4] * log_se[2, j])
        d_growth += d_log_spread[j] * log_se[1, j]
        d_error += d_centre[j] * log_se[2, j]
        d_mean, d_sd = d_mean - d_centre[j] * placed.spread[j], d_sd - d_log_spread[j]
        d_norm -= d_centre[j] * placed.centre[j] + d_log_spread[j]
        by_slope += square(log_se[0, j])
        by_growth += square(placed.spread[j]) * log_se[1, j]
    d_norm /= len(d_centre)
    for k in range(2):
        gradient[k] += (d_mean * placed.d_moments[0, k] + d_sd * placed.d_moments[1, k]) / placed.sd
    gradient[2] = (d_slope + d_norm * by_slope * shape[2] / placed.norm) / placed.norm
    gradient[3] = d_growth + d_norm * by_growth
    gradient[4] = d_error * shape[2] / placed.norm


@compiled
def draw(
    shapes: np.ndarray,
    log_se: np.ndarray,
    seen: np.ndarray,
    precision: np.ndarray,
    uniforms: np.ndarray,
) -> np.ndarray:
    """v from its posterior, as (draws, sites). `uniforms` is (draws, sites, 2).

    The first shifts the grid and the second picks a node, so that the draws are continuous.
    """
    found, n = np.zeros(seen.shape), seen.shape[1]
    state = np.empty(grid.STATE_SIZE)
    for i in range(len(shapes)):
        placed = _place(shapes[i], log_se)
        for first in range(0, n, BLOCK):
            _load(first, placed, seen[i], precision[i], state)
            for k in range(min(BLOCK, n - first)):
                state[grid.OFFSET + k] = uniforms[i, first + k, 0]
            nodes = grid.fill(shapes[i, 0], math.exp(shapes[i, 1]), state)
            for j in range(first, min(first + BLOCK, n)):
                own = (_pick(nodes, j - first, uniforms[i, j, 1]) - placed.mean) / placed.sd
                found[i, j] = placed.centre[j] + placed.spread[j] * own
    return found


@inner
def _pick(nodes: np.ndarray, site: int, uniform: float) -> float:
    """The g of one of a site's nodes, by their weights."""
    left, chosen = 0.0, 0
    for k in range(NODES):
        left += uniform * nodes[k, grid.WEIGHT + site]
    for k in range(NODES - 1):
        left -= nodes[k, grid.WEIGHT + site]
        chosen += left > 0
    return nodes[chosen, grid.G + site]
