import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayes_mrdd as mrdd
from tests.support import allowing, has_note, iv_study, sharp, simulated, uneven

BENT = simulated(sites=40, effect=0.2, effect_sd=0.1, bend=0.6)
QUICK = {"seed": 1, "progress": False}


def smooth(frame, **changes):
    return sharp(frame, bandwidth=None, **changes)


def alone(x, y):
    return smooth(pd.DataFrame({"score": x, "outcome": y}), site=None)


def covers(result, truth):
    lower, upper = result.summary(0.99).loc["effect", ["lower", "upper"]]
    return lower < truth < upper


@pytest.fixture(scope="module")
def fit():
    return smooth(BENT).fit(**QUICK)


def test_the_default_follows_the_bandwidth(fit):
    assert fit.settings["arguments"]["order"] == "smooth"
    assert "a smooth curve" in fit.describe()
    assert sharp(BENT).reference("llr").settings["arguments"]["order"] == 1
    assert smooth(BENT, site=None).n == len(BENT)


def test_it_recovers_the_effect_that_lines_miss_and_they_say_so(fit):
    assert covers(fit, 0.2)
    with pytest.warns(mrdd.MrddWarning, match="The outcome is curved.*no bandwidth="):
        lines = sharp(BENT).fit(**QUICK)
    assert not covers(lines, 0.2)
    assert "The outcome is curved" in sharp(BENT).reference().describe()
    assert sharp(simulated(sites=40)).checks()["bend"].verdict == "pass"


@pytest.mark.parametrize("name", ["firc1", "firc2", "meta", "llr", "moments"])
def test_each_reference_agrees_with_the_fit(fit, name):
    found, bayes = (x.summary().loc["effect"] for x in (smooth(BENT).reference(name), fit))
    assert abs(found["estimate"] - bayes["estimate"]) < bayes["se"] / 2
    assert 0.8 < found["se"] / bayes["se"] < 1.25


@pytest.mark.filterwarnings("ignore:The instruments are weak")
@pytest.mark.parametrize("site", ["site", None])
def test_a_fuzzy_rd_bends_in_both_equations(site):
    frame, rng = BENT.copy(), np.random.default_rng(1)
    assigned = frame["score"] < 0
    frame["takeup"] = assigned + np.tanh(2.5 * frame["score"]) + rng.normal(0, 0.3, len(frame))
    frame["outcome"] += frame["takeup"] - frame["true_effect"] * assigned
    study = iv_study(frame, site=site, bandwidth=None)
    assert study.first_stage["compliance"].item() == pytest.approx(1, abs=0.15)
    assert covers(study.reference(), 1)
    assert not covers(iv_study(frame, site=site).reference(), 1)
    if site:
        with pytest.raises(mrdd.DataError, match="Option A fits each site alone"):
            study.reference("a")


@settings(max_examples=8)
@given(
    st.integers(0, 1000), st.sampled_from([1e-6, -7, 1e6]), st.sampled_from([1e-6, 1e6]), st.data()
)
def test_row_order_labels_units_and_a_mirrored_score(seed, x_unit, y_unit, data):
    frame = simulated(bend=0.6, score_step=data.draw(st.sampled_from([0, 0.1])))
    changed = frame.sample(frac=1, random_state=seed).assign(
        site=lambda d: "s" + (20 - d["site"]).astype(str),
        score=lambda d: (d["score"] + 50) * x_unit,
        outcome=lambda d: (d["outcome"] + 1000) * y_unit,
    )
    rule = {"cutoff": 50 * x_unit, "treated": "<" if x_unit > 0 else ">"}
    found, expected = (
        x.reference("llr").summary() for x in (smooth(changed, **rule), smooth(frame))
    )
    pd.testing.assert_frame_equal(found / y_unit, expected, rtol=1e-4)


def test_far_out_scores_are_counted_and_change_nothing():
    wild = pd.concat([BENT, BENT[:3].assign(score=[1e4, -999, 1e9])])
    study = smooth(wild, site=None)
    assert has_note(study, "too sparse")
    assert has_note(study, "Dropped 3 rows")
    found, expected = (x.reference().summary() for x in (study, smooth(BENT, site=None)))
    pd.testing.assert_frame_equal(found, expected)


