"""R's values and published ones, with clusters and without sites."""

import pandas as pd
import pytest
from pytest import approx  # noqa: PT013
from rdrobust import rdrobust
from rdrobust.datasets import rdrobust_RDsenate

import bayes_mrdd as mrdd
from bayes_mrdd.reference.reml import fit_reml
from tests.support import HOUSE, known_answers, noncompliant, study_file

KNOWN = known_answers("nesting")
KINDERGARTEN = {"outcome": "math_k", "assigned": "small_k"}
FIRST_GRADE = {"outcome": "math_g1", "assigned": "small_k", "takeup": "small_g1"}
TURKEY = {"outcome": "women_hs", "running": "margin", "cutoff": 0, "treated": ">="}


def star(kind=mrdd.Trial, columns=KINDERGARTEN, **nesting):
    return kind(study_file("iv_star.csv"), **columns, **nesting)


def turkey(**nesting):
    return mrdd.SharpRD(study_file("rd_turkey.csv"), **TURKEY, bandwidth=17.239, **nesting)


def house():
    return mrdd.SharpRD(mrdd.datasets.house(), **HOUSE, cluster="district")


def numbers(estimate):
    summary = estimate.summary()
    found = {"se": summary.loc["effect", "se"], "df": estimate.df, "deviance": estimate.deviance}
    return {**summary["estimate"], **found}


def assert_as_mixed_model(found, known):
    for name, value in known.items():
        assert found[name] == approx(value, abs=1e-3 * (1 if name == "deviance" else known["se"]))


@pytest.mark.parametrize(("case", "cluster"), [("star_without", None), ("star_with", "classroom")])
def test_star_with_one_residual_variance_matches_lme4(case, cluster):
    rows = star(site="school", cluster=cluster)._assignment.kept.rows
    found = fit_reml(rows.regression())
    effect = {"effect": found.coefficients[0], "se": found.se[0]}
    assert_as_mixed_model(vars(found) | found.others | effect, KNOWN[case])


def test_mixed_models_match_lme4_and_nlme():
    assert_as_mixed_model(numbers(house().reference("firc1")), KNOWN["house_firc1"])
    pooled = star(cluster="classroom").reference("pooled")
    assert_as_mixed_model(numbers(pooled), KNOWN["star_pooled"])


SANDWICHES = {
    "star_fe": lambda: star(site="school", cluster="classroom").reference("FE"),
    "star_no_sites": lambda: star(cluster="classroom").reference(),
    "star_iv_no_sites": lambda: star(mrdd.TrialIV, FIRST_GRADE, cluster="classroom").reference(),
    "star_iv_classical": lambda: star(mrdd.TrialIV, FIRST_GRADE).reference(vcov="classical"),
    "turkey_hc2": lambda: turkey().reference(kernel="triangular"),
    "turkey_by_province": lambda: turkey(cluster="province").reference(),
    "house_llr": lambda: house().reference("llr", vcov="cluster"),
}


@pytest.mark.parametrize("case", SANDWICHES)
def test_standard_errors_and_their_degrees_of_freedom_match_r(case):
    found = numbers(SANDWICHES[case]())
    assert {name: found[name] for name in KNOWN[case]} == approx(KNOWN[case], rel=1e-7)


def test_published_single_site_rds():
    def published(study):
        found = numbers(study.reference("llr", kernel="triangular", vcov="nn"))
        return found["effect"], found["se"]

    # Cattaneo, Idrobo and Titiunik (2020); Calonico, Cattaneo, Farrell and Titiunik (2017).
    assert published(turkey()) == approx((3.020, 1.427), abs=6e-4)
    senate, design = (
        pd.DataFrame(rdrobust_RDsenate()),
        TURKEY | {"outcome": "vote", "bandwidth": 17.708},
    )
    assert published(mrdd.SharpRD(senate, **design)) == approx((7.416, 1.460), abs=6e-4)
    by_state = mrdd.SharpRD(senate, **design, site="state").reference("llr", kernel="triangular")
    assert numbers(by_state)["effect"] == approx(6.721, abs=6e-4)


@pytest.mark.parametrize("bandwidth", [10, 25, 100])
def test_kenyas_two_streams_are_confounded_though_some_pupils_are_in_the_wrong_one(bandwidth):
    rule = {"running": "percentile", "cutoff": 50, "treated": "<=", "bandwidth": bandwidth}
    columns = {"outcome": "total_z", "site": "school", "cluster": "lowstream"}
    with pytest.warns(mrdd.MrddWarning, match="only combined_sd is known"):
        study = mrdd.SharpRD(study_file("rd_kenya_tracking.csv"), **columns, **rule)
    assert "effect_sd" not in study.reference("firc1").summary().index


@pytest.mark.parametrize("kernel", ["triangular", "epanechnikov", "uniform"])
def test_a_fuzzy_rd_with_a_kernel_matches_rdrobust(kernel):
    rows = noncompliant("rd", sites=1, site_size=900)
    columns = {"outcome": "outcome", "running": "score", "takeup": "takeup"}
    study = mrdd.FuzzyRD(rows, **columns, cutoff=0, treated="<", bandwidth=0.7)
    found = numbers(study.reference(kernel=kernel, vcov="nn"))
    theirs = rdrobust(rows["outcome"], rows["score"], fuzzy=rows["takeup"], h=0.7, kernel=kernel)
    assert found["effect"] == approx(theirs.coef.iloc[0, 0], rel=1e-8)
    # Our neighbours are compared net of the fitted lines, and rdrobust's as they are.
    assert found["se"] == approx(theirs.se.iloc[0, 0], rel=1e-3)
