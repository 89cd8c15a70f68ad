"""Random-effects meta-analysis of one estimate a site."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import optimize, special, stats

from bayes_mrdd.data.products import invert
from bayes_mrdd.data.site_effects import SiteEffects
from bayes_mrdd.reference.polish import polish_scalar
from bayes_mrdd.reference.solution import Solution, row_variances
from bayes_mrdd.storage.records import saved


class _QTest(NamedTuple):
    q: float
    df: int
    p: float


@saved("heterogeneity")
class Heterogeneity(_QTest):
    """Two tests of the hypothesis that the effect does not vary between sites.

    Attributes
    ----------
    q, df, p
        Cochran's Q test, which takes all sites to be equally noisy. The tuple is these three.
    robust_p
        That of a wild bootstrap, which does not. It is NaN where the study has no residuals.
    """

    robust_p = math.nan

    def __new__(cls, q: float, df: int, p: float, robust_p: float = math.nan) -> Self:
        test = super().__new__(cls, q, df, p)
        test.robust_p = robust_p
        return test

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, robust_p={self.robust_p!r})"


class WeightedFit:
    """Generalised least squares of the site estimates, at a given cross-site SD.

    The shared errors are further coefficients with a standard normal prior. That is exact, and
    needs no sites-by-sites matrix.
    """

    def __init__(self, effects: SiteEffects, effect_sd: float) -> None:
        design = effects.design
        self.n_fixed = design.shape[1]
        self.columns = np.column_stack([design, effects.shared_error])
        self.weights = 1 / (effects.variance + effect_sd**2)
        is_shared = np.arange(self.columns.shape[1]) >= self.n_fixed
        weighted = self.columns.T * self.weights
        self.information = weighted @ self.columns + np.diag(is_shared)
        self.covariance = invert(self.information)
        self.coefficients = self.covariance @ (weighted @ effects.estimate)
        self.residuals = effects.estimate - self.columns @ self.coefficients

    def q(self, weights: np.ndarray | None = None) -> float:
        """The weighted sum of squared residuals, by default with the fit's own weights."""
        weights = self.weights if weights is None else weights
        shared = self.coefficients[self.n_fixed :]
        return float(weights @ self.residuals**2 + shared @ shared)


@saved("meta_likelihood")
@dataclass(frozen=True)
class MetaLikelihood:
    effects: SiteEffects
    restricted: bool

    def profile(self, effect_sd: float) -> float:
        fit = WeightedFit(self.effects, effect_sd)
        profiled = 0 if self.restricted else fit.n_fixed
        df = len(fit.weights) - fit.n_fixed + profiled
        log_det = np.linalg.slogdet(fit.information[profiled:, profiled:])[1]
        return float(df * np.log(2 * np.pi) - np.log(fit.weights).sum() + log_det + fit.q())

    def maximise(self) -> float:
        """The best cross-site SD. A grid comes first, as there may be more than one peak."""
        se = self.effects.se
        widest = 2 * (np.ptp(self.effects.estimate) + se.max())
        grid = np.append(0, np.geomspace(se.min() / 100, widest, 60))
        best = int(np.argmin([self.profile(sd) for sd in grid]))
        bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
        options = {"xatol": se.min() * 1e-9}
        found = optimize.minimize_scalar(self.profile, bounds=bounds, options=options)
        if not found.fun < self.profile(0) - 1e-9:
            return 0.0
        return float(np.exp(polish_scalar(lambda x: self.profile(np.exp(x)), np.log(found.x))))


def q_quantile(effects: SiteEffects, share: float, effect_sd: float) -> float:
    """Q is chi-square, or a multiple of F if the variances rest on few clusters."""
    if effects.variance_df == math.inf:
        return special.chdtri(effects.df, 1 - share)
    estimated = np.mean(effects.variance / (effects.variance + effect_sd**2))
    df = min(effects.variance_df / estimated**2, 1e7)
    return effects.df * special.fdtri(effects.df, df, share)


def verdict_on_variation(test: Heterogeneity) -> tuple[str, float]:
    """The name and the p of the test to go by."""
    return ("Q test", test.p) if math.isnan(test.robust_p) else ("robust test", test.robust_p)


def q_test(effects: SiteEffects, robust_p: float = math.nan) -> Heterogeneity:
    q, df, variance_df = WeightedFit(effects, 0).q(), effects.df, effects.variance_df
    p = stats.chi2.sf(q, df) if variance_df == math.inf else stats.f.sf(q / df, df, variance_df)
    return Heterogeneity(q, df, float(p), robust_p)


def dersimonian_laird(effects: SiteEffects) -> float:
    """The cross-site SD at which Q equals its expectation (DerSimonian and Laird 1986)."""
    fit = WeightedFit(effects, 0)
    growth = fit.weights.sum() - fit.weights**2 @ row_variances(fit.columns, fit.covariance)
    return float(np.sqrt(max(0, (fit.q() - effects.df) / growth)))


def fit_meta(effects: SiteEffects, method: str) -> Solution:
    """Pool the estimates, with the cross-site SD by `method`: "dl", "reml" or "ml"."""
    likelihood = None if method == "dl" else MetaLikelihood(effects, method == "reml")
    effect_sd = likelihood.maximise() if likelihood else dersimonian_laird(effects)
    fit = WeightedFit(effects, effect_sd)
    fixed = slice(fit.n_fixed)
    deviance = likelihood.profile(effect_sd) if likelihood else None

    reliability = effect_sd**2 * fit.weights
    dependence = -reliability[:, None] * fit.columns
    dependence[:, fixed] += effects.design
    site_variance = reliability * effects.variance + row_variances(dependence, fit.covariance)
    return Solution(
        coefficients=fit.coefficients[fixed],
        covariance=fit.covariance[fixed, fixed],
        df=effects.df,
        site_effect=effects.design @ fit.coefficients[fixed] + reliability * fit.residuals,
        site_se=np.sqrt(site_variance),
        effect_sd=effect_sd,
        boundary=effect_sd == 0,
        deviance=deviance,
        aic=None if deviance is None else deviance + 2 * (fit.n_fixed + 1),
        likelihood=likelihood,
        others={} if effects.cluster_sd is None else {"cluster_sd": effects.cluster_sd},
    )
