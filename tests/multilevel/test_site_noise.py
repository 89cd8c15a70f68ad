"""A residual variance for each site, against dense normals and a known truth."""

import numpy as np
import pytest
from scipy import linalg, stats

import bayes_mrdd as mrdd
from bayes_mrdd.multilevel import site_noise
from tests.support import allowing, has_note, noncompliant, sharp, simulated, trial_study
from tests.sweeps import assert_gradient

ROOMS = noncompliant("rd", sites=4, site_size=24, clusters=4, cluster_sd=0.5, assign="tracked")
SITE = {"separate_variances": "site"}


@pytest.mark.slow
@allowing("Beyond those that the intercepts", r"Only \d+ sites")
def test_the_kernel_and_all_that_needs_it(tmp_path):
    """One test, so that one process compiles the kernel."""
    for clusters in (None, "cluster"):
        check_against_a_dense_normal(sharp(ROOMS, cluster=clusters, **SITE))
    study = trial_study(ROOMS.eval("block = age > 10"), block="block", **SITE)
    mixed = study._choose("ricc", "gaussian", None)._mixed
    assert_gradient(evaluator(mixed), np.r_[0.3, 0.1, 0.9, 0.5, 1.2, 0.4, -1, 0.2, 0.5, 1])

    mixed = trial_study(ROOMS, **SITE)._choose("rirc", "gaussian", None)._mixed
    at = np.r_[0.3, 0.1, 0.9, 0.5, 0.4, 0.3, 1.2, 0.4, -0.7, -1, 0.2, 0.5, 1]
    assert_gradient(evaluator(mixed), at)

    frame, rng = simulated(sites=40, effect_sd=0, slope_sd=0), np.random.default_rng(5)
    noise = rng.lognormal(0, 0.7, 40)
    frame["outcome"] = 0.5 * (frame["score"] < 0) + rng.normal(0, noise[frame["site"]])
    fit = sharp(frame, **SITE).fit(seed=1, progress=False)
    summary, posterior = fit.summary(), fit.idata["posterior"]
    for name, truth in (("effect", 0.5), ("log_noise_sd", 0.7)):
        assert abs(summary.loc[name, "estimate"] - truth) < 3 * summary.loc[name, "se"]
    assert np.corrcoef(posterior["site_noise"].mean(["chain", "draw"]), noise)[0, 1] > 0.95
    assert set(fit.checks().table["verdict"]) == {"pass"}
    fit.save(tmp_path / "fit.nc")
    assert repr(mrdd.load(tmp_path / "fit.nc", data=frame)) == repr(fit)


def evaluator(mixed):
    form = mixed.form()
    return lambda at: form.kernel(at, *form.data.values())


def as_a_draw(form, at):
    draw = {}
    for name, variable in form.variables.items():
        values = (at[form.places(name)] + 1) / 2 if variable.stretched else at[form.places(name)]
        draw[name] = values[None] if variable.dims else values
    return draw


def check_against_a_dense_normal(study):
    mixed, rows = study._choose("firc3", "gaussian", None)._mixed, study._assignment.kept.rows
    shock = [0.6] * bool(study.n_clusters)
    at = np.r_[0.3, 0.2, -0.1, 0.9, 0.5, 0.3, 0.4, 1.2, shock, 0.7, 0.6, -1, 0.2, 0.5, 1]
    assert_gradient(evaluate := evaluator(mixed), at)

    data = mixed.form().data

    def logs(z):
        return np.log(
            site_noise.noises(np.r_[at[:-4], z], 0.7, data["pilot"], data["site_products"])[0]
        )

    expected = stats.norm.logpdf(logs(at[-4:]), 0, 0.7).sum()
    expected += np.log(logs(at[-4:] + 1) - logs(at[-4:])).sum() - stats.norm.logpdf(at[-4:]).sum()
    noises = stats.lognorm(0.7)
    for j, noise in enumerate(np.exp(logs(at[-4:]))):
        own = rows.sites.codes == j
        # Of the effects' SD of 0.5, a correlation of 0.6 gives 0.3 to the noise and leaves 0.4.
        x, shift = rows.predictors[own], 0.3 * (noise - noises.mean()) / noises.std()
        y = rows.outcome[own] - shift * x[:, 0]
        covariance = np.diag(np.where(x[:, 0], 1.2, 0.9) ** 2)
        if shock:
            covariance += 0.36 * np.equal.outer(*[rows.clusters.codes[own]] * 2)
        covariance = noise**2 * covariance + x[:, :2] @ [[0.16, 0.048], [0.048, 0.09]] @ x[:, :2].T
        k = linalg.null_space(np.ones((1, len(y))))
        expected += stats.multivariate_normal.logpdf((y - x @ at[:3]) @ k, cov=k.T @ covariance @ k)
    assert evaluate(at)[0] == pytest.approx(expected, rel=1e-9)
    assert mixed.by_site(as_a_draw(mixed.form(), at)).sum() == pytest.approx(expected, rel=1e-9)


def test_a_site_whose_outcomes_agree_gets_a_floor_and_a_note():
    frame = noncompliant()
    frame.loc[frame["site"] == 2, "outcome"] = 1.0
    study = trial_study(frame, **SITE)
    assert has_note(study._choose(None, "gaussian", None), "1 site", "a tenth", ": 2.")
    assert "least_noise" in study.model(explicit=True).named_vars
    assert not trial_study(noncompliant(), **SITE).model(explicit=True).potentials


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: sharp(simulated(), separate_variances="sites"), "True, False or 'site'"),
        (lambda: trial_study(noncompliant(), separate_variances=False), "True or 'site'"),
        (lambda: sharp(simulated(), site=None, **SITE), "needs site="),
        (lambda: sharp(simulated(), **SITE).fit("meta"), "Gaussian models of rows"),
        (lambda: sharp(simulated(), **SITE).fit(family="student_t"), "Gaussian models of rows"),
    ],
)
def test_what_it_is_not_for_is_refused(call, cause):
    with pytest.raises(mrdd.DataError, match=cause):
        call()


def test_new_sites_have_the_effects_mean_sd_and_correlation_with_noise():
    law = trial_study(noncompliant(), **SITE)._choose(None, "gaussian", None).observations()
    draw = {"effect": 0.3, "effect_sd": 0.5, "log_noise_sd": 0.4}
    draw["effect_noise_correlation_raw"], rng = np.array(0.9), np.random.default_rng(0)
    fresh = [law.new_sites(draw, rng) for _ in range(2000)]
    effect, noise = (np.ravel([x[name] for x in fresh]) for name in ("site_effect", "site_noise"))
    found = effect.mean(), effect.std(), np.corrcoef(effect, noise)[0, 1]
    assert found == pytest.approx((0.3, 0.5, 0.8), abs=0.015)
