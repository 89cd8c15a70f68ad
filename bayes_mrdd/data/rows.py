"""The checked rows of a regression discontinuity or a trial."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayes_mrdd.data.curve import Curve
from bayes_mrdd.data.deviations import Deviations
from bayes_mrdd.data.nested import NestedProducts, reduce_nested
from bayes_mrdd.data.predictors import Predictors
from bayes_mrdd.data.products import centre_cells, reduce_rows
from bayes_mrdd.data.regression import SiteRegression
from bayes_mrdd.data.sites import Sites

FEW_CLUSTERS = 10


@dataclass(frozen=True)
class ScoreTerms:
    """How the score enters the regression. `unit` is the distance that counts as 1."""

    order: int
    separate_slopes: bool
    unit: float
    curve: Curve | None = None

    @property
    def bends(self) -> tuple[str, ...]:
        return self.curve.names if self.curve else ()

    @property
    def within(self) -> float:
        return self.curve.within if self.curve else 1.0

    @property
    def cluster_share(self) -> float:
        """The variance of the clusters' effects over the residual's, as the curve has it."""
        return self.within**-2 - 1

    @property
    def bend_columns(self) -> slice:
        """Where the bends stand in a regression, which begins with assignment."""
        return slice(first := 1 + len(self.names), first + len(self.bends))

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

    def columns(self, x: np.ndarray, treated: np.ndarray, heaps: bool = True) -> np.ndarray:
        """Those of `names`, and then the bends."""
        bends = self.curve.columns(x, treated, heaps) if self.curve else np.empty((len(x), 0))
        return np.column_stack([*self.each(x, treated), bends])


NO_SCORE = ScoreTerms(0, False, 1.0)


@dataclass(frozen=True)
class Rows:
    """The rows that a study kept. A trial has `NO_SCORE` for its terms.

    Attributes
    ----------
    x
        The score less the cutoff, in the user's units.
    sites
        A study without sites has one.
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
    clusters: Sites | None = None

    @property
    def has_sites(self) -> bool:
        return len(self.sites.labels) > 1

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

    @cached_property
    def assigned_by_cluster(self) -> np.ndarray:
        """The sites in which assignment varies more between clusters than within them."""
        assert self.clusters
        inside, in_all = (
            np.bincount(
                self.sites.codes,
                centre_cells(1.0 * self.treated[:, None], x.codes, len(x.labels))[2][:, 0] ** 2,
            )
            for x in (self.clusters, self.blocks)
        )
        return inside < in_all / 2

    @property
    def spare_clusters(self) -> int:
        """Those that show how clusters differ, once the intercepts and effects are fitted."""
        assert self.clusters
        return len(self.clusters.labels) - len(self.blocks.labels) - self.assigned_by_cluster.sum()

    @property
    def confounded(self) -> bool:
        """Whether the clusters' shocks cannot be told from the sites' effects."""
        # A few pupils in the wrong stream, in a few sites of many, do not tell them apart.
        needed = min(max(len(self.sites.labels) / 10, 1), FEW_CLUSTERS)
        return bool(self.clusters and self.spare_clusters < needed)

    @property
    def shocks(self) -> Sites | None:
        """The clusters, if a model can give them shocks."""
        return None if self.confounded else self.clusters

    @property
    def controls(self) -> np.ndarray:
        """The score's terms, and then the covariates."""
        return np.hstack([self._score_columns, self.covariates.values])

    @cached_property
    def _score_columns(self) -> np.ndarray:
        return self.terms.columns(self.x, self.treated)

    @cached_property
    def columns(self) -> np.ndarray:
        """The regression's predictors, with the covariates centred at their overall means."""
        centred = self.covariates.values - self.covariates.values.mean(axis=0)
        columns, first = self.matrix()[:, :-1], self.terms.bend_columns.stop
        columns[:, first : first + centred.shape[1]] = centred
        return columns

    def matrix(self, moderated: bool = True) -> np.ndarray:
        """The columns of the `regression`, the outcome last."""
        moderators = self.moderators if moderated else self.moderators.none()
        shifts = self.treated[:, None] * moderators.values[self.sites.codes]
        return np.column_stack([self.treated, self.controls, shifts, self.outcome])

    def reduce(
        self, columns: np.ndarray, by_arm: bool = False, weights: np.ndarray | None = None
    ) -> NestedProducts:
        arm, cluster = self.treated if by_arm else None, self.shocks.codes if self.shocks else None
        return reduce_nested(columns, arm, cluster, self.blocks.codes, self.block_site, weights)

    def regression(
        self, moderated: bool = True, by_arm: bool = True, weights: np.ndarray | None = None
    ) -> SiteRegression:
        """With `by_arm`, each arm has a residual variance. Only an RD may do without."""
        columns, products = self.matrix(moderated), None
        cells = self.reduce(columns, by_arm) if by_arm or self.shocks else None
        if cells and not self.terms.order:
            products = cells.blocked()
        names, at = (
            (self.sites.labels, self.terms.names, self.covariates.names),
            self.terms.bend_columns,
        )
        return SiteRegression(
            (products or reduce_rows(columns, self.blocks.codes, weights)).with_prior(at),
            *names,
            self.moderators if moderated else self.moderators.none(),
            self.terms.n_local,
            cells and cells.with_prior(at),
            self.terms.bends,
            self.terms.within,
        )

    def deviations(self) -> Deviations:
        n_blocks = len(self.blocks.labels)
        cell = self.treated * n_blocks + self.blocks.codes
        columns = np.column_stack([self.covariates.values, self.outcome])
        counts, means, centred = centre_cells(columns, cell, 2 * n_blocks)
        by_arm = counts.reshape(2, n_blocks), means.reshape(2, n_blocks, -1)
        names = self.covariates.names
        return Deviations(*by_arm, centred, cell, self.block_site, names, True, self.clusters)

    def block_means(self, columns: np.ndarray) -> np.ndarray:
        totals = [np.bincount(self.blocks.codes, column) for column in columns.T]
        return np.reshape(totals, (-1, len(self.block_sizes))).T / self.block_sizes[:, None]

    def by_role(self) -> tuple[dict[str, Any], list[Predictors]]:
        """The columns that have fixed names, and those that keep the user's."""
        fixed: dict[str, Any] = {"outcome": self.outcome, "assigned": 1 * self.treated}
        fixed |= {"site": self.sites} if self.has_sites else {}
        fixed |= {"block": self.blocks} if self.nested else {}
        fixed |= {"cluster": self.clusters} if self.clusters else {}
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
        places, clusters = self.places[rows], self.clusters and self.clusters.take(rows)
        return Rows(*own, sites, sites, covariates, none, self.terms, takeup, places, clusters)


@dataclass(frozen=True)
class RDLabels:
    """How to label the axes. `cutoff` is None where it differs between rows."""

    outcome: str
    running: str
    cutoff: float | None


def takeup_names(kinds: int) -> list[str]:
    """What the kinds of take-up are called in a study's `rows` and its explicit model."""
    return ["takeup"] if kinds == 1 else [f"takeup_{k + 1}" for k in range(kinds)]
