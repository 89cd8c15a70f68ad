"""A study's checked cells, which stand in for its rows in every Gaussian model."""

from dataclasses import dataclass

import numpy as np

from bayes_mrdd.data.deviations import Deviations
from bayes_mrdd.data.moderators import Moderator
from bayes_mrdd.data.nested import NestedProducts
from bayes_mrdd.data.predictors import Predictors
from bayes_mrdd.data.regression import Regression
from bayes_mrdd.data.sites import Sites
from bayes_mrdd.data.terms import Terms
from bayes_mrdd.data.trend import Trend

# The roles of the terms that are summed. The others are constant within an arm of a site.
SUMMED = ("controls", "responses")


@dataclass(frozen=True)
class SiteCells:
    """Sums of the `SUMMED` terms over each arm of each block.

    Attributes
    ----------
    counts, means, gram : (2, blocks), (2, blocks, columns), (2, blocks, columns, columns)
        The control arm first. An empty arm is all zeros.
    sites, blocks
        With one entry a block.
    takeup_gaps
        The gap between take-up's two values, or NaN if it has more.
    """

    counts: np.ndarray
    means: np.ndarray
    gram: np.ndarray
    sites: Sites
    blocks: Sites
    trend: Trend
    terms: Terms
    moderators: Predictors
    takeup_gaps: np.ndarray
    described: tuple[Moderator, ...] = ()

    has_sites, clusters, confounded = True, None, False
    given_weights = weights = arms = people = None

    @property
    def as_given(self) -> "SiteCells":
        return self

    @property
    def populations(self) -> np.ndarray:
        return self.sizes

    @property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.sites.codes, self.counts.sum(axis=0)).astype(int)

    @property
    def n_treated(self) -> int:
        return int(self.counts[1].sum())

    @property
    def nested(self) -> bool:
        return len(self.blocks.labels) > len(self.sites.labels)

    def regression(self, *without: str, by_arm: bool = False) -> Regression:
        """As that of `Rows`."""
        site, terms, counts = self.sites.codes, self.terms.without(*without), 1.0 * self.counts
        within = np.zeros((2, len(self.sites.labels), *self.gram.shape[2:]))
        np.add.at(within, np.ix_(np.arange(2), site), self.gram)
        cells = NestedProducts(within, counts, counts, self.means, np.arange(len(site)), site)
        assigned = np.reshape([0.0, 1.0], (2, 1, 1))
        added = {"effect": assigned, "moderator_effect": assigned * self.moderators.values[site]}
        cells = cells.widened(self.terms.only(*SUMMED), terms, added)
        moderators = self.moderators.none() if "moderator" in without else self.moderators
        cells = cells if by_arm else cells.whitened()
        return Regression(terms, cells, self.sites.labels, moderators)

    def deviations(self) -> Deviations:
        """Each cell gets as many rows as columns: a square root of its cross-products."""
        size = np.sqrt(np.einsum("rkaa->rka", self.gram))
        divisor = np.where(size > 0, size, 1)
        values, vectors = np.linalg.eigh(self.gram / divisor[..., None] / divisor[..., None, :])
        roots = np.sqrt(np.maximum(values, 0))[..., None] * vectors.mT * size[..., None, :]
        cell = np.repeat(np.arange(self.counts.size), roots.shape[-1])
        rows, terms = roots.reshape(len(cell), -1), self.terms.only(*SUMMED)
        return Deviations(self.counts, self.means, rows, cell, self.sites.codes, terms, False)
