"""Numbers that were written as text, with either decimal mark."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from bayes_mrdd.data.files.source import how_to_set
from bayes_mrdd.support.errors import DataError, Notes

_OTHER = {".": ",", ",": "."}
_SPACERS = " '\u00a0\u2009\u202f\u2019"


def _grammar(mark: str) -> re.Pattern[str]:
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}(?:[{_OTHER[mark]}{_SPACERS}][0-9]{{3}})+"
    body = rf"(?:{whole})(?:[{mark}][0-9]*)?|[{mark}][0-9]+"
    return re.compile(rf"[-+\u2212]?(?:(?:{body})(?:e[-+]?[0-9]+)?|inf|infinity)")


_GRAMMARS = {mark: _grammar(mark) for mark in _OTHER}
_TO_PYTHON = {
    mark: str.maketrans(f"{mark}\u2212", ".-", other + _SPACERS) for mark, other in _OTHER.items()
}


@dataclass(frozen=True)
class NumberStyle:
    """What is known of the decimal mark, beyond one column's own cells.

    Attributes
    ----------
    declared, elsewhere
        The user's choice, and the mark that the file's other columns show.
    point_is_usual
        False where semicolons or tabs leave the comma free to be the mark.
    """

    declared: str | None = None
    elsewhere: str | None = None
    point_is_usual: bool = True


def is_numeral(word: str) -> bool:
    return any(grammar.fullmatch(word) for grammar in _GRAMMARS.values())


def mark_shown(columns: Iterable[Iterable[str]]) -> str | None:
    """The one decimal mark that these columns of text cannot be read without."""
    marks = set()
    for column in columns:
        numerals = [word for cell in column if any(map(str.isdigit, word := cell.strip().lower()))]
        fitting = [mark for mark, x in _GRAMMARS.items() if all(map(x.fullmatch, numerals))]
        marks.update(fitting if len(fitting) == 1 else [])
    return marks.pop() if len(marks) == 1 else None


def read_numerals(words: list[str], style: NumberStyle, column: object, notes: Notes) -> np.ndarray:
    """The values of trimmed, lower-case words, and NaN for those that are not numbers."""
    readings = {
        mark: np.array(
            [
                float(x.translate(_TO_PYTHON[mark])) if grammar.fullmatch(x) else np.nan
                for x in words
            ]
        )
        for mark, grammar in _GRAMMARS.items()
    }
    if style.declared:
        return readings[style.declared]
    valid = {mark: ~np.isnan(values) for mark, values in readings.items()}
    two_ways = np.flatnonzero(valid["."] & valid[","] & (readings["."] != readings[","]))
    mark = _choose_mark(valid, [words[i] for i in two_ways], style, column)
    for word, value in zip(words, readings[mark], strict=True):
        if ("," in word or (mark == "," and "." in word)) and not np.isnan(value):
            notes.append(
                f"Column {column!r} was read with {mark!r} as its decimal mark, "
                f"so {word!r} is {value:.15g}."
            )
            break
    return readings[mark]


def _choose_mark(
    valid: dict[str, np.ndarray], two_ways: list[str], style: NumberStyle, column: object
) -> str:
    """A cell that only one mark can read decides. Cells with the rarer mark are then stray text."""
    points, commas = (int((valid[mark] & ~valid[_OTHER[mark]]).sum()) for mark in ".,")
    dotted = any("." in word for word in two_ways)
    if points >= max(commas, 1) or not (commas or two_ways):
        return "."
    if commas or style.elsewhere == ",":
        if not (dotted and style.point_is_usual):
            return ","
    elif style.elsewhere == "." or (style.point_is_usual and "," not in "".join(two_ways)):
        return "."
    word = two_ways[0]
    point, comma = (float(word.translate(_TO_PYTHON[mark])) for mark in ".,")
    raise DataError(
        f"In column {column!r}, {word!r} could be {point:.15g} or {comma:.15g}. Say which decimal "
        f"mark it has: for {comma:.15g}, {how_to_set('decimal', ',')}; for {point:.15g}, the same "
        "with '.'. In a frame, convert the column to numbers."
    )
