"""The checked rows of a regression discontinuity or a trial."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bayes_mrdd.data.arms import Deviations, centre_cells, reduce_arms
from bayes_mrdd.data.predictors import Predictors
from bayes_mrdd.data.products import reduce_rows
from bayes_mrdd.data.regression import SiteRegression
from bayes_mrdd.data.sites import Sites


@dataclass(frozen=True)
class ScoreTerms:
    """How the score enters the regression. `unit` is the distance that counts as 1."""

    order: int
    separate_slopes: bool
    unit: float

    @property
    def names(self) -> tuple[str, ...]:
        powers = ("score", "score^2")[: self.order]
        prefixes = ("", "treated:") if self.separate_slopes else ("",)
        return tuple(prefix + power for power in powers for prefix in prefixes)

    @property
    def n_local(self) -> int:
        """Assignment and the linear terms, whose coefficients may differ between sites."""
        return 1 + len(self.names) // max(self.order, 1)

    def each(self, x: Any, treated: Any) -> list[Any]:
        """In the order of `names`, from arrays or from PyMC's variables."""
        factors = (1, treated) if self.separate_slopes else (1,)
        return [f * (x / self.unit) ** p for p in range(1, self.order + 1) for f in factors]

    def columns(self, x: np.ndarray, treated: np.ndarray) -> np.ndarray:
        return np.column_stack([np.empty((len(x), 0)), *self.each(x, treated)])


NO_SCORE = ScoreTerms(0, False, 1.0)


@dataclass(frozen=True)
class Rows:
    """The rows that a study kept. A trial has `NO_SCORE` for its terms.

    Attributes
    ----------
    x
        The score less the cutoff, in the user's units.
    blocks
        What has an intercept of its own. Without blocks, those are the sites.
    places
        Where the rows stand in the frame.
    """

    outcome: np.ndarray
    x: np.ndarray
    treated: np.ndarray
    sites: Sites
    blocks: Sites
    covariates: Predictors
    moderators: Predictors
    terms: ScoreTerms
    takeup: Predictors
    places: np.ndarray

    @property
    def n_treated(self) -> int:
        return int(self.treated.sum())

    @property
    def nested(self) -> bool:
        return len(self.blocks.labels) > len(self.sites.labels)

    @cached_property
    def block_site(self) -> np.ndarray:
        site = np.empty(len(self.blocks.labels), dtype=int)
        site[self.blocks.codes] = self.sites.codes
        return site

    @cached_property
    def block_sizes(self) -> np.ndarray:
        return np.bincount(self.blocks.codes)

    @property
    def controls(self) -> np.ndarray:
        """The score's terms, and then the covariates."""
        return np.hstack([self.terms.columns(self.x, self.treated), self.covariates.values])

    @cached_property
    def columns(self) -> np.ndarray:
        """The regression's predictors, with the covariates centred at their overall means."""
        centred = self.covariates.values - self.covariates.values.mean(axis=0)
        return replace(self, covariates=Predictors(centred, ()))._predictors(self.moderators)

    def regression(
        self, moderated: bool = True, by_arm: bool = True, weights: np.ndarray | None = None
    ) -> SiteRegression:
        """With `by_arm`, each arm has a residual variance. Only an RD may do without."""
        moderators, block = (
            self.moderators if moderated else self.moderators.none(),
            self.blocks.codes,
        )
        columns = np.column_stack([self._predictors(moderators), self.outcome])
        arms = reduce_arms(columns, self.treated, block, self.block_site) if by_arm else None
        products = (
            arms.blocked()
            if arms and not self.terms.order
            else reduce_rows(columns, block, weights)
        )
        names = self.sites.labels, self.terms.names, self.covariates.names
        return SiteRegression(products, *names, moderators, self.terms.n_local, arms)

    def deviations(self) -> Deviations:
        n_blocks = len(self.blocks.labels)
        cell = self.treated * n_blocks + self.blocks.codes
        columns = np.column_stack([self.covariates.values, self.outcome])
        counts, means, centred = centre_cells(columns, cell, 2 * n_blocks)
        by_arm = counts.reshape(2, n_blocks), means.reshape(2, n_blocks, -1)
        return Deviations(*by_arm, centred, cell, self.block_site, self.covariates.names, True)

    def block_means(self, columns: np.ndarray) -> np.ndarray:
        totals = [np.bincount(self.blocks.codes, column) for column in columns.T]
        return np.reshape(totals, (-1, len(self.block_sizes))).T / self.block_sizes[:, None]

    def by_role(self) -> tuple[dict[str, Any], list[Predictors]]:
        """The columns that have fixed names, and those that keep the user's."""
        fixed: dict[str, Any] = {"outcome": self.outcome, "assigned": 1 * self.treated}
        fixed |= {"site": self.sites} | ({"block": self.blocks} if self.nested else {})
        fixed |= {"score": self.x} if self.terms.order else {}
        fixed |= dict(zip(takeup_names(len(self.takeup.names)), self.takeup.values.T, strict=True))
        moderators = Predictors(self.moderators.values[self.sites.codes], self.moderators.names)
        return fixed, [self.covariates, moderators]

    def take(self, rows: np.ndarray) -> "Rows":
        """Some of an RD's rows, without moderators."""
        covariates, takeup = (
            Predictors(x.values[rows], x.names) for x in (self.covariates, self.takeup)
        )
        sites, own = self.sites.take(rows), (self.outcome[rows], self.x[rows], self.treated[rows])
        none = Predictors(np.empty((len(sites.labels), 0)), ())
        return Rows(*own, sites, sites, covariates, none, self.terms, takeup, self.places[rows])

    def _predictors(self, moderators: Predictors) -> np.ndarray:
        moderated = self.treated[:, None] * moderators.values[self.sites.codes]
        return np.column_stack([self.treated, self.controls, moderated])


@dataclass(frozen=True)
class RDLabels:
    """How to label the axes. `cutoff` is None where it differs between rows."""

    outcome: str
    running: str
    cutoff: float | None


def takeup_names(kinds: int) -> list[str]:
    """What the kinds of take-up are called in a study's `rows` and its explicit model."""
    return ["takeup"] if kinds == 1 else [f"takeup_{k + 1}" for k in range(kinds)]
