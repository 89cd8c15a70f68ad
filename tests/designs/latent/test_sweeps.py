"""Each latent quadrature and estimand, over all sizes and items, against brute force."""

import numpy as np
import pytest
from hypothesis import given
from scipy import fft, special, stats

import bayes_mrdd as mrdd
from bayes_mrdd.designs.latent.quadrature import Quadrature
from tests.support import simulated_latent
from tests.sweeps import PERCENTILES, SITE_ABILITY_SDS, SIZES, item_banks

ABILITY = np.linspace(-22, 22, 1101)
PROBABILITIES = np.array([0.1, 0.5, 0.9])


def simulated(design, bank, site_sd, **changes):
    """With an effect that equals ability, or in HRD the site's ability."""
    slopes = {"ate": 0, "effect_between_slope": 1}
    if design == "mrd":
        slopes |= {"effect_within_slope": 1, "residual_effect_sd": 0}
    items = {"items": len(bank[0]), "discrimination": bank[0], "easiness": bank[1]}
    return simulated_latent(design, sites=3, site_ability_sd=site_sd, **items, **slopes, **changes)


def score_table(bank):
    """P(score | ability) as (nodes, scores), by multiplying generating functions."""
    right = special.expit(np.outer(ABILITY, bank[0]) + bank[1])
    table = np.eye(1, len(bank[0]) + 1).repeat(len(ABILITY), axis=0)
    for p in right.T[..., None]:
        table = (1 - p) * table + p * np.roll(table, 1, axis=1)
    return table


def total_given_site(table, theta, size):
    """P(a site's total score | its ability) as (sites, totals), by exact convolution."""
    one = special.softmax(-0.5 * (ABILITY - theta[:, None]) ** 2, axis=1) @ table
    length = fft.next_fast_len(size * (table.shape[1] - 1) + 1)
    return fft.irfft(fft.rfft(one, length) ** size, length).clip(0)


@given(bank=item_banks(), site_sd=SITE_ABILITY_SDS, percentile=PERCENTILES)
def test_mrd_effects_by_score(bank, site_sd, percentile):
    joint = score_table(bank).T * special.softmax(-0.5 * ABILITY**2 / (1 + site_sd**2))
    frequency = joint.sum(axis=1)
    score = int(np.searchsorted(frequency.cumsum(), percentile))
    means, posterior = joint @ ABILITY / frequency, joint[score] / frequency[score]
    _, truth, _ = simulated("mrd", bank, site_sd, site_size=2, cutoff=score)
    p, assignment = truth.parameters, truth._assignment

    assert truth.estimands["effect"] == pytest.approx(means[score], abs=1e-3)
    possible = np.flatnonzero(frequency > 1e-6)
    np.testing.assert_allclose(truth.ate(possible), means[possible], atol=5e-3)
    shares = np.interp(
        assignment.quantiles(p, score, PROBABILITIES), ABILITY + 0.02, posterior.cumsum()
    )
    np.testing.assert_allclose(shares, PROBABILITIES, atol=0.01)
    moved = assignment.mean_effect(p, *assignment.switchers(-1))
    expected = np.average(means[: score + 1], weights=frequency[: score + 1])
    assert moved == pytest.approx(expected, abs=1e-3)


@given(bank=item_banks(), site_sd=SITE_ABILITY_SDS, size=SIZES, percentile=PERCENTILES)
def test_hrd_effects_by_mean_score(bank, site_sd, size, percentile):
    table, centre = score_table(bank), site_sd * stats.norm.ppf(percentile)
    cdf = total_given_site(table, np.array([centre]), size)[0].cumsum()
    total = int(np.searchsorted(cdf, percentile if size < 30 else 0.5))
    # Close in on the posterior, which for a large site is narrow.
    low, high = -7 * site_sd, 7 * site_sd
    theta = np.linspace(low, high, 141)
    if size >= 200:
        one = special.softmax(-0.5 * (ABILITY - theta[:, None]) ** 2, axis=1) @ table
        mean, square = one @ np.arange(table.shape[1]), one @ np.arange(table.shape[1]) ** 2
        near = np.abs(total / size - mean) < 6 * np.sqrt((square - mean**2) / size) + 6 / size
        near = np.append(theta[near], centre)
        theta = np.linspace(near.min() - 0.1 * site_sd, near.max() + 0.1 * site_sd, 41)
    prior = np.exp(-0.5 * (theta / (site_sd or 1)) ** 2)
    expected = np.average(theta, weights=total_given_site(table, theta, size)[:, total] * prior)

    _, truth, _ = simulated("hrd", bank, site_sd, site_size=size, cutoff=total / size)
    p, assignment = truth.parameters, truth._assignment
    # The saddlepoint is rough for few people, and within one person's score of either end.
    rough = size <= 30 or min(total, size * len(bank[0]) - total) < len(bank[0])
    allowed = (0.06 if rough else 0.01) * site_sd + 1e-6
    assert truth.estimands["effect"] == pytest.approx(expected, abs=allowed)
    curve = truth.ate(np.linspace(0, len(bank[0]), 9))
    assert (np.diff(curve) > -1e-6).all()
    assert (np.diff(assignment.quantiles(p, total / size, PROBABILITIES)) >= 0).all()
    elsewhere = 0 if 2 * total > size * len(bank[0]) else len(bank[0])
    moved = assignment.mean_effect(p, *assignment.switchers(elsewhere))
    assert curve.min() - 1e-6 <= moved <= curve.max() + 1e-6


@given(bank=item_banks(), site_sd=SITE_ABILITY_SDS, size=SIZES.filter(lambda n: n <= 200))
def test_marginal_likelihood_of_the_answers(bank, site_sd, size):
    frame, truth, _ = simulated("mrd", bank, site_sd, site_size=size)
    answers, theta = frame[truth.items].to_numpy(), site_sd * np.linspace(-7, 7, 701)
    logit = np.outer(bank[0], ABILITY) + bank[1][:, None]
    given_ability = answers @ special.log_expit(logit) + (1 - answers) @ special.log_expit(-logit)
    people = special.softmax(-0.5 * (ABILITY[:, None] - theta) ** 2, axis=0)
    by_site = np.log(np.exp(given_ability) @ people).reshape(3, size, -1).sum(axis=1)
    log_prior = special.log_softmax(-0.5 * np.linspace(-7, 7, 701) ** 2)
    expected = special.logsumexp(by_site + log_prior, axis=1).sum()
    found = Quadrature(answers, frame["site"].to_numpy(), truth.parameters).at(truth.parameters)[0]
    assert found == pytest.approx(expected, abs=1e-4 * len(frame))


def test_hrd_with_strong_items_and_sites_that_differ_has_an_effect():
    design = {"sites": 20, "site_size": 25, "items": 16, "site_ability_sd": 0.7}
    _, truth = mrdd.simulate.latent_rd("hrd", seed=1, discrimination=np.full(16, 1.4), **design)
    assert truth.estimands["effect"] == pytest.approx(0.3, abs=1e-6)


@pytest.mark.parametrize("discrimination", [1.4, 2, 3, 4])
def test_hrd_curves_are_finite_where_scores_pile_up_at_both_ends(discrimination):
    for items in range(8, 40, 4):
        design = {"items": items, "site_ability_sd": 1.2, "discrimination": discrimination}
        _, truth = mrdd.simulate.latent_rd("hrd", sites=2, site_size=25, seed=1, **design)
        assert np.isfinite(truth.ate(np.linspace(0, items, 41))).all()
