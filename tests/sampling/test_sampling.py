import os
import subprocess
import sys

import arviz
import arviz_stats
import numpy as np
import pandas as pd
import preliz
import pymc as pm
import pytest
import xarray as xr

import bayes_mrdd as mrdd
from tests.support import (
    allowing,
    assert_compiled_density_is_pymcs,
    assert_same_posterior,
    has_note,
    noncompliant,
    real_rd,
    sharp,
    simulated_latent,
    trial_study,
)

QUIET = {"seed": 1, "progress": False}


@pytest.mark.filterwarnings("ignore:Only 3 sites")
@pytest.mark.parametrize("case", ["house", "kenya_tracking", "turkey", "probation"])
def test_real_data_sample_cleanly_by_default(case):
    idata = real_rd(case).fit(**QUIET).idata
    assert max(x.max() for x in arviz_stats.rhat(idata).data_vars.values()) <= 1.01
    assert min(x.min() for x in arviz_stats.ess(idata).data_vars.values()) >= 400
    assert not idata.sample_stats["diverging"].any()


def test_arviz_reads_the_draws(house_fit):
    assert isinstance(house_fit.idata, xr.DataTree)
    theirs, ours = arviz.summary(house_fit.idata, round_to="none"), house_fit.summary()
    assert "site_effect[Ohio]" in theirs.index
    theirs = theirs.loc[ours.index, ["mean", "sd", "r_hat", "ess_bulk"]].to_numpy(float)
    np.testing.assert_allclose(theirs, ours[["estimate", "se", "r_hat", "ess_bulk"]], rtol=1e-3)


@pytest.mark.slow
def test_plain_pm_sample_gives_the_fits_posterior(house, house_fit):
    theirs = pm.sample(model=house.model(), tune=500, chains=2, random_seed=1, progressbar=False)
    for name in ("effect", "effect_sd"):
        assert_same_posterior(theirs.posterior[name], house_fit.idata.posterior[name])


def test_compiled_code_is_the_models_density_for_each_data_set_and_form(house, frame):
    adjusted = sharp(frame, covariates="age", moderators="size")
    noisy, latent = sharp(frame, separate_variances="site"), simulated_latent(sites=20)
    cases = [(house,), (adjusted, "firc1"), (noisy, "firc3"), (trial_study(noncompliant()), "rirc")]
    cases.append((mrdd.LatentRD(latent[0], **latent[2]),))
    assert len({assert_compiled_density_is_pymcs(*case).log_density for case in cases}) == 1
    assert_compiled_density_is_pymcs(adjusted, "meta")


def test_tabled_priors_are_pymcs(frame):
    study = sharp(frame, covariates="age")
    priors = {
        "effect": preliz.StudentT(3, 0.2, 0.5),
        "slope": preliz.Cauchy([0.1, 0.3], 2),
        "effect_sd": preliz.HalfCauchy(0.3),
        "slope_sd": preliz.LogNormal(-1, 0.5),
    }
    for sigma in (preliz.Exponential(3), preliz.Gamma(2, 5), preliz.Gamma(mu=0.5, sigma=0.2)):
        assert_compiled_density_is_pymcs(study, priors=priors | {"sigma": sigma})


def test_an_unguarded_script_reuses_compiled_code_and_prints_no_warning(house_fit, tmp_path):
    script = tmp_path / "analysis.py"
    script.write_text(
        "import bayes_mrdd as mrdd\n"
        "study = mrdd.SharpRD(mrdd.datasets.house(), outcome='score', running='demvoteshare',"
        " site='state', cutoff=0.5, treated='>', bandwidth=0.1)\n"
        "print(study.fit(seed=1, cores=2).summary().loc['effect', 'estimate'])"
    )
    no_compiler = os.environ | {"PATH": str(tmp_path)}
    run = subprocess.run(
        [sys.executable, script], capture_output=True, text=True, check=True, env=no_compiler
    )
    assert float(run.stdout) == pytest.approx(house_fit.summary().iloc[0, 0], abs=0.2)
    assert "Compiling" not in run.stderr
    assert "warning" not in run.stderr.lower()


@pytest.mark.parametrize("make_seed", [int, np.random.default_rng])
def test_the_same_seed_gives_the_same_draws(frame, make_seed):
    def draws(seed, cores):
        return sharp(frame).fit(seed=seed, cores=cores, progress=False).idata.posterior.dataset

    assert draws(make_seed(5), 1).equals(draws(make_seed(5), 2))
    assert not draws(make_seed(5), 2).equals(draws(make_seed(6), 2))


