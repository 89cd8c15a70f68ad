"""Whole analyses with the joint model, by NUTS and by MH-RM."""

import io
from functools import cache

import arviz
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import special

import bayes_mrdd as mrdd
from tests.support import has_note, simulated_latent, study_file

# Each form of the joint model takes most of a minute to compile.
pytestmark = pytest.mark.slow
QUIET = {"seed": 1, "progress": False}
each_design = pytest.mark.parametrize("design", ["mrd", "hrd"])


@cache
def analysed(design):
    """A clear trend in the effect keeps HRD's effect_sd, an absolute value, away from zero."""
    frame, truth, arguments = simulated_latent(design, effect_between_slope=-0.7)
    study = mrdd.LatentRD(frame, **arguments)
    return frame, truth, study.fit("2pl", **QUIET), study.reference("mhrm", **QUIET)


def assert_agree(bayes, mhrm):
    assert (abs(bayes["estimate"] - mhrm["estimate"]) < 0.5 * bayes["se"]).all()
    assert (mhrm["se"] / bayes["se"]).between(0.75, 1.25).all()


@each_design
@pytest.mark.parametrize(
    "table",
    [
        lambda result: result.summary().drop("share_negative").filter(regex="^(?!fp_)", axis=0),
        lambda result: result.parameters(),
        lambda result: result.items(),
        lambda result: result.ate(),
        lambda result: result.ate([2, 19]),
        lambda result: result.sites(),
        lambda result: result.move_cutoff(12).to_frame().T,
        lambda result: result.effect_quantiles(8),
    ],
    ids=["summary", "parameters", "items", "curve", "far", "sites", "move", "quantiles"],
)
def test_mhrm_agrees_with_the_posterior(design, table):
    assert_agree(*map(table, analysed(design)[2:]))


@each_design
def test_the_truth_is_recovered(design):
    frame, truth, fit, estimate = analysed(design)
    curve, summary = fit.ate(), fit.summary().loc[truth.estimands.index]
    assert (abs(curve["estimate"] - truth.ate(curve.index)) < 3 * curve["se"]).all()
    assert (abs(summary["estimate"] - truth.estimands) < 3 * summary["se"]).all()
    for result in (fit, estimate):
        people = result.abilities(0.9)
        covered = frame["true_ability"].between(people["lower"], people["upper"])
        assert covered.mean() == pytest.approx(0.9, abs=0.03)
    gap = fit.site_abilities()["estimate"] - estimate.site_abilities()["estimate"]
    assert gap.abs().max() < 0.5 * fit.site_abilities()["se"].min()


def test_arviz_summarises_the_curve_and_unseen_scores_are_marked():
    frame, _, fit, _ = analysed("mrd")
    theirs = arviz.summary(fit.idata, var_names=["ate_curve"], round_to="none")
    assert fit.idata.posterior["ate_curve"].dims == ("chain", "draw", "score")
    np.testing.assert_allclose(theirs["mean"].astype(float), fit.ate()["estimate"])
    assert fit.ate([10]).iloc[0, 0] == pytest.approx(fit.summary().loc["effect", "estimate"])
    assert set(fit.ate().query("observed").index) == set(frame["score"])
    assert list(analysed("hrd")[2].ate([1, 10.3])["observed"]) == [False, True]


def test_checks_are_quiet_on_the_right_model_and_the_assumption_is_printed():
    fit = analysed("mrd")[2]
    assert set(fit.checks().table["verdict"]) == {"pass"}
    assert len(fit.checks()) == 10
    assert "the answers say nothing more about the outcome" in " ".join(fit.describe().split())


@each_design
def test_plots_show_the_results_numbers(design):
    _, _, fit, estimate = analysed(design)
    for result in (fit, estimate):
        ax = result.plot.ate().axes[0]
        np.testing.assert_array_equal(ax.lines[0].get_ydata(), result.ate()["estimate"])
        assert {"Cutoff", "Local RD"} <= {text.get_text() for text in ax.get_legend().get_texts()}
    assert len(estimate.plot.item_curves().axes[0].lines) == len(fit.plot.items().axes) == 20
    for draw in (fit.plot.effect_sd, estimate.plot.forest):
        draw().savefig(io.BytesIO())
    plt.close("all")


