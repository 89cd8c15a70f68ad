"""Fixed intercepts and random coefficients (FIRC), with one residual variance or one an arm."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from bayes_mrdd.data.arms import ArmProducts
from bayes_mrdd.data.regression import SiteRegression
from bayes_mrdd.reference.mixed import MixedFit, MixedLikelihood, fit_mixed
from bayes_mrdd.reference.polish import polish_scalar
from bayes_mrdd.reference.solution import Solution
from bayes_mrdd.support.errors import DataError

# The search covers residual SDs up to about 1,000 times each other.
_LOG_RATIO_LIMIT = 14.0


@dataclass(frozen=True)
class ArmsFit:
    """`fit` has the control arm's variance; the treated arm's is that over `ratio`."""

    fit: MixedFit
    ratio: float
    deviance: float

    @property
    def sigmas(self) -> dict[str, float]:
        sigma = float(np.sqrt(self.fit.variance))
        return {"sigma_control": sigma, "sigma_treated": sigma / self.ratio**0.5}


def best_ratio(deviance: Callable[[float], float]) -> float:
    """The control arm's residual variance over the treated arm's, at the least deviance."""

    def objective(log_ratio: float) -> float:
        return deviance(np.exp(log_ratio))

    bounds = -_LOG_RATIO_LIMIT, _LOG_RATIO_LIMIT
    found = optimize.minimize_scalar(objective, bounds=bounds, options={"xatol": 1e-5})
    return float(np.exp(polish_scalar(objective, found.x)))


def fit_by_arm(arms: ArmProducts, n_random: int, restricted: bool = True) -> ArmsFit:
    def likelihood(ratio: float) -> MixedLikelihood:
        gram, constant = arms.gram(ratio), arms.log_det(ratio, restricted)
        if restricted:
            return MixedLikelihood(gram, n_random, arms.within_df - gram.shape[1] + 1, constant)
        uncentred = arms.uncentred(ratio, n_random)
        return MixedLikelihood(gram, n_random, int(arms.n.sum()), constant, uncentred)

    # Every ratio is tried from one start, which is the best of many at the last round's ratio.
    ratio = 1.0
    for _ in range(2):
        start = likelihood(ratio).maximise()
        ratio = best_ratio(lambda r, start=start: likelihood(r).least_deviance(start))  # type: ignore[misc]
    final = likelihood(ratio)
    fit = fit_mixed(final)
    return ArmsFit(fit, ratio, final.deviance(fit.factor)[0])


def check_arms(regression: SiteRegression, outcome: str) -> None:
    """An arm whose outcome never varies would get a variance of zero, and all the weight."""
    assert regression.arms is not None
    squares = regression.arms.within[:, :, -1, -1].sum(axis=1)
    repeats = np.maximum(regression.arms.counts - 1, 0).sum(axis=1)
    for arm, name in enumerate(("control", "treated")):
        if repeats[arm] and squares[arm] == 0:
            raise DataError(
                f"The outcome {outcome!r} never varies within a {name} arm, so a model with a "
                "residual variance for each arm cannot be fitted."
            )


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
