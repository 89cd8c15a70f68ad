"""Fixed intercepts and random coefficients (FIRC), by REML or maximum likelihood."""

from collections.abc import Callable

import numpy as np
from scipy import optimize

from bayes_mrdd.data.products import invert
from bayes_mrdd.data.regression import SiteRegression
from bayes_mrdd.errors import warn
from bayes_mrdd.kernels import mixed
from bayes_mrdd.reference.solution import Solution, row_variances

# A variance component whose removal adds less than this to the deviance is zero.
_SAME_DEVIANCE = 1e-7


class FircLikelihood:
    """The deviance in terms of L, where the random coefficients have covariance sigma^2 L L'.

    L is lower triangular with entries of any sign, so a singular covariance is an ordinary
    point for the optimiser and not a constraint.
    """

    def __init__(self, regression: SiteRegression, n_random: int, restricted: bool) -> None:
        products = regression.products
        self.n_random = n_random
        self.restricted = restricted
        self._data = mixed.arrange(products.gram, n_random)
        self._triangle = np.tril_indices(n_random)
        self._identity = np.eye(regression.n_coefficients + 1)
        self._pooled_sigma = regression.least_squares()[1]
        if restricted:
            self.df = products.within_df - regression.n_coefficients
            self._constant = float(np.log(products.n).sum())
        else:
            self.df = int(products.n.sum())
            self._constant = 0.0
            # ML maximises over the intercepts. That centres the residuals but not Z.
            self._uncentred_zz = mixed.arrange(products.uncentred(n_random), n_random)[0]

    def weighted_products(self, factor: np.ndarray) -> np.ndarray:
        """Cross-products of the predictors and the outcome under generalised least squares."""
        return mixed.collapse(factor, self._identity, *self._data)[1]

    def deviance(
        self, factor: np.ndarray, sigma: float | None = None
    ) -> tuple[float, np.ndarray, float]:
        """The deviance and its gradients in L and log sigma. Sigma defaults to its best value."""
        log_det, weighted, d_log_det, _ = mixed.collapse(factor, self._identity, *self._data)
        try:
            root = np.linalg.cholesky(weighted)
        except np.linalg.LinAlgError:
            return np.inf, np.zeros_like(factor), 0.0
        rss = root[-1, -1] ** 2
        variance = rss / self.df if sigma is None else sigma**2
        # The last row of inverse(root) gives the residual; the others give log det X'V^-1 X.
        contrasts = np.linalg.inv(root)
        contrasts[-1] *= np.sqrt(rss / variance)
        if self.restricted:
            log_det += 2 * np.log(root.diagonal()[:-1]).sum()
        else:
            contrasts = contrasts[-1:]
            log_det, _, d_log_det, _ = mixed.collapse(
                factor, contrasts, self._uncentred_zz, *self._data[1:]
            )
        d_squares = mixed.collapse(factor, contrasts, *self._data)[3]
        value = self.df * np.log(2 * np.pi * variance) + log_det + rss / variance + self._constant
        return float(value), d_log_det + d_squares, 2 * (self.df - rss / variance)

    def maximise(self) -> np.ndarray:
        """The best L from several starts."""

        def objective(entries: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient, _ = self.deviance(self._factor(entries))
            return value, gradient[self._triangle]

        best = _minimise(objective, self._starts())
        if not np.abs(best.jac * best.x).max() < 1e-2:
            warn("The search for the variance components did not converge; do not rely on them.")
        return self._factor(best.x)

    def profile(self, effect_sd: float) -> float:
        def objective(free: np.ndarray) -> tuple[float, np.ndarray]:
            # Log sigma, scaled to the curvature of the rest, stands in for the fixed entry of L.
            step = 1 / np.sqrt(self.df)
            sigma = self._pooled_sigma * np.exp(np.clip(free[0] * step, -30, 30))
            factor = self._factor(free)
            factor[0, 0] = effect_sd / sigma
            value, d_factor, d_log_sigma = self.deviance(factor, sigma)
            gradient = d_factor[self._triangle]
            gradient[0] = (d_log_sigma - d_factor[0, 0] * factor[0, 0]) * step
            return value, gradient

        return float(_minimise(objective, self._starts()).fun)

    def _factor(self, entries: np.ndarray) -> np.ndarray:
        factor = np.zeros((self.n_random, self.n_random))
        factor[self._triangle] = entries
        return factor

    def _starts(self) -> list[np.ndarray]:
        """Small and large variances, and strong correlations of every sign."""
        q = self.n_random
        starts = [size * np.eye(q) for size in (0.05, 0.4, 3.0)]
        for signs in np.ndindex(*[2] * (q - 1)) if q > 1 else ():
            starts.append(0.1 * np.eye(q))
            starts[-1][:, 0] = 0.4 * (-1.0) ** np.array([0, *signs])
        return [start[self._triangle] for start in starts]


def _minimise(
    objective: Callable[[np.ndarray], tuple[float, np.ndarray]], starts: list[np.ndarray]
) -> optimize.OptimizeResult:
    """Search roughly from every start, then closely from the best."""

    def search(start: np.ndarray, gtol: float) -> optimize.OptimizeResult:
        options = {"ftol": 0, "gtol": gtol, "maxcor": 20}
        return optimize.minimize(objective, start, jac=True, method="L-BFGS-B", options=options)

    best = min((search(start, 1e-2) for start in starts), key=lambda found: found.fun)
    return search(best.x, 1e-7)


def fit_firc(regression: SiteRegression, n_random: int, method: str) -> Solution:
    """Let the first `n_random` coefficients vary by site. `method` is "reml" or "ml"."""
    likelihood = FircLikelihood(regression, n_random, restricted=method == "reml")
    factor, boundary = _settle_on_boundary(likelihood, likelihood.maximise())
    weighted = likelihood.weighted_products(factor)
    unscaled = invert(weighted[:-1, :-1])
    coefficients = unscaled @ weighted[:-1, -1]
    variance = (weighted[-1, -1] - coefficients @ weighted[:-1, -1]) / likelihood.df

    gram = regression.products.gram
    m = np.eye(n_random) + factor.T @ gram[:, :n_random, :n_random] @ factor
    conditional = (factor @ np.linalg.inv(m) @ factor.T)[:, 0]
    shrinkage = np.einsum("ja,jak->jk", conditional, gram[:, :n_random])
    dependence = regression.effect_design() - shrinkage[:, :-1]
    site_variance = variance * (conditional[:, 0] + row_variances(dependence, unscaled))

    reported = regression.effect_columns
    deviance = likelihood.deviance(factor)[0]
    n_variances = n_random * (n_random + 1) // 2 + 1
    return Solution(
        coefficients=coefficients[reported],
        covariance=variance * unscaled[np.ix_(reported, reported)],
        df=int(regression.two_sided.sum()) - len(reported),
        site_effect=dependence @ coefficients + shrinkage[:, -1],
        site_se=np.sqrt(site_variance),
        effect_sd=float(abs(factor[0, 0]) * np.sqrt(variance)),
        sigma=float(np.sqrt(variance)),
        boundary=boundary,
        deviance=deviance,
        aic=deviance + 2 * (len(regression.sites) + len(coefficients) + n_variances),
        likelihood=likelihood,
    )


def _settle_on_boundary(likelihood: FircLikelihood, factor: np.ndarray) -> tuple[np.ndarray, bool]:
    """Whether the covariance is singular, with the effect's SD set to zero if it is that."""
    limit = likelihood.deviance(factor)[0] + _SAME_DEVIANCE
    no_effect_sd = factor.copy()
    no_effect_sd[0, 0] = 0
    if likelihood.deviance(no_effect_sd)[0] <= limit:
        return no_effect_sd, True
    directions, sizes, _ = np.linalg.svd(factor)
    sizes[-1] = 0
    singular = np.linalg.qr((directions * sizes).T).R.T.copy()
    return factor, likelihood.deviance(singular)[0] <= limit