def test_covariates_a_score_effect_gaps_and_units_together():
    frame, truth, arguments = simulated_latent(
        sites=60, items=10, discrimination=np.linspace(0.4, 2.5, 10), score_effect=0.08
    )
    rng = np.random.default_rng(1)
    frame["age"] = rng.normal(10, 2, len(frame))
    frame["outcome"] = 1e9 + 1e6 * (frame["outcome"] + 0.3 * frame["age"])
    frame.loc[rng.uniform(size=len(frame)) < 0.2, "outcome"] = np.nan
    frame.loc[:99, "item1"] = np.nan
    frame.loc[:99, "outcome"] = np.nan
    options = {"covariates": "age", "missing_items": "skip", "score_effect": True}
    study = mrdd.LatentRD(frame, **arguments, **options)
    bayes = study.fit("2pl", **QUIET).parameters()
    with pytest.warns(mrdd.MrddWarning, match="not converged"):
        mhrm = study.reference("mhrm", max_cycles=40, **QUIET).parameters()
    true = pd.Series(
        {"covariate_slope[age]": 0.3, "score_effect": 0.08, "ate": truth.parameters.ate}
    )
    assert_agree(bayes.loc[true.index], mhrm.loc[true.index])
    assert (((bayes["estimate"] - 1e6 * true) / bayes["se"])[true.index].abs() < 3).all()


def test_an_invented_cutoff_on_a_real_retest_warns():
    frame = pd.read_csv(study_file("ctest1.csv"))
    items = [name for name in frame if name.endswith("T1")]
    rule = {"cutoff": 10, "treated": "<=", "design": "mrd"}
    study = mrdd.LatentRD(frame, outcome="score_t2", items=items, site="idclass", **rule)
    with pytest.warns(mrdd.MrddWarning):
        fit = study.fit("2pl", **QUIET)
    assert fit.checks()["item_dependence"].verdict == "warn"
    assert has_note(fit, "One ability does not explain")
    assert has_note(fit, "only 21 distinct values")
    assert "do not rely on these effects" in " ".join(repr(fit).split())
    assert "Do not rely" in fit.plot.ate().axes[0].get_title()
    plt.close("all")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda result: result.ate([2.5, 21]), "whole numbers from 0 to 20, not 2.5, 21"),
        (lambda result: result.ate(level=95), "0.95"),
        (lambda result: result.move_cutoff(10.5), "same scores"),
        (lambda result: result.effect_quantiles(5, [50]), "between 0 and 1"),
    ],
)
def test_bad_questions_name_their_cause(call, message):
    with pytest.raises(mrdd.DataError, match=message):
        call(analysed("mrd")[2])


@each_design
def test_predictive_draws_and_leaving_out_a_site(design):
    frame, _, fit, _ = analysed(design)
    study = mrdd.LatentRD(frame, **fit.settings["arguments"])
    tree = fit.posterior_predictive(100)
    for name, observed in tree["observed_data"].data_vars.items():
        made = tree["posterior_predictive"][name]
        assert float(made.mean()) == pytest.approx(
            float(observed.mean()), abs=0.05 * float(made.std())
        )
        assert float(made.std()) == pytest.approx(float(observed.std()), rel=0.03)
    assert study.prior_predictive("2pl", draws=5, seed=1)["prior_predictive"]["score"].max() <= 20

    # A new site's density, by brute force: the mean over its prior of its people's likelihood.
    model, rng = fit._predictions.observations, np.random.default_rng(1)
    posterior = fit.idata.posterior.to_dataset().isel(chain=0)
    draws = [{name: x.values[i] for name, x in posterior.items()} for i in range(0, 1000, 2)]
    brute = [
        np.bincount(frame["site"], model.log_likelihood(model.new_sites(x, rng))) for x in draws
    ]
    by_site = fit.log_likelihood("site", 1200)["log_likelihood"]["outcome"].values
    harmonic = np.log(1200) - special.logsumexp(-by_site, axis=(0, 1))
    gap = harmonic - special.logsumexp(brute, axis=0) + np.log(len(draws))
    # Brute force has seen each site, which is worth about 1 in all for each shared parameter.
    n_shared = len(fit.parameters()) + len(fit.items())
    assert np.median(gap) == pytest.approx(-n_shared / fit.n_sites, abs=0.25)
