"""Regressions that share sites and clusters, with random coefficients whose scale differs by site.

The columns D begin with the q that have random coefficients, assignment first. In each equation

    D c = T offset + Z u + intercept + cluster effect + e

where c is the contrast that makes residuals of D. It has r standard normals x in each site, and its
random variable i is ``scales[i] (factor x)[i]``: the last q - 1 are slopes, and the others add to
the coefficient of assignment. Only a cluster's effects are correlated between equations.

With clusters, the flat intercepts join x. All the sites' coefficients are then
``U = offsets + loadings x``, and their deviance is ``constant - 2 s'U + U'AU``. In all but the last
equation x[0] is given, as `own`. Sites and clusters come last, so that the inner loops vectorise.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_mrdd.data.nested import NestedProducts
from bayes_mrdd.sampling.matrices import add, dot, invert, multiply
from bayes_mrdd.support.compiling import inner


class Data(NamedTuple):
    """Without clusters, the products are those within sites, and the last four are empty."""

    site_products: np.ndarray  # (q, columns, sites): Z'D within clusters
    pooled_products: np.ndarray  # (columns, columns): D'D within clusters, over all sites
    sizes: np.ndarray  # the rows less the clusters; and each equation's constant in the deviance
    terms: np.ndarray  # (q + 1, clusters): the means of Z, and ones
    totals: np.ndarray
    means: np.ndarray  # (columns, clusters)
    site: np.ndarray


class Equation(NamedTuple):
    contrast: np.ndarray
    offset: np.ndarray
    scales: np.ndarray
    factor: np.ndarray
    sigma: np.ndarray  # of one entry, so that a gradient can be added to it


def arrange(cells: NestedProducts, q: int) -> Data:
    kept = slice(None if cells.clustered else 0)
    totals, means = cells.weights[0, kept], cells.centred().means[0, kept].T
    constant = cells.within_df * math.log(2 * math.pi)
    if cells.clustered:
        constant += np.log(totals).sum() - np.log(cells.levels()[0]).sum()
    return Data(
        np.moveaxis(cells.within[0, :, :q], 0, -1).copy(),
        cells.within[0].sum(axis=0),
        np.array([cells.n.sum() - len(cells.block), constant]),
        np.vstack([means[:q], np.ones((int(cells.clustered), len(totals)))]).copy(),
        totals.copy(),
        means.copy(),
        cells.cluster_site[kept].astype(np.uint32),
    )


class Solved(NamedTuple):
    """Vectors are matrices of one column. The last equation's entries of x come first."""

    value: float
    offsets: np.ndarray
    loadings: np.ndarray
    weighted: np.ndarray  # A loadings
    left: np.ndarray  # s - A offsets
    mean: np.ndarray  # of x, given the data
    covariance: np.ndarray
    residuals: np.ndarray  # each cluster's mean of D c
    precision: np.ndarray  # of those, given U


@inner
def _place(e: int, c: int, size: int, last: int, q: int) -> int:
    """Where equation e's x[c] stands in the whole x, or -1 if it is given. The last has `last`."""
    if e == size - 1:
        return c
    return last + e * (q - 1) + c - 1 if c else -1


@inner
def _stack(equations: list, own: np.ndarray, data: Data) -> tuple[np.ndarray, np.ndarray, int]:
    """The offsets, the loadings, and how many entries of x come before the intercepts."""
    (q, _, sites), width, size = data.site_products.shape, len(data.terms), len(equations)
    last = len(equations[-1].factor)
    proper = last + (size - 1) * (q - 1)
    offsets = np.zeros((size * width, 1, sites))
    loadings = np.zeros((size * width, proper + size * (width - q), sites))
    for e, equation in enumerate(equations):
        r = len(equation.factor)
        for j in range(sites):
            offsets[e * width, 0, j] = equation.offset[j]
        for j in range(sites if width > q else 0):
            loadings[e * width + q, proper + e, j] = 1.0
        for i in range(r):
            for c in range(i + 1):
                row, place = e * width + max(0, i + q - r), _place(e, c, size, last, q)
                weight = equation.factor[i, c]
                for j in range(sites if place < 0 else 0):
                    offsets[row, 0, j] += equation.scales[i, j] * weight * own[e, j]
                for j in range(0 if place < 0 else sites):
                    loadings[row, place, j] += equation.scales[i, j] * weight
    return offsets, loadings, proper


