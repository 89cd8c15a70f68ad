"""The coordinates for very many sites, and draws of their values on demand."""

import pickle

import numpy as np
import pytest

import bayes_mrdd as mrdd
from bayes_mrdd.multilevel import mixed
from bayes_mrdd.sampling.chart import Charted, charted
from bayes_mrdd.sampling.native import compile_form
from tests.support import assert_same_posterior, sharp, simulated

QUIET = {"seed": 1, "progress": False}
MANY = simulated(sites=500, effect_sd=0.15, slope_sd=0.1)


@pytest.mark.parametrize("name", ["firc2", "firc3"])
def test_the_chart_has_the_models_density_and_its_own_jacobian(name):
    form = (
        sharp(MANY, covariates="age", separate_variances=True)
        ._choose(name, "gaussian", None)
        .form()
    )
    native, rng, gaps = charted(compile_form(form), form), np.random.default_rng(1), []
    assert isinstance(native, Charted)
    steps = 1e-5 * np.eye(native.size)
    for position in rng.normal(0, 0.7, (4, native.size)):
        jacobian = (
            native.flat_values(position + steps) - native.flat_values(position - steps)
        ) / 2e-5
        plain = native.plain(native.flat_values(position[None])[0])[0]
        gaps.append(native(position)[0] - plain - np.linalg.slogdet(jacobian)[1])
        slopes = [(native(position + h)[0] - native(position - h)[0]) / 2e-5 for h in steps]
        np.testing.assert_allclose(native(position)[1], slopes, rtol=1e-5, atol=1e-3)
    assert np.ptp(gaps) < 1e-6


def test_the_chart_leaves_the_posterior_as_it_is(monkeypatch):
    ours = sharp(MANY).fit(**QUIET).idata.posterior
    monkeypatch.setattr(mixed, "MANY_SITES", 10**9)
    usual = sharp(MANY).fit(**QUIET, target_accept=0.95).idata.posterior
    for name in ("effect", "effect_sd", "slope_sd", "correlation"):
        assert_same_posterior(ours[name], usual[name])


def test_draws_on_demand_behave_as_kept_ones(frame, monkeypatch, tmp_path):
    kept = sharp(frame).fit(**QUIET).idata.posterior
    monkeypatch.setattr("bayes_mrdd.sampling.model.MOST_KEPT", 0)
    fit = sharp(frame).fit(**QUIET)
    assert set(fit.checks().table["verdict"]) <= {"pass", "skipped"}
    posterior = fit.idata.posterior
    assert not posterior["site_slope"].variable._in_memory
    some = {"chain": 2, "draw": [3, 700, 41], "site": slice(2, 9, 3)}
    part, copy = posterior["site_slope"].isel(some).values, pickle.loads(pickle.dumps(fit.idata))
    fit.save(tmp_path / "fit.nc")
    for whole in (copy.posterior, mrdd.load(tmp_path / "fit.nc").idata.posterior):
        np.testing.assert_array_equal(whole["site_slope"].load().isel(some), part)
    for name in ("site_effect", "site_slope", "site_intercept"):
        assert_same_posterior(posterior[name], kept[name])
    # A site's effect and its intercept are drawn together, though only one is kept.
    assert_same_posterior(*(x["site_effect"] + x["site_intercept"] for x in (posterior, kept)))
