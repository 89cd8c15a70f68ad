import pytest

import bayes_mrdd as mrdd
from tests.support import sharp


def test_the_baseline_has_the_papers_size_and_repeats():
    frame = mrdd.simulate.sharp_rd(seed=1)
    assert frame.equals(mrdd.simulate.sharp_rd(seed=1))
    assert sharp(frame).n / 150 == pytest.approx(62, abs=5)


def test_a_large_study_recovers_the_truth():
    frame = mrdd.simulate.sharp_rd(sites=2000, effect=0.3, effect_sd=0.2, slope_sd=0.2, seed=1)
    found = sharp(frame).reference("firc2").summary()["estimate"]
    assert list(found[["effect", "effect_sd", "sigma"]]) == pytest.approx([0.3, 0.2, 0.4], abs=0.02)


def test_skewed_effects_keep_their_mean_and_sd():
    frame = mrdd.simulate.sharp_rd(sites=50_000, site_size=4, effect_sd=0.2, effect_skew=2, seed=1)
    effects = frame.groupby("site")["true_effect"].first()
    assert [effects.mean(), effects.std()] == pytest.approx([0.07, 0.2], abs=0.004)
    assert effects.skew() == pytest.approx(2, abs=0.15)


def test_a_binary_outcome_and_a_score_in_steps_keep_the_truth():
    design = {"sites": 1000, "site_size": 1000, "effect": 0.1, "effect_sd": 0.1, "score_icc": 0.5}
    frame = mrdd.simulate.sharp_rd(**design, binary=True, score_step=0.125, seed=1)
    assert (set(frame["outcome"]), set(frame["score"] * 8 % 1)) == ({0, 1}, {0})
    assert frame.groupby("site")["score"].mean().var() == pytest.approx(0.5, abs=0.07)
    found = sharp(frame).reference("firc2").summary()["estimate"]
    assert list(found[["effect", "effect_sd"]]) == pytest.approx([0.1, 0.1], abs=0.015)
    with pytest.raises(mrdd.DataError, match="past 0 or 1"):
        mrdd.simulate.sharp_rd(binary=True, effect_sd=0.4)
