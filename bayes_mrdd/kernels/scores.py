"""The distributions of a person's sum score and of a site's mean score, given ability."""

import math

import numba
import numpy as np

_compiled = numba.njit(cache=True, error_model="numpy", fastmath={"reassoc", "contract"})


def normal_grid(a: np.ndarray, sd: float, fineness: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for ability N(0, sd^2), close enough for the posterior given any score."""
    step = 1 / max(math.sqrt(sd**-2 + a @ a / 4), np.abs(a).max()) / fineness
    half = math.ceil(7.5 * sd / step)
    grid = step * np.arange(-half, half + 1)
    return grid, np.exp(-0.5 * (grid / sd) ** 2) * step / (sd * math.sqrt(2 * math.pi))


@_compiled
def score_given_ability(a: np.ndarray, d: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """P(S = s | t) as (scores, nodes), adding one item at a time (Lord and Wingersky 1984)."""
    table = np.zeros((len(a) + 1, len(grid)))
    right, wrong = np.empty(len(grid)), np.empty(len(grid))
    for q in range(len(grid)):
        table[0, q] = 1.0
    for k in range(len(a)):
        for q in range(len(grid)):
            odds = math.exp(min(a[k] * grid[q] + d[k], 500.0))
            wrong[q] = 1.0 / (1.0 + odds)
            right[q] = odds * wrong[q]
        for s in range(k + 1, 0, -1):
            for q in range(len(grid)):
                table[s, q] = table[s, q] * wrong[q] + table[s - 1, q] * right[q]
        for q in range(len(grid)):
            table[0, q] *= wrong[q]
    return table


def score_given_site(a: np.ndarray, d: np.ndarray, site_ability: np.ndarray) -> np.ndarray:
    """P(S = s | theta) as (sites, scores), for a person whose ability is N(theta, 1)."""
    grid, _ = normal_grid(a, 1 + np.abs(site_ability).max() / 7.5)
    return _mix_over_people(score_given_ability(a, d, grid), grid, site_ability)


@_compiled
def _mix_over_people(table: np.ndarray, grid: np.ndarray, site_ability: np.ndarray) -> np.ndarray:
    mixed, weight = np.empty((len(site_ability), len(table))), np.empty(len(grid))
    for g in range(len(site_ability)):
        total = 0.0
        for q in range(len(grid)):
            gap = grid[q] - site_ability[g]
            weight[q] = math.exp(-0.5 * gap * gap) if abs(gap) < 8 else 0.0
            total += weight[q]
        for s in range(len(table)):
            probability = 0.0
            for q in range(len(grid)):
                probability += table[s, q] * weight[q]
            mixed[g, s] = probability / total
    return mixed


@_compiled
def _tilt(probability: np.ndarray, mean: float, tilt: float) -> tuple[float, float, float]:
    """The exponential tilt that gives this mean, its rate function, and the tilted variance."""
    limit = 600.0 / len(probability)
    total, variance = 1.0, 1.0
    for _ in range(100):
        z, total, first, second = math.exp(tilt), 0.0, 0.0, 0.0
        for s in range(len(probability) - 1, -1, -1):
            total = total * z + probability[s]
            first = first * z + probability[s] * (s - mean)
            second = second * z + probability[s] * (s - mean) ** 2
        gap = first / total
        variance = max(second / total - gap * gap, 1e-12)
        if gap * gap < 1e-7 * variance or abs(tilt) > limit:
            return tilt, tilt * mean - math.log(total) + gap * gap / (2 * variance), variance
        reach = min(1.0, 1.0 / math.sqrt(variance))
        tilt -= min(max(gap / variance, -reach), reach)
    return 0.0, np.nan, np.nan


@_compiled
def site_mean_density(
    by_site: np.ndarray,
    log_prior: np.ndarray,
    means: np.ndarray,
    sizes: np.ndarray,
    shares: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The joint density of a site's mean score and ability, over sites of the given `sizes`.

    `by_site` is from `score_given_site`, and `sizes` ascend. The mean's density is Daniels's (1954)
    saddlepoint approximation, which unlike a convolution exists at every mean for every size.

    Returns
    -------
    density : (means, nodes)
        With each row divided by the exponential of its `log_scale`.
    log_scale : (means,)
    """
    density, log_scale = np.zeros((len(means), len(by_site))), np.empty(len(means))
    rate, base = np.empty(len(by_site)), np.empty(len(by_site))
    weights = shares * np.sqrt(sizes)
    for i in range(len(means)):
        mean = min(max(means[i], 0.01), by_site.shape[1] - 1.01)
        tilt, last, top = 0.0, 0.0, -np.inf
        for g in range(len(by_site)):
            # The tilt is nearly linear in the site's ability, so extend the last two.
            guess = 2 * tilt - last if g > 1 and abs(tilt - last) < 0.5 else tilt
            last = tilt
            tilt, rate[g], variance = _tilt(by_site[g], mean, guess)
            tilt = min(max(tilt, -500.0 / by_site.shape[1]), 500.0 / by_site.shape[1])
            base[g] = log_prior[g] - 0.5 * math.log(2 * math.pi * variance)
            top = max(top, base[g] - sizes[0] * rate[g])
        for g in range(len(by_site)):
            for n in range(len(sizes)):
                exponent = base[g] - sizes[n] * rate[g] - top
                if exponent < -30:
                    break
                density[i, g] += weights[n] * math.exp(exponent)
        log_scale[i] = top
    return density, log_scale
