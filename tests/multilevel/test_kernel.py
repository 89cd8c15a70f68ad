import numpy as np
import pytest
from hypothesis import given
from scipy import linalg, stats

from bayes_mrdd.multilevel import kernel
from tests.sweeps import (
    SCALES,
    SEEDS,
    SIZES,
    assert_gradient,
)

pytestmark = pytest.mark.parametrize("q", [1, 2, 3, 5])
SITES, ROWS, PREDICTORS = 4, 9, 6


def problem(q, seed=0, size=ROWS, scale=1):
    rng = np.random.default_rng([q, seed])
    rows = rng.normal(size=(SITES, size, PREDICTORS + 1))
    rows[..., -1] += scale * np.einsum("jia,ja->ji", rows[..., :q], rng.normal(size=(SITES, q)))
    partials = rng.uniform(-0.8, 0.8, q * (q - 1) // 2)
    parameters = np.r_[rng.normal(size=PREDICTORS), rng.uniform(0.5, 2, 1 + q), partials]
    parameters[PREDICTORS + 1 :][:q] *= scale
    return rows, parameters, kernel.arrange(rows.transpose(0, 2, 1) @ rows, q)


def covariance(parameters, q):
    """By the recursion that defines partial correlations, and not by a Cholesky factor."""
    partial = np.zeros((q, q))
    partial[np.tril_indices(q, -1)] = parameters[PREDICTORS + 1 + q :]
    correlation = np.eye(q)
    for a, b in zip(*np.tril_indices(q, -1), strict=True):
        r = partial[a, b]
        for k in reversed(range(b)):
            rest = (1 - partial[a, k] ** 2) * (1 - partial[b, k] ** 2)
            r = r * np.sqrt(rest) + partial[a, k] * partial[b, k]
        correlation[a, b] = correlation[b, a] = r
    sd = parameters[PREDICTORS + 1 :][:q]
    return correlation * np.outer(sd, sd)


def test_value_is_a_dense_multivariate_normal(q):
    rows, parameters, data = problem(q)
    blocks = [z @ covariance(parameters, q) @ z.T for z in rows[:, :, :q]]
    variance = linalg.block_diag(*blocks) + parameters[PREDICTORS] ** 2 * np.eye(SITES * ROWS)
    mean = rows[:, :, :-1] @ parameters[:PREDICTORS]
    expected = stats.multivariate_normal.logpdf(rows[:, :, -1].ravel(), mean.ravel(), variance)
    value, _ = kernel.log_likelihood(parameters, *data, np.array(float(SITES * ROWS)))
    assert value == pytest.approx(expected, rel=1e-11)


def by_penalised_least_squares(rows, parameters, q):
    sigma, root = parameters[PREDICTORS], np.linalg.cholesky(covariance(parameters, q))
    deviance = rows[..., 0].size * np.log(2 * np.pi * sigma**2)
    for site in rows / sigma:
        residual = site[:, -1] - site[:, :-1] @ parameters[:PREDICTORS]
        stacked = np.vstack([np.column_stack([site[:, :q] @ root, residual]), np.eye(q, q + 1)])
        diagonal = np.diag(np.linalg.qr(stacked).R) ** 2
        deviance += np.log(diagonal[:q]).sum() + diagonal[q]
    return -deviance / 2


@given(seed=SEEDS, size=SIZES, scale=SCALES)
def test_value_and_gradient_at_any_size_and_variance(q, seed, size, scale):
    rows, parameters, data = problem(q, seed, size, scale)
    value, gradient = kernel.log_likelihood(parameters, *data, np.array(float(SITES * size)))
    assert value == pytest.approx(by_penalised_least_squares(rows, parameters, q), rel=1e-8)
    assert_gradient(lambda at: (by_penalised_least_squares(rows, at, q), gradient), parameters)


def test_site_coefficients_have_their_exact_conditional(q):
    rows, parameters, (zz, zd, _) = problem(q)
    noise = np.repeat(np.vstack([np.zeros(q), np.eye(q)])[:, :, None], SITES, axis=2)
    draws = kernel.draw_site_coefficients(np.tile(parameters, (q + 1, 1)), zz, zd, noise)
    for j, site in enumerate(rows / parameters[PREDICTORS]):
        z, residual = site[:, :q], site[:, -1] - site[:, :-1] @ parameters[:PREDICTORS]
        variance = np.linalg.inv(np.linalg.inv(covariance(parameters, q)) + z.T @ z)
        root = draws[1:, :, j] - draws[0, :, j]
        np.testing.assert_allclose(draws[0, :, j], variance @ z.T @ residual, atol=1e-10)
        np.testing.assert_allclose(root.T @ root, variance, atol=1e-10)
