"""Files as people save them give the clean frame's result, or an error that names the cause."""

import gzip
import re
import sys

import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest

import bayes_mrdd as mrdd
from bayes_mrdd.data.columns import Columns
from bayes_mrdd.support.errors import Notes
from tests.support import has_note, sharp, simulated, study_file

FRAME = simulated(sites=12, site_size=40)[["site", "score", "outcome", "age"]].round(4)
FRAME = FRAME.assign(site="École " + FRAME["site"].astype(str), outcome=FRAME["outcome"] * 1000)
FRAME = FRAME.round(4)
CLEAN = sharp(FRAME, covariates="age").reference("firc1")
TEXT = FRAME.to_csv(index=False, lineterminator="\n")
HEAD, BODY = TEXT.split("\n", 1)


def assert_clean(data):
    found = sharp(data, covariates="age").reference("firc1")
    pd.testing.assert_frame_equal(found.summary(), CLEAN.summary(), check_exact=True)
    assert list(found.sites().index) == list(CLEAN.sites().index)
    return found


def csv(**options):
    return FRAME.to_csv(index=False, **options)


def spelt(form, **options):
    return FRAME.assign(outcome=FRAME["outcome"].map(form)).to_csv(index=False, **options)


def german(value):
    return f"{value:,.4f}".translate(str.maketrans(",.", ".,"))


