"""Least squares with an intercept for each site, and with one effect or an effect for each.

With a residual variance for each arm, the arms are first weighted by their ratio by REML.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bayes_mrdd.data.predictors import Predictors
from bayes_mrdd.data.products import first_dependent, invert
from bayes_mrdd.data.regression import SiteEffects, SiteRegression, check_moderators
from bayes_mrdd.reference.firc import best_ratio
from bayes_mrdd.reference.solution import Solution, clustered, constant_effect
from bayes_mrdd.support.errors import DataError

KERNELS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "uniform": np.ones_like,
    "triangular": lambda distance: 1 - distance,
    "epanechnikov": lambda distance: 1 - distance**2,
}


def fit_llr(regression: SiteRegression, vcov: str, weighted: bool = False) -> Solution:
    """Least squares with `vcov` "cr1" or "cr2". A weighted fit reports no residual SD."""
    products = regression.products
    coefficients, sigma = regression.least_squares()
    grams = products.gram[:, :-1, :-1]
    scores = products.gram[:, :-1] @ np.append(-coefficients, 1)
    reported, residual_df = regression.effect_columns, products.within_df - len(coefficients)
    covariance, df = clustered(grams, scores, reported, vcov, products.n.sum(), residual_df)
    design = regression.effect_design()[:, reported]
    solution = constant_effect(coefficients[reported], covariance, df, design)
    return solution if weighted else replace(solution, others={"sigma": sigma})


def with_site_slopes(regression: SiteRegression) -> SiteEffects:
    """Meta's estimates: a line of its own in each site that has the rows for one.

    Covariates and squared terms keep one slope for all sites.
    """
    products, own = regression.products, regression.n_local
    usable = (products.n > own + 1) & products.full_rank(own)
    regression = _weigh_arms(regression, own, usable, usable)
    coefficients, own_variance, loadings, rss, _ = _fit(regression, own, usable, usable)
    n = products.n[usable]
    df = n - own - 1
    pooled_df = _residual_df(df.sum() - loadings.shape[1])
    variance = np.average(rss / df, weights=n) * df.sum() / pooled_df
    _check_residuals(regression, variance)
    shared_error = np.sqrt(variance) * loadings
    return _label(regression, usable, coefficients, variance * own_variance, shared_error)


def with_pooled_slopes(regression: SiteRegression) -> SiteEffects:
    """firc1's estimates: one regression with an effect for each site that has both sides.

    As in Litschwartz and Miratrix (2021), the estimates' covariances are ignored.
    """
    usable = regression.two_sided
    everywhere = np.ones(len(usable), dtype=bool)
    regression = _weigh_arms(regression, 1, usable, everywhere)
    coefficients, own_variance, loadings, rss, _ = _fit(regression, 1, usable, everywhere)
    df = _residual_df(regression.products.within_df - usable.sum() - loadings.shape[1])
    _check_residuals(regression, rss.sum() / df)
    variance = rss.sum() / df * (own_variance + (loadings**2).sum(axis=1))
    return _label(regression, usable, coefficients, variance, loadings[:, :0])


def _weigh_arms(
    regression: SiteRegression, own: int, estimated: np.ndarray, included: np.ndarray
) -> SiteRegression:
    if regression.arms is None:
        return regression
    counts = regression.arms.counts[:, included[regression.arms.group]]
    n_coefficients = own * estimated.sum() + regression.n_unmoderated - own
    df = _residual_df(int(counts.sum()) - counts.shape[1] - n_coefficients)

    def deviance(ratio: float) -> float:
        *_, rss, log_det = _fit(regression.weighted(ratio), own, estimated, included)
        weights = np.log([1, ratio] @ counts).sum() - counts[1].sum() * np.log(ratio)
        return df * np.log(max(rss.sum(), np.finfo(float).tiny)) + log_det + weights

    return regression.weighted(best_ratio(deviance))


def _fit(
    regression: SiteRegression, own: int, estimated: np.ndarray, included: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, float]:
    """Least squares on the `included` sites; the `estimated` ones get `own` columns each.

    Returns the effects, their own variances and shared loadings per unit of residual variance,
    each included site's residual sum of squares, and log det X'X.
    """
    check_moderators(regression.moderators.values[estimated], regression.moderators.names)
    pooled = [*range(own, regression.n_unmoderated), -1]
    gram = regression.products.gram
    inverse = invert(gram[estimated, :own, :own])
    cross = gram[estimated, :own][:, :, pooled]
    own_fit = inverse @ cross
    remainder = gram[:, pooled][:, :, pooled]
    sizes = np.diag(remainder[included].sum(axis=0))
    remainder[estimated] -= cross.transpose(0, 2, 1) @ own_fit
    total = remainder[included].sum(axis=0)

    dependent = first_dependent(total[:-1, :-1], sizes)
    if dependent is not None:
        raise DataError(
            f"The slope on {regression.names[own + dependent]!r} cannot be estimated once each "
            "site has coefficients of its own."
        )
    covariance = invert(total[:-1, :-1])
    contrast = np.append(-covariance @ total[:-1, -1], 1)
    loadings = own_fit[:, 0, :-1] @ np.linalg.cholesky(covariance)
    rss = remainder[included] @ contrast @ contrast
    log_det = -np.linalg.slogdet(inverse)[1].sum() - np.linalg.slogdet(covariance)[1]
    return own_fit[:, 0] @ contrast, inverse[:, 0, 0], loadings, rss, log_det


def _residual_df(df: int) -> int:
    if df < 1:
        raise DataError("The sites have too few rows to give each an estimate of its own.")
    return df


def _check_residuals(regression: SiteRegression, variance: float) -> None:
    if variance <= 1e-11 * regression.products.gram[:, -1, -1].sum() / regression.products.n.sum():
        raise DataError("The sites' own regressions fit the outcome exactly, with no noise left.")


def _label(
    regression: SiteRegression,
    usable: np.ndarray,
    estimate: np.ndarray,
    variance: np.ndarray,
    shared_error: np.ndarray,
) -> SiteEffects:
    moderators = Predictors(regression.moderators.values[usable], regression.moderators.names)
    return SiteEffects(estimate, variance, shared_error, regression.sites[usable], moderators)
