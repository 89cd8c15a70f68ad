"""What R's values do not cover, against rows-by-rows algebra."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize, stats

from tests.support import allowing, iv_study, noncompliant, with_hours

pytestmark = allowing("The instruments? (is|are) weak")


def columns(frame):
    """Site dummies, the controls, assignment by site and the centred moderator."""
    dummies = pd.get_dummies(frame["site"]).to_numpy(float)
    controls = [frame["age"]]
    if "score" in frame:
        controls += [frame["score"], frame["score"] * frame["assigned"]]
    moderator = (frame["size"] - frame["size"].mean()).to_numpy()[:, None]
    return dummies, np.column_stack(controls), dummies * frame[["assigned"]].to_numpy(), moderator


def project(target, *blocks):
    design = np.column_stack(blocks)
    return design @ np.linalg.lstsq(design, target)[0]


def rss(target, *blocks):
    return ((target - project(target, *blocks)) ** 2).sum()


@pytest.mark.parametrize("vcov", ["classical", "cr1", "cr2"])
@pytest.mark.parametrize(
    ("name", "takeup"), [("b_fixed", ["takeup"]), ("c_fixed", ["takeup", "hours"])]
)
def test_two_stage_least_squares_with_a_covariate_and_a_moderator(name, takeup, vcov):
    frame = with_hours(noncompliant("rd", site_size=80, compliance=0.45, compliance_sd=0.4))
    dummies, controls, by_site, moderator = columns(frame)
    actual, y = frame[takeup].to_numpy(), frame["outcome"].to_numpy()
    fitted = frame[["assigned"]].to_numpy()
    if name == "c_fixed":
        fitted = project(actual, by_site, dummies, controls)
    x = np.column_stack([actual, actual * moderator, controls, dummies])
    x_hat = project(x, fitted, fitted * moderator, controls, dummies)
    bread = np.linalg.inv(x_hat.T @ x_hat)
    coefficients = bread @ x_hat.T @ y
    residual, (n, p) = y - x @ coefficients, x.shape
    scores = []
    for rows in dummies.T == 1:
        values, vectors = np.linalg.eigh(np.eye(rows.sum()) - x_hat[rows] @ bread @ x_hat[rows].T)
        inflate = vectors * np.where(values > 1e-8, np.abs(values) ** -0.5, 0) @ vectors.T
        scale = np.sqrt(15 / 14 * (n - 1) / (n - p))
        adjusted = inflate @ residual[rows] if vcov == "cr2" else scale * residual[rows]
        scores.append(bread @ x_hat[rows].T @ adjusted)
    variance = (np.array(scores) ** 2).sum(axis=0)
    if vcov == "classical":
        variance = np.diag(bread) * (residual @ residual) / (n - p)

    study = iv_study(frame, takeup=takeup, covariates="age", moderators="size")
    found = study.reference(name, vcov=vcov).summary()[: 2 * len(takeup)]
    np.testing.assert_allclose(found["estimate"], coefficients[: len(found)], rtol=1e-7)
    np.testing.assert_allclose(found["se"], np.sqrt(variance[: len(found)]), rtol=1e-6)


def test_first_stage_statistics_and_the_anderson_rubin_limits_are_f_tests():
    frame = noncompliant("rd", compliance=0.2)
    dummies, controls, by_site, _ = columns(frame)

    def f(target, instruments):
        full = rss(target, dummies, controls, instruments)
        df = len(frame) - dummies.shape[1] - controls.shape[1] - instruments.shape[1]
        return (rss(target, dummies, controls) - full) / instruments.shape[1] / (full / df), df

    study, takeup, assigned = (
        iv_study(frame, covariates="age"),
        frame["takeup"],
        frame[["assigned"]],
    )
    expected = f(takeup, assigned)[0], f(takeup, by_site)[0]
    np.testing.assert_allclose(study.first_stage.loc["takeup", ["f", "f_by_site"]], expected)
    estimate = study.reference("b_fixed", effect_interval="anderson_rubin")
    [limits] = estimate.anderson_rubin(0.9)
    assert tuple(estimate.summary(0.9).loc["effect", ["lower", "upper"]]) == limits
    for limit in limits:
        statistic, df = f(frame["outcome"] - limit * takeup, assigned)
        assert stats.f.sf(statistic, 1, df) == pytest.approx(0.1)


def test_the_anderson_rubin_set_takes_all_three_shapes():
    frame = noncompliant(compliance=0, compliance_sd=0)

    def shape(data):
        intervals = iv_study(data).reference("b_fixed").anderson_rubin()
        return [np.isinf(interval).tolist() for interval in intervals]

    assert shape(noncompliant()) == [[False, False]]
    assert shape(frame) == [[True, True]]
    direct = frame.assign(outcome=frame["outcome"] + frame["assigned"])
    assert shape(direct) == [[True, False], [False, True]]


def test_option_bs_anderson_rubin_limits_leave_an_itt_at_the_edge_of_significance():
    frame = noncompliant(compliance=0.3)
    [(lower, upper)] = iv_study(frame).reference().anderson_rubin()
    for limit, side in ((lower, "lower"), (upper, "upper")):
        net = frame.assign(outcome=frame["outcome"] - limit * frame["takeup"])
        assert iv_study(net).reference().summary().loc["itt", side] == pytest.approx(0, abs=1e-5)


def test_clustered_errors_of_the_precision_weighted_mean():
    study = iv_study(noncompliant())
    sites = study.reference("a_fixed").sites()
    share = sites["raw_se"] ** -2 / (sites["raw_se"] ** -2).sum()
    squares = (share * (sites["raw"] - share @ sites["raw"])) ** 2
    expected = {"cr1": squares.sum() * 15 / 14, "cr2": (squares / (1 - share)).sum()}
    for vcov, variance in expected.items():
        found = study.reference("a_fixed", vcov=vcov).summary().loc["effect", "se"]
        assert found**2 == pytest.approx(variance)
    plain = study.reference("a_unweighted").summary()
    variance = plain.loc["effect_var", "estimate"] / 15 + (sites["raw_se"] ** 2).sum() / 15**2
    assert plain.loc["effect", "se"] ** 2 == pytest.approx(variance)


@pytest.mark.parametrize("takeup", [["takeup"], ["takeup", "hours"]])
def test_uncorrected_option_c_and_the_appendixs_correction(takeup):
    frame = with_hours(
        noncompliant(site_size=40, effect_sd=0.8, compliance=0.45, compliance_sd=0.8)
    )
    dummies, controls, by_site, _ = columns(frame)
    k, y, ones = len(takeup), frame["outcome"].to_numpy(), np.ones(len(frame))
    actual = frame[takeup].to_numpy()
    fitted = project(actual, by_site, dummies, controls)
    actual, fitted, controls = (x - project(x, dummies) for x in (actual, fitted, controls))

    def gls(entries, target, fixed, random):
        factor = np.zeros((k + 1, k + 1))
        factor[np.tril_indices(k + 1)] = entries[1:]
        loadings = (np.column_stack([random, ones]) @ factor).reshape(15, 40, -1)
        root = np.linalg.cholesky(loadings @ loadings.mT + entries[0] ** 2 * np.eye(40))
        white = np.vstack(
            np.linalg.solve(root, np.column_stack([fixed, target]).reshape(15, 40, -1))
        )
        information = white[:, :-1].T @ white[:, :-1]
        coefficients, squares = linalg.lstsq(white[:, :-1], white[:, -1])[:2]
        deviance = 2 * np.log(np.einsum("jaa->ja", root)).sum() + squares
        se = np.sqrt(np.diag(np.linalg.inv(information)))
        rows = np.append(coefficients[:k], np.linalg.norm(factor, axis=1)[:k])
        return deviance + np.linalg.slogdet(information)[1], rows, se[:k]

    def reml(*model):
        start = np.append(1, 0.5 * np.eye(k + 1)[np.tril_indices(k + 1)])
        return optimize.minimize(lambda x: gls(x, *model)[0], start).x

    main = y, np.column_stack([fitted, ones, controls]), fitted
    first = gls(reml(*main), *main)
    variances = reml(y - actual @ first[1][:k], np.column_stack([ones, controls]), actual)
    study = iv_study(frame, takeup=takeup, covariates="age")
    for name, (_, rows, se) in (("c_uncorrected", first), ("c_appendix", gls(variances, *main))):
        found = study.reference(name).summary()
        np.testing.assert_allclose(found["estimate"][: 2 * k], rows, atol=1e-3 * se.min())
        np.testing.assert_allclose(found["se"][:k], se, rtol=1e-3)


@pytest.mark.parametrize("design", ["trial", "rd"])
def test_option_c_solves_the_papers_equations_21_and_22(design):
    frame = noncompliant(design, effect=2, effect_sd=0.6)
    jumps, squares, residuals = [], [], []
    for _, site in frame.groupby("site"):
        slopes = [site["score"], site["score"] * site["assigned"]] if design == "rd" else []
        controls = np.column_stack([np.ones(len(site)), *slopes])
        columns = site[["assigned", "takeup", "outcome"]].to_numpy()
        t, responses = np.split(columns - project(columns, controls), [1], axis=1)
        squares.append((t**2).sum())
        jumps.append(t[:, 0] @ responses / squares[-1])
        residuals.append(responses - t * jumps[-1])
    (g, b), residuals = np.transpose(jumps), np.vstack(residuals)
    df = len(frame) - 15 * (controls.shape[1] + 1)

    found = iv_study(frame).reference("c").summary()
    effect, sd = found.loc[["effect", "effect_sd"], "estimate"]
    within = ((residuals @ [-effect, 1]) ** 2).sum() / df / np.array(squares)

    def restricted_deviance(tau):
        w = 1 / (g**2 * tau**2 + within)
        mean = w @ (g * b) / (w @ g**2)
        return w @ (b - mean * g) ** 2 - np.log(w).sum() + np.log(w @ g**2)

    best = optimize.minimize_scalar(restricted_deviance, bounds=(0, 3), options={"xatol": 1e-8})
    w = 1 / (g**2 * sd**2 + within)
    assert sd == pytest.approx(best.x, rel=1e-4)
    assert effect == pytest.approx(w @ (g * b) / (w @ g**2))
    assert found.loc["effect", "se"] == pytest.approx((w @ g**2) ** -0.5)
