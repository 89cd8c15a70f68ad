"""Predictive draws, leaving one out, influence and the prior's hold."""

import io
import warnings
from functools import cache

import arviz
import arviz_plots
import arviz_stats
import matplotlib.pyplot as plt
import numpy as np
import preliz
import pytest
from scipy import linalg, special, stats

import bayes_mrdd as mrdd
from tests.support import HOUSE, iv_study, noncompliant, sharp, simulated, trial_study, with_hours

QUIET = {"seed": 1, "progress": False}
BOTH = {"covariates": "age", "moderators": "size"}


def binary(frame):
    return frame.assign(outcome=frame["outcome"] > frame["outcome"].median())


def blocked():
    return mrdd.simulate.trial(sites=12, blocks=2, sigma_treated=1.5, seed=1).eval(
        "outcome = outcome + 50"
    )


def two_mediators():
    frame = with_hours(noncompliant("rd", compliance=0.5, compliance_sd=0.4))
    return iv_study(frame, takeup=["takeup", "hours"], **BOTH)


MODELS = {
    "firc2": (lambda: sharp(simulated(slope_sd=0.3), **BOTH), {}),
    "meta": (lambda: sharp(simulated(), **BOTH), {"name": "meta"}),
    "bernoulli": (lambda: sharp(binary(simulated()), **BOTH), {"family": "bernoulli"}),
    "student_t": (lambda: trial_study(blocked(), block="block"), {"family": "student_t"}),
    "blocks": (lambda: trial_study(blocked(), block="block", covariates="pretest"), {}),
    "rirc": (lambda: trial_study(blocked(), size_moderator=True), {"name": "rirc"}),
    "trial_iv": (lambda: iv_study(noncompliant(), **BOTH), {"name": "correlated"}),
    "mediators": (two_mediators, {}),
}


@cache
def fitted(model):
    make, options = MODELS[model]
    return make().fit(**options, **QUIET)


@pytest.mark.parametrize("model", MODELS)
def test_replicates_are_calibrated_and_prior_draws_are_wider(model):
    fit, (make, options) = fitted(model), MODELS[model]
    tree, prior = (
        fit.posterior_predictive(400),
        make().prior_predictive(**options, draws=50, seed=1),
    )
    again = fit.posterior_predictive(400, seed=2)["posterior_predictive"]
    assert set(fit.idata.children) == {"posterior", "sample_stats"}
    for name, observed in tree["observed_data"].data_vars.items():
        made = tree["posterior_predictive"][name].stack(sample=("chain", "draw"))
        assert made.shape == (len(observed), 400)
        # Under a right model, the data lie as far from a replicate as a second replicate does.
        second = again[name].stack(sample=("chain", "draw"))
        ratio = ((observed - made) ** 2).mean() / ((second - made) ** 2).mean()
        assert float(ratio) == pytest.approx(1, abs=0.3 if model == "meta" else 0.03)
        spread = prior["prior_predictive"][name].var(("chain", "draw"))
        assert spread.mean() > made.var("sample").mean()
    new = fit.posterior_predictive(400, new_sites=True)["posterior_predictive"]["outcome"]
    assert new.var(("chain", "draw")).mean() > made.var("sample").mean()
    assert abs(new.mean() - observed.mean()) < 0.2 * observed.std()


def test_arviz_plots_the_draws_and_compares_the_fits():
    study = sharp(
        simulated(sites=30, site_size=60, slope_sd=0.5).rename(columns={"outcome": "a/b"}),
        outcome="a/b",
    )
    fits = {name: study.fit(name, **QUIET) for name in ("firc1", "firc2")}
    arviz_plots.plot_ppc_dist(fits["firc2"].posterior_predictive(), backend="matplotlib")
    prior = study.prior_predictive(seed=1)
    arviz_plots.plot_ppc_dist(prior, group="prior_predictive", backend="matplotlib")
    if hasattr(arviz, "plot_ppc"):
        arviz.plot_ppc(arviz.from_datatree(fits["firc2"].posterior_predictive(20)))
    plt.close("all")
    for by in ("site", "row"):
        trees = {name: fit.log_likelihood(by, 2000) for name, fit in fits.items()}
        assert list(arviz.compare(trees).index) == ["firc2", "firc1"]
    ours = mrdd.compare_models(fits)
    theirs = arviz.loo(fits["firc2"].log_likelihood())
    elpd = theirs.elpd if hasattr(theirs, "elpd") else theirs.elpd_loo
    assert fits["firc2"].loo().elpd == pytest.approx(elpd, abs=0.05)
    assert list(ours.index) == ["firc2", "firc1"]
    assert ours.loc["firc2", "elpd"] == pytest.approx(elpd, abs=0.05)


