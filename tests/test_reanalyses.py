"""Each reanalysis reproduces its published figure, and what it says of its output is true."""

import pytest

from tests.notebooks import (
    NOTEBOOKS,
    assert_stored_clean,
    holds,
    mean,
    row,
    run_cells,
    warnings_of,
)
from tests.support import use_study_files

REANALYSES = {path.stem[2:]: path for path in sorted(NOTEBOOKS.glob("reanalyses/*.ipynb"))}


@pytest.mark.parametrize("name", REANALYSES)
def test_a_reanalysis_is_stored_with_clean_output(name):
    assert_stored_clean(REANALYSES[name])


@pytest.mark.docs
def test_tracking(monkeypatch):
    use_study_files(monkeypatch)
    x = run_cells(REANALYSES["tracking"])
    assert list(x.published.loc["plain"].round(3)[:2]) == [0.140, 0.078]
    # The published 0.175 has 12 more pupils.
    assert list(x.published.loc["adjusted"].round(3)) == [0.173, 0.077, 5281 - 12]
    assert mean(x.trial) == pytest.approx(0.18, abs=0.015)
    assert "Missing values removed" in str(x.trial)
    assert all(holds(y, 0) for y in (x.naive, x.classes, x.robust))
    assert mean(x.naive, "effect_sd") == pytest.approx(0.28, abs=0.02)
    assert "claimed_variation" in warnings_of(x.naive)
    assert 2 * mean(x.fit, "cluster_sd") ** 2 > mean(x.classes, "combined_sd") ** 2 / 2
    assert mean(x.fit, "cluster_sd") == pytest.approx(0.185, abs=0.015)
    assert row(x.fit, "effect_sd")["lower"] < 0.03
    assert max(x.outside[0]) <= 3
    assert "tails" in warnings_of(x.fit)


@pytest.mark.docs
def test_probation(monkeypatch):
    use_study_files(monkeypatch)
    x = run_cells(REANALYSES["probation"])
    assert (*x.published.round(3), len(x.near)) == (0.233, 0.026, 11_258)
    assert {name for name, y in x.checks.items() if y.verdict == "warn"} == {"sites", "binomial"}
    assert "exactly at the cutoff" in x.checks["binomial"].message
    assert 0.2 < mean(x.fit, "fp_site") < 0.23
    assert holds(x.fit, 0.233, "fp_site")
    assert 0.03 < row(x.fit, "fp_site")["se"] == pytest.approx(row(x.robust)["se"], rel=0.1)
    assert x.outside[0][0] <= 3
    att, stricter = (y for _, y in x.answers.iterrows())
    assert [att["lower"], att["upper"]] == pytest.approx([0, 0.42], abs=0.05)
    assert 0 < stricter["lower"] < stricter["estimate"] == pytest.approx(0.22, abs=0.02)


@pytest.mark.docs
def test_star():
    x = run_cells(REANALYSES["star"])
    printed = x.published.loc[["effect[small]", "effect[aide]"], ["estimate", "se"]].round(2)
    assert printed.to_numpy().tolist() == [[13.90, 2.45], [0.31, 2.27]]
    assert mean(x.fit, "effect[small]") == pytest.approx(15, abs=1)
    assert holds(x.fit, 0, "effect[aide]")
    assert row(x.fit, "effect[small]")["se"] > 1.5 * 2.45
    assert all(row(x.table[y], "effect[small]")["lower"] > 0 for y in x.labels)
    assert x.by_lunch.xs("1 - 0", level=1)["p"].min() > 0.2
    assert x.naive.heterogeneity.robust_p < 0.01 < 0.2 < x.named.heterogeneity.robust_p
    assert x.outside[0][1] > 10 > 4 > x.outside[1][1]
    assert mean(x.mended) == pytest.approx(mean(x.named), abs=1)
    assert row(x.mended, "effect_sd")["upper"] > mean(x.mended)


@pytest.mark.docs
def test_awards(monkeypatch):
    use_study_files(monkeypatch)
    x = run_cells(REANALYSES["awards"])
    assert (round(x.f, 3), round(x.found.params[x.upper_half], 3)) == (5.746, 0.110)
    assert x.cohort["school"].nunique() == 39
    assert mean(x.logistic) < mean(x.fit) == pytest.approx(0.08, abs=0.01)
    assert holds(x.fit, 0)
    assert holds(x.logistic, 0)
    assert x.outside == [[0]]
    assert x.impossible > 0.2
    assert "claimed_differences" in warnings_of(x.moderated)
    by_model, robust = (y.effects(by="sex").loc["girls - boys"] for y in (x.moderated, x.robust))
    assert robust["lower"] < 0 < min(robust["estimate"], by_model["lower"])


@pytest.mark.docs
def test_mortgages():
    x = run_cells(REANALYSES["mortgages"])
    assert list(x.published.round(3)) == [0.170, 0.178]
    assert holds(x.fit, 0.17)
    assert [mean(x.fit), mean(x.fit, "compliance")] == pytest.approx([0.16, -0.15], abs=0.015)
    assert x.fit.heterogeneity.robust_p > 0.2
    assert x.outside[0][1] > 4 > x.outside[1][1]
    assert x.jumps["estimate"][:3].is_monotonic_increasing
    assert holds(x.stages["a spline within 24"], 0)
