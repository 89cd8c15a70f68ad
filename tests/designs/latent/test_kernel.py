import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from bayes_mrdd.designs.latent import kernel, scores
from tests.sweeps import (
    SITE_ABILITY_SDS,
    SIZES,
    assert_gradient,
    item_banks,
)

SITES = 4


def problem(n_items, people=600, skipped=0.0, sigma=0.6, bank=None, site_sd=0.7):
    rng = np.random.default_rng(n_items)
    a, d = bank or (rng.uniform(0.3, 2, n_items), rng.normal(0, 1.5, n_items))
    site, treated = rng.integers(SITES, size=people), rng.integers(2, size=people)
    by_site, covariates = rng.normal(0, 0.7, (3, SITES)), rng.normal(size=(people, 2))
    by_site[0] *= site_sd / 0.7
    ability = by_site[0, site] + rng.normal(size=people)
    responses = 1 * (rng.uniform(size=(people, n_items)) < special.expit(np.outer(ability, a) + d))
    responses[:2] = [[0], [1]]
    responses[rng.uniform(size=responses.shape) < skipped] = -1
    outcome = np.where(rng.uniform(size=people) < 0.2, np.nan, rng.normal(0.5 * ability))
    parameters = np.r_[a, d, 0.7, -0.4, sigma, 0.3, -0.2, by_site.ravel()]
    return parameters, (responses, outcome, covariates, treated, site)


def evaluate(parameters, data):
    return kernel.log_likelihood(parameters, *kernel.arrange(*data).values())


def by_direct_quadrature(parameters, data):
    responses, outcome, covariates, treated, site = data
    k = responses.shape[1]
    a, d, c, sigma, g, by_site = np.split(parameters, np.cumsum([k, k, 2, 1, 2]))
    theta, alpha, beta = by_site.reshape(3, SITES)[:, site, None]
    t = np.arange(-18, 18, 0.02)
    logit = np.outer(a, t) + d[:, None]
    log_p = (responses == 1) @ special.log_expit(logit) + (responses == 0) @ special.log_expit(
        -logit
    )
    mean = (
        alpha + treated[:, None] * beta + c[treated, None] * (t - theta) + covariates @ g[:, None]
    )
    log_p += np.nan_to_num(stats.norm.logpdf(outcome[:, None], mean, sigma))
    return special.logsumexp(log_p + stats.norm.logpdf(t, theta), b=0.02, axis=1)


@given(
    bank=item_banks(),
    size=SIZES,
    skipped=st.sampled_from([0, 0.03, 0.5]),
    sigma=st.sampled_from([0.6, 0.05, 0.15, 10]),
    site_sd=SITE_ABILITY_SDS,
)
def test_value_matches_direct_quadrature_and_gradient_matches_value(bank, size, **changes):
    people = min(SITES * size, 2000)
    parameters, data = problem(len(bank[0]), people, bank=bank, **changes)
    expected = by_direct_quadrature(parameters, data).mean()
    assert evaluate(parameters, data)[0] / people == pytest.approx(expected, abs=1e-5, rel=0)
    assert_gradient(lambda at: evaluate(at, data), parameters, 1e-3)


@pytest.mark.parametrize("n_items", [5, 80])
def test_no_single_person_is_off_by_more_than_1e_5(n_items):
    """A second copy of a person adds their term, and leaves the table as it was."""
    parameters, data = problem(n_items, people=1500)
    expected, whole = by_direct_quadrature(parameters, data), evaluate(parameters, data)[0]
    for i in range(60):
        again = [np.concatenate([x, x[[i]]]) for x in data]
        assert evaluate(parameters, again)[0] - whole == pytest.approx(expected[i], abs=1e-5, rel=0)


@pytest.mark.parametrize("skipped", [0, 0.1])
def test_gradient_matches_finite_differences(skipped):
    parameters, data = problem(5, skipped=skipped)
    steps = 1e-4 * np.eye(len(parameters))
    slopes = [evaluate(parameters + h, data)[0] - evaluate(parameters - h, data)[0] for h in steps]
    np.testing.assert_allclose(evaluate(parameters, data)[1], np.array(slopes) / 2e-4, atol=5e-3)


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e200])
def test_absurd_parameters_are_refused_without_a_crash(value):
    parameters, data = problem(5)
    for place in (0, 10, 13, 15):
        absurd = parameters.copy()
        absurd[place] = value
        assert not np.isfinite(evaluate(absurd, data)[0])


def test_score_distribution_sums_over_all_patterns():
    a, d, grid = np.linspace(0.5, 2, 6), np.linspace(-1, 2, 6), np.array([-2.0, 0.3])
    patterns = np.array(list(np.ndindex(*[2] * 6)))
    chances = stats.bernoulli.pmf(
        patterns[..., None], special.expit(np.outer(a, grid) + d[:, None])
    )
    expected = [chances.prod(axis=1)[patterns.sum(axis=1) == s].sum(axis=0) for s in range(7)]
    np.testing.assert_allclose(scores.score_given_ability(a, d, grid), expected)


@pytest.mark.parametrize(
    ("n_items", "size", "error"), [(20, 30, 1e-3), (20, 3, 1e-2), (5, 8, 1e-2)]
)
def test_saddlepoint_gives_the_exact_convolutions_mean_ability(n_items, size, error):
    grid = np.linspace(-3.5, 3.5, 141)
    by_site = scores.score_given_site(np.full(n_items, 1.2), np.linspace(-1, 1, n_items), grid)
    length = size * n_items + 1
    totals = np.linspace(0.2 * length, 0.8 * length, 7).astype(int)
    exact = np.fft.irfft(np.fft.rfft(by_site, length) ** size, length).T[totals]
    exact *= np.exp(-2 * grid**2)
    found, _ = scores.site_mean_density(
        by_site, -2 * grid**2, totals / size, np.array([1.0 * size]), np.ones(1)
    )
    np.testing.assert_allclose(*(x @ grid / x.sum(axis=1) for x in (found, exact)), atol=error)
