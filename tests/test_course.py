"""Each lesson runs with its solutions, and what it says of its output is true."""

import re
import warnings

import matplotlib.pyplot as plt
import nbformat
import numpy as np
import pytest

from tests.notebooks import (
    NOTEBOOKS,
    assert_stored_clean,
    holds,
    mean,
    row,
    run_cells,
    warnings_of,
    width,
)
from tests.support import use_study_files

LESSONS = sorted(NOTEBOOKS.glob("course/*.ipynb"))


@pytest.fixture
def run(monkeypatch):
    monkeypatch.syspath_prepend(NOTEBOOKS / "course")

    def run(number):
        if number == 6:
            use_study_files(monkeypatch)
        with plt.rc_context(), warnings.catch_warnings():
            import lessons  # noqa: F401

            return run_cells(LESSONS[number - 1], may_diverge=number == 2)

    return run


@pytest.mark.parametrize("path", LESSONS, ids=lambda path: path.stem)
def test_a_lesson_is_stored_with_clean_output_and_a_solution_for_each_exercise(path):
    cells = nbformat.read(path, 4).cells
    assert_stored_clean(path)
    exercises = "".join(x.source for x in cells).partition("## Exercises")[2].partition("## Sol")[0]
    solutions = sum("hide-cell" in x.metadata.get("tags", []) for x in cells)
    assert len(re.findall(r"^\d\. ", exercises, re.MULTILINE)) == solutions > 1


@pytest.mark.docs
def test_one_site(run):
    x = run(1)
    for result in x.results.values():
        assert mean(result) == pytest.approx(43, abs=0.7)
    assert not warnings_of(x.study)
    assert warnings_of(x.fit) <= {"spread_by_arm"}
    assert width(x.by_width["0.05"]) > width(x.fit) > width(x.by_width["0.2"])
    assert mean(x.sceptical) / mean(x.fit) == pytest.approx(0.5, abs=0.08)


@pytest.mark.docs
def test_two_sites(run):
    x = run(2)
    sites = x.fit.sites()
    moved = sites["estimate"] - sites["raw"]
    assert moved["Texas"] > -moved["New York"] > 0
    assert "Only 2 sites" in x.warned
    for name in ("effect", "effect_sd"):
        assert mean(x.own, name) == pytest.approx(mean(x.fit, name), abs=3)
    assert row(x.fit)["se"] > sites["se"].max()
    assert np.mean(np.abs(np.diff(x.predicted)) > abs(x.gap)) > 0.1
    upper = x.sensitivity.numbers["upper"]
    assert upper["twice the scale"] > 1.5 * upper["as fitted"]
    assert mean(x.pooled) == pytest.approx(x.weighted, abs=0.3)


@pytest.mark.docs
def test_many_sites(run):
    x = run(3)
    for result in (*x.results.values(), x.noisy):
        assert 42 < mean(result) < 46
        assert 11 < mean(result, "effect_sd") < (13.5 if result.name == "custom" else 13)
    assert width(x.fit, "new_site_effect") / width(x.fit) == pytest.approx(5, abs=1)
    assert 0.5 < x.nearer.mean() < 0.9
    assert x.states["estimate"].std() < x.states["raw"].std() / 2
    assert not warnings_of(x.study)
    assert {"spread_by_site", "tails"} <= warnings_of(x.fit)
    assert x.outside[0][1] > 4
    assert x.regions.query("south")["state"].nunique() == 11
    assert mean(x.moderated, "moderator_effect[south]") < -20
    assert 3 < mean(x.moderated, "effect_sd") < 9
    assert x.errors.idxmin() == "partial"
    firc1, firc2 = x.by_model.loc["effect_sd", "lower"]
    assert firc1 > 0.07 > firc2
    assert "robust test allows no more" in x.warned


@pytest.mark.docs
def test_classrooms(run):
    x = run(4)
    assert [mean(x.naive), mean(x.fit)] == pytest.approx([8, 8], abs=0.6)
    assert [mean(y, "effect_sd") for y in (x.naive, x.fit)] == pytest.approx([17, 6], abs=0.7)
    assert x.sizes["estimate"][:5].between(0.15, 0.2).all()
    assert not warnings_of(x.adjusted)
    assert x.checks["attrition"].numbers["estimate"]["lee_lower"] > 0
    assert warnings_of(x.fit) == {"spread_by_site", "tails"}
    assert x.outside[0][1] > 12
    assert x.naive.heterogeneity.robust_p < 0.01 < 0.2 < x.fit.heterogeneity.robust_p
    assert abs(x.biased) < 1.5
    lower, upper = (lost := x.lossy.checks()["attrition"]).numbers["estimate"][-2:]
    assert lost.verdict == "warn"
    assert lower < mean(x.fit) < upper
    four = x.four["estimate"]
    assert min(four.filter(like="person")) > max(four.filter(like="site")) + 0.05


@pytest.mark.docs
def test_predictive_checks(run):
    x = run(5)
    plain, better, lines = x.outside
    assert plain[0] == 0
    assert plain[1] > 20 > 3 > better[1]
    assert x.replicated.max() < x.real
    assert 0.1 < np.mean(x.again >= x.real) < 0.9
    assert mean(x.better) == pytest.approx(mean(x.plain), abs=0.02)
    assert not warnings_of(x.two_part)
    assert abs(mean(x.two_part) - mean(x.normal)) < 0.5 * row(x.normal)["se"]
    assert lines[1] > 5
    assert x.negative == pytest.approx(0.2, abs=0.03)