def held_out_density(rows, posterior, design):
    """The log density of one site's contrasts, from a rows-by-rows matrix for each draw."""
    draws = posterior.to_dataset().stack(sample=("chain", "draw")).isel(sample=slice(None, None, 4))
    basis = linalg.null_space(np.ones((1, len(rows))))
    t = basis.T @ (rows["score"] < 0 if design == "rd" else rows["assigned"])
    y, values = basis.T @ rows["outcome"], []
    for i in range(draws.sizes["sample"]):
        draw = {name: x.values[..., i] for name, x in draws.data_vars.items()}
        if design == "rd":
            terms = basis.T @ np.column_stack([rows["score"], rows["score"] * (rows["score"] < 0)])
            mean, noise = terms @ draw["slope"], draw["sigma"] ** 2 * np.eye(len(y))
        else:
            sigma = np.where(rows["assigned"], draw["sigma_treated"], draw["sigma_control"])
            mean, noise = 0, basis.T * sigma**2 @ basis
        root = np.linalg.cholesky(noise + draw["effect_sd"] ** 2 * np.outer(t, t))
        z = linalg.solve_triangular(root, y - mean - draw["effect"] * t, lower=True)
        values.append(stats.norm.logpdf(z).sum() - np.log(np.diag(root)).sum())
    return special.logsumexp(values) - np.log(len(values))


@pytest.mark.parametrize("design", ["rd", "trial"])
def test_leaving_a_site_out_agrees_with_refitting_without_it(design):
    if design == "rd":
        frame, make, name = simulated(site_size=60), sharp, "firc1"
    else:
        frame, make, name = (
            mrdd.simulate.trial(sites=15, site_size=30, effect_sd=0.4, seed=1),
            trial_study,
            "firc",
        )
    fit = make(frame).fit(name, **QUIET)
    loo, influence = fit.loo(), fit.influence()
    for site in influence["effect_shift"].abs().nlargest(3).index:
        refit = make(frame[frame["site"] != site]).fit(name, priors=fit.priors, **QUIET)
        rows = frame[frame["site"] == site].query(
            "abs(score) < 1" if design == "rd" else "site >= 0"
        )
        exact = held_out_density(rows, refit.idata.posterior, design)
        assert float(loo.elpd_i.sel(site=site)) == pytest.approx(exact, abs=0.15)
        for quantity, row in refit.summary().loc[["effect", "effect_sd"]].iterrows():
            assert influence.loc[site, quantity] == pytest.approx(
                row["estimate"], abs=0.15 * row["se"]
            )


@pytest.mark.slow
@pytest.mark.parametrize("model", ["bernoulli", "trial_iv"])
def test_influence_agrees_with_a_refit_where_site_variables_are_sampled(model):
    fit = fitted(model)
    influence = fit.influence().query("pareto_k < 0.7")
    site = influence["effect_shift"].abs().idxmax()
    frame, make = (
        (binary(simulated()), sharp) if model == "bernoulli" else (noncompliant(), iv_study)
    )
    options = MODELS[model][1] | {"priors": fit.priors}
    refit = (
        make(frame[frame["site"] != site], **BOTH).fit(**options, **QUIET).summary().loc["effect"]
    )
    assert abs(influence.loc[site, "effect_shift"]) > 0.3
    assert influence.loc[site, "effect"] == pytest.approx(refit["estimate"], abs=0.3 * refit["se"])


def test_a_wild_site_is_named_by_its_pareto_k_and_its_influence():
    frame = simulated(effect_sd=0.05)
    frame["outcome"] += 4 * (frame["site"] == 6) * (frame["score"] < 0)
    with pytest.warns(mrdd.MrddWarning, match="effects are skewed toward large values"):
        fit = sharp(frame).fit("firc1", **QUIET)
    with pytest.warns(mrdd.MrddWarning, match=r"Pareto k is above 0.70 for 1 site \(6\)"):
        fit.loo()
    assert fit.influence()["effect_sd_shift"].idxmin() == 6
    ax = fit.plot.influence().axes[0]
    assert ax.texts[0].get_text() == "6"
    ax.figure.savefig(io.BytesIO())
    plt.close("all")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Only 4 sites")
