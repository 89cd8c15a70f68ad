import numpy as np
import pytest
from scipy import integrate, special, stats

from bayes_mrdd.kernels import families, risk
from bayes_mrdd.kernels.correlations import plain_correlations

BLOCK, SITE = np.repeat(np.arange(4), 9), np.array([0, 0, 1, 2])
each_form = pytest.mark.parametrize(("q", "n_shape"), [(0, 0), (3, 0), (1, 2), (2, 3)])


def problem(q, n_shape):
    """The approximation is arbitrary, as the density must not depend on its being good."""
    rng = np.random.default_rng(q)
    x = np.column_stack([rng.integers(2, size=36), rng.normal(size=(36, 3))])
    y = rng.normal(size=36) if n_shape else rng.integers(2, size=36)
    roots = rng.normal(size=(3, 9, 5))
    data = (
        x,
        np.column_stack([y, x[:, 0], BLOCK]),
        (roots.mT @ roots)[:, :q].copy(),
        rng.normal(size=(4, 5)),
        np.column_stack([rng.uniform(1, 5, 4), SITE]),
        np.column_stack([np.ones(4), rng.normal(size=4)]),
    )
    shared = np.r_[
        rng.normal(size=6),
        rng.uniform(0.5, 1.5, q + 1),
        rng.uniform(-0.7, 0.7, q * (q + 1) // 2),
        [3.5, 0.8, 1.3][:n_shape],
    ]
    return shared, rng.normal(size=3 * q + 4), data


@each_form
def test_value_is_the_joint_density_with_the_jacobian_of_z(q, n_shape):
    shared, z, data = problem(q, n_shape)

    def coefficients(z):
        _, _, u, alpha = families.evaluate(np.append(shared, z), *data)
        return np.append(u[:, 0].T, alpha)

    u, alpha = np.split(coefficients(z), [3 * q])
    u, (x, rows, *_, design) = u.reshape(3, q), data
    eta = x @ shared[:4] + (x[:, :q] * u[SITE[BLOCK]]).sum(axis=1) + alpha[BLOCK]
    expected = stats.bernoulli.logpmf(rows[:, 0], special.expit(eta)).sum()
    if n_shape:
        scale = np.where(x[:, 0], shared[-1], 0.8)
        expected = stats.t.logpdf(rows[:, 0], 3.5, eta, scale).sum()
    sds, pairs = shared[6 : 7 + q], shared[7 + q : len(shared) - n_shape]
    covariance = plain_correlations(pairs, q + 1) * np.outer(sds, sds)
    slope = np.linalg.solve(covariance[:q, :q], covariance[:q, q])
    if q:
        expected += stats.multivariate_normal.logpdf(u, cov=covariance[:q, :q]).sum()
    rest = np.sqrt(covariance[q, q] - slope @ covariance[:q, q])
    expected += stats.norm.logpdf(alpha, design @ shared[4:6] + u[SITE] @ slope, rest).sum()
    expected += np.linalg.slogdet([coefficients(z + h) - coefficients(z) for h in np.eye(len(z))])[
        1
    ]
    value, _ = families.log_likelihood(np.append(shared, z), *data)
    assert value + stats.norm.logpdf(z).sum() == pytest.approx(expected, rel=1e-9)


@each_form
def test_gradient_matches_finite_differences(q, n_shape):
    *parts, data = problem(q, n_shape)
    at = np.concatenate(parts)
    slopes = [
        (families.evaluate(at + h, *data)[0] - families.evaluate(at - h, *data)[0]) / 2e-6
        for h in 1e-6 * np.eye(len(at))
    ]
    np.testing.assert_allclose(families.evaluate(at, *data)[1], slopes, rtol=1e-6, atol=1e-6)


def test_moments_of_a_risk_difference_match_numerical_integration():
    offsets, (v, t) = np.array([-1.0, 0.2, 0.8]), np.meshgrid(*[np.linspace(-7, 7, 281)] * 2)
    control = (-1 + 0.6 * v + 1.5 * t)[..., None] + offsets
    difference = (
        special.expit(control + (0.7 + 0.9 * v)[..., None]) - special.expit(control)
    ).mean(-1)

    def mean(values):
        weighted = values * stats.norm.pdf(v) * stats.norm.pdf(t)
        return integrate.trapezoid(integrate.trapezoid(weighted, dx=0.05), dx=0.05)

    site = np.array([-1.0]), np.array([0.7]), np.array([0]), np.ones(1)
    table, rule = risk.probability_table(offsets), risk.normal_rule(13)
    found = np.ravel(risk.site_moments(table, *site, np.array([0.9, 0.6, 1.5]), rule))
    expected = mean(difference), mean(difference**2) - mean(difference) ** 2
    np.testing.assert_allclose(found, expected, rtol=2e-3)
