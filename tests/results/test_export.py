import numpy as np
import openpyxl
import pandas as pd
import pytest
from markdown_it import MarkdownIt

import bayes_mrdd as mrdd
from tests.support import sharp, simulated

LABELS = [
    "=1+1",
    "+1",
    "-2+3",
    "@SUM(A1)",
    " =1",
    "007",
    "a|b",
    "*x*_y_",
    "<i>",
    "$5 & 10%",
    "é\\x{}",
]
FRAME = simulated(sites=len(LABELS))
RESULT = sharp(FRAME.assign(site=np.array(LABELS)[FRAME["site"]])).reference("firc1")
SITES = RESULT.sites()


def exported(table, path):
    mrdd.export(table, path)
    return path


def test_a_workbook_has_labels_as_text_and_numbers_as_numbers(tmp_path):
    sheet = openpyxl.load_workbook(exported(SITES, tmp_path / "sites.xlsx")).active
    assert [(x.value, x.data_type) for x in sheet["A"][1:]] == [(x, "s") for x in SITES.index]
    np.testing.assert_allclose([row[1:] for row in list(sheet.values)[1:]], SITES, rtol=1e-15)


def test_csv_keeps_every_digit_and_starts_no_formula(tmp_path):
    path = exported(SITES.rename(columns={"n": "=n"}), tmp_path / "sites.csv")
    found = pd.read_csv(path, index_col=0, dtype=str).astype(float)
    np.testing.assert_array_equal(found, SITES)
    assert {"'=1+1", "'+1", "'-2+3", "'@SUM(A1)", "' =1", "007"} <= set(found.index)
    assert found.columns[0] == "'=n"


def test_markdown_renders_each_label_as_just_its_text(tmp_path):
    text = exported(SITES, tmp_path / "sites.md").read_text(encoding="utf-8")
    cells = [x.children for x in MarkdownIt().enable("table").parse(text) if x.type == "inline"]
    assert {part.type for cell in cells for part in cell} == {"text"}
    assert [cell[0].content for cell in cells[8::8]] == [label.strip() for label in SITES.index]


def test_latex_escapes_labels_and_rounds(tmp_path):
    text = exported(SITES, tmp_path / "sites.tex").read_text(encoding="utf-8")
    assert all(
        x in text for x in (r"\$5 \& 10\% &", r"é\textbackslash{}x\{\} &", r"{*}x{*}\_y\_ &")
    )
    assert f" {SITES.iloc[0]['estimate']:.3f} &" in text


@pytest.mark.parametrize("suffix", ["csv", "md", "tex"])
def test_results_comparisons_and_checks(suffix, tmp_path):
    tables = {
        "share": RESULT,
        "REML": mrdd.compare({"REML": RESULT}),
        "pass": sharp(FRAME).checks(),
        "III": mrdd.power.mde(
            design=["III"], assignment="ra", schools=[40, 80], students=60, icc_school=0
        ),
    }
    for word, table in tables.items():
        assert word in exported(table, tmp_path / f"a.{suffix}").read_text(encoding="utf-8")


def test_an_unknown_format_is_refused(tmp_path):
    with pytest.raises(mrdd.DataError, match=r"must end in \.csv, \.xlsx, \.md, \.tex"):
        mrdd.export(SITES, tmp_path / "sites.docx")
