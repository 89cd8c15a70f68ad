"""Each predictive check fires on its own planted fault, and is quiet without it."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pytest

from tests.support import allowing, iv_study, noncompliant, sharp, simulated, trial_study

pytestmark = allowing("The outcome is curved", "ricc assumes", sampler=True)
QUIET = {"seed": 1, "progress": False}


def rd(extra=lambda frame, rng: 0, name="firc2", **design):
    frame = simulated(sites=40, **design)
    frame["outcome"] += extra(frame, np.random.default_rng(7))
    return sharp(frame).fit(name, **QUIET)


def noise(scale):
    return lambda frame, rng: rng.normal(0, scale(frame), len(frame))


def smooth_takeup():
    frame = noncompliant("rd", continuous=True)
    return iv_study(frame.assign(takeup=frame["takeup"] + 0.4 * np.sin(4 * frame["score"])))


FAULTS = {
    "outcome_by_score": lambda: rd(lambda frame, rng: np.sin(4 * frame["score"]) / 3),
    "tails": lambda: rd(lambda frame, rng: 0.3 * rng.standard_t(3, len(frame))),
    "site_slopes": lambda: rd(name="firc1", slope_sd=0.4),
    "spread_by_site": lambda: rd(noise(lambda frame: 0.5 * (frame["site"] % 2))),
    "spread_by_arm": lambda: rd(noise(lambda frame: 0.4 * (frame["score"] < 0))),
    "site_spread": lambda: trial_study(noncompliant(effect_sd=0.6)).fit("ricc", **QUIET),
    "takeup_rates": lambda: iv_study(noncompliant(sites=50, weak_share=0.2)).fit(**QUIET),
    "takeup_by_score": lambda: smooth_takeup().fit(**QUIET),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_planted_fault_is_found(name):
    check = FAULTS[name]().checks()[name]
    assert check.verdict == "warn"
    ax = check.plot().axes[0]
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), check.numbers["observed"])
    ax.figure.savefig(io.BytesIO())
    plt.close("all")


@pytest.mark.parametrize(
    ("fit", "n_checks"),
    [
        (rd, 14),
        (lambda: rd(slope_sd=0.4), 14),
        (lambda: rd(name="meta"), 9),
        (lambda: iv_study(noncompliant("rd", continuous=True)).fit(**QUIET), 14),
        (lambda: trial_study(noncompliant(effect_sd=0, compliance_sd=0)).fit("ricc", **QUIET), 8),
    ],
    ids=["firc2", "firc2 with slopes that vary", "meta", "fuzzy", "ricc"],
)
def test_a_right_model_passes_them_all(fit, n_checks):
    assert list(fit().checks().table["verdict"]) == ["pass"] * n_checks


def test_what_cannot_be_judged_is_skipped(frame):
    frame = frame.assign(outcome=frame["outcome"] > 1, takeup=frame["score"] < 0)
    table = iv_study(frame).fit(**QUIET).checks().table
    assert set(table.index[table["verdict"] != "pass"]) == {
        *("spread_by_site", "spread_by_arm", "tails", "takeup_rates", "takeup_by_score")
    }
    assert "warn" not in set(table["verdict"])
