"""Lost outcomes: the boundaries, Lee's bounds, and loss at a cutoff."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayes_mrdd as mrdd
from bayes_mrdd.reference.attrition import BOUNDARIES
from bayes_mrdd.reference.jumps import plain_jump
from tests.support import iv_study, noncompliant, sharp, simulated, simulated_latent, trial_study

TABLE = pd.read_csv(Path(__file__).parents[1] / "known" / "wwc_attrition.csv", index_col=0)


def check(frame, **changes):
    return mrdd.Trial(frame, outcome="y", assigned="t", **changes).checks()["attrition"]


def losing(control, treated, n=2000):
    """Two arms of `n`, of which these percentages have no outcome."""
    y = np.random.default_rng(1).normal(size=(2, n))
    for arm, percent in enumerate((control, treated)):
        y[arm, : round(n * percent / 100)] = np.nan
    return pd.DataFrame({"y": y.ravel(), "t": np.repeat([0, 1], n)})


@pytest.mark.parametrize("boundary", ["cautious", "optimistic"])
def test_verdicts_on_both_sides_of_each_boundary(boundary):
    for overall, limit in TABLE[boundary][6:].items():
        for gap, found in (
            [(0, "high")] if np.isnan(limit) else [(limit, "low"), (limit + 0.1, "high")]
        ):
            gap *= (-1) ** overall
            seen = check(losing(overall - gap / 2, overall + gap / 2))
            assert f"{found} by the {boundary} boundary" in seen.message, (overall, gap)
            assert (seen.verdict == "warn") == ("high by the cautious" in seen.message)
            assert seen.numbers["estimate"]["differential"] == pytest.approx(gap)
    np.testing.assert_array_equal(BOUNDARIES[boundary], TABLE[boundary].dropna())
    assert "allows none" in check(losing(70, 70)).message
    assert check(losing(70, 70)).serious


def test_lees_bounds_by_hand():
    """Controls keep 6 of 10, with a mean of 3.5. The treated keep 8, and so lose two more."""
    y = [1, 2, 3, 4, 5, 6, *[None] * 4, 2, 3, 5, 7, 8, 9, 12, 20, None, None]
    frame = pd.DataFrame({"y": y, "t": [0] * 10 + [1] * 10})
    lower, upper = (2 + 3 + 5 + 7 + 8 + 9) / 6 - 3.5, (5 + 7 + 8 + 9 + 12 + 20) / 6 - 3.5
    found = check(frame).numbers["estimate"]
    assert list(found[:4]) == pytest.approx([40, 20, 30, -20])
    assert list(found[-2:]) == pytest.approx([lower, upper])
    swapped = check(frame.assign(t=1 - frame["t"])).numbers["estimate"]
    assert list(swapped[-2:]) == pytest.approx([-upper, -lower])
    # Half of 12 controls are kept, so 5.5 of 11 treated rows count.
    more = pd.concat([frame, pd.DataFrame({"y": [None, None, 30.0], "t": [0, 0, 1]})])
    assert check(more).numbers["estimate"]["lee_lower"] == pytest.approx((25 + 9 / 2) / 5.5 - 3.5)


@pytest.mark.parametrize("extreme", [True, False])
def test_lees_bounds_hold_the_truth_under_selective_loss(extreme):
    """Controls with low outcomes leave. At its extreme, the truth lies on the upper bound."""
    rng, found, naive = np.random.default_rng(2), [], []
    for _ in range(200):
        site = np.repeat(np.arange(10), 100)
        t = rng.random(1000) < np.linspace(0.25, 0.75, 10)[site]
        y = rng.normal(size=1000) + 0.1 * site
        seen = t | (y + (not extreme) * rng.normal(size=1000) > -0.5)
        frame = pd.DataFrame({"y": np.where(seen, y + 0.3 * t, np.nan), "t": t, "site": site})
        study = mrdd.Trial(frame, outcome="y", assigned="t", site="site")
        found.append(study.checks()["attrition"].numbers[-2:].to_numpy())
        naive.append(plain_jump(study._assignment.kept.rows))
    (lower, _), (upper, se) = np.transpose(found, (1, 2, 0))
    assert np.mean(naive) < 0.15
    assert np.mean((lower < 0.3) & (upper + 1.96 * se > 0.3)) > 0.94
    assert upper.mean() == pytest.approx(0.3, abs=0.015) if extreme else upper.mean() > 0.35
    assert 0.9 < se.mean() / upper.std() < 1.3


def test_a_site_that_assigns_and_loses_more_is_no_difference_between_arms():
    each = [losing(40, 40, 100), losing(40, 40, 100).query("t == 1"), losing(0, 0, 100)]
    frame = pd.concat([x.assign(site=site) for x, site in zip(each, "aab", strict=True)])
    assert check(frame).numbers["estimate"]["differential"] == pytest.approx(20 / 3)
    found = check(frame, site="site")
    assert found.numbers["estimate"]["differential"] == pytest.approx(0, abs=1e-9)
    assert "120 of 500 assigned rows. With each arm weighted" in found.message


def test_rows_that_lack_a_label_or_a_covariate_are_lost_and_unassigned_ones_are_not():
    frame = noncompliant().astype({"site": float, "assigned": float})
    frame.loc[:9, "site"], frame.loc[10:29, "age"], frame.loc[30:59, "assigned"] = [np.nan] * 3
    frame["stratum"] = frame.index % 2
    for study in (
        iv_study(frame, covariates="age"),
        trial_study(frame, covariates="age", block="stratum"),
    ):
        assert f"30 of {len(frame) - 30:,} assigned" in study.checks()["attrition"].message
    assert "No assigned row was lost" in check(losing(0, 0)).message


@pytest.mark.parametrize("bandwidth", [1, None])
def test_loss_is_judged_at_the_cutoff(bandwidth):
    frame = simulated(sites=40, site_size=500)
    chance, draw = (
        0.25 - 0.1 * frame["score"].clip(-2, 2),
        np.random.default_rng(3).random(len(frame)),
    )
    for jump in (0, 0.15):
        lost = draw < chance + jump * (frame["score"] < 0)
        study = sharp(frame.assign(outcome=frame["outcome"].mask(lost)), bandwidth=bandwidth)
        found = study.checks()["attrition"]
        estimate, se = found.numbers.loc["differential"]
        assert abs(estimate - 100 * jump) < 3 * se < 15 / 2
        assert found.numbers["estimate"]["control"] == pytest.approx(25, abs=3)
        assert (found.verdict, found.serious) == (("warn", True) if jump else ("pass", False))
        assert (found.message in study.reference("llr")._doubts()) == bool(jump)


def test_loss_at_the_cutoff_is_that_of_two_lines(frame):
    frame["outcome"] = frame["outcome"].mask(np.random.default_rng(4).random(len(frame)) < 0.2)
    window = frame[frame["score"].abs() < 1]
    ends = [
        100 * np.polyfit(side["score"], side["outcome"].isna(), 1)[1]
        for _, side in window.groupby(window["score"] < 0)
    ]
    found = sharp(frame, site=None).checks()["attrition"].numbers["estimate"]
    assert list(found[:3]) == pytest.approx([*ends, np.mean(ends)])


@pytest.mark.parametrize("design", ["mrd", "hrd"])
def test_loss_in_a_latent_rd(design):
    frame, _, arguments = simulated_latent(design, sites=150, site_size=30)
    whole = mrdd.LatentRD(frame, **arguments).rows()
    lost = np.random.default_rng(5).random(len(frame)) < 0.1 + 0.3 * whole["assigned"]
    study = mrdd.LatentRD(frame.assign(outcome=frame["outcome"].mask(lost)), **arguments)
    estimate, se = study.checks()["attrition"].numbers.loc["differential"]
    assert abs(estimate - 30) < 3 * se < 25