@inner
def _add_rows(equations: list, data: Data, information: np.ndarray, score: np.ndarray) -> float:
    """Write A and s for the variation within clusters, and return its constant."""
    (q, columns, sites), width, constant = data.site_products.shape, len(data.terms), 0.0
    for e, equation in enumerate(equations):
        contrast, precision = equation.contrast, equation.sigma[0] ** -2
        constant += data.sizes[1] - data.sizes[0] * np.log(precision)
        for k in range(columns):
            weight = contrast[k] * precision
            for b in range(columns):
                constant += weight * data.pooled_products[k, b] * contrast[b]
            for a in range(q):
                row = e * width + a
                for j in range(sites):
                    score[row, 0, j] += data.site_products[a, k, j] * weight
                for j in range(sites if k < q else 0):
                    information[row, e * width + k, j] = data.site_products[a, k, j] * precision
    return constant


@inner
def _add_clusters(
    equations: list, between: np.ndarray, data: Data, information: np.ndarray, score: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """Add the clusters' means to A and s. Returns their constant, residuals and precision."""
    size, (width, n) = len(equations), data.terms.shape
    residuals, precision = np.zeros((size, 1, n)), np.zeros((size, size, n))
    if not n:
        return 0.0, residuals, precision
    for e, equation in enumerate(equations):
        for c, weight in enumerate(equation.contrast):
            for k in range(n):
                residuals[e, 0, k] += data.means[c, k] * weight
        for f in range(size):
            noise = (e == f) * equation.sigma[0] ** 2
            for k in range(n):
                precision[e, f, k] = between[e, f] + noise / data.totals[k]
    log_det = invert(precision)
    pull = multiply(precision, residuals, False, False)
    for row in range(size * width):
        e, term = row // width, data.terms[row % width]
        for k in range(n):
            score[row, 0, data.site[k]] += pull[e, 0, k] * term[k]
        for column in range(row + 1):
            weight, other = precision[e, column // width], data.terms[column % width]
            for k in range(n):
                information[row, column, data.site[k]] += weight[k] * term[k] * other[k]
            for j in range(score.shape[2]):
                information[column, row, j] = information[row, column, j]
    return log_det + dot(pull, residuals, 0, size), residuals, precision


@inner
def solve(equations: list, between: np.ndarray, own: np.ndarray, data: Data) -> Solved:
    """The log likelihood, as `value`. `between` is their covariance between equations."""
    offsets, loadings, proper = _stack(equations, own, data)
    size, _, sites = offsets.shape
    information, score = np.zeros((size, size, sites)), np.zeros((size, 1, sites))
    deviance = _add_rows(equations, data, information, score)
    constant, residuals, precision = _add_clusters(equations, between, data, information, score)
    deviance += constant - dot(offsets, score, 0, size)
    left = add(score, multiply(information, offsets, False, False), -1.0)
    weighted = multiply(information, loadings, False, False)
    covariance = multiply(loadings, weighted, True, False)
    pull = multiply(loadings, left, True, False)
    for a in range(proper):
        for j in range(sites):
            covariance[a, a, j] += 1.0
    before, n = covariance.copy(), len(covariance)
    deviance += invert(covariance) - dot(offsets, left, 0, size)
    mean = multiply(covariance, pull, False, False)
    # Rounding error in the mean enters this form only squared.
    deviance += dot(mean, add(multiply(before, mean, False, False), pull, -2.0), 0, n)
    return Solved(
        -0.5 * deviance, offsets, loadings, weighted, left, mean, covariance, residuals, precision
    )


@inner
def _tilt(solved: Solved, d_mean: np.ndarray, d_sd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The moments of x under which the expected gradient takes in those of x[0]'s mean and SD."""
    mean, covariance, lever = solved.mean.copy(), solved.covariance.copy(), solved.covariance[0]
    stretch = np.zeros(len(d_mean))
    for j in range(len(d_mean)):
        stretch[j] = d_sd[j] / math.sqrt(lever[0, j]) - d_mean[j] * d_mean[j]
    for a in range(len(mean)):
        for j in range(len(d_mean)):
            mean[a, 0, j] += d_mean[j] * lever[a, j]
        for b in range(len(mean)):
            for j in range(len(d_mean)):
                covariance[a, b, j] += stretch[j] * lever[a, j] * lever[b, j]
    return mean, covariance


@inner
def _cluster_gradients(
    solved: Solved, u: np.ndarray, covariance: np.ndarray, data: Data
) -> tuple[np.ndarray, np.ndarray]:
    """Those in the contrasts, and in the cluster effects' covariance."""
    precision, width = solved.precision, len(data.terms)
    size, _, n = precision.shape
    d_contrasts, d_between = np.zeros((size, len(data.means))), np.zeros((size, size))
    if not n:
        return d_contrasts, d_between
    half = multiply(solved.loadings, covariance, False, False)
    of_u = multiply(half, solved.loadings, False, True)
    residuals, spread = solved.residuals.copy(), np.zeros((size, size, n))
    for row in range(size * width):
        e, term = row // width, data.terms[row % width]
        for k in range(n):
            residuals[e, 0, k] -= term[k] * u[row, 0, data.site[k]]
        for column in range(size * width):
            f, other = column // width, data.terms[column % width]
            for k in range(n):
                spread[e, f, k] += term[k] * other[k] * of_u[row, column, data.site[k]]
    pull = multiply(precision, residuals, False, False)
    spread = multiply(multiply(precision, spread, False, False), precision, False, False)
    for e in range(size):
        for c in range(len(data.means)):
            total = 0.0
            for k in range(n):
                total -= pull[e, 0, k] * data.means[c, k]
            d_contrasts[e, c] = total
        for f in range(size):
            for k in range(n):
                expected = pull[e, 0, k] * pull[f, 0, k] + spread[e, f, k]
                d_between[e, f] += 0.5 * (expected - precision[e, f, k])
    return d_contrasts, d_between


@inner
def differentiate(
    equations: list,
    between: np.ndarray,
    own: np.ndarray,
    data: Data,
    solved: Solved,
    d_mean: np.ndarray,
    d_sd: np.ndarray,
    sign: float,
    out: tuple[list, np.ndarray, np.ndarray],
) -> None:
    """Add `sign` times the gradient of ``value + d_mean'mean + d_sd'sd``, where those are x[0]'s.

    `out` has the gradients in the first three arguments. `d_mean` and `d_sd` may be empty.
    """
    (q, columns, sites), width = data.site_products.shape, len(data.terms)
    size, last, d_own = len(equations), len(equations[-1].factor), out[2]
    x, covariance = _tilt(solved, d_mean, d_sd) if len(d_mean) else (solved.mean, solved.covariance)
    u = add(multiply(solved.loadings, x, False, False), solved.offsets, 1.0)
    d_offsets = add(solved.left.copy(), multiply(solved.weighted, x, False, False), -1.0)
    d_loadings = multiply(d_offsets, x, False, True)
    add(d_loadings, multiply(solved.weighted, covariance, False, False), -1.0)
    d_contrasts, d_between = _cluster_gradients(solved, u, covariance, data)
    for e, equation in enumerate(equations):
        d, r, sigma = out[0][e], len(equation.factor), equation.sigma[0]
        # Scaling all of an equation only rescales its density, which gives sigma's gradient.
        scaling = data.sizes[0] + len(data.totals)
        scaling += dot(solved.offsets, d_offsets, e * width, width)
        scaling += dot(solved.loadings, d_loadings, e * width, width)
        for f in range(size if width > q else 0):
            out[1][e, f] += sign * d_between[e, f]
            scaling += 2.0 * between[e, f] * d_between[e, f]
        for k in range(columns):
            total = 0.0
            for b in range(columns):
                total -= data.pooled_products[k, b] * equation.contrast[b]
            for a in range(q):
                for j in range(sites):
                    total += data.site_products[a, k, j] * u[e * width + a, 0, j]
            total = total / (sigma * sigma) + d_contrasts[e, k]
            d.contrast[k] += sign * total
            scaling += equation.contrast[k] * total
        d.sigma[0] -= sign * scaling / sigma
        for j in range(sites):
            d.offset[j] += sign * d_offsets[e * width, 0, j]
        for i in range(r):
            for c in range(i + 1):
                row, place = e * width + max(0, i + q - r), _place(e, c, size, last, q)
                weight, total = sign * equation.factor[i, c], 0.0
                for j in range(sites if place < 0 else 0):
                    d_own[e, j] += d_offsets[row, 0, j] * equation.scales[i, j] * weight
                    d.scales[i, j] += d_offsets[row, 0, j] * own[e, j] * weight
                    total += d_offsets[row, 0, j] * own[e, j] * equation.scales[i, j]
                for j in range(0 if place < 0 else sites):
                    d.scales[i, j] += d_loadings[row, place, j] * weight
                    total += d_loadings[row, place, j] * equation.scales[i, j]
                d.factor[i, c] += sign * total
