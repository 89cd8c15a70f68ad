"""The formulas against simulated people, whose effects are known."""

import numpy as np
import pytest

from tests.support import simulated_latent

CHANGES = {"effect_between_slope": -0.5, "effect_within_slope": 0.25}
PROBABILITIES = np.array([0.1, 0.5, 0.9])


@pytest.fixture(scope="module", params=["mrd", "hrd"])
def population(request):
    """Independent units with their scores and effects, and the formulas for them."""
    if request.param == "mrd":
        units, truth, _ = simulated_latent("mrd", sites=400_000, site_size=1, items=12, **CHANGES)
    else:
        frame, truth, _ = simulated_latent(
            "hrd", sites=60_000, site_size=[5, 20], items=12, effect_between_slope=-0.5
        )
        units = frame.groupby("site")[["score", "true_effect"]].mean()
    return units, truth, truth._assignment


def assert_mean(effects, expected):
    assert abs(np.mean(effects - expected)) < 4 * np.std(effects) / np.sqrt(len(effects))


def test_mean_effect_by_score(population):
    units, truth, _ = population
    curve = truth.ate(np.unique(units["score"]))
    for _, band in units.groupby(units["score"].round()):
        if len(band) > 100:
            assert_mean(band["true_effect"].to_numpy(), curve[band["score"]].to_numpy())
    assert_mean(units["true_effect"], truth.estimands["ate"])


def test_effect_at_the_cutoff(population):
    units, truth, assignment = population
    near = units[(units["score"] - 6).abs() < 0.12]
    assert list(assignment.margins) == [6]
    assert_mean(near["true_effect"], truth.estimands["effect"])


@pytest.mark.parametrize("score", [4, 8])
def test_quantiles_of_the_effect(population, score):
    units, truth, assignment = population
    # In HRD, scores within 0.12 take in one total of the small sites and five of the large.
    effects = units.loc[(units["score"] - score).abs() < 0.12, "true_effect"].to_numpy()
    quantiles = assignment.quantiles(truth.parameters, score, PROBABILITIES)
    shares = (effects[:, None] < quantiles).mean(axis=0)
    errors = np.sqrt(PROBABILITIES * (1 - PROBABILITIES) / len(effects))
    assert (np.abs(shares - PROBABILITIES) < 4 * errors).all()


@pytest.mark.parametrize("cutoff", [3, 9])
def test_moving_the_cutoff(population, cutoff):
    units, truth, assignment = population
    switched = units[(units["score"] <= 6) != (units["score"] <= cutoff)]
    expected = assignment.mean_effect(truth.parameters, *assignment.switchers(cutoff))
    assert_mean(switched["true_effect"], expected)


@pytest.mark.parametrize("design", ["mrd", "hrd"])
def test_effect_sd_is_that_of_the_sites_mean_effects(design):
    changes = {"effect_within_slope": 0} if design == "mrd" else {}
    frame, truth, _ = simulated_latent(design, sites=100_000, site_size=1, items=3, **changes)
    assert frame["true_effect"].std() == pytest.approx(truth.estimands["effect_sd"], rel=0.01)


@pytest.mark.parametrize(
    ("rule", "cutoff", "score"), [("<", 5, 4), ("<=", 5, 5), (">", 5, 6), (">=", 4.5, 5)]
)
def test_mrd_takes_the_effect_at_the_nearest_treated_score(rule, cutoff, score):
    _, truth, _ = simulated_latent(sites=2, items=10, treated=rule, cutoff=cutoff)
    assert truth.estimands["effect"] == truth.ate([score]).item()
