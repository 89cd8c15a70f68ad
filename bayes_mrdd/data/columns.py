"""Take columns from a frame as checked arrays, with NaN for a missing value."""

import difflib
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from bayes_mrdd.data.notes import Notes
from bayes_mrdd.data.read import is_path, read_frame
from bayes_mrdd.errors import DataError
from bayes_mrdd.text import count, listing

MissingCodes = float | str | Iterable[float | str] | Mapping[str, Any] | None

_MISSING_WORDS = ["", ".", "na", "n/a", "#n/a", "nan", "null", "<na>"]
_YES_NO = {"yes": "1", "true": "1", "no": "0", "false": "0"}
_LIKELY_CODES = np.array([-99999, -9999, -999, -99, -9, 99, 999, 9999, 99999])


def as_names(names: str | Iterable[str] | None) -> tuple[str, ...]:
    """One column name, several or none, as a tuple."""
    if names is None:
        return ()
    return (names,) if isinstance(names, str) or not isinstance(names, Iterable) else tuple(names)


class Columns:
    """The user's frame, read one checked column at a time.

    Parameters
    ----------
    data
        A data frame or a file's path.
    missing
        Codes that stand for a missing value: for all columns but the site, or by column.
    notes
        Where doubts are recorded.
    """

    def __init__(self, data: Any, missing: MissingCodes, notes: Notes) -> None:
        self._frame = read_frame(data)
        self._missing = missing
        self._notes = notes
        self.from_file = is_path(data)
        if len(self._frame) == 0:
            raise DataError("The data have no rows.")
        if isinstance(missing, Mapping):
            for name in missing:
                self._series(name)

    def __len__(self) -> int:
        return len(self._frame)

    @property
    def index(self) -> pd.Index:
        return self._frame.index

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

    def binary(self, name: str) -> np.ndarray:
        """A 0/1 column, however it is typed or spelt."""
        values, unreadable = self._parse(name)
        other = unreadable | ~(np.isnan(values) | (values == 0) | (values == 1))
        if other.any():
            raise DataError(
                f"Column {name!r} must hold 0/1, yes/no or true/false, "
                f"but has {self.faults(name, other)}. Recode these values."
            )
        return values

    def predictor(self, name: str) -> np.ndarray | pd.Categorical:
        """A covariate or moderator: categories if it is typed so or holds words, else numbers."""
        series = self._series(name)
        values, unreadable = self._parse(name)
        present = unreadable | ~np.isnan(values)
        if isinstance(series.dtype, pd.CategoricalDtype):
            return pd.Categorical(series.where(present))
        if not unreadable.any():
            return self._checked(name, values)
        words = series.astype(str).str.strip()
        if not (present & ~np.isnan(_to_floats(words))).any():
            return pd.Categorical(words.where(present))
        raise DataError(
            f"Column {name!r} mixes numbers with text: it has {self.faults(name, unreadable)}. "
            "Correct these values, declare them with missing=, or make the column categorical."
        )

    def labels(self, name: str) -> pd.Series:
        """A column of labels, untouched but for codes declared for this very column."""
        series = self._series(name)
        if isinstance(self._missing, Mapping) and name in self._missing:
            codes = self._codes(name)
            return series.mask(series.isin(codes) | series.isin([str(code) for code in codes]))
        return series

    def faults(self, name: str, where: np.ndarray) -> str:
        """The first values at fault, with their rows."""
        first = self._series(name)[where].iloc[:3]
        shown = ", ".join(f"{listing([value])} in row {row}" for row, value in first.items())
        more = int(where.sum()) - len(first)
        return shown + (f" and {more:,} more" if more else "")

    def _series(self, name: str) -> pd.Series:
        if not isinstance(name, Hashable):
            raise DataError(f"Columns are given by name, not as a {type(name).__name__}.")
        if name not in self._frame.columns:
            known = {str(column).strip().casefold(): column for column in self._frame.columns}
            close = difflib.get_close_matches(str(name).strip().casefold(), known)
            hint = (
                f"Did you mean {listing(known[match] for match in close)}?"
                if close
                else f"The columns are {listing(self._frame.columns, 20)}."
            )
            raise DataError(f"The data have no column {name!r}. {hint}")
        series = self._frame[name]
        if not isinstance(series, pd.Series):
            raise DataError(f"The data have more than one column {name!r}. Rename or drop one.")
        return series

    def _codes(self, name: str) -> list[Any]:
        codes = self._missing.get(name) if isinstance(self._missing, Mapping) else self._missing
        return list(as_names(codes))  # type: ignore[arg-type]

    def _parse(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """The values as floats, and which of them are neither numbers nor missing."""
        series = self._series(name)
        code_words = [str(code).strip().casefold() for code in self._codes(name)]
        if types.is_numeric_dtype(series) and not types.is_complex_dtype(series):
            values = series.to_numpy(dtype=float, na_value=np.nan, copy=True)
            unreadable = np.zeros(len(values), dtype=bool)
        else:
            words = series.astype(str).str.strip().str.casefold()
            absent = (series.isna() | words.isin(_MISSING_WORDS + code_words)).to_numpy()
            values = _to_floats(words.replace(_YES_NO))
            values[absent] = np.nan
            unreadable = np.isnan(values) & ~absent
        if code_words:
            codes = _to_floats(pd.Series(code_words))
            with np.errstate(over="ignore"):
                values[np.isin(values, codes) | np.isin(values, codes.astype(np.float32))] = np.nan
        return values, unreadable

    def _checked(self, name: str, values: np.ndarray) -> np.ndarray:
        infinite = np.isinf(values)
        if infinite.any():
            raise DataError(
                f"Column {name!r} has infinite values: {self.faults(name, infinite)}. "
                "Correct them or set them to missing."
            )
        self._warn_of_codes(name, values)
        return values

    def _warn_of_codes(self, name: str, values: np.ndarray) -> None:
        """Warn of values such as -99 that lie more than half the others' range beyond them."""
        suspect = np.isin(values, _LIKELY_CODES)
        others = values[~suspect & ~np.isnan(values)] if suspect.any() else values[:0]
        if len(others) == 0 or np.ptp(others) == 0:
            return
        low, high = others.min(), others.max()
        far = values[suspect & (np.abs(values - (low + high) / 2) > high - low)]
        if len(far):
            codes = [int(code) for code in np.unique(far)]
            self._notes.warn(
                f"Column {name!r} has {listing(codes)} in {count(len(far), 'row')}, far from its "
                f"other values ({low:g} to {high:g}). They were used as numbers. "
                f"If they mean 'missing', pass missing={codes}."
            )


def _to_floats(words: pd.Series) -> np.ndarray:
    readable = pd.to_numeric(words, errors="coerce").notna().to_numpy()
    values = np.full(len(words), np.nan)
    # pandas' own parser can be off in the last digit, which would move a tie.
    values[readable] = words[readable].to_numpy(dtype=object).astype(float)
    return values


def complete_rows(
    absent: Mapping[str, np.ndarray], notes: Notes, fate: str = "Dropped"
) -> np.ndarray:
    """Rows with no missing value, given which are missing in each column."""
    incomplete = np.logical_or.reduce(list(absent.values()))
    by_column = ", ".join(
        f"{name!r}: {gaps.sum():,}" for name, gaps in absent.items() if gaps.any()
    )
    if incomplete.all():
        raise DataError(f"Every row has a missing value ({by_column}), so none can be used.")
    if incomplete.any():
        notes.append(f"{fate} {count(incomplete.sum(), 'row')} with missing values ({by_column}).")
    return ~incomplete
