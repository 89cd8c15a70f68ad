"""The robust test and `moments`, against dense arithmetic, other estimators and simulation."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg

import bayes_mrdd as mrdd
from bayes_mrdd.reference.within_site import WithinSiteFits
from tests.support import (
    SIMULATED,
    has_note,
    iv_study,
    noncompliant,
    sharp,
    simulated,
    study_file,
    trial_study,
    with_hours,
)
from tests.sweeps import SEEDS

RD = simulated(sites=12, site_size=70, slope_sd=0.3).query("abs(score) < 1")
RD = RD.assign(score=np.random.default_rng(0).uniform(-1, 1, len(RD)))
RD["outcome"] += (RD["score"] < 0) * np.sin(RD["site"])
ROOMS = noncompliant("rd", sites=12, site_size=48, clusters=4, cluster_sd=0.4, assign="tracked")
TRIAL = noncompliant(sites=12, site_size=40, effect_sd=0.8).eval("block = age > 10")
STUDIES = {
    "rd": (sharp, RD, {}),
    "rd classrooms": (sharp, ROOMS, {"cluster": "cluster"}),
    "trial": (trial_study, TRIAL, {"block": "block"}),
    "trial classrooms": (trial_study, ROOMS, {"cluster": "cluster"}),
    "iv": (iv_study, TRIAL, {"covariates": "age", "moderators": "size"}),
    "fuzzy classrooms": (iv_study, ROOMS, {"cluster": "cluster", "order": 2}),
}


def made(name):
    kind, frame, arguments = STUDIES[name]
    return kind(frame, **arguments)


def dense(site):
    """A site's estimate, weight, CR2 variance and its df, from rows-by-rows matrices."""
    t, y = site["assigned"].to_numpy(), site["outcome"].to_numpy()
    lines = [site["score"], site["score"] * t] if "score" in site else []
    blocks = np.eye(len(y))[pd.factorize(site.get("block", site["site"]))[0]]
    x = np.column_stack([t, *lines, blocks[:, blocks.any(axis=0)]])
    a, rest = np.linalg.pinv(x)[0], np.eye(len(y)) - x @ np.linalg.pinv(x)
    unit = pd.factorize(site["cluster"])[0] if "cluster" in site else np.arange(len(y))
    owns = [unit == k for k in np.unique(unit)]
    p = np.array([a[k] @ linalg.inv(linalg.sqrtm(rest[np.ix_(k, k)])) @ rest[k] for k in owns])
    df = np.trace(p @ p.T) ** 2 / ((p @ p.T) ** 2).sum()
    return a @ y, 1 / (a @ a), ((p @ y) ** 2).sum(), df


@pytest.mark.parametrize("name", list(STUDIES)[:4])
def test_moments_follow_their_formulas(name):
    study = made(name)
    b, w, v, df = np.transpose([dense(x) for _, x in study.rows().groupby("site", observed=True)])
    mean, found = w @ b / w.sum(), study.reference("moments")
    excess = w @ (b - mean) ** 2 - w * (1 - w / w.sum()) @ v
    variance = max(excess, 0) / (w.sum() - w @ w / w.sum())
    estimates = found.summary()["estimate"]
    assert (estimates["effect"], estimates["effect_var"]) == pytest.approx(
        (mean, variance), rel=1e-8
    )
    own = found.sites(robust=True)[["robust_raw", "robust_se", "weight"]]
    np.testing.assert_allclose(own.T, [b, np.sqrt(v), w / w.sum()], rtol=1e-7)
    np.testing.assert_allclose(
        WithinSiteFits.of(study._assignment.kept.rows, study._assignment.kept.rows.terms).df,
        df,
        rtol=1e-7,
    )


def test_the_mean_is_least_squares_with_cr2_as_checked_against_r():
    trial, iv = trial_study(TRIAL, block="block", covariates="age"), made("iv")
    for ours, theirs in (
        (trial.reference("moments"), trial.reference("FE-Club")),
        (iv.reference("moments"), iv.reference("b_fixed", vcov="cr2")),
    ):
        rows = theirs.summary().filter(regex="effect", axis=0)
        pd.testing.assert_frame_equal(ours.summary().loc[rows.index], rows, rtol=1e-8)


def test_full_compliance_gives_the_trials_result():
    ours = iv_study(TRIAL.eval("takeup = 2 * assigned")).reference("moments")
    theirs = trial_study(TRIAL).reference("moments")
    assert ours.heterogeneity.robust_p == theirs.heterogeneity.robust_p
    rows = ["effect", "effect_sd"]
    pd.testing.assert_frame_equal(2 * ours.summary().loc[rows], theirs.summary().loc[rows])


@pytest.mark.parametrize("seed", range(3))
def test_the_p_value_is_that_of_flipping_every_row(seed):
    rng, site, t = np.random.default_rng(seed), np.repeat(np.arange(15), 80), np.arange(1200) % 2
    y = rng.lognormal(size=1200) * (1 + site / 5) + t * rng.normal(0, 0.5, 15)[site]
    e = (y - t * (y[t == 1].mean() - y[t == 0].mean())).reshape(15, 80)
    terms = (e - e.mean(axis=1, keepdims=True)) * (2 * t[:80] - 1)
    flipped = (terms * rng.choice([-1, 1], (5000, 15, 80))).sum(axis=2) * math.sqrt(80 / 79)
    expected = np.mean(flipped.var(axis=1) >= terms.sum(axis=1).var())
    study = trial_study(pd.DataFrame({"outcome": y, "assigned": t, "site": site}))
    assert study.reference("moments").heterogeneity.robust_p == pytest.approx(expected, abs=0.04)


