"""Sums over cells, with intercepts and cluster effects integrated out. `kernel.py` has the model.

A cell is the part of a cluster in one arm. With p its weight times its arm's ratio, a cluster has
precision ``W = sum p``, of which its effect leaves the part ``kept = 1 / (1 + W share)``. What
the intercept and that effect leave of the cell's mean x is

    left(x) = x - x_cluster + kept (x_cluster - x_block)

where those means are weighted by p and by ``W kept``. A site's cross-products of two columns are
those within its cells plus ``sum p left(x) y``, and `coefficients.py` then integrates out u.
"""

from typing import NamedTuple

import numpy as np

from bayes_mrdd.data.nested import NestedProducts
from bayes_mrdd.sampling.matrices import log_sum
from bayes_mrdd.support.compiling import inner

DF, _TREATED, _CONSTANT, _INTERCEPTS, CLUSTERED = range(5)


class Data(NamedTuple):
    """Sites and clusters come last, so that the inner loops run over them and vectorise."""

    site_products: np.ndarray  # (arms, q, columns, sites): Z'D within cells
    pooled_products: np.ndarray  # (arms, columns, columns): D'D within cells, over all sites
    totals: np.ndarray  # (arms, clusters): each cell's total weight
    means: np.ndarray  # (columns, arms, clusters)
    places: np.ndarray  # (2, clusters): the block and the site
    form: np.ndarray


def arrange(cells: NestedProducts, q: int, for_draws: bool = False) -> Data:
    """Only draws of the intercepts need the blocks' means."""
    df, treated = cells.within_df, cells.counts[1:].sum()
    if not for_draws and cells.independent:
        cells = NestedProducts.of_gram(cells.gram())
    elif not for_draws and cells.flat:
        cells = cells.centred()
    # With this, the density is that of orthonormal contrasts within blocks.
    constant = -np.log(cells.levels()[0]).sum() if cells.flat else 0
    return Data(
        np.moveaxis(cells.within[:, :, :q], 1, -1).copy(),
        cells.within.sum(axis=1).copy(),
        cells.weights.copy(),
        np.moveaxis(cells.means, 2, 0).copy(),
        np.array([cells.block, cells.cluster_site], dtype=np.uint32),
        np.array([df, treated, constant, cells.flat * len(cells.site), cells.clustered], float),
    )


class Weights(NamedTuple):
    """p; each cluster's share of W in its last arm, `kept` and ``W kept``; and 1 / the blocks'."""

    ratio: float
    cell: np.ndarray
    last: np.ndarray
    kept: np.ndarray
    cluster: np.ndarray
    block: np.ndarray
    log_det: float


@inner
def weigh(ratio: float, share: float, data: Data) -> Weights:
    arms, n = data.totals.shape
    cell, last, kept, cluster = data.totals.copy(), np.zeros(n), np.zeros(n), np.zeros(n)
    block = np.zeros(int(data.form[_INTERCEPTS]))
    for k in range(n if arms == 2 else 0):
        cell[1, k] *= ratio
        cluster[k] = cell[1, k]
        last[k] = cell[1, k] / (cell[0, k] + cell[1, k])
    for k in range(n):
        kept[k] = 1.0 / (1.0 + (cluster[k] + cell[0, k]) * share)
        cluster[k] = (cluster[k] + cell[0, k]) * kept[k]
    for k in range(n if len(block) else 0):
        block[data.places[0, k]] += cluster[k]
    log_det = log_sum(block) - log_sum(kept) - data.form[_TREATED] * np.log(ratio)
    for b in range(len(block)):
        block[b] = 1.0 / block[b]
    return Weights(ratio, cell, last, kept, cluster, block, log_det + data.form[_CONSTANT])


@inner
def _leave(x: np.ndarray, weights: Weights, data: Data, left: np.ndarray) -> np.ndarray:
    """Write left(x) to `left`, both as (arms, clusters), and return each block's mean."""
    arms, n = x.shape
    mean, level = np.zeros(n), np.zeros(len(weights.block))
    for k in range(n):
        mean[k] = x[0, k] + weights.last[k] * (x[arms - 1, k] - x[0, k])
    for k in range(n if len(level) else 0):
        level[data.places[0, k]] += weights.cluster[k] * mean[k]
    for b in range(len(level)):
        level[b] *= weights.block[b]
    for r in range(arms):
        for k in range(n):
            centre = level[data.places[0, k]] if len(level) else 0.0
            left[r, k] = x[r, k] - mean[k] + weights.kept[k] * (mean[k] - centre)
    return level


@inner
def add_cells(
    left: np.ndarray, x: np.ndarray, weights: Weights, data: Data, out: np.ndarray
) -> None:
    """Add ``sum p left x`` to each site's entry of `out`."""
    for r in range(len(x)):
        for k in range(x.shape[1]):
            out[data.places[1, k]] += weights.cell[r, k] * left[r, k] * x[r, k]


