"""Bernoulli and Student-t outcomes."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import bayes_mrdd as mrdd
from tests.support import assert_compiled_density_is_pymcs, sharp, simulated, trial_study

QUIET = {"seed": 1, "progress": False}
BINARY = {"family": "bernoulli", **QUIET}


def binary_study(design, sites, size, intercept, intercept_sd, slope=0.0):
    """Rows, and the mean and SD of the risk difference over a million more sites.

    Sites with higher intercepts treat more people, which would confound a pooled comparison.
    """
    rng = np.random.default_rng(1)

    def draw_sites(n):
        return rng.normal(intercept, intercept_sd, n), rng.normal(0.8, 0.7, n)

    (alpha, beta), site = draw_sites(sites), np.repeat(np.arange(sites), size)
    score = rng.uniform(-1, 1, len(site)) - 0.2 * np.tanh(alpha - intercept)[site]
    girl = rng.integers(2, size=len(site))
    eta = (
        alpha[site]
        + beta[site] * (score < 0)
        + slope * (girl - 0.5)
        + 0.5 * score * (design == "rd")
    )
    outcome = rng.uniform(size=len(site)) < special.expit(eta)
    columns = {
        "site": site,
        "score": score,
        "assigned": score < 0,
        "girl": girl,
        "outcome": outcome,
    }
    alpha, beta = draw_sites(10**6)
    control = alpha[:, None] + slope * np.array([-0.5, 0.5])
    difference = (special.expit(control + beta[:, None]) - special.expit(control)).mean(axis=1)
    return pd.DataFrame(columns), pd.Series(
        {"effect": difference.mean(), "effect_sd": difference.std()}
    )


def errors_in_se(fit, truth):
    summary = fit.summary().loc[truth.index]
    return (summary["estimate"] - truth).abs() / summary["se"]


@pytest.mark.parametrize("design", ["rd", "trial"])
@pytest.mark.slow
def test_a_known_risk_difference_and_its_sd_are_recovered(design):
    frame, truth = binary_study(design, 120, 100, -0.7, 0.6, slope=1.5)
    study = (sharp if design == "rd" else trial_study)(frame, covariates="girl")
    fit = study.fit("firc1" if design == "rd" else "firc", **BINARY)
    assert (errors_in_se(fit, truth) < 2.5).all()
    assert (fit.summary().loc[truth.index, "se"] < truth / 5).all()
    linear = study.reference("firc1" if design == "rd" else "ML-FIRC")
    assert (errors_in_se(fit, linear.summary()["estimate"][truth.index]) < 1).all()
    assert np.corrcoef(fit.sites()["estimate"], linear.sites()["estimate"])[0, 1] > 0.95


@pytest.mark.slow
def test_small_sites_whose_outcomes_all_agree_neither_break_nor_bias_it():
    frame, truth = binary_study("trial", 900, 8, -2, 1.2)
    assert (frame.groupby("site")["outcome"].nunique() == 1).mean() > 0.2
    fit = trial_study(frame).fit(**BINARY)
    assert (errors_in_se(fit, truth) < 2.5).all()
    assert fit.summary().loc["effect", "se"] < truth["effect"] / 10


@pytest.mark.slow
def test_a_moderator_and_blocks_on_the_scale_of_probability():
    frame = mrdd.simulate.trial(sites=60, blocks=2, effect=0, effect_sd=0, seed=1)
    frame["urban"] = frame["site"] % 2
    chance = 0.3 + 0.1 * frame["block"] + frame["assigned"] * (0.1 + 0.2 * frame["urban"])
    frame["outcome"] = np.random.default_rng(2).uniform(size=len(frame)) < chance
    fit = trial_study(frame, block="block", moderators="urban").fit(**BINARY)
    truth = pd.Series({"effect": 0.2, "moderator_effect[urban]": 0.2, "fp_site": 0.2})
    assert (errors_in_se(fit, truth) < 2.5).all()
    assert fit.summary().loc["effect_sd", "upper"] < 0.1


@pytest.mark.slow
def test_students_t_finds_its_tails_and_is_sharper_than_the_gaussian_model():
    frame = mrdd.simulate.trial(sites=40, sigma_control=1e-9, sigma_treated=1e-9, seed=1)
    noise = np.random.default_rng(2).standard_t(3, len(frame)) * (0.5 + 0.5 * frame["assigned"])
    frame["outcome"] = 1e9 + 1e3 * (frame["outcome"] + noise)
    study = trial_study(frame, covariates="pretest")
    fit = study.fit(family="student_t", **QUIET)
    truth = {"effect": 200, "effect_sd": 200, "nu": 3, "sigma_control": 500, "sigma_treated": 1000}
    assert (errors_in_se(fit, pd.Series(truth)) < 3).all()
    gaussian = study.fit(**QUIET)
    assert fit.summary().loc["fp_person", "se"] < 0.8 * gaussian.summary().loc["fp_person", "se"]
    assert (fit.checks()["tails"].verdict, gaussian.checks()["tails"].verdict) == ("pass", "warn")


@pytest.mark.parametrize("family", ["student_t", "two_part"])
def test_the_compiled_density_is_that_of_the_pymc_model(family):
    frame = simulated().eval("outcome = (age > 9) * exp(outcome / 2)")
    assert_compiled_density_is_pymcs(sharp(frame, moderators="size"), family=family)


@pytest.mark.parametrize(
    ("outcome", "options", "message"),
    [
        (lambda y: y, {"family": "bernoulli"}, "needs an outcome of 0 and 1"),
        (lambda y: y > 1, {"family": "student_t"}, "is one value"),
        (lambda y: y > 1, {"family": "bernoulli", "name": "meta"}, "use 'firc2'"),
        (lambda y: y, {"family": "poisson"}, "'gaussian', 'bernoulli', 'student_t'"),
        (lambda y: y > 1, {"family": "bernoulli", "priors": {"effect": 1}}, "'logit_effect'"),
    ],
)
def test_bad_requests_name_their_cause(frame, outcome, options, message):
    with pytest.raises(mrdd.DataError, match=message):
        sharp(frame.assign(outcome=outcome(frame["outcome"]))).fit(**options)
