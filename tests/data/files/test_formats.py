"""Files from R, Stata, SPSS and SAS, and text with spaces between its cells."""

import bz2
import csv
import lzma
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest

import bayes_mrdd as mrdd
from bayes_mrdd.data.columns import Columns
from bayes_mrdd.support.errors import Notes
from tests.support import has_note, trial_study

FROM_R = Path(__file__).parent / "r"
PUPILS = pd.read_csv(FROM_R / "pupils.csv")
FRAME = mrdd.simulate.trial(sites=12, seed=1)[["site", "assigned", "outcome"]].round(3)
FRAME = FRAME.astype({"assigned": int})


def assert_same(data, frame=FRAME, **options):
    found, expected = (trial_study(x, **options).reference("FE") for x in (data, frame))
    pd.testing.assert_frame_equal(found.summary(), expected.summary())
    assert list(found.sites().index) == list(expected.sites().index)
    return found


@pytest.mark.filterwarnings("ignore:Only 3 sites")
@pytest.mark.parametrize(
    "name", ["spaces.txt", "tabs.txt", "commas.txt", "pupils.rds", "pupils.rda"]
)
def test_files_that_r_wrote(name, tmp_path):
    (path := tmp_path / "misnamed.csv").write_bytes((FROM_R / name).read_bytes())
    options = {"site": "school", "covariates": "siblings", "missing": {"school": "NA"}}
    assert assert_same(path, PUPILS, **options).n == 29


def test_rs_dates_and_labels_and_a_choice_of_frames():
    notes = Notes(quiet=True)
    columns = Columns(FROM_R / "pupils.rds", ["born", "seen", "passed", "declared"], None, notes)
    assert columns.days("born")[0] == (pd.Timestamp("2001-08-12") - pd.Timestamp(0)).days
    assert columns.days("seen") - columns.days("born") == pytest.approx(1 / 48)
    assert pd.isna(columns.numbers("declared")).sum() == 8
    assert not notes.doubts
    assert columns.numbers("passed").max() == 9
    assert "Don't know" in notes.doubts[0]
    with pytest.raises(mrdd.DataError, match="'first', 'second' could each be.*sheet='first'"):
        Columns(FROM_R / "pupils.rda", ["outcome"], None, notes)
    chosen = mrdd.DataFile(FROM_R / "pupils.rda", sheet="second")
    assert len(Columns(chosen, ["outcome"], None, notes)) == 30


@pytest.mark.parametrize(
    "write",
    [
        lambda path: pyreadstat.write_xport(FRAME, path, file_format_version=5),
        lambda path: pyreadstat.write_xport(FRAME, path, file_format_version=8),
        lambda path: pyreadstat.write_por(FRAME, path),
        lambda path: FRAME.to_csv(path, sep=" ", index=False),
        lambda path: path.write_text(FRAME.to_string(index=False).replace("\n", "  \n")),
        lambda path: path.write_text(FRAME.to_string()),
        lambda path: path.write_bytes(bz2.compress(FRAME.to_csv().encode())),
        lambda path: path.write_bytes(lzma.compress(FRAME.to_csv().encode())),
    ],
    ids=["xpt5", "xpt8", "por", "spaces", "aligned", "aligned with an index", "bz2", "xz"],
)
def test_other_formats_are_known_by_their_content(write, tmp_path):
    write(path := tmp_path / "rows.dat")
    assert_same(path)


def test_a_gap_between_spaces_cannot_be_placed(tmp_path):
    (path := tmp_path / "rows.txt").write_text("site assigned outcome\n1 0 0.5\n1  0.7 \n")
    with pytest.raises(mrdd.DataError, match="row 3 has too few cells"):
        trial_study(path)


def test_a_stray_comma_in_every_row_is_not_taken_for_row_names(tmp_path):
    (path := tmp_path / "rows.csv").write_text("site,assigned,outcome\n1,0,0,5\n2,1,0,7\n")
    with pytest.raises(mrdd.DataError, match="row 2 has more cells"):
        trial_study(path)


def test_a_very_long_cell_and_a_record_batch(tmp_path):
    limit = csv.field_size_limit()
    FRAME.assign(essay=["word " * 28_000] + [""] * (len(FRAME) - 1)).to_csv(tmp_path / "a.csv")
    assert_same(tmp_path / "a.csv")
    assert csv.field_size_limit() == limit
    assert_same(pa.RecordBatch.from_pandas(FRAME))


