"""Month of birth as the score. The births are simulated, 100 on every day."""

import numpy as np
import pandas as pd
import pytest

import bayes_mrdd as mrdd

DAYS = pd.date_range("2009-09-01", "2010-08-31").repeat(100)
BIRTHS = pd.DataFrame({"day": DAYS, "outcome": np.random.default_rng(0).normal(size=len(DAYS))})
BIRTHS = BIRTHS.assign(text=DAYS.strftime("%Y-%m"), period=DAYS.to_period("M"))
BIRTHS = BIRTHS.assign(number=(DAYS.month - 3 + 6) % 12 - 6)


def study(running, cutoff, treated=">=", births=BIRTHS):
    rule = {"running": running, "cutoff": cutoff, "treated": treated, "bandwidth": 400}
    return mrdd.SharpRD(births, outcome="outcome", **rule)


@pytest.mark.parametrize("running", ["day", "text", "period"])
@pytest.mark.parametrize("cutoff", ["2010-03", pd.Period("2010-03"), np.datetime64("2010-03")])
def test_a_month_lies_wholly_on_one_side(running, cutoff):
    month = BIRTHS["number"]
    expected = {">=": month >= 0, ">": month > 0, "<": month < 0, "at-or-below": month <= 0}
    for treated, rows in expected.items():
        assert study(running, cutoff, treated).n_treated == rows.sum()


@pytest.mark.parametrize(("running", "cutoff"), [("number", 0), ("text", "2010-03")])
def test_a_short_february_is_not_sorting_but_births_put_off_to_march_are(running, cutoff):
    assert study(running, cutoff).checks()["binomial"].verdict == "pass"
    moved = BIRTHS.copy()
    late = moved["day"].between("2010-02-24", "2010-02-28")
    moved.loc[late, ["number", "text"]] = 0, "2010-03"
    assert study(running, cutoff, births=moved).checks()["binomial"].verdict == "warn"


def test_an_alarm_that_rests_on_ties_says_so():
    rng = np.random.default_rng(0)
    score = np.r_[rng.uniform(-1, 1, 4000), np.zeros(100)]
    heaped = pd.DataFrame({"x": score, "outcome": rng.normal(size=4100)})
    assert (
        "rests on the 100 rows exactly at"
        in study("x", 0, births=heaped).checks()["binomial"].message
    )
    heaped["x"] = np.where((score > -0.05) & (score < 0), -score, score)
    check = study("x", 0, births=heaped).checks()["binomial"]
    assert (check.verdict, "rests on" in check.message) == ("warn", False)
