"""Sites, clusters, both or neither, in the four designs that take them."""

from functools import cache, partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings

import bayes_mrdd as mrdd
from tests.support import has_note, iv_study, sharp, simulated_latent, trial_study
from tests.sweeps import SEEDS

QUIET = {"seed": 1, "progress": False}
IV = {"site_size": 120, "eagerness_icc": 0.1}
# Each design's generator, its study, and a reference that fits the sites' variation.
DESIGNS = {
    "sharp": (partial(mrdd.simulate.sharp_rd, site_size=250, sigma=0.8), sharp, "firc1"),
    "trial": (mrdd.simulate.trial, trial_study, "ML-FIRC"),
    "fuzzy": (partial(mrdd.simulate.noncompliance, "rd", **IV), iv_study, "b"),
    "trial_iv": (partial(mrdd.simulate.noncompliance, **IV), iv_study, "b"),
}
NESTINGS = {
    "both": {"cluster": "cluster"},
    "clusters": {"cluster": "cluster", "site": None},
    "neither": {"site": None},
}
each_design = pytest.mark.parametrize("design", DESIGNS)


@cache
def classrooms(design, **changes):
    made = {"sites": 30, "clusters": 4, "cluster_sd": 0.4, "assign": "tracked", "effect_sd": 0}
    return DESIGNS[design][0](**made | {"effect": 0.4, "seed": 1} | changes)


def study(design, frame=None, nesting="both", **changes):
    frame = classrooms(design) if frame is None else frame
    return DESIGNS[design][1](frame, **NESTINGS[nesting] | changes)


def covers(row, truth):
    return abs(row["estimate"] - truth) < 3 * row["se"]


def warned(holder):
    return [name for name, check in holder.checks().items() if check.verdict == "warn"]


@each_design
def test_classrooms_pass_for_variation_until_they_are_named(design):
    name = DESIGNS[design][2]
    frame = classrooms(design, site_size=400)
    unnamed, named = (study(design, frame, cluster=x).reference(name) for x in (None, "cluster"))
    assert unnamed.heterogeneity.p < 0.01 < named.heterogeneity.p
    assert "such as classrooms, count" in " ".join(unnamed.describe().split())
    assert "such as classrooms" not in " ".join(named.describe().split())
    assert named.summary().loc["cluster_sd", "estimate"] == pytest.approx(0.42, abs=0.1)


@pytest.mark.slow
@each_design
@pytest.mark.parametrize("nesting", NESTINGS)
# This site's straight lines are among the 1% that look bent.
@pytest.mark.filterwarnings("ignore:The outcome is curved")
def test_a_fit_is_checked_drawn_reported_and_saved(design, nesting, tmp_path):
    one = {
        "sites": 1,
        "site_size": 2400,
        "clusters": 240,  # With 60, a sandwich SE is itself too noisy to compare.
        "cluster_sd": 0.4 * (nesting != "neither"),
    }
    one |= {"eagerness_icc": 0} if nesting == "neither" and DESIGNS[design][2] == "b" else {}
    made = study(design, None if nesting == "both" else classrooms(design, **one), nesting)
    fit = made.fit(**QUIET)
    counterpart = fit._source.study.reference(**fit._source.counterpart)
    summary, classical = fit.summary(), counterpart.summary().loc["effect"]
    assert covers(summary.loc["effect"], 0.4)
    assert summary.loc["effect", "estimate"] == pytest.approx(
        classical["estimate"], abs=classical["se"] / 2
    )
    assert summary.loc["effect", "se"] == pytest.approx(classical["se"], rel=0.2)
    assert ("effect_sd" in summary.index) == (nesting == "both")
    assert nesting == "neither" or covers(summary.loc["cluster_sd"], 0.42)
    # Of some fifteen checks at 1%, one warns by chance in every few studies. Two see the same bend.
    assert len({x.replace("bend", "bandwidth") for x in warned(fit) + warned(made)}) <= 1
    fit.report(tmp_path / "report.html")
    fit.save(tmp_path / "fit.nc")
    assert repr(mrdd.load(tmp_path / "fit.nc")) == repr(fit)
    for new_sites in (False, True):
        drawn = fit.posterior_predictive(20, new_sites=new_sites)["posterior_predictive"]["outcome"]
        assert drawn.values.std() == pytest.approx(made.rows()["outcome"].std(), rel=0.1)
    if nesting == "both":
        assert np.isfinite(
            fit.log_likelihood("site", 8)["log_likelihood"].to_dataset().to_array()
        ).all()
    for ask in () if nesting == "both" else (fit.sites, fit.plot.forest, fit.influence, fit.loo):
        with pytest.raises(mrdd.DataError, match="needs site="):
            ask()
    plt.close("all")


