"""Take columns from a table as checked arrays, with NaN for a missing value."""

from collections.abc import Hashable, Iterable, Mapping
from decimal import Decimal
from itertools import islice
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from bayes_mrdd.data.files.dates import looks_like_a_date, read_dates
from bayes_mrdd.data.files.numbers import NumberStyle, is_numeral, read_numerals
from bayes_mrdd.data.files.read import read_table
from bayes_mrdd.data.files.table import Wanted, no_such_column, repeated_column
from bayes_mrdd.data.limits import LARGEST_VALUE, Extent
from bayes_mrdd.data.sites import MISSING_WORDS, Sites, factorise, read_sites
from bayes_mrdd.data.value_labels import LabelNotes, Labels, with_labels
from bayes_mrdd.support.errors import DataError, Notes
from bayes_mrdd.support.text import count, listing, read_value

MissingCodes = float | str | Iterable[float | str] | Mapping[Any, Any] | None

_SPREADSHEET_ERRORS = {
    "#N/A",
    "#REF!",
    "#NULL!",
    "#DIV/0!",
    "#VALUE!",
    "#NAME?",
    "#NUM!",
    "#SPILL!",
}
_YES_NO = {"yes": "1", "true": "1", "no": "0", "false": "0"}


def as_names(names: str | Iterable[str] | None) -> tuple[str, ...]:
    """One column name, several or none, as a tuple."""
    if names is None:
        return ()
    return (names,) if isinstance(names, str) or not isinstance(names, Iterable) else tuple(names)


def coded_columns(missing: MissingCodes) -> list[Any]:
    """The columns that have codes of their own. The key None stands for all the others."""
    return [name for name in missing if name is not None] if isinstance(missing, Mapping) else []


