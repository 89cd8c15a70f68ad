"""Cross-products by arm: all that a model with a residual variance for each arm needs."""

from dataclasses import dataclass

import numpy as np

from bayes_mrdd.data.products import BlockedProducts, SiteProducts, reduce_rows


@dataclass(frozen=True)
class ArmProducts:
    """Groups of rows, in which a treated row counts `ratio` times as much as a control.

    That ratio is the control arm's residual variance over the treated arm's. Arrays by arm have
    the control arm first.

    Attributes
    ----------
    within : (2, groups, columns, columns)
        Cross-products by arm, after subtracting the arm's means in any block.
    sizes : (2, groups)
        Rows by arm.
    counts, means : (2, blocks), (2, blocks, columns)
        Of the blocks that have a fixed intercept. An empty arm's means are zero.
    group : (blocks,)
    """

    within: np.ndarray
    sizes: np.ndarray
    counts: np.ndarray
    means: np.ndarray
    group: np.ndarray

    @property
    def n(self) -> np.ndarray:
        return self.sizes.sum(axis=1)

    @property
    def within_df(self) -> int:
        """Rows less one for each fixed intercept."""
        return int(self.n.sum()) - len(self.group)

    @property
    def gaps(self) -> np.ndarray:
        return self.means[1] - self.means[0]

    def take(self, group: int) -> "ArmProducts":
        own = self.group == group
        blocks = self.counts[:, own], self.means[:, own], self.group[own] * 0
        return ArmProducts(self.within[:, [group]], self.sizes[:, [group]], *blocks)

    def gram(self, ratio: float) -> np.ndarray:
        """Weighted cross-products by group, after subtracting each block's weighted means."""
        gram, gaps = self.within[0] + ratio * self.within[1], self.gaps
        weighted = gaps * (ratio * self.counts.prod(axis=0) / ([1, ratio] @ self.counts))[:, None]
        for a in range(gram.shape[1]):
            np.add.at(gram[:, a], self.group, weighted[:, a, None] * gaps)
        return gram

    def uncentred(self, ratio: float, leading: int) -> np.ndarray:
        """Weighted cross-products of the first columns, with no means subtracted."""
        means, weights = self.means[..., :leading], np.array([1, ratio])
        gram = np.tensordot(weights, self.within[..., :leading, :leading], 1)
        np.add.at(
            gram, self.group, np.einsum("r,rk,rka,rkb->kab", weights, self.counts, means, means)
        )
        return gram

    def log_det(self, ratio: float, restricted: bool = True) -> float:
        """What the weights, and under REML the intercepts, add to the deviance."""
        intercepts = np.log([1, ratio] @ self.counts).sum() if restricted else 0
        return float(intercepts - self.n[1] * np.log(ratio))

    def pooled(self) -> SiteProducts:
        """Both arms together."""
        n, totals = self.sizes.sum(axis=0).astype(int), np.zeros(self.within.shape[1:3])
        np.add.at(totals, self.group, np.einsum("rk,rka->ka", self.counts, self.means))
        return SiteProducts(n, totals / n[:, None], self.gram(1))

    def blocked(self) -> BlockedProducts:
        sites = self.pooled()
        return BlockedProducts(sites.n, sites.mean, sites.gram, len(self.group), self.column_sd())

    def column_sd(self) -> np.ndarray:
        """Each column's SD over all rows."""
        counts, means = self.counts.ravel(), np.concatenate(self.means)
        between = counts @ (means - np.average(means, axis=0, weights=counts)) ** 2
        return np.sqrt((np.einsum("rjaa->a", self.within) + between) / (self.n.sum() - 1))


@dataclass(frozen=True)
class Deviations:
    """A trial's covariates and outcome, as each cell's means and the departures from them.

    Attributes
    ----------
    counts, means : (2, blocks), (2, blocks, columns)
    rows, cell
        The departures, and each one's cell: its block, plus the number of blocks if treated.
    site
        Each block's.
    are_people
        False if the rows only have the same cross-products as the people's.
    """

    counts: np.ndarray
    means: np.ndarray
    rows: np.ndarray
    cell: np.ndarray
    site: np.ndarray
    covariates: tuple[str, ...]
    are_people: bool


def reduce_arms(
    columns: np.ndarray, treated: np.ndarray, block: np.ndarray, group: np.ndarray
) -> ArmProducts:
    """Reduce a (rows, columns) matrix. `block` numbers the blocks, and `group` is each block's."""
    n_blocks, n_groups, width = len(group), int(group.max()) + 1, columns.shape[1]
    counts, means, centred = centre_cells(columns, treated * n_blocks + block, 2 * n_blocks)
    present, part = np.unique(treated * n_groups + group[block], return_inverse=True)
    within = np.zeros((2 * n_groups, width, width))
    within[present] = reduce_rows(centred, part).gram
    counts = counts.reshape(2, -1).astype(float)
    return ArmProducts(
        within.reshape(2, n_groups, width, width),
        np.array([np.bincount(group, n) for n in counts]),
        counts,
        means.reshape(2, n_blocks, width),
        group,
    )


def centre_cells(
    columns: np.ndarray, cell: np.ndarray, n_cells: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each cell's count and means, and the rows less their cell's means."""
    counts = np.bincount(cell, minlength=n_cells)
    # Subtracting one of the cell's rows first centres a constant column to exactly zero.
    origin = np.zeros((n_cells, columns.shape[1]))
    origin[cell] = columns
    centred = columns - origin[cell]
    totals = np.column_stack([np.bincount(cell, x, n_cells) for x in centred.T])
    shift = totals / np.maximum(counts, 1)[:, None]
    centred -= shift[cell]
    return counts, origin + shift, centred


def without_intercepts(arms: ArmProducts, position: int, by_block: np.ndarray) -> ArmProducts:
    """The same rows for a model with random intercepts: each block becomes a group.

    A column of ones goes in at `position`, and the (blocks, k) columns `by_block` before the
    outcome. All the others but the first, assignment, are centred at their overall means.
    """
    centre = np.einsum("rk,rka->a", arms.counts, arms.means) / arms.n.sum()
    centre[0] = 0
    width, added = arms.means.shape[2], by_block.shape[1]
    old = np.delete(np.arange(width + 1), position)
    old[-1] += added
    means = np.ones((2, len(arms.group), width + 1 + added))
    means[..., old], means[..., width : width + added] = arms.means - centre, by_block
    within = np.einsum("rk,rka,rkb->rkab", arms.counts, means, means)
    # No random coefficient touches variation within an arm, so one block can carry its site's.
    first = np.unique(arms.group, return_index=True)[1]
    within[:, first[:, None, None], old[:, None], old] += arms.within
    return ArmProducts(within, arms.counts, arms.counts[:, :0], means[:, :0], arms.group[:0])
