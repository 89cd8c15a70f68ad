"""A user's own PyMC model gets the summaries, plots, checks and report that it allows."""

import pickle
import warnings

import arviz
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import bayes_mrdd as mrdd
from tests.support import has_note, sharp, trial_study

QUIET = {"seed": 1, "progress": False}
FRAME = mrdd.simulate.trial(sites=12, site_size=40, effect_sd=0.4, sigma_treated=2, seed=1)
FRAME["site"] = pd.Timestamp("2001-01-01") + pd.to_timedelta(FRAME["site"], unit="D")
STUDY = trial_study(FRAME)
ROWS = STUDY.rows()


@pytest.fixture(scope="module")
def heavy():
    """Student-t site effects, and one residual SD where the data have two."""
    site = ROWS["site"].cat.codes.to_numpy()
    with pm.Model(coords={"site": ROWS["site"].cat.categories}) as model:
        effect, sd = pm.Normal("effect", 0, 3), pm.HalfNormal("effect_sd", 1)
        own = pm.Deterministic(
            "site_effect", effect + sd * pm.StudentT("z", 4, dims="site"), dims="site"
        )
        mean = pm.Flat("level", dims="site")[site] + own[site] * ROWS["assigned"].to_numpy()
        pm.Normal("outcome", mean, pm.HalfNormal("sigma", 3), observed=ROWS["outcome"])
    return model, STUDY.fit(model=model, draws=4000, target_accept=0.95, **QUIET)


def test_its_summary_sites_and_checks(heavy, tmp_path):
    _, fit = heavy
    assert {"effect", "fp_person", "effect_sd", "effect_var", "sigma"} < set(fit.summary().index)
    assert has_note(fit, "'new_site_effect' for the interval for a new site")
    assert fit.sites().index.equals(STUDY.reference().sites().index)
    assert "StudentT(4, 0, 1)" in repr(fit.priors)
    verdicts = fit.checks().table["verdict"]
    assert list(verdicts[["r_hat", "site_spread", "spread_by_arm"]]) == ["pass", "pass", "warn"]
    assert fit.prior_sensitivity().verdict == "skipped"
    with pytest.raises(mrdd.DataError, match="needs 'site_log_likelihood'"):
        fit.plot.influence()
    fit.report(tmp_path / "report.html")
    assert "Each site&#x27;s effect" in (tmp_path / "report.html").read_text()


def test_its_log_likelihood_and_predictive_draws_are_the_models(heavy):
    _, fit = heavy
    tree, site = fit.log_likelihood("row", 40), ROWS["site"].cat.codes.to_numpy()
    at = {name: x.values for name, x in tree["posterior"].data_vars.items()}
    mean = at["level"][..., site] + at["site_effect"][..., site] * ROWS["assigned"].to_numpy()
    expected = stats.norm.logpdf(ROWS["outcome"], mean, at["sigma"][..., None])
    np.testing.assert_allclose(tree["log_likelihood"]["outcome"], expected)
    made = fit.posterior_predictive(40)["posterior_predictive"]["outcome"].values
    assert stats.kstest(((made - mean) / at["sigma"][..., None]).ravel(), "norm").pvalue > 0.001
    assert fit.posterior_predictive(4).equals(fit.posterior_predictive(4))


def test_it_can_be_pickled(heavy):
    _, fit = heavy
    made = fit.posterior_predictive(4)
    assert pickle.loads(pickle.dumps(fit)).posterior_predictive(4).equals(made)


def test_it_is_saved_loaded_and_compared(heavy, tmp_path):
    model, fit = heavy
    fit.save(path := tmp_path / "fit.nc")
    own = STUDY.fit(**QUIET)
    table = mrdd.compare({"t": mrdd.load(path), "normal": own}).loc["effect"]
    assert np.ptp(table["estimate"]) < 0.5 * table["se"].min()
    with pytest.raises(mrdd.DataError, match="Pass it to load as model="):
        mrdd.load(path, data=FRAME).loo("row")
    with pytest.raises(mrdd.DataError, match="has others"):
        mrdd.load(path, data=FRAME, model=STUDY.model(explicit=True))
    fits = {"t": mrdd.load(path, data=FRAME, model=model), "normal": own}
    assert mrdd.compare_models(fits, by="row").index[0] == "normal"
    with pytest.raises(mrdd.DataError, match="by='row'"):
        mrdd.compare_models(fits)


@pytest.mark.slow
@pytest.mark.parametrize("discrete", [False, True])
def test_a_model_with_only_an_effect_says_what_else_it_would_need(discrete, frame, tmp_path):
    with pm.Model() as model:
        shift = 0.1 * pm.Bernoulli("biased", 0.5) if discrete else 0
        pm.Normal("published", pm.Normal("effect") + shift, 0.1, observed=0.4)
    with warnings.catch_warnings(action="ignore", category=mrdd.SamplerWarning):
        fit = sharp(frame).fit(model=model, **QUIET)
    assert fit.summary().loc["effect", "estimate"] == pytest.approx(
        0.396 - 0.05 * discrete, abs=0.02
    )
    for ask, name in (
        (fit.plot.forest, "site_effect"),
        (fit.plot.effect_sd, "effect_sd"),
        (fit.posterior_predictive, "outcome"),
    ):
        with pytest.raises(mrdd.DataError, match=name):
            ask()
    assert "'outcome'" in fit.checks()["predictive"].message
    fit.report(tmp_path / "report.html")
    fit.save(tmp_path / "fit.nc")


def model_with(coords=None, **shapes):
    with pm.Model(coords=coords) as model:
        for name, shape in shapes.items():
            pm.Normal(name, shape=shape)
    return model


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "firc"}, "must be a PyMC model.*give its name first"),
        ({"model": model_with(tau=())}, "must name the mean effect 'effect'. It has 'tau'"),
        ({"model": model_with(effect=2)}, r"'effect' must have the shape \(\), not \(2,\)"),
        ({"model": model_with(effect=(), site_effect=11)}, r"shape \(12,\), not \(11,\)"),
        (
            {"model": model_with({"site": ROWS["site"].cat.categories[::-1]}, effect=())},
            "in order",
        ),
        ({"model": model_with(effect=()), "priors": {"effect": pm.Normal.dist()}}, "leave out"),
        ({"log_likelihood": "person"}, "log_likelihood must be"),
    ],
)
def test_a_mistake_is_named_before_any_sampling(options, message):
    with pytest.raises(mrdd.DataError, match=message):
        STUDY.fit(**options)


@pytest.mark.filterwarnings("ignore:Pareto k", "ignore:Estimated shape")
def test_arviz_takes_idata_as_it_is(frame):
    fit = sharp(frame).fit(predictive=True, log_likelihood=True, draws=600, **QUIET)
    loo = arviz.loo(fit.idata)
    elpd = loo.elpd_loo if arviz.__version__.startswith("0.") else loo.elpd
    assert elpd == pytest.approx(fit.loo("row", 2400).elpd, abs=0.5)
    plot = getattr(arviz, "plot_ppc", None) or arviz.plot_ppc_dist
    plot(fit.idata, **{"num_pp_samples" if plot.__name__ == "plot_ppc" else "num_samples": 5})
    assert len(plt.gca().lines) > 5
    plt.close("all")
    by_site = sharp(frame).fit(log_likelihood="site", **QUIET).idata
    assert by_site["log_likelihood"]["outcome"].shape == (4, 1000, 15)