@each_design
@pytest.mark.parametrize("sites", [1, 30])
def test_whole_clusters_set_the_degrees_of_freedom(design, sites):
    frame = classrooms(
        design, sites=sites, clusters=80 if sites == 1 else 8, site_size=400, assign="clusters"
    )
    made = study(design, frame, "both" if sites > 1 else "clusters")
    estimate = made.reference({"sharp": "llr", "trial": "FE"}.get(design, "b_fixed"))
    assert 2 < estimate.df < made.n_clusters
    assert covers(estimate.summary().loc["effect"], 0.4)
    assert not warned(made)


@each_design
@settings(max_examples=3)
@given(seed=SEEDS)
def test_order_labels_and_units_change_nothing(design, seed):
    frame, name = classrooms(design), DESIGNS[design][2]
    changed = frame.sample(frac=1, random_state=seed).eval("outcome = 1e6 + 1000 * outcome")
    changed["cluster"] = [f"room {(x + seed) % 4}" for x in changed["cluster"]]
    first, second = (study(design, x).reference(name) for x in (frame, changed))
    rows = ["effect", "effect_sd", "cluster_sd"]
    pd.testing.assert_frame_equal(
        first.summary().loc[rows], second.summary().loc[rows] / 1000, atol=1e-4
    )
    assert first.heterogeneity == pytest.approx(second.heterogeneity, rel=1e-3)


@each_design
def test_one_cluster_an_arm_gives_no_cross_site_sd(design):
    with pytest.warns(mrdd.MrddWarning, match="cannot be told from the sites' effects"):
        made = study(design, classrooms(design, clusters=2))
    estimate = made.reference(DESIGNS[design][2])
    assert estimate.heterogeneity is None
    assert not {"effect_sd", "cluster_sd", "new_site_effect"} & set(estimate.summary().index)
    assert estimate.summary().loc["combined_sd", "estimate"] > 0.3


@each_design
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("cluster = site // 3", "span the sites"),
        ("cluster = site", "Each site has one cluster"),
        ("cluster = index", "a cluster of its own|has .* different values"),
        ("outcome = cluster % 7", "the same throughout each cluster"),
    ],
)
def test_clusters_that_cannot_be_are_refused(design, change, message):
    with pytest.raises(mrdd.DataError, match=message):
        study(design, classrooms(design).eval(change))


@each_design
def test_a_cluster_in_two_sites_is_pointed_out_and_a_missing_one_counted(design):
    frame = classrooms(design)
    with pytest.warns(mrdd.MrddWarning, match="A cluster cannot span sites"):
        study(design, frame.assign(cluster=frame["cluster"].replace(5, 1)))
    made = study(design, frame.assign(cluster=frame["cluster"].mask(frame.index < 7)))
    assert has_note(made, "7 rows", "'cluster'")


def test_studies_without_rows_say_why_they_need_sites_and_no_clusters():
    columns = {"outcome": "outcome", "assigned": "assigned"}
    with pytest.raises(mrdd.DataError, match="cluster= needs the rows"):
        mrdd.summarise(mrdd.Trial, classrooms("trial"), **columns, site="site", cluster="cluster")
    with pytest.raises(mrdd.DataError, match="site="):
        mrdd.summarise(mrdd.Trial, classrooms("trial"), **columns)


