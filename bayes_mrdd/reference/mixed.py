"""A Gaussian mixed model on per-site cross-products, by REML or maximum likelihood."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from bayes_mrdd.data.products import invert
from bayes_mrdd.multilevel import kernel
from bayes_mrdd.reference.polish import polish
from bayes_mrdd.reference.solution import row_variances
from bayes_mrdd.support.errors import warn

# A variance component whose removal adds less than this to the deviance is zero.
_SAME_DEVIANCE = 1e-7
# A search is rough while its slope is above the first, and done when it gains under the second.
_ROUGH, _NO_GAIN = 1e-2, 1e-3


class MixedLikelihood:
    """The deviance in terms of L, where the random coefficients have covariance sigma^2 L L'.

    L is lower triangular with entries of any sign, so a singular covariance is an ordinary
    point for the optimiser and not a constraint.

    Parameters
    ----------
    gram : (sites, columns, columns)
        The predictors, of which the first `n_random` are random, and then the outcome.
    df
        The divisor of the residual sum of squares.
    ml_products
        For maximum likelihood, and not REML: the random columns' products before centring.
    n_zero_mean
        How many leading columns have a random coefficient but no fixed one.
    sigma
        The residual SD, if it is known.
    """

    def __init__(
        self,
        gram: np.ndarray,
        n_random: int,
        df: int,
        constant: float = 0.0,
        ml_products: np.ndarray | None = None,
        n_zero_mean: int = 0,
        sigma: float | None = None,
    ) -> None:
        self.gram, self.n_random, self.df, self.sigma = gram, n_random, df, sigma
        self.restricted = ml_products is None
        self._constant, self._ml_products, self._n_zero_mean = constant, ml_products, n_zero_mean
        self._data = kernel.arrange(_less_pooled_fit(gram, n_zero_mean), n_random)
        self._triangle = np.tril_indices(n_random)
        self._fixed = np.eye(gram.shape[1])[n_zero_mean:]
        self._pooled_sigma = np.sqrt(1 / invert(self._data[2])[-1, -1] / df)
        if ml_products is not None:
            self._uncentred_zz = kernel.arrange(ml_products, n_random)[0]

    def weighted_products(self, factor: np.ndarray) -> np.ndarray:
        """Cross-products of the predictors and the outcome under generalised least squares."""
        data = kernel.arrange(self.gram, self.n_random)
        return kernel.collapse(factor, self._fixed, *data)[1] @ self._fixed.T

    def variance(self, rss: float) -> float:
        return rss / self.df if self.sigma is None else self.sigma**2

    def deviance(
        self, factor: np.ndarray, sigma: float | None = None
    ) -> tuple[float, np.ndarray, float]:
        """The deviance and its gradients in L and log sigma. Sigma defaults to its best value."""
        log_det, weighted, d_log_det, _ = kernel.collapse(factor, self._fixed, *self._data)
        try:
            root = np.linalg.cholesky(weighted @ self._fixed.T)
        except np.linalg.LinAlgError:
            return np.inf, np.zeros_like(factor), 0.0
        rss = root[-1, -1] ** 2
        variance = self.variance(rss) if sigma is None else sigma**2
        # The last row of inverse(root) gives the residual; the others give log det X'V^-1 X.
        contrasts = np.linalg.inv(root) @ self._fixed
        contrasts[-1] *= np.sqrt(rss / variance)
        if self.restricted:
            log_det += 2 * np.log(root.diagonal()[:-1]).sum()
        else:
            contrasts = contrasts[-1:]
            log_det, _, d_log_det, _ = kernel.collapse(
                factor, contrasts, self._uncentred_zz, *self._data[1:]
            )
        d_squares = kernel.collapse(factor, contrasts, *self._data)[3]
        value = self.df * np.log(2 * np.pi * variance) + log_det + rss / variance + self._constant
        return float(value), d_log_det + d_squares, 2 * (self.df - rss / variance)

    def maximise(self) -> np.ndarray:
        """The best L from several starts."""
        best, converged = self._search(self._starts())
        if not converged:
            # With no variance in the first coefficient, L's first column can be traded against
            # the others, and rounding error swamps the slope. Without that column it does not.
            face = np.zeros_like(best)
            face[1:, 1:] = np.linalg.qr(best[1:].T).R.T
            face, settled = self._search([face[self._triangle]])
            if settled and self.deviance(face)[0] < self.deviance(best)[0] + _NO_GAIN:
                return face
            warn("The search for the variance components did not converge; do not rely on them.")
        return best

    def _search(self, starts: list[np.ndarray]) -> tuple[np.ndarray, bool]:
        best = polish(lambda x: self._objective(x)[1], _minimise(self._objective, starts).x)
        return self._factor(best), bool(np.abs(self._objective(best)[1] * best).max() < 1e-2)

    def least_deviance(self, start: np.ndarray) -> float:
        """From one start near this L. It is moved off the boundary, where the gradient is zero."""
        nudged = start + 0.01 * np.eye(self.n_random)
        return float(_minimise(self._objective, [nudged[self._triangle]]).fun)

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

    def _objective(self, entries: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient, _ = self.deviance(self._factor(entries))
        return value, gradient[self._triangle]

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


def _less_pooled_fit(gram: np.ndarray, first_fixed: int) -> np.ndarray:
    """With least-squares residuals for the outcome, which leaves the deviance as it is.

    Where the predictors explain nearly everything, its rounding error would stall the search.
    """
    pooled, change = gram.sum(axis=0)[first_fixed:, first_fixed:], np.eye(gram.shape[1])
    change[first_fixed:-1, -1] = -invert(pooled[:-1, :-1]) @ pooled[:-1, -1]
    return change.T @ gram @ change


def _minimise(
    objective: Callable[[np.ndarray], tuple[float, np.ndarray]], starts: list[np.ndarray]
) -> optimize.OptimizeResult:
    """Search roughly from every start, then closely from the best, until that gains nothing."""

    def search(start: np.ndarray, gtol: float) -> optimize.OptimizeResult:
        # The deviance is far flatter in a large entry than in a small one.
        unit = np.maximum(np.abs(start), 1) if gtol < _ROUGH else np.ones(len(start))

        def scaled(x: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = objective(x * unit)
            return value, gradient * unit

        options = {"ftol": 0, "gtol": gtol, "maxcor": 20}
        found = optimize.minimize(
            scaled, start / unit, jac=True, method="L-BFGS-B", options=options
        )
        found.x *= unit
        return found

    best = min((search(start, _ROUGH) for start in starts), key=lambda found: found.fun)
    for _ in range(5):
        before, best = best.fun, search(best.x, 1e-7)
        if before - best.fun < _NO_GAIN:
            break
    return best


@dataclass(frozen=True)
class MixedFit:
    """Generalised least squares at given variances: sigma^2 is `variance`, and L `factor`."""

    gram: np.ndarray
    factor: np.ndarray
    variance: float
    coefficients: np.ndarray
    covariance: np.ndarray
    boundary: bool

    @property
    def sds(self) -> np.ndarray:
        """Of the random coefficients."""
        return np.linalg.norm(self.factor, axis=1) * np.sqrt(self.variance)

    def predict(self, which: int, design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each site's value of a random coefficient, with its SE.

        `design` times the coefficients is its expected value in each site.
        """
        factor, q = self.factor, len(self.factor)
        m = np.eye(q) + factor.T @ self.gram[:, :q, :q] @ factor
        conditional = (factor @ np.linalg.inv(m) @ factor.T)[:, which]
        shrinkage = np.einsum("ja,jak->jk", conditional, self.gram[:, :q])
        dependence = design - shrinkage[:, :-1]
        variance = self.variance * conditional[:, which] + row_variances(
            dependence, self.covariance
        )
        return dependence @ self.coefficients + shrinkage[:, -1], np.sqrt(variance)


def fit_mixed(likelihood: MixedLikelihood, like: MixedFit | None = None) -> MixedFit:
    """Maximise the likelihood, or take the variances from `like`."""
    if like is None:
        factor, boundary = _settle_on_boundary(likelihood, likelihood.maximise())
    else:
        factor, boundary = like.factor, like.boundary
    weighted = likelihood.weighted_products(factor)
    unscaled = invert(weighted[:-1, :-1])
    coefficients = unscaled @ weighted[:-1, -1]
    rss = weighted[-1, -1] - coefficients @ weighted[:-1, -1]
    variance = float(likelihood.variance(rss) if like is None else like.variance)
    return MixedFit(likelihood.gram, factor, variance, coefficients, variance * unscaled, boundary)


def _settle_on_boundary(likelihood: MixedLikelihood, factor: np.ndarray) -> tuple[np.ndarray, bool]:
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
