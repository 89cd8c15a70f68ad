"""Mixed models and site estimates with a residual variance for each arm."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from bayes_mrdd.data.arms import ArmProducts
from bayes_mrdd.data.random_intercepts import RandomIntercepts
from bayes_mrdd.data.regression import SiteRegression
from bayes_mrdd.errors import DataError
from bayes_mrdd.reference.mixed import MixedFit, MixedLikelihood, fit_mixed
from bayes_mrdd.reference.polish import polish_scalar
from bayes_mrdd.reference.solution import Solution, constant_effect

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


def fit_random_intercepts(data: RandomIntercepts) -> Solution:
    """RIRC or RICC, by REML."""
    found, regression = fit_by_arm(data.products, data.n_random), data.regression
    fit, reported, design = found.fit, data.effect_columns, data.effect_design()
    coefficients, covariance = (
        fit.coefficients[reported],
        fit.covariance[np.ix_(reported, reported)],
    )
    others = found.sigmas | {"intercept_sd": float(fit.sds[-1])}
    df = regression.products.within_df - regression.n_coefficients
    solution = constant_effect(coefficients, covariance, df, design[:, reported])
    if data.random_effect:
        site_effect, site_se = fit.predict(0, design)
        scale = fit.sds.prod() / fit.variance
        others["correlation"] = fit.factor[0] @ fit.factor[1] / scale if scale else np.nan
        df, effect_sd = len(regression.sites) - len(reported), float(fit.sds[0])
        solution = Solution(coefficients, covariance, df, site_effect, site_se, effect_sd)
    n_variances = data.n_random * (data.n_random + 1) // 2 + 2
    aic = found.deviance + 2 * (len(fit.coefficients) + n_variances)
    return replace(solution, others=others, boundary=fit.boundary, deviance=found.deviance, aic=aic)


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
