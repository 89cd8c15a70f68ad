import numpy as np
import pytest

from bayes_mrdd.study.bandwidth import OneSidedLines
from tests.support import has_note, sharp, simulated


@pytest.mark.parametrize("decimals", [2, 5])
def test_running_sums_equal_one_regression_a_row(decimals):
    rng = np.random.default_rng(1)
    distance, outcome = rng.uniform(size=200).round(decimals), rng.normal(size=200)
    expected = 0
    for at, y in zip(distance, outcome, strict=True):
        if at <= np.median(distance):
            used = (distance > at) & (distance < at + 0.255)
            expected += (y - np.polyval(np.polyfit(distance[used], outcome[used], 1), at)) ** 2
    assert OneSidedLines(distance, outcome).squared_error(0.255) == pytest.approx(expected)


def test_curvature_narrows_the_bandwidth_and_removes_its_bias():
    straight = simulated(sites=60, effect_sd=0)
    bent = straight.assign(outcome=straight["outcome"] + np.sin(3 * straight["score"]))
    wide, narrow = (sharp(frame, bandwidth="cv") for frame in (straight, bent))
    assert narrow.bandwidth[0] < wide.bandwidth[0] / 2
    assert has_note(narrow, "Cross-validation chose", "cover too rarely")
    lower, upper = narrow.reference("llr").summary().loc["effect", ["lower", "upper"]]
    assert lower < 0.5 < upper


def test_the_choice_ignores_units_direction_and_site_intercepts(frame):
    moved = frame.assign(score=-100 * frame["score"], outcome=frame["outcome"] + 9 * frame["site"])
    found = sharp(moved, treated=">", bandwidth="cv").bandwidth[0]
    assert found == pytest.approx(100 * sharp(frame, bandwidth="cv").bandwidth[0])
