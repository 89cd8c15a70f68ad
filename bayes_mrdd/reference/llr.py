"""Local linear regression with site intercepts, and standard errors clustered by site."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bayes_mrdd.data.regression import SiteRegression
from bayes_mrdd.reference.sandwich import clustered
from bayes_mrdd.reference.solution import Solution, constant_effect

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
