"""The extrapolation's algebra, against dense matrices and the spline's definition."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg
from statsmodels.regression.linear_model import WLS

import bayes_mrdd as mrdd
from bayes_mrdd.data.score_spline import ScoreSpline
from bayes_mrdd.reference.mixed import fit_mixed
from bayes_mrdd.reference.reml import likelihood_of
from tests.support import allowing, simulated

pytestmark = allowing(r"Only \d+ sites")
EVERYTHING = {"sites": 12, "site_size": 60, "comparison": 0.3, "cutoff_sd": 0.4, "clusters": 4}
DESIGN = {"outcome": "outcome", "running": "score", "cutoff": "cutoff", "treated": "<"}
DESIGN |= {"site": "site", "cluster": "cluster", "comparison": "comparison", "covariates": "age"}
SCORES = np.array([-0.8, 0, 0.5, 2])


@pytest.fixture(scope="module")
def frame():
    return simulated(**EVERYTHING, cluster_sd=0.3, bend=0.3, slope_sd=0.2)


def test_the_splines_slope_is_a_random_walk_from_the_centre():
    scores = np.random.default_rng(0).gamma(2, 10, 500)
    spline = ScoreSpline.of(scores, 15.0, 12.0)
    at, h = spline.centre + spline.unit * spline.knots, 1e-6
    slopes = (spline.basis(at + 12 * h) - spline.basis(at - 12 * h)) / (2 * h)
    u = spline.knots
    brownian = np.minimum.outer(abs(u), abs(u)) * (np.outer(u, u) > 0)
    np.testing.assert_allclose(slopes @ slopes.T, brownian, atol=1e-5)
    np.testing.assert_allclose(at[[0, -1]], [scores.min(), scores.max()])
    assert not spline.basis(np.array([15.0])).any()


def kriged(model, at, sigma, scores):
    """The effects as a Gaussian process's, with every curve in full and no reduction."""
    rows, spline = model.scored, model.spline
    u, basis = spline.standardised(rows.score), spline.basis(rows.score)
    treated, group, offset = (
        rows.treated[:, None],
        rows.comparison[:, None],
        spline.standardised(rows.cutoff),
    )
    by_cutoff = np.column_stack([offset, offset * u])
    sd = dict(zip(model._curve, model._roughness, strict=True))
    penalised = [
        sd["effect_curve"] * basis * treated,
        sd["outcome_curve"] * basis,
        sd["comparison_line"] * u[:, None] * group,
        sd["comparison_curve"] * basis * group,
        sd["cutoff_line"] * by_cutoff,
        sd["cutoff_effect"] * by_cutoff * treated,
    ]
    lines = np.column_stack([rows.treated, u, rows.treated * u])
    fixed = np.hstack([lines, rows.covariates.values, pd.get_dummies(rows.block, dtype=float)])
    design = np.hstack([fixed, *penalised])
    noise = np.diag(1 / model.precision) + at.noise.share * np.equal.outer(
        rows.cluster, rows.cluster
    )
    noise += lines @ at.factor @ at.factor.T @ lines.T * np.equal.outer(rows.site, rows.site)
    weighted = linalg.solve(noise, design, assume_a="pos")
    prior = np.diag(np.arange(design.shape[1]) >= fixed.shape[1])
    covariance = np.linalg.inv(design.T @ weighted + prior)
    loadings = np.zeros((len(scores), design.shape[1]))
    loadings[:, 0], loadings[:, 2] = 1, spline.standardised(scores)
    loadings[:, fixed.shape[1] :][:, : spline.size] = sd["effect_curve"] * spline.basis(scores)
    estimate = loadings @ covariance @ weighted.T @ rows.outcome
    return estimate, sigma * np.sqrt(np.diag(loadings @ covariance @ loadings.T))


