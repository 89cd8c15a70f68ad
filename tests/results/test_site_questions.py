"""Ranks, the study's own sites, and predictions for others."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import bayes_mrdd as mrdd
from bayes_mrdd.results.own_sites import q_values, rank_table
from tests.saved.test_saving import KEPT
from tests.support import (
    allowing,
    iv_study,
    noncompliant,
    sharp,
    simulated,
    trial_study,
    with_hours,
)

QUIET = {"seed": 1, "progress": False}
FRAME = mrdd.simulate.trial(sites=40, site_size=150, effect_sd=0.2, seed=1)
FRAME = FRAME.assign(
    kind=np.array(["rural", "town", "city"])[FRAME["site"] % 3], size=FRAME["site"]
)
FRAME["outcome"] += FRAME["assigned"] * ((FRAME["kind"] == "town") + FRAME["size"] / 40)
NEW = pd.DataFrame({"site": ["x", "y"], "kind": ["town", "city"], "size": [30, 10], "n": [3, 1]})
each_plot = pytest.mark.parametrize("name", ["distribution", "ranks", "funnel"])


@pytest.fixture(scope="module")
def fit():
    return trial_study(FRAME, moderators=["kind", "size"]).fit(**QUIET)


def draws(fit, name):
    return np.concatenate(fit.idata.posterior[name].values)


def test_ranks_against_brute_force(fit):
    effects, table = draws(fit, "site_effect"), fit.ranks(0.9)
    ranks = stats.rankdata(-effects, axis=1)
    assert list(table) == ["rank", "lower", "upper", "prob_best", "prob_positive", "q_value"]
    assert list(table.index) == list(fit.sites().index)
    np.testing.assert_allclose(table["rank"], ranks.mean(axis=0))
    inside = (table["lower"].to_numpy() <= ranks) & (ranks <= table["upper"].to_numpy())
    assert inside.mean(axis=0).min() >= 0.9
    np.testing.assert_allclose(
        table["prob_best"], np.bincount(effects.argmax(1), minlength=40) / 4000
    )
    np.testing.assert_allclose(table["rank"] + fit.ranks(best="smallest")["rank"], 41)
    assert table.columns.name is None


@given(st.lists(st.sampled_from([0, 0.01, 0.2, 0.2, 0.5]), min_size=1, max_size=12))
def test_a_q_value_is_the_mean_chance_of_a_wrong_sign_among_those_as_sure(wrong):
    expected = [np.mean([y for y in wrong if y <= x]) for x in wrong]
    np.testing.assert_allclose(q_values(np.array(wrong)), expected)


def test_ranks_and_q_values_are_calibrated_under_an_exact_posterior():
    rng = np.random.default_rng(1)
    true = rng.normal(0.3, 1, 3000)
    mean = 0.3 + (rng.normal(true) - 0.3) / 2
    table = rank_table(rng.normal(mean, 0.5**0.5, (1500, 3000)), 0.95, True)
    assert pd.Series(stats.rankdata(true)).between(table["lower"], table["upper"]).mean() > 0.93
    assert (mean * true < 0)[table["q_value"] < 0.1].mean() == pytest.approx(0.1, abs=0.025)


def test_it_says_when_the_data_cannot_rank():
    table = sharp(simulated(effect_sd=0)).fit(**QUIET).ranks()
    assert "cannot rank" in repr(table)
    assert "of the 15 ranks" in table.attrs["notes"][0]


def test_own_sites_rows_and_constrained_estimates(house_fit):
    effects, summary = draws(house_fit, "site_effect"), house_fit.summary()["estimate"]
    sites = house_fit.sites(constrained=True)
    assert summary["fp_site"] == pytest.approx(sites["estimate"].mean())
    assert summary["fp_person"] == pytest.approx(np.average(sites["estimate"], weights=sites["n"]))
    assert summary["fp_effect_sd"] == pytest.approx(effects.std(axis=1, ddof=1).mean())
    assert sites["constrained"].mean() == pytest.approx(summary["fp_site"])
    assert sites["constrained"].var() == pytest.approx(effects.var(axis=1, ddof=1).mean())
    assert sites["estimate"].std() < sites["constrained"].std() < sites["raw"].std()
    assert "fp_site" not in repr(house_fit)


@allowing("Only 4 sites", sampler=True)
def test_with_few_sites_the_printed_result_leads_with_them():
    fit = sharp(simulated(sites=4)).fit(draws=300, **QUIET)
    for text in (" ".join(repr(fit).split()), fit._repr_html_()):
        assert text.index("fp_site") < text.index("effect_sd")
        assert text.index("With only 4 sites") < text.index("The mean effect on")


def test_predictions_are_coded_as_the_study_was(fit):
    slopes, sites = draws(fit, "moderator_effect"), FRAME.groupby("site").first()
    names = list(fit.idata.posterior["moderator"].values)
    assert names == ["kind=rural", "kind=town", "size"]
    centre = [(sites["kind"] == "rural").mean(), (sites["kind"] == "town").mean(), 19.5]
    coded = np.array([[0, 1, 30], [0, 0, 10]]) - centre
    expected, table = (
        draws(fit, "new_site_effect")[:, None] + slopes @ coded.T,
        fit.predict(NEW, 0.8),
    )
    assert list(table.index) == ["x", "y"]
    np.testing.assert_allclose(table["upper"], np.quantile(expected, 0.9, axis=0))
    np.testing.assert_allclose(table["estimate"], [1.95, 0.45], atol=0.25)
    alone = fit.predict({"kind": "city", "size": 10}, 0.8)
    assert alone["lower"].item() == pytest.approx(table["lower"]["y"])
    assert fit.predict()["upper"].item() == pytest.approx(fit.summary()["upper"]["new_site_effect"])

    found = fit.generalise(NEW, weights="n")
    mean = draws(fit, "effect") + slopes @ ([0.75, 0.25] @ coded)
    assert tuple(found.loc["effect", ["estimate", "se"]]) == pytest.approx(
        (mean.mean(), mean.std(ddof=1))
    )
    assert found.attrs["differences"]["size"] == pytest.approx(5.5 / sites["size"].std())
    pd.testing.assert_frame_equal(found, fit.generalise(NEW, weights=[6, 2]))
    own = fit.generalise(sites).loc["effect"]
    assert own["estimate"] == pytest.approx(fit.summary()["estimate"]["effect"])
    assert (own["distance"], own["share_outside"]) == pytest.approx((0, 0), abs=1e-9)


def test_sites_outside_the_study_warn_and_bad_ones_are_refused(fit, tmp_path):
    NEW.assign(size=[30, 90]).to_csv(tmp_path / "new.csv")
    with pytest.warns(mrdd.MrddWarning, match="'size' runs from 0.* to 39.*1 site: 'y'"):
        assert list(fit.predict(tmp_path / "new.csv")["outside"]) == [False, True]
    cases = {
        "No site in the study has 'farm'": lambda: fit.predict(NEW.assign(kind="farm")),
        "'size' is missing for 'x'": lambda: fit.predict(NEW.assign(size=[None, 3])),
        "no column 'size'": lambda: fit.predict(NEW.drop(columns="size")),
        "weights must": lambda: fit.generalise(NEW, weights=[1, -1]),
        "needs sites, with": lambda: fit.generalise(None),
        "arm= is for": lambda: fit.ranks(arm="a"),
        "best must": lambda: fit.ranks(best="top"),
        "needs a Bayesian fit": lambda: (
            trial_study(FRAME).reference("meta").sites(constrained=True)
        ),
    }
    for cause, call in cases.items():
        with pytest.raises(mrdd.DataError, match=f"(?i){cause}"):
            call()


def test_estimates_and_sums_can_predict_too(fit):
    sites = fit.sites().join(FRAME.groupby("site")[["kind", "size"]].first()).reset_index()
    columns = {x: x for x in ("outcome", "assigned", "site")} | {"moderators": ["kind", "size"]}
    studies = (
        mrdd.SiteEstimates(
            sites, estimate="raw", se="raw_se", site="site", moderators=["kind", "size"]
        ),
        mrdd.Trial(mrdd.summarise(mrdd.Trial, FRAME, **columns), **columns),
    )
    for study in studies:
        other = study.fit(**QUIET)
        for ask in (lambda x: x.predict(NEW), lambda x: x.effects("kind")):
            np.testing.assert_allclose(ask(other)["estimate"], ask(fit)["estimate"], atol=0.04)
        assert ("fp_person" in other.summary().index) == isinstance(study, mrdd.Trial)


def test_a_loaded_fit_gives_the_same(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = mrdd.load(tmp_path / "fit.nc")
    asks = (lambda x: x.ranks(), lambda x: x.predict(NEW), lambda x: x.generalise(NEW))
    for ask in (*asks, lambda x: x.sites(constrained=True), lambda x: x.summary()):
        pd.testing.assert_frame_equal(ask(loaded), ask(fit))
    assert loaded.plot.distribution()


@pytest.mark.parametrize(
    "kind", ["sharp_fit", "fuzzy_fit", "trial_fit", "latent_fit", "two_part_fit"]
)
def test_every_design_has_them_even_from_an_older_file(kind):
    fit = mrdd.load(KEPT / "format-2" / f"{kind}.nc")
    assert fit.ranks()["prob_best"].sum() == pytest.approx(1)
    assert fit.predict()["upper"].item() > fit.predict()["lower"].item()
    assert fit.plot.distribution()
    assert fit.plot.ranks()
    if kind == "sharp_fit":
        with pytest.raises(mrdd.DataError, match="saved without its moderators' coding"):
            fit.predict({"size": 500})


@allowing("For .*The model", sampler=True)
def test_arms(tmp_path):
    frame = FRAME.assign(assigned=FRAME["assigned"] * (1 + FRAME.index % 2))
    frame["outcome"] -= (frame["assigned"] == 2) * frame["size"] / 20
    trial_study(frame, control=0, moderators=["kind", "size"]).fit(draws=300, **QUIET).save(
        tmp_path / "fit.nc"
    )
    fit = mrdd.load(tmp_path / "fit.nc")
    np.testing.assert_allclose(fit.predict(NEW)["estimate"], [1.95, 0.45, 0.45, -0.05], atol=0.3)
    assert fit.ranks().index.names == ["arm", "site"]
    pd.testing.assert_frame_equal(fit.generalise(NEW).loc["2"], fit.generalise(NEW, arm=2))
    spread = fit.sites(arm=2, constrained=True)["constrained"].std()
    assert fit.summary().loc["fp_effect_sd[2]", "estimate"] == pytest.approx(spread, rel=0.02)
    for plot in (fit.plot.distribution, fit.plot.ranks, fit.plot.funnel):
        assert "2" in plot(arm=2).axes[0].get_xlabel()
        with pytest.raises(mrdd.DataError, match="arm"):
            plot()


@allowing(sampler=True)
def test_several_kinds_of_takeup():
    study = iv_study(
        with_hours(noncompliant(compliance_sd=0.25)), takeup=["takeup", "hours"], moderators="size"
    )
    fit = study.fit(draws=200, **QUIET)
    sites, summary = fit.sites(takeup="hours", constrained=True), fit.summary()["estimate"]
    assert summary["fp_site[hours]"] == pytest.approx(sites["constrained"].mean())
    assert fit.ranks(takeup="hours")["rank"].corr(sites["estimate"]) < -0.9
    found = fit.generalise({"size": [480, 520]})["estimate"]
    assert found["hours", "effect"] == pytest.approx(-0.3, abs=0.15)


@each_plot
def test_plots_keep_users_text_as_text(name):
    frame = simulated().rename(columns={"outcome": "cost $x^$"})
    figure = getattr(sharp(frame, outcome="cost $x^$").fit(**QUIET).plot, name)()
    figure.canvas.draw()
    assert "cost" in figure.axes[0].get_xlabel()


def test_the_distribution_lies_between_the_raw_and_the_pooled_estimates(house_fit):
    true, _, pooled, raw = (x.get_data() for x in house_fit.plot.distribution().axes[0].patches)
    spreads = [np.cov(x.edges[1:], aweights=x.values, bias=True) for x in (pooled, true, raw)]
    assert spreads == sorted(spreads)
    assert true.values.sum() == pytest.approx(100, abs=0.5)
