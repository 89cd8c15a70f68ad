"""Excel workbooks."""

import io
import re
import zipfile
from collections.abc import Iterator
from itertools import islice
from typing import Any

from bayes_mrdd.data.files.grid import ROWS_TO_SEARCH, Row, find_header, tabulate
from bayes_mrdd.data.files.numbers import NumberStyle
from bayes_mrdd.data.files.source import DataFile, how_to_set
from bayes_mrdd.data.files.table import Table, Wanted
from bayes_mrdd.support.errors import Notes, require_extra
from bayes_mrdd.support.quiet import without_warnings
from bayes_mrdd.support.text import listing

_NO_RESULT = re.compile(rb"</f>\s*(?:<v\s*/>|<v></v>)?\s*</c>")


class _Uncalculated(str):
    """A formula whose result was never stored."""


def read_workbook(file: DataFile, wanted: Wanted, notes: Notes) -> Table:
    file._allow_only("a workbook", "sheet", "decimal", "header_row")
    content = file.location.read_bytes()
    with without_warnings(UserWarning):
        sheets = _sheets(content, file)
        reach = max(ROWS_TO_SEARCH, file.header_row or 0)
        headers = {
            name: header
            for name, sheet in sheets.items()
            if (header := find_header(list(islice(_rows(*sheet), reach)), wanted, file.header_row))
        }
        if not headers:
            raise file._error("it has no sheet with a header row.")
        most = max(header.found for header in headers.values())
        name, *others = [name for name, header in headers.items() if header.found == most]
        if others and most == len(set(wanted)):
            raise file._error(
                f"the sheets {listing([name, *others])} could each be the data. "
                f"To choose, {how_to_set('sheet', name)}."
            )
        if len(headers) > 1:
            notes.append(f"Read the sheet {name!r}.")
        # A cell has a column of its own here, so none can have slipped into the next.
        width = len(headers[name].names)
        rows = ((number, [*cells, *[""] * width][:width]) for number, cells in _rows(*sheets[name]))
        frame = tabulate(rows, headers[name], wanted, file, notes)
    for column, cells in frame.items():
        if blank := [row for row, cell in cells.items() if isinstance(cell, _Uncalculated)]:
            raise file._error(
                f"column {column!r} has formulas that were never calculated, in row "
                f"{listing(blank)}. Open the file in a spreadsheet and save it."
            )
    return Table(frame, headers[name].names, True, NumberStyle(file.decimal))


def _sheets(content: bytes, file: DataFile) -> dict[str, tuple[Any, Any]]:
    """Each candidate's values, and its formulas if some of those have no stored result."""
    openpyxl = require_extra("openpyxl", "files", "Reading a workbook")
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if not any(name.startswith("xl/") and name.endswith(".xml") for name in archive.namelist()):
            raise file._error("it is a zip archive, but no xlsx workbook. Save it as xlsx or CSV.")
        merged = uncalculated = False
        for xml in (archive.read(x) for x in archive.namelist() if x.startswith("xl/worksheets/")):
            merged |= b"mergeCell " in xml
            uncalculated |= bool(_NO_RESULT.search(xml))

    def load(values: bool) -> Any:
        # The quick mode does not see merged cells.
        return openpyxl.load_workbook(io.BytesIO(content), read_only=not merged, data_only=values)

    book, formulas = load(True), load(False) if uncalculated else None
    names = [x.title for x in book.worksheets if x.sheet_state == "visible" or file.sheet]
    if file.sheet is not None and file.sheet not in names:
        raise file._error(f"it has no sheet {file.sheet!r}, only {listing(names, 20)}.")
    chosen = names if file.sheet is None else [file.sheet]
    return {name: (book[name], formulas and formulas[name]) for name in chosen}


def _rows(sheet: Any, formulas: Any) -> Iterator[Row]:
    """A cell that is merged down a column holds for each of its rows."""
    inherited: dict[tuple[int, int], Any] = {}
    if hasattr(sheet, "merged_cells"):
        for span in sheet.merged_cells.ranges:
            top = sheet.cell(span.min_row, span.min_col)
            inherited |= {(row, span.min_col): top for row in range(span.min_row, span.max_row + 1)}
    else:
        for each in filter(None, [sheet, formulas]):
            each.reset_dimensions()  # Some programs record a wrong size, which would cut rows off.
    written = formulas.iter_rows(min_row=1, min_col=1) if formulas else None
    for number, cells in enumerate(sheet.iter_rows(min_row=1, min_col=1), 1):
        values = [_value(inherited.get((number, i), cell)) for i, cell in enumerate(cells, 1)]
        for i, cell in enumerate(next(written) if written else ()):
            if cell.data_type == "f" and cells[i].value is None and cells[i].data_type == "n":
                values[i] = _Uncalculated(cell.value)
        yield number, values


def _value(cell: Any) -> Any:
    """Text, as a CSV file would have it; but a fraction stays a number, so it has no mark."""
    if isinstance(cell.value, float):
        return str(int(cell.value)) if cell.value.is_integer() else cell.value
    return "" if cell.value is None else str(cell.value)