@pytest.mark.parametrize(
    ("version", "written", "given", "said"),
    [
        (117, "utf-8", None, "utf-8"),
        (117, "cp1252", None, "cp1252"),
        (118, "latin-1", None, "cp1252"),
        (118, "utf-8", None, None),
        (117, "latin-1", "latin-1", None),
        (117, "utf-8", "utf_8", None),
        (117, "mac_roman", "mac_roman", None),
    ],
)
def test_stata_text_in_any_encoding(version, written, given, said, tmp_path):
    name, path = "ÁÉcole".encode(written), tmp_path / "rows.dta"
    labels = {"site": {0: "?" * len(name)}}
    FRAME.to_stata(path, version=version, value_labels=labels, write_index=False)
    path.write_bytes(path.read_bytes().replace(b"?" * len(name), name))
    found = trial_study(mrdd.DataFile(path, encoding=given)).reference("FE")
    assert "ÁÉcole" in found.sites().index
    assert has_note(found, f"read as {said}") if said else not has_note(found, "encoded")


def test_spss_text_that_is_not_what_the_file_says(tmp_path):
    path = tmp_path / "rows.sav"
    pyreadstat.write_sav(FRAME, path, variable_value_labels={"site": {0: "?????"}})
    path.write_bytes(path.read_bytes().replace(b"?????", "École".encode("latin-1")))
    assert "École" in trial_study(path).reference("FE").sites().index


def test_sas_labels_come_from_the_catalog_beside_the_file(tmp_path, monkeypatch):
    """Nothing but SAS writes a catalog, so its reader is stood in for."""
    path = tmp_path / "rows.sas7bdat"
    pyreadstat.write_sas7bdat(FRAME, path, variable_format={"site": "SCHOOLF", "outcome": "BEST12"})
    assert has_note(trial_study(path), "Column 'site' has a SAS format", "rows.sas7bcat")
    (tmp_path / "formats.sas7bcat").write_bytes(bytes(500))
    with pytest.raises(mrdd.DataError, match="Cannot read the labels in .*formats.sas7bcat"):
        trial_study(path)
    with pytest.raises(mrdd.DataError, match="it is a SAS catalog"):
        trial_study(tmp_path / "formats.sas7bcat")
    catalog = SimpleNamespace(value_labels={"SCHOOLF": {0.0: "Oak"}})
    monkeypatch.setattr(pyreadstat, "read_sas7bcat", lambda *_, **__: (None, catalog))
    assert "Oak" in trial_study(path).reference("FE").sites().index


@pytest.mark.parametrize(
    ("column", "change"),
    [
        ("age", lambda age: age),
        ("age", lambda age: age / 2),
        ("age", lambda age: age.astype("category")),
        ("site", lambda site: site.map("{:02}".format)),
        ("site", lambda site: site.astype(str)),
        ("assigned", lambda assigned: assigned == 1),
    ],
    ids=["whole", "halves", "categories", "padded", "text", "flags"],
)
def test_a_partitioned_folder_gives_what_its_rows_give(column, change, tmp_path):
    frame = FRAME.assign(age=FRAME.index % 7 + 5)
    frame = frame.assign(**{column: change(frame[column])})
    frame.to_parquet(tmp_path, partition_cols=[column])
    assert_same(tmp_path, frame, covariates="age")


def test_long_ids_from_data_table_are_whole_numbers():
    study = mrdd.Trial(
        FROM_R / "long_ids.rds", outcome="outcome", assigned="assigned", site="school"
    )
    assert list(study.rows()["site"].cat.categories) == [100000000001, 100000000002, 2**53 + 1]
    assert "Dropped 10 rows with missing values ('school': 10)." in study.notes


def test_what_else_an_r_workspace_holds_does_not_matter():
    design = {"assigned": "assigned", "site": "school"}
    rows = mrdd.Trial(FROM_R / "workspace.rda", outcome="scaled", **design).rows()
    scaled = (PUPILS["outcome"] - PUPILS["outcome"].mean()) / PUPILS["outcome"].std()
    assert list(rows["outcome"]) == pytest.approx(list(scaled[:30]))
    assert list(rows["site"]) == list(PUPILS["school"][:30])
    for name, cause in (("never", "dates"), ("both", "one value a row"), ("nested", "one value")):
        with pytest.raises(mrdd.DataError, match=f"column '{name}' cannot be used.*{cause}"):
            mrdd.Trial(FROM_R / "workspace.rda", outcome=name, **design)
