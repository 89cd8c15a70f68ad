"""The kernels of flexible site effects, against brute force."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, special, stats

from bayes_mrdd.multilevel import flexible_arms, flexible_kernel, sinh_arcsinh
from bayes_mrdd.multilevel.cell_sums import arrange
from bayes_mrdd.multilevel.flexible_effects import MEAN_SE, SHAPE_PRIORS, FlexibleEffects
from tests.multilevel.test_kernel import SITE, Problem

Z = np.linspace(-8, 8, 40_001)
WEIGHTS = special.softmax(-(Z**2) / 2)
SHAPE = np.array([0.7, 0.3, -0.8, 0.5, 0.4])


def flexible(n):
    return FlexibleEffects.of(np.exp(np.sin(np.arange(n)) / 2), np.ones((n, 1)))


def departures(shape, log_se):
    """(sites, Z), from the definition."""
    g = np.sinh((np.arcsinh(Z) + shape[0]) * np.exp(shape[1]))
    g = (g - WEIGHTS @ g) / np.sqrt(np.cov(g, aweights=WEIGHTS, bias=True))
    v = shape[2] * log_se[0, :, None] + np.exp(shape[3] * log_se[1, :, None]) * g
    return (v + shape[2] * shape[4] * log_se[2, :, None]) / np.sqrt((v**2 @ WEIGHTS).mean())


def slopes(function, at):
    return [(function(at + h)[0] - function(at - h)[0]) / 2e-5 for h in 1e-5 * np.eye(len(at))]


@given(st.floats(-1.5, 1.5), st.floats(-0.8, 0.6), st.floats(-3, 2), st.integers(0, 99))
def test_the_grid_is_fine_enough_for_any_precision(skew, tail, power, seed):
    shape, effects, rng = np.r_[skew, tail, SHAPE[2:]], flexible(35), np.random.default_rng(seed)
    v, precision = departures(shape, effects.log_se), np.full(35, 10**power)
    own = effects.departures(dict(zip([*SHAPE_PRIORS, MEAN_SE], shape, strict=True)), Z[:, None])
    np.testing.assert_allclose(own.T, v, rtol=1e-5, atol=1e-5)
    seen = precision * v[range(35), rng.integers(12_000, 28_000, 35)] + rng.normal(size=35)
    joint = WEIGHTS * np.exp(-((precision[:, None] * v - seen[:, None]) ** 2) / 2)
    logs, mean, _ = sinh_arcsinh.sum_out(shape, effects.log_se, seen, precision)[0]
    np.testing.assert_allclose(logs, np.log(joint.sum(axis=1)), atol=2e-3)
    np.testing.assert_allclose(mean, np.average(v, axis=1, weights=joint), atol=5e-3)


def test_with_no_skew_it_is_the_normal_model_however_precise_or_wild_a_site():
    se, estimate = np.array([1e-6, 1e-3, 0.3, 1, 1e4]), np.array([0.4, -1, 30, 2, 5e3])
    data = np.zeros((3, 5)), np.ones((5, 1)), estimate, se**2
    value = flexible_kernel.of_estimates(np.array([0.8, 0.1, 0, 0, 0, 0, 0]), *data)[0]
    assert value == pytest.approx(
        stats.norm.logpdf(estimate, 0.1, np.hypot(se, 0.8)).sum(), abs=0.05
    )


def test_the_gradient_for_estimates():
    rng = np.random.default_rng(1)
    data = flexible(40).log_se, rng.normal(size=(40, 2)), rng.normal(size=40), rng.random(40) + 0.01
    at = np.r_[0.8, 0.1, -0.3, SHAPE]
    found = flexible_kernel.of_estimates(at, *data)[1]
    expected = slopes(lambda x: flexible_kernel.of_estimates(x, *data), at)
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=2e-3)


@pytest.mark.parametrize("q", [1, 3])
@pytest.mark.parametrize(("by_arm", "clustered"), [(False, False), (True, False), (True, True)])
def test_rows_against_a_dense_normal_for_each_effect(q, by_arm, clustered):
    problem, log_se = Problem(q, by_arm, clustered), flexible(3).log_se
    residual, sd, loadings = problem.parts(problem.parameters)
    expected = 0
    for j, v in enumerate(departures(SHAPE, log_se)):
        own = SITE[problem.block] == j
        contrasts = linalg.null_space(np.eye(4)[problem.block[own]].T)
        first, others = loadings[own, j * q], np.delete(loadings[own], j * q, axis=1)
        variance = contrasts.T @ (np.diag(sd[own] ** 2) + others @ others.T) @ contrasts
        left = (residual[own] - v[:, None] * first) @ contrasts
        expected += special.logsumexp(
            stats.multivariate_normal.logpdf(left, cov=variance), b=WEIGHTS
        )

    def density(parameters):
        return flexible_kernel.of_rows(parameters, log_se, *arrange(problem.cells, q))

    value, gradient = density(at := np.r_[problem.parameters, SHAPE])
    assert value == pytest.approx(expected, abs=1e-4)
    np.testing.assert_allclose(gradient, slopes(density, at), rtol=1e-3, atol=1e-3)


def test_draws_follow_the_posterior():
    effects, seen, precision = flexible(3), np.array([0.1, 4.0, -20]), np.array([0.1, 1.5, 30])
    draws = dict(zip([*SHAPE_PRIORS, MEAN_SE], np.tile(SHAPE, (20_000, 1)).T, strict=True))
    given_ = (np.tile(x, (20_000, 1)) for x in (seen, precision))
    found = effects.draw(draws, *given_, np.random.default_rng(1))
    for j, v in enumerate(departures(SHAPE, effects.log_se)):
        joint = WEIGHTS * np.exp(-((precision[j] * v - seen[j]) ** 2) / 2)
        shares = np.interp(found[:, j], v, joint.cumsum() / joint.sum())
        assert stats.kstest(shares, "uniform").pvalue > 1e-5


def test_new_sites_have_the_stated_mean_sd_and_share():
    effects, n = flexible(30), 100_000
    values = dict(zip([*SHAPE_PRIORS, "effect", "effect_sd"], [*SHAPE[:4], 1.0, 2.0], strict=True))
    found = effects.variation(
        {x: np.full(n, y) for x, y in values.items()}, np.random.default_rng(1)
    )
    new = found["new_site_effect"][1]
    assert (new.mean(), new.std()) == pytest.approx((1, 2), abs=0.06)
    assert found["share_negative"][1][0] == pytest.approx((new < 0).mean(), abs=0.008)


@pytest.mark.slow
@pytest.mark.parametrize(("by_arm", "clustered"), [(False, False), (True, True)])
def test_arms_against_a_dense_normal_given_the_effects(by_arm, clustered):
    problem, log_se, rng = (
        Problem(3, by_arm, clustered),
        flexible(3).log_se,
        np.random.default_rng(1),
    )
    shapes, z = rng.normal(0, 0.4, (5, 3)), rng.normal(size=(3, 3))
    (residual, sd, loadings), root = (
        problem.parts(problem.parameters),
        problem.root(problem.parameters),
    )
    sds = np.linalg.norm(root, axis=1)
    for a, normals in enumerate(root / sds[:, None] @ z):
        v = np.array(
            [
                np.interp(x, Z, own)
                for x, own in zip(normals, departures(shapes[:, a], log_se), strict=True)
            ]
        )
        residual = residual - sds[a] * problem.rows[:, a] * v[SITE[problem.block]]
    contrasts, rooms = linalg.null_space(np.eye(4)[problem.block].T), loadings[:, 9:]
    variance = contrasts.T @ (np.diag(sd**2) + rooms @ rooms.T) @ contrasts

    def density(parameters):
        return flexible_arms.log_likelihood(parameters, log_se, *arrange(problem.cells, 3))

    value, gradient = density(at := np.r_[problem.parameters, shapes.ravel(), z.ravel()])
    assert value == pytest.approx(
        stats.multivariate_normal.logpdf(residual @ contrasts, cov=variance), abs=1e-3
    )
    np.testing.assert_allclose(gradient, slopes(density, at), rtol=1e-5, atol=1e-5)


def test_the_arms_correlation_is_that_of_their_effects():
    effects, factor = flexible(400), np.array([[[1, 0], [0.8, 0.6]]])
    draws = dict(
        zip([*SHAPE_PRIORS, MEAN_SE], np.c_[SHAPE, [-0.5, 0, 1, 0.2, 0]][:, None], strict=True)
    )
    made = effects.departures(draws, factor @ np.random.default_rng(1).normal(size=(500, 2, 400)))
    expected = np.corrcoef(made[:, 0].ravel(), made[:, 1].ravel())[0, 1]
    assert effects.correlations(draws, factor).item() == pytest.approx(expected, abs=0.01)