@pytest.mark.docs
def test_curvature(run):
    x = run(6)
    assert row(x.lines)["upper"] < 0.1
    assert {"bend", "outcome_by_score"} <= warnings_of(x.lines)
    assert holds(x.fit, 0.2)
    assert warnings_of(x.fit) <= {"spread_by_arm"}
    in_turn = [x.lines, *x.narrow.values()]
    assert (np.diff([abs(mean(y) - 0.2) for y in in_turn]) < 0).all()
    assert (np.diff([width(y) for y in in_turn]) > 0).all()
    assert width(x.fits["curve"]) < 1.5 * width(x.fits["lines"])
    assert "tails" in warnings_of(x.families["gaussian"])
    assert width(x.families["student_t"]) < 0.9 * width(x.families["gaussian"])
    assert all(abs(row(y)["lower"] - 0.2) < 0.015 for y in x.fits.values())
    assert x.outside[0][1] > 5 > x.outside[1][1]
    assert x.density.verdict == "pass"
    assert (x.students["GPA"] == x.students["cutoff"]).sum() == 208
    assert x.probation.sites()["estimate"].between(0.18, 0.27).all()


@pytest.mark.docs
def test_noncompliance(run):
    x = run(7)
    found = [x.compliance, x.itt, x.itt / x.compliance, x.as_treated / 2]
    assert found == pytest.approx([0.65, 0.25, 0.4, 0.4], abs=0.03)
    assert holds(x.fit, 0.4)
    assert holds(x.fit, 0.25, "effect_sd")
    assert x.study.first_stage["f"].item() > 2000
    assert not warnings_of(x.study) | warnings_of(x.fit) | warnings_of(x.direct)
    assert width(x.results["divide first"]) > 10 * width(x.results["Bayes"])
    assert mean(x.direct) - mean(x.fit) == pytest.approx(0.15, abs=0.015)


@pytest.mark.docs
def test_a_fuzzy_cutoff(run):
    x = run(8)
    assert [mean(x.fit, "compliance"), mean(x.fit, "itt")] == pytest.approx([0.65, 0.25], abs=0.02)
    assert holds(x.fit, 0.4)
    assert np.ptp(x.table.loc["effect", "estimate"]) < 0.02
    assert not warnings_of(x.study)
    assert not {"outcome_by_score", "takeup_by_score", "bend"} & warnings_of(x.fit)
    assert "takeup_by_score" in warnings_of(x.real)
    assert x.invitation == pytest.approx(mean(x.fit, "itt"), abs=0.01)
    assert mean(x.nearer, "compliance") / mean(x.real, "compliance") == pytest.approx(0.5, abs=0.05)
    assert width(x.nearer) > 2 * width(x.real)


@pytest.mark.docs
def test_away_from_the_cutoff(run):
    x = run(9)
    band, alone = x.fit.ate(x.scores), x.alone.ate(x.scores)
    assert ((band["lower"] < x.truth) & (x.truth < band["upper"])).all()
    assert band["se"][-1] < 0.7 * alone["se"][-1]
    assert x.by_site.ate([-1])["se"].item() < 0.8 * alone["se"][-1]
    assert list(x.fit.rests_on([-1, 1])) == ["comparison group", "prior on the effect"]
    assert not {"back_test", "parallel_curves", "local_rd"} & warnings_of(x.fit)
    assert "parallel_curves" in warnings_of(x.unlike)


@pytest.mark.docs
def test_latent_rd(run):
    x = run(10)
    for fit, truth in ((x.fit, x.truth.ate(x.scores)), (x.nothing, 0)):
        band = fit.ate(x.scores)
        assert ((band["lower"] < truth) & (truth < band["upper"])).all()
        assert 9 <= np.argmin(band["se"]) <= 12
    assert not warnings_of(x.fit)
    assert x.placebo.verdict == "pass"
    assert re.search("[1-4] intervals? of 4 would miss zero", x.placebo.message)
    assert x.overlap[8] > 2 * x.overlap[60]
    band, truth = x.whole.ate(x.means), x.school_truth.ate(x.means)
    assert ((band["lower"] < truth) & (truth < band["upper"])).all()
    assert width(x.whole) > 2 * width(x.fit)


@pytest.mark.docs
def test_planning(run):
    x = run(11)
    lottery, cutoff = x.needed["schools"]
    assert cutoff > 2.5 * lottery
    assert (x.table.loc["III"] > 4 * x.table.loc["IV"]).all()
    effect, variation = x.simulated["power_effect"], x.simulated["power_variation"]
    assert effect[0] < 2 / 3 * x.formula
    assert (variation < effect).all()
    schools = x.options.set_index(["students", "r2"])["schools"]
    assert schools[23, 0.7] < schools[46, 0.5]
    assert x.shares["schools"].is_monotonic_decreasing


@pytest.mark.docs
def test_your_own_model(run):
    x = run(12)
    assert x.errors["t"] < x.errors["normal"]
    assert mean(x.heavy) < mean(x.heavy, "fp_site") - 0.05
    assert x.ranking["elpd_diff"].abs().max() < 4
    for name in ("effect", "effect_sd"):
        assert mean(x.explicit, name) == pytest.approx(mean(x.fit, name), abs=0.015)
    assert x.fit.influence()["effect_sd_shift"].abs().idxmax() == 0


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.filterwarnings("ignore::bayes_mrdd.SamplerWarning")
@pytest.mark.parametrize("number", [4, 6, 7, 8])
def test_a_lessons_own_pymc_model_finds_what_the_library_does(run, number):
    x = run(number)
    own = x.study.fit(model=x.by_hand, seed=1, chains=2, progress=False)
    assert abs(mean(own) - mean(x.fit)) < 0.4 * row(x.fit)["se"]
    assert width(own) == pytest.approx(width(x.fit), rel=0.25)
