"""Least squares with an intercept for each site, and with one effect or an effect for each.

For the sites' estimates, clusters and a residual variance for each arm are first fitted by REML.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import optimize

from bayes_mrdd.data.nested import INDEPENDENT, Noise
from bayes_mrdd.data.predictors import Predictors
from bayes_mrdd.data.products import first_dependent, invert
from bayes_mrdd.data.regression import SiteEffects, SiteRegression, check_moderators
from bayes_mrdd.data.rows import Rows
from bayes_mrdd.reference.mixed import LOG_RATIO_LIMIT
from bayes_mrdd.reference.polish import polish_scalar
from bayes_mrdd.reference.sandwich import Errors
from bayes_mrdd.reference.solution import Solution, constant_effect
from bayes_mrdd.support.errors import DataError

_STEP = 0.01
KERNELS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "uniform": np.ones_like,
    "triangular": lambda distance: 1 - distance,
    "epanechnikov": lambda distance: 1 - distance**2,
}


def kernel_weights(rows: Rows, widths: tuple[float, float], kernel: str) -> np.ndarray:
    if math.inf in widths:
        raise DataError(f"kernel={kernel!r} needs a finite bandwidth.")
    return KERNELS[kernel](np.abs(rows.x) / np.where(rows.x < 0, *widths))


def fit_llr(regression: SiteRegression, errors: Errors) -> Solution:
    """Least squares. A weighted fit reports no residual SD."""
    (coefficients, sigma), reported = regression.least_squares(), regression.effect_columns
    predictors, residual = np.eye(len(coefficients) + 1)[:, :-1], np.append(-coefficients, 1)
    covariance, df = errors.covariance(regression.products, predictors, residual[:, None], reported)
    design = regression.effect_design()[:, reported]
    solution = constant_effect(coefficients[reported], covariance, df, design)
    return replace(solution, others={"sigma": sigma}) if errors.weights is None else solution


def with_site_slopes(regression: SiteRegression) -> SiteEffects:
    """Meta's estimates: a line of its own in each site that has the rows for one.

    Covariates and squared terms keep one slope for all sites.
    """
    products, own = regression.products, regression.n_local
    usable = (products.n > own + 1) & products.full_rank(own)
    check_moderators(regression.moderators.values[usable], regression.moderators.names)
    regression, noise, variance_df = whiten(regression, own, usable, usable)
    coefficients, own_variance, loadings, rss, _ = _fit(regression, own, usable, usable)
    n = products.n[usable]
    df = n - own - 1
    pooled_df = _residual_df(df.sum() - loadings.shape[1])
    variance = np.average(rss / df, weights=n) * df.sum() / pooled_df
    _check_residuals(regression, variance)
    shared_error = np.sqrt(variance) * loadings
    effects = _label(regression, usable, coefficients, variance * own_variance, shared_error)
    return _with_clusters(effects, variance * noise.share, variance_df)


def with_pooled_slopes(regression: SiteRegression) -> SiteEffects:
    """firc1's estimates: one regression with an effect for each site that has both sides.

    As in Litschwartz and Miratrix (2021), the estimates' covariances are ignored, unless there are
    clusters, whose scores can make them large.
    """
    usable = regression.two_sided
    everywhere = np.ones(len(usable), dtype=bool)
    check_moderators(regression.moderators.values[usable], regression.moderators.names)
    regression, noise, variance_df = whiten(regression, 1, usable, everywhere)
    coefficients, own_variance, loadings, rss, _ = _fit(regression, 1, usable, everywhere)
    df = _residual_df(regression.products.within_df - usable.sum() - loadings.shape[1])
    _check_residuals(regression, variance := rss.sum() / df)
    if variance_df == math.inf:
        own_variance, loadings = own_variance + (loadings**2).sum(axis=1), loadings[:, :0]
    errors = variance * own_variance, np.sqrt(variance) * loadings
    effects = _label(regression, usable, coefficients, *errors)
    return _with_clusters(effects, variance * noise.share, variance_df)


def whiten(
    regression: SiteRegression, own: int, estimated: np.ndarray, included: np.ndarray
) -> tuple[SiteRegression, Noise, float]:
    """The regression with independent rows, their noise, and the df of the estimates' variances.

    The noise is REML's in the model of `_fit`. Without clusters the df count as infinite.
    """
    cells = regression.nested
    if cells is None:
        return regression, INDEPENDENT, math.inf
    n_coefficients = own * estimated.sum() + regression.n_unmoderated - own
    sizes = cells.block_sizes[included[cells.site]]
    df = _residual_df(int(sizes.sum()) - len(sizes) - n_coefficients)
    typical = len(cells.block) / cells.n.sum()  # The relative variance of a cluster's mean.

    def terms(noise: Noise) -> np.ndarray:
        """The logarithms of the sum of squares, the determinants and the estimates' variance."""
        _, variance, _, rss, log_det = _fit(regression.weighted(noise), own, estimated, included)
        squares, log_det = (
            max(rss.sum(), np.finfo(float).tiny),
            log_det + cells.log_det(noise)[included].sum(),
        )
        return np.array([np.log(squares), log_det, np.log(variance).mean()])

    def deviance(ratio: float, share: float) -> float:
        return terms(Noise(ratio, share)) @ [df, 1, 0]

    ratio, share = 1.0, 0.0
    # The two are nearly unrelated, so turns soon settle.
    for _ in range(3 if cells.clustered and cells.two_variances else 1):
        if cells.clustered:
            found = _least(lambda x, r=ratio: deviance(r, typical * np.expm1(max(x, 0))), 0, 25)
            share = typical * np.expm1(found) if found > 1e-4 else 0.0
        if cells.two_variances:
            limits = -LOG_RATIO_LIMIT, LOG_RATIO_LIMIT
            ratio = np.exp(_least(lambda x, s=share: deviance(np.exp(x), s), *limits))
    noise, variance_df = Noise(ratio, share), math.inf
    if cells.clustered:
        nearby = [terms(Noise(ratio, share + k * _STEP * (share + typical))) for k in range(3)]
        variance_df = _satterthwaite(np.array(nearby), df)
    return regression.weighted(noise), noise, variance_df


def _least(function: Callable[..., float], low: float, high: float) -> float:
    found = optimize.minimize_scalar(function, bounds=(low, high), options={"xatol": 1e-5}).x
    return polish_scalar(function, found) if found > low + 0.02 else found


def _satterthwaite(nearby: np.ndarray, df: int) -> float:
    """From `terms` at the shocks' share and at two steps above it.

    REML's information in log sigma^2 and the share follows from the determinants' derivatives.
    """
    _, slope, growth = [-1.5, 2, -0.5] @ nearby / _STEP
    # About the number of clusters that are left to show how clusters differ.
    spare = -([1, -2, 1] @ nearby[:, 1]) / _STEP**2 - slope**2 / df
    if spare < 0.1:
        raise DataError(
            "Once each site has coefficients of its own, no clusters are left to show how much "
            "clusters differ."
        )
    return float(1 / (1 / df + (growth - slope / df) ** 2 / spare))


def _with_clusters(effects: SiteEffects, variance: float, df: float) -> SiteEffects:
    return effects if df == math.inf else replace(effects, cluster_sd=variance**0.5, variance_df=df)


def _fit(
    regression: SiteRegression, own: int, estimated: np.ndarray, included: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, float]:
    """Least squares on the `included` sites; the `estimated` ones get `own` columns each.

    Returns the effects, their own variances and shared loadings per unit of residual variance,
    each included site's residual sum of squares, and log det X'X.
    """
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
