"""A date as the score gives what its number of days gives."""

import datetime as dt

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest

import bayes_mrdd as mrdd
from tests.support import has_note, iv_study, noncompliant, sharp, simulated_latent

CUTOFF = pd.Timestamp("2001-09-01")
DAYS = noncompliant("rd", sites=12, site_size=60)[["site", "score", "takeup", "outcome"]]
DAYS = DAYS.assign(score=(DAYS["score"] * 90).round().mask(DAYS.index == 5)).round(4)
DATES = DAYS.assign(score=CUTOFF + pd.to_timedelta(DAYS["score"], unit="D"))
EXPECTED = sharp(DAYS, bandwidth=90, donut=2).reference("llr")


def assert_as_days(data, **changes):
    options = {"cutoff": "2001-09-01", "bandwidth": 90, "donut": 2} | changes
    found = sharp(data, **options).reference("llr")
    pd.testing.assert_frame_equal(found.summary(), EXPECTED.summary())
    assert has_note(found, "'score' holds dates")
    return found


@pytest.mark.parametrize(
    "changes",
    [
        {"cutoff": CUTOFF},
        {"cutoff": dt.date(2001, 9, 1)},
        {"cutoff": np.datetime64("2001-09-01")},
        {"cutoff": "entry"},
        {"bandwidth": dt.timedelta(90), "donut": pd.Timedelta(hours=48)},
        {"bandwidth": (np.timedelta64(90, "D"), 90)},
    ],
)
def test_each_way_to_give_the_rule(changes):
    assert_as_days(DATES.assign(entry=CUTOFF), **changes)


@pytest.mark.parametrize(
    "form", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d%b%Y", "%B %d, %Y", "%Y%m%d"]
)
def test_dates_as_text(form, tmp_path):
    DATES.to_csv(tmp_path / "rows.csv", date_format=form)
    assert_as_days(tmp_path / "rows.csv")


@pytest.mark.parametrize(
    "write",
    [
        lambda path: DATES.to_parquet(path),
        lambda path: DATES.to_excel(path, engine="openpyxl"),
        lambda path: DATES.to_stata(path, convert_dates={"score": "td"}, version=118),
        lambda path: pyreadstat.write_sav(DATES, path),
    ],
    ids=["parquet", "xlsx", "dta", "sav"],
)
def test_dates_in_files(write, tmp_path):
    write(tmp_path / "rows.xlsx")
    assert_as_days(tmp_path / "rows.xlsx")


def test_dates_in_other_frames_zones_sums_and_a_fuzzy_rd():
    assert_as_days(pl.from_pandas(DATES).with_columns(pl.col("score").cast(pl.Date)))
    assert_as_days(DATES.assign(score=DATES["score"].dt.tz_localize("America/Chicago")))
    rule = {"cutoff": "2001-09-01", "bandwidth": 90}
    expected = iv_study(DAYS, bandwidth=90).reference("b_fixed").summary()
    columns = {"outcome": "outcome", "running": "score", "site": "site", "takeup": "takeup"}
    for data in (DATES, mrdd.summarise(mrdd.FuzzyRD, DATES, treated="<", **columns, **rule)):
        study = mrdd.FuzzyRD(data, treated="<", **columns, **rule)
        pd.testing.assert_frame_equal(study.reference("b_fixed").summary(), expected)
        assert "'score' < 2001-09-01" in repr(study)


@pytest.mark.parametrize("cutoff", ["2001-09-01", "entry"])
def test_a_result_on_dates_is_saved_with_its_rows_and_without(cutoff, tmp_path):
    frame = DATES.assign(entry=CUTOFF)
    found = assert_as_days(frame, cutoff=cutoff)
    found.save(tmp_path / "rows.nc", rows=True)
    found.save(tmp_path / "bare.nc")
    for loaded in (mrdd.load(tmp_path / "rows.nc"), mrdd.load(tmp_path / "bare.nc", data=frame)):
        np.testing.assert_array_equal(loaded._source.kept.rows.x, found._source.kept.rows.x)


@pytest.mark.parametrize(
    ("scores", "cutoff", "message"),
    [
        (DATES["score"], 0, "holds dates, so the cutoff must be a date"),
        (DAYS["score"], CUTOFF, "must hold dates"),
        (DATES["score"].dt.strftime("%d/%m/%y"), CUTOFF, "Write dates like 2001-09-30"),
        (["03/09/2001", "04/08/2001"] * 360, CUTOFF, "could be 2001-09-03 or 2001-03-09"),
        (DATES["score"], "2011-09-01", r"'score' < 2011-09-01: the scores run from 200\d-"),
        (DATES["score"], CUTOFF.tz_localize("UTC"), "no time zone"),
    ],
)
def test_a_mistake_with_dates_is_named(scores, cutoff, message):
    with pytest.raises(mrdd.DataError, match=message):
        sharp(DAYS.assign(score=scores), cutoff=cutoff, bandwidth=90)


def test_a_test_score_has_no_date_for_a_cutoff():
    frame, _, arguments = simulated_latent(sites=5, items=4)
    with pytest.raises(mrdd.DataError, match="cannot be a date"):
        mrdd.LatentRD(frame, **arguments | {"cutoff": "2001-09-01"})