def test_a_short_side_may_be_steep():
    rng = np.random.default_rng(1)
    size = rng.lognormal(0, 1.2, 2000)
    study = alone(size - 1, np.log1p(2 * size) + rng.normal(0, 0.4, 2000))
    bayes, classical = (x.summary().loc["effect"] for x in (study.fit(**QUICK), study.reference()))
    assert abs(bayes["estimate"] - classical["estimate"]) < bayes["se"] / 4


def long_tailed(sd=2):
    rng = np.random.default_rng(1)
    logs = rng.normal(0, sd, 5000)
    return pd.DataFrame({"log": logs, "size": np.exp(logs), "outcome": rng.normal(logs, 0.5)})


def test_a_long_tailed_score_and_its_logarithm_give_about_the_same_answer():
    frame = long_tailed()
    levels = smooth(frame, site=None, running="size", cutoff=math.exp(-0.8))
    logs = smooth(frame, site=None, running="log", cutoff=-0.8)
    assert has_note(levels, "logarithmic scale of 'size'")
    assert levels.n == logs.n == len(frame)
    first, second = (x.reference().summary().loc["effect"] for x in (levels, logs))
    assert abs(first["estimate"] - second["estimate"]) < second["se"] / 2
    assert first["se"] == pytest.approx(second["se"], rel=0.25)
    ax = levels.reference().plot.rd().axes[0]
    assert ax.lines[1].get_xdata()[[0, -1]] == pytest.approx([math.exp(-0.8), frame["size"].max()])
    assert np.diff(ax.get_xticks(), 2).min() > 0


@settings(max_examples=4)
@given(st.sampled_from([1e-6, -7, 1e6]), st.sampled_from([0, 100]))
def test_a_chosen_scale_follows_the_scores_units_and_direction(unit, origin):
    frame = long_tailed(1.2)[:800].eval("score = size - 0.6")
    changed = frame.assign(score=(frame["score"] + origin) * unit)[::-1]
    rule = {"cutoff": origin * unit, "treated": "<" if unit > 0 else ">"}
    studies = smooth(changed, site=None, **rule), smooth(frame, site=None)
    pd.testing.assert_frame_equal(*(x.reference().summary() for x in studies), rtol=1e-5)


def test_a_curve_that_is_too_rough_for_the_model_is_a_doubt():
    x = np.linspace(-1, 1, 2000)
    with pytest.warns(mrdd.MrddWarning, match="as rough as the smooth curve allows"):
        alone(x, x**3 + np.random.default_rng(1).normal(0, 2e-6, 2000))


def test_a_bend_at_the_cutoff_is_noted_and_checked_on_a_sharper_scale():
    rng = np.random.default_rng(1)
    x = rng.normal(0, 0.5, 3000)
    study = alone(x, np.sign(x) * np.abs(x) ** 0.6 + rng.normal(0, 0.3, 3000))
    assert has_note(study, "still sharper curvature")
    estimates = study.checks()["scale"].numbers["estimate"]
    assert estimates.index[0].endswith("(chosen)")
    assert abs(estimates.iloc[-1]) < abs(estimates.iloc[0])


@pytest.mark.parametrize("by_arm", [False, True])
def test_rows_are_weighted_by_their_noise_and_sigma_is_that_at_the_cutoff(by_arm):
    rng = np.random.default_rng(1)
    x = rng.uniform(-1, 1, 20_000)
    sd = (0.2 + 0.4 * np.exp(-8 * x**2)) * np.where(x < 0, 2, 1)
    frame = pd.DataFrame({"score": x, "outcome": rng.normal(x, sd)})
    study = smooth(frame, site=None, separate_variances=by_arm)
    assert has_note(study, "noise changes with the score")
    assert study.n == len(x)
    sigmas = study.reference("pooled").summary().filter(like="sigma", axis=0)["estimate"]
    assert list(sigmas) == pytest.approx([0.6, 1.2] if by_arm else [0.95], rel=0.12)
    if not by_arm:
        precision = study._assignment.kept.rows.precision
        assert np.std(np.log(precision * sd**2)) < 0.15