@inner
def site_information(weights: Weights, data: Data) -> tuple[np.ndarray, np.ndarray]:
    """Each site's Z'Z, and left(Z) as (q, arms, clusters)."""
    arms, q, _, sites = data.site_products.shape
    zz, left = np.zeros((q, q, sites)), np.zeros((q, arms, data.totals.shape[1]))
    for a in range(q):
        _leave(data.means[a], weights, data, left[a])
        for b in range(a + 1):
            add_cells(left[a], data.means[b], weights, data, zz[a, b])
            for r in range(arms):
                weight = weights.ratio if r else 1.0
                for j in range(sites):
                    zz[a, b, j] += weight * data.site_products[r, a, b, j]
            for j in range(sites if b < a else 0):
                zz[b, a, j] = zz[a, b, j]
    return zz, left


@inner
def site_scores(
    contrast: np.ndarray, left: np.ndarray, weights: Weights, data: Data
) -> tuple[np.ndarray, np.ndarray]:
    """Each site's Z'Dc, and each cell's mean of Dc."""
    arms, q, columns, sites = data.site_products.shape
    score, residual = np.zeros((q, sites)), np.zeros(data.totals.shape)
    for r in range(arms):
        for c in range(columns):
            entry = contrast[c]
            for k in range(data.totals.shape[1]):
                residual[r, k] += data.means[c, r, k] * entry
            entry *= weights.ratio if r else 1.0
            for a in range(q):
                for j in range(sites):
                    score[a, j] += data.site_products[r, a, c, j] * entry
    for a in range(q):
        add_cells(left[a], residual, weights, data, score[a])
    return score, residual


@inner
def settle(residual: np.ndarray, u: np.ndarray, weights: Weights, data: Data) -> np.ndarray:
    """Take Z u, the intercepts and the cluster effects from `residual`. Returns the intercepts."""
    for a in range(len(u)):
        for r in range(len(residual)):
            for k in range(residual.shape[1]):
                residual[r, k] -= data.means[a, r, k] * u[a, data.places[1, k]]
    return _leave(residual, weights, data, residual)


@inner
def noise_gradient(
    x: np.ndarray, y: np.ndarray, times: np.ndarray, weights: Weights, data: Data, out: np.ndarray
) -> None:
    """Add the gradient of the cells' cross-products, `times` a number for each site.

    x and y are what is left of two columns. `out` is in log ratio and in share.
    """
    last, cell, in_ratio, in_share = len(x) - 1, weights.cell, 0.0, 0.0
    for k in range(x.shape[1]):
        treated, scale = last * cell[last, k], times[data.places[1, k]]
        in_ratio += scale * treated * x[last, k] * y[last, k]
        pull = cell[0, k] * x[0, k] + treated * x[last, k]
        in_share -= scale * pull * (cell[0, k] * y[0, k] + treated * y[last, k])
    out[0] += in_ratio
    out[1] += in_share


@inner
def log_det_noise_gradient(
    spread: np.ndarray,
    left: np.ndarray,
    share: float,
    weights: Weights,
    data: Data,
    out: np.ndarray,
) -> None:
    """`spread` is the covariance of u."""
    last, in_ratio, in_share = len(data.totals) - 1, -data.form[_TREATED], 0.0
    for k in range(len(weights.kept)):
        level = weights.block[data.places[0, k]] if len(weights.block) else 0.0
        kept = weights.kept[k]
        in_ratio += last * weights.cell[last, k] * kept * (share + kept * level)
        in_share += weights.cluster[k] * (1.0 - weights.cluster[k] * level)
    for a in range(len(spread)):
        for b in range(a + 1):
            for j in range(spread.shape[2]):
                spread[a, b, j] += spread[b, a, j] if b < a else 0.0
                product = data.site_products[last, a, b, j]
                in_ratio += last * weights.ratio * spread[a, b, j] * product
            noise_gradient(left[a], left[b], spread[a, b], weights, data, out)
    out[0] += in_ratio
    out[1] += in_share


@inner
def within_arm(
    r: int, contrast: np.ndarray, u: np.ndarray, weight: float, data: Data, out: np.ndarray
) -> float:
    """Add the arm's ``D'(Dc - Zu)`` within cells to `out`. Returns the treated's sum of squares."""
    _, q, columns, sites = data.site_products.shape
    products, squares = data.site_products[r], 0.0
    for c in range(columns):
        total, fitted = 0.0, 0.0
        for b in range(columns):
            total += data.pooled_products[r, c, b] * contrast[b]
        for a in range(q):
            for j in range(sites):
                fitted += products[a, c, j] * u[a, j]
            for j in range(sites if r and c < q else 0):
                squares += u[c, j] * products[a, c, j] * u[a, j]
        out[c] += weight * (total - fitted)
        squares += r * contrast[c] * (total - 2.0 * fitted)
    return weight * squares
