"""Local linear regression with site intercepts, and standard errors clustered by site."""

from collections.abc import Callable

import numpy as np

from bayes_mrdd.data.products import invert
from bayes_mrdd.data.regression import SiteRegression
from bayes_mrdd.reference.solution import Solution, row_variances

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
    bread = invert(grams.sum(axis=0))
    reported = regression.effect_columns
    if vcov == "cr2":
        covariance, df = cr2(grams, scores, bread, reported)
    else:
        n, sites = products.n.sum(), len(products.n)
        correction = sites / (sites - 1) * (n - 1) / (products.within_df - len(coefficients))
        influence = scores @ bread[:, reported]
        covariance, df = correction * influence.T @ influence, np.full(len(reported), sites - 1)
    design = regression.effect_design()[:, reported]
    return Solution(
        coefficients=coefficients[reported],
        covariance=covariance,
        df=df,
        site_effect=design @ coefficients[reported],
        site_se=np.sqrt(row_variances(design, covariance)),
        sigma=None if weighted else sigma,
    )


def cr2(
    grams: np.ndarray, scores: np.ndarray, bread: np.ndarray, reported: list[int]
) -> tuple[np.ndarray, np.ndarray]:
    """CR2 and its Satterthwaite degrees of freedom (Pustejovsky and Tipton 2018).

    With ``bread = R R'`` and ``S = R' X'X R`` for one site's X, the rows-by-rows adjustment
    ``(I - X bread X')^(-1/2) X R`` equals ``X R (I - S)^(-1/2)``, which needs no rows.
    """
    root = np.linalg.cholesky(bread)
    leverage = root.T @ grams @ root
    values, vectors = np.linalg.eigh(leverage)
    # A direction that one site alone determines has no residual: use the pseudo-inverse.
    inflation = np.where(values < 1 - 1e-10, np.maximum(1 - values, 1e-10) ** -0.5, 0)
    adjusted = (vectors * inflation[:, None, :]) @ vectors.transpose(0, 2, 1) @ root[reported].T
    influence = np.einsum("ja,jak->jk", scores @ root, adjusted)

    projected = leverage @ adjusted
    own = np.einsum("jak,jak->jk", adjusted, projected)
    shared = np.einsum("jak,jak->jk", projected, projected)
    cross = np.einsum("jak,jbk->kab", projected, projected)
    squares = (own**2 - 2 * own * shared).sum(axis=0) + (cross**2).sum(axis=(1, 2))
    return influence.T @ influence, (own - shared).sum(axis=0) ** 2 / squares
