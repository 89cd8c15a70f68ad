"""Each check of a design fires on its own planted fault, and is quiet without it."""

import io
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import rdrobust

import bayes_mrdd as mrdd
from tests.support import allowing, has_note, iv_study, noncompliant, sharp, simulated, trial_study

pytestmark = allowing("Column .* distinct values")


def warned(study):
    return {name for name, check in study.checks().items() if check.verdict == "warn"}


def sorting(frame):
    """Most of those who just miss the programme and would do well get themselves in."""
    movers = frame["score"].between(0, 0.08) & (frame["outcome"] > frame["outcome"].quantile(0.25))
    return frame.assign(
        score=frame["score"].where(~movers, -frame["score"]), outcome=frame["outcome"] + movers
    )


FAULTS = {
    "density": sorting,
    "binomial": sorting,
    "donut": sorting,
    "balance": lambda f: f.assign(age=f["age"] + (f["score"] < 0)),
    "placebo_cutoffs": lambda f: f.assign(outcome=f["outcome"] + 0.4 * (f["score"] > 0.55)),
    "bandwidth": lambda f: f.assign(outcome=f["outcome"] + 1.5 * f["score"] ** 3),
    "distinct_scores": lambda f: f.assign(score=(f["score"] * 3).round() / 3.1),
    "sites": lambda f: f.query("site < 8"),
}


@pytest.mark.parametrize("name", FAULTS)
def test_rd_faults(name):
    frame = simulated(sites=80)
    checks = [sharp(rows, covariates="age").checks() for rows in (frame, FAULTS[name](frame))]
    assert [each[name].verdict for each in checks] == ["pass", "warn"]
    checks[1][name].plot().savefig(io.BytesIO())
    plt.close("all")


def test_a_trials_balance_and_a_weak_first_stage():
    frame = noncompliant()
    unbalanced = frame.assign(age=frame["age"] + 0.4 * frame["assigned"])
    for make in (trial_study, iv_study):
        assert [warned(make(x, covariates="age")) for x in (frame, unbalanced)] == [
            set(),
            {"balance"},
        ]
    assert warned(iv_study(noncompliant("rd"))) == set()
    assert warned(iv_study(noncompliant("rd", compliance=0.02, compliance_sd=0))) == {"first_stage"}
    assert trial_study(frame).checks()["balance"].verdict == "skipped"


@pytest.mark.slow
def test_at_most_15_of_100_clean_studies_get_any_warning():
    """A quarter each: the usual cutoff, one far in the tail, no window, and an integer score."""

    def study(seed):
        frame = simulated(sites=30, site_size=300 if seed % 4 == 1 else 100, seed=seed)
        if seed % 4 == 1:
            frame = frame.assign(
                outcome=frame["outcome"] - frame["true_effect"] * (frame["score"] < 0)
            )
            return sharp(frame, cutoff=2.8, treated=">", covariates="age")
        if seed % 4 == 3:
            frame = frame.assign(score=np.floor(frame["score"] * 12))
        return sharp(frame, bandwidth=[1, 1, np.inf, 12][seed % 4], covariates="age")

    warnings = [warned(study(seed)) for seed in range(100)]
    assert sum(map(bool, warnings)) <= 15


@pytest.mark.parametrize("cutoff", [-1.5, 3.5])
def test_a_cutoff_far_from_the_median_is_no_sign_of_sorting(cutoff):
    checks = sharp(simulated(sites=200, site_size=500), cutoff=cutoff, bandwidth=np.inf).checks()
    assert (checks["density"].verdict, checks["binomial"].verdict) == ("pass", "pass")


def test_the_mse_bandwidth_is_rdrobusts_and_follows_the_rule_on_ties(frame):
    frame["score"] = frame["score"].round(2)
    theirs = rdrobust.rdbwselect(frame["outcome"], frame["score"], kernel="uniform").bws.iloc[0, 0]
    study = sharp(frame, bandwidth="mse")
    mirrored = sharp(frame.assign(score=-frame["score"]), bandwidth="mse", treated=">")
    assert (*study.bandwidth, *mirrored.bandwidth) == pytest.approx([theirs] * 4)
    assert has_note(study, "rdrobust chose")


def test_a_missing_extra_says_how_to_install_it(frame, monkeypatch):
    for package in ("rddensity", "rdrobust"):
        monkeypatch.setitem(sys.modules, package, None)
    checks = sharp(frame).checks()
    assert (checks["density"].verdict, checks["binomial"].verdict) == ("skipped", "pass")
    assert "pip install rddensity" in checks["density"].message
    with pytest.raises(mrdd.DataError, match="pip install rdrobust"):
        sharp(frame, bandwidth="mse")


def test_the_density_figures_bins_hold_equal_parts_of_a_grid():
    score = np.repeat(np.arange(-300, 300), 7) / 100
    frame = pd.DataFrame({"score": score, "outcome": np.random.default_rng(1).normal(size=4200)})
    check = sharp(frame, site=None).checks()["density"]
    assert check.numbers["estimate"].nunique() == 1
    np.testing.assert_allclose(check.numbers["fitted"], check.numbers["estimate"])
    assert len(check.plot().axes[0].get_legend().texts) == 1


def test_the_figures_of_checks_use_the_labels_and_their_tables_the_names():
    labels = {"outcome": "Reading score", "score": "Pretest", "age": "Age in years"}
    study = sharp(simulated(sites=12, site_size=100), covariates="age", labels=labels)
    checks = study.checks()
    donut, density, balance = (checks[x].plot().axes[0] for x in ("donut", "density", "balance"))
    assert "on Reading score," in " ".join(donut.get_ylabel().split())
    assert density.get_xlabel() == "Pretest minus the cutoff"
    assert [x.get_text() for x in balance.get_xticklabels()] == ["Age in years"]
    assert list(checks["balance"].numbers.index) == ["age"]
    assert "on Reading score," in study.reference("llr").plot.smoothness().axes[0].get_title()
