"""Fixed intercepts and random coefficients (FIRC), by REML or maximum likelihood."""

import numpy as np

from bayes_mrdd.data.regression import SiteRegression
from bayes_mrdd.reference.by_arm import fit_by_arm
from bayes_mrdd.reference.mixed import MixedLikelihood, fit_mixed
from bayes_mrdd.reference.solution import Solution


def fit_firc(regression: SiteRegression, n_random: int, method: str) -> Solution:
    """Let the first `n_random` coefficients vary by site. `method` is "reml" or "ml"."""
    products, arms, restricted = regression.products, regression.arms, method == "reml"
    if arms is None:
        likelihood = _likelihood(regression, n_random, restricted)
        fit = fit_mixed(likelihood)
        deviance, sigmas = likelihood.deviance(fit.factor)[0], {"sigma": fit.variance**0.5}
    else:
        found = fit_by_arm(arms, n_random, restricted)
        fit, deviance, sigmas = found.fit, found.deviance, found.sigmas
    reported = regression.effect_columns
    site_effect, site_se = fit.predict(0, regression.effect_design())
    n_fixed = products.n.sum() - products.within_df + len(fit.coefficients)
    return Solution(
        coefficients=fit.coefficients[reported],
        covariance=fit.covariance[np.ix_(reported, reported)],
        df=int(regression.two_sided.sum()) - len(reported),
        site_effect=site_effect,
        site_se=site_se,
        effect_sd=float(fit.sds[0]),
        boundary=fit.boundary,
        deviance=deviance,
        aic=deviance + 2 * (n_fixed + n_random * (n_random + 1) // 2 + len(sigmas)),
        likelihood=likelihood if arms is None else None,
        others=sigmas,
    )


def _likelihood(regression: SiteRegression, n_random: int, restricted: bool) -> MixedLikelihood:
    products = regression.products
    if restricted:
        df = products.within_df - regression.n_coefficients
        return MixedLikelihood(products.gram, n_random, df, np.log(products.n).sum())
    # ML maximises over the intercepts. That centres the residuals but not Z.
    uncentred = products.uncentred(n_random)
    return MixedLikelihood(products.gram, n_random, int(products.n.sum()), 0, uncentred)
