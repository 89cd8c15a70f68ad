"""Flexible site effects, and the checks of a normal fit that name them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayes_mrdd as mrdd
from bayes_mrdd.results.effect_checks import effect_checks
from tests.support import (
    allowing,
    assert_compiled_density_is_pymcs,
    assert_same_posterior,
    has_note,
    iv_study,
    noncompliant,
    sharp,
    simulated,
    study_file,
    trial_study,
)

QUIET = {"seed": 1, "progress": False}
FLEXIBLE = QUIET | {"site_effects": "flexible"}
TRIAL = noncompliant(clusters=4, cluster_sd=0.2)


def estimates(effects, se, rng, **more):
    frame = pd.DataFrame({"b": rng.normal(effects, se), "se": se, "site": range(len(se))} | more)
    return mrdd.SiteEstimates(frame, estimate="b", se="se", site="site", moderators=list(more))


def checked(study):
    facts = study.reference("meta")._facts
    return {x.name: x for x in effect_checks(facts, study._effects.design, "Mend it.")}


def test_where_a_tenth_are_strong_the_normal_fit_warns_and_the_flexible_one_is_nearer():
    rng = np.random.default_rng(1)
    frame = mrdd.simulate.trial(
        sites=200, site_size=200, size_spread=0, effect=0, effect_sd=0, seed=1
    )
    effects = rng.normal(np.where(np.arange(200) % 10, 0.15, 0.9), 0.08)
    study = trial_study(
        frame.assign(outcome=frame["outcome"] + frame["assigned"] * effects[frame["site"]])
    )
    with pytest.warns(mrdd.MrddWarning, match=r"skewed toward large.*site_effects='flexible'"):
        normal = study.fit(**QUIET)
    fit, share = study.fit(**FLEXIBLE), (effects < 0).mean()
    assert normal.summary().loc["share_negative", "lower"] > share + 0.05
    found = fit.summary()
    assert found.loc["share_negative", "estimate"] == pytest.approx(share, abs=0.06)
    assert found.loc["effect_sd", "lower"] < effects.std() < found.loc["effect_sd", "upper"]
    assert found.loc["effect_skew", "lower"] > 0
    errors = [np.std(x.sites()["estimate"] - effects) for x in (fit, normal)]
    assert errors[0] < 0.85 * errors[1]
    assert "flexible site effects" in repr(fit)
    assert "effect_shape" not in [check.name for check in fit._claims]


@pytest.mark.slow
def test_firms_published_sd_from_rows_and_from_estimates():
    """Kline, Rose and Walters (2022) give a mean gap of 0.021 and a cross-firm SD of 0.0185."""
    rows = pd.read_csv(study_file("trial_firms.csv.gz"))
    calls = rows.groupby(["firm", "job", "white"])["callback"].mean().unstack()
    gaps = (calls[1] - calls[0]).groupby("firm").agg(["mean", "sem"]).reset_index()
    pooled = mrdd.SiteEstimates(gaps, estimate="mean", se="sem", site="firm")
    with pytest.warns(mrdd.MrddWarning, match="larger in the less precise.*publication bias"):
        assert pooled.fit(**QUIET).summary().loc["effect_sd", "estimate"] < 0.0145
    trial = mrdd.Trial(rows, outcome="callback", assigned="white", site="firm", block="job")
    for study in (pooled, trial):
        sd = study.fit(**FLEXIBLE).summary().loc["effect_sd"]
        assert sd["lower"] < 0.0185 < sd["upper"]
        assert sd["estimate"] > 0.0155


@pytest.mark.parametrize(
    ("experiment", "tau"),
    [("Huang.1", 0.2470), ("Knobe.1", 0.1477), ("Gray.1", 0.1104), ("Kay.1", 0)],
)
def test_many_labs_2_taus(experiment, tau):
    """As Klein and others (2018) give them, by REML on the correlations."""
    sites = pd.read_csv(study_file("meta_manylabs2_sites.csv")).query("experiment == @experiment")
    study = mrdd.SiteEstimates(sites.eval("se = var_r ** 0.5"), estimate="r", se="se", site="site")
    found = study.reference(method="reml").summary().loc["effect_sd", "estimate"]
    assert found == pytest.approx(tau, abs=1e-4)


@pytest.mark.slow
def test_sites_that_are_known_almost_exactly():
    rng = np.random.default_rng(1)
    effects = rng.exponential(size=100)
    fit = estimates(effects, rng.lognormal(-7, 0.5, 100), rng).fit(draws=2000, **FLEXIBLE)
    found = fit.summary()
    assert found.loc["fp_effect_sd", "estimate"] == pytest.approx(effects.std(ddof=1), abs=1e-3)
    assert found.loc["effect_sd", "lower"] < effects.std() < found.loc["effect_sd", "upper"]


def test_the_checks_seldom_warn_of_normal_effects():
    rng, warned = np.random.default_rng(1), []
    for n in [12, 30, 150] * 100:
        study = estimates(
            rng.normal(0, rng.choice([0, 0.1, 0.5]), n), rng.lognormal(-2, 0.5, n), rng
        )
        warned.append(any(check.verdict == "warn" for check in checked(study).values()))
    assert np.mean(warned) < 0.04


@allowing("Only 9 sites")
def test_the_checks_say_what_is_wrong():
    rng = np.random.default_rng(1)
    se, z = rng.lognormal(-2, 0.5, 600), rng.normal(size=600)
    cases = {
        "skewed toward small values": -rng.exponential(size=600),
        "heavier tails": z * np.where(np.arange(600) % 5, 0.5, 2),
        "lighter tails": np.sign(z),
        "are smaller in the less precise": z / 5 - se,
        "vary more in the less precise": 3 * se * z,
    }
    for fault, effects in cases.items():
        messages = [x.message for x in checked(estimates(effects, se, rng)).values()]
        assert any(fault in x and "Mend it." in x for x in messages), fault
    explained = checked(estimates(z / 5 + 2 * (se > 0.2), se, rng, small=se > 0.2))
    assert "smaller in" not in explained["effect_precision"].message
    assert "larger in" not in explained["effect_precision"].message
    assert explained["effect_shape"].plot()
    assert checked(estimates(z[:9], se[:9], rng))["effect_shape"].verdict == "skipped"
    assert checked(estimates(z, 0 * se + 1, rng))["effect_precision"].verdict == "skipped"


@given(st.sampled_from([-1e6, -1, 1e-6, 3]), st.floats(-100, 100), st.permutations(range(25)))
def test_the_checks_ignore_units_signs_and_labels(scale, shift, order):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(
        {"b": rng.exponential(size=25), "se": rng.random(25) / 3, "site": range(25)}
    )
    moved = frame.assign(b=scale * (frame["b"] + shift), se=abs(scale) * frame["se"], site=order)
    first, second = (
        [
            x.numbers.attrs["p"]
            for x in checked(mrdd.SiteEstimates(y, estimate="b", se="se", site="site")).values()
        ]
        for y in (frame, moved)
    )
    assert first == pytest.approx(second, rel=1e-6)


def test_noisy_sites_do_not_pass_for_heavy_tails():
    frame = mrdd.simulate.trial(sites=150, effect_sd=0.15, seed=1)
    noise = np.random.default_rng(1).normal(0, 6, len(frame)) * (frame["site"] % 15 == 0)
    facts = trial_study(frame.assign(outcome=frame["outcome"] + noise)).reference("meta")._facts
    assert effect_checks(facts, np.ones((150, 1)), "")[0].verdict != "warn"


@allowing(sampler=True)
@pytest.mark.parametrize("name", ["firc2", "meta"])
def test_with_the_shape_held_at_normal_it_is_the_normal_model(name):
    import preliz

    study = sharp(simulated(), covariates="age", moderators="size")
    shape = set(study.priors(name, site_effects="flexible")) - set(study.priors(name))
    held = dict.fromkeys(shape, preliz.Normal(0, 1e-4))
    normal, fit = study.fit(name, **QUIET), study.fit(name, priors=held, **FLEXIBLE)
    assert len(shape) == 4
    for variable in {"site_slope", "site_effect", "effect_sd", "share_negative"} & {
        *fit.idata.posterior
    }:
        assert_same_posterior(fit.idata.posterior[variable], normal.idata.posterior[variable])
    draws = {x: y.values[0, :5] for x, y in fit.idata.posterior.data_vars.items()}
    by_site = (x._model.site_log_likelihood(draws) for x in (fit, normal))
    np.testing.assert_allclose(*by_site, atol=0.01)


def test_pymc_is_shown_the_density_that_is_sampled():
    study = trial_study(TRIAL.assign(girl=TRIAL["age"] > 10), cluster="cluster", moderators="girl")
    assert_compiled_density_is_pymcs(study, site_effects="flexible")


@allowing("The model's mean", sampler=True)
@pytest.mark.slow
def test_it_works_with_smooth_curves_one_sided_sites_and_sums():
    frame = simulated(bend=0.6).query("site > 0 or score < 0")
    fit = sharp(frame, bandwidth=None).fit(draws=200, **FLEXIBLE)
    assert fit.summary().loc["effect", "estimate"] == pytest.approx(0.5, abs=0.3)
    assert fit.checks()["site_spread"].verdict == "pass"
    assert fit.prior_sensitivity().numbers.notna().all(axis=None)
    columns = {name: name for name in ("outcome", "assigned", "site")}
    fits = (
        trial_study(data, moderators="size").fit(**FLEXIBLE)
        for data in (TRIAL, mrdd.summarise(mrdd.Trial, TRIAL, moderators="size", **columns))
    )
    assert_same_posterior(*(x.idata.posterior["site_effect"] for x in fits))


@pytest.mark.parametrize(
    ("make", "options", "cause"),
    [
        (lambda: trial_study(TRIAL), {"name": "ricc"}, "'ricc' has one"),
        (lambda: trial_study(TRIAL), {"family": "student_t"}, "family='student_t'"),
        (lambda: trial_study(TRIAL, site=None), {}, "needs sites"),
        (lambda: trial_study(TRIAL, separate_variances="site"), {}, "separate_variances='site'"),
        (
            lambda: trial_study(
                TRIAL.assign(assigned=TRIAL.index % 3), control=0, moderators="age"
            ),
            {},
            "two arms",
        ),
        (lambda: iv_study(TRIAL), {}, "site_effects for TrialIV"),
        (lambda: trial_study(TRIAL), {"site_effects": "skewed"}, "'normal', 'flexible'"),
    ],
)
def test_what_it_does_not_work_with_is_refused_by_name(make, options, cause):
    with pytest.raises(mrdd.DataError, match=cause):
        make().fit(**FLEXIBLE | options)


@allowing("For .*The model", "For 'a'.*heavier tails .*p = 0.008", sampler=True)  # By chance.
@pytest.mark.slow
def test_with_arms_each_has_the_checks_and_a_shape(tmp_path):
    frame = mrdd.simulate.trial(sites=60, effect={"a": 0.2, "b": 0.2}, site_size=200, seed=1)
    frame["outcome"] += 2 * (frame["assigned"] == "b") * (frame["site"] % 12 == 0)
    with pytest.warns(mrdd.MrddWarning, match="For 'b': The sites' effects are skewed"):
        fit = trial_study(frame, control="control").fit(**QUIET)
    assert not has_note(fit, "For 'a'", "skewed")
    fit = trial_study(frame, control="control").fit(draws=2000, **FLEXIBLE)
    found = fit.summary()
    assert found.loc["effect_skew[b]", "lower"] > 0 > found.loc["effect_skew[a]", "lower"]
    apart = fit.sites(arm="b")["estimate"] - fit.sites(arm="a")["estimate"]
    assert fit.contrast("b", "a").loc["effect_sd", "estimate"] == pytest.approx(
        apart.std(), rel=0.3
    )
    fit.report(tmp_path / "report.html")
    fit.save(tmp_path / "fit.nc")
    assert repr(mrdd.load(tmp_path / "fit.nc", data=frame)) == repr(fit)
    with pytest.raises(mrdd.DataError, match="Use by='row'"):
        fit.loo()
