"""The rows of a regression discontinuity, and the columns of its regression."""

from dataclasses import dataclass

import numpy as np

from bayes_mrdd.data.arms import reduce_arms
from bayes_mrdd.data.instruments import SiteInstruments, reduce_instruments
from bayes_mrdd.data.predictors import Predictors
from bayes_mrdd.data.products import reduce_rows
from bayes_mrdd.data.regression import SiteRegression
from bayes_mrdd.data.row_regression import RowRegression
from bayes_mrdd.data.sites import Sites
from bayes_mrdd.storage.registry import stored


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
        return 3 if self.separate_slopes else 2

    def columns(self, x: np.ndarray, treated: np.ndarray) -> np.ndarray:
        """(rows, terms), in the order of `names`."""
        factors = (1, treated) if self.separate_slopes else (1,)
        powers = [(x / self.unit) ** power for power in range(1, self.order + 1)]
        return np.column_stack([factor * power for power in powers for factor in factors])


@dataclass(frozen=True)
class RDRows:
    """The rows in the window. `x` is the score minus the cutoff, in the user's units."""

    outcome: np.ndarray
    x: np.ndarray
    treated: np.ndarray
    sites: Sites
    covariates: Predictors
    moderators: Predictors
    terms: ScoreTerms
    takeup: Predictors
    # Where the rows stand in the frame.
    places: np.ndarray

    @property
    def n_treated(self) -> int:
        return int(self.treated.sum())

    def regression(self, weights: np.ndarray | None = None, by_arm: bool = False) -> SiteRegression:
        columns = np.column_stack(
            [
                self.treated,
                self.terms.columns(self.x, self.treated),
                self.covariates.values,
                self.treated[:, None] * self.moderators.values[self.sites.codes],
                self.outcome,
            ]
        )
        sites = np.arange(len(self.sites.labels))
        return SiteRegression(
            products=reduce_rows(columns, self.sites.codes, weights),
            sites=self.sites.labels,
            slopes=self.terms.names,
            covariates=self.covariates.names,
            moderators=self.moderators,
            n_local=self.terms.n_local,
            arms=reduce_arms(columns, self.treated, self.sites.codes, sites) if by_arm else None,
        )

    def take(self, rows: np.ndarray) -> "RDRows":
        """Some of the rows, without moderators."""
        covariates, takeup = (
            Predictors(x.values[rows], x.names) for x in (self.covariates, self.takeup)
        )
        sites, columns = (
            self.sites.take(rows),
            (self.outcome[rows], self.x[rows], self.treated[rows]),
        )
        moderators = Predictors(np.empty((len(sites.labels), 0)), ())
        return RDRows(
            *columns, sites, covariates, moderators, self.terms, takeup, self.places[rows]
        )

    def row_regression(self, regression: SiteRegression) -> RowRegression:
        terms, covariates = self.terms.columns(self.x, self.treated), self.covariates.values
        return RowRegression(
            regression, self.outcome, self.treated, terms, covariates, self.sites.codes, self.sites
        )

    def instruments(self) -> SiteInstruments:
        slopes = Predictors(self.terms.columns(self.x, self.treated), self.terms.names)
        return reduce_instruments(
            self.treated,
            slopes,
            self.covariates,
            self.takeup,
            self.outcome,
            self.sites,
            self.moderators,
            self.terms.n_local,
        )


@stored("rd_labels")
@dataclass(frozen=True)
class RDLabels:
    """How to label the axes. `cutoff` is None where it differs between rows."""

    outcome: str
    running: str
    cutoff: float | None