@given(name=st.sampled_from(list(STUDIES)), seed=SEEDS, unit=st.sampled_from([1e-6, -1.0, 1e6]))
def test_order_labels_units_and_mirroring_change_nothing(name, seed, unit):
    (kind, frame, arguments), rng = STUDIES[name], np.random.default_rng(seed)
    other = frame.sample(frac=1, random_state=rng)
    other = other.assign(
        outcome=unit * (other["outcome"] + 9), site=rng.permutation(12)[other["site"]]
    )
    if kind is not trial_study and "score" in frame:
        other, arguments = (
            other.assign(score=-3 * other["score"]),
            arguments | {"treated": ">", "bandwidth": 3},
        )
    before, after = made(name).reference("moments"), kind(other, **arguments).reference("moments")
    assert after.heterogeneity.robust_p == before.heterogeneity.robust_p
    np.testing.assert_allclose(
        after.summary().loc["effect_sd"], abs(unit) * before.summary().loc["effect_sd"], rtol=1e-5
    )


@pytest.mark.filterwarnings("ignore::bayes_mrdd.SamplerWarning")
def test_noisy_sites_fool_q_and_not_the_robust_test():
    rejected = []
    for seed in range(100):
        rng = np.random.default_rng(seed)
        site = np.repeat(np.arange(20), rng.integers(10, 120, 20))
        y = rng.lognormal(0, 1.2, len(site)) * rng.lognormal(0, 0.7, 20)[site]
        frame = pd.DataFrame({"site": site, "outcome": y, "score": rng.uniform(-1, 1, len(y))})
        test = sharp(frame).reference("moments").heterogeneity
        rejected.append([test.p < 0.05, test.robust_p < 0.05])
    by_q, robustly = np.mean(rejected, axis=0)
    assert robustly <= 0.075 < by_q


@pytest.mark.parametrize("clusters", [3, 4])
def test_it_finds_variation_with_few_clusters_a_site(clusters):
    design = {"sites": 60, "clusters": clusters, "cluster_sd": 0.1, "assign": "clusters"}
    frame = mrdd.simulate.trial(**design, effect_sd=0.6, seed=1)
    found = trial_study(frame, cluster="cluster").reference("moments")
    lower, upper = found.summary().loc["effect_sd", ["lower", "upper"]]
    assert found.heterogeneity.robust_p < 0.01
    assert 0 < lower < 0.6 < upper


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_sites_with_barely_the_rows_for_lines_break_nothing():
    rng, site = np.random.default_rng(0), np.repeat(np.arange(3000), 6)
    score = rng.uniform(0.01, 1, len(site)) ** 4 * np.tile([-1, -1, -1, 1, 1, 1], 3000)
    frame = pd.DataFrame({"site": site, "score": score, "outcome": rng.normal(size=len(site))})
    moments = sharp(frame)._assignment.robust().moments
    assert np.isfinite(moments.design_based.test.draws).all()
    assert moments.design_based.test.p > 0.01


def test_stars_schools_vary_until_its_classrooms_are_named():
    star, design = study_file("iv_star.csv"), {"outcome": "math_k", "assigned": "small_k"}
    unnamed, named = (
        mrdd.Trial(star, **design, site="school", cluster=x).reference("moments")
        for x in (None, "classroom")
    )
    assert "Effects vary between sites (robust test" in " ".join(unnamed.describe().split())
    assert named.heterogeneity.robust_p > 0.05


def test_the_tuple_is_still_the_q_test_and_every_result_has_the_robust_one():
    study = made("rd")
    q, df, p = test = study.reference("firc2").heterogeneity
    assert (q, df, p) == (test.q, test.df, test.p)
    assert pickle.loads(pickle.dumps(test)).robust_p == test.robust_p
    assert "robust_p" in repr(test)
    for name in ("firc1", "llr", "meta"):
        assert study.reference(name).heterogeneity.robust_p == test.robust_p


def test_a_study_without_residuals_says_so():
    rowless = sharp(mrdd.summarise(mrdd.SharpRD, RD, **SIMULATED))
    found = rowless.reference("firc2")
    assert math.isnan(found.heterogeneity.robust_p)
    assert "no individuals' rows" in " ".join(found.describe().split())
    with pytest.raises(mrdd.DataError, match="needs residuals"):
        rowless.reference("moments")
    pairs = trial_study(TRIAL.groupby(["site", "assigned"]).head(1)).reference("moments")
    assert "effect_sd" not in pairs.summary().index
    assert has_note(pairs, "no effect_sd", "residuals")


def test_sites_that_it_cannot_use_are_counted():
    one_sided = RD[(RD["site"] != 3) | (RD["score"] > 0)]
    study = sharp(one_sided)
    found, all_sites = study.reference("moments"), study.reference("firc2").sites(robust=True)
    assert (found.n_sites, found.n) == (11, (one_sided["site"] != 3).sum())
    assert has_note(found, "Moments leaves out 1 site")
    assert all_sites.loc[3, "weight"] == 0
    assert all_sites["weight"].sum() == pytest.approx(1)


def test_what_it_is_not_for_is_refused():
    with pytest.raises(mrdd.DataError, match=r"needs site=.*'llr'"):
        sharp(RD, site=None).reference("moments")
    with pytest.raises(mrdd.DataError, match="several kinds"):
        iv_study(with_hours(noncompliant()), takeup=["takeup", "hours"]).reference("moments")
    weak = iv_study(noncompliant(compliance=0.02, compliance_sd=0.01, site_size=40))
    with pytest.warns(mrdd.MrddWarning, match="instrument is weak"):
        weak.reference("moments")
