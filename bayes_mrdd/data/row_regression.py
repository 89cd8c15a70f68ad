"""A multisite regression with its rows kept, for what cross-products cannot serve."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_mrdd.data.predictors import Predictors
from bayes_mrdd.data.regression import SiteRegression
from bayes_mrdd.data.sites import Sites


@dataclass(frozen=True)
class RowRegression:
    """The rows behind a `SiteRegression`.

    Attributes
    ----------
    terms : (rows, terms)
        The score's terms; a trial has none.
    blocks
        What has an intercept of its own: the sites, or blocks of them.
    """

    regression: SiteRegression
    outcome: np.ndarray
    treated: np.ndarray
    terms: np.ndarray
    covariates: np.ndarray
    site: np.ndarray
    blocks: Sites

    @property
    def nested(self) -> bool:
        return len(self.blocks.labels) > len(self.regression.sites)

    @cached_property
    def block_site(self) -> np.ndarray:
        site = np.empty(len(self.blocks.labels), dtype=int)
        site[self.blocks.codes] = self.site
        return site

    @cached_property
    def block_sizes(self) -> np.ndarray:
        return np.bincount(self.blocks.codes)

    @cached_property
    def columns(self) -> np.ndarray:
        """The regression's predictors, with the covariates centred at their overall means."""
        moderated = self.treated[:, None] * self.regression.moderators.values[self.site]
        centred = self.covariates - self.covariates.mean(axis=0)
        return np.column_stack([self.treated, self.terms, centred, moderated])

    def block_means(self, columns: np.ndarray) -> np.ndarray:
        totals = [np.bincount(self.blocks.codes, column) for column in columns.T]
        return np.reshape(totals, (-1, len(self.block_sizes))).T / self.block_sizes[:, None]

    def intercept_predictors(self, like_fixed: bool) -> Predictors:
        """What a random intercept may depend on, standardised, with one row a block.

        With `like_fixed` these include the block's treated share and mean score, which keeps
        the effect a comparison within blocks (Mundlak 1978).
        """
        moderators = self.regression.moderators
        named = dict(zip(moderators.names, moderators.values[self.block_site].T, strict=True))
        if like_fixed:
            means = self.block_means(np.column_stack([self.treated, self.terms[:, :1]]))
            own = zip(("share treated", "mean score"), means.T, strict=False)
            named |= {f"{name} (block)": x for name, x in own if np.ptp(x) > 1e-9}
        values = np.reshape(list(named.values()), (len(named), len(self.block_sizes))).T
        return Predictors((values - values.mean(axis=0)) / values.std(axis=0), tuple(named))
