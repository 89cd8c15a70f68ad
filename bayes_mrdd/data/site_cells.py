"""A study's checked cells, which stand in for its rows in every Gaussian model."""

from dataclasses import dataclass

import numpy as np

from bayes_mrdd.data.deviations import Deviations
from bayes_mrdd.data.nested import NestedProducts
from bayes_mrdd.data.predictors import Predictors
from bayes_mrdd.data.products import SiteProducts
from bayes_mrdd.data.regression import SiteRegression
from bayes_mrdd.data.rows import ScoreTerms
from bayes_mrdd.data.sites import Sites


@dataclass(frozen=True)
class SiteCells:
    """The columns are the score's terms, the covariates, each kind of take-up and the outcome.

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
    terms: ScoreTerms
    covariates: tuple[str, ...]
    moderators: Predictors
    takeup: tuple[str, ...]
    takeup_gaps: np.ndarray

    has_sites, clusters, confounded = True, None, False

    @property
    def n_treated(self) -> int:
        return int(self.counts[1].sum())

    @property
    def nested(self) -> bool:
        return len(self.blocks.labels) > len(self.sites.labels)

    def regression(self, moderated: bool = True, by_arm: bool = True) -> SiteRegression:
        moderators = self.moderators if moderated else self.moderators.none()
        arms, terms = self._arms(moderators), self.terms
        products = arms.pooled() if terms.order else arms.blocked()
        names = self.sites.labels, terms.names, self.covariates
        return SiteRegression(products, *names, moderators, terms.n_local, arms if by_arm else None)

    def pooled(self) -> SiteProducts:
        """Of assignment and these columns, over both arms."""
        return self._arms(self.moderators.none()).pooled()

    def deviations(self) -> Deviations:
        """Each cell gets as many rows as columns: a square root of its cross-products."""
        size = np.sqrt(np.einsum("rkaa->rka", self.gram))
        divisor = np.where(size > 0, size, 1)
        values, vectors = np.linalg.eigh(self.gram / divisor[..., None] / divisor[..., None, :])
        roots = np.sqrt(np.maximum(values, 0))[..., None] * vectors.mT * size[..., None, :]
        cell = np.repeat(np.arange(self.counts.size), roots.shape[-1])
        rows = roots.reshape(len(cell), -1)
        return Deviations(
            self.counts, self.means, rows, cell, self.sites.codes, self.covariates, False
        )

    def _arms(self, moderators: Predictors) -> NestedProducts:
        """With assignment first, and its products with the moderators before the outcome."""
        site, own = self.sites.codes, self.means.shape[2]
        width = 1 + own + len(moderators.names)
        at = np.append(np.arange(1, own), width - 1)
        means = np.zeros((2, len(site), width))
        means[1, :, 0], means[1, :, own:-1] = 1, moderators.values[site]
        means[..., at] = self.means
        means[self.counts == 0] = 0
        within = np.zeros((2, len(self.sites.labels), width, width))
        np.add.at(within, np.ix_(np.arange(2), site, at, at), self.gram)
        return NestedProducts(within, 1.0 * self.counts, means, np.arange(len(site)), site)
