"""A model of the noise or of the tail must not decide the mean. All data are simulated.

benchmarks/misfit.py measures coverage. Here each bias would be many standard errors in one study.
"""

import numpy as np
import pandas as pd
import pytest

import bayes_mrdd as mrdd
from tests.support import has_note, trial_study

QUIET = {"seed": 1, "progress": False}
SHORT = QUIET | {"draws": 400, "tune": 200, "chains": 2}
pytestmark = pytest.mark.filterwarnings("ignore::bayes_mrdd.SamplerWarning")


def effect(result):
    return result.summary().loc["effect", ["estimate", "se"]].to_numpy()


def in_sites(outcome):
    """`outcome` is a function of a site's noise, assignment and a generator."""
    rng, site = np.random.default_rng(0), np.repeat(np.arange(150), 40)
    noise, z = rng.lognormal(0, 0.5, 150)[site], np.arange(6000) % 2
    return pd.DataFrame({"site": site, "assigned": z, "outcome": outcome(noise, z, rng)})


IN_PROPORTION = in_sites(lambda noise, z, rng: noise * (0.6 * z + rng.normal(size=len(z))))
SKEWED = in_sites(lambda noise, z, rng: (1 + z) * rng.exponential(size=len(z)))


@pytest.mark.parametrize("name", ["firc", "rirc"])
def test_site_variances_where_quiet_sites_have_small_effects(name):
    fit = trial_study(IN_PROPORTION, separate_variances="site").fit(name, **SHORT)
    (estimate, se), arms = effect(fit), IN_PROPORTION.groupby("assigned")["outcome"].mean()
    assert estimate == pytest.approx(arms[1] - arms[0], abs=se)
    assert fit.summary().loc["effect_noise_correlation", "lower"] > 0.5


def test_one_effect_with_site_variances_is_found_to_differ_from_the_design():
    with pytest.warns(mrdd.MrddWarning) as heard:
        trial_study(IN_PROPORTION, separate_variances="site").fit("ricc", **SHORT)
    assert any("differ by more than chance" in str(x.message) for x in heard)


@pytest.mark.parametrize(
    ("frame", "variances", "family", "doubt"),
    [
        (SKEWED, "site", "gaussian", "skewed.*counts as noisy"),
        (SKEWED, True, "student_t", "skewed.*shift in the centre"),
        (IN_PROPORTION, True, "student_t", "noisier.*separate_variances='site'"),
    ],
)
def test_weights_that_could_bias_the_mean_are_a_doubt(frame, variances, family, doubt):
    study = trial_study(frame.query("site < 30"), separate_variances=variances)
    with pytest.warns(mrdd.MrddWarning) as heard:
        study.fit(family=family, **SHORT)
    assert pd.Series([str(x.message) for x in heard]).str.contains(doubt).any()


def test_two_parts_where_the_programme_gives_some_people_small_earnings():
    rng, z = np.random.default_rng(0), np.arange(6000) % 2
    u = rng.random(6000)
    y = (u < 0.5) * rng.lognormal(9.5, 0.7, 6000) + z * (u > 0.8) * rng.lognormal(7, 0.7, 6000)
    study = trial_study(pd.DataFrame({"assigned": z, "outcome": y}), site=None)
    estimate, se = effect(study.fit(family="two_part", **SHORT))
    assert estimate == pytest.approx(y[z == 1].mean() - y[z == 0].mean(), abs=0.3 * se)
    assert se == pytest.approx(np.sqrt((y[z == 1].var() + y[z == 0].var()) / 3000), rel=0.15)


def test_two_parts_with_last_years_cost_as_a_covariate(tmp_path):
    rng, z = np.random.default_rng(0), np.arange(2000) % 2
    last, this = np.exp(7.5 + 0.9 * rng.normal(size=2000) + rng.normal(0, 0.8, (2, 2000)))
    frame = pd.DataFrame({"assigned": z, "last": last, "outcome": this * (1 + 0.3 * z)})
    fit = trial_study(frame, site=None, covariates="last").fit(family="two_part", **SHORT)
    (estimate, se), (plain, plain_se) = (
        effect(fit),
        effect(trial_study(frame, site=None).reference()),
    )
    assert estimate == pytest.approx(plain, abs=1.5 * plain_se)
    assert se < 1.2 * plain_se
    assert has_note(fit, "asinh", "'last'")
    assert "how far; effects" in fit.estimator

    fit.save(tmp_path / "fit.nc", rows=True)
    assert (
        mrdd.load(tmp_path / "fit.nc").posterior_predictive(4).equals(fit.posterior_predictive(4))
    )


def test_an_arm_with_one_amount_has_a_mean_near_zero():
    rng, z = np.random.default_rng(0), np.arange(400) % 2
    frame = pd.DataFrame({"assigned": z, "outcome": z * rng.gamma(2, 50, 400)})
    with pytest.raises(mrdd.DataError, match="never varies within a control arm"):
        trial_study(frame, site=None).fit(family="two_part", **SHORT)
    frame.loc[0, "outcome"] = 30.0
    estimate, se = effect(trial_study(frame, site=None).fit(family="two_part", **SHORT))
    assert estimate == pytest.approx(frame["outcome"][z == 1].mean(), abs=se)


@pytest.mark.slow
def test_each_familys_kernel_has_a_name_of_its_own():
    from bayes_mrdd.sampling.native import compile_form

    frame = SKEWED[:400].eval("some = outcome > 1").eval("outcome = outcome * some")
    forms = [
        trial_study(frame, outcome=outcome)._choose(None, family, None).form()
        for outcome, family in (("some", "bernoulli"), ("outcome", "two_part"))
    ]
    assert len({compile_form(form).log_density.__qualname__ for form in forms}) == 2
