import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats

from bayes_mrdd.data.nested import reduce_nested
from bayes_mrdd.designs.iv import equations, kernel
from bayes_mrdd.sampling.matrices import plain_correlations
from tests.sweeps import SEEDS, assert_gradient

SITES, ROWS, CONTROLS = 4, 11, 3
CLUSTER = np.array([0, 0, 0, 0, 1, 2, 2, 2, 3, 3, 3])
WITHIN = linalg.null_space(np.ones((1, ROWS))).T
each_form = pytest.mark.parametrize(
    ("k", "q", "linked"), [(1, 1, False), (1, 3, True), (2, 2, False), (3, 3, True)]
)
each_nesting = pytest.mark.parametrize("clustered", [False, True])


def problem(k, q, linked, clustered, seed=0, scales=(1, 1, 1)):
    """The last site's slopes are collinear with assignment."""
    rng = np.random.default_rng(k + q + seed)
    rows = rng.normal(size=(SITES, ROWS, CONTROLS + k + 2))
    rows[-1, :, 1] = 2 * rows[-1, :, 0]

    def partials(size, times=1):
        return rng.uniform(-0.8, 0.8, times * size * (size - 1) // 2)

    blocks = kernel.Blocks(
        *(rng.normal(size=n) for n in (2 * k, 2 * k, CONTROLS * (k + 1), k * (k + 1) // 2)),
        rng.uniform(0.5, 2, k + 1),
        rng.uniform(0.5, 2, (k + 1) * clustered) * scales[2],
        partials(k + 1, clustered),
        rng.uniform(0.5, 2, k + q - 1),
        partials(k + q - 1),
        rng.uniform(0.5, 2, k) * scales[0],
        partials(k),
        rng.uniform(0.5, 2, k * (q - 1)),
        partials(q, k),
        partials(2, k * linked),
        rng.normal(size=k * SITES),
    )
    blocks.outcome_sds[:k] *= scales[1]
    site = np.repeat(np.arange(SITES), ROWS)
    cluster = 4 * site + np.tile(CLUSTER, SITES) if clustered else None
    cells = reduce_nested(np.concatenate(rows), None, cluster, site, np.arange(SITES))
    design = np.array([np.ones(SITES), rng.normal(size=SITES)])
    return rows, blocks, (equations.arrange(cells, q), design, np.array([k, linked, 0.0]))


def log_likelihood(parameters, data, design, form):
    return kernel.log_likelihood(parameters, *data, design, form)


def condition(mean, covariance, known, values):
    """The rest of a normal vector given its first entries, and those entries' log density."""
    root = np.linalg.cholesky(covariance[:known, :known])
    gain = linalg.solve_triangular(root, covariance[:known, known:], lower=True).T
    standard = linalg.solve_triangular(root, values - mean[:known], lower=True)
    density = stats.norm.logpdf(standard).sum() - np.log(np.diag(root)).sum()
    return mean[known:] + gain @ standard, covariance[known:, known:] - gain @ gain.T, density


def dense_site(p, rows, design, z, q):
    """One site from rows-by-rows matrices: its log density, compliance, and its effects' law."""
    k, n, rows = len(z), ROWS - 1, WITHIN @ rows
    controls = np.column_stack(
        [p.controls[: CONTROLS * k].reshape(CONTROLS, k), p.controls[CONTROLS * k :]]
    )
    residuals = rows[:, -k - 1 :] - rows[:, 1 : 1 + CONTROLS] @ controls
    mixing = np.eye(k + 1)
    mixing[np.tril_indices(k + 1, -1)] = -p.residual_slopes
    noise = np.kron(np.diag(p.sigmas**2), np.eye(n))
    if len(p.cluster_sds):
        shocks = plain_correlations(p.cluster_partials, k + 1) * np.outer(*[p.cluster_sds] * 2)
        same = WITHIN @ (CLUSTER[:, None] == CLUSTER) @ WITHIN.T
        noise += np.kron(mixing @ shocks @ mixing.T, same)
    expected = design @ p.compliance.reshape(2, k)
    among = plain_correlations(p.compliance_partials, k)
    factor, own, compliance, total = np.linalg.cholesky(among), np.zeros(k), np.zeros(k), 0
    means, variances = [], []

    def given_those_before(e, mean, loadings):
        """The law of the standard normals on which equation e has these loadings."""
        earlier = np.outer(rows[:, 0], compliance[:e]) - residuals[:, :e]
        means.append(mean + earlier @ mixing[e, :e])
        whole = linalg.block_diag(*variances, np.eye(loadings.shape[1] + n))
        whole[e * n :, e * n :] = np.block(
            [[loadings @ loadings.T, loadings], [loadings.T, np.eye(loadings.shape[1])]]
        )
        known = (e + 1) * n
        whole[:known, :known] += noise[:known, :known]
        centre = np.concatenate([*means, np.zeros(loadings.shape[1])])
        return condition(centre, whole, known, residuals[:, : e + 1].T.ravel())

    for e in range(k):
        sds = np.append(p.compliance_sds[e] * factor[e, e], p.takeup_slope_sds.reshape(k, -1)[e])
        correlation = plain_correlations(np.array_split(p.takeup_partials, k)[e], q)
        loadings = rows[:, :q] * sds @ np.linalg.cholesky(correlation)
        before = expected[e] + p.compliance_sds[e] * factor[e] @ own
        mean, variance, _ = given_those_before(e, rows[:, 0] * before, loadings)
        own[e] = mean[0] + np.sqrt(variance[0, 0]) * z[e]
        compliance[e], means[e] = before + sds[0] * own[e], means[e] + loadings[:, 0] * own[e]
        variances.append(loadings[:, 1:] @ loadings[:, 1:].T)
        total += (z[e] ** 2 - own[e] ** 2 + np.log(variance[0, 0])) / 2

    link = p.links if len(p.links) else np.zeros(k)
    effect = design @ p.effects.reshape(2, k) + link * p.outcome_sds[:k] * (factor @ own)
    sds = p.outcome_sds * np.append(np.sqrt(1 - link**2), np.ones(q - 1))
    root = sds[:, None] * np.linalg.cholesky(plain_correlations(p.outcome_partials, k + q - 1))
    loadings = np.column_stack([np.outer(rows[:, 0], compliance), rows[:, 1:q]]) @ root
    mean, variance, density = given_those_before(k, rows[:, 0] * (compliance @ effect), loadings)
    return total + density, compliance, effect + root[:k] @ mean, root[:k] @ variance @ root[:k].T


@each_form
@each_nesting
def test_value_and_draws_are_those_of_dense_normals(k, q, linked, clustered):
    rows, blocks, data = problem(k, q, linked, clustered)
    parameters, z = np.concatenate(blocks), blocks.z.reshape(k, SITES)
    dense = [dense_site(blocks, rows[j], data[1][:, j], z[:, j], q) for j in range(SITES)]
    density, compliance, mean, covariance = map(np.array, zip(*dense, strict=True))
    assert log_likelihood(parameters, *data)[0] == pytest.approx(density.sum(), rel=1e-10)

    # A draw is linear in its noise, so unit vectors give its covariance exactly.
    found, centre = kernel.draw_sites(parameters, *data, np.zeros((k, SITES)))
    units = [np.outer(unit, np.ones(SITES)) for unit in np.eye(k)]
    moves = np.array([kernel.draw_sites(parameters, *data, noise)[1] - centre for noise in units])
    np.testing.assert_allclose(found.T, compliance, atol=1e-9)
    np.testing.assert_allclose(centre.T, mean, atol=1e-9)
    np.testing.assert_allclose(np.einsum("iaj,ibj->jab", moves, moves), covariance, atol=1e-9)


@each_form
@each_nesting
@given(seed=SEEDS, scales=st.tuples(*[st.sampled_from([1, 1e-4, 0.01, 30])] * 3))
def test_value_and_gradient_at_any_variances(k, q, linked, clustered, seed, scales):
    rows, blocks, data = problem(k, q, linked, clustered, seed, scales)
    parameters, z = np.concatenate(blocks), blocks.z.reshape(k, SITES)
    dense = sum(dense_site(blocks, rows[j], data[1][:, j], z[:, j], q)[0] for j in range(SITES))
    assert log_likelihood(parameters, *data)[0] == pytest.approx(dense, rel=1e-7)
    assert_gradient(lambda at: log_likelihood(at, *data), parameters)
