"""CSV and TSV files, in whatever encoding and with whatever separator."""

import codecs
import csv
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice, zip_longest

from bayes_mrdd.errors import DataError
from bayes_mrdd.notes import Notes
from bayes_mrdd.reading.grid import ROWS_TO_SEARCH, Header, Row, find_header, tabulate
from bayes_mrdd.reading.numbers import NumberStyle, mark_shown
from bayes_mrdd.reading.source import DataFile, how_to_set
from bayes_mrdd.reading.table import Table, Wanted, plain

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


def read_delimited(file: DataFile, wanted: Wanted, notes: Notes) -> Table:
    file._allow_only("text", "encoding", "separator", "decimal", "header_row")
    text = _decode(file, wanted, notes).replace("\ufeff", "").rstrip("\x1a")
    if "\0" in text:
        raise file._error(
            "it has NUL bytes, so it is not text, nor an xlsx, dta, sav, sas7bdat or Parquet file. "
            f"If it is text after all, {how_to_set('encoding', 'utf-16-le')}."
        )
    separators = file.separator or ",;\t|"
    if hint := re.match(r'"?sep=([^"\r\n])"?(?=[\r\n])', text):
        separators, text = file.separator or hint[1], text[hint.end() :]
    separator, header, padded, first_rows = _layout(text, separators, file, wanted)
    frame = tabulate(_rows(text, separator, padded, file), header, wanted, file, notes)
    body = [cells for number, cells in first_rows if number > header.number]
    elsewhere = mark_shown(zip_longest(*body, fillvalue=""))
    return Table(frame, header.names, True, NumberStyle(file.decimal, elsewhere, separator == ","))


def _decode(file: DataFile, wanted: Wanted, notes: Notes) -> str:
    raw = file.location.read_bytes()
    if raw.startswith(b"\x1f\x8b"):
        try:
            raw = gzip.decompress(raw)
        except (OSError, EOFError, zlib.error):
            raise file._error("it is a damaged gzip file.") from None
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


def _layout(
    text: str, separators: str, file: DataFile, wanted: Wanted
) -> tuple[str, Header, bool, list[Row]]:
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
    # Spaces after separators are layout if the header has them too. Else they belong to labels.
    with suppress(DataError):
        exact = dict(islice(_rows(text, separator, False, file), header.number))
        return separator, header, list(exact.get(header.number, [])) != header.names, rows
    return separator, header, True, rows


def _rows(text: str, separator: str, padded: bool, file: DataFile) -> Iterator[Row]:
    lines = io.StringIO(text, newline="")
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=padded, strict=True)
    number = 0
    try:
        for number, cells in enumerate(reader, 1):
            yield number, cells
    except csv.Error as error:
        raise file._error(
            f"row {number + 1} has a misplaced or unclosed quote ({error})."
        ) from None
