"""What the IV estimators are given: cross-products of assignment, take-up and the outcome."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_mrdd.data.nested import NestedProducts, Noise
from bayes_mrdd.data.predictors import Predictors
from bayes_mrdd.data.products import SiteProducts, invert, reduce_rows, sweep
from bayes_mrdd.data.regression import SiteRegression
from bayes_mrdd.data.rows import Rows
from bayes_mrdd.data.site_cells import SiteCells

# The least residual variance of take-up, as a share of its variance within sites.
_NOISE_FLOOR = 1e-6


@dataclass(frozen=True)
class ReducedForms:
    """Least squares of each response on site intercepts, assignment by site and pooled controls.

    Attributes
    ----------
    jumps : (sites, responses)
        The coefficients of assignment.
    controls : (controls, responses)
    residual : (responses, responses)
        The residuals' cross-products, on `df` degrees of freedom.
    explained : (responses, responses)
        What assignment takes off those cross-products.
    """

    jumps: np.ndarray
    controls: np.ndarray
    residual: np.ndarray
    explained: np.ndarray
    df: int


@dataclass(frozen=True)
class SiteInstruments:
    """A study with noncompliance, reduced to cross-products. Every site has both arms, and a
    study without sites has one.

    The columns of `products` are assignment; the controls, which are `slopes`, `bends` and
    `covariates`; and the responses, which are each kind of `takeup` and then the outcome. They
    include the bends' prior.

    Attributes
    ----------
    takeup_unit
        A full dose: the gap between take-up's values if it has two, or else two SDs.
    n_local
        How many leading columns may have a coefficient that differs between sites.
    clusters
        The same columns by cluster, if those have shocks.
    within
        The bends' prior SD, as a share of each response's residual SD.
    """

    products: SiteProducts
    sites: pd.Index
    slopes: tuple[str, ...]
    covariates: tuple[str, ...]
    takeup: tuple[str, ...]
    takeup_unit: np.ndarray
    moderators: Predictors
    n_local: int
    clusters: NestedProducts | None = None
    bends: tuple[str, ...] = ()
    within: float = 1.0

    @property
    def has_sites(self) -> bool:
        return len(self.sites) > 1

    @cached_property
    def cells(self) -> NestedProducts:
        return self.clusters or NestedProducts.of_sites(self.products)

    @property
    def bend_columns(self) -> slice:
        return slice(first := 1 + len(self.slopes), first + len(self.bends))

    @property
    def observed(self) -> NestedProducts:
        """The cells without the bends' prior."""
        return self.cells.with_prior(self.bend_columns, -1)

    @property
    def n_exogenous(self) -> int:
        """The number of columns before the responses."""
        return self.bend_columns.stop + len(self.covariates)

    @property
    def design(self) -> np.ndarray:
        """A constant and the moderators, with one row a site."""
        return np.column_stack([np.ones(len(self.sites)), self.moderators.values])

    def column(self, position: int) -> np.ndarray:
        """(sites, columns): the weights that pick one column in every site."""
        return np.tile(np.eye(self.products.mean.shape[1])[position], (len(self.sites), 1))

    def response(self, weights: np.ndarray) -> np.ndarray:
        """(sites, columns): the weights of a combination of the responses."""
        return np.tile(np.append(np.zeros(self.n_exogenous), weights), (len(self.sites), 1))

    def controls(self) -> list[np.ndarray]:
        return [self.column(position) for position in range(1, self.n_exogenous)]

    def moderated(self, columns: list[np.ndarray]) -> list[np.ndarray]:
        """Each moderator times each of these columns."""
        return [w[:, None] * column for w in self.moderators.values.T for column in columns]

    def regression(self, weights: np.ndarray) -> SiteRegression:
        """The regression on assignment of a combination of the responses."""
        assigned = [self.column(0)]
        columns = [*assigned, *self.controls(), *self.moderated(assigned), self.response(weights)]
        return SiteRegression(
            self.products.combine(columns),
            self.sites,
            self.slopes,
            self.covariates,
            self.moderators,
            self.n_local,
            self.clusters and self.clusters.combine(np.stack(columns, axis=-1)),
            self.bends,
            self.within,
        )

    def with_noise_floor(self) -> "SiteInstruments":
        """As if take-up had a trace of independent noise, since a likelihood needs some."""
        products, cells, takeup = self.products, self.cells, slice(self.n_exogenous, -1)
        floor = np.zeros(products.mean.shape[1])
        floor[takeup] = (
            _NOISE_FLOOR * np.einsum("jaa->a", products.gram)[takeup] / products.within_df
        )
        added = np.multiply.outer(products.n - np.bincount(cells.cluster_site), np.diag(floor))
        clusters = self.clusters and replace(cells, within=cells.within + added)
        return replace(
            self, products=replace(products, gram=products.gram + added), clusters=clusters
        )

    def weighted(self, noise: Noise) -> "SiteInstruments":
        """As if by generalised least squares the rows were independent."""
        products = replace(self.products, gram=self.cells.gram(noise))
        return replace(self, products=products, clusters=None)

    def net_of_site_slopes(self) -> "SiteInstruments":
        """With each site's own lines in the score taken out, for the sites that have such lines.

        A slope uses up one of the site's rows. Squared terms stay, as pooled covariates.
        """
        products, q = self.products, self.n_local
        usable = products.full_rank(q)
        gram = sweep(products.gram, range(1, q), np.einsum("jaa->ja", products.gram))[0]
        kept = np.r_[0, q : gram.shape[1]]
        n, mean = products.n[usable] - (q - 1), products.mean[np.ix_(usable, kept)]
        return replace(
            self,
            products=SiteProducts(n, mean, gram[np.ix_(usable, kept, kept)]),
            sites=self.sites[usable],
            slopes=(),
            covariates=(*self.slopes[q - 1 :], *self.covariates),
            moderators=Predictors(self.moderators.values[usable], self.moderators.names),
            n_local=1,
        )

    def straightened(self) -> "SiteInstruments":
        """With the fitted curve taken from the responses, as if it were known."""
        if not self.bends:
            return self
        at, change = self.bend_columns, np.eye(self.products.mean.shape[1])
        change[at, self.n_exogenous :] = -self.reduced_forms.controls[at.start - 1 : at.stop - 1]
        change = np.delete(change, at, axis=1)
        gram = change.T @ self.products.gram @ change
        products = SiteProducts(self.products.n, self.products.mean @ change, gram)
        clusters = self.clusters and self.clusters.combine(change)
        return replace(self, products=products, clusters=clusters, bends=())

    @cached_property
    def reduced_forms(self) -> ReducedForms:
        gram, n_controls = self.products.gram, self.n_exogenous - 1
        on_assignment = gram[:, 0, 1:] / gram[:, :1, 0]
        everything = gram[:, 1:, 1:].sum(axis=0)
        controls, residual = _regress(everything - on_assignment.T @ gram[:, 0, 1:], n_controls)
        return ReducedForms(
            jumps=on_assignment[:, n_controls:] - on_assignment[:, :n_controls] @ controls,
            controls=controls,
            residual=residual,
            explained=_regress(everything, n_controls)[1] - residual,
            df=self.products.within_df - len(self.sites) - n_controls,
        )


