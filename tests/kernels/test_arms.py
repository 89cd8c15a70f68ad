import numpy as np
import pytest
from scipy import linalg, stats

from bayes_mrdd.bayes.mixed import TwoVariances
from bayes_mrdd.data.arms import reduce_arms
from bayes_mrdd.kernels import arms
from bayes_mrdd.kernels.correlations import plain_correlations

pytestmark = pytest.mark.parametrize("q", [1, 3])
BLOCK, GROUP = np.repeat(np.arange(5), 8), np.array([0, 0, 1, 2, 2])


def problem(q):
    """Five blocks in three sites. The last block has no treated row."""
    rng = np.random.default_rng(q)
    treated = (rng.uniform(size=40) < 0.5) & (BLOCK < 4)
    rows = np.column_stack([treated, rng.normal(size=(40, 4))])
    partials = rng.uniform(-0.8, 0.8, q * (q - 1) // 2)
    parameters = np.r_[rng.normal(size=4), rng.uniform(0.5, 1, 1 + q), partials, 1.7]
    products = reduce_arms(rows, treated, BLOCK, GROUP)
    return rows, parameters, (*TwoVariances(products, q)._arranged().values(), products.n)


def test_value_and_draws_are_those_of_the_contrasts_within_blocks(q):
    rows, parameters, data = problem(q)
    sds = parameters[5 : 5 + q]
    prior = np.kron(np.eye(3), plain_correlations(parameters[5 + q : -1], q) * np.outer(sds, sds))
    contrasts = linalg.null_space(np.eye(5)[BLOCK].T).T
    z = contrasts @ np.hstack([rows[:, :q] * (GROUP[BLOCK] == j)[:, None] for j in range(3)])
    noise = np.where(rows[:, 0], parameters[-1], parameters[4]) ** 2
    variance = z @ prior @ z.T + contrasts * noise @ contrasts.T
    residual = contrasts @ (rows[:, -1] - rows[:, :-1] @ parameters[:4])
    expected = stats.multivariate_normal.logpdf(residual, cov=variance)
    assert arms.log_likelihood(parameters, *data)[0] == pytest.approx(expected, rel=1e-10)
    mean = arms.draw_site_coefficients(parameters[None], *data[:-1], np.zeros((1, q, 3)))
    np.testing.assert_allclose(mean[0].T.ravel(), prior @ z.T @ linalg.solve(variance, residual))


def test_gradient_matches_finite_differences(q):
    _, at, data = problem(q)
    slopes = [
        (arms.log_likelihood(at + h, *data)[0] - arms.log_likelihood(at - h, *data)[0]) / 2e-6
        for h in 1e-6 * np.eye(len(at))
    ]
    np.testing.assert_allclose(arms.log_likelihood(at, *data)[1], slopes, rtol=1e-6, atol=1e-6)