def test_a_drawn_seed_is_recorded(frame):
    first = sharp(frame).fit(seed=np.random.default_rng(3), progress=False)
    again = sharp(frame).fit(seed=first.seed, progress=False)
    pd.testing.assert_frame_equal(first.summary(), again.summary())


@pytest.mark.parametrize("name", ["firc2", "meta"])
@pytest.mark.parametrize(("scale", "shift"), [(1e6, 0), (1e-6, 0), (1, 1e9)])
def test_units_do_not_matter(frame, name, scale, shift):
    moved = frame.assign(outcome=frame["outcome"] * scale + shift, score=frame["score"] / scale)
    expected = sharp(frame).fit(name, **QUIET).idata.posterior
    found = sharp(moved, bandwidth=1 / scale).fit(name, **QUIET).idata.posterior
    for variable in ("effect", "effect_sd", "site_effect"):
        assert_same_posterior(found[variable] / scale, expected[variable])


# The check of precision uses no draws, and these data are one of its 1% of false alarms.
@allowing("Effects are smaller in the less precise sites .p = 0.009")
@pytest.mark.parametrize("name", ["firc2", "meta"])
def test_a_large_study_with_covariates_and_moderators_agrees_with_reml(name):
    frame = mrdd.simulate.sharp_rd(effect_sd=0.3, slope_sd=0.2, seed=1)
    frame["urban"] = np.where(frame["site"] % 3, "no town", "town")
    frame["age"] = np.random.default_rng(1).normal(10, 2, len(frame))
    frame["outcome"] += 0.3 * frame["age"] + (frame["urban"] == "town") * (frame["score"] < 0)
    study = sharp(frame, covariates="age", moderators="urban", order=2)
    fit, reml = study.fit(name, **QUIET), study.reference(name, method="reml")
    for ours, theirs in ((fit.summary()[:3], reml.summary()[:3]), (fit.sites(), reml.sites())):
        assert (abs(ours["estimate"] - theirs["estimate"]) < 0.5 * ours["se"]).all()
        assert (ours["se"] / theirs["se"]).dropna().between(0.85, 1.15).all()
    lower, upper = fit.summary().loc["moderator_effect[urban=town]", ["lower", "upper"]]
    assert lower < 1 < upper


@pytest.mark.filterwarnings("ignore:Your priors")
def test_replaced_priors_give_the_posterior_found_on_a_grid(frame):
    sites = sharp(frame).reference("meta").sites().reset_index()
    study = mrdd.SiteEstimates(sites, estimate="raw", se="raw_se", site="site")
    priors = {
        "effect": preliz.Truncated(preliz.Normal(0.2, 0.1), 0.3, np.inf),
        "effect_sd": preliz.Gamma(mu=0.1, sigma=0.05),
    }
    summary = study.fit(priors=priors, **QUIET).summary()

    grid = np.meshgrid(np.linspace(0.3005, 1.0005, 701), np.linspace(0.001, 0.8, 800))
    variance = grid[1][..., None] ** 2 + sites["raw_se"].to_numpy() ** 2
    squares = (sites["raw"].to_numpy() - grid[0][..., None]) ** 2 / variance
    weight = np.exp(-0.5 * (squares + np.log(variance)).sum(axis=-1))
    weight *= np.exp(-50 * (grid[0] - 0.2) ** 2 - 40 * grid[1]) * grid[1] ** 3
    for name, values in zip(priors, grid, strict=True):
        row = summary.loc[name]
        error = row["se"] / np.sqrt(row["ess_bulk"])
        assert row["estimate"] == pytest.approx(np.average(values, weights=weight), abs=4 * error)


def test_a_short_run_warns(frame):
    with pytest.warns(mrdd.SamplerWarning) as caught:
        fit = sharp(frame).fit(draws=20, tune=20, **QUIET)
    assert any("effective sample size" in str(warning.message) for warning in caught)
    assert list(fit.checks().table.loc[["r_hat", "ess"], "verdict"]) == ["warn", "warn"]
    assert has_note(fit, "The chains disagree")


def test_divergences_warn(frame):
    with pytest.warns(mrdd.SamplerWarning) as caught:
        sharp(frame).fit(target_accept=0.05, **QUIET)
    assert any("diverged" in str(warning.message) for warning in caught)


