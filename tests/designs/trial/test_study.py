"""Whole analyses of trials, and their awkward inputs."""

import io
import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayes_mrdd as mrdd
from tests.support import allowing, assert_same_posterior, has_note, study_file, trial_study

QUIET = {"seed": 1, "progress": False}
ESTIMANDS = ["fp_person", "fp_site", "sp_person", "sp_site"]


def simulated(**changes):
    return mrdd.simulate.trial(**{"sites": 15, "effect_sd": 0.3, "seed": 1} | changes)


def test_star_agrees_with_the_classical_estimators():
    study = mrdd.Trial(study_file("star.csv"), outcome="math", assigned="small", site="school")
    results = {name: study.reference(name) for name in ("ML-FIRC", "DB-FP-person")}
    table = mrdd.compare({"Bayes": study.fit(**QUIET), **results})
    for estimand, name, share in (("sp_site", "ML-FIRC", 0.25), ("fp_person", "DB-FP-person", 0.5)):
        ours, theirs = table.loc[estimand].loc["Bayes"], table.loc[estimand].loc[name]
        assert ours["estimate"] == pytest.approx(theirs["estimate"], abs=share * theirs["se"])


def test_thornton():
    frame = mrdd.datasets.thornton()
    means = frame.groupby("any")["got"].mean()
    assert means[1] - means[0] == pytest.approx(0.4506, abs=5e-5)
    study = mrdd.Trial(frame, outcome="got", assigned="any", site="villnum")
    arms = frame.dropna(subset=["got", "any"]).groupby("villnum")["any"].nunique()
    assert has_note(study, "one arm only: " + ", ".join(map(str, arms.index[arms == 1])))
    fit = study.fit(**QUIET)
    fixed = study.reference("FE-Het").summary().loc["effect"]
    assert fit.summary().loc["fp_person", "estimate"] == pytest.approx(fixed["estimate"], abs=0.02)


@pytest.mark.parametrize(
    ("name", "block"), [("firc", None), ("firc", "block"), ("rirc", None), ("ricc", "block")]
)
def test_a_large_study_agrees_with_reml(name, block):
    varies = name != "ricc"
    frame = simulated(sites=100, blocks=3, effect_sd=0.3 * varies, sigma_treated=1.3)
    frame["urban"] = frame["site"] % 2
    frame["outcome"] += varies * frame["urban"] * (2 + frame["assigned"])
    study = trial_study(frame, block=block, covariates="pretest", moderators=["urban"] * varies)
    fit, reml = study.fit(name, **QUIET), study.reference(f"ML-{name.upper()}")
    shared = reml.summary().index.intersection(fit.summary().index)
    shared = shared.drop(["share_negative", "sp_site"], errors="ignore")
    pairs = (fit.summary().loc[shared], reml.summary().loc[shared]), (fit.sites(), reml.sites())
    for ours, theirs in pairs:
        assert (abs(ours["estimate"] - theirs["estimate"]) < 0.5 * ours["se"]).all()
        assert (ours["se"] / theirs["se"]).dropna().between(0.85, 1.15).all()
    assert set(ESTIMANDS) < set(fit.summary().index)
    if varies:
        row = fit.summary().loc["moderator_effect[urban]"]
        assert row["estimate"] == pytest.approx(1, abs=3 * row["se"])
        assert fit.summary().loc["sp_site", "se"] > 1.3 * fit.summary().loc["effect", "se"]


# Here effects are linear in log size, and the checks see some of what a line in size leaves.
@allowing("The sites' effects have heavier tails", "Effects are smaller in the less precise")
def test_where_size_and_effect_are_related_firc_says_so_and_the_moderator_mends_it():
    frame = simulated(sites=150, site_size=40, size_spread=0.9, size_correlation=0.8)
    true = {
        "fp_person": frame["true_effect"].mean(),
        "fp_site": frame.groupby("site")["true_effect"].first().mean(),
    }
    with pytest.warns(mrdd.MrddWarning, match="differ by more than chance|less precise sites"):
        plain = trial_study(frame).fit(**QUIET)
    assert has_note(plain, "differ by more than chance")
    assert has_note(plain, "smaller in the less precise sites", "site_effects='flexible'")
    fit = trial_study(frame, size_moderator=True).fit(**QUIET)
    assert has_note(plain, "related to their size")
    assert not has_note(fit, "related to their size")
    summary = fit.summary()
    for name, value in true.items():
        assert summary.loc[name, "estimate"] == pytest.approx(value, abs=2.5 * summary["se"][name])
    lean = plain.summary().loc["fp_site", "estimate"] - summary.loc["fp_site", "estimate"]
    assert lean > summary.loc["fp_site", "se"]
    assert summary.loc["sp_person", "estimate"] > summary.loc["sp_site", "upper"]


def test_ricc_warns_if_effects_vary_and_has_no_effect_sd():
    with pytest.warns(mrdd.MrddWarning, match="ricc assumes one effect"):
        fit = trial_study(simulated()).fit("ricc", **QUIET)
    assert "over the people in this study" in " ".join(fit.describe().split())
    for call in (fit.plot.effect_sd, lambda: fit.prob_effect_sd_above(1)):
        with pytest.raises(mrdd.DataError, match="'ricc' has no effect_sd"):
            call()