TEXT_FORMS = {
    **{x: TEXT.encode(x) for x in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "two marks": "\ufeff\ufeff" + TEXT,
    "gzip": gzip.compress(TEXT.encode()),
    "crlf": TEXT.replace("\n", "\r\n"),
    "cr": TEXT.replace("\n", "\r"),
    "doubled cr": TEXT.replace("\n", "\r\r\n"),
    "no last newline": TEXT.rstrip(),
    "ctrl-z": TEXT + "\x1a",
    "tabs": csv(sep="\t"),
    "pipes": csv(sep="|"),
    "excel's unicode text": csv(sep="\t").encode("utf-16"),
    "semicolons": csv(sep=";"),
    "decimal commas": csv(sep=";", decimal=","),
    "quoted decimal commas": csv(decimal=","),
    "separator hint": "sep=;\n" + csv(sep=";"),
    "all quoted": csv(quoting=1),
    "padded": TEXT.replace(",", ", "),
    "trailing separators": TEXT.replace("\n", ",,\n"),
    "trailing separators under the header": HEAD + "\n" + BODY.replace("\n", ",\n"),
    "empty first column": "".join(f",{line}\n" for line in TEXT.splitlines()),
    "row names": FRAME.to_csv(),
    "title": "Outcome, by site\nscore\n\n" + TEXT,
    "padded title": "Results,,,\n,,,\n" + TEXT,
    "blank rows": "\n" + TEXT.replace("\n", "\n\n,,,\n \n"),
    "footer": TEXT + "\nSource: simulated,,,\nNot for release\n",
    "repeated header": TEXT.replace("\nÉcole 5", f"\n{HEAD}\nÉcole 5", 1),
    "header case and spaces": " Site ,SCORE\u00a0,Outcome\u200b,aGe\n" + BODY,
    "thousands": spelt("{:,.4f}".format),
    "german thousands": FRAME.assign(outcome=FRAME["outcome"].map(german)).to_csv(
        sep=";", decimal=","
    ),
    "spaced thousands": spelt(lambda x: f"{x:,.4f}".replace(",", "\u202f")),
    "exponents": spelt("{:+.12E}".format),
    "mixed line ends": TEXT.replace("\n", "\r\n", 9),
    "metadata rows": "Exported,2021-03-01\nBy,the district\n" + TEXT,
    "two header rows": ",Test,,Pupil\n" + TEXT,
    "fenced": f"```csv\n{TEXT}```\n",
    "other columns": FRAME.assign(remark="a, b").iloc[:, ::-1].to_csv(index=False),
    "typeset minus": TEXT.replace("-", "\u2212"),
}


@pytest.mark.parametrize("form", TEXT_FORMS)
def test_text_as_people_save_it(form, tmp_path):
    content, path = TEXT_FORMS[form], tmp_path / "ROWS.CSV"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    assert_clean(path)


@pytest.mark.parametrize(
    "cell", ["#DIV/0!", "about 3", "(6.45)", "6.45-", "\uff11\uff12", "inf", "-"]
)
@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_a_cell_that_is_no_plain_number_is_shown_with_its_row(cell, suffix, tmp_path):
    frame = FRAME.assign(outcome=FRAME["outcome"].astype(object).mask(FRAME.index == 3, cell))
    write = frame.to_csv if suffix == "csv" else frame.to_excel
    write(path := tmp_path / f"rows.{suffix}", index=False)
    with pytest.raises(mrdd.DataError, match=f"'outcome'.*{re.escape(repr(cell))} in row 5"):
        sharp(path)


def workbook(path, *changes):
    book = openpyxl.Workbook()
    for row in [list(FRAME), *FRAME.to_numpy().tolist()]:
        book.active.append(row)
    for change in changes:
        change(book.active)
    book.save(path)
    return path


def add_title(sheet):
    sheet.insert_rows(1, 2)
    sheet.insert_cols(1)
    sheet["B1"] = "Outcome by site"
    sheet.merge_cells("B1:D1")


def merge_sites(sheet):
    for rows in FRAME.groupby("site").indices.values():
        sheet.merge_cells(f"A{rows[0] + 2}:A{rows[-1] + 2}")


def some_numbers_as_text(sheet):
    for cell in sheet["B"][1::2]:
        cell.value = f" {cell.value} "


WORKBOOK_FORMS = {
    "plain": lambda sheet: None,
    "title": add_title,
    "blank rows": lambda sheet: sheet.insert_rows(9, 3),
    "notes first": lambda sheet: sheet.parent.create_sheet("Notes", 0).append(["site", "a school"]),
    "a remark beside": lambda sheet: sheet.cell(5, 9, "check this"),
    "merged labels": merge_sites,
    "numbers as text": some_numbers_as_text,
}


@pytest.mark.parametrize("form", WORKBOOK_FORMS)
def test_workbooks_as_people_save_them(form, tmp_path):
    assert_clean(workbook(tmp_path / "rows.xlsx", WORKBOOK_FORMS[form]))


def test_two_likely_sheets_need_a_choice_and_formulas_need_results(tmp_path):
    path = workbook(tmp_path / "rows.xlsx", lambda sheet: sheet.parent.copy_worksheet(sheet))
    with pytest.raises(mrdd.DataError, match="could each be the data.*sheet='Sheet'"):
        sharp(path)
    assert_clean(mrdd.DataFile(path, sheet="Sheet Copy"))
    with pytest.raises(mrdd.DataError, match="'outcome' has formulas that were never.*row 4"):
        sharp(workbook(path, lambda sheet: sheet.cell(4, 3, "=1+1")))


@pytest.mark.parametrize(
    "write",
    [
        lambda path: FRAME.to_parquet(path),
        lambda path: FRAME.to_stata(path, version=118),
        lambda path: pyreadstat.write_sav(FRAME, path),
        lambda path: pyreadstat.write_sas7bdat(FRAME, path),
        lambda path: workbook(path),
    ],
    ids=["parquet", "dta", "sav", "sas7bdat", "xlsx"],
)
def test_a_binary_file_is_known_by_its_content_and_refused_if_cut_short(write, tmp_path):
    write(path := tmp_path / "misnamed.csv")
    assert_clean(path)
    path.write_bytes(path.read_bytes()[:-3000])
    with pytest.raises(mrdd.DataError, match="Cannot read"):
        sharp(path)


@pytest.mark.parametrize(
    "convert",
    [pl.from_pandas, lambda x: pl.from_pandas(x).lazy(), pa.table, lambda x: x.astype(str)],
)
def test_other_frames(convert):
    assert_clean(convert(FRAME))


def test_long_ids_with_gaps_keep_their_last_digit():
    ids = [2**60 + int(site.split()[1]) for site in FRAME["site"]]
    table = pa.table(FRAME).set_column(0, "site", pa.array([None, *ids[1:]]))
    assert list(sharp(table).reference("llr").sites().index) == sorted(set(ids))


@pytest.mark.parametrize("kind", ["dta", "sav"])
def test_value_labels_and_declared_missing_values(kind, tmp_path):
    frame = simulated(sites=12).assign(group=lambda f: f.index % 3)
    labels = {"site": {0: "Lincoln", 1: "Lincoln", 2: "Oak"}, "group": dict(enumerate("abc"))}
    if kind == "dta":
        coded = frame.assign(outcome=frame["outcome"].astype(object).mask(frame.index < 30, "a"))
        options = {"missing_user_values": {"outcome": ["a"]}}
    else:
        coded = frame.assign(outcome=frame["outcome"].mask(frame.index < 30, 8.0))
        options = {"missing_ranges": {"outcome": [{"lo": 7, "hi": 9}]}}
    path = tmp_path / f"rows.{kind}"
    getattr(pyreadstat, f"write_{kind}")(coded, path, variable_value_labels=labels, **options)
    found = sharp(path, covariates="group").reference("llr")
    expected = sharp(frame[30:].astype({"group": "category"}), covariates="group").reference("llr")
    pd.testing.assert_frame_equal(found.summary(), expected.summary())
    assert set(found.sites().index) == {"Lincoln (0)", "Lincoln (1)", "Oak", *range(3, 12)}
    assert has_note(found, "Dropped 30 rows with missing values")


def test_a_labelled_code_that_is_not_declared_missing_warns(tmp_path):
    frame = FRAME.assign(age=FRAME["age"].mask(FRAME.index < 5, 8.0))
    pyreadstat.write_sav(frame, tmp_path / "a.sav", variable_value_labels={"age": {8: "Refused"}})
    with pytest.warns(mrdd.MrddWarning, match=r"8 \('Refused'\)"):
        sharp(tmp_path / "a.sav", covariates="age")


@pytest.mark.parametrize(
    ("name", "read"),
    [
        ("chile_full.dta", pd.read_stata),
        (
            "STAR_K-3_Schools.sav",
            lambda path: pyreadstat.read_sav(path, apply_value_formats=True)[0],
        ),
    ],
)
def test_real_files_open_with_their_labels(name, read):
    labelled = read(study_file(name)).select_dtypes("category")
    columns = Columns(study_file(name), list(labelled), None, Notes(quiet=True))
    assert labelled.shape[1] > 0
    for column, expected in labelled.items():
        found = columns.sites(column).as_column()
        assert list(found.dropna()) == [
            getattr(x, "strip", lambda x=x: x)() for x in expected.dropna()
        ]


def numbers(tmp_path, text, name="y", **options):
    (tmp_path / "a.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
    notes = Notes()
    values = Columns(mrdd.DataFile(tmp_path / "a.csv", **options), [name], None, notes).numbers(
        name
    )
    return list(values), " ".join(notes)


@pytest.mark.parametrize(
    "text",
    ['y,z\n"1,234",1\n5,2', "y;z\n1,234;1\n5;2", "y;z\n1.234;1\n5;2", "y\tz\n1.234\t1\n5\t2"],
)
def test_a_number_that_reads_two_ways_names_the_option(text, tmp_path):
    with pytest.raises(mrdd.DataError, match="could be.*decimal=','.*--decimal"):
        numbers(tmp_path, text)
    assert {numbers(tmp_path, text, decimal=mark)[0][0] for mark in ".,"} == {1.234, 1234}


@pytest.mark.parametrize(
    ("text", "first", "said"),
    [
        ("y,z\n1.234,1", 1.234, ""),
        ('y,z\n"1,234",0.5', 1234, "'1,234' is 1234"),
        ("y;z\n1,234;0,5", 1.234, "'1,234' is 1.234"),
        ("y;z\n1.234;0,5", 1234, "'1.234' is 1234"),
        ("y;z\n1,234;1\n0,5;1", 1.234, "',' as its decimal mark"),
    ],
)
def test_other_cells_can_settle_it_and_a_note_says_how(text, first, said, tmp_path):
    values, notes = numbers(tmp_path, text)
    assert (values[0], said in notes, bool(notes)) == (first, True, bool(said))


def test_a_code_page_is_named_found_from_a_column_or_given(tmp_path):
    assert "read as cp1252" in numbers(tmp_path, "y,é\n1,2".encode("cp1252"))[1]
    assert "read as cp1251" in numbers(tmp_path, "балл,z\n1,2".encode("cp1251"), "балл")[1]
    assert numbers(tmp_path, "得点,z\n1,2".encode("cp932"), "得点", encoding="cp932") == ([1], "")


@pytest.mark.parametrize(
    ("text", "message"),
    [("y,z\n1,2\n3,4\nTotal,6", "row 4, 'Total'"), ("y,z,w\n1,2,3\n3,4", r"1 row \(3\)")],
)
def test_a_row_of_totals_and_a_short_row_warn(text, message, tmp_path):
    with pytest.warns(mrdd.MrddWarning, match=message):
        assert numbers(tmp_path, text)[0] == [1, 3]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "it is empty"),
        ("y,z\n", {}, "no rows"),
        ("y,z\n1,5,2\n", {}, "row 2 has more cells"),
        ("y,z,\n1,5,2,\n", {}, "row 2 has more cells"),
        ('y,z\n1,2\n"3,4\n5,6\n', {}, "row 3 has a misplaced or unclosed quote"),
        ("y,y\n1,2", {}, "more than one column 'y'"),
        ("Y,y \n1,2", {}, "more than one column 'y'"),
        ("title\n\ny,z\n1,2\n12%,3", {}, "'12%' in row 5"),
        ("y;z\n1.5;1\n2.5;1\n2,5;1", {}, "'2,5' in row 4"),
        ("y,z\n1,2", {"sheet": "a"}, "sheet does not apply"),
        ("y,z\n1,2", {"encoding": "klingon"}, "not an encoding"),
        (b"\xd0\xcf\x11\xe0" + bytes(99), {}, "Save it as xlsx or CSV"),
        (bytes(range(256)), {}, "it is not text"),
    ],
)
def test_bad_files_name_their_cause(text, options, message, tmp_path):
    with pytest.raises(mrdd.DataError, match=message):
        numbers(tmp_path, text, **options)


def test_a_damaged_sas_file_and_a_missing_extra(tmp_path, monkeypatch):
    (tmp_path / "a.sas7bdat").write_bytes(bytes(2000))
    with pytest.raises(mrdd.DataError, match="not a whole sas7bdat file"):
        sharp(tmp_path / "a.sas7bdat")
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(mrdd.DataError, match=r'SAS file needs pyreadstat.*"\.\[files\]"'):
        sharp(tmp_path / "a.sas7bdat")
