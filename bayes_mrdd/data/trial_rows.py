"""The rows of a trial that is randomised within sites."""

from dataclasses import dataclass

import numpy as np

from bayes_mrdd.data.arms import Deviations, centre_cells, reduce_arms
from bayes_mrdd.data.instruments import SiteInstruments, reduce_instruments
from bayes_mrdd.data.predictors import Predictors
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
    # Where the rows stand in the frame.
    places: np.ndarray

    @property
    def n_treated(self) -> int:
        return int(self.treated.sum())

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
        names = self.covariates.names
        return SiteRegression(arms.blocked(), self.sites.labels, (), names, moderators, 1, arms)

    def deviations(self) -> Deviations:
        n_blocks = len(self.blocks.labels)
        cell = self.treated * n_blocks + self.blocks.codes
        columns = np.column_stack([self.covariates.values, self.outcome])
        counts, means, centred = centre_cells(columns, cell, 2 * n_blocks)
        by_arm = counts.reshape(2, n_blocks), means.reshape(2, n_blocks, -1)
        return Deviations(*by_arm, centred, cell, self.block_sites, self.covariates.names, True)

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
