"""A sharp RD with a residual variance for each side."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import bayes_mrdd as mrdd
from tests.support import sharp, simulated


def noisier_when_treated(**changes):
    rows = simulated(**changes).query("abs(score) < 1")
    extra = np.random.default_rng(5).normal(0, 0.8, len(rows)) * (rows["score"] < 0)
    return rows.assign(outcome=rows["outcome"] + extra)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_firc1_maximises_the_dense_likelihood(method):
    rows = noisier_when_treated(sites=13, site_size=50, effect_sd=0.8).query(
        "site > 0 or score > 0"
    )
    y, treated = rows["outcome"].to_numpy(), (rows["score"] < 0).to_numpy()
    x, dummies = rows["score"] / rows["score"].abs().max(), pd.get_dummies(rows["site"]).to_numpy()
    fixed, z = np.column_stack([treated, x, treated * x, dummies]), 1.0 * dummies * treated[:, None]

    def deviance(sds):
        variance = sds[0] ** 2 * z @ z.T + np.diag(np.where(treated, sds[2], sds[1]) ** 2)
        precision = np.linalg.inv(variance)
        information = fixed.T @ precision @ fixed
        residual = y - fixed @ np.linalg.solve(information, fixed.T @ precision @ y)
        value = np.linalg.slogdet(2 * np.pi * variance)[1] + residual @ precision @ residual
        return value + (method == "reml") * np.linalg.slogdet(information / (2 * np.pi))[1]

    best = optimize.minimize(deviance, [0.5, 0.5, 0.5])
    estimate = sharp(rows, separate_variances=True).reference("firc1", method=method)
    found = estimate.summary().loc[["effect_sd", "sigma_control", "sigma_treated"], "estimate"]
    np.testing.assert_allclose(found, np.abs(best.x), rtol=1e-4)
    assert estimate.deviance == pytest.approx(best.fun, abs=1e-6)


def test_one_variance_overstates_the_variation_and_two_do_not():
    rows = noisier_when_treated(sites=200, site_size=250, effect_sd=0)
    one, two = (sharp(rows, separate_variances=x).reference("meta") for x in (False, True))
    assert one.heterogeneity.p < 0.001
    assert two.heterogeneity.p > 0.05


def test_the_bayesian_fit_agrees_with_reml_and_the_truth():
    study = sharp(noisier_when_treated(sites=120, slope_sd=0.2), separate_variances=True)
    truth = pd.Series(
        {"effect": 0.5, "effect_sd": 0.3, "sigma_control": 0.4, "sigma_treated": np.hypot(0.4, 0.8)}
    )
    fits = (study.fit(name, seed=1, progress=False).summary() for name in ("firc1", "firc2"))
    firc1, firc2 = (summary.loc[truth.index] for summary in fits)
    reml = study.reference("firc1").summary().loc[truth.index, "estimate"]
    assert (abs(firc1["estimate"] - reml) < 0.25 * firc1["se"]).all()
    assert (abs(firc2["estimate"] - truth) < 3 * firc2["se"]).all()
    with pytest.raises(mrdd.DataError, match="must be 'q' or 'q_profile'"):
        study.reference("firc1", interval="profile")