def test_the_prior_matters_with_few_sites_and_not_with_many():
    # The true shift is 0.27 SDs against a limit of 0.5, and 1,000 draws measure it only to 0.12.
    many = sharp(simulated(sites=60)).fit(draws=6000, **QUIET)
    few = sharp(simulated(sites=4)).fit(**QUIET)
    check = many.prior_sensitivity()
    assert check.verdict == "pass"
    assert list(check.numbers.index) == ["as fitted", "half the scale", "twice the scale"]
    priors = {"tight": preliz.HalfNormal(0.02)}
    check = few.prior_sensitivity(priors)
    expected = sharp(simulated(sites=4)).fit(priors={"effect_sd": priors["tight"]}, **QUIET)
    assert check.verdict == "warn"
    assert check.numbers.loc["tight", "estimate"] == expected.summary().loc["effect_sd", "estimate"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mrdd.compare_models({"a": fitted("firc2"), "b": fitted("meta")}), "same rows"),
        (lambda: mrdd.compare_models({"a": fitted("blocks"), "b": fitted("rirc")}), "by='row'"),
        (lambda: mrdd.compare_models({"a": fitted("firc2")}), "two or more"),
        (lambda: fitted("meta").loo("row"), "has no rows"),
        (lambda: fitted("meta").posterior_predictive(0), "draws must be"),
        (lambda: fitted("meta").prior_sensitivity([1, 2]), "must be a dict"),
    ],
)
def test_bad_questions_name_their_cause(call, message):
    with pytest.raises(mrdd.DataError, match=message):
        call()


def test_a_site_of_one_row_can_be_left_out():
    fit = mrdd.SharpRD(mrdd.datasets.house(), **HOUSE | {"bandwidth": 0.05}).fit(**QUIET)
    alone = fit.sites()["n"].to_numpy() == 1
    assert alone.any()
    np.testing.assert_allclose(fit.influence().loc[alone, "effect_shift"], 0, atol=1e-9)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Pareto k")
        np.testing.assert_allclose(fit.loo().elpd_i[alone], 0, atol=1e-9)
        assert np.isfinite(mrdd.compare_models({"a": fit, "b": fit})[["elpd"]]).all(axis=None)
    for by in ("site", "row"):
        with pytest.raises(mrdd.DataError, match="at least 25 draws.*there are 24"):
            fit.loo(by, draws=24)


@pytest.mark.filterwarnings("ignore:Pareto k", "ignore:Estimated shape")
def test_loo_is_arvizs_own(frame):
    fit = sharp(frame).fit(**QUIET)
    expected = arviz_stats.loo(fit.log_likelihood(), pointwise=True)
    np.testing.assert_allclose(fit.loo().elpd_i, expected.elpd_i)
    np.testing.assert_allclose(fit.loo().pareto_k, expected.pareto_k)


def test_a_quantity_that_is_not_finite_is_not_blamed_on_the_sampler(frame):
    fit = sharp(frame).fit(**QUIET)
    fit.idata["posterior"]["effect"].values[0, 3] = np.nan
    del fit._diagnostics
    table = fit.checks().table
    assert "effect' are not finite" in table.loc["finite", "message"]
    assert (table.loc[["r_hat", "ess"], "verdict"] == "pass").all()


@pytest.mark.filterwarnings("ignore:Pareto k", "ignore:Estimated shape")
@pytest.mark.parametrize(
    "study",
    [sharp(simulated(sites=12, site_size=40)), iv_study(noncompliant(sites=10, site_size=20))],
    ids=["sharp", "iv"],
)
def test_the_calls_of_arviz_that_the_manual_gives(study):
    fit = study.fit(predictive=True, log_likelihood=True, **QUIET)
    pit = arviz_stats.loo_pit(fit.idata, var_names="outcome")["outcome"]
    assert stats.kstest(pit, "uniform").statistic < 0.1
    by_site = study.fit(log_likelihood="site", **QUIET).idata
    sensitivity = arviz_stats.psense_summary(by_site, var_names=["effect", "effect_sd"])
    # Where the likelihood alone decides a normal posterior, its sensitivity is about 0.09.
    assert sensitivity.loc["effect", "prior"] < 0.05 < sensitivity.loc["effect", "likelihood"] < 0.2
    arviz_plots.plot_prior_posterior(fit.idata, var_names=["effect", "effect_sd"])
    arviz_plots.plot_khat(fit.loo())
    arviz_plots.plot_trace_dist(fit.idata, var_names=["effect"])

    prior, draws = fit.priors["effect"].parameters, fit.idata["posterior"]["effect"]
    gap = fit.idata["log_prior"]["effect"] - stats.norm.logpdf(draws, prior["mu"], prior["sigma"])
    assert np.ptp(gap.values) < 1e-9
