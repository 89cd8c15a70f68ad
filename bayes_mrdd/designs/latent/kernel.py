"""The likelihood of 2PL items and an outcome, with each person's ability integrated out.

A person in site j has ability ``t ~ N(theta_j, 1)``, answers ``logit P(x_k = 1) = a_k t + d_k``,
and has outcome ``y ~ N(alpha_j + T beta_j + c_T (t - theta_j) + covariates'g, sigma^2)``. With r
the outcome less every term without t, and ``A(t) = sum_k log(1 + exp(a_k t + d_k))``,

    log p(x, y) = G(m) + d'x - theta_j^2 / 2 - r^2 / (2 sigma^2) - log(2 pi sigma)
    m = a'x + theta_j + c_T r / sigma^2
    G(m) = log integral exp(m t - (1 + c_T^2 / sigma^2) t^2 / 2 - A(t)) dt

People who share an arm and a set of answered items form a group and share G, which is tabulated
and interpolated. A graded item has a d for each point: x counts its points in m, d'x sums the d of
those gained, and its term of A is the log of the sum of the odds of all its scores.
"""

import math

import numpy as np

from bayes_mrdd.designs.latent.items import reached
from bayes_mrdd.support.compiling import compiled

# The arm of people who have no outcome.
NO_OUTCOME = 2
# The grid of t reaches this many SDs beyond the most extreme person's mode.
_MARGIN = 5.5
# The table's step in m, times the largest SD that t can have. The error goes as its 4th power.
_TABLE_STEP = 0.25
# Only absurd parameters, met early in warm-up, need more nodes. They get NaN.
_MAX_NODES = 5000


@compiled
def _highest_mode(a: np.ndarray, d: np.ndarray, centre: float) -> float:
    """A bound on the mode of t, for all items right and a prior with this mean and SD at most 1."""
    t = centre
    for _ in range(_MAX_NODES):
        pull = 0.0
        for k in range(len(a)):
            pull += a[k] / (1.0 + math.exp(a[k] * t + d[k]))
        if not t < centre + pull:
            break
        t += 0.5
    return t


@compiled
def _ability_grid(
    a: np.ndarray, d: np.ndarray, tops: np.ndarray, lowest: float, highest: float, precision: float
) -> np.ndarray:
    """Even nodes, no farther apart than the least posterior SD or the steepest item's scale."""
    information, steepest, of_point, point = precision, 0.0, np.empty(len(d)), 0
    for k in range(len(a)):
        information += (tops[k] * a[k]) ** 2 / 4
        steepest = max(steepest, tops[k] * a[k])
        for _ in range(tops[k]):
            of_point[point] = a[k]
            point += 1
    step = 1.0 / max(math.sqrt(information), steepest)
    low = -_highest_mode(of_point, -d, -lowest) - _MARGIN
    size = (_highest_mode(of_point, d, highest) + _MARGIN - low) / step + 2
    grid = np.empty(int(size) if 2 <= size < _MAX_NODES else 0)
    for q in range(len(grid)):
        grid[q] = low + q * step
    return grid


