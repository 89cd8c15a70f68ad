"""Every value that R gives on the real data; tests/known/README.md has the sources."""

import math
from functools import cache

import pandas as pd
import pytest
from pytest import approx  # noqa: PT013

import bayes_mrdd as mrdd
from tests.support import has_note, known_answers, real_rd, study_file

KNOWN = known_answers("sharp_rd")
pytestmark = pytest.mark.filterwarnings("ignore:Only 3 sites", "ignore:This estimator uses")
study = cache(real_rd)


def each_case_with(*keys):
    """Each case with each of these keys that it has."""
    pairs = [(case, key) for case in KNOWN for key in keys if key in KNOWN[case]]
    return pytest.mark.parametrize(("case", "key"), pairs)


def exactly(value):
    return approx(value, rel=1e-8, abs=0)


@each_case_with("n", "n_treated", "n_sites")
def test_sample(case, key):
    assert getattr(study(case), key) == KNOWN[case][key]


@pytest.mark.parametrize(
    ("case", "vcov"),
    [(case, key[3:]) for case in KNOWN for key in KNOWN[case]["llr"] if key.startswith("se_")],
)
def test_llr(case, vcov):
    known, estimate = KNOWN[case]["llr"], study(case).reference("llr", vcov=vcov)
    effect = estimate.summary().loc["effect"]
    assert effect["estimate"] == exactly(known["effect"])
    assert effect["se"] == exactly(known[f"se_{vcov}"])
    assert estimate.df == exactly(known["df_cr2"] if vcov == "cr2" else estimate.n_sites - 1)


@each_case_with("firc1", "firc1_ml", "firc2", "firc3")
def test_firc(case, key):
    known = KNOWN[case][key]
    estimate = study(case).reference(key[:5], method="ml" if "ml" in key else "reml")
    summary = estimate.summary()
    found = {**summary["estimate"], "se": summary.loc["effect", "se"]}
    for name in ("effect", "se", "effect_sd", "sigma"):
        assert found[name] == approx(known[name], abs=1e-3 * known["se"]), name
    assert estimate.deviance == approx(known["deviance"], abs=1e-3)
    assert estimate.boundary == known["boundary"]


@each_case_with("firc1_q", "meta_q")
def test_q_test_and_interval(case, key):
    known, estimate = KNOWN[case][key], study(case).reference(key.removesuffix("_q"))
    q, df, p = estimate.heterogeneity
    assert (q, df, p) == (exactly(known["Q"]), known["n_sites"] - 1, exactly(known["p"]))
    lower, upper = estimate.summary().loc["effect_sd", ["lower", "upper"]]
    assert math.isnan(upper) == has_note(estimate, "is empty") == known["empty"]
    if not known["empty"]:
        assert (lower, upper) == (exactly(known["lower"]), exactly(known["upper"]))


@each_case_with("meta")
def test_meta_by_dersimonian_laird(case, key):
    known, estimate = KNOWN[case][key], study(case).reference("meta")
    summary = estimate.summary()
    assert estimate.n_sites == known["n_sites"]
    assert list(summary.loc["effect"][:2]) == [exactly(known["effect"]), exactly(known["se"])]
    assert summary.loc["effect_sd", "estimate"] == exactly(known["effect_sd"])


@each_case_with("meta_reml")
def test_meta_by_reml(case, key):
    known = KNOWN[case][key]
    summary = study(case).reference("meta", method="reml", interval="q_profile").summary()
    effect, sd = summary.loc["effect"], summary.loc["effect_sd"].fillna(0)
    found = [effect["estimate"], effect["se"], sd["estimate"], sd["lower"], sd["upper"]]
    expected = [known["effect"], known["se"], known["effect_sd"], *known["q_profile"]]
    assert found == approx(expected, abs=1e-3 * known["se"])


@pytest.mark.parametrize("method", ["dl", "reml", "ml"])
def test_teacher_expectancy_studies(method):
    """Raudenbush (1984)."""
    known = known_answers("meta")
    frame = pd.read_csv(study_file(known["data"]))
    frame = frame.assign(se=frame["vi"] ** 0.5, row=frame.index)
    studies = mrdd.SiteEstimates(frame, estimate="yi", se="se", site="row")
    estimate = studies.reference(method=method, interval="q_profile")
    summary = estimate.summary()
    found = {
        "effect": summary.loc["effect", "estimate"],
        "se": summary.loc["effect", "se"],
        "effect_var": summary.loc["effect_var", "estimate"],
        "Q": estimate.heterogeneity.q,
    }
    assert found == approx(known[method], abs=1e-6)
    assert list(summary.loc["effect_var"][2:]) == approx(known["q_profile_var"], abs=1e-6)
