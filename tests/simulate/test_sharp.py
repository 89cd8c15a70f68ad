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
