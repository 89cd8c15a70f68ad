import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats

from bayes_mrdd.data.arms import reduce_arms
from bayes_mrdd.multilevel import arms_kernel
from bayes_mrdd.multilevel.variances import TwoVariances
from bayes_mrdd.sampling.matrices import plain_correlations
from tests.sweeps import (
    SCALES,
    SEEDS,
    assert_gradient,
)

pytestmark = pytest.mark.parametrize("q", [1, 3])
BLOCK, GROUP = np.repeat(np.arange(5), 8), np.array([0, 0, 1, 2, 2])
DRAWN = st.tuples(SEEDS, SCALES, st.sampled_from([1.7, 0.05, 20]))


def problem(q, seed, scale, treated_sigma):
    """Five blocks in three sites. The last block has no treated row."""
    rng = np.random.default_rng(seed)
    treated = (rng.uniform(size=40) < 0.5) & (BLOCK < 4)
    rows = np.column_stack([treated, rng.normal(size=(40, 4))])
    partials = rng.uniform(-0.8, 0.8, q * (q - 1) // 2)
    parameters = np.r_[rng.normal(size=4), rng.uniform(0.5, 1, 1 + q), partials, treated_sigma]
    parameters[5 : 5 + q] *= scale
    products = reduce_arms(rows, treated, BLOCK, GROUP)
    return rows, parameters, (*TwoVariances(products, q)._arranged().values(), products.n)


@given(drawn=DRAWN)
def test_value_and_draws_are_those_of_the_contrasts_within_blocks(q, drawn):
    rows, parameters, data = problem(q, *drawn)
    sds = parameters[5 : 5 + q]
    prior = np.kron(np.eye(3), plain_correlations(parameters[5 + q : -1], q) * np.outer(sds, sds))
    contrasts = linalg.null_space(np.eye(5)[BLOCK].T).T
    z = contrasts @ np.hstack([rows[:, :q] * (GROUP[BLOCK] == j)[:, None] for j in range(3)])
    noise = np.where(rows[:, 0], parameters[-1], parameters[4]) ** 2
    variance = z @ prior @ z.T + contrasts * noise @ contrasts.T
    residual = contrasts @ (rows[:, -1] - rows[:, :-1] @ parameters[:4])
    expected = stats.multivariate_normal.logpdf(
        residual, cov=stats.Covariance.from_cholesky(np.linalg.cholesky(variance))
    )
    assert arms_kernel.log_likelihood(parameters, *data)[0] == pytest.approx(
        expected, rel=1e-10 * max(drawn[1], 1) ** 2 / min(drawn[2], 1)
    )
    mean = arms_kernel.draw_site_coefficients(parameters[None], *data[:-1], np.zeros((1, q, 3)))
    np.testing.assert_allclose(
        mean[0].T.ravel(),
        prior @ z.T @ linalg.solve(variance, residual),
        1e-4,
        1e-6 * min(drawn[1], 1) ** 2,
    )


@given(drawn=DRAWN)
def test_gradient_matches_finite_differences(q, drawn):
    _, parameters, data = problem(q, *drawn)
    assert_gradient(lambda at: arms_kernel.log_likelihood(at, *data), parameters)
