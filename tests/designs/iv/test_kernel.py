import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats

from bayes_mrdd.designs.iv import equation, kernel
from bayes_mrdd.sampling.matrices import plain_correlations
from tests.sweeps import (
    SEEDS,
    assert_gradient,
)

SITES, ROWS, CONTROLS = 4, 11, 3
each_form = pytest.mark.parametrize(
    ("k", "q", "linked"), [(1, 1, False), (1, 3, True), (2, 2, False), (3, 3, True)]
)


def problem(k, q, linked, seed=0, scales=(1, 1)):
    """Rows with no intercept to remove. The last site's slopes are collinear with assignment."""
    rng = np.random.default_rng(k + q + seed)
    rows = rng.normal(size=(SITES, ROWS, CONTROLS + k + 2))
    rows[-1, :, 1] = 2 * rows[-1, :, 0]

    def pairs(size):
        return size * (size - 1) // 2

    blocks = kernel.Blocks(
        *(rng.normal(size=n) for n in (2 * k, 2 * k, CONTROLS * (k + 1), pairs(k + 1))),
        *(rng.uniform(0.5, 2, n) for n in (k + 1, k + q - 1)),
        rng.uniform(-0.8, 0.8, pairs(k + q - 1)),
        rng.uniform(0.5, 2, k),
        rng.uniform(-0.8, 0.8, pairs(k)),
        rng.uniform(0.5, 2, k * (q - 1)),
        *(rng.uniform(-0.8, 0.8, n) for n in (k * pairs(q), k * linked)),
        rng.normal(size=k * SITES),
    )
    blocks.compliance_sds[:] *= scales[0]
    blocks.outcome_sds[:k] *= scales[1]
    data = equation.arrange(rows.mT @ rows, q, SITES * ROWS)
    design = np.array([np.ones(SITES), rng.normal(size=SITES)])
    return rows, blocks, (data, design, np.array([k, linked], dtype=float))


def log_likelihood(parameters, data, design, form):
    return kernel.log_likelihood(parameters, data.root, data.rest, np.array(data.df), design, form)


def condition(mean, covariance, known, values):
    """The rest of a normal vector given its first entries, and those entries' log density."""
    gain = linalg.solve(covariance[:known, :known], covariance[:known, known:]).T
    density = stats.multivariate_normal.logpdf(values, mean[:known], covariance[:known, :known])
    rest = covariance[known:, known:] - gain @ covariance[:known, known:]
    return mean[known:] + gain @ (values - mean[:known]), rest, density


def dense_site(p, rows, design, z, q):
    """One site from rows-by-rows matrices: its log density, compliance, and its effects' law."""
    k, assigned = len(z), rows[:, 0]
    controls = np.column_stack(
        [p.controls[: CONTROLS * k].reshape(CONTROLS, k), p.controls[CONTROLS * k :]]
    )
    residuals = rows[:, -k - 1 :] - rows[:, 1 : 1 + CONTROLS] @ controls
    on_earlier = np.zeros((k + 1, k + 1))
    on_earlier[np.tril_indices(k + 1, -1)] = p.residual_slopes
    expected = design @ p.compliance.reshape(2, k)
    among = plain_correlations(p.compliance_partials, k) * np.outer(*[p.compliance_sds] * 2)
    total, compliance = 0, np.zeros(k)

    def joint(e, loadings, mean, covariance):
        """Condition on equation e, given the law of its random variables."""
        earlier = (residuals[:, :e] - np.outer(assigned, compliance[:e])) @ on_earlier[e, :e]
        mean = np.append(mean, np.zeros(q - 1))
        columns = np.vstack([np.column_stack([loadings, rows[:, 1:q]]), np.eye(len(mean))])
        variance = columns @ covariance @ columns.T
        variance[:ROWS, :ROWS] += p.sigmas[e] ** 2 * np.eye(ROWS)
        return condition(columns @ mean, variance, ROWS, residuals[:, e] - earlier)

    for e in range(k):
        mean, variance = expected, among
        if e:
            mean, variance, _ = condition(expected, among, e, compliance[:e])
        sds = np.append(np.sqrt(variance[0, 0]), p.takeup_slope_sds.reshape(k, q - 1)[e])
        correlation = plain_correlations(np.array_split(p.takeup_partials, k)[e], q)
        mean, variance, density = joint(e, assigned, mean[0], correlation * np.outer(sds, sds))
        total, compliance[e] = total + density, mean[0] + np.sqrt(variance[0, 0]) * z[e]

    link = p.links if len(p.links) else np.zeros(k)
    mean = design @ p.effects.reshape(2, k)
    mean += link * p.outcome_sds[:k] * (compliance - expected) / p.compliance_sds
    sds = p.outcome_sds * np.append(np.sqrt(1 - link**2), np.ones(q - 1))
    covariance = plain_correlations(p.outcome_partials, k + q - 1) * np.outer(sds, sds)
    mean, variance, density = joint(k, np.outer(assigned, compliance), mean, covariance)
    return total + density, compliance, mean[:k], variance[:k, :k]


@each_form
def test_value_and_draws_are_those_of_dense_normals(k, q, linked):
    rows, blocks, data = problem(k, q, linked)
    parameters, z = np.concatenate(blocks), blocks.z.reshape(k, SITES)
    dense = [dense_site(blocks, rows[j], data[1][:, j], z[:, j], q) for j in range(SITES)]
    density, compliance, mean, covariance = map(np.array, zip(*dense, strict=True))
    assert log_likelihood(parameters, *data)[0] == pytest.approx(density.sum(), rel=1e-10)

    # A draw is linear in its noise, so unit vectors give its covariance exactly.
    size = k + 2 * q - 1
    found, centre = kernel.draw_sites(parameters, *data, np.zeros((size, SITES)))
    units = [np.outer(unit, np.ones(SITES)) for unit in np.eye(size)]
    moves = np.array([kernel.draw_sites(parameters, *data, noise)[1] - centre for noise in units])
    np.testing.assert_allclose(found.T, compliance, atol=1e-9)
    np.testing.assert_allclose(centre.T, mean, atol=1e-9)
    np.testing.assert_allclose(np.einsum("iaj,ibj->jab", moves, moves), covariance, atol=1e-9)


@each_form
@given(seed=SEEDS, scales=st.tuples(*[st.sampled_from([1, 1e-4, 0.01, 30])] * 2))
def test_value_and_gradient_at_any_variances(k, q, linked, seed, scales):
    rows, blocks, data = problem(k, q, linked, seed, scales)
    parameters, z = np.concatenate(blocks), blocks.z.reshape(k, SITES)
    dense = sum(dense_site(blocks, rows[j], data[1][:, j], z[:, j], q)[0] for j in range(SITES))
    assert log_likelihood(parameters, *data)[0] == pytest.approx(dense, rel=1e-7)
    assert_gradient(lambda at: log_likelihood(at, *data), parameters)
