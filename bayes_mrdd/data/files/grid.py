"""Find the table in a grid of cells, as people lay one out in a spreadsheet."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from bayes_mrdd.data.files.numbers import is_numeral
from bayes_mrdd.data.files.source import DataFile, how_to_set
from bayes_mrdd.data.files.table import Wanted, count_found, find_columns, plain
from bayes_mrdd.support.errors import Notes
from bayes_mrdd.support.text import count, listing

# A row's number as a spreadsheet shows it, and its cells. An empty cell is "".
Row = tuple[int, Sequence[Any]]

ROWS_TO_SEARCH = 200
_TOTALS = {"total", "totals", "grand total", "sum", "mean", "average", "overall"}


@dataclass(frozen=True)
class Header:
    """`found` counts the wanted columns among its `names`."""

    number: int
    names: list[str]
    found: int


def find_header(first_rows: Sequence[Row], wanted: Wanted, header_row: int | None) -> Header | None:
    """The first row that has the most of the wanted names, and is too wide for a title."""
    rows = [(number, cells) for number, cells in first_rows if header_row in (None, number)]
    widest = max((_filled(cells) for _, cells in rows), default=0)
    if not widest:
        return None
    number, cells = max(
        rows, key=lambda row: (count_found(row[1], wanted), 2 * _filled(row[1]) > widest)
    )
    return Header(number, [str(cell) for cell in cells], count_found(cells, wanted))


def tabulate(
    rows: Iterable[Row], header: Header, wanted: Wanted, file: DataFile, notes: Notes
) -> pd.DataFrame:
    """The wanted columns of the rows under `header`, indexed by the rows' numbers."""
    places, width = find_columns(header.names, wanted, notes), len(header.names)
    named = max(i for i, name in enumerate(header.names) if name.strip()) + 1
    first = next(i for i, name in enumerate(header.names) if name.strip())
    kept: dict[int, list[Any]] = {}
    footers: list[int] = []
    titles, repeats, short, leading = [], [], [], []
    for number, cells in rows:
        filled = _filled(cells)
        if not filled or number == header.number:
            continue
        if number < header.number:
            titles.append(number)
        elif list(cells) == header.names:
            repeats.append(number)
        else:
            if len(cells) > width and _filled(cells[named:]):
                raise file._error(
                    f"row {number} has more cells than the header in row {header.number} has "
                    "names. A value with the separator in it needs quotes; or if the header is "
                    f"elsewhere, {how_to_set('header_row', header.number + 1)}."
                )
            if len(cells) < named:
                short.append(number)
                cells = [*cells, *[""] * (named - len(cells))]
            kept[number] = [cells[i] if i < len(cells) else "" for i in places]
            leading.append(cells[first])
            is_remark = filled == 1 and named > 2 and _is_words(cells[first])
            footers = [*footers, number] if is_remark else []

    _note(notes, titles, "above the header")
    _note(notes, repeats, "repeating the header")
    _note(notes, footers, "of text under the table")
    for number in footers:
        del kept[number], leading[-1]
    if kept and plain(leading[-1]).rstrip(":") in _TOTALS and leading.count(leading[-1]) == 1:
        notes.warn(f"Skipped row {kept.popitem()[0]}, {leading[-1]!r}, as it sums up the others.")
    if short := [number for number in short if number in kept]:
        notes.warn(
            f"The header has more cells than {count(len(short), 'row')} ({listing(short)}), whose "
            "last cells were taken as missing. Check that no separator is lost and that the file "
            "is whole."
        )
    return pd.DataFrame(list(kept.values()), list(kept), list(places.values()), dtype=object)


def _filled(cells: Sequence[Any]) -> int:
    return sum([not isinstance(cell, str) or cell.strip() != "" for cell in cells])


def _is_words(cell: Any) -> bool:
    return isinstance(cell, str) and cell.strip() != "" and not is_numeral(cell.strip().lower())


def _note(notes: Notes, numbers: list[int], what: str) -> None:
    if numbers:
        notes.append(f"Skipped {count(len(numbers), 'row')} {what} ({listing(numbers)}).")
