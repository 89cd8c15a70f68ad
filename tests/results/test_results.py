import numpy as np
import pytest

import bayes_mrdd as mrdd

COLUMNS = ["estimate", "se", "lower", "upper"]
ROWS = ["effect", "effect_sd", "effect_var", "new_site_effect", "share_negative", "sigma"]


def test_fits_and_estimates_read_alike(house, house_fit):
    estimate = house.reference("firc2")
    assert list(estimate.summary().index) == ROWS
    assert list(house_fit.summary().index) == [*ROWS, "fp_person", "fp_site", "fp_effect_sd"]
    assert list(estimate.summary()) == COLUMNS
    assert list(house_fit.summary()) == [*COLUMNS, "r_hat", "ess_bulk", "ess_tail"]
    assert list(house_fit.sites()) == list(estimate.sites()) == ["n", "raw", "raw_se", *COLUMNS]
    assert house_fit.sites()["n"].sum() == house.n


def test_limits_are_equal_tailed_at_the_level_asked_for(house_fit):
    draws = house_fit.idata.posterior["effect_sd"].values
    lower, upper = house_fit.summary(0.8).loc["effect_sd", ["lower", "upper"]]
    assert [np.mean(draws < lower), np.mean(draws > upper)] == pytest.approx([0.1, 0.1], abs=1e-3)
    assert house_fit.prob_effect_sd_above(upper) == pytest.approx(0.1, abs=1e-3)


def test_compare_keeps_each_results_numbers_and_sample(house, house_fit):
    results = {"Bayes": house_fit, "DL": house.reference("meta"), "OLS": house.reference("llr")}
    table = mrdd.compare(results, level=0.9)
    assert list(table.loc["effect_sd"].index) == ["Bayes", "DL"]
    assert list(table.loc["effect", "n_sites"]) == [50, 46, 50]
    assert table.loc[("effect", "DL"), "lower"] == results["DL"].summary(0.9).iloc[0]["lower"]
    with pytest.raises(mrdd.DataError, match="'study' is a SharpRD"):
        mrdd.compare({"study": house})


def test_printing_gives_the_estimator_sample_meaning_and_notes(house, house_fit):
    text = " ".join(repr(house.reference("meta")).split())
    for part in ("DerSimonian-Laird", "2,434 rows in 46 sites", "is 45.1 (95%", "4 sites ("):
        assert part in text
    assert "'Hawaii'" in " ".join(house.reference("meta").notes)
    assert "no test of variation" in " ".join(house_fit.describe().split())
    assert "1,161 of the rows treated" in " ".join(repr(house).split())