@compiled
def _item_curves(
    a: np.ndarray, d: np.ndarray, tops: np.ndarray, grid: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The chance of gaining each point as (points, nodes), and each item's term of A."""
    gained, softplus, first = np.empty((len(d), len(grid))), np.empty((len(a), len(grid))), 0
    for k in range(len(a)):
        last = first + int(tops[k])
        for q in range(len(grid) if tops[k] == 1 else 0):
            logit = a[k] * grid[q] + d[first]
            odds = math.exp(-abs(logit))
            gained[first, q] = (1.0 if logit > 0 else odds) / (1.0 + odds)
            softplus[k, q] = max(logit, 0.0) + math.log(1.0 + odds)
        for q in range(len(grid) if tops[k] > 1 else 0):
            logit, largest, total = 0.0, 0.0, 0.0
            for point in range(first, last):
                logit += a[k] * grid[q] + d[point]
                gained[point, q], largest = logit, max(largest, logit)
            for point in range(last - 1, first - 1, -1):
                total += math.exp(gained[point, q] - largest)
                gained[point, q] = total
            total += math.exp(-largest)
            for point in range(first, last):
                gained[point, q] /= total
            softplus[k, q] = largest + math.log(total)
        first = last
    return gained, softplus


@compiled
def _tabulate(
    nodes: np.ndarray, step: float, grid: np.ndarray, log_weight: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """G, G' and the distribution of t at each m in `nodes`. `step` is their spacing, or 0."""
    value, slope = np.empty(len(nodes)), np.empty(len(nodes))
    density, growth = np.empty((len(nodes), len(grid))), np.exp(step * grid)
    # Each row follows from the last by a product, until the far tails need computing afresh.
    run = max(1, int(100.0 / (step * (grid[-1] - grid[0])))) if step > 0 else 1
    offset = 0.0
    for i in range(len(nodes)):
        row = density[i]
        if i % run == 0:
            offset = -np.inf
            for q in range(len(grid)):
                row[q] = nodes[i] * grid[q] + log_weight[q]
                offset = max(offset, row[q])
            for q in range(len(grid)):
                row[q] = math.exp(max(row[q] - offset, -300.0))
        else:
            offset = value[i - 1]
            for q in range(len(grid)):
                row[q] = density[i - 1, q] * growth[q]
        total, moment = 0.0, 0.0
        for q in range(len(grid)):
            total += row[q]
            moment += row[q] * grid[q]
        scale = 1.0 / total
        for q in range(len(grid)):
            row[q] *= scale
        value[i], slope[i] = offset + math.log(total), moment * scale
    return value, slope, density


@compiled
def _integrate(
    m: np.ndarray, step: float, grid: np.ndarray, log_weight: np.ndarray, ability: np.ndarray
) -> tuple[float, np.ndarray]:
    """The sum of G(m) over a group, and its gradient in `log_weight`. G'(m) goes to `ability`."""
    low, high = m[0], m[0]
    for i in range(len(m)):
        low, high = min(low, m[i]), max(high, m[i])
    size = (high - low) / step + 2
    direct = not size < len(m)
    nodes = m.copy() if direct else low + step * np.arange(int(size))
    value, slope, density = _tabulate(nodes, 0.0 if direct else step, grid, log_weight)

    # The sum is linear in the table: these are the weights on G and on G'.
    on_value, on_slope = np.zeros(len(nodes)), np.zeros(len(nodes))
    per_step = 1.0 / step
    for i in range(len(m)):
        if direct:
            on_value[i], ability[i] = 1.0, slope[i]
            continue
        # Cubic Hermite interpolation between nodes j and j + 1.
        u = (m[i] - low) * per_step
        j = min(int(u), len(nodes) - 2)
        u -= j
        v = 1.0 - u
        upper = u * u * (3.0 - 2.0 * u)
        on_value[j] += 1.0 - upper
        on_value[j + 1] += upper
        on_slope[j] += step * u * v * v
        on_slope[j + 1] -= step * u * u * v
        chord = (value[j + 1] - value[j]) * per_step
        ability[i] = 6 * u * v * chord + v * (1 - 3 * u) * slope[j] + u * (1 - 3 * v) * slope[j + 1]

    total, mass = 0.0, np.zeros(len(grid))
    for j in range(len(nodes)):
        total += on_value[j] * value[j] + on_slope[j] * slope[j]
        level = on_value[j] - on_slope[j] * slope[j]
        for q in range(len(grid)):
            mass[q] += density[j, q] * (level + on_slope[j] * grid[q])
    return total + len(m) * math.log(grid[1] - grid[0]), mass


@compiled
def _add_rows(weights: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
    for k in range(len(rows)):
        weight = weights[k]
        for i in range(len(out)):
            out[i] += weight * rows[k, i]


@compiled
def _add_products(rows: np.ndarray, vector: np.ndarray, out: np.ndarray) -> None:
    for k in range(len(rows)):
        total = 0.0
        for i in range(len(vector)):
            total += rows[k, i] * vector[i]
        out[k] += total


@compiled
def _split(vector: np.ndarray, items: int, points: int, covariates: int) -> tuple[np.ndarray, ...]:
    """Views of a, d, (c_0, c_1, sigma), g, theta, alpha and beta."""
    g = items + points + 3
    theta = g + covariates
    sites = (len(vector) - theta) // 3
    return (
        vector[:items],
        vector[items : g - 3],
        vector[g - 3 : g],
        vector[g:theta],
        vector[theta : theta + sites],
        vector[theta + sites : theta + 2 * sites],
        vector[theta + 2 * sites :],
    )


@compiled
def log_likelihood(
    parameters: np.ndarray,
    correct: np.ndarray,
    point_totals: np.ndarray,
    tops: np.ndarray,
    outcome: np.ndarray,
    covariates: np.ndarray,
    site: np.ndarray,
    bounds: np.ndarray,
    arm: np.ndarray,
    answered: np.ndarray,
) -> tuple[float, np.ndarray]:
    """log p(x, y) given the sites' parameters, and its gradient. `arrange` makes the data.

    `parameters` holds a (positive), d, c_0, c_1, sigma, g, theta, alpha and beta, end to end.
    """
    gradient = np.zeros(len(parameters))
    a, d, scalars, g, theta, alpha, beta = _split(
        parameters, len(tops), len(point_totals), len(covariates)
    )
    d_a, d_d, d_scalars, d_g, d_theta, d_alpha, d_beta = _split(gradient, len(a), len(d), len(g))
    sigma = scalars[2]
    weight = 1.0 / (sigma * sigma)

    r, m = outcome.copy(), np.zeros(len(outcome))
    _add_rows(-g, covariates, r)
    lowest, highest, sharpest, check = np.inf, -np.inf, 1.0, 0.0
    for group in range(len(arm)):
        c = 0.0 if arm[group] == NO_OUTCOME else scalars[arm[group]]
        precision = 1.0 + c * c * weight
        variance, sharpest = 1.0 / precision, max(sharpest, precision)
        for i in range(bounds[group], bounds[group + 1]):
            j = site[i]
            r[i] += c * theta[j] - alpha[j] - arm[group] * beta[j]
            m[i] = theta[j] + c * r[i] * weight
            lowest, highest = min(lowest, m[i] * variance), max(highest, m[i] * variance)
            check += m[i]
    grid = _ability_grid(a, d, tops, lowest, highest, sharpest)
    if len(grid) == 0 or not math.isfinite(check):
        return np.nan, gradient
    _add_rows(a, correct, m)
    gained, softplus = _item_curves(a, d, tops, grid)

    value, ability, d_mean = 0.0, np.empty(len(m)), np.zeros(len(m))
    for group in range(len(arm)):
        start, stop = bounds[group], bounds[group + 1]
        has_outcome = arm[group] != NO_OUTCOME
        c = scalars[arm[group]] if has_outcome else 0.0
        precision = 1.0 + c * c * weight
        log_weight = -0.5 * precision * grid * grid
        _add_rows(-answered[group], softplus, log_weight)
        step = _TABLE_STEP * math.sqrt(precision)
        total, mass = _integrate(m[start:stop], step, grid, log_weight, ability[start:stop])
        point = 0
        for k in range(len(a)):
            for _ in range(tops[k]):
                expected, moment = 0.0, 0.0
                for q in range(len(grid)):
                    expected += mass[q] * gained[point, q]
                    moment += mass[q] * gained[point, q] * grid[q]
                d_d[point] -= answered[group, k] * expected
                d_a[k] -= answered[group, k] * moment
                point += 1

        used = weight if has_outcome else 0.0
        rr, rt, tt, by_theta = 0.0, 0.0, 0.0, 0.0
        for i in range(start, stop):
            j = site[i]
            d_mean[i] = (r[i] - c * ability[i]) * used
            d_theta[j] += ability[i] - theta[j] - c * d_mean[i]
            d_alpha[j] += d_mean[i]
            d_beta[j] += arm[group] * d_mean[i]
            total -= 0.5 * theta[j] * theta[j]
            rr += r[i] * r[i]
            rt += r[i] * ability[i]
            by_theta += theta[j] * d_mean[i]
        value += total - 0.5 * (stop - start) * math.log(2 * math.pi)
        if has_outcome:
            for q in range(len(grid)):
                tt += mass[q] * grid[q] * grid[q]
            value -= 0.5 * (rr * weight + (stop - start) * math.log(2 * math.pi / weight))
            d_scalars[arm[group]] += (rt - c * tt) * weight - by_theta
            d_scalars[2] += ((rr - 2 * c * rt + c * c * tt) * weight - (stop - start)) / sigma

    _add_products(correct, ability, d_a)
    _add_products(covariates, d_mean, d_g)
    for point in range(len(d)):
        value += d[point] * point_totals[point]
        d_d[point] += point_totals[point]
    return value, gradient


def arrange(
    responses: np.ndarray,
    outcome: np.ndarray,
    covariates: np.ndarray,
    treated: np.ndarray,
    site: np.ndarray,
) -> dict[str, np.ndarray]:
    """The data arguments of `log_likelihood`. A skipped item is -1, and a missing outcome NaN."""
    keys = np.column_stack([np.where(np.isnan(outcome), NO_OUTCOME, treated), responses >= 0])
    groups, group, sizes = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
    order = np.argsort(group.ravel(), kind="stable")
    return {
        "correct": responses[order].clip(0).T.astype(np.float32, order="C"),
        "point_totals": reached(responses).sum(axis=0).astype(float),
        "tops": responses.max(axis=0).clip(1).astype(np.int64),
        "outcome": np.nan_to_num(outcome[order]),
        "covariates": covariates[order].T.copy(),
        "site": site[order].astype(np.uint32),
        "bounds": np.append(0, np.cumsum(sizes)).astype(np.uint32),
        "arm": groups[:, 0].astype(np.int64),
        "answered": groups[:, 1:].astype(float, order="C"),
    }
