"""What the estimators are given: a multisite regression, or one estimate a site."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np
import pandas as pd

from bayes_mrdd.data.nested import NestedProducts, Noise
from bayes_mrdd.data.predictors import Predictors
from bayes_mrdd.data.products import SiteProducts, determining, first_dependent, invert
from bayes_mrdd.support.errors import DataError
from bayes_mrdd.support.text import count, listing

# A column belongs to whole clusters if under this share of its variation is within them.
_MOSTLY_BETWEEN = 0.1


@dataclass(frozen=True)
class SiteRegression:
    """A regression with one intercept a site, reduced to cross-products.

    The columns of `products` are, in order: assignment, `slopes`, `bends`, `covariates`,
    assignment times each moderator, and the outcome. They include the bends' prior.

    Attributes
    ----------
    n_local
        How many leading columns may have a coefficient that differs between sites.
    nested
        The same columns by cell, if there are clusters or each arm has a residual variance.
    within
        The bends' prior SD, as a share of the residual SD of least squares.
    """

    products: SiteProducts
    sites: pd.Index
    slopes: tuple[str, ...]
    covariates: tuple[str, ...]
    moderators: Predictors
    n_local: int
    nested: NestedProducts | None = None
    bends: tuple[str, ...] = ()
    within: float = 1.0

    @property
    def n_unmoderated(self) -> int:
        """The number of columns before the moderators'."""
        return 1 + len(self.slopes) + len(self.bends) + len(self.covariates)

    @property
    def n_coefficients(self) -> int:
        return self.n_unmoderated + len(self.moderators.names)

    @property
    def names(self) -> tuple[str, ...]:
        return ("assignment", *self.slopes, *self.bends, *self.covariates, *self.moderators.names)

    @property
    def two_sided(self) -> np.ndarray:
        """Which sites have both treated and control rows."""
        return self.products.gram[:, 0, 0] > 0

    @property
    def effect_columns(self) -> list[int]:
        """Where the mean effect and the moderators' effects stand among the coefficients."""
        return [0, *range(self.n_unmoderated, self.n_coefficients)]

    def effect_design(self) -> np.ndarray:
        """(sites, coefficients): times the coefficients, each site's expected effect."""
        design = np.zeros((len(self.sites), self.n_coefficients))
        design[:, 0] = 1
        design[:, self.n_unmoderated :] = self.moderators.values
        return design

    @cached_property
    def cells(self) -> NestedProducts:
        return self.nested or NestedProducts.of_sites(self.products)

    @property
    def observed(self) -> NestedProducts:
        """The cells without the bends' prior."""
        return self.cells.with_prior(self.places["bend"], -1)

    @property
    def residual_df(self) -> int:
        """For an effect that all sites share. Where clusters are assigned, it counts those."""
        cells, size = self.cells, np.einsum("jaa->a", self.products.gram)[:-1]
        inside = np.einsum("rjaa->a", cells.within)[:-1]
        if cells.two_variances:
            inside = (
                inside
                + cells.counts.prod(axis=0)
                / cells.counts.sum(axis=0)
                @ (cells.means[1] - cells.means[0])[:, :-1] ** 2
            )
        of_clusters = inside < _MOSTLY_BETWEEN * size
        if cells.clustered and of_clusters[0]:
            return len(cells.block) - len(cells.site) - int(of_clusters.sum())
        return self.products.within_df - self.n_coefficients

    def weighted(self, noise: Noise) -> "SiteRegression":
        """As if by generalised least squares the rows were independent, with one variance."""
        products = replace(self.products, gram=self.cells.gram(noise))
        return replace(self, products=products, nested=None)

    def least_squares(self) -> tuple[np.ndarray, float]:
        """Coefficients and residual SD with everything but the intercepts pooled."""
        gram = self.products.gram.sum(axis=0)
        coefficients = invert(gram[:-1, :-1]) @ gram[:-1, -1]
        rss = max(gram[-1, -1] - coefficients @ gram[:-1, -1], 0)
        return coefficients, float(np.sqrt(rss / (self.products.within_df - self.n_coefficients)))

    @property
    def places(self) -> dict[str, slice]:
        """Where each of the models' variables stands among the coefficients."""
        parts = self.slopes, self.bends, self.covariates, self.moderators.names
        ends = accumulate([0, 1, *map(len, parts)])
        names = "effect", "slope", "bend", "covariate_slope", "moderator_effect"
        return {name: slice(*pair) for name, pair in zip(names, pairwise(ends), strict=True)}

    @property
    def sigmas(self) -> tuple[str, ...]:
        return ("sigma_control", "sigma_treated") if self.cells.two_variances else ("sigma",)


@dataclass(frozen=True)
class SiteEffects:
    """One estimate a site.

    Attributes
    ----------
    variance
        The sampling variance that is the site's own.
    shared_error : (sites, k)
        Loadings on independent standard normal errors that all sites share, because their
        estimates use the same pooled slopes. The full sampling covariance is
        ``diag(variance) + shared_error @ shared_error.T``.
    cluster_sd, variance_df
        Where there are clusters: the SD of their shocks, which the variances allow for, and the
        degrees of freedom on which those rest.
    """

    estimate: np.ndarray
    variance: np.ndarray
    shared_error: np.ndarray
    sites: pd.Index
    moderators: Predictors
    cluster_sd: float | None = None
    variance_df: float = math.inf

    def __post_init__(self) -> None:
        check_moderators(self.moderators.values, self.moderators.names)

    @property
    def se(self) -> np.ndarray:
        return np.sqrt(self.variance + (self.shared_error**2).sum(axis=1))

    @property
    def design(self) -> np.ndarray:
        """A constant and the moderators."""
        return np.column_stack([np.ones(len(self.sites)), self.moderators.values])

    @property
    def df(self) -> int:
        return len(self.sites) - 1 - len(self.moderators.names)


def check_moderators(values: np.ndarray, names: tuple[str, ...]) -> None:
    """The sites that have an effect estimate can tell the moderators and the rest apart."""
    if len(values) < len(names) + 2:
        with_moderators = f" with moderators {listing(names)}" if names else ""
        raise DataError(
            f"Only {count(len(values), 'site')} can give an estimate of the effect, and "
            f"cross-site variation{with_moderators} needs at least {len(names) + 2}."
        )
    design = np.column_stack([np.ones(len(values)), values])
    dependent = first_dependent(gram := design.T @ design)
    if dependent is not None:
        others = [names[k - 1] for k in determining(gram, dependent) if k]
        cause = f"follows from {listing(others, None)}" if others else "is constant"
        raise DataError(
            f"Moderator {names[dependent - 1]!r} {cause} among the sites that can give an "
            "estimate of the effect. Leave it out."
        )
