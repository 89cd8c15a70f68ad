import math

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import bayes_mrdd as mrdd
from bayes_mrdd import power

PLAN = {
    "design": "III",
    "assignment": "rd",
    "classrooms": 2,
    "students": 20,
    "icc_school": 0.15,
    "icc_classroom": 0.1,
    "impact_variance": 0.05,
    "r2": 0.5,
}


def simulated_errors(design, assignment, rng, schools=60, size=40, data_sets=4000):
    """The estimate's error and SE by least squares on rows from Schochet's model, and its df."""
    shape = (data_sets, schools, 1 if design == "III" else size)
    score = rng.normal(size=shape)
    treated = 1.0 * ((score if assignment == "rd" else rng.normal(size=shape)) >= 0)
    student = 1 if design == "I" else 0.85
    y = np.sqrt(0.5 * student) * rng.normal(size=(data_sets, schools, size)) + score
    y += rng.normal(0, np.sqrt(0.5 * 0.15), (data_sets, schools, 1))
    if design == "IV":
        y += treated * rng.normal(0, np.sqrt(0.5 * 0.05), (data_sets, schools, 1))
    if design == "III":
        y = y.mean(axis=2, keepdims=True)
    within = 1 if design == "III" else 2
    treated, score, y = (x - x.mean(axis=within, keepdims=True) for x in (treated, score, y))

    def total(x):
        return x.sum(axis=(1, 2), keepdims=True)

    treated, y = (x - score * total(x * score) / total(score**2) for x in (treated, y))
    error = total(treated * y) / total(treated**2)
    residual = y - error * treated
    if design == "IV":
        influence = (treated * residual).sum(axis=2, keepdims=True) / total(treated**2)
        return error, np.sqrt(total(influence**2) * schools / (schools - 1)), schools - 1
    df = schools - 3 if design == "III" else schools * (size - 1) - 2
    return error, np.sqrt(total(residual**2) / df / total(treated**2)), df


@pytest.mark.parametrize("assignment", ["rd", "ra"])
@pytest.mark.parametrize("design", ["I", "III", "IV"])
def test_the_mde_is_within_five_percent_of_a_simulations(design, assignment):
    error, se, df = simulated_errors(design, assignment, np.random.default_rng(1))
    # An effect is detected where effect + error exceeds the critical value times the SE.
    simulated = np.quantile(stats.t.ppf(0.975, df) * se - error, 0.8)
    analytic = power.mde(schools=60, **PLAN | {"design": design, "assignment": assignment})
    assert analytic == pytest.approx(simulated, rel=0.05)


@given(
    design=st.sampled_from(["I", "II", "III", "IV", "V", "VI"]),
    target=st.floats(0.05, 0.6),
    chance=st.floats(0.5, 0.95),
    share=st.floats(0.1, 0.9),
    tails=st.sampled_from([1, 2]),
)
def test_mde_power_and_schools_are_inverses(design, target, chance, share, tails):
    plan = PLAN | {"design": design, "treated_share": share, "tails": tails}
    schools = power.required_schools(mde=target, power=chance, **plan)
    found = power.mde(schools=schools, power=chance, **plan)
    assert found <= target < power.mde(schools=schools - 1, power=chance, **plan)
    assert power.power(effect=-found, schools=schools, **plan) == pytest.approx(chance)


@pytest.mark.parametrize("treated", [">=", "<"])
def test_own_scores_give_the_correlation_and_approach_their_distributions(treated):
    scores = stats.truncnorm.ppf((np.arange(30_000) + 0.5) / 30_000, 0, 2)
    assigned = (scores >= 1) == (treated == ">=")
    found = power.design_effect(scores, 1, treated=treated)
    assert found == pytest.approx(1 / (1 - np.corrcoef(assigned, scores)[0, 1] ** 2))
    assert power.design_effect(1e9 + 1e6 * scores, 1e9 + 1e6, treated=treated) == pytest.approx(
        found
    )
    shape = {"limits": (0, 2), "treated": treated, "eligible_share": assigned.mean()}
    for share in (None, 0.2):
        own = power.design_effect(scores, 1, treated=treated, treated_share=share)
        named = power.design_effect("truncated", treated_share=share, **shape)
        assert own == pytest.approx(named, rel=1e-3)


def test_an_uneven_mixture():
    rng = np.random.default_rng(1)
    scores = rng.normal(np.where(rng.uniform(size=400_000) < 0.8, -2, 2))
    expected = power.design_effect(scores, np.quantile(scores, 0.7))
    found = power.design_effect("bimodal", treated_share=0.3, separation=2, lower_weight=0.8)
    assert found == pytest.approx(expected, rel=0.01)


def test_noncompliance_and_each_r2():
    sharp = power.mde(schools=50, **PLAN)
    assert power.mde(schools=50, no_show_rate=0.2, crossover_rate=0.3, **PLAN) == 2 * sharp
    shares = {"r2_school": 0.8, "r2_classroom": 0.4, "r2_student": 0.1, "r2_impact": 0.6}
    plan = PLAN | shares | {"assignment": "ra", "covariates": 3}
    below = 0.1 * 0.6 / 2 + 0.75 * 0.9 / 40
    for design, variance, df in (("V", 0.02 + 4 * below, 46), ("VI", 4 * (0.03 + below), 45)):
        expected = power.multiplier(df) * math.sqrt(variance / 50)
        assert power.mde(schools=50, **plan | {"design": design}) == pytest.approx(expected)


