"""Codes and labels that would be misread in silence."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import bayes_mrdd as mrdd
from tests.support import has_note, simulated_latent, trial_study

ROW = np.arange(480)
FRAME = pd.DataFrame(
    {
        "site": ROW // 40 + 1,
        "assigned": ROW % 2,
        "outcome": np.random.default_rng(0).normal(size=480),
    }
)
PASSED = 1 * (FRAME["outcome"] > 0)


@pytest.fixture(params=["dta", "sav"])
def labelled(request, tmp_path):
    def write(frame, **labels):
        path = tmp_path / f"rows.{request.param}"
        getattr(pyreadstat, f"write_{request.param}")(frame, path, variable_value_labels=labels)
        return path

    return write


def effect(study):
    return study.reference("FE").summary().loc["effect", "estimate"]


@pytest.mark.parametrize(
    ("code", "word"), [(9, "Don't know"), (2, "Refused"), (9, "Weiss nicht"), (-8, "Ne sait pas")]
)
def test_a_labelled_code_for_no_answer_warns(labelled, code, word):
    frame = FRAME.assign(outcome=PASSED.mask(ROW % 19 == 0, code))
    path = labelled(frame, outcome={0: "No", 1: "Yes", code: word})
    with pytest.warns(mrdd.MrddWarning, match=f"values {code} .*{word}.*missing={{'outcome': "):
        trial_study(path)
    declared = trial_study(path, missing={"outcome": [code]})
    assert effect(declared) == effect(trial_study(frame[ROW % 19 > 0]))


def test_a_result_shows_the_labels_of_columns_used_as_numbers(labelled):
    scale = {1: "Never", 2: "Seldom", 3: "Often", 4: "Mostly", 5: "Always"}
    assert has_note(
        trial_study(labelled(FRAME.assign(outcome=ROW % 5 + 1), outcome=scale)), "Always"
    )
    path = labelled(
        FRAME.assign(outcome=2 - PASSED),
        outcome={1: "Yes", 2: "No"},
        assigned={0: "Offered", 1: "Control"},
    )
    result = trial_study(path).reference("FE")
    assert has_note(result, "'outcome'", "1 ('Yes'), 2 ('No')", "towards 'No'")
    assert has_note(result, "'assigned'", "1 ('Control')")


def test_items_with_the_same_labels_share_one_note(labelled):
    frame, truth, arguments = simulated_latent(sites=12, items=5)
    path = labelled(frame, **{item: {0: "Wrong", 1: "Right"} for item in truth.items})
    (note,) = [note for note in mrdd.LatentRD(path, **arguments).notes if "Right" in note]
    assert "'item1', 'item2'" in note


def test_one_unlabelled_code_leaves_a_covariate_categorical(labelled):
    frame = FRAME.assign(region=np.where(ROW == 7, 5, ROW // 2 % 4 + 1))
    study = trial_study(labelled(frame, region=dict(enumerate("NESW", 1))), covariates="region")
    expected = trial_study(frame.astype({"region": "category"}), covariates="region")
    assert effect(study) == pytest.approx(effect(expected))
    assert has_note(study, "'region' has no label for 5", "in 1 of")


@pytest.mark.parametrize("error", ["#N/A", "#REF!", "#NULL!"])
@pytest.mark.parametrize("column", ["site", "track"])
@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_a_spreadsheets_error_is_no_label(error, column, suffix, tmp_path):
    whole = FRAME.assign(track=np.array(["arts", "science", "trade"])[ROW % 3])
    frame = whole.assign(**{column: whole[column].astype(object).mask(ROW % 11 == 0, error)})
    write = frame.to_csv if suffix == "csv" else frame.to_excel
    write(path := tmp_path / f"rows.{suffix}", index=False)
    study, expected = (trial_study(x, covariates="track") for x in (path, whole[ROW % 11 > 0]))
    assert has_note(study, f"Dropped 44 rows with missing values ({column!r}: 44)")
    assert effect(study) == pytest.approx(effect(expected))
    assert list(study.reference("FE").sites().index) == list(range(1, 13))


@pytest.mark.parametrize("gap", [".", "NA", -99])
def test_a_gap_among_numbered_sites_warns_and_can_be_dropped(gap, tmp_path):
    frame = FRAME.assign(site=FRAME["site"].astype(object).mask(ROW % 11 == 0, gap))
    frame.to_csv(path := tmp_path / "rows.csv", index=False)
    for data in (path, frame, mrdd.summarise(mrdd.Trial, path, **{x: x for x in FRAME})):
        with pytest.warns(mrdd.MrddWarning, match=f"{gap!r} among labels.*missing={{'site'"):
            assert trial_study(data).n_sites == 13
    assert trial_study(path, missing={"site": [gap]}).n_sites == 12
    assert trial_study(frame.infer_objects(), missing={"site": [str(gap)]}).n_sites == 12


def test_among_names_na_is_a_name():
    countries = np.array(["NA", *(f"C{letter}" for letter in "ABCDEFGHIJK")])
    assert trial_study(FRAME.assign(site=countries[ROW // 40])).n_sites == 12


@pytest.mark.parametrize("rule", ["wrong", "skip"])
def test_people_who_answered_nothing_are_named(rule):
    frame, truth, arguments = simulated_latent(sites=12, items=5)
    frame[truth.items] = frame[truth.items].mask(pd.Series(frame.index.isin([3, 50])), axis=0)
    with pytest.warns(mrdd.MrddWarning, match=r"No item was answered in 2 rows \(3, 50\)"):
        mrdd.LatentRD(frame, **arguments, missing_items=rule)
