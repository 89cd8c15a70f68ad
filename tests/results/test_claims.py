"""What a printed result may say, and the checks of a fit against the design alone."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import bayes_mrdd as mrdd
from bayes_mrdd.results import display
from bayes_mrdd.results.checks import Remedies
from bayes_mrdd.results.claims import claimed_precision, claimed_variation
from bayes_mrdd.study.remedies import remedies_for
from tests.support import iv_study, sharp, simulated, study_file, trial_study

QUIET = {"seed": 1, "progress": False}


def words(result):
    return " ".join(repr(result).split())


def spending(seed=0):
    """No effect anywhere, and two huge bills among the treated."""
    rng, site, t = (
        np.random.default_rng(seed),
        np.repeat(np.arange(40), 30),
        np.arange(1200) % 5 == 0,
    )
    y = rng.lognormal(size=1200) * (rng.uniform(size=1200) < 0.6)
    y[[0, 600]] = 150
    return pd.DataFrame({"site": site, "assigned": t, "outcome": y})


def test_false_variation_warns_comes_first_and_names_a_call(tmp_path):
    # The huge bills lie near the cutoff, on the thinner side.
    frame = spending().assign(
        score=np.tile(np.r_[-np.linspace(0.01, 0.9, 6), np.linspace(0.01, 0.9, 24)], 40)
    )
    frame["outcome"] = np.roll(frame["outcome"], 1)
    with pytest.warns(mrdd.MrddWarning) as caught:
        fit = sharp(frame).fit(**QUIET)
    assert fit.prob_effect_sd_above(frame["outcome"].std() / 10) > 0.95
    doubt = str(caught[0].message)
    assert "no clear variation" in doubt
    assert doubt.endswith("Use fit(family='two_part'), or reference('moments').")
    assert words(fit).startswith(f"Reasons for doubt - {doubt}")
    assert words(fit).count(doubt) == 1
    assert "Effects vary" not in words(fit)
    assert fit._repr_html_().index("Reasons for doubt") < fit._repr_html_().index("<table")
    fit.save(tmp_path / "fit.nc")
    assert repr(mrdd.load(tmp_path / "fit.nc")) == repr(fit)


def test_noise_that_is_largest_where_it_counts_is_false_precision():
    frame = simulated(effect_sd=0)
    frame["outcome"] += (
        6 * np.random.default_rng(0).normal(size=len(frame)) * (frame["score"].abs() < 0.1)
    )
    with pytest.warns(mrdd.MrddWarning, match=r"precision rests on.*reference\('llr'\)"):
        sharp(frame, site=None).fit(**QUIET)


def test_a_sound_fit_has_no_doubts():
    fit = sharp(simulated()).fit(**QUIET)
    assert [check.verdict for check in fit._claims] == ["pass"] * 5
    assert words(fit).startswith("Bayesian firc2")
    assert "Effects vary between sites (robust test" in words(fit)


def test_variation_that_only_pooled_slopes_show_gets_a_note_and_no_warning():
    studies = (
        sharp(simulated(sites=60, site_size=40, effect_sd=0.4, slope_sd=0, seed=x))
        for x in range(20)
    )
    study = next(
        x
        for x in studies
        if x._assignment.robust().p > 0.2 and x._assignment.robust().p_with_shared_slopes() < 1e-3
    )
    assert any("slopes being alike" in note for note in study.fit(**QUIET).notes)


def test_each_way_to_overclaim_is_caught():
    clean, odd = (
        trial_study(x)._assignment.robust().moments.design_based
        for x in (mrdd.simulate.trial(effect_sd=0.3, seed=1), spending())
    )
    z = np.random.default_rng(0).normal(size=1000)
    assert (
        "allows no more" in claimed_variation(2 + z / 10, True, 0.01, "gaussian", clean, "").message
    )
    assert (
        "times as uncertain"
        in claimed_variation(abs(z) / 10, False, 0.5, "gaussian", odd, "").message
    )
    assert claimed_variation(abs(z) / 10, False, 0.5, "site", odd, "").verdict == "pass"
    far = clean.effect + clean.se * (4 + z)
    assert "more than chance" in claimed_precision(far, 0, True, clean, Remedies()).message
    # Inside the design's 99% interval, but too far from an estimate that uses the same rows.
    near = clean.effect + clean.se * (2 + 0.9 * z)
    assert "more than chance" in claimed_precision(near, 0, True, clean, Remedies()).message
    sharper = clean.effect + 0.6 * clean.least_se * z
    verdicts = [claimed_precision(sharper, 0, x, clean, Remedies()).verdict for x in (True, False)]
    assert verdicts == ["warn", "pass"]


@pytest.mark.slow
def test_shuffled_hospital_spending_is_never_quietly_trusted():
    india = pd.read_csv(study_file("iv_india.csv"))
    for seed in range(3):
        shuffle = np.random.default_rng(seed).permutation
        data = india.assign(y=india.groupby("village")["spending"].transform(shuffle))
        study = mrdd.Trial(data, outcome="y", assigned="assigned", site="village")
        with pytest.warns(mrdd.MrddWarning, match="cross-site SD.*two_part"):
            assert "no clear evidence that effects vary" in words(study.fit(**QUIET))


@pytest.mark.parametrize(
    ("outcome", "used", "noise", "tails"),
    [
        (spending()["outcome"], "gaussian", "two_part", "two_part"),
        (spending()["outcome"] - 1, "gaussian", "Use reference", "Use reference"),
        (spending()["outcome"], "two_part", "Use reference", "Use reference"),
        (spending()["outcome"] > 0, "gaussian", "bernoulli", "bernoulli"),
        (np.tan(np.linspace(-1.5, 1.5, 99)), "gaussian", "'site'", "student_t"),
    ],
)
def test_advice_names_only_what_the_outcome_allows(outcome, used, noise, tails):
    rows = np.arange(len(outcome))
    frame = pd.DataFrame({"outcome": outcome, "assigned": rows % 2, "site": rows // 2 % 10})
    advice = remedies_for(trial_study(frame)._assignment, SimpleNamespace(name="firc", noise=used))
    assert noise in advice.noise
    assert tails in advice.tails


def test_with_takeup_the_advice_is_moments_and_a_model_of_assignment():
    study = iv_study(spending().eval("takeup = assigned or index % 7 == 0"))
    assert remedies_for(study._assignment, study._choose(None, "gaussian", None)).noise == (
        "Use reference('moments'). For the effect of assignment alone, Trial also offers "
        "fit(family='two_part')."
    )


def test_a_refused_family_names_one_that_works():
    with pytest.raises(mrdd.DataError, match="one value.*family='two_part'"):
        trial_study(spending()).priors(family="student_t")


def test_an_sd_of_zero_is_not_called_variation():
    found = sharp(simulated(effect_sd=0, slope_sd=0, seed=2)).reference("meta")
    assert found.summary().loc["effect_sd", "estimate"] == 0
    assert "no clear evidence that effects vary" in words(found)
    assert "Effects vary" not in words(found)


@pytest.mark.parametrize(("upper", "shown"), [(0.01, "0.01"), (-0.004, "-0.004"), (0, "0.0")])
def test_a_limit_near_zero_keeps_its_side(upper, shown):
    row = pd.Series({"estimate": -4.5, "se": 2.3, "lower": -9.0, "upper": upper})
    assert display.with_interval(row) == f"-4.5 (95% interval -9.0 to {shown})"


def with_false_jump(effect):
    frame = simulated(sites=30, effect=effect, effect_sd=0)
    at = frame.query("0 < score < 1")["score"].median()
    return sharp(frame.assign(outcome=frame["outcome"] + 3 * (frame["score"] > at)))


def test_the_report_has_no_doubt_that_print_leaves_out(tmp_path):
    found = with_false_jump(effect=0.5).reference("firc1")
    assert "jumps where nothing should happen" in words(found).partition("firc1 by REML")[0]
    found.report(tmp_path / "report.html")
    box = (tmp_path / "report.html").read_text().split('class="doubts">')[1].split("</div>")[0]
    assert box.count("<li>") == len(found._doubts())


def test_a_slight_fault_stays_among_the_checks():
    study = with_false_jump(effect=100)
    assert study.checks()["placebo_cutoffs"].verdict == "warn"
    assert "nothing should happen" not in words(study.reference("firc1"))


def test_a_pass_gives_its_level_and_the_size_that_it_saw():
    message = sharp(simulated()).checks()["placebo_cutoffs"].message
    assert message.startswith("There is no clear evidence, at the 1% level,")
    assert "at the cutoff itself" in message


def test_a_model_may_differ_from_moments_where_small_sites_lose_much_by_their_own_lines():
    turkey = pd.read_csv(study_file("rd_turkey.csv"))
    rule = {"running": "margin", "cutoff": 0, "treated": ">="}
    fit = mrdd.SharpRD(turkey, outcome="women_hs", site="province", **rule).fit(**QUIET)
    assert fit.checks()["claimed_precision"].verdict == "pass"
    assert "blocks or pairs" not in words(fit)