def test_sites_lines_and_clusters_do_not_pass_for_uneven_noise():
    frame = simulated(sites=40, slope_sd=0.4, clusters=4, cluster_sd=0.5, assign="tracked")
    assert not has_note(smooth(frame, cluster="cluster"), "noise changes")


def test_rows_with_no_noise_are_left_out_and_counted():
    rng = np.random.default_rng(1)
    x = rng.uniform(-1, 1, 4000)
    study = alone(x, 1 * (rng.random(4000) < 0.5 + x * (x < 0)))
    assert has_note(study, "below the cutoff", "hardly varies")
    assert 0.2 < study.bandwidth[0] < 0.6 < study.bandwidth[1]


@allowing("The model finds")
def test_curves_that_differ_between_sites_do_not_pass_for_variation():
    frame = simulated(sites=60, effect_sd=0, bend_sd=0.4)
    lines = sharp(frame, bandwidth=math.inf).reference("meta")
    assert lines.heterogeneity.p < 1e-6
    study = smooth(frame)
    test = study.reference("meta").heterogeneity
    assert study.n == len(frame)
    assert min(test.p, test.robust_p) > 0.001
    ours, theirs = (x.summary().loc["effect_sd", "estimate"] for x in (study.fit(**QUICK), lines))
    assert ours < theirs / 2


@allowing("The model", "'takeup' is noisier")
@pytest.mark.parametrize("kind", ["gaussian", "student_t", "fuzzy"])
def test_residuals_from_a_draw_have_the_noise_that_it_gives_them(kind):
    frame = uneven(sites=12, site_size=300).eval("takeup = (score < 0) + (age - 10) / 8")
    if kind == "fuzzy":
        fit = iv_study(frame, bandwidth=None).fit(**QUICK)
    else:
        fit = smooth(frame).fit("firc1", family=kind, **QUICK)
    posterior, rng = fit.idata["posterior"], np.random.default_rng(1)
    draw = {name: x.values[0, -1] for name, x in posterior.data_vars.items()}
    fitted = fit._source.model.observations().distributions(draw, rng)["outcome"]
    z, x = (frame["outcome"] - fitted.mean) / fitted.scale, frame["score"]
    assert [z[x.abs() < 0.5].std(), z[x > 1.5].std()] == pytest.approx([1, 1], abs=0.15)
    by_cell = z.groupby([frame["site"], pd.cut(x, [-9, -0.5, 0, 0.5, 1.5, 9])], observed=True)
    assert (by_cell.sum() ** 2 / by_cell.size()).mean() < 2


def test_a_fuzzy_fit_says_if_take_up_is_noisy_only_near_the_cutoff():
    rng = np.random.default_rng(1)
    x = rng.uniform(-1, 1, 3000)
    takeup = 1 * (rng.random(3000) < 0.25 + 0.5 * (x < 0) - 2 * x)
    frame = pd.DataFrame({"score": x, "takeup": takeup, "outcome": rng.normal(takeup)})
    with pytest.warns(mrdd.MrddWarning, match="'takeup' is noisier near the cutoff"):
        iv_study(frame, site=None, bandwidth=None).fit(**QUICK)


def test_panels_follow_each_sites_own_curve_and_jump():
    frame = simulated(sites=14, site_size=600, bend_sd=0.6, slope_sd=0, slope_change_sd=0)
    study = smooth(frame)
    for result in (study.fit(**QUICK), study.reference("firc2")):
        figure = result.plot.rd_by_site(sites=[3, 5])
        for ax, site in zip(figure.axes, [3, 5], strict=True):
            control, treated = ax.lines[1], ax.lines[3]
            jump = treated.get_ydata()[0] - control.get_ydata()[0]
            assert jump == pytest.approx(result.sites().loc[site, "estimate"])
            own = frame.query("site == @site and score > 0")
            residual = own["outcome"] - np.interp(own["score"], *control.get_data())
            assert abs(residual.mean()) < 0.05
            assert residual.std() < 0.44
            band = ax.collections[0].get_paths()[0].vertices
            assert 0.05 < np.ptp(band[band[:, 0] == 0, 1]) < 0.6
    assert len(result.plot.rd_by_site().axes) == 12
    with pytest.raises(mrdd.DataError, match="from 1 to 100 sites"):
        result.plot.rd_by_site(sites=[])


