"""Fixed intercepts and random coefficients (FIRC), by REML or maximum likelihood."""

import numpy as np

from bayes_mrdd.data.regression import SiteRegression
from bayes_mrdd.reference.mixed import MixedLikelihood, fit_mixed
from bayes_mrdd.reference.solution import Solution


def fit_firc(regression: SiteRegression, n_random: int, method: str) -> Solution:
    """Let the first `n_random` coefficients vary by site. `method` is "reml" or "ml"."""
    products = regression.products
    if method == "reml":
        df = products.within_df - regression.n_coefficients
        likelihood = MixedLikelihood(products.gram, n_random, df, np.log(products.n).sum())
    else:
        # ML maximises over the intercepts. That centres the residuals but not Z.
        uncentred = products.uncentred(n_random)
        likelihood = MixedLikelihood(products.gram, n_random, int(products.n.sum()), 0, uncentred)
    fit, reported = fit_mixed(likelihood), regression.effect_columns
    site_effect, site_se = fit.predict(0, regression.effect_design())
    deviance = likelihood.deviance(fit.factor)[0]
    n_variances = n_random * (n_random + 1) // 2 + 1
    return Solution(
        coefficients=fit.coefficients[reported],
        covariance=fit.covariance[np.ix_(reported, reported)],
        df=int(regression.two_sided.sum()) - len(reported),
        site_effect=site_effect,
        site_se=site_se,
        effect_sd=float(fit.sds[0]),
        sigma=float(np.sqrt(fit.variance)),
        boundary=fit.boundary,
        deviance=deviance,
        aic=deviance + 2 * (len(regression.sites) + len(fit.coefficients) + n_variances),
        likelihood=likelihood,
    )
