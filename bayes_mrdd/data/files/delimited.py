"""Tables in text files, in whatever encoding and with whatever separator."""

import codecs
import csv
import io
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import islice, zip_longest
from typing import NamedTuple

from bayes_mrdd.data.files.grid import ROWS_TO_SEARCH, Header, Row, find_header, tabulate
from bayes_mrdd.data.files.numbers import NumberStyle, mark_shown
from bayes_mrdd.data.files.source import DataFile, content, how_to_set
from bayes_mrdd.data.files.table import Table, Wanted, plain
from bayes_mrdd.support.errors import DataError, Notes

# UTF-32's marks come first, as one of them starts with one of UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = (
    *(f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257)),
    *("mac_roman", "cp850", "cp932", "gb18030", "cp949", "cp950", "latin-1"),
)
_HEAD = 200_000


class _Layout(NamedTuple):
    """`padded` if spaces may follow a separator. `body` has the first rows under the header."""

    separator: str
    header: Header
    padded: bool
    body: list[Sequence[str]]


def read_delimited(file: DataFile, wanted: Wanted, notes: Notes) -> Table:
    file._allow_only("text", "encoding", "separator", "decimal", "header_row")
    text = _decode(file, wanted, notes).replace("\ufeff", "").rstrip("\x1a")
    if "\0" in text:
        raise file._error(
            "it has NUL bytes, so it is not text, nor a file of Excel, Stata, SPSS, SAS, R or "
            "Parquet. "
            f"If it is text after all, {how_to_set('encoding', 'utf-16-le')}."
        )
    separators = file.separator or ",;\t|"
    if hint := re.match(r'"?sep=([^"\r\n])"?(?=[\r\n])', text):
        separators, text = file.separator or hint[1], text[hint.end() :]
    with _any_cell_size():
        layout = _best_layout(text, separators, file, wanted)
        separator, header, padded, body = layout
        names = header.names
        if _has_row_names(layout, text):
            header = replace(header, names=["", *names])
            notes.append("The header is one name short, as R writes it: first cells are row names.")
        rows = _rows(text, separator, padded, file)
        if separator == " ":
            rows = _all_cells_present(rows, header, file)
        frame = tabulate(rows, header, wanted, file, notes)
    elsewhere = mark_shown(zip_longest(*body, fillvalue=""))
    return Table(frame, names, True, NumberStyle(file.decimal, elsewhere, separator in ", "))


@contextmanager
def _any_cell_size() -> Iterator[None]:
    before = csv.field_size_limit(2**31 - 1)
    try:
        yield
    finally:
        csv.field_size_limit(before)


def _has_row_names(layout: _Layout, text: str) -> bool:
    """A stray separator in every row looks much the same, so this asks for all of R's marks."""
    separator, header, _, body = layout
    names = [cells[0] for cells in body if len(cells) == len(header.names) + 1]
    if not 1 < len(set(names)) == len(body) or not any(cells[-1].strip() for cells in body):
        return False
    numbered = separator != "," and all(map(str.isdigit, names))
    return numbered or all(f'\n"{name}"{separator}' in text[: 10 * _HEAD] for name in names[:2])


def _all_cells_present(rows: Iterator[Row], header: Header, file: DataFile) -> Iterator[Row]:
    for number, cells in rows:
        if number > header.number and 0 < len(cells) < len(header.names):
            raise file._error(
                f"row {number} has too few cells, and with spaces between them there is no telling "
                "which is missing. Write NA for a missing value."
            )
        yield number, cells


def _decode(file: DataFile, wanted: Wanted, notes: Notes) -> str:
    raw = content(file)
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    known = marked or file.encoding or _unmarked_utf16(raw[:2000])
    try:
        return raw.decode(known or "utf-8")
    except UnicodeError as error:
        if known:
            raise file._error(f"it is not whole {known} text ({error}).") from None
    # Digits are the same in every code page, so a wrong one can only garble names.
    names = [plain(name) for name in wanted if not str(name).isascii()]
    decodable = []
    for page in _CODE_PAGES:
        with suppress(UnicodeError):
            text = raw.decode(page)
            decodable.append(page)
            if not names or all(name in plain(text[:_HEAD]) for name in names):
                break
    else:
        page, text = decodable[0], raw.decode(decodable[0])
    notes.append(
        f"The file is not UTF-8, and was read as {page}. If names look wrong, give its code page: "
        f"{how_to_set('encoding', 'cp1250')}."
    )
    return text


def _unmarked_utf16(head: bytes) -> str | None:
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) < max(len(head) / 8, 4 * min(even, odd), 1):
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _best_layout(text: str, separators: str, file: DataFile, wanted: Wanted) -> _Layout:
    """Names and labels have spaces in them, so spaces separate only if nothing else does."""
    for tried in [separators, " "] if len(separators) > 1 else []:
        with suppress(DataError):
            if (layout := _layout(text, tried, file, wanted)).header.found:
                return layout
    return _layout(text, separators, file, wanted)


def _layout(text: str, separators: str, file: DataFile, wanted: Wanted) -> _Layout:
    """The separator under which the header has the wanted names and the most rows match it."""
    layouts, reach = [], max(ROWS_TO_SEARCH, (file.header_row or 0) + ROWS_TO_SEARCH)
    for separator in separators:
        rows: list[Row] = []
        with suppress(DataError):
            rows += islice(_rows(text, separator, True, file), reach)
        if header := find_header(rows, wanted, file.header_row):
            width = len(header.names)
            regular = sum(len(cells) == width > 1 for _, cells in rows)
            layouts.append(((header.found, regular, width), separator, header, rows))
    if not layouts:
        next(_rows(text, separators[0], True, file), None)
        raise file._error("it is empty." if not text.strip() else "it has no header row.")
    _, separator, header, rows = max(layouts, key=lambda layout: layout[0])
    body, padded = [cells for number, cells in rows if number > header.number and cells], True
    # Spaces after separators are layout if the header has them too. Else they belong to labels.
    with suppress(DataError):
        exact = dict(islice(_rows(text, separator, False, file), header.number))
        padded = separator == " " or list(exact.get(header.number, [])) != header.names
    return _Layout(separator, header, padded, body)


def _rows(text: str, separator: str, padded: bool, file: DataFile) -> Iterator[Row]:
    lines: Iterator[str] = io.StringIO(text, newline="")
    if separator == " ":
        lines = (line.rstrip(" \r\n") + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=padded, strict=True)
    number = 0
    try:
        for number, cells in enumerate(reader, 1):
            yield number, cells
    except csv.Error as error:
        raise file._error(
            f"row {number + 1} has a misplaced or unclosed quote ({error})."
        ) from None
