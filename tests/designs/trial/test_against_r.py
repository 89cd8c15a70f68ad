from functools import cache

import numpy as np
import pandas as pd
import pytest

import bayes_mrdd as mrdd
from tests.support import has_note, known_answers, study_file

KNOWN = known_answers("trials_star")
CASES = KNOWN["cases"] | KNOWN["extra_cases"]
WHOLE = [case for case in CASES if case != "singletons"]


@cache
def study_of(case):
    frame = pd.read_csv(study_file("star.csv")).eval("group = school // 4")
    if case == "singletons":
        frame = frame.dropna(subset="math")
        later = frame.duplicated(["school", "small"]) & (frame["small"] == 1)
        frame = frame[~later | (frame["school"] % 5 > 0)]
    return mrdd.Trial(
        frame,
        outcome="math",
        assigned="small",
        block="school",
        site="group" if case.startswith("nested") else "school",
        covariates=CASES[case]["covariates"],
    )


@pytest.mark.parametrize("case", WHOLE)
def test_the_sample(case):
    study = study_of(case)
    for name in ("n", "n_treated", "n_blocks", "n_sites"):
        assert getattr(study, name) == CASES[case][name]
    assert has_note(study, "(13 rows) with one arm only: 14.")


@pytest.mark.parametrize(
    ("case", "name"), [(case, name) for case in WHOLE for name in CASES[case]["estimators"]]
)
def test_every_estimator(case, name):
    known, estimate = CASES[case]["estimators"][name], study_of(case).reference(name)
    known, summary = known | known.get("exact", {}), estimate.summary()
    assert estimate.estimand == known["estimand"].lower().replace("-", "_")
    row = study_of(case).estimators().loc[estimate.estimand].loc[name]
    np.testing.assert_array_equal(row.iloc[:4].astype(float), summary.loc["effect"])
    found = dict(row) | {"reml_loglik": -(estimate.deviance or 0) / 2} | dict(summary["estimate"])
    ours = {"tau": "effect_sd", "sd_intercept": "intercept_sd", "corr": "correlation"}
    for key, value in known.items():
        if isinstance(value, int | float) and key != "nlme_df":
            tolerance = 1e-4 if name.startswith("ML") and key != "reml_loglik" else 1e-8
            assert found[ours.get(key, key)] == pytest.approx(value, rel=tolerance), key


@pytest.mark.parametrize("case", WHOLE)
def test_cross_site_variation(case):
    study, known = study_of(case), CASES[case]["cross_site"]
    meta, exact = study.reference("meta"), known["exact"]
    assert meta.heterogeneity == pytest.approx((exact["Q"], exact["df"], exact["p"]), 1e-4, 0)
    assert meta.summary().loc["effect_sd", "estimate"] == pytest.approx(exact["tau"], rel=1e-6)
    sites = meta.sites()
    assert np.average(sites["raw"], weights=sites["raw_se"] ** -2) == pytest.approx(exact["mean"])
    for interval, limits in (("q", exact), ("q_profile", known["q_profile"])):
        for level in (90, 95):
            summary = study.reference("ML-FIRC", interval=interval).summary(level / 100)
            found = summary.loc["effect_sd", ["lower", "upper"]]
            np.testing.assert_allclose(found, limits[f"ci{level}"], rtol=1e-5)


def test_arms_of_one_unit():
    study, known = study_of("singletons"), CASES["singletons"]
    assert (study.n, study.n_sites) == (known["n"], known["n_sites"])
    with pytest.warns(mrdd.MrddWarning, match=f"one unit in {known['n_singleton_sites']} sites"):
        results = {"DB-FP-person": study.reference(singletons="missing")}
    results["DB-FP-person-hybrid"] = study.reference(singletons="hybrid")
    for name, values in known["estimators"].items():
        found = (results.get(name) or study.reference(name)).summary().loc["effect"]
        expected = np.array([values["estimate"], values["se"]], dtype=float)
        np.testing.assert_allclose(found[["estimate", "se"]], expected, rtol=1e-8)
    assert "FE-inter-site" in study.estimators().loc["fp_site"].loc["DB-FP-site", "note"]
