"""Fixed intercepts and random coefficients (FIRC), by REML or maximum likelihood."""

from dataclasses import replace

import numpy as np

from bayes_mrdd.data.regression import SiteRegression
from bayes_mrdd.reference.mixed import MixedFit, MixedLikelihood, fit_mixed
from bayes_mrdd.reference.solution import Solution, constant_effect


def fit_firc(regression: SiteRegression, n_random: int, method: str) -> Solution:
    """Let the first `n_random` coefficients, if any, vary by site. `method` is "reml" or "ml"."""
    likelihood = firc_likelihood(regression, n_random, method == "reml")
    fit, reported, design = (
        fit_mixed(likelihood),
        regression.effect_columns,
        regression.effect_design(),
    )
    estimates = fit.coefficients[reported], fit.covariance[np.ix_(reported, reported)]
    if n_random:
        df = int(regression.two_sided.sum()) - len(reported)
        solution = Solution(*estimates, df, *fit.predict(0, design), float(fit.sds[0]))
    else:
        solution = constant_effect(*estimates, regression.residual_df, design[:, reported])
    solution = with_likelihood(solution, fit, likelihood, len(regression.cells.site))
    return replace(solution, likelihood=None if regression.nested else likelihood)


def with_likelihood(
    solution: Solution, fit: MixedFit, likelihood: MixedLikelihood, n_intercepts: int
) -> Solution:
    """With the deviance, AIC and the SDs of the noise."""
    sds, deviance, q = fit.noise_sds(likelihood.cells), likelihood.deviance(fit.at), len(fit.sds)
    n_parameters = n_intercepts + len(fit.coefficients) + q * (q + 1) // 2 + len(sds)
    return replace(
        solution,
        boundary=fit.boundary,
        deviance=deviance,
        aic=deviance + 2 * n_parameters,
        others={**sds, **solution.others},
    )


def firc_likelihood(regression: SiteRegression, n_random: int, restricted: bool) -> MixedLikelihood:
    products, cells = regression.products, regression.nested
    if restricted:
        df = products.within_df - regression.n_coefficients
        constant = np.log(regression.cells.block_sizes).sum()
        return MixedLikelihood(cells or products.gram, n_random, df, constant)
    # ML maximises over the intercepts. That centres the residuals but not Z.
    uncentred = replace(cells, flat=False) if cells else products.uncentred(n_random)
    return MixedLikelihood(cells or products.gram, n_random, int(products.n.sum()), 0, uncentred)
