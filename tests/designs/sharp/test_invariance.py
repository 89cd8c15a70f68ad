import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support import sharp, simulated

FRAME = simulated()
OPTIONS = {"covariates": "age", "moderators": "size"}
models = st.sampled_from(["llr", "firc1", "firc2", "firc3", "meta"])


def numbers(frame, model, **changes):
    summary = sharp(frame, **OPTIONS | changes).reference(model).summary()
    return summary.drop(["effect_var", "share_negative"], errors="ignore")


def assert_close(found, expected):
    pd.testing.assert_frame_equal(found, expected, rtol=1e-4, atol=1e-7)


@given(models, st.integers(0, 1000))
def test_row_order_and_labels(model, seed):
    rng = np.random.default_rng(seed)
    labels = rng.permutation(list("abcdefghijklmno"))
    shuffled = FRAME.assign(site=labels[FRAME["site"]]).sample(frac=1, random_state=rng)
    assert_close(numbers(shuffled, model), numbers(FRAME, model))
    found, expected = (sharp(frame).reference(model).sites() for frame in (shuffled, FRAME))
    assert_close(found.loc[labels].set_axis(expected.index), expected)


@given(models, st.sampled_from([1e-6, 3, 1e6]), st.sampled_from([1e-6, 7, 1e6]))
def test_units(model, y_unit, x_unit):
    scaled = FRAME.assign(
        outcome=FRAME["outcome"] * y_unit, score=FRAME["score"] * x_unit, age=FRAME["age"] / x_unit
    )
    assert_close(numbers(scaled, model, bandwidth=x_unit) / y_unit, numbers(FRAME, model))


@given(models, st.sampled_from(["outcome", "score", "age"]))
def test_shift_by_a_billion(model, column):
    shifted = FRAME.assign(**{column: FRAME[column] + 1e9})
    cutoff = 1e9 if column == "score" else 0
    assert_close(numbers(shifted, model, cutoff=cutoff), numbers(FRAME, model))


@given(models, st.sampled_from([1, 2]))
def test_mirrored_score_and_rule(model, order):
    mirrored = FRAME.assign(score=-FRAME["score"])
    found = numbers(mirrored, model, treated="above", bandwidth=(1.5, 1), order=order)
    assert_close(found, numbers(FRAME, model, bandwidth=(1, 1.5), order=order))


@pytest.mark.parametrize("model", ["llr", "meta"])
def test_treating_the_other_side_flips_the_sign(model):
    flipped, original = numbers(FRAME, model, treated=">"), numbers(FRAME, model)
    assert flipped.loc["effect", "estimate"] == pytest.approx(-original.loc["effect", "estimate"])
