"""The Gaussian kernel against rows-by-rows matrices, for every mix of variances and clusters."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats

from bayes_mrdd.data.nested import reduce_nested
from bayes_mrdd.multilevel import kernel
from bayes_mrdd.multilevel.cell_sums import arrange
from tests.sweeps import SCALES, SEEDS, SIZES, assert_gradient

SITE, PREDICTORS = np.array([0, 1, 1, 2]), 6
each_q = pytest.mark.parametrize("q", [0, 1, 3, 5])
each_mix = pytest.mark.parametrize("by_arm", [False, True], ids=["one variance", "two"])
each_nesting = pytest.mark.parametrize("clustered", [False, True], ids=["independent", "clusters"])


@dataclass
class Problem:
    """Four blocks of unequal clusters, of which some lie in one arm and some are one row."""

    q: int
    by_arm: bool
    clustered: bool
    flat: bool = True
    seed: int = 0
    size: int = 9
    scales: tuple = (1, 1)

    def __post_init__(self):
        rng, q, n = np.random.default_rng([self.q, self.seed]), self.q, 4 * self.size
        self.block, self.arm = np.repeat(np.arange(4), self.size), rng.integers(2, size=n)
        self.cluster = np.unique(4 * self.block + rng.integers(4, size=n), return_inverse=True)[1]
        self.rows = rng.normal(size=(n, PREDICTORS + 1))
        own = np.vecdot(self.rows[:, :q], rng.normal(size=(3, q))[SITE[self.block]])
        shocks = self.clustered * rng.normal(size=n)[self.cluster]
        self.rows[:, -1] += self.scales[0] * own + self.scales[1] * shocks
        self.parameters = np.r_[
            rng.normal(size=PREDICTORS),
            rng.uniform(0.5, 2),
            rng.uniform(0.5, 2, q) * self.scales[0],
            rng.uniform(-0.8, 0.8, q * (q - 1) // 2),
            rng.uniform(0.5, 2, int(self.by_arm)),
            rng.uniform(0.5, 2, int(self.clustered)) * self.scales[1],
        ]
        arm, cluster = self.arm if self.by_arm else None, self.cluster if self.clustered else None
        self.cells = replace(
            reduce_nested(self.rows, arm, cluster, self.block, SITE), flat=self.flat
        )

    def parts(self, parameters):
        """The residuals, the rows' SDs, and the loadings of u's normals and of the shocks."""
        sigmas = (
            parameters[PREDICTORS],
            parameters[-1 - self.clustered if self.by_arm else PREDICTORS],
        )
        loadings = self.rows[:, : self.q] @ self.root(parameters)
        by_site = np.hstack([loadings * (SITE[self.block] == j)[:, None] for j in range(3)])
        shocks = np.eye(self.cluster.max() + 1)[self.cluster] * parameters[-1] * self.clustered
        residual = self.rows[:, -1] - self.rows[:, :-1] @ parameters[:PREDICTORS]
        return residual, np.array(sigmas)[self.arm], np.hstack([by_site, shocks])

    def root(self, parameters):
        """By the recursion that defines partial correlations, and not by their Cholesky factor."""
        q, sd = self.q, parameters[PREDICTORS + 1 :][: self.q]
        partial, correlation = np.zeros((q, q)), np.eye(q)
        partial[np.tril_indices(q, -1)] = parameters[PREDICTORS + 1 + q :][: q * (q - 1) // 2]
        for a, b in zip(*np.tril_indices(q, -1), strict=True):
            r = partial[a, b]
            for k in reversed(range(b)):
                rest = (1 - partial[a, k] ** 2) * (1 - partial[b, k] ** 2)
                r = r * np.sqrt(rest) + partial[a, k] * partial[b, k]
            correlation[a, b] = correlation[b, a] = r
        return sd[:, None] * np.linalg.cholesky(correlation)

    def by_penalised_least_squares(self, parameters):
        """Which keeps its digits at any variances."""
        residual, sd, loadings = self.parts(parameters)
        columns = np.column_stack([loadings, np.eye(4)[self.block], residual]) / sd[:, None]
        stacked = np.vstack([columns, np.eye(loadings.shape[1], columns.shape[1]), 0 * columns[:1]])
        diagonal = np.diag(np.linalg.qr(stacked).R) ** 2
        constant = (len(sd) - 4) * np.log(2 * np.pi) - 4 * np.log(self.size)
        return -(constant + 2 * np.log(sd).sum() + np.log(diagonal[:-1]).sum() + diagonal[-1]) / 2

    def kernel(self):
        return kernel.log_likelihood(self.parameters, *arrange(self.cells, self.q))


@each_q
@each_mix
@each_nesting
@pytest.mark.parametrize("flat", [True, False])
def test_value_is_a_dense_multivariate_normal(q, by_arm, clustered, flat):
    problem = Problem(q, by_arm, clustered, flat)
    residual, sd, loadings = problem.parts(problem.parameters)
    contrasts = linalg.null_space(np.eye(4)[problem.block].T) if flat else np.eye(len(sd))
    variance = contrasts.T @ (np.diag(sd**2) + loadings @ loadings.T) @ contrasts
    expected = stats.multivariate_normal.logpdf(residual @ contrasts, cov=variance)
    assert problem.kernel()[0] == pytest.approx(expected, rel=1e-11)


@each_q
@each_mix
@each_nesting
@given(seed=SEEDS, size=SIZES, scales=st.tuples(SCALES, SCALES))
def test_value_and_gradient_at_any_size_and_variance(q, by_arm, clustered, seed, size, scales):
    problem = Problem(q, by_arm, clustered, True, seed, min(size, 200), scales)
    value, gradient = problem.kernel()
    plain = problem.by_penalised_least_squares
    assert value == pytest.approx(plain(problem.parameters), rel=1e-8, abs=1e-9)
    assert_gradient(lambda at: (plain(at), gradient), problem.parameters)


@each_q
@each_mix
@each_nesting
def test_coefficients_and_intercepts_have_their_exact_conditional(q, by_arm, clustered):
    problem = Problem(q, by_arm, clustered)
    residual, sd, loadings = problem.parts(problem.parameters)
    columns, n = np.hstack([loadings, np.eye(4)[problem.block]]) / sd[:, None], loadings.shape[1]
    variance = np.linalg.inv(columns.T @ columns + np.diag(np.arange(n + 4) < n))
    wanted = linalg.block_diag(
        *[problem.root(problem.parameters)] * 3, np.empty((0, n - 3 * q)), np.eye(4)
    )

    # A draw is linear in its noise, so unit vectors give its covariance exactly.
    noise = np.eye(3 * q + 5, 3 * q + 4, -1)
    u, intercepts = noise[:, : 3 * q].reshape(len(noise), q, 3).copy(), noise[:, 3 * q :].copy()
    data = arrange(problem.cells, q, for_draws=True)
    kernel.draw_sites(np.tile(problem.parameters, (len(noise), 1)), u, intercepts, data)
    draws = np.hstack([u.mT.reshape(len(noise), -1), intercepts])
    moves = draws[1:] - draws[0]
    np.testing.assert_allclose(
        draws[0], wanted @ variance @ columns.T @ (residual / sd), atol=1e-10
    )
    np.testing.assert_allclose(moves.T @ moves, wanted @ variance @ wanted.T, atol=1e-10)