class Columns:
    """The user's data, read one checked column at a time.

    Parameters
    ----------
    data, wanted
        A frame or a file, and the columns that will be asked for.
    missing
        Codes that stand for a missing value: for all columns but the site, or by column.
    notes
        Where doubts are recorded.
    whole
        False for one part of the data, whose `extents` are checked once they are merged.

    Attributes
    ----------
    taken
        Each column that was asked for, as it was read.
    """

    def __init__(
        self, data: Any, wanted: Wanted, missing: MissingCodes, notes: Notes, whole: bool = True
    ) -> None:
        coded = coded_columns(missing)
        self.table = read_table(data, [*wanted, *coded], notes)
        self._missing, self._notes, self._whole = missing, notes, whole
        self._label_notes = LabelNotes(notes)
        self.taken: dict[Hashable, Any] = {}
        self.extents: dict[Hashable, Extent] = {}
        if whole and len(self) == 0:
            raise DataError("The data have no rows.")
        for name in coded:
            self._series(name)

    def __len__(self) -> int:
        return len(self.table.frame)

    @property
    def index(self) -> pd.Index:
        return self.table.frame.index

    def check_roles(self, **roles: Iterable[str]) -> None:
        """Every column exists, and none has two roles."""
        seen: dict[str, str] = {}
        for role, names in roles.items():
            for name in names:
                self._series(name)
                if name in seen:
                    raise DataError(
                        f"Column {name!r} is given twice, as {seen[name]} and as {role}. "
                        "Give each column once."
                    )
                seen[name] = role

    def numbers(self, name: str) -> np.ndarray:
        """A numeric column as float64. True, false, yes and no count as 1 and 0."""
        values, unreadable = self._parse(name)
        if unreadable.any():
            raise DataError(
                f"Column {name!r} must hold numbers, but has {self.faults(name, unreadable)}. "
                "Correct these values, or declare them with missing=."
            )
        return self._checked(name, values)

    def holds_dates(self, name: str) -> bool:
        """Judged by the first cells that are not missing."""
        series = self._series(name)
        if types.is_numeric_dtype(series):
            return False
        words = (str(cell).strip().casefold() for cell in series.dropna())
        first = list(islice((word for word in words if word not in MISSING_WORDS), 20))
        return any(not is_numeral(x) and looks_like_a_date(x) for x in first)

    def days(self, name: str) -> np.ndarray:
        """A column of dates, as days since 1970."""
        series, gaps = self._series(name), MISSING_WORDS | set(self._code_words(name))
        position, cells = factorise(series)
        words = np.array([*(str(cell).strip().casefold().removesuffix(".0") for cell in cells), ""])
        present, days = ~np.isin(words, list(gaps)), np.full(len(words), np.nan)
        days[present] = read_dates(words[present].tolist(), name)
        if (unreadable := (present & np.isnan(days))[position]).any():
            raise DataError(
                f"Column {name!r} must hold dates, as the rule is in dates, but has "
                f"{self.faults(name, unreadable)}. Write dates like 2001-09-30, or declare these "
                "values with missing=."
            )
        note = f"Column {name!r} holds dates, so distances from the cutoff are in days."
        if (days % 1 > 0).any():
            note += " Times of day count, and a date without one is midnight."
        self._notes.extend([] if note in self._notes else [note])
        days = days[position]
        self.extents[name] = Extent.of(days)
        self.taken[name] = np.round(days * 86400e3).astype("m8[ms]") + np.datetime64(0, "ms")
        return days

    def binary(self, name: str) -> np.ndarray:
        """A 0/1 column, however it is typed or spelt."""
        return self.points(name, 1)

    def points(self, name: str, most: int) -> np.ndarray:
        """Whole numbers from 0 to `most`."""
        values, unreadable = self._parse(name)
        other = unreadable | ~(np.isnan(values) | np.isin(values, range(most + 1)))
        if other.any():
            more = f"or whole points up to {most}, " if most > 1 else ""
            raise DataError(
                f"Column {name!r} must hold 0/1, yes/no or true/false, {more}"
                f"but has {self.faults(name, other)}. Recode these values, or declare them with "
                "missing=."
            )
        self._label_notes.as_numbers(name, values, self._labels(name))
        self.taken[name] = values
        return values

    def predictor(self, name: str) -> np.ndarray | pd.Categorical:
        """A covariate or moderator: categories if typed or labelled so, or words; else numbers."""
        series, (values, unreadable) = self._series(name), self._parse(name)
        present = unreadable | ~np.isnan(values)
        labels = self._labels(name)
        if labels and self._label_notes.as_categories(name, series[present], labels):
            series = with_labels(series, labels)
        elif not isinstance(series.dtype, pd.CategoricalDtype):
            if not unreadable.any():
                return self._checked(name, values)
            series = series.astype(object).map(lambda cell: str(cell).strip())
            if any(is_numeral(word.lower()) for word in set(series[present])):
                raise DataError(
                    f"Column {name!r} mixes numbers with text: it has "
                    f"{self.faults(name, unreadable)}. Correct these values, declare them with "
                    "missing=, or make the column categorical."
                )
        self.taken[name] = pd.Categorical(self._without_errors(series.where(present)))
        return self.taken[name]

    def sites(self, name: str, kind: str = "sites") -> Sites:
        """A column of labels, untouched but for codes declared for this very column."""
        series = self._without_errors(self._series(name))
        if isinstance(self._missing, Mapping) and name in self._missing:
            codes, cells = self._codes(name), series.astype(object)
            spellings = [str(code) for code in codes]
            if types.is_numeric_dtype(series):
                spellings = [read_value(word) for word in spellings]  # type: ignore[misc]
            series = cells.mask(cells.isin(codes) | cells.isin(spellings))
        if labels := self._labels(name):
            series = with_labels(series, labels)
        notes = self._notes if self._whole else Notes(quiet=True)
        sites = read_sites(series, self.table.untyped, notes, kind)
        self.taken.setdefault(name, sites)
        return sites

    def faults(self, name: str, where: np.ndarray) -> str:
        """The first values at fault, with their rows."""
        first = self._series(name)[where].iloc[:3]
        shown = ", ".join(f"{listing([value])} in row {row}" for row, value in first.items())
        more = int(where.sum()) - len(first)
        return shown + (f" and {more:,} more" if more else "")

    def _series(self, name: str) -> pd.Series:
        if name not in self.table.frame.columns:
            raise no_such_column(name, self.table.frame.columns)
        series = self.table.frame[name]
        if not isinstance(series, pd.Series):
            raise repeated_column(name)
        return series

    def _labels(self, name: str) -> Labels:
        return self.table.value_labels.get(name, {})

    def _codes(self, name: str) -> list[Any]:
        codes: Any = self._missing
        own = codes.get(name, codes.get(None)) if isinstance(codes, Mapping) else codes
        return list(as_names(own))

    def _code_words(self, name: str) -> list[str]:
        return [str(code).strip().casefold() for code in self._codes(name)]

    def _without_errors(self, series: pd.Series) -> pd.Series:
        """A formula that failed gave no label."""
        if self.table.settled or types.is_numeric_dtype(series):
            return series
        errors = [x for x in factorise(series)[1] if str(x).strip() in _SPREADSHEET_ERRORS]
        return series.mask(series.isin(errors)) if errors else series

    def _parse(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """The values as floats, and which of them are neither numbers nor missing."""
        series = self._series(name)
        code_words = self._code_words(name)
        if types.is_numeric_dtype(series) and not types.is_complex_dtype(series):
            values = series.to_numpy(dtype=float, na_value=np.nan, copy=True)
            unreadable = np.zeros(len(values), dtype=bool)
        else:
            values, unreadable = self._parse_cells(series, MISSING_WORDS | set(code_words))
        if code_words:
            codes = read_numerals(code_words, NumberStyle("."), name, self._notes)
            with np.errstate(over="ignore"):
                values[np.isin(values, codes) | np.isin(values, codes.astype(np.float32))] = np.nan
        return values, unreadable

    def _parse_cells(self, series: pd.Series, gaps: set[str]) -> tuple[np.ndarray, np.ndarray]:
        position, cells = factorise(series)
        # The spare last entry stands for a cell that pandas calls missing.
        words = [*(str(cell).strip().casefold() for cell in cells), ""]
        absent = np.array([word in gaps for word in words])
        typed = np.array([*(isinstance(cell, Real | Decimal) for cell in cells), False])
        values = np.full(len(words), np.nan)
        for where, style in ((typed, NumberStyle(".")), (~typed, self.table.style)):
            chosen = np.flatnonzero(where & ~absent)
            numerals = [_YES_NO.get(words[i], words[i]) for i in chosen]
            values[chosen] = read_numerals(numerals, style, series.name, self._notes)
        return values[position], (np.isnan(values) & ~absent)[position]

    def _checked(self, name: str, values: np.ndarray) -> np.ndarray:
        for limit, what in ((np.inf, "infinite values"), (LARGEST_VALUE, "values beyond 1e30")):
            if (beyond := np.abs(values) >= limit).any():
                raise DataError(
                    f"Column {name!r} has {what}: {self.faults(name, beyond)}. "
                    "Correct them or set them to missing."
                )
        self.taken[name], self.extents[name] = values, Extent.of(values)
        if self._whole:
            self.extents[name].check(name, self._notes)
        self._label_notes.as_numbers(name, values, self._labels(name))
        return values


def find_gaps(read: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """Where each column of numbers, categories or sites is missing."""
    return {
        name: column.codes < 0 if isinstance(column, Sites) else np.asarray(pd.isna(column))
        for name, column in read.items()
    }


def complete_rows(
    absent: Mapping[str, np.ndarray], notes: Notes, fate: str = "Dropped"
) -> np.ndarray:
    """Rows with no missing value, given which are missing in each column."""
    incomplete = np.logical_or.reduce(list(absent.values()))
    gaps = {name: int(where.sum()) for name, where in absent.items()}
    note_incomplete(gaps, int(incomplete.sum()), len(incomplete), notes, fate)
    return ~incomplete


def note_incomplete(
    gaps: Mapping[str, int], incomplete: int, rows: int, notes: Notes, fate: str = "Dropped"
) -> None:
    by_column = ", ".join(f"{name!r}: {n:,}" for name, n in gaps.items() if n)
    if incomplete == rows:
        raise DataError(f"Every row has a missing value ({by_column}), so none can be used.")
    if incomplete:
        notes.append(f"{fate} {count(incomplete, 'row')} with missing values ({by_column}).")