def _regress(gram: np.ndarray, leading: int) -> tuple[np.ndarray, np.ndarray]:
    """The other columns on the leading ones: coefficients and residual cross-products."""
    coefficients = invert(gram[:leading, :leading]) @ gram[:leading, leading:]
    return coefficients, gram[leading:, leading:] - gram[leading:, :leading] @ coefficients


def instrument_columns(rows: Rows) -> np.ndarray:
    return np.column_stack([rows.treated, rows.controls, rows.takeup.values, rows.outcome])


def instruments(kept: Rows | SiteCells, weights: np.ndarray | None = None) -> SiteInstruments:
    if isinstance(kept, Rows):
        columns, doses = instrument_columns(kept), kept.takeup.values
        products = reduce_rows(columns, kept.sites.codes, weights)
        clusters = kept.reduce(columns) if kept.shocks and weights is None else None
        low, high = doses.min(axis=0), doses.max(axis=0)
        gaps = np.where(((doses == low) | (doses == high)).all(axis=0), high - low, np.nan)
        names = kept.terms.names, kept.covariates.names, kept.takeup.names
    else:
        products, gaps, clusters = kept.pooled(), kept.takeup_gaps, None
        names = kept.terms.names, kept.covariates, kept.takeup
    unit = np.where(np.isnan(gaps), 2 * products.total_sd()[-1 - len(gaps) : -1], gaps)
    n_local = kept.terms.n_local if kept.has_sites else 1
    at, curve = kept.terms.bend_columns, (kept.terms.bends, kept.terms.within)
    products, clusters = products.with_prior(at), clusters and clusters.with_prior(at)
    return SiteInstruments(
        products, kept.sites.labels, *names, unit, kept.moderators, n_local, clusters, *curve
    )
