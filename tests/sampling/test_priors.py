import preliz
import pymc as pm
import pytest

import bayes_mrdd as mrdd
from tests.support import sharp


def test_priors_print_their_numbers_in_the_outcomes_units(frame):
    outcome_sd = frame.query("abs(score) < 1")["outcome"].std()
    assert f"Normal(mu=0, sigma={2.5 * outcome_sd:.4g})" in repr(sharp(frame).priors())
    doubled = sharp(frame.assign(outcome=2 * frame["outcome"]))
    scales = [s.priors()["effect_sd"].parameters["sigma"] for s in (sharp(frame), doubled)]
    assert scales[1] == pytest.approx(2 * scales[0])


@pytest.mark.parametrize(
    "prior",
    [
        preliz.HalfNormal(0.3),
        preliz.HalfNormal(tau=9),
        preliz.HalfCauchy(0.3),
        preliz.HalfStudentT(3, 0.3),
        preliz.Exponential(3),
        preliz.Exponential(scale=0.3),
        preliz.Gamma(2, 5),
        preliz.InverseGamma(3, 1),
        preliz.LogNormal(-1, 0.5),
        preliz.Weibull(2, 0.4),
        preliz.Uniform(0, 2),
        preliz.Beta(2, 3),
        preliz.TruncatedNormal(0.2, 0.3, 0, 2),
    ],
    ids=lambda prior: type(prior).__name__,
)
def test_pymc_gets_the_distribution_that_preliz_means(frame, prior):
    model = sharp(frame).model("meta", priors={"effect_sd": prior})
    found = pm.logp(model["effect_sd"], 0.4).eval(mode="FAST_COMPILE")
    assert found == pytest.approx(prior.logpdf(0.4))


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"tau": preliz.HalfNormal(1)}, "'effect_sd'.*not 'tau'"),
        ({"effect_sd": preliz.Normal(0, 1)}, "cannot be negative"),
        ({"effect_sd": 0.3}, "PreliZ distribution"),
        ({"effect": preliz.Normal()}, "parameters set"),
        ({"effect": preliz.Poisson(2)}, "continuous"),
        ({"slope": preliz.Normal([0, 0, 0], 1)}, "1 or 2"),
        ({"correlation": -1}, "eta"),
        ([preliz.HalfNormal(1)], "must be a dict"),
    ],
)
def test_unusable_priors_are_refused(frame, priors, message):
    with pytest.raises(mrdd.DataError, match=message):
        sharp(frame).fit(priors=priors)


@pytest.mark.parametrize(
    "prior",
    [
        pm.HalfNormal.dist(0.3),
        pm.HalfCauchy.dist(0.3),
        pm.HalfStudentT.dist(3, 0.3),
        pm.Exponential.dist(3),
        pm.Gamma.dist(2, 5),
        pm.LogNormal.dist(-1, 0.5),
        pm.Uniform.dist(0, 2),
        pm.TruncatedNormal.dist(0.2, 0.3, lower=0),
        pm.Truncated.dist(pm.StudentT.dist(3, mu=0.2, sigma=0.5), lower=0),
    ],
    ids=lambda prior: prior.owner.op._print_name[0],
)
def test_a_pymc_distribution_is_a_prior(frame, prior):
    model = sharp(frame).model("meta", priors={"effect_sd": prior})
    found, expected = (
        pm.logp(x, 0.4).eval(mode="FAST_COMPILE") for x in (model["effect_sd"], prior)
    )
    assert found == pytest.approx(expected)


@pytest.mark.parametrize(
    "prior",
    [pm.Poisson.dist(2), pm.HalfNormal.dist(pm.Exponential.dist(1)), 2 * pm.HalfNormal.dist()],
)
def test_a_pymc_variable_that_is_no_plain_prior_is_refused(frame, prior):
    with pytest.raises(mrdd.DataError, match="one continuous distribution with fixed parameters"):
        sharp(frame).model(priors={"effect_sd": prior})