def test_llr_does_not_quietly_cluster_on_few_sites():
    made = sharp(classrooms("sharp", sites=5, cluster_sd=0))
    assert "HC2" in made.reference("llr").estimator
    assert has_note(made.reference("llr"), "holds for these 5 sites")
    with pytest.warns(mrdd.MrddWarning, match="clustered on them"):
        made.reference("llr", vcov="cr2")


def test_scores_that_belong_to_classrooms_suggest_cluster_and_not_sorting():
    with pytest.warns(mrdd.MrddWarning, match="name those with cluster="):
        made = sharp(classrooms("sharp", clusters=8, assign="clusters"))
    assert not {"density", "binomial"} & set(warned(made))


def test_whole_clusters_may_take_part_or_not():
    frame = classrooms("trial_iv", eagerness_icc=1.0, sites=1, site_size=1600, clusters=80)
    made = study("trial_iv", frame, "clusters")
    bayes, classical = (x.summary().loc["effect"] for x in (made.fit(**QUIET), made.reference()))
    assert bayes["estimate"] == pytest.approx(classical["estimate"], abs=classical["se"] / 2)
    assert bayes["se"] == pytest.approx(classical["se"], rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["bernoulli", "student_t"])
@pytest.mark.parametrize("nesting", NESTINGS)
def test_other_families_agree_with_the_gaussian(family, nesting):
    frame = classrooms("trial", cluster_sd=0.4 * (nesting != "neither"))
    frame = frame.eval("outcome = outcome > 0") if family == "bernoulli" else frame
    made = study("trial", frame, nesting)
    fit = made.fit(family=family, **QUIET)
    other, gaussian = (x.summary().loc["effect"] for x in (fit, made.fit(**QUIET)))
    assert other["estimate"] == pytest.approx(gaussian["estimate"], abs=gaussian["se"] / 2)
    assert other["se"] == pytest.approx(gaussian["se"], rel=0.2)
    assert not warned(fit)


@pytest.mark.slow
def test_a_latent_rd_needs_no_sites(tmp_path):
    alike = dict.fromkeys(["site_ability_sd", "intercept_sd", "residual_effect_sd"], 0)
    frame, truth, arguments = simulated_latent(sites=1, site_size=1500, items=10, **alike)
    made = mrdd.LatentRD(frame, **arguments | {"site": None})
    results = made.fit("2pl", **QUIET), made.reference("mhrm", **QUIET)
    bayes, mhrm = (x.parameters() for x in results)
    assert list(bayes.index) == ["intercept", "within_slope", "ate", "effect_within_slope", "sigma"]
    assert (abs(bayes["estimate"] - mhrm["estimate"]) < 0.3 * mhrm["se"]).all()
    np.testing.assert_allclose(bayes["se"], mhrm["se"], rtol=0.15)
    for result in results:
        assert covers(result.summary().loc["effect"], truth.estimands["effect"])
        assert "effect_sd" not in result.summary().index
        assert np.corrcoef(result.abilities()["estimate"], frame["true_ability"])[0, 1] > 0.8
        result.save(tmp_path / "result.nc")
        assert repr(mrdd.load(tmp_path / "result.nc")) == repr(result)
    results[1].report(tmp_path / "report.html")
    assert (
        results[0].posterior_predictive(4, new_sites=True)["posterior_predictive"]["outcome"].std()
        > 0
    )
    with pytest.raises(mrdd.DataError, match="HRD.*needs site="):
        mrdd.LatentRD(frame, **arguments | {"site": None, "design": "hrd"})


@pytest.mark.slow
def test_generators_make_their_own_studies():
    made = {"sites": 1, "clusters": 30, "site_size": 600, "cluster_sd": 0.3, "assign": "clusters"}
    run = partial(mrdd.simulate.run, mrdd.simulate.trial, replicates=3, workers=1, progress=False)
    assert run([made | {"effect_sd": 0}], "pooled").summary()["width"].item() > 0.4
    with pytest.raises(mrdd.DataError, match="effect_sd=0"):
        run([made], "pooled")