def test_the_reduced_basis_gives_the_effects_of_the_whole_model(frame):
    study = mrdd.SharpRD(frame, **DESIGN)
    model, regression = study._away.assignment.extrapolator, study._away.assignment.regression
    expected = kriged(model, model.variances, model.sigma, SCORES)
    np.testing.assert_allclose(model.effects(SCORES), expected, rtol=1e-5, atol=1e-7)
    like = SimpleNamespace(at=model.variances, boundary=False, variance=model.sigma**2)
    fit = fit_mixed(likelihood_of(regression), like)
    loadings = np.zeros((len(SCORES), len(fit.coefficients)))
    loadings[:, [0, 2, *regression.terms.columns("bend")]] = study._away._outline.loadings(SCORES)
    found = loadings @ fit.coefficients, np.sqrt(np.diag(loadings @ fit.covariance @ loadings.T))
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-7)
    sigma = study.reference("extrapolation").summary().loc["sigma", "estimate"]
    assert sigma == pytest.approx(model.sigma, rel=0.01)


def test_with_no_roughness_the_effects_are_those_of_weighted_least_squares():
    rows = simulated(sites=1, site_size=600, bend=0.3)
    study = mrdd.SharpRD(rows, outcome="outcome", running="score", cutoff=0, treated="<")
    model = study._away.assignment.extrapolator
    x, treated = model.scored.score, model.scored.treated
    design = np.column_stack([treated, treated * x, np.ones(len(x)), x])
    lines = WLS(model.scored.outcome, design, model.precision).fit()
    expected = lines.t_test([[1, score, 0, 0] for score in SCORES])
    np.testing.assert_allclose(model.effects(SCORES, 0), [expected.effect, expected.sd], rtol=1e-5)


def test_the_means_are_of_the_right_people(frame):
    frame = frame.assign(w=np.where(frame["score"] < -0.5, 3, 1))
    result = mrdd.SharpRD(frame, **DESIGN, weights="w").reference("extrapolation")
    rule = frame.query("comparison == 0")
    treated, summary = rule["score"] < rule["cutoff"], result.summary()["estimate"]

    def mean(rows, at="score", weights="w"):
        return np.average(result.ate(rows[at])["estimate"], weights=rows.get(weights))

    assert summary["att"] == pytest.approx(mean(rule[treated]))
    assert summary["effect"] == pytest.approx(mean(rule, "cutoff", None))
    moved = result.move_cutoff(0.9)
    switched = rule[treated != (rule["score"] < 0.9)]
    assert moved["estimate"] == pytest.approx(mean(switched), abs=0.02 * moved["se"])


@settings(max_examples=4)
@given(st.integers(0, 1000), st.sampled_from([1e-6, 1e6]), st.sampled_from([1, -1]))
def test_row_order_labels_units_and_a_mirrored_score(frame, seed, unit, sign):
    changed = frame.sample(frac=1, random_state=seed).assign(
        site=lambda d: (50 - d["site"]).astype(str),
        outcome=lambda d: (d["outcome"] + 1e4) * unit,
        score=lambda d: (sign * d["score"] + 100) / unit,
        cutoff=lambda d: (sign * d["cutoff"] + 100) / unit,
    )
    rule = {"treated": "<" if sign > 0 else ">"}
    first = mrdd.SharpRD(frame, **DESIGN).reference("extrapolation")
    second = mrdd.SharpRD(changed, **DESIGN | rule).reference("extrapolation")
    ours, theirs = first.ate(SCORES), second.ate((sign * SCORES + 100) / unit)
    np.testing.assert_allclose(theirs.iloc[:, :4] / unit, ours.iloc[:, :4], atol=1e-3)
    assert list(second.rests_on((sign * SCORES + 100) / unit)) == list(first.rests_on(SCORES))
    for name in ("back_test", "parallel_curves"):
        p = [x.checks()[name].numbers["p"].min() for x in (first, second)]
        assert p[0] == pytest.approx(p[1], abs=0.01)
