"""The fast builders and the files in models/ describe the same posterior."""

import warnings

import numpy as np
import nutpie
import pytest

import bayes_mrdd as mrdd
from models.families import other_family
from models.firc import firc
from models.iv import iv
from models.latent import latent_rd
from models.meta import meta
from models.trial import trial
from tests.support import assert_same_posterior, iv_study, sharp, simulated, simulated_latent

pytestmark = pytest.mark.slow


def sample(model):
    compiled = nutpie.compile_pymc_model(model)
    return nutpie.sample(
        compiled, chains=4, seed=1, target_accept=0.9, progress_bar=False
    ).posterior


@pytest.mark.parametrize(("name", "n_random"), [("firc1", 1), ("firc3", 2), ("firc2", 3)])
def test_firc(name, n_random):
    rows = simulated(sites=12, site_size=60, slope_sd=0.3).query("abs(score) < 1")
    rows = rows.query("site > 0 or score > 0")
    x, treated = rows["score"] / rows["score"].abs().max(), rows["score"] < 0
    columns = rows["outcome"], x, 1.0 * treated, rows["site"]
    plain = sample(firc(*(column.to_numpy() for column in columns), n_random))
    fast = sharp(rows).fit(name, seed=1, progress=False).idata.posterior
    for variable in ("effect", "effect_sd", "sigma", "slope", "site_effect", "site_intercept"):
        assert_same_posterior(fast[variable], plain[variable])
    if n_random > 1:
        assert_same_posterior(fast["slope_sd"], plain["slope_sd"])
        below_diagonal = plain["lkj_corr"].values[:, :, *np.tril_indices(n_random, -1)]
        assert_same_posterior(fast["correlation"], below_diagonal)


@pytest.mark.parametrize(("design", "name"), [("trial", "correlated"), ("rd", "independent")])
def test_iv(design, name):
    rows = mrdd.simulate.noncompliance(
        design, sites=12, site_size=80, effect_sd=0.6, compliance_sd=0.2, correlation=0.5, seed=1
    )
    columns = (rows[column].to_numpy() for column in ("outcome", "takeup", "assigned", "site"))
    x = rows["score"].to_numpy() / rows["score"].abs().max() if design == "rd" else None
    plain = sample(iv(*columns, x, correlated=name == "correlated"))
    fit = iv_study(rows).fit(name, seed=1, progress=False)
    shared = [variable for variable in fit.priors if variable in plain]
    assert len(shared) == {"trial": 8, "rd": 11}[design]
    for variable in (*shared, "site_effect", "site_compliance"):
        assert_same_posterior(fit.idata.posterior[variable], plain[variable])


@pytest.mark.parametrize("name", ["firc", "rirc", "ricc"])
def test_trial(name):
    rows = mrdd.simulate.trial(sites=12, site_size=15, effect_sd=0.4, sigma_treated=1.4, seed=1)
    columns = {column: column for column in ("outcome", "assigned", "site")}
    plain = sample(trial(*(rows[column].to_numpy() for column in columns), name))
    # With ricc, the Q test may warn that effects vary.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "ricc assumes")
        fit = mrdd.Trial(rows, **columns).fit(name, seed=1, progress=False)
    intercepts = ["site_intercept"] if name == "firc" else []
    for variable in (*fit.priors, "fp_person", "fp_site", "site_effect", *intercepts):
        assert_same_posterior(fit.idata.posterior[variable], plain[variable])


@pytest.mark.parametrize("family", ["bernoulli", "student_t"])
def test_other_families(family):
    rows = simulated(sites=12, site_size=80, effect_sd=0.5).query("abs(score) < 1")
    if family == "bernoulli":
        rows["outcome"] = 1 * (rows["outcome"] > 1)
    x, treated = rows["score"] / rows["score"].abs().max(), rows["score"] < 0
    columns = rows["outcome"], x, 1.0 * treated, rows["site"]
    plain = sample(other_family(*(column.to_numpy() for column in columns), family))
    fit = sharp(rows).fit("firc1", family=family, seed=1, progress=False)
    for name in (*fit.priors, "site_effect"):
        assert_same_posterior(fit.idata.posterior[name].squeeze(), plain[name])


def test_meta(frame):
    sites = sharp(frame).reference("meta").sites().reset_index()
    study = mrdd.SiteEstimates(sites, estimate="raw", se="raw_se", site="site")
    fast = study.fit(seed=1, progress=False).idata.posterior
    plain = sample(meta(sites["raw"].to_numpy(), sites["raw_se"].to_numpy()))
    for variable in ("effect", "effect_sd", "site_effect"):
        assert_same_posterior(fast[variable], plain[variable])


@pytest.mark.filterwarnings("ignore::bayes_mrdd.SamplerWarning")
@pytest.mark.parametrize("design", ["mrd", "hrd"])
def test_latent(design):
    frame, truth, arguments = simulated_latent(
        design, sites=30, site_size=12, items=8, site_ability_sd=0.8, intercept_sd=0.4
    )
    fit = mrdd.LatentRD(frame, **arguments).fit("2pl", seed=1, progress=False)
    columns = (frame[name].to_numpy() for name in (truth.items, "outcome", "treated", "site"))
    plain = sample(latent_rd(*columns, design))
    for name in (*fit.priors, "site_ability", "site_effect"):
        assert_same_posterior(fit.idata.posterior[name], plain[name])

    people = plain["site_ability"].values[..., frame["site"]] + plain["delta"].values
    limits = np.quantile(people, [0.1, 0.9], axis=(0, 1))
    expected = np.column_stack([people.mean(axis=(0, 1)), people.std(axis=(0, 1)), *limits])
    assert np.abs(fit.abilities(0.8) - expected).mean().max() < 0.03
