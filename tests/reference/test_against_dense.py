"""What R's values do not cover, against textbook formulas on full matrices."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import bayes_mrdd as mrdd
from bayes_mrdd.designs.sharp.reference import choose_model
from tests.support import has_note, sharp, simulated, trial_study
from tests.sweeps import SCALES, SEEDS, SIZES

OPTIONS = {"covariates": "age", "moderators": "size", "order": 2}


@pytest.fixture(scope="module")
def rows():
    rows = simulated(sites=14, site_size=70).query("abs(score) < 1")
    rows = rows.groupby("site").filter(lambda site: (site["score"] < 0).sum() > 1)
    centred = rows["size"] - rows.groupby("site")["size"].first().mean()
    return rows.assign(t=(rows["score"] < 0) * 1.0, centred=centred)


def matrices(rows):
    """The outcome, the site dummies, and the other columns with the effect's first."""
    t, x = rows["t"], rows["score"] / rows["score"].abs().max()
    columns = np.column_stack([t, t * rows["centred"], x, t * x, x**2, t * x**2, rows["age"]])
    return rows["outcome"].to_numpy(), pd.get_dummies(rows["site"]).to_numpy(float), columns


def dense_reml(rows, sd, sigma):
    y, dummies, columns = matrices(rows)
    x, z = np.hstack([columns, dummies]), dummies * columns[:, :1]
    precision = np.linalg.inv(sd**2 * z @ z.T + sigma**2 * np.eye(len(y)))
    covariance = np.linalg.inv(x.T @ precision @ x)
    residual = y - x @ covariance @ x.T @ precision @ y
    log_dets = np.linalg.slogdet(precision)[1] + np.linalg.slogdet(covariance)[1]
    return (len(y) - x.shape[1]) * np.log(2 * np.pi) - log_dets + residual @ precision @ residual


def dense_profile(rows, sd):
    return optimize.minimize_scalar(lambda s: dense_reml(rows, sd, s), bounds=(0.3, 0.5)).fun


def test_firc_with_moderators_solves_hendersons_equations(rows):
    estimate = sharp(rows, **OPTIONS).reference("firc1")
    summary = estimate.summary()
    sd, sigma = summary.loc[["effect_sd", "sigma"], "estimate"]
    assert estimate.deviance == pytest.approx(dense_reml(rows, sd, sigma), abs=1e-6)

    y, dummies, columns = matrices(rows)
    n_sites = dummies.shape[1]
    design = np.hstack([columns, dummies, dummies * columns[:, :1]])
    penalty = np.diag(np.arange(design.shape[1]) >= design.shape[1] - n_sites) / sd**2
    covariance = np.linalg.inv(design.T @ design / sigma**2 + penalty)
    solved = covariance @ design.T @ y / sigma**2
    fixed = summary.loc[["effect", "moderator_effect[size]"]]
    np.testing.assert_allclose(fixed["estimate"], solved[:2], rtol=1e-7)
    np.testing.assert_allclose(fixed["se"], np.diag(covariance)[:2] ** 0.5, rtol=1e-7)

    pick = np.zeros((n_sites, design.shape[1]))
    pick[:, 0], pick[:, 1] = 1, rows.groupby("site")["centred"].first()
    pick[:, -n_sites:] = np.eye(n_sites)
    np.testing.assert_allclose(estimate.sites()["estimate"], pick @ solved, rtol=1e-7)
    np.testing.assert_allclose(estimate.sites()["se"] ** 2, np.diag(pick @ covariance @ pick.T))


def test_profile_limits_are_where_the_likelihood_ratio_test_rejects(rows):
    estimate = sharp(rows, **OPTIONS).reference("firc1", interval="profile")
    for limit in estimate.summary(0.9).loc["effect_sd", ["lower", "upper"]]:
        excess = dense_profile(rows, limit) - estimate.deviance
        assert excess == pytest.approx(stats.chi2.ppf(0.9, 1), abs=1e-4)


def test_wald_se_comes_from_the_hessian(rows):
    summary = sharp(rows, **OPTIONS).reference("firc1", interval="wald").summary()
    at, steps = summary.loc[["effect_sd", "sigma"], "estimate"].to_numpy(), 1e-3 * np.eye(2)

    def bend(a, b):
        corners = [
            i * j * dense_reml(rows, *(at + i * a + j * b)) for i in (1, -1) for j in (1, -1)
        ]
        return sum(corners) / 4e-6

    hessian = np.array([[bend(a, b) for a in steps] for b in steps])
    expected = np.sqrt(2 * np.linalg.inv(hessian)[0, 0])
    assert summary.loc["effect_sd", "se"] == pytest.approx(expected, rel=1e-3)