def test_lists_give_a_table_and_a_curve():
    plan = PLAN | {"assignment": ("rd", "ra")}
    table = power.mde(schools=np.array([40, 80, 120]), **plan)
    assert list(table) == ["schools", "assignment", "mde"]
    single = power.mde(schools=80, **PLAN)
    assert table.set_index(["schools", "assignment"]).loc[(80, "rd"), "mde"] == single
    ax = power.curve(schools=80, **plan).axes[0]
    assert np.interp(single, *ax.lines[0].get_data()) == pytest.approx(0.8, abs=0.002)
    assert ax.lines[1].get_label() == "assignment = ra"
    assert (
        power.curve(effect=0.3, schools=range(10, 200, 10), **PLAN).axes[0].get_xlabel()
        == "Schools"
    )
    plt.close("all")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"treated_share": 1}, "treated_share must lie between 0 and 1"),
        ({"response_rate": 80}, "response_rate must lie"),
        ({"icc_school": 0.6, "icc_classroom": 0.5}, r"icc_school \(0.6\) and icc_classroom"),
        ({"icc_school": None}, "Design III needs icc_school"),
        ({"no_show_rate": 0.7, "crossover_rate": 0.3}, "leave no compliance"),
        ({"r2": -0.1}, "r2 must be a number from 0 to 1"),
        ({"r2": 1}, "no variance unexplained"),
        ({"students": math.nan}, "students must be a number"),
        ({"schools": 3}, "needs at least 4"),
        ({"schools": []}, "schools is an empty list"),
        ({"power": 80}, "power must lie"),
        ({"power": 0.01}, "above the test's level"),
        ({"tails": 3}, "tails must be 1 or 2"),
        ({"design": "II", "classrooms": 1}, "Raise classrooms="),
        ({"design": 3}, "design must be one of"),
        ({"icc_schools": 0.1}, "Did you mean icc_school"),
        ({"scores": [0.1, 0.5]}, "pass design_effect="),
        ({"design_effect": 0.5}, "design_effect must be a number, at least 1"),
    ],
)
def test_an_impossible_plan_names_its_input(change, message):
    with pytest.raises(mrdd.DataError, match=message):
        power.mde(**PLAN | {"schools": 50} | change)


@pytest.mark.parametrize(
    ("scores", "options", "message"),
    [
        ([1, 2, 3], {"cutoff": 5}, "run from 1 to 3"),
        ([1, 2, 3], {}, "cutoff must be a number"),
        ([1, math.nan, 3], {"cutoff": 2}, "1 of the scores"),
        ([0, 0, 1], {"cutoff": 1}, "one value a side"),
        ("normal", {"cutoff": 1}, "cutoff does not apply"),
        ("normal", {"eligible_share": 1.2}, "eligible_share must lie"),
        ("truncated", {"limits": (2, 1)}, "limits must be"),
        ("bimodal", {}, "separation must be a number"),
    ],
)
def test_impossible_scores_name_their_cause(scores, options, message):
    with pytest.raises(mrdd.DataError, match=message):
        power.design_effect(scores, **options)


@pytest.mark.slow
def test_simulated_power_has_the_size_and_the_variance_of_separate_slopes():
    """With uniform scores, a jump between two lines has four times a trial's variance."""
    design = {"sites": 20, "site_size": 200, "bandwidth": math.inf, "scores": "uniform", "r2": 0.4}
    variance = 4 * 4 * 0.85 * 0.6 / 200
    options = {"estimator": "meta", "data_sets": 150, "seed": 1, "progress": False}
    null, real = (
        power.by_simulation(effect=effect, effect_sd=sd, **design, **options).iloc[0]
        for effect, sd in ((0, 0), (0.15, 0.2))
    )
    assert null["power_effect"] < 0.1
    assert null["power_variation"] < 0.1
    se = math.sqrt((variance + 0.2**2) / 20)
    assert real["mean_se"] == pytest.approx(se, rel=0.05)
    expected = {
        "power_effect": stats.nct.sf(stats.t.ppf(0.975, 19), 19, 0.15 / se),
        "power_variation": stats.chi2.sf(stats.chi2.ppf(0.95, 19) / (1 + 0.04 / variance), 19),
    }
    for name, value in expected.items():
        assert real[name] == pytest.approx(value, abs=3 * real[f"{name}_se"])


def test_simulation_repeats_shows_progress_and_counts_failures(capsys):
    design = {"sites": 3, "site_size": 12, "effect": 1, "effect_sd": 0, "data_sets": 10}
    with pytest.warns(mrdd.MrddWarning, match="of 10 simulated data sets could not be fitted"):
        table = power.by_simulation(bandwidth=[0.6, 9], estimator="meta", seed=1, **design)
    assert table["failed"].tolist()[0] > table["failed"].tolist()[1] == 0
    assert "data set 1 of 20" in capsys.readouterr().err
    again = power.by_simulation(bandwidth=[9], estimator="meta", seed=table.attrs["seed"], **design)
    pd.testing.assert_series_equal(again.iloc[0], table.iloc[1], check_names=False)
    with pytest.raises(mrdd.DataError, match="No simulated data set could be fitted"):
        power.by_simulation(bandwidth=1e-6, **design)