def test_shocks_that_come_with_a_score_widen_the_interval():
    rng = np.random.default_rng(1)
    x = rng.integers(-40, 40, 8000)
    y, shocks = x / 40 + rng.normal(size=8000), rng.normal(0, 0.3, 80)[x]
    plain, heaped = alone(x, y), alone(x, y + shocks)
    assert has_note(heaped, "share a score", "0.3")
    assert not has_note(plain, "share a score")
    narrow, wide = (x.reference().summary().loc["effect", "se"] for x in (plain, heaped))
    assert wide > 2 * narrow


def test_classrooms_with_scores_of_their_own_do_not_pass_for_a_rough_curve():
    frame = simulated(clusters=20, cluster_sd=0.8, assign="clusters", site_size=200)
    curve = smooth(frame, cluster="cluster")._assignment.kept.rows.trend.spline
    assert curve.heap_sd == 0
    assert curve.prior_sd == pytest.approx(0.4 / math.hypot(0.4, 0.8), rel=0.3)


def test_the_figures(fit):
    ax = fit.plot.rd(sites=[3, 5]).axes[0]
    control, treated = (line.get_ydata()[0] for line in ax.lines[3:6:2])
    assert treated - control == pytest.approx(fit.summary().loc["effect", "estimate"])
    own = ax.lines[0].get_ydata()
    assert own[101] - own[0] == pytest.approx(fit.sites().loc[3, "estimate"])
    assert len(ax.collections) == 2
    for bars in fit.plot.weights().axes[0].containers:
        assert bars.datavalues.sum() == pytest.approx(1)
    chosen = fit.plot.smoothness().axes[0].lines[1].get_ydata()
    assert chosen == pytest.approx(smooth(BENT).reference("llr").summary().iloc[0, 0])
    with pytest.raises(mrdd.DataError, match="no site 'x'"):
        fit.plot.rd(sites="x")


def test_it_is_saved_whole_and_predicts_its_own_curve(fit, tmp_path):
    fit.save(path := tmp_path / "fit.nc")
    assert len(mrdd.load(path).plot.rd().axes[0].collections) == 2
    again = mrdd.load(path, data=BENT).posterior_predictive(20)
    assert again.identical(fit.posterior_predictive(20))
    assert fit.checks()["outcome_by_score"].verdict == "pass"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: smooth(BENT, order=1), "needs a bandwidth"),
        (lambda: smooth(BENT, order="cubic"), "order must be 'smooth'"),
        (lambda: smooth(BENT).reference("llr", kernel="triangular"), "kernel"),
        (lambda: mrdd.simulate.calibrate(smooth(BENT)), "takes its prior from the outcome"),
        (
            lambda: mrdd.summarise(mrdd.SharpRD, BENT, **smooth(BENT)._assignment.arguments),
            "rows in memory",
        ),
    ],
)
def test_what_it_refuses(call, message):
    with pytest.raises(mrdd.DataError, match=message):
        call()


@pytest.mark.parametrize(("treated", "sign"), [(">=", 1), ("<", -1)])
def test_rdrobust_gives_its_published_result_for_the_senate(treated, sign):
    """Calonico, Cattaneo, Farrell and Titiunik (2017): 7.41, and a robust 4.094 to 10.919."""
    senate = pytest.importorskip("rdrobust.datasets").rdrobust_RDsenate()
    study = mrdd.SharpRD(senate, outcome="vote", running="margin", cutoff=0, treated=treated)
    table = mrdd.compare({"ours": study.reference(), "theirs": study.reference("rdrobust")})
    ours, theirs = sign * table.loc["effect", ["lower", "upper"]].to_numpy()
    assert sorted(theirs) == pytest.approx([4.094, 10.919], abs=0.01)
    assert min(theirs) < min(ours) < 7.41 < max(ours) < max(theirs)
