import numpy as np
import pandas as pd
import pytest

import bayes_mrdd as mrdd
from tests.support import has_note, sharp


def pool(estimate, se=0.1, site=None, **options):
    site = list("abcdefghijkl") if site is None else site
    frame = pd.DataFrame({"b": estimate, "se": se, "school": site})
    return mrdd.SiteEstimates(frame, estimate="b", se="se", site="school", **options)


def test_it_repeats_the_meta_analysis_of_rows(frame):
    from_rows = sharp(frame, moderators="size").reference("meta")
    sites = from_rows.sites().join(frame.groupby("site")["size"].first()).reset_index()
    study = mrdd.SiteEstimates(sites, estimate="raw", se="raw_se", site="site", moderators="size")
    pd.testing.assert_frame_equal(study.reference().summary(), from_rows.summary())


@pytest.mark.parametrize("method", ["dl", "reml", "ml"])
def test_estimates_that_agree_are_a_boundary_with_an_upper_limit(method):
    estimate = pool(0.5 + np.tile([-0.08, 0.08], 6)).reference(method=method)
    sd = estimate.summary().loc["effect_sd"]
    assert estimate.boundary
    assert has_note(estimate, "estimated as 0")
    assert sd["estimate"] == sd["lower"] == 0 < sd["upper"]


def test_estimates_that_agree_too_well_give_an_empty_interval():
    estimate = pool(np.full(12, 0.5)).reference()
    assert estimate.summary().loc["effect_sd", ["lower", "upper"]].isna().all()
    assert has_note(estimate, "is empty")


def test_a_site_with_a_missing_estimate_is_dropped_by_name():
    study = pool([np.nan, *range(11)])
    assert study.n_sites == 11
    assert has_note(study, "Dropped 1 site", "'a'")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"se": [0.1, 0, *[0.1] * 10]}, "zero or negative for site 'b'"),
        ({"site": list("aacdefghijkl")}, "repeats 'a'"),
        ({"se": [0.1, *[np.nan] * 11]}, "only one site"),
    ],
)
def test_bad_input_names_its_cause(arguments, message):
    with pytest.raises(mrdd.DataError, match=message):
        pool(np.arange(12), **arguments)


def test_estimates_that_differ_by_far_more_than_their_errors_have_an_interval():
    sites = pd.DataFrame({"site": range(12), "y": [0, 3e18] * 6, "se": 0.5})
    summary = mrdd.SiteEstimates(sites, estimate="y", se="se", site="site").reference().summary()
    assert 1e18 < summary.loc["effect_sd", "lower"] < summary.loc["effect_sd", "upper"] < 3e18
