"""Tables as CSV, xlsx, Markdown or LaTeX, in which a label is always just text."""

import math
import re
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_mrdd.results import display
from bayes_mrdd.results.display import COLUMNS
from bayes_mrdd.support.errors import DataError, is_number, require_extra
from bayes_mrdd.support.files import PathLike, replacing, writable
from bayes_mrdd.support.text import number

FORMS = {".csv": "csv", ".xlsx": "xlsx", ".md": "markdown", ".tex": "latex"}
_FORMULA = re.compile(r"\s*[=+@-]|[\t\r]")
_MARKDOWN = re.compile(r"[\\`*\[\]<>|$~&]|(?<![^\W_])_|_(?![^\W_])")
_LATEX = str.maketrans(
    {mark: f"\\{mark}" for mark in "&%$#_{}"}
    | {mark: f"{{{mark}}}" for mark in "[]*"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
)


def export(table: Any, path: PathLike) -> None:
    """Write a table, in the format that the file's name ends with.

    Parameters
    ----------
    table
        A DataFrame, such as that of `sites` or `compare`; a result, for its summary; or `Checks`.
    path
        Ends in .csv or .xlsx, which keep every digit, or in .md or .tex, which round. LaTeX's
        table needs the booktabs package.
    """
    form, frame = form_of(path), _as_frame(table)
    with replacing(path) as temporary:
        if form == "xlsx":
            _write_workbook(_flat(frame), temporary)
        else:
            # Excel takes a CSV file for UTF-8 only if it has a byte-order mark.
            encoding = "utf-8-sig" if form == "csv" else "utf-8"
            temporary.write_bytes(as_text(frame, form).encode(encoding, "backslashreplace"))


def form_of(path: PathLike) -> str:
    writable(path)
    if (suffix := Path(path).suffix.lower()) not in FORMS:
        raise DataError(f"Cannot export to '{path}': the name must end in {', '.join(FORMS)}.")
    return FORMS[suffix]


def as_text(table: pd.DataFrame, form: str) -> str:
    if form == "csv":
        safe = _flat(table).astype(object).map(_not_a_formula).rename(columns=_not_a_formula)
        return safe.to_csv(index=False, lineterminator="\n")
    shown = _flat(_rounded(table))
    numeric = [pd.api.types.is_numeric_dtype(kind) for kind in table.dtypes]
    right = [False] * (shown.shape[1] - len(numeric)) + numeric
    rows = [
        [" ".join(str(x).split()) for x in row] for row in [shown.columns, *shown.to_numpy(object)]
    ]
    return (_markdown if form == "markdown" else _latex)(rows, right)


def _as_frame(table: Any) -> pd.DataFrame:
    if isinstance(table, pd.DataFrame | pd.Series):
        return pd.DataFrame(table)
    found = table.summary() if hasattr(table, "summary") else getattr(table, "table", None)
    if not isinstance(found, pd.DataFrame):
        raise DataError(f"export takes a table, a result or checks, not a {type(table).__name__}.")
    return found


def _flat(table: pd.DataFrame) -> pd.DataFrame:
    """With the index as columns, unless it only numbers the rows."""
    if isinstance(table.index, pd.RangeIndex) and table.index.name is None:
        return table
    names = ["" if name is None else name for name in table.index.names]
    return table.reset_index(names=names, allow_duplicates=True)


def _rounded(table: pd.DataFrame) -> pd.DataFrame:
    def cell(value: object) -> object:
        if not isinstance(value, float):
            return value
        return f"{value:,.0f}" if value.is_integer() else number(value)

    shown = table.astype(object).map(cell)
    if set(COLUMNS) <= set(table.columns) and table.columns.is_unique:
        numeric = table.select_dtypes(["number", "bool"])
        shown[numeric.columns] = display.cells(numeric).to_numpy()
    return shown


def _not_a_formula(value: object) -> object:
    is_text = not isinstance(value, float) and not is_number(value)
    return f"'{value}" if is_text and _FORMULA.match(str(value)) else value


def _markdown(rows: list[list[str]], right: list[bool]) -> str:
    head, *body = [[_MARKDOWN.sub(r"\\\g<0>", cell) for cell in row] for row in rows]
    rule = ["---:" if is_right else "---" for is_right in right]
    return "".join(f"| {' | '.join(row)} |\n" for row in [head, rule, *body])


def _latex(rows: list[list[str]], right: list[bool]) -> str:
    def cell(text: str, is_right: bool) -> str:
        escaped = text.translate(_LATEX).replace("--", "-{}-")
        return re.sub(r"^-(?=.)", "$-$", escaped) if is_right else escaped

    head, *body = [" & ".join(map(cell, row, right)) + r" \\" for row in rows]
    opening = rf"\begin{{tabular}}{{{''.join('r' if x else 'l' for x in right)}}}"
    return "\n".join(
        [opening, r"\toprule", head, r"\midrule", *body, r"\bottomrule", r"\end{tabular}", ""]
    )


def _write_workbook(table: pd.DataFrame, path: Path) -> None:
    book = require_extra("openpyxl", "files", "Writing a workbook").Workbook()
    sheet = book.active
    for row, values in enumerate([table.columns, *table.to_numpy(object)], 1):
        for column, value in enumerate(values, 1):
            if pd.isna(value) is True:
                continue
            # A spreadsheet keeps 15 digits, which would alter a long ID.
            exact = isinstance(value, float) or (is_number(value) and abs(value) < 1e15)
            if isinstance(value, bool) or (exact and math.isfinite(value)):
                sheet.cell(row, column, value)
            else:
                text = re.sub("[\0-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]", "\ufffd", str(value))
                cell = sheet.cell(row, column, text)
                cell.data_type, cell.quotePrefix = "s", True
    for cells in sheet.columns:
        width = max(len(x.value) if isinstance(x.value, str) else 10 for x in cells)
        sheet.column_dimensions[cells[0].column_letter].width = min(width + 2, 60)
    sheet.freeze_panes = "A2"
    book.save(path)