@pytest.mark.parametrize("name", ["firc", "rirc"])
def test_units_do_not_matter_to_a_fit(name):
    frame = simulated()
    moved = frame.assign(outcome=1e9 + 1e3 * frame["outcome"], pretest=1e3 + frame["pretest"] / 1e6)
    found, expected = (
        trial_study(rows, covariates="pretest").fit(name, **QUIET).idata.posterior
        for rows in (moved, frame)
    )
    for variable in (*ESTIMANDS, "effect_sd", "sigma_treated", "site_effect"):
        assert_same_posterior(found[variable] / 1e3, expected[variable])


@settings(max_examples=6)
@given(seed=st.integers(0, 100), unit=st.sampled_from([1, -1e6, 1e-6]), swap=st.booleans())
def test_order_labels_units_and_which_arm_is_called_treated_do_not_matter(seed, unit, swap):
    frame = simulated(site_size=30, sigma_treated=1.2, treated_share=0.4)
    moved = frame.sample(frac=1, random_state=seed).assign(
        site=lambda rows: (rows["site"] * 7 % 17).map("school {}".format),
        outcome=lambda rows: unit * (rows["outcome"] + 1e3),
        assigned=lambda rows: (rows["assigned"] ^ int(swap)).map({0: "no", 1: "yes"}),
    )
    expected, found = (trial_study(x, covariates="pretest").estimators() for x in (frame, moved))
    scaled = found[["estimate", "se"]] / [-unit if swap else unit, abs(unit)]
    pd.testing.assert_frame_equal(scaled, expected[["estimate", "se"]], rtol=1e-5)


def test_blocks_with_one_arm_go_by_name_and_labels_may_recur():
    frame = simulated(blocks=2)
    frame = frame.query("assigned == 1 or (site != 3 and (site != 5 or block == 0))").copy()
    frame["block"] = frame["block"].map({0: "girls", 1: "boys"})
    frame.loc[0, "block"] = None
    study = trial_study(frame, block="block")
    assert (study.n_sites, study.n_blocks) == (14, 27)
    assert has_note(study, "Dropped 3 blocks", "'3/boys', '3/girls', '5/boys'")
    assert has_note(study, "Dropped 1 site with no block that has both arms: 3")
    assert has_note(study, "Dropped 1 row", "'block': 1")
    table = study.estimators()
    assert table["estimate"].isna().tolist() == table["note"].str.startswith("RIRC").tolist()
    ax = study.plot.estimators().axes[0]
    np.testing.assert_array_equal(ax.lines[0].get_xdata(), table["estimate"])
    ax.figure.savefig(io.BytesIO())
    plt.close("all")


def test_matched_pairs():
    frame = simulated(site_size=10, size_spread=0, blocks=8).groupby(["site", "block", "assigned"])
    pairs = frame.head(1)
    gaps = pairs.pivot(index=["site", "block"], columns="assigned", values="outcome").diff(axis=1)[
        1
    ]
    study = trial_study(pairs, block="block")
    for estimate in (study.reference(singletons="hybrid"), study.reference("FE")):
        found = estimate.summary().loc["effect"]
        assert (found["estimate"], found["se"]) == pytest.approx((gaps.mean(), gaps.sem()))
        assert estimate.df == len(gaps) - 1
    assert study.estimators()["se"].isna().sum() == 5
    assert has_note(study.reference("ML-FIRC"), "one unit in every arm")


def test_moderators_leave_the_plain_estimators_alone():
    frame = simulated()
    plain, moderated = (trial_study(frame, size_moderator=x) for x in (False, True))
    changed = plain.estimators()["estimate"] != moderated.estimators()["estimate"]
    assert {name for _, name in changed.index[changed]} == {"ML-RIRC", "ML-FIRC"}
    assert has_note(moderated.reference("FE"), "leaves them out")
    assert (moderated.reference("FE").heterogeneity.df, moderated.reference("meta").df) == (14, 13)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda f: f.assign(assigned=f["site"] % 2), {}, "0 have both treated and control"),
        (lambda f: f.assign(assigned=f["assigned"] * 2), {}, "must hold 0/1"),
        (lambda f: f.assign(outcome=f["site"]), {}, "constant within every site"),
        (lambda f: f.assign(x=f["block"]), {"covariates": "x", "block": "block"}, "every block"),
        (lambda f: f.assign(x=f["assigned"]), {"covariates": "x"}, "collinear"),
        (lambda f: f, {"block": "blok"}, "Did you mean 'block'"),
        (lambda f: f, {"size_moderator": "yes"}, "True or False"),
        (lambda f: f.groupby(["site", "assigned"]).head(4), {"size_moderator": True}, "site size"),
        (lambda f: f.assign(outcome=f["outcome"] * f["assigned"]), {}, "never varies.*control"),
        (lambda f: f, {"block": "block"}, "RIRC has no sensible form"),
    ],
)
def test_bad_input_names_its_cause(change, options, message):
    with pytest.raises(mrdd.DataError, match=message):
        trial_study(change(simulated(blocks=2)), **options).reference("ML-RIRC")


def test_one_site_of_two_people_gets_no_advice_that_is_then_refused():
    frame = mrdd.simulate.trial(sites=12, seed=1)
    pair = frame.query("site == 0").groupby("assigned").head(1)
    study = trial_study(pd.concat([pair, frame.query("site > 0")]))
    note = study.estimators().loc[("fp_person", "DB-FP-person"), "note"]
    assert "hybrid" not in note
    for remedy in re.findall("'(FE[^']*)'", note):
        assert np.isfinite(study.reference(remedy).summary().loc["effect", "se"])
    assert "reference('FE" in note
