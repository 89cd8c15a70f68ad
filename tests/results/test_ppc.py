"""Figures of posterior predictive checks show a fault where there is one, and only there."""

import numpy as np
import pytest

import bayes_mrdd as mrdd
from tests.notebooks import outside
from tests.support import allowing, iv_study, noncompliant, sharp, simulated, trial_study

# These tests are of the figures, whatever a fit says of its own claims.
pytestmark = allowing("The outcome is curved", "The model finds", "The model's mean", sampler=True)
QUICK = {"draws": 300, "tune": 200, "chains": 2, "seed": 1, "progress": False}


def points(ax):
    return np.sort(np.concatenate([line.get_ydata() for line in ax.lines[:2]]))


@pytest.fixture(scope="module")
def fit():
    return sharp(simulated(sites=20, site_size=200)).fit(**QUICK)


def test_the_points_by_site_are_the_sites_own_statistics(fit):
    rows = simulated(sites=20, site_size=200).query("abs(score) < 1")
    arms = rows.groupby(["site", rows["score"] < 0])["outcome"].mean().unstack()
    left = rows["outcome"] - rows.groupby(["site", rows["score"] < 0])["outcome"].transform("mean")
    expected = (
        rows.groupby("site")["outcome"].mean(),
        left.groupby(rows["site"]).std(),
        (arms[True] - arms[False]).dropna(),
    )
    for ax, own in zip(fit.plot.ppc("site").axes, expected, strict=True):
        np.testing.assert_allclose(points(ax), np.sort(own))


@pytest.mark.slow
def test_a_comparison_group_is_kept_apart_from_the_controls():
    rows = simulated(sites=20, site_size=100, comparison=0.4)
    rows["outcome"] += 50 * rows["comparison"]
    design = {"outcome": "outcome", "running": "score", "site": "site", "cutoff": 0, "treated": "<"}
    fit = mrdd.SharpRD(rows, comparison="comparison", **design).fit("extrapolation", **QUICK)
    means, _, sds = (points(ax) for ax in fit.plot.ppc("score").axes)
    assert [(means < 5).sum(), (means > 45).sum()] == [16, 8]
    _, within, differences = (points(ax) for ax in fit.plot.ppc("site").axes)
    assert max(*sds, *within, *abs(differences)) < 5
    assert "Comparison group" in [ax.get_title() for ax in fit.plot.ppc("arm").axes]


@pytest.mark.slow
def test_a_right_model_leaves_few_points_outside(fit):
    for by in ("site", "score"):
        assert max(outside(fit.plot.ppc(by, level=0.99))) <= 3
    assert [ax.get_title() for ax in fit.plot.ppc("arm").axes[:2]] == ["Control", "Treated"]


@pytest.mark.slow
def test_curvature_shows_by_score_and_unequal_noise_by_site():
    frame = simulated(sites=20, site_size=400, bend=1.5)
    frame["outcome"] += (frame["site"] < 6) * np.random.default_rng(4).normal(0, 0.8, len(frame))
    wrong = sharp(frame).fit(**QUICK)
    assert outside(wrong.plot.ppc("score"))[0] >= 5
    assert outside(wrong.plot.ppc("site"))[1] >= 12


@pytest.mark.slow
def test_take_up_is_checked_by_its_shares():
    frame = noncompliant()
    (ax,) = iv_study(frame).fit(**QUICK).plot.ppc("arm", response="takeup").axes
    np.testing.assert_allclose(points(ax), np.sort(frame.groupby("assigned")["takeup"].mean()))


def test_what_cannot_be_drawn_is_refused_by_name(fit):
    trial = trial_study(mrdd.simulate.trial(sites=12, seed=1), site=None).fit(**QUICK)
    for result, arguments, message in (
        (trial, {"by": "score"}, "no score"),
        (trial, {"by": "site"}, "site="),
        (fit, {"by": "school"}, "by must"),
        (fit, {"response": "age"}, "response must"),
        (fit, {"draws": 3}, "draws"),
    ):
        with pytest.raises(mrdd.DataError, match=message):
            result.plot.ppc(**arguments)
