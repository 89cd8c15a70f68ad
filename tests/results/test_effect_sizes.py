"""Summaries and balance in standard deviations."""

import numpy as np
import pandas as pd
import pytest

import bayes_mrdd as mrdd
from tests.support import iv_study, noncompliant, sharp, trial_study


def pooled_sd(values, arm):
    return np.sqrt(((values - values.groupby(arm).transform("mean")) ** 2).sum() / (len(arm) - 2))


def test_the_sd_is_that_of_all_complete_rows_and_is_named(frame, tmp_path):
    frame.loc[:9, "age"] = None
    result = sharp(frame, covariates="age", bandwidth=0.7).reference("firc2")
    sd = pooled_sd(frame["outcome"][10:], frame["score"][10:] < 0)
    result.save(tmp_path / "saved.nc")
    for each in (result, mrdd.load(tmp_path / "saved.nc")):
        table, plain = each.summary(standardised=True), each.summary()
        assert table.attrs["sd"] == pytest.approx(sd)
        assert f"{sd:.4g}, the SD of 'outcome' within arms" in repr(table)
        np.testing.assert_allclose(table.loc["effect"], plain.loc["effect"] / sd)
        np.testing.assert_allclose(table.loc["effect_var"], plain.loc["effect_var"] / sd**2)
    assert result.summary(standardised=2).iloc[0, 0] == plain.iloc[0, 0] / 2
    for wrong in (0, -1, "yes", None):
        with pytest.raises(mrdd.DataError, match="standardised must be"):
            result.summary(standardised=wrong)


@pytest.mark.parametrize(
    ("make", "name"), [(trial_study, "ML-RIRC"), (iv_study, "b"), (iv_study, "moments")]
)
def test_effect_sizes_do_not_depend_on_the_units(make, name):
    frame = noncompliant()
    one, other = (
        make(x, moderators="size").reference(name).summary(standardised=True)
        for x in (frame, frame.assign(outcome=40 * frame["outcome"] + 7))
    )
    pd.testing.assert_frame_equal(one, other, check_names=False, rtol=1e-3, atol=1e-6)
    assert not {"compliance", "share_negative", "correlation"} & set(one.index)


def test_a_pool_of_estimates_needs_an_sd(frame):
    sites = frame.groupby("site", as_index=False)["outcome"].agg(["mean", "sem"])
    result = mrdd.SiteEstimates(sites, estimate="mean", se="sem", site="site").reference()
    with pytest.raises(mrdd.DataError, match="standardised=15"):
        result.summary(standardised=True)


def test_balance_in_sds_against_the_usual_limits():
    arm, base = np.repeat([0, 1], 200), np.random.default_rng(1).normal(size=(200, 5))
    base = np.tile((base - base.mean(axis=0)) / base.std(axis=0, ddof=1), (2, 1))
    gaps = [0.049, -0.051, 0.249, 0.251]
    frame = pd.DataFrame(base + np.outer(arm, [*gaps, 0]), columns=[*"abcdy"]).assign(t=arm)
    found = mrdd.Trial(frame, outcome="y", assigned="t", covariates=[*"abcd"]).checks()["balance"]
    assert list(found.numbers["estimate"]) == pytest.approx(gaps)
    assert list(found.numbers["size"]) == ["up to 0.05", *["0.05 to 0.25"] * 2, "over 0.25"]