def test_meta_with_pooled_terms_is_generalised_least_squares(rows):
    estimate = sharp(rows, **OPTIONS).reference("meta", method="reml")
    y, dummies, columns = matrices(rows)
    n, n_sites = dummies.sum(axis=0), dummies.shape[1]
    own = [dummies * columns[:, [k]] for k in (0, 2, 3)]
    design = np.hstack([*own, dummies, columns[:, 4:]])
    unscaled = np.linalg.inv(design.T @ design)
    solved = unscaled @ design.T @ y
    s2 = np.average((y - design @ solved) ** 2 @ dummies / (n - 4), weights=n)
    s2 *= (n - 4).sum() / ((n - 4).sum() - 3)
    sampling = s2 * unscaled[:n_sites, :n_sites]
    np.testing.assert_allclose(estimate.sites()["raw"], solved[:n_sites], rtol=1e-7)
    np.testing.assert_allclose(estimate.sites()["raw_se"], np.diag(sampling) ** 0.5, rtol=1e-7)

    summary = estimate.summary()
    weight = np.linalg.inv(sampling + summary.loc["effect_var", "estimate"] * np.eye(n_sites))
    x = np.column_stack([np.ones(n_sites), rows.groupby("site")["centred"].first()])
    covariance = np.linalg.inv(x.T @ weight @ x)
    expected = covariance @ x.T @ weight @ solved[:n_sites]
    np.testing.assert_allclose(summary["estimate"][:2], expected, rtol=1e-7)
    np.testing.assert_allclose(summary["se"][:2], np.diag(covariance) ** 0.5, rtol=1e-7)


def test_llr_with_common_slopes_and_a_donut_is_least_squares(rows):
    estimate = sharp(rows, separate_slopes=False, donut=0.1).reference("llr")
    y, dummies, columns = matrices(rows.query("abs(score) >= 0.1"))
    expected = np.linalg.lstsq(np.hstack([columns[:, [0, 2]], dummies]), y)[0][0]
    assert estimate.summary().loc["effect", "estimate"] == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(8))
def test_larger_firc_models_never_fit_worse(seed):
    study = sharp(simulated(effect_sd=0.05, seed=seed))
    deviances = [study.reference(name).deviance for name in ("firc2", "firc3", "firc1")]
    assert np.all(np.diff(deviances) > -1e-6)


@pytest.mark.parametrize(
    ("sites", "rows_a_site", "best_aic", "expected"),
    [
        (29, 500, "firc2", "meta"),
        (100, 24, "firc2", "firc2"),
        (10, 24, "firc1", "firc1"),
        (100, 500, "firc1", "firc1"),
        (50, 169, "firc2", "firc2"),
        (50, 170, "firc2", "meta"),
        (75, 144, "firc2", "firc2"),
        (75, 145, "firc2", "meta"),
        (150, 119, "firc2", "firc2"),
        (400, 100, "firc2", "meta"),
    ],
)
def test_auto_follows_the_papers_rule(sites, rows_a_site, best_aic, expected):
    assert choose_model(sites, sites * rows_a_site, lambda name: name != best_aic)[0] == expected


def test_auto_says_what_it_chose():
    study = sharp(mrdd.simulate.sharp_rd(sites=60, slope_sd=0.3, seed=1))
    assert has_note(study.reference(), "chose firc2", "AIC")
    pd.testing.assert_frame_equal(study.reference().summary(), study.reference("firc2").summary())


def test_auto_covers_the_sd_in_a_small_study_whose_slopes_vary():
    design = {"sites": 25, "site_size": 350, "slope_sd": 0.2, "slope_change_sd": 0.2}
    studies = (sharp(mrdd.simulate.sharp_rd(**design, seed=seed)) for seed in range(20))
    rows = pd.DataFrame([study.reference().summary().loc["effect_sd"] for study in studies])
    # At 95%, 20 intervals miss more than four times with a probability of 0.003.
    assert ((rows["lower"] <= 0.07) & (rows["upper"] >= 0.07)).sum() >= 16


@given(seed=SEEDS, size=SIZES.filter(lambda n: n > 2), scales=st.tuples(SCALES, SCALES))
def test_reml_and_ml_in_a_balanced_trial_at_any_variances(seed, size, scales):
    """With equal arms everywhere, the sites' contrasts give the cross-site SD in closed form."""
    rng = np.random.default_rng(seed)
    site, assigned = np.repeat(np.arange(12), 2 * size), np.tile([0, 1], 12 * size)
    level, effect = np.array(scales)[:, None] * rng.normal(size=(2, 12))
    outcome = level[site] + effect[site] * (assigned - 0.5) + rng.normal(size=len(site))
    cells = outcome.reshape(12, size, 2)
    contrasts = np.diff(cells.mean(axis=1))[:, 0]
    noise = 2 * cells.var(axis=1, ddof=1).mean() / size
    study = trial_study(pd.DataFrame({"site": site, "assigned": assigned, "outcome": outcome}))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(?!The search)", mrdd.MrddWarning)
        found = {x: study.reference(x).summary()["estimate"] for x in ("ML-FIRC", "ML-RIRC")}
    spread = contrasts.var(ddof=1)
    for name, summary in found.items():
        assert summary["effect"] == pytest.approx(contrasts.mean(), abs=0.02 * spread**0.5), name
        if spread > 5 * noise:
            assert summary["effect_sd"] ** 2 == pytest.approx(spread - noise, rel=0.05), name
