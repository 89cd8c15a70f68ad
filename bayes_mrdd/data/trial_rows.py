"""The rows of a trial that is randomised within sites."""

from dataclasses import dataclass

import numpy as np

from bayes_mrdd.data.arms import reduce_arms
from bayes_mrdd.data.instruments import SiteInstruments, reduce_instruments
from bayes_mrdd.data.predictors import Predictors
from bayes_mrdd.data.products import BlockedProducts
from bayes_mrdd.data.regression import SiteRegression
from bayes_mrdd.data.row_regression import RowRegression
from bayes_mrdd.data.sites import Sites


@dataclass(frozen=True)
class TrialRows:
    """Complete rows, in blocks that have both arms. Without blocks, those are the sites."""

    outcome: np.ndarray
    treated: np.ndarray
    sites: Sites
    blocks: Sites
    covariates: Predictors
    moderators: Predictors
    takeup: Predictors

    @property
    def nested(self) -> bool:
        return len(self.blocks.labels) > len(self.sites.labels)

    @property
    def block_sites(self) -> np.ndarray:
        site = np.empty(len(self.blocks.labels), dtype=int)
        site[self.blocks.codes] = self.sites.codes
        return site

    def regression(self, moderated: bool = True) -> SiteRegression:
        """With an intercept for each block and a residual variance for each arm."""
        moderators = self.moderators if moderated else self.moderators.none()
        interactions = self.treated[:, None] * moderators.values[self.sites.codes]
        columns = np.column_stack(
            [self.treated, self.covariates.values, interactions, self.outcome]
        )
        arms = reduce_arms(columns, self.treated, self.blocks.codes, self.block_sites)
        n, totals = np.bincount(self.sites.codes), np.zeros(arms.within.shape[1:3])
        np.add.at(totals, arms.group, np.einsum("rk,rka->ka", arms.counts, arms.means))
        products = BlockedProducts(
            n, totals / n[:, None], arms.gram(1), len(arms.group), arms.column_sd()
        )
        names = self.covariates.names
        return SiteRegression(products, self.sites.labels, (), names, moderators, 1, arms)

    def row_regression(self, regression: SiteRegression) -> RowRegression:
        terms, covariates = self.covariates.none().values, self.covariates.values
        return RowRegression(
            regression, self.outcome, self.treated, terms, covariates, self.sites.codes, self.blocks
        )

    def instruments(self) -> SiteInstruments:
        no_slopes = self.covariates.none()
        return reduce_instruments(
            self.treated,
            no_slopes,
            self.covariates,
            self.takeup,
            self.outcome,
            self.sites,
            self.moderators,
            n_local=1,
        )
