"""The distributions of a person's sum score and of a site's mean score, given ability."""

import math

import numpy as np

from bayes_mrdd.support.compiling import compiled


def normal_grid(a: np.ndarray, sd: float, fineness: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for ability N(0, sd^2), close enough for the posterior given any score."""
    grid = even_grid(_step(a, sd) / fineness, 7.5 * sd)
    weights = np.exp(-0.5 * (grid / sd) ** 2)
    return grid, weights / weights.sum()


def people_grid(a: np.ndarray, site_ability: np.ndarray) -> np.ndarray:
    """Nodes for the ability N(theta, 1) of people in sites at any of these theta."""
    return even_grid(_step(a, 1), 7.5 + np.abs(site_ability).max())


def even_grid(step: float, reach: float) -> np.ndarray:
    half = math.ceil(reach / step)
    return step * np.arange(-half, half + 1)


def _step(a: np.ndarray, sd: float) -> float:
    return 1 / max(math.sqrt(sd**-2 + a @ a / 4), np.abs(a).max())


def score_given_ability(a: np.ndarray, steps: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """P(S = s | t) as (scores, nodes), adding one item at a time (Lord and Wingersky 1984)."""
    steps = np.ascontiguousarray(steps).reshape(len(a), -1)
    return _add_items(a, steps, np.isfinite(steps).sum(axis=1), grid)


@compiled
def _add_items(a: np.ndarray, steps: np.ndarray, tops: np.ndarray, grid: np.ndarray) -> np.ndarray:
    table, chances = np.zeros((tops.sum() + 1, len(grid))), np.empty((tops.max() + 1, len(grid)))
    highest = 0
    for q in range(len(grid)):
        table[0, q] = 1.0
    for k in range(len(a)):
        for q in range(len(grid)):
            total = chances[0, q] = 1.0
            for x in range(tops[k]):
                odds = math.exp(min(a[k] * grid[q] + steps[k, x], 500.0 / tops[k]))
                chances[x + 1, q] = chances[x, q] * odds
                total += chances[x + 1, q]
            for x in range(tops[k] + 1):
                chances[x, q] /= total
        highest += tops[k]
        for s in range(highest, -1, -1):
            for q in range(len(grid)):
                table[s, q] *= chances[0, q]
            for x in range(1, min(tops[k], s) + 1):
                for q in range(len(grid)):
                    table[s, q] += table[s - x, q] * chances[x, q]
    return table


def score_given_site(a: np.ndarray, steps: np.ndarray, site_ability: np.ndarray) -> np.ndarray:
    """P(S = s | theta) as (sites, scores), for a person whose ability is N(theta, 1)."""
    grid = people_grid(a * np.isfinite(steps).reshape(len(a), -1).sum(axis=1), site_ability)
    return _mix_over_people(score_given_ability(a, steps, grid), grid, site_ability)


@compiled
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


@compiled
def _tilt(probability: np.ndarray, mean: float, tilt: float) -> tuple[float, float, float]:
    """The exponential tilt that gives this mean, its rate function, and the tilted variance.

    Newton's method alone can cycle where scores pile up at both ends, so it keeps to a bracket.
    """
    high = 600.0 / len(probability)
    low, tilt, last_step = -high, min(max(tilt, -high), high), 2 * high
    while True:
        z, total, first, second = math.exp(tilt), 0.0, 0.0, 0.0
        for s in range(len(probability) - 1, -1, -1):
            total = total * z + probability[s]
            first = first * z + probability[s] * (s - mean)
            second = second * z + probability[s] * (s - mean) ** 2
        gap = first / total
        variance = max(second / total - gap * gap, 1e-12)
        rate = tilt * mean - math.log(total)
        if gap * gap < 1e-7 * variance:
            return tilt, rate + gap * gap / (2 * variance), variance
        low, high = (low, tilt) if gap > 0 else (tilt, high)
        if not high - low > 1e-9:
            return tilt, rate, variance
        step = -gap / variance
        if not (low < tilt + step < high and abs(step) < 0.75 * last_step):
            step = (low + high) / 2 - tilt
        tilt, last_step = tilt + step, abs(step)


@compiled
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
    Adding 1 under its root makes it exact at the lowest and highest means. A site of one person
    needs no approximation.

    Returns
    -------
    density : (means, nodes)
        With each row divided by the exponential of its `log_scale`.
    log_scale : (means,)
    """
    nodes, most = by_site.shape[0], by_site.shape[1] - 1
    density, log_scale = np.zeros((len(means), nodes)), np.empty(len(means))
    rate, variance = np.empty(nodes), np.empty(nodes)
    for i in range(len(means)):
        mean = min(max(means[i], 1e-5), most - 1e-5)
        tilt, last, top = 0.0, 0.0, -np.inf
        for g in range(nodes):
            # The tilt is nearly linear in the site's ability, so extend the last two.
            guess = 2 * tilt - last if g > 1 and abs(tilt - last) < 0.5 else tilt
            last = tilt
            tilt, rate[g], variance[g] = _tilt(by_site[g], mean, guess)
            top = max(top, log_prior[g] - sizes[0] * rate[g])
        below, part = int(mean), mean - int(mean)
        for g in range(nodes):
            for n, size in enumerate(sizes):
                exponent = log_prior[g] - size * rate[g] - top
                if exponent < -30:
                    break
                if size == 1:
                    exact = (1 - part) * by_site[g, below] + part * by_site[g, below + 1]
                    density[i, g] += shares[n] * math.exp(log_prior[g] - top + math.log(exact))
                else:
                    spread = math.sqrt(2 * math.pi * size * variance[g] + 1)
                    density[i, g] += shares[n] * size * math.exp(exponent) / spread
        log_scale[i] = top
    return density, log_scale
