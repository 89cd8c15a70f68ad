"""Cross-products by cluster and arm: all that a Gaussian model of nested rows needs."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayes_mrdd.data.products import (
    BlockedProducts,
    SiteProducts,
    centre_cells,
    prior_products,
    reduce_rows,
)


class Noise(NamedTuple):
    """The noise of rows, relative to the residual variance of a control.

    A treated row counts `ratio` times as much, and the clusters' shocks have variance `share`.
    """

    ratio: float = 1.0
    share: float = 0.0


INDEPENDENT = Noise()


@dataclass(frozen=True)
class NestedProducts:
    """Rows in clusters, in blocks, in sites. A cell is the part of a cluster in one arm.

    There are two arms, the control first, if each has a residual variance of its own; else one.

    Attributes
    ----------
    within : (arms, sites, columns, columns)
        Cross-products about the cells' means.
    counts, means : (arms, clusters), (arms, clusters, columns)
        An empty cell's means are zero.
    block, site
        Each cluster's block, and each block's site.
    clustered
        Whether clusters have shocks. If not, each block is one cluster.
    flat
        Whether each block has a fixed intercept.
    """

    within: np.ndarray
    counts: np.ndarray
    means: np.ndarray
    block: np.ndarray
    site: np.ndarray
    clustered: bool = False
    flat: bool = True

    @classmethod
    def of_sites(cls, products: SiteProducts) -> "NestedProducts":
        each = np.arange(len(products.n))
        return cls(products.gram[None], 1.0 * products.n[None], products.mean[None], each, each)

    @classmethod
    def of_gram(cls, gram: np.ndarray) -> "NestedProducts":
        """(sites, columns, columns), with no intercepts left to fit."""
        none, means = np.empty(0, dtype=int), np.empty((1, 0, gram.shape[1]))
        return cls(gram[None], means[..., :0].sum(axis=2), means, none, none, flat=False)

    @property
    def two_variances(self) -> bool:
        return len(self.counts) == 2

    @property
    def n(self) -> np.ndarray:
        """Rows by arm."""
        return self.counts.sum(axis=1)

    @property
    def block_sizes(self) -> np.ndarray:
        return np.bincount(self.block, self.counts.sum(axis=0))

    @property
    def within_df(self) -> int:
        """Rows less one for each fixed intercept."""
        return int(self.n.sum()) - self.flat * len(self.site)

    @cached_property
    def cluster_site(self) -> np.ndarray:
        return self.site[self.block]

    def take(self, site: int) -> "NestedProducts":
        own = self.cluster_site == site
        blocks, block = np.unique(self.block[own], return_inverse=True)
        parts = self.within[:, [site]], self.counts[:, own], self.means[:, own], block, 0 * blocks
        return NestedProducts(*parts, self.clustered, self.flat)

    def combine(self, weights: np.ndarray) -> "NestedProducts":
        """New columns, from (columns, new) weights on these, or from such weights for each site."""
        by_cluster = weights[self.cluster_site] if weights.ndim == 3 else weights
        means = (self.means[:, :, None] @ by_cluster)[:, :, 0]
        return replace(self, within=weights.mT @ self.within @ weights, means=means)

    def with_prior(self, columns: slice, sign: int = 1) -> "NestedProducts":
        """As in `SiteProducts`. A `sign` of -1 takes it out, for a model that has its own."""
        within = self.within.copy()
        within[0] += sign * prior_products(within.shape, columns)
        return replace(self, within=within)

    def centred(self) -> "NestedProducts":
        """With each block's means taken from its cells'."""
        means = (self.means - self.levels()[1][self.block]) * (self.counts > 0)[..., None]
        return replace(self, means=means)

    def levels(self, noise: Noise = INDEPENDENT) -> tuple[np.ndarray, np.ndarray]:
        """Each block's total weight, and its weighted means."""
        _, weight, means = self._clusters(noise)
        return centre_cells(means, self.block, len(self.site), weight)[:2]

    def gram(self, noise: Noise = INDEPENDENT) -> np.ndarray:
        """Each site's cross-products under generalised least squares, net of fixed intercepts."""
        precision, weight, means = self._clusters(noise)
        gram = np.tensordot([1, noise.ratio][: len(precision)], self.within, 1)
        if self.flat:
            means = centre_cells(means, self.block, len(self.site), weight)[2]
        parts = [(weight, means)]
        if self.two_variances:
            gaps = self.means[1] - self.means[0]
            parts.append((precision.prod(axis=0) / precision.sum(axis=0), gaps))
        for (weight, x), a in product(parts, range(gram.shape[1])):
            gram[:, a] += self._by_site @ ((weight * x[:, a])[:, None] * x)
        return gram

    def log_det(self, noise: Noise) -> np.ndarray:
        """What the noise and the fixed intercepts add to each site's restricted deviance."""
        precision, weight, _ = self._clusters(noise)
        own = np.log(precision.sum(axis=0) / weight) - self.counts[-1] * np.log(noise.ratio)
        intercepts = np.bincount(self.site, np.log(np.bincount(self.block, weight)))
        return self._by_site @ own + self.flat * intercepts

    def pooled(self) -> SiteProducts:
        """With all rows alike."""
        n = self._by_site @ self.counts.sum(axis=0)
        totals = self._by_site @ np.einsum("rk,rka->ka", self.counts, self.means)
        return SiteProducts(n.astype(int), totals / n[:, None], self.gram())

    def blocked(self) -> BlockedProducts:
        sites, counts, means = self.pooled(), self.counts.ravel(), np.concatenate(self.means)
        between = counts @ (means - np.average(means, axis=0, weights=counts)) ** 2
        sd = np.sqrt((np.einsum("rjaa->a", self.within) + between) / (counts.sum() - 1))
        return BlockedProducts(sites.n, sites.mean, sites.gram, len(self.site), sd)

    def _clusters(self, noise: Noise) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The cells' precisions; and each cluster's precision, given its shock, and its means."""
        precision = self.counts * np.array([[1], [noise.ratio]])[: len(self.counts)]
        total, (first, last) = precision.sum(axis=0), self.means[[0, -1]]
        means = first + (precision[-1] / total)[:, None] * (last - first)
        return precision, total / (1 + total * noise.share), means

    @cached_property
    def _by_site(self) -> sparse.csr_array:
        places = self.cluster_site, np.arange(n := len(self.block))
        return sparse.csr_array((np.ones(n), places), shape=(self.within.shape[1], n))


def reduce_nested(
    columns: np.ndarray,
    arm: np.ndarray | None,
    cluster: np.ndarray | None,
    block: np.ndarray,
    site: np.ndarray,
    weights: np.ndarray | None = None,
) -> NestedProducts:
    """Reduce a (rows, columns) matrix. `site` is each block's, and the rest are each row's."""
    unit, n_arms = block if cluster is None else cluster, 1 if arm is None else 2
    n_units, n_sites = unit.max() + 1, site.max() + 1
    arm = np.zeros((), dtype=int) if arm is None else arm
    counts, means, centred = centre_cells(columns, arm * n_units + unit, n_arms * n_units, weights)
    present, part = np.unique(arm * n_sites + site[block], return_inverse=True)
    within = np.zeros((n_arms * n_sites, columns.shape[1], columns.shape[1]))
    within[present] = reduce_rows(centred, part, weights).gram
    unit_block = np.empty(n_units, dtype=int)
    unit_block[unit] = block
    within, counts, means = (x.reshape(n_arms, -1, *x.shape[1:]) for x in (within, counts, means))
    return NestedProducts(within, 1.0 * counts, means, unit_block, site, cluster is not None)


def without_intercepts(
    cells: NestedProducts, position: int, by_block: np.ndarray
) -> NestedProducts:
    """A trial's rows for a model with random intercepts: each block becomes a site.

    A column of ones goes in at `position`, and the (blocks, k) columns `by_block` before the
    outcome. All the others but the first, assignment, are centred at their overall means.
    """
    centre = np.einsum("rk,rka->a", cells.counts, cells.means) / cells.n.sum()
    centre[0] = 0
    width, added, n_blocks = cells.means.shape[2], by_block.shape[1], len(cells.site)
    old = np.delete(np.arange(width + 1), position)
    old[-1] += added
    means = np.ones((*cells.counts.shape, width + 1 + added))
    means[..., old], means[..., width : width + added] = cells.means - centre, by_block[cells.block]
    within = np.zeros((2, n_blocks, width + 1 + added, width + 1 + added))
    # No random coefficient touches variation within an arm, so one block can carry its site's.
    first = np.unique(cells.site, return_index=True)[1]
    within[:, first[:, None, None], old[:, None], old] = cells.within
    return replace(cells, within=within, means=means, site=np.arange(n_blocks), flat=False)