def test_mixed_labels_reach_the_draws(frame):
    labels = ["007", 7, "NA", 2.5, *"abcdefghijk"]
    frame["site"] = pd.Series(labels, dtype=object)[frame["site"]].to_numpy()
    fit = sharp(frame).fit(**QUIET)
    assert set(fit.sites().index) == set(labels)
    mean = fit.idata.posterior["site_effect"].sel(site="007").mean()
    assert fit.sites().loc["007", "estimate"] == pytest.approx(float(mean))


@pytest.mark.slow
def test_if_nutpies_internals_move_its_public_route_is_taken_with_one_warning(frame, monkeypatch):
    study = sharp(frame.assign(outcome=1000 * frame["outcome"]))
    expected = study.fit("meta", **QUIET).idata.posterior
    monkeypatch.setattr("bayes_mrdd.sampling.nuts._for_nutpie", lambda model: model.gone)
    with pytest.warns(mrdd.FallbackWarning, match="by their public one") as caught:
        fits = [study.fit("meta", **QUIET) for _ in range(2)]
    assert sum(x.category is mrdd.FallbackWarning for x in caught) == 1
    assert list(fits[0].idata.posterior) == list(expected)
    for name in ("effect", "effect_sd", "site_effect"):
        assert_same_posterior(fits[1].idata.posterior[name], expected[name])


@pytest.mark.slow
def test_if_pytensors_internals_move_the_public_route_is_taken(frame, monkeypatch):
    study, priors = sharp(frame), {"effect_sd": preliz.Uniform(0, 2)}
    # As when a name that this module imports has gone.
    monkeypatch.setitem(sys.modules, "bayes_mrdd.sampling.graphs", None)
    with pytest.warns(mrdd.FallbackWarning, match="by their public one"):
        found = study.fit("meta", priors=priors, **QUIET).idata.posterior
    flat = study.fit("meta", priors={"effect_sd": preliz.HalfNormal(100)}, **QUIET).idata.posterior
    assert_same_posterior(found["effect_sd"], flat["effect_sd"])


@pytest.mark.parametrize("error", [KeyError, TypeError])
@pytest.mark.parametrize("ours", ["samplers.whiten", "form.Form.draws", "form.Form.prior_table"])
def test_a_fault_of_our_own_is_not_taken_for_a_moved_internal(frame, monkeypatch, ours, error):
    def broken(*_):
        raise error("ours")

    monkeypatch.setattr(f"bayes_mrdd.sampling.{ours}", broken)
    with pytest.raises(error, match="ours"):
        sharp(frame).fit("meta", **QUIET)


def test_fits_of_different_data_share_no_random_numbers():
    frame = mrdd.simulate.trial(sites=60, seed=1)
    frame["noise"] = np.random.default_rng(2).normal(size=len(frame))
    draws = []
    for outcome in ("outcome", "noise"):
        effects = trial_study(frame, outcome=outcome).fit(**QUIET).idata.posterior["site_effect"]
        effects = effects - effects.mean(["chain", "draw"])
        draws.append((effects - effects.mean("site")).values.ravel())
    assert abs(np.corrcoef(draws)[0, 1]) < 5 / np.sqrt(len(draws[0]))


def test_one_setting_shifts_every_samplers_seed(frame, monkeypatch):
    people, truth, _ = simulated_latent(sites=10, items=5)

    def estimates(shift):
        monkeypatch.setenv("BAYES_MRDD_SEED_SHIFT", shift)
        items = mrdd.measurement_model(people, items=truth.items, **QUIET).items()
        return np.array([sharp(frame).fit("meta", **QUIET).summary().iloc[0, 0], items.iloc[0, 0]])

    assert (estimates("7") != estimates("8")).all()


@pytest.mark.slow
def test_a_path_in_sys_path_is_no_matter(tmp_path):
    script = (
        "import pathlib, sys, warnings, bayes_mrdd as mrdd\n"
        "sys.path.append(pathlib.Path('.')); warnings.simplefilter('error', mrdd.MrddWarning)\n"
        "rows = mrdd.simulate.trial(seed=1)\n"
        "mrdd.Trial(rows, outcome='outcome', assigned='assigned', site='site').fit(seed=1, cores=2)"
    )
    empty = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", script], check=True, env=empty, timeout=600)
